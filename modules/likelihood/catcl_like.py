"""CosmoSIS module: the likelihood of the bandpowers that catcl_theory predicts."""

from cosmosis_catcl.plugin.chains.record import recording
from cosmosis_catcl.plugin.like import execute, setup

setup = recording(setup)

__all__ = ["execute", "setup"]
