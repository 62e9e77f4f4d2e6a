"""The angular power spectra of every pair of tracers.

Spectra use Limber's approximation with the non-linear P(k), or the linear one for velocities. Where
the full Bessel integral is needed, only the linear part takes it:

    C_l = C_l(Limber) - C_l(Limber, linear) + C_l(Bessel, linear)

See "Projection and windows" in docs/theory.md.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from .bessel import Bessel
from .limber import Limber, contract
from .multipoles import Multipoles
from .radial import RadialGrid
from .tracers import MODELS, Z_CMB, LineOfSight, Nuisance, Physics, Term, Tracer
from .universe import SampleError, Universe

if TYPE_CHECKING:
    import pyccl

#: How many cosmologies are cached. A fast-slow sampler alternates between two or three.
CACHED_COSMOLOGIES = 4


class _LimberTables:
    """The line of sight and the Limber integrands of one cosmology, the latter built on demand."""

    def __init__(self, universe: Universe, grid: RadialGrid, ell: FloatArray) -> None:
        self.line, self._ell = LineOfSight(universe, grid.cut(universe.expansion.z[-1])), ell

    @cached_property
    def linear(self) -> Limber:
        return Limber(self.line, self.line.universe.linear, self._ell)

    @cached_property
    def nonlinear(self) -> Limber:
        return Limber(self.line, self.line.universe.nonlinear, self._ell)


class Projector:
    """Computes the E-mode or scalar spectrum of every pair of `tracers` at `multipoles.nodes`."""

    def __init__(self, tracers: Sequence[Tracer], lmax: int, physics: Physics) -> None:
        self.tracers, self._physics = tracers, physics
        self.multipoles = Multipoles(lmax, physics.l_limber)
        ell = self.multipoles.nodes
        tolerances = [
            (tracer.distribution, MODELS[tracer.kind].tolerance or 0)
            for tracer in tracers
            if tracer.distribution is not None
        ]
        # The margin leaves room for photo-z shifts and stretches.
        ends = [1.25 * distribution.span(1e-7)[1] + 0.2 for distribution, _ in tolerances]
        self.z_max = max(ends) if len(tolerances) == len(tracers) else Z_CMB
        self._grid = RadialGrid.resolving(tolerances, self.z_max)
        self._velocity = np.array([MODELS[tracer.kind].velocity for tracer in tracers])
        if physics.l_limber is None:
            self._exact_pairs = self._velocity | self._velocity[:, None]
            self._n_exact = len(ell) if self._velocity.any() else 0
        else:
            self._exact_pairs = np.ones((len(tracers), len(tracers)), bool)
            self._n_exact = int(np.sum(ell < physics.l_limber))
        self.needs_linear = bool(self._n_exact or self._velocity.any())
        self._bessel = Bessel(self._grid, ell[: self._n_exact])
        self._cached_tables = lru_cache(CACHED_COSMOLOGIES)(self._make_tables)

    def _make_tables(self, universe: Universe) -> _LimberTables:
        power_z_max = min(universe.linear.z[-1], universe.nonlinear.z[-1])
        for tracer in self.tracers:
            for table, z_end, tail, for_cmb in (
                ("distances", universe.expansion.z[-1], 3e-4, Z_CMB),
                ("power spectra", power_z_max, 1e-2, 3.0),
            ):
                needed = tracer.distribution.span(tail)[1] if tracer.distribution else for_cmb
                if z_end < needed * (1 - 1e-6):
                    raise CatclError(
                        f"the {table} end at z = {z_end:.4g}, but {tracer.name} needs them to "
                        f"z = {needed:.4g}; raise the zmax of the module that computes them"
                    )
        return _LimberTables(universe, self._grid, self.multipoles.nodes)

    def __call__(self, universe: Universe, nuisance: Nuisance) -> FloatArray:
        """Spectra of shape (n_nodes, n_tracers, n_tracers)."""
        tables = self._cached_tables(universe)
        kernels = np.zeros((len(Term), len(self.tracers), len(tables.line.z)))
        for field, tracer in enumerate(self.tracers):
            for term, kernel in tracer.kernels(tables.line, nuisance, self._physics).items():
                kernels[term, field] = kernel
        if not np.isfinite(kernels).all():
            raise SampleError("a radial kernel is not finite")
        transfers = tables.nonlinear.transfers(kernels)
        if self._velocity.any():
            transfers[:, self._velocity] = tables.linear.transfers(kernels[:, self._velocity])
        spectra = contract(transfers)
        if self._n_exact:
            # Only the linear part is projected exactly (Fang, Krause, Eifler & MacCrann 2020).
            exact = contract(self._bessel.transfers(tables.line, kernels))
            limber = contract(tables.linear.transfers(kernels)[: self._n_exact])
            low = spectra[: self._n_exact]
            low[:] = np.where(self._exact_pairs, (low - limber) + exact, low)
        return spectra

    def at_every_ell(self, spectra: FloatArray, lmax: int) -> FloatArray:
        """Interpolate `spectra` from the nodes, to shape (n_tracers, n_tracers, lmax + 1)."""
        return spectra.T @ self.multipoles.interpolation(np.arange(lmax + 1.0)).T


def angular_spectra(
    cosmology: "pyccl.Cosmology",
    tracers: Sequence[Tracer],
    lmax: int,
    nuisance: Nuisance | None = None,
    physics: Physics | None = None,
) -> FloatArray:
    """E-mode and scalar spectra of shape (n_tracers, n_tracers, lmax + 1)."""
    from .cosmology import tabulate

    projector = Projector(tracers, lmax, physics or Physics())
    spectra = projector(tabulate(cosmology, projector.z_max), nuisance or {})
    return projector.at_every_ell(spectra, lmax)
