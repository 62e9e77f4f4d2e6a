"""Rebuilds a `Measurement` from a SACC file that this package wrote."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError, error_context
from ..estimator.bins import Bins
from ..estimator.results import CloseUp, FieldSummary, Measurement, Spectrum
from . import layout
from .assumed_power import read_assumed_power
from .dataset import DataSet, auxiliary_arrays, read_data_set
from .redshifts import Distribution


@dataclass(frozen=True, eq=False)
class StoredMeasurement:
    """The contents of a SACC file that this package wrote, as `read_sacc` returns them.

    Attributes:
        measurement: The bandpowers, windows and covariance, as `measure` returned them.
        nz: For each field that has a redshift distribution, the pair ``(z, n)``. Both have shape
            (n_z,), and n is per unit redshift, in the normalisation that it was given in. All
            fields share one grid of z, which may be finer than the one that was given.
        provenance: The options, input fingerprints and library versions of a measurement made
            from an ini, or else the `provenance` that `write_sacc` was given.
    """

    measurement: Measurement
    nz: dict[str, Distribution]
    provenance: dict[str, Any]


def read_sacc(path: str | Path) -> StoredMeasurement:
    """Read a measurement from a SACC file that `write_sacc` or ``catcl_measure`` wrote.

    Args:
        path: The file. Its content, not its name, tells whether it is FITS or HDF5.

    Returns:
        A `StoredMeasurement`. Its `measurement` is the result of `measure`, its `nz` maps the
        names of fields to ``(z, n)``, both of shape (n_z,), and its `provenance` is a dict.

    Raises:
        CatclError: The file is unreadable, has a newer format, has had points cut from it, or
            holds another program's measurement. Open the last two kinds with ``sacc``.

    Example:
        >>> import numpy as np
        >>> import cosmosis_catcl as catcl
        >>> rng = np.random.default_rng(1)
        >>> ra, dec = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
        >>> field = catcl.shear_field(ra, dec, rng.normal(0, 0.3, (2, 500)))
        >>> measurement = catcl.measure({"source": field}, [2, 8, 16], covariance="none")
        >>> catcl.write_sacc("shear.sacc", measurement, provenance={"seed": 1})
        >>> stored = catcl.read_sacc("shear.sacc")
        >>> stored.measurement["source", "source"].bandpowers["EE"].shape
        (2,)
        >>> stored.provenance
        {'seed': 1}
    """
    data = read_data_set(path)
    if data.file_record is None or not data.record:
        raise CatclError(f"{path} holds no measurement by cosmosis-catcl; open it with sacc")
    record = {key: value for key, value in data.record.items() if key != "nz_grids"}
    bins = Bins.from_edges(record.pop("ell_edges"), record.pop("bin_weights", "equal"))
    tail_edges = np.array(record.pop("tail_edges", ()), np.int64)
    with error_context(str(path)):
        fields = field_summaries(data)
        masks = auxiliary_arrays(data.contents, layout.MASKS)
    blocks = {(block.pair, block.component): block for block in data.blocks}
    spectra, order, kinds = {}, [], {name: field.kind for name, field in fields.items()}
    for entry, mask in zip(record["spectra"], masks, strict=True):
        pair = tuple(entry["pair"])
        step = layout.direction(kinds, pair)
        bandpowers = {}
        windows: dict[tuple[str, str], FloatArray] = {}
        tails: dict[tuple[str, str], FloatArray] = {}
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
            tails |= {(component, true[::step]): tail for true, tail in block.tails.items()}
        rest = {
            k: entry[k]
            for k in entry.keys() - {"pair", "components", "leakage", "tails", "compact"}
        }
        edges = tail_edges if tails else tail_edges[:0]
        spectra[pair] = Spectrum(
            bandpowers, windows, mask.copy(), **rest, tails=tails, tail_edges=edges
        )
    covariance = None if data.covariance is None else data.covariance_of(np.concatenate(order))
    record |= {"fields": fields, "spectra": spectra, "warnings": data.file_record.warnings}
    record["assumed_power"] = read_assumed_power(data)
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
        footprint, rest = np.split(footprints[index].copy(), [entry.pop("n_pixels")])
        if shown := entry.get("close_up"):
            weights = rest[: shown["cells"] ** 2].reshape(shown["cells"], -1)
            entry["close_up"] = CloseUp(tuple(shown["box"]), weights)
        fields[name] = FieldSummary(footprint=footprint, **entry)
    return fields
