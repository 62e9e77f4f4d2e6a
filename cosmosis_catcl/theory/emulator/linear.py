"""Baselines for the linear spectrum and the scales of recombination, from fitting formulas."""

import numpy as np
from scipy.interpolate import CubicSpline

from ...arrays import FloatArray
from ..parameters import CosmologicalParameters
from ..parameters.neutrinos import MASSIVE
from ..universe import HUBBLE_DISTANCE

#: The pivot of a_s, in 1 / Mpc.
PIVOT = 0.05


def sound_horizon(p: CosmologicalParameters) -> float:
    """At the drag epoch, in Mpc, by equations 2 to 6 of Eisenstein & Hu (astro-ph/9709112).

    The density of radiation follows N_eff.
    """
    baryons, matter = p.omega_b * p.h0**2, (p.omega_b + p.omega_c) * p.h0**2
    heat = (p.tcmb / 2.7) ** 4
    radiation = heat * (1 + 0.2271 * p.nnu) / 1.6813
    z_equal, k_equal = 2.5e4 * matter / radiation, 0.0746 * matter / radiation**0.5
    b1, b2 = 0.313 * matter**-0.419 * (1 + 0.607 * matter**0.674), 0.238 * matter**0.223
    z_drag = 1345 * matter**0.251 / (1 + 0.659 * matter**0.828) * (1 + b1 * baryons**b2)
    drag, equal = (31.5e3 * baryons / heat / z for z in (z_drag, z_equal))
    ratio = ((1 + drag) ** 0.5 + (drag + equal) ** 0.5) / (1 + equal**0.5)
    return float(2 / (3 * k_equal) * (6 / equal) ** 0.5 * np.log(ratio))


def log_transfer(p: CosmologicalParameters, k: FloatArray) -> FloatArray:
    """ln T(k) without baryon wiggles, by equations 26 to 31 of the same paper."""
    matter, fraction = p.omega_m * p.h0**2, p.omega_b / p.omega_m
    horizon = 44.5 * np.log(9.83 / matter) / (1 + 10 * (p.omega_b * p.h0**2) ** 0.75) ** 0.5
    alpha = 1 - (0.328 * np.log(431 * matter) - 0.38 * np.log(22.3 * matter) * fraction) * fraction
    shape = matter * (alpha + (1 - alpha) / (1 + (0.43 * horizon * k) ** 4))
    q = k * (p.tcmb / 2.7) ** 2 / shape
    logarithm = np.log(2 * np.e + 1.8 * q)
    return -np.log1p((14.2 + 731 / (1 + 62.5 * q)) * q * q / logarithm)


def neutrino_growth(
    p: CosmologicalParameters, k: FloatArray, growth: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """p_cb, (D / (1 + y_fs))^0.7 and D, as in equations 10 to 14 of astro-ph/9710252.

    Their D is `growth` times 1 + z_eq. The paper is by Eisenstein & Hu, on massive neutrinos.
    """
    f, matter, heat = p.omega_nu / p.omega_m, p.omega_m * p.h0**2, (p.tcmb / 2.7) ** 2
    q = k * (heat / matter * MASSIVE[p.mass_split] / f)
    free = 1 + 17.2 * f * (1 + 0.488 * f ** (-7 / 6)) * q * q
    growth = growth * (1 + 2.5e4 * matter / heat**2)
    return (5 - (25 - 24 * f) ** 0.5) / 4, growth**0.7 * free**-0.7, growth


def log_free_streaming(p: CosmologicalParameters, k: FloatArray, growth: FloatArray) -> FloatArray:
    """ln of the factor by which massive neutrinos slow the growth of all matter."""
    power, x, growth = neutrino_growth(p, k, growth)
    cold = (1 - p.omega_nu / p.omega_m) ** (0.7 / power)
    return power / 0.7 * np.log((cold + x) * growth**-0.7)


def log_primordial(p: CosmologicalParameters, log_k: FloatArray) -> FloatArray:
    """ln of P(k) / (a_s T^2 D^2), in Mpc^3, with D = a in the matter era."""
    poisson = 0.4 * HUBBLE_DISTANCE**2 / (p.omega_m * p.h0**2)
    return np.log(2 * np.pi**2 * poisson**2 * PIVOT) + p.n_s * (log_k - np.log(PIVOT))


def quadrature(k: FloatArray) -> FloatArray:
    """Weights for an integral over ln k. A spline's stay accurate where the grid's step changes."""
    log_k = np.log(k)
    return CubicSpline(log_k, np.eye(len(k))).integrate(log_k[0], log_k[-1])


def tophat_squared(k: FloatArray, radii: FloatArray) -> FloatArray:
    """W^2(k R) of a sphere, (n_k, n_radii). Where it oscillates fast, its mean stands for it."""
    x = np.maximum(np.outer(k, radii), 1e-3)
    x3 = x * x * x
    mean, blend = 4.5 * (1 + x * x) / (x3 * x3), 1 / (1 + (8000 / x3) ** 3)
    return (1 - blend) * (3 * (np.sin(x) - x * np.cos(x)) / x3) ** 2 + blend * mean
