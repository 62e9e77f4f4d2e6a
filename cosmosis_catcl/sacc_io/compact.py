"""The compact form of a large measurement.

Other readers find the E-mode and scalar spectra, with their windows and their whole covariance. The
B modes' covariance and all other windows are rounded to integers, and compressed in one tracer. The
B modes' bandpowers stand in the record. See "Large files" in docs/sacc.md.
"""

import io
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import cholesky

from ..arrays import FloatArray, IntArray
from ..covariance.parity import is_large
from ..estimator.coupling import MIXING_SIGNS
from ..estimator.results import Measurement, Pair, Spectrum
from . import layout

if TYPE_CHECKING:
    from sacc import Sacc

#: Windows are rounded to this share of their peak, as single precision would round the peak.
WINDOW_STEP = 2.0**-23
#: Each row of a Cholesky factor is rounded to this share of its diagonal element.
FACTOR_STEP = 2.0**-12
#: The correlations of BB with the E modes are rounded to this.
CROSS_STEP = 2.0**-14
#: The bytes in each row of the tracer's table.
ROW_BYTES = 2**14
#: Gives the array of a name.
Archive = Callable[[str], Any]


def is_compact(measurement: Measurement) -> bool:
    """Coupled windows have the units of the weights, which single precision may not hold."""
    return measurement.decoupled and is_large(len(measurement.data_vector))


def main_window(spectrum: Spectrum) -> FloatArray:
    """The window of a pair's E-mode or scalar spectrum, as the file holds it."""
    first = next(iter(spectrum.bandpowers))
    return spectrum.windows[first, first].astype(np.float32)


def b_modes(spectrum: Spectrum) -> dict[str, FloatArray]:
    """The bandpowers that stand in the record, and are no points of the file."""
    return {name: values for name, values in spectrum.bandpowers.items() if "B" in name}


def _integers(values: FloatArray) -> IntArray:
    rounded = np.rint(values)
    largest = max(rounded.max(initial=0), -rounded.min(initial=0))
    return rounded.astype(np.min_scalar_type(-1 - int(largest)))


def _steps(main: FloatArray) -> FloatArray:
    return WINDOW_STEP * np.abs(main).max(axis=1, keepdims=True).astype(float)


def _window_parts(spectrum: Spectrum) -> Iterator[tuple[str, IntArray]]:
    """Each window less the main one, or less BB <- EE, as far as it differs from that."""
    first, steps = next(iter(spectrum.bandpowers)), _steps(main_window(spectrum))
    for (measured, true), window in spectrum.windows.items():
        if measured == true:
            window = window - spectrum.windows[first, first]
        elif (measured, true) != ("BB", "EE") and (measured, true) in MIXING_SIGNS:
            window = window - MIXING_SIGNS[measured, true] * spectrum.windows["BB", "EE"]
        part = _integers(window / steps)
        yield f"{measured} {true}", part[:, : np.flatnonzero(part.any(axis=0)).max(initial=-1) + 1]


def _covariance_parts(
    covariance: FloatArray, rows: Sequence[list[int]]
) -> Iterator[tuple[str, FloatArray | IntArray]]:
    """The arrays for the B modes, given the `rows` of the spectra with no, one and two of them."""
    for count in (count for count in (1, 2) if rows[count]):
        yield f"variances {count}", covariance.diagonal()[rows[count]]
        factor = cholesky(covariance[np.ix_(rows[count], rows[count])].T, overwrite_a=True).T
        factor /= FACTOR_STEP * factor.diagonal()[:, None]
        yield f"factor {count}", _integers(factor[np.tri(len(factor), dtype=bool)])
    if rows[2]:
        sigma = np.sqrt(covariance.diagonal())
        cross = covariance[np.ix_(rows[2], rows[0])] / sigma[rows[0]]
        yield "cross", _integers(cross / (CROSS_STEP * sigma[rows[2], None]))


def packed(measurement: Measurement) -> tuple[Any, list[dict[str, Any]]]:
    """The bytes (row, `ROW_BYTES`) of the tracer, and each pair's entry in the record.

    Raises:
        ValueError: A window is not a number, or the B modes' covariance is not positive definite.
    """
    arrays: dict[str, Any] = {}
    entries: dict[Pair, dict[str, Any]] = {}
    for number, (pair, spectrum) in enumerate(measurement.spectra.items()):
        entries[pair] = {"number": number, "windows": list(spectrum.windows), "starts": {}}
        entries[pair]["bandpowers"] = b_modes(spectrum)
        arrays |= {f"{number} {name}": part for name, part in _window_parts(spectrum)}
    rows: tuple[list[int], ...] = [], [], []
    for pair, component, place in measurement.layout():
        own = rows[component.count("B")]
        entries[pair]["starts"][component] = len(own)
        own += range(place.start, place.stop)
    if measurement.covariance is not None:
        arrays |= _covariance_parts(measurement.covariance, rows)
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    # A zip archive is read from its end, so the padding goes first.
    content = bytes(-buffer.tell() % ROW_BYTES) + buffer.getvalue()
    return np.frombuffer(content, np.uint8).reshape(-1, ROW_BYTES), list(entries.values())


def unpacked(contents: "Sacc") -> Archive:
    """The arrays of the tracer, each of which is decompressed when it is first asked for."""
    content = np.asarray(layout.auxiliary_column(contents, layout.COMPACT)).tobytes()
    return cache(np.load(io.BytesIO(content[content.index(b"PK") :])).__getitem__)


