"""The angular spectra of a set of fields."""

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

#: Universes remembered. A fast-slow sampler goes back and forth between two or three.
REMEMBERED = 4


class _LimberTables:
    """What a projection needs of one universe, each part computed when first asked for."""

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
        needs = [
            (tracer.distribution, MODELS[tracer.kind].tolerance or 0)
            for tracer in tracers
            if tracer.distribution is not None
        ]
        # The margin leaves room for photo-z shifts and stretches.
        ends = [1.25 * distribution.span(1e-7)[1] + 0.2 for distribution, _ in needs]
        self.z_max = max(ends) if len(needs) == len(tracers) else Z_CMB
        self._grid = RadialGrid.resolving(needs, self.z_max)
        self._velocity = np.array([MODELS[tracer.kind].velocity for tracer in tracers])
        if physics.l_limber is None:
            self._exact_pairs = self._velocity | self._velocity[:, None]
            self._n_exact = len(ell) if self._velocity.any() else 0
        else:
            self._exact_pairs = np.ones((len(tracers), len(tracers)), bool)
            self._n_exact = int(np.sum(ell < physics.l_limber))
        self.needs_linear = bool(self._n_exact or self._velocity.any())
        self._bessel = Bessel(self._grid, ell[: self._n_exact])
        self._scene = lru_cache(REMEMBERED)(self._new_scene)

    def _new_scene(self, universe: Universe) -> _LimberTables:
        powers = min(universe.linear.z[-1], universe.nonlinear.z[-1])
        for tracer in self.tracers:
            for table, reach, tail, for_cmb in (
                ("distances", universe.expansion.z[-1], 3e-4, Z_CMB),
                ("power spectra", powers, 1e-2, 3.0),
            ):
                needed = tracer.distribution.span(tail)[1] if tracer.distribution else for_cmb
                if reach < needed * (1 - 1e-6):
                    raise CatclError(
                        f"the {table} end at z = {reach:.4g}, but {tracer.name} needs them to "
                        f"z = {needed:.4g}; raise the zmax of the module that computes them"
                    )
        return _LimberTables(universe, self._grid, self.multipoles.nodes)

    def __call__(self, universe: Universe, nuisance: Nuisance) -> FloatArray:
        """Spectra of shape (n_nodes, n_probes, n_probes)."""
        scene = self._scene(universe)
        kernels = np.zeros((len(Term), len(self.tracers), len(scene.line.z)))
        for field, tracer in enumerate(self.tracers):
            for term, kernel in tracer.kernels(scene.line, nuisance, self._physics).items():
                kernels[term, field] = kernel
        if not np.isfinite(kernels).all():
            raise SampleError("a radial kernel is not finite")
        legs = scene.nonlinear.legs(kernels)
        if self._velocity.any():
            legs[:, self._velocity] = scene.linear.legs(kernels[:, self._velocity])
        spectra = contract(legs)
        if self._n_exact:
            # Only the linear part is projected exactly (Fang, Krause, Eifler & MacCrann 2020).
            exact = contract(self._bessel.legs(scene.line, kernels))
            limber = contract(scene.linear.legs(kernels)[: self._n_exact])
            low = spectra[: self._n_exact]
            low[:] = np.where(self._exact_pairs, (low - limber) + exact, low)
        return spectra

    def at_every_ell(self, spectra: FloatArray, lmax: int) -> FloatArray:
        """`spectra` from the nodes to shape (n_probes, n_probes, lmax + 1)."""
        return spectra.T @ self.multipoles.interpolation(np.arange(lmax + 1.0)).T


def angular_spectra(
    cosmology: "pyccl.Cosmology",
    tracers: Sequence[Tracer],
    lmax: int,
    nuisance: Nuisance | None = None,
    physics: Physics | None = None,
) -> FloatArray:
    """E-mode and scalar spectra of shape (n_probes, n_probes, lmax + 1)."""
    from .cosmology import tabulate

    projector = Projector(tracers, lmax, physics or Physics())
    spectra = projector(tabulate(cosmology, projector.z_max), nuisance or {})
    return projector.at_every_ell(spectra, lmax)
