import h5py
import numpy as np
import pytest
from catalogs_support import load, load_in_shares, spec, write
from numpy.testing import assert_allclose, assert_array_equal

from cosmosis_catcl.catalogs.planner import plan_sources
from cosmosis_catcl.errors import CatclError

GAMMA = 0.05
#: Directions from a lens at (40, 0), from north through east. The shear on them averages to zero.
ANGLE = np.radians(np.arange(24) * 15 + 4)
RA, DEC = 40 + 0.01 * np.sin(ANGLE), 0.01 * np.cos(ANGLE)
#: The way that tangentially sheared images point, as (east, north).
EAST, NORTH = np.cos(ANGLE), -np.sin(ANGLE)
WEIGHT = np.tile([1.0, 2, 3], 8)


def shear(x, y):
    """The shear that stretches images along the unit vectors (x, y), in those axes."""
    return GAMMA * (x**2 - y**2), GAMMA * 2 * x * y


#: In the (theta, phi) basis, which is (south, east).
TANGENTIAL = np.array(shear(-NORTH, EAST))


def kids_file(folder, z_type="f4"):
    m = np.repeat([-0.009, -0.011, -0.015, 0.002, 0.007, 0], 24)
    g1, g2 = np.tile(shear(-EAST, NORTH), 6)
    columns = {"ALPHA_J2000": np.tile(RA, 6), "DELTA_J2000": np.tile(DEC, 6)}
    columns |= {"e1": (1 + m) * g1 + 0.003, "e2": (1 + m) * g2 - 0.002}
    z = np.repeat(np.float32([0.3, 0.5, 0.7, 0.9, 1.2, 0.1]), 24)  # each on the edge of its bin
    return write(
        folder / "kids.fits", columns | {"weight": np.tile(WEIGHT, 6), "Z_B": z.astype(z_type)}
    )


@pytest.mark.parametrize("bin", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("z_type", ["f4", "f8"])
def test_kids_gives_the_tangential_shear_in_every_bin(tmp_path, bin, z_type):
    one = spec(kids_file(tmp_path, z_type), preset="kids1000", bin=bin, components=2)
    sources, summary = load_in_shares(one, size=2, chunk_rows=17)
    assert_allclose(sources.values, TANGENTIAL, atol=1e-14)
    assert_array_equal(sources.rows, 24 * (bin - 1) + np.arange(24))
    assert_array_equal(sources.weight, WEIGHT)
    assert "m = " in summary.notes[0] and not summary.warnings
    notes = "\n".join(plan_sources([one])[0].notes)
    assert all(part in notes for part in ("values = -e1, e2", "< float32(Z_B) <=", "weighted mean"))


def test_options_override_a_preset(tmp_path):
    path, kids = kids_file(tmp_path), {"preset": "KiDS1000", "bin": 4, "components": 2}
    sources, _ = load(path, subtract_mean=False, weight="2", **kids)
    assert_allclose(sources.values, TANGENTIAL + np.array([[-0.003], [-0.002]]) / 1.002)
    assert set(sources.weight) == {2}
    sources, summary = load(path, values="e1, -e2", **kids)
    assert_allclose(sources.values, -1.002 * TANGENTIAL + [[0.003], [0.002]])
    assert "without the calibration" in summary.warnings[0]
    sources, summary = load(path, select="DELTA_J2000 > 0 & ALPHA_J2000 > 40", **kids)
    assert summary.dropped == {"outside the bin": 120, "not selected": 18}
    assert_allclose(sources.values @ sources.weight, 0, atol=1e-14)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"preset": "kids1000"}, "bin: .*give one from 1 to 5"),
        ({"preset": "kids1000", "bin": 0}, "bin: .*has bins 1 to 5"),
        ({"preset": "hscy1", "bin": 1}, "bin: .*has no bins"),
        ({"preset": "kids100"}, "did you mean 'kids1000'"),
        ({"preset": "desy3", "bin": 1}, "is not HDF5"),
    ],
)
def test_a_misused_preset_is_refused_from_the_headers(tmp_path, options, message):
    with pytest.raises(CatclError, match=message):
        plan_sources([spec(kids_file(tmp_path), components=2, **options)])


def des_file(folder):
    """Rows 4 to 27 are bin 2. Rows 0 to 3 enter only its sheared selections: R_s = 0.015."""
    response = (0.7 + 0.6) / 2 + 0.015
    g1, g2 = shear(-EAST, NORTH)
    c1, c2, sheared_weight = 0.004, -0.001, 2 * WEIGHT.sum()
    # One extra row with a third of the weight moves the mean by a third of its own offset.
    shift1, shift2 = 3 * 0.02 * 0.01 / 2, 3 * 0.02 * 0.02 / 2
    columns = {
        "ra": np.r_[[1.0] * 4, RA],
        "dec": np.r_[[1.0] * 4, DEC],
        "e_1": c1 + np.r_[shift1, -shift1, 9, 9, response * g1],
        "e_2": c2 + np.r_[9, 9, shift2, -shift2, response * g2],
        "weight": np.r_[[5.0] * 4, WEIGHT],
        "R11": np.r_[[9.0] * 4, 0.7 + np.tile([0.3, 0, -0.1], 8)],
        "R22": np.r_[[9.0] * 4, 0.6 + np.tile([0.2, -0.1, 0], 8)],
    }
    with h5py.File(folder / "metacal.h5", "w") as file:
        for name, column in columns.items():
            file[f"unsheared/{name}"] = column
        for name in ("1p", "1m", "2p", "2m"):
            file[f"sheared_{name}/weight"] = np.r_[[sheared_weight / 2] * 4, 2 * WEIGHT]
    with h5py.File(folder / "des.h5", "w") as file:
        file["catalog/metacal"] = h5py.ExternalLink("metacal.h5", "/")
        file["index/select_bin2"] = np.arange(4, 28)[::-1]
        for i, name in enumerate(("1p", "1m", "2p", "2m")):
            file[f"index/select_{name}_bin2"] = np.r_[i, 4:28]
    return folder / "des.h5"


