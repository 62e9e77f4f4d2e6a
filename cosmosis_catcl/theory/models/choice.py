"""Chooses the models by the parameters that are present, and applies them to one sample."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import FloatArray
from ...errors import CatclError, warn
from ..limber import LimberGrid, OperatorPower
from ..radial import Distribution, Redshifts
from ..tracers import LineOfSight, Nuisance, Physics, TracedField, Tracer
from .base import Key, Model, Values
from .registry import declared_parameters, with_own

#: Other programs' sections for models that we lack: their kind of field, and what to use instead.
FOREIGN_SECTIONS = {
    "galaxy_bias": ("clustering", "[bin_bias] for linear and [nonlinear_bias] for one-loop bias"),
    "ia_parameters": ("shear", "[intrinsic_alignment_parameters]"),
}


def _names_in(model: Model, section: str) -> list[str]:
    return [p.name.format(*"ij") for p in model.parameters if p.section == section]


def _written(keys: Iterable[Key]) -> str:
    return ", ".join(f"[{section}] {name}" for section, name in keys)


@dataclass(frozen=True, eq=False)
class Selection:
    """The models that a set of keys chooses. It serves every sample that has those keys.

    Attributes:
        keys: For each model and the name of each tracer that it acts on, the keys that are present.
        notes: What the models tell the user about their defaults and conventions.
    """

    physics: Physics
    keys: Mapping[Model, Mapping[str, Mapping[str, Key]]]
    notes: Sequence[str]

    @cached_property
    def keys_read(self) -> list[Key]:
        found = (
            k for model in self.keys.values() for keys in model.values() for k in keys.values()
        )
        return list(dict.fromkeys(found))

    def with_values(self, numbers: Mapping[Key, float]) -> "ChosenModels":
        """The models of a sample in which `keys_read` have these values."""
        values = {}
        for model, by_tracer in self.keys.items():
            defaults = {p.name: p.default for p in model.parameters if p.default is not None}
            values[model] = {
                tracer: defaults | {name: numbers[key] for name, key in keys.items()}
                for tracer, keys in by_tracer.items()
            }
        return ChosenModels(self.physics, values)


class ModelCatalog:
    """Every model, ours and the user's `own`, set up for the `tracers` of one file."""

    def __init__(
        self, tracers: Sequence[Tracer], physics: Physics, own: Sequence[type[Model]] = ()
    ) -> None:
        self._tracers, self._physics = tracers, physics
        self.models = [model(tracers, physics) for model in with_own(own)]
        self._own = [model for model in self.models if type(model) in own]
        ours = {p.section for model in self.models for p in model.parameters}
        ours |= {p.section for p in declared_parameters()}
        #: The sections that can choose a model.
        self.sections = sorted(ours | FOREIGN_SECTIONS.keys())
        #: The kinds of field whose parameters are numbered.
        self.binned_kinds = {
            kind
            for model in self.models
            for kind in model.kinds
            if any("{}" in p.name for p in model.parameters)
        }

    def unused(self, keys: Iterable[Key]) -> list[str]:
        """The keys that belong to no field of the file, each written as ``section--name``."""
        known = {
            key
            for model in self.models
            for keys in _keys_by_field(model, self._tracers).values()
            for key in keys.values()
        }
        return ["--".join(key) for key in keys if key not in known]

    def choose(self, nuisance: Nuisance, used: Sequence[Tracer] | None = None) -> "ChosenModels":
        """The models that `nuisance` names, with its values."""
        numbers = {(s, name): float(nuisance[s][name]) for s in nuisance for name in nuisance[s]}
        return self.select(numbers, self._tracers if used is None else used).with_values(numbers)

    def select(
        self, present: Collection[Key], used: Sequence[Tracer], applied: Collection[Key] = ()
    ) -> Selection:
        """The models that the keys `present` name for the tracers `used`.

        Keys that another module has `applied` already are left out. Rival models and a missing
        required parameter are each a CatclError. A model that we lack gets a warning.
        """
        present = [key for key in present if key not in applied]
        kinds = {tracer.kind for tracer in used}
        models = [m for m in self.models if kinds.intersection(m.kinds) or not m.kinds]
        for message in self._unknown(models, present, kinds):
            warn(message)
        present = _without_superseded(models, present)
        keys, notes = {}, []
        for model in models:
            if not any(map(model.declares, applied)):
                model.check(present)
            rivals = [m for m in models if m is model or (m.role and m.role == model.role)]
            if _named_rival(rivals, present) is not model:
                continue
            keys[model] = {
                name: _keys_present(model, name, own, present)
                for name, own in _keys_by_field(model, used).items()
            }
            _warn_of_ignored(model, present)
            absent = [
                p.name
                for p in model.parameters
                if any(p.name not in k for k in keys[model].values())
            ]
            if note := model.note(absent):
                notes.append(note)
        for model in self._own:
            if model in models and model not in keys:
                names = _written((p.section, p.name.format(*"ij")) for p in model.parameters)
                warn(f"models: {model.name} has no effect without one of {names}")
        return Selection(self._physics, keys, notes)

    def _unknown(
        self, models: Sequence[Model], present: Collection[Key], kinds: Collection[str]
    ) -> Iterator[str]:
        """A warning for each section whose keys may name a model that we lack."""
        owned = {p.section for model in models if model.owns_section for p in model.parameters}
        unknown = [key for key in present if not any(m.declares(key) for m in self.models)]
        for section in dict.fromkeys(key[0] for key in unknown):
            if section in owned:
                advice = "; ".join(
                    f"{model.name} takes {', '.join(names)}"
                    for model in self.models
                    if (names := _names_in(model, section))
                )
            elif section in FOREIGN_SECTIONS and FOREIGN_SECTIONS[section][0] in kinds:
                advice = f"Use {FOREIGN_SECTIONS[section][1]}"
            else:
                continue
            names = [name for home, name in unknown if home == section]
            yield (
                f"[{section}] {', '.join(names)}: in no model of ours, and so without effect on "
                f"the spectra that we project. {advice}. For any other model, use block_spectra = T"
            )


