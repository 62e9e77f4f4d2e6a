"""HMcode in numpy, in under a millisecond, as a baseline for the non-linear spectrum.

The formulas are those of Mead et al. 2020 (arXiv:2009.01858), 2016 (arXiv:1602.02154) and 2015
(arXiv:1505.07833), with coarse quadratures. The emulator learns their ratio to the exact code, so
an error here costs nothing as long as it varies smoothly with the parameters.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import hyp2f1, sici

from ...arrays import FloatArray, IntArray
from ..parameters import CosmologicalParameters
from ..splines import Spline
from .background import Background
from .linear import log_transfer, neutrino_growth, quadrature, tophat_squared

#: A hundredth of a halo's mass, which sets its concentration, lies this many radii lower.
_CORE = 6
_STEP = np.log(100) / 3 / _CORE
#: ln of the radii at which sigma is found, in Mpc. All but the first `_CORE` are those of haloes.
_LOG_R = np.log(150.0) + _STEP * np.arange(-40, 1)
_VOLUME = 4 * np.pi / 3 * np.exp(3 * _LOG_R[_CORE:])
#: The step in ln k of the one-halo term, and how many times finer the table of profiles is.
_K_STEP, _FINE = 0.36, 9
_LOG_RV, _LOG_C = np.arange(-7, 5, _K_STEP / _FINE), np.arange(0, 6, 0.1)
#: Against ln R on the grid, the matrix that gives the derivative of a spline.
_KNOTS = Spline(_LOG_R, np.eye(len(_LOG_R)))
_SLOPE = ((_KNOTS(_LOG_R + 1e-4) - _KNOTS(_LOG_R - 1e-4)) / 2e-4).T


@dataclass(frozen=True, eq=False)
class _Haloes:
    """Arrays (n_z, n_haloes), but for the column `n_eff`.

    Attributes:
        weight: Each halo's share of the mass, times its Lagrangian volume.
        log_c: ln of its concentration over the least one.
        n_eff: The slope of the linear spectrum where nu = 1.
    """

    log_nu: FloatArray
    weight: FloatArray
    log_rv: FloatArray
    log_c: FloatArray
    n_eff: FloatArray


def _cell(grid: FloatArray, x: FloatArray) -> tuple[IntArray, FloatArray]:
    position = np.minimum(np.maximum((x - grid[0]) / (grid[1] - grid[0]), 0), len(grid) - 1.001)
    cell = position.astype(np.intp)
    return cell, position - cell


def _profile_table(log_k: FloatArray) -> np.ndarray:
    """The NFW profile in Fourier space. There is a row for each c and r_v, which runs over k."""
    steps = np.arange(len(_LOG_RV) + _FINE * (len(log_k) - 1))
    y, c = np.exp(log_k[0] + _LOG_RV[0] + steps * _K_STEP / _FINE), np.exp(_LOG_C)[:, None]
    x = y / c
    (si_x, ci_x), (si_y, ci_y) = sici(x), sici(x + y)
    u = np.cos(x) * (ci_y - ci_x) + np.sin(x) * (si_y - si_x) - np.sin(y) / (x + y)
    u /= np.log1p(c) - c / (1 + c)
    columns = np.arange(len(_LOG_RV))[:, None] + _FINE * np.arange(len(log_k))
    return np.ascontiguousarray(u[:, columns].reshape(-1, len(log_k)), np.float32)


class HMcode:
    """ln(P_nl / P_lin) on redshifts `z`, and on the first `count` of the wavenumbers `k`."""

    def __init__(self, z: FloatArray, k: FloatArray, count: int) -> None:
        self._z, self._all_k, self._k = z[:, None], k, k[:count]
        log_k, steps = np.log(k), quadrature(k)
        self._spheres = tophat_squared(k, np.exp(_LOG_R)) * steps[:, None]
        self._displacement = (steps / (3 * k**2))[:, None]
        self._displacement_100 = tophat_squared(k, np.array([143.0])) * self._displacement
        gaussian = np.exp(-np.minimum(8 * (log_k[:count, None] - log_k) ** 2, 200))
        gaussian *= steps
        self._smooth = gaussian / gaussian.sum(axis=1)[:, None]
        top = log_k[count - 1]
        nodes = top - _K_STEP * np.arange(max(4, (top + 5) // _K_STEP))[::-1]
        self._profiles = _profile_table(nodes)
        self._from_nodes = Spline(nodes, np.eye(len(nodes)))(np.maximum(log_k[:count], nodes[0])).T

    def __call__(
        self, p: CosmologicalParameters, back: Background, delta: FloatArray
    ) -> FloatArray:
        """`delta` is k^3 P_lin / 2 pi^2, on all the wavenumbers."""
        log_sigma = 0.5 * np.log(self._cold(p, delta) @ self._spheres)
        sigma_8 = np.exp(log_sigma @ _KNOTS(np.log([8 / p.h0])).T)
        model = self._mead2020 if p.halofit_version.startswith("mead2020") else self._mead2016
        return model(p, back, delta, log_sigma, sigma_8)

    def _cold(self, p: CosmologicalParameters, delta: FloatArray) -> FloatArray:
        """The spectrum of the matter from which haloes form."""
        if not p.omega_nu or p.halofit_version == "mead2015":
            return delta
        power, x, _ = neutrino_growth(p, self._all_k, 1 / (1 + self._z))
        cold = (1 - p.omega_nu / p.omega_m) ** (0.7 / power)
        return delta * np.exp(2 * power / 0.7 * np.log((1 + x) / (cold + x)))

    def _haloes(
        self, p: CosmologicalParameters, back: Background, log_nu: FloatArray, delta_v: FloatArray
    ) -> _Haloes:
        """The haloes of Sheth & Tormen, from ln(delta_c / sigma) at each radius."""
        z, slope = self._z, log_nu @ _SLOPE
        nu2 = 0.707 * np.exp(2 * np.minimum(log_nu[:, _CORE:], 2.8))
        share = 0.25708 * (1 + nu2**-0.3) * np.exp(-nu2 / 2) * np.sqrt(nu2) * slope[:, _CORE:]
        rows, i = np.arange(len(z)), (log_nu[:, 1:-1] < 0).sum(axis=1)
        below, above = log_nu[rows, i], log_nu[rows, i + 1]
        t = np.minimum(np.maximum(below / (below - above), 0), 1)
        n_eff = 2 * (slope[rows, i] * (1 - t) + slope[rows, i + 1] * t)[:, None] - 3

        # A halo forms when a hundredth of its mass collapses, but not in the future. That corner
        # is rounded, or the coarse sum over haloes would not be smooth.
        growth, core = back.column(back.growth, z), log_nu[:, :-_CORE]
        ago = np.interp(-core - np.log(growth), -np.log(back.growth), back.log_z) - np.log1p(z)
        ago = np.where(core > 0, -core / back.column(back.rate, z), ago)
        log_c = np.maximum(ago, 0) + 0.03 * np.log1p(np.exp(-np.abs(ago) / 0.03))
        # Dolag's factor, for a growth history unlike that of flat LCDM.
        standard = hyp2f1(1 / 3, 1, 11 / 6, (1 - 1 / p.omega_m) / (1 + z) ** 3) / (1 + z)
        history = np.log(standard / growth * 11 * np.interp(np.log(11), back.log_z, back.growth))
        older = {"mead2016": 1.5 * history[0], "mead2015": history[0]}
        log_c += older.get(p.halofit_version, history) * (z < 10)
        log_rv = _LOG_R[_CORE:] - np.log(delta_v) / 3
        return _Haloes(log_nu[:, _CORE:], share * (_VOLUME * _STEP), log_rv, log_c, n_eff)

    def _profile(self, log_rv: FloatArray, log_c: FloatArray) -> np.ndarray:
        """The profiles (n_z, n_haloes, n_nodes), by bilinear interpolation."""
        (i, s), (j, t), n = _cell(_LOG_C, log_c), _cell(_LOG_RV, log_rv), len(_LOG_RV)
        rows = self._profiles.take((i * n + j)[..., None] + (0, 1, n, n + 1), axis=0)
        both = s * t
        weights = np.stack([1 - s - t + both, t - both, s - both, both], axis=-1, dtype=np.float32)
        return (weights[..., None, :] @ rows)[..., 0, :]

    def _one_halo(self, haloes: _Haloes, u: np.ndarray) -> FloatArray:
        on_nodes = (haloes.weight[:, None] @ (u * u))[:, 0]
        return np.exp(np.log(np.abs(on_nodes) + 1e-30) @ self._from_nodes)

    def _mead2020(
        self,
        p: CosmologicalParameters,
        back: Background,
        delta: FloatArray,
        log_sigma: FloatArray,
        sigma_8: FloatArray,
    ) -> FloatArray:
        z, k, f_nu = self._z, self._k, p.omega_nu / p.omega_m
        # The fits to spherical collapse are for a universe without radiation.
        growth = back.growth - (back.growth[-1] - np.exp(-back.log_z[-1]))
        integral = (np.cumsum(growth[::-1])[::-1] - growth / 2) * back.log_z[1] + growth[-1]
        x, y = (1 - back.column(table, z) * (1 + z) for table in (growth, integral))
        log_m = np.log10(back.column(back.matter, z))
        delta_c = 1.0001 - x * (0.0647 + 0.0417 * x) + 0.0646 * y
        delta_c += log_m * (-0.0069 + x * (0.0312 * x - 0.0208) + 0.0021 * y)
        delta_v = 1 + log_m * (-0.79 + x * (2.51 * x - 10.17) + 6.51 * y)
        delta_v += log_m**2 * (-1.89 + x * (0.38 + 18.8 * x) - 15.87 * y)
        log_nu = np.log(delta_c * (1.6865 * (1 - 0.041 * f_nu))) - log_sigma
        delta_v = np.maximum(delta_v, 0.1) * (177.65 * (1 + 0.763 * f_nu))
        haloes = self._haloes(p, back, log_nu, delta_v)

        x = (k / p.h0) ** 4 * (sigma_8**1.013 / 0.05618) ** 4
        factor = k**3 / (2 * np.pi**2) * x / ((1 + x) * delta[:, : len(k)])
        bloated = haloes.log_rv + 0.1281 * sigma_8**-0.3644 * haloes.log_nu
        u = self._profile(bloated, haloes.log_c + np.log(5.196))
        one = self._one_halo(haloes, u) * factor * (1 - f_nu) ** 2
        ratio = delta[0] * self._all_k ** -(3 + p.n_s) * np.exp(-2 * log_transfer(p, self._all_k))
        wiggles = 1 - self._smooth @ ratio / ratio[: len(k)]
        two = 1 + (np.exp(-np.minimum(k * k * (delta @ self._displacement), 50)) - 1) * wiggles
        x = (k / p.h0) ** 2.853 * (sigma_8**1.089 / 0.05699) ** 2.853
        two *= 1 - np.minimum(0.2696 * sigma_8**0.9403, 0.99) * x / (1 + x)
        alpha = np.clip(1.875 * 1.603**haloes.n_eff, 0.5, 2)
        boost = np.log(np.exp(alpha * np.log(two)) + np.exp(alpha * np.log(one))) / alpha
        if p.halofit_version == "mead2020_feedback":
            plain = self._one_halo(haloes, self._profile(haloes.log_rv, haloes.log_c + np.log(4)))
            heated = self._one_halo(haloes, self._with_feedback(p, haloes))
            boost += np.log((1 + heated * factor) / (1 + plain * factor * (1 - f_nu) ** 2))
        return boost

    def _with_feedback(self, p: CosmologicalParameters, haloes: _Haloes) -> np.ndarray:
        """The profiles of haloes that have formed stars and expelled gas."""
        z, theta, f_b = self._z, (p.logt_agn or 7.8) - 7.8, p.omega_b / p.omega_m
        least_c = np.log(3.44 - 0.496 * theta) - np.log(10) * z * (0.0671 + 0.0371 * theta)
        stars = np.minimum((0.0201 - 0.003 * theta) * 10 ** (z * (0.409 + 0.0224 * theta)), f_b)
        mass = 2.775e11 * p.omega_m * p.h0**3 * _VOLUME  # in Msun / h
        held = (mass / 10 ** (13.87 + 1.81 * theta + z * (0.195 * theta - 0.108))) ** 2
        u = self._profile(haloes.log_rv, haloes.log_c + least_c)
        u *= (p.omega_c / p.omega_m + (f_b - stars) * held / (1 + held))[..., None].astype(u.dtype)
        u += stars[..., None].astype(u.dtype)
        return u

    def _mead2016(
        self,
        p: CosmologicalParameters,
        back: Background,
        delta: FloatArray,
        log_sigma: FloatArray,
        cold_8: FloatArray,
    ) -> FloatArray:
        """Also the version of 2015, which lacks the terms for neutrinos."""
        k, matter = self._k, back.column(back.matter, self._z)
        f_nu, sigma_v = p.omega_nu / p.omega_m, np.sqrt(delta @ self._displacement)
        sigma_8 = cold_8 * (1 - f_nu * (p.halofit_version == "mead2016"))
        delta_c, delta_v = 1.59 + 0.0314 * np.log(sigma_8), 418 * matter**-0.352
        damping, scale, base = 0.188 * sigma_8**4.29, 2.93, 1.77
        if p.halofit_version == "mead2016":
            delta_c *= (1 + 0.262 * f_nu) * (1 + 0.0123 * np.log10(matter))
            delta_v *= 1 + 0.916 * f_nu
            damping = 0.0095 * (p.h0**2 * delta @ self._displacement_100) ** (1.37 / 2)
            scale, base = 3.24, 1.85
        haloes = self._haloes(p, back, np.log(delta_c) - log_sigma, delta_v)
        bloated = haloes.log_rv + ((p.hmcode_eta or 0.603) - 0.3 * sigma_8) * haloes.log_nu
        u = self._profile(bloated, haloes.log_c + np.log(p.hmcode_a or 3.13))
        one = self._one_halo(haloes, u) * k**3 / (2 * np.pi**2 * delta[:, : len(k)])
        one *= -np.expm1(-((k * sigma_v / 0.584) ** 2))
        damping = np.clip(damping, 1e-3, 0.99)
        two = 1 - damping * np.tanh(k * sigma_v / np.sqrt(damping)) ** 2
        alpha = np.clip(scale * base**haloes.n_eff, 0.5, 2)
        return np.log(two**alpha + one**alpha) / alpha
