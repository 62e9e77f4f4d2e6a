from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import yaml
from cosmosis import DataBlock, LikelihoodPipeline, Module
from hypothesis import given
from hypothesis import strategies as st
from job_support import (
    EDGES,
    LENS,
    MEASURE,
    ROOT,
    SCALAR,
    SHEAR,
    assert_same,
    from_arrays,
    run,
    shear_of,
    stored,
    write_ini,
    write_table,
)

import cosmosis_catcl as catcl
from cosmosis_catcl.cli.measure import check
from cosmosis_catcl.config import reference
from cosmosis_catcl.config.field_options import FieldOptions
from cosmosis_catcl.config.measure_options import MeasureOptions, make_bins
from cosmosis_catcl.config.options import NUMBER, Section, family, several
from cosmosis_catcl.errors import CatclError


def parsed(**text):
    return Section("measure", {"fields": "a", "sacc_file": "x"} | text).parse(MeasureOptions)


def test_generated_files_are_current():
    for path, content in reference.generated(ROOT).items():
        assert path.read_text(encoding="utf-8") == content, f"run python -m {reference.__name__}"


def test_module_yaml_lists_the_options_that_are_parsed():
    params = yaml.safe_load((ROOT / "modules/measure/module.yaml").read_text("utf-8"))["params"]
    assert list(params) == list(vars(parsed()))
    assert (params["decouple"]["type"], params["decouple"]["default"]) == ("bool", True)


@pytest.mark.parametrize(
    ("text", "size"),
    [("8GB", 8e9), ("1.5 gb", 1.5e9), ("500MiB", 500 * 2**20), ("2G", 2e9), ("8e9", 8e9)],
)
def test_memory_is_read_with_its_unit(text, size):
    assert parsed(max_memory=text).max_memory == size


def test_paths_expand_home_and_may_hold_spaces(monkeypatch):
    monkeypatch.setenv("HOME", "/home/me")
    found = Section("a", {"catalog": "~/a.fits, 'my b.fits'\nc*.fits"}).parse(FieldOptions).catalog
    assert found == (Path("/home/me/a.fits"), Path("my b.fits"), Path("c*.fits"))


def test_a_family_collects_its_members():
    @dataclass(frozen=True)
    class Options:
        cut_: dict = family(several(NUMBER, 2), "A", "")

    assert Section("s", {"cut_a_0": "1 2.5"}).parse(Options).cut_ == {"a_0": (1, 2.5)}
    with pytest.raises(CatclError, match=r"\[s\] cut_a: needs 2 values"):
        Section("s", {"cut_a": "1"}).parse(Options)


@pytest.mark.parametrize(
    ("text", "items"),
    [
        ("a b", ("a", "b")),
        ("a, -b; c", ("a", "-b", "c")),
        ("a - b c*2", ("a - b", "c*2")),
        ("hypot(a, b) `my c`", ("hypot(a , b)", "`my c`")),
        ("dust.fits a 'my stars.hs'", (Path("dust.fits"), "a", Path("my stars.hs"))),
        ("a,/maps/dust-1.fits.gz", ("a", Path("/maps/dust-1.fits.gz"))),
    ],
)
def test_templates_are_split_into_maps_and_expressions(text, items):
    assert Section("a", {"templates": text}).parse(FieldOptions).templates == items


@pytest.mark.parametrize("ell_max", ["69", "70", "88"])
def test_linear_bins_are_whole(ell_max):
    bins = make_bins(parsed(ell_min="10", ell_max=ell_max, delta_ell="20"))
    assert bins.edges.tolist() == [10, 30, 50, 70]


def test_logarithmic_bins_are_evenly_spaced():
    bins = make_bins(parsed(ell_min="10", ell_max="9999", n_bins="3"))
    assert bins.edges.tolist() == [10, 100, 1000, 10000]


@given(first=st.integers(0, 50), count=st.integers(1, 60), spare=st.integers(0, 3000))
def test_logarithmic_bins_keep_their_number_and_range(first, count, spare):
    last = max(first + count - 1 + spare, 1)
    bins = make_bins(parsed(ell_min=str(first), ell_max=str(last), n_bins=str(count)))
    assert (len(bins), bins.edges[0], bins.lmax) == (count, first, last)


