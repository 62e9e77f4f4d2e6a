"""CosmoSIS module: distances, growth and matter power spectra from pyccl."""

from cosmosis_catcl.plugin.checks.startup import start_checks
from cosmosis_catcl.plugin.cosmology import execute, setup
from cosmosis_catcl.plugin.record import guard_chain
from cosmosis_catcl.plugin.rejections import count_rejections
from cosmosis_catcl.plugin.values import preceded

setup = preceded(setup, guard_chain, count_rejections, start_checks)

__all__ = ["execute", "setup"]
