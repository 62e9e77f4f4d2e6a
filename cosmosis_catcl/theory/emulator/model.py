"""The emulator: regressions of the residuals on a set of exact points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ...arrays import FloatArray
from ..exact.solution import Solution
from ..parameters import CosmologicalParameters
from ..universe import SampleError
from .regression import Regression, fit
from .residuals import FAST, SLOW, Baseline, Residuals, Tables, extremeness

#: Failures count 1 and successes 0. Where their regression exceeds this, the exact code decides.
_DOUBT = 0.2
_ORDINARY = "_ordinary"


@dataclass(frozen=True, eq=False)
class Point:
    """One exact cosmology: the regressions' inputs, and the residuals unless the code failed."""

    slow: FloatArray
    fast: FloatArray
    residuals: Residuals | None


def baseline_if_possible(tables: Tables, p: CosmologicalParameters) -> Baseline | None:
    """None for a cosmology on which the exact code is known to fail."""
    if p.w + p.wa > 0:  # Dark energy would dominate early on, and CAMB refuses that.
        return None
    try:
        with np.errstate(all="ignore"):
            base = tables.baseline(p)
    except SampleError:
        return None
    return base if np.isfinite(base.log_linear.sum() + base.shift) else None


def point_of(tables: Tables, p: CosmologicalParameters, exact: Solution | None) -> Point | None:
    """The point to learn from an exact solution, or from a failure. None if there is nothing to."""
    if (base := baseline_if_possible(tables, p)) is None:
        return None
    try:
        with np.errstate(all="ignore"):
            residuals = exact and tables.split(base, exact)
    except SampleError:  # The baseline also fails when a sample asks for it.
        return None
    if not residuals or not all(np.isfinite(values).all() for values in residuals.values()):
        return Point(*tables.inputs(base), None)
    return Point(*tables.inputs(base), {n: v.astype(np.float32) for n, v in residuals.items()})


def _distinct(rows: Sequence[FloatArray]) -> list[int]:
    return sorted(np.unique(np.round(rows, 9), axis=0, return_index=True)[1])


def _excess(fast: FloatArray, start: FloatArray) -> dict[str, float]:
    """How extreme a point is for each residual. The limits widen if the start is near them."""
    both = extremeness(fast) - np.maximum(extremeness(start) + 2, 0)
    return dict.fromkeys(SLOW, float(both[0])) | dict.fromkeys(FAST, float(both.max()))


@dataclass(frozen=True, eq=False)
class Emulator:
    """A regression for each residual and, if the exact code ever failed, one named `failure`.

    Extreme cosmologies would spoil the fit everywhere. So where there are any, a second regression
    NAME_ordinary leaves them out. It serves up to an excess of 0, and fades out by 1.

    Attributes:
        start: The `fast` inputs of the first point.
    """

    tables: Tables
    start: FloatArray
    regressions: Mapping[str, Regression]

    @classmethod
    def fitted(cls, tables: Tables, points: Sequence[Point]) -> "Emulator":
        good = [(point, point.residuals) for point in points if point.residuals]
        start, regressions = points[0].fast, {}
        excess = [_excess(point.fast, start) for point, _ in good]
        for names, inputs in ((SLOW, [p.slow for p, _ in good]), (FAST, [p.fast for p, _ in good])):
            subsets = {"": _distinct(inputs)}
            ordinary = [row for row in subsets[""] if excess[row][names[0]] <= 1.25]
            if 4 < len(ordinary) < len(subsets[""]):
                subsets[_ORDINARY] = ordinary
            for (ending, rows), name in product(subsets.items(), names):
                outputs = np.array([good[row][1][name] for row in rows], dtype=float)
                x = np.array(inputs)[rows]
                regressions[name + ending] = fit(x, outputs, tables.weights[name])
        if len(good) < len(points):
            failed = np.array([[point.residuals is None] for point in points], dtype=float)
            regressions["failure"] = fit(np.array([p.fast for p in points]), failed, np.ones(1))
        return cls(tables, start, regressions)

    @cached_property
    def _bounds(self) -> tuple[FloatArray, FloatArray]:
        """The inputs' ranges over the points, widened: no corner of the values file is beyond."""
        last = self.regressions["boost"]
        span = np.divide(1, last.scale, out=np.zeros(len(last.scale)), where=last.scale > 0)
        low, high = last.x.min(axis=0) - 0.5, last.x.max(axis=0) + 0.5
        return last.centre + low * span - 1e-8, last.centre + high * span + 1e-8

    def __call__(self, p: CosmologicalParameters) -> Solution | None:
        """The solution, or None far from every point, or where the exact code may fail."""
        if (base := baseline_if_possible(self.tables, p)) is None:
            return None
        (slow, fast), (low, high) = self.tables.inputs(base), self._bounds
        if not ((low <= fast) & (fast <= high)).all() or self.may_fail(fast):
            return None
        residuals = {
            name: self._residual(name, slow if name in SLOW else fast, excess)
            for name, excess in _excess(fast, self.start).items()
        }
        try:
            with np.errstate(all="ignore"):
                solution = self.tables.join(base, residuals)
        except SampleError:
            return None
        return solution if np.isfinite(solution.universe.nonlinear.values.sum()) else None

    def _ordinary(self, name: str) -> Regression:
        return self.regressions.get(name + _ORDINARY) or self.regressions[name]

    def _residual(self, name: str, inputs: FloatArray, excess: float) -> FloatArray:
        if excess <= 0:
            return self._ordinary(name)(inputs)
        t = min(excess, 1)
        share = t * t * (3 - 2 * t)
        return share * self.regressions[name](inputs) + (1 - share) * self._ordinary(name)(inputs)

    def is_extreme(self, fast: FloatArray) -> bool:
        """Whether these inputs lie where training does not aim at full accuracy."""
        return max(_excess(fast, self.start).values()) > 0

    def may_fail(self, fast: FloatArray) -> bool:
        """Whether the exact code failed at points like the one with these inputs."""
        return "failure" in self.regressions and self.regressions["failure"](fast)[0] > _DOUBT

    def least_known(self, slow: FloatArray, fast: FloatArray, count: int) -> list[int]:
        """The rows to learn next: each has the largest expected error, given those before it."""
        covariance = sum(self._ordinary(n).covariance(slow) for n in ("shape", "evolution"))
        covariance = covariance + self._ordinary("boost").covariance(fast)
        left = np.array([1e-12 if self.is_extreme(x) or self.may_fail(x) else 1.0 for x in fast])
        chosen = []
        for _ in range(min(count, len(fast))):
            row = int(np.argmax(np.where(left > 0, np.diag(covariance) * left, -np.inf)))
            chosen.append(row)
            left[row], pivot = 0, covariance[row]
            covariance = covariance - np.outer(pivot, pivot) / max(pivot[row], 1e-30)
        return chosen
