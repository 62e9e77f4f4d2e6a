"""CosmoSIS module: the predicted bandpowers of a SACC file."""

from cosmosis_catcl.plugin.theory import cleanup, execute, setup

__all__ = ["cleanup", "execute", "setup"]