def restore_b_modes(contents: "Sacc", record: Mapping[str, Any]) -> IntArray:
    """Append a point for each B mode whose pair still has its E mode in that bin.

    Returns (2, point) for all points: the number of B modes, and the row among the measured
    points with that number, or -1 for a point that was not measured.
    """
    from sacc import DataPoint

    kinds = {name: field["kind"] for name, field in record["fields"].items()}
    e_modes = defaultdict(list)
    for row, point in enumerate(contents.data):
        if "window_ind" in point.tags:
            e_modes[tuple(map(str, point.tracers))].append((row, point.tags))
    places, added = [(0, -1)] * len(contents.data), []
    for spectrum in record["spectra"]:
        step, entry = layout.direction(kinds, spectrum["pair"]), spectrum["compact"]
        a, b = spectrum["pair"][::step]
        for row, tags in e_modes[a, b]:
            places[row] = 0, entry["starts"][spectrum["components"][0]] + int(tags["window_ind"])
        for component, values in entry["bandpowers"].items():
            data_type = layout.data_type(kinds[a], kinds[b], component[::step])
            for _, tags in e_modes[a, b]:
                n = int(tags["window_ind"])
                place = component.count("B"), entry["starts"][component] + n
                added.append((DataPoint(data_type, (a, b), values[n], **tags), place))
    for point, place in sorted(added, key=lambda one: layout.DATA_TYPES.index(one[0].data_type)):
        contents.data.append(point)
        places.append(place)
    return np.array(places, np.int64).reshape(-1, 2).T


class CompactWindows(Mapping[str, FloatArray]):
    """The windows of some `bins` of one spectrum by true component, each built when it is used.

    `main` is their window in the file. `step` is -1 if the file has the pair's fields reversed.
    """

    def __init__(
        self,
        arrays: Archive,
        entry: Mapping[str, Any],
        component: str,
        step: int,
        main: FloatArray,
        bins: IntArray,
    ) -> None:
        self._arrays, self._main, self._bins = arrays, main, bins
        self._number, self._measured = entry["number"], component[::step]
        self._true = {t[::step]: t for m, t in entry["windows"] if m == self._measured}

    def __len__(self) -> int:
        return len(self._true)

    def __iter__(self) -> Iterator[str]:
        return iter(self._true)

    def __contains__(self, name: object) -> bool:
        return name in self._true

    def _part(self, measured: str, true: str) -> FloatArray:
        counts = self._arrays(f"{self._number} {measured} {true}")[self._bins]
        part = np.zeros(self._main.shape)
        part[:, : counts.shape[1]] = counts * self._steps
        return part

    @cached_property
    def _steps(self) -> FloatArray:
        return _steps(self._main)

    def __getitem__(self, name: str) -> FloatArray:
        key = self._measured, self._true[name]
        if key[0] == key[1]:
            return self._main + self._part(*key) if "B" in name else self._main
        if key != ("BB", "EE") and key in MIXING_SIGNS:
            return self._part(*key) + MIXING_SIGNS[key] * self._part("BB", "EE")
        return self._part(*key)


class CompactCovariance:
    """The covariance of a large file. As an array it is whole; `[np.ix_(...)]` builds a block.

    Attributes:
        main: The covariance of the file's own points, which come first.
        parts: The points of even and of odd parity, which are not correlated with each other.
    """

    def __init__(self, main: FloatArray, arrays: Archive, places: IntArray) -> None:
        """`places` is what `restore_b_modes` gave."""
        self.main, self._arrays, (self._counts, self._places) = main, arrays, places
        self.parts = [self._counts != 1, self._counts == 1]
        self._variances = np.r_[main.diagonal(), np.empty(places.shape[1] - len(main))]
        for count in (1, 2):
            if (own := self._counts == count).any():
                self._variances[own] = arrays(f"variances {count}")[self._places[own]]
        self._factor = cache(self._unit_factor)

    def _unit_factor(self, count: int) -> FloatArray:
        """The Cholesky factor of a part's correlation matrix."""
        size = len(self._arrays(f"variances {count}"))
        factor = np.zeros((size, size), np.float32)
        factor[np.tri(size, dtype=bool)] = self._arrays(f"factor {count}")
        factor /= np.sqrt(np.einsum("ij,ij->i", factor, factor, dtype=float))[:, None]
        return factor

    def __len__(self) -> int:
        return len(self._variances)

    def diagonal(self) -> FloatArray:
        return self._variances

    def _block(self, rows: IntArray, columns: IntArray) -> FloatArray:
        """The block of two sets of points of one parity, each with one number of B modes."""
        count, other = self._counts[rows[0]], self._counts[columns[0]]
        first, second = self._places[rows], self._places[columns]
        if count < other:
            return self._block(columns, rows).T
        if count > other:
            scale = CROSS_STEP * np.sqrt(self._variances[columns]) * (second >= 0)
            cross = self._arrays("cross")[np.ix_(first, second)] * scale
            return cross * np.sqrt(self._variances[rows])[:, None]
        if not count:
            return self.main[np.ix_(rows, columns)]
        factor = self._factor(count)[:, : min(first.max(), second.max()) + 1]
        left = factor[first].astype(float) * np.sqrt(self._variances[rows])[:, None]
        if np.array_equal(rows, columns):
            return left @ left.T
        return left @ factor[second].T * np.sqrt(self._variances[columns])

    def __getitem__(self, index: tuple[IntArray, ...]) -> FloatArray:
        rows, columns = (each.ravel() for each in index)
        block = np.zeros((len(rows), len(columns)))
        for count, other in ((0, 0), (1, 1), (2, 2), (0, 2), (2, 0)):
            first, second = self._counts[rows] == count, self._counts[columns] == other
            if first.any() and second.any():
                found = self._block(rows[first], columns[second])
                if found.shape == block.shape:
                    return found
                block[np.ix_(first, second)] = found
        return block

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> FloatArray:
        return self[(np.arange(len(self)),) * 2]
