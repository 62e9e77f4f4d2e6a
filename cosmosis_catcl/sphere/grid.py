"""Transforms on a Gauss-Legendre grid, where band-limited maps multiply exactly.

A coefficient is the integral of a map times conj(Y_lm). For band-limited maps the integrand is a
polynomial in cos(theta) and exp(i phi), so a weighted sum over the rings gives it exactly.
"""

from collections.abc import Iterable
from copy import copy
from typing import Any

import ducc0
import numpy as np

from ..arrays import ComplexArray, FloatArray
from .alm import band_limit, filtered
from .cap import SPHERE, Cap
from .wigner import DECAY, Quadrature, smooth_fall


class Grid:
    """A grid that integrates products of maps whose band limits add up to `degree`.

    Maps have shape (..., n_components, n_points), and follow the precision of their coefficients.
    On a small `cap` the grid holds the m of three factors, and ends at the angle `spill` beyond
    the cap's edge, where the products must have vanished.
    """

    def __init__(self, degree: int, threads: int, cap: Cap = SPHERE, spill: float = np.pi) -> None:
        nodes, self.cap = Quadrature.exact_to(degree), cap
        n_theta = max(int(np.searchsorted(nodes.theta, cap.radius + spill)), 1)
        n_phi = ducc0.fft.good_size(min(degree, 3 * cap.mmax(degree // 3 + 1) + 3) + 1, True)
        self._ring_area = nodes.weights[:n_theta] * 2 * np.pi / n_phi
        self._layout: dict[str, Any] = {
            "theta": nodes.theta[:n_theta],
            "nphi": np.full(n_theta, n_phi, np.uint64),
            "phi0": np.zeros(n_theta),
            "ringstart": np.arange(n_theta, dtype=np.uint64) * np.uint64(n_phi),
            "nthreads": threads,
        }

    def covering(self, maps: Iterable[FloatArray], missed: float) -> "Grid":
        """Drop the rings that together hold less than the fraction `missed` of each map's power."""
        kept = np.zeros(len(self._ring_area), bool)
        for each in maps:
            power = np.sum(each.reshape(len(kept), -1) ** 2, axis=1) * self._ring_area
            order = np.argsort(power)
            kept[order[np.cumsum(power[order]) >= missed * power.sum()]] = True
        part = copy(self)
        part._ring_area = self._ring_area[kept]
        part._layout = self._layout | {k: self._layout[k][kept] for k in ("theta", "nphi", "phi0")}
        part._layout["ringstart"] = self._layout["ringstart"][: kept.sum()]
        return part

    def synthesize(self, alm: ComplexArray, spin: int) -> FloatArray:
        """The maps with these coefficients. With spin, B may be left out."""
        mode = "GRAD_ONLY" if spin and alm.shape[-2] == 1 else "STANDARD"
        lmax = band_limit(alm, self.cap)
        return ducc0.sht.synthesis(
            alm=alm, spin=spin, lmax=lmax, mmax=self.cap.mmax(lmax), mode=mode, **self._layout
        )

    def analyze(self, maps: FloatArray, spin: int, lmax: int) -> ComplexArray:
        """The coefficients of these maps."""
        mmax = self.cap.mmax(lmax)
        return ducc0.sht.adjoint_synthesis(
            map=maps, spin=spin, lmax=lmax, mmax=mmax, ringfactor=self._ring_area, **self._layout
        )


def scalar_lmax(lmax: int, pole_distance: float) -> int:
    """The band limit that `as_spin_2` needs, for points at least this far from the poles."""
    return lmax + int(np.ceil(3 * DECAY / max(pole_distance, 1e-6)))


def as_spin_2(alm: ComplexArray, lmax: int, threads: int) -> ComplexArray:
    """E and B up to `lmax` of the field (f, 0), from the scalar coefficients of f.

    Taken as a scalar, a harmonic of spin 2 has multipoles above its own only because it is singular
    at the poles. Letting those of f fall smoothly therefore changes the result only near a pole.
    """
    end = band_limit(alm)
    grid = Grid(lmax + end, threads)
    scalar = grid.synthesize(filtered(alm, np.r_[np.ones(lmax + 1), smooth_fall(end - lmax)]), 0)
    return grid.analyze(np.vstack([scalar, np.zeros_like(scalar)]), 2, lmax)
