"""Searches until no mode is likely to be left, and tests that the samples hold each one's mass.

A mode that only one search has reached suggests that there are more (Good 1953). If the searches
run out first, the latest modes are held back. Samples that cover them unaided, as they do along a
ridge, also cover those that were not found.

The test uses the mass that lies under both the posterior P and a mode's Gaussian G, which has the
same peak. It is the mean of min(1, P / G) over G, and of min(1, G / P) over P. Both are bounded,
so a few points give them well, however poor the Gaussian is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..arrays import FloatArray
from ..errors import CatclError
from .calls import Caller
from .modes import Mode, distinct, spread_starts
from .problem import Points
from .rounds import Weighted, moments

#: At most this many modes guide the samples, and this many more test them.
MOST_MODES, MOST_HELD_BACK = 17, 8
#: A mode matters if Laplace's approximation gives it this part of the evidence.
LEAST_SHARE = 0.01
#: The points that measure a mode's overlap.
DRAWS = 48


def _searched(caller: Caller, starts: FloatArray, rng: np.random.Generator) -> list[Mode]:
    ends = caller.modes(starts)
    if len(ends) < len(starts) / 2:  # Much of the prior cannot be computed.
        trials = caller.points(rng.normal(size=(20 * len(starts), starts.shape[1])))
        ends += caller.modes(trials.u[trials.computed][: len(starts) - len(ends)])
    return ends


def _may_be_more(ends: Sequence[Mode]) -> bool:
    found = distinct(ends)
    shares = softmax([mode.log_mass for mode in found])
    return bool(np.any(shares[[len(same) == 1 for same in found.values()]] > LEAST_SHARE))


def find_modes(
    caller: Caller, starts: FloatArray, rng: np.random.Generator, *, everywhere: bool
) -> list[Mode]:
    """The modes that `starts` lead to, heaviest first, and if asked those of the whole prior."""
    size = starts.shape[1]
    ends = _searched(caller, np.r_[starts, spread_starts(size, rng)] if everywhere else starts, rng)
    if not ends:
        reason = next(iter(caller.failures), "the process crashed")
        raise CatclError(f"none of {caller.count} points of the prior can be computed: {reason}")
    latest: list[Mode] = []
    for _ in range(max(2, min(40 // size, 7)) * everywhere):
        if _may_be_more(ends):
            ends += (latest := _searched(caller, spread_starts(size, rng), rng))
    found, unseen = distinct(ends), set(latest if _may_be_more(ends) else ())
    first, *others = sorted(found, key=lambda mode: -mode.log_mass)
    used = [first, *(mode for mode in others if not unseen.issuperset(found[mode]))][:MOST_MODES]
    held = [replace(mode, held_back=True) for mode in others if mode not in used]
    return used + held[:MOST_HELD_BACK]


def _log_excess(mode: Mode, points: Points) -> FloatArray:
    """ln(P / G)."""
    rise = np.sum(points.u**2, axis=1) - 2 * points.log_likelihood - mode.chi2
    return np.asarray(mode.distance(points.u) - rise) / 2


def with_overlap(mode: Mode, caller: Caller, rng: np.random.Generator) -> tuple[Mode, Points]:
    """The mode with its `overlap`, less three standard errors, and the points that gave it."""
    points = caller.points(rng.multivariate_normal(mode.u, mode.covariance(1), DRAWS))
    ratios = np.exp(np.minimum(_log_excess(mode, points), 0))
    return replace(mode, overlap=ratios.mean() - 3 * ratios.std() / DRAWS**0.5), points


def shortfalls(modes: Sequence[Mode], samples: Weighted, points: Points) -> FloatArray:
    """For each mode, the part of the posterior that `samples` lack there, beyond chance."""
    if not samples.efficiency:
        return np.zeros(len(modes))
    own = points[samples.rows]
    ratios = np.exp(-np.maximum([_log_excess(mode, own) for mode in modes], 0))
    found, variance = moments(samples, ratios.T)
    log_z = samples.log_z + 2 * samples.error
    expected = [mode.overlap * np.exp(min(mode.log_mass - log_z, 50)) for mode in modes]
    return np.asarray(np.maximum(expected - found - 3 * np.sqrt(variance), 0))
