"""Step 4 of a job: run the estimator on the fields that were read."""

import re
from collections.abc import Iterator
from dataclasses import replace

from ..errors import CatclError
from ..estimator.checks.signs import sign_warnings
from ..estimator.mask_cache import MaskCache, OtherMasksError
from ..estimator.request import RequestError
from ..estimator.results import Measurement
from ..measurement import measure_fields
from ..runtime.alm_store import DiskAlmStore
from ..runtime.display import Display, counted
from ..runtime.resources import Communicator, MemoryAlmStore, Resources
from ..sacc_io.redshifts import mean_redshifts
from .blinding import Blinder
from .check import CheckedJob
from .memory import plan_chunks
from .non_gaussian import job_term_adder
from .plan import JobPlan
from .read import LoadedFields
from .request import FieldRequest, Job

#: The log names this many pairs of fields that share sources. The report has them all.
MOST_PAIRS = 12


def estimate(
    job: Job,
    checked: CheckedJob,
    plan: JobPlan,
    loaded: LoadedFields,
    blinder: Blinder | None,
    comm: Communicator,
    display: Display,
    cache: MaskCache | None,
) -> Measurement:
    """The bandpowers, windows and covariance. Only the first rank adds non-Gaussian terms."""
    request, cache_dir = job.request, job.options.cache_dir
    counts = {name: own[0].count for name, own in loaded.summaries.items() if own}
    chunk_size = plan_chunks(job, checked, plan.memory, counts)
    add_terms = job_term_adder(job, loaded.nz)
    disk = DiskAlmStore(cache_dir or plan.scratch, comm, persistent=cache_dir is not None)
    alm_store = disk if plan.memory.alms_on_disk else MemoryAlmStore()
    resources = Resources(
        plan.threads, chunk_size, comm, alm_store, display.progress, scratch=plan.scratch
    )
    if cache is None:
        cache = MaskCache()
    else:
        _admit(cache, loaded, resources, display)
    try:
        measurement = measure_fields(
            loaded.fields,
            request.bins,
            pairs=request.pairs,
            lmax_window=job.options.lmax_window,
            lmax_mask=job.options.lmax_mask,
            decouple=request.decouple,
            covariance=job.options.covariance,
            jackknife_regions=job.options.jackknife_regions,
            fiducial=checked.fiducial,
            signal_of=blinder.signal if blinder else None,
            resources=resources,
            cache=cache,
        )
    except RequestError as error:  # The estimator knows no ini, so its section is added here.
        raise CatclError(f"[{job.section}] {error}") from None
    if blinder is not None:  # First, so that nothing below sees a true bandpower.
        measurement = blinder.blind(measurement)
    cures = {field.name: _sign_cure(field) for field in job.fields if field.kind == "shear"}
    signs = sign_warnings(measurement, cures, mean_redshifts(loaded.nz), job.contaminants)
    measurement = replace(measurement, warnings=(*measurement.warnings, *signs))
    if add_terms is not None and comm.rank == 0:
        display.message("Non-Gaussian covariance ...")
        measurement = add_terms(measurement, cache)
    if blinder is not None:  # Only now, since the non-Gaussian terms need the masks.
        measurement = blinder.without_source_density(measurement)
    display.message(*_result_lines(measurement))
    if cache_dir is not None:
        display.message(f"Transforms: {disk.reused} from {cache_dir}, {disk.computed} new")
    display.warn(*measurement.warnings)
    return measurement


def _sign_cure(field: FieldRequest) -> str:
    """The change to a shear field's options that negates both of its components."""
    options = field.options
    if options.flip:
        other = {"first": "second", "second": "first"}.get(options.flip)
        return f"set flip = {other}" if other else "remove flip"
    if options.values is None:
        return "set flip = both, which negates the preset's values and keeps its calibration"
    parts = [part.strip() for part in options.values.split(",")]
    if len(parts) == 2 and all(re.fullmatch(r"-?\s*(\w+|`[^`]*`)", part) for part in parts):
        negated = [part[1:].strip() if part[0] == "-" else f"-{part}" for part in parts]
        return f"set values = {', '.join(negated)}"
    return "negate both expressions of values, or set flip = both"


def _admit(cache: MaskCache, loaded: LoadedFields, resources: Resources, display: Display) -> None:
    """Make the cache one for these fields' masks, which empties it if it was for others."""
    try:
        cache.admit(loaded.fields, resources)
    except OtherMasksError:
        display.message("The masks differ from the last ones measured, so they get new windows")
        cache.clear()
        cache.admit(loaded.fields, resources)


def _result_lines(measurement: Measurement) -> Iterator[str]:
    """The modes that were removed, and the sources that each pair of fields shares."""
    for name, field in measurement.fields.items():
        if field.amplitudes and list(field.amplitudes) != ["mean"] * (field.kind == "clustering"):
            fitted = ", ".join(f"{mode} = {value:.6g}" for mode, value in field.amplitudes.items())
            yield f"[{name}] removed: {fitted}"
    crosses = {(a, b): one for (a, b), one in measurement.spectra.items() if a != b}
    sharing = {pair: one for pair, one in crosses.items() if one.n_shared or one.n_shared_randoms}
    counts = []
    for (a, b), one in sharing.items():
        also = f" and {counted(one.n_shared_randoms, 'random')}" if one.n_shared_randoms else ""
        counts.append(f"{a}:{b} share {counted(one.n_shared, 'source')}{also}")
    if len(counts) > MOST_PAIRS:
        counts[MOST_PAIRS:] = [f"{counted(len(counts) - MOST_PAIRS, 'more pair')} share some"]
    if len(sharing) < len(crosses):
        counts.append("no other pair shares any" if sharing else "No two fields share a source")
    if counts:
        yield "; ".join(counts)
    yield f"Covariance: {measurement.covariance_method}"
