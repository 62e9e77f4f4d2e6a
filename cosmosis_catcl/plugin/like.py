"""catcl_like: the likelihood of the points that catcl_theory kept."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from cosmosis.datablock import DataBlock

from ..config.block_layout import result_keys
from ..config.like_options import FEW_POINTS, LIKE_MODULE, LikeOptions
from ..errors import CatclError
from ..fit.survey import Survey
from ..theory.models import Key
from .compat import ini_of_setup, plain_messages
from .refit import refit_pipeline
from .samples import execute_function
from .theory import earlier_surveys
from .values import pipeline_in_setup

#: The samplers that read the inverse covariance, or show the whole block.
MATRIX_SAMPLERS = {"fisher", "test"}


@dataclass(frozen=True)
class LikeStep:
    survey: Survey
    keys: Mapping[str, Key]
    writes_matrix: bool


@plain_messages()
def setup(block: DataBlock) -> LikeStep:
    ini, section = ini_of_setup(block)
    options = section.parse(LikeOptions)
    survey = earlier_surveys().get(options.suffix)
    if survey is None or survey.likelihood is not None:
        which = f"with suffix = {options.suffix}" if options.suffix else "without a suffix"
        raise CatclError(
            f"[{section.name}] needs a catcl_theory module before it in the pipeline, {which}, "
            "whose points no other catcl_like fits"
        )
    survey.add_likelihood(options, section.name)
    pipeline, likes = pipeline_in_setup(), ini.modules_of(LIKE_MODULE.file_name)
    if pipeline and likes[-1:] == [section.name]:
        refit_pipeline(pipeline)
    writes_matrix = len(survey.rows) <= FEW_POINTS or bool(MATRIX_SAMPLERS & {*ini.samplers})
    return LikeStep(survey, result_keys(options.suffix), writes_matrix)


@execute_function("catcl_like")
def execute(block: DataBlock, step: LikeStep) -> None:
    likelihood, keys = step.survey.likelihood, step.keys
    assert likelihood is not None
    theory = np.asarray(block[keys["theory"]] if block.has_value(*keys["theory"]) else ())
    if theory.shape != likelihood.data.shape:
        raise CatclError(
            f"{'/'.join(keys['theory'])} must hold the {len(likelihood.data)} points kept"
        )
    block[keys["chi2"]] = chi2 = likelihood.chi2(theory)
    block[keys["like"]] = likelihood.log_likelihood(chi2)
    block[keys["n"]] = len(likelihood.data)
    block[keys["data"]] = likelihood.data
    if step.writes_matrix:
        block[keys["inverse_covariance"]] = likelihood.precision
