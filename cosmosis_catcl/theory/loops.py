"""One-loop spectra of perturbation theory, as integrals of the linear power spectrum.

With the wavevector k split into q and p = k - q, such a spectrum is the sum of two terms:

    P_22(k) = integral of d^3q / (2 pi)^3 * K_22(q, p) P(q) P(p)
    P_13(k) = P(k) * integral of d^3q / (2 pi)^3 * K_13(q, p) P(q)

Both are computed at z = 0, and grow as D(z)^4. The kernels depend only on the shape of the triangle
(k, q, p). If P is interpolated between nodes that are evenly spaced in ln k, one set of weights
therefore serves every k and every cosmology:

    P_22(k_i) = k_i^3 * sum over a and b of W_ab P_(i+a) P_(i+b)

This gives the integrals of FAST-PT (McEwen et al. 2016), which takes longer for them than all the
rest of an emulated step.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..arrays import FloatArray, IntArray
from .limber import LimberGrid
from .splines import Spline

#: In 1 / Mpc. The spectra are taken as constant below K_MIN, and as zero above K_MAX.
K_MIN, K_MAX = 1e-4, 100.0
#: The nodes divide that range into this many cells, which resolves the baryon wiggles.
_CELLS = 276
_STEP = float(np.log(K_MAX / K_MIN)) / _CELLS
#: The integrals cover this many cells on either side of k, a factor of 1e5.
_REACH = 230
#: Their interpolation needs three further nodes on either side.
_MIDDLE = _REACH + 3
_WIDTH = 2 * _MIDDLE + 1
_LOG_K = np.log(K_MIN) + _STEP * np.arange(-_MIDDLE, _CELLS + _MIDDLE + 1)
#: The nodes at which the integrals are taken: all those with wiggles, and fewer elsewhere.
_OUTPUTS = np.r_[0:100:4, 100:172, 172 : _CELLS + 1 : 4]
WAVENUMBERS = np.exp(_LOG_K[_MIDDLE + _OUTPUTS])
#: A spline through them is tabulated this finely, and then interpolated linearly.
_FINE_CELLS = 1500


class Triangles:
    """Shapes of the triangle k = q + p, with k = 1 along x and the line of sight along z.

    Attributes:
        q, p: The two lengths, shape (n_q, n_p, 1).
        q_x, q_y, p_x, p_y: Components of the two unit vectors. The last axis turns them about k,
            and its mean is exact for polynomials of up to fifth degree.
        cosine: That of the angle between q and p.
        volume: The weight of each shape in d^3q / (2 pi)^3, shape (n_q, n_p).
    """

    def __init__(self, *, symmetric: bool) -> None:
        """If `symmetric`, only p >= q is covered, with twice the weight."""
        # The lower limit of p has a kink at q = 1/2, so a cell ends there.
        edges = np.sort(np.append(_STEP * np.arange(-_REACH, _REACH + 1), np.log(0.5)))
        log_q, d_log_q = (array.ravel() for array in _gauss(edges[:-1], edges[1:], 3))
        q = np.exp(log_q)
        longer, shorter = np.maximum(q, 1), np.minimum(q, 1)
        # Writing p = longer + t * shorter avoids any cancellation in the angles.
        lowest = np.maximum((q - longer) / shorter, -1) if symmetric else -np.ones_like(q)
        t, dt = _gauss(lowest, np.ones_like(q), 32)
        q, longer, shorter = q[:, None], longer[:, None], shorter[:, None]
        p, mu = longer + t * shorter, shorter * (1 - t * t) / (2 * longer) - t
        self.volume = (1 + symmetric) * q**2 * d_log_q[:, None] * p * shorter * dt / (4 * np.pi**2)
        self.q, self.p, self.q_x = np.broadcast_arrays(q[..., None], p[..., None], mu[..., None])
        self.q_y = np.sqrt(1 - self.q_x**2) * np.cos(np.pi * (np.arange(3) + 0.5) / 3)
        self.p_x, self.p_y = (1 - self.q * self.q_x) / self.p, -self.q * self.q_y / self.p
        self.cosine = (self.q_x - self.q) / self.p

    @property
    def f2(self) -> FloatArray:
        """F_2(q, p), the kernel of the second-order density."""
        return _f2(self.q / self.p, self.cosine)

    @property
    def f2_of_k(self) -> FloatArray:
        """F_2(k, -q), which is that kernel for the wavevector p."""
        return _f2(self.q, -self.q_x)


def _f2(ratio: FloatArray, cosine: FloatArray) -> FloatArray:
    return 5 / 7 + cosine * (ratio + 1 / ratio) / 2 + 2 / 7 * cosine**2


def _gauss(low: FloatArray, high: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Legendre nodes and weights for each interval, shape (n_intervals, order)."""
    nodes, weights = leggauss(order)
    half = (high - low)[:, None] / 2
    return low[:, None] + half * (1 + nodes), half * weights


