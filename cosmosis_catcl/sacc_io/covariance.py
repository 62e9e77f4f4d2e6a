"""Checks that a covariance is symmetric and positive definite when it is written or read."""

from collections.abc import Sequence

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..covariance.definite import require_positive_definite
from ..errors import CatclError

#: The largest difference allowed between a correlation coefficient and its mirror image.
ASYMMETRY = 1e-4


def check_covariance(
    covariance: FloatArray,
    blocks: list[tuple[str, slice]],
    advice: str,
    parts: Sequence[BoolArray] = (),
) -> None:
    """Refuse a covariance that is not symmetric and positive definite, naming the block."""
    require_positive_definite(covariance, blocks, advice, parts)
    # Cholesky reads one triangle, and readers differ in which.
    sigma = np.sqrt(np.diag(covariance))
    for name, rows in blocks:
        earlier = slice(rows.stop)
        difference = np.abs(covariance[rows, earlier] - covariance[earlier, rows].T)
        if np.any(difference > ASYMMETRY * np.outer(sigma[rows], sigma[earlier])):
            raise CatclError(f"the covariance is not symmetric in the rows of block {name}")
