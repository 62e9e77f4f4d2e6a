"""Each kind of field through an ini, against the same arrays given to the Python API."""

from dataclasses import replace
from pathlib import Path
from uuid import uuid4

import fitsio
import healpy
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from job_support import (
    COSMOLOGY,
    EDGES,
    LENS,
    LIMITS,
    MEASURE,
    SCALAR,
    SHEAR,
    assert_same,
    columns,
    from_arrays,
    run,
    shear_of,
    write_table,
)

import cosmosis_catcl as catcl
from cosmosis_catcl.estimator import catalog_sums
from cosmosis_catcl.job import plan as planning
from cosmosis_catcl.job import read as loading

NSIDE = 16


def smooth(ra, dec):
    return 1.5 + np.sin(np.radians(dec)) * np.cos(np.radians(ra))


def sky_map(function=smooth):
    return function(*healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True))


def write_map(path, values, **options):
    healpy.write_map(path, values, dtype=float, overwrite=True, **options)


def test_chime_bandpowers_equal_those_of_namaster(data, shared_data):
    bursts = {"preset": "chime", "catalog": shared_data / "chimefrbcat1.csv", "subtract_mean": "F"}
    options = {"ell_edges": "1 21 41 61 101 141 181", "lmax_mask": 360, "lmax_window": None}
    found = run(options, frb=bursts | {"values": "dm_exc_ne2001 - 600"})
    assert found.fields["frb"].n_sources == 492
    expected = [484.997, 13.931, 123.795, 38.984, -36.821, -30.934]
    np.testing.assert_allclose(found["frb", "frb"].bandpowers["00"], expected, atol=0.0485)


def test_vlbi_bandpowers_equal_those_of_namaster(data, shared_data, capsys):
    motions = {
        "kind": "proper_motion",
        "catalog": shared_data / "vlbi_liu2022_pm_10sigma-10step.dat",
        "values": "pmra, pmdec",
        "weight": "1 / (pmra_err**2 + pmdec_err**2 + 1e-4)",
    }
    with pytest.warns(catcl.CatclWarning, match=r"\[pm\].*90"):
        found = run({"ell_edges": "1 3 9 17 33", "lmax_mask": 64, "lmax_window": None}, pm=motions)
    assert "[pm] 3,608 sources from 3,698 rows; 90 dropped" in capsys.readouterr().out
    expected = {
        "EE": [-4.063035e-07, -6.887663e-07, -3.720036e-07, -3.427455e-08],
        "BB": [1.810257e-07, -3.704567e-07, 8.213639e-08, 9.933231e-09],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found["pm", "pm"].bandpowers[name], values, atol=6.9e-11)


def test_every_kind_and_cross_spectrum(data, capsys):
    ra, dec, near = data["ra"], data["dec"], data["z"] < 0.6
    other = columns(3000, seed=1)
    randoms = catcl.randoms(other["ra"], other["dec"])
    mask, beam = sky_map(lambda ra, dec: 1.0 * (dec > -50)), np.exp(-np.arange(41) / 30)
    write_map("map.fits", sky_map(), coord="C")
    write_map("mask.fits", healpy.reorder(mask, r2n=True), nest=True)
    np.savetxt("beam.txt", np.c_[np.arange(41), beam])
    found = run(
        shear=SHEAR | {"select": "z < 0.6"},
        motion={"kind": "proper_motion", "catalog": "a.fits", "values": "t1, t2"},
        dm=SCALAR | {"kind": "dispersion_measure"},
        lens=LENS | {"integral_constraint": "F"},
        ksz=LENS | {"kind": "momentum", "values": "t1"},
        kappa={"kind": "map", "map": "map.fits", "mask": "mask.fits", "beam": "beam.txt"},
    )
    expected = from_arrays(
        shear=shear_of(data, near),
        motion=catcl.proper_motion_field(ra, dec, [data["t1"], data["t2"]]),
        dm=catcl.dispersion_measure_field(ra, dec, data["size"]),
        lens=catcl.clustering_field(ra, dec, randoms=randoms, integral_constraint=False),
        ksz=catcl.momentum_field(ra, dec, data["t1"], randoms=randoms),
        kappa=catcl.map_field(sky_map(), mask=mask, beam=beam),
    )
    assert_same(found, expected)
    output = capsys.readouterr().out
    assert f"[shear] {near.sum()} sources from 400 rows" in output
    assert f"shear:motion share {near.sum()} sources" in output
    assert "lens:ksz share 400 sources and 3,000 randoms" in output
    assert f"[dm] removed: mean = {data['size'].mean():.6g}" in output


