"""The super-sample and connected non-Gaussian covariance of shear and clustering spectra.

Both are Limber integrals of pyccl's halo model:

    ssc: dchi W_a W_b W_c W_d / chi^4 * R_ab(k) R_cd(k') * variance of the density in the footprint
    cng: dchi W_a W_b W_c W_d / chi^6 * T(k, k') / area of the footprint

With linear bias one response R and one trispectrum T serve every pair of pairs, so all of them
are summed at once, where pyccl's own integrals would take each in turn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyccl
from pyccl import halos

from ..arrays import FloatArray
from ..errors import CatclError
from ..estimator.results import Measurement, Pair, modes
from .exact.cosmology import tabulate
from .limber import angular_factors
from .multipoles import Multipoles
from .overlap import overlap_variance
from .radial import RadialGrid
from .tracers import TRACER_KINDS, LineOfSight, Physics, Term, number_tracers

TERMS = {"ssc": "super-sample", "cng": "connected non-Gaussian"}
HALO_KINDS = ("shear", "clustering")

#: Wavenumbers in 1 / Mpc, as logarithms. The response has baryon wiggles to follow.
_RESPONSE_K, _TRISPECTRUM_K = (np.linspace(np.log(1e-4), np.log(200), n) for n in (400, 80))
#: Nearer than this, in Mpc, even the lowest multipoles resolve every halo, and add nothing.
_MIN_DISTANCE = 0.1


class NonGaussian:
    """The terms to add to a covariance. Building this checks the request, and is quick.

    Args:
        terms: Among `TERMS`.
        kinds: The kind of each field.
        nz: Redshifts and n(z) of each shear and clustering field.
        biases: The linear bias of each clustering field.
    """

    def __init__(
        self,
        terms: Sequence[str],
        cosmology: pyccl.Cosmology,
        kinds: Mapping[str, str],
        nz: Mapping[str, tuple[FloatArray, FloatArray]],
        biases: Mapping[str, float],
    ) -> None:
        if not terms or not set(terms) <= set(TERMS):
            raise CatclError(f"the terms are {' and '.join(TERMS)}, not {' '.join(terms)!r}")
        modelled = [name for name, kind in kinds.items() if kind in HALO_KINDS]
        if not modelled:
            raise CatclError("only shear and clustering fields have a halo model; there are none")
        for name in modelled:
            if name not in nz:
                raise CatclError(f"[{name}] needs nz for the non-Gaussian covariance")
            if kinds[name] == "clustering" and not np.isfinite(biases.get(name, np.nan)):
                raise CatclError(f"[{name}] needs a bias for the non-Gaussian covariance")
        self._terms, self._cosmology = [term for term in TERMS if term in terms], cosmology
        self._tracers = number_tracers((name, kinds[name], nz[name]) for name in modelled)
        self._biases = {n: biases[n] if kinds[n] == "clustering" else 0.0 for n in modelled}

    def add_to(self, measurement: Measurement) -> Measurement:
        """The measurement with the terms added. A new warning names any spectra left without."""
        if measurement.covariance is None:
            raise CatclError("non-Gaussian terms need a Gaussian covariance to be added to")
        covariance = self.covariance(measurement)
        covariance += measurement.covariance
        added = " and ".join(TERMS[term] for term in self._terms)
        warnings = measurement.warnings
        if others := [name for name in measurement.fields if name not in self._biases]:
            warnings += (
                f"Spectra with {', '.join(others)} have a Gaussian covariance only: the {added} "
                "covariance has a halo model for shear and clustering alone.",
            )
        method = f"{measurement.covariance_method}, plus {added} terms"
        return replace(
            measurement, covariance=covariance, covariance_method=method, warnings=warnings
        )

    def covariance(self, measurement: Measurement) -> FloatArray:
        """The non-Gaussian terms alone, shape (n_points, n_points), in the data vector's order."""
        total = np.zeros((len(measurement.data_vector),) * 2)
        pairs = [pair for pair in measurement.spectra if set(pair) <= set(self._biases)]
        if not pairs:
            return total
        multipoles = Multipoles(measurement.lmax_window)
        rows, windows = zip(*(_windows(measurement, p, multipoles) for p in pairs), strict=True)
        z, chi, dchi, kernels = self._line_of_sight()
        a, k = 1 / (1 + z), (multipoles.nodes + 0.5) / chi[:, None]
        products = np.array([kernels[first] * kernels[second] for first, second in pairs]).T
        products *= (np.sqrt(dchi) / chi**2)[:, None]
        weights = products[:, :, None] * products[:, None, :]
        model = _HaloModel(self._cosmology, a.min())
        ell = np.arange(measurement.lmax_mask + 1)

        # Each term gives a pair's covariance at the nodes with itself and all later pairs.
        terms = []
        if "ssc" in self._terms:
            linear = self._cosmology.linear_matter_power
            shell_spectra = np.array(
                [linear((ell + 0.5) / r, x) / r**2 for r, x in zip(chi, a, strict=True)]
            )
            ssc = weights * overlap_variance(measurement, pairs, shell_spectra)
            response, power = model.response(k, a)
            # Galaxy overdensity is relative to the mean in the footprint, which responds too.
            bias_sums = np.array([self._biases[x] + self._biases[y] for x, y in pairs])
            responses = response - bias_sums[:, None, None] * power
            terms.append(lambda p: responses[p].T @ (ssc[:, p, p:].T[..., None] * responses[p:]))
        if "cng" in self._terms:
            inverse_area = overlap_variance(measurement, pairs, np.ones((1, len(ell))))
            cng = weights * inverse_area / chi[:, None, None] ** 2
            trispectrum = model.trispectrum(k, a)
            terms.append(lambda p: np.tensordot(cng[:, p, p:].T, trispectrum, 1))
        for p in range(len(pairs)):
            for q, at_nodes in enumerate(np.sum([term(p) for term in terms], axis=0), start=p):
                block = windows[p] @ at_nodes @ windows[q].T
                total[rows[p], rows[q]] = (block + block.T) / 2 if p == q else block
                total[rows[q], rows[p]] = total[rows[p], rows[q]].T
        return total

    def _line_of_sight(self) -> tuple[FloatArray, FloatArray, FloatArray, dict[str, FloatArray]]:
        """Redshift, distance and its step at each node, and each field's kernel."""
        distributions = [tracer.distribution for tracer in self._tracers if tracer.distribution]
        z_max = max(distribution.span(1e-5)[1] for distribution in distributions) + 0.1
        grid = RadialGrid.resolving([(distribution, 3e-3) for distribution in distributions], z_max)
        line = LineOfSight(tabulate(self._cosmology), grid)
        far_enough = line.chi > _MIN_DISTANCE
        kernels = {}
        for tracer in self._tracers:
            assert tracer.distribution is not None
            fractions = tracer.distribution.fractions(grid.edges)
            (component,) = TRACER_KINDS[tracer.kind].components(line, fractions, Physics())
            bias = self._biases[tracer.name] if tracer.kind == "clustering" else 1.0
            kernels[tracer.name] = bias * component.kernel[far_enough]
        return line.z[far_enough], line.chi[far_enough], line.dchi[far_enough], kernels


