"""CosmoSIS module: the likelihood of the bandpowers that catcl_theory predicts."""

from cosmosis_catcl.plugin.like import execute, setup

__all__ = ["execute", "setup"]
