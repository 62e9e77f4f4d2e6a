"""Continues the masks' spectra beyond their transforms, and gives the windows' tails from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import FloatArray
from ..field_set import FieldSet, SelfPairs
from ..request import Request
from ..results import Pair
from ..weighted_points import WeightedPoints
from .close_pairs import close_pair_weights
from .flat_grids import FlatGrid, FlatSpectra
from .limits import blend_start, ramp, tail_edges, transform_lmax
from .pixel_masks import is_map, pixel_pair_weights, sampling_window
from .plan import DENSE, RADIUS, TailPlan, chance_share, choose_plan, largest_grid
from .rows import TailRows
from .separations import Separations, log_multipoles

#: The points that sample a mask when the other is a map: for each multipole binned, and the range.
POINTS_PER_MULTIPOLE, POINTS_RANGE = 200, (5000, 200_000)


@dataclass(frozen=True, eq=False)
class _MaskPair:
    """Two masks, with the spectrum and self-pair term that they have when each has unit weight."""

    masks: tuple[WeightedPoints, WeightedPoints]
    exact: FloatArray
    self_pairs: float

    @property
    def keys(self) -> tuple[str, str]:
        return self.masks[0].catalog_sums.mask_key, self.masks[1].catalog_sums.mask_key

    @property
    def identity(self) -> tuple[object, ...]:
        """Equal for pairs that have one spectrum, such as those of fields that share randoms."""
        kinds = sorted(
            (key, mask.discrete, is_map(mask))
            for key, mask in zip(self.keys, self.masks, strict=True)
        )
        return *kinds, f"{self.self_pairs:.9g}"

    def plan(self, lmax: int, blend: tuple[int, int]) -> TailPlan | None:
        """How to estimate the spectrum of two catalogs; None if either mask is a map."""
        if not all(mask.discrete for mask in self.masks):
            return None
        first, second = (mask.catalog_sums.weighted for mask in self.masks)
        ell = np.arange(len(self.exact))
        # Sources on a lattice have no pairs on the finest scale, so several are tried.
        smoothing = np.exp(-((np.array([[3], [12], [48]]) * ell / len(ell)) ** 2))
        overlap = float(np.max((2 * ell + 1) * smoothing @ self.exact))
        density = first * second * max(overlap, 1 / (4 * np.pi))
        return choose_plan(density, (first, second), lmax, blend)


def with_shortest_transform(request: Request, field_set: FieldSet) -> Request:
    """The request, with a shorter transform of the masks if all of them are dense catalogs."""

    def is_dense(mask: WeightedPoints) -> bool:
        sums = mask.catalog_sums
        counts = sums.footprint * (sums.weighted / sums.weight)
        # Structure within the footprint's pixels can only add to this density of pairs.
        density = float(counts @ counts) * len(counts) / (4 * np.pi)
        return mask.discrete and chance_share(density, request.bins.lmax) < DENSE

    if not request.tail or not all(is_dense(field.mask) for field in field_set.fields.values()):
        return request
    return replace(request, lmax_mask=transform_lmax(request.bins.lmax, any_map=False, dense=True))


def _estimates(
    pairs: list[_MaskPair], multipoles: FloatArray, request: Request, field_set: FieldSet
) -> dict[tuple[object, ...], FloatArray]:
    """The estimated spectrum of each of these distinct pairs at the `multipoles`, by identity."""
    resources, lmax = field_set.resources, request.bins.lmax
    blend = blend_start(lmax, request.lmax_mask), request.lmax_mask
    plans = [pair.plan(lmax, blend) for pair in pairs]
    needed: dict[str, tuple[WeightedPoints, set[FlatGrid]]] = {}
    for pair, plan in zip(pairs, plans, strict=True):
        for key, mask in zip(pair.keys, pair.masks, strict=True):
            needed.setdefault(key, (mask, set()))[1].update(plan.grids if plan else ())
    flat, found = FlatSpectra(resources), {}
    for mask, grids in needed.values():
        flat.add(mask, grids, 2 * largest_grid(request.lmax_mask) ** 2)
    for pair, plan in resources.progress(list(zip(pairs, plans, strict=True)), "close pairs"):
        if plan is None:
            separations = Separations(multipoles, RADIUS / (blend[1] - blend[0]))
            count = int(np.clip(POINTS_PER_MULTIPOLE * lmax, *POINTS_RANGE))
            weights = pixel_pair_weights(pair.masks, separations, count, resources)
            spectrum = separations.spectrum(weights)
        else:
            separations = Separations(multipoles, plan.radius)
            weights = close_pair_weights(pair.masks, separations, plan.share, field_set)
            spectrum = separations.spectrum(weights)
            for grid in plan.grids:
                coarse = flat.spectrum(
                    pair.keys, grid, pair.self_pairs, plan.area, multipoles, spectrum
                )
                spectrum = coarse + ramp(multipoles, grid.top / 2, grid.top) * (spectrum - coarse)
        for mask in pair.masks:
            spectrum /= sampling_window(mask, multipoles)
        found[pair.identity] = spectrum
    return found


def continue_masks(
    exact: Mapping[Pair, FloatArray],
    self_pairs: Mapping[Pair, SelfPairs],
    request: Request,
    field_set: FieldSet,
) -> tuple[dict[Pair, FloatArray], dict[Pair, FloatArray]]:
    """Continue the `exact` spectra of the masks' transforms. Every rank calls this.

    Returns each pair's spectrum as far as the contiguous windows need it, and for each requested
    pair the coupling rows of its tail, (signs, n_bins, n_intervals), without beams.
    """
    lmax, end = request.bins.lmax, request.lmax_mask
    edges, start = tail_edges(lmax, request.lmax_window), blend_start(lmax, end)
    multipoles, ell = log_multipoles(start, edges[-1] + lmax), np.arange(edges[-1] + lmax + 1)
    pairs, scales = {}, {}
    for pair, spectrum in exact.items():
        a, b = field_set.of(pair)
        scales[pair] = scale = a.mask.total_weight * b.mask.total_weight
        # A beam or a coarse map may end the signal within what the transforms hold.
        if (a.beam(edges[-1]) * b.beam(edges[-1]))[max(end - lmax, 0) :].any():
            pairs[pair] = _MaskPair(
                (a.mask, b.mask), spectrum / scale, self_pairs[pair].mask / scale
            )
    # Two masks that only the covariance pairs need no more than their transforms.
    wanted = {one.identity for (a, b), one in pairs.items() if a == b or (a, b) in request.pairs}
    pairs = {pair: one for pair, one in pairs.items() if one.identity in wanted}
    distinct = {pair.identity: pair for pair in reversed(pairs.values())}
    estimates = _estimates(list(distinct.values()), multipoles, request, field_set)
    tail_rows = TailRows(request.bins, edges, max(field_set.all_spins.values()))
    masks: dict[Pair, FloatArray] = {}
    rows = {}
    for pair, spectrum in exact.items():
        whole = np.zeros(len(ell))
        if pair in pairs:
            whole += scales[pair] * np.interp(
                ell + 0.5, multipoles, estimates[pairs[pair].identity]
            )
        # Only the transform has the lattice of a map's pixels, so all of it is kept.
        kept = pair not in pairs or any(map(is_map, pairs[pair].masks))
        share = 0 if kept else ramp(ell[: end + 1] + 0.0, start, end)
        whole[: end + 1] = spectrum + share * (whole[: end + 1] - spectrum)
        masks[pair] = whole[: request.lmax_spectrum + 1].copy()
        if pair in request.pairs:
            rows[pair] = tail_rows(whole, field_set.spins(pair))
    return masks, rows
