"""Limber's approximation for all pairs of fields at once."""

from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import FloatArray
from .tracers import LineOfSight, Term
from .universe import Power


def angular_factors(ell: FloatArray) -> FloatArray:
    """The factor that each Term puts before its Bessel function, shape (n_ell, n_terms)."""
    laplacian, one = ell * (ell + 1), np.ones_like(ell)
    shear = np.sqrt(np.maximum(laplacian * (laplacian - 2), 0))
    return np.stack([one, laplacian, shear, np.sqrt(laplacian), one], axis=1)


class Limber:
    """The sum over nodes of W_a W_b P((l + 1/2) / chi, z) dchi / chi^2, for one P(k, z).

    All that depends on the cosmology alone is held, so new kernels cost two matrix products.
    """

    def __init__(self, line: LineOfSight, power: Power, ell: FloatArray) -> None:
        self._line, self._power, self._nu = line, power, ell[:, None] + 0.5
        self._amplitude = self._amplitude_at(line.z)
        self._factors = angular_factors(ell)
        self._factors[:, Term.CONVERGENCE : Term.DISTORTION] /= self._nu**2
        self._factors[:, Term.DISTORTION] = -(2 * ell + 0.25) / (ell + 0.5) ** 2

    def _amplitude_at(self, z: FloatArray) -> FloatArray:
        line = self._line
        return np.sqrt(self._power(self._nu / line.chi, z) * line.dchi) / line.chi

    @cached_property
    def _next_order(self) -> tuple[FloatArray, FloatArray]:
        """Where j_(l+1), which j_l'' holds, peaks, and its weight (Chisari et al. 2019)."""
        line, nu = self._line, self._nu
        chi = line.chi * (nu + 1) / nu
        weight = 2 * np.sqrt(nu) / (nu + 1) ** 1.5 * (chi <= line.chi[-1])
        chi = np.minimum(chi, line.chi[-1])
        return chi, weight * self._amplitude_at(np.interp(chi, line.chi, line.z))

    def legs(self, kernels: FloatArray) -> FloatArray:
        """From kernels (n_terms, n_fields, n_z), legs (n_ell, n_fields, n_z) for `contract`."""
        legs = np.tensordot(self._factors, kernels, 1)
        legs *= self._amplitude[:, None]
        distorted = np.flatnonzero(kernels[Term.DISTORTION].any(axis=1))
        if distorted.size:
            chi, weight = self._next_order
            further = CubicSpline(self._line.chi, kernels[Term.DISTORTION, distorted].T)(chi)
            legs[:, distorted] += further.transpose(0, 2, 1) * weight[:, None]
        return legs


def contract(legs: FloatArray) -> FloatArray:
    """Spectra (n_ell, n_fields, n_fields) from legs (n_ell, n_fields, n_nodes)."""
    return legs @ legs.transpose(0, 2, 1)
