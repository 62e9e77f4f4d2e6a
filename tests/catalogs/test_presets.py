import lzma
from dataclasses import replace

import h5py
import numpy as np
import pytest
from catalogs_support import load, load_in_shares, spec, write
from numpy.testing import assert_allclose, assert_array_equal

from cosmosis_catcl.catalogs.planner import plan_sources
from cosmosis_catcl.catalogs.presets import PRESETS
from cosmosis_catcl.errors import CatclError
from cosmosis_catcl.tables.table import TableOptions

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


def in_chunks(path, **options):
    return load_in_shares(spec(path, components=2, **options), size=2, chunk_rows=7)


@pytest.mark.parametrize("patch_column", [True, False])
def test_kids_legacy_removes_the_mean_of_each_patch(tmp_path, patch_column):
    m = np.repeat([0.045, 0.045, -0.016], 24)
    g1, g2 = (1 + m) * np.tile(shear(-EAST, NORTH), 3) + np.repeat([0.003, -0.005, 9], 24)
    columns = {"RAJ2000": np.tile(RA, 3), "DECJ2000": np.r_[DEC, DEC - 30, DEC], "e1": g1, "e2": g2}
    columns |= {"weight": np.tile(WEIGHT, 3), "TOMOBIN": np.repeat([6, 6, 2], 24)}
    if patch_column:
        columns["PATCH"] = np.repeat(["N", "S", "N"], 24)
    path = write(tmp_path / "kids.fits.gz", columns)
    sources, summary = in_chunks(path, preset="kidslegacy", bin=6)
    assert_allclose(sources.values, np.tile(TANGENTIAL, 2), atol=1e-14)
    assert "rows = 72 (published: 40,894,394)" in summary.warnings[0]


def des_y3_files(folder):
    """The three files as downloaded, with the rows of `des_file`, and 24 more in another bin."""
    des_file(folder)
    with h5py.File(folder / "metacal.h5") as old, h5py.File(folder / "shapes.h5", "w") as file:
        for group in old:
            for name, column in old[group].items():
                file[f"catalog/{group}/{name}"] = np.r_[column[:], column[4:] + 1]
    groups = ["unsheared", "sheared_1p", "sheared_1m", "sheared_2p", "sheared_2m"]
    with h5py.File(folder / "sompz.h5", "w") as sompz, h5py.File(folder / "index.h5", "w") as index:
        for i, group in enumerate(groups):
            # Shear moves rows 0 and 1 into the bin, and rows 2 and 3 into the selection.
            bins = np.r_[[1 if i == row + 1 else 0 for row in (0, 1)], [1] * 26, [2] * 24]
            sompz[f"catalog/sompz/{group}/bhat"] = bins
            index[f"catalog/sompz/{group}/bhat"] = np.zeros(52, int)  # an earlier SOMPZ
            listed = np.r_[0, 1, 4:52] if i < 3 else np.r_[0, 1, i - 1, 4:52]
            index["index/select" + (group[-3:] if i else "")] = listed
    return [str(folder / name) for name in ("shapes.h5", "sompz.h5", "index.h5")]


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 1, 0)])
def test_des_y3_from_its_three_files_in_any_order(tmp_path, order):
    first, *others = np.array(des_y3_files(tmp_path))[list(order)].tolist()
    sources, summary = in_chunks(first, join=tuple(others), preset="desy3", bin=2)
    assert_allclose(sources.values, TANGENTIAL, atol=1e-14)
    assert "R_gamma = 0.65 (published: 0.7182), R_s = 0.015 (published: 0.0083)" in summary.notes[1]


def test_des_y3_names_the_file_that_is_missing(tmp_path):
    shapes, sompz, index = des_y3_files(tmp_path)
    for join, lacking in [(index, "catalog/sompz"), (sompz, "index/select")]:
        with pytest.raises(CatclError, match=f"0 of the files named hold {lacking}"):
            in_chunks(shapes, join=(join,), preset="desy3", bin=2)


