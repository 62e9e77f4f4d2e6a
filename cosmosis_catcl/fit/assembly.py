"""Puts a fit together from the options of the modules, given in Python or in an ini."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

from cosmosis import Inifile, LikelihoodPipeline

from ..config.cosmology_options import COSMOLOGY_MODULE, CosmologyOptions
from ..config.ini import Ini
from ..config.like_options import LIKE_MODULE, LikeOptions
from ..config.measure_options import MEASURE_MODULE
from ..config.options import Section
from ..config.theory_options import THEORY_MODULE, TheoryOptions
from ..errors import CatclError, CatclWarning, error_context
from ..runtime.folders import packaged_folder
from ..runtime.resources import SingleProcess
from .data.external import needs_other_modules
from .data.selection import Setting
from .evaluation import DirectEvaluator, Evaluator
from .model.own_models import Source
from .model.spelling import vocabulary_of
from .model.unread import cosmology_warnings, stray_priors, unread_parameters
from .parameters import Parameters
from .pipeline import CheckedPipeline, PipelineEvaluator, parameters_of
from .survey import Survey


def direct_evaluator(
    parameters: Parameters,
    cosmology: Section,
    data_sets: Sequence[tuple[Section, Section | None]],
    models: Sequence[Source] = (),
    folder: Path = Path(),
) -> DirectEvaluator:
    """`data_sets` has the options of catcl_theory and of any catcl_like, for each of them."""
    from .cosmology.solver import Cosmology, check_values  # only now, as they load pyccl and CAMB

    options = cosmology.parse(CosmologyOptions)
    surveys: list[Survey] = []
    for theory, like in data_sets:
        chosen = theory.parse(TheoryOptions)
        if option := needs_other_modules(chosen):
            raise CatclError(f"[{theory.name}] {option}: it needs other modules; use Fit.from_ini")
        if any(other.options.suffix == chosen.suffix for other in surveys):
            raise CatclError(f"[{theory.name}] suffix: each data set needs its own")
        setting = Setting(parameters, like, options.method)
        surveys.append(survey := Survey.read(chosen, theory.name, setting, models))
        if like is not None and (like.text or survey.data.covariance is not None):
            survey.add_likelihood(like.parse(LikeOptions), like.name)
    solver = Cosmology(options, cosmology.name, parameters, folder)
    read = {*solver.keys, *(key for survey in surveys for key in survey.ties.sources)}
    unread = {key: item for key, item in parameters.items.items() if key not in read}
    words = vocabulary_of([(survey.options, survey.own.models) for survey in surveys])
    for message in (
        *unread_parameters(unread, words, projected=True),
        *stray_priors(parameters.with_priors, parameters),
        *cosmology_warnings(options, cosmology.name, parameters, alone=True),
    ):
        warnings.warn(message, CatclWarning, stacklevel=3)
    with error_context("values"):
        check_values(parameters, options.method, None)
    evaluator = DirectEvaluator(parameters, solver, surveys)
    if options.emulate:
        solver.emulate(SingleProcess())
    return evaluator


def read_ini(path: str | os.PathLike[str], overrides: dict[tuple[str, str], str]) -> Ini:
    """The ini, with its measurements made or reused, as a run would have them."""
    from ..job.request import read_job
    from ..job.run import ensure_measured

    with patch.dict(os.environ, CATCL_MODULES=str(packaged_folder("modules"))):
        ini = Ini.read(Path(path), overrides)
    for name in ini.modules_of(MEASURE_MODULE.file_name):
        job = read_job(ini, ini.module_section(name))
        ensure_measured(job, SingleProcess(), inputs_may_be_gone=True)
    return ini


def evaluator_of_ini(
    ini: Ini, values: Inifile | None = None, *, exact: bool = False
) -> tuple[Parameters, Evaluator]:
    """The fit of an ini's pipeline. It measures nothing, refits nothing, and saves nothing.

    `values` are those of a chain that the ini has made, and replace its values file. An `exact`
    fit leaves the emulator out.
    """
    ini = Ini(Inifile(ini.parser))
    parser, measures = ini.parser, ini.sections_of(MEASURE_MODULE.file_name)
    modules = [name for name in ini.modules if name not in measures]
    if not modules:
        raise CatclError("[pipeline] modules: it names no module that makes a prediction")
    cosmologies, theories, likes = (
        ini.modules_of(module.file_name)
        for module in (COSMOLOGY_MODULE, THEORY_MODULE, LIKE_MODULE)
    )
    parser["pipeline", "modules"] = " ".join(modules)
    parser["pipeline", "fast_slow"] = parser["pipeline", "timing"] = "F"
    for name in theories:
        parser[name, "save_prediction"] = parser[name, "save_spectra"] = ""
    for name in likes:
        parser[name, "refit_covariance"] = "F"
    for name in cosmologies if exact else ():
        parser[name, "emulate"] = "F"
    typed = parser.get("pipeline", "values", fallback="") if values is None else values
    parameters = Parameters.read(typed, parser.get("pipeline", "priors", fallback="").split())
    options = ini.options_of(THEORY_MODULE.file_name, TheoryOptions)
    fitted = {ini.module_section(name).parse(LikeOptions).suffix: name for name in likes}
    if (
        modules[:1] == cosmologies
        and len(modules) == 1 + len(theories) + len(fitted)
        and {one.suffix for one in options.values()} == fitted.keys()
        and not any(map(needs_other_modules, options.values()))
        and not parser.get("pipeline", "likelihoods", fallback="")
    ):
        data_sets = [
            (ini.module_section(name), ini.module_section(fitted[one.suffix]))
            for name, one in options.items()
        ]
        cosmology = ini.module_section(cosmologies[0])
        return parameters, direct_evaluator(parameters, cosmology, data_sets, (), ini.output_folder)
    pipeline = (LikelihoodPipeline if values is None else CheckedPipeline)(parser, values=values)
    return parameters_of(pipeline), PipelineEvaluator(pipeline)
