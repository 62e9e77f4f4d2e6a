"""The refit: a fit's covariance takes the best fit as its signal, in place of the smoothed data.

Error bars that follow the data are smaller where the data scatter low, which biases amplitudes
down. The SACC file is only read. See "The refit" in docs/covariance.md.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from ..arrays import FloatArray
from ..config.ini import Ini
from ..config.like_options import LIKE_MODULE, LikeOptions
from ..config.measure_options import MEASURE_MODULE
from ..config.options import BOOLEAN, PATH
from ..covariance.rescaling import fitted_signal, rescaled
from ..errors import CatclError, error_context, warn
from ..estimator.results import Pair, interval_means
from ..sacc_io.assumed_power import is_jackknife, points_of, read_assumed_power
from ..theory.models import Key
from ..theory.universe import SampleError
from .evaluation import joined
from .parameters import Parameters
from .rough_fit import rough_best_fit
from .survey import Survey, SurveyPrediction

OPTION = "refit_covariance"
#: The prediction of each data set of a fit, from the value of every parameter.
Predict = Callable[[Mapping[Key, float]], Sequence[SurveyPrediction]]
#: A best fit as JSON can hold it: its ``point``, its ``chi2``, whether it fitted ``b_modes``, and
#: under ``spectra`` those of each data set, by the digest of its data and then by pair and mode.
Result = dict[str, Any]


@dataclass(frozen=True)
class RefitChoice:
    """What was typed for `refit_covariance`, if anything, and in which section."""

    value: bool | None = None
    section: str = ""


def choices_of_ini(ini: Ini, surveys: Sequence[Survey]) -> list[RefitChoice]:
    """For each data set, the option of its catcl_like, or else of the measurement of its file."""
    likes, measures = {}, {}
    for name in ini.modules_of(LIKE_MODULE.file_name):
        options = ini.module_section(name).parse(LikeOptions)
        if options.refit_covariance is not None:
            likes[options.suffix] = RefitChoice(options.refit_covariance, name)
    for name in ini.sections_of(MEASURE_MODULE.file_name):
        text = ini.section(name).text
        with error_context(f"[{name}]"):
            value = BOOLEAN.parse(text[OPTION]) if OPTION in text else None
            path = PATH.parse(text.get("sacc_file", ".")).resolve()
        measures[path] = RefitChoice(value, name)
    # A copy of the file, such as the unblinded one, is not refitted if the file itself is not.
    other = next((one for one in measures.values() if one.value is False), RefitChoice())
    return [
        likes.get(s.options.suffix) or measures.get(s.data.path.resolve(), other) for s in surveys
    ]


class _Target:
    """A data set whose covariance can be rescaled, unless it has an `obstacle`."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.assumed = survey, read_assumed_power(survey.data)
        self.names = list(survey.data.record.get("fields", ()))
        self.obstacle = self._obstacle()

    def _obstacle(self) -> str | None:
        survey, data = self.survey, self.survey.data
        if survey.likelihood is None:
            return f"no catcl_like fits {data.path}"
        if not survey.uses_own_covariance:
            return "it has no effect with covariance_file or covariance_mocks"
        if data.file_record is None or data.file_record.is_prediction:
            return f"{data.path} holds no measurement by cosmosis-catcl"
        if is_jackknife(data):
            return f"the covariance in {data.path} is a jackknife, which assumes no signal"
        if self.assumed is None:
            return f"{data.path} does not record the signal of its covariance; measure it again"
        self.points = points_of(data)[:, survey.rows]
        ours = self.assumed.variances[self.points[0]]
        if self.points.min() < 0 or not np.allclose(survey.likelihood.errors**2, ours, 1e-6, 0):
            return f"the covariance in {data.path} is not the one that was measured"
        return None

    @property
    def digest(self) -> str:
        """The same for every fit of these data, whatever it keeps of them."""
        assert self.assumed is not None
        both = np.r_[self.survey.data.values, self.assumed.variances**0.5].astype(np.float32)
        return f"{xxhash.xxh3_64_hexdigest(both.tobytes())}{self.survey.options.suffix}"

    def spectra(self, sample: SurveyPrediction) -> dict[str, list[float]]:
        """The mean spectra of `sample` in each interval, by their fields' positions and mode."""
        assert self.assumed is not None
        found, every_ell = {}, np.arange(self.survey.predictor.lmax + 1)
        for mode in "EB":
            spectra = self.survey.all_spectra(sample, mode)
            for pair, (ell, extra) in self._added_power(sample, mode).items():
                key = pair[::-1] if pair[::-1] in spectra else pair
                if key in spectra or mode == "B":
                    spectra[key] = spectra.get(key, 0) + np.interp(every_ell, ell, extra)
            for pair, spectrum in spectra.items():
                if {*pair} <= {*self.names}:
                    means = interval_means(spectrum, self.assumed.edges.astype(np.int64))
                    i, j = sorted(map(self.names.index, pair))
                    found[f"{i} {j} {mode}"] = means.tolist()
        return found

    def _added_power(
        self, sample: SurveyPrediction, mode: str
    ) -> dict[Pair, tuple[FloatArray, FloatArray]]:
        """What models add to the bandpowers after the projection, such as a map's noise."""
        survey, found = self.survey, {}
        extra = sample.values - survey.predictor.convolve(sample.spectra, sample.block_spectra)
        for part in survey.kept:
            block, added = part.stored, extra[np.searchsorted(survey.rows, part.rows)]
            of_mode = block.component == "BB" if mode == "B" else "B" not in block.component
            if of_mode and added.any():
                response = np.abs(block.windows[block.component][part.points].sum(axis=1))
                found[block.pair] = part.ell, added / response
        return found

    def pairs(self) -> set[tuple[int, int]]:
        """The pairs whose E or scalar spectrum is fitted."""
        slots = np.sort(self.points[1:3], axis=0)
        return {(i, j) for i, j in slots.T.tolist() if j < len(self.names)}

    def apply(self, stored: Mapping[str, Sequence[float]]) -> None:
        survey, assumed, likelihood = self.survey, self.assumed, self.survey.likelihood
        assert assumed is not None
        assert likelihood is not None
        spectra: dict[str, dict[tuple[int, int], FloatArray]] = {"E": {}, "B": {}}
        for key, means in stored.items():
            first, second, mode = key.split()
            spectra[mode][int(first), int(second)] = np.array(means)
        fields = survey.data.record["fields"].values()
        maps = [i for i, field in enumerate(fields) if field["kind"] == "map"]
        signal = fitted_signal(
            assumed, spectra["E"], self.pairs(), maps, self.points[3], spectra["B"]
        )
        try:
            covariance = rescaled(likelihood.covariance, assumed, signal, self.points)
            survey.likelihood = likelihood.with_covariance(covariance)
        except (np.linalg.LinAlgError, ValueError):
            raise CatclError(
                f"{OPTION}: the best fit gives no positive definite covariance for "
                f"{survey.data.path}; check the model, or set {OPTION} = F"
            ) from None


