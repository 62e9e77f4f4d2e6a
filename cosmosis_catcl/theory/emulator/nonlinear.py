"""The baseline for the non-linear spectrum: our own quick version of the model that was chosen."""

from functools import cached_property

import numpy as np

from ...arrays import FloatArray
from ..parameters import CosmologicalParameters
from .background import Background
from .halofit import Halofit
from .hmcode import HMcode


class NonlinearBaseline:
    """ln(P_nl / P_lin) on redshifts `z` and wavenumbers `k`.

    Beyond `k_max`, ln P_nl goes on in a straight line, as the exact table does.
    """

    def __init__(self, z: FloatArray, k: FloatArray, k_max: float) -> None:
        self._z, self._k, self._log_k = z, k, np.log(k)
        self._count = int(np.clip(k.searchsorted(1.05 * k_max), 8, len(k)))
        self._halofit = Halofit(z, k)

    @cached_property
    def _hmcode(self) -> HMcode:
        return HMcode(self._z, self._k, self._count)

    def __call__(
        self, p: CosmologicalParameters, back: Background, log_linear: FloatArray
    ) -> FloatArray:
        """`log_linear` is ln P_lin."""
        if p.matter_power_spectrum == "linear":
            return np.zeros_like(log_linear)
        n, log_k = self._count, self._log_k
        delta = np.exp(log_linear + (3 * log_k - np.log(2 * np.pi**2)))
        by_halofit = p.matter_power_spectrum == "halofit" or p.halofit_version == "takahashi"
        model = self._halofit if by_halofit else self._hmcode
        inside = model(p, back, delta)[:, :n]
        edge = inside[:, -2:] + log_linear[:, n - 2 : n]
        steps = (log_k[n:] - log_k[n - 1]) / (log_k[n - 1] - log_k[n - 2])
        beyond = edge[:, 1:] + (edge[:, 1:] - edge[:, :1]) * steps - log_linear[:, n:]
        return np.hstack([inside, beyond])
