"""A best fit, as the signal of a covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..covariance.bands import Bands
from ..covariance.blind_signal import blind_signal, positive_semidefinite
from ..covariance.signal import Signal
from ..estimator.bins import Bins
from ..estimator.results import Pair


@dataclass(frozen=True, eq=False)
class Refit:
    """The spectra of a best fit from l = 0, a fingerprint of its model, and its parameters."""

    spectra: Mapping[Pair, FloatArray]
    model: str
    parameters: Mapping[str, float]

    @property
    def fields(self) -> set[str]:
        """The fields whose auto-spectra the fit has."""
        return {a for a, b in self.spectra if a == b}

    def inserted(self, others: FloatArray, names: Sequence[str]) -> FloatArray:
        """The spectra `others` (field, field, l), with the fit's own for its fields."""
        fitted, size = np.zeros_like(others), others.shape[-1]
        for (a, b), spectrum in self.spectra.items():
            if {a, b} <= self.fields:
                i, j = names.index(a), names.index(b)
                fitted[i, j, : len(spectrum)] = fitted[j, i, : len(spectrum)] = spectrum[:size]
        rest = np.array([name not in self.fields for name in names])
        return positive_semidefinite(fitted) + others * np.outer(rest, rest)[..., None]

    def signal(self, bands: Bands) -> Signal:
        """The fit's spectra, and the smoothed measurement for the fields that it leaves out."""
        names, size = list(bands.field_set.fields), bands.lmax_window + 1
        spectra = self.inserted(np.zeros((len(names), len(names), size)), names)
        return blind_signal(bands, spectra, np.zeros((len(names), size)), set(names) - self.fields)

    def record(self, bins: Bins) -> dict[str, Any]:
        """What the SACC file keeps: the model, its best fit, and its binned auto-spectra."""
        autos = {
            name: bins.mean(np.pad(self.spectra[name, name], (0, bins.lmax))).tolist()
            for name in sorted(self.fields)
        }
        return {"model": self.model, "best_fit": self.parameters, "auto_spectra": autos}
