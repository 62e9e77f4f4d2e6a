"""Fits smooth, positive spectra to noisy band powers, by penalised likelihood.

ln C is piecewise linear in ln l. For data d, each a mean square of n modes with the expectation t =
floor + rows . C, the fit minimises

    sum of n (d / t + ln t) / 2 + penalties

The penalties are on the curvature of ln C, and on a signal whose variance exceeds that of the
sources. See "The signal" in docs/covariance.md.
"""

import numpy as np

from ..arrays import FloatArray

#: Spacing of the knots in ln l, and the scatter of a curve's slope over one e-fold.
KNOT_SPACING, SLOPE_SCATTER = 0.2, 0.2
#: How far the signal's variance may exceed the sources', as one sigma in the log of their ratio.
VARIANCE_TOLERANCE = 0.05


def hat_functions(x: FloatArray, knots: FloatArray) -> FloatArray:
    """The matrix (len(x), len(knots)) that interpolates linearly."""
    return np.stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))], axis=1)


def _prior(knots: FloatArray) -> FloatArray:
    """The inverse covariance of ln C at the knots: tight on bends, loose on slope and level."""
    unit, step = np.eye(len(knots)), knots[1] - knots[0]
    slope, bend = np.diff(unit, axis=0) / step, np.diff(unit, 2, axis=0) / step
    loose = slope.T @ slope / (2**2 * len(slope)) + unit / (10**2 * len(knots))
    return bend.T @ bend / (SLOPE_SCATTER**2 * step) + loose


def fit_curves(
    data: FloatArray,
    modes: FloatArray,
    floor: FloatArray,
    rows: FloatArray,
    x: FloatArray,
    levels: FloatArray,
    variance_share: FloatArray,
) -> FloatArray:
    """Curves C (curve, l) for which `floor` + `rows` . C is the likeliest mean of `data`.

    Each datum is a mean square of so many `modes`, and `rows` is (datum, curve, l). `x` is about
    ln l. Where the data say nothing, ln C runs straight, near `levels` - x. The sum of
    `variance_share` (l) times the curves may not go far above 1.
    """
    knots = np.linspace(x[0], x[-1], max(int((x[-1] - x[0]) / KNOT_SPACING), 2) + 1)
    hats, prior = hat_functions(x, knots), np.kron(np.eye(len(levels)), _prior(knots))
    start = (levels[:, None] - knots).ravel()

    def curves(logs: FloatArray) -> FloatArray:
        return np.exp(logs.reshape(len(levels), -1) @ hats.T)

    def model(logs: FloatArray) -> FloatArray:
        return np.maximum(np.tensordot(rows, curves(logs), axes=2) + floor, 1e-3 * data + 1e-300)

    def variance_excess(logs: FloatArray) -> tuple[float, FloatArray]:
        """How far the curves exceed the variance limit, in sigma, and the gradient of that."""
        fractions = ((curves(logs) * variance_share) @ hats).ravel()
        if fractions.sum() <= 1:
            return 0.0, 0 * fractions
        return np.log(
            fractions.sum()
        ) / VARIANCE_TOLERANCE, fractions / fractions.sum() / VARIANCE_TOLERANCE

    def cost(logs: FloatArray) -> float:
        total, offset = model(logs), logs - start
        penalty = offset @ prior @ offset + variance_excess(logs)[0] ** 2
        return float(modes @ (data / total + np.log(total)) + penalty) / 2

    logs, best = start, cost(start)
    for _ in range(100):  # Fisher scoring, with the step halved until it helps
        total = model(logs)
        slopes = ((rows * curves(logs)) @ hats).reshape(len(data), -1) / total[:, None]
        gradient = slopes.T @ (modes / 2 * (data / total - 1)) - prior @ (logs - start)
        excess, rise = variance_excess(logs)
        information = slopes.T * modes / 2 @ slopes + prior + np.outer(rise, rise)
        move = np.linalg.solve(information, gradient - excess * rise)
        move /= max(np.abs(move).max() / 2, 1)
        while (tried := cost(logs + move)) > best and np.abs(move).max() > 1e-6:
            move /= 2
        logs, gain, best = logs + move, best - tried, tried
        if gain < 1e-5:
            break
    return curves(logs)
