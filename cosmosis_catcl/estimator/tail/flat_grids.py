"""The spectrum of dense masks at high L, from fast Fourier transforms on a flat sky.

The sky around each face of a cube is projected on a plane, with areas preserved. The faces overlap,
and the squares of their tapers add up to 1, so their borders add no power. All six planes are
folded on one periodic grid, which keeps the separation of every close pair. The distant pairs that
folding brings together add noise, and no bias. `shrinkage` removes most of that noise.

A source adds its weight to one pixel, so self-pairs add exactly the same to every Fourier mode.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import ducc0
import numpy as np

from ...arrays import ComplexArray, FloatArray, IntArray
from ...runtime.resources import Resources
from ...sphere.parallel import threaded
from ..catalog_sums import pages
from ..sources import Sources
from ..weighted_points import WeightedPoints
from .shrinkage import shrink

#: A grid is used up to this share of its Nyquist frequency.
USABLE = 0.75
#: And from this share of its top, where the next coarser grid starts to give way to it.
LOWEST = 1 / 8
#: A face reaches this far beyond its border, as a difference of Cartesian coordinates.
OVERLAP = 0.06
#: The power that is aliased into a grid comes mostly from this range, in Nyquist frequencies.
ALIASED = 1.3, 3.0


@dataclass(frozen=True)
class FlatGrid:
    """A periodic grid of `size`^2 pixels that resolves L up to `top`. `size` is a power of 2."""

    top: int
    size: int

    @property
    def pixel(self) -> float:
        """The side of a pixel, in radians."""
        return USABLE * np.pi / self.top

    def folds(self, area: float) -> float:
        """How many times a footprint of this area, in steradians, covers the grid."""
        return area / (self.size * self.pixel) ** 2


class _Shells:
    """The Fourier modes of a grid of this size that are used, in shells of equal |k|."""

    def __init__(self, size: int) -> None:
        self.size, self.reach = size, int(USABLE * size / 2) + 2
        self.rows = np.arange(-self.reach, self.reach + 1)

    def modes(self, counts: FloatArray, threads: int) -> ComplexArray:
        """The Fourier transform of a grid's pixels, in the half plane, up to the last shell."""
        pixels = counts.reshape(self.size, self.size)
        half = ducc0.fft.r2c(pixels, axes=(1,), nthreads=threads)[:, 1 : self.reach + 1]
        return ducc0.fft.c2c(half, axes=(0,), nthreads=threads)[self.rows]

    @cached_property
    def _index(self) -> IntArray:
        squares = (self.rows**2).astype(np.float32)
        return np.sqrt(squares[:, None] + squares[self.reach + 1 :]).astype(np.intp).ravel()

    def _sum(self, values: FloatArray | None) -> FloatArray:
        return np.bincount(self._index, values)[1 : self.reach] + 0.0

    @cached_property
    def counts(self) -> FloatArray:
        """The number of modes in each shell."""
        return self._sum(None)

    def mean_power(self, first: ComplexArray, second: ComplexArray) -> FloatArray:
        """The mean cross-power in each shell, from the one that starts at |k| = 1."""
        return self._sum((first * second.conj()).real.ravel()) / self.counts

    def outer_power(self, modes: ComplexArray) -> float:
        """The mean power in the corners, beyond the last shell. Shot noise is most of it."""
        corner = modes[: self.reach // 4, -self.reach // 4 :]
        return float(np.mean(np.abs(corner) ** 2, dtype=float))


def _planes(
    page: Sources, total_weight: float
) -> Iterator[tuple[FloatArray, FloatArray, FloatArray]]:
    """x, y and the tapered weights of the sources on each pair of opposite faces."""
    theta, phi = np.ascontiguousarray(page.loc.T, np.float32)
    sine = np.sin(theta)
    vector = np.stack([sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)])
    size = np.abs(vector)
    taper = size - (size.max(axis=0) - OVERLAP)
    on_face = taper > 0
    taper *= on_face
    weight = (page.weight / total_weight).astype(np.float32)
    weight /= np.sqrt(np.einsum("kn,kn->n", taper, taper))
    for axis in range(3):
        index = np.flatnonzero(on_face[axis])
        normal, u, v = (vector[axis - k].take(index) for k in range(3))
        stretch = np.sqrt(2 / (1 + np.abs(normal)))  # Lambert's azimuthal projection
        # The turn keeps a footprint's straight edges off the axes, and the shift parts two faces.
        cos, sin = float(np.cos(0.4 + axis)), float(np.sin(0.4 + axis))
        x = (cos * u - sin * v) * stretch + np.copysign(np.float32(0.137), normal)
        yield x, (sin * u + cos * v) * stretch, weight.take(index) * taper[axis].take(index)


