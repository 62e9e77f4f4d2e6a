"""The options of catcl_cosmology, and what it reads and writes."""

from dataclasses import dataclass

from .block_layout import COSMOLOGY, HALO_MODEL, UNIVERSE_SECTIONS
from .options import POSITIVE, Module, choice, option

#: HMcode's parameters, by the standard library's names, for each version that has any.
FEEDBACK = {
    "mead2020_feedback": {"logt_agn": "HMCode_logT_AGN"},
    "mead2016": {"a": "HMCode_A_baryon", "eta": "HMCode_eta_baryon"},
    "mead2015": {"a": "HMCode_A_baryon", "eta": "HMCode_eta_baryon"},
}


@dataclass(frozen=True, kw_only=True)
class CosmologyOptions:
    transfer_function: str = option(
        choice(
            "boltzmann_camb", "boltzmann_class", "eisenstein_hu", "eisenstein_hu_nowiggles", "bbks"
        ),
        "boltzmann_camb",
        "The linear spectrum, by pyccl's name. The fitting formulas need `sigma_8` or `s_8`.",
    )
    matter_power_spectrum: str = option(
        choice("halofit", "camb", "linear"),
        "halofit",
        "The non-linear spectrum, by pyccl's name. `camb` is the model in `halofit_version`.",
    )
    halofit_version: str | None = option(
        choice("mead2020", *FEEDBACK, "takahashi"),
        None,
        "For `matter_power_spectrum = camb`, by CAMB's name. The `mead` versions are HMcode.",
        shown="`mead2020_feedback` if `logt_agn` is given, else `mead2020`",
    )
    mass_split: str = option(
        choice("single", "equal", "normal", "inverted"),
        "single",
        "How `mnu` is shared among the neutrinos. The two hierarchies reject a mass too small.",
    )
    camb_k_max: float = option(
        POSITIVE, 10.0, "CAMB's highest k, in 1/Mpc. Beyond it the spectra are extrapolated."
    )


COSMOLOGY_MODULE = Module(
    file="cosmology/catcl_cosmology.py",
    purpose="Compute distances, growth and matter power spectra with pyccl",
    explanation="It writes the standard sections, and needs no consistency module before it.",
    options=CosmologyOptions,
    inputs={
        COSMOLOGY: {
            "h0": ("real", "H0 / (100 km/s/Mpc)"),
            "n_s": ("real", "Scalar spectral index"),
            "omega_b": ("real", "Baryon density"),
            "omega_m": ("real", "Matter density, with massive neutrinos; or omega_c"),
            "omega_c": ("real", "Cold dark matter density; or omega_m"),
            "sigma_8": ("real", "Amplitude; or s_8, or a_s"),
            "s_8": ("real", "sigma_8 (omega_m / 0.3)^0.5; or sigma_8, or a_s"),
            "a_s": ("real", "Primordial amplitude; or sigma_8, or s_8"),
            "w": ("real", "Dark energy equation of state today; -1 if absent"),
            "wa": ("real", "Its slope with 1 - a; 0 if absent"),
            "mnu": ("real", "Sum of the neutrino masses in eV; 0 if absent"),
            "omega_k": ("real", "Curvature; 0 if absent"),
            "nnu": ("real", "Effective number of neutrinos; 3.044 if absent"),
        },
        HALO_MODEL: {
            "logt_agn": ("real", "Feedback strength of mead2020_feedback; 7.8 if absent"),
            "a": ("real", "Concentration amplitude of mead2015 and mead2016; 3.13 if absent"),
            "eta": ("real", "Halo bloating of mead2015 and mead2016; 0.603 if absent"),
        },
    },
    outputs={
        COSMOLOGY: dict.fromkeys(
            ("omega_m", "omega_c", "omega_nu", "sigma_8", "s_8"), ("real", "Derived, if not given")
        ),
        **UNIVERSE_SECTIONS,
    },
)
