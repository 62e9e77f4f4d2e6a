"""The covariance that the signal alone gives the coupled spectra, by seeded Monte Carlo.

Edges, holes and sparse sources carry power far in l, and from E to B, where the narrow-kernel
approximation misplaces it. Here Gaussian realisations of the signal are masked and deprojected as
the data are. Let X_ij be the coupled cross-spectrum of field a in realisation i with field b in
realisation j, less its self-pairs, and Y_ij that of c with d. For i != j these have zero mean, and

    Cov(C^ab, C^cd) = <(X_ij + X_ji) (Y_ij + Y_ji)> / 2

holds both Wick pairings. So n realisations give n (n - 1) / 2 samples. See "Monte Carlo" in
docs/covariance.md.

In array shapes, i and j are realisations, a and b the components of two fields, and a sample is two
distinct realisations. They are held in half precision, each field in a unit of its own.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..arrays import FloatArray
from ..estimator.bins import Bins
from ..estimator.deprojection import PASS_SIZE
from ..estimator.field_set import self_pair_term
from ..estimator.results import Pair
from ..sphere.alm import alm_size, from_real, mode_counts, modes_below, per_mode, to_real
from ..sphere.cap import Cap
from .bands import Bands
from .masks import Masks
from .matrices import stored_rows
from .signal import Signal

REALISATIONS, SEED = 256, 2407_21013
#: Realisations transformed at a time, and those whose coefficients are then multiplied together.
BATCH, GROUP = 4, 32
#: Limits on the memory, which keeps the work to seconds as well, and on the bandpowers: far fewer
#: than the samples, or their scatter would raise chi^2.
MAX_BYTES, MAX_POINTS = 750_000_000, 1000
#: Below this memory there are twice the realisations, which helps bins with few modes.
CHEAP_BYTES = 60_000_000
#: Modes, or samples, that are taken to a higher precision at a time.
CHUNK = 4096


def monte_carlo_lmax(lmax: int) -> int:
    """The highest multipole of the realisations, for bins up to `lmax`."""
    return lmax + max(lmax // 4, 32)


def monte_carlo_points(n_bins: int, slots: int) -> int:
    """The bandpowers of all pairs, for fields with `slots` components in all."""
    return n_bins * slots * (slots + 1) // 2


def monte_carlo_bytes(lmax: int, n_bins: int, slots: int, cap: Cap) -> int:
    """The bytes that the realisations take, before and after masking, with their spectra."""
    modes = slots * (modes_below(lmax, cap) + modes_below(monte_carlo_lmax(lmax), cap))
    return 2 * REALISATIONS * (modes + REALISATIONS * monte_carlo_points(n_bins, slots))


def _inner(first: FloatArray, second: FloatArray, weight: FloatArray | None = None) -> FloatArray:
    """Sums (a, b, i, j) over the modes of (a, i, mode) and (b, j, mode), held in any precision."""
    total = np.zeros((len(first), len(second), first.shape[1], second.shape[1]))
    for start in range(0, first.shape[-1], CHUNK):
        run = slice(start, start + CHUNK)
        left, right = (each[..., run].astype(np.float32) for each in (first, second))
        total += (left if weight is None else left * weight[run])[:, None] @ right.mT
    return total


def _draw_realisations(
    signal: Signal, count: int, cap: Cap
) -> tuple[dict[str, FloatArray], dict[str, float]]:
    """Each field's draws (parity, i, mode) and their unit. B is left out if it has no power."""
    spectra = np.moveaxis(signal.spectra, -1, 1)
    sigma = np.sqrt(np.abs(np.einsum("plff->plf", spectra)) + 1e-300)
    values, vectors = np.linalg.eigh(spectra / sigma[..., None] / sigma[..., None, :])
    units = sigma.max(axis=(0, 1))
    roots = (sigma / units)[..., None] * (vectors * np.sqrt(values.clip(0))[..., None, :])
    roots = (roots @ vectors.mT).astype(np.float32)
    skies, starts = {}, np.r_[0, np.cumsum(mode_counts(spectra.shape[1] - 1, cap))].tolist()
    for name in signal.spins:
        parities = 1 + bool(signal.of((name, name))[1:].any())
        skies[name] = np.zeros((parities, count, starts[-1]), np.float16)
    rng = np.random.default_rng(SEED)
    for parity in range(max(map(len, skies.values()))):
        for ell, root in enumerate(roots[parity]):
            start, stop = starts[ell : ell + 2]
            white = rng.standard_normal((len(root), count, stop - start), np.float32)
            for (name, sky), drawn in zip(skies.items(), np.tensordot(root, white, 1), strict=True):
                if parity < len(sky) and ell >= signal.spins[name]:
                    sky[parity, :, start:stop] = drawn
    return skies, dict(zip(signal.spins, units.tolist(), strict=True))


