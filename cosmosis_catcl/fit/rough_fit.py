"""A best fit that is only as good as the signal of a covariance needs, in few evaluations.

Gauss-Newton steps are taken within a trust region. Broyden's update keeps their derivatives, so
these are computed only to start with and to confirm the end.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

from ..arrays import FloatArray
from ..theory.universe import SampleError
from .best_fit import STEP, UnitCube, spread_starts
from .parameters import Parameters

#: The search ends with a step that gains less than this in chi^2.
TOLERANCE = 0.05
MOST_STEPS, MOST_DERIVATIVES, STARTS = 40, 4, 6
#: A step across a parameter's whole range costs this squared, so flat directions are left alone.
DAMPING = 2.0


def rough_best_fit(
    parameters: Parameters, residuals_at: Callable[[FloatArray], FloatArray]
) -> tuple[FloatArray, float]:
    """The varied parameters and their chi^2, within the ranges and with the Gaussian priors.

    `residuals_at` gives the whitened residuals of the varied parameters, or raises SampleError.
    So does this, if no start can be computed.
    """
    cube, size, failures = UnitCube(parameters), len(parameters.names), []

    def terms(x: FloatArray) -> FloatArray | None:
        try:
            return np.r_[cube.pulls(x), residuals_at(cube.vector(x))]
        except SampleError as error:
            failures.append(error)
            return None

    def derivatives(x: FloatArray, centre: FloatArray) -> FloatArray:
        steps = np.where(x < 0.5, STEP, -STEP)
        moved = [terms(x + step) for step in np.diag(steps)]
        return np.array([0 * centre if one is None else one - centre for one in moved]).T / steps

    for x in map(cube.inside, spread_starts(parameters, STARTS)):
        if (found := terms(x)) is not None:
            break
    else:
        raise failures[0]
    for _ in range(MOST_DERIVATIVES if size else 0):
        slopes, radius, before = derivatives(x, found), 0.5, found @ found
        for _ in range(MOST_STEPS // MOST_DERIVATIVES):
            bounds = np.maximum(-x, -radius), np.minimum(1 - x, radius)
            damped = np.vstack([slopes, DAMPING * np.eye(size)])
            step = lsq_linear(damped, np.r_[-found, np.zeros(size)], bounds, "bvls").x
            expected = found + slopes @ step
            gain = found @ found - expected @ expected
            if (tried := terms(x + step)) is not None and tried @ tried < found @ found:
                slopes += np.outer(tried - expected, step / (step @ step))
                x, found, radius = np.clip(x + step, 0, 1), tried, min(2 * radius, 0.5)
            else:
                radius = np.abs(step).max() / 3
            if gain < TOLERANCE:
                break
        if before - found @ found < 1:
            break
    return cube.vector(x), float(found[size:] @ found[size:])
