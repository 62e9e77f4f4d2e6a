"""Fits smooth, positive spectra to noisy band powers, by penalised likelihood.

ln C is a trend plus a piecewise linear function of ln l. For data d, each a mean square of n modes
with the expectation t = floor + rows . C, the fit minimises

    sum of n (d / t + ln t) / 2 + penalties

The penalties are on the curvature of ln C, and on a signal whose variance exceeds that of the
sources. The few modes at low l cannot bend a curve, so three trends are fitted, and averaged by
their evidence: a power law that levels off at the footprint's scale, one that turns over as
projected matter spectra do, and a steep one that does neither. See "The signal" in
docs/covariance.md.
"""

import numpy as np

from ..arrays import FloatArray

#: Spacing of the knots in ln l, and the scatter of a curve's slope over one e-fold.
KNOT_SPACING, SLOPE_SCATTER = 0.2, 0.2
#: That scatter is so much greater at low l, by half as much at this multipole.
LOW_SCATTER, LOW_ELL = 0.65, 40
#: The second trend's slope is greater by 2 below about this multipole.
TURNOVER = 20
#: The third trend keeps a power law of this slope from levelling off.
STEEPEST = 5
#: How far the signal's variance may exceed the sources', as one sigma in the log of their ratio.
VARIANCE_TOLERANCE = 0.05


def hat_functions(x: FloatArray, knots: FloatArray) -> FloatArray:
    """The matrix (len(x), len(knots)) that interpolates linearly."""
    return np.stack([np.interp(x, knots, unit) for unit in np.eye(len(knots))], axis=1)


def _prior(knots: FloatArray, low_scatter: float) -> FloatArray:
    """The inverse covariance of ln C at the knots: tight on bends, loose on slope and level."""
    unit, step = np.eye(len(knots)), knots[1] - knots[0]
    slope, bend = np.diff(unit, axis=0) / step, np.diff(unit, 2, axis=0) / step
    loose = slope.T @ slope / (2**2 * len(slope)) + unit / (10**2 * len(knots))
    bend /= SLOPE_SCATTER + low_scatter / (1 + np.exp(knots[1:-1, None]) / LOW_ELL)
    return bend.T @ bend / step + loose


def fit_curves(
    data: FloatArray,
    modes: FloatArray,
    floor: FloatArray,
    rows: FloatArray,
    x: FloatArray,
    levels: FloatArray,
    variance_share: FloatArray,
    stiff: bool,
) -> FloatArray:
    """Curves C (curve, l) for which `floor` + `rows` . C is the likeliest mean of `data`.

    Each datum is a mean square of so many `modes`, and `rows` is (datum, curve, l). `x` is
    ln(l + a constant). Where the data say nothing, ln C runs straight, near `levels` - x. The sum
    of `variance_share` (l) times the curves may not go far above 1. A `stiff` curve keeps close
    to a power law at low l too.
    """
    if stiff:
        return np.exp(_fit(data, modes, floor, rows, x, levels, variance_share, 0)[0])
    offset = np.exp(x[0])
    steep = (1 + offset / np.arange(len(x)).clip(max(2, offset))) ** STEEPEST
    logs, evidences = [], []
    for trend in (np.ones_like(x), (1 + TURNOVER * np.exp(-x)) ** -2, steep):
        share = variance_share * trend
        found, evidence = _fit(data, modes, floor, rows * trend, x, levels, share, LOW_SCATTER)
        logs.append(found + np.log(trend))
        evidences.append(evidence)
    return np.exp(np.average(logs, axis=0, weights=np.exp(evidences - np.max(evidences))))


def _fit(
    data: FloatArray,
    modes: FloatArray,
    floor: FloatArray,
    rows: FloatArray,
    x: FloatArray,
    levels: FloatArray,
    variance_share: FloatArray,
    low_scatter: float,
) -> tuple[FloatArray, float]:
    """ln C without a trend, and the logarithm of its evidence in Laplace's approximation."""
    knots = np.linspace(x[0], x[-1], max(int((x[-1] - x[0]) / KNOT_SPACING), 2) + 1)
    hats, prior = hat_functions(x, knots), np.kron(np.eye(len(levels)), _prior(knots, low_scatter))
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
    volume = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(information)[1]
    return logs.reshape(len(levels), -1) @ hats.T, volume / 2 - best
