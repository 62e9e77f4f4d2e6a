"""Rescales a covariance to another signal, without the catalogs.

Within one bin, counting modes (Knox 1995) gives the covariance of the spectra of all pairs as

    K[ab, cd] = F[ab, cd] * sum over bands of g (T_ac T_bd + T_ad T_bc)

where T is the coupled signal plus the noise, g a band's weight in the bin, and F the overlap of the
two pairs' regions. K is too rough to be the covariance, but it follows the signal as the covariance
does. So the matrix L that takes K to the K' of another signal, L K L^T = K', is found in each bin,
and the Gaussian covariance becomes L Cov L^T. That keeps it positive definite, and keeps what the
masks do to it. See "The refit" in docs/covariance.md.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import ducc0
import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray
from ..estimator.assumed_power import AssumedPower
from ..estimator.bins import Bins
from ..estimator.results import Measurement
from .bands import BAND_RATIO, Bands
from .blind_signal import positive_semidefinite
from .definite import first_failure
from .matrices import averaging
from .signal import Signal, parity_rows

#: Two fields, by their positions among those of a measurement, the lower first.
IndexPair = tuple[int, int]
#: Footprints are compared in pixels so large that this is the shot noise of a mask's square.
SHOT_SHARE = 0.003
#: Fields that overlap less than this count as uncorrelated.
LEAST_OVERLAP = 0.02
#: The non-Gaussian terms are kept apart in at most so many modes, of at least this variance in
#: units of the Gaussian one. Any others are rescaled along with that.
MOST_MODES, NEGLIGIBLE = 256, 1e-4
#: Added to the diagonal of a correlation matrix, which for copies of a field is singular.
RIDGE = 1e-6


def pair_numbers(n_fields: int) -> IntArray:
    """The position (field, field) of each pair among the combinations of the fields."""
    numbers, upper = np.zeros((n_fields, n_fields), np.int64), np.triu_indices(n_fields)
    numbers[upper] = numbers.T[upper] = np.arange(len(upper[0]))
    return numbers


def _cosines(rows: FloatArray) -> FloatArray:
    norm = np.linalg.norm(rows, axis=1, keepdims=True)
    units = rows / np.where(norm > 0, norm, 1)
    cosines = units @ units.T
    np.fill_diagonal(cosines, 1)
    return cosines


def _coarse_masks(result: Measurement, bands: Bands) -> FloatArray:
    """The masks (field, pixel), with a peak of 1, in pixels that are large enough for all."""
    masks = np.array([field.footprint for field in result.fields.values()])
    count = masks.shape[1]
    masks = masks[
        :, ducc0.healpix.Healpix_Base(int((count / 12) ** 0.5), "RING").nest2ring(np.arange(count))
    ]
    area = max(
        bands.coupled[name, name].self_pairs.mask / footprint.mean_square / SHOT_SHARE
        for name, footprint in bands.footprints.items()
    )
    while count > 1 and 4 * np.pi / count < area:
        count = count // 4 if count > 12 else 1
    masks = masks.reshape(len(masks), count, -1).sum(axis=2)
    return masks / np.abs(masks).max(axis=1, keepdims=True)


def _interval_edges(bands: Bands) -> IntArray:
    """The bands' edges, continued to the end of the windows."""
    start, stop = bands.bins.edges[-1], bands.lmax_window + 1
    beyond = np.geomspace(start, stop, int(np.log(stop / start) / np.log(BAND_RATIO)) + 2)
    return np.union1d(bands.bins.edges, np.rint(beyond).astype(np.int64))


def _band_weights(bins: Bins, bands: Bins) -> FloatArray:
    return averaging(bins, bands) ** 2 / bands.sum(2.0 * np.arange(bands.lmax + 1) + 1)


