"""The footprint factors of the super-sample and connected non-Gaussian covariance.

A pair of fields is measured in a region R, the product of their masks scaled to unit integral. For
a random field with spectrum C_L, the covariance of its means over regions R and R' is

    sum over L of (2L + 1) C_L C_L^(R R')

The linear density gives the super-sample variance, and C_L = 1 the inverse effective area.
"""

from collections.abc import Sequence

import healpy
import numpy as np

from ..arrays import FloatArray
from ..estimator.results import Measurement, Pair, Spectrum

#: A mask spectrum is used until its summed shot noise is this fraction of the footprint's power.
MAX_SHOT_NOISE_FRACTION = 0.03


def overlap_variance(
    measurement: Measurement, pairs: Sequence[Pair], spectra: FloatArray
) -> FloatArray:
    """The covariance of the means of random fields over the regions where `pairs` are measured.

    The regions come from the low-resolution footprint maps. The measured mask spectra correct the
    result for the small scales that those maps lack.

    Args:
        measurement: Supplies the footprints and the mask spectra.
        pairs: The pairs of fields, each of which defines a region.
        spectra: C_L of each random field, from L = 0, shape (n_spectra, n_L).

    Returns:
        Shape (n_spectra, n_pairs, n_pairs).
    """
    fields = {name: measurement.fields[name] for pair in pairs for name in pair}
    weighted = spectra * (2 * np.arange(spectra.shape[1]) + 1)

    def variance(region_spectrum: FloatArray) -> FloatArray:
        size = min(len(region_spectrum), weighted.shape[1])
        return np.tensordot(weighted[:, :size], region_spectrum[:size], 1)

    regions = [_mask_product(fields[a].footprint, fields[b].footprint) for a, b in pairs]
    coarse = _cross_spectra([*regions, *(field.footprint for field in fields.values())])
    map_index = {name: len(pairs) + index for index, name in enumerate(fields)}
    small_scale_factor = np.ones((len(spectra), len(pairs)))
    for index, pair in enumerate(pairs):
        # The edges of the overlap are those of the smaller footprint.
        smaller = min(pair, key=lambda name: fields[name].area)
        a, b = (smaller, smaller) if (smaller, smaller) in measurement.spectra else pair
        fine = variance(_resolved_mask_spectrum(measurement[a, b], fields[smaller].area))
        blurred = variance(coarse[:, map_index[a], map_index[b]])
        np.divide(fine, blurred, out=small_scale_factor[:, index], where=(fine > 0) & (blurred > 0))
    # Two regions take the factor of the smoother one, which keeps the result positive definite.
    shared = np.minimum(small_scale_factor[:, :, None], small_scale_factor[:, None, :])
    return variance(coarse[:, : len(pairs), : len(pairs)]) * shared


def _resolved_mask_spectrum(spectrum: Spectrum, area: float) -> FloatArray:
    """The spectrum of masks with unit integral, on the scales where sources trace the footprint."""
    norm = 4 * np.pi * spectrum.mask_spectrum[0]
    noise = spectrum.mask_self_pairs / norm * np.arange(1, len(spectrum.mask_spectrum) + 1) ** 2
    return spectrum.mask_spectrum[noise * area <= MAX_SHOT_NOISE_FRACTION] / norm


def _mask_product(first: FloatArray, second: FloatArray) -> FloatArray:
    """The product of two masks, averaged in each coarse pixel.

    A pixel on an edge is partly filled, not shallow, so its filled fraction must count only once.
    The largest value among its neighbours is taken as its true depth.
    """
    neighbours = healpy.get_all_neighbours(healpy.get_nside(first), np.arange(len(first)))
    depth = [
        np.maximum(mask, np.append(mask, 0)[neighbours].max(axis=0)) for mask in (first, second)
    ]
    return np.minimum(first * depth[1], second * depth[0])


def _cross_spectra(maps: Sequence[FloatArray]) -> FloatArray:
    """Spectra (n_L, n_maps, n_maps) of maps scaled to unit integral. An empty map stays empty."""
    lmax = 3 * healpy.get_nside(maps[0]) - 1
    means = [4 * np.pi * values.mean() or 1 for values in maps]
    alm = np.array(
        [healpy.map2alm(m / mean, lmax, iter=0) for m, mean in zip(maps, means, strict=True)]
    )
    ell, m = healpy.Alm.getlm(lmax)
    alm[:, m > 0] *= np.sqrt(2)
    rows = [alm[:, ell == degree] for degree in range(lmax + 1)]
    return np.array([(a @ a.conj().T).real / (2 * degree + 1) for degree, a in enumerate(rows)])
