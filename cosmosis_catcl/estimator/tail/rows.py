"""The coupling of each bin to intervals of l' beyond twice lmax, where the sky is flat.

The mask's multipole L brings power to l from l' = |l + L|, with the two vectors at any angle. With
phi the angle between l and l', the sum of M+-(l, l') over an interval of l' is the mean over that
angle of

    cos((s1 -+ s2) phi) * sum of (2L + 1) / 4pi * S_L over the L that lead into the interval.
"""

import numpy as np

from ...arrays import FloatArray, IntArray
from ..bins import Bins

#: The coupling is computed at multipoles l that are at most lmax over this apart.
PIECES = 64


class TailRows:
    """Gives the tail's coupling rows for any mask, and for spins up to `max_spin`."""

    def __init__(self, bins: Bins, edges: IntArray, max_spin: int) -> None:
        cuts = np.arange(bins.edges[0], bins.lmax + 1, bins.lmax // PIECES + 1)
        self._bins = bins
        self._pieces = bins.with_edges(np.union1d(bins.edges, cuts))
        count = max(int(100 * bins.lmax / edges[0]), 8) + 2 * max_spin
        angle = np.pi * (np.arange(count) + 0.5) / count
        ell = self._pieces.ell[:, None, None] + 0.5
        along, across = ell * np.cos(angle)[:, None], ell * np.sin(angle)[:, None]
        reach = np.sqrt(edges**2 - across**2) - along  # L + 1/2 at each edge
        self._below = reach.astype(np.intp)
        self._above = reach - self._below
        middle = (edges[1:] + edges[:-1]) / 2
        self._phi = (angle[:, None] - np.arcsin(across / middle)).astype(np.float32)

    def __call__(self, mask_spectrum: FloatArray, spins: tuple[int, int]) -> FloatArray:
        """M+ and, if both fields have spin, M-: (signs, n_bins, n_intervals)."""
        terms = (2 * np.arange(len(mask_spectrum)) + 1) / (4 * np.pi) * mask_spectrum
        before = np.cumsum(terms) - terms
        sums = np.diff(before[self._below] + self._above * terms[self._below])
        orders = [spins[0] - spins[1], spins[0] + spins[1]][: 1 + all(spins)]
        rows = np.array([np.mean(sums * np.cos(m * self._phi) if m else sums, 1) for m in orders])
        bins, pieces = self._bins, self._pieces
        shares = pieces.sum(bins.weights * (np.arange(bins.lmax + 1) >= max(spins)))
        firsts = np.searchsorted(pieces.edges, bins.edges[:-1])
        return np.add.reduceat(rows * shares[:, None], firsts, axis=1)
