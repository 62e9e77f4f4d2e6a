"""Converts between the spectra of lognormal fields and those of their Gaussian logarithms.

With 1 + delta = exp(g - var g / 2), the correlation function of two such fields is
exp(xi_g) - 1, and the cross-spectrum of delta with a Gaussian field is that of g. Spectra and
correlation functions are related by xi(theta) = sum of (2l + 1) / 4pi * C_l * P_l(cos theta),
which is inverted by Gauss-Legendre quadrature.
"""

import ducc0
import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError

TOLERANCE = 1e-7
MAX_STEPS = 200


def _norm(lmax: int) -> FloatArray:
    return np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi))


def _correlation(spectrum: FloatArray) -> FloatArray:
    """The correlation function, on enough Gauss-Legendre nodes to transform its cube exactly."""
    lmax = len(spectrum) - 1
    alm = (spectrum * _norm(lmax)).astype(complex)[None]
    return ducc0.sht.synthesis_2d(
        alm=alm, spin=0, lmax=lmax, mmax=0, geometry="GL", ntheta=2 * lmax + 32, nphi=1
    )


def _spectrum(correlation: FloatArray, lmax: int) -> FloatArray:
    alm = ducc0.sht.analysis_2d(map=correlation, spin=0, lmax=lmax, mmax=0, geometry="GL")
    return alm[0].real / _norm(lmax)


def lognormal_spectrum(gaussian: FloatArray) -> FloatArray:
    """The spectrum of two lognormal fields whose Gaussian fields have this one, over the same l."""
    return _spectrum(np.expm1(_correlation(gaussian)), len(gaussian) - 1)


def gaussian_spectrum(target: FloatArray, *, auto: bool) -> FloatArray:
    """The band-limited Gaussian spectrum whose lognormal spectrum is `target` at every l > 0.

    Taking log(1 + xi) would give a spectrum with no band limit, so Newton's method solves for one
    that is band-limited. The Gaussian monopole is fixed at zero, because the lognormal monopole
    cannot be made zero. An auto-spectrum is set to zero where it would have to be negative.
    """
    lmax = len(target) - 1
    gaussian = np.zeros(lmax + 1)
    scale = np.abs(target) + 1e-6 * np.abs(target).max()
    for _ in range(MAX_STEPS):
        correlation = _correlation(gaussian)
        residual = target - _spectrum(np.expm1(correlation), lmax)
        free = ~(auto & (gaussian == 0) & (residual <= 0))
        free[0] = False
        residual *= free
        if np.all(np.abs(residual) <= TOLERANCE * scale):
            return gaussian
        step = _correlation(residual) * np.exp(-correlation)
        gaussian += free * _spectrum(step, lmax) / max(1, np.abs(step).max())
        if auto:
            gaussian = np.maximum(gaussian, 0)
    raise CatclError("no lognormal field was found with this spectrum; lower it, or lmax")