def assumed_power(
    result: Measurement, signal: Signal, bands: Bands, fiducial: bool
) -> AssumedPower:
    """What the Gaussian covariance of `result` assumed."""
    assert result.covariance is not None
    names, lmax, edges = list(result.fields), bands.lmax_window, _interval_edges(bands)
    masks, (first, second) = _coarse_masks(result, bands), np.triu_indices(len(names))
    density = np.sqrt([bands.footprints[name].mean_square for name in names])
    overlap = _cosines(masks)
    scale = overlap / (overlap**2 + LEAST_OVERLAP**2) / np.outer(density, density)
    beams = [bands.field_set.fields[name].beam(lmax) for name in names]
    spectra = signal.until(lmax)
    power, noise = np.zeros((2, *scale.shape, len(bands.bins))), np.zeros_like(scale)
    response = np.zeros((len(first), 2, len(bands.bins), len(edges) - 1))
    for n, (i, j) in enumerate(zip(first, second, strict=True)):
        pair = names[i], names[j]
        spins = bands.field_set.spins(pair)
        rows = parity_rows(bands, pair, lmax) * (scale[i, j] * (np.arange(lmax + 1) >= max(spins)))
        size = len(rows)
        power[:size, i, j] = power[:size, j, i] = np.tensordot(rows, spectra.spectra[:size, i, j])
        response[n, :size] = np.add.reduceat(rows[:, :, 0] * beams[i] * beams[j], edges[:-1], -1)
        if spins[0] == spins[1]:
            noise[i, j] = noise[j, i] = bands.coupled[pair].self_pairs.field[0, 0] * scale[i, j]
    return AssumedPower(
        signal=power,
        noise=noise,
        edges=edges + 0.0,
        response=response,
        weights=_band_weights(result.bins, bands.bins),
        overlap=_cosines(masks[first] * masks[second]),
        variances=np.diag(result.covariance).copy(),
        non_gaussian=np.zeros((len(result.covariance), 0)),
        signs=np.zeros(0),
        fiducial=fiducial,
    )


def with_non_gaussian(
    result: Measurement, compute: Callable[[], FloatArray], part: BoolArray
) -> Measurement:
    """Add the computed terms to a `part` of the covariance, in place, and record their modes.

    The terms are smooth, so two steps of subspace iteration find the modes. A trispectrum has
    negative ones too. They are left out if the data have too little power to make up for them.
    """
    covariance, rows, terms = result.covariance, np.flatnonzero(part), compute()
    assert covariance is not None
    assert result.assumed_power is not None

    def add(block: FloatArray) -> None:
        for row, values in zip(rows, block, strict=True):
            covariance[row][rows] += values

    sigma = np.sqrt(result.assumed_power.variances[rows])[:, None]
    basis = np.random.default_rng(0).normal(size=(len(terms), min(len(terms), MOST_MODES)))
    for _ in range(2):
        basis = np.linalg.qr(terms @ (basis / sigma) / sigma).Q
    values, vectors = np.linalg.eigh((basis / sigma).T @ terms @ (basis / sigma))
    factor, kept = np.zeros((len(part), len(values))), np.abs(values) > NEGLIGIBLE
    factor[rows] = own = sigma * basis @ (vectors * np.abs(values) ** 0.5)
    add(terms)
    del terms  # The check needs their memory.
    if first_failure(covariance, parts=[part]) is not None:
        kept &= values > 0
        add(own[:, kept] @ own[:, kept].T - compute())
    assumed = replace(
        result.assumed_power,
        variances=np.diag(covariance).copy(),
        non_gaussian=factor[:, kept],
        signs=np.sign(values[kept]),
    )
    return replace(result, assumed_power=assumed)


def amplitude(assumed: AssumedPower, field: int, spectrum: FloatArray, bands: FloatArray) -> float:
    """The factor by which an auto-spectrum (interval,) best matches the assumed one.

    `bands` gives the number of modes that each band contributes to that fit.
    """
    known, row = assumed.signal[0, field, field], pair_numbers(len(assumed.noise))[field, field]
    shape = assumed.response[row, 0] @ spectrum
    total = np.abs(known) + assumed.noise[field, field]
    weights = np.divide(bands * shape, total**2, out=np.zeros_like(total), where=total > 0)
    return max(float(weights @ known / (weights @ shape)), 0) if weights.any() else 1.0


def modes_in_bins(assumed: AssumedPower, bins: IntArray | slice) -> FloatArray:
    """Roughly the modes of each band on the whole sky, if it lies in one of `bins`; else 0."""
    edges = assumed.edges[: assumed.weights.shape[1] + 1]
    return np.diff(edges**2) * assumed.weights[bins].any(axis=0)


