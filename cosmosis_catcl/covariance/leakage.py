"""Finds the bins where leakage in l, or from E to B, breaks the narrow-kernel approximation.

Three fractions of each band's coupled power, noise included, are compared with limits: the power
from below half the band's l, the B-mode power that comes from E, and the shot noise of the signal
on larger scales. Bins above a limit get the Monte Carlo method if it is affordable, and otherwise
may get a warning. See "Monte Carlo" in docs/covariance.md.
"""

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
FAR_LEAK_LIMIT, E_TO_B_LIMIT = 0.045, 0.18
#: The same for the shot noise with which sparse sources sample the signal of larger scales.
SHOT_NOISE_LIMIT = 0.15
#: Leakage of this many times its limit, beyond the Monte Carlo bins, is worth a warning.
WARNING_FACTOR = 2
#: The Monte Carlo method ends inside a bin only this far, as a ratio, from both its edges.
CUT_RATIO = 1.25


def _leakage_over_limit(
    name: str, signal: Signal, noise: Noise, bands: Bands
) -> tuple[FloatArray, FloatArray]:
    """A field's leaked power in each band, and its signal's shot noise, each over its limit."""
    pair, edges = (name, name), bands.bins.edges[1:]
    spectra, rows = np.einsum("ppl->pl", signal.until(bands.lmax_window).of(pair)), bands.rows[pair]
    same, ell = (rows[0] + rows[-1]) / 2, np.arange(rows.shape[-1])
    mixed = spectra[::-1] @ (rows[0] - same).T
    level = noise.levels[pair][0, 0] if pair in noise.levels else 0
    total = (spectra @ same.T + mixed).clip(0) + level + 1e-300
    far = spectra @ (same * (2 * ell < bands.bins.ell[:, None])).T
    leaked_power = np.maximum(
        (far / total).max(axis=0) / FAR_LEAK_LIMIT, mixed[-1] / total[-1] / E_TO_B_LIMIT
    )
    variance = np.cumsum(spectra.mean(axis=0) * (2 * ell + 1) / (4 * np.pi))
    shot = bands.coupled[pair].self_pairs.mask * variance[edges - 1] / total.min(axis=0)
    return leaked_power, shot * sampled(bands.field_set.fields[name]) / SHOT_NOISE_LIMIT


def _affordable_bins(bins: Bins, least: int, bands: Bands) -> Iterator[Bins]:
    """Ever longer runs of the first bins, to `least` or beyond, while they are affordable."""
    slots, cap = bands.field_set.slots, bands.field_set.resources.cap
    for end in bands.bins.edges[bands.bins.edges >= max(least, bins.edges[0] + 1)].tolist():
        below, above = bins.edges[bins.edges < end], bins.edges[bins.edges >= end][0]
        n = len(below)
        if (
            monte_carlo_points(n, slots) > MAX_POINTS
            or monte_carlo_bytes(end - 1, n, slots, cap) > MAX_BYTES
        ):
            return
        if end == above or CUT_RATIO * below[-1] < end < above / CUT_RATIO:
            yield bins.with_edges(np.r_[below, end])


def monte_carlo_bins(
    bins: Bins, start: int, signal: Signal, noise: Noise, bands: Bands
) -> Bins | None:
    """The first bins, up to the last that needs the Monte Carlo method and can afford it.

    The dense method covers l < `start`. The result is None if there is no such bin.
    """
    leaked_power, shot = np.max(
        [_leakage_over_limit(name, signal, noise, bands) for name in signal.spins], axis=0
    )
    lower = bands.bins.edges[:-1]
    affected = lower[
        ((leaked_power > 1) & (lower >= start)) | ((shot > 1) & (lower >= bins.edges[0]))
    ]
    choices = list(_affordable_bins(bins, start, bands))
    affected = affected[affected <= max((choice.lmax for choice in choices), default=-1)]
    return (
        next(choice for choice in choices if choice.lmax >= affected[-1]) if affected.size else None
    )


def leakage_warnings(
    start: int, signal: Signal, noise: Noise, bands: Bands, failed: bool
) -> list[str]:
    """Warn if leakage matters at l >= `start`, or if the analytic result has `failed`."""
    excess = np.array(
        [np.maximum(*_leakage_over_limit(name, signal, noise, bands)) for name in signal.spins]
    )
    excess *= bands.bins.edges[:-1] >= start
    notable = excess >= (min(excess.max(), WARNING_FACTOR) if failed else WARNING_FACTOR)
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
