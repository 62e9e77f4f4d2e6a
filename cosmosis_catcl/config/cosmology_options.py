"""The options of catcl_cosmology, and what it reads and writes."""

from dataclasses import dataclass
from pathlib import Path

from ..theory.emulator import EMULATOR_ERROR
from ..theory.parameters import FEEDBACK, Method
from .block_layout import COSMOLOGY, DISTANCES, GROWTH, HALO_MODEL, UNIVERSE_SECTIONS
from .ini import Ini
from .options import BOOLEAN, NAMES, PATH, POSITIVE, Module, choice, option


@dataclass(frozen=True, kw_only=True)
class CosmologyOptions:
    transfer_function: str = option(
        choice(
            "boltzmann_camb", "boltzmann_class", "eisenstein_hu", "eisenstein_hu_nowiggles", "bbks"
        ),
        "boltzmann_camb",
        "The linear spectrum, by pyccl's name. The fitting formulas need `sigma_8` or `s_8`.",
    )
    matter_power_spectrum: str | None = option(
        choice("halofit", "camb", "linear"),
        None,
        "The non-linear spectrum, by pyccl's name. `camb` is the model in `halofit_version`.",
        shown="`camb` if `halofit_version` or a parameter of HMcode is given, else `halofit`",
    )
    halofit_version: str | None = option(
        choice("mead2020", *FEEDBACK, "takahashi"),
        None,
        "For `matter_power_spectrum = camb`, by CAMB's name. The `mead` versions are HMcode.",
        shown="`mead2020_feedback` if `logt_agn` is given, "
        "`mead2016` if `a` or `eta` is, else `mead2020`",
    )
    mass_split: str | None = option(
        choice("single", "equal", "normal", "inverted"),
        None,
        "How `mnu` is shared among the neutrinos. The two hierarchies reject a mass too small.",
        shown="equally among `num_massive_neutrinos`, else `single`",
    )
    camb_k_max: float = option(
        POSITIVE, 10.0, "CAMB's highest k, in 1/Mpc. Beyond it the spectra are extrapolated."
    )
    emulate: bool = option(
        BOOLEAN,
        False,
        "T: in setup, learn this module's exact output over the ranges of the values file, and "
        "serve the samples from that. See [the emulator](emulator.md).",
    )
    emulator_file: Path | None = option(
        PATH,
        None,
        "Where the emulator is kept. It is reused while the options, ranges, fixed values and "
        "library versions match.",
        shown="beside the chain",
    )
    emulator_error: float = option(
        POSITIVE,
        EMULATOR_ERROR,
        "The median fractional error at which [training](emulator.md#training) stops. A higher one "
        "saves time over wide priors, for data of modest precision.",
    )
    emulator_wider: bool = option(
        BOOLEAN,
        False,
        "Train no emulator if `emulator_file`, or the chain's folder, has one of wider ranges. A "
        "campaign sets this for its variants.",
    )
    replaced_by: tuple[str, ...] = option(
        NAMES, (), "Later modules that may replace this module's P(k) with their own."
    )

    @property
    def method(self) -> Method:
        return Method(
            self.transfer_function,
            self.matter_power_spectrum,
            self.halofit_version,
            self.mass_split,
            self.camb_k_max,
        )


def _typed(kind: str, **meanings: str) -> dict[str, tuple[str, str]]:
    return {name: (kind, meaning) for name, meaning in meanings.items()}


