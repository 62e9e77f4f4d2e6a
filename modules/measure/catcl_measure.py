"""CosmoSIS module: measure angular power spectra from catalogs into a SACC file."""

from cosmosis_catcl.plugin.measure import execute, setup
from cosmosis_catcl.plugin.record import guard_chain
from cosmosis_catcl.plugin.values import preceded

setup = preceded(setup, guard_chain)

__all__ = ["execute", "setup"]
