"""Finds the bins where leakage in l, or from E to B, breaks the narrow-kernel approximation.

Three fractions of each band's coupled power, noise included, are compared with limits: the power
from below half the band's l, the B-mode power that comes from E, and the shot noise of the signal
on larger scales. Bins above a limit get the Monte Carlo method if it is affordable. Beyond
its reach, the bins whose covariance would mislead a fit are named. See "Monte Carlo" in
docs/covariance.md.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import FloatArray
from ..estimator.bins import Bins
from ..estimator.results import modes
from .bands import Bands
from .monte_carlo import MAX_BYTES, MAX_POINTS, monte_carlo_bytes, monte_carlo_points
from .noise import Noise, sampled
from .signal import Signal, parity_rows

#: Shares of a band's power at which the analytic correlations are about 0.04 off: for power from
#: below half its l, and for B that was E. The error grows in proportion.
FAR_LEAK_LIMIT, E_TO_B_LIMIT = 0.045, 0.18
#: The same for the shot noise with which sparse sources sample the signal of larger scales.
SHOT_NOISE_LIMIT = 0.15
#: Beyond the Monte Carlo bins, these limits keep the error bar of an amplitude within 10%: on the
#: variance of the power from below half the l, over that of an e-fold in l, and on B that was E.
MOST_LEAKED_VARIANCE, MOST_E_IN_B = 0.1, 0.36
#: The Monte Carlo method ends inside a bin only this far, as a ratio, from both its edges.
CUT_RATIO = 1.25


#: For each field, and each of its modes, the effective multipoles of some bins.
Unreliable = dict[str, dict[str, list[float]]]


class _Leakage(NamedTuple):
    """Measures of a field's leakage in each band, each over its limit.

    Attributes:
        power: The leaked power, or `missed` if that is more.
        shot: The shot noise of its signal.
        missed: What the analytic covariance misses, for each parity.
    """

    power: FloatArray
    shot: FloatArray
    missed: FloatArray


def _leakage(name: str, signal: Signal, noise: Noise, bands: Bands) -> _Leakage:
    """A few modes at low l move all the bands that they leak into together.

    A band that takes the share s_L of its power from L has the relative variance 2 s_L^2 / (2L + 1)
    from those modes. That is compared with the 2 / l^2 that the modes of one e-fold leave.
    """
    pair, ell = (name, name), np.arange(bands.lmax_window + 1)
    spectra = np.einsum("ppl->pl", signal.until(bands.lmax_window).of(pair))
    parts = parity_rows(bands, pair, bands.lmax_window) * spectra
    level = noise.levels[pair][0, 0] if pair in noise.levels else 0
    total = parts.sum(axis=(2, 3)).clip(0) + level + 1e-300
    far = parts * (2 * ell < bands.bins.ell[:, None, None]) / total[..., None, None]
    e_in_b = parts[1:, :, 0].sum(axis=2) / total[1:]
    power = np.vstack([np.einsum("pbpl->pb", far) / FAR_LEAK_LIMIT, e_in_b / E_TO_B_LIMIT])
    missed = (far**2 @ (1 / (2 * ell + 1))).sum(axis=2) * bands.bins.ell**2 / MOST_LEAKED_VARIANCE
    missed[1:] = np.maximum(missed[1:], e_in_b / MOST_E_IN_B)
    variance = np.cumsum(spectra.mean(axis=0) * (2 * ell + 1) / (4 * np.pi))
    shot = bands.coupled[pair].self_pairs.mask * variance[bands.bins.edges[1:] - 1]
    shot *= sampled(bands.field_set.fields[name]) / SHOT_NOISE_LIMIT / total.min(axis=0)
    return _Leakage(np.vstack([power, missed]).max(axis=0), shot, missed)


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
        [_leakage(name, signal, noise, bands)[:2] for name in signal.spins], axis=0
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


def unreliable_bins(
    bins: Bins, start: int, signal: Signal, noise: Noise, bands: Bands, failed: bool
) -> Unreliable:
    """The bins from l = `start` on in which leakage spoils the analytic covariance.

    If that has `failed` to join the Monte Carlo bins, the worst of the bands counts in any case.
    """
    lower = bands.bins.edges[:-1]
    beyond = lower >= max(start, bins.edges[0])
    missed = {n: _leakage(n, signal, noise, bands).missed * beyond for n in signal.spins}
    worst = max(each.max() for each in missed.values())
    limit, found = min(worst, 1) if failed and worst else 1, Unreliable()
    for name, rows in missed.items():
        for mode, row in zip(modes(signal.spins[name]), rows, strict=True):
            places = np.unique(np.searchsorted(bins.edges, lower[row >= limit], side="right") - 1)
            if places.size:
                found.setdefault(name, {})[mode] = bins.ell[places].tolist()
    return found


def leakage_warnings(unreliable: Mapping[str, Mapping[str, Sequence[float]]]) -> Iterator[str]:
    for name, found in unreliable.items():
        places = (
            f"{len(ell)} bin(s) of {mode}{mode} from l = {ell[0]:.0f} to {ell[-1]:.0f}"
            for mode, ell in found.items()
        )
        yield (
            f"[{name}] The covariance is unreliable in {' and '.join(places)}, where the mask "
            "brings in much power from larger scales or from E to B, and little noise hides it. "
            "A fit leaves those points out. To keep them, measure fewer fields or bins, apodise a "
            "map's mask, or use covariance_mocks."
        )
