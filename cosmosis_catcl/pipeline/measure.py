"""catcl_measure, and the commands that run or check it alone."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cosmosis.datablock import DataBlock

from ..arrays import FloatArray
from ..errors import CatclError, blame
from ..estimator.measure import measure_fields
from ..estimator.resources import Alone, MemoryShelf, Resources, Team
from ..estimator.results import Measurement
from ..store.fingerprint import FileState
from ..store.lock import claimed, require_writable, scratch_folder, sweep
from ..store.shelf import DiskShelf
from ..store.writing import write_sacc
from . import account
from .allocation import allocate, limited_to
from .display import Display
from .field_options import FieldOptions
from .ini import Ini, plain_messages
from .inputs import Verdict, judge, require_unchanged, stored_stamp
from .job import Job, read_job
from .loading import load
from .measure_options import MeasureOptions
from .measure_terms import FiducialCosmology, term_adder
from .memory import MemoryPlan, plan_chunks, plan_memory
from .options import MODULE_FILES, Module, module_of
from .preflight import Preflight, preflight
from .team import on_first, team_of_chain, team_of_command, together

MODULE = Module(
    file="measure/catcl_measure.py",
    purpose="Measure angular power spectra straight from source catalogs",
    explanation=(
        "Measures the bandpowers, windows and covariance of a set of fields and writes them to a "
        "SACC file, unless that file already holds them. It works in setup, so later modules find "
        "the file in theirs, and it adds nothing to the cost of a sample. Each name in `fields` "
        "is a further section of the ini."
    ),
    options=MeasureOptions,
    other_sections={
        "A field's section": FieldOptions,
        "The section of `fiducial_cosmology`": FiducialCosmology,
    },
)

FILE = Path(MODULE.file).name
Overrides = Mapping[tuple[str, str], str] | None


@plain_messages()
def setup(block: DataBlock) -> None:
    """Make sure that `sacc_file` holds the measurement. Its inputs may be gone if it does."""
    team = team_of_chain()
    with together(team):
        _ensure(read_job(*Ini.of_setup(block)), team, inputs_may_be_gone=True)


def execute(block: DataBlock) -> int:
    """There is nothing to do for a sample."""
    return 0


def measure(ini: str | Path, overrides: Overrides = None) -> None:
    """Run only the measurements of an ini. Under an MPI launcher the ranks share the work."""
    team = team_of_command(repr((os.getcwd(), os.path.realpath(ini), overrides)))
    with together(team):
        for job in _jobs(Ini.read(ini, overrides), ini):
            _ensure(job, team, inputs_may_be_gone=False)


def check(ini: str | Path, overrides: Overrides = None) -> None:
    """Check the options of all our modules, and each measurement's files, columns and plan."""
    text, display = Ini.read(ini, overrides), Display()
    sections = {name: file for file in MODULE_FILES for name in text.sections_of(file)}
    for name, file in sections.items():
        text.module_section(name).parse(module_of(file).options)
    if sections and FILE not in sections.values():
        display.say(f"The options of {', '.join(sections)} are valid; nothing is measured")
        return
    for job in _jobs(text, ini):
        verdict = judge(job, {}, inputs_may_be_gone=False)
        for plan in _plan(job, Alone(), display)[0].plans.values():
            display.warn(*plan.warnings)
        path = job.options.sacc_file
        if verdict.reason is None:
            display.say(f"{path} is up to date, and would be reused")
        else:
            with blame(f"[{job.section}] sacc_file"):
                require_writable(path)
            display.say(f"{path} would be written: {verdict.reason}")
    display.warn(*text.hazards())


def _jobs(ini: Ini, path: str | Path) -> list[Job]:
    names = ini.sections_of(FILE)
    if not names:
        raise CatclError(f"{path} has no section with file = ${{CATCL_MODULES}}/{MODULE.file}")
    jobs = [read_job(ini, ini.module_section(name)) for name in names]
    writers: dict[Path, str] = {}
    for job in jobs:
        first = writers.setdefault(job.options.sacc_file.resolve(), job.section)
        if first != job.section:
            raise CatclError(f"[{job.section}] sacc_file: [{first}] writes the same file")
    return jobs


def _plan(job: Job, team: Team, display: Display) -> tuple[Preflight, MemoryPlan, int]:
    """Check a job, fit it into the allocation, and say so. The number is that of threads."""
    checked = preflight(job)
    if not any(field.options.nz_column for field in job.fields):  # else n(z) is not known yet
        _extra_terms(job, {one.request.name: one.nz for one in checked.fields if one.nz})
    allocation = allocate(team, job.options.threads, job.options.max_memory)
    plan = plan_memory(job, checked, allocation.memory, team.size)
    display.say(*account.plan_lines(job, checked, plan, allocation.threads, team.size))
    display.warn(*checked.warnings, *plan.warnings)
    return checked, plan, allocation.threads


