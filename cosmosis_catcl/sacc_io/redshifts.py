"""Puts redshift distributions on the common grid that other readers of a SACC file expect.

n(z) is interpolated with Akima's spline. After resampling on a new grid, it is multiplied by a + b
(z - mean), with a and b chosen to restore its integral and mean. The section "Tracers" of
docs/sacc.md lists the cases.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import FloatArray
from ..errors import CatclError, error_context

#: Redshifts, and n(z) at them.
Distribution = tuple[FloatArray, FloatArray]

#: Steps of a new grid: at least this many across each distribution, at most this many in all.
FEWEST_STEPS, MOST_STEPS = 200, 10_000
#: pyccl integrates over the grid it is given, and is 1% off in C_l with steps of 0.05. So a grid
#: with steps wider than the first of these gets steps of the second.
COARSE_STEP, FINE_STEP = 0.0125, 0.005
#: The squared error of an even grid, as a share of the integral of n(z)^2, which sets clustering.
MOST_SMEARING = 2e-3


def checked_distributions(
    given: Mapping[str, tuple[ArrayLike, ArrayLike]],
) -> dict[str, Distribution]:
    """Copies of each field's redshifts and n(z), once they are known to be valid."""
    checked = {}
    for name, (z, nz) in given.items():
        with error_context(f"[{name}] nz"):
            checked[name] = _checked(np.array(z, dtype=float), np.array(nz, dtype=float))
    return checked


def mean_redshifts(nz: Mapping[str, Distribution]) -> dict[str, float]:
    return {name: float(np.average(z, weights=n * np.gradient(z))) for name, (z, n) in nz.items()}


def on_common_grid(given: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> dict[str, Distribution]:
    """The distributions on their grid, subdivided if it is coarse, or else on a new one."""
    checked = {name: _from_zero(*both) for name, both in checked_distributions(given).items()}
    grids = [z for z, _ in checked.values()]
    if all(np.array_equal(z, grids[0]) for z in grids):
        return {name: _subdivided(z, nz) for name, (z, nz) in checked.items()}
    low, high = min(z[0] for z in grids), max(z[-1] for z in grids)
    step = min(float(np.median(np.diff(z))) for z in grids)
    step /= np.ceil(step / min(FINE_STEP, *(float(np.ptp(z)) / FEWEST_STEPS for z in grids)))
    grid = np.linspace(low, high, min(round((high - low) / step), MOST_STEPS) + 1)
    for z, nz in checked.values():
        grid = _refined(grid, z, nz)
    resampled = {}
    for name, (z, nz) in checked.items():
        with error_context(f"[{name}] nz"):
            resampled[name] = grid, _resample(z, nz, grid)
    return resampled


def _checked(z: FloatArray, nz: FloatArray) -> Distribution:
    if z.ndim != 1 or z.shape != nz.shape or len(z) < 2:
        raise CatclError("z and n(z) must be two arrays of one length, at least 2")
    if not np.isfinite([z, nz]).all() or np.any(np.diff(z) <= 0):
        raise CatclError("z and n(z) must be finite, and z must increase")
    if np.trapezoid(nz, z) <= 0:
        raise CatclError("n(z) must have a positive integral")
    return z, nz


def _from_zero(z: FloatArray, nz: FloatArray) -> Distribution:
    step = z[1] - z[0]
    if len(z) > 4 and step > COARSE_STEP and np.isclose(z[0], step / 2, rtol=0.05):
        # These are the centres of bins from zero: half of the first must not be lost.
        return np.r_[0, z], np.r_[0, nz]
    return z, nz


def _interpolate(z: FloatArray, nz: FloatArray, at: FloatArray) -> FloatArray:
    """Interpolate n(z) with Akima's spline, as pyccl does. Linear interpolation would widen it."""
    from scipy.interpolate import Akima1DInterpolator

    return np.maximum(Akima1DInterpolator(z, nz)(at), min(0.0, nz.min()))


def interpolate_change(z: FloatArray, change: FloatArray, at: FloatArray) -> FloatArray:
    """Resample a change to an n(z) as the n(z) itself was. It is zero beyond its own redshifts."""
    from scipy.interpolate import Akima1DInterpolator

    z, change = _from_zero(z, change)
    nearest = np.clip(at, z[0], z[-1])
    return Akima1DInterpolator(z, change)(nearest) * (np.abs(at - nearest) < 1e-6)


def _subdivided(z: FloatArray, nz: FloatArray) -> Distribution:
    steps = np.diff(z)
    if np.median(steps) <= COARSE_STEP:
        return z, nz
    parts = np.ceil(steps / max(FINE_STEP, steps.sum() / MOST_STEPS) * (1 - 1e-6))
    grid = np.interp(np.arange(parts.sum() + 1), np.r_[0, np.cumsum(parts)], z)
    return grid, _interpolate(z, nz, grid)


def _refined(grid: FloatArray, z: FloatArray, nz: FloatArray) -> FloatArray:
    """`grid`, with the table's own points wherever it would smear the edges of a thin slice."""
    seen = np.interp(z, grid, np.interp(grid, z, nz, left=0, right=0))
    smeared = np.trapezoid((seen - nz) ** 2, z) > MOST_SMEARING * np.trapezoid(nz**2, z)
    if not smeared or np.diff(z).min() > 0.75 * np.diff(grid).max():
        return grid
    cells = np.searchsorted(grid, z)
    missed = np.unique(cells[np.abs(seen - nz) > 0.01 * nz.max()])
    own = z[np.isin(cells, np.add.outer(missed, [-1, 0, 1]))]
    merged = np.union1d(grid, own)
    return merged[np.diff(merged, prepend=-np.inf) > 1e-9]


def _resample(z: FloatArray, nz: FloatArray, grid: FloatArray) -> FloatArray:
    """n(z) on `grid`, zero beyond its own range, with its integral and mean unchanged."""
    nearest = np.clip(grid, z[0], z[-1])
    values = _interpolate(z, nz, nearest)
    values[np.abs(grid - nearest) > 1e-9] = 0
    if np.count_nonzero(values) < 3:
        raise CatclError("it is too narrow to share a grid with the other n(z); widen its bins")
    # The slight tilt, a + b (z - mean), that restores both moments.
    total = np.trapezoid(nz, z)
    offset = grid - np.trapezoid(z * nz, z) / total
    moments = [np.trapezoid(values * offset**power, grid) for power in range(3)]
    a, b = np.linalg.solve([moments[:2], moments[1:]], np.array([total, 0]))
    return values * (a + b * offset)
