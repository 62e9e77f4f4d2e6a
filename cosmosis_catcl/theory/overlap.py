"""How the footprints of two spectra overlap, which sets their non-Gaussian covariance."""

from collections.abc import Sequence

import healpy
import numpy as np

from ..arrays import FloatArray
from ..estimator.results import Measurement, Pair, Spectrum

#: A mask spectrum is followed until its shot noise sums to this share of the footprint's power.
SHOT_NOISE_SHARE = 0.03


def overlap_variance(
    measurement: Measurement, pairs: Sequence[Pair], spectra: FloatArray
) -> FloatArray:
    """Covariance of the means of some skies over the regions in which `pairs` are measured.

    That is the sum over L of (2L + 1) C_L times the cross-spectrum of two regions, each a product
    of two masks with unit integral. The coarse footprints give the regions, and the mask spectra
    give the detail that they lack. A flat C_L = 1 yields the inverse of the effective area.

    Args:
        spectra: C_L of each sky, from L = 0, shape (n_skies, n_L).

    Returns:
        Shape (n_skies, n_pairs, n_pairs).
    """
    fields = {name: measurement.fields[name] for pair in pairs for name in pair}
    weighted = spectra * (2 * np.arange(spectra.shape[1]) + 1)

    def variance(region_spectrum: FloatArray) -> FloatArray:
        size = min(len(region_spectrum), weighted.shape[1])
        return np.tensordot(weighted[:, :size], region_spectrum[:size], 1)

    regions = [_region(fields[a].footprint, fields[b].footprint) for a, b in pairs]
    coarse = _cross_spectra([*regions, *(field.footprint for field in fields.values())])
    place = {name: len(pairs) + index for index, name in enumerate(fields)}
    detail = np.ones((len(spectra), len(pairs)))
    for index, pair in enumerate(pairs):
        # The smaller footprint draws the edges of the region.
        smaller = min(pair, key=lambda name: fields[name].area)
        a, b = (smaller, smaller) if (smaller, smaller) in measurement.spectra else pair
        fine = variance(_resolved(measurement[a, b], fields[smaller].area))
        blurred = variance(coarse[:, place[a], place[b]])
        np.divide(fine, blurred, out=detail[:, index], where=(fine > 0) & (blurred > 0))
    # Two regions share only the detail of the smoother. Such a product stays positive definite.
    shared = np.minimum(detail[:, :, None], detail[:, None, :])
    return variance(coarse[:, : len(pairs), : len(pairs)]) * shared


def _resolved(spectrum: Spectrum, area: float) -> FloatArray:
    """The spectrum of masks with unit integral, on the scales where sources trace the footprint."""
    norm = 4 * np.pi * spectrum.mask_spectrum[0]
    noise = spectrum.mask_self_pairs / norm * np.arange(1, len(spectrum.mask_spectrum) + 1) ** 2
    return spectrum.mask_spectrum[noise * area <= SHOT_NOISE_SHARE] / norm


def _region(first: FloatArray, second: FloatArray) -> FloatArray:
    """The product of two masks, averaged in each coarse pixel.

    A pixel on an edge is partly filled, not shallow, so its filled share must count only once.
    The fullest pixel next to it tells the two apart.
    """
    around = healpy.get_all_neighbours(healpy.get_nside(first), np.arange(len(first)))
    depth = [np.maximum(mask, np.append(mask, 0)[around].max(axis=0)) for mask in (first, second)]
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
