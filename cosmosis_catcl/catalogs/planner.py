"""Turns a field's catalog options into a `SourcePlan`, checking them against the files' headers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..errors import CatclError, error_context
from ..tables.cells import check_reference
from ..tables.expressions.parser import Expression, Reference, parse
from ..tables.files import expand, format_of
from ..tables.formats import open_table
from ..tables.join.by_id import IdRule
from ..tables.join.joined import Join
from ..tables.join.series import Ids
from ..tables.names import choose, shorten
from ..tables.table import Table, TableOptions
from .plan import OptionExpression, SelectionMean, SourcePlan
from .positions import standard_position, with_sign
from .presets import get_preset
from .presets.recipe import Calibration, Preset, Sample
from .spec import SourceSpec
from .subsets import Subset
from .units import position_scales, unit_factors


@dataclass
class _OpenTables:
    """The tables of one job. Fields that name the same table get the same object and number."""

    opened: dict[tuple[object, ...], Table] = field(default_factory=dict)
    numbers: dict[tuple[Path, str], int] = field(default_factory=dict)
    joins: dict[tuple[object, ...], Join] = field(default_factory=dict)

    def open(self, path: Path, spec: SourceSpec, preset: Preset) -> tuple[int, Table]:
        options, real, form = spec.table, path.resolve(), format_of(path)
        if preset.group and not (options.group or options.hdu) and form == "hdf5":
            options = replace(options, group=preset.group)
        words = frozenset(_words(spec, preset))
        table = self.opened.get((real, options, words))
        try:
            table = table or open_table(path, options, words)
        except CatclError:
            if not spec.table_is_inherited:
                raise
            table = open_table(path, None, words)
        table = self.opened.setdefault((real, table.part, table.dialect), table)
        self.opened[real, options, words] = table
        return self.numbers.setdefault((real, table.part), len(self.numbers)), table

    def join(self, tables: Sequence[Table], spec: SourceSpec, preset: Preset) -> Join:
        paths, missing = expand(spec.join), spec.missing or preset.missing
        by_id = None if preset.aligned else spec.id
        key = (*tables, paths, by_id and (by_id, spec.join_id, spec.unique, missing))
        if key not in self.joins:
            rule = None
            if by_id:
                ours, theirs = Ids(by_id, missing), Ids(spec.join_id or by_id, missing)
                rule = IdRule(ours, theirs, spec.unique)
            # The catalog's options for text also serve files with the same ending.
            alike = paths[0].suffix == tables[0].path.suffix
            options = replace(spec.table, hdu=None, group=None) if alike else TableOptions()
            self.joins[key] = Join(tables, paths, rule, options, _words(spec, preset))
        return self.joins[key]


def _words(spec: SourceSpec, preset: Preset) -> set[str]:
    """The words of the expressions that may be column names. They pick one of a file's tables."""
    texts = [spec.ra or preset.ra, spec.dec or preset.dec, spec.values or preset.values]
    texts += [spec.weight or preset.weight, spec.select, spec.id, spec.nz_column, *spec.templates]
    texts += [spec.join_id]
    return {word for text in texts if text for word in (text, *re.findall(r"[\w.]+", text))}


def plan_sources(specs: Sequence[SourceSpec]) -> list[SourcePlan]:
    """A plan for each spec. Table numbers agree only among the plans of one call."""
    open_tables = _OpenTables()
    plans = [_Planner(spec, open_tables).plan() for spec in specs]
    return [replace(plan, warnings=(*plan.warnings, *_unused_files(plan))) for plan in plans]


def _unused_files(plan: SourcePlan) -> list[str]:
    """A preset may take more than columns from a joined file, such as a list of rows."""
    if plan.join is None or plan.spec.preset or not (unused := plan.join.unused):
        return []
    return [f"{plan.spec.where('join')}: no column in use comes from {unused[0]}"]


