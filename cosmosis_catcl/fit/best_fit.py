"""Finds the maximum of a posterior, by least squares from several starts.

The sum of squares holds the whitened residuals and the pull of each Gaussian prior. Whatever else
-2 ln P holds, from other priors and likelihoods, enters as one more square. Gauss-Newton steps do
not know the curvature of that term, so quasi-Newton steps finish the search wherever it varies.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import stats
from scipy.optimize import least_squares, minimize

from ..arrays import FloatArray
from ..errors import CatclError
from ..runtime.threads import one_thread
from ..theory.universe import SampleError
from .evaluation import Evaluation
from .parameters import Parameters

#: The step of a derivative, as a fraction of a parameter's range. Smaller ones see CAMB's noise.
STEP = 3e-4
#: A search ends once a step gains less than this in chi^2, or after this many steps.
TOLERANCE, MOST_STEPS = 1e-3, 100
#: The remainder of -2 ln P may fall by this much in one search.
DEPTH = 1e6


@dataclass(frozen=True, eq=False)
class BestFit:
    """The maximum of a posterior.

    Attributes:
        point: The value of each varied parameter, by its name.
        chi2: That of the points kept, without priors and without other modules' likelihoods.
        prediction: The predicted points.
        p_value: The probability of a higher `chi2`, for the points less `n_constrained`.
        n_constrained: The effective number of parameters that the data constrain (Raveri & Hu,
            arXiv:1806.04649), from the curvature at the maximum.
        log_posterior: ln L + ln prior, as a chain has it.
        derived: The derived parameters there.
    """

    point: dict[str, float]
    chi2: float
    prediction: FloatArray
    p_value: float
    n_constrained: float
    log_posterior: float
    derived: Mapping[str, float]


class UnitCube:
    """The ranges of the varied parameters, scaled to run from 0 to 1."""

    def __init__(self, parameters: Parameters) -> None:
        self._low, self._high = parameters.support()
        priors = [item.prior for item in parameters.varied.values()]
        self._mean = np.array([getattr(prior, "mu", 0.0) for prior in priors])
        self._sigma = np.array([getattr(prior, "sigma", np.inf) for prior in priors])

    def vector(self, x: FloatArray) -> FloatArray:
        return np.clip(self._low + x * (self._high - self._low), self._low, self._high)

    def fractions(self, vector: FloatArray) -> FloatArray:
        return (vector - self._low) / (self._high - self._low)

    def inside(self, vector: FloatArray) -> FloatArray:
        """The `fractions`, at least a step from the edges."""
        return np.clip(self.fractions(vector), STEP, 1 - STEP)

    def pulls(self, x: FloatArray) -> FloatArray:
        """The residual of each Gaussian prior, and 0 for any other."""
        return (self.vector(x) - self._mean) / self._sigma


class _Objective(UnitCube):
    """-2 ln P on that cube, as squares and a remainder."""

    def __init__(
        self, parameters: Parameters, evaluate: Callable[[FloatArray], Evaluation]
    ) -> None:
        super().__init__(parameters)
        self._parameters, self._evaluate = parameters, evaluate
        self._terms = lru_cache(2 * len(parameters.names) + 4)(self._compute)
        self.failure = ""

    def _compute(self, x: tuple[float, ...]) -> FloatArray | None:
        vector = self.vector(np.array(x))
        try:
            found = self._evaluate(vector)
        except SampleError as error:
            self.failure = str(error)
            return None
        squares = np.r_[found.residuals, self.pulls(np.array(x))]
        total = -2 * (found.log_likelihood + self._parameters.log_priors(vector).sum())
        return np.r_[squares, total - squares @ squares] if np.isfinite(total) else None

    def terms(self, x: FloatArray) -> FloatArray | None:
        """The residuals, and then the remainder. None where the point cannot be computed."""
        return self._terms(tuple(x))

    def total(self, x: FloatArray) -> float:
        terms = self.terms(x)
        return np.inf if terms is None else float(terms[:-1] @ terms[:-1] + terms[-1])

    def slopes(self, x: FloatArray, *, central: bool = False) -> FloatArray:
        """The derivatives of `terms`, from one side or from both."""
        centre = self.terms(x)
        assert centre is not None
        columns = np.zeros((len(centre), len(x)))
        for i, direction in enumerate(np.eye(len(x))):
            steps = (step for step in (STEP, -STEP) if 0 <= x[i] + step <= 1)
            moved = ((step, self.terms(x + step * direction)) for step in steps)
            sides = ((terms - centre) / step for step, terms in moved if terms is not None)
            found = list(sides) if central else [next(sides, 0 * centre)]
            columns[:, i] = np.mean(found, axis=0) if found else 0
        return columns


def _least_squares(objective: _Objective, start: FloatArray) -> FloatArray:
    first = objective.terms(start)
    assert first is not None
    offset = DEPTH - first[-1]

    def residuals(x: FloatArray) -> FloatArray:
        if (terms := objective.terms(x)) is None:
            return np.full(len(first), np.nan)
        return np.r_[terms[:-1], np.sqrt(max(terms[-1] + offset, 1.0))]

    def slopes(x: FloatArray) -> FloatArray:
        columns = objective.slopes(x)
        columns[-1] /= 2 * residuals(x)[-1]
        return columns

    stop = {"ftol": TOLERANCE / DEPTH, "max_nfev": MOST_STEPS}
    return np.asarray(least_squares(residuals, start, slopes, bounds=(0, 1), **stop).x)


def _polished(objective: _Objective, start: FloatArray) -> FloatArray:
    slopes = objective.slopes(start)
    if np.abs(slopes[-1]).max() < 1e-3:
        return start
    scale = np.sqrt(np.sum(slopes[:-1] ** 2, axis=0) + 100)
    worst = objective.total(start) + 1e3

    def value_and_gradient(y: FloatArray) -> tuple[float, FloatArray]:
        x = np.clip(y / scale, 0, 1)
        if (terms := objective.terms(x)) is None:
            return worst, 0 * y
        gradient = np.r_[2 * terms[:-1], 1] @ objective.slopes(x, central=True)
        return objective.total(x), gradient / scale

    bounds = [(0, top) for top in scale]
    options = {"maxfun": 2 * MOST_STEPS, "ftol": 1e-9, "gtol": TOLERANCE, "maxcor": 30}
    found = minimize(value_and_gradient, start * scale, jac=True, bounds=bounds, options=options)
    return min(start, np.clip(found.x / scale, 0, 1), key=objective.total)


def _n_constrained(objective: _Objective, parameters: Parameters, x: FloatArray, n: int) -> float:
    """The trace of F / (F + 1), for the Fisher matrix F of `n` points in units of the priors."""
    quantiles = (np.arange(100) + 0.5) / 100
    draws = [objective.fractions(parameters.at_quantiles([q] * len(x))) for q in quantiles]
    fisher = np.linalg.svd(objective.slopes(x)[:n] * np.std(draws, axis=0), compute_uv=False) ** 2
    return float(np.sum(fisher / (1 + fisher)))


def spread_starts(parameters: Parameters, count: int) -> list[FloatArray]:
    """The start of the values, and `count` - 1 fixed points that cover the priors' central 80%."""
    size = len(parameters.names)
    if count < 2 or not size:
        return [parameters.vector()]
    quantiles = 0.1 + 0.8 * stats.qmc.LatinHypercube(size, seed=0).random(count - 1)
    return [parameters.vector(), *map(parameters.at_quantiles, quantiles)]


@one_thread()
def find_best_fit(
    parameters: Parameters,
    evaluate: Callable[[FloatArray], Evaluation],
    starts: Iterable[FloatArray],
) -> BestFit:
    """The highest of the maxima that are reached from `starts`."""
    objective = _Objective(parameters, evaluate)
    ends = [
        _least_squares(objective, x) if len(x) else x
        for x in map(objective.inside, starts)
        if objective.terms(x) is not None
    ]
    if not ends:
        raise CatclError(f"no start of the best fit can be computed: {objective.failure}")
    x = min(ends, key=objective.total)
    x = _polished(objective, x) if len(x) else x
    found = evaluate(vector := objective.vector(x))
    size = len(found.prediction)
    fitted = _n_constrained(objective, parameters, x, size) if len(x) and size else 0.0
    return BestFit(
        point=dict(zip(parameters.names, vector.tolist(), strict=True)),
        chi2=found.chi2,
        prediction=found.prediction,
        p_value=float(stats.chi2.sf(found.chi2, size - fitted)) if size > fitted else np.nan,
        n_constrained=fitted,
        log_posterior=found.log_likelihood + float(parameters.log_priors(vector).sum()),
        derived=found.derived,
    )
