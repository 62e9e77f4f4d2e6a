"""catcl_cosmology: from cosmological parameters to distances, growth and power spectra."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from importlib.util import find_spec

from cosmosis.datablock import DataBlock

from ..config.block_layout import HALO_MODEL
from ..config.cosmology_options import CosmologyOptions
from ..errors import CatclError, error_context
from ..theory.emulator.model import Emulator
from ..theory.exact.solution import Solution, solve
from ..theory.parameters import (
    HALO_NAMES,
    NEUTRINOS,
    CosmologicalParameters,
    Method,
    MissingParameterError,
    canonical,
)
from ..theory.spectra import CACHED_COSMOLOGIES
from ..theory.universe import SampleError
from .compat import (
    communicator_of_chain,
    ini_of_setup,
    plain_messages,
    smp_processes,
    times_first_sample,
)
from .cosmology_output import CosmologyOutput
from .emulation import emulator_path, obtain_emulator
from .ranges import Ranges
from .samples import execute_function
from .values import (
    CONSISTENCY,
    TypedParameter,
    extremes,
    other_modules,
    pipeline_in_setup,
    read_cosmology,
    typed_cosmology,
)


class CosmologyStep:
    """Computes a cosmology with `solver`, and caches the last few by their parameters."""

    def __init__(
        self,
        method: Method,
        solver: Callable[[CosmologicalParameters], Solution],
        typed: Collection[str] = (),
        *,
        skip_first_cache: bool = False,
    ) -> None:
        self.method, self.solver, self._typed = method, solver, frozenset(typed)
        self._cached = lru_cache(CACHED_COSMOLOGIES)(self._compute)
        self._skip_cache = skip_first_cache
        #: The cosmology of the last sample.
        self.latest: CosmologicalParameters | None = None

    def __call__(self, raw: Mapping[str, float]) -> CosmologyOutput:
        compute = self._compute if self._skip_cache else self._cached
        self._skip_cache = False
        output = compute(tuple(raw.items()))
        self.latest = output.parameters
        return output

    def read(self, block: DataBlock) -> dict[str, float]:
        """The values to call this with."""
        return read_cosmology(block)

    def _compute(self, raw: tuple[tuple[str, float], ...]) -> CosmologyOutput:
        parameters = canonical(dict(raw), self.method, self._typed)
        return CosmologyOutput(parameters, self.solver(parameters))


class EmulatedStep(CosmologyStep):
    """Serves a sample from the emulator, or exactly if that would have to extrapolate or guess."""

    def __init__(self, exact: CosmologyStep, ranges: Ranges, emulator: Emulator) -> None:
        super().__init__(exact.method, exact.solver, exact._typed)
        self._ranges, self._emulator, self._skip_cache = ranges, emulator, exact._skip_cache
        self._told: set[str] = set()

    def read(self, block: DataBlock) -> dict[str, float]:
        return self._ranges.read(block)

    def _compute(self, raw: tuple[tuple[str, float], ...]) -> CosmologyOutput:
        parameters = canonical({k: v for k, v in raw if "--" not in k}, self.method, self._typed)
        covered = self._ranges.cover(dict(raw))
        if covered and (solution := self._emulator(parameters)):
            return CosmologyOutput(parameters, solution)
        where = "where the exact code may fail" if covered else "outside the emulator's ranges"
        if where not in self._told:
            self._told.add(where)
            print(f"catcl_cosmology: a sample lies {where}. Such samples run the exact code.")
        return CosmologyOutput(parameters, self.solver(parameters))


def _check_options(method: Method) -> None:
    by_camb = method.transfer_function == "boltzmann_camb"
    if method.matter_power_spectrum == "camb" and not by_camb:
        raise CatclError("matter_power_spectrum: camb needs transfer_function = boltzmann_camb")
    if method.halofit_version and not (by_camb and method.matter_power_spectrum in (None, "camb")):
        raise CatclError(
            "halofit_version: it needs transfer_function = boltzmann_camb and "
            "matter_power_spectrum = camb"
        )
    if method.transfer_function == "boltzmann_class" and not find_spec("classy"):
        raise CatclError("transfer_function: boltzmann_class needs pip install classy")


def _check_values(typed: Mapping[str, TypedParameter], method: Method) -> None:
    """Refuse a values file that is incomplete, or contradicts itself anywhere in its ranges.

    If an unknown module comes first it may set any parameter, and the first sample must show that.
    """
    earlier = set(other_modules(earlier_only=True))
    if not typed or earlier - {CONSISTENCY}:
        return
    if earlier:
        # It derives the curvature and the neutrinos' density, if absent, from what is left over.
        spare = [] if "omega_k" in typed else ["omega_lambda", "omlamh2"]
        spare += [] if typed.keys() & NEUTRINOS else ["omega_c", "omch2"]
        typed = {name: item for name, item in typed.items() if name not in spare}
    for values in extremes(typed):
        with suppress(SampleError, *([MissingParameterError] if earlier else [])):
            canonical(values, method)


def _describe(typed: Mapping[str, TypedParameter], method: Method) -> None:
    """Say what HMcode's parameters have chosen."""
    halo = [name for name in HALO_NAMES if name in typed]
    if halo and not method.matter_power_spectrum:
        print(f"[{HALO_MODEL}] {halo[0]} is given, so the non-linear spectrum is CAMB's HMcode.")
    if halo == ["a"]:
        print(f"[{HALO_MODEL}] eta is 0.98 - 0.12 a, unless an earlier module sets it.")


@plain_messages()
def setup(block: DataBlock) -> CosmologyStep:
    ini, section = ini_of_setup(block)
    options = section.parse(CosmologyOptions)
    method, typed = options.method, typed_cosmology()
    with error_context(f"[{section.name}]"):
        _check_options(method)
    with error_context("the values file"):
        _check_values(typed, method)
    _describe(typed, method)
    solver = partial(solve, method=method)
    step = CosmologyStep(method, solver, typed, skip_first_cache=times_first_sample(ini))
    if not options.emulate:
        return step
    with error_context(f"[{section.name}] emulate"):
        if (pipeline := pipeline_in_setup()) is None:
            raise CatclError("it needs the ranges of a pipeline's values file")
        ranges = Ranges(pipeline, section.name, method)
    if not ranges.limits:
        print(f"[{section.name}] The cosmology does not vary, so it needs no emulator.")
        return step
    path = emulator_path(ini, options.emulator_file, ranges.settings())
    with error_context(f"[{section.name}] emulator_file"):
        emulator = obtain_emulator(ranges, method, path, communicator_of_chain(), smp_processes())
    return EmulatedStep(step, ranges, emulator)


@execute_function("catcl_cosmology")
def execute(block: DataBlock, step: CosmologyStep) -> None:
    step(step.read(block)).write(block)
