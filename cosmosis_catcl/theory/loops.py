"""One-loop integrals of the linear power spectrum, by FAST-PT (McEwen et al. 2016).

Each is quadratic in the linear P(k), so it is computed at z = 0 and grows as D(z)^4.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from ..arrays import FloatArray
from .limber import LimberGrid
from .splines import Spline

#: In 1 / Mpc. Above it the integrals are taken as zero, and below the first wavenumber as constant.
K_MAX = 100.0
_K = np.geomspace(1e-4, K_MAX, 180)
_FINE_LOG_K = np.linspace(np.log(_K[0]), np.log(K_MAX), 2000)
#: The fraction of the Fourier coefficients of P(k) that is tapered, against ringing.
_TAPER = 0.75

Integrals = Callable[[FloatArray], Mapping[str, FloatArray]]


@cache
def _calculator() -> Any:
    from fastpt import FASTPT

    return FASTPT(_K, low_extrap=-5, high_extrap=3, n_pad=len(_K))


def alignment_integrals(linear: FloatArray) -> dict[str, FloatArray]:
    """The integrals of TATT, under the subscripts of Blazek et al. (2019)."""
    calculator = _calculator()
    a_weighted, c_weighted, *weighted = calculator.IA_ta(linear, C_window=_TAPER)
    a_torque, b_torque, *mixed = calculator.IA_mix(linear, C_window=_TAPER)
    torque = calculator.IA_tt(linear, C_window=_TAPER)
    names = "0|0E", "0|E2", "0E|0E", "0B|0B", "0E|E2", "0B|B2", "E2|E2", "B2|B2"
    values = a_weighted + c_weighted, a_torque + b_torque, *weighted, *mixed, *torque
    return dict(zip(names, values, strict=True))


def bias_integrals(linear: FloatArray) -> dict[str, FloatArray]:
    """The integrals of one-loop bias: d1 is the density contrast, d2 its square, s2 the tide's."""
    terms = _calculator().one_loop_dd_bias_b3nl(linear, C_window=_TAPER)
    names = "d1d2", "d2d2", "d1s2", "d2s2", "s2s2"
    return dict(zip(names, terms[2:7], strict=True)) | {"sigma3": terms[8]}


def on_limber_grid(integrals: Integrals, grid: LimberGrid) -> dict[str, FloatArray]:
    """The `integrals` of the grid's cosmology at each of its points, in Mpc^3."""
    today = integrals(grid.line.universe.linear.rows(np.log(_K)[None], np.zeros(1))[0])
    fine = Spline(np.log(_K), np.transpose(list(today.values())))(_FINE_LOG_K).T
    growth = grid.line.growth[:, None] ** 4
    return {
        name: growth * np.interp(grid.log_k, _FINE_LOG_K, table, right=0)
        for name, table in zip(today, fine, strict=True)
    }
