"""catcl_like: the likelihood of the points that catcl_theory kept."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from cosmosis.datablock import DataBlock

from ..arrays import FloatArray, IntArray
from ..errors import CatclError, blame
from ..store.dataset import DataSet
from ..theory.likelihood import CORRECTIONS, Likelihood
from .ini import Ini, plain_messages
from .like_covariance import covariance_from_file, covariance_from_mocks, find_mocks
from .options import PATH, PATHS, Module, choice, number, option
from .theory import THEORY, TheoryStep
from .theory_samples import sampled

LIKE = "likelihoods", "catcl_like"
#: Up to this many points, copying the inverse covariance into every sample costs nothing.
FEW_POINTS = 256
#: The samplers that read the inverse covariance, or show the whole block.
MATRIX_SAMPLERS = {"fisher", "test"}


@dataclass(frozen=True, kw_only=True)
class Options:
    covariance_file: Path | None = option(
        PATH,
        None,
        "Take the covariance from this SACC file. Points are matched by fields, modes and ℓ.",
        shown="the file being fitted",
    )
    covariance_mocks: tuple[Path, ...] | None = option(
        PATHS, None, "SACC files or globs of measured mocks, whose scatter is the covariance."
    )
    n_mocks: int | None = option(
        number(whole=True, least=2),
        None,
        "How many mocks a file's covariance was estimated from, if it was.",
    )
    covariance_correction: str | None = option(
        choice(*CORRECTIONS),
        None,
        "How to allow for the noise in a covariance estimated from mocks.",
        shown="`hartlap` with mocks, else `none`",
    )


MODULE = Module(
    file="likelihood/catcl_like.py",
    purpose="The likelihood of the bandpowers that catcl_theory predicts",
    explanation=(
        "It uses the file and the points of the catcl_theory module before it, and is stable "
        "across data of very different units."
    ),
    options=Options,
    inputs={THEORY[0]: {THEORY[1]: ("real 1d", "The prediction")}},
    outputs={
        LIKE[0]: {LIKE[1]: ("real", "-chi^2 / 2, or the Sellentin-Heavens log-likelihood")},
        THEORY[0]: {
            "catcl_chi2": ("real", "chi^2, with Hartlap's factor if that is the correction"),
            "catcl_n": ("int", "Number of points"),
            "catcl_data": ("real 1d", "The measured points"),
            "catcl_inverse_covariance": (
                "real 2d",
                f"For the fisher and test samplers, and for any up to {FEW_POINTS} points",
            ),
        },
    },
)


@dataclass(frozen=True)
class LikeStep:
    likelihood: Likelihood
    writes_matrix: bool


def _covariance(
    options: Options, name: str, data: DataSet, rows: IntArray
) -> tuple[FloatArray, int]:
    """The covariance, and the number of mocks behind it: 0 if it is not an estimate."""
    if options.covariance_mocks:
        with blame(f"[{name}] covariance_mocks"):
            if options.covariance_file or options.n_mocks:
                raise CatclError("it takes the place of covariance_file and n_mocks")
            paths = find_mocks(options.covariance_mocks)
            print(f"Reading {len(paths)} mocks for the covariance", flush=True)
            return covariance_from_mocks(data, rows, paths), len(paths)
    if options.covariance_file:
        with blame(f"[{name}] covariance_file"):
            return covariance_from_file(data, rows, options.covariance_file), options.n_mocks or 0
    if data.covariance is None:
        raise CatclError(
            f"[{name}] {data.path} has no covariance; measure one, or give covariance_file or "
            "covariance_mocks"
        )
    with blame(f"[{name}]"):
        return data.covariance_of(rows), options.n_mocks or 0


@plain_messages()
def setup(block: DataBlock) -> LikeStep:
    ini, section = Ini.of_setup(block)
    options, theory = section.parse(Options), TheoryStep.latest
    TheoryStep.latest = None
    if theory is None:
        raise CatclError(f"[{section.name}] needs a catcl_theory module before it in the pipeline")
    data, rows = theory.data, theory.predictor.rows
    for spectrum in data.blocks:
        if not np.isfinite(data.values[np.intersect1d(spectrum.rows, rows)]).all():
            raise CatclError(f"{data.path}: {spectrum.label} has points that are not finite")
    covariance, n_mocks = _covariance(options, section.name, data, rows)
    correction = options.covariance_correction or ("hartlap" if n_mocks else "none")
    with blame(f"[{section.name}] covariance_correction"):
        if correction != "none" and not n_mocks:
            raise CatclError(f"{correction} needs covariance_mocks or n_mocks")
        likelihood = Likelihood(data.values[rows], covariance, correction, n_mocks)
    if n_mocks:
        print(f"Covariance of {len(rows)} points from {n_mocks} mocks; correction: {correction}")
    samplers = set(ini.parser.get("runtime", "sampler", fallback="test").split())
    return LikeStep(likelihood, len(rows) <= FEW_POINTS or bool(samplers & MATRIX_SAMPLERS))


@sampled("catcl_like")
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
