"""The super-sample and connected terms that a job adds to its covariance."""

from collections.abc import Callable, Mapping

from ..arrays import FloatArray
from ..errors import CatclError, error_context
from ..estimator.results import Measurement
from .request import Job


def term_adder(
    job: Job, nz: Mapping[str, tuple[FloatArray, FloatArray]]
) -> Callable[[Measurement], Measurement] | None:
    """Check the request, which is quick, and give the function that adds the terms, if any."""
    if job.cosmology is None:
        return None
    from ..theory.exact.cosmology import make_cosmology
    from ..theory.non_gaussian import NonGaussian
    from ..theory.universe import SampleError

    kinds = {field.name: field.kind for field in job.fields}
    biases = {f.name: f.options.bias for f in job.fields if f.options.bias is not None}
    with error_context(f"[{job.section}] non_gaussian"):
        try:
            cosmology = make_cosmology(job.cosmology.parameters, job.cosmology.transfer_function)
        except SampleError as error:
            raise CatclError(f"fiducial_cosmology is impossible: {error}") from None
        return NonGaussian(job.options.non_gaussian, cosmology, kinds, nz, biases).add_to