def test_ids_match_sources_across_files(data):
    write_table("a.fits", data | {"name": np.arange(400)})
    write_table("b.fits", data | {"name": np.arange(400), "ra": data["ra"] + 1e-6}, slice(100, 250))
    found = run(a=SCALAR | {"id": "name"}, b=SCALAR | {"id": "name", "catalog": "b.fits"})
    assert found["a", "b"].n_shared == 150


def test_randoms_are_matched_by_id_with_randoms_only(data):
    write_table("a.fits", data | {"name": np.arange(400)})
    other = columns(3000, seed=1) | {"name": np.arange(3000)}
    write_table("r.fits", other)
    write_table("s.fits", other | {"ra": other["ra"] + 1e-9}, slice(2000))
    lens = LENS | {"id": "name", "random_id": "name", "integral_constraint": "F"}
    found = run(a=lens, b=lens | {"randoms": "s.fits"})
    assert found["a", "b"].n_shared_randoms == 2000
    shot_noise = (400 + 2000 * (400 / 3000) * (400 / 2000)) / (4 * np.pi)
    assert found["a", "b"].self_pairs["00"] == pytest.approx(shot_noise)


@pytest.mark.parametrize("source_buffer", [0, 10**9])
def test_a_preset_is_calibrated_in_memory_and_on_disk(data, monkeypatch, source_buffer, capsys):
    derived = {"shape_weight": data["w"], "rms_e": np.full(400, 0.4)}
    biases = {"m": 0.1, "c1": 0.02, "c2": 0.0}
    derived |= {f"shear_bias_{k}": np.full(400, v) for k, v in biases.items()}
    shapes = {"e1": data["e1"], "e2": data["e2"]} | {f"derived_{k}": v for k, v in derived.items()}
    write_table("a.fits", data | {f"ishape_hsm_regauss_{k}": v for k, v in shapes.items()})
    planned = planning.plan_memory
    plan = {"source_buffer": source_buffer, "read_rows": 150}
    monkeypatch.setattr(planning, "plan_memory", lambda *job: replace(planned(*job), **plan))
    found = run(a={"preset": "hscy1", "catalog": "a.fits"})
    shear = {e: -(data[e] / (2 * 0.84) - c) / 1.1 for e, c in (("e1", 0.02), ("e2", 0))}
    assert_same(found, from_arrays(a=shear_of(data | shear)))
    assert "preset hscy1: " in capsys.readouterr().out


def test_templates_keep_the_order_typed(data):
    write_map("dust.fits", sky_map())
    dust = sky_map()[healpy.ang2pix(NSIDE, data["ra"], data["dec"], lonlat=True)]
    found = run(
        a=SCALAR | {"values": "size + 50 * t1", "templates": "dust.fits t1"},
        b=SHEAR | {"templates": "t1, t2"},
    )
    values = data["size"] + 50 * data["t1"]
    expected = from_arrays(
        a=catcl.sampled_field(data["ra"], data["dec"], values, templates=[dust, data["t1"]]),
        b=shear_of(data, templates=[[data["t1"], data["t2"]]]),
    )
    assert_same(found, expected)
    assert found.fields["a"].amplitudes["template_2"] == pytest.approx(50, abs=0.3)


def test_template_maps_reach_randoms_and_completeness(data):
    completeness, other = sky_map(lambda ra, dec: 1.0 * (dec > -45)), columns(3000, seed=1)
    write_map("dust.fits", sky_map())
    write_map("complete.fits", completeness)
    write_table("r.fits", {"alpha": other["ra"], "delta": other["dec"], "v": other["w"]})
    told = {"random_ra": "alpha", "random_dec": "delta", "random_weight": "v"}
    found = run(
        {"pairs": "a:b"},
        a=LENS | told | {"templates": "dust.fits"},
        b=LENS | {"randoms": None, "completeness": "complete.fits", "templates": "dust.fits"},
    )
    masks = {
        "a": {"randoms": catcl.randoms(other["ra"], other["dec"], weight=other["w"])},
        "b": {"completeness": completeness},
    }
    fields = {
        name: catcl.clustering_field(data["ra"], data["dec"], templates=[sky_map()], **mask)
        for name, mask in masks.items()
    }
    assert_same(found, catcl.measure(fields, EDGES, pairs=[("a", "b")], threads=1, **LIMITS))


def in_galactic(data):
    """The catalog in galactic coordinates, by healpy."""
    turn = healpy.Rotator(coord="CG")
    lon, lat = turn(data["ra"], data["dec"], lonlat=True)
    angle = turn.angle_ref(data["ra"], data["dec"], lonlat=True)
    shear = (data["e1"] + 1j * data["e2"]) * np.exp(2j * angle)
    return data | {"ra": lon, "dec": lat, "e1": shear.real, "e2": shear.imag}


