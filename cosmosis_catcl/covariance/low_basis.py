"""A basis for the few modes that a footprint leaves at low l, for the dense method.

On a fraction f_sky of the sphere, the masked coefficients of a bin span far fewer dimensions than
the bin has harmonics. The basis is the leading principal components of seeded, masked random
fields, found bin by bin. See "Dense at low l" in docs/covariance.md.

Vectors hold the coefficients of real harmonics, ordered by l, in single precision.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import FloatArray
from ..estimator.bins import Bins
from ..sphere.alm import from_real, modes_below, per_mode, to_real
from .bands import Bands
from .masks import Masks
from .matrices import consecutive_slices
from .signal import Signal

#: The share of a bin's power that its basis may miss: in the samples that it is made from, and in
#: the last few, which are held out.
MISSED_POWER, MISSED_HELD_OUT, HELD_OUT = 2e-3, 7e-3, 24
#: Limits for one field and for any number: on the vectors, and on the values of all masked
#: vectors. They keep the work to seconds, and the memory under a gigabyte.
MAX_VECTORS, MAX_VALUES, MAX_VALUES_IN_ALL = 800, 30_000_000, 120_000_000


def signal_reach(lmax: int) -> int:
    """The signal is coupled exactly up to here, for bins up to `lmax`."""
    return lmax + max(lmax // 2, 24)


@dataclass(frozen=True, eq=False)
class Basis:
    """The basis vectors Z, shape (vector, mode), and the slice of them in `runs` for each bin.

    They are scaled so that the sum of (Z a)(Z b) over a bin's slice is the coupled bandpower of the
    coefficients a and b.
    """

    bins: Bins
    vectors: FloatArray
    runs: list[slice]


def _samples(masks: Masks, signal: Signal, bands: Bands) -> Iterator[FloatArray]:
    """Ever more seeded fields, times each mask in turn.

    Most are white. A third have the signal's spectrum, whose leaks can outweigh a bin's own power.
    """
    rng, fields = np.random.default_rng(2407_21013), bands.field_set.fields
    count = max(-(-64 // bands.field_set.slots), 3)
    cap = masks.cap
    found = np.zeros((0, modes_below(masks.lmax + 1, cap)), np.float32)
    while True:
        parts = []
        for name, field in fields.items():
            white = rng.standard_normal(
                (count, field.n_components, modes_below(masks.signal_lmax + 1, cap)), np.float32
            )
            power = np.einsum("ppl->pl", signal.until(masks.signal_lmax).of((name, name))).clip(0)
            white[::3] *= per_mode(np.sqrt(power / power.max()), cap) if power.any() else 1
            maps = masks.grid.synthesize(from_real(white, cap), field.spin) * masks.maps[name]
            masked = masks.grid.analyze(maps, field.spin, masks.lmax)
            parts += list(to_real(masked, cap).swapaxes(0, 1))
        found = np.concatenate([found, np.stack(parts, axis=1).reshape(-1, found.shape[1])])
        yield found


def _principal_components(drawn: FloatArray) -> FloatArray:
    """Orthonormal vectors that hold all but `MISSED_POWER` of the vectors `drawn`."""
    wide = len(drawn) < drawn.shape[1]
    power, vectors = np.linalg.eigh((drawn @ drawn.T if wide else drawn.T @ drawn).astype(float))
    kept = np.cumsum(power) > MISSED_POWER * power.sum()
    if not wide:
        return vectors[:, kept].T
    return (vectors[:, kept] / np.sqrt(power[kept])).T.astype(np.float32) @ drawn


def _spans_held_out(vectors: FloatArray, fresh: FloatArray) -> bool:
    """Whether vectors also span samples that they were not made from."""
    return bool(np.sum((fresh @ vectors.T) ** 2) >= (1 - MISSED_HELD_OUT) * np.sum(fresh**2))


def _bin_bases(bins: Bins, budget: int, signal: Signal, bands: Bands) -> Iterator[FloatArray]:
    """Each bin's vectors, until the budget is spent."""
    cap, multiplicity = bands.field_set.resources.cap, 2 * np.arange(bins.lmax + 1) + 1
    weights = per_mode(np.sqrt(bins.weights / multiplicity), cap).astype(np.float32)
    more = _samples(Masks(bins.lmax, signal_reach(bins.lmax), bands), signal, bands)
    samples = next(more)
    for low, high in zip(bins.edges[:-1], bins.edges[1:], strict=True):
        inside = slice(modes_below(low, cap), modes_below(high, cap))
        weight = weights[inside]
        while True:
            drawn = samples[:, inside] * weight
            drawn /= np.linalg.norm(drawn, axis=1, keepdims=True) + 1e-12
            vectors = _principal_components(drawn[:-HELD_OUT])
            if len(vectors) > min(budget, 0.7 * len(weight)) or _spans_held_out(
                vectors, drawn[-HELD_OUT:]
            ):
                break
            for _ in range(max(len(samples) // 192, 1)):
                samples = next(more)
        if len(vectors) > 0.7 * len(weight):
            vectors = np.eye(len(weight))
        budget -= len(vectors)
        if budget < 0:
            return
        basis = np.zeros((len(vectors), len(weights)), np.float32)
        basis[:, inside] = vectors * weight
        yield basis


def low_basis(bins: Bins, signal: Signal, bands: Bands) -> Basis | None:
    """A basis for as many of the first bins as is affordable. The last may be part of a bin."""
    fields, slots = bands.field_set.fields, bands.field_set.slots
    f_sky = max(footprint.sky_fraction for footprint in bands.footprints.values())
    values, cap = min(MAX_VALUES * len(fields), MAX_VALUES_IN_ALL), bands.field_set.resources.cap

    def budget(edge: int) -> int:
        modes = modes_below(signal_reach(edge), cap)
        return int(min(MAX_VECTORS / len(fields) ** 0.25, values / slots / modes))

    first, most_bins = int(bins.edges[0]), int(7000 / slots**2)
    ends = [
        edge
        for edge in bands.bins.edges.tolist()
        if first < edge <= bins.edges[min(most_bins, len(bins))]
        and min(2 * f_sky, 1) * (edge**2 - first**2) <= budget(edge)
    ]
    while ends:
        edges = bins.edges[bins.edges <= ends[-1]]
        if len(edges) == 1 or ends[-1] > 1.5 * edges[-1]:
            edges = np.r_[edges, ends[-1]]
        bases = list(_bin_bases(bins.with_edges(edges), budget(edges[-1]), signal, bands))
        if bases:
            kept = bins.with_edges(edges[: len(bases) + 1])
            size = modes_below(kept.lmax + 1, cap)
            vectors = np.concatenate([basis[:, :size] for basis in bases])
            return Basis(kept, vectors, consecutive_slices(map(len, bases)))
        ends = [edge for edge in ends if edge - first < 0.7 * (edges[1] - first)]
    return None
