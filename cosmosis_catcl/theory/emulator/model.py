"""The emulator: regressions of the residuals on a set of exact points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import FloatArray
from ..parameters import CosmologicalParameters
from ..solution import Solution
from ..universe import SampleError
from .regression import Regression, fit
from .residuals import FAST, SLOW, Baseline, Residuals, Tables

#: Failures count 1 and successes 0. Where their regression exceeds this, the exact code decides.
_DOUBT = 0.2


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


@dataclass(frozen=True, eq=False)
class Emulator:
    """A regression for each residual and, if the exact code ever failed, one named `failure`."""

    tables: Tables
    regressions: Mapping[str, Regression]

    @classmethod
    def fitted(cls, tables: Tables, points: Sequence[Point]) -> "Emulator":
        good = [(point, point.residuals) for point in points if point.residuals]
        regressions = {}
        for names, inputs in ((SLOW, [p.slow for p, _ in good]), (FAST, [p.fast for p, _ in good])):
            rows = _distinct(inputs)
            for name in names:
                outputs = np.array([good[row][1][name] for row in rows], dtype=float)
                regressions[name] = fit(np.array(inputs)[rows], outputs, tables.weights[name])
        if len(good) < len(points):
            failed = np.array([[point.residuals is None] for point in points], dtype=float)
            regressions["failure"] = fit(np.array([p.fast for p in points]), failed, np.ones(1))
        return cls(tables, regressions)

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
        residuals = {n: self.regressions[n](slow if n in SLOW else fast) for n in (*SLOW, *FAST)}
        try:
            with np.errstate(all="ignore"):
                solution = self.tables.join(base, residuals)
        except SampleError:
            return None
        return solution if np.isfinite(solution.universe.nonlinear.values.sum()) else None

    def may_fail(self, fast: FloatArray) -> bool:
        """Whether the exact code failed at points like the one with these inputs."""
        return "failure" in self.regressions and self.regressions["failure"](fast)[0] > _DOUBT

    def least_known(self, slow: FloatArray, fast: FloatArray, count: int) -> list[int]:
        """The rows to learn next: each has the largest expected error, given those before it."""
        covariance = sum(self.regressions[n].covariance(slow) for n in ("shape", "evolution"))
        covariance = covariance + self.regressions["boost"].covariance(fast)
        left = np.array([1e-6 if self.may_fail(row) else 1.0 for row in fast])
        chosen = []
        for _ in range(min(count, len(fast))):
            row = int(np.argmax(np.where(left > 0, np.diag(covariance) * left, -np.inf)))
            chosen.append(row)
            left[row], pivot = 0, covariance[row]
            covariance = covariance - np.outer(pivot, pivot) / max(pivot[row], 1e-30)
        return chosen
