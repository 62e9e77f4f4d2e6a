"""Pipelines of catcl_cosmology alone, and a quick stand-in for its exact code."""

from dataclasses import replace

import numpy as np
import pytest
from cosmosis import LikelihoodPipeline
from theory_support import COSMOLOGY, FILES, as_inifile

from cosmosis_catcl.fit.cosmology import solver
from cosmosis_catcl.posterior import verify
from cosmosis_catcl.theory.emulator import training
from cosmosis_catcl.theory.emulator.residuals import Tables
from cosmosis_catcl.theory.parameters import Method
from cosmosis_catcl.theory.universe import SampleError

SECTION = "cosmological_parameters"
_TABLES = Tables(
    Method("eisenstein_hu"),
    np.expm1(np.linspace(0, 2.4, 9)),
    np.geomspace(1e-4, 100, 70),
    np.expm1(np.linspace(0, np.log(1201), 400)),
)


class StandIn:
    """An exact code that takes a millisecond: the baselines, bent by a smooth function.

    It notes each call in a file, since training calls it in forked processes.
    """

    def __init__(self, log):
        self.log, self.fails, self.bump = log, lambda p: False, lambda p: 0.0
        log.touch()

    @property
    def calls(self):
        return self.log.stat().st_size

    def __call__(self, p, method, transfers=None):
        with self.log.open("ab") as file:
            file.write(b".")
        if self.fails(p):
            raise SampleError("the stand-in fails here")
        zero = {name: np.zeros(len(weights)) for name, weights in _TABLES.weights.items()}
        solution = _TABLES.join(_TABLES.baseline(p), zero)
        power = solution.universe.nonlinear
        bend = 0.1 * np.sin(6 * p.omega_m) * p.sigma_8 * power.k / (1 + power.k) + self.bump(p)
        bent = replace(power, values=power.values * np.exp(bend))
        return replace(solution, universe=replace(solution.universe, nonlinear=bent))


@pytest.fixture(name="stand_in")
def stand_in_fixture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exact = StandIn(tmp_path / "calls")
    for module in (training, solver, verify):
        monkeypatch.setattr(module, "solve", exact)
    return exact


def cosmology_pipeline(values, *, before=None, priors=None, others=None, **options):
    """`values` change `COSMOLOGY`, and None removes a name. `before` is an earlier module."""
    typed = {name: text for name, text in (COSMOLOGY | values).items() if text is not None}
    usual = {"transfer_function": "eisenstein_hu", "emulate": "T", "emulator_file": "emulator.npz"}
    ini = {
        "runtime": {"sampler": "test", "verbosity": "muted"},
        "pipeline": {"modules": "before cosmology" if before else "cosmology"},
        "before": {"file": before},
        "cosmology": {k: v for k, v in (usual | options).items() if v is not None}
        | {"file": FILES["cosmology"]},
    }
    return LikelihoodPipeline(
        as_inifile(ini),
        values=as_inifile({SECTION: typed} | (others or {})),
        priors=priors and as_inifile({SECTION: priors}),
    )


def sample(pipeline, section=SECTION, **changes):
    """The block at the start with these changes, or None if that is rejected."""
    block = pipeline.build_starting_block(pipeline.start_vector())
    for name, value in changes.items():
        block[section, name] = value
    return block if pipeline.run(block) else None


def power(block):
    return block["matter_power_nl", "p_k"]
