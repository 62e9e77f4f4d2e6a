"""`Fit`: the same numbers as a chain, and the true maximum of the posterior."""

import logging
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from theory_support import (
    BIASES,
    COSMOLOGY,
    FILES,
    LIMBER,
    LMAX,
    NUISANCE,
    NZ,
    as_inifile,
    ccl_cosmology,
    ccl_spectra,
    ini_sections,
    pipeline,
    run,
    windows,
    write_foreign,
)

import cosmosis_catcl as catcl
from cosmosis_catcl.fit.parameters import Parameters

C, M = "cosmological_parameters", "shear_calibration_parameters"
QUICK = {"transfer_function": "eisenstein_hu"}
AS_PYCCL = LIMBER | {"scale_cuts": "typed"}
SOURCE = {"source_1": NZ["source_1"]}
PAGE = (Path(__file__).parents[2] / "docs/fit.md").read_text(encoding="utf-8")


def write_truth(path, nz, nuisance, factor=1.0):
    """pyccl's bandpowers with 5% errors. Returns them."""
    pairs = write_foreign(path, nz)
    spectra = ccl_spectra(ccl_cosmology(), nz, nuisance, np.arange(LMAX + 1))
    truth = np.concatenate([windows() @ spectra[pair] for pair in pairs])
    write_foreign(path, nz, factor * truth, np.diag(0.05 * truth) ** 2)
    return truth


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shear_fit(factor, values, priors=None, **options):
    write_truth(Path("shear.sacc"), SOURCE, {}, factor)
    return catcl.Fit("shear.sacc", {C: COSMOLOGY} | values, priors, cosmology=QUICK, **options)


def write_ini(sections, values):
    sections["pipeline"]["values"] = "values.ini"
    for name, contents in (("x.ini", sections), ("values.ini", values)):
        with open(name, "w") as file:
            as_inifile(contents).write(file)


def test_it_predicts_what_pyccl_and_the_modules_do():
    truth = write_truth(Path("a.sacc"), NZ, NUISANCE)
    fit = catcl.Fit("a.sacc", {C: COSMOLOGY} | NUISANCE, cosmology=QUICK, theory=AS_PYCCL)
    np.testing.assert_allclose(fit.predict(), truth, rtol=5e-3)
    block = run(pipeline("a.sacc", NUISANCE, theory=LIMBER), {(C, "sigma_8"): 0.7})
    point = {f"{C}--sigma_8": 0.7}
    np.testing.assert_allclose(fit.predict(point), block["data_vector", "catcl_theory"], rtol=1e-9)
    residual = fit.data - fit.predict(point)
    assert fit.chi2(point) == pytest.approx(residual @ np.linalg.solve(fit.covariance, residual))
    assert fit.chi2(point) == pytest.approx(block["data_vector", "catcl_chi2"], rel=1e-9)


def test_two_fits_keep_their_own_points():
    truth = write_truth(Path("a.sacc"), NZ, BIASES)
    low, high = (
        catcl.Fit("a.sacc", {C: COSMOLOGY} | BIASES, cosmology=QUICK, theory=AS_PYCCL | options)
        for options in ({"ell_range": (0, 60)}, {"pairs": [("lens_1", "lens_1")]})
    )
    np.testing.assert_allclose(high.predict(), truth[-4:], rtol=5e-3)
    np.testing.assert_allclose(low.predict(), truth.reshape(-1, 4)[:, :2].ravel(), rtol=5e-3)


@pytest.mark.parametrize("prior", ["gaussian 0 0.01", "exponential 0.003", "uniform -0.1 0.02"])
def test_the_best_fit_is_the_peak_of_the_closed_form(prior):
    fit = shear_fit(1.1, {M: {"m1": (-0.2, 0.01, 0.2)}}, {M: {"m1": prior}})
    m, unit = np.linspace(-0.1, 0.1, 20001), fit.predict({f"{M}--m1": 0})
    chi2 = np.sum((fit.data - (1 + m[:, None]) ** 2 * unit) ** 2 / np.diag(fit.covariance), axis=1)
    penalty = {
        "g": (m / 0.01) ** 2,
        "e": np.where(m < 0, np.inf, 2 * m / 0.003),
        "u": np.where(m > 0.02, np.inf, 0),
    }[prior[0]]
    peak, best = np.argmin(chi2 + penalty), fit.best_fit()
    assert best.point[f"{M}--m1"] == pytest.approx(m[peak], abs=2e-4)
    assert best.chi2 == pytest.approx(chi2[peak], abs=0.1)
    assert best.log_posterior == pytest.approx(fit.log_posterior(best.point))


