"""Choosing a method, and putting its blocks together in the order of the data vector."""

from collections.abc import Callable, Iterable
from itertools import accumulate, combinations_with_replacement

import numpy as np

from ...arrays import BoolArray, FloatArray
from ..bandpowers import stored_components
from ..bins import Bins
from ..coupling import Coupling, as_tensor
from ..request import Request
from ..results import Pair, components
from ..survey import Survey
from .analytic import Analytic
from .bands import Bands
from .exact import AUTO_OPERATIONS, exact_covariance, operations
from .local import local_maps
from .low_basis import low_basis
from .low_ell import LowEll
from .noise import estimate_noise
from .signal import Signal

#: Bins that are this poorly conditioned have combinations with next to no variance, which the
#: errors of the method would swamp. Each such coupled bandpower gets this share of variance more.
REDUNDANT_CONDITION, VARIANCE_FLOOR = 300, 1e-3


def map_band_limit(bins: Bins) -> int:
    """How finely the local power is mapped. A bin sees structure on scales above 1 / its width."""
    return min(2 * bins.lmax, max(1024, min(bins.lmax, 8 * int(bins.widths.max()), 2048)))


def _averaging(coarse: Bins, fine: Bins) -> FloatArray:
    """The matrix (coarse, fine) that averages bins over the finer ones that tile them."""
    member = np.digitize(fine.edges[:-1], coarse.edges) - 1 == np.arange(len(coarse))[:, None]
    return member * fine.widths / coarse.widths[:, None]


def _places(sizes: Iterable[int]) -> list[slice]:
    stops = list(accumulate(sizes))
    return list(map(slice, [0, *stops], stops))


def _stored(pair: Pair, survey: Survey) -> list[int]:
    every = components(*survey.spins(pair))
    return [every.index(name) for name in stored_components(*survey.of(pair))]


def _assemble(
    block: Callable[[Pair, Pair], FloatArray], n: int, pairs: tuple[Pair, ...], survey: Survey
) -> FloatArray:
    """The matrix over the stored components of `pairs`, in the first `n` bins of each block."""
    resources, stored = survey.resources, [_stored(pair, survey) for pair in pairs]
    places = _places(len(kept) * n for kept in stored)
    matrix = np.zeros((places[-1].stop,) * 2)
    work = list(combinations_with_replacement(range(len(pairs)), 2))
    for i, j in resources.progress(work[resources.team.rank :: resources.team.size], "covariance"):
        whole = block(pairs[i], pairs[j])[:, :, :n, :, :, :n]
        whole = whole.reshape(-1, n, whole.shape[3] * whole.shape[4], n)
        kept = whole[stored[i]][:, :, stored[j]].reshape(len(stored[i]) * n, -1)
        matrix[places[i], places[j]], matrix[places[j], places[i]] = kept, kept.T
    return resources.team.sum(matrix)


def _trusted(pair: Pair, low: Bins, bands: Bands) -> BoolArray:
    """The low bins that have far fewer modes than the pair has sources.

    Beyond them, removing self-pairs is no small correction, and the analytic result is better.
    """
    f_sky = min(bands.footprints[name].sky_fraction for name in pair)
    return f_sky * low.edges[1:] ** 2 * bands.shot_share(*pair) < 0.6


def _graft(matrix: FloatArray, rows: BoolArray, better: FloatArray) -> None:
    """Give `rows` the covariance `better` by a linear map of them, which keeps all definite.

    A direction in which `better` has lost nearly all variance to its own errors is left as it is.
    """
    old = matrix[np.ix_(rows, rows)]
    sigma = np.sqrt(np.abs(np.diag(old)) + 1e-300)
    values, vectors = np.linalg.eigh(old / np.outer(sigma, sigma))
    floor = 1e-6 + 2 * max(-values[0], 0)  # what neither can resolve, both take as it is
    root, better = np.sqrt(values + floor), better + np.diag(floor * sigma**2)
    whiten, colour = (vectors / root).T / sigma, sigma[:, None] * vectors * root
    ratios, vectors = np.linalg.eigh(whiten @ better @ whiten.T)
    stretch = np.sqrt(np.where(ratios > 0.02, ratios, 1))
    change = colour @ (vectors * stretch) @ vectors.T @ whiten
    matrix[rows] = change @ matrix[rows]
    matrix[:, rows] = matrix[:, rows] @ change.T


