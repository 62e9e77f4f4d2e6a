"""Redshift distributions, and the quadrature nodes of every line-of-sight integral.

An integral over redshift is the sum of f(z_i) dz_i over nodes that are denser where an n(z) has
structure. Photo-z errors replace n(z) by n(mean + (z - shift - mean) / width), renormalised. See
"Nuisance parameters" in docs/theory.md.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import Akima1DInterpolator

from ..arrays import FloatArray
from ..errors import CatclError
from .universe import SampleError

#: A few kpc: the dispersion measure's lowest multipoles gather power from very near by.
Z_MIN = 1e-6
#: No distribution gets more nodes than this, however sharp its edges.
MAX_NODES = 2500
#: Away from a distribution, each cell is wider than the last by at most this fraction. An abrupt
#: change would spoil the integrals of the broader distributions that overlap it.
MAX_GROWTH = 0.15
#: The cells in front of a distribution with redshift-space distortions are this many times wider
#: than its own. The copy of its kernel that they hold is the lesser part of any spectrum.
FRONT_WIDENING = 4


class Distribution:
    """A normalised n(z): the Akima spline through a table, as in pyccl, and zero outside it."""

    def __init__(self, z: FloatArray, n: FloatArray) -> None:
        z, n = np.asarray(z, dtype=float), np.asarray(n, dtype=float)
        if z.shape != n.shape or z.size < 2 or not np.isfinite([z, n]).all():
            raise CatclError("its n(z) needs two or more finite values, one for each redshift")
        if np.any(np.diff(z) <= 0):
            raise CatclError("the redshifts of its n(z) must increase")
        integral = Akima1DInterpolator(z, n).antiderivative()
        self.z, self.n, self._integral, self._total = z, n, integral, float(integral(z[-1]))
        if not self._total > 0:
            raise CatclError("its n(z) has no positive integral")
        fine = np.linspace(z[0], z[-1], 16 * len(z))
        self.mean = float(z[-1] - np.trapezoid(self.cumulative(fine), fine))

    @property
    def width(self) -> float:
        """The width in z of the top-hat that has the same integral of n(z)^2."""
        return float(self._total**2 / np.trapezoid(self.n**2, self.z))

    def cumulative(self, z: FloatArray) -> FloatArray:
        """The fraction of the sources below each redshift."""
        return self._integral(np.clip(z, self.z[0], self.z[-1])) / self._total

    def span(self, tail: float) -> tuple[float, float]:
        """The range in z that leaves out at most a fraction `tail` of the sources at each end."""
        below = self.cumulative(self.z)
        first = np.flatnonzero(np.abs(below) > tail)[0] - 1
        last = np.flatnonzero(np.abs(1 - below) > tail)[-1] + 1
        return float(self.z[first]), float(self.z[last])

    def fractions(self, edges: FloatArray, shift: float = 0, width: float = 1) -> FloatArray:
        """n(z) dz at the node of each cell, after a shift and a stretch about the mean.

        They come from the cells' integrals, so that they vary smoothly with the shift even where
        n(z) has steps. The second difference undoes the averaging over a cell.
        """
        if not width > 0:
            raise SampleError(f"a photo-z width of {width:g} is not positive")
        cells = np.diff(self.cumulative((edges - shift - self.mean) / width + self.mean))
        total = cells.sum()
        if not total > 1e-3:
            raise SampleError(f"a photo-z bias of {shift:g} leaves no sources")
        return np.convolve(cells, [-1 / 24, 26 / 24, -1 / 24])[1:-1] / total

    def step(self, tolerance: float) -> float:
        """A spacing in z that gives the integral of n(z)^2 to `tolerance`, wherever nodes fall."""
        low, high = self.span(1e-4)
        # Every spacing must see the same tails, or their normalisations would differ.
        margin = (high - low) / 8

        def squared(step: float, offset: float) -> float:
            edges = np.arange(low - margin - offset * step, high + margin + step, step)
            return float(np.sum(self.fractions(edges) ** 2)) / step

        finest = (high - low) / MAX_NODES
        # A smooth n(z) gets finer cells than it needs, which leaves room for a stretch below 1.
        exact, step = squared(finest / 4, 0), (high - low) / 20 * (tolerance / 1e-3) ** 0.5
        while step > finest:
            if all(abs(squared(step, x) / exact - 1) < tolerance for x in (0, 0.3, 0.55, 0.8)):
                break
            step /= 1.25
        return step


@dataclass(frozen=True, eq=False)
class Redshifts:
    """The n(z) of one field in one sample: a distribution, shifted and stretched."""

    distribution: Distribution
    shift: float = 0.0
    width: float = 1.0

    def fractions(self, edges: FloatArray) -> FloatArray:
        """n(z) dz at the node of each cell."""
        return self.distribution.fractions(edges, self.shift, self.width)


def _cell_widths(z: FloatArray, low: float, high: float, step: float) -> FloatArray:
    """Widths that are `step` from `low` to `high`, and grow smoothly beyond."""
    ramp = max(2 * step, 0.01)
    outside = ramp * np.logaddexp(0, np.array([low - z, z - high]) / ramp)
    return np.asarray(step + MAX_GROWTH * outside.sum(axis=0))


def _nearer(z: float, ratio: float) -> float:
    """The redshift at `ratio` of the distance to `z` with matter alone. Dark energy raises it."""
    return float((1 - ratio * (1 - (1 + z) ** -0.5)) ** -2 - 1)


@dataclass(frozen=True, eq=False)
class RadialGrid:
    """Nodes `z` with weights `dz`, and the `edges` of their cells. No cosmology changes them."""

    z: FloatArray
    dz: FloatArray
    edges: FloatArray

    @classmethod
    def resolving(
        cls,
        tolerances: Sequence[tuple[Distribution, float]],
        z_max: float,
        distorted: Collection[Distribution] = (),
        lowest_ell: int = 2,
    ) -> "RadialGrid":
        """A grid to `z_max` that resolves P(k), and each distribution to its tolerance.

        The nodes are evenly spaced in a smooth function of z, which makes a plain sum over them
        a rule of high order.

        In Limber's approximation, redshift-space distortions hold a copy of their kernel at
        (l + 1/2) / (l + 3/2) of its distance. For the distributions that are `distorted`, the grid
        resolves that copy too, from `lowest_ell` up.
        """
        z = np.geomspace(Z_MIN, z_max, 50_000)
        density = 1 / (z * (0.045 + 0.25 / (1 + z / 5e-4)))
        extra = np.zeros_like(z)
        for distribution, tolerance in tolerances:
            step, (low, high) = distribution.step(tolerance), distribution.span(1e-3)
            # The margin leaves room for photo-z shifts.
            margin = 0.05 + 4 * step
            extra += _cell_widths(z, low - margin, high + margin, step) ** -4
            if distribution in distorted:
                front = _nearer(max(low - margin, 0), (lowest_ell + 0.5) / (lowest_ell + 1.5))
                extra += _cell_widths(z, front, high, FRONT_WIDENING * step) ** -4
        density = (density**4 + extra) ** 0.25
        count = cumulative_trapezoid(density, z, initial=0)
        cells = int(np.ceil(count[-1]))
        points = np.interp(np.linspace(0, count[-1], 2 * cells + 1), count, z)
        nodes = points[1::2]
        return cls(nodes, count[-1] / cells / np.interp(nodes, z, density), points[::2])

    def resolves(self, distribution: Distribution, tolerance: float) -> bool:
        """Whether the nodes cover a distribution, and integrate n(z)^2 to about `tolerance`."""
        low, high = distribution.span(1e-5)
        if high > self.edges[-1]:
            return False
        edges, step = np.linspace(max(low - 0.01, Z_MIN), high + 0.01, 2 * MAX_NODES, retstep=True)
        exact = np.sum(distribution.fractions(edges) ** 2) / step
        found = np.sum(distribution.fractions(self.edges) ** 2 / self.dz)
        return bool(abs(found / exact - 1) < 3 * tolerance)

    def cut(self, z_max: float) -> "RadialGrid":
        """The nodes up to `z_max`."""
        size = int(np.searchsorted(self.z, z_max, side="right"))
        return RadialGrid(self.z[:size], self.dz[:size], self.edges[: size + 1])