COSMOLOGY_MODULE = Module(
    file="cosmology/catcl_cosmology.py",
    purpose="Compute distances, growth and matter power spectra with pyccl",
    explanation="It writes the standard sections, and needs no consistency module before it.",
    options=CosmologyOptions,
    inputs={
        COSMOLOGY: _typed(
            "real",
            h0="H0 / (100 km/s/Mpc); or hubble",
            hubble="H0 in km/s/Mpc",
            n_s="Scalar spectral index",
            omega_b="Baryon density; or ombh2, or baryon_fraction",
            ombh2="omega_b h^2",
            baryon_fraction="omega_b / omega_m",
            omega_m="Matter density, with massive neutrinos; or ommh2, omega_c or omch2",
            ommh2="omega_m h^2",
            omega_c="Cold dark matter density",
            omch2="omega_c h^2",
            omega_lambda="1 - omega_m - omega_k",
            omlamh2="omega_lambda h^2",
            sigma_8="Amplitude; or s_8, a_s or log1e10as",
            s_8="sigma_8 (omega_m / 0.3)^0.5",
            a_s="Primordial amplitude at 0.05 / Mpc",
            log1e10as="ln(1e10 a_s)",
            w="Dark energy equation of state today; -1 if absent",
            wa="Its slope with 1 - a; 0 if absent",
            mnu="Sum of the neutrino masses in eV; or omnuh2, or omega_nu; 0 if absent",
            omega_nu="Density of massive neutrinos",
            omnuh2="omega_nu h^2",
            num_massive_neutrinos="How many share mnu equally; 1 if absent",
            omega_k="Curvature; 0 if absent",
            nnu="Effective number of neutrinos; 3.044 if absent",
            tcmb="CMB temperature in K; 2.7255 if absent",
            yhe="Helium mass fraction; from nucleosynthesis if absent",
            tau="Optical depth to reionisation; nothing here depends on it",
        ),
        HALO_MODEL: _typed(
            "real",
            logt_agn="Feedback strength of mead2020_feedback; 7.8 if absent",
            a="Concentration amplitude of mead2015 and mead2016; 3.13 if absent",
            eta="Halo bloating of mead2015 and mead2016; 0.98 - 0.12 a if only a is given",
        ),
    },
    outputs={
        COSMOLOGY: dict.fromkeys(
            (
                *("h0", "hubble", "omega_m", "omega_b", "omega_c", "omega_nu", "omega_lambda"),
                *("ommh2", "ombh2", "omch2", "omnuh2", "omlamh2", "baryon_fraction", "omega_k"),
                *("w", "wa", "mnu", "nnu", "tcmb", "sigma_8", "s_8", "sigma_12", "a_s"),
            ),
            ("real", "Derived, if not given"),
        )
        | _typed(
            "real",
            s_8_cmbl="sigma_8 (omega_m / 0.3)^0.25, which CMB lensing measures",
            massive_species="How many neutrinos stream freely in P(k); 0 for a fitting formula",
        ),
        **UNIVERSE_SECTIONS,
        DISTANCES: UNIVERSE_SECTIONS[DISTANCES]
        | _typed(
            "real 1d",
            d_c="Radial comoving distance in Mpc",
            d_v="Volume-averaged distance (z d_m^2 / h)^(1/3) in Mpc",
            rs_dv="rs_zdrag / d_v",
            f_ap="Alcock-Paczynski parameter d_m h",
        )
        | _typed(
            "real",
            zdrag="Redshift of the drag epoch",
            rs_zdrag="Comoving sound horizon there, in Mpc",
            rdrag="The same",
            zstar="Redshift of last scattering",
            rstar="Comoving sound horizon there, in Mpc",
            dastar="Transverse comoving distance to there, in Gpc",
            thetastar="100 times the angle of that horizon",
            cmbshift="CMB shift parameter",
            chistar="Radial comoving distance to the peak of visibility, in Mpc",
            age="Age of the universe in Gyr",
        ),
        GROWTH: UNIVERSE_SECTIONS[GROWTH]
        | _typed(
            "real 1d",
            a="Scale factors",
            sigma_8="sigma_8 at each redshift",
            fsigma_8="f sigma_8",
            h="H in km/s/Mpc",
            da="Angular diameter distance in Mpc",
            rs_dv="As in distances",
            f_ap="As in distances",
        ),
    },
)


def emulated_module(ini: Ini) -> str | None:
    """The section of the pipeline's catcl_cosmology, if that has ``emulate = T``."""
    ours = ini.options_of(COSMOLOGY_MODULE.file_name, CosmologyOptions)
    return next((name for name, options in ours.items() if options.emulate), None)
