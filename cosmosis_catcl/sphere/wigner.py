"""Wigner d functions, and the Gauss-Legendre nodes on which their products integrate exactly."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import comb, sqrt

import ducc0
import numpy as np

from ..arrays import FloatArray

#: Values of d held at once. Enough multipoles for fast matrix products, few enough for the cache.
BLOCK_VALUES = 2_000_000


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


def wigner_blocks(
    m: int, n: int, theta: FloatArray, lmax: int
) -> Iterator[tuple[slice, FloatArray]]:
    """d^l_mn(theta) for m, n >= 0, up to a sign that does not depend on l.

    Yields consecutive runs of l from max(m, n) to `lmax`, each with its values (n_l, n_theta),
    which the next block overwrites.
    """
    m, n = max(m, n), min(m, n)
    mu = np.cos(theta)
    size = max(BLOCK_VALUES // len(theta), 32)
    rows = np.zeros((min(size, max(lmax + 1 - m, 0)) + 2, len(theta)))
    scratch = np.empty_like(mu)
    for start in range(m, lmax + 1, size):
        stop = min(start + size, lmax + 1)
        for ell, before, last, row in zip(
            range(start, stop), rows, rows[1:], rows[2:], strict=False
        ):
            if ell == m:
                half = theta / 2
                row[:] = (
                    sqrt(comb(2 * m, m + n)) * np.cos(half) ** (m + n) * np.sin(half) ** (m - n)
                )
                continue
            j = ell - 1
            norm = ell / sqrt((ell**2 - m**2) * (ell**2 - n**2))
            np.multiply(np.subtract(mu, m * n / (j * ell), out=row) if n else mu, last, out=row)
            row *= (2 * j + 1) * norm
            if j:
                back = sqrt((j**2 - m**2) * (j**2 - n**2)) / j * norm
                row -= np.multiply(before, back, out=scratch)
        yield slice(start, stop), rows[2 : 2 + stop - start]
        rows[:2] = rows[-2:]


def legendre_spectra(xi: FloatArray, nodes: Quadrature, lmax: int) -> FloatArray:
    """The inverse of `correlations`, for functions (n, n_nodes)."""
    blocks = wigner_blocks(0, 0, nodes.theta, lmax)
    return np.hstack([2 * np.pi * (xi * nodes.weights) @ legendre.T for _, legendre in blocks])


def correlations(spectra: FloatArray, theta: FloatArray) -> FloatArray:
    """Sum of (2l + 1) / 4pi * C_l * P_l(cos theta), for each row of `spectra`."""
    lmax = spectra.shape[1] - 1
    terms = spectra * (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)
    total = np.zeros((len(spectra), len(theta)))
    for ells, legendre in wigner_blocks(0, 0, theta, lmax):
        total += terms[:, ells] @ legendre
    return total
