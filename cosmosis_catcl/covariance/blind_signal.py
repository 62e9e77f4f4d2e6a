"""The signal that the covariance of a blinded measurement assumes.

Error bars from the measured spectra would show their true amplitude, and error bars from the
blinded ones would change chi^2. So the fields that are shifted take spectra that are public.
"""

from collections.abc import Collection

import numpy as np

from ..arrays import FloatArray
from .bands import Bands
from .signal import Signal, fiducial_signal, measured_signal


def blind_signal(
    bands: Bands, public: FloatArray, hidden_autos: FloatArray, measured: Collection[str]
) -> Signal:
    """The `public` spectra (field, field, l), and the smoothed data for the fields in `measured`.

    A map's noise is whatever its auto-spectrum has beyond the signal. It is fitted to the blinded
    spectrum, which is the measured one plus `hidden_autos` (field, l).
    """
    fields, lowered = bands.field_set.fields, public.copy()
    maps = [i for i, field in enumerate(fields.values()) if not field.data.discrete]
    lowered[maps, maps] = np.maximum(public[maps, maps] - hidden_autos[maps], 0)
    signal = fiducial_signal(lowered, bands)
    size = public.shape[-1]
    for i, field in enumerate(fields.values()):
        restored = (public[i, i] - lowered[i, i]) * field.beam(size - 1) ** 2
        restored[0] *= not field.field.subtract_mean
        signal.spectra[0, i, i, :size] += restored
    if measured:
        own = measured_signal(bands.among(measured)).until(signal.spectra.shape[-1] - 1)
        places = np.flatnonzero([name in measured for name in fields])
        signal.spectra[:, places[:, None], places] = own.spectra
    return signal


def positive_semidefinite(spectra: FloatArray) -> FloatArray:
    """Spectra (field, field, l) with any negative eigenvalue of their correlations set to zero.

    Limber's approximation beside an exact projection can give correlations beyond 1.
    """
    amplitude = np.sqrt(np.maximum(np.einsum("iil->li", spectra), 0))
    scale = amplitude[:, :, None] * amplitude[:, None]
    matrices = np.divide(spectra.T, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(((vectors * np.maximum(values, 0)[:, None]) @ vectors.mT * scale).T)
