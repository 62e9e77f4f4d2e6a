"""Warnings about a measurement, each with the setting that cures it."""

from collections.abc import Iterator

import numpy as np

from ..arrays import FloatArray
from .bandpowers import Coupled
from .bins import Bins
from .coupling import Coupling
from .covariance.bands import Bands
from .covariance.signal import Signal
from .results import Measurement, Pair
from .survey import Survey

#: A bin is too narrow if less than this share of its power comes from its own multipoles.
LEAST_PURITY = 0.5
POOR_CONDITION = 100
#: Error from the end of the windows, in sigma, that is worth a warning.
NOTABLE_TRUNCATION = 0.3
#: The covariance is computed in single precision, which resolves this share of the peak power.
LEAST_POWER = 1e-8


def repeated_positions(survey: Survey) -> Iterator[str]:
    """A few coincidences do no harm. Copies of a row pair with each other, and add its noise."""
    for name, field in survey.fields.items():
        for what, layer in {"catalog": field.data, "randoms": field.mask}.items():
            if not layer.discrete or (what == "randoms" and layer is field.data):
                continue
            repeats, size = survey.sharing.repeats[layer.catalog.label], layer.catalog.size
            if repeats > min(0.01 * size, max(0.001 * size, 4)):
                yield (
                    f"[{name}] {what}: {repeats} of {size} rows are at the same position as "
                    "another. If they are duplicates of one source they bring the noise bias "
                    "back: keep one row for each source, with select."
                )


def displaced_sources(coupled: dict[Pair, Coupled]) -> Iterator[str]:
    """Self-pairs are removed as if at no distance."""
    for (a, b), found in coupled.items():
        if found.self_pairs.displaced > 1e-3:
            yield (
                f"The sources that [{a}] and [{b}] share are not at quite the same positions, so "
                f"about {found.self_pairs.displaced:.1%} too much of their noise is removed in the "
                "last bin. Give both the same ra and dec."
            )


def narrow_bins(measurement: Measurement) -> Iterator[str]:
    """Bins that mostly hold their neighbours' power, and the width at which they would not."""
    widths = measurement.bins.widths
    for name, summary in measurement.fields.items():
        if (name, name) not in measurement.spectra or not measurement.decoupled:
            continue
        mask = measurement[name, name].mask_spectrum
        whole = mask[0] / summary.area
        enough = 1
        while enough < len(mask) and _staying(mask, enough) < LEAST_PURITY * whole:
            enough = max(enough + 1, int(1.1 * enough))
        if widths.min() < enough:
            yield (
                f"[{name}] {np.sum(widths < enough)} of {len(widths)} bins are too narrow for a "
                f"footprint of {summary.area * (180 / np.pi) ** 2:.0f} square degrees, so their "
                f"bandpowers swing against each other. Make them at least {enough} wide in "
                "ell_edges, or set decouple = F."
            )


def _staying(mask: FloatArray, width: int) -> float:
    """The coupling within a bin of this width, far above l = 0.

    The mask's multipole L moves power by L cos(angle), with every angle equally likely.
    """
    ell = np.arange(len(mask))
    ratio = np.minimum(width / np.maximum(ell, 1e-9), 1)
    stays = 2 / np.pi * (np.arcsin(ratio) - ell / width * (1 - np.sqrt(1 - ratio**2)))
    return float((2 * ell + 1) * mask @ stays) / (4 * np.pi)


def poor_conditioning(measurement: Measurement) -> Iterator[str]:
    """Coupling matrices whose inverse magnifies every error."""
    poor = {
        pair: s.condition for pair, s in measurement.spectra.items() if s.condition > POOR_CONDITION
    }
    if poor:
        worst = max(poor, key=poor.__getitem__)
        effect = (
            "decoupling magnifies noise. Widen the bins in ell_edges, or set decouple = F."
            if measurement.decoupled
            else "neighbouring bandpowers may repeat each other, and chi^2 may have fewer degrees "
            "of freedom than points. Widen the bins in ell_edges."
        )
        yield (
            f"The coupling between bins is poorly conditioned for {len(poor)} pair(s), most for "
            f"{':'.join(worst)} (condition number {poor[worst]:.3g}), so {effect}"
        )


def faint_bins(measurement: Measurement, signal: Signal, bands: Bands) -> Iterator[str]:
    """Multipoles with so little power, noise included, that rounding decides their variance."""
    for name in dict.fromkeys(name for pair in measurement.spectra for name in pair):
        pair, edges = (name, name), bands.bins.edges[:-1]
        power = np.abs(np.trace(bands.couple(pair, signal.of(pair))))
        power += np.trace(bands.coupled[pair].self_pairs.field)
        counted = edges >= max(measurement.bins.edges[0], edges[power.argmax()])
        for ell in edges[counted & (power < LEAST_POWER * power.max())][:1]:
            yield (
                f"[{name}] At l = {ell} the power, with any beam, has fallen below {LEAST_POWER:g} "
                "of its peak, and the error bars there are not reliable. End ell_edges before that."
            )


def _carried_on(spectrum: FloatArray, start: int, end: int) -> FloatArray:
    """A smooth spectrum to `end`: beyond `start` a power law, falling at least as 1 / l."""
    known = np.pad(spectrum[: start + 1], (0, max(start + 1 - len(spectrum), 0)))
    ratio = known[start] / known[start // 2] if known[start // 2] else 0
    slope = np.log2(np.clip(ratio, 1e-3, 0.5))
    return np.r_[known, known[start] * (np.arange(start + 1, end + 1) / start) ** slope]


def truncation_error(
    name: str, bins: Bins, coupling: Coupling, signal: Signal, bands: Bands
) -> FloatArray:
    """Roughly what cutting the windows and the mask leaves out of an E or scalar auto-spectrum.

    The signal and the mask's spectrum are carried on as power laws to three times the windows'
    reach. Out there, the mask's spectrum also scatters by its shot noise.
    """
    field, coupled = bands.survey.fields[name], bands.coupled[name, name]
    lmax, end = bands.bins.lmax, min(bands.lmax_window, len(coupled.mask) - 1)
    far = 3 * end
    spectrum = _carried_on(signal.of((name, name))[0, 0], max(lmax, 1), far)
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
    turns = np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    source = np.abs(at[..., None, None] + runs.ell[:, None] * turns)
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
    """Windows that end while the sky's power still reaches the bins."""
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
