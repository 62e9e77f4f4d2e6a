"""Nuisance parameters that follow from others, as the file of the option `ties` says.

The file is laid out as a values file, and each entry is an expression. See "Tied parameters" in
docs/nuisance.md.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import isfinite

import numpy as np
from cosmosis.runtime import Parameter as SampledParameter

from ...config.ini import Ini
from ...config.theory_options import TheoryOptions
from ...errors import CatclError, error_context
from ...tables.expressions.parser import Expression, Reference, parse
from ...theory.models import Key, Model, Parameter
from ...theory.tracers import PHOTOZ_SECTION, Tracer
from ...theory.universe import SampleError
from ..parameters import Parameters

#: The section for quantities that no model reads, but that a later tie or the chain does.
DERIVED = "derived"
#: In a tie for all bins, this name is the mean redshift of the bin's n(z).
REDSHIFT = Reference("z")
#: Stands for {} while an expression is parsed.
_NUMBER = "_number_of_the_bin"


@dataclass(frozen=True)
class Tie:
    """The parameter `key` is `expression`, whose names are the parameters `sources`, or `known`."""

    key: Key
    expression: Expression
    sources: Mapping[Reference, Key]
    known: Mapping[Reference, float]

    @property
    def label(self) -> str:
        return "ties: [{}] {}".format(*self.key)

    def for_bin(self, tracer: Tracer) -> "Tie":
        def numbered(key: Key) -> Key:
            return key[0], key[1].replace("{}", str(tracer.index))

        known = {REDSHIFT: tracer.distribution.mean} if tracer.distribution else {}
        sources = {name: numbered(key) for name, key in self.sources.items() if name not in known}
        return replace(self, key=numbered(self.key), sources=sources, known=known)

    def __call__(self, read: Callable[[Key], float | None]) -> float:
        values = dict(self.known)
        for name, key in self.sources.items():
            if (value := read(key)) is None:
                raise CatclError(
                    f"{self.label}: it needs [{key[0]}] {key[1]}, which is neither in the values "
                    "file nor tied on an earlier line"
                )
            values[name] = value
        value = float(self.expression.evaluate({k: np.float64(v) for k, v in values.items()}))
        if not isfinite(value):
            raise SampleError(f"{self.label} is not finite")
        return value


def read_ties(options: TheoryOptions) -> list[Tie]:
    """The ties as they are typed, with {} for the number of a bin."""
    if options.ties is None:
        return []
    with error_context("ties"):
        entries = list(Ini.read(options.ties).parser)
    return [_parsed((section.lower(), name.lower()), text) for (section, name), text in entries]


def _parsed(key: Key, text: str) -> Tie:
    with error_context("ties: [{}] {}".format(*key)):
        if re.search(r"\w--[^\W\d]", text):
            raise CatclError("write another section's parameter as section.name")
        expression, *others = parse(" ".join(text.strip("'\"").split()).replace("{}", _NUMBER))
        if others or any(name.index or name.form != "number" for name in expression.references):
            raise CatclError("it must be one expression of numbers and parameters")
    sources = {}
    for name in expression.references:
        section, _, own = name.name.lower().replace(_NUMBER, "{}").rpartition(".")
        sources[name] = section or key[0], own
    return Tie(key, expression, sources, {})


def read_by_ties(keys: Iterable[Key], theories: Iterable[TheoryOptions]) -> list[Key]:
    """Those of `keys` that the ties of these data sets read, for a bin of any number."""
    ties = (tie for options in theories for tie in read_ties(options))
    sources = [Parameter(*source) for tie in ties for source in tie.sources.values()]
    return [key for key in keys if any(source.matches(key) for source in sources)]


class Ties:
    """The ties of one data set, in order, with one for each bin where the file has {}."""

    def __init__(
        self, options: TheoryOptions, tracers: Sequence[Tracer], models: Sequence[type[Model]]
    ) -> None:
        self._ties: list[Tie] = []
        for tie in read_ties(options):
            self._ties += _for_bins(tie, options, tracers, models) if "{}" in tie.key[1] else [tie]
        self.keys = [tie.key for tie in self._ties]
        self.sources = {key for tie in self._ties for key in tie.sources.values()}
        for index, tie in enumerate(self._ties):
            if tie.key in self.keys[:index]:
                raise CatclError(f"{tie.label} is tied twice")
            if later := set(self.keys[index:]).intersection(tie.sources.values()):
                raise CatclError(f"{tie.label}: it needs {min(later)[1]}, so tie that before it")

    def complete(self, parameters: Parameters) -> Parameters:
        """`parameters` with the tied ones, to say which are present. Those have no values here."""
        for tie in self._ties:
            if tie.key in parameters.items:
                raise CatclError(f"{tie.label} is in the values file too; remove one of the two")
        tied = (SampledParameter(*key, np.nan) for key in self.keys)
        return Parameters([*parameters.items.values(), *tied], list(parameters.sections))

    def require_read(self, read: Collection[Key]) -> None:
        """Refuse a tie of anything but the parameters that models `read`, or a derived quantity."""
        for tie in self._ties:
            if tie.key not in read and tie.key[0] != DERIVED:
                raise CatclError(
                    f"{tie.label}: no model of this data set reads it. Only nuisance parameters "
                    f"can be tied; any other quantity belongs in [{DERIVED}]"
                )

    def __call__(self, read: Callable[[Key], float | None]) -> dict[Key, float]:
        """The tied parameters of a sample. `read` gives any other, or None if there is none."""
        tied: dict[Key, float] = {}
        for tie in self._ties:
            tied[tie.key] = tie(lambda key: tied[key] if key in tied else read(key))
        return tied


def _for_bins(
    tie: Tie, options: TheoryOptions, tracers: Sequence[Tracer], models: Sequence[type[Model]]
) -> Iterator[Tie]:
    section = tie.key[0].removesuffix(f"_{options.suffix}") if options.suffix else tie.key[0]
    usual = PHOTOZ_SECTION if section == options.photoz_section.lower() else section
    key = usual, tie.key[1]
    kinds = {k for m in models for p in m.parameters for k in m.kinds if (p.section, p.name) == key}
    if not (bins := [tracer for tracer in tracers if tracer.kind in kinds]):
        raise CatclError(f"{tie.label}: no field of the file has such a parameter for each bin")
    return (tie.for_bin(tracer) for tracer in bins)
