"""The signal that a covariance assumes: a fiducial one, or the measurement, smoothed.

An error bar that followed its own bandpower would be small wherever that scatters low, and bias the
fit. So each auto-spectrum is a smooth curve, positive by construction, fitted through the coupling.
Cross-spectra come from correlation coefficients, smoothed more broadly still.

See "The signal" in docs/covariance.md.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np
import xxhash

from ..arrays import FloatArray
from ..estimator.fields import SAMPLED_KINDS
from ..estimator.request import RequestError, ordered_pair
from ..estimator.results import Pair
from .bands import Bands
from .curves import fit_curves, hat_functions

T = TypeVar("T")
#: Least modes, and least ratio of multipoles, between the knots of a correlation coefficient.
MODES_PER_KNOT, KNOT_RATIO = 1000, 2.0


@dataclass(frozen=True, eq=False)
class Signal:
    """True spectra, beams included: (parity, field, field, l). Parity 0 is scalar or E; 1 is B."""

    spectra: FloatArray
    spins: Mapping[str, int]

    def of(self, pair: Pair) -> FloatArray:
        """The spectra (n_a, n_b, l) of a pair, in either order."""
        i, j = (list(self.spins).index(name) for name in pair)
        na, nb = (2 if self.spins[name] else 1 for name in pair)
        both = np.eye(na, nb)[..., None] * self.spectra[:nb, i, j]
        both[..., : max(self.spins[name] for name in pair)] = 0
        return both

    def among(self, names: Collection[str]) -> "Signal":
        """The signal of these fields alone."""
        kept = [name in names for name in self.spins]
        spins = {name: spin for name, spin in self.spins.items() if name in names}
        return Signal(self.spectra[:, kept][:, :, kept], spins)

    def until(self, lmax: int) -> "Signal":
        """The spectra cut at `lmax`, or padded to it."""
        kept = self.spectra[..., : lmax + 1]
        return Signal(np.pad(kept, [(0, 0)] * 3 + [(0, lmax + 1 - kept.shape[-1])]), self.spins)

    def variance(self, pair: Pair, lmax: int | None = None) -> float:
        """The covariance at one point of a component of two fields of equal spin (eq. 15)."""
        spectra = self.of(pair)[..., : None if lmax is None else lmax + 1]
        multiplicity = 2 * np.arange(spectra.shape[-1]) + 1
        return float(np.trace(spectra) @ multiplicity) / (4 * np.pi * len(spectra))


def for_signal(key: Hashable, compute: Callable[[], T], signal: Signal, bands: Bands) -> T:
    """A result that depends only on the masks and the signal, kept while both stay the same.

    They do for the mocks of a workspace that has `fiducial_spectra`.
    """
    field_set, fields = bands.field_set, bands.field_set.fields.values()
    given = (
        xxhash.xxh3_128_intdigest(np.ascontiguousarray(signal.spectra).data),
        field_set.resources.cap,
        [field.mask.scale for field in fields],
    )
    fitted_on = [field.carrier.catalog for field in fields if field.n_modes]
    return field_set.cache.of(fitted_on, key, compute, given)


def parity_rows(bands: Bands, pair: Pair, lmax: int) -> FloatArray:
    """(measured parity, band, true parity, l); one parity unless both fields have spin."""
    rows = bands.rows[pair][..., : lmax + 1]
    if len(rows) == 1:
        return rows[:, :, None]
    same, leak = (rows[0] + rows[1]) / 2, (rows[0] - rows[1]) / 2
    return np.array([[same, leak], [leak, same]]).swapaxes(1, 2)


def _usable_modes(bands: Bands, name: str) -> FloatArray:
    """The modes in each band on a field's footprint, but for those that deprojection affects."""
    field = bands.field_set.fields[name]
    modes = bands.multiplicity(field.spin) * bands.footprints[name].sky_fraction
    spared = np.cumsum(modes) - modes >= min(field.n_modes, modes.sum() / 4)
    return modes * spared


def _shot_noise(bands: Bands, name: str) -> FloatArray:
    """A field's self-pair term in each band."""
    spin = bands.field_set.fields[name].spin
    level = bands.coupled[name, name].self_pairs.field[0, 0]
    return level * bands.bins.mean(1.0 * (np.arange(bands.bins.lmax + 1) >= spin))


