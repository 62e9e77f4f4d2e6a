"""Limber's approximation for all pairs of fields at once.

    C_l^ab = integral of dchi / chi^2 * W_a(chi) W_b(chi) P((l + 1/2) / chi, z)

Each radial kernel W includes the factor in l of its Term. Multiplied by sqrt(P dchi) / chi it is
called a transfer function here, and the spectra are the matrix product of those with themselves.
"""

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
    """Computes the Limber transfer functions for one P(k, z) at the multipoles `ell`.

    Everything that depends only on the cosmology is stored, so that a change of nuisance parameters
    costs just two matrix products.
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
        """The distance and weight of the j_(l+1) term of redshift-space distortions.

        The recurrence for j_l'' contains j_(l+1), which peaks further away than j_l does (Chisari
        et al. 2019).
        """
        line, nu = self._line, self._nu
        chi = line.chi * (nu + 1) / nu
        weight = 2 * np.sqrt(nu) / (nu + 1) ** 1.5 * (chi <= line.chi[-1])
        chi = np.minimum(chi, line.chi[-1])
        return chi, weight * self._amplitude_at(np.interp(chi, line.chi, line.z))

    def transfers(self, kernels: FloatArray) -> FloatArray:
        """Transfer functions (n_ell, n_fields, n_z) of kernels (n_terms, n_fields, n_z)."""
        transfers = np.tensordot(self._factors, kernels, 1)
        transfers *= self._amplitude[:, None]
        distorted = np.flatnonzero(kernels[Term.DISTORTION].any(axis=1))
        if distorted.size:
            chi, weight = self._next_order
            shifted_kernels = CubicSpline(self._line.chi, kernels[Term.DISTORTION, distorted].T)(
                chi
            )
            transfers[:, distorted] += shifted_kernels.transpose(0, 2, 1) * weight[:, None]
        return transfers


def contract(transfers: FloatArray) -> FloatArray:
    """Spectra (n_ell, n_fields, n_fields) from transfer functions (n_ell, n_fields, n_nodes)."""
    return transfers @ transfers.transpose(0, 2, 1)
