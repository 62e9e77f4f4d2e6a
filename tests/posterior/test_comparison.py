import re
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cli_support import ROOT, catcl_fixture  # noqa: F401
from line_support import (
    DESIGN,
    PRIOR,
    SIGMA,
    estimator,
    evidence,
    write_data,
    write_ini,
    write_model,
)
from scipy import stats

from cosmosis_catcl import CatclError
from cosmosis_catcl.cli import main
from cosmosis_catcl.posterior import relations, tension
from cosmosis_catcl.posterior.comparison import compare, variants_of
from cosmosis_catcl.sacc_io.dataset import read_data_set
from cosmosis_catcl.sacc_io.record import FileRecord

BOTH = "line--level", "line--slope"
#: Each fit's data, its cuts, and a change to its values file.
FITS = {
    "all": ("data", "", None),
    "low": ("data", "ell_range = 5 45", None),
    "high": ("data", "ell_range = 45 85", None),
    "middle": ("data", "ell_range = 25 65", None),
    "curved": ("data", "ell_range = 5 45", ("curve = 0.0", "curve = 0.3")),
    "narrow": ("data", "ell_range = 5 45", ("-1.2 0 1.2", "-1 0 1")),
    "flat": ("data", "", ("-1.2 0 1.2", "0.0")),
    "other": ("second", "", None),
    "tied_low": ("tied", "ell_range = 5 45", None),
    "tied_high": ("tied", "ell_range = 45 85", None),
}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("fits"))
        patch.setenv("CATCL_MODULES", "")
        write_model()
        data = write_data("data", 1), write_data("second", 2, level=0.3)
        write_data("tied", 3, correlation=0.3)
        for name, (file, cuts, change) in FITS.items():
            write_ini(name, file, cuts)
            if change:
                Path(f"{name}.values").write_text(Path("values.ini").read_text().replace(*change))
                ini = Path(f"{name}.ini")
                ini.write_text(ini.read_text().replace("values.ini", f"{name}.values"))
            assert main(["run", f"{name}.ini"]) == 0
    return folder, data


@pytest.fixture
def data(finished, catcl, monkeypatch):
    shutil.copytree(finished[0], ".", dirs_exist_ok=True)
    monkeypatch.setenv("CATCL_MODULES", str(ROOT / "modules"))
    return finished[1]


def compared(*names):
    return compare(list(variants_of([f"{name}.ini" for name in names], None)))


def check(difference, change, covariance):
    assert difference.tests[BOTH[:1]].chi2 == pytest.approx(change[0] ** 2 / covariance[0, 0], 0.03)
    joint = change @ np.linalg.solve(covariance, change)
    assert difference.tests[BOTH].chi2 == pytest.approx(joint, rel=0.03)
    assert difference.tests[BOTH].dof == 2


def scatter(*maps):
    """The covariance of a sum of linear maps of data sets, over their noise and the prior."""
    signal = sum(maps) @ DESIGN
    return PRIOR**2 * signal @ signal.T + SIGMA**2 * sum(one @ one.T for one in maps)


def test_a_subset_is_judged_by_the_scatter_of_the_difference_of_two_linear_estimators(data):
    (whole, covariance), (part, _) = estimator(), estimator(slice(4))
    change, found = (part - whole) @ data[0], compared("all", "low")
    check(found.differences[0], change, scatter(part - whole))
    check(compared("low", "all").differences[0], change, scatter(part - whole))
    shift = found.shift(found.fits[1], BOTH[0])
    assert shift == pytest.approx(change[0] / covariance[0, 0] ** 0.5, abs=0.01)
    residuals = data[0] - DESIGN @ whole @ data[0]
    assert found.fits[0].chi2 == pytest.approx(residuals @ residuals / SIGMA**2, abs=0.02)
    assert found.fits[1].delta_log_z is None


def test_the_tension_of_independent_data_allows_for_the_prior_that_both_fits_share(data):
    solve = estimator()[0]
    check(
        compared("all", "other").differences[0], solve @ (data[1] - data[0]), scatter(solve, -solve)
    )
    low, high = estimator(slice(4))[0], estimator(slice(4, 8))[0]
    halves = compared("all", "low", "high").differences[-1]
    assert (halves.first, halves.second) == ("low", "high") and "independent" in halves.relation
    check(halves, (high - low) @ data[0], scatter(high - low))


