"""The refit of a CosmoSIS pipeline, in the setup of its last catcl_like."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from cosmosis import LikelihoodPipeline
from cosmosis.samplers import Sampler
from threadpoolctl import threadpool_limits

from ..config.ini import Ini
from ..errors import CatclError
from ..fit.pipeline import PipelineEvaluator, parameters_of
from ..fit.refit import Refit, Result, choices_of_ini
from ..fit.survey import SurveyPrediction
from ..posterior.inputs import describe_modules, describe_parameters
from ..posterior.refits import KEY, SECTION, keep_refit, read_refits, refits_path
from ..runtime.fingerprint import fingerprint
from ..runtime.mpi import failing_together, on_first_rank
from ..theory.models import Key
from ..theory.universe import SampleError
from .compat import communicator_of_chain, inputs_of, smp_processes
from .theory import TheoryStep
from .values import earlier_modules


def refit_pipeline(pipeline: LikelihoodPipeline) -> None:
    """Refit the covariances of the data sets that are set up. Every rank calls this."""
    ini, surveys = Ini(pipeline.options), PipelineEvaluator(pipeline).surveys
    refit = Refit(parameters_of(pipeline), surveys, choices_of_ini(ini, surveys))
    if not refit:
        return
    with failing_together(comm := communicator_of_chain()):
        key, result = on_first_rank(comm, lambda: _stored_or_found(refit, pipeline, ini))
        refit.apply(result)
    if key and result:  # CosmoSIS copies the ini into the chain's header.
        ini.parser.read_dict({SECTION: {KEY: key}})


def _refits_file(ini: Ini, chain: str) -> Path | None:
    """The file beside a `chain` in the format of this run's; None if the run writes no chain."""
    writes = any(Sampler.registry.get(name, Sampler).needs_output for name in ini.samplers)
    form = ini.parser.get("output", "format", fallback="text")
    if not writes or not chain or form not in ("text", "fits"):
        return None
    return refits_path({"filename": chain, "format": form})


def _stored_or_found(
    refit: Refit, pipeline: LikelihoodPipeline, ini: Ini
) -> tuple[str, Result | None]:
    """The key of this run's refit, if it is kept, and its result.

    A variant of a campaign takes its parent's, so that the two are compared under one covariance.
    """
    own, parent = (
        _refits_file(ini, ini.parser.get(*option, fallback=""))
        for option in (("output", "filename"), ("catcl", "start_from"))
    )
    if own is None:
        return "", _find(refit, pipeline)
    run = inputs_of(pipeline)
    inputs = describe_parameters(run.values, run.priors) | describe_modules(ini)
    key = fingerprint([sorted(inputs.items()), version("cosmosis-catcl")])[:16]
    candidates = {own: read_refits(own).get(key)}
    if parent and parent != own:
        candidates[parent] = next(reversed(read_refits(parent).values()), None)
    for path, result in candidates.items():
        if result and refit.served_by(result):
            print(f"The covariance has the signal of the best fit in {path}")
            break
    else:
        result = _find(refit, pipeline)
    if result:
        keep_refit(own, key, result)
    return key, result


def _find(refit: Refit, pipeline: LikelihoodPipeline) -> Result | None:
    modules, cosmology = earlier_modules(), PipelineEvaluator(pipeline).cosmology
    timed = cosmology is not None and cosmology.skip_cache
    print("Finding the best fit, as the signal of the covariance ...", flush=True)
    # A worker that is forked after OpenMP has started its threads would deadlock.
    with threadpool_limits(1, "openmp") if smp_processes() > 1 else nullcontext():
        result = refit.find(lambda values: _predict(pipeline, modules, values))
    if cosmology is not None and timed:
        cosmology.forget()
    if result:
        print(f"It has chi^2 = {result['chi2']:.1f} with the covariance of the file.")
    return result


def _predict(
    pipeline: LikelihoodPipeline, modules: Sequence[Any], values: Mapping[Key, float]
) -> list[SurveyPrediction]:
    """Run `modules` alone, as the later ones are not set up. Nothing is counted or saved."""
    vector = [values[item.section.lower(), item.name.lower()] for item in pipeline.parameters]
    block, samples = pipeline.build_starting_block(vector, all_params=True), []
    for module in modules:
        step = getattr(module, "data", None)
        try:
            if isinstance(step, TheoryStep):
                samples.append((step, step.predict(block)))
                block[step.key] = samples[-1][1].values
            elif module.execute(block):
                raise SampleError(f"{module.name} rejected these parameters")
        except (CatclError, SampleError):
            raise
        except Exception as error:  # As for a sampler, any module's exception rejects the point.
            raise SampleError(f"{module.name} raised {type(error).__name__}: {error}") from error
    return [replace(sample, values=np.asarray(block[step.key])) for step, sample in samples]
