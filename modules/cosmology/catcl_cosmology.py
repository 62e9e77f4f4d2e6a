"""CosmoSIS module: distances, growth and matter power spectra from pyccl."""

from cosmosis_catcl.plugin.chains.record import recording
from cosmosis_catcl.plugin.checks.startup import checking
from cosmosis_catcl.plugin.cosmology import execute, setup

setup = recording(checking(setup))

__all__ = ["execute", "setup"]
