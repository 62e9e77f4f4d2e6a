"""The super-sample and connected terms that a measurement adds to its covariance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from ..config.fiducial_options import FiducialCosmology
from ..covariance.parity import parts_of
from ..covariance.rescaling import amplitude, modes_in_bins, with_non_gaussian
from ..errors import CatclError, error_context
from ..estimator.mask_cache import MaskCache
from ..estimator.results import Measurement
from ..runtime.fingerprint import fingerprint
from ..sacc_io.redshifts import Distribution
from .request import Job

if TYPE_CHECKING:
    from ..theory.non_gaussian import NonGaussian

#: Adds the terms to a measurement. The cache is the one that it was measured with.
TermAdder = Callable[[Measurement, MaskCache], Measurement]

#: The kinds of field that have a halo model.
HALO_KINDS = ("shear", "clustering")
#: Planck 2018 (arXiv:1807.06209; TT,TE,EE+lowE+lensing) with massless neutrinos, and a linear
#: spectrum that needs no CAMB.
PLANCK = (
    {"omega_m": 0.3153, "omega_b": 0.0493, "h0": 0.6736, "n_s": 0.9649, "sigma_8": 0.8111},
    "eisenstein_hu",
)
#: A bias is read from the bands below this wavenumber, in 1 / Mpc, and from at least the first bin.
LINEAR_K = 0.2


def _shown_bias(model: "NonGaussian", result: Measurement, name: str) -> float:
    """The linear bias in the signal of the Gaussian covariance, which is public if blinded."""
    assumed = result.assumed_power
    assert assumed is not None
    ell = (assumed.edges[:-1] + assumed.edges[1:] - 1) / 2
    spectrum, distance = model.matter_spectrum(name, ell)
    bins = np.flatnonzero(result.ell <= max(LINEAR_K * distance, result.ell[0]))
    field = list(result.fields).index(name)
    return amplitude(assumed, field, spectrum, modes_in_bins(assumed, bins)) ** 0.5


def term_adder(
    terms: Sequence[str] | None,
    fiducial: FiducialCosmology | None,
    kinds: Mapping[str, str],
    nz: Mapping[str, Distribution],
    biases: Mapping[str, float],
) -> TermAdder | None:
    """Check the request, which is quick, and give the function that adds any terms.

    Without `terms`, both are added for whichever fields have a halo model and an n(z).
    """
    if terms is None:
        kinds = {name: kind for name, kind in kinds.items() if kind in HALO_KINDS and name in nz}
    if (terms is None and not kinds) or list(terms or ()) == ["none"]:
        return None
    from ..theory.exact.cosmology import make_cosmology
    from ..theory.non_gaussian import TERMS, NonGaussian
    from ..theory.universe import SampleError

    stated = (fiducial.parameters, fiducial.transfer_function) if fiducial else PLANCK
    with error_context("non_gaussian"):
        try:
            cosmology = make_cosmology(*stated)
        except SampleError as error:
            raise CatclError(f"fiducial_cosmology is impossible: {error}") from None
        modelled = {name: kind for name, kind in kinds.items() if kind in HALO_KINDS}
        model = NonGaussian(terms or list(TERMS), cosmology, modelled, nz)
    distributions = fingerprint({name: np.array(both).tolist() for name, both in nz.items()})
    lenses = [name for name, kind in modelled.items() if kind == "clustering"]
    warnings: tuple[str, ...] = ()
    if others := [name for name in kinds if name not in modelled]:
        warnings = (
            f"Spectra with {', '.join(others)} have a Gaussian covariance only: the {model.words} "
            "covariance has a halo model for shear and clustering alone.",
        )

    def add(result: Measurement, cache: MaskCache) -> Measurement:
        """The terms depend on the windows, n(z) and the biases, and not on the values."""
        if not any(modelled.keys() >= set(pair) for pair in result.spectra):
            return result
        # Coupled windows grow with the number of sources.
        scales = [f.footprint.sum() for f in result.fields.values() if not result.decoupled]
        # A sampler's worker that is forked after pyccl has started its threads would deadlock.
        with threadpool_limits(1, "openmp"):
            used = {n: biases[n] if n in biases else _shown_bias(model, result, n) for n in lenses}
            even = parts_of(result)[0]
            compute = partial(model.covariance, result, used, even)
            cached = partial(cache.get, "non-Gaussian", compute, (distributions, scales, used))
            result = with_non_gaussian(result, cached, even)
        bias = "".join(f"; the bias of {name} is {value:.2f}" for name, value in used.items())
        return replace(
            result,
            covariance_method=f"{result.covariance_method}, plus {model.words} terms{bias}",
            warnings=result.warnings + warnings,
        )

    return add


def job_term_adder(job: Job, nz: Mapping[str, Distribution]) -> TermAdder | None:
    """The `term_adder` of a job."""
    if job.options.covariance in ("none", "jackknife"):
        return None
    kinds = {field.name: field.kind for field in job.fields}
    biases = {f.name: f.options.bias for f in job.fields if f.options.bias is not None}
    with error_context(f"[{job.section}]"):
        return term_adder(job.options.non_gaussian, job.cosmology, kinds, nz, biases)
