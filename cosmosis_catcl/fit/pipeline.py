"""The prediction and the likelihood at one point, from a CosmoSIS pipeline with other modules."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
from cosmosis import Inifile, LikelihoodPipeline
from cosmosis.datablock import DataBlock

from ..arrays import FloatArray
from ..config.block_layout import COSMOLOGY, THEORY, result_keys
from ..config.cosmology_options import COSMOLOGY_MODULE
from ..theory.models import Key
from ..theory.universe import SampleError
from .evaluation import DERIVED, Evaluation, joined
from .parameters import Parameters
from .survey import Survey, SurveyPrediction

if TYPE_CHECKING:
    from .cosmology.solver import Cosmology


class CheckedPipeline(LikelihoodPipeline):
    """The pipeline of a run whose values file has been checked already."""


@runtime_checkable
class TheoryModule(Protocol):
    """What catcl_theory keeps from its setup."""

    survey: Survey

    def predict(self, block: DataBlock) -> SurveyPrediction: ...


def parameters_of(pipeline: LikelihoodPipeline) -> Parameters:
    """The values file of a pipeline, with any overrides."""
    values = Inifile(pipeline.values_file or None, print_include_messages=False)
    return Parameters(pipeline.parameters, values.sections())


class PipelineEvaluator:
    """Runs every module of a pipeline."""

    def __init__(self, pipeline: LikelihoodPipeline) -> None:
        self.pipeline = pipeline
        steps = [
            (str(getattr(m, "filename", "")), getattr(m, "data", None)) for m in pipeline.modules
        ]
        self._theories = [step for _, step in steps if isinstance(step, TheoryModule)]
        self.surveys = [theory.survey for theory in self._theories]
        ours = (step for file, step in steps if file.endswith(COSMOLOGY_MODULE.file_name))
        self.cosmology: Cosmology | None = next(ours, None)
        self._keys = [(item.section.lower(), item.name.lower()) for item in pipeline.parameters]
        self._factors: dict[str, tuple[FloatArray, FloatArray]] = {}

    def _run(self, values: Mapping[Key, float]) -> tuple[float, list[Any], DataBlock]:
        vector = [values[key] for key in self._keys]
        try:
            like, extra, block = self.pipeline.likelihood(vector, return_data=True, all_params=True)
        except Exception as error:  # As for a sampler, any module's exception rejects the point.
            raise SampleError(f"a module raised {type(error).__name__}: {error}") from error
        if block is None or not np.isfinite(like):
            unknown = "a module rejected these parameters"
            reason = getattr(self.pipeline, "last_rejection", unknown)
            raise SampleError(reason if block is None else "the likelihood is not finite")
        return float(like), extra, block

    def predictions(self, values: Mapping[Key, float]) -> list[SurveyPrediction]:
        block = self._run(values)[2]
        # A module between catcl_theory and catcl_like may have changed the bandpowers.
        stored = [block[result_keys(s.options.suffix)["theory"]] for s in self.surveys]
        samples = [theory.predict(block) for theory in self._theories]
        return [replace(s, values=np.asarray(v)) for s, v in zip(samples, stored, strict=True)]

    def __call__(self, values: Mapping[Key, float]) -> Evaluation:
        like, extra, block = self._run(values)
        others = [f"{name}_like".lower() for name in self.pipeline.likelihood_names]
        predictions, residuals, chi2 = [], [], 0.0
        for survey in self.surveys:
            keys = result_keys(survey.options.suffix)
            predictions.append(np.asarray(block[keys["theory"]]))
            if survey.likelihood is not None and keys["like"][1] in others:
                others.remove(keys["like"][1])
                residuals.append(survey.likelihood.residuals(predictions[-1]))
                chi2 += block[keys["chi2"]]
        residuals += [self._residuals(block, name.removesuffix("_like")) for name in others]
        names = self.pipeline.output_names()[self.pipeline.nvaried :]
        derived = dict(zip(map(str.lower, names), extra, strict=False))
        for name in DERIVED:
            if block.has_value(COSMOLOGY, name):
                derived[f"{COSMOLOGY}--{name}"] = block[COSMOLOGY, name]
        return Evaluation(joined(predictions), chi2, joined(residuals), like, derived)

    def _residuals(self, block: DataBlock, name: str) -> FloatArray:
        """Another module's whitened residuals, if it stores what a Gaussian likelihood does."""
        keys = [(THEORY[0], f"{name}_{part}") for part in ("data", "theory", "inverse_covariance")]
        if not all(block.has_value(*key) for key in keys):
            return np.zeros(0)
        data, theory, precision = (np.asarray(block[key], dtype=float) for key in keys)
        if np.shape(data) != np.shape(theory) or precision.size != data.size**2:
            return np.zeros(0)
        if name not in self._factors or not np.array_equal(self._factors[name][0], precision):
            weights, axes = np.linalg.eigh(precision.reshape(data.size, -1))
            root = axes * np.sqrt(np.maximum(weights, 0)) @ axes.T
            self._factors[name] = precision, root
        return self._factors[name][1] @ np.ravel(data - theory)
