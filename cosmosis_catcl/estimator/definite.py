"""The check that every covariance passes before it is stored or used."""

import numpy as np
from scipy.linalg import lapack

from ..arrays import FloatArray
from ..errors import CatclError

#: The least share of a point's variance that the points before it may leave unexplained.
SMALLEST_PIVOT = 1e-12


def first_failure(covariance: FloatArray) -> int | None:
    """The first row at which Cholesky fails, on the correlation matrix; None if it never does."""
    variance = np.diag(covariance)
    unusable = ~((variance > 0) & np.isfinite(covariance.sum(axis=1)))
    if unusable.any():
        return int(unusable.argmax())
    scale = variance**-0.5
    correlation = covariance * scale
    correlation *= scale[:, None]
    factor, info = lapack.dpotrf(correlation.T, overwrite_a=True, clean=False)
    if info:
        return int(info) - 1
    singular = np.diag(factor) ** 2 < SMALLEST_PIVOT
    return int(singular.argmax()) if singular.any() else None


def require_positive_definite(
    covariance: FloatArray, blocks: list[tuple[str, slice]], advice: str
) -> None:
    """Raise a CatclError that names the block at fault, among (name, rows), and gives `advice`."""
    row = first_failure(covariance)
    if row is None:
        return
    where = f"row {row + 1}"
    for name, rows in blocks:
        if rows.start <= row < rows.stop:
            alone = first_failure(covariance[rows, rows]) is not None
            fault = "in itself" if alone else "together with the blocks before it"
            where = f"block {name}, {fault}, at its point {row - rows.start + 1}"
    raise CatclError(f"the covariance is not positive definite: it fails in {where}; {advice}")
