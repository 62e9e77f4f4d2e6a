"""Tidal alignment and tidal torquing (TATT; Blazek et al. 2019), with its B modes.

With s the tidal field and delta the density contrast, the intrinsic shear is

    C_1 s + C_delta (delta s) + C_2 (s s)

C_1 is that of NLA for the amplitude a1, and C_delta = bias_ta C_1. For a2,
C_2 = 5 a2 ((1 + z) / (1 + z_piv))^alpha2 * C1_RHO_CRIT * omega_m / D^2. The first term takes the
non-linear P(k). The other two have one-loop spectra, and B modes.
"""

from collections.abc import Sequence

from ...arrays import FloatArray
from ..limber import LimberGrid
from ..loops import alignment_integrals, on_limber_grid
from ..tracers import MATTER, TIDAL, Component, Field, Term
from .base import Model, Parameter, Values
from .nla import SECTION, Nla, alignment_kernel

WEIGHTED, TORQUE = "density-weighted tidal field", "tidal torque"


def _loop_spectra(grid: LimberGrid) -> dict[tuple[str, str, str], FloatArray]:
    """The spectra of pairs of operators, for E and B modes."""
    loops = on_limber_grid(alignment_integrals, grid)
    spectra = {}
    for linear in (MATTER, TIDAL):
        spectra[linear, WEIGHTED, "E"] = loops["0|0E"]
        spectra[linear, TORQUE, "E"] = loops["0|E2"]
    for mode in "EB":
        spectra[WEIGHTED, WEIGHTED, mode] = loops[f"0{mode}|0{mode}"]
        spectra[WEIGHTED, TORQUE, mode] = loops[f"0{mode}|{mode}2"]
        spectra[TORQUE, TORQUE, mode] = loops[f"{mode}2|{mode}2"]
    return spectra


class Tatt(Model):
    name = "TATT"
    kinds = ("shear",)
    role = Nla.role
    owns_section = True
    needs_linear = True
    has_b_modes = True
    parameters = (
        Parameter(SECTION, "a1", "TATT: the amplitude of tidal alignment; 0 if absent", 0),
        Parameter(SECTION, "a2", "TATT: the amplitude of tidal torquing; 0 if absent", 0),
        Parameter(SECTION, "alpha1", "TATT: a1's power of (1 + z) / (1 + z_piv)", 0),
        Parameter(SECTION, "alpha2", "TATT: a2's power of (1 + z) / (1 + z_piv)", 0),
        Parameter(SECTION, "bias_ta", "TATT: the sources' density weighting; 0 if absent", 0),
        Parameter(SECTION, "z_piv", "TATT: the pivot redshift; 0 if absent", 0),
    )

    def note(self, absent: Sequence[str]) -> str | None:
        if names := [name for name in ("a1", "a2", "bias_ta") if name in absent]:
            return (
                f"[{SECTION}] lacks {' and '.join(names)}. TATT takes an absent amplitude as 0, "
                "where the standard library takes it as 1."
            )
        return None

    def change_field(self, field: Field, values: Values) -> None:
        tidal = alignment_kernel(field, values["a1"], values["alpha1"], values["z_piv"])
        torque = alignment_kernel(field, -5 * values["a2"], values["alpha2"], values["z_piv"])
        field.components += [
            Component(Term.SHEAR, tidal, TIDAL),
            Component(Term.SHEAR, values["bias_ta"] * tidal, WEIGHTED),
            Component(Term.SHEAR, torque / field.line.growth, TORQUE),
        ]

    def operator_power(
        self, first: str, second: str, grid: LimberGrid, matter: FloatArray
    ) -> FloatArray | None:
        if second not in (WEIGHTED, TORQUE):
            return None
        return grid.tables(_loop_spectra).get((first, second, "E"))

    def b_mode_power(self, first: str, second: str, grid: LimberGrid) -> FloatArray | None:
        if second not in (WEIGHTED, TORQUE):
            return None
        return grid.tables(_loop_spectra).get((first, second, "B"))
