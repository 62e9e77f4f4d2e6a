import gzip

import healpy as hp
import healsparse
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from cosmosis_catcl.catalogs.frames import frame_rotation
from cosmosis_catcl.catalogs.maps import MapInfo, check_map, read_map
from cosmosis_catcl.errors import CatclError

NSIDE = 16
IQU = np.random.default_rng(3).normal(size=(3, 12 * NSIDE**2)).astype(np.float32)
IQU[:, 100:900] = hp.UNSEEN
CENTRES = np.transpose(hp.pix2ang(NSIDE, np.arange(IQU.shape[1])))
EXPECTED = np.where(IQU < -1e30, np.nan, IQU)


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nest", [False, True])
def test_healpix_values_are_found_at_their_pixels(tmp_path, nest, partial):
    maps = hp.reorder(IQU, r2n=True) if nest else IQU
    hp.write_map(path := tmp_path / "a.fits", maps, nest=nest, partial=partial, coord="G")
    path.write_bytes(gzip.compress(path.read_bytes(), 1))
    scalar = read_map(path)
    assert_array_equal(scalar.sky.at(CENTRES), EXPECTED[:1])
    assert scalar.frame == "galactic" and scalar.notes
    assert_array_equal(read_map(path, components=2).sky.at(CENTRES), EXPECTED[1:])
    assert check_map(path) == MapInfo(NSIDE, 3072 - 800 * partial, "galactic")


def test_columns_by_name_and_the_iau_sign(tmp_path):
    path = tmp_path / "a.fits"
    hp.write_map(path, IQU, column_names=["kappa", "g1", "g2"], extra_header=[("POLCCONV", "IAU")])
    loaded = read_map(path, components=2, columns=["G1", "col3"])
    assert_array_equal(loaded.sky.at(CENTRES), EXPECTED[1:] * [[1], [-1]])
    assert loaded.frame is None
    with pytest.raises(CatclError, match="name them in `map_columns`"):
        read_map(path, components=2)


@pytest.mark.parametrize(
    "columns, header, message",
    [
        ({"T": np.ones(47)}, {"NSIDE": 2}, "wrong size.*47 values, where Nside = 2 has 48"),
        ({"T": np.ones(50)}, {}, "wrong size"),
        ({"T": np.ones(108)}, {"NSIDE": 3}, "power of 2"),
        ({"T": np.ones(48)}, {"ORDERING": "NUNIQ"}, "not RING or NESTED"),
        ({"T": np.ones(48)}, {"ORDERING": None}, "keyword ORDERING"),
        ({"T": np.ones(48)}, {"COORDSYS": "HORIZON"}, "COORDSYS of .*no frame"),
        ({"T": np.full(48, np.nan)}, {}, "no pixel"),
        ({"PIXEL": [1, 48], "T": [1.0, 2]}, {"NSIDE": 2}, "pixels from 1 to 48"),
        ({"PIXEL": [1, 1], "T": [1.0, 2]}, {"NSIDE": 2}, "more than once"),
        ({"PIXEL": [1, 2], "T": [1.0, 2]}, {}, "without the keyword NSIDE"),
    ],
)
def test_faulty_maps_are_refused(tmp_path, columns, header, message):
    meta = {key: value for key, value in ({"ORDERING": "RING"} | header).items() if value}
    Table(columns, meta=meta).write(tmp_path / "a.fits")
    with pytest.raises(CatclError, match=message):
        read_map(tmp_path / "a.fits")


@pytest.mark.parametrize(
    "dtype, options",
    [("f4", {}), ("i2", {"sentinel": 0}), (bool, {}), (bool, {"bit_packed": True})],
)
def test_healsparse_is_told_by_its_content(tmp_path, dtype, options):
    sparse = healsparse.HealSparseMap.make_empty(4, 64, dtype, **options)
    pixels, values = np.array([40000, 5, 300]), np.array([3, 1, 2]).astype(dtype)
    sparse[pixels] = values
    sparse.write(path := str(tmp_path / "a.fits"))
    sky = read_map(path).sky
    assert (sky.nside, sky.pixels.tolist()) == (64, [5, 300, 40000])
    assert_array_equal(sky.values[0], values[[1, 2, 0]])
    assert check_map(path).pixels >= 3 * 256


def test_healsparse_records(tmp_path):
    records = np.array([(1, 2)], [("depth", "f4"), ("fraction", "f8")])
    sparse = healsparse.HealSparseMap.make_empty(4, 64, records.dtype, primary="fraction")
    sparse[np.array([7])] = records
    sparse.write(path := str(tmp_path / "a.hsp"))
    assert read_map(path).sky.values.tolist() == [[2]]
    assert read_map(path, columns=["DEPTH"]).sky.values.tolist() == [[1]]


@pytest.mark.parametrize("source, target", ["GC", "CG", "EC", "GE"])
def test_frame_rotations_equal_those_of_healpy(source, target):
    assert_allclose(
        frame_rotation(source, target), hp.Rotator(coord=[source, target]).mat, atol=1e-6
    )
    assert frame_rotation("ICRS", "equatorial") is None


def test_real_selection_function(shared_data):
    path = shared_data / "sel_quaia.fits"
    assert_array_equal(read_map(path).sky.values[0], hp.read_map(path, nest=True))


@pytest.mark.filterwarnings("ignore:ZTENSION")
def test_real_healsparse_map_and_its_truncation(shared_data, tmp_path):
    path = shared_data / "hsc_pdr1_masked_fraction_nside4096_wide12h.fits"
    sky, stored = read_map(path).sky, fits.getdata(path, "SPARSE")
    assert sky.nside == 4096
    assert_array_equal(np.sort(sky.values[0]), np.sort(stored[stored > -1e30]))
    (tmp_path / "cut.fits").write_bytes(path.read_bytes()[:300_000])
    with pytest.raises(CatclError, match="cut.fits is truncated"):
        check_map(tmp_path / "cut.fits")
