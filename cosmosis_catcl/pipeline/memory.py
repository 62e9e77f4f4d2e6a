"""Fitting a job into its memory: what is held, what goes to disk, and how large a chunk is."""

from dataclasses import dataclass

from ..errors import CatclError
from ..estimator.bandpowers import BATCH_VALUES
from ..estimator.results import components
from ..store.spool import bytes_per_source
from . import costs
from .costs import alm_memory, amount, transform_memory
from .job import Job
from .preflight import Preflight

#: A transform has a fixed cost, so a job that has room only for smaller chunks is refused.
SMALLEST_CHUNK = 200_000
#: Rows at a time from the files. More would be no faster.
READ_ROWS = 1_000_000
#: Bytes for each row being read, beyond its sources: raw columns and the terms of expressions.
READ_WORK = 250
#: Deprojection is planned for up to this multipole: the bins above it are seldom affected.
DEPROJECTED_LMAX = 512


@dataclass(frozen=True)
class MemoryPlan:
    """How one process stays within `limit` bytes.

    Attributes:
        spool: Bytes of sources that may stay in memory; past that they all go to disk.
        shelf_on_disk: Whether transforms are kept on disk between their uses.
        peak: The bytes expected at most. `scratch` is the same for the disk.
    """

    limit: int
    read_rows: int
    chunk_size: int
    spool: int
    shelf_on_disk: bool
    peak: int
    scratch: int


def _shelf(job: Job, checked: Preflight) -> int:
    """All the transforms that are kept."""
    lmax, masks, total = job.request.bins.lmax, set(), 0
    for one in checked.fields:
        field = one.request
        masks.add(one.maps.get("completeness") or (one.catalogs or [field.name])[-1])
        modes = len(field.templates) + field.subtract_mean * field.components
        total += (1 + modes) * alm_memory(lmax, field.components)
    return total + len(masks) * alm_memory(job.request.lmax_mask, 1)


def _transforms(job: Job) -> dict[str, int]:
    """The steps that work on a chunk of sources, by what makes each one large."""
    request, lmax = job.request, job.request.bins.lmax
    widest = max(field.components for field in job.fields)
    low = min(lmax, DEPROJECTED_LMAX)
    reach = min(request.lmax_window, max(2 * low, 256))
    modes = max(
        f.components * (len(f.templates) + f.subtract_mean * f.components) for f in job.fields
    )
    steps = {
        f"a mask's transform to lmax_mask = {request.lmax_mask}": (request.lmax_mask, 1),
        f"a field's transform to lmax = {lmax}": (lmax, widest),
    }
    needs = {why: transform_memory(*size) + alm_memory(*size) for why, size in steps.items()}
    if modes:
        grids = 16 * (1 + 2 * widest**2) * (low + reach) ** 2
        needs["the templates"] = grids + 4 * alm_memory(reach, modes)
    return needs


def _results(job: Job) -> dict[str, int]:
    """The arrays that grow with the bins and pairs, with their copies on the way to the file."""
    request, n_bins = job.request, len(job.request.bins)
    spins = {field.name: field.spin for field in job.fields}
    spectra = [
        len(components(spins[a], spins[b])) - (a == b and spins[a] > 0) for a, b in request.pairs
    ]
    points = n_bins * sum(spectra)
    signs = sum(2 if count > 2 else 1 for count in spectra)
    nodes = request.bins.lmax + request.lmax_window + request.lmax_mask
    batch = min(max(BATCH_VALUES, n_bins * nodes), len(spectra) * n_bins * nodes)
    windows = 8 * signs * n_bins * (6 * (request.lmax_window + 1) + 8 * n_bins) + 24 * batch
    covariance = 0 if request.covariance == "none" else 8 * 5 * points**2
    return {
        f"the windows of {n_bins} bins to lmax_window = {request.lmax_window}": windows,
        f"the covariance of {points} points": covariance,
    }


def plan_memory(job: Job, checked: Preflight, limit: int, ranks: int) -> MemoryPlan:
    """Plan for every row to be selected. A job that cannot fit is refused with what it needs."""
    sizes = [
        (plan.rows, bytes_per_source(plan.empty()) + 8 * one.templates_from_maps)
        for one, plan in checked.plans.items()
    ]
    sources = sum(rows * width for rows, width in sizes)
    row = max([64, *(width for _, width in sizes)]) + costs.ROW_WORK
    read_row = READ_WORK + sum(width for _, width in sizes)
    longest = max([1, *(rows for rows, _ in sizes)])
    pixels = [(sky.info.pixels, sky.components) for sky in checked.maps]
    maps = sum(count * (costs.PIXEL_KEPT + 8 * n) for count, n in pixels)
    reading_map = max([0, *(count * costs.PIXEL_READ for count, _ in pixels)])
    if any(one.maps for one in checked.fields):  # pixels are chunked too, and may be subdivided
        longest = max(longest, 12 * max(job.request.bins.lmax, job.request.lmax_mask // 2) ** 2 * 4)
        longest = max(longest, *(count for count, _ in pixels), 2_000_000)

    transforms, results = _transforms(job), _results(job)
    held = costs.LIBRARIES + maps + sum(results.values())
    fixed = held + max(transforms.values())
    least = max(fixed + min(longest, SMALLEST_CHUNK) * row, held + reading_map)
    if least > limit:
        parts = transforms | results | {"the maps": maps + reading_map}
        largest = max(parts, key=parts.__getitem__)
        source = "max_memory is" if job.options.max_memory else "this process has"
        raise CatclError(
            f"[{job.section}] this needs at least {amount(least)} of memory, and {source} "
            f"{amount(limit)}. Its largest part, {amount(parts[largest])}, is {largest}; lower "
            "that, or give the job more memory"
        )

    # Each extra chunk costs a whole transform, so chunks have the first claim on what is free.
    free = limit - fixed
    wanted = min(longest * row, free * 2 // 3)
    shelf = _shelf(job, checked)
    shelf_on_disk = job.options.cache_dir is not None or shelf > free - wanted
    free -= 0 if shelf_on_disk else shelf
    # Ranks read each other's sources, so these have to be on disk.
    spool = 0 if ranks > 1 else min(sources * 2, free - wanted, limit // 3)
    on_disk = sources > spool
    chunk_size = max((free - spool) // row, min(longest, SMALLEST_CHUNK))
    read_rows = min(READ_ROWS, max((limit - held - spool) // read_row // 2, 10_000))
    working = max(
        max(transforms.values()) + min(chunk_size, longest) * row,
        min(read_rows, longest) * read_row,
        reading_map,
    )
    return MemoryPlan(
        limit=limit,
        read_rows=read_rows,
        chunk_size=chunk_size,
        spool=spool,
        shelf_on_disk=shelf_on_disk,
        peak=min(limit, held + working + shelf * (not shelf_on_disk) + min(spool, sources)),
        scratch=sources * on_disk + shelf * shelf_on_disk,
    )
