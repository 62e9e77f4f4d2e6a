"""Builds a pyccl cosmology from CosmoSIS's parameters, and tabulates it as a Universe.

The tables hold H(z), the linear growth, and the linear and non-linear P(k, z). The amplitude may be
S_8 = sigma_8 sqrt(omega_m / 0.3). See "Cosmology" in docs/theory.md.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import isclose

import camb
import numpy as np
import pyccl
from camb.baseconfig import CAMBFortranError

from ..arrays import FloatArray
from ..errors import CatclError
from .universe import HUBBLE_DISTANCE, Expansion, Growth, Power, SampleError, Universe

REQUIRED = ("h0", "n_s", "omega_b")
DENSITIES = ("omega_m", "omega_c")
AMPLITUDES = ("sigma_8", "s_8", "a_s")
#: The optional parameters, with pyccl's names for them.
OPTIONAL = {"w": "w0", "wa": "wa", "mnu": "m_nu", "omega_k": "Omega_k", "nnu": "Neff"}
#: Another module may have derived `omega_lambda`. It is only checked.
PARAMETERS = (*REQUIRED, *DENSITIES, *AMPLITUDES, *OPTIONAL, "omega_lambda")

#: The tables reach past last scattering, for CMB lensing.
Z_MAX = 1200.0
# Steps of 0.035 in ln k follow the baryon wiggles to 1e-4; elsewhere far fewer serve.
_K = np.exp(np.r_[-9.9:-5:0.1, -5:0.25:0.035, 0.3:6.95:0.1])


@contextmanager
def _as_sample_error() -> Iterator[None]:
    """Turn the failures of pyccl and CAMB into SampleError."""
    try:
        yield
    except CatclError:
        raise
    except (pyccl.CCLError, camb.CAMBError, CAMBFortranError, ValueError) as error:
        raise SampleError(" ".join(str(error).split())) from None


def _check_names(parameters: Mapping[str, float], transfer_function: str) -> None:
    for names in (*((name,) for name in REQUIRED), DENSITIES, AMPLITUDES):
        if not any(name in parameters for name in names):
            raise CatclError(f"the cosmological parameters lack {' or '.join(names)}")
    if parameters["h0"] > 10:
        raise CatclError(f"h0 is {parameters['h0']:g}; give H0 / (100 km/s/Mpc), as in 0.7")
    if "a_s" in parameters and ("sigma_8" in parameters or "s_8" in parameters):
        raise CatclError("give only one of the cosmological parameters sigma_8, s_8 and a_s")
    if "a_s" in parameters and not transfer_function.startswith("boltzmann"):
        raise CatclError(f"transfer_function = {transfer_function} needs sigma_8 or s_8, not a_s")


def _consistent_value(
    parameters: Mapping[str, float], name: str, other: str, implied: float
) -> float:
    """The value of `name` that `other` implies. Both may be given only if they agree."""
    if not isclose(parameters.get(name, implied), implied, rel_tol=1e-3, abs_tol=2e-4):
        raise CatclError(
            f"the cosmological parameter {name} is {parameters[name]:g}, but {other} makes it "
            f"{implied:g}; give only one of them"
        )
    return implied


def make_cosmology(
    parameters: Mapping[str, float],
    transfer_function: str = "boltzmann_camb",
    matter_power_spectrum: str = "halofit",
    *,
    mass_split: str = "single",
    camb_options: Mapping[str, float | str] | None = None,
) -> pyccl.Cosmology:
    """The pyccl cosmology with these `cosmological_parameters`.

    Missing or conflicting names raise CatclError, and impossible values SampleError.
    """
    _check_names(parameters, transfer_function)
    for name in (*REQUIRED, *DENSITIES, *AMPLITUDES):
        if name != "n_s" and not parameters.get(name, 1) > 0:
            raise SampleError(f"{name} = {parameters[name]:g} is not positive")
    if parameters.get("mnu", 0) < 0:
        raise SampleError(f"mnu = {parameters['mnu']:g} is negative")
    common = {
        ccl_name: float(parameters[name])
        for name, ccl_name in OPTIONAL.items()
        if name in parameters
    }
    common |= {"h": parameters["h0"], "n_s": parameters["n_s"], "Omega_b": parameters["omega_b"]}
    with _as_sample_error():
        without_cdm = pyccl.Cosmology(Omega_c=0, sigma8=1, mass_split=mass_split, **common)
        omega_c = parameters.get("omega_c", 0)
        if "omega_m" in parameters:
            rest = parameters["omega_m"] - without_cdm["Omega_m"]
            omega_c = _consistent_value(parameters, "omega_c", "omega_m", rest)
        if omega_c <= 0:
            raise SampleError("baryons and neutrinos leave no room in omega_m for dark matter")
        omega_m = omega_c + without_cdm["Omega_m"]
        remainder = 1 - omega_m - without_cdm["Omega_k"]
        _consistent_value(parameters, "omega_lambda", "1 - omega_m - omega_k", remainder)
        sigma_8 = parameters.get("sigma_8")
        if "s_8" in parameters:
            implied = parameters["s_8"] * (0.3 / omega_m) ** 0.5
            sigma_8 = _consistent_value(parameters, "sigma_8", "s_8", implied)
        # CAMB's fluid cannot cross w = -1, which any w0-wa prior allows.
        dark_energy = {"dark_energy_model": "ppf" if parameters.get("wa") else "fluid"}
        return pyccl.Cosmology(
            Omega_c=omega_c,
            sigma8=sigma_8,
            A_s=parameters.get("a_s"),
            mass_split=mass_split,
            transfer_function=transfer_function,
            matter_power_spectrum=matter_power_spectrum,
            extra_parameters={"camb": {**dark_energy, **(camb_options or {})}},
            **common,
        )


def _expansion_rate(cosmology: pyccl.Cosmology, a: FloatArray) -> FloatArray:
    """H / H0. pyccl's own function first inverts its distances, which costs as much as halofit."""
    if cosmology.has_distances:
        return cosmology.h_over_h0(a)
    with np.errstate(invalid="ignore"):
        return np.sqrt(cosmology["Omega_g"] / cosmology.omega_x(a, "radiation")) / a**2


