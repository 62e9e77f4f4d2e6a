"""Spherical harmonic transforms at arbitrary points.

`project` computes a_lm = sum over points i of y_i conj(Y_lm(n_i)), with no pixels, and `synthesize`
is its adjoint. With spin the coefficients are E and B. See "Fields" in docs/method.md.
"""

import ducc0
import numpy as np

from ..arrays import ComplexArray, FloatArray
from .alm import alm_size, band_limit
from .patches import faster_patches

#: Accuracy asked of ducc0. Its errors in a spectrum are about a tenth of this.
EPSILON = 1e-7


def project(
    values: FloatArray, spin: int, loc: FloatArray, lmax: int, *, threads: int
) -> ComplexArray:
    """a_lm = sum over points of values times conj(Y_lm), one row for a scalar, else E and B."""
    if lmax < spin or not len(loc):
        return np.zeros((len(values), alm_size(lmax)), complex)
    if ring_patches := faster_patches(loc, len(values), lmax, EPSILON, threads):
        return ring_patches.project(values, spin)
    return ducc0.sht.adjoint_synthesis_general(
        map=values, spin=spin, lmax=lmax, loc=loc, epsilon=EPSILON, nthreads=threads
    )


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
