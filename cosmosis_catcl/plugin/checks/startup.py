"""Runs the checks of the values file, the priors and the ini, once for each pipeline."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from cosmosis import Inifile, LikelihoodPipeline
from cosmosis.datablock import DataBlock
from cosmosis.runtime import Parameter as SampledParameter
from cosmosis.samplers import Sampler

from ...config.block_layout import COSMOLOGY, COSMOLOGY_KEYS
from ...config.cosmology_options import COSMOLOGY_MODULE, CosmologyOptions
from ...config.ini import Ini
from ...config.theory_options import THEORY_MODULE, TheoryOptions
from ...errors import CatclError
from ...fit.model.spelling import vocabulary
from ...fit.model.ties import read_by_ties
from ...fit.model.unread import TAU, cosmology_warnings, stray_priors, unread_parameters
from ...fit.pipeline import CheckedPipeline, PipelineEvaluator, parameters_of
from ...runtime.display import Display, plain_warnings
from ...theory.models import Key
from ...theory.universe import SampleError
from ..block_log import accesses
from ..compat import after_first_sample, communicator_of_chain
from ..theory import theory_steps
from ..values import file_of, other_modules
from .misplaced import misplaced_in_ini


def start_checks(pipeline: LikelihoodPipeline) -> None:
    """Start the checks, if this is the setup of the first catcl_cosmology or catcl_theory."""
    ours = [*_sections(pipeline, COSMOLOGY_MODULE.file_name), *_sections(pipeline)]
    first = next((module.name for module in pipeline.modules if module.name in ours), None)
    here = LikelihoodPipeline.module_being_set_up[-1]
    if here != first or isinstance(pipeline, CheckedPipeline) or communicator_of_chain().rank:
        return
    with suppress(CatclError):  # The setup itself reports a section that cannot be read.
        warn(_before_setup(pipeline, Ini(pipeline.options)))
    typed = parameters_of(pipeline).items
    after_first_sample(pipeline, partial(_after_sample, pipeline, typed, not other_modules()))


def warn(messages: Iterable[str]) -> None:
    with plain_warnings():
        for message in messages:
            Display().warn(message)


def _sections(pipeline: LikelihoodPipeline, file: str = THEORY_MODULE.file_name) -> list[str]:
    return [m.name for m in pipeline.modules if file_of(m).endswith(file)]


def _before_setup(pipeline: LikelihoodPipeline, ini: Ini) -> Iterator[str]:
    """What can be told at once. It comes first, as it may explain why a setup fails."""
    parameters, alone = parameters_of(pipeline), not other_modules()
    typed = parameters.items
    yield from misplaced_in_ini(ini, Sampler.registry, alone=alone)
    read = partial(Inifile, print_include_messages=False)
    priors = [(s.lower(), n.lower()) for file in pipeline.priors_files for (s, n), _ in read(file)]
    yield from stray_priors(priors, parameters)
    cosmology = _sections(pipeline, COSMOLOGY_MODULE.file_name)
    if alone:
        theories = [ini.module_section(name).parse(TheoryOptions) for name in _sections(pipeline)]
        used = {*(COSMOLOGY_KEYS if cosmology else ()), *read_by_ties(typed, theories)}
        unread = {key: item for key, item in typed.items() if key not in used}
        _note_tau(unread)
        yield from unread_parameters(unread, vocabulary(ini), projected=bool(_sections(pipeline)))
    for name in cosmology:
        options = ini.module_section(name).parse(CosmologyOptions)
        yield from cosmology_warnings(options, name, parameters, alone=alone)
        if options.emulator_file and not ini.parser.has_option(name, "emulate"):
            yield f"[{name}] emulator_file has no effect without emulate = T"


def _note_tau(unread: dict[Key, SampledParameter]) -> None:
    if TAU in unread and not unread[TAU].is_varied():
        print(f"[{COSMOLOGY}] tau is not used: the matter spectrum does not depend on it.")


def _after_sample(
    pipeline: LikelihoodPipeline,
    typed: dict[Key, SampledParameter],
    alone: bool,
    block: DataBlock,
    succeeded: bool,
) -> None:
    """The checks that need a sample: which keys other modules read, and the reach of CAMB."""
    theories = theory_steps(pipeline.modules)
    if not alone:
        read = {key for _, action, key in accesses(block) if action.startswith("READ")}
        unread = {key: item for key, item in typed.items() if key not in read}
        projected = any(not theory.survey.options.block_spectra for theory in theories)
        if succeeded:
            _note_tau(unread)
        words = vocabulary(Ini(pipeline.options))
        warn(unread_parameters(unread, words, projected=projected, certain=succeeded))
    cosmology = PipelineEvaluator(pipeline).cosmology
    if not (succeeded and cosmology and cosmology.latest):
        return
    from .k_range import extrapolation_warnings  # only now, as it loads pyccl and CAMB

    for theory in (theory for theory in theories if theory.survey.used):
        survey = theory.survey
        if survey.options.scale_cuts == "auto":  # Those cuts allow for the extrapolation.
            continue
        if survey.likelihood is not None:
            errors = survey.likelihood.errors
        elif survey.data.covariance is not None:
            errors = np.sqrt(survey.data.covariance.diagonal())[survey.rows]
        else:
            continue
        with suppress(SampleError):  # CAMB may fail at a higher k, and the chain need not.
            if np.all(errors > 0):
                found = cosmology.latest, cosmology.method, theory, errors, block
                warn(extrapolation_warnings(*found))
