"""Writing small catalogs in every format, with other libraries than those that read them."""

import gzip

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from astropy.table import Table

from cosmosis_catcl.catalogs.planner import plan_sources
from cosmosis_catcl.catalogs.row_counts import RowCounts
from cosmosis_catcl.catalogs.spec import SourceSpec
from cosmosis_catcl.catalogs.stream import load_sources, read_sources
from cosmosis_catcl.catalogs.summary import summarize
from cosmosis_catcl.estimator.sources import Sources

FORMATS = ("fits", "compound", "groups", "parquet", "csv", "ecsv", "spaces")


def write(path, columns, form="fits", packed=False):
    table = Table(columns)
    if form == "groups":
        with h5py.File(path, "w") as file:
            for name, column in columns.items():
                array = np.asarray(column)
                file[f"survey/{name}"] = array.astype("S") if array.dtype.kind == "U" else array
    elif form == "compound":
        table.convert_unicode_to_bytestring()
        with h5py.File(path, "w") as file:
            file["survey/table"] = table.as_array()
    elif form == "parquet":
        arrays = {name: pa.array(np.asarray(column).tolist()) for name, column in columns.items()}
        pq.write_table(pa.table(arrays), path, row_group_size=7)
    else:
        name = {"fits": "fits", "spaces": "ascii.commented_header"}.get(form, f"ascii.{form}")
        table.write(path, format=name, overwrite=True)
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    return path


def spec(path, **options):
    paths = path if isinstance(path, list) else [path]
    if "values" in options:
        options.setdefault("components", 1)
    return SourceSpec("field", tuple(map(str, paths)), **options)


def load(path, **options):
    return load_sources(spec(path, **options))


def load_in_shares(one, size, chunk_rows):
    """As `size` ranks would read it, put back in the order of the rows."""
    (plan,) = plan_sources([one])
    chunks = [
        chunk
        for rank in range(size)
        for chunk in read_sources([plan], rank=rank, size=size, chunk_rows=chunk_rows)
    ]
    summary = summarize(plan, sum((chunk.row_counts for chunk in chunks), RowCounts()))
    sources = Sources.join([summary.calibrate(chunk.sources) for chunk in chunks])
    return sources.take(np.argsort(sources.rows)), summary


def degrees(sources):
    """Right ascension and declination."""
    return np.degrees(sources.loc[:, 1]), 90 - np.degrees(sources.loc[:, 0])


def random_columns(n, seed=1):
    rng = np.random.default_rng(seed)
    return {
        "RA": rng.uniform(0, 360, n),
        "Dec": rng.uniform(-80, 80, n),
        "e1": rng.normal(size=n),
        "w": rng.uniform(0.5, 2, n),
        "z": rng.uniform(0, 1, n),
        "objid": 2**62 + np.arange(n),
        "name": np.array([f"J{i * 7}-x" for i in range(n)]),
    }
