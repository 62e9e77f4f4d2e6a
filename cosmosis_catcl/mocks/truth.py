"""Computes the true spectra of a mock from a cosmology.

They come from the same projection as the likelihood's theory (docs/theory.md), with linear bias and
any other nuisance parameters that are given. Only E modes are kept. The monopole is set to zero,
and cross-spectra that would imply a correlation beyond 1 are reduced.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError, warn
from ..estimator.results import Pair
from ..theory.exact.cosmology import make_cosmology
from ..theory.models import ModelCatalog
from ..theory.models.linear_bias import BIAS_SECTIONS
from ..theory.models.registry import typical_values
from ..theory.parameters import with_defaults
from ..theory.spectra import angular_spectra
from ..theory.tracers import Nuisance, Physics, Tracer, number_tracers
from .sky import consistent_spectra
from .survey import MockField

FIDUCIAL = {"omega_m": 0.3, "sigma_8": 0.8, "omega_b": 0.05, "h0": 0.7, "n_s": 0.96}
#: Keys of a cosmology that choose a method, as catcl_cosmology's options do.
METHODS = ("transfer_function", "matter_power_spectrum")


def _l_limber(tracers: Sequence[Tracer], lmax: int) -> int | None:
    """Beyond Limber's approximation wherever a fit of the mock may be. Lensing never needs that."""
    lensing = all(tracer.kind in ("shear", "cmb_convergence") for tracer in tracers)
    return None if lensing else lmax + 1


def true_spectra(
    fields: Sequence[MockField],
    changes: Mapping[str, Any],
    lmax: int,
    physics: Physics | None = None,
    nuisance: Nuisance | None = None,
) -> tuple[Mapping[Pair, FloatArray], dict[str, dict[str, float]]]:
    """Spectra in the fiducial cosmology with `changes`, and the parameters, by section.

    A field with no model is independent of the others, with
    unit variance and a spectrum that falls as (l + 10)^-2.
    """
    parameters = with_defaults({k: v for k, v in changes.items() if k not in METHODS}, FIDUCIAL)
    values = {"cosmological_parameters": parameters}

    by_name = {field.name: field for field in fields}
    tracers = number_tracers((field.name, field.theory_kind, field.nz) for field in fields)
    for tracer in sorted(tracers, key=lambda tracer: tracer.index):
        if section := BIAS_SECTIONS.get(tracer.kind):
            values.setdefault(section, {})[f"b{tracer.index}"] = by_name[tracer.name].bias
    for section, given in (nuisance or {}).items():
        if taken := sorted(given.keys() & values.get(section, {})):
            raise CatclError(f"{section}.{taken[0]} follows from the fields and the cosmology")
        if unused := ModelCatalog(tracers, Physics()).unused((section, key) for key in given):
            raise CatclError(f"no field of the mock has {', '.join(unused)}")
        values.setdefault(section, {}).update(given)
    for section, typical in typical_values(tracers).items():
        values[section] = typical | values.get(section, {})

    ell = np.arange(lmax + 1)
    falling = (ell > 0) / (ell + 10) ** 2
    spectra = {(name, name): 4 * np.pi * falling / ((2 * ell + 1) @ falling) for name in by_name}
    if not tracers:
        return spectra, {}
    if ModelCatalog(tracers, Physics()).choose(values).has_b_modes:
        warn("mocks have only E modes, so any B modes of these alignments are left out")
    methods = {key: changes[key] for key in METHODS if key in changes}
    cosmology = make_cosmology(parameters, **methods)
    physics = physics or Physics(rsd=True, l_limber=_l_limber(tracers, lmax), cold_matter=True)
    modelled = angular_spectra(cosmology, tracers, lmax, values, physics)
    modelled[..., 0] = 0
    modelled = consistent_spectra([tracer.name for tracer in tracers], modelled.T).T
    for i, j in zip(*np.triu_indices(len(tracers)), strict=True):
        spectra[tracers[i].name, tracers[j].name] = modelled[i, j]
    return spectra, values
