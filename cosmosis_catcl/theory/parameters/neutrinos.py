"""Converts between the sum of the neutrino masses and their density today, as pyccl has them.

Massive neutrinos are at 0.71611 times the CMB temperature, which gives Omega_nu h^2 = mnu / 93.14
eV once they are slow. Massless ones make up the rest of N_eff.
"""

from functools import lru_cache
from typing import Any

from ..universe import SampleError

#: The number of massive neutrinos for each way of sharing `mnu`.
MASSIVE = {"single": 1, "pair": 2, "equal": 3, "normal": 3, "inverted": 3}
HIERARCHIES = ("normal", "inverted")
T_CMB, N_EFF = 2.7255, 3.044


def ccl_arguments(mnu: float, mass_split: str, nnu: float, tcmb: float) -> dict[str, Any]:
    """The arguments of `pyccl.Cosmology` that describe the photons and neutrinos."""
    # As in CAMB, the massive ones are cooler if they would otherwise exceed N_eff by themselves.
    hottest = (4 / 11) ** (1 / 3) * (nnu / MASSIVE[mass_split]) ** 0.25 * (1 - 1e-9)
    thermal = {"Neff": nnu, "T_CMB": tcmb, "T_ncdm": min(0.71611, hottest)}
    if mass_split == "pair":
        return thermal | {"m_nu": [mnu / 2, mnu / 2], "mass_split": "list"}
    return thermal | {"m_nu": mnu, "mass_split": mass_split}


@lru_cache(16)
def density_of_mass(mnu: float, mass_split: str, nnu: float, tcmb: float) -> float:
    """Omega_nu h^2 of the massive neutrinos, whose masses sum to `mnu` in eV."""
    if mnu == 0:
        return 0.0
    import pyccl  # only now, because it is slow to import and the options need this module

    arguments = ccl_arguments(mnu, mass_split, nnu, tcmb)
    try:
        cosmology = pyccl.Cosmology(Omega_c=0.2, Omega_b=0.05, h=1, n_s=1, sigma8=1, **arguments)
    except (ValueError, pyccl.CCLError) as error:
        raise SampleError(str(error)) from None
    return cosmology["Omega_nu_mass"]


def mass_of_density(omnuh2: float, mass_split: str, nnu: float, tcmb: float) -> float:
    """The inverse of `density_of_mass`."""
    mnu = omnuh2 / density_of_mass(1.0, mass_split, nnu, tcmb)
    for _ in range(2):  # The density is nearly proportional to the mass.
        if density := density_of_mass(mnu, mass_split, nnu, tcmb):
            mnu *= omnuh2 / density
    return mnu


def standard_library_density(mnu: float, nnu: float, tcmb: float) -> float:
    """Omega_nu h^2 as the `consistency` module derives it, which shares N_eff among all three."""
    return mnu * (nnu / 3) ** 0.75 * (tcmb / T_CMB) ** 3 / 94.0641
