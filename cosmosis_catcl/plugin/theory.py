"""catcl_theory: from a cosmology in the data block to the bandpowers of a SACC file."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from cosmosis.datablock import DataBlock

from ..arrays import FloatArray
from ..config.block_layout import LINEAR, THEORY
from ..config.theory_options import TheoryOptions
from ..errors import CatclError, CatclWarning, error_context
from ..runtime.atomic import atomic_write
from ..sacc_io.dataset import DataSet, check_prediction_path, read_data_set, write_prediction
from ..theory.bandpowers import BlockSpectrum, Predictor, require_models
from ..theory.cuts import Cuts, apply_cuts, describe
from ..theory.models import ModelCatalog
from ..theory.models.one_loop_bias import OneLoopBias
from ..theory.prediction import tracers_of
from ..theory.spectra import Spectra
from ..theory.tracers import TRACER_KINDS, bin_numbers
from .block import UniverseReader
from .block_nz import NzReader
from .block_spectra import spectrum_locations
from .compat import ini_of_setup, plain_messages
from .model_options import read_physics
from .model_reader import ModelReader
from .samples import execute_function


def _check_table_path(path: Path) -> None:
    if path.exists():
        with path.open("rb") as file:
            if file.read(6) != b"# ell ":
                raise CatclError(f"{path} exists and is no table of spectra; choose another name")


@dataclass(frozen=True)
class SamplePrediction:
    """One sample's projected spectra, the spectra read from the block, and the bandpowers."""

    spectra: Spectra | None
    block_spectra: Mapping[frozenset[str], Mapping[str, BlockSpectrum]]
    values: FloatArray


