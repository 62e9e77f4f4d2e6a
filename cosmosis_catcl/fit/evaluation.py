"""The prediction and the likelihood at one point of a fit, computed without CosmoSIS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..arrays import FloatArray
from ..config.block_layout import COSMOLOGY, DISTANCES, result_keys
from ..runtime.threads import one_thread
from ..theory.models import Key
from .parameters import Parameters
from .survey import Survey, SurveyPrediction

if TYPE_CHECKING:
    from .cosmology.solver import Cosmology

#: The cosmological parameters that every evaluation derives, if its modules give them.
DERIVED = ("omega_m", "omega_b", "omega_c", "h0", "sigma_8", "s_8", "sigma_12")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One point of a fit.

    Attributes:
        prediction: The points kept, of one data set after another.
        chi2: That of these points.
        residuals: Independent residuals of unit variance, of these points and of other modules'
            Gaussian likelihoods. Their squares add up to -2 ln L of those.
        log_likelihood: Of all data, with any that have no residuals.
        derived: Derived parameters, by their names in a chain.
    """

    prediction: FloatArray
    chi2: float
    residuals: FloatArray
    log_likelihood: float
    derived: Mapping[str, float]


class Evaluator(Protocol):
    """Computes a point, from every parameter's value. It raises SampleError where it cannot."""

    @property
    def surveys(self) -> Sequence[Survey]: ...
    @property
    def cosmology(self) -> "Cosmology | None": ...
    def __call__(self, values: Mapping[Key, float]) -> Evaluation: ...
    def predictions(self, values: Mapping[Key, float]) -> list[SurveyPrediction]: ...


def joined(parts: Sequence[FloatArray]) -> FloatArray:
    return np.concatenate([np.zeros(0), *parts])


class DirectEvaluator:
    """Our cosmology and our models, with no other module."""

    def __init__(
        self, parameters: Parameters, cosmology: "Cosmology", surveys: Sequence[Survey]
    ) -> None:
        self.cosmology, self.surveys = cosmology, surveys
        self._keys, present = [], list(parameters.start)
        for survey in surveys:  # As in a pipeline, a data set sees the ties of those before it.
            present += survey.ties.keys
            self._keys.append(survey.nuisance_keys(present, parameters.sections))
        self.selections = [s.select(keys) for s, keys in zip(surveys, self._keys, strict=True)]
        for survey, keys in zip(surveys, self._keys, strict=True):
            survey.warn_of_unused(keys)
            survey.require_nz_uncertainties(parameters)

    def _derived(self, values: Mapping[Key, float]) -> dict[Key, float]:
        """The derived parameters of the cosmology, and the tied ones."""
        solved = self.cosmology(values)
        derived = {(DISTANCES, name): value for name, value in solved.solution.scalars.items()}
        derived |= {(COSMOLOGY, name): value for name, value in solved.derived.items()}
        for survey in self.surveys:
            derived |= survey.ties({**derived, **values}.get)
        return derived

    @one_thread()
    def predictions(self, values: Mapping[Key, float]) -> list[SurveyPrediction]:
        return self._predictions(values, self._derived(values))

    def _predictions(
        self, values: Mapping[Key, float], derived: Mapping[Key, float]
    ) -> list[SurveyPrediction]:
        universe, found = self.cosmology(values).universe, []
        values = {**derived, **values}
        for survey, keys, selection in zip(self.surveys, self._keys, self.selections, strict=True):
            numbers = {key: float(values[keys[key]]) for key in selection.keys_read}
            found.append(survey.predict(universe, selection.with_values(numbers)))
        return found

    @one_thread()
    def __call__(self, values: Mapping[Key, float]) -> Evaluation:
        by_key = self._derived(values)
        predictions = [prediction.values for prediction in self._predictions(values, by_key)]
        derived = {"--".join(key): value for key, value in by_key.items()}
        residuals, total, log_likelihood = [], 0.0, 0.0
        for survey, theory in zip(self.surveys, predictions, strict=True):
            if (likelihood := survey.likelihood) is not None:
                keys, chi2 = result_keys(survey.options.suffix), likelihood.chi2(theory)
                like = likelihood.log_likelihood(chi2)
                derived |= {"--".join(keys["chi2"]): chi2, "--".join(keys["like"]): like}
                residuals.append(likelihood.residuals(theory))
                total, log_likelihood = total + chi2, log_likelihood + like
        return Evaluation(joined(predictions), total, joined(residuals), log_likelihood, derived)