def _symmetrised(products: FloatArray) -> FloatArray:
    """X_ij + X_ji for each i < j, from products X of shape (..., i, j)."""
    i, j = np.triu_indices(products.shape[-1], 1)
    return products[..., i, j] + products[..., j, i]


class _SharedPoints:
    """Sums over the points in both of two masks, with the product of their weights.

    Attributes:
        map: Of those weights.
        modes: Each field's modes times those weights: (component, k, mode).
        mode_products: The two fields' modes times each other: (k, l, a, b).
    """

    def __init__(self, pair: Pair, masks: Masks, bands: Bands) -> None:
        field_set = bands.field_set
        (a, b), comm = field_set.of(pair), field_set.resources.comm
        counts = [field.n_modes if field.carrier is field.mask else 0 for field in (a, b)]
        weights = np.zeros((1, alm_size(masks.mask_lmax, masks.cap)), complex)
        modes = [
            np.zeros((k, a.n_components, alm_size(masks.signal_lmax, masks.cap)), complex)
            for k in counts
        ]
        products = np.zeros((*counts, a.n_components, b.n_components))
        for p, q in field_set.common(a.mask, b.mask, PASS_SIZE):
            both = a.mask.weights(p) * b.mask.weights(q) / np.prod([masks.scale[n] for n in pair])
            weights += field_set.transform_cache.project(both[None], 0, p.loc, masks.mask_lmax)
            first, second = (
                field.modes(part) if k else np.zeros((0, a.n_components, len(part)))
                for field, part, k in zip((a, b), (p, q), counts, strict=True)
            )
            for alm, values in zip(modes, (first, second), strict=True):
                for target, mode in zip(alm, values, strict=True):
                    target += field_set.transform_cache.project(
                        mode * both, a.spin, p.loc, masks.signal_lmax
                    )
            products += np.einsum("kan,lbn->klab", first * both, second)
        self.map = masks.to_map(comm.sum(weights))
        self.modes = [to_real(comm.sum(alm), masks.cap).swapaxes(0, 1) for alm in modes]
        self.mode_products = comm.sum(products)