def des_y6_file(folder, response, parent=""):
    """Each sheared catalog has its own length and weights, and one row that `flag` marks."""
    g = response * np.array(shear(-EAST, NORTH)) + [[0.004], [-0.001]]
    tables = {"noshear": (RA, DEC, *g, WEIGHT, 0 * RA)}
    for n, name in enumerate(("1p", "1m", "2p", "2m"), 1):
        mean = 0.003 + (response + (0.05 if n < 3 else -0.05)) * (0.01 if n % 2 else -0.01)
        own, other = np.r_[np.tile([mean + 0.3, mean - 0.1], n), 9], np.full(2 * n + 1, 7.0)
        weight, flag = np.r_[np.tile([1.0, 3], n), 0], np.arange(2 * n + 1) == 2 * n
        tables[name] = (other, other, *((own, other) if n < 3 else (other, own)), weight, 1 * flag)
    with h5py.File(folder / "mdet.h5", "w") as file:
        for name, columns in tables.items():
            for key, column in zip(Y6_COLUMNS, columns, strict=True):
                file[f"{parent}/{name}/tomo_bin_2/{key}"] = column
                file[f"{parent}/{name}/tomo_bin_3/{key}"] = np.ones(3)
    return folder / "mdet.h5"


Y6_COLUMNS = ("ra", "dec", "gauss_g_1", "gauss_g_2", "w", "flag")


@pytest.mark.parametrize("parent", ["", "desy6kp/mdet"])
def test_des_y6_takes_its_response_from_the_sheared_catalogs(tmp_path, parent):
    path, table = des_y6_file(tmp_path, 0.8, parent), TableOptions(group=parent or None)
    sources, summary = in_chunks(path, preset="desy6", bin=3, table=table)
    assert_allclose(sources.values, TANGENTIAL, atol=1e-14)
    assert "sources = 24 (published: 34,646,416), R = 0.8 (published: 0.819427)" in summary.notes[1]
    assert "R = 0.8 " in summary.warnings[0]


def test_des_y6_cuts_the_sheared_catalogs_too_and_then_expects_other_numbers(tmp_path):
    path = des_y6_file(tmp_path, 0.8)
    sources, summary = in_chunks(
        path, preset="desy6", bin=3, select="flag == 0", weight="w + 5 * flag"
    )
    assert_allclose(sources.values, TANGENTIAL, atol=1e-14)
    assert not summary.warnings
    with pytest.raises(CatclError, match="set `bin` from 1 to 4"):
        in_chunks(path, preset="desy6")


def test_a_catalog_with_the_published_numbers_gets_no_warning(tmp_path, monkeypatch):
    published = replace(PRESETS["desy6"].published, counts=(0, 0, 24, 0))
    monkeypatch.setitem(PRESETS, "desy6", replace(PRESETS["desy6"], published=published))
    assert not in_chunks(des_y6_file(tmp_path, 0.8194), preset="desy6", bin=3)[1].warnings


def test_maglim_reads_the_group_of_its_bin(tmp_path):
    with h5py.File(path := tmp_path / "maglim.h5", "w") as file:
        for i in range(6):
            for name, column in {"RA": RA, "DEC": DEC, "weight": WEIGHT + i}.items():
                file[f"tomo_bin_{i}/{name}"] = column
    sources, summary = load(path, preset="maglim", bin=6)
    assert_array_equal(sources.weight, WEIGHT + 5)
    assert "sources = 24 (published: 1,409,280)" in summary.warnings[0]


