"""CosmoSIS module: the likelihood of the bandpowers that catcl_theory predicts."""

from cosmosis_catcl.plugin.like import execute, setup
from cosmosis_catcl.plugin.record import guard_chain
from cosmosis_catcl.plugin.sampler import CatclSampler  # The import registers it.
from cosmosis_catcl.plugin.values import preceded

setup = preceded(setup, guard_chain)

__all__ = ["CatclSampler", "execute", "setup"]
