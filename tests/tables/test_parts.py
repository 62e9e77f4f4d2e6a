"""Tables that are kept in several files: virtual HDF5 datasets, and folders of Parquet."""

import gzip
import lzma
import os
import resource
import tempfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from catalogs_support import degrees, load, load_in_shares, random_columns, spec
from job_support import SHEAR, assert_same, from_arrays, run, shear_of
from numpy.testing import assert_allclose, assert_array_equal

from cosmosis_catcl.errors import CatclError

ALL = random_columns(40)


@pytest.fixture
def virtual(tmp_path):
    for i in range(2):
        with h5py.File(tmp_path / f"part{i}.h5", "w") as file:
            file["e1"] = ALL["e1"][20 * i : 20 * i + 20]
    layout = h5py.VirtualLayout((40,), float)
    for i in range(2):
        layout[20 * i : 20 * i + 20] = h5py.VirtualSource(f"part{i}.h5", "e1", (20,))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["ra"], file["dec"] = ALL["RA"], ALL["Dec"]
        file.create_virtual_dataset("e1", layout)
        file["linked"] = h5py.ExternalLink("gone.h5", "x")
        file.create_dataset("begun", (40,), float, chunks=(10,))[:20] = 1
        file.create_dataset("flag", (40,), int, chunks=(10,))[:5] = 1
    return tmp_path / "all.h5"


@pytest.mark.parametrize("fault", ["is missing", "has no e1", "has 5 of 20", "is truncated"])
def test_a_virtual_dataset_needs_all_its_parts(virtual, fault):
    assert_array_equal(load(virtual, values="e1")[0].values, [ALL["e1"]])
    (part := virtual.with_name("part1.h5")).unlink()
    if fault == "is truncated":
        part.write_bytes(virtual.read_bytes()[:100])
    elif fault != "is missing":
        with h5py.File(part, "w") as file:
            file["other" if fault == "has no e1" else "e1"] = np.ones(5)
    for name in ("e1", "`/e1`"):
        with pytest.raises(CatclError, match=f"part1.h5 {fault}"):
            load(virtual, values=name)
    assert len(load(virtual)[0]) == 40


def test_broken_links_and_unwritten_chunks_are_named(virtual):
    with pytest.raises(CatclError, match="link to x in gone.h5"):
        load(virtual, values="linked")
    with pytest.raises(CatclError, match="/begun in .* was never written"):
        load(virtual, values="begun")
    assert "/flag in" in load(virtual, select="flag == 0")[1].warnings[0]


