"""Derives a catalog's warnings, calibration and n(z) from the counts of all its rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError, error_context
from ..estimator.sources import Sources
from .extract import BLANK, MAX_REDSHIFT
from .plan import Plan
from .row_counts import RowCounts


@dataclass(frozen=True, eq=False)
class Summary:
    """One set of sources, once all of it has been read.

    Attributes:
        count, read: Sources kept, and rows seen.
        dropped: Rows by the reason for leaving them out.
        nz: Bin centres and weight per unit redshift, normalised, if a column was histogrammed.
        matrix, offset: Calibrated values are ``matrix @ stored - offset``.
    """

    count: int
    read: int
    dropped: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    nz: tuple[FloatArray, FloatArray] | None
    matrix: FloatArray | None = None
    offset: FloatArray | None = None

    def calibrate(self, sources: Sources) -> Sources:
        """Sources as they were streamed, with the preset's calibration applied."""
        if self.matrix is None or self.offset is None:
            return sources
        return replace(sources, values=self.matrix @ sources.values - self.offset[:, None])


def summarize(plan: Plan, row_counts: RowCounts) -> Summary:
    """Summarize a set of sources, given its row counts summed over all chunks and ranks."""
    spec, dropped = plan.spec, dict(sorted(row_counts.dropped.items()))
    files = str(plan.files[0]) + (f" and {len(plan.files) - 1} more" if plan.files[1:] else "")
    if not row_counts.read:
        raise CatclError(f"{spec.where('catalog')}: there are no rows in {files}")
    if not row_counts.kept:
        raise CatclError(
            f"{spec.where('select' if 'not selected' in dropped else 'catalog')}: the selection "
            f"is empty: no sources are left of the {row_counts.read} rows in {files} "
            f"({_list(dropped)})"
        )
    if not 0 < row_counts.sums["weight"] < math.inf:
        raise CatclError(
            f"{spec.where('weight')}: the weights of the {row_counts.kept} sources in {files} "
            f"sum to {'zero' if row_counts.sums['weight'] == 0 else 'infinity'}"
        )
    joining = [f"{spec.where('join')}: {text}" for text in plan.join.warnings] if plan.join else []
    warnings = (*plan.warnings, *joining, *_warnings(plan, row_counts, files))
    summary = Summary(
        row_counts.kept, row_counts.read, dropped, (), warnings, _histogram(plan, row_counts)
    )
    if plan.calibration is None:
        return summary
    with error_context(spec.where("preset")):
        means = _means(row_counts)
        matrix, words = plan.calibration.response(means, spec.bin)
    mean = np.zeros(len(plan.values))
    if plan.calibration.subtracts_mean:
        mean = np.array([means[f"value {i}"] for i in range(len(plan.values))])
        words += f"; mean subtracted from the values: {mean[0]:.4g}, {mean[1]:.4g}"
    notes = (f"preset {spec.preset}: {words}",)
    return replace(summary, notes=notes, matrix=matrix, offset=matrix @ mean)


def _list(dropped: dict[str, int]) -> str:
    return "; ".join(f"{reason}: {count}" for reason, count in sorted(dropped.items()))


def _means(row_counts: RowCounts) -> dict[str, float]:
    means = {}
    for key, total in row_counts.sums.items():
        if (name := key.removeprefix("sum of ")) != key:
            if not (weight := row_counts.sums[f"weight of {name}"]):
                raise CatclError(f"the selection {name}, which the calibration needs, is empty")
            means[name] = total / weight
    return means


def _histogram(plan: Plan, row_counts: RowCounts) -> tuple[FloatArray, FloatArray] | None:
    if plan.redshift is None:
        return None
    if not row_counts.histogram:
        raise CatclError(
            f"{plan.spec.where('nz_column')}: no source has a redshift from 0 to {MAX_REDSHIFT}"
        )
    step = plan.spec.nz_step
    n = np.zeros(max(row_counts.histogram) + 3)
    n[list(row_counts.histogram)] = list(row_counts.histogram.values())
    return step * np.arange(len(n)), n / (n.sum() * step)


def _warnings(plan: Plan, row_counts: RowCounts, files: str) -> Iterator[str]:
    spec = plan.spec
    if blank := {why: count for why, count in row_counts.dropped.items() if why.startswith(BLANK)}:
        yield (
            f"{spec.where('catalog')}: dropped {sum(blank.values())} of the "
            f"{row_counts.read} rows in "
            f"{files} for a blank, missing or non-finite value ({_list(blank)})"
        )
    (ra_min, ra_max), (dec_min, dec_max) = row_counts.ranges["ra"], row_counts.ranges["dec"]
    if spec.angle_unit is None and set(plan.scales.values()) == {(1, 1)}:
        if max(-ra_min, ra_max) <= 6.2832 and max(-dec_min, dec_max) <= 1.5708:
            yield (
                f"{spec.where('ra')}: the positions in {files} look like radians, and are taken "
                "as degrees; set `angle_unit` to rad, or to deg if that is right"
            )
        elif 0 <= ra_min < ra_max - 12 and ra_max <= 24 and dec_max - dec_min > 48:
            yield (
                f"{spec.where('ra')}: right ascensions in {files} end at 24, like hours, and are "
                "taken as degrees; set `angle_unit` to hour, or to deg if that is right"
            )
    if max(-ra_min, ra_max) > 720:
        yield (
            f"{spec.where('ra')}: right ascensions in {files} run from {ra_min:g} to {ra_max:g} "
            "degrees, and are wrapped; check the column, `angle_unit` and `missing`"
        )
    for (column, value), count in sorted(row_counts.sentinels.items()):
        if _is_outlier(value, row_counts.ranges.get(f"column {column}")):
            yield (
                f"{spec.where('missing')}: column {column!r} of {files} holds {value:.10g} in "
                f"{count} row(s), which looks like a sentinel and is used as a value; "
                f"`missing = {value:.10g}` drops them"
            )
    if outside := int(row_counts.sums.get("outside n(z)", 0)):
        yield (
            f"{spec.where('nz_column')}: {outside} source(s) with a redshift outside 0 to "
            f"{MAX_REDSHIFT} are in the field and not in its n(z)"
        )


def _is_outlier(value: float, others: tuple[float, float] | None) -> bool:
    """Whether a value is far from the rest of its column, or is its only negative one."""
    if others is None:
        return value < 0
    low, high = others
    return max(low - value, value - high) > (high - low) / 4 or value < 0 <= low
