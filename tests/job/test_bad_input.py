"""Bad input gets one message that says where and what, and the stored file stays whole."""

import errno
import os
import time
from pathlib import Path

import healpy
import numpy as np
import pytest
from cosmosis import LikelihoodPipeline
from job_support import (
    BIN,
    LENS,
    SCALAR,
    SHEAR,
    columns,
    finish,
    run,
    start,
    write_ini,
    write_table,
)

from cosmosis_catcl.cli.measure import check, measure
from cosmosis_catcl.errors import CatclError

MAP = {"kind": "map", "map": "map.fits"}
COMPLETE = LENS | {"randoms": None, "completeness": "north.fits"}
SPACED = {"ell_edges": None, "ell_max": 100}

#: What `catcl check` can tell: [measure] options, the field, and the message.
IN_THE_HEADERS = [
    ({"ell_edge": "2 5"}, SHEAR, r"\[measure\] ell_edge: unknown option; did you mean 'ell_edges'"),
    ({}, SHEAR | {"wieght": "w"}, r"\[a\] wieght: unknown option; did you mean 'weight'"),
    ({"sacc_file": None}, SHEAR, r"\[measure\] sacc_file: missing"),
    ({"sacc_file": "${NOT_SET}/x"}, SHEAR, "variable NOT_SET is not set"),
    ({"sacc_file": "a.fits/x.sacc"}, SHEAR, r"sacc_file: cannot write .*a.fits is not a folder"),
    ({"fields": "a aa"}, SHEAR, r"fields: the ini has no section \[aa\]; did you mean 'a'"),
    ({"fields": "a A"}, SHEAR, "'a' is listed twice"),
    ({"pairs": "a:b"}, SHEAR, r"\[measure\] pairs: unknown value 'b'"),
    ({"pairs": "a"}, SHEAR, "pairs: 'a' is not a pair"),
    ({"decouple": "maybe"}, SHEAR, "decouple: 'maybe' is neither T nor F"),
    ({"covariance": "exakt"}, SHEAR, "covariance: .*did you mean 'exact'"),
    ({"threads": 0}, SHEAR, "threads: must be at least 1"),
    ({"max_memory": 8}, SHEAR, "max_memory: '8' is not an amount of memory"),
    ({"ell_edges": "2 8 8"}, SHEAR, "ell_edges: bin edges must increase"),
    ({"ell_edges": "2 8.5"}, SHEAR, "ell_edges: '8.5' is not a whole number"),
    ({"ell_edges": "2 1_2"}, SHEAR, "ell_edges: '1_2' is not a whole number"),
    ({"ell_edges": "0 2 8"}, SHEAR, "bins cannot be inverted"),
    ({"ell_edges": None}, SHEAR, "give ell_edges, or ell_max"),
    ({"n_bins": 3}, SHEAR, "ell_edges: give it or"),
    (SPACED | {"n_bins": 3, "delta_ell": 5}, SHEAR, "one of delta_ell and n_bins"),
    (SPACED | {"n_bins": 10**12}, SHEAR, "n_bins: .* would need at least as many multipoles"),
    (SPACED | {"ell_min": 200, "n_bins": 2}, SHEAR, "ell_max: 100 is below ell_min"),
    ({"lmax_window": 10}, SHEAR, "lmax_window: 10 is below"),
    ({"ell_edges": "2 4294967306"}, SHEAR, r"ell_edges: .* would need \S+ TB of memory"),
    ({"ell_edges": "2 900000", "lmax_window": None}, SHEAR, r"needs at least \S+ TB of memory"),
    ({"lmax_mask": 10**11}, SHEAR, "needs at least .* lmax_mask = 100000000000"),
    ({"lmax_mask": 8000, "max_memory": "1GB"}, SHEAR, r"least \S+ GB .* max_memory is 1 GB"),
    (
        SPACED
        | {"ell_max": 4000, "delta_ell": 1, "lmax_window": 4000, "max_memory": "3GB"}
        | {"covariance": "analytic"},
        SHEAR,
        "the covariance of .* 3999 bins",
    ),
    ({"non_gaussian": "ssc"}, SHEAR, "covariance = none there is nothing"),
    ({"non_gaussian": "ssc", "covariance": "auto"}, SHEAR, r"\[a\] needs nz"),
    ({"non_gaussian": "ssc none"}, SHEAR, "none or the terms"),
    ({"fiducial_spectra": "cl.txt"}, SHEAR, "fiducial_spectra: cl.txt has spectra of b, and none"),
    ({}, SHEAR | {"kind": None}, r"\[a\] kind: missing"),
    ({}, SHEAR | {"kind": "sheer"}, "kind: .*did you mean 'shear'"),
    ({}, SHEAR | {"preset": "kids100"}, r"\[a\] preset: .*kids1000"),
    ({}, SHEAR | {"spin": 1}, "spin: kind = shear has spin 2"),
    ({}, SHEAR | {"kind": "sampled"}, r"\[a\] spin: missing"),
    ({}, SHEAR | {"catalog": None}, "catalog: missing"),
    ({}, SHEAR | {"catalog": "b.fits"}, r"\[a\] catalog: .*b.fits"),
    ({}, SHEAR | {"catalog": "cut.fits"}, r"\[a\] catalog: .*cut.fits.*truncated"),
    ({}, SHEAR | {"nz": "nz.txt"}, r"\[a\] nz: .*nz.txt"),
    ({}, SHEAR | {"weight": "ww"}, r"\[a\] weight: no column 'ww' in a.fits"),
    ({}, SHEAR | {"weight": "5%"}, r"\[a\] weight: write a per cent sign as %%"),
    ({}, SHEAR | {"weight": "__import__('os')"}, r"\[a\] weight: "),
    ({}, SHEAR | {"values": "e1"}, r"\[a\] values: "),
    ({}, SHEAR | {"values": "e1 e2"}, "put a comma or an operator before it"),
    ({}, SHEAR | {"weight": "power(w, 9999)"}, "the power 9999 is beyond the limit"),
    ({}, SHEAR | {"randoms": "r.fits"}, r"\[a\] randoms: does not apply to kind = shear"),
    ({}, SHEAR | {"bin": 2}, r"\[a\] bin: has no effect without preset"),
    ({}, SHEAR | {"templates": "t1"}, "templates: with spin each has two components"),
    ({}, SHEAR | {"nz": "cl.txt", "nz_column": "z"}, "one of nz and nz_column"),
    ({}, LENS | {"values": "e1"}, "values: does not apply to kind = clustering, only .*momentum"),
    ({}, LENS | {"subtract_mean": "T"}, "subtract_mean: does not apply"),
    ({}, LENS | {"random_hdu": 2}, r"\[a\] randoms: no table in r.fits at hdu '2'"),
    ({}, LENS | {"completeness": "map.fits"}, "one of randoms and completeness, not both"),
    ({}, LENS | {"randoms": None}, "one of randoms and completeness, not neither"),
    ({}, LENS | {"randoms": "a.fits"}, "randoms: these are the rows of catalog itself"),
    ({}, LENS | {"random_weight": "v"}, r"\[a\] random_weight: no column 'v' in r.fits"),
    ({}, COMPLETE | {"templates": "t1"}, "templates: 't1' is not a map file"),
    ({}, MAP | {"weight": "w"}, "weight: does not apply to kind = map"),
    ({"ell_edges": "2 30"}, MAP | {"map": "small.fits"}, "Nside 8 holds multipoles up to 23"),
    ({}, MAP | {"spin": 1}, "a map has spin 0 or 2"),
    ({}, MAP | {"map": "odd.fits"}, r"\[a\] map: .*odd.fits"),
    (
        {},
        MAP | {"mask": "small.fits"},
        "mask: wrong size: map.fits has Nside 16 and small.fits has",
    ),
    ({}, MAP | {"frame": "galactic"}, "map.fits says equatorial, and frame says galactic"),
]
IN_THE_ROWS = [
    ({"covariance": "exact"}, LENS, r"^\[measure\] covariance: exact needs values"),
    ({}, SHEAR | {"select": "z > 5"}, r"\[a\] select: "),
    ({}, SHEAR | {"dec": "dec + 30"}, r"\[a\] dec: .*90"),
    ({}, SHEAR | {"weight": "e1"}, r"\[a\] weight: .*negative"),
    ({}, SHEAR | {"dec": "dec / 1e4", "ra": "10 + ra / 1e4"}, "bins cannot be inverted"),
    ({}, SCALAR | {"templates": "t1, 2 * t1"}, r"^\[a\] templates: degenerate"),
    ({}, SCALAR | {"templates": "north.fits"}, "north.fits has no value at {south} of 400 sources"),
    ({}, COMPLETE, r"\[a\] completeness: {south} of 400 sources lie outside"),
    ({}, LENS | {"random_select": "dec > 40"}, r"\[a\] randoms: \d+ of 400 sources are far"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Good and bad files, beside a stored measurement."""
    path = tmp_path_factory.mktemp("bad")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path)
        write_table("a.fits", columns())
        write_table("r.fits", columns(3000, seed=1))
        write_table("odd.fits", {"signal": np.ones(1000)})
        Path("cut.fits").write_bytes(Path("a.fits").read_bytes()[:-9000])
        Path("cl.txt").write_text("# ell b:b\n0 1\n1 1\n2 1\n")
        north = np.where(np.arange(3072) < 1568, 1.0, healpy.UNSEEN)
        for name, values in {"map": np.ones(3072), "north": north, "small": np.ones(768)}.items():
            healpy.write_map(f"{name}.fits", values, coord="C", dtype=float)
        run(a=SCALAR | {"values": "t2"})
    return path


def assert_refused(command, folder, monkeypatch, options, field, message):
    monkeypatch.chdir(folder)
    before, table = Path("out/x.sacc").read_bytes(), columns()
    south = (healpy.ang2pix(16, table["ra"], table["dec"], lonlat=True) >= 1568).sum()
    begun = time.monotonic()
    with pytest.raises(CatclError, match=message.replace("{south}", str(south))) as refusal:
        command(write_ini(options, a=field))
    assert time.monotonic() - begun < 20
    assert "\n" not in str(refusal.value)
    assert Path("out/x.sacc").read_bytes() == before
    assert not list(Path("out").glob("*scratch*"))


@pytest.mark.parametrize(("options", "field", "message"), IN_THE_HEADERS)
def test_check_and_measure_refuse_before_reading(folder, monkeypatch, options, field, message):
    monkeypatch.setattr("cosmosis_catcl.job.read.read_sources", None)
    for command in (check, measure):
        assert_refused(command, folder, monkeypatch, options, field, message)


@pytest.mark.parametrize(("options", "field", "message"), IN_THE_ROWS)
def test_a_pipeline_refuses_bad_rows(folder, monkeypatch, options, field, message):
    assert_refused(LikelihoodPipeline, folder, monkeypatch, options, field, message)


def test_a_folder_that_takes_no_files_is_refused_and_not_waited_for(data, monkeypatch):
    def refusing(path, flags, *rest, real=os.open, **options):
        if "out" in Path(path).parts[-2:]:  # as in a folder whose mount has gone
            raise OSError(errno.ENOENT, "No such file or directory")
        return real(path, flags, *rest, **options)

    Path("out").mkdir()
    monkeypatch.setattr(os, "open", refusing)
    # Waiting for the lock would print a message.
    monkeypatch.setattr("cosmosis_catcl.runtime.display.Display.message", None)
    with pytest.raises(CatclError, match="sacc_file: cannot write out/x.sacc"):
        measure(write_ini(a=SHEAR))


def test_an_ini_that_cannot_be_used_is_named(data):
    with pytest.raises(CatclError, match="cannot read y.ini: No such file"):
        check("y.ini")
    for text, message in [("a = 1\n", "cannot read y.ini"), ("[a]\n", "y.ini has no section with")]:
        Path("y.ini").write_text(text)
        with pytest.raises(CatclError, match=message):
            check("y.ini")


def test_plain_cosmosis_prints_plain_lines_and_fails(data):
    write_table("a.fits", data | {"e1": np.where(np.arange(400) < 3, np.nan, data["e1"])})
    write_ini(a=SHEAR, b=SCALAR | {"templates": "t1, t1"})
    status, output = finish(start(BIN / "cosmosis", "x.ini"))
    warning, error = output.splitlines()[-2:]
    assert status == 1
    assert warning.startswith("warning: [a]")
    assert error.startswith("error: [b]")
    assert "Traceback" not in output
