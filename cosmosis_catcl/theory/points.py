"""The points of a stored spectrum that are to be predicted."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import FloatArray, IntArray
from ..estimator.results import Pair


class StoredSpectrum(Protocol):
    """One spectrum of a file. `windows` maps each true component to weights from l = 0.

    `tails` continues them, summed over the intervals between the `tail_edges`.
    """

    @property
    def data_type(self) -> str: ...
    @property
    def pair(self) -> Pair: ...
    @property
    def component(self) -> str: ...
    @property
    def rows(self) -> IntArray: ...
    @property
    def ell(self) -> FloatArray: ...
    @property
    def windows(self) -> Mapping[str, FloatArray]: ...
    @property
    def tails(self) -> Mapping[str, FloatArray]: ...
    @property
    def tail_edges(self) -> IntArray: ...


@dataclass(frozen=True, eq=False)
class KeptPoints:
    """The points of one spectrum that pass the cuts. `points` holds their indices in `stored`."""

    stored: StoredSpectrum
    points: IntArray

    @property
    def rows(self) -> IntArray:
        return self.stored.rows[self.points]

    @property
    def ell(self) -> FloatArray:
        return self.stored.ell[self.points]


def rows_of(kept: Iterable[KeptPoints]) -> IntArray:
    """The file's rows of all these points, in ascending order: that of a fit's data vector."""
    return np.sort(np.concatenate([part.rows for part in kept]))
