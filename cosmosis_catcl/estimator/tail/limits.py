"""The multipoles at which each part of the default windows ends, and the tail's intervals."""

import numpy as np

from ...arrays import FloatArray, IntArray

#: The width in ln l' of the intervals over which the tail of a window is summed.
INTERVAL = 0.03
#: The tail reaches this multipole, or this many times lmax if that is more.
LEAST_REACH, REACH_PER_LMAX = 2**17, 16
#: A transform to this multipole takes a fraction of a second, so it is not worth shortening.
CHEAP_TRANSFORM = 1536


def default_lmax_window(lmax: int) -> int:
    """The last l' at which a window is kept multipole by multipole."""
    return max(2 * lmax, 1024)


def transform_lmax(lmax: int, any_map: bool, dense: bool = False) -> int:
    """The multipole to which the masks are transformed.

    The lattice of a map's pixels couples its multipoles to each other, and only a transform to
    2 lmax holds all of that. Catalogs need room above lmax for the estimate to take over: the less
    room, the wider the pairs that must be counted. `dense` ones have grids there, and need little.
    """
    twentieths = 40 if any_map else 23 if dense else 26
    return max(1024, min(3 * lmax, CHEAP_TRANSFORM), twentieths * lmax // 20)


def blend_start(lmax: int, lmax_mask: int) -> int:
    """The L from which a mask's transform gives way to the estimate, which is whole at its end.

    It lies above lmax, since the mask's multipole L = l brings in the largest scales of the signal.
    """
    return max(2 * lmax_mask // 3, 21 * lmax // 20)


def tail_edges(lmax: int, lmax_window: int) -> IntArray:
    """The edges of the intervals of l' that follow `lmax_window`."""
    first, stop = lmax_window + 1, max(LEAST_REACH, REACH_PER_LMAX * lmax) + 1
    count = int(np.ceil(np.log(stop / first) / INTERVAL))
    return np.rint(np.geomspace(first, stop, count + 1)).astype(np.int64)


def ramp(x: FloatArray, start: float, stop: float) -> FloatArray:
    """A squared sine that rises from 0 at `start` to 1 at `stop`."""
    return np.sin(np.pi / 2 * np.clip((x - start) / (stop - start), 0, 1)) ** 2