def test_the_best_fit_leaves_the_lower_of_two_peaks():
    """The spectrum goes as (1 + m)^2, so m = -2 fits as well as 0; the prior prefers 0."""
    fit = shear_fit(1.0, {M: {"m1": (-3, -2.2, 1)}}, {M: {"m1": "gaussian 0 1"}})
    assert fit.best_fit(starts=1).point[f"{M}--m1"] == pytest.approx(-2, abs=0.01)
    best = fit.best_fit()
    assert best.point[f"{M}--m1"] == pytest.approx(0, abs=0.01)
    assert best.n_constrained == pytest.approx(1, abs=0.01) and best.p_value > 0.99


@pytest.mark.parametrize("stores_data", [True, False])
def test_the_fit_of_an_ini_has_the_likelihoods_of_other_modules(stores_data):
    write_truth(Path("shear.sacc"), SOURCE, {}, 1.1)
    name = f"calibrator_{stores_data}.py"
    Path(name).write_text(
        "import numpy as np\ndef execute(block):\n"
        f"    m = block['{M}', 'm1']\n"
        "    block['likelihoods', 'sims_like'] = -0.5 * (m / 0.01) ** 2\n"
        f"    if {stores_data}:\n"
        "        block['data_vector', 'sims_theory'] = np.array([m])\n"
        "        block['data_vector', 'sims_data'] = np.zeros(1)\n"
        "        block['data_vector', 'sims_inverse_covariance'] = np.array([[1e4]])\n"
        "    return 0\n"
    )
    values = {M: {"m1": "-0.2 0.01 0.2"}}
    sections = ini_sections("shear.sacc", "cosmology theory like sims", sims={"file": name})
    write_ini(sections, {C: COSMOLOGY} | values)
    as_prior = shear_fit(1.1, values, {M: {"m1": "gaussian 0 0.01"}}).best_fit()
    assert catcl.Fit.from_ini("x.ini").best_fit().point == pytest.approx(as_prior.point, abs=2e-4)


def test_two_surveys_have_their_own_nuisance_parameters(capsys):
    first, second = (write_truth(Path(name), SOURCE, {}) for name in ("a.sacc", "b.sacc"))
    values = {M: {"m1": 0.1}, f"{M}_b": {"m1": -0.1}, "wl_photoz_errors": {"bias_1": 0}}
    values |= {"intrinsic_alignment_parameters": {"a": 0}, "intrinsic_alignment_parameters_b": {}}
    two = {"theory_b": {"file": FILES["theory"], "sacc_file": "b.sacc", "suffix": "b"}}
    two["like_b"] = {"file": FILES["like"], "suffix": "b"}
    modules = "cosmology theory theory_b like like_b"
    write_ini(ini_sections("a.sacc", modules, **two), {C: COSMOLOGY} | values)
    theory = [{}, {"suffix": "b"}]
    fit = catcl.Fit(["a.sacc", "b.sacc"], {C: COSMOLOGY} | values, cosmology=QUICK, theory=theory)
    for one in (fit, catcl.Fit.from_ini("x.ini")):
        np.testing.assert_allclose(one.predict(), np.r_[1.21 * first, 0.81 * second], rtol=2e-3)
        aligned = one.predict({"intrinsic_alignment_parameters--a": 2}) / one.predict()
        assert np.all(aligned[:4] < 0.99) and np.all(aligned[4:] == 1)
    chain = pipeline("a.sacc", values, modules, **two)
    assert "It shares [wl_photoz_errors]" in capsys.readouterr().out
    assert chain.likelihood([])[0] == pytest.approx(-fit.chi2() / 2)
    assert run(chain)["data_vector", "catcl_chi2_b"] == pytest.approx(4 * (0.19 / 0.05) ** 2, 0.01)
    assert "warning" not in capsys.readouterr().err
    with pytest.raises(catcl.CatclError, match="suffix: each data set needs its own"):
        catcl.Fit(["a.sacc", "b.sacc"], {C: COSMOLOGY}, cosmology=QUICK)


