"""Wigner d functions, and the Gauss-Legendre nodes on which their products integrate exactly."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import comb, sqrt

import ducc0
import numpy as np

from ..arrays import FloatArray

#: Values of d held at once. Enough multipoles for fast matrix products, few enough for the cache.
BLOCK_VALUES = 500_000


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Nodes in theta, symmetric about the equator, and weights in cos(theta) that sum to 2."""

    theta: FloatArray
    weights: FloatArray

    @classmethod
    def exact_to(cls, degree: int) -> "Quadrature":
        """The nodes that integrate polynomials in cos(theta) of this degree exactly."""
        count = degree // 2 + 1
        return cls(ducc0.misc.GL_thetas(count), ducc0.misc.GL_weights(count, 1) / (2 * np.pi))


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


def _northern(theta: FloatArray) -> FloatArray:
    """The first half of a quadrature's nodes, with the equator if it is one."""
    if not np.allclose(theta + theta[::-1], np.pi, rtol=0, atol=1e-14):
        raise ValueError("the angles must be symmetric about the equator")
    return theta[: (len(theta) + 1) // 2]


def _by_parity(m: int, north: FloatArray, lmax: int) -> Iterator[tuple[int, slice, FloatArray]]:
    """Blocks of d^l_m0, split by the parity of l + m: 0 is even about the equator, and 1 odd."""
    for ells, d in wigner_blocks(m, 0, north, lmax):
        for first in (0, 1):
            yield (ells.start + first + m) % 2, slice(ells.start + first, ells.stop, 2), d[first::2]


def wigner_sums(functions: FloatArray, m: int, n: int, theta: FloatArray, lmax: int) -> FloatArray:
    """Sums (k, lmax + 1) over a quadrature's nodes of `functions` (k, n_nodes) times d^l_mn."""
    sums = np.zeros((len(functions), lmax + 1))
    if m and n:
        for ells, d in wigner_blocks(m, n, theta, lmax):
            np.matmul(functions, d.T, out=sums[:, ells])
        return sums
    north = _northern(theta)
    near, far = functions[:, : len(north)], functions[:, ::-1][:, : len(north)]
    folded = near + far, near - far
    folded[0][:, len(theta) // 2 :] /= 2  # the equator is its own mirror image
    for parity, ells, d in _by_parity(m + n, north, lmax):
        sums[:, ells] = folded[parity] @ d.T
    return sums


def legendre_spectra(xi: FloatArray, nodes: Quadrature, lmax: int) -> FloatArray:
    """The inverse of `correlations`, for functions (n, n_nodes)."""
    return wigner_sums(2 * np.pi * nodes.weights * xi, 0, 0, nodes.theta, lmax)


def correlations(spectra: FloatArray, theta: FloatArray) -> FloatArray:
    """Sum of (2l + 1) / 4pi * C_l * P_l(cos theta) at a quadrature's nodes, for each row."""
    lmax, north = spectra.shape[1] - 1, _northern(theta)
    factors = (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)
    parts = np.zeros((2, len(spectra), len(north)))
    for parity, ells, legendre in _by_parity(0, north, lmax):
        parts[parity] += (spectra[:, ells] * factors[ells]) @ legendre
    even, odd = parts
    return np.hstack([even + odd, (even - odd)[:, : len(theta) // 2][:, ::-1]])
