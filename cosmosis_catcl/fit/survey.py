"""One data set of a fit: a SACC file, the points kept of it, and how to predict them."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import FloatArray
from ..config.like_options import LikeOptions
from ..config.options import Section
from ..config.theory_options import TheoryOptions
from ..errors import CatclError, error_context, warn
from ..estimator.results import Pair
from ..sacc_io.dataset import DataSet, read_data_set
from ..theory.bandpowers import BlockSpectrum, Predictor
from ..theory.models import ChosenModels, Key, ModelCatalog, Selection
from ..theory.models.nz_uncertainty import StatedNzUncertainty
from ..theory.models.registry import with_own
from ..theory.points import KeptPoints, rows_of
from ..theory.radial import Distribution
from ..theory.spectra import Spectra
from ..theory.tracers import Physics, Tracer, bin_numbers
from ..theory.universe import Universe
from .data.covariance import likelihood_of, other_covariance
from .data.cuts import TypedCuts, apply_cuts, describe
from .data.external import SpectrumLocation, spectrum_locations, tracers_without_nz
from .data.kinds import require_models, tracers_of
from .data.likelihood import DataLikelihood
from .data.precision import Errors, choose_l_limber
from .data.selection import (
    Setting,
    with_reliable_errors,
    within_model,
    without_noisy_maps,
    without_unmodelled,
)
from .model.own_models import Source, load_physics
from .model.physics import read_physics
from .model.ties import Ties
from .parameters import Parameters

#: The E and any B spectrum of each pair of fields that another module computes.
BlockSpectra = Mapping[frozenset[str], Mapping[str, BlockSpectrum]]
NO_MODEL = (
    "leave it out with exclude = {0}, or give spectrum_{1}_{2} = SECTION, or, for a map of the "
    "CMB convergence, cmb_lensing = {0}. Compton y goes in tsz, and the CMB temperature in ksz"
)


@dataclass(frozen=True, eq=False)
class SurveyPrediction:
    """One sample's projected spectra, the spectra of other modules, and the bandpowers."""

    spectra: Spectra | None
    block_spectra: BlockSpectra
    values: FloatArray


