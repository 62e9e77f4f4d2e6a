"""Describes the tables, columns, cuts and calibration that give one set of sources."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..estimator.sources import Sources
from ..tables.expressions.parser import Expression, Reference
from ..tables.join.joined import Join
from ..tables.table import Table
from .presets.recipe import Calibration, Published
from .spec import SourceSpec
from .subsets import Subset


@dataclass(frozen=True, eq=False)
class OptionExpression:
    """An expression on columns, and the option that an error in it is reported under."""

    option: str
    expression: Expression

    @cached_property
    def references(self) -> list[Reference]:
        return self.expression.references

    @cached_property
    def required(self) -> list[Reference]:
        """The columns without which a row is dropped."""
        return [each for each in self.references if each not in self.expression.tested]


UnitFactors = Mapping[tuple[OptionExpression, Reference | None], float]


@dataclass(frozen=True, eq=False)
class SelectionMean:
    """A weighted mean over a different selection than the field's, for the selection response."""

    subset: Subset | None
    cuts: list[OptionExpression]
    weight: OptionExpression
    value: OptionExpression


@dataclass(frozen=True, eq=False)
class SourcePlan:
    """How one set of sources is read.

    Attributes:
        numbered: Each table, by the number that `Sources.rows` carries.
        scales: For each table, degrees in a unit of `ra` and of `dec`.
        factors: For each table, what converts the unit of a column in a term or, under None, of
            the term's result.
        values: Those stored for each source, until `Summary.calibrate` is applied. The last is
            `patch`, if there is one.
        cuts: Conditions that a row must meet, in the order of their use.
        averaged, averages: The means that the calibration needs, over the field's own rows and
            over other selections.
        join: The files that add columns to the tables.
        patch: Tells which of the parts that are calibrated apart a row belongs to.
        companions: Other tables whose mean value the calibration needs, by its name.
        within: Tells which positions to keep, for `outside = drop`.
        notes, warnings: Messages that tell the user which choices were made.
    """

    spec: SourceSpec
    numbered: Mapping[int, Table]
    scales: Mapping[int, tuple[float, float]]
    ra: OptionExpression
    dec: OptionExpression
    weight: OptionExpression
    values: list[OptionExpression]
    templates: list[OptionExpression]
    cuts: list[OptionExpression]
    id: OptionExpression | None
    redshift: OptionExpression | None
    missing: tuple[str, ...]
    subset: Subset | None
    calibration: Calibration | None
    averaged: Mapping[str, OptionExpression]
    averages: Mapping[str, SelectionMean]
    join: Join | None = None
    patch: OptionExpression | None = None
    companions: Mapping[str, "SourcePlan"] = field(default_factory=dict)
    published: Published | None = None
    within: Callable[[FloatArray], BoolArray] | None = None
    factors: Mapping[int, UnitFactors] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(table.path for table in self.numbered.values())

    @property
    def tables(self) -> frozenset[int]:
        return frozenset(self.numbered)

    @property
    def rows(self) -> int:
        """Rows before any selection; an estimate unless `exact`."""
        return sum(table.rows for table in self.numbered.values())

    @property
    def exact(self) -> bool:
        return all(table.exact for table in self.numbered.values())

    @property
    def memory(self) -> int:
        """The bytes that reading takes, for tables that cannot be streamed."""
        joined = self.join.parts_in_use if self.join else []
        own = max(table.memory for table in self.numbered.values())
        return own + max((table.memory for table in joined), default=0)

    @property
    def measured(self) -> list[OptionExpression]:
        """The terms that are worked out for each selected row."""
        optional = [term for term in (self.id, self.redshift) if term]
        listed = [*self.values, *self.templates, *self.averaged.values()]
        return [self.ra, self.dec, self.weight, *listed, *optional]

    @property
    def terms(self) -> list[OptionExpression]:
        others = [
            t for mean in self.averages.values() for t in (mean.weight, mean.value, *mean.cuts)
        ]
        return [*self.measured, *self.cuts, *others]

    def empty(self) -> Sources:
        """An empty set of sources, with the same columns as this plan's chunks."""
        shape = (len(self.spec.templates), max(self.spec.components, 1), 0)
        return Sources(
            np.empty((0, 2)),
            np.empty(0),
            np.empty((len(self.values), 0)),
            np.empty(shape) if self.templates else None,
            np.empty(0, np.uint64) if self.id else None,
            np.empty(0, np.uint64),
        )
