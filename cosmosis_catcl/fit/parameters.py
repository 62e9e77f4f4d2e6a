"""The parameters of a fit, with the ranges and priors of CosmoSIS's values and priors files."""

import math
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from cosmosis import Inifile
from cosmosis.runtime import Parameter as SampledParameter
from cosmosis.runtime.prior import Prior

from ..arrays import FloatArray
from ..config.ini import Ini
from ..config.options import Section
from ..errors import CatclError, error_context
from ..tables.names import suggest
from ..theory.models import Key

#: A values or priors file: its name, its contents, or a mapping of section to name to entry.
IniSource: TypeAlias = str | PathLike[str] | Inifile | Mapping[str, Mapping[str, Any]]
#: Some parameters by their names in a chain, or all the varied ones in order.
Point = Mapping[str, float] | Sequence[float] | FloatArray | None


def _as_inifile(table: IniSource, what: str) -> tuple[Inifile, str]:
    """The contents, and what to call them in a message."""
    if isinstance(table, Inifile):
        return table, what
    if isinstance(table, str | PathLike):
        with error_context(what):
            return Ini.read(str(table)).parser, f"{what}: {table}"
    for section, entries in table.items():
        if not isinstance(entries, Mapping):
            raise CatclError(f"{what}: '{section}' must be a section, which maps names to entries")
    texts = {s.lower(): dict(Section.of_values(s, table[s]).text) for s in table}
    return Inifile(texts), what


def _check_line(text: str) -> None:
    try:
        start, limits = SampledParameter.parse_parameter(text)
    except (ValueError, OverflowError):
        raise CatclError(
            f"'{text}' is neither one number nor 'LOW START HIGH', separated by spaces"
        ) from None
    if limits and not (math.isfinite(start + sum(limits)) and limits[0] <= limits[1]):
        raise CatclError(f"'{text}' must be finite, and have its lower limit first")


class Parameters:
    """CosmoSIS's parameter objects, by (section, name) in lower case.

    Attributes:
        start: The starting value of every parameter, fixed or varied.
        varied: The varied ones, in order. `names`, `low` and `high` are theirs.
        sections: Those of the values file, even empty ones.
        with_priors: The keys of the priors files, if `read` has read those.
    """

    def __init__(self, items: Sequence[SampledParameter], sections: Sequence[str] = ()) -> None:
        self.items = {(item.section.lower(), item.name.lower()): item for item in items}
        self.start = {key: item.start for key, item in self.items.items()}
        self.varied = {key: item for key, item in self.items.items() if item.is_varied()}
        self.names = ["--".join(key) for key in self.varied]
        self.low, self.high = np.reshape([p.limits for p in self.varied.values()], (-1, 2)).T + 0.0
        self.sections = {*map(str.lower, sections), *(section for section, _ in self.items)}
        self.with_priors: list[Key] = []
        self._keys = {"--".join(key): key for key in self.items}

    @classmethod
    def read(cls, values: IniSource, priors: Sequence[IniSource] = ()) -> "Parameters":
        """Read as CosmoSIS does. A faulty line is a CatclError that names it."""
        contents, where = _as_inifile(values, "values")
        for (section, name), text in contents:
            with error_context(f"{where}: [{section}] {name}"):
                _check_line(text)
        tables = [_as_inifile(table, "priors") for table in priors]
        for table, where in tables:
            for (section, name), text in table:
                try:
                    Prior.parse_prior(text)
                except (ValueError, OSError):
                    raise CatclError(
                        f"{where}: [{section}] {name}: '{text}' is no prior; write one such as "
                        "'gaussian MEAN SIGMA', 'uniform LOW HIGH' or 'tabulated FILE'"
                    ) from None
        try:
            items = SampledParameter.load_parameters(contents, [table for table, _ in tables])
        except ValueError as error:
            raise CatclError(f"priors: {error}") from None
        read = cls(items, contents.sections())
        read.with_priors = [(s.lower(), n.lower()) for table, _ in tables for (s, n), _ in table]
        return read

    def only(self, names: Sequence[str]) -> "Parameters":
        """These parameters, with all but `names` held at their start."""
        items = [
            item if "--".join(key) in names else SampledParameter(*key, item.start)
            for key, item in self.items.items()
        ]
        return Parameters(items, list(self.sections))

    def values(self, point: Point) -> dict[Key, float]:
        """Every parameter's value at `point`. Those that it leaves out are at their start."""
        if point is None:
            return dict(self.start)
        if not isinstance(point, Mapping):
            if np.shape(point) != (len(self.names),):
                raise CatclError(f"a point needs {len(self.names)} values: {', '.join(self.names)}")
            return self.start | dict(zip(self.varied, map(float, point), strict=True))
        values = dict(self.start)
        for name, value in point.items():
            if (key := self._keys.get(str(name).lower())) is None:
                near = [full for full in self._keys if full.endswith(f"--{name}".lower())]
                hint = f"did you mean {near[0]}?" if near else suggest(str(name), self._keys)
                raise CatclError(f"the values have no parameter '{name}'; {hint}")
            values[key] = float(value)
        return values

    def vector(self, point: Point = None) -> FloatArray:
        """The values of the varied parameters at `point`."""
        values = self.values(point)
        return np.array([values[key] for key in self.varied], dtype=float)

    def log_priors(self, vector: FloatArray) -> FloatArray:
        """The logarithm of each varied parameter's prior density."""
        pairs = zip(self.varied.values(), vector, strict=True)
        return np.array([item.evaluate_prior(x) for item, x in pairs], dtype=float)

    def at_quantiles(self, quantiles: Sequence[float] | FloatArray) -> FloatArray:
        """The varied parameters at which their priors' cumulative distributions are these."""
        pairs = zip(self.varied.values(), quantiles, strict=True)
        found = np.array([item.denormalize_from_prior(q) for item, q in pairs], dtype=float)
        return np.clip(found, self.low, self.high)

    def support(self) -> tuple[FloatArray, FloatArray]:
        """The ranges, less any part that a prior excludes outright."""
        priors = [vars(item.prior) for item in self.varied.values()]
        low = [prior.get("lower", prior.get("a", -np.inf)) for prior in priors]
        high = [prior.get("upper", prior.get("b", np.inf)) for prior in priors]
        return np.maximum(self.low, low), np.minimum(self.high, high)

    def extremes(self) -> Iterator[dict[Key, float]]:
        """The start point, and then each varied parameter at each end of its range in turn."""
        yield self.start
        for key, item in self.varied.items():
            yield from (self.start | {key: end} for end in item.limits)