def _interpolation(length: FloatArray) -> tuple[IntArray, FloatArray]:
    """The four nodes around each `length`, and their weights in a cubic, along a new last axis."""
    position = np.log(length) / _STEP + _MIDDLE
    t = position - (cell := np.floor(position))
    inner, outer = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    weights = [inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)]
    return cell.astype(int)[..., None] + np.arange(-1, 3), np.stack(weights, axis=-1)


#: Gives the kernels of several spectra, under any labels.
Kernels = Callable[[Triangles], Mapping[Hashable, FloatArray]]


class LoopSpectra:
    """The one-loop spectra that have these kernels. Each K_22 must be symmetric in q and p."""

    def __init__(self, kernels_22: Kernels, kernels_13: Kernels) -> None:
        self._kernels_22, self._kernels_13 = kernels_22, kernels_13

    @cached_property
    def _weights_22(self) -> tuple[IntArray, IntArray, dict[Hashable, FloatArray]]:
        """The nodes a and b of each product that is needed, and W_ab for each spectrum."""
        shapes = Triangles(symmetric=True)
        (a, of_a), (b, of_b) = _interpolation(shapes.q), _interpolation(shapes.p)
        a, of_a = a.swapaxes(2, 3), of_a.swapaxes(2, 3)
        pair = (np.minimum(a, b) * _WIDTH + np.maximum(a, b)).ravel()
        needed, weights = np.flatnonzero(np.bincount(pair)), {}
        for label, kernel in self._kernels_22(shapes).items():
            terms = (shapes.volume * kernel.mean(axis=2))[..., None, None] * of_a * of_b
            weights[label] = np.bincount(pair, terms.ravel())[needed].astype(float)
        return needed // _WIDTH, needed % _WIDTH, weights

    @cached_property
    def _weights_13(self) -> dict[Hashable, FloatArray]:
        shapes = Triangles(symmetric=False)
        a, of_a = _interpolation(shapes.q[:, 0, 0])
        weights = {}
        for label, kernel in self._kernels_13(shapes).items():
            terms = np.vecdot(shapes.volume, kernel.mean(axis=2))[:, None] * of_a
            weights[label] = np.bincount(a.ravel(), terms.ravel(), _WIDTH).astype(float)
        return weights

    def today(self, linear: Callable[[FloatArray], FloatArray]) -> dict[Hashable, FloatArray]:
        """The spectra at `WAVENUMBERS`, given the `linear` P(k) as a function of ln k."""
        # Row a holds P_(i+a) for each output i.
        power = linear(_LOG_K)[np.arange(_WIDTH)[:, None] + _OUTPUTS]
        a, b, weights = self._weights_22
        products = power.take(a, axis=0)
        products *= power.take(b, axis=0)
        sums = dict(zip(weights, np.array(list(weights.values())) @ products, strict=True))
        for label, row in self._weights_13.items():
            sums[label] = sums.get(label, 0) + power[_MIDDLE] * (row @ power)
        return {label: WAVENUMBERS**3 * total for label, total in sums.items()}

    def __call__(self, grid: LimberGrid) -> dict[Hashable, FloatArray]:
        """The spectra of the grid's cosmology at each of its points, in Mpc^3."""
        linear = grid.line.universe.linear
        today = self.today(lambda log_k: linear.rows(log_k[None], np.zeros(1))[0])
        log_k, step = np.linspace(np.log(K_MIN), np.log(K_MAX), _FINE_CELLS + 1, retstep=True)
        fine = Spline(np.log(WAVENUMBERS), np.transpose(list(today.values())))(log_k).T.copy()
        position = np.maximum((grid.log_k - log_k[0]) / step, 0)
        cell = np.minimum(position.astype(np.intp), _FINE_CELLS - 1)
        growth = grid.line.growth[:, None] ** 4 * (position <= _FINE_CELLS)
        position -= cell
        tables = {}
        for label, values in zip(today, fine, strict=True):
            tables[label] = table = np.diff(values).take(cell)
            table *= position
            table += values.take(cell)
            table *= growth
        return tables
