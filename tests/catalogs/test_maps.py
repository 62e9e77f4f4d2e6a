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


@pytest.mark.parametrize(
    "header, frame",
    [
        ({"COORDSYS": "GAL"}, "galactic"),
        ({"COORDSYS": "GALACTIC"}, "galactic"),
        ({"SKYCOORD": "Galactic"}, "galactic"),
        ({"COORDSYS": "EQU"}, "equatorial"),
        ({"COORDSYS": "CEL"}, "equatorial"),
        ({"COORDSYS": "Equatorial (J2000.0)"}, "equatorial"),
        ({"COORDSYS": "ECL J2000"}, "ecliptic"),
        ({"COORDSYS": "unknown"}, None),
    ],
)
def test_spellings_of_the_frame(tmp_path, header, frame):
    Table({"T": np.ones(48)}, meta={"ORDERING": "RING"} | header).write(tmp_path / "a.fits")
    assert check_map(tmp_path / "a.fits").frame == frame


@pytest.mark.parametrize("text", ["FK4", "equatorial B1950", "G C", ""])
def test_other_frames_are_refused(text):
    with pytest.raises(CatclError, match="no frame"):
        frame_rotation(text, "galactic")


@pytest.mark.parametrize(
    "header, primary, nest",
    [
        ({"ORDERING": "nest"}, {}, True),
        ({"HPXNEST": True, "HPXNSIDE": 2}, {}, True),
        ({"HPXNEST": False}, {}, False),
        ({}, {"ORDERING": "NESTED", "NSIDE": 2.0}, True),
    ],
)
def test_spellings_of_the_ordering(tmp_path, header, primary, nest):
    table = fits.table_to_hdu(Table({"T": np.arange(48.0)}, meta=header))
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), table]).writeto(tmp_path / "a.fits")
    expected = np.arange(48) if nest else hp.nest2ring(2, np.arange(48))
    assert_array_equal(read_map(tmp_path / "a.fits").sky.values[0], expected)


@pytest.mark.parametrize("dtype", ["i2", "i4", "i8", "u2", "f4", "f8"])
def test_a_field_of_a_record_may_be_unset_where_the_record_is_set(tmp_path, dtype):
    sparse = healsparse.HealSparseMap.make_empty(2, 16, [("a", "f4"), ("n", dtype)], primary="a")
    records = sparse[np.array([5, 6, 900])]
    records["a"], records["n"][[0, 2]] = 1, [7, 8]
    sparse[np.array([5, 6, 900])] = records
    sparse.write(path := str(tmp_path / "a.hsp"))
    sky = read_map(path, columns=["n"]).sky
    assert (sky.pixels.tolist(), sky.values.tolist()) == ([5, 900], [[7, 8]])


@pytest.mark.parametrize("nside", [4, 32, 128])
@pytest.mark.parametrize(
    "dtype, options", [("f4", {}), ("u1", {}), (bool, {}), (bool, {"bit_packed": True})]
)
def test_masks_are_averaged_down_in_pieces_and_keep_their_holes(
    tmp_path, monkeypatch, dtype, options, nside
):
    monkeypatch.setattr("cosmosis_catcl.catalogs.maps.sparse._PIECE_VALUES", 3000)
    rng, full = np.random.default_rng(0), np.zeros(12 * 256**2)
    sparse = healsparse.HealSparseMap.make_empty(8, 256, dtype, **options)
    for start in (500_000, 1000):  # so the blocks are stored out of order
        pixels = start + np.flatnonzero((rng.random(20_000) < 0.7) | (np.arange(20_000) < 5000))
        full[pixels] = sparse[pixels] = rng.integers(1, 4, len(pixels)).astype(dtype)
    sparse.write(path := str(tmp_path / "a.hsp"))
    sky = read_map(path, nside=nside, power=2).sky
    expected = hp.ud_grade(full**2, nside, order_in="NEST")
    assert_array_equal(sky.pixels, np.flatnonzero(expected))
    assert_allclose(sky.values[0], expected[sky.pixels])
    template = hp.ud_grade(np.where(full, full, hp.UNSEEN), nside, order_in="NEST")
    assert_allclose(read_map(path, nside=nside).sky.values[0], template[sky.pixels])
    probes = np.r_[0:25_000, 495_000:525_000]
    sky = read_map(path, nside=nside, power=1, keep_subpixels=True).sky
    assert_array_equal(sky.covers(np.transpose(hp.pix2ang(256, probes, True))), full[probes] > 0)


def test_a_compressed_map_with_a_row_for_each_block(tmp_path):
    """HealSparse reshapes maps of over 2^31 values, which are too large for a test to write."""
    sparse = healsparse.HealSparseMap.make_empty(2, 64, bool, bit_packed=True)
    sparse[np.array([40000, 5, 300])] = True
    sparse.write(str(tmp_path / "a.hsp"), nocompress=True)
    with fits.open(tmp_path / "a.hsp") as file:
        image = fits.CompImageHDU(file[1].data.reshape(-1, 128), tile_shape=(1, 128), name="SPARSE")
        image.header.update(NSIDE=64, SENTINEL=False, BITPACK=True, RESHAPED=True)
        fits.HDUList([file[0], image]).writeto(tmp_path / "b.hsp")
    assert read_map(tmp_path / "b.hsp").sky.pixels.tolist() == [5, 300, 40000]


@pytest.mark.parametrize("nside", [4, 32])
def test_a_ring_mask_changes_resolution_as_in_healpy(tmp_path, monkeypatch, nside):
    monkeypatch.setattr("cosmosis_catcl.catalogs.maps.healpix._BLOCK_PIXELS", 1024)
    mask = np.maximum(IQU[0].astype(float), 0)
    hp.write_map(tmp_path / "a.fits", np.where(mask, mask, -1e-4))
    sky = read_map(tmp_path / "a.fits", nside=nside, power=2).sky
    expected = hp.ud_grade(mask**2, nside, order_out="NEST")
    assert_array_equal(sky.pixels, np.flatnonzero(expected))
    assert_allclose(sky.values[0], expected[sky.pixels])
    hp.write_map(tmp_path / "b.fits", IQU[0])
    with pytest.raises(CatclError, match="negative in .*b.fits"):
        read_map(tmp_path / "b.fits", power=2)
