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


def independent_parts(components: Sequence[str], n_points: int) -> list[BoolArray]:
    """The sets of rows that are not correlated, for equal runs of points of these `components`.

    The first holds every E-mode and scalar spectrum. Unless the matrix is large, it holds all.
    """
    odd = [name.count("B") == 1 and is_large(n_points) for name in components]
    rows = np.repeat(odd, n_points // len(odd))
    return [~rows, rows] if rows.any() else [~rows]


def parts_of(measurement: Measurement) -> list[BoolArray]:
    """The `independent_parts` of a measurement's covariance."""
    components = [name for _, name, _ in measurement.layout()]
    return independent_parts(components, len(components) * len(measurement.bins))
