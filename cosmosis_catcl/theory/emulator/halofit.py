"""Halofit in numpy, as a baseline for the non-linear spectrum.

The formulas are those of Takahashi et al. (arXiv:1208.2701), with the neutrinos of Bird et al.
(arXiv:1109.4416).
"""

import numpy as np
from numpy.polynomial.polynomial import polyval

from ...arrays import FloatArray
from ..parameters import CosmologicalParameters
from .background import Background
from .linear import quadrature

#: The radii of the Gaussian filter, in Mpc, among which the search for sigma(R) = 1 begins.
_LOG_R = np.arange(-18, 5, 0.25)
#: Early on that radius is tiny, so a power law extends the table by these multiples of its step.
_BEYOND = np.cumsum(np.minimum(np.linspace(1, 12, 50), 3))
_LN_10 = np.log(10)


class Halofit:
    """ln(P_nl / P_lin) on redshifts `z` and wavenumbers `k`."""

    def __init__(self, z: FloatArray, k: FloatArray) -> None:
        self._z, self._k = z[:, None], k
        self._extended = np.r_[k, k[-1] * (k[-1] / k[-2]) ** _BEYOND]
        self._dlnk = quadrature(self._extended)
        self._filters = np.exp(-np.minimum(np.outer(self._extended, np.exp(_LOG_R)) ** 2, 200))

    def _nonlinear_scale(self, delta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """ln R where sigma(R) = 1, and the spectrum's slope n and curvature C there."""
        beyond = delta[:, -1:] * (delta[:, -1:] / delta[:, -2:-1]) ** _BEYOND
        weighted = np.hstack([delta, beyond]) * self._dlnk
        log_r = _LOG_R[(weighted @ self._filters[:, 1:] > 1).sum(axis=1, keepdims=True)]
        for _ in range(2):  # Halley's method
            x = np.minimum(self._extended**2 * np.exp(2 * log_r), 200)
            terms = weighted * np.exp(-x)
            variance = terms.sum(axis=1, keepdims=True)
            terms *= x
            slope = 2 * terms.sum(axis=1, keepdims=True) / variance
            c = slope * (slope + 2) - 4 * (terms * x).sum(axis=1, keepdims=True) / variance
            step = np.log(variance) / slope
            step /= np.maximum(1 + step * c / (2 * slope), 0.5)
            log_r = np.maximum(log_r + step, _LOG_R[0])
        return log_r, slope - 3, c

    def __call__(
        self, p: CosmologicalParameters, back: Background, delta: FloatArray
    ) -> FloatArray:
        """`delta` is k^3 P_lin / 2 pi^2."""
        z, f_nu = self._z, p.omega_nu / p.omega_m
        log_r, n, c = self._nonlinear_scale(delta)
        matter, dark = back.column(back.matter, z), back.column(back.dark_energy, z)
        by_pyccl = p.matter_power_spectrum == "halofit"
        # pyccl takes w today at every redshift, and keeps a neutrino term that CAMB has dropped.
        w = dark * (1 + p.w + (0 if by_pyccl else p.wa * z / (1 + z)))
        heavy = 0.977 - (18.015 * (p.omega_m - 0.3) if by_pyccl else 0)
        log_a = polyval(n, (1.5222, 2.8553, 2.3706, 0.9903, 0.2250)) - 0.6038 * c + 0.1749 * w
        log_b = -0.5642 + n * (0.5864 + 0.5716 * n) - 1.5474 * c + 0.2279 * w
        log_c = 0.3698 + n * (2.0404 + 0.8161 * n) + 0.5869 * c
        gamma = 0.1971 - 0.0843 * n + 0.8460 * c
        alpha = np.abs(6.0835 + n * (1.3373 - 0.1959 * n) - 5.5274 * c)
        beta = polyval(n, (2.0379, -0.7354, 0.3157, 1.2490, 0.3980)) - 0.1682 * c
        beta += f_nu * (1.081 + 0.395 * n * n)
        flat = dark * (1 - matter) / ((1 - matter) ** 2 + 1e-10)
        f1, f2, f3 = (
            flat * matter**if_flat + (1 - flat) * matter**if_open
            for if_flat, if_open in ((-0.0307, -0.0732), (-0.0585, -0.1423), (0.0743, 0.0725))
        )
        log_y = np.log(self._k) + log_r
        y, k_h = np.exp(log_y), self._k / p.h0
        steep = np.exp((3 - gamma) * (_LN_10 * log_c + np.log(np.maximum(f3, 1e-3)) + log_y))
        one = np.exp(_LN_10 * log_a + 3 * f1 * log_y) * (1 + heavy * f_nu)
        one /= 1 + np.exp(_LN_10 * log_b + f2 * log_y) + steep
        one /= 1 + 10 ** (5.2105 + 3.6902 * n) / (y * y)
        cold = delta * (1 + f_nu * 47.48 * k_h**2 / (1 + 1.5 * k_h**2))
        two = np.exp(np.maximum(beta * np.log1p(cold) - y * (2 + y) / 8, -200))
        return np.log(two / (1 + alpha * cold) + one / delta)
