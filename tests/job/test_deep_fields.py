"""The memory plan, the cache and MPI ranks, for a footprint that is turned to the pole."""

import re

import healpy
import numpy as np
import pytest
from footprint_support import patch
from job_support import (
    BIN,
    COMMAND,
    LENS,
    SHEAR,
    assert_same,
    columns,
    finish,
    run,
    start,
    stored,
    write_ini,
    write_table,
)

from cosmosis_catcl.cli.measure import check
from cosmosis_catcl.errors import CatclError

DEEP = {"ell_edges": "300 5000 20000", "lmax_window": None, "covariance": "auto"}
QUICK = {"ell_edges": "100 500 1000", "lmax_window": 1500, "covariance": "analytic"}


def write_field(path, n, centre=(0, 2), seed=0):
    ra, dec = patch(np.random.default_rng(seed), n, centre, 0.9)
    write_table(path, table := columns(n, seed) | {"ra": ra % 360, "dec": dec})
    return table


def test_a_deep_field_is_planned_for_its_footprint(data, capsys):
    write_field("a.fits", 20_000)
    check(write_ini(DEEP | {"max_memory": "4GB"}, a=SHEAR))
    assert re.search(r"within 0.9\d* degrees .* m <= 3\d\d\n", capsys.readouterr().out)


def test_one_distant_source_or_wide_randoms_need_the_whole_sphere(data):
    table = write_field("a.fits", 20_000)
    with pytest.raises(CatclError, match=r"needs at least \d\d.* GB"):
        check(write_ini(DEEP | {"max_memory": "4GB"}, a=LENS))
    table["dec"][-1] = -80
    write_table("a.fits", table)
    with pytest.raises(CatclError, match=r"needs at least \d\d.* GB"):
        check(write_ini(DEEP | {"max_memory": "4GB"}, a=SHEAR))


def test_a_completeness_map_in_another_frame_counts_where_it_is_not_zero(data, capsys):
    write_field("a.fits", 20_000)
    centre = healpy.Rotator(coord="CG")(healpy.ang2vec(0, 2, lonlat=True))
    completeness = np.zeros(12 * 128**2)
    completeness[healpy.query_disc(128, centre, np.radians(2))] = 1
    healpy.write_map("c.fits", completeness, coord="G", dtype=float)
    field = LENS | {"randoms": None, "completeness": "c.fits"}
    check(write_ini(DEEP | {"max_memory": "12GB"}, a=field))
    assert 2 < float(re.search(r"within (\S+) degrees", capsys.readouterr().out)[1]) < 3.5


def test_cached_transforms_serve_only_the_cap_that_they_were_made_on(data, capsys):
    write_field("a.fits", 2000)
    write_field("b.fits", 2000, centre=(0.5, 2.5), seed=1)
    fields, cached = {"a": SHEAR, "b": SHEAR | {"catalog": "b.fits"}}, QUICK | {"cache_dir": "kept"}
    run(cached, a=SHEAR)
    assert_same(run(cached, **fields), run(QUICK | {"sacc_file": "fresh.sacc"}, **fields), 1e-6)
    shorter = {"ell_edges": "100 500 900", "lmax_window": 1200, "covariance": "none"}
    capsys.readouterr()
    found = run(cached | shorter, **fields)
    assert "from kept, 0 new" in capsys.readouterr().out
    assert_same(found, run(shorter | {"sacc_file": "fresh.sacc"}, **fields), 1e-6)


@pytest.mark.skipif(not (BIN / "mpiexec").exists(), reason="mpich is not installed")
def test_two_ranks_that_hold_different_halves_give_the_serial_result(data):
    table = write_field("a.fits", 5000)
    write_table("a.fits", table, np.argsort(table["dec"]))
    options, field = QUICK | {"lmax_mask": 4000}, SHEAR | {"subtract_mean": "T"}
    serial = run(options | {"sacc_file": "serial.sacc"}, a=field)
    write_ini(options | {"max_memory": "400MB"}, a=field)
    status, output = finish(start(BIN / "mpiexec", "-n", "2", *COMMAND))
    assert status == 0, output
    assert "of its centre" in output
    assert_same(stored(), serial, 1e-6)
    sigma = np.sqrt(np.diag(serial.covariance))
    assert np.abs((stored().covariance - serial.covariance) / np.outer(sigma, sigma)).max() < 1e-3
