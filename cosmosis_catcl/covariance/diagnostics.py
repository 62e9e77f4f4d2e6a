"""Warnings that need the covariance or its signal, each with the setting that cures it.

One is for bins whose power is too faint for single precision. The other is for windows that end too
early: it compares the power that they omit, the sum over l' > lmax_window of W_bl' C_l', with each
bin's error bar.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import FloatArray
from ..estimator.bins import Bins
from ..estimator.coupling import Coupling
from ..estimator.results import Measurement, Pair, modes
from .bands import Bands
from .leakage import Unreliable
from .signal import Signal

#: Error from the end of the windows, in sigma, that is worth a warning.
NOTABLE_TRUNCATION = 0.3
#: The covariance is computed in single precision, which resolves this share of the peak power.
LEAST_POWER = 1e-8


def faint_bins(
    measurement: Measurement, signal: Signal, bands: Bands, unreliable: Unreliable
) -> Iterator[str]:
    """Add to `unreliable`, and warn of, the bins whose variance rounding decides."""
    for name in dict.fromkeys(name for pair in measurement.spectra for name in pair):
        pair, edges = (name, name), bands.bins.edges[:-1]
        power = np.abs(np.trace(bands.couple(pair, signal.of(pair))))
        power += np.trace(bands.coupled[pair].self_pairs.field)
        counted = edges >= max(measurement.bins.edges[0], edges[power.argmax()])
        for ell in edges[counted & (power < LEAST_POWER * power.max())][:1]:
            own, later = unreliable.setdefault(name, {}), measurement.bins.edges[1:] > ell
            for mode in modes(signal.spins[name]):
                own[mode] = np.union1d(own.get(mode, []), measurement.ell[later]).tolist()
            yield (
                f"[{name}] At l = {ell} the power, with any beam, has fallen below {LEAST_POWER:g} "
                "of its peak, so rounding decides the error bars, and a fit leaves out its "
                "auto-spectrum from there. End ell_edges before that."
            )


def _extrapolate(spectrum: FloatArray, start: int, end: int) -> FloatArray:
    """A smooth spectrum to `end`: beyond `start` a power law, falling at least as 1 / l."""
    known = np.pad(spectrum[: start + 1], (0, max(start + 1 - len(spectrum), 0)))
    ratio = known[start] / known[start // 2] if known[start // 2] else 0
    slope = np.log2(np.clip(ratio, 1e-3, 0.5))
    return np.r_[known, known[start] * (np.arange(start + 1, end + 1) / start) ** slope]


def truncation_error(
    name: str, bins: Bins, coupling: Coupling, signal: Signal, bands: Bands
) -> FloatArray:
    """Roughly what cutting the windows and the mask leaves out of an E or scalar auto-spectrum.

    The signal and the mask's spectrum are extrapolated as power laws to three times the windows'
    lmax. Out there, the mask's spectrum also scatters by its shot noise.
    """
    field, coupled = bands.field_set.fields[name], bands.coupled[name, name]
    lmax, end = bands.bins.lmax, min(bands.lmax_window, len(coupled.mask) - 1)
    far = 3 * end
    spectrum = _extrapolate(signal.of((name, name))[0, 0], max(lmax, 1), far)
    spectrum *= field.beam(far) != 0
    ell = np.arange(far + 1)
    known = len(coupled.mask) - 1
    tail = coupled.mask[known // 2 :].mean() * (ell[known + 1 :] / (0.7 * known + 1)) ** -3.0
    mask = np.r_[coupled.mask, tail][: far + 1]
    # On a flat sky, the mask's multipole L brings power to l from |l + L|, at any angle.
    runs = Bins(
        np.unique(np.r_[0, known + 1, np.geomspace(1, far + 1, 200).astype(int)].clip(0, far))
    )
    at = bins.edges[:-1, None] + (bins.widths[:, None] - 1) * np.linspace(0, 1, 8)
    directions = np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    source = np.abs(at[..., None, None] + runs.ell[:, None] * directions)
    missed = (source > bands.lmax_window) | (runs.ell[:, None] > known)
    power = np.mean(np.interp(source, ell, spectrum, right=0) * missed, axis=(1, 3))
    steady = power @ runs.sum((2 * ell + 1) * mask)
    shot = 2 * coupled.self_pairs.mask**2 / bands.footprints[name].sky_fraction
    scatter = np.sqrt(power**2 @ runs.sum((2 * ell + 1) * shot * (ell > known)))
    inverse = coupling.inverse[0] / (4 * np.pi)
    return np.hypot(inverse @ steady, inverse @ scatter)


def short_windows(
    measurement: Measurement, couplings: dict[Pair, Coupling], signal: Signal, bands: Bands
) -> Iterator[str]:
    """Warn if the windows end at an l from which power still couples into the bins."""
    assert measurement.covariance is not None
    sigma, worst = np.sqrt(np.diag(measurement.covariance)), (0.0, "", 0.0)
    for (a, b), component, place in measurement.layout():
        if a == b and component in ("00", "EE"):
            error = truncation_error(a, measurement.bins, couplings[a, a], signal, bands)
            error /= sigma[place]
            worst = max(worst, (error.max(), a, measurement.ell[error.argmax()]))
    if worst[0] > NOTABLE_TRUNCATION:
        reach = min(measurement.lmax_window, measurement.lmax_mask)
        yield (
            f"Cutting the windows at l = {reach} leaves an error of about {worst[0]:.2g} sigma in "
            f"the prediction of {worst[1]}:{worst[1]} at l = {worst[2]:.0f}, if its spectrum "
            "carries on as a power law. Raise lmax_window, and lmax_mask with it, to "
            f"{2 * reach} or more."
        )