class Refit:
    """The refit of a fit's data sets. It is false if there is none to make.

    Raises:
        CatclError: A choice is T, for a data set that cannot be refitted.
    """

    def __init__(
        self, parameters: Parameters, surveys: Sequence[Survey], choices: Sequence[RefitChoice]
    ) -> None:
        self._parameters, self._surveys = parameters, surveys
        self._targets: dict[int, _Target] = {}
        self._required = any(choice.value for choice in choices)
        for n, (survey, choice) in enumerate(zip(surveys, choices, strict=True)):
            record = survey.data.file_record
            # Version 0.2 wrote its refit into the file.
            if choice.value is False or (record and "refit" in record.provenance):
                continue
            target = _Target(survey)
            if target.obstacle and choice.value:
                raise CatclError(f"[{choice.section}] {OPTION}: {target.obstacle}")
            # With nothing varied there is no best fit, and the fixed values may be arbitrary.
            wanted = parameters.names and target.assumed and not target.assumed.fiducial
            # Blinded data scatter as the true sky does, not as their best fit would.
            wanted = wanted and not (record and record.blinded)
            if not target.obstacle and (choice.value or wanted):
                self._targets[n] = target

    def __bool__(self) -> bool:
        return bool(self._targets)

    @property
    def _fits_b_modes(self) -> bool:
        kept = (part for target in self._targets.values() for part in target.survey.kept)
        return any(part.stored.component == "BB" and part.points.size for part in kept)

    def find(self, predict: Predict) -> Result | None:
        """The best fit to our data sets. If none can be computed, this warns and gives None."""
        parameters = self._parameters

        def residuals(vector: FloatArray) -> FloatArray:
            both = zip(self._surveys, predict(parameters.values(vector)), strict=True)
            return joined([s.likelihood.whitened(one.values) for s, one in both if s.likelihood])

        try:
            vector, chi2 = rough_best_fit(parameters, residuals)
        except SampleError as error:
            message = f"{OPTION}: no start of the best fit can be computed ({error})"
            if self._required:
                raise CatclError(message) from None
            warn(f"{message}, so the file's is used")
            return None
        samples = predict(parameters.values(vector))
        return {
            "point": dict(zip(parameters.names, vector.tolist(), strict=True)),
            "chi2": chi2,
            "b_modes": self._fits_b_modes,
            "spectra": {t.digest: t.spectra(samples[n]) for n, t in self._targets.items()},
        }

    def served_by(self, result: Result) -> bool:
        """Whether another fit's `result` is of the same data, and has every spectrum fitted."""
        if self._fits_b_modes and not result["b_modes"]:
            return False
        return all(
            {f"{i} {j} E" for i, j in target.pairs()} <= result["spectra"][target.digest].keys()
            if target.digest in result["spectra"]
            else False
            for target in self._targets.values()
        )

    def apply(self, result: Result | None) -> None:
        """Give each data set the likelihood with the covariance of that best fit, if any."""
        for target in self._targets.values() if result else ():
            assert result is not None
            if (spectra := result["spectra"].get(target.digest)) is not None:
                target.apply(spectra)
