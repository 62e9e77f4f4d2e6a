"""Maps of where on the sky the power of each pair of fields lies.

The local cross-power of two fields is (S_l - E_l) u(x) + E_l e(x) + V v(x). S is their coupled,
self-pair-free signal, E the part of it that edges move between E and B, and V their self-pair term.
u is the product of their masks, e that of the masks' gradients, and v the variance of their shared
sources. Each map has mean 1 over the sphere.

See "Analytic" in docs/covariance.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from ..estimator.catalog_sums import chunks
from ..estimator.field_set import FieldSet
from ..estimator.footprint import gaussian
from ..estimator.results import Pair
from ..estimator.sources import Sources
from ..estimator.weighted_points import FittedField, WeightedPoints
from ..sphere.alm import alm_size, band_limit, filtered, m_start, truncate
from ..sphere.cap import Cap
from ..sphere.parallel import PAGE_SIZE
from ..sphere.wigner import Quadrature, correlations, legendre_spectra
from .bands import Bands
from .edges import edge_maps, edge_powers, edge_scales
from .masks import once_for_equal_masks, product_grid
from .noise import Noise, sampled
from .signal import Signal

#: A map: "u", "v" or one of "e0", "e1", ..., and its pair.
Key = tuple[str, Pair]
Amplitude = Callable[[FittedField, WeightedPoints, Sources], FloatArray]
#: A product of two maps takes about this many times longer alone than within a matrix product.
MATRIX_SPEED = 100


def map_quadrature(degree: int, cap: Cap) -> Quadrature:
    """Nodes for the correlations of maps that smoothing has spread beyond the `cap`."""
    return Quadrature.exact_to(degree, 1.5 * cap.diameter)


@dataclass(frozen=True, eq=False)
class LocalMaps:
    """The maps that are not zero.

    Attributes:
        alm: (map, n_alm), in the order of `index`, on the `cap`.
        power: Each map's factor (n_a, n_b, band), and under "s" the whole of S.
        shares: Each e map's share of E, in each band.
        coincident: (map, map), the self-pair term of the spectrum of two v maps.
        smoothing: (map, field, l), the smoothing of each mask in a u map, else zero.
        mask_shot: (field, field), the self-pair term of two masks of mean 1.
        mixed_shot: (field, map), that of such a mask with a v map.
    """

    index: dict[Key, int]
    alm: ComplexArray
    cap: Cap
    power: dict[Key, FloatArray]
    shares: dict[Key, FloatArray]
    coincident: FloatArray
    smoothing: FloatArray
    mask_shot: FloatArray
    mixed_shot: FloatArray

    @property
    def lmax(self) -> int:
        return band_limit(self.alm, self.cap)

    def of_signal(self, signal: Signal, bands: Bands) -> "LocalMaps":
        """The same maps, with the factors of `signal` alone, without noise, in `bands`."""
        lmax = min(self.lmax, bands.bins.lmax + signal.spectra.shape[-1])
        shares = {key: share[: len(bands.bins)] for key, share in self.shares.items()}
        levels: dict[Pair, FloatArray] = {
            pair: bands.coupled[pair].self_pairs.mask * signal.variance(pair) * np.eye(len(level))
            for (kind, pair), level in self.power.items()
            if kind == "v" and (kind, pair) in self.index
        }
        return replace(
            self,
            alm=truncate(self.alm, lmax, self.cap),
            power=_powers(signal, levels, shares, bands),
            shares=shares,
            smoothing=self.smoothing[..., : lmax + 1],
        )

    def spectra(self, first: IntArray, second: IntArray) -> FloatArray:
        """The cross-spectra (n, l) of the maps `first` (n,) with `second`, less self-pairs."""
        lmax, count = self.lmax, len(self.alm)
        starts = np.array([m_start(m, lmax) - m for m in range(self.cap.mmax(lmax) + 1)])
        spectra = np.empty((lmax + 1, len(first)), np.float32)
        entries, coincident = first * count + second, self.coincident[first, second]
        for ell in range(lmax + 1):
            parts = self.alm.take(starts[: ell + 1] + ell, axis=1).astype(complex).view(float)
            parts[:, :2] *= 0.5**0.5  # every other m stands for -m as well
            if len(first) * MATRIX_SPEED < count**2:
                products = np.einsum("nm,nm->n", parts[first], parts[second])
            else:
                products = (parts @ parts.T).take(entries)
            smoothing = self.smoothing[..., ell]
            shot = smoothing @ (self.mixed_shot + self.mask_shot @ smoothing.T / 2)
            spectra[ell] = products / (ell + 0.5) - (shot + shot.T).take(entries) - coincident
        return np.ascontiguousarray(spectra.T)


def _amplitudes_at_sources(
    field: FittedField,
    others: list[FittedField],
    point_sets: Callable[[FittedField], tuple[WeightedPoints, ...]],
    amplitude: Amplitude,
    field_set: FieldSet,
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Positions of a field's sources, with the amplitude (others, n) of each other field there."""
    size = field_set.resources.chunk_size // (1 + len(others) // 4)
    for n, own_points in enumerate(point_sets(field)):
        noisy = own_points.discrete or field.knows_variance
        for part in chunks(own_points.catalog, field_set.resources, size) if noisy else ():
            lookup = partial(field_set.sharing.lookup, part, own_points.catalog)
            found = np.zeros((len(others), len(part)))
            for row, other in zip(found, others, strict=True):
                for point_set in point_sets(other):
                    if point_set is own_points or field_set.touch(own_points, point_set):
                        row += lookup(point_set.catalog, partial(amplitude, other, point_set))
            for earlier in point_sets(field)[:n]:  # a source in two point sets counts once
                if field_set.touch(own_points, earlier):
                    found *= 1 - lookup(earlier.catalog, lambda rows: np.ones(len(rows)))
            yield part.loc, found


