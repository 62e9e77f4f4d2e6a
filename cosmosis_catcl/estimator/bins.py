"""Bins of multipoles."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import FloatArray, IntArray
from ..errors import CatclError


@dataclass(frozen=True, eq=False)
class Bins:
    """Bin b holds edges[b] <= l < edges[b + 1], equally weighted."""

    edges: IntArray

    @classmethod
    def from_edges(cls, edges: ArrayLike) -> "Bins":
        """Bins from edges, which are checked."""
        given = np.asarray(edges, dtype=float)
        if given.ndim != 1 or given.size < 2:
            raise CatclError("at least two bin edges are needed")
        if not np.all((given >= 0) & (given < 2**31) & (given == np.round(given))):
            raise CatclError("bin edges must be whole numbers from 0 to 2^31")
        if np.any(np.diff(given) <= 0):
            raise CatclError("bin edges must increase")
        return cls(given.astype(np.int64))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def lmax(self) -> int:
        return int(self.edges[-1]) - 1

    @property
    def widths(self) -> IntArray:
        return np.diff(self.edges)

    @property
    def ell(self) -> FloatArray:
        """The effective multipole of each bin: the mean of those that it holds."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2

    def sum(self, spectra: FloatArray) -> FloatArray:
        """Sum over each bin, along a last axis that starts at l = 0."""
        return np.add.reduceat(spectra[..., : self.lmax + 1], self.edges[:-1], axis=-1)

    def mean(self, spectra: FloatArray) -> FloatArray:
        """Mean over each bin, along a last axis that starts at l = 0."""
        return self.sum(spectra) / self.widths
