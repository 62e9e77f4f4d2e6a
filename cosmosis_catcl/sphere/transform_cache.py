"""A cache of harmonic transforms, for callers that transform the same points many times."""

import numpy as np
import xxhash

from ..arrays import ComplexArray, FloatArray
from .alm import band_limit, truncate
from .cap import SPHERE, Cap
from .transforms import project

#: The bytes of coefficients that are kept, the least recently used being dropped first.
KEPT = 70_000_000


class TransformCache:
    """Caches `project`, reusing a result for any multiple of the same values at the same points.

    Fields that share randoms give such values, pair after pair. They are compared in single
    precision, so two that compare equal differ by less than a transform's own error.
    """

    def __init__(self, threads: int, cap: Cap = SPHERE) -> None:
        self._threads, self._cap = threads, cap
        self._cached: dict[tuple[int, int, int], ComplexArray] = {}

    def project(self, values: FloatArray, spin: int, loc: FloatArray, lmax: int) -> ComplexArray:
        scale = max(values.max(initial=0), values.min(initial=0), key=abs) or 1.0
        shape = np.empty(values.shape, np.float32)
        np.divide(values, scale, out=shape, casting="same_kind")
        key = spin, _digest(shape), _digest(loc)
        alm = self._cached.pop(key, None)
        if alm is None or band_limit(alm, self._cap) < lmax:
            alm = project(values, spin, loc, lmax, threads=self._threads, cap=self._cap) / scale
        self._cached[key] = alm
        while sum(each.nbytes for each in self._cached.values()) > KEPT:
            del self._cached[next(iter(self._cached))]
        return scale * truncate(alm, lmax, self._cap)


def _digest(array: FloatArray) -> int:
    return xxhash.xxh3_128_intdigest(np.ascontiguousarray(array).data)