class Survey:
    """The points of `data` that `options` keep, with their models and their likelihood.

    Attributes:
        kinds: The kind of each field of the file.
        rows: The rows of the file that are kept.
        used: The tracers whose spectra are projected.
        locations: Where the data block holds the spectra that are not.
        likelihood: None until `add_likelihood` is called.
    """

    kept: list[KeptPoints]
    locations: dict[frozenset[str], SpectrumLocation]
    _other_errors: Errors | None

    def __init__(
        self,
        options: TheoryOptions,
        data: DataSet,
        models: Sequence[Source] = (),
        setting: Setting | None = None,
        section: str = "",
        advice: str = NO_MODEL,
    ) -> None:
        """Without a `setting` there is no fit, and every point of the typed cuts is kept."""
        self.options, self.data, self._notes = options, data, list[str]()
        in_section = partial(error_context, f"[{section}]") if section else nullcontext
        with in_section():
            with error_context("models"):
                self.own = load_physics([*options.models, *models])
            self.kinds, self.tracers_in_file = tracers_of(data, options, self.own.kinds)
            self.ties = Ties(options, self.tracers_in_file, with_own(self.own.models))
            if setting:
                setting = replace(setting, parameters=self.ties.complete(setting.parameters))
            tracers = self._apply_typed_cuts(setting, advice)
        errors = self._errors(setting.like if setting else None)
        with in_section():
            if setting and errors and not self._other_errors:
                self.kept, lines = with_reliable_errors(self.kept, data)
                self._notes += lines
            if setting and errors and options.scale_cuts == "auto":
                self._apply_scale_cuts(setting, errors)
            l_limber = options.l_limber
            if l_limber is None:
                plain = Physics(options.rsd, None, options.proper_motion_distance)
                l_limber = choose_l_limber(self._projected(), tracers, plain, errors)
                if l_limber:
                    self._notes += ["Limber's approximation serves from:", f"l_limber = {l_limber}"]
            physics = read_physics(options, data, self.kinds, tracers, self.kept, l_limber)
            self.predictor = Predictor(self.kept, tracers, physics, self.locations)
            self.catalog = ModelCatalog(tracers, physics, self.own.models)
            self._check_ties(setting.parameters.sections if setting else ())
        self.rows = self.predictor.rows
        self.used = self.predictor.projector.tracers if self.predictor.projector else ()
        self.likelihood: DataLikelihood | None = None
        self.uses_own_covariance = True

    def _apply_typed_cuts(self, setting: Setting | None, advice: str) -> list[Tracer]:
        """Keep what the options name, less any noisy maps, and return the tracers with a model."""
        options, data = self.options, self.data
        cuts = TypedCuts(
            options.data_types,
            options.pairs,
            (*options.exclude, *options.psf_fields),
            options.ell_range,
            options.ell_range_,
            options.k_max,
        )
        self.kept = apply_cuts(data.blocks, self.tracers_in_file, cuts)
        tracers = self.tracers_in_file + tracers_without_nz(
            options, self.kept, self.kinds, self.tracers_in_file
        )
        pairs = [part.stored.pair for part in self.kept if part.points.size]
        self.locations = spectrum_locations(options, pairs, self.kinds)
        self.kept, self._notes = without_unmodelled(
            self.kept, self.kinds, self.own.kinds, self.locations
        )
        if setting is not None:
            self.kept, lines = without_noisy_maps(
                self.kept, data, self.kinds, setting.keys(options.suffix), self.locations
            )
            self._notes += lines
        projected = [part.stored.pair for part in self._projected()]
        require_models(projected, self.kinds, tracers, self.own.kinds, advice)
        return tracers

    def _check_ties(self, existing: Collection[str]) -> None:
        """Refuse ties that no model reads, and note the parameters that only the ties read."""
        self._only_tied_from = set[Key]()
        found = self.nuisance_keys([*self.ties.keys, *self.ties.sources], existing)
        read = {own for key, own in found.items() if not self.catalog.unused([key])}
        self.ties.require_read(read)
        self._only_tied_from = self.ties.sources - read

    def _projected(self) -> list[KeptPoints]:
        kept = (part for part in self.kept if part.points.size)
        return [part for part in kept if frozenset(part.stored.pair) not in self.locations]

    def _errors(self, like: Section | None) -> Errors | None:
        """The covariance that the options of catcl_like choose, before any refit."""
        options, data = like.parse(LikeOptions) if like else LikeOptions(), self.data
        rows = rows_of(self.kept)
        self._other_errors = other_covariance(options, like.name if like else "", data, rows)
        if self._other_errors or data.covariance is None:
            return self._other_errors
        return Errors(np.arange(len(data.values)), data.covariance, options.n_mocks or 0)

    def _apply_scale_cuts(self, setting: Setting, errors: Errors) -> None:
        described = setting.described(with_own(self.own.models), self.options.suffix)
        fit = self.tracers_in_file, self.options, errors, described, setting.k_max
        try:
            self.kept, lines = within_model(self.kept, self._projected(), *fit)
        except np.linalg.LinAlgError:
            # This names the block that is at fault.
            self.data.covariance_of(rows_of(self.kept))
            raise CatclError("scale_cuts: the covariance is not positive definite") from None
        self._notes += lines

    @classmethod
    def read(
        cls, options: TheoryOptions, section: str, setting: Setting, models: Sequence[Source] = ()
    ) -> "Survey":
        """The survey of the file that `options` name. Errors name their `section`."""
        with error_context(f"[{section}] sacc_file"):
            data = read_data_set(options.sacc_file, options.kinds or ())
        return cls(options, data, models, setting, section)

    def add_likelihood(self, options: LikeOptions, section: str) -> DataLikelihood:
        self.likelihood = likelihood_of(options, section, self.data, self.rows, self._other_errors)
        self.uses_own_covariance = not (options.covariance_file or options.covariance_mocks)
        return self.likelihood

    def sections(self, existing: Collection[str]) -> dict[str, str]:
        """The section that is read for each usual one: NAME_suffix, if that is `existing`."""
        existing = {*existing, *(section for section, _ in self.ties.keys)}
        own = {name: f"{name}_{self.options.suffix}" for name in self.catalog.sections}
        return {name: other if other in existing else name for name, other in own.items()}

    def nuisance_keys(self, keys: Iterable[Key], existing: Collection[str]) -> dict[Key, Key]:
        """Those of `keys` that its models may read, each under its usual section and name."""
        usual = {read: name for name, read in self.sections(existing).items()}
        found = {(usual[key[0]], key[1]): key for key in keys if key[0] in usual}
        return {key: read for key, read in found.items() if read not in self._only_tied_from}

    def select(self, present: Collection[Key], applied: Collection[Key] = ()) -> Selection:
        """The models that the keys `present` choose, less any that a module has `applied`."""
        suffix = self.options.suffix
        with error_context(f"suffix = {suffix}") if suffix else nullcontext():
            return self.catalog.select(present, self.used, applied)

    def require_nz_uncertainties(self, parameters: Parameters) -> None:
        """Refuse a posterior that would lack an uncertainty which the file states for an n(z)."""
        present = self.nuisance_keys([*parameters.start, *self.ties.keys], parameters.sections)
        for model in self.catalog.models if parameters.varied else ():
            if isinstance(model, StatedNzUncertainty):
                with error_context(str(self.data.path)):
                    model.require_sampled(self.used, present)

    def warn_of_unused(self, keys: Mapping[Key, Key]) -> None:
        """Name those of `nuisance_keys` that belong to no field: typing errors, mostly."""
        if unused := ["--".join(read) for key, read in keys.items() if self.catalog.unused([key])]:
            warn(f"no field of {self.data.path} uses {', '.join(unused)}")

    def predict(
        self,
        universe: Universe | None,
        models: ChosenModels,
        distributions: Mapping[str, Distribution] | None = None,
        block_spectra: BlockSpectra | None = None,
    ) -> SurveyPrediction:
        """One sample. The last two arguments are what other modules have computed for it."""
        spectra = None
        if self.predictor.projector is not None:
            assert universe is not None
            spectra = self.predictor.projector(universe, models, distributions)
        values = models.after_windows(self.predictor.convolve(spectra, block_spectra))
        return SurveyPrediction(spectra, block_spectra or {}, values)

    def all_spectra(self, sample: SurveyPrediction, mode: str = "E") -> dict[Pair, FloatArray]:
        """The spectra of all pairs of the fields in use, even cut ones: a covariance needs all.

        `mode` is E, which includes the scalars, or B, for which only some models have any.
        """
        spectra, ell = {}, np.arange(self.predictor.lmax + 1.0)
        nodes = getattr(sample.spectra, mode.lower(), None)
        if (projector := self.predictor.projector) and nodes is not None:
            every = projector.at_every_ell(nodes, len(ell) - 1)
            for (i, a), (j, b) in combinations_with_replacement(enumerate(projector.tracers), 2):
                if a.traces.pairs_with(b.traces):
                    spectra[frozenset((a.name, b.name))] = every[i, j]
        spectra |= {pair: cl[mode](ell) for pair, cl in sample.block_spectra.items() if mode in cl}
        pairs = combinations_with_replacement(self.kinds, 2)
        return {p: spectra[frozenset(p)] for p in pairs if frozenset(p) in spectra}

    def describe(self, existing: Collection[str] = ()) -> Iterator[str]:
        """The points kept, the number of each bin, and what is assumed of the file.

        `existing` are the sections of the values file.
        """
        data = self.data
        yield f"Keeping {len(self.rows)} of the {len(data.values)} points in {data.path}:"
        yield from describe(self.kept)
        yield from self._notes
        if data.file_record and data.file_record.blinded:
            yield "These data are blinded: they hold a hidden shift of the cosmology."
        for data_type, count in data.other_types.items():
            yield f"  {data_type}: left out, as its {count} points are no angular power spectrum"
        used = {name for part in self.kept for name in part.stored.pair}
        numbers = bin_numbers(self.kinds)
        for kind in self.own.kinds:
            bins = [name for name in numbers if self.kinds[name] == kind]
            if kind in self.catalog.binned_kinds and used.intersection(bins):
                yield f"Bins of {kind}: " + ", ".join(f"{numbers[n]} is {n}" for n in bins)
        for stated in () if self.options.block_nz else data.nz_uncertainties:
            yield (
                f"The file's n(z) uncertainty '{stated.name}' acts on {', '.join(stated.tracers)}, "
                "unless the values file has their own shifts or widths."
            )
        if not all(part.stored.windows for part in self.kept):
            yield "Where there are no windows, the theory is taken at each point's effective ell."
        for name in sorted(used):
            if (beam := data.tracers[name].beam) and not np.allclose(beam[1], 1):
                yield f"The beam of {name} is not applied: its spectra or windows must hold it."
        for name, read in self.sections(existing).items() if self.options.suffix else ():
            if name == read and name in existing:
                yield f"It shares [{name}], as there is no [{name}_{self.options.suffix}]."
