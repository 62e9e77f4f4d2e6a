"""Runs CAMB for a pyccl cosmology: the matter spectra, f sigma_8 and the thermal history.

The settings are those with which pyccl runs CAMB, so the spectra equal pyccl's. It is run from here
because pyccl fixes the helium fraction, and keeps nothing of CAMB's results but the spectra.
"""

from dataclasses import dataclass

import camb
import numpy as np
import pyccl

from ...arrays import FloatArray
from ..parameters.neutrinos import N_EFF, T_CMB

#: CAMB's derived parameters that we pass on, in the units of the standard library's `distances`.
_DERIVED = ("age", "zstar", "rstar", "thetastar", "DAstar", "zdrag", "rdrag")
THERMAL_NAMES = (*(name.lower() for name in _DERIVED), "chistar")


@dataclass(frozen=True, eq=False)
class CambOutput:
    """The spectra, and `rate` = f sigma_8 / sigma_8 on ascending `z`.

    `nonlinear` is None unless CAMB's own non-linear model was asked for.
    """

    linear: pyccl.Pk2D
    nonlinear: pyccl.Pk2D | None
    a_s: float
    z: FloatArray
    rate: FloatArray
    thermal: dict[str, float]


def _background_settings(cosmology: pyccl.Cosmology, yhe: float | None) -> camb.CAMBparams:
    if hasattr(camb.config, "AccuracyTarget"):
        camb.config.AccuracyTarget = 0  # CAMB 1's accuracy, which pyccl asks CAMB 2 for
    h, count = cosmology["h"], int(cosmology["N_nu_mass"])
    masses = np.array(cosmology["m_nu"][:count])
    settings = camb.CAMBparams(
        H0=100 * h,
        ombh2=cosmology["Omega_b"] * h**2,
        omch2=cosmology["Omega_c"] * h**2,
        omnuh2=cosmology["Omega_nu_mass"] * h**2,
        omk=cosmology["Omega_k"],
        TCMB=cosmology["T_CMB"],
        share_delta_neff=False,
        num_nu_massless=cosmology["N_nu_rel"],
        num_nu_massive=count,
        nu_mass_eigenstates=count,
        **dict.fromkeys(("WantCls", "DoLensing", "Want_CMB", "Want_CMB_lensing"), False),
    )
    settings.nu_mass_numbers = [1] * count
    settings.nu_mass_fractions = masses / masses.sum()
    # Each massive neutrino counts towards N_eff with the fourth power of its temperature.
    settings.nu_mass_degeneracies = [cosmology["T_ncdm"] ** 4 * (11 / 4) ** (4 / 3)] * count
    baryons = settings.ombh2 * (T_CMB / settings.TCMB) ** 3
    settings.YHe = yhe or camb.bbn.get_predictor().Y_He(baryons, cosmology["Neff"] - N_EFF)
    model = cosmology["extra_parameters"]["camb"]["dark_energy_model"]
    settings.set_dark_energy(w=cosmology["w0"], wa=cosmology["wa"], dark_energy_model=model)
    return settings


def _thermal(results: camb.CAMBdata) -> dict[str, float]:
    derived = results.get_derived_params()
    chistar = results.tau0 - results.tau_maxvis
    return dict(zip(THERMAL_NAMES, [*(derived[name] for name in _DERIVED), chistar], strict=True))


def thermal_history(cosmology: pyccl.Cosmology, yhe: float | None) -> dict[str, float]:
    """`THERMAL_NAMES`, without the spectra. It takes about 10 ms."""
    return _thermal(camb.get_background(_background_settings(cosmology, yhe)))


def _spectrum(results: camb.CAMBdata, *, nonlinear: bool) -> pyccl.Pk2D:
    k_h, z, power = results.get_linear_matter_power_spectrum(nonlinear=nonlinear)
    h = results.Params.h
    a, log_power = 1 / (1 + z[::-1]), np.log(power[::-1] / h**3)
    return pyccl.Pk2D(a_arr=a, lk_arr=np.log(k_h * h), pk_arr=log_power)


def camb_transfers(
    cosmology: pyccl.Cosmology, yhe: float | None, z: FloatArray | None = None
) -> camb.CAMBdata:
    """CAMB's transfer functions, which take most of its time, at ascending `z` or else pyccl's.

    They serve every cosmology that differs only in its amplitude, n_s and HMcode's parameters.
    """
    falling = np.abs(1 / np.sort(cosmology.get_pk_spline_a()) - 1) if z is None else z[::-1]
    settings = _background_settings(cosmology, yhe)
    settings.set_for_lmax(5000, lens_potential_accuracy=0)
    k_max = cosmology["extra_parameters"]["camb"]["kmax"]
    settings.set_matter_power(redshifts=list(falling), kmax=k_max, silent=True)
    return camb.get_transfer_functions(settings)


def run_camb(
    cosmology: pyccl.Cosmology, yhe: float | None, transfers: camb.CAMBdata | None = None
) -> CambOutput:
    """Run CAMB with the options in the cosmology's `extra_parameters`, or only finish its run."""
    options = dict(cosmology["extra_parameters"]["camb"])
    del options["dark_energy_model"], options["kmax"]
    by_sigma_8 = np.isfinite(cosmology["sigma8"])
    results = camb_transfers(cosmology, yhe) if transfers is None else transfers
    a_s = 2.1e-9 if by_sigma_8 else cosmology["A_s"]
    results.Params.InitPower.set_params(As=a_s, ns=cosmology["n_s"])
    if by_sigma_8:
        results.calc_power_spectra()
        found = pyccl.sigma8(cosmology, p_of_k_a=_spectrum(results, nonlinear=False))
        results.Params.InitPower.As *= (cosmology["sigma8"] / found) ** 2
    own_model = cosmology.matter_power_spectrum_type == "camb"
    if own_model:
        results.Params.NonLinear = camb.model.NonLinear_pk
        results.Params.NonLinearModel.set_params(**options)
    results.calc_power_spectra()
    return CambOutput(
        _spectrum(results, nonlinear=False),
        _spectrum(results, nonlinear=True) if own_model else None,
        results.Params.InitPower.As,
        np.array(results.transfer_redshifts)[::-1],
        (results.get_fsigma8() / results.get_sigma8())[::-1],
        _thermal(results),
    )
