"""What a measurement says of itself, before and after."""

from collections.abc import Iterator
from typing import Any

from ..estimator.results import Measurement
from .job import Job
from .loading import Loaded
from .memory import MemoryPlan
from .preflight import Preflight
from .sizes import amount

ROLES = ("sources", "randoms")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def plan_lines(
    job: Job, checked: Preflight, plan: MemoryPlan, threads: int, ranks: int
) -> Iterator[str]:
    """What will be measured, from what, and with how much."""
    request, bins = job.request, job.request.bins
    for one in checked.fields:
        field = one.request
        parts = [
            f"{option} {sky.path} (Nside {sky.info.nside})" for option, sky in one.maps.items()
        ]
        plans = [checked.plans[wanted] for wanted in one.catalogs]
        for option, found in reversed(list(zip(("catalog", "randoms"), plans, strict=False))):
            files = found.files[0] if len(found.files) == 1 else f"of {len(found.files)} files"
            about = "" if found.exact else "about "
            parts.insert(0, f"{option} {files} ({about}{_count(found.rows, 'row')})")
        yield f"[{field.name}] {field.kind}, spin {field.spin}: {', '.join(parts)}"
        notes = [note for found in plans for note in found.notes]
        yield from (f"    {note}" for note in (*notes, *one.notes))
    yield (
        f"{_count(len(request.pairs), 'pair')} of fields; {_count(len(bins), 'bin')} from l = "
        f"{bins.edges[0]} to {bins.lmax}; lmax_window = {request.lmax_window}, lmax_mask = "
        f"{request.lmax_mask}; covariance = {request.covariance}"
    )
    each = f" on each of {ranks} ranks" if ranks > 1 else ""
    disk = f"; up to {amount(plan.scratch)} on disk" if plan.scratch else ""
    chunks = f"; chunks of {plan.chunk_size:,} sources" if plan.chunk_size < checked.rows else ""
    yield (
        f"{_count(threads, 'thread')} and up to {amount(plan.peak)} of {amount(plan.limit)} of "
        f"memory{each}{chunks}{disk}"
    )


def source_lines(loaded: Loaded) -> Iterator[str]:
    """How many sources each field has, which rows were dropped, and what was calibrated."""
    for name, summaries in loaded.summaries.items():
        if not summaries:
            yield f"[{name}] {loaded.fields[name].sources.size:,} pixels"
        for role, summary in zip(ROLES, summaries, strict=False):
            dropped = "".join(f"; {n:,} dropped: {why}" for why, n in summary.dropped.items() if n)
            yield f"[{name}] {summary.count:,} {role} from {_count(summary.read, 'row')}{dropped}"
            yield from (f"    {note}" for note in summary.notes)


def source_record(loaded: Loaded) -> dict[str, Any]:
    """The same, for the SACC file."""
    return {
        name: {
            role: {
                "count": summary.count,
                "rows_read": summary.read,
                "rows_dropped": summary.dropped,
                "calibration": summary.notes,
            }
            for role, summary in zip(ROLES, summaries, strict=False)
        }
        for name, summaries in loaded.summaries.items()
    }


def result_lines(measurement: Measurement) -> Iterator[str]:
    """The modes that were removed, and the sources that each pair of fields shares."""
    for name, field in measurement.fields.items():
        if field.amplitudes and list(field.amplitudes) != ["mean"] * (field.kind == "clustering"):
            fitted = ", ".join(f"{mode} = {value:.6g}" for mode, value in field.amplitudes.items())
            yield f"[{name}] removed: {fitted}"
    for (a, b), spectrum in measurement.spectra.items():
        if a != b:
            randoms = spectrum.n_shared_randoms
            also = f" and {_count(randoms, 'random')}" if randoms else ""
            yield f"{a}:{b} share {_count(spectrum.n_shared, 'source')}{also}"
    yield f"Covariance: {measurement.covariance_method}"
