"""All that follows from a cosmology, in the standard library's names and units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import FloatArray
from ...config.block_layout import DISTANCES, GROWTH
from ...theory.exact.cosmology import Z_MAX
from ...theory.exact.solution import Solution
from ...theory.parameters import DEFAULTS, CosmologicalParameters
from ...theory.universe import HUBBLE_DISTANCE, Expansion, Universe

#: Steps of 4% in z, then of 2% in 1 + z, so that even linear interpolation gives the distance
#: modulus to 5e-4 mag from z = 0.001.
DISTANCE_Z = np.r_[0, np.geomspace(5e-4, 1, 194)[:-1], np.geomspace(2, 1 + Z_MAX, 320) - 1]
_LIGHT_SPEED = 100 * HUBBLE_DISTANCE


@dataclass(frozen=True, eq=False)
class SolvedCosmology:
    """One cosmology, with whatever follows quickly from its `solution`."""

    parameters: CosmologicalParameters
    solution: Solution

    @cached_property
    def universe(self) -> Universe:
        """The tables to project. They are the data block's, so that a chain has the same numbers.

        The growth rate is f sigma_8 / sigma_8, as in the standard library. With massive neutrinos
        that differs from the slope of the scale-independent growth factor.
        """
        solution, universe = self.solution, self.solution.universe
        return replace(
            universe,
            expansion=Expansion(DISTANCE_Z, universe.expansion(DISTANCE_Z)[1]),
            growth=replace(universe.growth, rate=solution.fsigma_8 / solution.sigma_8),
        )

    @cached_property
    def derived(self) -> dict[str, float]:
        parameters, scalars = self.parameters, self.solution.scalars
        sigma_8 = parameters.sigma_8 or self.solution.sigma_8[0]
        derived = parameters.in_every_form() | {"hubble": 100 * parameters.h0}
        derived |= {name: getattr(parameters, name) for name in (*DEFAULTS, "mnu")}
        derived |= {"sigma_8": sigma_8, "s_8": sigma_8 * (parameters.omega_m / 0.3) ** 0.5}
        derived["s_8_cmbl"] = sigma_8 * (parameters.omega_m / 0.3) ** 0.25
        derived["massive_species"] = self.solution.universe.massive_species
        derived |= {name: scalars[name] for name in ("a_s", "sigma_12") if name in scalars}
        return {name: float(value) for name, value in derived.items()}

    @cached_property
    def tables(self) -> dict[str, dict[str, Any]]:
        solution, growth = self.solution, self.universe.growth
        scalars = {k: float(v) for k, v in solution.scalars.items() if k not in self.derived}
        matter = self.parameters.omega_m**0.5 * self.parameters.h0 / HUBBLE_DISTANCE
        scalars |= {"rs_zdrag": scalars["rdrag"], "cmbshift": 1e3 * scalars["dastar"] * matter}
        both, count = self._distances(np.r_[DISTANCE_Z, growth.z]), len(DISTANCE_Z)
        there = {name: table[count:] for name, table in both.items()}
        return {
            DISTANCES: {name: table[:count] for name, table in both.items()}
            | scalars
            | {"nz": count},
            GROWTH: {name: there[name] for name in ("z", "a", "rs_dv", "f_ap")}
            | {"h": there["h"] * _LIGHT_SPEED, "da": there["d_a"]}
            | {"d_z": growth.factor, "f_z": growth.rate}
            | {"sigma_8": solution.sigma_8, "fsigma_8": solution.fsigma_8},
        }

    def _distances(self, z: FloatArray) -> dict[str, FloatArray]:
        universe = self.solution.universe
        d_c, hubble = universe.expansion(z)
        d_m = universe.transverse(d_c)[0]
        d_v = np.cbrt(z * d_m**2 / hubble)
        with np.errstate(divide="ignore", invalid="ignore"):
            modulus, rs_dv = 5 * np.log10(d_m * (1 + z)) + 25, self.solution.scalars["rdrag"] / d_v
        tables = {"z": z, "a": 1 / (1 + z), "h": hubble, "d_c": d_c, "d_m": d_m, "d_v": d_v}
        tables |= {"d_a": d_m / (1 + z), "d_l": d_m * (1 + z), "mu": modulus}
        return tables | {"rs_dv": rs_dv, "f_ap": d_m * hubble}
