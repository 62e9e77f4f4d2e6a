"""Choosing a method for each bin, and putting the methods together."""

import numpy as np

from ...arrays import BoolArray, FloatArray
from ..bins import Bins
from ..coupling import Coupling
from ..request import Request
from ..results import Pair
from ..survey import Survey
from .analytic import Analytic
from .bands import Bands
from .exact import AUTO_OPERATIONS, exact_covariance, operations
from .graft import graft, limit_crosses
from .local import LocalMaps, local_maps
from .low_basis import low_basis
from .low_ell import LowEll
from .matrices import assemble, averaging, decoupler, propagate, stored_rows
from .noise import Noise, estimate_noise
from .probes import Probes, probed_reach
from .signal import Signal
from .stray import probed_bins, unprobed

#: Bins that are this poorly conditioned have combinations with next to no variance, which the
#: errors of the method would swamp. Each such coupled bandpower gets this share of variance more.
REDUNDANT_CONDITION, VARIANCE_FLOOR = 300, 1e-3


def map_band_limit(bins: Bins) -> int:
    """How finely the local power is mapped. A bin sees structure on scales above 1 / its width."""
    return min(2 * bins.lmax, max(1024, min(bins.lmax, 8 * int(bins.widths.max()), 2048)))


def _trusted(pair: Pair, low: Bins, bands: Bands) -> BoolArray:
    """The low bins that have far fewer modes than the pair has sources.

    Beyond them, removing self-pairs is no small correction, and the analytic result is better.
    """
    f_sky = min(bands.footprints[name].sky_fraction for name in pair)
    return f_sky * low.edges[1:] ** 2 * bands.shot_share(*pair) < 0.6


def _add_floor(matrix: FloatArray, couplings: dict[Pair, Coupling], survey: Survey) -> FloatArray:
    """Raise the diagonal of a coupled covariance, for the pairs whose bins are redundant."""
    poor = [
        c.condition > REDUNDANT_CONDITION
        for p, c in couplings.items()
        for _ in stored_rows(p, survey)
    ]
    matrix[np.diag_indices(len(matrix))] *= 1 + VARIANCE_FLOOR * np.repeat(
        poor, len(matrix) // len(poor)
    )
    return matrix


def _first(bins: Bins, n: int, size: int) -> BoolArray:
    """Among `size` rows, those of the first `n` bins."""
    return np.arange(size) % len(bins) < n


def _probe_changes(
    bins: Bins, dense: int, pairs: tuple[Pair, ...], signal: Signal, maps: LocalMaps, bands: Bands
) -> tuple[FloatArray, FloatArray]:
    """What probes change in the signal's own covariance, and in its self-pairs in `dense` bins.

    Terms with noise stay analytic, so the probes' scatter shrinks with the signal's share.
    """
    survey, n = bands.survey, len(bins)
    signal, bands = signal.until(probed_reach(bins.lmax)), bands.until(bins.lmax)
    probes = Probes(bins, signal, bands)
    whole = probes.covariance(pairs, n, self_pairs=False)
    low = _first(bins, dense, len(whole))
    self_pairs = whole[np.ix_(low, low)]
    analytic = Analytic(signal, maps.of_signal(signal, bands), bands, averaging(bins, bands.bins))
    if dense:
        self_pairs -= probes.covariance(pairs, dense, self_pairs=True)
        self_pairs -= assemble(analytic.self_pair_block, dense, pairs, survey)
    return whole - assemble(analytic.block, n, pairs, survey), self_pairs


def _approximate(
    request: Request, signal: Signal, noise: Noise, bands: Bands
) -> tuple[FloatArray, Bins, dict[str, int]]:
    """The coupled covariance, its bins, and the l that each better method has reached.

    The bins are the requested ones, cut where a method ends.
    """
    survey, bins, pairs = bands.survey, request.bins, request.pairs
    auto = request.covariance == "auto"
    basis = low_basis(bins, bands) if auto else None
    low = bins.edges[:1] if basis is None else basis.bins.edges
    maps = local_maps(signal, noise, bands, map_band_limit(bins), int(low[-1]))
    pieces, n = Bins(np.union1d(bins.edges, low)), len(low) - 1
    probed = probed_bins(pieces, int(low[-1]), signal, noise, bands) if auto else None
    reached = {}
    if basis is not None:
        better = assemble(LowEll(basis, signal, noise, maps, bands).block, n, pairs, survey)
        reached["dense"] = basis.bins.lmax
    if probed is not None:
        change, self_pairs = _probe_changes(probed, n, pairs, signal, maps, bands)
        pieces, reached["probes"] = Bins(np.union1d(pieces.edges, probed.edges)), probed.lmax

    analytic = Analytic(signal, maps, bands, averaging(pieces, bands.bins))
    matrix = assemble(analytic.block, len(pieces), pairs, survey)
    if probed is not None:
        rows = _first(pieces, len(probed), len(matrix))
        graft(matrix, rows, matrix[np.ix_(rows, rows)] + change)
    if basis is not None:
        better += assemble(analytic.self_pair_block, n, pairs, survey)
        better += 0 if probed is None else self_pairs
        each = [_trusted(p, basis.bins, bands) for p in pairs for _ in stored_rows(p, survey)]
        trusted, rows = np.ravel(each), np.pad(each, ((0, 0), (0, len(pieces) - n))).ravel()
        graft(matrix, rows, better[np.ix_(trusted, trusted)])
    if probed is not None:
        limit_crosses(matrix, _first(pieces, len(probed), len(matrix)))
    return matrix, pieces, reached


def gaussian_covariance(
    request: Request, couplings: dict[Pair, Coupling], signal: Signal, bands: Bands
) -> tuple[FloatArray, str, list[str]]:
    """The data vector's covariance, the method's name and any warnings. Every rank calls this."""
    survey, auto = bands.survey, request.covariance == "auto"
    noise = estimate_noise(signal, bands)
    if request.covariance == "exact" or (auto and operations(request, survey) <= AUTO_OPERATIONS):
        matrix = exact_covariance(request, couplings, signal, noise, survey)
        return matrix if request.decouple else _add_floor(matrix, couplings, survey), "exact", []
    matrix, pieces, reached = _approximate(request, signal, noise, bands)
    whole = averaging(request.bins, pieces)
    operators = [decoupler(p, couplings[p].inverse @ whole, survey) for p in request.pairs]
    matrix = propagate(_add_floor(matrix, couplings, survey) if reached else matrix, operators)
    method = ", ".join(["analytic", *(f"{name} to l = {ell}" for name, ell in reached.items())])
    start = max(reached.values(), default=pieces.edges[0] - 1) + 1
    return matrix, method, list(unprobed(start, signal, noise, bands)) if auto else []