def _variance_share(bands: Bands, name: str, lmax: int) -> FloatArray:
    """The fraction of the sources' variance that unit E or B power at each l accounts for.

    It is zero for a field whose variance sets no limit on its signal.
    """
    field, self_pairs = bands.field_set.fields[name], bands.coupled[name, name].self_pairs
    ell = np.arange(lmax + 1)
    if field.field.kind not in SAMPLED_KINDS or not self_pairs.field.any():
        return np.zeros(lmax + 1)
    counted = ell >= max(bands.bins.edges[np.argmax(_usable_modes(bands, name) > 0)], field.spin)
    return counted * (2 * ell + 1) / (4 * np.pi) * self_pairs.mask / np.trace(self_pairs.field)


def _left_by_the_mean(bands: Bands, name: str, lmax: int) -> FloatArray:
    """The share of the variance from each l that is left once the mean is subtracted.

    Without it, power that is gone would be taken for the source of what leaks to higher l.
    """
    field, mask = bands.field_set.fields[name], bands.coupled[name, name].mask[: lmax + 1]
    if field.spin or not field.field.subtract_mean:
        return np.ones(lmax + 1)
    return 1 - np.pad(mask / mask[0], (0, lmax + 1 - len(mask))).clip(0, 1)


def smooth_auto(bands: Bands, name: str, known: FloatArray, stiff: bool = False) -> FloatArray:
    """The spectra (parity, l) that a field has on top of `known`, by penalised likelihood.

    A `stiff` curve suits noise, which should not follow the scatter of the signal at low l.
    """
    lmax, footprint = known.shape[1] - 1, bands.footprints[name]
    seen = bands.field_set.fields[name].beam(lmax) != 0
    rows = parity_rows(bands, (name, name), lmax) * _left_by_the_mean(bands, name, lmax) * seen
    n, modes = len(rows), _usable_modes(bands, name)
    used = modes > 0
    shot = _shot_noise(bands, name)
    data = np.maximum(np.einsum("ppn->pn", bands.measured((name, name))) + shot, 0)[:, used].ravel()
    if not data.any():
        return np.zeros_like(known)
    floor = (np.tensordot(rows, known[:n], axes=2) + shot)[:, used].ravel()
    rows, modes = rows[:, used].reshape(len(data), n, -1), np.tile(modes[used], n)
    # The curves level off below the multipoles that the footprint tells apart.
    x = np.log(np.arange(lmax + 1) + footprint.sky_fraction**-0.5 + (1 if stiff else 0))
    excess = np.maximum(data - floor, 0.01 * data + 1e-8 * data.max()) / footprint.mean_square
    logs = np.log(excess).reshape(n, -1) + x[bands.bins.ell[used].astype(int)]
    levels = np.average(logs, axis=1, weights=modes[: used.sum()])
    first = bands.bins.edges[used.argmax()]
    share = _variance_share(bands, name, lmax)
    # Below the first band the curves are flat, so that they are not extrapolated upwards.
    rows[..., first] += rows[..., :first].sum(axis=-1)
    rows[..., :first] = 0
    found = fit_curves(data, modes, floor, rows, x, levels, share, stiff)
    found[:, :first] = np.minimum(found[:, :first], found[:, first, None])
    found *= seen
    return np.pad(found, ((0, 2 - n), (0, 0)))


