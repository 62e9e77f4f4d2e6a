"""Checks that a covariance is positive definite before it is stored or used.

The test is a Cholesky factorisation of the correlation matrix. Its squared pivots are the fractions
of each point's variance that the points before it leave unexplained.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ..arrays import BoolArray, FloatArray
from ..errors import CatclError

#: The least share of a point's variance that the points before it may leave unexplained.
SMALLEST_PIVOT = 1e-12
#: Shares by which the variances of a computed covariance may be raised, to cover its own errors.
MARGINS = (1e-6, 1e-5, 1e-4, 1e-3)


def first_failure(
    covariance: FloatArray, smallest: float = SMALLEST_PIVOT, parts: Sequence[BoolArray] = ()
) -> int | None:
    """The first row at which Cholesky fails, on the correlation matrix; None if it never does.

    Any `parts` are sets of rows that are not correlated with each other.
    """
    variance = np.diag(covariance)
    unusable = ~((variance > 0) & np.isfinite(covariance.sum(axis=1)))
    if unusable.any():
        return int(unusable.argmax())
    for rows in map(np.flatnonzero, parts or [~unusable]):
        correlation, scale = covariance[np.ix_(rows, rows)], variance[rows] ** -0.5
        correlation *= scale
        correlation *= scale[:, None]
        factor, info = lapack.dpotrf(correlation.T, overwrite_a=True, clean=False)
        singular = np.diag(factor) ** 2 < smallest
        if info or singular.any():
            return int(rows[info - 1 if info else singular.argmax()])
        del correlation, factor
    return None


def require_positive_definite(
    covariance: FloatArray,
    blocks: list[tuple[str, slice]],
    advice: str,
    parts: Sequence[BoolArray] = (),
) -> None:
    """Raise a CatclError that names the block at fault, among (name, rows), and gives `advice`."""
    row = first_failure(covariance, parts=parts)
    if row is None:
        return
    where = f"row {row + 1}"
    for name, rows in blocks:
        if rows.start <= row < rows.stop:
            alone = first_failure(covariance[rows, rows]) is not None
            fault = "in itself" if alone else "together with the blocks before it"
            where = f"block {name}, {fault}, at its point {row - rows.start + 1}"
    raise CatclError(f"the covariance is not positive definite: it fails in {where}; {advice}")


def ensure_positive_definite(
    covariance: FloatArray, blocks: list[tuple[str, slice]], advice: str, parts: Sequence[BoolArray]
) -> list[str]:
    """Make sure of a covariance just computed, in place, and return a warning if it was changed.

    Where some points all but repeat others, the method's errors decide the least eigenvalues.
    A margin on the diagonal then takes the weight from those combinations. Correlations
    between the `parts` are set to zero.
    """
    for own in parts if len(parts) > 1 else ():
        for index in np.flatnonzero(own):
            covariance[index] *= own
    row = first_failure(covariance, MARGINS[0] / 10, parts)
    if row is None:
        return []
    variance = np.diag(covariance).copy()
    for margin in MARGINS:
        np.fill_diagonal(covariance, variance * (1 + margin / 2))
        if first_failure(covariance, parts=parts) is None:
            np.fill_diagonal(covariance, variance * (1 + margin))
            name = next(name for name, rows in blocks if row < rows.stop)
            return [
                f"Block {name} of the covariance all but repeats what comes before it, as when two "
                f"fields are copies. Every variance was raised by a share of {margin:g} to keep it "
                "positive definite, and chi^2 has fewer degrees of freedom than points. To avoid "
                "that, leave the copy out of fields or pairs."
            ]
    np.fill_diagonal(covariance, variance)
    require_positive_definite(covariance, blocks, advice, parts)
    return []
