"""The Gaussian covariance of coupled spectra, in the narrow-kernel approximation.

The local cross-power of the fields a and c is a sum of terms P_l p(x), and that of b and d a sum of
terms Q_l q(x); `local` makes them. If the spectra vary little over the width of the coupling
kernel, two such terms add to the Wick pairing (ac)(bd) of scalar fields

    (P_l Q_l' + P_l' Q_l) / 2 * M_ll'[p, q] / (2l' + 1)

where M[p, q] is the coupling matrix of the cross-spectrum of the maps p and q: eq. 5 of Wolz,
Alonso & Nicola (arXiv:2407.21013), with that spectrum for the mask's. With spin, M has one part
that keeps E and B and one that mixes them (their eqs. 26 to 28). Terms in which two pairs of
sources have a source in common are added. See "Analytic" in docs/covariance.md.

Blocks have the shape (a, b, n, c, d, n'): the components (scalar, or E and B) of the pairs ab and
cd, and their bins. Many blocks whose fields have the same spins are computed together, along a
first axis.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from ..arrays import FloatArray, IntArray
from ..estimator.field_set import self_pair_term
from ..estimator.results import Pair
from ..sphere.wigner import wigner_blocks
from .bands import Bands
from .kernels import Kernels
from .local import LocalMaps
from .noise import sampled
from .signal import Signal

#: The rotation of (E, B) by which a mask mixes part of E into B, and as much of B into -E.
EB_ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])


@dataclass(frozen=True, eq=False)
class _Term:
    """One term P_l p(x) of the local cross-power, for each of many pairs of fields.

    `maps` has the row of each p, or -1 for a pair without this term, and `spin` is that of the
    field which p multiplies. The two `factors`, both (pair, n_a, n_c, band), go with the parts of
    the kernel that keep E and B and that mix them. For spin 0 there is only the first.
    """

    maps: IntArray
    spin: int
    factors: tuple[FloatArray, ...]


def _occupied(factors: Sequence[FloatArray]) -> tuple[IntArray, ...]:
    """The components in which any of these arrays (pair, component, ..., band) is not zero."""
    return np.nonzero(np.any([each.any(axis=(0, -1)) for each in factors], axis=0))


def _along_geodesic(signed: FloatArray) -> FloatArray:
    """Correlations (p, q, ..., theta) of the components along a geodesic and across it.

    `signed` is (sign, mode, mode, ..., theta): spectra summed with d^l, and with (-1)^l d^l.
    """
    if len(signed) == 1:
        return signed[0]
    plus, minus = signed[0], signed[1][..., ::-1]
    return (
        plus + minus + np.einsum("ij,jk...,lk->il...", EB_ROTATION, plus - minus, EB_ROTATION)
    ) / 2


class Analytic:
    """Blocks of the covariance of `pairs`, averaged over the bands by `averaging` (n, n_bands)."""

    def __init__(
        self,
        signal: Signal,
        maps: LocalMaps,
        bands: Bands,
        averaging: FloatArray,
        pairs: Sequence[Pair],
    ) -> None:
        self._signal, self._bands, self._averaging = signal, bands, averaging
        self._field_set, self._names = bands.field_set, list(bands.field_set.fields)
        self._index, self._coincident = maps.index, maps.coincident
        self._kernels = Kernels(maps, bands, pairs)
        self._power: dict[tuple[str, str, str], FloatArray] = {}
        for (kind, (a, c)), power in maps.power.items():
            self._power[kind, c, a] = power.swapaxes(0, 1)
            self._power[kind, a, c] = power
        # For each kind of map, its row and its factor, by the positions of the two fields.
        size, self._kinds = (len(self._names),) * 2, {}
        for kind in dict.fromkeys(kind for kind, _ in maps.index):
            rows, factors = np.full(size, -1), np.zeros((*size, 2, 2, len(bands.bins)))
            for (i, a), (j, c) in product(enumerate(self._names), repeat=2):
                row = self._map(kind, a, c)
                if row is not None and (power := self._power[kind, a, c]).any():
                    rows[i, j], factors[i, j, : len(power), : power.shape[1]] = row, power
            self._kinds[kind] = rows, factors
        self._sample_density = cache(self._compute_sample_density)
        self._forms = cache(self._compute_forms)
        self._correlations = cache(self._compute_correlations)

    def _map(self, kind: str, a: str, c: str) -> int | None:
        return self._index.get((kind, (a, c)), self._index.get((kind, (c, a))))

    def _terms(self, a: IntArray, c: IntArray, left: bool) -> Iterator[_Term]:
        """The correlation of a's coefficients with c's, with the power taken at a's l or at c's."""
        first, second = self._field_set.of((self._names[a[0]], self._names[c[0]]))
        for kind, (rows, factors) in self._kinds.items():
            if rows[a, c].max() >= 0:
                keep = factors[a, c, : first.n_components, : second.n_components]
                spin = (second if left else first).spin if kind in "uv" else 0
                formula = "qijn,jk->qikn" if left else "qjkn,ij->qikn"
                mix = [np.einsum(formula, keep, EB_ROTATION)] if spin else []
                yield _Term(rows[a, c], spin, (keep, *mix))

    def _between(
        self, first: _Term, second: _Term, known: dict[Hashable, FloatArray]
    ) -> tuple[IntArray | slice, FloatArray]:
        """The blocks that have both terms, and their kernels (part, block, band, band)."""
        both, spins = (first.maps >= 0) & (second.maps >= 0), (first.spin, second.spin)
        key = first.maps.tobytes(), second.maps.tobytes(), *sorted(spins)
        if key not in known:
            known[key] = self._kernels.between(first.maps[both], second.maps[both], spins)
        return slice(None) if both.all() else np.flatnonzero(both), known[key]

    def _binned(self, factors: FloatArray) -> FloatArray:
        """Factors (block, component, band) times the means: (block, component and bin, band)."""
        weighted = factors[:, :, None] * self._averaging
        return weighted.reshape(len(factors), np.prod(weighted.shape[1:3]), factors.shape[2])

    def _add_half_pairing(
        self, total: FloatArray, fields: Sequence[IntArray], known: dict[Hashable, FloatArray]
    ) -> None:
        """Add half the terms of the pairing (ac)(bd). The others are those of (ca)(db), transposed.

        The parts that keep E and B take one spectrum at l and the other at l'. Those that mix
        them take the mean of the two, which is exact for a straight edge. Both halves use the
        same `known` kernels.
        """
        (a, b, c, d), (n, n_bands), count = fields, self._averaging.shape, len(total)
        firsts, seconds = list(self._terms(a, c, True)), list(self._terms(b, d, False))
        for part, share in enumerate((1 / 2, 1 / 4)):
            lefts, rights = (
                [term for term in terms if part < len(term.factors)] for terms in (firsts, seconds)
            )
            if not lefts or not rights:
                continue
            i, k = _occupied([term.factors[part] for term in lefts])
            j, m = _occupied([term.factors[part] for term in rights])
            sums = np.zeros((count, len(lefts), n_bands, len(j) * n))
            for second in rights:
                right = self._binned(share * second.factors[part][:, j, m]).mT
                for first, target in zip(lefts, sums.swapaxes(0, 1), strict=True):
                    which, kernels = self._between(first, second, known)
                    target[which] += kernels[part] @ right[which]
            left = np.concatenate([self._binned(one.factors[part][:, i, k]) for one in lefts], 2)
            crossed = left @ sums.reshape(count, left.shape[2], len(j) * n)
            crossed = crossed.reshape(count, len(i), n, len(j), n)
            for x, y in np.ndindex(len(i), len(j)):
                total[:, i[x], j[y], :, k[x], m[y]] += crossed[:, x, :, y]
        for first, second in product(firsts, self._terms(b, d, True)):
            if first.spin and second.spin:
                which, kernels = self._between(first, second, known)
                both = np.einsum("qacl,qbdl->qabcdl", first.factors[1], second.factors[1])[which]
                right = kernels[1] @ self._averaging.T / 4
                for p, q, r, s in zip(*_occupied([both]), strict=True):
                    total[which, p, q, :, r, s] += self._binned(both[:, None, p, q, r, s]) @ right

    def _compute_correlations(self, *spins: int) -> dict[Pair, FloatArray]:
        """The signal's correlations (p, q, theta), for every ordered pair with these spins."""
        fields = self._field_set.all_spins
        pairs = [(a, c) for a in fields for c in fields if (fields[a], fields[c]) == spins]
        spectra = np.array([self._signal.of(pair) for pair in pairs])[
            ..., : self._kernels.degree // 2 * 2 + 2
        ]
        ell = np.arange(spectra.shape[-1])
        signs = np.array([ell * 0 + 1, (-1) ** ell][: 2 if all(spins) else 1])
        terms = spectra[:, None] * (signs * (2 * ell + 1) / (4 * np.pi))[:, None, None]
        signed = np.zeros((*terms.shape[:-1], len(self._kernels.nodes.theta)))
        for ells, d in wigner_blocks(spins[0], spins[1], self._kernels.nodes.theta, ell[-1]):
            signed += np.tensordot(terms[..., ells], d, axes=1)
        return dict(zip(pairs, map(_along_geodesic, signed), strict=True))

    def _correlation(self, a: str, c: str) -> FloatArray:
        return self._correlations(*self._field_set.spins((a, c)))[a, c]

    def _compute_sample_density(self, a: str, b: str) -> float:
        """The masks' self-pair term, for two fields that sample their signals at shared sources."""
        pair = self._field_set.ordered(a, b)
        if self._map("v", a, b) is None or not all(map(sampled, self._field_set.of(pair))):
            return 0.0
        return self._bands.coupled[pair].self_pairs.mask

    def _source_pairs(self, first: Pair, second: Pair) -> FloatArray | None:
        """The quadrature weights of pairs of a source in `first` with another in `second`."""
        density = self._sample_density(*first) * self._sample_density(*second)
        if not density:
            return None
        one, other = self._map("v", *first), self._map("v", *second)
        assert one is not None
        assert other is not None
        return density * self._kernels.pair_weights(one, other)

    def _compute_forms(self, *spins: int) -> FloatArray:
        """Each bandpower's weights (component, bin, p, q, theta) on a pair of sources' values."""
        na, nb = (2 if spin else 1 for spin in spins)
        rows = self._averaging @ self._kernels.wigner(*sorted(spins))
        units = np.eye(na * nb).reshape(na, nb, -1)
        forms = _along_geodesic(np.einsum("pqm,snt->spqmnt", units, rows))
        return np.ascontiguousarray(forms.transpose(2, 3, 0, 1, 4))

    def _two_shared_sources(self, a: str, b: str, c: str, d: str) -> FloatArray | float:
        """The part of the pairing (ac)(bd) in which both spectra use the same two sources.

        Here a and d are at one source, and b and c at the other. The term sums xi_ac xi_bd d^l d^l'
        over pairs of sources, where xi is the signal's correlation function. It rivals the shot
        noise where sparse sources sample a signal on scales above the bins'.
        """
        weights = self._source_pairs((a, d), (b, c))
        if weights is None:
            return 0.0
        na, nb = (field.n_components for field in self._field_set.of((a, b)))
        forms = self._forms(*self._field_set.spins((a, b)))
        contracted = np.einsum("mnpqt,prt->mnrqt", forms, self._correlation(a, c) * weights)
        contracted = np.einsum("mnrqt,sqt->mnsrt", contracted, self._correlation(d, b))
        total = np.tensordot(contracted, forms, axes=([2, 3, 4], [2, 3, 4]))
        return total.reshape(na, nb, -1, na, nb, len(self._averaging)).swapaxes(3, 4)

    def _one_shared_source(self, a: str, b: str, c: str, d: str) -> FloatArray:
        """The pairing (ac)(bd) of two pairs of sources in which a and d are the same source.

        For scalars it is S^bd_l S^ac_l' times the chance `Bands.same_source_probability`, where S
        is the coupled signal.
        """
        unit = np.eye(self._field_set.fields[a].n_components)
        first = np.einsum("pa,bqn->pqabn", unit, self._power["s", b, d] @ self._averaging.T)
        second = np.einsum("pcn,qd->pqcdn", self._power["s", a, c] @ self._averaging.T, unit)
        return self._bands.same_source_probability(a, d) * np.tensordot(
            self._isotropic(first, a, d), second, ([0, 1], [0, 1])
        )

    def _add_shared_sources(self, total: FloatArray, a: str, b: str, c: str, d: str) -> None:
        """Add the terms of the pairing (ac)(bd) in which the two spectra use the same source."""
        if self._sample_density(a, d):
            total += self._one_shared_source(a, b, c, d) + self._two_shared_sources(a, b, c, d)
        if self._sample_density(b, c):
            total += self._one_shared_source(b, a, d, c).transpose(1, 0, 2, 4, 3, 5)

    def blocks(self, fields: Sequence[tuple[Pair, Pair]]) -> FloatArray:
        """The covariance of each two pairs' coupled spectra. All have the same four spins."""
        fours = [(*first, *second) for first, second in fields]
        na, nb, nc, nd = (self._field_set.fields[name].n_components for name in fours[0])
        n = len(self._averaging)
        total = np.zeros((len(fours), na, nb, n, nc, nd, n))
        a, b, c, d = np.array([list(map(self._names.index, four)) for four in fours]).T
        # The two Wick pairings differ by the order of the second pair.
        for pairing, x, y in ((total, c, d), (total.swapaxes(4, 5), d, c)):
            known: dict[Hashable, FloatArray] = {}
            self._add_half_pairing(pairing, (a, b, x, y), known)
            self._add_half_pairing(pairing.transpose(0, 4, 5, 6, 1, 2, 3), (x, y, a, b), known)
            for block, *four in zip(pairing, a, b, x, y, strict=True):
                self._add_shared_sources(block, *(self._names[i] for i in four))
        return total

    def _isotropic(self, products: FloatArray, a: str, b: str) -> FloatArray:
        """Project the first two axes on the rotation-invariant form of a self-pair term."""
        moved = np.moveaxis(products, (0, 1), (-2, -1))
        kept = 4 * np.pi * self_pair_term(moved, self._field_set.spins((a, b)))
        return np.moveaxis(kept, (-2, -1), (0, 1))

    def _self_pairs_with_spectrum(self, a: str, b: str, c: str, d: str) -> FloatArray:
        """The signal's part in the covariance of ab's self-pairs with cd: (a, b, 1, c, d, n')."""
        s, v = ([self._power[kind, a, c], self._power[kind, b, d]] for kind in "sv")
        share = self._bands.same_source_probability(a, b) if self._sample_density(a, b) else 0
        products = np.einsum("acn,bdn->abcdn", s[0] + v[0], s[1] + v[1])
        products -= np.einsum("acn,bdn->abcdn", *v)
        return share * self._isotropic(products @ self._averaging.T, a, b)[:, :, None]

    def _self_pairing(self, a: str, b: str, c: str, d: str) -> FloatArray:
        """What the subtraction of the self-pairs adds to the pairing (ac)(bd).

        For spectra X and Y with self-pair terms N and N', that is Cov(N, N') - Cov(N, Y) - Cov(X,
        N').
        """
        both: FloatArray = np.zeros(
            [self._field_set.fields[name].n_components for name in (a, b, c, d)]
        )
        first, second = self._map("v", a, c), self._map("v", b, d)
        if None in (first, second) and not (
            self._sample_density(a, b) or self._sample_density(c, d)
        ):
            n = len(self._averaging)
            return np.zeros((*both.shape[:2], n, *both.shape[2:], n))
        if first is not None and second is not None:
            levels = self._power["v", a, c][..., 0], self._power["v", b, d][..., 0]
            both -= (
                np.einsum("ac,bd->abcd", *levels) * self._coincident[first, second] / (4 * np.pi)
            )
        weights = self._source_pairs((a, b), (c, d))
        if weights is not None:
            both -= np.einsum(
                "act,bdt,t->abcd", self._correlation(a, c), self._correlation(b, d), weights
            )
        both = self._isotropic(self._isotropic(both, a, b).transpose(2, 3, 0, 1), c, d)
        reverse = self._self_pairs_with_spectrum(c, d, a, b).transpose(3, 4, 5, 0, 1, 2)
        constant = both.transpose(2, 3, 0, 1)[:, :, None, :, :, None]
        return constant - self._self_pairs_with_spectrum(a, b, c, d) - reverse

    def self_pair_block(self, first: Pair, second: Pair) -> FloatArray:
        """What removing the self-pairs adds to the covariance of spectra that have them."""
        swapped = self._self_pairing(*first, second[1], second[0]).swapaxes(3, 4)
        return self._self_pairing(*first, *second) + swapped
