"""How each kind of field traces the matter along the line of sight."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import constants

from ..arrays import FloatArray
from ..errors import CatclError, error_context
from .radial import Distribution, RadialGrid
from .universe import HUBBLE_DISTANCE, Universe

#: Section to name to value, as in a CosmoSIS values file.
Nuisance = Mapping[str, Mapping[str, float]]

Z_CMB = 1100.0
#: C_1 rho_crit of the alignment model, with C_1 = 5e-14 Mpc^3 / (h^2 M_sun).
ALIGNMENT = 5e-14 * 2.77536627e11
HYDROGEN_FRACTION = 0.75
_MPC = 1e6 * constants.parsec
#: Dispersion measure per Mpc, in pc / cm^3, of fully ionised baryons with omega_b h^2 = 1.
#: The 1e6 pc in a Mpc cancel the 1e6 cm^3 in a m^3.
ELECTRONS = (
    3 * (1e5 / _MPC) ** 2 / (8 * np.pi * constants.G * constants.m_p) * (1 + HYDROGEN_FRACTION) / 2
)
#: c / Mpc, in mas / yr.
LIGHT_MOTION = constants.c / _MPC * constants.Julian_year / (1e-3 * constants.arcsec)
MOTION_DISTANCES = ("luminosity", "comoving")


class Term(IntEnum):
    """What a radial kernel multiplies, with x = k chi."""

    DENSITY = 0  # j_l(x)
    CONVERGENCE = 1  # l (l + 1) j_l(x) / x^2
    SHEAR = 2  # sqrt((l + 2)! / (l - 2)!) j_l(x) / x^2
    GRADIENT = 3  # sqrt(l (l + 1)) j_l(x) / x^2
    DISTORTION = 4  # j_l''(x)


Kernels = dict[Term, FloatArray]


@dataclass(frozen=True)
class Physics:
    """Choices of model. The ini options of the same names describe them."""

    rsd: bool = False
    l_limber: int | None = None
    proper_motion_distance: str = "luminosity"

    def __post_init__(self) -> None:
        if self.proper_motion_distance not in MOTION_DISTANCES:
            raise CatclError(f"proper_motion_distance is {' or '.join(MOTION_DISTANCES)}")


class LineOfSight:
    """One universe at the nodes of a grid. Kernels are per Mpc of radial distance."""

    def __init__(self, universe: Universe, grid: RadialGrid) -> None:
        self.universe, self.grid, self.z = universe, grid, grid.z
        self.chi, self.hubble = universe.expansion(grid.z)
        self.dchi = grid.dz / self.hubble
        self.growth, self.growth_rate = universe.growth(grid.z)
        self._sine, self._cosine = universe.transverse(self.chi)
        poisson = 1.5 * universe.omega_m * (universe.h / HUBBLE_DISTANCE) ** 2
        self._lens = poisson * self.chi * (1 + self.z)

    def lensing(self, shares: FloatArray) -> FloatArray:
        """The convergence kernel of sources with these shares at the nodes."""
        # f_K(far - near) / f_K(far) = f_K'(near) - f_K(near) f_K'(far) / f_K(far)
        efficiency = self._cosine * behind(shares)
        efficiency -= self._sine * behind(shares * self._cosine / self._sine)
        # Euler-Maclaurin's term for the kink where source meets lens.
        return self._lens * (efficiency + shares * self.dchi / (12 * self._sine))

    def plane_lensing(self, z: float) -> FloatArray:
        """The convergence kernel of sources at one redshift."""
        chi = self.universe.expansion(np.array([z]))[0]
        between = self.universe.transverse(np.maximum(chi - self.chi, 0))[0]
        return self._lens * between / self.universe.transverse(chi)[0]


def behind(shares: FloatArray) -> FloatArray:
    """The sum of `shares` beyond each node, with half of its own."""
    return np.cumsum(shares[::-1])[::-1] - shares / 2


@dataclass(frozen=True, eq=False)
class Tracer:
    """A field that has a model. `index` counts from 1 among the fields of its kind."""

    name: str
    kind: str
    index: int
    distribution: Distribution | None

    @property
    def parameters(self) -> dict[str, tuple[str, str]]:
        """The section and name of each of its nuisance parameters, by role."""
        named = MODELS[self.kind].parameters.items()
        return {role: (section, name.format(self.index)) for role, (section, name) in named}

    def kernels(self, line: LineOfSight, nuisance: Nuisance, physics: Physics) -> Kernels:
        """Its radial kernels. A missing bias is a CatclError."""
        given = {}
        for role, (section, name) in self.parameters.items():
            if name in nuisance.get(section, ()):
                given[role] = float(nuisance[section][name])
            elif role == "bias":
                raise CatclError(f"{self.name} needs its bias: set {name} in [{section}]")
        shares: FloatArray = np.zeros(0)
        if self.distribution is not None:
            moved = given.get("shift", 0), given.get("width", 1)
            shares = self.distribution.shares(line.grid.edges, *moved)
        return MODELS[self.kind].kernels(line, shares, given, physics)


#: The nuisance parameters that one field is given, by their roles in its `Model`.
Roles = Mapping[str, float]


def _shear(line: LineOfSight, shares: FloatArray, given: Roles, physics: Physics) -> Kernels:
    kernel = line.lensing(shares)
    if given.get("a"):
        evolution = ((1 + line.z) / (1 + given.get("z0", 0))) ** given.get("alpha", 0)
        response = given["a"] * ALIGNMENT * line.universe.omega_m * evolution / line.growth
        kernel -= response * shares / line.dchi
    return {Term.SHEAR: (1 + given.get("m", 0)) * kernel}


def _clustering(line: LineOfSight, shares: FloatArray, given: Roles, physics: Physics) -> Kernels:
    kernels = {Term.DENSITY: given["bias"] * shares / line.dchi}
    if "alpha" in given:
        kernels[Term.CONVERGENCE] = 2 * (given["alpha"] - 1) * line.lensing(shares)
    if physics.rsd:
        kernels[Term.DISTORTION] = -line.growth_rate * shares / line.dchi
    return kernels


def _dispersion(line: LineOfSight, shares: FloatArray, given: Roles, physics: Physics) -> Kernels:
    """Equation for DM(n) of Wolz, Alonso & Nicola (2024), section 4.3, in pc / cm^3."""
    electrons = ELECTRONS * line.universe.omega_b * line.universe.h**2
    return {Term.DENSITY: given["bias"] * electrons * (1 + line.z) * behind(shares)}


def _proper_motion(
    line: LineOfSight, shares: FloatArray, given: Roles, physics: Physics
) -> Kernels:
    """In mas / yr. The velocity is the gradient of a H f delta / k^2, so infall has E > 0."""
    a = 1 / (1 + line.z)
    kernel = LIGHT_MOTION * a * line.hubble * line.growth_rate * shares / line.dchi
    return {Term.GRADIENT: kernel * a if physics.proper_motion_distance == "luminosity" else kernel}


def _cmb_lensing(line: LineOfSight, shares: FloatArray, given: Roles, physics: Physics) -> Kernels:
    return {Term.CONVERGENCE: line.plane_lensing(Z_CMB)}


@dataclass(frozen=True)
class Model:
    """One kind of field.

    Attributes:
        parameters: Role to section and name, in which ``{}`` stands for the field's index.
        tolerance: How well the grid must integrate n(z)^2; None for a kind with no n(z).
        velocity: It follows the linear velocity, not the non-linear density, and its kernel is
            too steep in k for Limber's approximation.
    """

    kernels: Callable[[LineOfSight, FloatArray, Roles, Physics], Kernels]
    parameters: Mapping[str, tuple[str, str]]
    tolerance: float | None
    velocity: bool = False


def _photo_z(section: str) -> dict[str, tuple[str, str]]:
    return {"shift": (section, "bias_{}"), "width": (section, "width_{}")}


MODELS = {
    "shear": Model(
        _shear,
        _photo_z("wl_photoz_errors")
        | {"m": ("shear_calibration_parameters", "m{}")}
        | {name: ("intrinsic_alignment_parameters", name) for name in ("a", "alpha", "z0")},
        1e-3,
    ),
    "clustering": Model(
        _clustering,
        _photo_z("lens_photoz_errors")
        | {"bias": ("bin_bias", "b{}"), "alpha": ("mag_alpha_lens", "alpha_{}")},
        2e-4,
    ),
    "dispersion_measure": Model(_dispersion, {"bias": ("electron_bias", "b{}")}, 1e-3),
    "proper_motion": Model(_proper_motion, {}, 2e-4, velocity=True),
    "cmb_convergence": Model(_cmb_lensing, {}, None),
}


def bin_numbers(kinds: Mapping[str, str]) -> dict[str, int]:
    """Count the fields of each kind from 1, in the order given.

    Names that differ only in a final number go by that number, so that ``source_2`` is before
    ``source_10`` even in a file that sorts its tracers as text.
    """
    stems: dict[tuple[str, str], int] = {}
    ranks = {}
    for name, kind in kinds.items():
        stem = re.sub(r"(?<![.0-9])[0-9]+$", "", name)
        ranks[name] = stems.setdefault((kind, stem), len(stems)), int(name[len(stem) :] or -1)
    counts: Counter[str] = Counter()
    numbers = {}
    for name in sorted(ranks, key=ranks.__getitem__):
        counts[kinds[name]] += 1
        numbers[name] = counts[kinds[name]]
    return numbers


def number_tracers(
    fields: Iterable[tuple[str, str, tuple[FloatArray, FloatArray] | None]],
) -> list[Tracer]:
    """Probes of those (name, kind, n(z)) that have a model and, if it needs one, an n(z)."""
    fields = list(fields)
    numbers = bin_numbers({name: kind for name, kind, _ in fields})
    tracers = []
    for name, kind, table in fields:
        if kind in MODELS and MODELS[kind].tolerance is None:
            tracers.append(Tracer(name, kind, numbers[name], None))
        elif kind in MODELS and table is not None:
            with error_context(name):
                tracers.append(Tracer(name, kind, numbers[name], Distribution(*table)))
    return tracers


def unread_parameters(given: Iterable[tuple[str, str]], tracers: Iterable[Tracer]) -> list[str]:
    """Those (section, name) that belong to no probe, written as CosmoSIS does."""
    known = {key for tracer in tracers for key in tracer.parameters.values()}
    return ["--".join(key) for key in given if key not in known]