@pytest.mark.parametrize("size, chunk_rows", [(1, 100), (3, 2)])
def test_des_divides_by_the_shear_and_selection_responses(tmp_path, size, chunk_rows):
    one = spec(des_file(tmp_path), preset="desy3", bin=2, components=2)
    sources, summary = load_in_shares(one, size, chunk_rows)
    assert_allclose(sources.values, TANGENTIAL, atol=1e-14)
    assert_array_equal(sources.weight, WEIGHT)
    assert "R_gamma = 0.65, R_s = 0.015" in summary.notes[0]
    assert summary.dropped == {"not in index/select_bin2": 4}


def test_des_indices_must_exist_and_fit_the_table(tmp_path):
    path = des_file(tmp_path)
    with pytest.raises(CatclError, match="bin: no member of /index .*'select_bin1'"):
        plan_sources([spec(path, preset="desy3", bin=1, components=2)])
    with h5py.File(path, "r+") as file:
        file["index/select_bin2"][0] = 28
    with pytest.raises(CatclError, match="lists rows from 4 to 28, and the table has 28"):
        load(path, preset="desy3", bin=2, components=2)


def test_hsc_removes_responsivity_and_each_sources_additive_bias(tmp_path):
    c = np.random.default_rng(2).normal(0.01, 0.01, (2, 24))
    e1, e2 = 2 * 0.84 * (0.9 * np.array(shear(EAST, NORTH)) + c)
    spread = np.tile([0.03, 0, -0.01], 8)  # no weighted mean, but a plain one
    derived = {"shape_weight": WEIGHT, "rms_e": np.sqrt(0.16 + spread)}
    derived |= {"shear_bias_m": spread - 0.1, "shear_bias_c1": c[0], "shear_bias_c2": c[1]}
    shapes = {"e1": e1, "e2": e2} | {f"derived_{name}": one for name, one in derived.items()}
    columns = {f"ishape_hsm_regauss_{name}": one for name, one in shapes.items()}
    path = write(tmp_path / "hsc.fits", {"ra": RA, "dec": DEC} | columns)
    sources, summary = load_in_shares(spec(path, preset="hscy1", components=2), 2, 5)
    assert_allclose(sources.values, TANGENTIAL, atol=1e-14)
    assert_array_equal(sources.weight, WEIGHT)
    assert "R = 0.84, <m> = -0.1" in summary.notes[0]


@pytest.mark.parametrize(
    "preset, data, randoms", [("desi", [2, 3], [2, 3]), ("boss", [1.5, 1.5], [1, 1])]
)
def test_clustering_weights_of_data_and_randoms(tmp_path, preset, data, randoms):
    columns = {"RA": [10.0, 20], "DEC": [0.0, 5], "Z": [0.5, 0.6], "WEIGHT": [2.0, 3]}
    columns |= {"WEIGHT_SYSTOT": [1.5, 0.5], "WEIGHT_CP": [1, 2], "WEIGHT_NOZ": [1, 2]}
    path = write(tmp_path / "a.fits", columns)
    assert load(path, preset=preset)[0].weight.tolist() == data
    assert load(path, preset=preset, randoms=True)[0].weight.tolist() == randoms


def test_gaia_infall_points_at_the_centre(tmp_path):
    columns = {"ra": RA, "dec": DEC, "pmra": -np.sin(ANGLE), "pmdec": -np.cos(ANGLE)}
    path = write(tmp_path / "a", columns | {"pmra_error": [0.3] * 24, "pmdec_error": [0.4] * 24})
    sources, _ = load(path, preset="gaia", components=2, east_north=True)
    to_centre = (np.array([np.pi / 2, np.radians(40)]) - sources.loc).T / np.radians(0.01)
    assert_allclose(sources.values, to_centre, atol=1e-9)
    assert_allclose(sources.weight, 4)


def test_chime_keeps_the_first_row_of_each_source_across_files_and_ranks(tmp_path):
    header = "tns_name,repeater_name,ra,dec,dm_exc_ne2001\n"
    (tmp_path / "a").write_text(header + "A,-9999,10,20,1\nA,-9999,10,20,2\nB,B,30,40,3\n")
    (tmp_path / "b").write_text(header + "C,B,30,40,4\nD,,10,20,5\nD,,10,20,6\nE,,1,2,-9999\n")
    sources, summary = load_in_shares(spec(tmp_path / "?", preset="chime", components=1), 2, 1)
    assert sources.values.tolist() == [[1, 3, 5]]
    assert summary.dropped == {"later row of the same source": 3, "no value in dm_exc_ne2001": 1}


def test_real_chime_catalog(shared_data):
    path = shared_data / "chimefrbcat1.csv"
    sources, summary = load(path, preset="chime", components=1)
    assert (summary.read, summary.count, summary.warnings) == (600, 492, ())
    assert sources.values[0, :3].tolist() == [644.2, 620.9, 78.8]
    repeaters, _ = load(path, preset="chime", components=1, select="repeater_name != '-9999'")
    assert len(repeaters) == 18
