"""A circle that holds a small footprint, and the rotation that turns it to the north pole.

Spectra do not change under a rotation. Within an angle r of the pole, Y_lm falls as the Bessel
function J_m(x), with x = (l + 1/2) sin(r), which vanishes soon after m = x. So the coefficients of
a turned footprint need only those m, and its maps only the rings near the pole.
See "Small footprints" in docs/performance.md.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import ceil, cos, log, pi, sin
from typing import Any

import numpy as np

from ..arrays import FloatArray, IntArray
from .parallel import fill
from .points import unit_vectors

#: A wider footprint is not turned: a stripe of this length costs less where it lies.
MAX_RADIUS = np.radians(20)
#: Nor is one that would keep more than this share of the m.
MAX_SHARE = 0.75
#: Beyond m = x + margin * x^(1/3), J_m(x) is below 1e-8 of its peak.
MARGIN = 7.5
#: Radii are rounded up to a power of this, and to at least `MIN_RADIUS` radians.
RADIUS_STEP, MIN_RADIUS = 1.01, 1e-6


@dataclass(frozen=True)
class Cap:
    """The points within `radius` of `centre` (theta, phi), for fields of up to this `spin`.

    Angles are in radians. Transforms turn the centre to the pole. The default is the whole sphere
    as it lies, and `tilt` gives the whole sphere another centre.
    """

    centre: tuple[float, float] = (0.0, 0.0)
    radius: float = pi
    spin: int = 0

    @property
    def is_small(self) -> bool:
        return self.radius < pi

    @property
    def diameter(self) -> float:
        """No two points in the cap are further apart."""
        return min(2 * self.radius, pi)

    def highest_orders(self, ell: IntArray, margin: float = MARGIN) -> IntArray:
        """The highest m, at each l, whose harmonic reaches into the turned cap."""
        if not self.is_small:
            return ell
        x = (ell + 0.5) * sin(self.radius)
        return np.minimum(ell, np.ceil(x + margin * np.cbrt(x)).astype(np.int64) + self.spin + 2)

    def mmax(self, lmax: int) -> int:
        """The highest m that is kept in coefficients up to `lmax`."""
        return int(self.highest_orders(np.array(lmax)))

    def turn(
        self, values: FloatArray, spin: int, loc: FloatArray, threads: int
    ) -> tuple[FloatArray, FloatArray]:
        """Components (n_components, n) and positions (n, 2), once the centre is at the pole.

        This is `points.rotate_values` and `points.rotate`, in a form that is several times faster.
        """
        turned, moved = np.empty(values.shape) if spin else values, np.empty_like(loc)
        cos_0, sin_0 = cos(self.centre[0]), sin(self.centre[0])

        def turn_page(page: slice) -> None:
            theta, phi = loc[page, 0], loc[page, 1] - self.centre[1]
            cos_theta, sin_theta, cos_phi, sin_phi = (
                f(angle) for angle in (theta, phi) for f in (np.cos, np.sin)
            )
            along = sin_theta * cos_phi
            x, y = cos_0 * along - sin_0 * cos_theta, sin_theta * sin_phi
            z = sin_0 * along + cos_0 * cos_theta
            x[np.abs(x) < 1e-100] = 1e-100  # the centre itself gets a longitude too
            r = np.sqrt(x * x + y * y)
            moved[page, 0], moved[page, 1] = np.arctan2(r, z), np.arctan2(-y, -x) + pi
            if spin:
                # The old direction of south, and its parts along the new south and east.
                south_x = cos_0 * cos_theta * cos_phi + sin_0 * sin_theta
                south_y = cos_theta * sin_phi
                south_z = sin_0 * cos_theta * cos_phi - cos_0 * sin_theta
                phase = np.empty(len(r), complex)
                phase.real = (south_x * x + south_y * y) * z / r - south_z * r
                phase.imag = (south_y * x - south_x * y) / r
                both = (values[0, page] + 1j * values[1, page]) * phase**spin
                turned[0, page], turned[1, page] = both.real, both.imag

        fill(turn_page, len(loc), threads)
        return turned, moved


SPHERE = Cap()


def enclosing_cap(
    positions: Callable[[], Iterable[FloatArray]],
    spin: int,
    lmax: int,
    gather: Callable[[Any], list[Any]],
) -> Cap:
    """A cap round some points, or `SPHERE` if one would save little up to `lmax`.

    Each call of `positions` gives this rank's points (n, 2), in parts, and `gather` lists an item
    of every rank. Only minima and maxima are taken, so the result does not depend on how the points
    are divided. Reading stops as soon as they are seen to be spread widely.
    """
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for loc in filter(len, positions()):
        vectors = np.ascontiguousarray(unit_vectors(loc).T)
        low, high = np.minimum(low, vectors.min(axis=1)), np.maximum(high, vectors.max(axis=1))
        if (high - low).max() > 2 * sin(MAX_RADIUS):
            break
    lows, highs = zip(*gather((low, high)), strict=True)
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    if not 0 <= (high - low).max() <= 2 * sin(MAX_RADIUS):
        return SPHERE
    centre = (low + high) / np.linalg.norm(low + high)
    squares = (
        np.sum((unit_vectors(loc) - centre) ** 2, axis=1).max() for loc in filter(len, positions())
    )
    radius = 2 * np.arcsin(np.sqrt(max(gather(max(squares, default=0.0)))) / 2)
    steps = ceil(log(max(radius, MIN_RADIUS)) / log(RADIUS_STEP) + 0.01)
    x, y, z = centre
    angles = float(np.arctan2(np.hypot(x, y), z)), float(np.arctan2(y, x))
    return worthwhile(Cap(angles, RADIUS_STEP**steps, spin), lmax)


def worthwhile(cap: Cap, lmax: int) -> Cap:
    """The cap, or `SPHERE` if turning it would save little up to `lmax`."""
    return cap if cap.radius <= MAX_RADIUS and cap.mmax(lmax) <= MAX_SHARE * lmax else SPHERE
