"""catcl_cosmology: from cosmological parameters to distances, growth and power spectra."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from importlib.util import find_spec

from cosmosis.datablock import DataBlock

from ..config.block_layout import COSMOLOGY, HALO_MODEL
from ..config.cosmology_options import COSMOLOGY_MODULE, FEEDBACK, CosmologyOptions
from ..errors import CatclError
from ..theory.cosmology import PARAMETERS, derived_parameters, make_cosmology, tabulate
from ..theory.spectra import CACHED_COSMOLOGIES
from ..theory.universe import Universe
from .block import write_universe
from .compat import ini_of_setup, plain_messages, times_first_sample
from .samples import execute_function, read_number

#: Other programs' names for optional parameters. They are refused, not silently ignored.
OTHER_NAMES = {
    "w": ("w0", "w_0"),
    "wa": ("w_a",),
    "mnu": ("m_nu", "omnuh2", "omega_nu"),
    "omega_k": ("omk", "omegak"),
    "nnu": ("neff", "n_eff"),
}
#: The standard library's parameters that would change P(k), and that pyccl does not have.
UNMODELLED = ("n_run", "nrun", "nrunrun", "meffsterile")


NamedValues = tuple[tuple[str, float], ...]


class CosmologyStep:
    """Computes a cosmology, and caches the last few by their parameters."""

    def __init__(self, options: CosmologyOptions, skip_first_cache: bool) -> None:
        self._options = options
        self._cached = lru_cache(CACHED_COSMOLOGIES)(self._compute)
        self._skip_cache = skip_first_cache

    def __call__(
        self, parameters: NamedValues, halo: NamedValues
    ) -> tuple[Universe, Mapping[str, float]]:
        compute = self._compute if self._skip_cache else self._cached
        self._skip_cache = False
        return compute(parameters, halo)

    def _compute(
        self, parameters: NamedValues, halo: NamedValues
    ) -> tuple[Universe, Mapping[str, float]]:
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
    ini, section = ini_of_setup(block)
    options = section.parse(CosmologyOptions)
    where = f"[{section.name}]"
    if options.matter_power_spectrum == "camb" and options.transfer_function != "boltzmann_camb":
        raise CatclError(
            f"{where} matter_power_spectrum: camb needs transfer_function = boltzmann_camb"
        )
    if options.halofit_version and options.matter_power_spectrum != "camb":
        raise CatclError(f"{where} halofit_version: it needs matter_power_spectrum = camb")
    if options.transfer_function == "boltzmann_class" and not find_spec("classy"):
        raise CatclError(f"{where} transfer_function: boltzmann_class needs pip install classy")
    return CosmologyStep(options, times_first_sample(ini))


def _read_present(block: DataBlock, section: str, names: Iterable[str]) -> NamedValues:
    return tuple((n, read_number(block, section, n)) for n in names if block.has_value(section, n))


@execute_function("catcl_cosmology")
def execute(block: DataBlock, step: CosmologyStep) -> None:
    for name, others in OTHER_NAMES.items():
        if not block.has_value(COSMOLOGY, name):
            for other, value in _read_present(block, COSMOLOGY, others):
                if value:
                    raise CatclError(f"[{COSMOLOGY}] {other} would have no effect; give {name}")
    for name, value in _read_present(block, COSMOLOGY, UNMODELLED):
        if value:
            raise CatclError(f"[{COSMOLOGY}] {name} would have no effect; use another module")
    halo = _read_present(block, HALO_MODEL, COSMOLOGY_MODULE.inputs[HALO_MODEL])
    universe, derived = step(_read_present(block, COSMOLOGY, PARAMETERS), halo)
    write_universe(block, universe)
    for name, value in derived.items():
        if not block.has_value(COSMOLOGY, name):
            block[COSMOLOGY, name] = value
