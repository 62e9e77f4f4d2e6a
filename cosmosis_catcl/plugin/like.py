"""catcl_like: the likelihood of the points that catcl_theory kept."""

from dataclasses import dataclass

import numpy as np
from cosmosis.datablock import DataBlock

from ..arrays import FloatArray, IntArray
from ..config.block_layout import LIKE, THEORY
from ..config.like_options import FEW_POINTS, LikeOptions
from ..errors import CatclError, error_context
from ..sacc_io.dataset import DataSet
from ..theory.likelihood import Likelihood
from .compat import ini_of_setup, plain_messages
from .like_covariance import covariance_from_file, covariance_from_mocks, find_mocks
from .samples import execute_function
from .theory import TheoryStep

#: The samplers that read the inverse covariance, or show the whole block.
MATRIX_SAMPLERS = {"fisher", "test"}


@dataclass(frozen=True)
class LikeStep:
    likelihood: Likelihood
    writes_matrix: bool
    uses_own_covariance: bool


def _covariance(
    options: LikeOptions, name: str, data: DataSet, rows: IntArray
) -> tuple[FloatArray, int]:
    """The covariance, and the number of mocks behind it: 0 if it is not an estimate."""
    if options.covariance_mocks:
        with error_context(f"[{name}] covariance_mocks"):
            if options.covariance_file or options.n_mocks:
                raise CatclError("it takes the place of covariance_file and n_mocks")
            paths = find_mocks(options.covariance_mocks)
            print(f"Reading {len(paths)} mocks for the covariance", flush=True)
            return covariance_from_mocks(data, rows, paths), len(paths)
    if options.covariance_file:
        with error_context(f"[{name}] covariance_file"):
            return covariance_from_file(data, rows, options.covariance_file), options.n_mocks or 0
    if data.covariance is None:
        raise CatclError(
            f"[{name}] {data.path} has no covariance; measure one, or give covariance_file or "
            "covariance_mocks"
        )
    with error_context(f"[{name}]"):
        return data.covariance_of(rows), options.n_mocks or 0


@plain_messages()
def setup(block: DataBlock) -> LikeStep:
    ini, section = ini_of_setup(block)
    options, theory = section.parse(LikeOptions), TheoryStep.latest
    TheoryStep.latest = None
    if theory is None:
        raise CatclError(f"[{section.name}] needs a catcl_theory module before it in the pipeline")
    data, rows = theory.data, theory.predictor.rows
    for spectrum in data.blocks:
        if not np.isfinite(data.values[np.intersect1d(spectrum.rows, rows)]).all():
            raise CatclError(f"{data.path}: {spectrum.label} has points that are not finite")
    covariance, n_mocks = _covariance(options, section.name, data, rows)
    correction = options.covariance_correction or ("hartlap" if n_mocks else "none")
    with error_context(f"[{section.name}] covariance_correction"):
        if correction != "none" and not n_mocks:
            raise CatclError(f"{correction} needs covariance_mocks or n_mocks")
        likelihood = Likelihood(data.values[rows], covariance, correction, n_mocks)
    if n_mocks:
        print(f"Covariance of {len(rows)} points from {n_mocks} mocks; correction: {correction}")
    samplers = set(ini.parser.get("runtime", "sampler", fallback="test").split())
    writes_matrix = len(rows) <= FEW_POINTS or bool(samplers & MATRIX_SAMPLERS)
    elsewhere = options.covariance_file or options.covariance_mocks
    return LikeStep(likelihood, writes_matrix, uses_own_covariance=not elsewhere)


@execute_function("catcl_like")
def execute(block: DataBlock, step: LikeStep) -> None:
    likelihood, section = step.likelihood, THEORY[0]
    theory = np.asarray(block[THEORY] if block.has_value(*THEORY) else ())
    if theory.shape != likelihood.data.shape:
        raise CatclError(f"{'/'.join(THEORY)} must hold the {len(likelihood.data)} points kept")
    chi2 = likelihood.chi2(theory)
    block[LIKE] = likelihood.log_likelihood(chi2)
    block[section, "catcl_chi2"] = chi2
    block[section, "catcl_n"] = len(likelihood.data)
    block[section, "catcl_data"] = likelihood.data
    if step.writes_matrix:
        block[section, "catcl_inverse_covariance"] = likelihood.precision