def test_faulty_input_is_named():
    fit = shear_fit(1, {M: {"m1": (-0.1, 0, 0.1)}})
    with pytest.raises(catcl.CatclError, match=f"did you mean {M}--m1"):
        fit.chi2({"m1": 0.1})
    with pytest.raises(catcl.CatclError, match=r"\[theory\] ell_rang: unknown option"):
        shear_fit(1, {}, theory={"ell_rang": (1, 2)})
    with pytest.raises(catcl.CatclError, match=r"m1: '1 2 3 4' is neither"):
        shear_fit(1, {M: {"m1": (1, 2, 3, 4)}})
    with pytest.warns(catcl.CatclWarning, match=f"did you mean \\[{M}"):
        shear_fit(1, {"shear_calibration": {"m1": 0.1}})
    with pytest.warns(catcl.CatclWarning, match=f"prior .* not applied.* mean \\[{M}\\] m1"):
        shear_fit(1, {M: {"m1": (-0.1, 0, 0.1)}}, {M: {"m_1": "gaussian 0 0.01"}})
    assert fit.log_posterior([0.2]) == fit.log_posterior({f"{C}--h0": -1}) == -np.inf


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3), st.floats(0, 1))
def test_a_range_given_in_python_keeps_its_numbers(low, width, fraction):
    typed = np.array([low, low + fraction * width, low + width])
    parameters = Parameters.read({"Mine": {"X": typed}})
    assert [*parameters.low, *parameters.vector(), *parameters.high] == typed.tolist()
    assert parameters.names == ["mine--x"]


def test_the_example_of_the_page_recovers_its_input():
    write_truth(Path("survey.sacc"), SOURCE, {})
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names := {})
    assert names["best"].point[f"{C}--s_8"] == pytest.approx(0.8, abs=0.005)


def test_cobaya_samples_the_same_posterior(monkeypatch):
    for name, value in {"handlers": [], "level": logging.root.level}.items():
        monkeypatch.setattr(logging.root, name, value)  # Cobaya configures the root logger.
    cobaya = pytest.importorskip("cobaya")
    values, priors = {M: {"m1": (-0.2, 0, 0.2)}}, {M: {"m1": "gaussian 0 0.02"}}
    fit, m = shear_fit(1.1, values, priors), np.linspace(-0.05, 0.1, 61)
    weight = np.exp([fit.log_posterior([value]) for value in m])
    mean, sigma = np.average(m, weights=weight), np.cov(m, aweights=weight, ddof=0) ** 0.5
    arguments = {"sacc_file": "shear.sacc", "values": {C: COSMOLOGY} | values, "priors": priors}
    info = {
        "likelihood": {"cosmosis_catcl.cobaya.Likelihood": arguments | {"cosmology": QUICK}},
        "params": {"m1": {"prior": [-0.2, 0.2], "ref": 0.03, "proposal": 0.02}, "s_8": None},
        "sampler": {"mcmc": {"max_samples": 400, "seed": 1, "measure_speeds": False}},
    }
    samples = cobaya.run(info, no_mpi=True)[1].products()["sample"]
    assert np.average(samples["m1"], weights=samples["weight"]) == pytest.approx(
        mean, abs=sigma / 3
    )
    assert samples["s_8"].iloc[0] == pytest.approx(0.8)
    assert samples["minuslogpost"].iloc[9] == pytest.approx(
        -fit.log_posterior([samples["m1"].iloc[9]])
    )
    with pytest.raises(catcl.CatclError, match=f"{M}__m1"):
        cobaya.get_model(info | {"params": {"h0": 0.7}})
