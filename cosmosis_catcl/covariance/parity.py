"""Splits a large covariance into the spectra of even and of odd parity.

A spectrum with one B mode, such as EB, changes sign in a mirror, so only the handedness of the
footprint correlates it with the others, and only in the lowest bins. A large covariance leaves
those correlations out. Its two parts are then factorised apart, for a quarter of the work.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import BoolArray
from ..estimator.results import Measurement

#: A data vector of more points than this is large. Its covariance would take 800 MB.
LARGE_POINTS = 10_000


def is_large(n_points: int) -> bool:
    return n_points > LARGE_POINTS


def independent_parts(components: Sequence[str], n_bins: int) -> list[BoolArray]:
    """The sets of rows that are not correlated, for `n_bins` of each of these `components`.

    The first holds every E-mode and scalar spectrum. Unless the matrix is large, it holds all.
    """
    large = is_large(len(components) * n_bins)
    rows = np.repeat([large and name.count("B") == 1 for name in components], n_bins)
    return [~rows, rows] if rows.any() else [~rows]


def parts_of(measurement: Measurement) -> list[BoolArray]:
    """The `independent_parts` of a measurement's covariance."""
    return independent_parts([name for _, name, _ in measurement.layout()], len(measurement.bins))
