"""Finds the parameters that best fit the bandpowers, by Gauss-Newton steps within the ranges.

The sum of squares holds the whitened residuals of catcl_like and the pull of each Gaussian prior.
Other likelihoods of the pipeline are left out, since the aim is a good model of these spectra.
"""

import numpy as np
from cosmosis import LikelihoodPipeline
from cosmosis.datablock import DataBlock
from scipy.optimize import least_squares

from ..arrays import FloatArray
from ..config.block_layout import THEORY
from ..errors import CatclError
from ..theory.likelihood import Likelihood

#: The step of a derivative, as a fraction of a parameter's range. Smaller ones see CAMB's noise.
STEP = 1e-3
#: The fit ends once a step gains less than this in chi^2, or after this many steps.
TOLERANCE, MOST_STEPS = 0.02, 40


def best_fit(pipeline: LikelihoodPipeline, likelihood: Likelihood) -> tuple[FloatArray, DataBlock]:
    """The best values of the varied parameters, and the data block that they give."""
    varied, start = pipeline.varied_params, pipeline.start_vector().astype(float)
    if (block := _run(pipeline, start)) is None:
        raise CatclError("the pipeline fails at the starting point of the values file")
    if not varied:
        return start, block
    low, high = np.transpose([item.limits for item in varied]).astype(float)
    mean = np.array([getattr(item.prior, "mu", 0.0) for item in varied])
    sigma = np.array([getattr(item.prior, "sigma", np.inf) for item in varied])
    known: dict[bytes, FloatArray] = {}

    def values(fractions: FloatArray) -> FloatArray:
        return np.clip(low + fractions * (high - low), low, high)

    def residuals(fractions: FloatArray) -> FloatArray:
        if (key := fractions.tobytes()) not in known:
            found = _run(pipeline, point := values(fractions))
            theory = np.nan * likelihood.data if found is None else found[THEORY]
            known[key] = np.r_[likelihood.whitened(theory), (point - mean) / sigma]
        return known[key]

    def slopes(fractions: FloatArray) -> FloatArray:
        centre = residuals(fractions)
        columns = np.zeros((len(centre), len(fractions)))
        for i, direction in enumerate(np.eye(len(fractions))):
            for step in (step for step in (STEP, -STEP) if 0 <= fractions[i] + step <= 1):
                if np.isfinite(moved := residuals(fractions + step * direction)).all():
                    columns[:, i] = (moved - centre) / step
                    break
        return columns

    result = least_squares(
        residuals,
        np.clip((start - low) / (high - low), STEP, 1 - STEP),
        slopes,
        bounds=(0, 1),
        ftol=TOLERANCE / len(likelihood.data),
        max_nfev=MOST_STEPS,
    )
    block = _run(pipeline, best := values(result.x))
    assert block is not None  # The fit only moves to points that can be computed.
    return best, block


def _run(pipeline: LikelihoodPipeline, point: FloatArray) -> DataBlock | None:
    try:
        return pipeline.run_parameters(point)
    except Exception:  # As for a sampler, any module's exception rejects the point.
        return None
