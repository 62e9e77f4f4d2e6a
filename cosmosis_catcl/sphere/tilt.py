"""The pole about which a wide footprint is cheapest to transform.

The Legendre step of a transform runs over the rings that the footprint crosses. Two rings that
mirror each other about the equator share their work, and rings near a pole skip their high m. So a
footprint costs least astride the equator or round a pole, and spectra do not change if it is turned
there. See "Transforms on a footprint" in docs/performance.md.
"""

import ducc0
import numpy as np

from ..arrays import FloatArray
from .cap import SPHERE, Cap
from .patches import LEGENDRE_COST, MAX_RINGS
from .points import unit_vectors

#: Below this lmax, turning never pays.
TILT_LMAX = 3000
#: Nanoseconds to turn a point, on the scale of `LEGENDRE_COST`, which is for one component.
TURN_COST = 60
#: A smaller saving than this share of the work may be an error of the coarse footprint.
LEAST_SAVING = 0.15
#: The poles that are tried are the centres of these pixels, and rings are counted in so many bands.
POLES_NSIDE, BANDS = 16, 90


def _legendre_share(pole: FloatArray, vectors: FloatArray) -> float:
    """The work on the rings that cross some unit vectors, as a share of the whole sphere's."""
    theta = np.arccos(np.clip(vectors @ pole, -1, 1))
    crossed = np.bincount((theta * (BANDS / np.pi)).astype(int), minlength=BANDS)[:BANDS] > 0
    if crossed.mean() > 0.95 * MAX_RINGS:
        return 1.0
    sine = np.sin((np.arange(BANDS) + 0.5) * np.pi / BANDS)
    work = sine * (2 - sine)
    return float(work @ (crossed | crossed[::-1]) / work.sum())


def tilted_sphere(pixels: FloatArray, n_points: int, lmax: int) -> Cap:
    """The whole sphere, turned if that pays for so many points.

    `pixels` (n, 2) are the centres of those that the footprint touches, two degrees wide or less.
    """
    if lmax < TILT_LMAX:
        return SPHERE
    base, vectors = ducc0.healpix.Healpix_Base(POLES_NSIDE, "RING"), unit_vectors(pixels)
    poles = base.pix2ang(np.arange(base.npix() // 2 + 2 * POLES_NSIDE))
    shares = np.array([_legendre_share(pole, vectors) for pole in unit_vectors(poles)])
    unturned = _legendre_share(np.array([0.0, 0.0, 1.0]), vectors)
    least = max(LEAST_SAVING * unturned, TURN_COST * n_points / (LEGENDRE_COST * lmax**3))
    theta, phi = poles[shares.argmin()].tolist()
    return Cap((theta, phi)) if unturned - shares.min() > least else SPHERE
