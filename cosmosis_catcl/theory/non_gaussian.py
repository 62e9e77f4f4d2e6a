"""The super-sample and connected non-Gaussian covariance of shear and clustering spectra.

Both are Limber integrals of the halo model:

    ssc: dchi W_a W_b W_c W_d / chi^4 * R_ab(k) R_cd(k') * variance of the density in the footprint
    cng: dchi W_a W_b W_c W_d / chi^6 * T(k, k') / area of the footprint

With linear bias one response R and one trispectrum T serve every pair of pairs, so all of them
are summed at once, where pyccl's own integrals would take each in turn.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pyccl

from ..arrays import BoolArray, FloatArray
from ..errors import CatclError
from ..estimator.results import Measurement, Pair, modes
from .exact.cosmology import tabulate
from .halo_model import HaloModel
from .limber import angular_factors
from .multipoles import Multipoles
from .overlap import overlap_variance
from .radial import RadialGrid
from .tracers import TRACER_KINDS, LineOfSight, Physics, Term, number_tracers

TERMS = {"ssc": "super-sample", "cng": "connected non-Gaussian"}

#: Nearer than this, in Mpc, even the lowest multipoles resolve every halo, and add nothing.
_MIN_DISTANCE = 0.1


class NonGaussian:
    """The terms to add to a covariance. Building this checks the request, and is quick.

    Args:
        terms: Among `TERMS`.
        kinds: The kind of each field that gets them: ``shear`` or ``clustering``.
        nz: Redshifts and n(z) of each of those.

    Attributes:
        words: The names of the terms, for messages.
    """

    def __init__(
        self,
        terms: Sequence[str],
        cosmology: pyccl.Cosmology,
        kinds: Mapping[str, str],
        nz: Mapping[str, tuple[FloatArray, FloatArray]],
    ) -> None:
        if not terms or not set(terms) <= set(TERMS):
            raise CatclError(f"the terms are {' and '.join(TERMS)}, not {' '.join(terms)!r}")
        if not kinds:
            raise CatclError("only shear and clustering fields have a halo model; there are none")
        for name in kinds:
            if name not in nz:
                raise CatclError(f"[{name}] needs nz for the non-Gaussian covariance")
        self._terms, self._cosmology = [term for term in TERMS if term in terms], cosmology
        self._tracers = number_tracers((name, kind, nz[name]) for name, kind in kinds.items())
        self.words = " and ".join(TERMS[term] for term in self._terms)

    def matter_spectrum(self, name: str, ell: FloatArray) -> tuple[FloatArray, float]:
        """A clustering field's spectrum for a bias of 1, and its mean distance in Mpc."""
        z, chi, dchi, kernels = self._line_of_sight
        weights, power = kernels[name] ** 2 * dchi / chi**2, self._cosmology.nonlin_matter_power
        shells = [power((ell + 0.5) / r, 1 / (1 + x)) for r, x in zip(chi, z, strict=True)]
        return weights @ shells, float(np.average(chi, weights=kernels[name] * dchi))

    def covariance(
        self, measurement: Measurement, biases: Mapping[str, float], kept: BoolArray | None = None
    ) -> FloatArray:
        """The terms (n_points, n_points), for the linear bias of each clustering field.

        Given `kept`, which marks whole spectra of the data vector, they cover only those points.
        """
        z, chi, dchi, kernels = self._line_of_sight
        kernels = {name: biases.get(name, 1.0) * kernel for name, kernel in kernels.items()}
        kept = np.ones(len(measurement.data_vector), bool) if kept is None else kept
        total = np.zeros((np.count_nonzero(kept),) * 2)
        pairs = [pair for pair in measurement.spectra if set(pair) <= set(kernels)]
        if not pairs:
            return total
        multipoles = Multipoles(measurement.lmax_window)
        rows, windows = zip(*_windows(measurement, pairs, kept, multipoles), strict=True)
        a, k = 1 / (1 + z), (multipoles.nodes + 0.5) / chi[:, None]
        products = np.array([kernels[first] * kernels[second] for first, second in pairs]).T
        products *= (np.sqrt(dchi) / chi**2)[:, None]
        weights = products[:, :, None] * products[:, None, :]
        model = HaloModel(self._cosmology, 0.99 * a.min())
        ell = np.arange(measurement.lmax_mask + 1)

        ssc = cng = None
        if "ssc" in self._terms:
            linear = self._cosmology.linear_matter_power
            shell_spectra = np.array(
                [linear((ell + 0.5) / r, x) / r**2 for r, x in zip(chi, a, strict=True)]
            )
            ssc = weights * overlap_variance(measurement, pairs, shell_spectra)
            response, power = model.response(k, a)
            # Galaxy overdensity is relative to the mean in the footprint, which responds too.
            bias_sums = np.array([biases.get(x, 0) + biases.get(y, 0) for x, y in pairs])
            responses = [
                (response - bias_sum * power) @ window.T
                for bias_sum, window in zip(bias_sums, windows, strict=True)
            ]
        if "cng" in self._terms:
            inverse_area = overlap_variance(measurement, pairs, np.ones((1, len(ell))))
            cng = weights * inverse_area / chi[:, None, None] ** 2
            trispectrum = model.trispectrum(k, a)
        for p, window in enumerate(windows):
            if cng is not None:  # With this pair's bins, and the nodes of itself and later pairs.
                at_nodes = np.tensordot(cng[:, p, p:].T, window @ trispectrum, 1)
            for q in range(p, len(pairs)):
                block = np.zeros((len(window), len(windows[q])))
                if cng is not None:
                    block += at_nodes[q - p] @ windows[q].T
                if ssc is not None:
                    block += responses[p].T * ssc[:, p, q] @ responses[q]
                total[rows[p], rows[q]] = (block + block.T) / 2 if p == q else block
                total[rows[q], rows[p]] = total[rows[p], rows[q]].T
        return total

    @cached_property
    def _line_of_sight(self) -> tuple[FloatArray, FloatArray, FloatArray, dict[str, FloatArray]]:
        """Redshift, distance and its step at each node, and each kernel for a bias of 1."""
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
            kernels[tracer.name] = component.kernel[far_enough]
        return line.z[far_enough], line.chi[far_enough], line.dchi[far_enough], kernels


def _windows(
    measurement: Measurement, pairs: Sequence[Pair], kept: BoolArray, multipoles: Multipoles
) -> Iterator[tuple[slice, FloatArray]]:
    """Each pair's rows among those `kept`, and the matrix from its spectrum at the nodes.

    That is the spectrum of the convergence or the density.
    """
    shear = angular_factors(multipoles.nodes)[:, Term.SHEAR] / (multipoles.nodes + 0.5) ** 2
    spline = multipoles.interpolation(np.arange(measurement.lmax_window + 1.0))
    zero, spectra = np.zeros((len(measurement.bins), len(spline))), list(measurement.layout())
    for pair in pairs:
        spins = [measurement.fields[name].spin for name in pair]
        true = "".join(modes(spin)[0] for spin in spins)
        own = {c: rows.start for owner, c, rows in spectra if owner == pair and kept[rows.start]}
        matrix = np.vstack([measurement[pair].windows.get((c, true), zero) @ spline for c in own])
        start = np.count_nonzero(kept[: min(own.values())])
        yield slice(start, start + len(matrix)), matrix * shear ** np.count_nonzero(spins)
