"""catcl_cosmology: from cosmological parameters to distances, growth and power spectra."""

import contextlib
import io
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from cosmosis.datablock import DataBlock

from ..config.block_layout import COSMOLOGY_KEYS, HALO_MODEL
from ..config.cosmology_options import CosmologyOptions
from ..config.modules import MODULES
from ..config.theory_options import THEORY_MODULE, TheoryOptions
from ..errors import CatclError, error_context
from ..fit.cosmology.ranges import Values, read_cosmology
from ..fit.cosmology.solver import Cosmology, check_values
from ..fit.parameters import Parameters
from ..theory.models import Key
from ..theory.parameters import HALO_NAMES, NEUTRINOS, Method
from .block import write_cosmology
from .compat import (
    after_first_sample,
    communicator_of_chain,
    ini_of_setup,
    plain_messages,
    smp_processes,
    stop_run,
    times_first_sample,
)
from .overwriting import check_earlier_modules, check_later_modules
from .samples import execute_function, read_number
from .values import (
    CONSISTENCY,
    earlier_modules,
    file_of,
    other_modules,
    pipeline_in_setup,
    typed_parameters,
)


def _read(block: DataBlock, keys: Iterable[Key]) -> dict[Key, float]:
    """Those of `keys` that the block holds."""
    keys = list(keys)
    sections = filter(block.has_section, {section for section, _ in keys})
    present = {key for section in sections for key in block.keys(section)}
    return {key: read_number(block, *key) for key in keys if key in present}


def _after(modules: Sequence[Any], values: Values) -> Values | None:
    """The parameters once `modules` have run, or None if one of them rejects the sample."""
    block, text = DataBlock(), io.StringIO()
    for key, value in values.items():
        block[key] = value
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        try:
            if any(module.execute(block) for module in modules):
                return None
        except Exception:  # CosmoSIS also takes this for a rejected sample.
            return None
    floats = [key for key in values if block.has_value(*key) and isinstance(block[key], float)]
    return _read(block, [*COSMOLOGY_KEYS, *floats])


def _check_values(parameters: Parameters, method: Method, earlier: set[str]) -> None:
    """If an unknown module comes first it may set any parameter, and only a sample can tell."""
    typed, spare = read_cosmology(parameters.start), None
    if earlier == {CONSISTENCY}:
        # It derives the curvature and the neutrinos' density, if absent, from what is left over.
        spare = [] if "omega_k" in typed else ["omega_lambda", "omlamh2"]
        spare += [] if typed.keys() & NEUTRINOS else ["omega_c", "omch2"]
    if typed and earlier <= {CONSISTENCY}:
        with error_context("the values file"):
            check_values(parameters, method, spare)
    halo = [name for name in HALO_NAMES if name in typed]
    if halo and not method.matter_power_spectrum:
        print(f"[{HALO_MODEL}] {halo[0]} is given, so the non-linear spectrum is CAMB's HMcode.")
    if halo == ["a"]:
        unless = ", unless an earlier module sets it" * bool(earlier)
        print(f"[{HALO_MODEL}] eta is 0.98 - 0.12 a{unless}; CAMB's default is 0.603.")


def _check_other_modules(cosmology: Cosmology, typed: Values, block: DataBlock, _: bool) -> None:
    names, section = list(read_cosmology(typed)), cosmology.section
    try:
        check_earlier_modules(block, section, names)
        check_later_modules(block, section, names, cosmology.options.replaced_by)
    except CatclError as error:
        stop_run(f"catcl_cosmology: {error}")


@plain_messages()
def setup(block: DataBlock) -> Cosmology:
    ini, section = ini_of_setup(block)
    options, parameters = section.parse(CosmologyOptions), typed_parameters()
    others = [module for module in earlier_modules() if file_of(module) not in MODULES]
    earlier = partial(_after, others) if others else None
    cosmology = Cosmology(options, section.name, parameters, ini.output_folder, earlier)
    cosmology.skip_cache = times_first_sample(ini)
    _check_values(parameters, options.method, set(map(file_of, others)))
    if (pipeline := pipeline_in_setup()) is not None and other_modules():
        after_first_sample(pipeline, partial(_check_other_modules, cosmology, parameters.start))
    if options.emulate:
        if pipeline is None:
            raise CatclError(
                f"[{section.name}] emulate: it needs the ranges of a pipeline's values file"
            )
        ini.options_of(THEORY_MODULE.file_name, TheoryOptions)  # A typing error costs no training.
        cosmology.emulate(communicator_of_chain(), smp_processes())
    return cosmology


@execute_function("catcl_cosmology")
def execute(block: DataBlock, cosmology: Cosmology) -> None:
    write_cosmology(block, cosmology(_read(block, cosmology.keys)))
