"""Copies one of our files with other bandpowers, and leaves everything else in it as it is."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..estimator.results import Measurement
from . import layout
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
        step = layout.direction(measurement.fields, pair)
        first, second = pair[::step]
        rows = blocks[(first, second), component[::step]].rows
        for row, value in zip(rows, measurement[pair].bandpowers[component], strict=True):
            data.contents.data[row].value = float(value)
    if data.covariance is not None:
        data.contents.add_covariance(FullCovariance(data.covariance))
    record = {**data.record, "blinded": measurement.blinded}
    data.contents.metadata = FileRecord(False, dict(provenance), record).metadata()
    save(target, data.contents)