def test_hdf5_attributes_give_units_and_nulls(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file["ra"], file["dec"], file["v"] = [1.0, 2], [60.0, 120], [-7, 3]
        file["ra"].attrs["unit"], file["dec"].attrs["Units"] = np.bytes_("hours"), ["arcmin"]
        file["v"].attrs["_FillValue"] = -7
    assert_allclose(degrees(load(tmp_path / "a", values="v")[0]), [[30], [2]])


def test_hive_keys_are_columns(tmp_path):
    tile, band = np.arange(40) % 3 - 1, np.array(["g r", "i/z", None, "y"] * 10)
    table = pa.table(ALL | {"tile": tile, "band": band})
    pq.write_to_dataset(table, tmp_path / "cat", ["tile", "band"])
    (tmp_path / "cat" / "_SUCCESS").touch()
    for name, kept in (("cat", tile < 9), ("cat/tile=1", tile == 1), ("cat/tile=[01]", tile >= 0)):
        one = spec(tmp_path / name, values="tile", select="band != 'i/z'", id="objid")
        sources, _ = load_in_shares(one, size=2, chunk_rows=2)
        kept &= np.isin(np.arange(40) % 4, (0, 3))
        order = np.argsort(sources.ids)
        assert_array_equal(sources.ids[order], ALL["objid"][kept])
        assert_array_equal(sources.values[0, order], tile[kept])


@pytest.fixture
def hats(tmp_path):
    """A collection: the catalog, and a margin that repeats its rows."""
    for catalog in ("main", "main_10arcs"):
        dataset = tmp_path / catalog / "dataset"
        for pixel, name in ((3, "Npix=3.parquet"), (12, "Npix=12/part0.parquet")):
            (path := dataset / "Norder=1/Dir=0" / name).parent.mkdir(parents=True, exist_ok=True)
            pq.write_table(pa.table(ALL).slice(20 * (pixel > 3), 20), path)
        pq.write_table(pa.table(ALL).slice(0, 2), dataset / "data_thumbnail.parquet")
        (dataset.parent / "partition_info.csv").write_text("Norder,Npix\n1,3\n1,12\n")
    (tmp_path / "collection.properties").write_text("hats_primary_table_url=main\n")
    return tmp_path


@pytest.mark.parametrize("name", ["", "main", "main/dataset"])
def test_hats_gives_each_source_once(hats, name):
    sources, _ = load(hats / name, values="Npix + Norder", id="objid")
    assert_array_equal(sources.values[0, np.argsort(sources.ids)], [4] * 20 + [13] * 20)


def test_folders_that_are_not_one_whole_table_are_refused(hats):
    (hats / "collection.properties").unlink()
    with pytest.raises(CatclError, match="more than one table"):
        load(hats)
    (hats / "main/dataset/Norder=1/Dir=0/Npix=3.parquet").unlink()
    with pytest.raises(CatclError, match="1 of the files .* missing, such as Norder=1, Npix=3"):
        load(hats / "main")
    (hats / "main_10arcs/dataset/Norder=1/Dir=0/Npix=3.parquet").write_bytes(b"PAR1 cut")
    with pytest.raises(CatclError, match="Npix=3.parquet is truncated"):
        load(hats / "main_10arcs")


def test_a_renamed_partition_is_measured_again(data):
    part = np.arange(400) // 200 + 1
    pq.write_to_dataset(pa.table(data | {"part": part}), "cat", ["part"])
    field, options = SHEAR | {"catalog": "cat", "select": "part == 1"}, {"cache_dir": "cache"}
    assert_same(run(options, g=field), from_arrays(g=shear_of(data, part == 1)))
    os.rename("cat/part=1", "cat/part=0")
    os.rename("cat/part=2", "cat/part=1")
    assert_same(run(options, g=field), from_arrays(g=shear_of(data, part == 2)))


def three_parts(folder, ending):
    paths = [folder / f"00000{i}_0{ending}" for i in range(3)]
    for i, path in enumerate(paths):
        pq.write_table(pa.table({name: ALL[name][i::3] for name in ("RA", "Dec")}), path)
    for name, text in {"README": "Three parts.", "SUCCESS": "", "md5sums": "0"}.items():
        (folder / name).write_text(text)
    return paths[1]


@pytest.mark.parametrize("ending", ["", ".parquet"])
@pytest.mark.parametrize("module", [gzip, lzma])
def test_a_compressed_part_is_read_once(tmp_path, ending, module):
    path = three_parts(tmp_path, ending)
    packed = path.with_name(path.name + (".gz" if module is gzip else ".xz"))
    packed.write_bytes(module.compress(path.read_bytes()))
    assert load(tmp_path)[1].count == 40
    path.unlink()
    assert load(tmp_path)[1].count == 40


@pytest.mark.parametrize("ending", ["", ".parquet"])
@pytest.mark.parametrize("left", [b"", b"PA", bytes(100), None], ids=repr)
def test_a_part_that_is_lost_is_named(tmp_path, ending, left):
    (path := three_parts(tmp_path, ending)).unlink()
    path.symlink_to("gone") if left is None else path.write_bytes(left)
    with pytest.raises(CatclError, match="000001_0"):
        load(tmp_path)


def test_a_full_temporary_folder_is_blamed_and_left_empty(tmp_path, monkeypatch):
    path = three_parts(tmp_path, ".parquet")
    path.write_bytes(gzip.compress(path.read_bytes()))
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(CatclError, match="temporary folder .*temporary: File too large.* TMPDIR"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        try:
            load(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(folder.iterdir())
