"""One of our SACC files as the measurement that it was written from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError, error_context
from ..estimator.bins import Bins
from ..estimator.results import FieldSummary, Measurement, Spectrum
from . import layout
from .dataset import DataSet, auxiliary_arrays, read_data_set
from .redshifts import Distribution


@dataclass(frozen=True, eq=False)
class StoredMeasurement:
    """What `write_sacc` was given.

    Attributes:
        nz: For the fields that have one, redshifts and n(z), on the file's one grid.
    """

    measurement: Measurement
    nz: dict[str, Distribution]
    provenance: dict[str, Any]


def read_sacc(path: str | Path) -> StoredMeasurement:
    """Read back, whole, a file from `write_sacc` or from the measurement module."""
    data = read_data_set(path)
    if data.file_record is None or not data.record:
        raise CatclError(f"{path} holds no measurement by cosmosis-catcl; open it with sacc")
    record = dict(data.record)
    bins = Bins.from_edges(record.pop("ell_edges"))
    with error_context(str(path)):
        fields = field_summaries(data)
        masks = auxiliary_arrays(data.contents, layout.MASKS)
    blocks = {(block.pair, block.component): block for block in data.blocks}
    spectra, order = {}, []
    for entry, mask in zip(record["spectra"], masks, strict=True):
        pair = tuple(entry["pair"])
        step = layout.direction(fields, pair)
        bandpowers = {}
        windows: dict[tuple[str, str], FloatArray] = {}
        for component in entry["components"]:
            block = blocks.get((pair[::step], component[::step]))
            if block is None or not np.array_equal(block.ell, bins.ell):
                raise CatclError(
                    f"{path} lacks points of {':'.join(pair)} {component}, so it is not a whole "
                    "measurement; open it with sacc"
                )
            order.append(block.rows)
            bandpowers[component] = data.values[block.rows]
            windows |= {(component, true[::step]): w for true, w in block.windows.items()}
        rest = {key: entry[key] for key in entry.keys() - {"pair", "components", "leakage"}}
        spectra[pair] = Spectrum(bandpowers, windows, mask.copy(), **rest)
    covariance = None if data.covariance is None else data.covariance_of(np.concatenate(order))
    record |= {"fields": fields, "spectra": spectra, "warnings": data.file_record.warnings}
    nz = {name: found for name in fields if (found := data.tracers[name].nz)}
    measurement = Measurement(bins=bins, covariance=covariance, **record)
    return StoredMeasurement(measurement, nz, data.file_record.provenance)


def field_summaries(data: DataSet) -> dict[str, FieldSummary]:
    """The fields of one of our files, in the order measured; none for another program's."""
    if not data.record:
        return {}
    footprints = auxiliary_arrays(data.contents, layout.FOOTPRINTS)
    fields = {}
    for index, (name, stored) in enumerate(data.record["fields"].items()):
        entry = dict(stored)
        footprint = footprints[index, : entry.pop("n_pixels")].copy()
        fields[name] = FieldSummary(footprint=footprint, **entry)
    return fields
