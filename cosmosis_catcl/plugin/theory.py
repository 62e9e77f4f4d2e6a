"""catcl_theory: from a cosmology in the data block to the bandpowers of a SACC file."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from cosmosis.datablock import DataBlock

from ..config.block_layout import LINEAR, result_keys
from ..config.cosmology_options import COSMOLOGY_MODULE, CosmologyOptions
from ..config.ini import Ini
from ..config.like_options import LIKE_MODULE, LikeOptions
from ..config.theory_options import TheoryOptions
from ..errors import CatclError, error_context
from ..fit.data.selection import Setting
from ..fit.survey import Survey, SurveyPrediction
from ..runtime.atomic import atomic_write
from ..sacc_io.dataset import check_prediction_path, write_prediction
from .block import UniverseReader, read_spectra
from .block_nz import NzReader
from .compat import ini_of_setup, plain_messages
from .model_reader import ModelReader
from .samples import execute_function, read_number
from .values import earlier_modules, typed_parameters


def _check_table_path(path: Path) -> None:
    if path.exists():
        with path.open("rb") as file:
            if file.read(6) != b"# ell ":
                raise CatclError(f"{path} exists and is no table of spectra; choose another name")


class TheoryStep:
    """Reads from the data block what a `Survey` needs. `typed` are the values file's sections."""

    def __init__(self, survey: Survey, typed: Collection[str]) -> None:
        self.survey, options, projector = survey, survey.options, survey.predictor.projector
        self.key = result_keys(options.suffix)["theory"]
        self._read_nz = NzReader(survey.kinds, survey.tracers_in_file, from_block=options.block_nz)
        self._read_models = ModelReader(survey, self._read_nz.sections, typed)
        self._read_universe = UniverseReader(
            needs_baryons=any(t.kind in ("dispersion_measure", "ksz") for t in survey.used),
            needs_linear=projector is not None and projector.needs_linear,
        )
        self.unsaved: SurveyPrediction | None = None
        self.started = False

    def predict(self, block: DataBlock) -> SurveyPrediction:
        tied = self.survey.ties(lambda k: read_number(block, *k) if block.has_value(*k) else None)
        for key, value in tied.items():
            block[key] = value
        survey, models = self.survey, self._read_models(block)
        universe = distributions = None
        if survey.used:
            if models.needs_linear and not block.has_section(LINEAR):
                raise CatclError(
                    f"these models need the linear P(k), but the block has no {LINEAR}"
                )
            distributions, universe = self._read_nz(block, survey.used), self._read_universe(block)
        spectra = {pair: read_spectra(block, place) for pair, place in survey.locations.items()}
        return survey.predict(universe, models, distributions, spectra)

    def save(self, sample: SurveyPrediction) -> None:
        survey, options = self.survey, self.survey.options
        if options.save_prediction:
            write_prediction(options.save_prediction, survey.data, survey.rows, sample.values)
        if options.save_spectra:
            b_modes = sample.spectra.b if sample.spectra else None
            if not self.started and b_modes is not None and b_modes.any():
                print("save_spectra holds only E modes, so it lacks the B modes of the model.")
            columns = {"ell": np.arange(survey.predictor.lmax + 1.0)}
            columns |= {":".join(pair): cl for pair, cl in survey.all_spectra(sample).items()}
            formats = ["%d"] + ["%.9e"] * (len(columns) - 1)
            with atomic_write(options.save_spectra) as path:
                table = np.column_stack(list(columns.values()))
                np.savetxt(path, table, formats, header=" ".join(columns), encoding="utf-8")


def theory_steps(modules: Iterable[Any]) -> list[TheoryStep]:
    """What the catcl_theory modules among these have kept from their setup."""
    steps = (getattr(module, "data", None) for module in modules)
    return [step for step in steps if isinstance(step, TheoryStep)]


def earlier_surveys() -> dict[str, Survey]:
    """The data sets of the catcl_theory modules that are set up already, by their suffix."""
    return {step.survey.options.suffix: step.survey for step in theory_steps(earlier_modules())}


def _setting(ini: Ini, suffix: str) -> Setting:
    """What the other modules of the pipeline mean for the points of this data set."""
    likes = map(ini.module_section, ini.modules_of(LIKE_MODULE.file_name))
    like = next((one for one in likes if one.parse(LikeOptions).suffix == suffix), None)
    cosmologies = ini.options_of(COSMOLOGY_MODULE.file_name, CosmologyOptions).values()
    method = next((one.method for one in cosmologies), None)
    return Setting(typed_parameters(), like, method)


@plain_messages()
def setup(block: DataBlock) -> TheoryStep:
    ini, section = ini_of_setup(block)
    options, typed = section.parse(TheoryOptions), typed_parameters().sections
    if options.suffix in earlier_surveys():
        raise CatclError(f"[{section.name}] suffix: each catcl_theory of a pipeline needs its own")
    with error_context(f"[{section.name}] save_prediction"):
        if options.save_prediction:
            check_prediction_path(options.save_prediction)
    with error_context(f"[{section.name}] save_spectra"):
        if options.save_spectra:
            _check_table_path(options.save_spectra)
    survey = Survey.read(options, section.name, _setting(ini, options.suffix))
    survey.require_nz_uncertainties(typed_parameters())
    print(*survey.describe(typed), sep="\n")
    return TheoryStep(survey, typed)


@execute_function("catcl_theory")
def execute(block: DataBlock, step: TheoryStep) -> None:
    sample = step.predict(block)
    block[step.key] = sample.values
    # Saving every sample would slow a chain. The first is saved so that a failure to write shows
    # at once, and cleanup saves the last.
    if step.started:
        step.unsaved = sample
    else:
        step.save(sample)
    step.started = True


@plain_messages()
def cleanup(step: TheoryStep) -> int:
    if step.unsaved is not None:
        step.save(step.unsaved)
    return 0
