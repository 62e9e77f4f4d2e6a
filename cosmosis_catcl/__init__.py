"""Angular power spectra straight from source catalogs, and their CosmoSIS likelihood.

The names here are the public interface. They are imported on first use, so that a command which
needs none of them starts quickly.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "CatclError": "errors",
    "CatclWarning": "errors",
    "clustering_field": "api",
    "coupling_matrix": "api",
    "dispersion_measure_field": "api",
    "map_field": "api",
    "measure": "api",
    "momentum_field": "api",
    "predict": "theory.prediction",
    "proper_motion_field": "api",
    "randoms": "api",
    "read_sacc": "sacc_io.reading",
    "sampled_field": "api",
    "shear_field": "api",
    "write_sacc": "sacc_io.writing",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
