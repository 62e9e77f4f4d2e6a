"""From the parameters of a sample to its cosmology, exactly or through the emulator."""

import mmap
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext, suppress
from functools import lru_cache, partial
from importlib.util import find_spec
from pathlib import Path

from ...config.block_layout import COSMOLOGY_KEYS
from ...config.cosmology_options import CosmologyOptions
from ...errors import CatclError, error_context
from ...runtime.resources import Communicator
from ...runtime.threads import one_thread
from ...theory.emulator.model import Emulator
from ...theory.exact.solution import Solution, solve
from ...theory.parameters import (
    CosmologicalParameters,
    Method,
    MissingParameterError,
    canonical,
)
from ...theory.spectra import CACHED_COSMOLOGIES
from ...theory.universe import SampleError
from ..parameters import Parameters
from .derived import SolvedCosmology
from .emulation import emulator_path, obtain_emulator, wider_emulator
from .ranges import Earlier, Ranges, Values, read_cosmology


def check_method(method: Method) -> None:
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


def check_values(parameters: Parameters, method: Method, spare: Collection[str] | None) -> None:
    """Refuse values that are incomplete, or contradict themselves anywhere in their ranges.

    If an earlier module completes them, `spare` has the names that it may use differently.
    """
    for values in parameters.extremes():
        raw = {name: v for name, v in read_cosmology(values).items() if name not in (spare or ())}
        with suppress(SampleError, *([] if spare is None else [MissingParameterError])):
            canonical(raw, method)


class Cosmology:
    """Solves the cosmology of each sample, and caches the last few.

    `earlier` runs any modules that may change the parameters first. `folder` is the emulator's,
    unless the options name its file.

    Attributes:
        keys: The parameters that it reads.
        solver: The exact code.
        latest: The cosmology of the last sample.
        skip_cache: Whether the next sample is left out of the cache.
    """

    def __init__(
        self,
        options: CosmologyOptions,
        section: str,
        parameters: Parameters,
        folder: Path,
        earlier: Earlier | None = None,
    ) -> None:
        with error_context(f"[{section}]"):
            check_method(options.method)
        self.options, self.section, self.method = options, section, options.method
        self._parameters, self._folder, self._earlier = parameters, folder, earlier
        self._typed = frozenset(read_cosmology(parameters.start))
        self.keys = COSMOLOGY_KEYS
        self.solver: Callable[[CosmologicalParameters], Solution] = partial(
            solve, method=self.method
        )
        self.latest: CosmologicalParameters | None = None
        self.skip_cache = False
        self._emulated: tuple[Ranges, Emulator] | None = None
        self._cached = lru_cache(CACHED_COSMOLOGIES)(self._compute)
        self._told = mmap.mmap(-1, 2)  # Forked workers share it.

    def ranges(self) -> tuple[Ranges, Path]:
        """The ranges that an emulator must cover, and its file."""
        with error_context(f"[{self.section}] emulate"):
            ranges = Ranges(self._parameters, self.method, self._earlier)
        path = emulator_path(self._folder, self.options.emulator_file, ranges.settings())
        if self.options.emulator_wider:
            target = self.options.emulator_error
            others = [] if self.options.emulator_file else self._folder.glob("emulator_*.npz")
            path = wider_emulator(ranges, [path, *sorted(others)], target) or path
        return ranges, path

    def emulate(self, comm: Communicator, processes: int = 1) -> None:
        """Serve the samples from the emulator, which is read or trained. Every rank calls this."""
        ranges, path = self.ranges()
        if not ranges.limits:
            print(f"[{self.section}] The cosmology does not vary, so it needs no emulator.")
            return
        with error_context(f"[{self.section}] emulator_file"):
            wanted = ranges, self.method, self.options.emulator_error
            self._emulated = ranges, obtain_emulator(*wanted, path, comm, processes)
        self.keys = (*COSMOLOGY_KEYS, *ranges.others)

    def stop_emulating(self) -> None:
        self._emulated = None
        self._cached.cache_clear()

    def forget(self) -> None:
        """Empty the cache, and leave the next sample out of it."""
        self._cached.cache_clear()
        self.skip_cache = True

    def __call__(self, values: Values) -> SolvedCosmology:
        raw = self._emulated[0].read(values) if self._emulated else read_cosmology(values)
        compute = self._compute if self.skip_cache else self._cached
        self.skip_cache = False
        solved = compute(tuple(raw.items()))
        self.latest = solved.parameters
        return solved

    def _compute(self, raw: tuple[tuple[str, float], ...]) -> SolvedCosmology:
        parameters = canonical({k: v for k, v in raw if "--" not in k}, self.method, self._typed)
        # Only a Boltzmann code gains from OpenMP. pyccl's own loops are too short.
        by_code = self.method.transfer_function.startswith("boltzmann")
        with nullcontext() if by_code else one_thread("openmp"):
            solution = self._from_emulator(dict(raw), parameters) or self.solver(parameters)
        return SolvedCosmology(parameters, solution)

    def _from_emulator(
        self, raw: Mapping[str, float], parameters: CosmologicalParameters
    ) -> Solution | None:
        """None without an emulator, and where it would have to extrapolate or guess."""
        if self._emulated is None:
            return None
        ranges, emulator = self._emulated
        if (covered := ranges.cover(raw)) and (solution := emulator(parameters)):
            return solution
        where = "where the exact code may fail" if covered else "outside the emulator's ranges"
        if not self._told[covered]:
            self._told[covered] = 1
            print(f"catcl_cosmology: a sample lies {where}. Such samples run the exact code.")
        return None
