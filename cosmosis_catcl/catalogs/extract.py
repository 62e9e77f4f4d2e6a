"""Selects and checks the rows of one block of a table, and turns them into a field's sources."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..errors import CatclError, error_context
from ..estimator.sources import ROW_BITS, Sources
from ..sphere.points import locate
from ..sphere.skymap import UNSEEN
from ..tables.cells import Cells
from ..tables.expressions.operations import equal, truth, whole
from .plan import Plan, Term
from .row_counts import RowCounts
from .subsets import Membership, Subset

#: Values that catalogs commonly hold in place of none.
SENTINELS = [99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768]
SENTINELS += [2**31 - 1, 2**31, 1e10, 1e20, 1e30, -UNSEEN, float(np.finfo(np.float32).max), 1e99]
_IF_BLANK = "if that stands for no value, add it to `missing`"
_BEYOND_POLE = (
    "is a declination beyond 90 degrees; check that `ra` and `dec` are the right columns, and set "
    f"`angle_unit` if they are in another unit, such as arcsec; {_IF_BLANK}"
)
MAX_REDSHIFT = 20
BLANK = "no value in "


class _SelectedRows:
    """The rows of a block that have passed the cuts so far. `index` picks them from the block."""

    def __init__(self, plan: Plan, cells: Cells, member: BoolArray | None) -> None:
        self.plan, self.cells = plan, cells
        self.row_counts = RowCounts(read=len(cells.rows))
        self.index: Any = slice(None)
        self.count = len(cells.rows)
        if member is not None:
            self.keep(member, plan.subset.reason if plan.subset else "")
        for cut in plan.cuts:
            self.require([cut])
            with error_context(plan.spec.where(cut.option)):
                passed = truth(self._evaluate(cut))
            self.keep(passed, "outside the bin" if cut.option == "bin" else "not selected")

    def keep(self, wanted: BoolArray, reason: str) -> None:
        if not wanted.all():
            at = np.flatnonzero(wanted)
            self.row_counts.drop(reason, self.count - len(at))
            self.index = at if isinstance(self.index, slice) else self.index[at]
            self.count = len(at)

    def require(self, terms: Sequence[Term]) -> None:
        """Drop the rows that lack a value in a column that these terms use."""
        for term in terms:
            for reference in term.references:
                with error_context(self.plan.spec.where(term.option)):
                    values = self.cells.get(reference, self.plan.missing)
                    self.cells.refuse_unreadable(reference, values, self.index)
                if values.absent is not None and reference in term.required:
                    self.keep(~values.absent[self.index], f"{BLANK}{reference}")

    def _evaluate(self, term: Term) -> Any:
        columns = {}
        for reference in term.references:
            values = self.cells.get(reference, self.plan.missing)
            data = values.data[self.index]
            if values.absent is not None and reference not in term.required:
                blank = b"" if reference.form == "text" else np.nan
                data = np.where(values.absent[self.index], blank, data)
            columns[reference] = data
        return np.broadcast_to(term.expression.evaluate(columns), self.count)

    def real(self, term: Term) -> FloatArray:
        with error_context(self.plan.spec.where(term.option)):
            result = np.array(self._evaluate(term), dtype=float)
        if term.expression.operation:
            self.refuse(
                term, ~np.isfinite(result), result, "is not finite; `select` can leave it out"
            )
        return result

    def weight(self, term: Term) -> FloatArray:
        weight = self.real(term)
        self.refuse(term, weight < 0, weight, f"is negative; {_IF_BLANK}")
        return weight

    def degrees(self, term: Term, scale: float) -> FloatArray:
        angle, column = self.real(term), term.expression.column
        if scale == 1:
            return angle
        written = self.cells.get(column, self.plan.missing).sexagesimal if column else None
        return angle * (scale if written is None else np.where(written[self.index], 1, scale))

    def ids(self, term: Term) -> Any:
        with error_context(self.plan.spec.where("id")):
            return whole(self._evaluate(term)).view(np.uint64)

    def refuse(self, term: Term, bad: BoolArray, values: FloatArray, cause: str) -> None:
        if bad.any():
            at = bad.argmax()
            place = self.cells.table.place(self.cells.rows[self.index][at])
            raise CatclError(
                f"{self.plan.spec.where(term.option)}: {values[at]:.10g} in {place} {cause}"
            )

    def count_sentinels(self, terms: Sequence[Term]) -> None:
        """Note the range of each column, and the values in it that may be sentinels."""
        for reference in {
            r for term in terms for r in term.required if r.form in ("number", "hms")
        }:
            data = self.cells.get(reference, self.plan.missing).data[self.index]
            low, high = float(data.min()), float(data.max())
            for value in (sign * size for size in SENTINELS for sign in (-1, 1)):
                if low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high):
                    found = equal(data, value)
                    if found.any():
                        self.row_counts.sentinels[str(reference), value] = int(found.sum())
                        data = data[~found]
            if data.size:
                self.row_counts.ranges[f"column {reference}"] = float(data.min()), float(data.max())


def extract(
    plan: Plan,
    number: int,
    cells: Cells,
    members: Mapping[Subset, Membership],
    repeated: BoolArray | None = None,
) -> tuple[Sources, RowCounts]:
    """Return the selected sources in a block of table `number`, and the counts of its rows.

    `repeated` marks the rows whose id an earlier selected row has.
    """
    rows = _SelectedRows(plan, cells, members[plan.subset](cells.rows) if plan.subset else None)
    rows.require(plan.measured)
    if repeated is not None:
        rows.keep(~repeated[rows.index], "later row of the same id")
    row_counts = rows.row_counts
    for name, average in plan.averages.items():
        others = _SelectedRows(plan, cells, members[average.subset](cells.rows))
        others.require([plan.ra, plan.dec, average.weight, average.value])
        if repeated is not None:
            others.keep(~repeated[others.index], "")
        _add_mean(row_counts, name, others.weight(average.weight), others.real(average.value))
    if not rows.count:
        return plan.empty(), row_counts
    row_counts.kept = rows.count
    ra_scale, dec_scale = plan.scales[number]
    ra, dec = rows.degrees(plan.ra, ra_scale), rows.degrees(plan.dec, dec_scale)
    if dec_scale != 1:  # a pole in radians, in single precision, lands just beyond 90 degrees
        dec = np.where(np.abs(dec) < 90 + 1e-5, np.clip(dec, -90, 90), dec)
    rows.refuse(plan.dec, np.abs(dec) > 90, dec, _BEYOND_POLE)
    row_counts.ranges |= {"ra": (ra.min(), ra.max()), "dec": (dec.min(), dec.max())}
    weight = rows.weight(plan.weight)
    row_counts.sums["weight"] = float(weight.sum())
    rows.count_sentinels([*plan.measured, *plan.cuts])

    values = np.array([rows.real(term) for term in plan.values]).reshape(-1, rows.count)
    templates = None
    if plan.templates:
        shape = (len(plan.spec.templates), -1, rows.count)
        templates = np.array([rows.real(term) for term in plan.templates]).reshape(shape)
    if plan.spec.east_north:
        for array in (values, templates):
            if array is not None:
                array[...] = array[..., ::-1, :] * [[-1], [1]]
    if plan.calibration:
        for i, component in enumerate(values):
            _add_mean(row_counts, f"value {i}", weight, component)
        for name, term in plan.averaged.items():
            _add_mean(row_counts, name, weight, rows.real(term))
    if plan.redshift:
        _add_histogram(row_counts, rows.real(plan.redshift), weight, plan.spec.nz_step)
    ids = rows.ids(plan.id) if plan.id else None
    origin = cells.rows[rows.index].astype(np.uint64) | np.uint64(number << ROW_BITS)
    return Sources(locate(ra, dec), weight, values, templates, ids, origin), row_counts


def _add_mean(row_counts: RowCounts, name: str, weight: FloatArray, value: FloatArray) -> None:
    row_counts.sums[f"sum of {name}"] = float(np.sum(weight * value))
    row_counts.sums[f"weight of {name}"] = float(weight.sum())


def _add_histogram(row_counts: RowCounts, z: FloatArray, weight: FloatArray, step: float) -> None:
    """Bins are centred on multiples of `step`, so redshifts rounded to it are not shifted."""
    inside = (z > -step / 2) & (z <= MAX_REDSHIFT)
    row_counts.sums["outside n(z)"] = float(np.count_nonzero(~inside))
    sums = np.bincount(np.floor(z[inside] / step + 0.5).astype(int), weight[inside])
    row_counts.histogram = {int(i): float(sums[i]) for i in np.flatnonzero(sums)}
