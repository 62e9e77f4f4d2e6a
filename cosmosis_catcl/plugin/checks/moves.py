"""Moves each varied parameter once before sampling, and warns of any that changes nothing."""

from collections.abc import Sequence
from math import isclose, isfinite

import numpy as np
from cosmosis import LikelihoodPipeline

from ...arrays import FloatArray
from ...config.ini import Ini
from ...config.modules import MODULES
from ...config.options import BOOLEAN
from ...errors import error_context
from ..compat import before_sampler, trial_samples
from ..values import CONSISTENCY, file_of
from .startup import warn

#: The key of [runtime] that turns the check off.
SWITCH = "catcl_check_parameters"
#: The moves that are tried until one can be computed, as fractions of a parameter's range.
STEPS = (0.05, -0.05, 0.002, -0.002)


def check_before_sampling(pipeline: LikelihoodPipeline) -> None:
    """For `catcl run`: have the parameters checked once the pipeline is ready to be sampled."""
    options = pipeline.options
    with error_context(f"[runtime] {SWITCH}"):
        wanted = BOOLEAN.parse(options.get("runtime", SWITCH, fallback="T"))
    # A pipeline that is run just once often saves a file in a module that we do not know.
    once = set(Ini(options).samplers) == {"test"}
    files = set(map(file_of, pipeline.modules))
    if wanted and pipeline.varied_params and not (once and files - {*MODULES, CONSISTENCY}):
        before_sampler(pipeline, lambda: _check(pipeline))


def _check(pipeline: LikelihoodPipeline) -> None:
    with trial_samples(pipeline):
        idle = idle_parameters(pipeline)
    warn(
        f"[{item.section}] {item.name} is varied, but moving it leaves the likelihood unchanged, "
        "so its posterior will be its prior"
        for item in (pipeline.varied_params[index] for index in idle)
    )


def idle_parameters(pipeline: LikelihoodPipeline) -> list[int]:
    """The positions of the varied parameters that do not change the likelihood.

    Each is moved a little from the start point. One that does nothing there may only need another
    to be non-zero, or may act in steps. So it is then moved across its range, with all the others
    away from their start too.
    """
    start = pipeline.start_vector().astype(float)
    low, high = np.transpose([item.limits for item in pipeline.varied_params])
    width = high - low
    at_start = _likelihood(pipeline, start)
    if at_start is None or not pipeline.likelihood_names:
        return []
    print(f"Moving each of the {len(start)} varied parameter(s), to check that it acts", flush=True)
    displaced, suspects = start.copy(), []
    for index in range(len(start)):
        values = [start[index] + step * width[index] for step in STEPS]
        for value in (v for v in values if low[index] <= v <= high[index]):
            if (moved := _likelihood(pipeline, start, index, value)) is not None:
                displaced[index] = value
                suspects += [index] if _same(moved, at_start) else []
                break
    if not suspects:
        return []
    if (there := _likelihood(pipeline, displaced)) is None:
        displaced, there = start, at_start

    def acts(index: int, fractions: Sequence[float]) -> bool:
        values = (low[index] + fraction * width[index] for fraction in fractions)
        found = (_likelihood(pipeline, displaced, index, value) for value in values)
        return any(moved is not None and not _same(moved, there) for moved in found)

    return [index for index in suspects if not acts(index, (0.02, 0.98))]


def _same(first: float, second: float) -> bool:
    return isclose(first, second, rel_tol=1e-12)


def _likelihood(
    pipeline: LikelihoodPipeline, point: FloatArray, index: int = 0, value: float | None = None
) -> float | None:
    """The log-likelihood, without priors, with one parameter set to `value`; None if it fails."""
    point = point.copy()
    point[index] = point[index] if value is None else value
    try:
        found = float(pipeline.likelihood(point)[0])
    except Exception:  # noqa: BLE001  As for a sampler, any module's exception rejects the point.
        return None
    return found if isfinite(found) else None