@pytest.mark.parametrize("said_by", ["header", "option"])
def test_a_galactic_map_is_rotated_to_the_catalog(data, said_by, capsys):
    noise = np.random.default_rng(3).normal(size=12 * NSIDE**2)
    write_map("map.fits", noise, coord="G" if said_by == "header" else None)
    frame = "galactic" if said_by == "option" else None
    found = run(
        kappa={"kind": "map", "map": "map.fits", "frame": frame}, a=SHEAR | {"subtract_mean": "F"}
    )
    shear = shear_of(in_galactic(data), subtract_mean=False)  # A mean shear depends on the frame.
    expected = from_arrays(kappa=catcl.map_field(noise), a=shear)
    assert_same(found, expected, tolerance=1e-4)
    assert "map.fits rotated from galactic to equatorial" in capsys.readouterr().out


def test_a_galactic_catalog_is_rotated_to_the_first(data):
    other = columns(seed=5)
    write_table("b.fits", in_galactic(other))
    found = run(a=SHEAR, b=SHEAR | {"catalog": "b.fits", "frame": "galactic"})
    assert_same(found, from_arrays(a=shear_of(data), b=shear_of(other)), tolerance=1e-4)


@pytest.mark.parametrize("ordering", ["ring", "nested"])
def test_map_ordering_serves_only_where_the_header_is_silent(data, ordering):
    values = healpy.reorder(sky_map(), r2n=True) if ordering == "nested" else sky_map()
    write_table("bare.fits", {"signal": values})
    write_map("map.fits", sky_map())
    field = {"kind": "map", "map": "map.fits", "mask": "map.fits"}
    expected = run(a=field)
    assert_same(run(a=field | {"map": "bare.fits", "map_ordering": ordering}), expected)


def test_randoms_need_not_have_the_table_named_for_the_catalog(data):
    fitsio.write("two.fits", columns(50, seed=5))
    fitsio.write("two.fits", data)
    expected = run(a=LENS)
    assert_same(run(a=LENS | {"catalog": "two.fits", "hdu": 2}), expected)


def test_defaults_may_be_typed_out(data):
    write_table("a.fits", data | {"r": np.multiply.outer(data["size"], [[0, 0], [1, 0]])})
    expected = run(a=LENS, b=SCALAR | {"weight": "w**2"})
    b = {"spin": None, "values": "r[1, 0]", "weight": "power(w, 2)", "integral_constraint": "F"}
    assert_same(run({"pairs": "all"}, a=LENS | {"subtract_mean": "F"}, b=SCALAR | b), expected)


def test_a_frame_that_is_only_assumed_is_warned_of(data):
    write_map("map.fits", sky_map())
    with pytest.warns(catcl.CatclWarning, match="map.fits names no frame.*taken to be equatorial"):
        run(kappa={"kind": "map", "map": "map.fits"}, a=SHEAR)
    write_table("a.fits", data | {"l": data["ra"], "b": data["dec"]})
    with pytest.warns(catcl.CatclWarning, match="'b' looks like a galactic"):
        run(a=SHEAR | {"ra": "l", "dec": "b"})


def test_redshifts_and_dropped_rows_reach_the_file(data):
    z = np.linspace(0, 1.5, 151)
    np.savetxt("nz.txt", np.c_[z, np.exp(-((z - 0.7) ** 2) / 0.02)])
    write_table("a.fits", data | {"size": np.where(np.arange(400) < 7, -9999, data["size"])})
    with pytest.warns(catcl.CatclWarning, match="7"):
        run(a=SHEAR | {"nz_column": "z"}, b=SCALAR | {"nz": "nz.txt", "missing": "-9999"})
    file = catcl.read_sacc(MEASURE["sacc_file"])
    means = {name: np.average(z, weights=n) for name, (z, n) in file.nz.items()}
    assert means == pytest.approx({"a": np.average(data["z"], weights=data["w"]), "b": 0.7}, 2e-3)
    record = file.provenance["sources"]["b"]["sources"]
    assert (record["count"], sum(record["rows_dropped"].values())) == (393, 7)
    assert file.provenance["options"]["b"]["missing"] == "-9999"


def test_fiducial_spectra_reach_the_covariance(data):
    ell = np.arange(41)
    spectra = {
        ("a", "a"): 1 / (ell + 5.0),
        ("b", "a"): 0.5 / (ell + 5.0),
        ("b", "b"): 0.3 + 0 * ell,
    }
    header = "ell " + " ".join(":".join(pair) for pair in spectra) + " c:c"
    np.savetxt("cl.txt", np.array([ell, *spectra.values(), ell]).T, header=header)
    with pytest.warns(catcl.CatclWarning, match="spectra of c are left out"):
        found = run({"covariance": "analytic", "fiducial_spectra": "cl.txt"}, a=SHEAR, b=SCALAR)
    fields = {"a": shear_of(data), "b": catcl.sampled_field(data["ra"], data["dec"], data["size"])}
    options = LIMITS | {"covariance": "analytic", "fiducial_spectra": spectra}
    expected = catcl.measure(fields, EDGES, threads=1, **options).covariance
    np.testing.assert_allclose(found.covariance, expected, atol=1e-5 * expected.max())


