"""CosmoSIS module: distances, growth and matter power spectra from pyccl."""

from cosmosis_catcl.plugin.cosmology import execute, setup

__all__ = ["execute", "setup"]