def _without_superseded(models: Sequence[Model], present: Collection[Key]) -> Collection[Key]:
    """`present`, less the keys of a model whose usual section is there too."""
    for model in models:
        keys = [key for key in present if model.declares(key)]
        if keys and any(section == model.yields_to for section, _ in present):
            warn(
                f"{_written(keys)}: without effect, as [{model.yields_to}] is given too and is "
                "used instead; keep one of the two sections"
            )
            present = [key for key in present if key not in keys]
    return present


def _named_rival(rivals: Sequence[Model], present: Collection[Key]) -> Model | None:
    """The first of `rivals` that has every one of their parameters that is `present`."""
    named = [key for key in present if any(model.declares(key) for model in rivals)]
    if not named:
        return next((model for model in rivals if model.mandatory), None)
    for model in rivals:
        if all(model.declares(key) for key in named):
            return model
    owners: dict[str, list[Key]] = {}
    for key in named:
        owners.setdefault(next(m.name for m in rivals if m.declares(key)), []).append(key)
    listed = " and ".join(f"{name} ({_written(keys)})" for name, keys in owners.items())
    raise CatclError(f"the parameters name rival models of {rivals[0].role}: {listed}; keep one")


def _warn_of_ignored(model: Model, present: Collection[Key]) -> None:
    for p in model.parameters:
        unmet = p.needs and not any((p.section, name) in present for name in p.needs)
        if unmet and (given := [key for key in present if p.matches(key)]):
            warn(f"{_written(given)} has no effect without {' or '.join(p.needs)}")


def _keys_by_field(model: Model, tracers: Sequence[Tracer]) -> dict[str, dict[str, Key]]:
    """The keys of a model for the name of each tracer that it acts on, or else for "" alone."""
    if not model.kinds:
        return {"": {p.name: (p.section, p.name) for p in model.parameters}}
    return {tracer.name: model.keys(tracer) for tracer in tracers if tracer.kind in model.kinds}


def _keys_present(
    model: Model, field: str, keys: Mapping[str, Key], present: Collection[Key]
) -> dict[str, Key]:
    for parameter in model.parameters:
        if parameter.required and keys[parameter.name] not in present:
            section, name = keys[parameter.name]
            if not field:
                raise CatclError(f"the {model.name} need {name}: set it in [{section}]")
            needs = "its bias" if model.mandatory else f"{name} for {model.name}"
            raise CatclError(f"{field} needs {needs}: set {name} in [{section}]")
    return {name: key for name, key in keys.items() if key in present}


class ChosenModels:
    """The models of one sample, with the values of their parameters for each tracer's name."""

    def __init__(self, physics: Physics, values: Mapping[Model, Mapping[str, Values]]) -> None:
        self._physics, self._values = physics, values
        self.names = [model.name for model in values]
        self.needs_linear = any(model.needs_linear for model in values)
        self.has_b_modes = any(model.has_b_modes for model in values)

    def field(
        self, tracer: Tracer, line: LineOfSight, distribution: Distribution | None = None
    ) -> TracedField:
        """The components of `tracer` after every model. A `distribution` replaces its own."""
        acting = [(m, v[tracer.name]) for m, v in self._values.items() if tracer.name in v]
        fractions: FloatArray = np.zeros(0)
        if (distribution := distribution or tracer.distribution) is not None:
            redshifts = Redshifts(distribution)
            for model, values in acting:
                redshifts = model.redshifts(tracer, redshifts, values)
            fractions, distribution = redshifts.fractions(line.grid.edges), redshifts.distribution
        components = tracer.traces.components(line, fractions, self._physics)
        field = TracedField(tracer, line, fractions, components, distribution)
        for model, values in acting:
            model.change_field(field, values)
        return field

    def _shared_values(self) -> Iterable[tuple[Model, Values]]:
        """Each model with the values of its first tracer, for parameters that all tracers share."""
        return ((model, next(iter(values.values()))) for model, values in self._values.items())

    def matter_power(self, grid: LimberGrid) -> FloatArray:
        power = grid.nonlinear
        for model, values in self._shared_values():
            power = model.matter_power(power, grid, values)
        return power

    def _first_known(
        self, first: str, second: str, ask: Callable[[Model, str, str, Values], FloatArray | None]
    ) -> FloatArray | None:
        for model, values in self._shared_values():
            for pair in ((first, second), (second, first)):
                if (power := ask(model, *pair, values)) is not None:
                    return power
        return None

    def operator_power(
        self, first: str, second: str, grid: LimberGrid, matter: FloatArray
    ) -> FloatArray | None:
        return self._first_known(
            first, second, lambda m, a, b, values: m.operator_power(a, b, grid, matter, values)
        )

    def auto_power(self, field: TracedField, power: OperatorPower) -> Iterator[FloatArray]:
        for model, values in self._values.items():
            own = values.get(field.tracer.name)
            if own is not None and (table := model.auto_power(field, power, own)) is not None:
                yield table

    def b_mode_power(self, first: str, second: str, grid: LimberGrid) -> FloatArray | None:
        return self._first_known(first, second, lambda m, a, b, _: m.b_mode_power(a, b, grid))

    def after_windows(self, bandpowers: FloatArray) -> FloatArray:
        for model, values in self._shared_values():
            bandpowers = model.after_windows(bandpowers, values)
        return bandpowers
