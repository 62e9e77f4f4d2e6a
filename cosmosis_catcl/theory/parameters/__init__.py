"""Cosmological parameters: their names, and the one canonical set that any of them lead to."""

from .canonical_form import (
    AMPLITUDES,
    COSMOLOGY_NAMES,
    DEFAULTS,
    FEEDBACK,
    HALO_NAMES,
    NEUTRINOS,
    SYNONYMS,
    CosmologicalParameters,
    Method,
    canonical,
)
from .densities import MissingParameterError

__all__ = [
    "AMPLITUDES",
    "COSMOLOGY_NAMES",
    "DEFAULTS",
    "FEEDBACK",
    "HALO_NAMES",
    "NEUTRINOS",
    "SYNONYMS",
    "CosmologicalParameters",
    "Method",
    "MissingParameterError",
    "canonical",
]
