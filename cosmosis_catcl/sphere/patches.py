"""Rectangles in theta and phi that cover a set of points, and the transform through them.

This gives the a_lm of `transforms.project` faster when the footprint is small. The sphere is
divided into cells, the occupied cells are grouped into rectangular patches, and `regrid` moves the
points of each patch onto the rings that it crosses. A cost model decides when this is faster.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil, log, pi, sqrt

import numpy as np

from ..arrays import BoolArray, ComplexArray, FloatArray, IntArray
from .parallel import fill, paged, threaded
from .regrid import Axis, RingMap, Span

#: Cells in theta and in phi. Their number fits 16 bits.
CELLS = (512, 128)
#: A little over an equal share, so that the last cells hold theta = pi and phi = 2 pi.
CELL_SIZE = np.array([pi, 2 * pi]) / CELLS * (1 + 1e-12)
#: Wider patches are split, to keep the memory below that of a transform of the whole sphere.
MAX_CELLS = CELLS[0] * CELLS[1] // 8
#: So are those of more pixels than about this, down to an eighth of that width.
MAX_PIXELS = 2_500_000
#: Points that are copied and spread at a time, unless their patch has more pixels than twice this.
BATCH = 1_500_000
#: A patch of more points than that is split instead, if it is at least this many cells wide.
WIDE = 16
#: With more rings than this, over lmax, their map would outgrow a transform of the whole sphere.
MAX_RINGS = 0.6
#: Points in the sample that shows whether patches could be faster, before all points are binned.
SAMPLE = 4096

# Nanoseconds of one core, measured. Only their ratios matter, and only for speed.
#: For each component, on the whole sphere: times lmax^3, and times lmax^2.
LEGENDRE_COST, FOURIER_COST = 0.033, 53
#: For each component, on patches: times lmax^2, a pixel of a ring, and a pixel of a patch.
COEFFICIENT_COST, RING_COST, PIXEL_COST = 12, 11, 30
#: Work that more threads do not speed up: a patch, a pixel of it, and a point.
SERIAL_COSTS = 2e6, 4, 8


@dataclass(frozen=True)
class Patch:
    """A rectangle of cells."""

    rows: slice
    columns: slice

    @property
    def band(self) -> Span:
        return self.rows.start * CELL_SIZE[0], self.rows.stop * CELL_SIZE[0]

    @property
    def arc(self) -> Span:
        return self.columns.start * CELL_SIZE[1], self.columns.stop * CELL_SIZE[1]


SPHERE = Patch(slice(0, CELLS[0]), slice(0, CELLS[1]))


def _occupied_runs(occupied: BoolArray, gap: float, offset: int = 0) -> list[slice]:
    """Runs of occupied cells, joined across gaps of up to `gap` cells."""
    index = np.flatnonzero(occupied) + offset
    runs = np.split(index, np.flatnonzero(np.diff(index) > gap + 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


def _cover(
    occupied: BoolArray, within: Patch, gaps: FloatArray, most: float, crowded: float
) -> Iterator[Patch]:
    """Disjoint patches of at `most` so many cells, which hold every occupied one `within`.

    A wide patch has at most `crowded` occupied cells.
    """
    cells = occupied[within.rows, within.columns]
    if not cells.any():
        return
    parts = [
        Patch(rows, columns)
        for rows in _occupied_runs(cells.max(axis=1), gaps[0], within.rows.start)
        for columns in _occupied_runs(cells.max(axis=0), gaps[1], within.columns.start)
    ]
    if parts == [within]:
        if cells.size <= most and (cells.shape[1] < WIDE or cells.sum() <= crowded):
            yield within
            return
        start, stop = within.columns.start, within.columns.stop
        middle = (start + stop) // 2
        parts = [Patch(within.rows, slice(*ends)) for ends in ((start, middle), (middle, stop))]
    for part in parts:
        yield from _cover(occupied, part, gaps, most, crowded)


def _occupied(loc: FloatArray, threads: int) -> tuple[IntArray, BoolArray]:
    """The cell of each point, and which cells hold any."""
    cells, occupied = np.empty(len(loc), np.uint16), np.zeros(CELLS[0] * CELLS[1], bool)

    def mark(page: slice) -> None:
        row, column = ((loc[page, i] * (1 / CELL_SIZE[i])).astype(np.int32) for i in (0, 1))
        if not (loc[page].min() >= 0 and row.max() < CELLS[0] and column.max() < CELLS[1]):
            raise ValueError("theta must lie from 0 to pi, and phi from 0 to 2 pi")
        row *= CELLS[1]
        row += column
        cells[page] = row
        occupied[row] = True

    fill(mark, len(loc), threads)
    return cells, occupied.reshape(CELLS)


class RingPatches:
    """Points, with 0 <= theta <= pi and 0 <= phi <= 2 pi, grouped into patches for one lmax."""

    def __init__(self, loc: FloatArray, lmax: int, epsilon: float, threads: int) -> None:
        self.loc, self.epsilon, self.threads = loc, epsilon, threads
        self._cells, self._occupied = _occupied(loc, threads)
        margins = sqrt(-log(epsilon) / (lmax + 1))  # about those on both sides of a narrow gap
        self._gaps = margins / CELL_SIZE
        row_runs = _occupied_runs(self._occupied.max(axis=1), self._gaps[0])
        bands = [Patch(rows, SPHERE.columns).band for rows in row_runs]
        self.theta = Axis.fitted(float(np.diff(bands).mean()), lmax, epsilon)
        self.rings = self.theta.rings(bands)

    @cached_property
    def patches(self) -> list[Patch]:
        share = MAX_PIXELS / (2 * (self.theta.lmax + 1) ** 2)
        most = np.clip(share * self._occupied.size, MAX_CELLS / 8, MAX_CELLS)
        crowded = self._occupied.sum() * BATCH / len(self.loc)
        return list(_cover(self._occupied, SPHERE, self._gaps, most, crowded))

    @cached_property
    def phi(self) -> Axis:
        width = float(np.diff([patch.arc for patch in self.patches]).mean())
        # Each ring is transformed whole, so a narrow patch must not make it much finer.
        return Axis.fitted(max(width, 1), self.theta.lmax, self.epsilon)

    def _n_pixels(self, patch: Patch) -> int:
        return len(self.theta.pixels(patch.band)) * len(self.phi.pixels(patch.arc))

    def is_faster(self, n_components: int, n_points: int) -> bool:
        """Whether this many points on these patches cost less than on the whole sphere."""
        lmax = self.theta.lmax
        if len(self.rings) > MAX_RINGS * lmax:
            return False
        # Mirrored rings share their work, and a ring skips every m beyond lmax sin(theta).
        pairs = np.unique(np.minimum(self.rings, self.theta.size // 2 - self.rings))
        sine = np.sin(pairs * self.theta.step)
        share = np.sum(sine * (2 - sine)) / (lmax * (2 / pi - 1 / 4))
        pixels = sum(map(self._n_pixels, self.patches))
        saved = LEGENDRE_COST * lmax**3 * (1 - share) + (FOURIER_COST - COEFFICIENT_COST) * lmax**2
        saved -= RING_COST * len(self.rings) * self.phi.size + PIXEL_COST * pixels
        serial = np.dot(SERIAL_COSTS, (len(self.patches), n_components * pixels, n_points))
        return bool(n_components * saved > self.threads * serial)

    def _members(self) -> Iterator[IntArray]:
        """The points in each patch."""
        table = np.zeros(CELLS, np.min_scalar_type(len(self.patches)))
        for number, patch in enumerate(self.patches):
            table[patch.rows, patch.columns] = number
        patch_of_point = np.concatenate(
            list(paged(lambda page: table.take(self._cells[page]), len(self.loc), self.threads))
        )
        return (np.flatnonzero(patch_of_point == number) for number in range(len(self.patches)))

    def _gather(
        self, values: FloatArray, index: IntArray, middle: float, threads: int
    ) -> tuple[ComplexArray, FloatArray]:
        """Some points, their values packed as `RingMap.add` takes them, and their positions."""
        points, loc = np.empty(len(index), complex), np.empty((len(index), 2))

        def copy(page: slice) -> None:
            self.loc.take(index[page], axis=0, out=loc[page], mode="clip")
            first, packed = values[0].take(index[page]), points[page]
            if len(values) == 2:
                packed.real, packed.imag = first, values[1].take(index[page])
            else:
                np.multiply(first, loc[page, 1] < middle, out=packed.real)
                np.subtract(first, packed.real, out=packed.imag)

        fill(copy, len(index), threads)
        return points, loc

    def _two_at_once(self) -> bool:
        """Whether to spread two batches at once, which pays because part of each is serial.

        No patch may be most of the work, and two must fit in the memory of the widest allowed.
        """
        pixels = [self._n_pixels(patch) for patch in self.patches]
        widest = 2 * self.theta.lmax**2 * MAX_CELLS / self._occupied.size
        return 2 * max(pixels) <= min(widest, sum(pixels))

    def spread(self, values: FloatArray, spin: int) -> RingMap:
        """A map with the same coefficients as `values` (n_components, n) at the points."""
        values = np.ascontiguousarray(values, float)  # or each `take` would copy them all
        rings = RingMap(self.theta, self.phi, self.rings, spin, self.epsilon, self.threads)
        at_once = 2 if self.threads > 1 and self._two_at_once() else 1
        threads = ceil(self.threads / at_once)

        def batches() -> Iterator[tuple[Patch, IntArray]]:
            for patch, members in zip(self.patches, self._members(), strict=True):
                count = ceil(len(members) / max(BATCH, self._n_pixels(patch) // 2))
                yield from ((patch, index) for index in np.array_split(members, count))

        def add(batch: tuple[Patch, IntArray]) -> None:
            patch, index = batch
            # The two halves of a real patch are the real and imaginary parts of one half as wide.
            (west, east), middle = patch.arc, sum(patch.arc) / 2
            arcs = (patch.arc, patch.arc) if spin else ((west, middle), (middle, east))
            rings.add(*self._gather(values, index, middle, threads), patch.band, arcs, threads)

        deque(threaded(add, batches(), at_once), maxlen=0)
        return rings


def faster_patches(
    loc: FloatArray, n_components: int, lmax: int, epsilon: float, threads: int
) -> RingPatches | None:
    """The points' patches, unless a transform of the whole sphere would be faster."""
    if n_components * lmax**2 * (LEGENDRE_COST * lmax + FOURIER_COST) < 4 * SERIAL_COSTS[0]:
        return None
    for stride in sorted({len(loc) // SAMPLE + 1, 1}, reverse=True):
        ring_patches = RingPatches(loc[::stride], lmax, epsilon, threads)
        if not ring_patches.is_faster(n_components, len(loc)):
            return None
    return ring_patches