def _product_alm(
    loc: FloatArray, first: FloatArray, second: FloatArray, lmax: int, field_set: FieldSet
) -> ComplexArray:
    product = first * second
    if not product.all():
        loc, product = loc[product != 0], product[product != 0]
    return field_set.transform_cache.project(product[None], 0, loc, lmax)[0]


def _merged_columns(page: FloatArray) -> FloatArray:
    """Amplitudes (field, n) with the same sums of products of four, in one column if possible.

    That is so where all rows are multiples of one, as for the fields that share some randoms.
    """
    gram = page @ page.T
    squares, top = np.diag(gram), int(np.diag(gram).argmax())
    if not squares[top] or np.any(gram[top] ** 2 < (1 - 1e-12) * squares * squares[top]):
        return page
    return gram[top, :, None] / squares[top] * np.sum(np.square(page[top] ** 2)) ** 0.25


def _variance_maps(
    noise: Noise, lmax: int, field_set: FieldSet
) -> Iterator[tuple[Pair, ComplexArray, dict[Pair, float]]]:
    """Each pair's map v before normalisation, and its sum over sources times every other v."""
    comm = field_set.resources.comm
    for name, field in field_set.fields.items():
        pairs = [pair for pair in noise.levels if pair[0] == name]
        if not pairs:
            continue
        names = [b for b in field_set.fields if b == name or field_set.shared_point_sets((name, b))]
        others = [field_set.fields[b] for b in names]
        crossed = [pair for pair in noise.levels if pair[0] in names and pair[1] in names]
        rows = np.array([[names.index(each) for each in pair] for pair in crossed])
        own = [crossed.index(pair) for pair in pairs]
        alm = np.zeros((len(pairs), alm_size(lmax, field_set.resources.cap)), complex)
        sums = np.zeros((len(pairs), len(crossed)))
        for loc, found in _amplitudes_at_sources(
            field, others, lambda f: f.point_sets, noise.amplitude, field_set
        ):
            for target, (i, j) in zip(alm, rows[own], strict=True):
                target += _product_alm(loc, found[i], found[j], lmax, field_set)
            for start in range(0, len(loc), PAGE_SIZE):
                page = _merged_columns(found[:, start : start + PAGE_SIZE])
                products = page[rows[:, 0]] * page[rows[:, 1]]
                sums += products[own] @ products.T
        for pair, coefficients, row in zip(pairs, comm.sum(alm), comm.sum(sums), strict=True):
            yield pair, coefficients, dict(zip(crossed, row, strict=True))


def _self_pair_part(pair: Pair, kernels: FloatArray, field_set: FieldSet) -> ComplexArray:
    """What the masks' shared points, each with itself, add to the product of the smoothed masks."""
    lmax, cap = kernels.shape[1] - 1, field_set.resources.cap
    nodes = map_quadrature(3 * lmax, cap)
    squared = legendre_spectra(correlations(kernels, nodes.theta).prod(axis=0)[None], nodes, lmax)
    x, y = (field.mask for field in field_set.of(pair))
    alm = np.zeros(alm_size(lmax, cap), complex)
    for p, q in field_set.common(x, y):
        alm += _product_alm(p.loc, x.weights(p), y.weights(q), lmax, field_set)
    return filtered(field_set.resources.comm.sum(alm), squared[0], cap)


def _mask_products(bands: Bands, lmax: int) -> Iterator[tuple[Pair, ComplexArray]]:
    """Each overlapping pair's map u, the product of the smoothed masks, before normalisation."""
    field_set, resources = bands.field_set, bands.field_set.resources
    resolutions = [footprint.resolution for footprint in bands.footprints.values()]
    finest = min(resolutions)
    lmax = min(lmax, int(6 / finest) + 1) if finest else lmax
    grid = product_grid(lmax, max(resolutions), resources)
    kernels, maps = {}, {}
    for name, field in field_set.fields.items():
        field.mask.ensure_alm(lmax, resources)
        footprint = bands.footprints[name]
        kernels[name] = gaussian(footprint.resolution, lmax) / np.sqrt(footprint.mean_square)
        alm = filtered(field.mask.alm(lmax, resources), kernels[name], resources.cap)
        maps[name] = grid.synthesize(alm.astype(np.complex64), 0)

    def product(pair: Pair) -> ComplexArray:
        both = np.array([kernels[name] for name in pair])
        alm = grid.analyze(maps[pair[0]] * maps[pair[1]], 0, lmax)[0]
        shot = (
            bands.coupled[pair].self_pairs.mask * both.prod(axis=0) @ (2 * np.arange(lmax + 1) + 1)
        )
        if shot / (4 * np.pi) > 0.02:
            alm = alm - _self_pair_part(pair, both, field_set)
        return alm

    for pair, alm in once_for_equal_masks(bands.coupled, product, bands):
        if alm[0].real / np.sqrt(4 * np.pi) > 1e-3:
            yield pair, alm


