"""Points on the sphere, held as rows of (theta, phi) in radians.

theta = 90 degrees - dec and phi = ra. Under a rotation, a field of spin s changes as
f_1 + i f_2 -> (f_1 + i f_2) exp(i s psi), where psi is the angle from the new direction of south
to the rotated one, towards east. See "Components" in docs/conventions.md.
"""

import ducc0
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import FloatArray
from ..errors import CatclError
from .parallel import PAGE_SIZE


def locate(ra: ArrayLike, dec: ArrayLike) -> FloatArray:
    """Colatitude and longitude, shape (n, 2), of positions in degrees. RA is wrapped."""
    ra, dec = np.asarray(ra, dtype=float), np.asarray(dec, dtype=float)
    if ra.ndim != 1 or ra.shape != dec.shape:
        raise CatclError(f"ra and dec must be 1-d and alike, not of shapes {ra.shape}, {dec.shape}")
    loc = np.empty((ra.size, 2))
    if not ra.size:
        return loc
    ra_min, ra_max, dec_min, dec_max = ra.min(), ra.max(), dec.min(), dec.max()
    if not np.isfinite([ra_min, ra_max, dec_min, dec_max]).all():
        raise CatclError("positions must be finite")
    if dec_min < -90 or dec_max > 90:
        beyond = dec[np.abs(dec) > 90]
        raise CatclError(f"{beyond.size} declination(s) beyond 90 degrees, such as {beyond[0]:g}")
    if ra_min < 0 or ra_max >= 360:
        ra = ra % 360 % 360  # a tiny negative RA rounds up to 360 the first time
    for start in range(0, ra.size, PAGE_SIZE):
        page = slice(start, start + PAGE_SIZE)
        np.multiply(90 - dec[page], np.pi / 180, out=loc[page, 0])
        np.multiply(ra[page] + 0.0, np.pi / 180, out=loc[page, 1])  # adding 0 turns -0 into 0
    return loc


def unit_vectors(loc: FloatArray) -> FloatArray:
    """Cartesian unit vectors, shape (n, 3)."""
    return ducc0.healpix.ang2vec(loc)


def tangents(loc: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The unit vectors along theta (south) and phi (east) at each point."""
    theta, phi = loc.T
    cos_theta, cos_phi, sin_phi = np.cos(theta), np.cos(phi), np.sin(phi)
    south = np.stack([cos_theta * cos_phi, cos_theta * sin_phi, -np.sin(theta)], axis=1)
    return south, np.stack([-sin_phi, cos_phi, np.zeros_like(phi)], axis=1)


def rotate(loc: FloatArray, matrix: FloatArray) -> FloatArray:
    """The points whose unit vectors are `matrix` times those of `loc`."""
    return ducc0.healpix.vec2ang(unit_vectors(loc) @ matrix.T)


def rotate_values(values: FloatArray, spin: int, loc: FloatArray, matrix: FloatArray) -> FloatArray:
    """Components (..., n_components, n) at `loc`, in the basis at `rotate(loc, matrix)`."""
    if spin == 0:
        return values
    rotated_south = tangents(loc)[0] @ matrix.T
    south, east = tangents(rotate(loc, matrix))
    phase = (
        np.sum(rotated_south * south, axis=1) + 1j * np.sum(rotated_south * east, axis=1)
    ) ** spin
    rotated = (values[..., 0, :] + 1j * values[..., 1, :]) * phase
    return np.stack([rotated.real, rotated.imag], axis=-2)
