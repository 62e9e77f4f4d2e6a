"""Cosmological parameters: their names, and the one canonical set that any of them lead to."""

from .canonical_form import (
    AMPLITUDES,
    COSMOLOGY_NAMES,
    DEFAULTS,
    FEEDBACK,
    HALO_NAMES,
    NEUTRINOS,
    SYNONYMS,
    UNMODELLED,
    CosmologicalParameters,
    Method,
    canonical,
    with_defaults,
)
from .densities import MissingParameterError
from .ignored import ignored_by_method

__all__ = [
    "AMPLITUDES",
    "COSMOLOGY_NAMES",
    "DEFAULTS",
    "FEEDBACK",
    "HALO_NAMES",
    "NEUTRINOS",
    "SYNONYMS",
    "UNMODELLED",
    "CosmologicalParameters",
    "Method",
    "MissingParameterError",
    "canonical",
    "ignored_by_method",
    "with_defaults",
]
