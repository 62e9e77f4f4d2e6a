"""Power that strays far in l, or from E to B, and so the bins that need probes."""

from collections.abc import Iterator

import numpy as np

from ..arrays import FloatArray
from ..estimator.bins import Bins
from .bands import Bands
from .monte_carlo import MAX_BYTES, MAX_POINTS, monte_carlo_bytes, monte_carlo_points
from .noise import Noise, sampled
from .signal import Signal

#: Shares of a band's power at which the analytic correlations are about 0.04 off: for power from
#: below half its l, and for B that was E. The error grows in proportion.
FAR, TURNED = 0.045, 0.18
#: The same for the shot noise with which sparse sources sample the signal of larger scales.
SHOT = 0.15
#: Stray power that is this many times its limit, and has no probes, is worth a warning.
NOTABLE = 2
#: Probes end inside a bin only this far, as a ratio, from both its edges.
CUT_RATIO = 1.25


def _excess(name: str, signal: Signal, noise: Noise, bands: Bands) -> tuple[FloatArray, FloatArray]:
    """A field's stray power in each band, and its signal's shot noise, each over its limit."""
    pair, edges = (name, name), bands.bins.edges[1:]
    spectra, rows = np.einsum("ppl->pl", signal.until(bands.lmax_window).of(pair)), bands.rows[pair]
    same, ell = (rows[0] + rows[-1]) / 2, np.arange(rows.shape[-1])
    turned = spectra[::-1] @ (rows[0] - same).T
    level = noise.levels[pair][0, 0] if pair in noise.levels else 0
    total = (spectra @ same.T + turned).clip(0) + level + 1e-300
    far = spectra @ (same * (2 * ell < bands.bins.ell[:, None])).T
    stray = np.maximum((far / total).max(axis=0) / FAR, turned[-1] / total[-1] / TURNED)
    variance = np.cumsum(spectra.mean(axis=0) * (2 * ell + 1) / (4 * np.pi))
    shot = bands.coupled[pair].self_pairs.mask * variance[edges - 1] / total.min(axis=0)
    return stray, shot * sampled(bands.field_set.fields[name]) / SHOT


def _choices(bins: Bins, least: int, bands: Bands) -> Iterator[Bins]:
    """Ever longer runs of the first bins, to `least` or beyond, while they are affordable."""
    slots = bands.field_set.slots
    for end in bands.bins.edges[bands.bins.edges >= max(least, bins.edges[0] + 1)].tolist():
        below, above = bins.edges[bins.edges < end], bins.edges[bins.edges >= end][0]
        n = len(below)
        if (
            monte_carlo_points(n, slots) > MAX_POINTS
            or monte_carlo_bytes(end - 1, n, slots) > MAX_BYTES
        ):
            return
        if end == above or CUT_RATIO * below[-1] < end < above / CUT_RATIO:
            yield Bins(np.r_[below, end])


def monte_carlo_bins(
    bins: Bins, start: int, signal: Signal, noise: Noise, bands: Bands
) -> Bins | None:
    """The first bins, as far as they need probes and can have them. Dense ones end at `start`."""
    stray, shot = np.max([_excess(name, signal, noise, bands) for name in signal.spins], axis=0)
    lower = bands.bins.edges[:-1]
    needy = lower[((stray > 1) & (lower >= start)) | ((shot > 1) & (lower >= bins.edges[0]))]
    choices = list(_choices(bins, start, bands))
    needy = needy[needy <= max((choice.lmax for choice in choices), default=-1)]
    return next(choice for choice in choices if choice.lmax >= needy[-1]) if needy.size else None


def leakage_warnings(
    start: int, signal: Signal, noise: Noise, bands: Bands, failed: bool
) -> list[str]:
    """A warning if stray power matters from `start` on, or if the analytic result has `failed`."""
    excess = np.array([np.maximum(*_excess(name, signal, noise, bands)) for name in signal.spins])
    excess *= bands.bins.edges[:-1] >= start
    notable = excess >= (min(excess.max(), NOTABLE) if failed else NOTABLE)
    if not notable.any():
        return []
    names = (f"[{name}]" for name, row in zip(signal.spins, notable, strict=True) if row.any())
    end = bands.bins.edges[1:][notable.any(axis=0) | failed][-1]
    return [
        f"{', '.join(names)} From l = {start} to {end - 1}, the mask brings in much power from "
        "larger scales or from E to B, and there is little noise to hide it. The covariance is "
        "approximate there: correlation coefficients can be 0.1 to 0.5 off, and for a steep "
        "spectrum error bars by tens of per cent, mostly in B modes. To fit these points, measure "
        "fewer fields or bins, or use covariance_mocks."
    ]
