"""Chooses a method for each bin, and combines the methods into one covariance.

Small catalogs take the exact method. Otherwise the analytic method gives the covariance of the
coupled bandpowers in all bins. With `covariance = auto`, the Monte Carlo method then corrects the
bins with much leakage, and the dense method replaces the lowest bins. Last, the inverse coupling
matrix M^-1 gives the covariance of the decoupled bandpowers,

    Cov = M^-1 Cov(coupled) M^-T

See "The methods" in docs/covariance.md.
"""

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..estimator.bandpowers import stored_components
from ..estimator.bins import Bins
from ..estimator.coupling import Coupling
from ..estimator.field_set import FieldSet
from ..estimator.request import Request
from ..estimator.results import Pair
from ..sphere.cap import Cap
from .analytic import Analytic
from .bands import Bands
from .exact import AUTO_OPERATIONS, exact_covariance, operations
from .leakage import Unreliable, monte_carlo_bins, unreliable_bins
from .local import LocalMaps, local_maps
from .low_basis import low_basis
from .low_ell import LowEll
from .matrices import assemble, averaging, decoupler, each_block, propagate, stored_rows
from .monte_carlo import MonteCarloCovariance, monte_carlo_lmax
from .noise import estimate_noise
from .parity import independent_parts
from .replace_block import limit_cross_correlations, replace_block
from .signal import Signal, for_signal

#: Bins that are this poorly conditioned have combinations with next to no variance, which the
#: errors of the method would swamp. Each such coupled bandpower gets this share of variance more.
REDUNDANT_CONDITION, VARIANCE_FLOOR = 300, 1e-3
#: With more fields than this, the local power maps of a wide footprint end before l = 2048.
FINE_MAPS_FIELDS = 12


def map_band_limit(bins: Bins, cap: Cap, n_fields: int) -> int:
    """The lmax of the local power maps, which grows with the bins' lmax and their width.

    The maps must also resolve a small footprint: a share of about 0.6 / (l radius) of its mask's
    square lies beyond l. Beyond `FINE_MAPS_FIELDS`, the maps of all pairs share a fixed memory.
    """
    coupled = 8 * int(bins.widths.max())
    most = np.clip(bins.lmax * cap.radius, 100, 200)
    resolved = int(np.clip(coupled * cap.radius, 50, most) / cap.radius)
    finest = 2048 * min(FINE_MAPS_FIELDS, n_fields) // n_fields
    return min(2 * bins.lmax, max(1024, min(bins.lmax, coupled, finest), resolved))


def _dense_is_valid(pair: Pair, low: Bins, bands: Bands) -> BoolArray:
    """The low bins that have far fewer modes than the pair has sources.

    Beyond them, removing self-pairs is no small correction, and the analytic result is better.
    """
    f_sky = min(bands.footprints[name].sky_fraction for name in pair)
    return f_sky * low.edges[1:] ** 2 * bands.same_source_probability(*pair) < 0.6


def _add_floor(
    matrix: FloatArray, couplings: dict[Pair, Coupling], field_set: FieldSet
) -> FloatArray:
    """Raise the diagonal of a coupled covariance, for the pairs whose bins are redundant."""
    poor = [
        c.condition > REDUNDANT_CONDITION
        for p, c in couplings.items()
        for _ in stored_rows(p, field_set)
    ]
    matrix[np.diag_indices(len(matrix))] *= 1 + VARIANCE_FLOOR * np.repeat(
        poor, len(matrix) // len(poor)
    )
    return matrix


def _first_bin_rows(bins: Bins, n: int, size: int) -> BoolArray:
    """Among `size` rows, those of the first `n` bins."""
    return np.arange(size) % len(bins) < n


def _monte_carlo_corrections(
    bins: Bins, n_dense: int, pairs: tuple[Pair, ...], signal: Signal, maps: LocalMaps, bands: Bands
) -> tuple[FloatArray, FloatArray]:
    """The Monte Carlo result less the analytic one, for the signal alone.

    The first matrix corrects the covariance in `bins`. The second corrects the effect of
    subtracting self-pairs in the first `n_dense` bins. Terms with noise stay analytic, so the Monte
    Carlo scatter shrinks with the signal's share of the power.
    """
    field_set, n = bands.field_set, len(bins)
    signal, bands = signal.until(monte_carlo_lmax(bins.lmax)), bands.until(bins.lmax)

    def simulate() -> tuple[FloatArray, FloatArray]:
        monte_carlo = MonteCarloCovariance(bins, signal, bands)
        whole = monte_carlo.covariance(pairs, n, self_pairs=False)
        low = _first_bin_rows(bins, n_dense, len(whole))
        self_pairs = whole[np.ix_(low, low)]
        if n_dense:
            self_pairs -= monte_carlo.covariance(pairs, n_dense, self_pairs=True)
        return whole, self_pairs

    key = "Monte Carlo", n_dense, *bins.edges.tolist()
    whole, self_pairs = for_signal(key, simulate, signal, bands)
    analytic = Analytic(
        signal, maps.of_signal(signal, bands), bands, averaging(bins, bands.bins), pairs
    )
    if n_dense:
        self_pairs = self_pairs - assemble(
            each_block(analytic.self_pair_block), n_dense, pairs, field_set
        )
    return whole - assemble(analytic.blocks, n, pairs, field_set), self_pairs


