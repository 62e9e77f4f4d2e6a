"""The section of an ini that states one cosmology, in the names of a values file."""

from dataclasses import dataclass

from ..theory.parameters import COSMOLOGY_NAMES, SYNONYMS, UNMODELLED
from .block_layout import COSMOLOGY
from .cosmology_options import COSMOLOGY_MODULE
from .options import NUMBER, POSITIVE, REQUIRED, choice, option


class _Default(float):
    """A value that was not typed, and so cannot contradict one that was."""


def _with_other_names(options: type) -> type:
    """Add an option for each further name that catcl_cosmology takes."""
    meanings = {name: f"Another form of `{usual}`" for name, (usual, _) in SYNONYMS.items()}
    meanings |= {name: f"Only {off:g} is modelled" for name, (off, _) in UNMODELLED.items()}
    meanings |= {name: text for name, (_, text) in COSMOLOGY_MODULE.inputs[COSMOLOGY].items()}
    for name in (*COSMOLOGY_NAMES, "tau"):
        if name not in options.__annotations__:
            options.__annotations__[name] = float | None
            setattr(options, name, option(NUMBER, None, f"{meanings[name]}."))
    return options


@dataclass(frozen=True, kw_only=True)
@_with_other_names
class FiducialCosmology:
    h0: float | None = option(POSITIVE, None, "H₀ / (100 km/s/Mpc); or `hubble`.")
    n_s: float = option(NUMBER, REQUIRED, "Scalar spectral index.")
    omega_b: float | None = option(POSITIVE, None, "Baryon density; or `ombh2`.")
    omega_m: float | None = option(POSITIVE, None, "Matter density, with neutrinos; or `omega_c`.")
    omega_c: float | None = option(POSITIVE, None, "Cold dark matter density.")
    sigma_8: float | None = option(POSITIVE, None, "Amplitude; or `s_8`, or `a_s`.")
    s_8: float | None = option(POSITIVE, None, "σ₈ √(Ω_m / 0.3).")
    a_s: float | None = option(POSITIVE, None, "Primordial amplitude.")
    w: float = option(NUMBER, _Default(-1.0), "Dark energy equation of state today.")
    wa: float = option(NUMBER, _Default(0.0), "Its slope with 1 − a.")
    mnu: float = option(NUMBER, _Default(0.0), "Sum of the neutrino masses, in eV.")
    omega_k: float = option(NUMBER, _Default(0.0), "Curvature.")
    transfer_function: str = option(
        choice("boltzmann_camb", "eisenstein_hu"), "boltzmann_camb", "The linear spectrum."
    )

    @property
    def parameters(self) -> dict[str, float]:
        """The cosmological parameters that were typed."""
        return {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, float) and not isinstance(value, _Default)
        }
