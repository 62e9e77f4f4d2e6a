"""The size of a footprint, from its mask's spectrum."""

from dataclasses import dataclass

import numpy as np

from ..arrays import FloatArray
from .pixels import PixelCatalog
from .weighted_points import FittedField

#: Shot noise may be this share of the mean square of a mask, smoothed to measure its area.
SHOT_SHARE = 0.5


@dataclass(frozen=True)
class Footprint:
    """A mask, smoothed over the distance between its points.

    Attributes:
        resolution: The width of that Gaussian, in radians; 0 if the mask needs no smoothing.
        mean_square: Of the mask over the whole sphere, less its shot noise.
        sky_fraction: The squared mean over that.
    """

    resolution: float
    mean_square: float
    sky_fraction: float


def gaussian(resolution: float, lmax: int) -> FloatArray:
    """The transform of a Gaussian of this standard deviation."""
    ell = np.arange(lmax + 1)
    return np.exp(-ell * (ell + 1) * resolution**2 / 2)


def footprint(field: FittedField, mask_spectrum: FloatArray, self_pairs: float) -> Footprint:
    """From the auto-spectrum of a field's mask, less its self-pair term, and that term."""
    if isinstance(pixels := field.mask.catalog, PixelCatalog) and pixels.spin is not None:
        # A map's pixels are points, and their lattice would pass for holes in the footprint.
        mask_spectrum = mask_spectrum[: 5 * pixels.nside // 2 + 1]
    lmax = len(mask_spectrum) - 1
    multiplicity = (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)
    for resolution in (0.0, *np.geomspace(0.5 / (lmax + 1), np.pi, 100)):
        kernel = multiplicity * gaussian(resolution, lmax) ** 2
        mean_square = float(kernel @ mask_spectrum)
        if self_pairs * kernel.sum() <= SHOT_SHARE * mean_square:
            break
    mean_square = max(mean_square, float(mask_spectrum[0]) / (4 * np.pi))
    return Footprint(resolution, mean_square, float(mask_spectrum[0]) / (4 * np.pi * mean_square))
