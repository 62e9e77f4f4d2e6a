"""Reads any SACC file as plain arrays, and saves a prediction for its points as a SACC file."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import FloatArray, IntArray
from ..errors import CatclError, error_context
from ..estimator.results import Pair
from . import foreign, layout
from .compact import Archive, CompactCovariance, CompactWindows, restore_b_modes, unpacked
from .covariance import check_covariance
from .files import load, save
from .record import FileRecord, read_record, reading
from .redshifts import Distribution
from .renaming import follow_new_names
from .uncertainty import NzUncertainty, nz_uncertainties
from .windows import dense_windows

if TYPE_CHECKING:
    from sacc import Sacc

#: A file's covariance. Both kinds have `diagonal()`, and give a block by `[np.ix_(...)]`.
Covariance = FloatArray | CompactCovariance


@dataclass(frozen=True, eq=False)
class StoredTracer:
    """A field as a SACC file describes it.

    Attributes:
        kind: A kind of field; in another program's file ``shear``, ``clustering``,
            ``cmb_convergence``, ``tsz`` or ``unknown``.
        quantity: SACC's own word for what is traced.
        beam: Multipoles and b_l of another program's map tracer. Our windows hold their beams.
    """

    name: str
    kind: str
    spin: int
    quantity: str
    nz: Distribution | None
    beam: tuple[FloatArray, FloatArray] | None


@dataclass(frozen=True, eq=False)
class SpectrumBlock:
    """The points of one spectrum.

    Attributes:
        component: One letter for each tracer of `pair`, as in ``EE`` or ``E0``.
        rows: Where the points are in the file.
        windows: True component to (n_points, n_ell) weights from l = 0. Empty if the file has none.
        tails: True component to (n_points, n_intervals) weights beyond those, summed over the
            intervals between the `tail_edges`. Empty if the windows end where they are cut.
    """

    data_type: str
    pair: Pair
    component: str
    rows: IntArray
    ell: FloatArray
    windows: Mapping[str, FloatArray]
    tails: Mapping[str, FloatArray]
    tail_edges: IntArray

    @property
    def label(self) -> str:
        return layout.block_label(self.data_type, self.pair)


@dataclass(frozen=True, eq=False)
class DataSet:
    """The contents of a SACC file.

    Attributes:
        tracers: In natural order: ``source_2`` before ``source_10``.
        blocks: The angular power spectra, in the order of the file.
        other_types: How many points of each other data type there are.
        values: All points. `covariance` is theirs, unchecked: fits take it from `covariance_of`.
        file_record: Our record; None in another program's file.
        contents: sacc's own object, less its covariance.
        former_names: The name under which each renamed tracer was measured.
        nz_uncertainties: The shifts, stretches and modes of the n(z) that the file states.
    """

    path: Path
    tracers: Mapping[str, StoredTracer]
    blocks: tuple[SpectrumBlock, ...]
    other_types: Mapping[str, int]
    values: FloatArray
    covariance: Covariance | None
    file_record: FileRecord | None
    contents: "Sacc"
    former_names: Mapping[str, str]
    nz_uncertainties: tuple[NzUncertainty, ...] = ()

    @property
    def record(self) -> Mapping[str, Any]:
        """Our record of the measurement; empty if another program made it.

        Its ``non_gaussian`` lists the terms in the covariance, among ``ssc`` and ``cng``.
        """
        return self.file_record.measurement if self.file_record else {}

    @property
    def kinds(self) -> dict[str, str]:
        return {name: tracer.kind for name, tracer in self.tracers.items()}

    def covariance_of(self, rows: IntArray) -> FloatArray:
        """The covariance of some points, checked to be symmetric and positive definite."""
        if self.covariance is None:
            raise CatclError(f"{self.path} has no covariance")
        owner = np.full(len(self.values), len(self.blocks))
        for index, block in enumerate(self.blocks):
            owner[block.rows] = index
        labels = [*(block.label for block in self.blocks), "of other points"]
        edges = [*np.flatnonzero(np.diff(owner[rows], prepend=-1)), len(rows)]
        runs = [
            (labels[owner[rows[start]]], slice(start, stop))
            for start, stop in zip(edges, edges[1:], strict=False)
        ]
        covariance = self.covariance[np.ix_(rows, rows)]
        parts = [part[rows] for part in getattr(self.covariance, "parts", ()) if part[rows].any()]
        with error_context(str(self.path)):
            advice = "leave out that block, or use another covariance"
            check_covariance(covariance, runs, advice, parts)
        return covariance


def natural_key(name: str) -> list[str | int]:
    """A sort key under which the numbers in a name count as numbers."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split("([0-9]+)", name))]


