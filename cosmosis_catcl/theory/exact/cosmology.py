"""Builds a pyccl cosmology from CosmoSIS's parameters, and tabulates it as a Universe.

The tables hold H(z), the linear growth, and the linear and non-linear P(k, z). See "Cosmology" in
docs/theory.md.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import camb
import numpy as np
import pyccl
from camb.baseconfig import CAMBFortranError

from ...arrays import FloatArray
from ...errors import CatclError, warn
from ..parameters import CosmologicalParameters, Method, canonical, ignored_by_method
from ..parameters.neutrinos import ccl_arguments
from ..universe import HUBBLE_DISTANCE, Expansion, Growth, Power, SampleError, Universe

#: The tables reach past last scattering, for CMB lensing.
Z_MAX = 1200.0
# Steps of 0.035 in ln k follow the baryon wiggles to 1e-4; elsewhere far fewer serve.
_K = np.exp(np.r_[-9.9:-5:0.1, -5:0.25:0.035, 0.3:6.95:0.1])


@contextmanager
def as_sample_error() -> Iterator[None]:
    """Turn the failures of pyccl and CAMB into SampleError."""
    try:
        yield
    except CatclError:
        raise
    except (pyccl.CCLError, camb.CAMBError, CAMBFortranError, ValueError) as error:
        raise SampleError(" ".join(str(error).split())) from None


def make_cosmology(
    parameters: Mapping[str, float],
    transfer_function: str = "boltzmann_camb",
    matter_power_spectrum: str = "halofit",
) -> pyccl.Cosmology:
    """The pyccl cosmology with these `cosmological_parameters`.

    Missing or conflicting names raise CatclError, and impossible values SampleError.
    """
    method = Method(transfer_function, matter_power_spectrum)
    cosmology = ccl_cosmology(canonical(parameters, method), method)
    fixed = {name: (value, value) for name, value in parameters.items()}
    for message in ignored_by_method(fixed, method, by_pyccl=True):
        warn(message)
    return cosmology


def ccl_cosmology(parameters: CosmologicalParameters, method: Method) -> pyccl.Cosmology:
    """The pyccl cosmology with these parameters, but for `yhe`, which pyccl does not have."""
    options = {
        # CAMB's fluid cannot cross w = -1, which any w0-wa prior allows.
        "dark_energy_model": "ppf" if parameters.wa else "fluid",
        "kmax": method.camb_k_max,
        "halofit_version": parameters.halofit_version,
        "HMCode_logT_AGN": parameters.logt_agn,
        "HMCode_A_baryon": parameters.hmcode_a,
        "HMCode_eta_baryon": parameters.hmcode_eta,
    }
    with as_sample_error():
        return pyccl.Cosmology(
            h=parameters.h0,
            Omega_b=parameters.omega_b,
            Omega_c=parameters.omega_c,
            Omega_k=parameters.omega_k,
            n_s=parameters.n_s,
            sigma8=parameters.sigma_8,
            A_s=parameters.a_s,
            w0=parameters.w,
            wa=parameters.wa,
            transfer_function=method.transfer_function,
            matter_power_spectrum=parameters.matter_power_spectrum,
            extra_parameters={"camb": {k: v for k, v in options.items() if v is not None}},
            **ccl_arguments(parameters.mnu, parameters.mass_split, parameters.nnu, parameters.tcmb),
        )


def _expansion_rate(cosmology: pyccl.Cosmology, a: FloatArray) -> FloatArray:
    """H / H0. pyccl's own function first inverts its distances, which costs as much as halofit."""
    if cosmology.has_distances:
        return cosmology.h_over_h0(a)
    with np.errstate(invalid="ignore"):
        return np.sqrt(cosmology["Omega_g"] / cosmology.omega_x(a, "radiation")) / a**2


def _spectra(cosmology: pyccl.Cosmology) -> tuple[pyccl.Pk2D, pyccl.Pk2D | None]:
    """pyccl's linear spectrum, and its non-linear one unless that is plain halofit, yet to run."""
    plain = cosmology.matter_power_spectrum_type == "halofit" and cosmology.baryons is None
    nonlinear = cosmology.get_nonlin_power() if cosmology.has_nonlin_power or not plain else None
    return cosmology.get_linear_power(), nonlinear


def _halofit(cosmology: pyccl.Cosmology, spectrum: pyccl.Pk2D) -> pyccl.Pk2D:
    """Halofit costs time per redshift, so it runs on every other one."""
    a, log_k, linear = spectrum.get_spline_arrays()
    rows = np.unique(np.r_[0, len(a) - 1 : 0 : -2])
    columns = slice(None, None, 1 + len(log_k) // 600)
    thinned = pyccl.Pk2D(a_arr=a[rows], lk_arr=log_k[columns], pk_arr=np.log(linear[rows, columns]))
    return thinned.apply_halofit(cosmology)


def tabulate(
    cosmology: pyccl.Cosmology,
    z_max: float = Z_MAX,
    spectra: tuple[pyccl.Pk2D, pyccl.Pk2D | None] | None = None,
) -> Universe:
    """The tables of a pyccl cosmology, with distances and growth to `z_max`.

    `spectra` are the linear spectrum and any non-linear one, if they have been computed already.
    """
    if cosmology["sigma_0"]:
        raise CatclError("cosmologies with modified lensing (sigma_0) are not modelled")
    z = np.expm1(np.linspace(0, np.log1p(z_max), 400))
    a, h = 1 / (1 + z), cosmology["h"]
    with as_sample_error():
        hubble = _expansion_rate(cosmology, a) * h / HUBBLE_DISTANCE
        if not np.all(hubble > 0):
            raise SampleError("this universe has no big bang")
        linear, nonlinear = spectra or _spectra(cosmology)
        if nonlinear is None:
            by_halofit = cosmology.matter_power_spectrum_type == "halofit"
            nonlinear = _halofit(cosmology, linear) if by_halofit else linear
        a_power = nonlinear.get_spline_arrays()[0][::-1]
        powers = [
            Power(np.abs(1 / a_power - 1), _K, spectrum(_K, a_power, cosmology))
            for spectrum in (linear, nonlinear)
        ]
        growth = Growth(z, cosmology.growth_factor(a), cosmology.growth_rate(a))
    omega_m, omega_b, omega_k = (cosmology[name] for name in ("Omega_m", "Omega_b", "Omega_k"))
    by_formula = str(cosmology.transfer_function_type).startswith(("eisenstein_hu", "bbks"))
    universe = Universe(
        h, omega_m, omega_b, omega_k, Expansion(z, hubble), growth, powers[0], powers[1]
    )
    species = 0 if by_formula else int(cosmology["N_nu_mass"])
    return replace(universe, omega_nu=cosmology["Omega_nu_mass"], massive_species=species)
