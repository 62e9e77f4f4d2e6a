"""Copies one of our files with other bandpowers, and leaves everything else in it as it is."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..estimator.results import Measurement
from . import layout
from .compact import b_modes
from .dataset import read_data_set
from .files import save
from .record import FileRecord


def copy_with_bandpowers(
    source: Path, target: Path, measurement: Measurement, provenance: Mapping[str, Any]
) -> None:
    """Write `source` to `target` with the bandpowers of `measurement`, which was read from it."""
    from sacc.covariance import FullCovariance

    data = read_data_set(source)
    blocks = {(block.pair, block.component): block for block in data.blocks}
    for pair, component, _ in measurement.layout():
        step = layout.direction(data.kinds, pair)
        first, second = pair[::step]
        rows = blocks[(first, second), component[::step]].rows
        for row, value in zip(rows, measurement[pair].bandpowers[component], strict=True):
            data.contents.data[row].value = float(value)
    record = {**data.record, "blinded": measurement.blinded}
    if "compact" in record["spectra"][0]:
        b_rows = sum(len(block.rows) for block in data.blocks if "B" in block.component)
        del data.contents.data[len(data.values) - b_rows :]
        for entry, spectrum in zip(record["spectra"], measurement.spectra.values(), strict=True):
            entry["compact"]["bandpowers"] = b_modes(spectrum)
    if data.covariance is not None:
        main = getattr(data.covariance, "main", data.covariance)
        data.contents.add_covariance(FullCovariance(main))
    data.contents.metadata = FileRecord(False, dict(provenance), record).metadata()
    save(target, data.contents)
