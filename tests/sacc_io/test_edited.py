"""Our files after other hands have renamed them or their tracers."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
import sacc
from sacc_support import assert_same, random_measurement
from theory_support import NZ, ccl_cosmology

import cosmosis_catcl as catcl
from cosmosis_catcl.sacc_io.dataset import read_data_set

KINDS = {"lens_0": "clustering", "source_0": "shear", "source_1": "shear", "pm": "proper_motion"}
NUISANCE = {"bin_bias": {"b1": 1.5}, "shear_calibration_parameters": {"m1": 0.1, "m2": -0.2}}


def renamed(path, *steps, ending=".fits"):
    contents = sacc.Sacc.load(str(path))
    for old, new in steps:
        contents.rename_tracer(old, new)
    target = Path(path).with_name(f"renamed{ending}")
    (contents.save_fits if ending == ".fits" else contents.save_hdf5)(str(target), overwrite=True)
    return target


def swap(a, b):
    return (a, "x"), (b, a), ("x", b)


@pytest.fixture
def original(tmp_path):
    nz = {name: NZ[name] for name in KINDS if name in NZ}
    catcl.write_sacc(tmp_path / "x.sacc", random_measurement(KINDS), nz=nz)
    return tmp_path / "x.sacc"


def predicted(path, exclude="pm"):
    return catcl.predict(path, ccl_cosmology(), NUISANCE, exclude=[exclude])


@pytest.mark.parametrize("ending", [".fits", ".hdf5"])
def test_renamed_tracers_keep_their_leakage_and_their_bins(original, ending):
    path = renamed(original, ("source_0", "zeta"), ("pm", "gaia"), ending=ending)
    np.testing.assert_array_equal(predicted(path, "gaia"), predicted(original))
    before, after = (catcl.read_sacc(each).measurement for each in (original, path))
    assert list(after.fields) == ["lens_0", "zeta", "source_1", "gaia"]
    assert_same(after["zeta", "source_1"], before["source_0", "source_1"])
    assert_same(after["lens_0", "gaia"], before["lens_0", "pm"])


def test_names_that_would_swap_the_bins_are_refused(original):
    path = renamed(original, *swap("source_0", "source_1"))
    with pytest.raises(catcl.CatclError, match="source_1 would be bin 2, .* as source_0, bin 1"):
        predicted(path)


@pytest.mark.parametrize("how", ["rename", "swap"])
def test_a_renaming_in_format_1_is_refused(tmp_path, how):
    path = tmp_path / "old.sacc"
    path.write_bytes(
        gzip.decompress((Path(__file__).parents[1] / "data/format_1.sacc.gz").read_bytes())
    )
    a, b, *_ = read_data_set(path).record["fields"]
    with pytest.raises(catcl.CatclError, match="rename_tracer"):
        read_data_set(renamed(path, *([(a, "new")] if how == "rename" else swap(a, b))))


@pytest.mark.parametrize("written", ["x.fits", "x.hdf5"])
@pytest.mark.parametrize("name", ["y.fits", "y.hdf5", "y.fits.gz", "y.hdf5.gz", "y.gz", "y"])
def test_the_content_tells_the_format_whatever_the_name(tmp_path, written, name):
    measurement = random_measurement({"a": "shear"})
    catcl.write_sacc(tmp_path / written, measurement)
    shutil.copy(tmp_path / written, tmp_path / name)
    assert_same(catcl.read_sacc(tmp_path / name).measurement, measurement)
    (tmp_path / name).write_bytes(gzip.compress((tmp_path / written).read_bytes(), 1))
    assert_same(catcl.read_sacc(tmp_path / name).measurement, measurement)


def edited(path, change):
    contents = sacc.Sacc.load(str(path))
    (change(contents) or contents).save_fits(str(path), overwrite=True)
    return path


def replace_and_rename(contents):
    contents.add_tracer("NZ", "source_0", *NZ["source_1"])
    contents.rename_tracer("source_0", "deeper")


@pytest.mark.parametrize(
    "change, fault",
    [
        (
            lambda s: sacc.concatenate_data_sets(s, labels=["des"]),
            "catcl_leakage_des, but has lost",
        ),
        (lambda s: s.metadata.clear(), "catcl_leakage, but has lost"),
        (replace_and_rename, "has the tracer deeper and lacks its field source_0"),
    ],
)
def test_other_edits_that_would_lose_the_leakage_are_refused(original, change, fault):
    with pytest.raises(catcl.CatclError, match=fault):
        read_data_set(edited(original, change))


def test_a_removal_that_renumbers_the_bins_is_reported(original):
    edited(original, lambda contents: contents.remove_tracers(["source_0"]))
    with pytest.warns(catcl.CatclWarning, match="source_1 is bin 1 and not 2"):
        catcl.predict(original, ccl_cosmology(), {"bin_bias": {"b1": 1.5}}, exclude=["pm"])
