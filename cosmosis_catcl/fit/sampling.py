"""Hands a fit to the sampler, with whatever it can inherit from the run of a baseline."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..arrays import FloatArray
from ..config.block_layout import result_keys
from ..errors import CatclError
from ..runtime.display import Display
from ..runtime.resources import Communicator
from ..sampler.calls import Caller
from ..sampler.launch import sample_problem
from ..sampler.posterior import Posterior
from ..sampler.problem import Outcome, Points, PriorTable, Problem
from ..sampler.start import Inheritance
from ..sampler.state import SamplerState, read_state
from ..theory.universe import SampleError
from .best_fit import spread_starts
from .evaluation import Evaluation
from .parameters import Parameters
from .survey import Survey

#: A variant that keeps this fraction of the baseline's points needs no new search for modes.
CLOSE = 0.4
Evaluate = Callable[[FloatArray], Evaluation]


def _derived_names(parameters: Parameters, evaluate: Evaluate) -> list[str]:
    """Those of the first point that can be computed, which also fills the models' caches."""
    for start in spread_starts(parameters, 50):
        try:
            return [name for name in evaluate(start).derived if name not in parameters.names]
        except SampleError as error:
            failure = str(error)
    raise CatclError(f"neither the start nor 49 points of the prior can be computed: {failure}")


def _problem(
    parameters: Parameters, evaluate: Evaluate, surveys: Sequence[Survey], derived: Sequence[str]
) -> Problem:
    def outcome(x: FloatArray) -> Outcome | str:
        try:
            found = evaluate(x)
        except SampleError as error:
            return str(error)
        if not np.isfinite(found.log_likelihood):
            return "the likelihood is not finite"
        values = np.array([found.derived.get(name, np.nan) for name in derived], dtype=float)
        return Outcome(found.log_likelihood, found.residuals, values, found.prediction)

    size = len(parameters.names)
    labels = {
        "points": [f"{survey.options.suffix} {row}" for survey in surveys for row in survey.rows],
        "reach": [parameters.at_quantiles([q] * size) for q in (0.001, 0.999)],
    }
    start = parameters.vector()
    return Problem(parameters.names, derived, parameters.at_quantiles, start, outcome, labels)


def _with_own_likelihood(
    baseline: SamplerState, problem: Problem, surveys: Sequence[Survey]
) -> Points | None:
    """The baseline's points as they would be under the variant's cuts, data and covariance."""
    places = {str(label): index for index, label in enumerate(baseline.labels["points"])}
    likelihoods = [survey.likelihood for survey in surveys if survey.likelihood]
    if not places.keys() >= set(problem.labels["points"]) or len(likelihoods) < len(surveys):
        return None
    old = baseline.points
    prediction = old.prediction[:, [places[label] for label in problem.labels["points"]]]
    parts = np.split(prediction, np.cumsum([len(survey.rows) for survey in surveys]), axis=1)
    columns, own = dict(zip(baseline.derived, old.derived.T, strict=True)), []
    for survey, likelihood, part in zip(surveys, likelihoods, parts, strict=False):
        keys, chi2 = result_keys(survey.options.suffix), np.array([*map(likelihood.chi2, part)])
        columns["--".join(keys["chi2"])] = chi2
        columns["--".join(keys["like"])] = np.array([*map(likelihood.log_likelihood, chi2)])
        own.append(np.array([*map(likelihood.residuals, part)]))
    before, others = np.split(old.residuals, [len(places)], axis=1)
    change = np.sum(before**2, 1, float) - sum(np.sum(part**2, 1) for part in own)
    unknown = np.full(len(old), np.nan)
    return replace(
        old,
        log_likelihood=old.log_likelihood + change / 2,
        residuals=np.hstack([*own, others], dtype=np.float32),
        derived=np.reshape([columns.get(n, unknown) for n in problem.derived], (-1, len(old))).T,
        prediction=prediction,
    )


def _checked(points: Points, problem: Problem, caller: Caller) -> Points | None:
    """`points`, if the variant gives their likelihoods, as it does only with the same model."""
    u, middle = PriorTable.of(problem).coordinates(points.x), np.median(points.log_likelihood)
    near = np.isfinite(u).all(axis=1) & (points.log_likelihood > middle)
    if not near.any():
        return None
    rows = np.flatnonzero(near)[:: 1 + near.sum() // 8]
    found, stored = caller.points(u[rows]), points[rows]
    if found.residuals.shape != stored.residuals.shape or not np.allclose(
        found.log_likelihood, stored.log_likelihood, rtol=0, atol=0.03
    ):
        return None
    same = np.allclose(found.derived, stored.derived, rtol=1e-3, atol=0, equal_nan=True)
    return points if same else replace(points, derived=np.nan * points.derived)


def _inherit(
    path: Path, problem: Problem, surveys: Sequence[Survey], display: Display, caller: Caller
) -> Inheritance | None:
    if (baseline := read_state(path)) is None or not baseline.rounds:
        return None
    # The parameters of a mode are those of the point nearest to it.
    rows = [np.sum((baseline.points.u - m.u) ** 2, axis=1).argmin() for m in baseline.modes]
    peaks = dict(zip(baseline.names, baseline.points.x[rows].T, strict=True))
    columns = zip(problem.names, problem.start, strict=True)
    starts = np.transpose([peaks.get(name, np.full(len(rows), x)) for name, x in columns])
    same = baseline.names == list(problem.names)
    points = _with_own_likelihood(baseline, problem, surveys) if same else None
    if points is None or (points := _checked(points, problem, caller)) is None:
        display.message(f"Starting from the best fit in {path}.")
        return Inheritance(starts)
    display.message(f"Starting from the {len(points):,} points in {path}.")
    (low, high), (new_low, new_high) = baseline.labels["reach"], problem.labels["reach"]
    margin = 0.01 * (high - low)
    is_close = len(problem.labels["points"]) >= CLOSE * len(baseline.labels["points"])
    is_close &= bool(np.all((new_low > low - margin) & (new_high < high + margin)))
    return Inheritance(starts, baseline, points, is_close)


def sample_fit(
    parameters: Parameters,
    evaluate: Evaluate,
    surveys: Sequence[Survey],
    comm: Communicator,
    display: Display,
    *,
    n_eff: float,
    seed: int,
    cores: int | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
    start_from: Path | None = None,
) -> Posterior:
    """Every rank calls this. `start_from` is the checkpoint of a baseline."""
    if not parameters.names:
        raise CatclError("no parameter is varied, so there is nothing to sample")
    problem = _problem(parameters, evaluate, surveys, _derived_names(parameters, evaluate))
    inherit = partial(_inherit, start_from, problem, surveys, display) if start_from else None
    return sample_problem(
        problem,
        comm,
        display,
        n_eff=n_eff,
        seed=seed,
        cores=cores,
        checkpoint=checkpoint,
        resume=resume,
        inherit=inherit,
    )
