"""Putting a better block into an approximate covariance, and keeping the whole definite."""

import numpy as np
from scipy import linalg

from ..arrays import BoolArray, FloatArray

#: Eigenvalues of a correlation matrix that no method resolves, at best and at worst.
UNRESOLVED = 1e-6, 1e-4
#: Of a block that is not definite, directions with less than this of their old variance are wrong.
LOST = 0.02
#: The greatest correlation that is left between a block and the rest, if it has to be limited.
MOST_CORRELATION = 0.95


def replace_block(matrix: FloatArray, rows: BoolArray, better: FloatArray) -> None:
    """Give `rows` the covariance `better` by a linear map of them, which carries their crosses.

    Their old block is first made definite, which for a steep spectrum it may not be. A direction
    in which `better` has lost its variance to its own errors keeps the old one.
    """
    if not rows.any():
        return
    block = np.ix_(rows, rows)
    sigma = np.sqrt(np.abs(np.diag(matrix)[rows]) + 1e-300)
    values, vectors = np.linalg.eigh(matrix[block] / np.outer(sigma, sigma))
    floor = np.clip(-2 * values[0], *UNRESOLVED)
    values = np.abs(values)
    matrix[block] = (vectors * values) @ vectors.T * np.outer(sigma, sigma)
    root, better = np.sqrt(values + floor), better + np.diag(floor * sigma**2)
    whiten, colour = (vectors / root).T / sigma, sigma[:, None] * vectors * root
    ratios, vectors = np.linalg.eigh(whiten @ better @ whiten.T)
    stretch = np.sqrt(ratios if ratios[0] > 0 else np.where(ratios > LOST, ratios, 1))
    change = colour @ (vectors * stretch) @ vectors.T @ whiten
    matrix[rows] = change @ matrix[rows]
    matrix[:, rows] = matrix[:, rows] @ change.T


def limit_crosses(matrix: FloatArray, rows: BoolArray) -> bool:
    """Weaken correlations between `rows` and the rest that exceed 1, and say if there were any."""
    if rows.all():
        return False
    try:
        near, far = (
            linalg.cholesky(matrix[np.ix_(part, part)].T, lower=True, overwrite_a=True)
            for part in (rows, ~rows)
        )
    except linalg.LinAlgError:
        return False
    crosses = linalg.solve_triangular(near, matrix[np.ix_(rows, ~rows)], lower=True)
    whitened = linalg.solve_triangular(far, crosses.T, lower=True)
    squares, vectors = np.linalg.eigh(whitened.T @ whitened)
    if squares[-1] >= 1:
        kept = MOST_CORRELATION / np.sqrt(np.maximum(squares, MOST_CORRELATION**2))
        crosses = near @ (vectors * kept) @ vectors.T @ crosses
        matrix[np.ix_(rows, ~rows)], matrix[np.ix_(~rows, rows)] = crosses, crosses.T
    return bool(squares[-1] >= 1)