def read_data_set(path: str | Path, kinds: Iterable[Pair] = ()) -> DataSet:
    """Read a SACC file of any origin, FITS or HDF5.

    `kinds` has (tracer, kind), for another program's tracers that state no quantity.
    """
    contents, file_record = load(path)
    with reading(path), error_context(str(path)):
        uncertainties = nz_uncertainties(contents)
        record, former_names = follow_new_names(
            contents, file_record.measurement if file_record else {}
        )
        compact = any("compact" in spectrum for spectrum in record.get("spectra", ()))
        # A saved prediction has its B modes as points.
        whole = not compact or file_record is None or file_record.is_prediction
        places = None if whole else restore_b_modes(contents, record)
    if not record:
        foreign.state_quantities(contents.tracers, kinds)
    if file_record:
        file_record = replace(file_record, measurement=record)
    spectra: dict[tuple[str, Pair], list[int]] = defaultdict(list)
    other_types: Counter[str] = Counter()
    for key, count in contents.metadata.items():
        if key.startswith(layout.LEFT_OUT):
            other_types[key.removeprefix(layout.LEFT_OUT)] = count
    parse_data_type = cache(foreign.parse_data_type)
    for row, point in enumerate(contents.data):
        if parse_data_type(point.data_type) and len(point.tracers) == 2 and "ell" in point.tags:
            spectra[point.data_type, (str(point.tracers[0]), str(point.tracers[1]))].append(row)
        else:
            other_types[point.data_type] += 1
    with reading(path), error_context(str(path)):
        tracers = _tracers(contents, record, list(spectra))
        windows = _Windows(contents, record)
        blocks = tuple(
            _block(contents, tracers, windows, *key, np.array(rows))
            for key, rows in spectra.items()
        )
        covariance: Covariance | None = None
        if contents.has_covariance():
            stored = contents.covariance  # `dense` would copy a full one.
            covariance = np.asarray(
                stored.covmat if hasattr(stored, "covmat") else stored.dense, float
            )
            contents.covariance = None
            if places is not None:
                covariance = CompactCovariance(covariance, windows.arrays, places)
        values = np.array([point.value for point in contents.data], dtype=float)
    rest = values, covariance, file_record, contents, former_names, uncertainties
    return DataSet(Path(path), tracers, blocks, other_types, *rest)


def auxiliary_arrays(contents: "Sacc", tracer_name: str) -> FloatArray:
    """The arrays stored in one of `layout.AUXILIARY_TRACERS`, shape (n_arrays, length)."""
    column = np.asarray(layout.auxiliary_column(contents, tracer_name), dtype=float)
    contents.tracers[tracer_name].beam_extra[layout.ARRAY_COLUMN] = column
    return column.reshape(len(column), -1).T


def _tracers(
    contents: "Sacc", record: Mapping[str, Any], spectra: list[tuple[str, Pair]]
) -> dict[str, StoredTracer]:
    given = {
        str(name): t for name, t in contents.tracers.items() if name not in layout.AUXILIARY_TRACERS
    }
    for data_type, pair in spectra:
        if not set(pair) <= set(given):
            raise CatclError(f"a tracer of {layout.block_label(data_type, pair)} is missing")
    kinds = foreign.infer_kinds(given, spectra)
    kinds |= {name: (f["kind"], f["spin"]) for name, f in record.get("fields", {}).items()}

    def table(tracer: Any, x: str, y: str) -> tuple[FloatArray, FloatArray] | None:
        if getattr(tracer, y, None) is None:
            return None
        return np.array(getattr(tracer, x), dtype=float), np.array(getattr(tracer, y), dtype=float)

    return {
        name: StoredTracer(
            name, *kinds[name], str(t.quantity), table(t, "z", "nz"), table(t, "ell", "beam")
        )
        for name, t in sorted(given.items(), key=lambda item: natural_key(item[0]))
    }


