"""The bytes that each step of a job takes, from its arrays and from measured peaks.

Each step is keyed by a description that tells the user which option makes it large. Some sizes
depend on the footprint and the signal, which are not known yet: a job is refused for the least
that they can be, and planned for what they are `at_worst`.
"""

import math
from itertools import chain, combinations_with_replacement

from ..covariance import low_basis, monte_carlo
from ..covariance.bands import split_bins
from ..covariance.edges import MAX_MAPS
from ..covariance.exact import AUTO_OPERATIONS, HELD_VALUES, MAX_VALUES
from ..covariance.gaussian import map_band_limit
from ..covariance.jackknife import terms
from ..covariance.matrices import BATCH_VALUES as BLOCK_VALUES
from ..covariance.parity import independent_parts, is_large
from ..estimator.bandpowers import BATCH_VALUES
from ..estimator.fields import DENSITY_KINDS
from ..estimator.results import components
from ..estimator.tail.plan import tail_memory
from ..runtime.sizes import alm_memory, grid_area, transform_memory
from ..sphere.alm import modes_below
from ..sphere.cap import Cap
from ..sphere.transform_cache import KEPT
from ..sphere.wigner import MIN_NODES
from ..tables.files import format_of
from .check import CheckedJob, FieldInputs
from .request import FieldRequest, Job

#: Python and the libraries, and more with pyarrow.
LIBRARIES, ARROW = 160_000_000, 60_000_000
#: For each pixel of a map: what is kept beside its values, and what more it takes to read.
PIXEL_KEPT, PIXEL_READ = 24, 48
#: Deprojection reaches this multipole at worst: the bins above it are seldom affected.
DEPROJECTED_LMAX = 512
#: The same on a small footprint, times its radius.
DEPROJECTED_PHASE = 200
#: The multipole that the dense part of the covariance reaches on the whole sky.
LEAST_REACH = 50


def _modes(field: FieldRequest) -> int:
    return len(field.templates) + field.subtract_mean * field.components


def _spectra(job: Job) -> list[list[str]]:
    """The stored components of each pair."""
    spins = {field.name: field.spin for field in job.fields}
    return [
        [name for name in components(spins[a], spins[b]) if a != b or name != "BE"]
        for a, b in job.request.pairs
    ]


def _results(job: Job) -> tuple[int, int]:
    """The points in the data vector, and the bytes of the windows before modes are removed."""
    counts, n_bins = list(map(len, _spectra(job))), len(job.request.bins)
    signs = sum(2 if count > 2 else 1 for count in counts)
    return n_bins * sum(counts), 8 * signs * n_bins * (job.request.lmax_window + 1 + 2 * n_bins)


def _corrected_windows(job: Job) -> int:
    """The bytes of the windows between all components, which removed modes make distinct."""
    fields, request = {field.name: field for field in job.fields}, job.request
    count = sum(
        len(names) * fields[a].components * fields[b].components
        for (a, b), names in zip(request.pairs, _spectra(job), strict=True)
        if _modes(fields[a]) or _modes(fields[b])
    )
    return 8 * count * len(request.bins) * (request.lmax_window + 1)


def held(job: Job, checked: CheckedJob) -> dict[str, int]:
    """What stays in memory through all the steps."""
    bins, lmax_window = job.request.bins, job.request.lmax_window
    formats = {format_of(plan.files[0]) for plan in checked.plans.values()}
    return {
        "Python and its libraries": LIBRARIES + ARROW * bool(formats - {"fits", "hdf5"}),
        "the maps": sum(
            m.info.pixels * (PIXEL_KEPT + 8 * m.components) + m.hole_bytes for m in checked.maps
        ),
        f"the windows of {len(bins)} bins to lmax_window = {lmax_window}": _results(job)[1]
        + _corrected_windows(job),
    }


def _mask_of(field: FieldInputs) -> object:
    """Equal for fields that have one mask."""
    return field.maps.get("completeness") or (field.catalogs or [field.request.name])[-1]