def _approximate(
    request: Request, signal: Signal, bands: Bands
) -> tuple[FloatArray, Bins, list[str], Unreliable]:
    """The coupled covariance, its bins, the methods beside the analytic one, and unreliable bins.

    The bins are the requested ones, cut where a method ends. The larger arrays of the dense and
    Monte Carlo methods come first, so that they are freed before the matrix is made.
    """
    field_set, bins, pairs = bands.field_set, request.bins, request.pairs
    noise, auto = estimate_noise(signal, bands), request.covariance == "auto"
    basis = (
        for_signal("basis", lambda: low_basis(bins, signal, bands), signal, bands) if auto else None
    )
    low = bins.with_edges(bins.edges[:1]) if basis is None else basis.bins
    start, pieces, n = low.lmax + 1, bins.with_edges(np.union1d(bins.edges, low.edges)), len(low)
    fine = map_band_limit(bins, field_set.resources.cap, len(field_set.fields))
    maps = local_maps(signal, noise, bands, fine, start)
    simulated = monte_carlo_bins(pieces, start, signal, noise, bands) if auto else None
    dense: FloatArray = np.zeros((0, 0))
    methods, failed = [], False
    if basis is not None:
        dense = assemble(
            each_block(LowEll(basis, signal, noise, maps, bands).block), n, pairs, field_set
        )
        methods.append(f"dense to l = {low.lmax}")
    if simulated is not None:
        change, self_pairs = _monte_carlo_corrections(simulated, n, pairs, signal, maps, bands)
        dense += self_pairs
        start, pieces = (
            simulated.lmax + 1,
            bins.with_edges(np.union1d(pieces.edges, simulated.edges)),
        )
        methods.append(f"Monte Carlo to l = {simulated.lmax}")

    analytic = Analytic(signal, maps, bands, averaging(pieces, bands.bins), pairs)
    del maps
    matrix = assemble(analytic.blocks, len(pieces), pairs, field_set)
    improved = _first_bin_rows(pieces, int(np.searchsorted(pieces.edges, start)), len(matrix))
    if basis is not None:
        dense += assemble(each_block(analytic.self_pair_block), n, pairs, field_set)
    del analytic
    names = [name for p in pairs for name in stored_components(*field_set.of(p))]
    valid = np.array(
        [_dense_is_valid(p, low, bands) for p in pairs for _ in stored_rows(p, field_set)]
    )
    for part in independent_parts(names, len(bins)):
        own = part[:: len(bins), None]  # (spectrum, 1)
        inside = own.repeat(len(pieces))
        if simulated is not None:
            rows, kept = inside & improved, inside[improved]
            replace_block(matrix, rows, matrix[np.ix_(rows, rows)] + change[np.ix_(kept, kept)])
        if basis is not None:
            trusted = np.ravel(valid & own)
            rows = np.pad(valid & own, ((0, 0), (0, len(pieces) - n))).ravel()
            replace_block(matrix, rows, dense[np.ix_(trusted, trusted)])
        if simulated is not None:
            failed |= limit_cross_correlations(matrix, inside & improved, inside & ~improved)
    return (
        matrix,
        pieces,
        methods,
        unreliable_bins(bins, start, signal, noise, bands, failed) if auto else {},
    )


def gaussian_covariance(
    request: Request, couplings: dict[Pair, Coupling], signal: Signal, bands: Bands
) -> tuple[FloatArray, str, Unreliable]:
    """The covariance, the method's name and any unreliable bins. Every rank calls this."""
    field_set, auto = bands.field_set, request.covariance == "auto"
    if request.covariance == "exact" or (
        auto and operations(request, field_set) <= AUTO_OPERATIONS
    ):
        matrix = exact_covariance(
            request, couplings, signal, estimate_noise(signal, bands), field_set
        )
        return matrix if request.decouple else _add_floor(matrix, couplings, field_set), "exact", {}
    used = {name for pair in request.pairs for name in pair}
    matrix, pieces, methods, unreliable = _approximate(
        request, signal.among(used), bands.among(used)
    )
    whole = averaging(request.bins, pieces)
    operators = [decoupler(p, couplings[p].inverse @ whole, field_set) for p in request.pairs]
    matrix = propagate(_add_floor(matrix, couplings, field_set) if methods else matrix, operators)
    return matrix, ", ".join(["analytic", *methods]), unreliable
