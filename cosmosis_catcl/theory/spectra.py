"""The angular power spectra of every pair of tracers.

Spectra use Limber's approximation with the non-linear P(k), or the linear one for velocities. Below
`l_limber`, and at any l for velocities, the linear part takes the full Bessel integral instead
(Fang, Krause, Eifler & MacCrann 2020):

    C_l = C_l(Limber) + C_l(Bessel, linear) - C_l(Limber, linear)

Both linear terms take P(k, z) as D(z)^2 times the shape that it has at the fields' mean redshift.
That approximation fails for a thin slice on non-linear scales too, so its density takes the shape
of the non-linear P(k) in both. See "Projection and windows" in docs/theory.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import TYPE_CHECKING
from weakref import WeakSet

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from .bessel import Bessel
from .limber import LimberGrid, limber_spectra
from .models import ChosenModels, ModelCatalog
from .multipoles import Multipoles, sparser
from .radial import Distribution, RadialGrid
from .tracers import (
    COLD,
    LINEAR_OPERATORS,
    MATTER,
    VELOCITY,
    LineOfSight,
    Nuisance,
    Physics,
    Term,
    TracedField,
    Tracer,
)
from .universe import SampleError, Universe

if TYPE_CHECKING:
    import pyccl

#: How many cosmologies are cached. A fast-slow sampler alternates between two or three.
CACHED_COSMOLOGIES = 4
#: When a field's n(z) outgrows the grid, the new grid still resolves this many earlier ones.
KEPT_NZ = 3
#: From this multipole up, Limber's approximation to the redshift-space distortions is a few parts
#: in 10^4 of a spectrum, far less than its own error. It is slow, so such an `l_limber` omits it.
UNDISTORTED_FROM = 100
#: The range of the N5K challenge (arXiv:2212.04291).
CLUSTERING_L_LIMBER = 200
#: A clustering field is a thin slice if its n(z) is narrower than this, and has this `l_limber`.
THIN_SLICE, THIN_L_LIMBER = 0.03, 2000
#: The kinds of field that need no wide range of distances in the Bessel integral.
DISTANT_KINDS = {"shear", "clustering", "cmb_convergence"}


@dataclass(frozen=True, eq=False)
class Spectra:
    """Angular power spectra at the multipole nodes, shape (n_nodes, n_tracers, n_tracers).

    `e` holds the E-mode and scalar spectra. `b` holds BB, or is None if no model has B modes.
    `beyond_limber` is the part of `e` that Limber's approximation lacks, or None if that is used.
    """

    e: FloatArray
    b: FloatArray | None = None
    beyond_limber: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class _LinearTables:
    """One cosmology's linear power, where the Bessel integral and where Limber's need it."""

    bessel: FloatArray
    grid: LimberGrid
    limber: FloatArray


def is_thin(tracer: Tracer) -> bool:
    distribution = tracer.distribution
    return tracer.kind == "clustering" and bool(distribution and distribution.width < THIN_SLICE)


def _with_nonlinear_shape(field: TracedField, universe: Universe) -> TracedField:
    """The field with its density times the root of the non-linear P(k) over the linear one."""
    log_k, z = np.linspace(-7, 7, 400), np.array([field.fractions @ field.line.z])
    root = np.sqrt(universe.nonlinear.rows(log_k[None], z) / universe.linear.rows(log_k[None], z))

    def factor(k: FloatArray) -> FloatArray:
        return np.interp(np.log(k), log_k, root[0])

    components = [
        replace(c, k_factor=factor) if c.term == Term.DENSITY and c.k_factor is None else c
        for c in field.components
    ]
    return replace(field, components=components)


def usual_l_limber(tracers: Sequence[Tracer]) -> int | None:
    """The least `l_limber` that is chosen for these fields. Only clustering always needs one."""
    if any(map(is_thin, tracers)):
        return THIN_L_LIMBER
    return CLUSTERING_L_LIMBER if any(tracer.kind == "clustering" for tracer in tracers) else None


class Projector:
    """Computes the spectra of every pair of `tracers` at `multipoles.nodes`.

    The nodes go on beyond `lmax` to the `reach` of the windows' tail, if they have one.
    """

    def __init__(
        self, tracers: Sequence[Tracer], lmax: int, physics: Physics, reach: int = 0
    ) -> None:
        self.tracers, self._physics = tracers, physics
        self.multipoles = Multipoles(lmax, physics.l_limber, reach)
        ell, l_limber = self.multipoles.nodes, physics.l_limber or 0
        kinds = [tracer.traces for tracer in tracers]
        velocity = np.array([k.radial or (k.velocity and physics.l_limber != 0) for k in kinds])
        # The tail's nodes are too few for the spectra to change method among them.
        below = (ell < l_limber) | (l_limber > lmax)
        exact = below[:, None, None] | velocity | velocity[:, None]
        self._exact = exact[exact.any(axis=(1, 2))]
        self._distorted = physics.rsd and l_limber < UNDISTORTED_FROM
        self._thin = [is_thin(tracer) for tracer in tracers]
        self._exact_ell = ell[: len(self._exact)]
        self._to_nodes: FloatArray = np.eye(len(self._exact))
        if len(self._exact) and not (self._distorted or velocity.any() or any(self._thin)):
            self._exact_ell, self._to_nodes = sparser(self._exact_ell)
        self.needs_linear = any(kind.velocity or kind.radial for kind in kinds)
        self._resolved = {t: [t.distribution] for t in tracers if t.distribution is not None}
        means = [distributions[0].mean for distributions in self._resolved.values()]
        self._mean_z = np.array([np.mean(means or [2.0])])
        self._make_grid()

    def _make_grid(self) -> None:
        """Choose the nodes in redshift for every n(z) in `_resolved`."""
        tolerances = [
            (distribution, tracer.traces.tolerance or 0)
            for tracer, distributions in self._resolved.items()
            for distribution in distributions
        ]
        self._checked = WeakSet(distribution for distribution, _ in tolerances)
        # The margin leaves room for photo-z shifts and stretches.
        ends = [1.25 * distribution.span(1e-7)[1] + 0.2 for distribution, _ in tolerances]
        self.z_max = max(ends + [t.traces.z_max for t in self.tracers if t not in self._resolved])
        distorted = [
            distribution
            for tracer, distributions in self._resolved.items()
            if self._distorted and tracer.kind == "clustering"
            for distribution in distributions
        ]
        lowest_ell = max(self._physics.l_limber or 0, 2)
        self._grid = RadialGrid.resolving(tolerances, self.z_max, distorted, lowest_ell)
        if len(self._exact):
            wide = not {tracer.kind for tracer in self.tracers} <= DISTANT_KINDS
            self._bessel = Bessel((one for one, _ in tolerances), self._exact_ell, wide)
            self._linear_tables = lru_cache(CACHED_COSMOLOGIES)(self._make_linear_tables)
        self._limber_grid = lru_cache(CACHED_COSMOLOGIES)(self._make_limber_grid)
        # The redshifts to which each tracer needs the distances, and the power spectra.
        self._reach = {t.name: (t.traces.z_max, min(t.traces.z_max, 3.0)) for t in self.tracers} | {
            tracer.name: (distributions[-1].span(3e-4)[1], distributions[-1].span(1e-2)[1])
            for tracer, distributions in self._resolved.items()
        }

    def _refine_grid(self, fields: Sequence[TracedField]) -> bool:
        """Remake the grid if a sample has an n(z) that it does not resolve, and say if it was."""
        refine = False
        for field in fields:
            if field.distribution is None or field.distribution in self._checked:
                continue
            self._checked.add(field.distribution)
            tolerance = field.tracer.traces.tolerance or 0
            if not self._grid.resolves(field.distribution, tolerance):
                first, *later = self._resolved[field.tracer]
                self._resolved[field.tracer] = [first, *later[-KEPT_NZ:], field.distribution]
                refine = True
        if refine:
            self._make_grid()
        return refine

    def _make_limber_grid(self, universe: Universe) -> LimberGrid:
        ends = universe.expansion.z[-1], min(universe.linear.z[-1], universe.nonlinear.z[-1])
        for name, reach in self._reach.items():
            for table, z_end, needed in zip(
                ("distances", "power spectra"), ends, reach, strict=True
            ):
                if z_end < needed * (1 - 1e-6):
                    raise CatclError(
                        f"the {table} end at z = {z_end:.4g}, but {name} needs them to "
                        f"z = {needed:.4g}; raise the zmax of the module that computes them"
                    )
        return LimberGrid(LineOfSight(universe, self._grid.cut(ends[0])), self.multipoles.nodes)

    def _make_linear_tables(self, universe: Universe) -> _LinearTables:
        line, bessel = self._limber_grid(universe).line, self._bessel.log_k
        grid = LimberGrid(line, self._exact_ell)
        log_k = np.concatenate([bessel.ravel(), grid.log_k.ravel()])
        power = universe.linear.rows(log_k[None], self._mean_z)[0]
        power /= np.interp(self._mean_z, line.z, line.growth) ** 2
        limber = power[bessel.size :].reshape(grid.log_k.shape) * line.growth[:, None] ** 2
        return _LinearTables(power[: bessel.size].reshape(bessel.shape), grid, limber)

    def _for_limber(self, fields: Sequence[TracedField]) -> Sequence[TracedField]:
        if self._distorted or not self._physics.rsd:
            return fields
        kept = ([c for c in field.components if c.term != Term.DISTORTION] for field in fields)
        return [replace(field, components=own) for field, own in zip(fields, kept, strict=True)]

    def _beyond_limber(self, universe: Universe, fields: Sequence[TracedField]) -> FloatArray:
        """What the Bessel integral adds to Limber's approximation, at every node."""
        tables = self._linear_tables(universe)
        fields = [
            _with_nonlinear_shape(field, universe) if thin else field
            for field, thin in zip(fields, self._thin, strict=True)
        ]

        def power(first: str, second: str) -> FloatArray | None:
            return tables.limber if {first, second} <= set(LINEAR_OPERATORS) else None

        error = self._bessel.spectra(tables.grid.line, fields, tables.bessel)
        error -= limber_spectra(tables.grid, self._for_limber(fields), power)
        added = np.zeros((len(self.multipoles.nodes), len(fields), len(fields)))
        added[: len(self._exact)] = self._exact * np.tensordot(self._to_nodes, error, 1)
        return added

    def __call__(
        self,
        universe: Universe,
        models: ChosenModels,
        distributions: Mapping[str, Distribution] | None = None,
    ) -> Spectra:
        """The spectra of one sample. `distributions` replace the n(z) of the tracers they name."""

        def make_fields() -> list[TracedField]:
            line, given = self._limber_grid(universe).line, distributions or {}
            return [models.field(tracer, line, given.get(tracer.name)) for tracer in self.tracers]

        fields = make_fields()
        if self._refine_grid(fields):
            fields = make_fields()
        for field in (field for field in fields if not field.tracer.traces.radial):
            if any(component.term == Term.RADIAL for component in field.components):
                raise CatclError(f"the kind {field.tracer.kind} has Term.RADIAL; set radial=True")
        grid = self._limber_grid(universe)
        matter = models.matter_power(grid)

        @cache
        def power(first: str, second: str) -> FloatArray | None:
            if COLD in (first, second):
                table = power(MATTER, second) if first == COLD else power(first, MATTER)
                return None if table is None else table * grid.cold_over_total
            if first not in LINEAR_OPERATORS or second not in LINEAR_OPERATORS:
                return models.operator_power(first, second, grid, matter)
            if VELOCITY not in (first, second):
                return matter
            return grid.linear if first == second else np.sqrt(np.abs(matter) * grid.linear)

        e_modes = limber_spectra(grid, self._for_limber(fields), power)
        for index, field in enumerate(fields):
            for table in models.auto_power(field, power):
                e_modes[:, index, index] += (grid.line.dchi / grid.line.chi**2) @ table
        b_modes = beyond_limber = None
        if not np.isfinite(e_modes).all():
            raise SampleError("an angular power spectrum is not finite")
        if len(self._exact):
            e_modes += (beyond_limber := self._beyond_limber(universe, fields))
        if models.has_b_modes:
            b_power = partial(models.b_mode_power, grid=grid)
            b_modes = limber_spectra(grid, self._for_limber(fields), b_power)
        return Spectra(e_modes, b_modes, beyond_limber)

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
    from .exact.cosmology import tabulate

    physics = physics or Physics()
    projector = Projector(tracers, lmax, physics)
    models = ModelCatalog(tracers, physics).choose(nuisance or {})
    spectra = projector(tabulate(cosmology, projector.z_max), models)
    return projector.at_every_ell(spectra.e, lmax)