def stored_alms(job: Job, checked: CheckedJob) -> int:
    """All the transforms that are kept."""
    masks, total = set(), 0
    for one in checked.fields:
        field = one.request
        masks.add(_mask_of(one))
        total += (1 + _modes(field)) * alm_memory(
            job.request.bins.lmax, field.components, checked.cap
        )
    return total + len(masks) * alm_memory(job.request.lmax_mask, 1, checked.cap)


def _pair_spins(job: Job) -> list[tuple[int, int]]:
    return list(combinations_with_replacement([field.spin for field in job.fields], 2))


def _map_count(job: Job, at_worst: bool) -> int:
    """The analytic covariance maps each pair's masks, shared sources and, with spin, edges."""
    spins = _pair_spins(job)
    if not at_worst:
        return len(spins) + len(job.fields)
    scales = min(int(math.log(job.request.bins.lmax + 1) + 1.5), max(MAX_MAPS // len(spins), 1))
    return sum(1 + (a == b) + scales * bool(a or b) for a, b in spins)


def _band_rows(job: Job) -> int:
    """The windows of every two fields in narrow bands, which any covariance holds throughout."""
    signs = sum(1 + bool(a and b) for a, b in _pair_spins(job))
    return 8 * signs * len(split_bins(job.request.bins)) * (job.request.lmax_window + 1)


def _local_maps(job: Job, cap: Cap, at_worst: bool) -> int:
    """What the analytic covariance holds until it makes its matrix: the maps, and those windows."""
    lmax = map_band_limit(job.request.bins, cap, len(job.fields))
    return _map_count(job, at_worst) * alm_memory(lmax, 1, cap) // 2 + _band_rows(job)


def _kernels(job: Job, cap: Cap, at_worst: bool) -> int:
    """The cross-spectra of those maps, their tables of kernels, and the blocks in the making."""
    request, count, pairs = job.request, _map_count(job, at_worst), len(job.request.pairs)
    lmax, bands = map_band_limit(request.bins, cap, len(job.fields)), len(split_bins(request.bins))
    # Each block has two pairings, in each of which the maps of two pairs of fields meet.
    meeting = pairs * (pairs + 1) * (count / len(_pair_spins(job))) ** 2
    products = min(int(meeting) + len(job.fields) ** 2, count * (count + 1) // 2)
    tables = min(products, lmax) * (8 * bands**2 + 18 * lmax + 20 * request.bins.lmax)
    blocks = min(BLOCK_VALUES, 8 * pairs * (pairs + 1) * bands**2)
    return 8 * products * lmax + 32 * count**2 + tables + 64 * max(blocks, 16 * bands**2)


def _matrices(job: Job) -> int:
    """The covariance, and the copies with which it is checked, completed and written."""
    (points, windows), request = _results(job), job.request
    if request.jackknife_regions:
        return 48 * points**2 + 3 * windows
    if not (is_large(points) and request.decouple):
        return 32 * points**2 + 3 * windows
    even = int(independent_parts(list(chain(*_spectra(job))), len(request.bins))[0].sum())
    return 8 * points**2 + (18 if even < points else 24) * even**2 + windows + _band_rows(job)


def _dense_values(job: Job, checked: CheckedJob, budget: float = AUTO_OPERATIONS) -> int:
    """The values in the exact covariance for the sources, or else all rows; 0 if it is unused."""
    values = sum(
        checked.counts.get(one.request.name, checked.plans[one.catalogs[0]].rows)
        * one.request.components
        if one.catalogs
        else one.maps["map"].info.pixels
        for one in checked.fields
    )
    operations = 2 * _results(job)[0] * values**3 / len(job.fields) ** 2
    method = job.request.covariance
    wanted = method == "exact" or (method == "auto" and operations <= budget)
    possible = values <= MAX_VALUES and all(f.kind not in DENSITY_KINDS for f in job.fields)
    return values if wanted and possible else 0


def dense_products(job: Job, checked: CheckedJob) -> int:
    """What the exact covariance holds in place of a chunk, if the chunk size lets it."""
    return 4 * min(HELD_VALUES, 2 * _results(job)[0] * _dense_values(job, checked) ** 2)


def _is_analytic(job: Job, checked: CheckedJob, at_worst: bool) -> bool:
    """Whether the covariance is analytic. Near the limit of `auto`, both methods are planned."""
    budget = AUTO_OPERATIONS / 10 if at_worst else AUTO_OPERATIONS
    return job.request.covariance in ("auto", "analytic") and not _dense_values(
        job, checked, budget
    )


def _low_ell(job: Job, cap: Cap, at_worst: bool) -> int:
    """The dense part of the covariance: its basis, masked by each field, and their products."""
    count, slots = len(job.fields), sum(field.components for field in job.fields)
    vectors = int(low_basis.MAX_VECTORS / count**0.25)
    lmax = job.request.bins.lmax
    reach = low_basis.signal_reach(lmax) if at_worst else LEAST_REACH
    values = min(
        slots * vectors * modes_below(reach, cap),
        low_basis.MAX_VALUES * count,
        low_basis.MAX_VALUES_IN_ALL,
    )
    return int(4 * values * (1 + 3 / slots) + 4 * (slots * min(vectors, lmax**2)) ** 2)


def _monte_carlo(job: Job, cap: Cap) -> int:
    """The Monte Carlo covariance, if every bin needs it, and the transforms of a few draws."""
    bins, slots = job.request.bins, sum(field.components for field in job.fields)
    held = monte_carlo.monte_carlo_bytes(bins.lmax, len(bins), slots, cap)
    doubled = 4 * min(held, monte_carlo.CHEAP_BYTES)  # twice the draws give four times the spectra
    return int(1.5 * min(max(held, doubled), monte_carlo.MAX_BYTES))


def region_alms(job: Job, checked: CheckedJob) -> int:
    """The transforms of the jackknife's regions, which all ranks together keep in scratch files."""
    request, cap = job.request, checked.cap
    slots = sum(f.components + bool(f.kind == "clustering" and f.templates) for f in job.fields)
    masks = len({_mask_of(one) for one in checked.fields})
    values = slots * modes_below(request.bins.lmax + 1, cap)
    values += masks * modes_below(terms.mask_lmax(request) + 1, cap)
    return 4 * request.jackknife_regions * values


def _jackknife(job: Job, checked: CheckedJob) -> int:
    """What the jackknife holds: two Gaussian covariances, its terms and some coefficients."""
    request, points = job.request, _results(job)[0]
    count, slots = request.jackknife_regions, sum(field.components for field in job.fields)
    lmax = terms.mask_lmax(request)
    each = (4 * points // 3 + 12 * len(request.bins)) * count**2 + 4 * points * lmax // 3
    run = max(terms.RUN_VALUES, count * slots * (2 * checked.cap.mmax(lmax) + 1))
    return 16 * points**2 + 8 * each + 24 * run + min(terms.HELD_BYTES, region_alms(job, checked))


def steps_on_chunks(job: Job, checked: CheckedJob, *, at_worst: bool) -> dict[str, int]:
    """The steps that also hold a chunk of sources, or arrays that are cut to its size."""
    request, lmax, cap = job.request, job.request.bins.lmax, checked.cap
    widest = max(field.components for field in job.fields)
    transforms = {
        f"a mask's transform to lmax_mask = {request.lmax_mask}": (request.lmax_mask, 1, cap),
        f"a field's transform to lmax = {lmax}": (lmax, widest, cap),
    }
    steps = {why: transform_memory(*size) + alm_memory(*size) for why, size in transforms.items()}
    if modes := max(field.components * _modes(field) for field in job.fields):
        worst = max(DEPROJECTED_LMAX, int(DEPROJECTED_PHASE / cap.radius))
        low = min(lmax, worst if at_worst else int(request.bins.edges[1]))
        reach = min(request.lmax_window, max(low + min(low, 512), 256))
        grids = int(16 * (1 + 2 * widest**2) * grid_area(low + reach, cap))
        if cap.is_small:  # the correction reaches high l, where the mask and copies are large too
            grids += 3 * alm_memory(5 * (low + reach) // 4, 1, cap)
            grids += 2 * alm_memory(reach, modes, cap)
        cached = min(KEPT, 3 * len(request.pairs) * alm_memory(reach, modes, cap)) * at_worst
        steps["the removal of means and templates"] = (
            grids + 4 * alm_memory(reach, modes, cap) + cached
        )
    values = _dense_values(job, checked)
    selected = any(plan.cuts or plan.subset for plan in checked.plans.values())
    if values and (at_worst or checked.counts or not selected):
        instead = " (covariance = analytic needs less)"
        steps[f"the exact covariance of {values} values{instead}"] = 48 * values**2
    if _is_analytic(job, checked, at_worst):
        fine = map_band_limit(request.bins, cap, len(job.fields))
        per_field = 44 if at_worst and widest == 2 else 18  # a mask's gradient, or the mask
        steps[f"the covariance's maps for {len(job.fields)} field(s)"] = (
            _local_maps(job, cap, at_worst)
            + int(per_field * (len(job.fields) + 1) * grid_area(fine, cap))
            + transform_memory(fine, 1, cap)
        )
    if count := request.jackknife_regions:
        size = terms.mask_lmax(request), widest, cap
        steps[f"the jackknife of {count} jackknife_regions"] = (
            _jackknife(job, checked) + transform_memory(*size) + 2 * alm_memory(*size)
        )
    return steps


def other_steps(job: Job, checked: CheckedJob, *, at_worst: bool) -> dict[str, int]:
    """The steps that hold no chunk."""
    request, bins, cap = job.request, job.request.bins, checked.cap
    pairs = len(_pair_spins(job))
    nodes = bins.lmax + request.lmax_window + request.lmax_spectrum
    bands = len(bins if request.covariance == "none" else split_bins(bins))
    values = bands * nodes
    if cap.is_small:  # only the bins' own windows may need the angles beyond the footprint
        near = max(4 * MIN_NODES, int(4 * nodes * cap.diameter / math.pi)) + request.lmax_window
        values = max(len(bins) * nodes, bands * min(near, nodes))
    batch = max(min(BATCH_VALUES, pairs * values), values)
    points, windows = _results(job)
    steps = {
        f"the writing of windows in {len(bins)} bins": 3 * windows,
        "the parsing of a binary VOTable": max(
            [0, *(plan.memory for plan in checked.plans.values())]
        ),
        "the reading of a map": PIXEL_READ * max([0, *(m.info.pixels for m in checked.maps)]),
        f"the coupling of {len(bins)} bins to lmax_window = {request.lmax_window}": 24 * batch,
    }
    if request.tail:
        rows = max([0, *(plan.rows for plan in checked.plans.values())])
        steps["the windows' tail"] = tail_memory(len(job.fields), rows, request.lmax_mask, at_worst)
    if request.covariance == "none":
        return steps
    steps[f"the covariance of {points} points"] = _matrices(job)
    if _is_analytic(job, checked, at_worst):
        kernels = _kernels(job, cap, at_worst)
        low = max(_low_ell(job, cap, at_worst), _monte_carlo(job, cap) * at_worst)
        steps[f"the covariance of {len(job.fields)} field(s) in {len(bins)} bins"] = max(
            _local_maps(job, cap, at_worst) + max(kernels, low * (request.covariance == "auto")),
            _band_rows(job) + kernels + 8 * (points + 2 * points // len(bins)) ** 2,
        )
    return steps
