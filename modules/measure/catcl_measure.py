"""CosmoSIS module: measure angular power spectra from catalogs into a SACC file."""

from cosmosis_catcl.plugin.chains.record import recording
from cosmosis_catcl.plugin.measure import execute, setup

setup = recording(setup)

__all__ = ["execute", "setup"]
