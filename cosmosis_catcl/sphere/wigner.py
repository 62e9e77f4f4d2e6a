"""Wigner d functions, and the Gauss-Legendre nodes on which their products integrate exactly.

d^l_mn(theta) comes from its three-term recurrence in l. It links a spectrum to its correlation
function: xi(theta) = sum over l of (2l + 1) / 4pi * C_l * d^l_mn(theta), where d^l_00 = P_l.
See "Windows" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import comb, pi, sqrt

import ducc0
import numpy as np

from ..arrays import FloatArray
from .alm import order_arguments

#: Values of d held at once. Enough multipoles for fast matrix products, few enough for the cache.
BLOCK_VALUES = 500_000
#: A quadrature that leaves out wide angles keeps at least this many nodes at each end.
MIN_NODES = 1500
#: The transform of `smooth_fall` over n steps is exp(-DECAY) beyond the angle 2 DECAY / n.
DECAY = 16


def smooth_fall(count: int) -> FloatArray:
    """So many values that fall from 1 to 0 as the integral of a Kaiser window."""
    window = np.kaiser(count + 1, DECAY)
    return 1 - np.cumsum(window)[:-1] / window.sum()


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Nodes in theta, symmetric about the equator, and their weights in cos(theta)."""

    theta: FloatArray
    weights: FloatArray

    @classmethod
    def exact_to(cls, degree: int, within: float = pi) -> "Quadrature":
        """The nodes that integrate polynomials in cos(theta) of this degree exactly.

        If the integrand vanishes further than the angle `within` from the poles, most nodes out
        there are left out. A mask's correlation function does so beyond the footprint's diameter,
        but for the ringing from the end of its spectrum. The weights fall smoothly from `within`
        on, so that this ringing still cancels.
        """
        count = degree // 2 + 1
        theta, weights = ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, 1) / (2 * np.pi)
        inside = int(np.searchsorted(theta, within))
        kept = max(2 * inside, MIN_NODES)
        if 3 * kept > count:
            return cls(theta, weights)
        weights = weights[:kept] * np.r_[np.ones(inside), smooth_fall(kept - inside)]
        return cls(np.r_[theta[:kept], theta[-kept:]], np.r_[weights, weights[::-1]])


def _recurrence(m: int, n: int, lmax: int) -> tuple[FloatArray, FloatArray]:
    """For l from m, factors (n_l, 2) and scales c, with which q = d / c has a cheaper recurrence.

    It is q(l) = (factors @ [cos(theta), 1]) q(l - 1) - q(l - 2).
    """
    ell = np.arange(m + 1.0, lmax + 1)
    inverse = np.sqrt((ell**2 - m**2) * (ell**2 - n**2)) / ell
    scales = np.ones(len(ell) + 1)
    back = inverse[:-1] / inverse[1:]
    scales[2::2], scales[3::2] = np.cumprod(back[::2]), np.cumprod(back[1::2])
    slope = (2 * ell - 1) / inverse * scales[:-1] / scales[1:]
    factors = np.stack([slope, -slope * m * n / np.maximum(ell * (ell - 1), 1)], axis=1)
    return np.vstack([[0, 0], factors]), scales


def wigner_blocks(
    m: int, n: int, theta: FloatArray, lmax: int
) -> Iterator[tuple[slice, FloatArray]]:
    """d^l_mn(theta) for m, n >= 0, up to a sign that does not depend on l.

    Yields consecutive runs of l from max(m, n) to `lmax`, each with its values (n_l, n_theta),
    which the next block overwrites.
    """
    m, n = max(m, n), min(m, n)
    factors, scales = _recurrence(m, n, lmax)
    powers = np.stack([np.cos(theta), np.ones_like(theta)])
    size = max(BLOCK_VALUES // len(theta), 128)
    rows = np.zeros((min(size, len(scales)) + 2, len(theta)))
    # As q(m - 2), this starts the recurrence, since q(m - 1) = 0.
    half = theta / 2
    rows[0] = -sqrt(comb(2 * m, m + n)) * np.cos(half) ** (m + n) * np.sin(half) ** (m - n)
    for start in range(0, lmax + 1 - m, size):
        run = slice(start, min(start + size, lmax + 1 - m))
        block = np.matmul(factors[run], powers, out=rows[2 : 2 + run.stop - start])
        for before, last, row in zip(rows, rows[1:], block, strict=False):
            row *= last
            row -= before
        rows[:2] = rows[-2:]
        block *= scales[run, None]
        yield slice(m + start, m + run.stop), block


def wigner_sums(functions: FloatArray, m: int, n: int, theta: FloatArray, lmax: int) -> FloatArray:
    """Sums (k, lmax + 1) over a quadrature's nodes of `functions` (k, n_nodes) times d^l_mn."""
    sums = np.zeros((len(functions), lmax + 1))
    if m and n:
        for ells, d in wigner_blocks(m, n, theta, lmax):
            np.matmul(functions, d.T, out=sums[:, ells])
        return sums
    if not np.allclose(theta + theta[::-1], np.pi, rtol=0, atol=1e-14):
        raise ValueError("the angles must be symmetric about the equator")
    # d^l_m0 is even or odd about the equator as l + m is, so half the nodes serve.
    north = theta[: (len(theta) + 1) // 2]
    near, far = functions[:, : len(north)], functions[:, ::-1][:, : len(north)]
    folded = near + far, near - far
    folded[0][:, len(theta) // 2 :] /= 2  # the equator is its own mirror image
    for ells, d in wigner_blocks(m, n, north, lmax):
        for i in (0, 1):
            sums[:, ells][:, i::2] = folded[(ells.start + i + m + n) % 2] @ d[i::2].T
    return sums


def legendre_spectra(xi: FloatArray, nodes: Quadrature, lmax: int) -> FloatArray:
    """The inverse of `correlations`, for functions (n, n_nodes)."""
    return wigner_sums(2 * np.pi * nodes.weights * xi, 0, 0, nodes.theta, lmax)


def correlations(spectra: FloatArray, theta: FloatArray) -> FloatArray:
    """Sum of (2l + 1) / 4pi * C_l * P_l(cos theta), for each row of `spectra`."""
    lmax, zonal = spectra.shape[1] - 1, order_arguments([0], [0])
    norm = np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi))
    total = np.empty((len(spectra) + 1, len(theta)))
    for i in range(0, len(spectra), 2):  # two rows are the real and imaginary parts of one
        alm = (spectra[i] + 1j * spectra[min(i + 1, len(spectra) - 1)])[None] * norm
        rings = ducc0.sht.alm2leg(alm=alm, lmax=lmax, theta=theta, **zonal).ravel()
        total[i], total[i + 1] = rings.real, rings.imag
    return total[:-1]