@pytest.mark.parametrize("name", ["n", "y", "j", "F", "off", "e5", "`1_2`"])
def test_cosmosis_does_not_guess_the_type_of_a_column_name(data, name, capsys):
    write_table("a.fits", data | {name.strip("`"): data["size"]})
    LikelihoodPipeline(write_ini(a=SCALAR | {"values": name}))
    expected = from_arrays(a=catcl.sampled_field(data["ra"], data["dec"], data["size"]))
    assert_same(stored(), expected)
    assert "never used" not in capsys.readouterr().out


def test_sections_keep_their_case_and_inherit_defaults(data):
    shared = {"catalog": "a.fits", "randoms": "r.fits", "values": "size", "run_name": "x"}
    fields = {
        "Lens_0": {"kind": "Clustering"},
        "shapes": {"kind": "shear", "first": "e1", "values": "%(first)s, e2", "weight": "w"},
    }
    options = {"fields": "Lens_0 SHAPES", "pairs": "shapes:lens_0 Shapes:shapes"}
    found = run(options, {"DEFAULT": shared}, **fields)
    assert list(found.spectra) == [("Lens_0", "SHAPES"), ("SHAPES", "SHAPES")]
    expected = from_arrays(a=shear_of(data))["a", "a"].bandpowers["EE"]
    np.testing.assert_allclose(found["SHAPES", "SHAPES"].bandpowers["EE"], expected, rtol=1e-5)


def test_the_module_runs_without_a_pipeline(data):
    own = MEASURE | {"fields": "a", "ell_edges": np.array(EDGES), "decouple": True}
    module = Module("measure", str(ROOT / "modules/measure/catcl_measure.py"))
    module.setup({"measure": own, "a": SHEAR})
    assert module.execute(DataBlock()) == 0
    assert_same(stored(), from_arrays(a=shear_of(data)))


def test_check_shows_the_plan_and_writes_nothing(data, capsys, monkeypatch):
    monkeypatch.delenv("CATCL_MODULES", raising=False)
    options = {"file": "${CATCL_MODULES}/measure/catcl_measure.py", "max_memory": "2GB"}
    check(write_ini(options, a=SHEAR, b=LENS))
    output = capsys.readouterr().out
    assert (
        "[b] clustering, spin 0: catalog a.fits (400 rows), randoms r.fits (3,000 rows)" in output
    )
    assert "3 pairs of fields; 3 bins from l = 2 to 19" in output
    assert "of 2 GB of memory" in output
    assert not Path("out").exists()


@pytest.mark.parametrize(("text", "advice"), [("5%", "per cent"), ("caf\xe9", "non-ASCII")])
def test_check_warns_of_what_would_crash_cosmosis(data, text, advice):
    with pytest.warns(catcl.CatclWarning, match=rf"\[other\] title.*{advice}"):
        check(write_ini(extra={"other": {"title": text}}, a=SHEAR))


def test_check_reads_the_options_of_the_chain_modules(data, capsys):
    theory = {"file": "m/catcl_theory.py", "sacc_file": "x.sacc"}
    with pytest.raises(CatclError, match=r"\[theory\] kmax: unknown option; did you mean 'k_max'"):
        check(write_ini(extra={"theory": theory | {"kmax": 1}}, a=SHEAR))
    check(write_ini({"file": "other.py"}, {"theory": theory}, a=SHEAR))
    assert "theory are valid; nothing is measured" in capsys.readouterr().out


def test_every_measure_section_of_the_pipeline_is_run(data):
    second = {"file": "m/catcl_measure.py", "fields": "a"} | MEASURE
    extra = {
        "pipeline": {"modules": "measure again"},
        "again": second | {"sacc_file": "out/y.sacc"},
        "unlisted": second | {"sacc_file": "out/z.sacc"},
    }
    run(extra=extra, a=SHEAR)
    assert sorted(path.name for path in Path("out").glob("*.sacc")) == ["x.sacc", "y.sacc"]
    with pytest.raises(CatclError, match=r"\[again\] sacc_file: \[measure\] writes the same"):
        run(extra=extra | {"again": second}, a=SHEAR)
