"""What a module can know, in its setup, of the values file and of the modules around it."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

from cosmosis import LikelihoodPipeline

from ..config.modules import MODULES
from ..fit.parameters import Parameters
from ..fit.pipeline import parameters_of

T = TypeVar("T")
#: The standard library's module that fills in the parameters which the values file leaves out.
CONSISTENCY = "consistency_interface.py"


def pipeline_in_setup() -> LikelihoodPipeline | None:
    """The pipeline whose modules are being set up. A module driven by hand has none."""
    return next(reversed(LikelihoodPipeline.pipeline_being_set_up), None)


def preceded(
    setup: Callable[[Any], T], *steps: Callable[[LikelihoodPipeline], None]
) -> Callable[[Any], T]:
    """A module's setup, which first calls these `steps` with its pipeline, if it has one."""

    @wraps(setup)
    def steps_then_setup(block: Any) -> T:
        if (pipeline := pipeline_in_setup()) is not None:
            for step in steps:
                step(pipeline)
        return setup(block)

    return steps_then_setup


def typed_parameters() -> Parameters:
    """The values file with any overrides. A module driven by hand has none."""
    pipeline = pipeline_in_setup()
    return parameters_of(pipeline) if pipeline else Parameters([])


def earlier_modules() -> list[Any]:
    """The modules before the one that is being set up."""
    if (pipeline := pipeline_in_setup()) is None:
        return []
    names = [module.name for module in pipeline.modules]
    return list(pipeline.modules[: names.index(LikelihoodPipeline.module_being_set_up[-1])])


def file_of(module: Any) -> str:
    return Path(getattr(module, "filename", module.name)).name


def other_modules() -> list[str]:
    """The file names of the pipeline's modules that are not ours."""
    pipeline = pipeline_in_setup()
    return [n for n in map(file_of, pipeline.modules if pipeline else ()) if n not in MODULES]
