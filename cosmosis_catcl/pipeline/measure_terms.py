"""The stated cosmology at which catcl_measure adds non-Gaussian terms to its covariance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ..arrays import FloatArray
from ..errors import CatclError
from ..estimator.results import Measurement
from .options import NUMBER, POSITIVE, REQUIRED, choice, option


@dataclass(frozen=True, kw_only=True)
class FiducialCosmology:
    h0: float = option(POSITIVE, REQUIRED, "H₀ / (100 km/s/Mpc).")
    n_s: float = option(NUMBER, REQUIRED, "Scalar spectral index.")
    omega_b: float = option(POSITIVE, REQUIRED, "Baryon density.")
    omega_m: float | None = option(POSITIVE, None, "Matter density, with neutrinos; or `omega_c`.")
    omega_c: float | None = option(POSITIVE, None, "Cold dark matter density.")
    sigma_8: float | None = option(POSITIVE, None, "Amplitude; or `s_8`, or `a_s`.")
    s_8: float | None = option(POSITIVE, None, "σ₈ √(Ω_m / 0.3).")
    a_s: float | None = option(POSITIVE, None, "Primordial amplitude.")
    w: float = option(NUMBER, -1.0, "Dark energy equation of state today.")
    wa: float = option(NUMBER, 0.0, "Its slope with 1 − a.")
    mnu: float = option(NUMBER, 0.0, "Sum of the neutrino masses, in eV.")
    omega_k: float = option(NUMBER, 0.0, "Curvature.")
    transfer_function: str = option(
        choice("boltzmann_camb", "eisenstein_hu"), "boltzmann_camb", "The linear spectrum."
    )


def term_adder(
    terms: tuple[str, ...],
    stated: FiducialCosmology,
    kinds: Mapping[str, str],
    nz: Mapping[str, tuple[FloatArray, FloatArray]],
    biases: Mapping[str, float],
) -> Callable[[Measurement], Measurement]:
    """Check the request, which is quick, and give the function that adds the terms."""
    from ..theory.cosmology import make_cosmology
    from ..theory.non_gaussian import NonGaussian
    from ..theory.universe import SampleError

    parameters = {name: value for name, value in vars(stated).items() if isinstance(value, float)}
    try:
        cosmology = make_cosmology(parameters, stated.transfer_function)
    except SampleError as error:
        raise CatclError(f"fiducial_cosmology is impossible: {error}") from None
    return NonGaussian(terms, cosmology, kinds, nz, biases).add_to