def _nonlinear(cosmology: pyccl.Cosmology) -> pyccl.Pk2D:
    """The non-linear spectrum. Halofit costs time per redshift, so it runs on every other one."""
    plain = cosmology.matter_power_spectrum_type == "halofit" and cosmology.baryons is None
    if cosmology.has_nonlin_power or not plain:
        return cosmology.get_nonlin_power()
    a, log_k, linear = cosmology.get_linear_power().get_spline_arrays()
    rows = np.unique(np.r_[0, len(a) - 1 : 0 : -2])
    columns = slice(None, None, 1 + len(log_k) // 600)
    thinned = pyccl.Pk2D(a_arr=a[rows], lk_arr=log_k[columns], pk_arr=np.log(linear[rows, columns]))
    return thinned.apply_halofit(cosmology)


def tabulate(cosmology: pyccl.Cosmology, z_max: float = Z_MAX) -> Universe:
    """The tables of a pyccl cosmology, with distances and growth to `z_max`."""
    if cosmology["sigma_0"]:
        raise CatclError("cosmologies with modified lensing (sigma_0) are not modelled")
    z = np.expm1(np.linspace(0, np.log1p(z_max), 400))
    a, h = 1 / (1 + z), cosmology["h"]
    with _as_sample_error():
        hubble = _expansion_rate(cosmology, a) * h / HUBBLE_DISTANCE
        if not np.all(hubble > 0):
            raise SampleError("this universe has no big bang")
        nonlinear = _nonlinear(cosmology)
        a_power = nonlinear.get_spline_arrays()[0][::-1]
        powers = [
            Power(np.abs(1 / a_power - 1), _K, spectrum(_K, a_power, cosmology))
            for spectrum in (cosmology.get_linear_power(), nonlinear)
        ]
        growth = Growth(z, cosmology.growth_factor(a), cosmology.growth_rate(a))
    omega_m, omega_b, omega_k = (cosmology[name] for name in ("Omega_m", "Omega_b", "Omega_k"))
    return Universe(h, omega_m, omega_b, omega_k, Expansion(z, hubble), growth, *powers)


def derived_parameters(cosmology: pyccl.Cosmology) -> dict[str, float]:
    """The matter densities, sigma_8 and S_8, whichever of them the cosmology was built from."""
    sigma_8 = cosmology["sigma8"]
    if not np.isfinite(sigma_8):
        with _as_sample_error():
            sigma_8 = cosmology.sigma8()
    return {
        "omega_m": cosmology["Omega_m"],
        "omega_c": cosmology["Omega_c"],
        "omega_nu": cosmology["Omega_nu_mass"],
        "sigma_8": sigma_8,
        "s_8": sigma_8 * (cosmology["Omega_m"] / 0.3) ** 0.5,
    }
