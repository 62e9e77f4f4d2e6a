"""Points replaced by pixels that have the same harmonic coefficients, on few rings.

A harmonic up to lmax is a trigonometric polynomial of that degree in theta and in phi. On a grid a
little finer than that needs, it can be interpolated by a kernel of small support, so a point may
be replaced by the kernel's weights. The kernel is applied in Fourier space, patch by patch: each
is taken as periodic over its own extent plus the kernel's reach. Only the rings that a patch
touches then enter the Legendre transform, which is the part that grows as lmax^3.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, floor, log, pi, sqrt
from threading import Lock

import ducc0
import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from .alm import m_start, order_arguments
from .parallel import threaded

#: An interval of theta or of phi, in radians.
Span = tuple[float, float]
#: Pixels of a map that are Fourier transformed at a time.
FFT_PIXELS = 500_000


@dataclass(frozen=True)
class Axis:
    """`size` pixels round a full circle of theta or phi, the first at 0.

    The kernel passes frequencies up to `lmax` and stops their aliases. Its spectrum falls between
    the two as the integral of a Kaiser window, so it is exp(-`decay`) beyond its `reach`.
    """

    size: int
    lmax: int
    decay: float

    @classmethod
    def fitted(cls, width: float, lmax: int, epsilon: float) -> "Axis":
        """The axis on which a span of this width and its margins take about the fewest pixels."""
        decay = -log(epsilon)
        spare = sqrt(2 * decay * lmax / width)
        return cls(
            2 * ducc0.fft.good_size(lmax + ceil(min(spare, lmax / 2)) + 1, True), lmax, decay
        )

    @property
    def step(self) -> float:
        return 2 * pi / self.size

    @property
    def reach(self) -> float:
        return self.decay / (self.size / 2 - self.lmax)

    def pixels(self, span: Span) -> IntArray:
        """The pixels that points in `span` reach. They may lie beyond either end of the axis."""
        low, high = span[0] - self.reach, span[1] + self.reach
        return np.arange(floor(low / self.step), ceil(high / self.step) + 1)

    def ring(self, rows: IntArray) -> IntArray:
        """The ring of each pixel in theta: those past a pole come back down its other side."""
        return np.minimum(rows % self.size, -rows % self.size)

    def rings(self, bands: Sequence[Span]) -> IntArray:
        """The rings that points in some `bands` of theta reach."""
        return np.unique(np.concatenate([self.ring(self.pixels(band)) for band in bands]))

    def response(self, period: int) -> FloatArray:
        """The kernel's spectrum, where it falls, for a period of this many pixels."""
        passed = floor(self.lmax * period / self.size)
        window = np.kaiser(period - 2 * passed, self.decay)
        return 1 - np.cumsum(window)[:-1] / window.sum()


def _fold(modes: ComplexArray, response: FloatArray, period: int) -> ComplexArray:
    """Filter the first axis of `modes` in place, and alias it onto `period` pixels.

    Frequencies come in the order of an FFT, as far as the `response` is not zero.
    """
    passed = (period - len(response) - 1) // 2
    falling = slice(passed + 1, period - passed)
    negative = modes[len(modes) - period :]
    modes[falling] *= response[:, None]
    modes[falling] += negative[falling] * response[::-1, None]
    modes[falling.stop : period] = negative[falling.stop :]
    return modes[:period]


def _runs(pixels: IntArray, period: int, size: int, turn: int) -> Iterator[tuple[slice, slice]]:
    """Split consecutive `pixels` into runs that wrap round neither the patch nor the ring.

    Yields the slice of each run in a patch of `period` pixels, and its slice in a ring of `size`
    pixels that is shifted by `turn` pixels.
    """
    sources, targets = pixels % period, (pixels + turn) % size
    starts = np.flatnonzero((sources == 0) | (targets == 0))
    for start, stop in pairwise(sorted({0, *starts.tolist(), len(pixels)})):
        source, target = sources[start], targets[start]
        yield slice(source, source + stop - start), slice(target, target + stop - start)


