"""Replaces a block of a covariance by a more accurate one, and keeps the whole definite.

Overwriting a block A with B, while keeping its cross-covariance X with the other rows, can leave a
matrix that is not positive definite. So the block's rows are transformed instead,

    A -> L A L^T = B,  X -> L X,  L = R (R^-1 B R^-T)^(1/2) R^-1,  where A = R R^T

See "Combining the methods" in docs/covariance.md.
"""

import numpy as np
from scipy import linalg

from ..arrays import BoolArray, FloatArray

#: Eigenvalues of a correlation matrix that no method resolves, at best and at worst.
UNRESOLVED = 1e-6, 1e-4
#: Of a block that is not definite, directions with less than this of their old variance are wrong.
LEAST_VARIANCE_RATIO = 0.02
#: The greatest correlation that is left between a block and the rest, if it has to be limited.
MOST_CORRELATION = 0.95


def replace_block(matrix: FloatArray, rows: BoolArray, better: FloatArray) -> None:
    """Give `rows` the covariance `better`, in place, and transform their cross-covariances.

    Their old block is first made definite, which for a steep spectrum it may not be. A direction in
    which `better` has lost its variance to its own errors keeps the old one.

    A floor f, within `UNRESOLVED`, is added to each eigenvalue e of the old correlation matrix, so
    that direction falls short of `better` by a fraction f / (|e| + f) of its variance.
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
    stretch = np.sqrt(
        ratios if ratios[0] > 0 else np.where(ratios > LEAST_VARIANCE_RATIO, ratios, 1)
    )
    change = colour @ (vectors * stretch) @ vectors.T @ whiten
    matrix[rows] = change @ matrix[rows]
    matrix[:, rows] = matrix[:, rows] @ change.T


def limit_cross_correlations(matrix: FloatArray, rows: BoolArray, others: BoolArray) -> bool:
    """Limit the correlations between `rows` and the `others`, in place.

    If a canonical correlation between the two sets reaches 1, the matrix is not positive definite,
    and all are cut to at most `MOST_CORRELATION`. Returns whether that was needed.
    """
    if not others.any():
        return False
    try:
        near, far = (
            linalg.cholesky(matrix[np.ix_(part, part)].T, lower=True, overwrite_a=True)
            for part in (rows, others)
        )
    except linalg.LinAlgError:
        return False
    cross_covariance = linalg.solve_triangular(near, matrix[np.ix_(rows, others)], lower=True)
    whitened = linalg.solve_triangular(far, cross_covariance.T, lower=True)
    squares, vectors = np.linalg.eigh(whitened.T @ whitened)
    if squares[-1] >= 1:
        kept = MOST_CORRELATION / np.sqrt(np.maximum(squares, MOST_CORRELATION**2))
        cross_covariance = near @ (vectors * kept) @ vectors.T @ cross_covariance
        matrix[np.ix_(rows, others)], matrix[np.ix_(others, rows)] = (
            cross_covariance,
            cross_covariance.T,
        )
    return bool(squares[-1] >= 1)