class _Windows:
    """Builds each block's windows. Blocks that share a window in the file share its array."""

    def __init__(self, contents: "Sacc", record: Mapping[str, Any]) -> None:
        self._contents = contents
        self._n_bins = len(record.get("ell_edges", [0])) - 1
        self._seen: dict[tuple[Any, ...], FloatArray] = {}
        self._entries: dict[tuple[str, Pair, str], list[tuple[str, int, int]]] = defaultdict(list)
        self.tail_edges = np.array(record.get("tail_edges", ()), np.int64)
        losses = {layout.TAILS: "end at lmax_window", layout.LEAKAGE: "do not mix E and B"}
        losses[layout.COMPACT] = losses[layout.LEAKAGE]
        for (ours, loss), name in product(losses.items(), () if record else contents.tracers):
            if ours in name:  # Joining files adds a label to each name.
                raise CatclError(
                    f"it has the tracer {name}, but has lost the metadata that say to which points "
                    "those parts of the windows belong, as after concatenate_data_sets; use the "
                    f"original file, or remove that tracer to accept windows that {loss}"
                )
        self._compact: dict[Pair, tuple[Mapping[str, Any], int]] = {}
        for spectrum in record.get("spectra", ()):
            a, b = spectrum["pair"]
            if entry := spectrum.get("compact"):
                self._compact |= {(b, a): (entry, -1), (a, b): (entry, 1)}
            for name, key in ((layout.LEAKAGE, "leakage"), (layout.TAILS, "tails")):
                for measured, true, *place in spectrum.get(key, ()):
                    self._entries[name, (a, b), measured].append((true, *place))
                    if a != b:
                        self._entries[name, (b, a), measured[::-1]].append((true[::-1], *place))

    @cached_property
    def arrays(self) -> Archive:
        """Those of a compact file."""
        return unpacked(self._contents)

    def of(
        self, pair: Pair, component: str, tags: Sequence[Mapping[str, Any]]
    ) -> tuple[Mapping[str, FloatArray], dict[str, FloatArray]]:
        """The windows of these points and their tails, by true component."""
        bins = tuple(point.get("window_ind") for point in tags)
        key = bins, tuple(id(point.get("window")) for point in tags)
        if key not in self._seen:
            if (window := dense_windows(tags)) is None:
                return {}, {}
            self._seen[key] = window
        leakage = self._auxiliary(layout.LEAKAGE, pair, component, bins)
        tails = self._auxiliary(layout.TAILS, pair, component, bins)
        if pair in self._compact:
            entry, step = self._compact[pair]
            own = component, step, self._seen[key], np.array(bins)
            return CompactWindows(self.arrays, entry, *own), tails
        return {component: self._seen[key], **leakage}, tails

    def _auxiliary(
        self, tracer_name: str, pair: Pair, component: str, bins: tuple[Any, ...]
    ) -> dict[str, FloatArray]:
        found = {}
        for true, index, sign in self._entries[tracer_name, pair, component]:
            if (key := (tracer_name, bins, index, sign)) not in self._seen:
                rows = index * self._n_bins + np.array(bins)
                self._seen[key] = sign * auxiliary_arrays(self._contents, tracer_name)[rows]
            found[true] = self._seen[key]
        return found


def _block(
    contents: "Sacc",
    tracers: Mapping[str, StoredTracer],
    windows: _Windows,
    data_type: str,
    pair: Pair,
    rows: IntArray,
) -> SpectrumBlock:
    tags = [contents.data[row].tags for row in rows]
    component, _ = foreign.parse_data_type(data_type) or ("", ())
    if (component[0] == "0") != (tracers[pair[0]].spin == 0):
        component = component[::-1]
    with error_context(layout.block_label(data_type, pair)):
        if [letter == "0" for letter in component] != [tracers[name].spin == 0 for name in pair]:
            raise CatclError("that data type does not fit the spins that its tracers have")
        ell = np.array([point["ell"] for point in tags], dtype=float)
        found = windows.of(pair, component, tags)
        return SpectrumBlock(data_type, pair, component, rows, ell, *found, windows.tail_edges)


def write_prediction(
    path: str | Path,
    data: DataSet,
    rows: IntArray,
    values: FloatArray,
    provenance: Mapping[str, Any] | None = None,
) -> None:
    """Write `data` with only the points at `rows`, and with `values` in place of theirs."""
    from sacc import DataPoint, Sacc
    from sacc.covariance import FullCovariance

    check_prediction_path(path)
    contents = Sacc()
    contents.tracers = {str(name): tracer for name, tracer in data.contents.tracers.items()}
    contents.tracer_uncertainties = data.contents.tracer_uncertainties
    for row, value in zip(rows, values, strict=True):
        point = data.contents.data[row]
        contents.data.append(DataPoint(point.data_type, point.tracers, float(value), **point.tags))
    if data.covariance is not None:
        contents.add_covariance(FullCovariance(data.covariance_of(rows)))
    origin = {"prediction_for": str(data.path), **(provenance or {})}
    contents.metadata = FileRecord(True, origin, dict(data.record)).metadata()
    save(path, contents)


def check_prediction_path(path: str | Path) -> None:
    """Refuse a path for a prediction if it holds anything but an earlier prediction."""
    if Path(path).exists() and not (
        (file_record := read_record(path)) and file_record.is_prediction
    ):
        raise CatclError(f"{path} exists and is not a saved prediction; choose another name")
