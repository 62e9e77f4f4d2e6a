import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cli_support import catcl_fixture  # noqa: F401
from hypothesis import given, settings
from hypothesis import strategies as st
from line_support import DESIGN, SIGMA, estimator, write_data, write_ini, write_model
from matplotlib.mathtext import MathTextParser
from scipy import stats

from cosmosis_catcl.fit.data.likelihood import DataLikelihood
from cosmosis_catcl.posterior.labels import SYMBOLS, latex_text, parameter_symbols
from cosmosis_catcl.posterior.plots import spectrum_panels
from cosmosis_catcl.posterior.predictive import predictive_p_values

KINDS = {"s10": "shear", "s2": "shear", "l": "clustering"}


def survey(pairs, values, covariance, rows=None, mocks=0):
    """What the p-values and plots read of a survey whose spectra have equally many points."""
    parts = np.arange(len(values)).reshape(len(pairs), -1)
    rows = parts.ravel() if rows is None else rows
    blocks = [
        SimpleNamespace(pair=pair, component="EE", rows=part, ell=10.0 + np.arange(len(part)))
        for pair, part in zip(pairs, parts, strict=True)
    ]
    return SimpleNamespace(
        data=SimpleNamespace(values=values, blocks=blocks, covariance=covariance),
        kinds=KINDS,
        rows=rows,
        kept=[SimpleNamespace(stored=block) for block in blocks],
        options=SimpleNamespace(suffix=""),
        likelihood=DataLikelihood(values[rows], covariance[np.ix_(rows, rows)], "none", mocks),
    )


def test_predictive_p_values_of_a_true_linear_model_are_nearly_uniform_and_find_a_bad_probe():
    rng, pairs = np.random.default_rng(3), [("s2", "s2"), ("l", "l")]
    design = rng.normal(size=(60, 2))
    covariance = 0.5 ** np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    weighted = np.linalg.solve(covariance, design)
    posterior = np.linalg.inv(design.T @ weighted)

    def p_values(values):
        samples = rng.multivariate_normal(posterior @ weighted.T @ values, posterior, 8)
        tests = predictive_p_values(
            [survey(pairs, values, covariance)], samples @ design.T, np.ones(8)
        )
        return {test.name: test.p_value for test in tests}

    noise = rng.multivariate_normal(np.zeros(60), covariance, 300)
    found = [p_values(design @ [3, -2] + one) for one in noise]
    for name in ("all points", "cosmic shear", "galaxy clustering"):
        assert stats.kstest([one[name] for one in found], "uniform").pvalue > 0.01
    spoilt = p_values(noise[0] * np.repeat([1, 2.5], 30))
    assert spoilt["galaxy clustering"] < 1e-6 and spoilt["cosmic shear"] > 0.01


def test_a_covariance_from_few_mocks_leaves_the_p_value_uniform():
    rng, found = np.random.default_rng(4), []
    for _ in range(200):
        mocks = np.cov(rng.normal(size=(10, 20)))
        one = survey([("l", "l")], rng.normal(size=10), mocks, mocks=20)
        found.append(predictive_p_values([one], np.zeros((1, 10)), np.ones(1))[0].p_value)
    assert stats.kstest(found, "uniform").pvalue > 0.01


@pytest.mark.real_pdfs
def test_summary_gives_the_p_value_of_replicated_data_and_saves_both_formats(catcl):
    write_model()
    write_ini("fit")
    values, (solve, covariance) = write_data("data", 8), estimator()
    out = catcl("run fit.ini -p summary.burn=0").out
    rng = np.random.default_rng(0)
    theory = rng.multivariate_normal(solve @ values, covariance, 100_000) @ DESIGN.T
    real = np.sum((values - theory) ** 2, axis=1) / SIGMA**2
    expected = np.mean(np.sum(rng.normal(size=theory.shape) ** 2, axis=1) > real)
    printed = float(re.search(r"all points +8 points +p = (\S+)", out)[1])
    assert printed == pytest.approx(expected, rel=0.08)
    for name in ("posterior", "spectra"):
        assert Path(f"out/fit_{name}.png").read_bytes().startswith(b"\x89PNG")
        assert b"/Type3" not in Path(f"out/fit_{name}.pdf").read_bytes()


def test_a_posterior_that_ends_at_the_edge_of_its_prior_gives_a_limit(catcl):
    Path("half.py").write_text(
        "def execute(block):\n"
        "    block['likelihoods', 'x_like'] = -block['p', 'mass'] ** 2 / 2\n"
        "    return 0\n"
    )
    Path("values.ini").write_text("[p]\nmass = 0 1 5\nfree = 0 1 2\n")
    Path("half.ini").write_text(
        "[runtime]\nsampler = grid\n[grid]\nnsample_dimension = 41\n[output]\nfilename = c.txt\n"
        "[summary]\n[pipeline]\nmodules = half\nvalues = values.ini\n[half]\nfile = half.py\n"
    )
    out = catcl("run half.ini").out
    assert float(re.search(r"p--mass +< (\S+) \(95%\)", out)[1]) == pytest.approx(1.96, abs=0.06)
    assert re.search("p--free +not constrained", out) and "+/-" not in out


def test_spectra_form_a_triangle_in_the_order_of_their_bins_and_cut_points_have_no_fit():
    pairs = [("s10", "s10"), ("s10", "s2"), ("s2", "s2"), ("l", "s2")]
    one = survey(pairs, np.arange(8.0), np.eye(8), rows=np.array([0, 1, 2, 4, 5, 6, 7]))
    probes = spectrum_panels(one, 10.0 * one.rows)
    shear = probes["cosmic shear"]
    assert {cell: p.values[0] for cell, p in shear.items()} == {(0, 0): 4, (1, 0): 2, (1, 1): 0}
    np.testing.assert_array_equal(shear[1, 0].fitted, [20, np.nan])
    assert probes["galaxy-galaxy lensing"][0, 0].label == r"$g$ × $\gamma_{1}$"


def test_every_symbol_is_different_and_can_be_drawn():
    names = [f"{s or 'x'}--{key.replace('#', '2')}" for s in SYMBOLS for key in SYMBOLS[s]]
    names = [name for name in names if name != "electron_bias--b"]
    names += ["shear_calibration_parameters_hsc--m2", "own--$ }^", "other--f", "own--f"]
    symbols = parameter_symbols(names)
    assert len(set(symbols.values())) == len(names)
    MathTextParser("path").parse(" ".join(f"${symbol}$" for symbol in symbols.values()))


@settings(derandomize=True, deadline=None)
@given(st.text("ab \n\\{}$&#^_%~"))
def test_text_for_latex_holds_no_command_or_special_character_of_the_user(text):
    bare = re.sub(r"\\text(backslash|asciitilde|asciicircum)\{\}|\\[{}$&#_%]", "", latex_text(text))
    assert set(bare) <= set("ab ") and bare.replace(" ", "") == re.sub("[^ab]", "", text)


def test_greek_letters_in_a_name_become_commands_that_pdflatex_knows():
    assert latex_text("ΛCDM, 3×2pt") == r"$\Lambda$CDM, 3$\times$2pt"