def fitted_signal(
    assumed: AssumedPower,
    spectra: Mapping[IndexPair, FloatArray],
    fitted: Collection[IndexPair],
    maps: Collection[int],
    bins: IntArray,
    b_modes: Mapping[IndexPair, FloatArray] | None = None,
) -> FloatArray:
    """`assumed.signal` with a model's `spectra` (interval,) and any `b_modes` in place of its own.

    The model was fitted to the pairs in `fitted`, within `bins`. It says little of any other
    auto-spectrum: a catalog's keeps the assumed amplitude, and a map's its noise as well.
    """
    signal, numbers = assumed.signal.copy(), pair_numbers(len(assumed.noise))
    root = np.ones(len(numbers))
    for i, j in spectra.keys() - fitted:
        if i == j and i not in maps:
            root[i] = amplitude(assumed, i, spectra[i, i], modes_in_bins(assumed, bins)) ** 0.5
    for (i, j), spectrum in spectra.items():
        power = assumed.response[numbers[i, j]] @ spectrum
        power *= 1 if (i, j) in fitted else root[i] * root[j]
        if b_modes and (i, j) in b_modes:  # A mask mixes B into E as it does E into B.
            power += assumed.response[numbers[i, j], ::-1] @ b_modes[i, j]
        if i == j and i in maps:
            noisy = slice(1 if (i, j) in fitted else 0, 2)
            power[noisy] = np.maximum(power, assumed.signal[:, i, i])[noisy]
        signal[:, i, j] = signal[:, j, i] = power
    return signal


def _total_power(signal: FloatArray, noise: FloatArray) -> FloatArray:
    """T (band, slot, slot). A slot is a field's position, plus the number of fields for B."""
    size = len(noise)
    total = np.zeros((signal.shape[-1], 2 * size, 2 * size))
    for parity, part in enumerate((slice(size), slice(size, None))):
        total[:, part, part] = positive_semidefinite(signal[parity] + noise[..., None]).T
    return total


def _knox(total: FloatArray, weights: FloatArray, a: IntArray, b: IntArray) -> FloatArray:
    terms = (
        g * (t[np.ix_(a, a)] * t[np.ix_(b, b)] + t[np.ix_(a, b)] * t[np.ix_(b, a)])
        for g, t in zip(weights[weights > 0], total[weights > 0], strict=True)
    )
    return sum(terms, np.zeros((len(a), len(a))))


def _stretch(block: FloatArray, before: FloatArray, after: FloatArray) -> FloatArray:
    """The matrix L for one bin, whose covariance is `block`, from its K and K'.

    Any variance that `block` has beyond K, as from the shot noise of the masks, stays as it is.
    """
    sigma, known = np.sqrt(np.abs(np.diag(block))), np.diag(before) > 0
    unit = np.where(known, np.diag(before), np.inf) ** -0.5
    ridge = np.diag(np.where(known, RIDGE, 1))
    before, after = (matrix * np.outer(unit, unit) + ridge for matrix in (before, after))
    excess, vectors = np.linalg.eigh(block / np.outer(sigma, sigma) - before)
    rest = (vectors * np.maximum(excess, 0)) @ vectors.T
    root = np.linalg.cholesky(before + rest)
    whiten = np.linalg.inv(root)
    ratios, vectors = np.linalg.eigh(whiten @ (after + rest) @ whiten.T)
    change = root @ (vectors * np.sqrt(np.abs(ratios))) @ vectors.T @ whiten
    return sigma[:, None] * change / sigma


def rescaled(
    covariance: FloatArray, assumed: AssumedPower, signal: FloatArray, points: IntArray
) -> FloatArray:
    """The `covariance` of some points, with `signal` in place of `assumed.signal`.

    `points` is (4, point): the position in the measurement's data vector, the two slots (see
    `_total_power`) and the bin.
    """
    places, first, second, bins = points
    size, factor = len(assumed.noise), assumed.non_gaussian[places]
    pairs = pair_numbers(size)[first % size, second % size]
    totals = [_total_power(each, assumed.noise) for each in (assumed.signal, signal)]
    matrix, changes = -assumed.signs * factor @ factor.T, []
    matrix += covariance
    for n in np.unique(bins):
        rows = np.flatnonzero(bins == n)
        overlap = assumed.overlap[np.ix_(pairs[rows], pairs[rows])]
        before, after = (
            overlap * _knox(total, assumed.weights[n], first[rows], second[rows])
            for total in totals
        )
        changes.append((rows, _stretch(matrix[np.ix_(rows, rows)], before, after)))
    for _ in range(2):  # L (L Cov)^T
        for rows, change in changes:
            matrix[rows] = change @ matrix[rows]
        matrix = np.ascontiguousarray(matrix.T)
    matrix += assumed.signs * factor @ factor.T
    return (matrix + matrix.T) / 2