def _windows(
    measurement: Measurement, pair: Pair, multipoles: Multipoles
) -> tuple[slice, FloatArray]:
    """A pair's rows, and the matrix from its convergence or density spectrum at the nodes."""
    spins = [measurement.fields[name].spin for name in pair]
    true = "".join(modes(spin)[0] for spin in spins)
    shear = angular_factors(multipoles.nodes)[:, Term.SHEAR] / (multipoles.nodes + 0.5) ** 2
    spline = multipoles.interpolation(np.arange(measurement.lmax_window + 1.0))
    spline *= shear ** np.count_nonzero(spins)
    spectrum, zero_window = measurement[pair], np.zeros((len(measurement.bins), len(spline)))
    matrix = np.vstack(
        [spectrum.windows.get((c, true), zero_window) @ spline for c in spectrum.bandpowers]
    )
    start = next(rows.start for owner, _, rows in measurement.layout() if owner == pair)
    return slice(start, start + len(matrix)), matrix


class _HaloModel:
    """NFW halos at 200 times the mean density: Tinker et al. (2010) with Duffy et al. (2008)."""

    def __init__(self, cosmology: pyccl.Cosmology, a_min: float) -> None:
        concentration = halos.ConcentrationDuffy08(mass_def="200m")
        self._arguments: dict[str, Any] = {
            "cosmo": cosmology,
            "hmc": halos.HMCalculator(
                mass_function="Tinker10", halo_bias="Tinker10", mass_def="200m"
            ),
            "prof": halos.HaloProfileNFW(mass_def="200m", concentration=concentration),
            "a_arr": np.linspace(0.99 * a_min, 1, 24),
        }

    def response(self, k: FloatArray, a: FloatArray) -> tuple[FloatArray, FloatArray]:
        """dP / d(background density), and P, at k of shape (n_a, n_ell)."""
        # pyccl's second response, with one number-counts tracer of bias 1, is the first minus P.
        table = halos.halomod_Tk3D_SSC_linear_bias(
            **self._arguments, lk_arr=_RESPONSE_K, is_number_counts3=True, extrap_pk=True
        )
        a_arr, lk_arr, _, (matter, number_counts) = table.get_spline_arrays()
        response, power = (
            pyccl.Pk2D(a_arr=a_arr, lk_arr=lk_arr, pk_arr=np.log(values), extrap_order_hik=1)
            for values in (matter, matter - number_counts)
        )
        nodes = list(zip(k, a, strict=True))
        return np.array([response(*n) for n in nodes]), np.array([power(*n) for n in nodes])

    def trispectrum(self, k: FloatArray, a: FloatArray) -> FloatArray:
        """The one- to four-halo terms at k of shape (n_a, n_ell); shape (n_a, n_ell, n_ell)."""
        table = halos.halomod_Tk3D_cNG(
            **self._arguments, lk_arr=_TRISPECTRUM_K, use_log=True, separable_growth=True
        )
        return np.array([table(*node) for node in zip(k, a, strict=True)])