class _Planner:
    def __init__(self, spec: SourceSpec, open_tables: _OpenTables) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        with error_context(spec.where("preset")):
            self.preset = get_preset(spec.preset) if spec.preset else Preset("")
            if self.preset.for_files and not spec.randoms:
                self.preset, spec = self.preset.for_files(self.preset, spec)
        self.spec = spec
        with error_context(spec.where("catalog")):
            paths = expand(spec.catalog)
            self.tables = dict(open_tables.open(path, spec, self.preset) for path in paths)
        self.join = None
        if spec.join:
            with error_context(spec.where("join")):
                self.join = open_tables.join(list(self.tables.values()), spec, self.preset)
            self.tables = dict(zip(self.tables, self.join.tables, strict=True))
        if self.preset.for_columns:
            self.preset = self.preset.for_columns(
                self.preset, lambda name: all(table.has(name) for table in self.tables.values())
            )
        for table in self.tables.values():
            if table.alternatives:
                first, *others = table.alternatives
                self.warnings.append(
                    f"{spec.where('catalog')}: reading HDU {first} of {table.path}, though "
                    f"{', '.join(others)} would serve as well; set `hdu`"
                )

    def terms(
        self, option: str, text: str, count: int = 1, form: str = "number"
    ) -> list[OptionExpression]:
        """The `count` expressions in `text`. One that is only a column is read in `form`."""
        first = next(iter(self.tables.values()))
        with error_context(self.spec.where(option)):
            names = [name.strip() for name in (text.split(",") if count > 1 else [text])]
            if all(first.matches(name) and not re.fullmatch(r"[\d.]*", name) for name in names):
                expressions = [Expression(leaf=Reference(name)) for name in names]
            else:
                expressions = parse(text, pi_is_column=bool(first.matches("pi")))
            if len(expressions) != count:
                needed = {1: "one expression", 2: "two expressions, with a comma between"}[count]
                raise CatclError(
                    f"this field takes {needed}; {shorten(text)} has {len(expressions)}"
                )
            return [self.term(option, expression, form) for expression in expressions]

    def term(self, option: str, expression: Expression, form: str) -> OptionExpression:
        if expression.column and expression.column.form == "number":
            expression = Expression(leaf=replace(expression.column, form=form))
        if option == "dec":
            expression = with_sign(next(iter(self.tables.values())), expression)
        references = expression.references
        if not references and option in ("ra", "dec", "id", "nz_column"):
            raise CatclError("this must use a column; by number, they are col1, col2 and so on")
        for table in self.tables.values():
            for reference in references:
                check_reference(table, reference)
        return OptionExpression(option, expression)

    def typed_or_preset(self, option: str, default: str | None) -> str | None:
        text: str | None = getattr(self.spec, option)
        if text is None and default and self.spec.preset:
            self.note(f"{self.spec.where(option).rpartition(' ')[2]} = {default}")
        return default if text is None else text

    def position(self, option: str, form: str) -> OptionExpression:
        text = self.typed_or_preset(option, getattr(self.preset, option)) or ""
        first = next(iter(self.tables.values()))
        if text == option and (standard := standard_position(first, option)):
            self.notes.append(f"{option} = {(text := standard)}")
        return self.terms(option, text, form=form)[0]

    def note(self, text: str) -> None:
        self.notes.append(f"preset {self.spec.preset}: {text}")

    def plan(self) -> SourcePlan:
        spec, preset = self.spec, self.preset
        sample = self.sample()
        ra, dec = self.position("ra", "hms"), self.position("dec", "dms")
        values, calibration = self.values()
        default = preset.random_weight if spec.randoms else preset.weight
        (weight,) = self.terms("weight", self.typed_or_preset("weight", default) or "1")
        patch = self.patch(calibration)
        if spec.nz_step and not 1e-4 <= spec.nz_step <= 1:
            raise CatclError(f"{spec.where('nz_step')}: {spec.nz_step:g} is not from 0.0001 to 1")
        averaged = calibration.averaged if calibration else {}
        width = max(spec.components, 1)
        plan = SourcePlan(
            spec,
            self.tables,
            position_scales(spec, self.tables, ra, dec, self.notes, self.warnings),
            ra,
            dec,
            weight,
            values + [patch] if patch else values,
            [term for text in spec.templates for term in self.terms("templates", text, width)],
            self.cuts(sample.select),
            self.terms("id", spec.id, form="id")[0] if spec.id else None,
            self.terms("nz_column", spec.nz_column)[0] if spec.nz_column else None,
            spec.missing or preset.missing,
            sample.subset,
            calibration,
            {name: self.terms("preset", text)[0] for name, text in averaged.items()},
            self.averages(sample, weight) if calibration else {},
            self.join,
            patch,
            self.companions(sample) if calibration else {},
            None if spec.randoms else preset.published,
        )
        if not spec.randoms:
            self.notes += [f"preset {spec.preset}: {note}" for note in preset.notes]
        if calibration:
            self.warnings += [f"{spec.where('preset')}: {text}" for text in preset.warnings]
        plan = replace(plan, factors=unit_factors(plan, self.notes, self.warnings))
        for table in (*self.tables.values(), *(self.join.parts_in_use if self.join else ())):
            self.warnings += [f"{spec.where('catalog')}: {text}" for text in table.warnings]
        if preset.missing and not spec.missing:
            self.note(f"missing = {' '.join(preset.missing)}")
        return replace(
            plan,
            notes=tuple(dict.fromkeys(self.notes)),
            warnings=tuple(dict.fromkeys(self.warnings)),
        )

    def sample(self) -> Sample:
        spec, preset = self.spec, self.preset
        if spec.randoms:
            return Sample()
        if spec.bin is not None and not 1 <= spec.bin <= preset.bins:
            has = f"has bins 1 to {preset.bins}" if preset.bins else "has no bins; use `select`"
            cause = f"preset {spec.preset} {has}" if spec.preset else "this needs a `preset`"
            raise CatclError(f"{spec.where('bin')}: {cause}")
        sample = preset.sample(spec.bin)
        if sample.select:
            self.note(f"{f'bin {spec.bin}' if spec.bin else 'the sample'} is {sample.select}")
        if sample.subset:
            self.check(sample.subset)
            self.note(f"leaving out rows: {sample.subset.reason}")
        return sample

    def check(self, subset: Subset) -> None:
        with error_context(self.spec.where("bin" if self.preset.bins else "preset")):
            for table in self.tables.values():
                subset.check(table)

    def values(self) -> tuple[list[OptionExpression], Calibration | None]:
        spec, calibration = self.spec, self.preset.calibration
        if not spec.components:
            if spec.values:
                raise CatclError(f"{spec.where('values')}: this kind of field has no values")
            return [], None
        text = self.typed_or_preset("values", self.preset.values)
        if not text:
            raise CatclError(
                f"{spec.where('values')}: this is needed; name the column(s) to measure"
            )
        values = self.terms("values", text, spec.components)
        if calibration is None:
            return values, None
        if spec.values is not None:
            self.note("no calibration, since `values` is given")
            own = {
                r.name.lower() for part in parse(self.preset.values or "") for r in part.references
            }
            if any(r.name.lower() in own for term in values for r in term.references):
                self.warnings.append(
                    f"{spec.where('values')}: these are taken as typed, without the calibration "
                    f"of preset {spec.preset} ({calibration.formula}); `flip` changes signs and "
                    "keeps it"
                )
            return values, None
        if calibration.needs_bin and spec.bin is None:
            raise CatclError(
                f"{spec.where('bin')}: preset {spec.preset} is calibrated by bin; "
                f"give one from 1 to {self.preset.bins}, or `values` to go without calibration"
            )
        if spec.subtract_mean is False:
            calibration = replace(calibration, subtracts_mean=False)
        self.note(
            "in each patch, " * bool(calibration.patches)
            + "subtract the weighted mean, then " * calibration.subtracts_mean
            + calibration.formula
        )
        return values + [self.terms("preset", text)[0] for text in calibration.extra], calibration

    def cuts(self, in_bin: str | None) -> list[OptionExpression]:
        """The conditions on a row: the preset's for its bin, then `patch`, then `select`."""
        spec, in_patch = self.spec, None
        if spec.patch:
            patches = self.preset.calibration and self.preset.calibration.patches
            with error_context(spec.where("patch")):
                if not (patches and patches.names):
                    raise CatclError(f"preset {spec.preset} names no patches; use `select`")
                first = choose(spec.patch, patches.names, "patch") == patches.names[0]
            in_patch = f"not ({patches.expression})" if first else patches.expression
        cuts = {"bin": in_bin, "patch": in_patch, "select": spec.select}
        return [self.terms(option, text)[0] for option, text in cuts.items() if text]

    def patch(self, calibration: Calibration | None) -> OptionExpression | None:
        if calibration is None or calibration.patches is None:
            return None
        return self.terms("preset", calibration.patches.expression, form="text")[0]

    def averages(self, sample: Sample, weight: OptionExpression) -> dict[str, SelectionMean]:
        averages = {}
        for name, selection in sample.sheared.items():
            if selection.group:
                continue
            if selection.rows:
                self.check(selection.rows)
            own = weight if self.spec.weight else self.terms("preset", selection.weight)[0]
            (value,) = self.terms("preset", selection.value)
            averages[name] = SelectionMean(selection.rows, self.cuts(selection.select), own, value)
        if averages and (self.spec.select or self.spec.weight):
            self.note("R_s takes your `select` and `weight` not to respond to shear")
        return averages

    def companions(self, sample: Sample) -> dict[str, SourcePlan]:
        """Plans for the sheared selections that are tables of their own, with the user's cuts."""
        spec = self.spec
        specs = {
            name: SourceSpec(
                spec.section,
                spec.catalog,
                replace(spec.table, group=selection.group),
                ra=spec.ra or self.preset.ra,
                dec=spec.dec or self.preset.dec,
                angle_unit=spec.angle_unit,
                values=selection.value,
                components=1,
                weight=spec.weight or selection.weight,
                select=spec.select,
                missing=spec.missing,
                not_missing=spec.not_missing,
            )
            for name, selection in sample.sheared.items()
            if selection.group
        }
        return dict(zip(specs, plan_sources(list(specs.values())), strict=True))
