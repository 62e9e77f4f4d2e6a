"""The product's estimator, called as its users call it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import cosmosis_catcl as catcl
from cosmosis_catcl.arrays import FloatArray, IntArray
from cosmosis_catcl.estimator.results import Measurement, Spectrum

from .checks import Ensemble

PAIR = ("field", "field")


def measure(field: Any, edges: IntArray, **settings: Any) -> Measurement:
    """The auto-spectrum of one field, under `PAIR`; by default without its covariance."""
    return catcl.measure({PAIR[0]: field}, edges, **{"covariance": "none", **settings})


def rows(bandpowers: Mapping[str, FloatArray]) -> FloatArray:
    """The scalar spectrum, or EE and BB, as an array (components, bins)."""
    return np.array([bandpowers[name] for name in ("00", "EE", "BB") if name in bandpowers])


def expectation(spectrum: Spectrum, truth: FloatArray) -> FloatArray:
    """The `rows` that the windows predict for a scalar or pure-E sky."""
    return rows(spectrum.convolve({"00": truth, "EE": truth}))


def ensemble(results: Sequence[Measurement], truth: FloatArray) -> Ensemble:
    """Of skies measured at the same sources, which therefore have the same windows."""
    measured = np.array([rows(result[PAIR].bandpowers) for result in results])
    return Ensemble(results[0].ell, measured, expectation(results[0][PAIR], truth))