def decade_cap(ra, shear_response, selection_response, bias):
    """24 rows of bin 3, and one more for each sheared selection, with a third of its weight."""
    g = (shear_response + selection_response) * np.array(shear(-EAST, NORTH))
    shift = 3 * 0.01 * selection_response
    g = bias + np.c_[g, [[shift, -shift, 9, 9], [9, 9, shift, -shift]]]
    columns = {"RA": np.r_[RA, [40] * 4] + ra - 40, "DEC": np.r_[DEC, [0] * 4]}
    columns |= {"MCAL_W_NOSHEAR": np.r_[WEIGHT, [5] * 4], "MCAL_SEL_NOSHEAR": [3] * 24 + [0, 1] * 2}
    columns |= {f"MCAL_G_{i + 1}_NOSHEAR": g[i] for i in range(2)}
    for n, name in enumerate(("1P", "1M", "2P", "2M")):
        step = (-1) ** n * 0.01 * (shear_response + (0.1 if n < 2 else -0.1))
        columns[f"MCAL_G_{name[0]}_{name}"] = g[n // 2] + step
        columns[f"MCAL_W_{name}"] = np.r_[2 * WEIGHT, [WEIGHT.sum()] * 4]
        columns[f"MCAL_SEL_{name}"] = np.r_[[3] * 24, np.where(np.arange(4) == n, 3, 2)]
    return columns


def test_decade_calibrates_each_galactic_cap_apart(tmp_path):
    north, south = decade_cap(104, 0.72, 0.021, 0.004), decade_cap(102, 0.6, -0.01, -0.002)
    with h5py.File(path := tmp_path / "decade.h5", "w") as file:
        for name in north:
            file[name] = np.r_[north[name], south[name]]
    sources, summary = in_chunks(path, preset="decade", bin=3)
    assert_allclose(sources.values, np.tile(TANGENTIAL, 2), atol=1e-13)
    assert "south R = 0.59 (published: 0.748)" in summary.warnings[0]
    sources, summary = in_chunks(path, preset="decade", bin=3, patch="North")
    assert_allclose(sources.values, TANGENTIAL, atol=1e-13)
    assert "north R = 0.741 (published: 0.741)" in summary.notes[1] and not summary.warnings
    assert in_chunks(path, preset="decade", bin=3, patch="south")[0].rows.min() == 28


@pytest.mark.parametrize("whole", [True, False])
def test_hsc_y3_corrects_the_selection_biases_that_it_has_columns_for(tmp_path, whole):
    rng, at_edge = np.random.default_rng(2), np.arange(24)
    c, (xx, yy, xy) = rng.normal(0.01, 0.01, (2, 24)), rng.normal([[1], [1], [0]], 0.05, (3, 24))
    at_resolution, at_magnitude = 1 / 48 / 0.01, whole * 2 / 48 / 0.025
    m_sel = 0.01919 * at_resolution - 0.05854 * at_magnitude
    a_sel = whole * (0.0063 * at_resolution + 0.0064 * at_magnitude)
    g = (1 + m_sel) * np.array(shear(EAST, NORTH)) + a_sel * np.array([xx - yy, 2 * xy]) / (xx + yy)
    e1, e2 = 2 * 0.84 * (0.9 * g + c)
    derived = {"weight": WEIGHT, "rms_e": 0.4, "shear_bias_m": -0.1}
    derived |= {"shear_bias_c1": c[0], "shear_bias_c2": c[1]}
    shapes = {"e1": e1, "e2": e2, "resolution": np.where(at_edge == 0, 0.305, 0.5)}
    shapes |= {f"derived_{name}": one for name, one in derived.items()}
    columns = {f"i_hsmshaperegauss_{name}": one for name, one in shapes.items()}
    columns |= {"i_ra": RA, "i_dec": DEC, "b_mode_mask": True, "hsc_y3_zbin": 4}
    if whole:
        columns["i_apertureflux_10_mag"] = np.where(at_edge == 1, 25.49, 24)
        columns |= {f"i_sdssshape_psf_shape{ij}": m for ij, m in [(11, xx), (22, yy), (12, xy)]}
    columns = {name: np.broadcast_to(column, 24) for name, column in columns.items()}
    changes = [{}, {"b_mode_mask": np.zeros(24, bool)}, {"hsc_y3_zbin": np.zeros(24, int)}]
    for i, change in enumerate(changes):
        path = write(tmp_path / f"{i}.fits", columns | change)
        path.with_suffix(".fits.xz").write_bytes(lzma.compress(path.read_bytes()))
    for bin in (4, None):
        sources, summary = in_chunks(tmp_path / "*.xz", preset="hscy3", bin=bin)
        assert_allclose(sources.values, TANGENTIAL, atol=1e-14)
    assert ["lacks i_apertureflux_10_mag" in text for text in summary.warnings] == [True] * (
        not whole
    )
