"""Runs the checks of the values file, the priors and the ini, once for each pipeline."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial, wraps
from typing import Any, TypeVar

import numpy as np
from cosmosis import Inifile, LikelihoodPipeline
from cosmosis.datablock import DataBlock
from cosmosis.samplers import Sampler

from ...config.block_layout import COSMOLOGY, HALO_MODEL
from ...config.cosmology_options import COSMOLOGY_MODULE, CosmologyOptions
from ...config.ini import Ini
from ...config.theory_options import THEORY_MODULE
from ...errors import CatclError
from ...runtime.display import Display, plain_warnings
from ...theory.models import Key
from ...theory.models.a_mod import A_MOD
from ...theory.parameters import NEUTRINOS, SYNONYMS, Method, ignored_by_method
from ...theory.universe import SampleError
from ..compat import after_first_sample, communicator_of_chain
from ..like import LikeStep
from ..theory import TheoryStep
from ..values import (
    KEYS,
    TypedParameter,
    other_modules,
    pipeline_in_setup,
    typed_cosmology,
    typed_parameters,
)
from .spelling import misplaced_in_ini, stray_priors
from .unread import TAU, keys_read, unread_parameters

T = TypeVar("T")
MASSES = (*NEUTRINOS, *(name for name, (usual, _) in SYNONYMS.items() if usual in NEUTRINOS))


def checking(setup: Callable[[Any], T]) -> Callable[[Any], T]:
    """Wrap the setup of catcl_cosmology or catcl_theory, so that the first starts the checks."""

    @wraps(setup)
    def check_and_set_up(block: Any) -> T:
        if (pipeline := pipeline_in_setup()) is None or communicator_of_chain().rank:
            return setup(block)
        ini, here = Ini(pipeline.options), LikelihoodPipeline.module_being_set_up[-1]
        ours = [*_sections(pipeline, COSMOLOGY_MODULE.file_name), *_sections(pipeline)]
        if here != next((m.name for m in pipeline.modules if m.name in ours), None):
            return setup(block)
        with suppress(CatclError):  # The setup itself reports a section that cannot be read.
            warn(_before_setup(pipeline, ini))
        checks = _FirstSample(pipeline, typed_parameters(), not other_modules())
        after_first_sample(pipeline, checks)
        return setup(block)

    return check_and_set_up


def warn(messages: Iterable[str]) -> None:
    with plain_warnings():
        for message in messages:
            Display().warn(message)


def _sections(pipeline: LikelihoodPipeline, file: str = THEORY_MODULE.file_name) -> list[str]:
    return [m.name for m in pipeline.modules if str(getattr(m, "filename", "")).endswith(file)]


def _before_setup(pipeline: LikelihoodPipeline, ini: Ini) -> Iterator[str]:
    """What can be told at once. It comes first, as it may explain why a setup fails."""
    typed, alone = typed_parameters(), not other_modules()
    yield from misplaced_in_ini(ini, Sampler.registry, alone=alone)
    read = partial(Inifile, print_include_messages=False)
    priors = [(s.lower(), n.lower()) for file in pipeline.priors_files for (s, n), _ in read(file)]
    yield from stray_priors(priors, {key: item.varied for key, item in typed.items()})
    cosmology = _sections(pipeline, COSMOLOGY_MODULE.file_name)
    if alone:
        unread = {key: item for key, item in typed.items() if not (cosmology and key in KEYS)}
        _note_tau(unread)
        yield from unread_parameters(unread, ini, projected=bool(_sections(pipeline)))
    if cosmology and (HALO_MODEL, "a") in typed and (HALO_MODEL, "eta") not in typed and alone:
        print(f"[{HALO_MODEL}] has no eta, so it is 0.98 - 0.12 a; CAMB's default is 0.603.")
    for name in cosmology:
        options = ini.module_section(name).parse(CosmologyOptions)
        method = options.method
        ranges = {key: (item.low, item.high) for key, item in typed_cosmology().items()}
        yield from (f"[{COSMOLOGY}] {message}" for message in ignored_by_method(ranges, method))
        if method.transfer_function != "boltzmann_camb" and method.camb_k_max != Method.camb_k_max:
            yield f"[{name}] camb_k_max has no effect without transfer_function = boltzmann_camb"
        if options.emulator_file and not ini.parser.has_option(name, "emulate"):
            yield f"[{name}] emulator_file has no effect without emulate = T"
        if method.mass_split and not any(ranges.get(key, (0, 0))[1] for key in MASSES) and alone:
            yield f"[{name}] mass_split has no effect while mnu is 0 or absent"
        if method.matter_power_spectrum == "linear" and A_MOD in typed:
            yield "[{}] {} has no effect with matter_power_spectrum = linear".format(*A_MOD)
        if "omega_b" in ranges and 0.018 < min(ranges["omega_b"]) <= max(ranges["omega_b"]) < 0.027:
            yield (
                f"[{COSMOLOGY}] omega_b is Omega_b, about 0.05, and not Omega_b h^2 as in CLASS; "
                "did you mean ombh2?"
            )


def _note_tau(unread: dict[Key, TypedParameter]) -> None:
    if TAU in unread and not unread[TAU].varied:
        print(f"[{COSMOLOGY}] tau is not used: the matter spectrum does not depend on it.")


class _FirstSample:
    """The checks that need a sample: which keys other modules read, and the reach of CAMB."""

    def __init__(
        self, pipeline: LikelihoodPipeline, typed: dict[Key, TypedParameter], alone: bool
    ) -> None:
        self._pipeline, self._typed, self._alone = pipeline, typed, alone

    def _step(self, kind: type[T]) -> T | None:
        steps = (getattr(module, "data", None) for module in self._pipeline.modules)
        return next((step for step in steps if isinstance(step, kind)), None)

    def __call__(self, block: DataBlock, succeeded: bool) -> None:
        theory = self._step(TheoryStep)
        if not self._alone:
            read = keys_read(block)
            unread = {key: item for key, item in self._typed.items() if key not in read}
            projected = theory is not None and not theory.options.block_spectra
            if succeeded:
                _note_tau(unread)
            ini = Ini(self._pipeline.options)
            warn(unread_parameters(unread, ini, projected=projected, certain=succeeded))
        ours = _sections(self._pipeline, COSMOLOGY_MODULE.file_name)
        if succeeded and theory and ours and theory.predictor.projector:
            with suppress(SampleError):  # CAMB may fail at a higher k, and the chain need not.
                self._check_k_range(block, theory)

    def _check_k_range(self, block: DataBlock, theory: TheoryStep) -> None:
        # Only now, since a pipeline without catcl_cosmology need not load pyccl and CAMB.
        from ..cosmology import CosmologyStep
        from .k_range import extrapolation_warnings

        step = self._step(CosmologyStep)
        if like := self._step(LikeStep):
            errors = like.likelihood.errors
        elif theory.data.covariance is not None:
            errors = np.sqrt(np.diag(theory.data.covariance))[theory.predictor.rows]
        else:
            return
        if step and step.latest and np.all(errors > 0):
            warn(extrapolation_warnings(step.latest, step.method, theory, errors, block))