def _pixels(
    page: Sources, grids: Sequence[FlatGrid], total_weight: float
) -> tuple[list[IntArray], FloatArray]:
    """The pixel of each projected source in each grid, and its weight."""
    x, y, weight = map(np.concatenate, zip(*_planes(page, total_weight), strict=True))
    pixels = []
    for grid in grids:
        row, column = (np.floor(z * (1 / grid.pixel)).astype(np.int32) for z in (x, y))
        pixels.append((row & (grid.size - 1)) * grid.size + (column & (grid.size - 1)))
    return pixels, weight


class FlatSpectra:
    """Holds the Fourier modes of masks, scaled to unit weight, and gives their cross-spectra."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._modes: dict[tuple[str, FlatGrid], ComplexArray] = {}
        self._least_power: dict[tuple[str, FlatGrid], float] = {}
        self._shells: dict[int, _Shells] = {}

    def add(self, mask: WeightedPoints, grids: Iterable[FlatGrid], max_pixels: int) -> None:
        """Transform a mask, in as few passes as `max_pixels` allows. Every rank calls this."""
        key, catalog = mask.catalog_sums.mask_key, mask.catalog
        resources, waiting = self._resources, sorted(grids, key=lambda g: (g.size, g.top))
        while waiting:
            count = max(int(np.sum(np.cumsum([g.size**2 for g in waiting]) <= max_pixels)), 1)
            group, waiting = waiting[:count], waiting[count:]
            sums = [np.zeros(grid.size**2, np.float32) for grid in group]
            work = partial(_pixels, grids=group, total_weight=mask.catalog_sums.weight)
            for pixels, weight in threaded(work, pages(catalog, resources), resources.threads):
                for counts, index in zip(sums, pixels, strict=True):
                    np.add.at(counts, index, weight)
            for grid in group:
                shells = self._shells.setdefault(grid.size, _Shells(grid.size))
                counts = resources.comm.sum(sums.pop(0))
                self._modes[key, grid] = modes = shells.modes(counts, resources.threads)
                self._least_power[key, grid] = shells.outer_power(modes)

    def spectrum(
        self,
        keys: tuple[str, str],
        grid: FlatGrid,
        self_pairs: float,
        area: float,
        multipoles: FloatArray,
        finer: FloatArray,
    ) -> FloatArray:
        """S_L at the `multipoles`, of which those up to the grid's top are valid.

        The masks overlap on about this `area`. `finer` is an estimate of S_L beyond the top, from
        which the aliased power is subtracted.
        """
        shells = self._shells[grid.size]
        power = shells.mean_power(*(self._modes[key, grid] for key in keys)) / (4 * np.pi)
        nyquist, frequency = np.pi / grid.pixel, (np.arange(len(power)) + 1.5) / grid.size
        angle = np.pi / 16 * np.array([[0.5], [1.5], [2.5], [3.5]])
        window = np.sinc(frequency * np.cos(angle)) * np.sinc(frequency * np.sin(angle))
        kept = np.mean(window**2, axis=0)  # the rest of a flat spectrum comes from the aliases
        aliased = np.interp(nyquist * np.geomspace(*ALIASED, 200), multipoles, finer).mean()
        spectrum = (power - self_pairs - (1 - kept) * aliased) / kept

        # Of the scatter that shot noise gives a shell, one fold's worth is the masks' own.
        autos = np.prod([self._least_power[key, grid] / (4 * np.pi) for key in keys])
        variance = (autos + self_pairs**2) / 2 * max(1 - 1 / grid.folds(area), 0)
        sigma, ell = np.sqrt(variance / shells.counts) / kept, 2 * nyquist * frequency
        used = slice(np.searchsorted(ell, max(multipoles[0], LOWEST * grid.top)) - 1, None)
        spectrum[used] = shrink(ell[used], spectrum[used], sigma[used])
        return np.interp(multipoles, ell, spectrum)