def _extra_terms(
    job: Job, nz: Mapping[str, tuple[FloatArray, FloatArray]]
) -> Callable[[Measurement], Measurement] | None:
    if job.cosmology is None:
        return None
    kinds = {field.name: field.kind for field in job.fields}
    biases = {f.name: f.options.bias for f in job.fields if f.options.bias is not None}
    with blame(f"[{job.section}] non_gaussian"):
        return term_adder(job.options.non_gaussian, job.cosmology, kinds, nz, biases)


def _ensure(job: Job, team: Team, *, inputs_may_be_gone: bool) -> None:
    """Reuse `sacc_file` or, with its lock held by the first rank, measure it."""
    path, display = job.options.sacc_file, Display(mute=team.rank > 0)
    scratch = scratch_folder(path, job.options.scratch_dir)
    digests: dict[FileState, str] = {}

    def decide() -> Verdict:
        # Files are replaced in one step, so reuse needs no lock, and works in a read-only folder.
        verdict = judge(job, digests, inputs_may_be_gone=inputs_may_be_gone)
        if verdict.reason is None:
            sweep(path, scratch)
            return verdict
        waiting = f"Waiting for another process, which is measuring {path}"
        with blame(f"[{job.section}] sacc_file"):
            lock.enter_context(claimed(path, scratch, lambda: display.say(waiting)))
        return judge(job, digests, inputs_may_be_gone=inputs_may_be_gone)

    with ExitStack() as lock, together(team):
        verdict = on_first(team, decide)
        if verdict.reason is None:
            _reuse(job, verdict, display)
            return
        display.say(f"Measuring {path}: {verdict.reason}")
        try:
            _measure(job, verdict, scratch, team, display)
        except MemoryError:
            raise CatclError(
                f"[{job.section}] out of memory; set max_memory to what this process really has"
            ) from None


def _reuse(job: Job, verdict: Verdict, display: Display) -> None:
    assert verdict.stamp is not None
    path, record = job.options.sacc_file, verdict.stamp.provenance
    display.say(f"Reusing {path}: its inputs and options are unchanged")
    if gone := verdict.inputs.gone:
        display.warn(f"{path} is used as it is, though its input is gone: {', '.join(gone)}")
    display.warn(*record["input_warnings"], *verdict.stamp.warnings)


@contextmanager
def _naming_section(job: Job) -> Iterator[None]:
    """The estimator knows no ini: put the section before an error that starts with its option."""
    try:
        yield
    except CatclError as error:
        if str(error).startswith(tuple(vars(job.options))):
            raise CatclError(f"[{job.section}] {error}") from None
        raise


def _measure(job: Job, verdict: Verdict, scratch: Path, team: Team, display: Display) -> None:
    start, options, request = time.monotonic(), job.options, job.request
    checked, plan, threads = _plan(job, team, display)
    inputs = on_first(team, lambda: verdict.inputs.hashed(display.progress))
    disk = DiskShelf(options.cache_dir or scratch, team, lasting=options.cache_dir is not None)
    with limited_to(threads):
        loaded = load(checked, inputs, plan, scratch, team, display)
        display.say(*account.source_lines(loaded))
        display.warn(*loaded.warnings)
        counts = {name: own[0].count for name, own in loaded.summaries.items() if own}
        chunk_size = plan_chunks(job, checked, plan, counts)
        add_terms = _extra_terms(job, loaded.nz)
        shelf = disk if plan.shelf_on_disk else MemoryShelf()
        with _naming_section(job):
            measurement = measure_fields(
                loaded.fields,
                request.bins,
                pairs=request.pairs,
                lmax_window=request.lmax_window,
                lmax_mask=request.lmax_mask,
                decouple=request.decouple,
                covariance=request.covariance,
                fiducial=checked.fiducial,
                resources=Resources(threads, chunk_size, team, shelf, display.progress),
            )
        if add_terms is not None and team.rank == 0:
            display.say("Non-Gaussian covariance ...")
            measurement = add_terms(measurement)
    display.say(*account.result_lines(measurement))
    if options.cache_dir is not None:
        display.say(f"Transforms: {disk.reused} from {options.cache_dir}, {disk.computed} new")
    display.warn(*measurement.warnings)
    if team.rank == 0:
        require_unchanged(job, inputs)
        stored_stamp(job)  # a file of someone else's may have appeared meanwhile
        provenance = inputs.provenance(job) | {
            "frame": checked.frame,
            "sources": account.source_record(loaded),
            "input_warnings": [*checked.warnings, *loaded.warnings],
        }
        write_sacc(options.sacc_file, measurement, nz=loaded.nz, provenance=provenance)
    points, seconds = len(measurement.data_vector), time.monotonic() - start
    display.say(f"Wrote {options.sacc_file}: {points:,} points in {seconds:.1f} s")