def _add_floor(matrix: FloatArray, couplings: dict[Pair, Coupling], survey: Survey) -> FloatArray:
    """Raise the diagonal of a coupled covariance, for the pairs whose bins are redundant."""
    poor = [
        c.condition > REDUNDANT_CONDITION for p, c in couplings.items() for _ in _stored(p, survey)
    ]
    matrix[np.diag_indices(len(matrix))] *= 1 + VARIANCE_FLOOR * np.repeat(
        poor, len(matrix) // len(poor)
    )
    return matrix


def _decoupler(pair: Pair, inverse: FloatArray, survey: Survey) -> FloatArray:
    """An inverse in + and - forms, as a matrix on the pair's stored components."""
    kept = _stored(pair, survey)
    tensor = as_tensor(inverse, survey.spins(pair))[kept]
    if len(kept) == 3:  # an auto-spectrum's BE is its EB
        tensor[:, :, 1] += tensor[:, :, 2]
    return tensor[:, :, kept].reshape(len(kept) * inverse.shape[1], -1)


def _propagate(matrix: FloatArray, operators: list[FloatArray]) -> FloatArray:
    """The covariance after each pair's operator. It overwrites `matrix`, which is no smaller."""
    places = _places(operator.shape[1] for operator in operators)
    outputs = _places(map(len, operators))
    for side in (matrix, matrix.T):
        for operator, place, output in zip(operators, places, outputs, strict=True):
            side[output] = operator @ side[place]
    matrix = matrix[: outputs[-1].stop, : outputs[-1].stop]
    matrix = matrix + matrix.T
    matrix /= 2
    return matrix


def gaussian_covariance(
    request: Request, couplings: dict[Pair, Coupling], signal: Signal, bands: Bands
) -> tuple[FloatArray, str]:
    """The covariance of the data vector, and the method's name. Every rank calls this."""
    survey, bins, pairs = bands.survey, request.bins, request.pairs
    noise = estimate_noise(signal, bands)
    auto = request.covariance == "auto"
    if request.covariance == "exact" or (auto and operations(request, survey) <= AUTO_OPERATIONS):
        matrix = exact_covariance(request, couplings, signal, noise, survey)
        return matrix if request.decouple else _add_floor(matrix, couplings, survey), "exact"
    basis = low_basis(bins, bands) if auto else None
    start = bins.edges[0] if basis is None else basis.bins.edges[-1]
    maps = local_maps(signal, noise, bands, map_band_limit(bins), int(start))
    pieces = bins if basis is None else Bins(np.union1d(bins.edges, basis.bins.edges))
    analytic = Analytic(signal, maps, bands, _averaging(pieces, bands.bins))
    whole = _averaging(bins, pieces)
    operators = [_decoupler(pair, couplings[pair].inverse @ whole, survey) for pair in pairs]
    if basis is None:
        return _propagate(
            _assemble(analytic.block, len(bins), pairs, survey), operators
        ), "analytic"

    n = len(basis.bins)
    better = _assemble(LowEll(basis, signal, noise, maps, bands).block, n, pairs, survey)
    better += _assemble(analytic.self_pair_block, n, pairs, survey)
    trusted = np.array([_trusted(p, basis.bins, bands) for p in pairs for _ in _stored(p, survey)])
    rows = np.pad(trusted, ((0, 0), (0, len(pieces) - n))).ravel()
    matrix = _assemble(analytic.block, len(pieces), pairs, survey)
    _graft(matrix, rows, better[np.ix_(trusted.ravel(), trusted.ravel())])
    method = f"analytic, dense to l = {basis.bins.lmax}"
    return _propagate(_add_floor(matrix, couplings, survey), operators), method
