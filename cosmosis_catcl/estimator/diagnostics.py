"""Warnings and errors about a measurement, each with the setting that cures it.

The thresholds are listed under "Checks on the input" in docs/method.md.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from .bandpowers import Coupled
from .field_set import FieldSet
from .results import Measurement, Pair

#: A bin is too narrow if less than this share of its power comes from its own multipoles.
MIN_PURITY = 0.5
POOR_CONDITION = 100
#: The bias from shared sources at different positions that is allowed, in sigma.
MOST_DISPLACEMENT = 0.3


def _many(count: int, size: int) -> bool:
    return count > min(0.01 * size, max(0.001 * size, 4))


def repeated_positions(field_set: FieldSet) -> Iterator[str]:
    """Warn of many rows at one position, which could not be shown to be one source."""
    for name, field in field_set.fields.items():
        for what, point_set in {"catalog": field.data, "randoms": field.mask}.items():
            if not point_set.discrete or (what == "randoms" and point_set is field.data):
                continue
            size, repeats = point_set.catalog.size, field_set.sharing.repeats(point_set.catalog)[0]
            if field.field.merge_repeats and _many(repeats, size):
                yield (
                    f"[{name}] {what}: {repeats} of {size} rows are at the same position as "
                    "another. They count as different sources, since their ids or values "
                    "differ, or positions are rounded that coarsely; give equal ids to any that "
                    "are one source"
                )


def unmatched_positions(field_set: FieldSet) -> Iterator[str]:
    """Warn of sources at equal positions with different ids: their noise would not be removed."""
    for (a, first), (b, second) in combinations(field_set.fields.items(), 2):
        catalogs = first.data.catalog, second.data.catalog
        count = 0 if field_set.sharing.by_row(*catalogs) else field_set.sharing.unmatched(*catalogs)
        if _many(count, min(catalog.size for catalog in catalogs)):
            yield (
                f"[{a}] and [{b}] have {count} sources at equal positions with different ids, so "
                "these count as different sources. If they are the same, the noise bias is back "
                f"in {a}:{b}: give them equal ids, or give no ids to match them by position."
            )


def require_same_positions(measurement: Measurement, coupled: dict[Pair, Coupled]) -> None:
    """Refuse shared sources so far apart that removing their noise at zero separation shows.

    The error grows as l^2, and is summed over all modes in units of the noise's scatter.
    """
    for a, b in measurement.spectra:
        terms = coupled[a, b].self_pairs
        if not (terms.displaced and terms.field.any()):
            continue
        noise = np.prod([np.trace(coupled[name, name].self_pairs.field) for name in (a, b)])
        share = min(measurement.fields[name].area for name in (a, b)) / (4 * np.pi)
        error = terms.displaced * np.linalg.norm(terms.field) / np.sqrt(noise * len(terms.field))
        sigmas = error * measurement.bins.lmax * np.sqrt(share / 3) * len(terms.field)
        if sigmas > MOST_DISPLACEMENT:
            raise CatclError(
                f"[{b}] ra: the sources that it shares with [{a}] are not at quite the same "
                f"positions, which would bias {a}:{b} by up to {sigmas:.2g} sigma. Give both "
                "fields the same ra and dec"
            )


def narrow_bins(measurement: Measurement) -> Iterator[str]:
    """Warn of bins that mostly hold their neighbours' power, and give a width that would not."""
    widths = measurement.bins.widths
    for name, summary in measurement.fields.items():
        if (name, name) not in measurement.spectra or not measurement.decoupled:
            continue
        mask = measurement[name, name].mask_spectrum
        total_coupling = mask[0] / summary.area
        min_width = 1
        while (
            min_width < len(mask)
            and _coupling_within_bin(mask, min_width) < MIN_PURITY * total_coupling
        ):
            min_width = max(min_width + 1, int(1.1 * min_width))
        if widths.min() < min_width:
            yield (
                f"[{name}] {np.sum(widths < min_width)} of {len(widths)} bins are too narrow for a "
                f"footprint of {summary.area * (180 / np.pi) ** 2:.0f} square degrees, so their "
                f"bandpowers swing against each other. Make them at least {min_width} wide in "
                "ell_edges, or set decouple = F."
            )


def _coupling_within_bin(mask: FloatArray, width: int) -> float:
    """The coupling within a bin of this width, far above l = 0.

    The mask's multipole L moves power by L cos(angle), with every angle equally likely.
    """
    ell = np.arange(len(mask))
    ratio = np.minimum(width / np.maximum(ell, 1e-9), 1)
    fraction = 2 / np.pi * (np.arcsin(ratio) - ell / width * (1 - np.sqrt(1 - ratio**2)))
    return float((2 * ell + 1) * mask @ fraction) / (4 * np.pi)


def poor_conditioning(measurement: Measurement) -> Iterator[str]:
    """Warn of coupling matrices whose inverse magnifies errors."""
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
