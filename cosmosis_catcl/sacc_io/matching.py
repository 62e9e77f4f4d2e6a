"""Finds the data points of one SACC file in another, and compares their bins and windows."""

from collections.abc import Iterator

import numpy as np

from ..arrays import FloatArray, IntArray
from ..errors import CatclError
from ..estimator.results import Pair
from .dataset import DataSet, SpectrumBlock

#: Two programs may define the effective multipole of one bin a little differently.
ELL_TOLERANCE = 1e-3
#: The largest ratio of two widths of one bin, where they have to be judged from windows.
WIDTH_TOLERANCE = 1.4
#: Areas, and running sums of windows, that differ by more than these show another footprint.
AREA_TOLERANCE, WINDOW_TOLERANCE = 0.1, 0.1


def matching_rows(data: DataSet, other: DataSet) -> IntArray:
    """The row of `other` that has each point of `data`, or -1.

    Points match by fields, modes and multipole, in whichever order and data type they are stored.
    """
    if data.record and other.record and data.record["decoupled"] != other.record["decoupled"]:
        raise CatclError(f"{other.path} and {data.path} were measured with different decouple")
    found = np.full(len(data.values), -1)
    for block, match in _matching_blocks(data, other):
        nearest = np.abs(block.ell[:, None] - match.ell).argmin(axis=1)
        close = np.isclose(match.ell[nearest], block.ell, rtol=ELL_TOLERANCE)
        found[block.rows[close]] = match.rows[nearest[close]]
    return found


def spectra_by_pair(data: DataSet) -> dict[tuple[tuple[str, ...], str], SpectrumBlock]:
    """A file's spectra by their pair of fields, in either order, and their component."""
    return {(b.pair[::step], b.component[::step]): b for step in (-1, 1) for b in data.blocks}


def _matching_blocks(
    data: DataSet, other: DataSet
) -> Iterator[tuple[SpectrumBlock, SpectrumBlock]]:
    theirs = spectra_by_pair(other)
    for block in data.blocks:
        if match := theirs.get((block.pair, block.component)):
            yield block, match


def compare_windows(data: DataSet, rows: IntArray, other: DataSet, found: IntArray) -> str | None:
    """Refuse an `other` whose points `found` are in other bins than the `rows` of `data`.

    Returns what shows that the two have different footprints, if anything does.
    """
    counterpart = dict(zip(rows.tolist(), found.tolist(), strict=True))
    difference = None
    for block, match in _matching_blocks(data, other):
        ours = np.flatnonzero(np.isin(block.rows, rows))
        if not ours.size:
            continue
        theirs = np.searchsorted(match.rows, [counterpart[row] for row in block.rows[ours]])
        _require_same_bins((data, block, ours), (other, match, theirs))
        difference = difference or _other_area(data, other, block.pair)
        if difference is None and block.windows and match.windows:
            first, second = block.windows[block.component], match.windows[match.component]
            gaps = _largest_gaps(first[ours], second[theirs])
            if gaps.max() > WINDOW_TOLERANCE:
                ell = block.ell[ours[gaps.argmax()]]
                difference = f"its window of {block.label} at l = {ell:g} differs by "
                difference += f"{gaps.max():.0%}"
    return difference


def _require_same_bins(*sides: tuple[DataSet, SpectrumBlock, IntArray]) -> None:
    (data, block, ours), (other, match, _) = sides
    both_ours = bool(data.record and other.record)
    first, second = (_recorded_bins(*s) if both_ours else _bins_of_windows(*s[1:]) for s in sides)
    if first is not None and second is not None:
        theirs, own = second[1] - second[0], first[1] - first[0]
        differs = np.abs(np.log(theirs / own)) > np.log(WIDTH_TOLERANCE)
        differs |= both_ours & (first != second).any(axis=0)
        fault = f"is {theirs[differs.argmax()]:.0f} wide, not {own[differs.argmax()]:.0f}"
    elif (known := second if first is None else first) is not None:
        # A file without windows still shows narrower bins, by having more points in that range.
        without, windowed = (block, match) if first is None else (match, block)
        counts = [
            np.sum((known[0] <= each.ell[:, None]) & (each.ell[:, None] < known[1]), axis=0)
            for each in (without, windowed)
        ]
        differs, fault = counts[0] > counts[1] + 1, "has another width"
    else:
        return
    if differs.any():
        raise CatclError(
            f"{other.path} needs the bins of {data.path}, but its bin at l = "
            f"{block.ell[ours[differs.argmax()]]:g} of {block.label} {fault}"
        )


def _recorded_bins(data: DataSet, block: SpectrumBlock, points: IntArray) -> FloatArray:
    """The first multipole of each point's bin and the first beyond it, shape (2, n_points)."""
    edges = np.array(data.record["ell_edges"], float)
    index = np.clip(np.searchsorted(edges, block.ell[points], "right"), 1, len(edges) - 1)
    return np.array([edges[index - 1], edges[index]])


def _bins_of_windows(block: SpectrumBlock, points: IntArray) -> FloatArray | None:
    """The same for the top-hats that have the quartiles of the windows, if there are any."""
    if not block.windows:
        return None
    quartiles = []
    for window in block.windows[block.component][points]:
        rising = np.maximum.accumulate(np.r_[0, np.cumsum(window)])
        quartiles.append(np.interp(np.array([0.25, 0.75]) * rising[-1], rising, range(len(rising))))
    low, high = np.transpose(quartiles)
    return np.array([low - (high - low) / 2, high + (high - low) / 2])


def _other_area(data: DataSet, other: DataSet, pair: Pair) -> str | None:
    for name in pair:
        areas = [f.record.get("fields", {}).get(name, {}).get("area") for f in (other, data)]
        if all(areas) and abs(np.log(areas[0] / areas[1])) > AREA_TOLERANCE:
            theirs, ours = np.array(areas) * np.degrees(1) ** 2
            return f"its {name} covers {theirs:.4g} square degrees, not {ours:.4g}"
    return None


def _largest_gaps(first: FloatArray, second: FloatArray) -> FloatArray:
    """The largest difference between the running sums of two windows, over the larger total.

    Running sums ignore the noise that the sources' positions leave from one multipole to the next.
    """
    size = min(first.shape[1], second.shape[1])
    sums = np.cumsum([first[:, :size], second[:, :size]], axis=-1)
    return np.abs(sums[0] - sums[1]).max(axis=-1) / np.abs(sums).max(axis=(0, 2))
