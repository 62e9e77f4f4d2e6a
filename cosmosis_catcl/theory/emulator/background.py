"""The expansion rate and the linear growth, in plain numpy.

The expansion is pyccl's Friedmann equation, with massive neutrinos from their Fermi-Dirac integral,
so distances are computed and not learned. The growth solves

    d/dlna (a^2 E dD/dlna) = 3/2 Omega_m(a) a^2 E D

by finite differences. It is a baseline, whose small error the emulator learns.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import pyccl
from scipy.linalg.lapack import dtbtrs

from ...arrays import FloatArray
from ..parameters import CosmologicalParameters
from ..parameters.neutrinos import ccl_arguments
from ..splines import Spline
from ..universe import SampleError

_C = pyccl.physical_constants
#: Omega h^2 of photons at 1 K, and Boltzmann's constant in eV / K.
_PHOTONS = 4 * _C.STBOLTZ / _C.CLIGHT**3 / (_C.RHO_CRITICAL * _C.SOLAR_MASS / _C.MPC_TO_METER**3)
_BOLTZMANN = _C.KBOLTZ / _C.EV_IN_J
#: pyccl counts a neutrino lighter than this, in eV, as massless.
_LIGHTEST = 0.00017


@dataclass(frozen=True, eq=False)
class Background:
    """Tables on redshifts that are evenly spaced in ln(1 + z), from z = 0.

    Attributes:
        e: H / H0.
        matter: Omega_m(z), with massive neutrinos, and likewise `dark_energy`. Like the fits that
            use them, they neglect radiation.
        growth: D, which tends to a early in the matter era. `rate` is f = dlnD / dlna.
    """

    log_z: FloatArray
    e: FloatArray
    matter: FloatArray
    dark_energy: FloatArray
    growth: FloatArray
    rate: FloatArray

    def column(self, table: FloatArray, z: FloatArray) -> FloatArray:
        """One of the tables, interpolated to a column of redshifts."""
        return np.interp(np.log1p(z), self.log_z, table)


@cache
def _fermi_dirac() -> Spline:
    """ln of the energy of a neutrino species over that of a massless one, against ln(m / T)."""
    log_mass, p = np.arange(-10, 14, 0.05), np.arange(0.01, 45, 0.02)
    energy = np.hypot(p, np.exp(log_mass)[:, None]) @ (p**2 / (np.exp(p) + 1))
    return Spline(log_mass, np.log(energy * 0.02 * 120 / (7 * np.pi**4)))


@lru_cache(1)
def _species(mnu: float, split: str, nnu: float, tcmb: float) -> tuple[list[float], float]:
    """m / T today of each massive neutrino, and how much each adds to N_eff."""
    arguments = ccl_arguments(mnu, split, nnu, tcmb)
    masses = pyccl.nu_masses(m_nu=arguments["m_nu"], mass_split=arguments["mass_split"])
    temperature = arguments["T_ncdm"]
    ratios = [m / (temperature * tcmb * _BOLTZMANN) for m in masses if m > _LIGHTEST]
    return ratios, temperature**4 * (11 / 4) ** (4 / 3)


def background(p: CosmologicalParameters, log_z: FloatArray) -> Background:
    """The tables at `log_z` = ln(1 + z). It raises SampleError if there is no big bang."""
    ratios, share = _species(p.mnu, p.mass_split, p.nnu, p.tcmb) if p.mnu else ([], 0.0)
    photons = _PHOTONS * p.tcmb**4 / p.h0**2
    per_species = photons * 7 / 8 * (4 / 11) ** (4 / 3)
    radiation = photons + per_species * (p.nnu - share * len(ratios))
    x = np.exp(log_z)
    x2 = x * x
    matter = (p.omega_b + p.omega_c) * x2 * x
    for ratio in set(ratios):
        energy = np.exp(_fermi_dirac()(np.log(ratio) - log_z))
        matter += ratios.count(ratio) * per_species * share * energy * x2 * x2
    today = 1 - p.omega_k - radiation - matter[0]
    dark_energy = today * np.exp(3 * (1 + p.w + p.wa) * log_z + 3 * p.wa * (1 / x - 1))
    e2 = matter + dark_energy + (p.omega_k + radiation * x2) * x2
    if not e2.min() > 0:
        raise SampleError("this universe has no big bang")
    e, late = np.sqrt(e2), e2 - radiation * x2 * x2
    growth, rate = _growth(log_z, (e / x2)[::-1], (matter / e2)[::-1])
    return Background(log_z, e, matter / late, dark_energy / late, growth, rate)


def _growth(
    log_z: FloatArray, a2e: FloatArray, matter: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """D and f on ascending z, from a^2 E and Omega_m(a) on ascending a."""
    step, between = log_z[1], np.sqrt(a2e[1:] * a2e[:-1])
    bands = np.zeros((3, len(log_z)))
    bands[0, :2], bands[0, 2:] = 1, between[1:]
    bands[1, 1:-1] = -(between[1:] + between[:-1] + 1.5 * step**2 * (matter * a2e)[1:-1])
    bands[2, :-2] = between[:-1]
    # The growing mode among matter and radiation is D = a + 2/3 a_eq = a (1 + 2 / Omega_m(a)) / 3.
    first = np.zeros(len(log_z))
    first[0] = np.exp(-log_z[-1]) * (1 + 2 / matter[0]) / 3
    first[1] = first[0] + np.exp(-log_z[-2]) - np.exp(-log_z[-1])
    growth = dtbtrs(bands, first, uplo="L")[0][::-1]
    slopes = np.log(growth[:-1] / growth[1:]) / step
    rate = np.empty(len(growth))
    rate[1:-1] = (slopes[1:] + slopes[:-1]) / 2
    rate[0], rate[-1] = 2 * slopes[0] - rate[1], 2 * slopes[-1] - rate[-2]
    return growth, rate