def test_the_super_sample_term_is_added_at_the_stated_cosmology(data):
    from cosmosis_catcl.theory.exact.cosmology import make_cosmology
    from cosmosis_catcl.theory.non_gaussian import NonGaussian

    z = np.linspace(0, 1.5, 301)
    np.savetxt("nz.txt", np.c_[z, np.exp(-((z - 0.7) ** 2) / 0.02)])
    lens, options = LENS | {"nz": "nz.txt", "bias": 1.7}, {"covariance": "analytic"}
    gaussian = run(options | {"non_gaussian": "none"}, a=lens)
    terms = {"non_gaussian": "ssc", "fiducial_cosmology": "stated"}
    stated = COSMOLOGY | {"transfer_function": "eisenstein_hu"}
    found = run(options | terms, {"stated": stated}, a=lens)
    nz = catcl.read_sacc(MEASURE["sacc_file"]).nz
    cosmology = make_cosmology(COSMOLOGY, "eisenstein_hu")
    term = NonGaussian(["ssc"], cosmology, {"a": "clustering"}, nz).covariance(gaussian, {"a": 1.7})
    assert term.min() != 0
    np.testing.assert_allclose(found.covariance - gaussian.covariance, term, rtol=1e-3)
    assert "super-sample" in found.covariance_method

    def lens_of(rows):
        where = columns(3000, seed=1)
        randoms = catcl.randoms(where["ra"], where["dec"])
        return {"a": catcl.clustering_field(data["ra"][rows], data["dec"][rows], randoms=randoms)}

    def second(**more):
        workspace = catcl.Workspace(
            lens_of(slice(300)), EDGES, threads=1, **LIMITS | options | more
        )
        workspace.measure(lens_of(slice(300)))
        return workspace.measure(lens_of(slice(None)))

    result = second(non_gaussian="ssc", fiducial_cosmology=stated, nz=nz, bias={"a": 1.7})
    np.testing.assert_allclose(result.covariance - second().covariance, term, rtol=1e-3)
    assert result.covariance_method == found.covariance_method


def test_shared_files_are_read_once_and_shared_randoms_transformed_once(data, monkeypatch):
    sizes, passes = [], []

    def project(values, spin, loc, *rest, real=catalog_sums.project, **options):
        sizes.append(len(loc))
        return real(values, spin, loc, *rest, **options)

    def read_sources(plans, real=loading.read_sources, **options):
        passes.append(len(plans))
        return real(plans, **options)

    monkeypatch.setattr(catalog_sums, "project", project)
    monkeypatch.setattr(loading, "read_sources", read_sources)
    lens = LENS | {"integral_constraint": "F"}
    found = run(a=lens | {"select": "z < 0.5"}, b=lens | {"select": "z >= 0.5"})
    assert (passes, sizes.count(3000)) == ([3], 1)
    assert (found["a", "b"].n_shared, found["a", "b"].n_shared_randoms) == (0, 3000)


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    order=st.integers(0, 2**32),
    cuts=st.sets(st.integers(1, 399), max_size=3),
    chunk_size=st.integers(150, 500),
    read_rows=st.integers(30, 500),
    source_buffer=st.integers(0, 60_000),
    alms_on_disk=st.booleans(),
)
def test_chunks_row_order_and_splitting_change_nothing(data, order, cuts, **plan):
    folder = Path(uuid4().hex)
    folder.mkdir()
    for i, rows in enumerate(np.split(np.random.default_rng(order).permutation(400), sorted(cuts))):
        write_table(folder / f"{i}.fits", data, rows)
    files = {"catalog": folder / "*.fits"}
    with pytest.MonkeyPatch.context() as patch:
        planned = planning.plan_memory
        patch.setattr(planning, "plan_memory", lambda *job: replace(planned(*job), **plan))
        found = run(
            {"sacc_file": folder / "x.sacc"},
            a=SHEAR | files | {"select": "z < 0.7"},
            b=SHEAR | files | {"select": "z > 0.4", "templates": "t1, t2"},
        )
    far = data["z"] > 0.4
    templates = [[data["t1"][far], data["t2"][far]]]
    expected = from_arrays(
        a=shear_of(data, data["z"] < 0.7), b=shear_of(data, far, templates=templates)
    )
    assert_same(found, expected)
