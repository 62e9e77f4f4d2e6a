"""Finds h and the densities of baryons and dark matter from any sufficient set of parameters.

Each parameter, such as omega_m or omch2, is one linear equation in 1 / h^2, Omega_b and Omega_c.
The first three that are independent are solved, and the caller checks the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from ...errors import CatclError
from ..universe import SampleError

#: In the order in which they are used, where more than enough are given.
DENSITY_NAMES = (
    "h0",
    "omega_b",
    "ombh2",
    "omega_m",
    "ommh2",
    "omega_c",
    "omch2",
    "baryon_fraction",
    "omega_lambda",
    "omlamh2",
)


class MissingParameterError(CatclError):
    """The parameters do not determine a cosmology."""


@dataclass(frozen=True)
class Densities:
    """h, and the densities today in units of the critical one."""

    h0: float
    omega_b: float
    omega_c: float
    omega_nu: float
    omega_k: float

    @property
    def omega_m(self) -> float:
        """The matter density, with massive neutrinos."""
        return self.omega_b + self.omega_c + self.omega_nu

    def in_every_form(self) -> dict[str, float]:
        """Each of `DENSITY_NAMES`, and the neutrinos' density. Omega_Lambda neglects radiation."""
        h2, rest = self.h0**2, 1 - self.omega_m - self.omega_k
        fractions = {"omega_b": self.omega_b, "omega_c": self.omega_c, "omega_m": self.omega_m}
        fractions |= {"omega_nu": self.omega_nu, "omega_lambda": rest}
        physical = zip(
            ("ombh2", "omch2", "ommh2", "omnuh2", "omlamh2"), fractions.values(), strict=True
        )
        others = {"h0": self.h0, "baryon_fraction": self.omega_b / self.omega_m}
        return fractions | {name: value * h2 for name, value in physical} | others


def _equation(name: str, v: float, omega_nu: float, omnuh2: float, omega_k: float) -> list[float]:
    """The coefficients of 1 / h^2, Omega_b and Omega_c, and the right side, for `name` = `v`."""
    if name == "h0":
        return [1, 0, 0, v**-2]
    return {
        "omega_b": [0, 1, 0, v],
        "ombh2": [-v, 1, 0, 0],
        "omega_c": [0, 0, 1, v],
        "omch2": [-v, 0, 1, 0],
        "omega_m": [omnuh2, 1, 1, v - omega_nu],
        "ommh2": [omnuh2 - v, 1, 1, -omega_nu],
        "baryon_fraction": [-v * omnuh2, 1 - v, -v, v * omega_nu],
        "omega_lambda": [omnuh2, 1, 1, 1 - v - omega_k - omega_nu],
        "omlamh2": [omnuh2 + v, 1, 1, 1 - omega_k - omega_nu],
    }[name]


def solve_densities(
    given: Mapping[str, float], omega_k: float, *, omega_nu: float = 0, omnuh2: float = 0
) -> tuple[Densities, list[str]]:
    """The densities, and the names that fixed them: the earliest in `given` that suffice.

    The neutrinos' density is given in one of its two forms.
    """
    rows: dict[int, list[float]] = {}  # by the unknown that each has been solved for
    used = []
    for name, value in given.items():
        row = _equation(name, value, omega_nu, omnuh2, omega_k)
        for i, known in rows.items():
            row = [a - row[i] * b for a, b in zip(row, known, strict=True)]
        pivot = max(range(3), key=lambda i: abs(row[i]))
        only_ratios = len(rows) == 2 and not any(r[3] for r in [row, *rows.values()])
        if abs(row[pivot]) < 1e-10 or only_ratios:
            continue  # It follows from the others, or would only repeat a ratio of them.
        row = [a / row[pivot] for a in row]
        for i, known in rows.items():
            rows[i] = [a - known[pivot] * b for a, b in zip(known, row, strict=True)]
        rows[pivot] = row
        used.append(name)
        if len(rows) == 3:
            break
    else:
        raise MissingParameterError(f"the cosmological parameters lack {_lacking(given)}")
    inverse_h2, omega_b, omega_c = (rows[i][3] for i in range(3))
    if not inverse_h2 > 0:
        raise SampleError(f"no value of h0 agrees with {', '.join(used)}")
    h0 = given["h0"] if "h0" in used else inverse_h2**-0.5
    return Densities(h0, omega_b, omega_c, omega_nu + omnuh2 * inverse_h2, omega_k), used


def _lacking(given: Mapping[str, float]) -> str:
    if not given.keys() & {"omega_b", "ombh2", "baryon_fraction"}:
        return "omega_b or ombh2"
    return "omega_m or omega_c or omch2" if "h0" in given else "h0 or hubble"