class TheoryStep:
    """A SACC file, the points kept of it, and how to predict them."""

    #: The step whose setup ran last. The catcl_like module that follows takes its points from it.
    latest: "TheoryStep | None" = None

    def __init__(self, options: TheoryOptions, data: DataSet) -> None:
        self.options, self.data = options, data
        self._kinds, self._tracers = tracers_of(data, options.cmb_lensing, options.psf_fields)
        self._read_nz = NzReader(self._kinds, self._tracers, from_block=options.block_nz)
        cuts = Cuts(
            options.data_types,
            options.pairs,
            (*options.exclude, *options.psf_fields),
            options.ell_range,
            options.ell_range_,
            options.k_max,
        )
        self.kept_points = apply_cuts(data.blocks, self._tracers, cuts)
        self._tracers += self._read_nz.tracers_without_nz(self.kept_points, options.k_max)
        pairs = [part.stored.pair for part in self.kept_points if part.points.size]
        self._locations = spectrum_locations(options, pairs, self._kinds)
        require_models(
            [pair for pair in pairs if frozenset(pair) not in self._locations],
            self._kinds,
            self._tracers,
            "leave it out with exclude = {0}, or give spectrum_{1}_{2} = SECTION, or, for a map "
            "of the CMB convergence, cmb_lensing = {0}",
        )
        physics = read_physics(options, data, self._kinds, self._tracers, self.kept_points)
        self.predictor = Predictor(self.kept_points, self._tracers, physics, self._locations)
        projector = self.predictor.projector
        used = projector.tracers if projector else ()
        catalog = ModelCatalog(self._tracers, physics)
        self.read_models = ModelReader(catalog, used, self._read_nz.sections)
        self._read_universe = UniverseReader(
            needs_baryons=any(tracer.kind == "dispersion_measure" for tracer in used),
            needs_linear=projector is not None and projector.needs_linear,
        )
        self.unsaved: SamplePrediction | None = None
        self.started = False

    def print_summary(self) -> None:
        """Print the points kept, the number of each bin, and what is assumed of the file."""
        data = self.data
        print(
            f"Keeping {len(self.predictor.rows)} of the {len(data.values)} points in {data.path}:"
        )
        print(*describe(self.kept_points), sep="\n")
        if data.file_record and data.file_record.blinded:
            print("These data are blinded: they hold a hidden shift of the cosmology.")
        for data_type, count in data.other_types.items():
            print(f"  {data_type}: left out, as its {count} points are no angular power spectrum")
        used = {name for part in self.kept_points for name in part.stored.pair}
        numbers = bin_numbers(self._kinds)
        for kind in TRACER_KINDS:
            bins = [name for name in numbers if self._kinds[name] == kind]
            if kind in self.read_models.catalog.binned_kinds and used.intersection(bins):
                print(f"Bins of {kind}:", ", ".join(f"{numbers[n]} is {n}" for n in bins))
        if not all(part.stored.windows for part in self.kept_points):
            print("Where there are no windows, the theory is taken at each point's effective ell.")
        for name in sorted(used):
            if (beam := data.tracers[name].beam) and not np.allclose(beam[1], 1):
                print(f"The beam of {name} is not applied: its spectra or windows must hold it.")
        for a, b in (part.stored.pair for part in self.kept_points if part.points.size):
            if a == b and data.tracers[a].kind == "map" and frozenset({a}) not in self._locations:
                message = f"{a}:{a} holds the map's noise, which has no model; see pairs"
                warnings.warn(message, CatclWarning, stacklevel=2)

    def predict(self, block: DataBlock) -> SamplePrediction:
        spectra, models = None, self.read_models(block)
        if (projector := self.predictor.projector) is not None:
            if models.needs_linear and not block.has_section(LINEAR):
                raise CatclError(
                    f"these models need the linear P(k), but the block has no {LINEAR}"
                )
            distributions = self._read_nz(block, projector.tracers)
            spectra = projector(self._read_universe(block), models, distributions)
        block_spectra = {pair: location.read(block) for pair, location in self._locations.items()}
        values = models.after_windows(self.predictor.convolve(spectra, block_spectra))
        return SamplePrediction(spectra, block_spectra, values)

    def unused_parameters(self, block: DataBlock) -> list[str]:
        """The names in our nuisance sections that belong to no field: typing errors, mostly."""
        return [] if self.options.block_spectra else self.read_models.unused(block)

    def covariance_caveat(self, block: DataBlock) -> str | None:
        """What the file's non-Gaussian covariance lacks of the models that are fitted."""
        method = self.data.record.get("covariance_method", "")
        if ", plus " not in method or OneLoopBias.name not in self.read_models(block).names:
            return None
        return (
            f"the non_gaussian terms in the covariance of {self.data.path} assume linear bias, "
            "but the fit has one-loop bias; they lack its effect on the errors"
        )

    def save(self, sample: SamplePrediction) -> None:
        if self.options.save_prediction:
            rows = self.predictor.rows
            write_prediction(self.options.save_prediction, self.data, rows, sample.values)
        if self.options.save_spectra:
            b_modes = sample.spectra.b if sample.spectra else None
            if not self.started and b_modes is not None and b_modes.any():
                print("save_spectra holds only E modes, so it lacks the B modes of the model.")
            columns = {"ell": np.arange(self.predictor.lmax + 1.0)}
            columns |= {":".join(pair): cl for pair, cl in self.all_spectra(sample).items()}
            formats = ["%d"] + ["%.9e"] * (len(columns) - 1)
            with atomic_write(self.options.save_spectra) as path:
                table = np.column_stack(list(columns.values()))
                np.savetxt(path, table, formats, header=" ".join(columns), encoding="utf-8")

    def all_spectra(self, sample: SamplePrediction) -> dict[tuple[str, str], FloatArray]:
        """The spectra of all pairs of the fields in use, even cut ones: a covariance needs all."""
        spectra, ell = {}, np.arange(self.predictor.lmax + 1.0)
        if (projector := self.predictor.projector) and sample.spectra is not None:
            every = projector.at_every_ell(sample.spectra.e, len(ell) - 1)
            for (i, a), (j, b) in combinations_with_replacement(enumerate(projector.tracers), 2):
                spectra[frozenset((a.name, b.name))] = every[i, j]
        spectra |= {pair: modes["E"](ell) for pair, modes in sample.block_spectra.items()}
        pairs = combinations_with_replacement(self._kinds, 2)
        return {p: spectra[frozenset(p)] for p in pairs if frozenset(p) in spectra}


@plain_messages()
def setup(block: DataBlock) -> TheoryStep:
    TheoryStep.latest = None
    section = ini_of_setup(block)[1]
    options = section.parse(TheoryOptions)
    with error_context(f"[{section.name}] save_prediction"):
        if options.save_prediction:
            check_prediction_path(options.save_prediction)
    with error_context(f"[{section.name}] save_spectra"):
        if options.save_spectra:
            _check_table_path(options.save_spectra)
    with error_context(f"[{section.name}] sacc_file"):
        data = read_data_set(options.sacc_file)
    try:
        step = TheoryStep(options, data)
    except CatclError as error:
        raise CatclError(f"[{section.name}] {error}") from None
    step.print_summary()
    TheoryStep.latest = step
    return step


@execute_function("catcl_theory")
def execute(block: DataBlock, step: TheoryStep) -> None:
    if block.has_value(*THEORY):
        raise CatclError("a pipeline can hold this module only once")
    if not step.started and (unused := step.unused_parameters(block)):
        print(
            f"warning: no field of {step.data.path} uses {', '.join(unused)}",
            file=sys.stderr,
        )
    if not step.started and (caveat := step.covariance_caveat(block)):
        print(f"warning: {caveat}", file=sys.stderr)
    sample = step.predict(block)
    block[THEORY] = sample.values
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
