"""Turns the redshifts of a catalog into a table of n(z) that keeps sharp edges sharp.

A clustering spectrum follows the integral of n(z)^2. Bins that straddle the edge of a slice lower
it, and bins so fine that they show the sources' shot noise raise it. So the bins stay wide, but end
at each edge, and the curve through them is tabulated as finely as those edges need.
"""

import numpy as np

from ..arrays import FloatArray

#: Redshifts are first counted in cells this wide, which are centred on its multiples.
CELL = 1e-5
#: The width of the bins, unless the distribution is narrower than two of them.
BIN = 0.01
#: Tabulating the edges may change the integral of n(z)^2 by this share.
TOLERANCE = 2e-3
#: A table has at most this many even steps. If they are too wide, it is finer at the edges.
MOST_POINTS = 10_000
#: At an edge, n(z) changes threefold within a bin, by this many standard deviations.
EDGE_SIGMAS = 6


def tabulated(weights: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Even redshifts and a normalised n(z), from the weight of `count` sources in each `CELL`."""
    from scipy.interpolate import PchipInterpolator

    cells = np.flatnonzero(weights)
    # Rounded redshifts stand for all that round to them.
    rounding = CELL * np.gcd.reduce(np.diff(cells)) if len(cells) > 1 else BIN
    rounding = min(rounding, 0.1 if len(cells) > 4 else BIN)
    share = weights[cells] / weights.sum()
    knots = np.add.outer(CELL * cells, [-rounding / 2, rounding / 2]).ravel()
    knots = np.maximum.accumulate(knots.clip(0))
    below = np.repeat(np.r_[0, np.cumsum(share)], 2)[1:-1]
    spread = np.sqrt(share @ (CELL * (cells - share @ cells)) ** 2 + rounding**2 / 12)
    width = _peak_width(knots, below, spread, rounding, count)
    step = max(min(BIN, width / 2), rounding)

    limits, pieces, squared = _edges(knots, below, step, count), [], 0.0
    for low, high in zip(limits[:-1], limits[1:], strict=True):
        edges = np.linspace(low, high, max(round((high - low) / step), 1) + 1)
        cumulative = np.interp(edges, knots, below)
        pieces.append(PchipInterpolator(edges, cumulative - cumulative[0]))
        squared += np.sum(np.diff(cumulative) ** 2 / np.diff(edges))
    sides = np.r_[0, np.ravel([piece(piece.x[[0, -1]], 1) for piece in pieces]), 0]
    # Cells of width h lose about 0.3 h times the square of each jump.
    loss = 0.3 * np.sum((sides[1::2] - sides[::2]) ** 2) / squared
    needed = 1 / max(loss / TOLERANCE, 8 / width)
    spacing = BIN / np.ceil(BIN / max(needed, (limits[-1] - limits[0]) / MOST_POINTS))
    z = spacing * np.arange(max(int(limits[0] / spacing) - 2, 0), int(limits[-1] / spacing) + 4)
    if (parts := int(spacing / needed)) > 1:
        near = np.abs(z[:-1, None] + spacing / 2 - limits).min(axis=1) < 2 * spacing
        counts = np.r_[0, np.cumsum(np.where(near, parts, 1))]
        z = np.interp(np.arange(counts[-1] + 1), counts, z)
    half = np.diff(z, prepend=z[0] - spacing, append=z[-1] + spacing) / 2
    half = np.minimum(half[1:], half[:-1])
    low, high = (z - half).clip(0), z + half
    n = sum(
        piece(high.clip(*piece.x[[0, -1]])) - piece(low.clip(*piece.x[[0, -1]])) for piece in pieces
    )
    return z, np.maximum(n, 0) / (high - low)


def _peak_width(
    knots: FloatArray, below: FloatArray, spread: float, rounding: float, count: int
) -> float:
    """The width of the Gaussian that has the same integral of n(z)^2, or `spread` if that is less.

    It is that of a thin slice even if outliers, or other slices, widen the whole distribution.
    """
    width = spread
    while (step := min(BIN, width / 2)) > rounding:
        shares = np.diff(np.interp(np.arange(knots[0], knots[-1] + step, step), knots, below))
        pairs = shares @ shares - 1 / count
        if 2 * np.pi**0.5 * pairs * width < 1.2 * step:
            break
        width = step / (2 * np.pi**0.5 * pairs)
    return width


def _edges(knots: FloatArray, below: FloatArray, step: float, count: int) -> list[float]:
    """The ends of a distribution, and its sharp edges between them, from its cumulative share."""
    found = [knots[0], knots[-1]]
    z = np.arange(knots[0] + step / 2, knots[-1] - step / 2, max(step / 100, CELL))
    left, right = np.diff([np.interp(z + side * step, knots, below) for side in (-1, 0, 1)], axis=0)
    jump, both = np.abs(right - left), left + right
    jump[(jump < both / 2) | (count * jump**2 <= EDGE_SIGMAS**2 * both)] = 0
    while jump.any():
        found.append(z[jump.argmax()])
        jump[np.abs(z - found[-1]) < step] = 0
    return sorted(found)
