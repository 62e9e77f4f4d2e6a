"""Spherical harmonic transforms at arbitrary points.

`project` computes a_lm = sum over points i of y_i conj(Y_lm(n_i)), with no pixels, and `synthesize`
is its adjoint. With spin the coefficients are E and B. See "Fields" in docs/method.md.
"""

from math import pi

import ducc0
import numpy as np

from ..arrays import ComplexArray, FloatArray
from .alm import alm_size, band_limit
from .cap import SPHERE, Cap
from .patches import BATCH, faster_patches
from .regrid import Axis, RingMap

#: Accuracy asked of ducc0. Its errors in a spectrum are about a tenth of this.
EPSILON = 1e-7
#: Below this lmax, the rings round a cap would cover most of the sphere.
CAP_LMAX = 128


def project(
    values: FloatArray, spin: int, loc: FloatArray, lmax: int, *, threads: int, cap: Cap = SPHERE
) -> ComplexArray:
    """a_lm = sum over points of values times conj(Y_lm), one row for a scalar, else E and B.

    They are the coefficients of the points once the centre of `cap` is turned to the pole.
    """
    if lmax < spin or not len(loc):
        return np.zeros((len(values), alm_size(lmax, cap)), complex)
    if cap.is_small:
        return _project_on_cap(values, spin, loc, lmax, cap, threads)
    if cap != SPHERE:
        values, loc = cap.turn(values, spin, loc, threads)
    if ring_patches := faster_patches(loc, len(values), lmax, EPSILON, threads):
        rings = ring_patches.spread(values, spin)
        del ring_patches, values, loc  # turned copies, which need not be held beside the result
        return rings.coefficients()
    return ducc0.sht.adjoint_synthesis_general(
        map=values, spin=spin, lmax=lmax, loc=loc, epsilon=EPSILON, nthreads=threads
    )


def _turned(
    values: FloatArray, spin: int, loc: FloatArray, cap: Cap, threads: int
) -> tuple[FloatArray, FloatArray]:
    """Turn points to the pole. Those without weight may lie outside the cap, and are moved in."""
    turned, moved = cap.turn(values, spin, loc, threads)
    outside = moved[:, 0] > cap.radius
    if values[:, outside].any():
        raise ValueError("points with values must lie within the cap")
    moved[outside, 0] = 0
    return turned, moved


def _project_on_cap(
    values: FloatArray, spin: int, loc: FloatArray, lmax: int, cap: Cap, threads: int
) -> ComplexArray:
    """The transform through the rings round the pole, each only as fine as the cap's m need."""
    mmax = cap.mmax(lmax)
    if lmax < CAP_LMAX:
        values, loc = _turned(values, spin, loc, cap, threads)
        return ducc0.sht.adjoint_synthesis_general(
            map=values, spin=spin, lmax=lmax, mmax=mmax, loc=loc, epsilon=EPSILON, nthreads=threads
        )
    band, circle = (0.0, cap.radius), (0.0, 2 * pi)
    theta, phi = Axis.fitted(cap.radius, lmax, EPSILON), Axis.fitted(2 * pi, mmax, EPSILON)
    rings = RingMap(theta, phi, theta.rings([band]), spin, EPSILON, threads)
    size = max(BATCH, len(rings.rings) * phi.size // 2)
    for start in range(0, len(loc), size):
        run = slice(start, start + size)
        parts, moved = _turned(values[:, run], spin, loc[run], cap, threads)
        if spin:
            rings.add(parts[0] + 1j * parts[1], moved, band, (circle, circle), threads)
        else:  # the two halves of a real map are the real and imaginary parts of one half as wide
            points = parts[0] * np.where(moved[:, 1] < pi, 1, 1j)
            rings.add(points, moved, band, ((0.0, pi), (pi, 2 * pi)), threads)
    return rings.coefficients()


def synthesize(alm: ComplexArray, spin: int, loc: FloatArray, *, threads: int) -> FloatArray:
    """The field with these coefficients at the points: the adjoint of `project`."""
    lmax = band_limit(alm)
    if lmax < spin or not len(loc):
        return np.zeros((len(alm), len(loc)))
    return ducc0.sht.synthesis_general(
        alm=alm.astype(complex, copy=False),
        spin=spin,
        lmax=lmax,
        loc=loc,
        epsilon=EPSILON,
        nthreads=threads,
    )