def _broad_knots(bands: Bands, modes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Knots in ln l for the correlation coefficients, and the modes that constrain each."""
    ell, below = bands.bins.edges[1:], np.cumsum(modes)
    chosen = [int(np.searchsorted(below, min(MODES_PER_KNOT / 4, below[-1])))]
    for i in range(chosen[0], len(ell)):
        if (
            below[i] - below[chosen[-1]] >= MODES_PER_KNOT
            and ell[i] >= KNOT_RATIO * ell[chosen[-1]]
        ):
            chosen.append(i)
    if len(chosen) > 1:
        chosen[-1] = len(ell) - 1
    knots = np.log(ell[chosen] + 1.0)
    hats = hat_functions(np.log(bands.bins.ell + 1), knots)
    return knots, 1 / np.diag(np.linalg.inv(hats.T * modes @ hats + np.eye(len(knots))))


def _without_noise(total: FloatArray, noise: FloatArray, modes: FloatArray) -> FloatArray:
    """The positive semi-definite signal in matrices (l, n, n) estimated from so many `modes`.

    Whitened by the noise, eigenvalues within the Marchenko-Pastur bulk are not told apart: they
    get their mean, which keeps the total power.
    """
    values, vectors = np.linalg.eigh(noise)
    root = vectors * np.sqrt(np.maximum(values, 1e-6))[:, None]
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ total @ inverse.mT)
    bulk = values < (1 + np.sqrt(total.shape[-1] / modes))[:, None] ** 2
    mean = np.sum(values * bulk, axis=1) / np.maximum(bulk.sum(axis=1), 1)
    excess = np.maximum(np.where(bulk, mean[:, None], values) - 1, 0)
    root = root @ vectors * np.sqrt(excess)[:, None]
    return root @ root.mT


def _add_cross_spectra(autos: FloatArray, bands: Bands) -> FloatArray:
    """All the spectra (parity, field, field, l), given the autos (parity, field, l).

    The correlation coefficients are piecewise linear in ln l, and are fitted through the coupling
    by weighted least squares. The matrix at each l is then made positive semi-definite.
    """
    names, spins, lmax = (
        list(bands.field_set.fields),
        bands.field_set.all_spins,
        autos.shape[-1] - 1,
    )
    density = np.sqrt([bands.footprints[name].mean_square for name in names])
    noise = np.zeros((len(names), len(names)))
    for (a, b), coupled in bands.coupled.items():
        i, j = names.index(a), names.index(b)
        noise[i, j] = noise[j, i] = coupled.self_pairs.field[0, 0] / (density[i] * density[j])
    amplitude = np.sqrt(autos + np.diag(noise)[:, None])
    modes = np.min([_usable_modes(bands, name) for name in names], axis=0)
    knots, knot_modes = _broad_knots(bands, modes)
    hats = hat_functions(np.log(np.arange(lmax + 1) + 1.0), knots)
    expected = [
        np.tensordot(rows, autos[: len(rows), i], axes=2)
        for i, rows in enumerate(parity_rows(bands, (name, name), lmax) for name in names)
    ]
    totals = [
        np.abs(power + _shot_noise(bands, a)) for power, a in zip(expected, names, strict=True)
    ]

    # The share of a field's variance that a coefficient of 1 at each knot would take: a prior.
    variance_taken = (amplitude**2 * [_variance_share(bands, name, lmax) for name in names]) @ hats

    # The same linear smoother for every pair, so that nearly equal fields stay nearly equal.
    scale = np.maximum(amplitude[:, :, None] * amplitude[:, None], 1e-300)
    total = (np.eye(len(names))[..., None] * autos[:, None] + noise[..., None]) / scale
    for i, j in combinations_with_replacement(range(len(names)), 2):
        pair = names[i], names[j]
        rows = parity_rows(bands, pair, lmax)
        n = len(rows)
        data = np.einsum("ppn->pn", bands.measured(pair)[:n, :n]) - (i == j) * expected[i][:n]
        weight = np.sqrt(modes / np.maximum(totals[i][:n] * totals[j][:n], 1e-300))
        design = (rows * scale[:n, i, j]) @ hats * weight[..., None, None]
        design = design.reshape(data.size, -1)
        normal = design.T @ design + np.diag(
            1 + (variance_taken[:n, i] * variance_taken[:n, j]).ravel()
        )
        fit = np.linalg.solve(normal, design.T @ (data * weight).ravel())
        total[:n, i, j] = total[:n, j, i] = total[:n, i, j] + fit.reshape(n, -1) @ hats.T

    spectra = np.zeros_like(total)
    for parity, held in enumerate((np.arange(len(names)), np.flatnonzero(list(spins.values())))):
        if not held.size:
            continue
        block = np.ix_(held, held)
        matrices = total[parity][block].transpose(2, 0, 1)
        norm = np.sqrt(np.maximum(np.einsum("lii->li", matrices), 0.1))
        matrices = matrices / (norm[:, :, None] * norm[:, None])
        relative = (noise[..., None] / scale[parity])[block].transpose(2, 0, 1)
        signal = _without_noise(matrices, relative, hats @ knot_modes)
        spectra[parity][block] = signal.transpose(1, 2, 0) * scale[parity][block]
    return spectra


def _variance_limit_factor(name: str, signal: Signal, bands: Bands) -> FloatArray:
    """The factor at each l that keeps a field's fitted signal within its sources' variance.

    Sparse sources have far more modes than values, and a signal too weak to detect could add up to
    more than their whole variance. The least significant part is given up first.
    """
    noise, footprint = bands.coupled[name, name].self_pairs.field, bands.footprints[name]
    power = np.trace(signal.of((name, name)))
    variance_share, share = _variance_share(bands, name, len(power) - 1), np.ones_like(power)
    for threshold in np.geomspace(0.05, 50, 60):
        if share * power @ variance_share <= (1 if threshold < 5 else 1.5):
            break
        root_modes = np.arange(1, len(power) + 1) * footprint.sky_fraction**0.5
        sigmas = power * footprint.mean_square / np.trace(noise) * root_modes
        share = sigmas**2 / (sigmas**2 + threshold**2)
    return share


def _fit_lmax(bands: Bands) -> int:
    """The highest multipole of the fitted spectra. Power beyond it counts as noise."""
    return min(bands.lmax_window, 3 * bands.bins.lmax // 2 + 16)


def _without_monopoles(spectra: FloatArray, bands: Bands) -> Signal:
    """The signal without the monopoles that are subtracted, which would count in its variance."""
    gone = [field.field.subtract_mean for field in bands.field_set.fields.values()]
    spectra[:, gone, :, 0] = spectra[:, :, gone, 0] = 0
    return Signal(spectra, bands.field_set.all_spins)


def measured_signal(bands: Bands) -> Signal:
    """Estimate the true spectra of all pairs by smoothing the measured ones."""
    spins, nothing = bands.field_set.all_spins, np.zeros((2, _fit_lmax(bands) + 1))
    autos = np.stack([smooth_auto(bands, name, nothing) for name in spins], axis=1)
    fitted = Signal(_add_cross_spectra(autos, bands) if len(spins) > 1 else autos[:, None], spins)
    kept = np.sqrt([_variance_limit_factor(name, fitted, bands) for name in spins])
    return _without_monopoles(fitted.spectra * kept * kept[:, None], bands)


def check_fiducial(fiducial: Mapping[Pair, FloatArray], names: list[str]) -> FloatArray:
    """Check that C_aa >= 0 and C_ab^2 <= 1.05 C_aa C_bb; return an array (field, field, l)."""
    spectra = np.zeros((len(names), len(names), max(map(len, fiducial.values()), default=1)))
    for pair, spectrum in fiducial.items():
        i, j = (names.index(name) for name in ordered_pair(pair, names, "fiducial_spectra"))
        spectra[i, j, : len(spectrum)] = spectra[j, i, : len(spectrum)] = spectrum
    autos = np.einsum("iil->il", spectra)
    excess = spectra**2 > 1.05 * autos[:, None] * autos
    excess[np.diag_indices(len(names))] = autos < 0
    for i, j, ell in np.argwhere(excess)[:1]:
        fault = "is negative" if i == j else "exceeds what the two auto-spectra allow"
        raise RequestError(f"fiducial_spectra: {names[i]}:{names[j]} {fault} at l = {ell}")
    return spectra


def fiducial_signal(spectra: FloatArray, bands: Bands) -> Signal:
    """Fiducial spectra (field, field, l) as observed. A map's noise is measured, and added."""
    fields = bands.field_set.fields
    lmax = max(spectra.shape[-1] - 1, bands.lmax_window)
    beams = np.array([field.beam(lmax) for field in fields.values()])
    both = np.zeros((2, len(fields), len(fields), lmax + 1))
    both[0, ..., : spectra.shape[-1]] = spectra
    both *= beams * beams[:, None]
    for i, (name, field) in enumerate(fields.items()):
        if not field.data.discrete:
            known = both[:, i, i, : _fit_lmax(bands) + 1]
            known += smooth_auto(bands, name, known, stiff=True)
    return _without_monopoles(both, bands)
