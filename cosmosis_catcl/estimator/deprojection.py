"""What removing a mean or templates does to the coupled bandpowers.

With T_k the orthonormal modes, t_k their weighted transforms and y the weighted values, a field
loses a_k t_k, where a_k = sum of T_k . y. Its self-pair-free spectrum X with another (primed)
changes by

    - a_k X(t_k, y') - X(y, t'_l) a'_l + a_k a'_l X(t_k, t'_l).

The mean of this over the noise is estimated from each shared source's own residuals, and
subtracted. Its mean over the signal is linear in C_l, and is added to the windows.
See "Removing a mean or templates" in docs/method.md. This goes beyond Wolz, Alonso & Nicola
(arXiv:2407.21013), but rests on their eq. 11: noise is uncorrelated between sources.

In array shapes and einsum, a and b are the measured modes of the two fields, p and q the true
ones, k and l their templates, n a bin and L a true multipole.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..runtime.resources import Resources
from ..sphere.alm import alm_size, band_limit, cross_spectra, filtered, truncate
from ..sphere.cap import Cap
from ..sphere.grid import Grid
from ..sphere.transform_cache import TransformCache
from ..sphere.wigner import DECAY, smooth_fall
from .bins import Bins
from .catalog_sums import pages, total
from .field_set import FieldSet, self_pair_term
from .results import Pair
from .sources import Sources
from .weighted_points import FittedField, WeightedPoints

T = TypeVar("T")
#: Rows at a time in passes that hold several products of every template.
PASS_SIZE = 2_000_000
#: Above this, correcting a bin costs several times the rest of the measurement.
DEAR_MULTIPOLE = 10_000
#: Two point sets, their shared sources as each lists them, and Cov(y, y') there: (a, b, n).
NoiseSample = tuple[WeightedPoints, WeightedPoints, Sources, Sources, FloatArray]


@dataclass(frozen=True, eq=False)
class ModeCorrection:
    """For the first bins: `bias` (component, bin) and `windows` (component, bin, true, l')."""

    bias: FloatArray
    windows: FloatArray


def _power_of_modes(field: FittedField, lmax: int, field_set: FieldSet) -> FloatArray:
    """The sum of the self-pair-free spectra of a field's weighted modes."""
    resources, carrier, power = field_set.resources, field.carrier, np.zeros(lmax + 1)
    field.ensure_mode_alms(lmax, resources)
    for row in field.basis:
        alm = field.combination(row, lmax, resources)
        power += np.einsum("aaL->L", cross_spectra(alm, alm, resources.cap))
    if carrier.discrete:
        parts = pages(carrier.catalog, resources)
        squares = (np.sum((field.modes(part) * carrier.weights(part)) ** 2) for part in parts)
        power -= total(squares, (), resources) / (4 * np.pi)
    return power


def affected_bins(field: FittedField, mask: FloatArray, bins: Bins, field_set: FieldSet) -> int:
    """How many bins, from the first, show the removal of this field's modes.

    The measure is the share of a bin's power that lies in the modes, in units of its cosmic
    variance. The threshold is lower at low l, where a steep spectrum magnifies the effect.
    `mask` is the spectrum of the field's mask, which is also that of each mean.
    """
    if not field.n_modes:
        return 0
    resources, carrier = field_set.resources, field.carrier
    if carrier is field.mask and not field.has_templates:
        power = field.n_modes * mask[: bins.lmax + 1] / carrier.total_weight
    else:
        power = _power_of_modes(field, bins.lmax, field_set)
    footprint = carrier.catalog_sums.footprint
    f_sky = footprint.sum() ** 2 / (footprint @ footprint) / len(footprint)
    # That map overstates a tiny footprint, which errs on the safe side but is dear at high l.
    f_cap = min(f_sky, np.sin(resources.cap.radius / 2) ** 2)
    f_sky = np.where(bins.edges[1:] > DEAR_MULTIPOLE, f_cap, f_sky)
    share = 4 * np.pi * np.abs(bins.mean(power)) / carrier.total_weight
    sigmas = share * np.sqrt(f_sky * bins.sum(2.0 * np.arange(bins.lmax + 1) + 1))
    threshold = np.array([0, 1e-3, 1e-2])[np.digitize(bins.edges[:-1], [64, 256])]
    return int(np.flatnonzero(sigmas >= threshold).max(initial=0)) + 1


def _lmax_corrected(edge: int, lmax_window: int) -> int:
    """The l' to which a bin's window is corrected. Power beyond it is removed as noise is."""
    return min(lmax_window, max(int(edge + min(edge, 512)), 256))


def _mask_lmax(lmax: int, cap: Cap) -> int:
    """How far a mask is transformed, for a map of it that is exact up to `lmax`."""
    return lmax + lmax // 4 + 1 if cap.is_small else lmax


def _mask_map(points: WeightedPoints, lmax: int, resources: Resources) -> tuple[Grid, FloatArray]:
    """A grid and a mask on it, which couples two maps whose band limits add up to `lmax`.

    On a small cap the mask's higher multipoles fall smoothly, so that its map ends near the cap.
    """
    cap, end = resources.cap, _mask_lmax(lmax, resources.cap)
    alm = points.alm(end, resources)
    if cap.is_small:
        alm = filtered(alm, np.r_[np.ones(lmax + 1), smooth_fall(end - lmax)], cap)
    grid = Grid(lmax + end, resources.threads, cap, 2 * DECAY / max(end - lmax, 1))
    return grid, grid.synthesize(alm, 0)


def _spectra(first: ComplexArray, second: ComplexArray, cap: Cap) -> FloatArray:
    """Cross-spectra (k, l, a, b, L) of coefficients (k, a, n_alm) and (l, b, n_alm)."""
    size = first.shape[-1]
    flat = cross_spectra(first.reshape(-1, size), second.reshape(-1, size), cap)
    return flat.reshape(*first.shape[:2], *second.shape[:2], flat.shape[-1]).swapaxes(1, 2)


def _paired(first: ComplexArray, second: ComplexArray, cap: Cap) -> FloatArray:
    """Cross-spectra (a, b, L) of each template with its own partner, summed over templates."""
    zero = np.zeros((first.shape[1], second.shape[1], band_limit(first, cap) + 1))
    return sum((cross_spectra(x, y, cap) for x, y in zip(first, second, strict=False)), zero)


def _add_transforms(
    alm: ComplexArray,
    maps: FloatArray,
    spin: int,
    at: Sources,
    lmax: int,
    transform_cache: TransformCache,
) -> None:
    for target, values in zip(alm, maps, strict=True):
        target += transform_cache.project(values, spin, at.loc, lmax)


def amplitude_noise(
    fields: tuple[FittedField, FittedField],
    samples: Iterable[NoiseSample],
    lmax: int,
    resources: Resources,
    transform_cache: TransformCache,
) -> tuple[list[ComplexArray], FloatArray, FloatArray]:
    """How noise enters the amplitudes of two fields' modes.

    Returns, for each field, the covariance of its amplitudes with the other's coefficients;
    the covariance (k, l) of the amplitudes; and the self-pair products (a, b) of the linear terms.
    """
    a, b = fields
    alm = [
        np.zeros((own.n_modes, other.n_components, alm_size(lmax, resources.cap)), complex)
        for own, other in ((a, b), (b, a))
    ]
    amplitudes = np.zeros((a.n_modes, b.n_modes))
    products = np.zeros((a.n_components, b.n_components))
    for x, y, p, q, noise in samples:
        first, second = a.modes(p), b.modes(q)
        on_second = np.einsum("kan,abn->kbn", first, noise)
        on_first = np.einsum("lbn,abn->lan", second, noise)
        _add_transforms(alm[0], on_second, b.spin, q, lmax, transform_cache)
        _add_transforms(alm[1], on_first, a.spin, p, lmax, transform_cache)
        amplitudes += np.tensordot(on_second, second, axes=([1, 2], [1, 2]))
        if x is a.carrier:
            products -= np.einsum("kan,kbn->ab", first * x.weights(p), on_second)
        if y is b.carrier:
            products -= np.einsum("lan,lbn->ab", on_first, second * y.weights(q))
    comm = resources.comm
    return [comm.sum(part) for part in alm], comm.sum(amplitudes), comm.sum(products)


class _Deprojection:
    """The pieces of the correction for one pair of fields. Side 0 is the first field."""

    def __init__(self, pair: Pair, bins: Bins, lmax_window: int, field_set: FieldSet) -> None:
        self.field_set, self.resources = field_set, field_set.resources
        self.pair, self.fields, self.spins = pair, field_set.of(pair), field_set.spins(pair)
        self.bins, self.lmax_window, self.cap = bins, lmax_window, field_set.resources.cap
        self.reach = _lmax_corrected(bins.edges[-1], lmax_window)
        for field in self.fields:
            field.ensure_mode_alms(self.reach, self.resources)
        self.low_t = [field.mode_alm(bins.lmax, self.resources) for field in self.fields]
        self.above_spin = bins.mean(1.0 * (np.arange(bins.lmax + 1) >= max(self.spins)))
        sums, growth = self.kept("modes", self.mode_sums)
        # Orthonormal modes, times the weights, grow as the root of the weights.
        self.mode_spectra, self.amplitude_windows, self.mode_products = (
            each * growth**0.5 for each in sums
        )

    def kept(self, what: str, compute: Callable[[], T]) -> tuple[T, float]:
        """A result that depends only on the points where the modes are fitted, and its growth."""
        if any(field.carrier is not field.mask for field in self.fields):
            return compute(), 1.0
        found, growth = self.field_set.kept((what, self.pair), compute)
        return found, growth[self.pair]

    @cached_property
    def t(self) -> list[ComplexArray]:
        return [field.mode_alm(self.reach, self.resources) for field in self.fields]

    def mode_sums(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The modes' binned spectra, the windows of <a_k a'_l>, and their self-pair products."""
        a, b = self.fields
        spectra = _spectra(self.t[0], self.t[1], self.cap)
        products = (
            np.tensordot(a.modes(p) * w, b.modes(q), axes=(2, 2)).swapaxes(1, 2)
            for p, q, w in self.shared_fit_points()
        )
        return (
            self.bins.mean(spectra),
            spectra * (2 * np.arange(self.reach + 1) + 1),
            total(products, spectra.shape[:-1], self.resources),
        )

    def shared_fit_points(self) -> Iterator[tuple[Sources, Sources, FloatArray]]:
        """Yield the points on which both fields' modes are fitted, and their weights' product."""
        x, y = (field.carrier for field in self.fields)
        for p, q, count in self.field_set.common_sample(self.pair, x, y, PASS_SIZE):
            yield p, q, x.weights(p) * y.weights(q) * count

    def unit_samples(self) -> Iterator[NoiseSample]:
        """Cov(y, y') at shared sources, (a, b, n), for values of unit variance."""
        a, b = self.fields
        for p, q, w in self.shared_fit_points():
            yield a.carrier, b.carrier, p, q, np.eye(a.n_components)[..., None] * w

    def measured_bias(self, x: WeightedPoints, y: WeightedPoints) -> FloatArray:
        """The noise bias (a, b, n) from the measured Cov(y, y') at the sources in both sets."""
        (a, b), sums = self.fields, x.catalog_sums
        plain = a is b and a.clustering and x is y is a.data and not a.has_templates
        if plain and np.isclose(sums.weight**2, sums.weighted * sums.squares, 1e-13, 0):
            # With equal weights, the transform of their squares is a multiple of the sources' own.
            factor = a.basis[0, 0] * sums.squares
            alm = factor / sums.weight * x.alm(self.bins.lmax, self.resources)[None]
            return self.bias([alm, alm], factor * a.basis, np.zeros((1, 1)))[0]
        samples = (
            (x, y, p, q, a.weighted(x, p)[:, None] * b.weighted(y, q) * count)
            for p, q, count in self.field_set.common_sample(self.pair, x, y, PASS_SIZE)
        )
        if not self.field_set.on_fixed_randoms(self.pair, x, y):
            return self.noise(samples)[0]
        bias, growth = self.kept("bias of the randoms", lambda: self.noise(samples)[0])
        return bias * growth

    def known_bias(self) -> FloatArray:
        """The noise bias (a, b, n) of a map whose variance is given, and not measured."""
        points, unit = self.fields[0].data, np.eye(self.fields[0].n_components)[..., None]
        noise = self.field_set.noise_of_pixels(self.pair)
        bias, products = self.noise((points, points, p, p, unit * each) for p, each in noise)
        return bias + self_pair_term(products, self.spins)[..., None] * self.above_spin

    def noise(self, samples: Iterable[NoiseSample]) -> tuple[FloatArray, FloatArray]:
        """The noise bias (a, b, n), and the change (a, b) in the self-pair products."""
        cache = self.field_set.transform_cache
        return self.bias(
            *amplitude_noise(self.fields, samples, self.bins.lmax, self.resources, cache)
        )

    def bias(
        self, alm: list[ComplexArray], amplitudes: FloatArray, products: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The same, from what `amplitude_noise` gives."""
        products += np.einsum("kl,klab->ab", amplitudes, self.mode_products)
        linear = _paired(self.low_t[0], alm[0], self.cap) + _paired(alm[1], self.low_t[1], self.cap)
        bias = np.einsum("kl,klabn->abn", amplitudes, self.mode_spectra) - self.bins.mean(linear)
        return bias - self_pair_term(products, self.spins)[..., None] * self.above_spin, products

    def linear_windows(self, side: int) -> FloatArray:
        """The mean of a_k X(t_k, y') with its self-pairs: (n, p, q, L, a, b), `side` first."""
        own, other = self.fields[side], self.fields[1 - side]
        na, nb, comm = own.n_components, other.n_components, self.resources.comm
        windows = np.zeros((len(self.bins), na, nb, self.reach + 1, na, nb))
        # The second mean has the first one's (-B, E), so its term needs no transforms of its own.
        two_means = own.n_modes == 2 and not own.has_templates
        modes = self.t[side][:1] if two_means else self.t[side]
        for n in range(comm.rank, len(self.bins) if own.n_modes else 0, comm.size):
            low, high = self.bins.edges[n : n + 2].tolist()
            if high <= other.spin:
                continue
            reach = _lmax_corrected(high, self.lmax_window)
            grid, mask = _mask_map(other.carrier, high - 1 + reach, self.resources)
            ell = np.arange(high)
            binning = (ell >= low) * self.bins.weights[:high] / (2 * ell + 1)
            for t in truncate(modes, reach, self.cap):
                bin_modes = filtered(truncate(t, high - 1, self.cap), binning, self.cap)[:, None]
                maps = grid.synthesize(bin_modes, other.spin)
                maps *= mask
                masked = grid.analyze(maps, other.spin, reach)
                term = _spectra(masked, t[None], self.cap)[:, 0].transpose(2, 1, 3, 0)
                if two_means:
                    term += term[::-1, ..., ::-1] * np.array([[1, -1], [-1, 1]])[:, None, None]
                term *= (2 * np.arange(reach + 1) + 1)[:, None]
                windows[n, :, :, : reach + 1, :, 0] += term
                if nb == 2:  # a mask commutes with the rotation (E, B) -> (-B, E)
                    windows[n, :, :, : reach + 1, :, 1] += np.stack([-term[:, 1], term[:, 0]], 1)
        return comm.sum(windows)

    def shared_linear_windows(self, side: int) -> FloatArray:
        """`linear_windows`. For a mean they are computed once for fields that share randoms."""
        own, other = self.fields[side], self.fields[1 - side]
        labels = [field.carrier.catalog.label for field in (own, other)]
        every = [field.carrier.catalog.label for field in self.field_set.fields.values()]
        if own.has_templates or max(map(every.count, labels)) == 1:
            return self.linear_windows(side)
        key = *labels, own.spin, other.spin, own.n_modes, len(self.bins)
        known, scale = self.field_set.mean_windows, own.carrier.scale * other.carrier.scale
        if key not in known:
            known[key] = self.linear_windows(side) / scale
        return known[key] * scale

    def linear_products(self, side: int) -> FloatArray:
        """The self-pair products within `linear_windows`, for equal spins: (p, q, L, a, b)."""
        field = self.fields[side]
        alm = np.zeros_like(self.t[side])
        for *parts, w in self.shared_fit_points():
            maps = field.modes(parts[side]) * w
            _add_transforms(
                alm, maps, field.spin, parts[side], self.reach, self.field_set.transform_cache
            )
        spectra = _paired(self.resources.comm.sum(alm), self.t[side], self.cap)
        multiplicity = 2 * np.arange(self.reach + 1) + 1
        return np.einsum("apL,L,bq->pqLab", spectra, multiplicity, np.eye(field.n_components))

    def both_sides(self, term: Callable[[int], FloatArray]) -> FloatArray:
        first = term(0)
        second = first if self.fields[0] is self.fields[1] else term(1)
        return first + second.swapaxes(-1, -2).swapaxes(-4, -5)

    def windows(self) -> tuple[FloatArray, float]:
        """The change to the windows, and the ratio of the noise's variance to the residuals'."""
        (a, b), ratio = self.fields, 1.0
        for field in self.fields:
            lmax = _mask_lmax(self.reach + self.bins.lmax, self.cap)
            field.carrier.ensure_alm(lmax, self.resources)
        windows = np.einsum("klabn,klpqL->npqLab", self.mode_spectra, self.amplitude_windows)
        windows -= self.both_sides(self.shared_linear_windows)
        weight = float(total((w.sum() for *_, w in self.shared_fit_points()), (), self.resources))
        if a.spin == b.spin and weight > 0:
            products = np.einsum("klab,klpqL->pqLab", self.mode_products, self.amplitude_windows)
            products -= self.both_sides(self.linear_products)
            windows -= np.multiply.outer(self.above_spin, self_pair_term(products, self.spins))
            # Residuals are smaller than the noise, by the share that the fit has taken, and they
            # hold the signal's variance too: what that subtracts also belongs in the windows.
            unit_bias, unit_products = self.noise(self.unit_samples())
            unit_variance = a.n_components * weight + np.trace(unit_products)
            ratio = a.n_components * weight / unit_variance
            at_a_point = (2 * np.arange(self.reach + 1) + 1) / (4 * np.pi)
            variance = np.multiply.outer(np.eye(a.n_components), weight * at_a_point)
            variance += np.einsum("pqLaa->pqL", products)
            windows -= np.einsum("abn,pqL->npqLab", unit_bias, variance / unit_variance)
        for n, edge in enumerate(self.bins.edges[1:]):
            windows[n, :, :, _lmax_corrected(edge, self.lmax_window) + 1 :] = 0
        size, n_bins = a.n_components * b.n_components, len(self.bins)
        return windows.transpose(4, 5, 0, 1, 2, 3).reshape(size, n_bins, size, -1), ratio

    def correction(self) -> ModeCorrection:
        (windows, ratio), growth = self.kept("mode windows", self.windows)
        bias = np.zeros(windows.shape[:2])
        for x, y in self.field_set.shared_point_sets(self.pair):
            bias += self.measured_bias(x, y).reshape(bias.shape)
        if self.fields[0] is self.fields[1] and self.fields[0].knows_variance:
            bias += self.known_bias().reshape(bias.shape)
        return ModeCorrection(bias * ratio, windows * growth)


def deprojection(pair: Pair, bins: Bins, lmax_window: int, field_set: FieldSet) -> ModeCorrection:
    """The correction to a pair's coupled bandpowers in `bins`. Every rank calls this."""
    return _Deprojection(pair, bins, lmax_window, field_set).correction()
