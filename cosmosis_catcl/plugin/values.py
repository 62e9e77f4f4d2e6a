"""What a module can know, in its setup, of the values file and of the modules around it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from cosmosis import LikelihoodPipeline
from cosmosis.datablock import DataBlock

from ..config.block_layout import COSMOLOGY, HALO_MODEL
from ..config.modules import MODULES
from ..theory.parameters import COSMOLOGY_NAMES, HALO_NAMES
from .samples import read_number

Key = TypeVar("Key")

#: The (section, name) of every parameter that catcl_cosmology reads.
KEYS = (*((COSMOLOGY, n) for n in COSMOLOGY_NAMES), *((HALO_MODEL, n) for n in HALO_NAMES))
#: The standard library's module that fills in the parameters which the values file leaves out.
CONSISTENCY = "consistency_interface.py"


@dataclass(frozen=True)
class TypedParameter:
    """One line of the values file."""

    start: float
    low: float
    high: float

    @property
    def varied(self) -> bool:
        return self.low != self.high


def pipeline_in_setup() -> LikelihoodPipeline | None:
    """The pipeline whose modules are being set up. A module driven by hand has none."""
    return next(reversed(LikelihoodPipeline.pipeline_being_set_up), None)


def typed_parameters() -> dict[tuple[str, str], TypedParameter]:
    """The values file with any overrides, by (section, name) in lower case, as the block has it."""
    pipeline = pipeline_in_setup()
    return {
        (item.section.lower(), item.name.lower()): TypedParameter(item.start, *item.limits)
        for item in (pipeline.parameters if pipeline else ())
    }


def typed_cosmology() -> dict[str, TypedParameter]:
    """The values file's parameters of catcl_cosmology, by the names that `canonical` takes."""
    return {key[1]: item for key, item in typed_parameters().items() if key in KEYS}


def read_cosmology(block: DataBlock) -> dict[str, float]:
    """The block's parameters that this module reads, by the names that `canonical` takes."""
    sections = [section for section in (COSMOLOGY, HALO_MODEL) if block.has_section(section)]
    present = {key for section in sections for key in block.keys(section)}
    return {key[1]: read_number(block, *key) for key in KEYS if key in present}


def extremes(typed: Mapping[Key, TypedParameter]) -> Iterator[dict[Key, float]]:
    """The start point, and then each varied parameter at each end of its range in turn."""
    start = {key: item.start for key, item in typed.items()}
    yield start
    for key, item in typed.items():
        if item.varied:
            yield start | {key: item.low}
            yield start | {key: item.high}


def other_modules(*, earlier_only: bool = False) -> list[str]:
    """The file names of the pipeline's modules that are not ours: all, or those before this one."""
    pipeline, files = pipeline_in_setup(), []
    for module in pipeline.modules if pipeline else ():
        if earlier_only and module.name == LikelihoodPipeline.module_being_set_up[-1]:
            break
        files.append(Path(getattr(module, "filename", module.name)).name)
    return [name for name in files if name not in MODULES]
