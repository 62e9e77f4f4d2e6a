"""catcl_cosmology: from cosmological parameters to distances, growth and power spectra."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec

from cosmosis.datablock import DataBlock

from ..errors import CatclError
from ..theory.cosmology import PARAMETERS, derived_parameters, make_cosmology, tabulate
from ..theory.spectra import REMEMBERED
from ..theory.universe import Universe
from .ini import Ini, plain_messages
from .options import POSITIVE, Module, choice, option
from .theory_block import COSMOLOGY, UNIVERSE_SECTIONS, write_universe
from .theory_samples import read_number, sampled

HALO_MODEL = "halo_model_parameters"
#: HMcode's parameters, by the standard library's names, for each version that has any.
FEEDBACK = {
    "mead2020_feedback": {"logt_agn": "HMCode_logT_AGN"},
    "mead2016": {"a": "HMCode_A_baryon", "eta": "HMCode_eta_baryon"},
    "mead2015": {"a": "HMCode_A_baryon", "eta": "HMCode_eta_baryon"},
}
#: Other programs' names for optional parameters. Taking no notice of one would go unseen.
OTHER_NAMES = {
    "w": ("w0", "w_0"),
    "wa": ("w_a",),
    "mnu": ("m_nu", "omnuh2", "omega_nu"),
    "omega_k": ("omk", "omegak"),
    "nnu": ("neff", "n_eff"),
}
#: The standard library's parameters that would change P(k), and that pyccl does not have.
UNMODELLED = ("n_run", "nrun", "nrunrun", "meffsterile")


@dataclass(frozen=True, kw_only=True)
class Options:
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


MODULE = Module(
    file="cosmology/catcl_cosmology.py",
    purpose="Compute distances, growth and matter power spectra with pyccl",
    explanation="It writes the standard sections, and needs no consistency module before it.",
    options=Options,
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

Values = tuple[tuple[str, float], ...]


class CosmologyStep:
    """Computes a cosmology, and remembers the last few by their parameters."""

    def __init__(self, options: Options, timed: bool) -> None:
        self._options = options
        self._computed = lru_cache(REMEMBERED)(self._compute)
        # To choose its fast-slow split, CosmoSIS repeats its first sample and times that.
        self._forget_first = timed

    def __call__(self, parameters: Values, halo: Values) -> tuple[Universe, Mapping[str, float]]:
        compute = self._compute if self._forget_first else self._computed
        self._forget_first = False
        return compute(parameters, halo)

    def _compute(self, parameters: Values, halo: Values) -> tuple[Universe, Mapping[str, float]]:
        options = self._options
        cosmology = make_cosmology(
            dict(parameters),
            options.transfer_function,
            options.matter_power_spectrum,
            mass_split=options.mass_split,
            camb_options={"kmax": options.camb_k_max, **self._feedback(dict(halo))},
        )
        return tabulate(cosmology), derived_parameters(cosmology)

    def _feedback(self, halo: Mapping[str, float]) -> dict[str, float | str]:
        default = "mead2020_feedback" if "logt_agn" in halo else "mead2020"
        version = self._options.halofit_version or default
        by_camb = self._options.matter_power_spectrum == "camb"
        names = FEEDBACK.get(version, {}) if by_camb else {}
        for name in halo.keys() - names.keys():
            versions = " or ".join(known for known in FEEDBACK if name in FEEDBACK[known])
            raise CatclError(
                f"[{HALO_MODEL}] {name} would have no effect; it needs "
                f"matter_power_spectrum = camb and halofit_version = {versions}"
            )
        return {"halofit_version": version} | {names[name]: halo[name] for name in halo}


@plain_messages()
def setup(block: DataBlock) -> CosmologyStep:
    ini, section = Ini.of_setup(block)
    options = section.parse(Options)
    where = f"[{section.name}]"
    if options.matter_power_spectrum == "camb" and options.transfer_function != "boltzmann_camb":
        raise CatclError(
            f"{where} matter_power_spectrum: camb needs transfer_function = boltzmann_camb"
        )
    if options.halofit_version and options.matter_power_spectrum != "camb":
        raise CatclError(f"{where} halofit_version: it needs matter_power_spectrum = camb")
    if options.transfer_function == "boltzmann_class" and not find_spec("classy"):
        raise CatclError(f"{where} transfer_function: boltzmann_class needs pip install classy")
    return CosmologyStep(options, ini.parser.getboolean("pipeline", "fast_slow", fallback=False))


def _present(block: DataBlock, section: str, names: Iterable[str]) -> Values:
    return tuple((n, read_number(block, section, n)) for n in names if block.has_value(section, n))


@sampled("catcl_cosmology")
def execute(block: DataBlock, step: CosmologyStep) -> None:
    for name, others in OTHER_NAMES.items():
        if not block.has_value(COSMOLOGY, name):
            for other, value in _present(block, COSMOLOGY, others):
                if value:
                    raise CatclError(f"[{COSMOLOGY}] {other} would have no effect; give {name}")
    for name, value in _present(block, COSMOLOGY, UNMODELLED):
        if value:
            raise CatclError(f"[{COSMOLOGY}] {name} would have no effect; use another module")
    halo = _present(block, HALO_MODEL, MODULE.inputs[HALO_MODEL])
    universe, derived = step(_present(block, COSMOLOGY, PARAMETERS), halo)
    write_universe(block, universe)
    for name, value in derived.items():
        if not block.has_value(COSMOLOGY, name):
            block[COSMOLOGY, name] = value
