"""Cuts a field's catalog, and its randoms, in two at the median of an expression."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..arrays import FloatArray
from ..catalogs.plan import OptionExpression, SourcePlan
from ..catalogs.stream import read_sources
from ..errors import CatclError
from ..job.request import FieldRequest
from ..tables.cells import check_reference
from ..tables.expressions.parser import parse

#: Randoms cannot stand for the halves if the cut leaves a share of them below it that differs by
#: more than this from the galaxies', and by more than so many standard deviations.
SHARE_TOLERANCE, SHARE_SIGMAS = 0.1, 5


class CannotSplitError(CatclError):
    """A field cannot be split by an expression. The other fields are still tested."""


@dataclass(frozen=True)
class Cut:
    """The two halves of a field, as fields of their own: below `threshold`, and above it.

    `marked` is the whole field, with one template that is nonzero above the threshold.
    """

    threshold: float
    halves: tuple[FieldRequest, FieldRequest]
    marked: FieldRequest


def lacking(plan: SourcePlan, text: str) -> str | None:
    """Why an expression cannot be worked out on a catalog; None if it can."""
    try:
        for table in plan.numbered.values():
            for reference in _term(text).references:
                check_reference(table, reference)
    except CatclError as error:
        return str(error)
    return None


def _term(text: str) -> OptionExpression:
    return OptionExpression("split", parse(text)[0])


def _values(plan: SourcePlan, text: str, scratch: Path) -> FloatArray:
    """An expression at each selected source that has weight, and a value in its columns."""
    bare = replace(
        plan,
        spec=replace(plan.spec, east_north=False),
        values=[_term(text)],
        templates=[],
        calibration=None,
        patch=None,
        averaged={},
        averages={},
        companions={},
    )
    chunks = (chunk.sources for chunk in read_sources([bare], scratch=scratch))
    return np.concatenate([part.values[0, part.weight > 0] for part in chunks])


def median_threshold(values: FloatArray) -> float:
    """The threshold that parts the values most evenly. It is between two, so ties stay together."""
    if not len(values) or values.min() == values.max():
        raise CannotSplitError("it has the same value for every source, or none")
    median = np.quantile(values, 0.5, method="lower")
    below, above = values[values < median], values[values > median]
    if len(below) > len(above):
        return float((below.max() + median) / 2)
    return float((median + above.min()) / 2)


def _within(plan: SourcePlan, select: str | None, condition: str) -> str:
    if select is None:
        return condition
    is_column = next(iter(plan.numbered.values())).matches(select)
    return f"{f'`{select}`' if is_column else f'({select})'} and ({condition})"


def _for_randoms(text: str, field: FieldRequest, plans: list[SourcePlan]) -> str:
    """The expression on the randoms, which may have other names for their positions."""
    column = _term(text).expression.column
    for own, theirs in (
        (plans[0].ra, field.options.random_ra),
        (plans[0].dec, field.options.random_dec),
    ):
        position = own.expression.column
        if theirs and column and position and column.name.lower() == position.name.lower():
            return theirs
    return text


def cut_in_two(field: FieldRequest, plans: list[SourcePlan], text: str, scratch: Path) -> Cut:
    """Split a field at the median of `text`. `plans` are those of its sources and any randoms."""
    if not plans:
        raise CannotSplitError("it is a map")
    if why := lacking(plans[0], text):
        raise CannotSplitError(why)
    if field.options.completeness:
        raise CannotSplitError("its completeness map is not that of either half; give it randoms")
    texts = [text, *(_for_randoms(text, field, plans) for _ in plans[1:])]
    if plans[1:] and (why := lacking(plans[1], texts[1])):
        raise CannotSplitError(f"its randoms must be split alike, and there is {why}")
    values = _values(plans[0], text, scratch)
    threshold = median_threshold(values)
    if plans[1:]:
        share = np.mean(values < threshold)
        theirs = _values(plans[1], texts[1], scratch) < threshold
        found = theirs.sum() / max(len(theirs), 1)
        allowed = max(SHARE_TOLERANCE, SHARE_SIGMAS * 0.5 / np.sqrt(len(values)))
        if abs(found - share) > allowed or found in (0, 1):
            raise CannotSplitError(
                f"{share:.0%} of its sources and {found:.0%} of its randoms are below the median, "
                "so the randoms do not follow the sources in this quantity"
            )

    def half(name: str, comparison: str) -> FieldRequest:
        selections = {
            option: _within(plan, plan.spec.select, f"({own}) {comparison} {threshold!r}")
            for option, plan, own in zip(("select", "random_select"), plans, texts, strict=False)
        }
        options = replace(field.options, **selections)  # type: ignore[arg-type]
        return replace(field, name=f"{field.name}_{name}", options=options)

    marks = (f"({text}) > {threshold!r}",) * field.components
    marked = replace(field, options=replace(field.options, templates=marks))
    return Cut(threshold, (half("low", "<="), half("high", ">")), marked)