class RingMap:
    """A map on some `rings` of the `theta` axis, to which points are added.

    The coefficients reach the lmax of the `theta` axis in l, and that of the `phi` axis in m.
    """

    def __init__(
        self, theta: Axis, phi: Axis, rings: IntArray, spin: int, epsilon: float, threads: int
    ) -> None:
        self.theta, self.phi, self.rings, self.spin = theta, phi, rings, spin
        self.epsilon, self.threads, self._lock = epsilon, threads, Lock()
        # Two more numbers leave room for each ring's Fourier modes to take its place.
        self._map = np.empty((2 if spin else 1, len(rings), phi.size + 2))
        # New memory is slow to touch for the first time, so all the threads share that.
        parts = np.array_split(self._map.reshape(-1), self._map.size // FFT_PIXELS + 1)
        deque(threaded(lambda part: part.fill(0), parts, threads), maxlen=0)

    def add(
        self,
        points: ComplexArray,
        loc: FloatArray,
        band: Span,
        arcs: tuple[Span, Span],
        threads: int,
    ) -> None:
        """Add points within a `band` of theta. Several threads may call this at once.

        The real parts lie in the first of the `arcs`, and belong to the first component. The
        imaginary parts lie in the second, and belong to the last.
        """
        rows, columns = self.theta.pixels(band), [self.phi.pixels(arc) for arc in arcs]
        patch = self._spread(points, loc, (len(rows), max(map(len, columns))), threads)
        with self._lock:
            self._paste(patch.real, rows, columns[0], self._map[0])
            self._paste(patch.imag, rows, columns[1], self._map[-1])

    def _spread(
        self, points: ComplexArray, loc: FloatArray, least: tuple[int, int], threads: int
    ) -> ComplexArray:
        """The kernel's weights on a periodic grid of at `least` this shape."""
        rows, columns = (ducc0.fft.good_size(count, False) for count in least)
        down, across = self.theta.response(rows), self.phi.response(columns)
        modes = ducc0.nufft.nu2u(
            points=points,
            coord=loc,
            forward=True,
            epsilon=self.epsilon,
            nthreads=threads,
            out=np.empty((rows + len(down), columns + len(across)), complex),
            periodicity=[rows * self.theta.step, columns * self.phi.step],
            fft_order=True,
        )
        modes = _fold(_fold(modes, down, rows).T, across, columns).T
        return ducc0.fft.c2c(modes, forward=False, inorm=2, out=modes, nthreads=threads)

    def _paste(
        self, patch: FloatArray, rows: IntArray, columns: IntArray, onto: FloatArray
    ) -> None:
        # Past a pole, phi turns by pi, and so does the basis.
        near, far = (
            list(_runs(columns, patch.shape[1], self.phi.size, turn))
            for turn in (0, self.phi.size // 2)
        )
        places = np.searchsorted(self.rings, self.theta.ring(rows))
        for row, place in zip(rows.tolist(), places.tolist(), strict=True):
            beyond = 2 * (row % self.theta.size) > self.theta.size
            combine = np.subtract if beyond and self.spin % 2 else np.add
            line, ring = patch[row % len(patch)], onto[place]
            for source, target in far if beyond else near:
                combine(ring[target], line[source], out=ring[target])

    def coefficients(self) -> ComplexArray:
        """The harmonic coefficients of all the points added. This uses up the map."""
        modes, count = self._map.view(complex), max(FFT_PIXELS // self.phi.size, 1)
        for start in range(0, len(self.rings), count):
            run = slice(start, start + count)
            rings = self._map[:, run, : self.phi.size]
            modes[:, run] = ducc0.fft.r2c(rings, axes=[2], nthreads=self.threads)
        orders = range(self.phi.lmax + 1)
        return ducc0.sht.leg2alm(
            leg=modes[..., : self.phi.lmax + 1],
            theta=pi * (2 * self.rings / self.theta.size),
            lmax=self.theta.lmax,
            spin=self.spin,
            nthreads=self.threads,
            **order_arguments(orders, [m_start(m, self.theta.lmax) - m for m in orders]),
        )
