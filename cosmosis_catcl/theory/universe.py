"""The expansion, growth and matter power spectra of one cosmology, as interpolated tables.

The tables may come from pyccl or from any CosmoSIS module. The radial comoving distance is chi(z) =
integral of c dz / H(z), and the transverse one is sin(sqrt(K) chi) / sqrt(K) for curvature K.
Lengths are in Mpc, without factors of h.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, NdBSpline, RectBivariateSpline

from ..arrays import FloatArray
from ..errors import CatclError
from .splines import Spline, evaluate_rows, second_derivatives

#: c / (100 km/s/Mpc), in Mpc.
HUBBLE_DISTANCE = 2997.92458


class SampleError(CatclError):
    """These parameter values cannot be computed, though others may be.

    A model raises it to reject one sample. Any other `CatclError` stops the run.

    Example:
        >>> import cosmosis_catcl as catcl
        >>> issubclass(catcl.SampleError, catcl.CatclError)
        True
    """


def _require_positive(name: str, table: FloatArray) -> None:
    if not np.all(np.isfinite(table) & (table > 0)):
        raise SampleError(f"the {name} is not finite and positive")


@dataclass(frozen=True, eq=False)
class Power:
    """A matter power spectrum, shape (n_z, n_k), on ascending z and k."""

    z: FloatArray
    k: FloatArray
    values: FloatArray

    @cached_property
    def _spline(self) -> NdBSpline:
        _require_positive("matter power spectrum", self.values)
        degrees = min(3, len(self.z) - 1), 3
        fit = RectBivariateSpline(
            np.log1p(self.z), np.log(self.k), np.log(self.values), kx=degrees[0], ky=degrees[1]
        )
        *knots, coefficients = fit.tck
        return NdBSpline(tuple(knots), coefficients.reshape(self.values.shape), degrees)

    def __call__(self, k: FloatArray, z: FloatArray) -> FloatArray:
        """P(k, z). Past the table it is a power law in k, and grows as in the matter era."""
        log_k, log_z = np.broadcast_arrays(np.log(k), np.log1p(z))
        inside_k = np.clip(log_k, *np.log(self.k[[0, -1]]))
        inside_z = np.minimum(log_z, np.log1p(self.z[-1]))
        points = np.stack([inside_z, inside_k], axis=-1)
        log_p = self._spline(points) - 2 * (log_z - inside_z)
        beyond = log_k != inside_k
        log_p[beyond] += self._spline(points[beyond], nu=(0, 1)) * (log_k - inside_k)[beyond]
        return np.exp(log_p)

    def rows(self, log_k: FloatArray, z: FloatArray) -> FloatArray:
        """The same P(k, z) several times faster, where row i of `log_k` is all at redshift z[i]."""
        if len(self.z) < 4:
            return self(np.exp(log_k), z[:, None])
        _require_positive("matter power spectrum", self.values)
        knots, log_p = np.log(self.k), np.log(self.values)
        log_z, table_z = np.log1p(z), np.log1p(self.z)
        inside_z = np.minimum(log_z, table_z[-1])
        weights = Spline(table_z, np.eye(len(table_z)))(inside_z)
        curvature = second_derivatives(knots, log_p.T).T
        values = evaluate_rows(knots, weights @ log_p, weights @ curvature, log_k)
        values -= 2 * (log_z - inside_z)[:, None]
        return np.exp(values, out=values)


@dataclass(frozen=True, eq=False)
class Growth:
    """The linear growth factor D, of any normalisation, and rate f, on ascending z."""

    z: FloatArray
    factor: FloatArray
    rate: FloatArray

    @classmethod
    def from_power(cls, power: Power) -> "Growth":
        """The growth of `power` at k = 0.003 / Mpc, a scale that is linear in any model."""
        log_z = np.log1p(power.z)
        factor = np.sqrt(power(np.array(0.003), power.z))
        return cls(power.z, factor, -CubicSpline(log_z, np.log(factor))(log_z, 1))

    def __call__(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """D, which is 1 today, and f. Past the table, D falls as in the matter era."""
        _require_positive("growth factor", self.factor)
        spline = Spline(np.log1p(self.z), np.column_stack([np.log(self.factor), self.rate]))
        inside = np.log1p(np.minimum(z, self.z[-1]))
        log_factor, rate = spline(np.append(0, inside)).T
        return np.exp(log_factor[1:] - log_factor[0] - (np.log1p(z) - inside)), rate[1:]


@dataclass(frozen=True, eq=False)
class Expansion:
    """H / c in 1 / Mpc, on ascending z."""

    z: FloatArray
    hubble: FloatArray

    def __call__(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The radial comoving distance, and H / c."""
        _require_positive("expansion rate", self.hubble)
        slope, log_z = Spline(np.log1p(self.z), (1 + self.z) / self.hubble), np.log1p(z)
        distance = slope.integral(np.append(0, log_z))
        return (distance[1:] - distance[0]).reshape(np.shape(z)), (1 + z) / slope(log_z)


@dataclass(frozen=True, eq=False)
class Universe:
    """The tables and parameters that a projection needs.

    `omega_m` includes the density `omega_nu` of the massive neutrinos. `massive_species` of them
    stream freely in the spectra; a fitting formula has none that do.
    """

    h: float
    omega_m: float
    omega_b: float
    omega_k: float
    expansion: Expansion
    growth: Growth
    linear: Power
    nonlinear: Power
    omega_nu: float = 0.0
    massive_species: int = 0

    @property
    def has_free_streaming(self) -> bool:
        return self.omega_nu > 0 and self.massive_species > 0

    def cold_over_total(self, k: FloatArray, z: FloatArray) -> FloatArray:
        """The density contrast of cold matter and baryons over that of all matter.

        Neutrinos of mass m cluster as 1 / (1 + 1.5 x + x^2) times the cold matter, where x is k
        over their free-streaming wavenumber, which goes as m sqrt(omega_m h^2 / (1 + z)). The two
        constants are fitted to CAMB. The species are taken to have equal masses.
        """
        mass = 93.14 * self.omega_nu * self.h**2 / self.massive_species
        x = k / (1.2 * mass * self.h * np.sqrt(self.omega_m / (1 + z)))
        return 1 / (1 - self.omega_nu / self.omega_m * (1 - 1 / (1 + x * (1.5 + x))))

    @property
    def curvature(self) -> float:
        """K in 1 / Mpc^2, positive if closed."""
        return -self.omega_k * (self.h / HUBBLE_DISTANCE) ** 2

    def transverse(self, chi: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The transverse comoving distance at radial distance `chi`, and its derivative."""
        angle = np.emath.sqrt(self.curvature) * chi
        return chi * np.sinc(angle / np.pi).real, np.cos(angle).real
