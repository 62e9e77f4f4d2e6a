"""Finds the modes of a posterior by least squares, on the residuals and the unit normal prior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
from scipy import stats
from scipy.optimize import least_squares

from ..arrays import FloatArray
from .problem import Outcome

#: The step in u of a first derivative, and of a second.
STEP, WIDE_STEP = 2e-3, 0.02
#: A search ends once a step gains less than this in chi^2, or after this many steps.
TOLERANCE, MOST_STEPS, NEWTON_STEPS = 0.1, 14, 4
#: The part of -2 ln L that is in no residual may fall by this much in one search.
DEPTH = 1e6
#: A mode is kept while its chi^2 is within this of the best.
WORST_EXCESS = 30.0


@dataclass(frozen=True, eq=False)
class Mode:
    """The end of one search, with -2 ln P there and the Fisher matrix of the likelihood.

    Attributes:
        overlap: The part of Laplace's Gaussian that lies under the real posterior, at the least.
        held_back: Whether it only tests the samples, and does not guide them.
    """

    u: FloatArray
    chi2: float
    fisher: FloatArray
    overlap: float = 0.0
    held_back: bool = False

    def covariance(self, power: float) -> FloatArray:
        """Laplace's approximation, for the likelihood to this `power`."""
        return np.linalg.inv(power * self.fisher + np.eye(len(self.u)))

    def distance(self, u: FloatArray) -> FloatArray:
        """How far -2 ln P rises from here to the points `u`, in Laplace's approximation."""
        shift = u - self.u
        return np.asarray(np.sum((shift @ self.fisher + shift) * shift, axis=-1))

    @property
    def log_mass(self) -> float:
        """Its part of the evidence, in that approximation."""
        return float(np.linalg.slogdet(self.covariance(1))[1] - self.chi2) / 2

    @property
    def n_constrained(self) -> float:
        return float(len(self.u) - np.trace(self.covariance(1)))


def spread_starts(size: int, rng: np.random.Generator) -> FloatArray:
    """Starts that cover the central 90% of each prior. A search costs more with more parameters."""
    count = int(np.clip(200 // size, 5, 20))
    return stats.norm.ppf(0.05 + 0.9 * stats.qmc.LatinHypercube(size, seed=rng).random(count))


def search(evaluate: Callable[[FloatArray], Outcome | str], start: FloatArray) -> Mode | None:
    """The mode that is reached from `start`, or None if that cannot be computed."""

    @lru_cache(4)
    def terms(u: tuple[float, ...]) -> FloatArray | None:
        if isinstance(found := evaluate(np.array(u)), str):
            return None
        squares = found.residuals @ found.residuals
        return np.r_[found.residuals, -2 * found.log_likelihood - squares]

    if (first := terms(tuple(start))) is None:
        return None
    offset = DEPTH - first[-1]

    def residuals(u: FloatArray) -> FloatArray:
        if (found := terms(tuple(u))) is None:
            return np.full(len(first) + len(u), np.nan)
        return np.r_[found[:-1], np.sqrt(max(found[-1] + offset, 1.0)), u]

    def slopes(u: FloatArray) -> FloatArray:
        centre = residuals(u)
        columns = np.zeros((len(centre), len(u)))
        for i in reversed(range(len(u))):  # The cosmology comes first, and the last few are cached.
            for step in (STEP, -STEP):
                if np.isfinite(moved := residuals(u + step * np.eye(len(u))[i])).all():
                    columns[:, i] = (moved - centre) / step
                    break
        return columns

    # The offset lets the first step be about one prior width long, wherever the start is.
    shift = start - 1 / len(start) ** 0.5
    end = least_squares(
        lambda v: residuals(v + shift),
        start - shift,
        lambda v: slopes(v + shift),
        ftol=TOLERANCE / DEPTH,
        max_nfev=MOST_STEPS,
    )
    u, jacobian, last = end.x + shift, end.jac[: len(first) - 1], terms(tuple(end.x + shift))
    mode = Mode(u, 2 * end.cost - offset, jacobian.T @ jacobian)
    if last is None or abs(last[-1] - first[-1]) < 1e-4:
        return mode

    # Another module's likelihood has no residuals, so those steps did not know its curvature.
    def remainder(u: FloatArray) -> float:
        return np.nan if (found := terms(tuple(u))) is None else float(found[-1])

    mode = replace(mode, fisher=mode.fisher + _curvature(remainder, u))
    for _ in range(NEWTON_STEPS):
        u = mode.u - mode.covariance(1) @ (residuals(mode.u) @ slopes(mode.u))
        if not (chi2 := np.sum(residuals(u) ** 2) - offset) < mode.chi2 - TOLERANCE:
            break
        mode = replace(mode, u=u, chi2=chi2)
    return mode


def _curvature(function: Callable[[FloatArray], float], u: FloatArray) -> FloatArray:
    """Half the second derivatives of `function`, with no negative eigenvalue."""
    centre, steps = function(u), WIDE_STEP * np.eye(len(u))
    moved = np.array([function(u + step) for step in steps]) - centre
    matrix = np.zeros_like(steps)
    for i, j in combinations_with_replacement(np.flatnonzero(np.abs(moved) > 1e-7), 2):
        both = function(u + steps[i] + steps[j]) - centre
        matrix[i, j] = matrix[j, i] = (both - moved[i] - moved[j]) / (2 * WIDE_STEP**2)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    return np.asarray(vectors * np.maximum(values, 0) @ vectors.T)


def distinct(ends: Sequence[Mode]) -> dict[Mode, list[Mode]]:
    """The modes that may matter, best first, each with the `ends` that lie within its Gaussian."""
    kept: dict[Mode, list[Mode]] = {}
    for end in sorted(ends, key=lambda mode: mode.chi2):
        if same := next((mode for mode in kept if mode.distance(end.u) <= 9), None):
            kept[same].append(end)
        elif all(end.chi2 < mode.chi2 + WORST_EXCESS for mode in kept):
            kept[end] = [end]
    return kept
