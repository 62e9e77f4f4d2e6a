"""Writes a `Measurement` as a SACC file, in the format that docs/sacc.md describes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import FloatArray
from ..errors import CatclError, error_context
from ..estimator.fields import KINDS
from ..estimator.results import FieldSummary, Measurement, Pair
from . import compact, layout
from .assumed_power import packed
from .covariance import check_covariance
from .files import save
from .record import FileRecord
from .redshifts import on_common_grid
from .renaming import mark_fields

if TYPE_CHECKING:
    from sacc import Sacc

ADVICE = "try wider bins, fiducial_spectra, or leaving out a field that repeats another"


def write_sacc(
    path: str | Path,
    measurement: Measurement,
    *,
    nz: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    provenance: Mapping[str, Any] | None = None,
) -> None:
    """Write a measurement as a SACC file, replacing `path` only once the new file is whole.

    Args:
        path: The file is HDF5 if this ends in ``.h5``, ``.hdf`` or ``.hdf5``, else FITS.
            Any file at this path is replaced, and missing folders are made.
        measurement: The result of `measure`.
        nz: Maps the name of a field to ``(z, n)``: increasing redshifts and the density per unit
            redshift at them, both of shape (n_z,). n need not be normalised. A coarse grid is
            subdivided. Different grids are resampled on one, which keeps each integral and mean.
        provenance: Anything that JSON can hold, to be kept with the measurement. Arrays become
            lists, and paths become text.

    Raises:
        CatclError: A field's name cannot name a SACC tracer, an n(z) is invalid, the bandpowers
            are not finite, the covariance is not positive definite, or the write fails.

    Example:
        >>> import numpy as np
        >>> import cosmosis_catcl as catcl
        >>> rng = np.random.default_rng(1)
        >>> ra, dec = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
        >>> field = catcl.shear_field(ra, dec, rng.normal(0, 0.3, (2, 500)))
        >>> measurement = catcl.measure({"source": field}, [2, 8, 16], covariance="none")
        >>> z = np.linspace(0, 2, 201)
        >>> nz = {"source": (z, z**2 * np.exp(-((z / 0.5) ** 1.5)))}
        >>> catcl.write_sacc("shear.sacc", measurement, nz=nz)
        >>> import sacc
        >>> sacc.Sacc.load_fits("shear.sacc").tracers["source"].nz.shape
        (201,)
    """
    from sacc import Sacc

    contents = Sacc()
    with error_context(f"cannot write {path}"):
        _add_tracers(contents, measurement, nz or {})
        _add_points(contents, measurement)
        record = _add_auxiliary_tracers(contents, measurement)
        # Modes of an n(z) are tabulated on the redshifts that it had before it was resampled.
        record["nz_grids"] = {
            name: np.asarray(z, dtype=float)
            for name, (z, _) in (nz or {}).items()
            if not np.array_equal(z, contents.tracers[name].z)
        }
        contents.metadata = FileRecord(False, dict(provenance or {}), record).metadata()
    save(path, contents)


class _DistinctArrays:
    """Collects distinct arrays, so that a window is stored once.

    Windows repeat between components, and between pairs of fields that share a mask.
    """

    def __init__(self) -> None:
        self.arrays: list[FloatArray] = []
        self._alike: dict[bytes, list[int]] = {}

    def add(self, array: FloatArray, signs: Sequence[int] = (1, -1)) -> tuple[int, int]:
        """The index of the array that gives `array` when multiplied by a sign, and that sign."""
        alike = self._alike.setdefault(np.abs(array[-1]).tobytes(), [])
        for index in alike:
            for sign in signs:
                if np.array_equal(sign * self.arrays[index], array):
                    return index, sign
        alike.append(len(self.arrays))
        self.arrays.append(array)
        return alike[-1], 1


class _Block(NamedTuple):
    """One spectrum: its names in the file, and its contents in the measurement."""

    data_type: str
    tracers: Pair
    values: FloatArray
    window: FloatArray
    rows: slice


def _blocks(measurement: Measurement) -> list[_Block]:
    """The spectra in the order of the file: by data type, then pair. If compact, without B."""
    blocks, small = [], not compact.is_compact(measurement)
    kinds = {name: field.kind for name, field in measurement.fields.items()}
    for pair, component, rows in measurement.layout():
        step = layout.direction(kinds, pair)
        first, second = pair[::step]
        data_type = layout.data_type(kinds[first], kinds[second], component[::step])
        values = measurement[pair].bandpowers[component]
        spectrum = measurement[pair]
        window = spectrum.windows[component, component] if small else compact.main_window(spectrum)
        if not (np.isfinite(values).all() and np.isfinite(window).all()):
            label = layout.block_label(data_type, (first, second))
            raise CatclError(f"the bandpowers or windows of {label} are not finite")
        if small or "B" not in component:
            blocks.append(_Block(data_type, (first, second), values, window, rows))
    names = list(measurement.fields)
    return sorted(
        blocks,
        key=lambda b: (layout.DATA_TYPES.index(b.data_type), *map(names.index, b.tracers)),
    )


def _add_tracers(
    contents: "Sacc", measurement: Measurement, nz: Mapping[str, tuple[ArrayLike, ArrayLike]]
) -> None:
    layout.check_names(measurement.fields)
    for name in nz:
        if name not in measurement.fields:
            known = ", ".join(measurement.fields)
            raise CatclError(f"nz: there is no field {name!r}; the fields are {known}")
    distributions = on_common_grid(nz)
    for name, field in measurement.fields.items():
        quantity = KINDS[field.kind].sacc_quantity
        if name in distributions:
            contents.add_tracer("NZ", name, *distributions[name], quantity=quantity)
        else:
            contents.add_tracer("Misc", name, quantity=quantity)
    mark_fields(contents, measurement.fields)


def _add_points(contents: "Sacc", measurement: Measurement) -> None:
    from sacc import BandpowerWindow
    from sacc.covariance import FullCovariance

    blocks = _blocks(measurement)
    distinct, windows, named_rows = _DistinctArrays(), {}, []
    for block in blocks:
        label = layout.block_label(block.data_type, block.tracers)
        index, _ = distinct.add(block.window, signs=[1])
        if index not in windows:
            windows[index] = BandpowerWindow(np.arange(block.window.shape[1]), block.window.T)
        named_rows.append((label, slice(len(contents), len(contents) + len(block.values))))
        contents.add_ell_cl(
            block.data_type, *block.tracers, measurement.ell, block.values, window=windows[index]
        )
    if measurement.covariance is not None:
        order = np.r_[tuple(block.rows for block in blocks)]
        covariance = measurement.covariance[np.ix_(order, order)]
        check_covariance(covariance, named_rows, ADVICE)
        contents.add_covariance(FullCovariance(covariance))


def _add_array_tracer(contents: "Sacc", name: str, column: FloatArray) -> None:
    """Add a tracer with one vector column, since FITS allows only 999 columns."""
    rows = np.arange(len(column))
    contents.add_tracer("Map", name, 0, rows, np.ones(len(rows)), {layout.ARRAY_COLUMN: column})


def _add_auxiliary_tracers(contents: "Sacc", measurement: Measurement) -> dict[str, Any]:
    """Add the arrays that SACC has no place for, and give the record of everything else."""
    leakage, tails, spectra = _DistinctArrays(), _DistinctArrays(), []
    small = not compact.is_compact(measurement)
    for pair, spectrum in measurement.spectra.items():
        if not all(np.isfinite(tail).all() for tail in spectrum.tails.values()):
            raise CatclError(f"the windows' tails of {':'.join(pair)} are not finite")
        spectra.append(
            _without(spectrum, "bandpowers", "windows", "mask_spectrum", "tails", "tail_edges")
            | {
                "pair": pair,
                "components": list(spectrum.bandpowers),
                "leakage": [
                    [measured, true, *leakage.add(window)]
                    for (measured, true), window in spectrum.windows.items()
                    if measured != true and small
                ],
                "tails": [[*key, *tails.add(tail)] for key, tail in spectrum.tails.items()],
            }
        )
    if not small:
        try:
            column, entries = compact.packed(measurement)
        except ValueError:  # as LinAlgError is
            fault = "the windows are not finite, or the covariance of the B modes is not positive"
            raise CatclError(f"{fault} definite; {ADVICE}") from None
        _add_array_tracer(contents, layout.COMPACT, column)
        spectra = [one | {"compact": entry} for one, entry in zip(spectra, entries, strict=True)]
    auxiliary = {
        layout.LEAKAGE: [row for window in leakage.arrays for row in window],
        layout.TAILS: [row for tail in tails.arrays for row in tail],
        layout.MASKS: [spectrum.mask_spectrum for spectrum in measurement.spectra.values()],
        layout.FOOTPRINTS: [
            np.append(field.footprint, field.close_up.weights if field.close_up else [])
            for field in measurement.fields.values()
        ],
    }
    assumed = None
    if measurement.assumed_power is not None and measurement.covariance is not None:
        auxiliary[layout.ASSUMED_POWER], assumed = packed(measurement.assumed_power)
    for name, arrays in auxiliary.items():
        if arrays:
            column = np.zeros((max(map(len, arrays)), len(arrays)), order="F")
            for index, array in enumerate(arrays):
                column[: len(array), index] = array
            _add_array_tracer(contents, name, column)
    return _without(measurement, "bins", "covariance") | {
        "assumed_power": assumed,
        "ell_edges": measurement.bins.edges,
        "bin_weights": measurement.bins.weighting,
        "tail_edges": max((s.tail_edges for s in measurement.spectra.values()), key=len),
        "spectra": spectra,
        "fields": {name: _field_entry(field) for name, field in measurement.fields.items()},
    }


def _field_entry(field: FieldSummary) -> dict[str, Any]:
    entry = _without(field, "footprint", "close_up") | {"n_pixels": len(field.footprint)}
    if field.close_up:
        entry["close_up"] = {"box": field.close_up.box, "cells": len(field.close_up.weights)}
    return entry


def _without(result: object, *names: str) -> dict[str, Any]:
    return {name: value for name, value in vars(result).items() if name not in names}