class MonteCarloCovariance:
    """The covariance of coupled spectra in `bins`, for a `signal` that ends soon after them."""

    def __init__(self, bins: Bins, signal: Signal, bands: Bands) -> None:
        self._bins, self._field_set = bins, bands.field_set
        self._masks = masks = Masks(bins.lmax, signal.spectra.shape[-1] - 1, bands)
        cheap = (
            monte_carlo_bytes(bins.lmax, len(bins), self._field_set.slots, masks.cap) < CHEAP_BYTES
        )
        self._count = 2 * REALISATIONS if cheap else REALISATIONS
        self._realisations, units = _draw_realisations(signal, self._count, masks.cap)
        self._unit = {name: unit * masks.scale[name] for name, unit in units.items()}
        self._amplitudes: dict[str, FloatArray] = {}
        shared = {
            pair: _SharedPoints(pair, masks, bands)
            for pair, coupled in bands.coupled.items()
            if coupled.self_pairs.mask and len(set(self._field_set.spins(pair))) == 1
        }
        masked, self._self_pairs = {}, {}
        for name in self._field_set.resources.progress(
            list(self._realisations), "Monte Carlo covariance"
        ):
            ending = {pair: points for pair, points in shared.items() if pair[1] == name}
            masked[name], products = self._mask(name, ending)
            for pair, points in ending.items():
                self._self_pairs[pair] = self._self_pair_terms(pair, products[pair], points)
        self._realisations.clear()
        self._spectra = {(a, b): self._binned(masked[a], masked[b]) for a, b in bands.coupled}

    def _mask(
        self, name: str, shared: dict[Pair, _SharedPoints]
    ) -> tuple[FloatArray, dict[Pair, FloatArray]]:
        """The masked, deprojected realisations, and sums (a, b, i, j) over `shared` points."""
        masks, field, sky = self._masks, self._field_set.fields[name], self._realisations[name]
        n, count, modes = field.n_components, self._count, masks.modes(field).swapaxes(0, 1)
        self._amplitudes[name] = amplitudes = np.trace(_inner(sky, modes)).astype(np.float32)
        modes = modes[..., : modes_below(masks.lmax + 1, masks.cap)] / masks.scale[name]

        def coefficients(maps: FloatArray, lmax: int) -> FloatArray:
            return to_real(masks.grid.analyze(maps, field.spin, lmax), masks.cap).swapaxes(0, 1)

        masked = np.empty((n, count, modes.shape[-1]), np.float16)
        weighted = np.empty((len(shared), n, GROUP, sky.shape[-1]), np.float32)
        products = np.zeros((len(shared), n, n, count, count))
        for group in range(0, count, GROUP):
            for start in range(0, GROUP, BATCH):
                batch = slice(group + start, group + start + BATCH)
                alm = from_real(sky[:, batch].swapaxes(0, 1).astype(np.float32), masks.cap)
                maps = masks.grid.synthesize(alm, field.spin)
                own = coefficients(maps * masks.maps[name], masks.lmax)
                masked[:, batch] = own - amplitudes[batch] @ modes
                for held, points in zip(weighted, shared.values(), strict=True):
                    held[:, start : start + BATCH] = coefficients(
                        maps * points.map, masks.signal_lmax
                    )
            for sums, held, pair in zip(products, weighted, shared, strict=True):
                first = self._realisations[pair[0]]
                sums[: len(first), :, :, group : group + GROUP] = _inner(first, held)
        return masked, dict(zip(shared, products, strict=True))

    def _self_pair_terms(
        self, pair: Pair, products: FloatArray, points: _SharedPoints
    ) -> FloatArray:
        """The self-pair terms (a, b, 1, sample), from `products` taken before deprojection."""
        first, second = (self._realisations[name] for name in pair)
        x, y = (
            self._amplitudes[name][:, : modes.shape[1]]
            for name, modes in zip(pair, points.modes, strict=True)
        )
        products[:, : len(second)] -= x @ _inner(points.modes[0], second)
        products[: len(first)] -= _inner(first, points.modes[1]) @ y.T
        products += np.einsum("ik,jl,klab->abij", x, y, points.mode_products, optimize=True)
        spins = self._field_set.spins(pair)
        terms = self_pair_term(np.moveaxis(_symmetrised(products), -1, 0), spins)
        return np.moveaxis(terms, 0, -1)[:, :, None]

    def _binned(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """Cross-spectra (a, b, bin, sample)."""
        cap, multiplicity = self._masks.cap, 2 * np.arange(self._bins.lmax + 1) + 1
        weight = per_mode(self._bins.weights / multiplicity, cap).astype(np.float32)
        found = []
        for low, high in pairwise(self._bins.edges.tolist()):
            run = slice(modes_below(low, cap), modes_below(high, cap))
            products = _inner(first[..., run], second[..., run], weight[run])
            found.append(_symmetrised(products.astype(np.float32)))
        return np.stack(found, axis=2)

    def _rows(self, pair: Pair, run: slice, n: int, self_pairs: bool) -> FloatArray:
        """A run of the samples of each stored bandpower in the first `n` bins."""
        spectra = self._spectra[pair][:, :, :n, run].astype(float)
        if not self_pairs and pair in self._self_pairs:
            ell = np.arange(self._bins.lmax + 1)
            seen = self._bins.mean(1.0 * (ell >= self._field_set.spins(pair)[0]))
            spectra -= self._self_pairs[pair][..., run] * seen[:n, None]
        kept = np.concatenate(spectra)[stored_rows(pair, self._field_set)]
        return np.concatenate(kept) * (self._unit[pair[0]] * self._unit[pair[1]])

    def covariance(self, pairs: Sequence[Pair], n: int, *, self_pairs: bool) -> FloatArray:
        """The matrix over the stored components of `pairs`, in the first `n` bins."""
        samples = self._count * (self._count - 1) // 2
        runs = (slice(start, start + CHUNK) for start in range(0, samples, CHUNK))
        parts = (np.concatenate([self._rows(p, run, n, self_pairs) for p in pairs]) for run in runs)
        return sum((rows @ rows.T for rows in parts), np.zeros(())) / (2 * samples)
