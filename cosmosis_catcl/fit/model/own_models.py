"""Loads the models and kinds of tracer that a user has written, and checks their declarations."""

import runpy
import traceback
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ...errors import CatclError
from ...tables.names import suggest
from ...theory.models import Model, Parameter
from ...theory.models.base import EFFECTS
from ...theory.tracers import TRACER_KINDS, TracerKind

#: A model, a kind of tracer, or the name of a Python file that defines some.
Source = type[Model] | TracerKind | str | PathLike[str]


@dataclass(frozen=True)
class OwnPhysics:
    """A user's models, and every kind of tracer by its name: ours and the user's."""

    models: tuple[type[Model], ...]
    kinds: Mapping[str, TracerKind]


def load_physics(sources: Iterable[Source]) -> OwnPhysics:
    models: list[type[Model]] = []
    kinds = dict(TRACER_KINDS)
    for source in dict.fromkeys(sources):
        for item in _defined_in(Path(source)) if isinstance(source, str | PathLike) else [source]:
            if isinstance(item, TracerKind):
                kinds[item.name] = item
            elif _is_model(item):
                models.append(item)
            else:
                raise CatclError(f"{item!r} is no subclass of Model, no TracerKind and no file")
    for model in models:
        _check(model, kinds)
        if [other.name for other in models].count(model.name) > 1:
            raise CatclError(f"two models are called '{model.name}', and both would act")
    return OwnPhysics(tuple(models), kinds)


def _is_model(item: Any) -> bool:
    return isinstance(item, type) and issubclass(item, Model)


def _defined_in(path: Path) -> Iterator[Any]:
    """The models and kinds of a file, but for names that start with an underscore."""
    module = f"catcl_models_{path.stem}"
    if not path.is_file():
        raise CatclError(f"no file {path}")
    try:
        names = runpy.run_path(str(path), run_name=module)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(path)]
        cause = f"{type(error).__name__}: {error}"
        raise CatclError(f"{path}{lines[-1] if lines else ''}: {cause}") from None
    public = [item for name, item in names.items() if not name.startswith("_")]
    found = [item for item in public if isinstance(item, TracerKind)]
    found += [item for item in public if _is_model(item) and item.__module__ == module]
    if not found:
        raise CatclError(f"{path} defines no subclass of catcl.Model, and no catcl.TracerKind")
    yield from dict.fromkeys(found)


def _check(model: type[Model], kinds: Mapping[str, TracerKind]) -> None:
    """Refuse a declaration with which the model would never act."""
    where = f"the model {model.__name__}"
    for name, expected in (("name", str), ("kinds", tuple), ("parameters", tuple)):
        if not isinstance(getattr(model, name, None), expected):
            raise CatclError(f"{where} needs the attribute {name}, a {expected.__name__}")
    if not isinstance(model.describes, tuple) or not set(model.describes) <= set(EFFECTS):
        raise CatclError(f"{where}: `describes` must be a tuple of some of {', '.join(EFFECTS)}")
    for kind in model.kinds:
        if kind not in kinds:
            raise CatclError(f"{where} acts on the unknown kind '{kind}'; {suggest(kind, kinds)}")
    if not model.kinds and model.change_field is not Model.change_field:
        raise CatclError(f"{where} changes fields, so `kinds` must name their kinds")
    if not (model.parameters or model.mandatory):
        raise CatclError(f"{where} has no parameter that would choose it; set mandatory = True")
    for item in model.parameters:
        if not isinstance(item, Parameter):
            raise CatclError(f"{where}: {item!r} is no catcl.Parameter")
        if (written := f"[{item.section}] {item.name}") != written.lower():
            raise CatclError(f"{where}: write {written} in lower case, as CosmoSIS stores it")
    methods = [name for name in vars(Model) if callable(getattr(Model, name))]
    if not any(getattr(model, name) is not getattr(Model, name) for name in methods):
        hooks = "redshifts, change_field, matter_power, operator_power or after_windows"
        raise CatclError(f"{where} would change nothing; give it a method {hooks}")