def _powers(
    signal: Signal, levels: dict[Pair, FloatArray], shares: dict[Key, FloatArray], bands: Bands
) -> dict[Key, FloatArray]:
    """The factor of each map, for the multipoles in a band that the fields' spins allow."""
    power: dict[Key, FloatArray] = {}
    for pair in bands.coupled:
        seen = bands.multiplicity(max(bands.field_set.spins(pair))) / bands.multiplicity()
        coupled = bands.couple(pair, signal.of(pair)) / np.maximum(seen, 1e-9)
        power["s", pair] = power["u", pair] = coupled
        power["v", pair] = 0 * coupled + np.expand_dims(levels.get(pair, 0), -1)
    edged = list(dict.fromkeys(pair for _, pair in shares))
    leaked = edge_powers(edged, signal, bands) if edged else {}
    for (kind, pair), share in shares.items():
        power[kind, pair] = leaked[pair] * share
        power["u", pair] = power["u", pair] - power[kind, pair]
    return power


def _shot_noise(
    index: dict[Key, int], coincident: FloatArray, lmax: int, bands: Bands
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The self-pair terms of the maps' spectra: `smoothing`, `mask_shot` and `mixed_shot`."""
    names = list(bands.field_set.fields)
    mask_shot = (
        4 * np.pi * np.array([[bands.same_source_probability(a, b) for b in names] for a in names])
    )
    smoothing = np.zeros((len(index), len(names), lmax + 1))
    mixed_shot = np.zeros((len(names), len(index)))
    for (kind, pair), row in index.items():
        for i in map(names.index, pair):
            if kind == "u":
                smoothing[row, i] += gaussian(bands.footprints[names[i]].resolution, lmax)
            elif kind == "v" and pair[0] == pair[1] and sampled(bands.field_set.fields[pair[0]]):
                # A field's variances stand in for its weights, which they follow closely enough.
                mixed_shot[i] = coincident[row] * np.sqrt(mask_shot[i, i] / coincident[row, row])
    return smoothing, mask_shot, mixed_shot


def local_maps(signal: Signal, noise: Noise, bands: Bands, lmax: int, start: int) -> LocalMaps:
    """The maps of every pair, to `lmax`, for bins from `start` on. Every rank calls this."""
    index: dict[Key, int] = {}
    scales, cap = edge_scales(signal, bands, start), bands.field_set.resources.cap
    count = (1 + len(scales)) * len(bands.coupled) + len(noise.levels)
    alm = np.empty((count, alm_size(lmax, cap)), np.complex64)
    means, sums = {}, {}
    shares: dict[Key, FloatArray] = {}

    def keep(key: Key, coefficients: ComplexArray) -> None:
        means[key] = coefficients[0].real / np.sqrt(4 * np.pi)
        alm[index.setdefault(key, len(index))] = truncate(coefficients, lmax, cap) / means[key]

    # Each map is scaled to a mean of 1, so it is the same for masks of any scale.
    cache, given = bands.field_set.cache, (lmax, cap, list(bands.coupled))
    for pair, coefficients in cache.each("u", _mask_products(bands, lmax), given):
        keep(("u", pair), coefficients)
    for n, (scale, share) in enumerate(scales.items()):
        for pair, coefficients in cache.each(
            f"e{n}", edge_maps(scale, lmax, bands), (scale, given)
        ):
            keep((f"e{n}", pair), coefficients)
            shares[f"e{n}", pair] = share
    for pair, coefficients, crossed in _variance_maps(noise, lmax, bands.field_set):
        if coefficients[0].real:
            keep(("v", pair), coefficients)
            sums.update({(("v", pair), ("v", other)): value for other, value in crossed.items()})
    coincident = np.zeros((len(index), len(index)))
    for (first, second), value in sums.items():
        # A map loses only the mean of its noise, so its pixels still pair with themselves.
        if second in index and bands.field_set.fields[first[1][0]].data.discrete:
            product = 4 * np.pi * means[first] * means[second]
            coincident[index[first], index[second]] = value / product
    power = _powers(signal, noise.levels, shares, bands)
    shot = _shot_noise(index, coincident, lmax, bands)
    return LocalMaps(index, alm[: len(index)], cap, power, shares, coincident, *shot)