@pytest.mark.parametrize(
    "pair, reason",
    [
        (("low", "middle"), "overlap, but neither"),
        (("all", "curved"), "models differ"),
        (("all", "narrow"), "prior of line--slope differs"),
        (("tied_low", "tied_high"), "correlated points"),
        (("all", "flat"), "the same data"),
    ],
)
def test_no_significance_is_given_where_neither_formula_holds(data, pair, reason):
    (difference,) = compared(*pair).differences
    assert reason in difference.relation and not difference.tests


def test_the_evidence_of_two_models_of_the_same_data_is_that_of_their_gaussians(data):
    expected = evidence(data[0], DESIGN[:, :1]) - evidence(data[0])
    assert compared("all", "flat").fits[1].delta_log_z == pytest.approx(expected, abs=0.05)


def test_two_chains_of_one_posterior_give_no_significance_from_their_sampling_noise():
    rng = np.random.default_rng(0)

    def chain(width):
        samples = {"x": width * rng.normal(size=500)}
        return SimpleNamespace(
            samples=samples, weight=np.full(500, 1 / 500), n_eff=500, on_grid=False
        )

    assert sum(tension.of_subset(chain(1), chain(1), ["x"]).dof for _ in range(100)) <= 1
    assert tension.of_subset(chain(1), chain(1.5), ["x"]).dof == 1
    assert tension.Significance(stats.chi2.isf(0.0455, 2), 2).sigmas == pytest.approx(2, abs=1e-3)
    whole, shifted = chain(1), chain(1)
    shifted.samples["x"] += 2
    far = tension.of_subset(whole, shifted, ["x"])
    assert far.is_bound and 2.5 < far.sigmas < 2 / 0.26**0.5 + 0.3


@pytest.mark.real_pdfs
def test_the_command_keeps_names_as_text_and_gives_nothing_of_a_stale_chain(data, catcl):
    Path("low.ini").rename(name := "_$\\bad{ 5% & #1$.ini")
    write_data("second", 5)
    outcome = catcl(f"compare all.ini '{name}' other.ini", check=False)
    assert outcome.refused("lacks other") and "out of date" in outcome.out
    assert re.search(r"(?m)^other$", outcome.out)
    mean = float(re.search(r"(?m)^all +(\S+) \+/-", outcome.out)[1])
    assert mean == pytest.approx((estimator()[0] @ data[0])[0], abs=0.002)
    table = Path("out/comparison_table.tex").read_text()
    assert r"\_\$\textbackslash{}bad\{ 5\% \& \#1\$ & $" in table
    for plot in ("contours", "whiskers"):
        assert Path(f"out/comparison_{plot}.pdf").read_bytes().startswith(b"%PDF")


def test_an_unconverged_chain_gives_no_constraints(data, catcl):
    catcl("run low.ini -p grid.nsample_dimension=3", check=False)
    found = compared("low", "all")
    assert "not converged" in found.fits[0].problem and found.fits[0].marginals is None
    assert found.reference.name == "all" and not found.differences


def measured(file, catalog, secret=None, widths=0.06):
    """A fit of a file that we measured from `catalog`."""
    provenance = {
        "options": {"a": {"catalog": "x.fits"}},
        "inputs": {"x.fits": [{"digest": catalog}]},
    }
    if secret:
        scheme = {"reference": {}, "transfer_function": "", "biases": {}, "half_widths": widths}
        provenance["blinding"] = {"secret_check": secret, "scheme": scheme}
    contents, z = read_data_set(f"{file}.sacc"), np.linspace(0, 1, 9)
    tracers = {"a": replace(contents.tracers["a"], nz=(z, z ** len(catalog)))}
    record = FileRecord(False, provenance, {"blinded": bool(secret)})
    surveys = [SimpleNamespace(data=replace(contents, file_record=record, tracers=tracers))]
    return SimpleNamespace(
        name=file, fit=SimpleNamespace(evaluator=SimpleNamespace(surveys=surveys))
    )


def test_fits_of_the_same_sources_are_compared_only_if_they_hold_the_same_hidden_shift(data):
    blinded = measured("data", "k", "secret")
    relations.refuse_to_unblind(blinded, measured("second", "k", "secret"))
    relations.refuse_to_unblind(blinded, measured("second", "another survey"))
    for other in (("k",), ("k", "another"), ("k", "secret", 0.03), ("c",)):
        with pytest.raises(CatclError, match="would reveal the hidden shift"):
            relations.refuse_to_unblind(blinded, measured("second", *other))
