"""The coupling kernels of the cross-spectra of local power maps, between bands.

A kernel M_ll' / (2l' + 1) is half the integral over cos(theta) of xi d^l d^l', where xi is the two
maps' correlation function and d a Wigner function. That is linear in their cross-spectrum. So if
there are more cross-spectra than multipoles, each multipole's kernel is integrated, and the kernels
of many spectra are then one matrix product.
"""

from collections.abc import Sequence
from functools import cache
from threading import Lock

import numpy as np

from ..arrays import FloatArray, IntArray
from ..estimator.coupling import binned_wigner
from ..estimator.results import Pair
from ..sphere.wigner import correlations
from .bands import Bands
from .local import LocalMaps, map_quadrature


def _needed_products(
    maps: LocalMaps, pairs: Sequence[Pair], names: list[str]
) -> tuple[IntArray, IntArray]:
    """The two maps of each cross-spectrum that the blocks of `pairs` use.

    The maps of ac and of bd meet only in the block of ab with cd, or of ad with cb.
    """
    wanted = np.zeros((len(names),) * 2, bool)
    for pair in pairs:
        i, j = map(names.index, pair)
        wanted[i, j] = wanted[j, i] = True
    a, c = np.array([list(map(names.index, pair)) for _, pair in maps.index]).T
    meet = wanted[np.ix_(a, a)] & wanted[np.ix_(c, c)] | wanted[np.ix_(a, c)] & wanted[np.ix_(c, a)]
    sources = np.array([kind == "v" for kind, _ in maps.index])  # for the terms of self-pairs
    first, second = np.nonzero(np.triu(meet | np.outer(sources, sources)))
    return first, second


class Kernels:
    """The kernels that the blocks of `pairs` use. Maps are given by their rows in `maps`."""

    def __init__(self, maps: LocalMaps, bands: Bands, pairs: Sequence[Pair]) -> None:
        self.degree = 2 * bands.bins.lmax + maps.lmax
        self.nodes = nodes = map_quadrature(self.degree, bands.field_set.resources.cap)
        needed = _needed_products(maps, pairs, list(bands.field_set.fields))
        self._spectra, count = maps.spectra(*needed), len(needed[0])
        self._row = np.full((len(maps.alm),) * 2, count)  # no such row
        self._row[needed] = self._row.T[needed] = np.arange(count)
        # The maps of edges end early, and their spectra with them.
        self._ends = maps.lmax + 1 - (self._spectra[:, ::-1] != 0).argmax(axis=1)
        self._by_multipole = count > maps.lmax
        basis = np.eye(maps.lmax + 1) if self._by_multipole else self._spectra.astype(float)
        self._xi = (correlations(basis, nodes.theta) * nodes.weights / 2).astype(np.float32)
        self._upper = np.triu_indices(len(bands.bins))
        self._place = np.empty((len(bands.bins),) * 2, np.int64)
        self._place[self._upper] = self._place.T[self._upper] = np.arange(len(self._upper[0]))
        self._tables: dict[tuple[int, int], FloatArray] = {}
        self._lock = Lock()
        self.wigner = cache(
            lambda *spins: binned_wigner(spins, bands.bins, nodes.theta).astype(np.float32)
        )

    def pair_weights(self, first: int, second: int) -> FloatArray:
        """Half the correlation function of two maps, times the weights of the `nodes`."""
        spectrum = self._spectra[self._row[first, second]].astype(float)
        return correlations(spectrum[None], self.nodes.theta)[0] * self.nodes.weights / 2

    def _table(self, low: int, high: int) -> FloatArray:
        """The upper triangles (part, function, entry) of the kernels of each function in `_xi`."""
        with self._lock:
            if (low, high) not in self._tables:
                rows = self.wigner(low, high)
                table = np.empty((len(rows), len(self._xi), len(self._upper[0])), np.float32)
                for d, direction, part in zip(rows, (1, -1), table, strict=False):
                    xi = np.ascontiguousarray(self._xi[:, ::direction])
                    for n, start in enumerate(self._place.diagonal()):
                        part[:, start : start + len(d) - n] = xi @ (d[n] * d[n:]).T
                if len(table) == 2:
                    table[:] = (table[0] + table[1]) / 2, (table[0] - table[1]) / 2
                self._tables[low, high] = table
        return self._tables[low, high]

    def between(self, first: IntArray, second: IntArray, spins: tuple[int, int]) -> FloatArray:
        """The kernels (part, n, band, band) of n maps, each with its partner in `second`.

        If both fields have spin, the part that keeps E and B is followed by the one that mixes.
        """
        rows, table = self._row[first, second], self._table(*sorted(spins))
        if self._by_multipole:
            end = self._ends[rows].max(initial=0)
            found: FloatArray = self._spectra[rows, :end] @ table[:, :end]
        else:
            found = table[:, rows]
        return found.astype(float).take(self._place, axis=-1)
