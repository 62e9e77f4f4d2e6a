"""CosmoSIS module: the predicted bandpowers of a SACC file."""

from cosmosis_catcl.plugin.checks.startup import start_checks
from cosmosis_catcl.plugin.record import guard_chain
from cosmosis_catcl.plugin.rejections import count_rejections
from cosmosis_catcl.plugin.theory import cleanup, execute, setup
from cosmosis_catcl.plugin.values import preceded

setup = preceded(setup, guard_chain, count_rejections, start_checks)

__all__ = ["cleanup", "execute", "setup"]
