"""catcl_like: units, covariances from elsewhere, and the samplers."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sacc
from cosmosis import LikelihoodPipeline, run_cosmosis
from sacc_support import random_measurement
from scipy.stats import multivariate_t
from theory_support import (
    COSMOLOGY,
    LIMBER,
    NZ,
    as_inifile,
    ccl_cosmology,
    ini_sections,
    pipeline,
    run,
    write_foreign,
)

from cosmosis_catcl.errors import CatclError
from cosmosis_catcl.fit.cosmology import solver
from cosmosis_catcl.fit.data.likelihood import DataLikelihood
from cosmosis_catcl.fit.prediction import predict
from cosmosis_catcl.sacc_io.writing import write_sacc

TWO = {name: NZ[name] for name in ("source_0", "lens_0")}
BIAS = {"bin_bias": {"b1": 1.4}}
CHI2 = "data_vector", "catcl_chi2"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A file of 12 points that equal the truth, each with a 10% error."""
    path = tmp_path_factory.mktemp("like") / "data.sacc"
    write_foreign(path, TWO)
    truth = predict(path, ccl_cosmology(), BIAS, **LIMBER)
    write_foreign(path, TWO, truth, np.diag((0.1 * truth) ** 2))
    return path, truth


def off_truth(path, **like):
    """The block and the residuals at twice the true bias, without the first bin."""
    chain = pipeline(
        path, {"bin_bias": {"b1": 2.8}}, theory=LIMBER | {"ell_range": "30 999"}, like=like
    )
    block = run(chain)
    return block, block["data_vector", "catcl_data"] - block["data_vector", "catcl_theory"]


KEPT_ROWS = np.flatnonzero(np.arange(12) % 4)


def test_data_of_very_different_units_all_count():
    sigma, correlation = np.array([1e-4, 1e-13, 1e5]), np.eye(3) * 0.5 + 0.5
    likelihood = DataLikelihood(sigma, correlation * np.outer(sigma, sigma))
    assert likelihood.chi2(np.zeros(3)) == pytest.approx(1.5, rel=1e-12)
    np.testing.assert_allclose(likelihood.precision * np.outer(sigma, sigma), 2 * np.eye(3) - 0.5)


def test_the_likelihood_uses_the_points_that_the_theory_kept(data):
    block, _ = off_truth(data[0])
    # Shear is right, its cross is doubled and clustering is four times too high.
    assert block[CHI2] == pytest.approx(3 * 10**2 + 3 * 30**2, rel=1e-3)
    assert block["likelihoods", "catcl_like"] == -block[CHI2] / 2
    expected = np.diag((0.1 * data[1][KEPT_ROWS]) ** -2)
    np.testing.assert_allclose(block["data_vector", "catcl_inverse_covariance"], expected)


def test_another_files_covariance_is_matched_point_by_point(data, tmp_path):
    path, truth = data
    factor = np.random.default_rng(1).normal(size=(12, 20)) * truth[:, None]
    covariance = factor @ factor.T
    write_foreign(tmp_path / "other.sacc", TWO, truth, covariance, flip=True, windowed=False)
    other = sacc.Sacc.load_fits(str(tmp_path / "other.sacc"))
    other.reorder(np.r_[8:12, 0:8])
    other.save_fits(str(tmp_path / "other.sacc"), overwrite=True)
    block, residual = off_truth(path, covariance_file=tmp_path / "other.sacc")
    chi2 = residual @ np.linalg.solve(covariance[np.ix_(KEPT_ROWS, KEPT_ROWS)], residual)
    assert block[CHI2] == pytest.approx(chi2, rel=1e-8)
    block, _ = off_truth(path, covariance_file=tmp_path / "other.sacc", n_mocks=21)
    assert block[CHI2] == pytest.approx(chi2 / 2, rel=1e-8)
    other.remove_selection(ell=49.5)
    other.save_fits(str(tmp_path / "other.sacc"), overwrite=True)
    with pytest.raises(CatclError, match=r"covariance_file: .*other.sacc has no point at l = 49.5"):
        off_truth(path, covariance_file=tmp_path / "other.sacc")


@pytest.fixture(scope="module")
def mocks(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mocks")
    vectors = data[1] * np.random.default_rng(2).normal(1, 0.1, size=(14, 12))
    for i, vector in enumerate(vectors):
        write_foreign(folder / f"mock_{i:02}.sacc", TWO, vector, windowed=False)
    return folder, np.cov(vectors[:, KEPT_ROWS].T)


def test_the_scatter_of_mocks_takes_hartlaps_correction(data, mocks):
    block, residual = off_truth(data[0], covariance_mocks=mocks[0] / "mock_*.sacc")
    chi2 = residual @ np.linalg.solve(mocks[1], residual)
    assert block["likelihoods", "catcl_like"] == pytest.approx(-0.5 * chi2 * 3 / 13, rel=1e-7)


def test_sellentin_heavens_is_students_t(data, mocks):
    like = {"covariance_mocks": mocks[0] / "*.sacc", "covariance_correction": "sellentin_heavens"}
    block, residual = off_truth(data[0], **like)
    sigma = np.diag(mocks[1]) ** 0.5
    student = multivariate_t(shape=mocks[1] / np.outer(sigma, sigma) * 13 / 5, df=14 - 9)
    expected = student.logpdf(residual / sigma) - student.logpdf(0 * residual)
    assert block["likelihoods", "catcl_like"] == pytest.approx(expected, rel=1e-7)


def test_the_precision_of_students_t_is_the_variance_of_its_score():
    likelihood = DataLikelihood(np.zeros(2), np.eye(2), "sellentin_heavens", 8)
    draws = multivariate_t(shape=np.eye(2) * 7 / 6, df=6).rvs(200_000, random_state=3)
    score = 8 * draws / (7 + np.sum(draws**2, axis=1, keepdims=True))
    np.testing.assert_allclose(likelihood.precision, np.cov(score.T), atol=0.01)


def test_mocks_that_cannot_give_a_covariance_are_refused(data, mocks, tmp_path):
    for like, message in [
        ({"covariance_mocks": mocks[0] / "mock_0*"}, "10 mocks cannot give .* 9 points"),
        ({"n_mocks": 11}, "11 mocks cannot give .* 9 points"),
        ({"covariance_mocks": mocks[0] / "none*"}, "no file matches"),
        ({"covariance_correction": "hartlap"}, "needs covariance_mocks or n_mocks"),
        ({"covariance_mocks": mocks[0] / "*", "n_mocks": 50}, "takes the place of"),
    ]:
        with pytest.raises(CatclError, match=rf"\[like\] .*{message}"):
            off_truth(data[0], **like)
    (tmp_path / "copy.sacc").write_bytes((mocks[0] / "mock_00.sacc").read_bytes())
    with pytest.raises(CatclError, match="mock_00.sacc holds the same values as .*copy.sacc"):
        off_truth(data[0], covariance_mocks=f"{tmp_path}/copy.sacc {mocks[0]}/*")
    for i, vector in enumerate(np.random.default_rng(4).normal(size=(12, 12))):
        vector[7] = 2 * vector[6]
        write_foreign(tmp_path / f"tied_{i}.sacc", TWO, vector, windowed=False)
    with pytest.raises(CatclError, match="not positive definite.*galaxy_shearDensity_cl_e"):
        off_truth(data[0], covariance_mocks=tmp_path / "tied_*")


def test_a_covariance_that_is_not_positive_definite_is_refused_by_block(data, tmp_path):
    covariance = np.eye(12)
    covariance[9, 10] = covariance[10, 9] = 1.5
    write_foreign(tmp_path / "bad.sacc", TWO, data[1], covariance)
    with pytest.raises(CatclError, match="not positive definite.*galaxy_density_cl lens_0:lens_0"):
        off_truth(tmp_path / "bad.sacc")
    assert run(pipeline(tmp_path / "bad.sacc", BIAS, theory={"exclude": "lens_0"}))[CHI2] >= 0


def test_a_file_with_no_covariance_or_no_theory_module_is_refused(tmp_path):
    measurement = replace(random_measurement({"source_0": "shear"}), covariance=None)
    write_sacc(tmp_path / "bare.sacc", measurement, nz={"source_0": NZ["source_0"]})
    with pytest.raises(CatclError, match="bare.sacc has no covariance; measure one"):
        pipeline(tmp_path / "bare.sacc")
    with pytest.raises(CatclError, match="needs a catcl_theory module"):
        pipeline(tmp_path / "bare.sacc", modules="cosmology like")


def test_coupled_bandpowers_lend_no_covariance_to_decoupled_ones(tmp_path):
    measurement, nz = random_measurement({"source_0": "shear"}), {"source_0": NZ["source_0"]}
    write_sacc(tmp_path / "data.sacc", measurement, nz=nz)
    write_sacc(tmp_path / "coupled.sacc", replace(measurement, decoupled=False), nz=nz)
    with pytest.raises(CatclError, match="different decouple"):
        pipeline(tmp_path / "data.sacc", like={"covariance_file": tmp_path / "coupled.sacc"})


def sampler_ini(folder, sacc_file, sampler, options, free=None, **sections):
    """An ini that fits the bias, whose posterior is 1.4 +- 0.0313, and anything in `free`."""
    values = {
        "cosmological_parameters": COSMOLOGY | (free or {}),
        "bin_bias": {"b1": "1.2 1.45 1.6"},
    }
    sections["pipeline"] = sections.get("pipeline", {}) | {"values": folder / "values.ini"}
    sections |= {"runtime": {"sampler": sampler}, sampler: options}
    sections["theory"] = LIMBER | sections.get("theory", {})
    sections["output"] = {"filename": folder / "chain.txt", "format": "text"}
    for name, ini in (("values", values), ("fit", ini_sections(sacc_file, **sections))):
        with (folder / f"{name}.ini").open("w") as file:
            as_inifile(ini).write(file)
    return folder / "fit.ini"


SIGMA_BIAS = 1.4 * 0.1 / np.sqrt(4 * 1**2 + 4 * 2**2)


def sample(*arguments, **named):
    np.random.seed(5)
    ini = sampler_ini(*arguments, **named)
    assert run_cosmosis(str(ini)) == 0
    return np.loadtxt(ini.with_name("chain.txt"), ndmin=2)


def test_maxlike_finds_the_truth(data, tmp_path):
    assert sample(tmp_path, data[0], "maxlike", {"tolerance": 1e-4})[-1, 0] == pytest.approx(
        1.4, abs=2e-3
    )


def test_fisher_gives_the_closed_form(data, tmp_path):
    # About 1.45, not the truth: the cross goes as b, and clustering as b^2.
    expected = 4 / 0.14**2 * (1 + (2 * 1.45 / 1.4) ** 2)
    assert sample(tmp_path, data[0], "fisher", {})[0, 0] == pytest.approx(expected, rel=2e-3)


def closed_form_log_likelihood(bias):
    """Four cross-spectrum points go as b and four clustering points as b^2, with 10% errors."""
    return -0.5 * 4 * ((bias / 1.4 - 1) ** 2 + ((bias / 1.4) ** 2 - 1) ** 2) / 0.1**2


def test_emcee_recovers_the_posterior(data, tmp_path):
    chain = sample(tmp_path, data[0], "emcee", {"walkers": 8, "samples": 120, "nsteps": 60})
    bias, prior, post = chain[240:].T
    np.testing.assert_allclose(post - prior, closed_form_log_likelihood(bias), 1e-3, 1e-3)
    assert bias.mean() == pytest.approx(1.4, abs=0.6 * SIGMA_BIAS)
    # A doubled chi-squared would make the posterior 29% narrower.
    assert bias.std() == pytest.approx(SIGMA_BIAS, rel=0.2)


def test_nautilus_recovers_the_posterior(data, tmp_path):
    options = {"n_live": 50, "n_eff": 100, "n_networks": 0, "n_batch": 20, "seed": 1}
    free = {"unused": "0 0.5 1"}  # nautilus needs two parameters
    bias, log_weight = sample(tmp_path, data[0], "nautilus", options, free).T[1:3]
    weights = np.exp(log_weight)
    assert np.average(bias, weights=weights) == pytest.approx(1.4, abs=0.4 * SIGMA_BIAS)
    assert np.cov(bias, aweights=weights) ** 0.5 == pytest.approx(SIGMA_BIAS, rel=0.15)


def test_fast_slow_metropolis_splits_after_the_cosmology_and_mixes_nothing_up(
    data, tmp_path, capsys
):
    options = {"samples": 30, "nsteps": 30}
    free = {"sigma_8": "0.7 0.8 0.9"}
    split = {"fast_slow": "T", "first_fast_module": "theory"}
    chain = sample(tmp_path, data[0], "metropolis", options, free, pipeline=split)
    assert "Slow modules (1)" in capsys.readouterr().out
    assert len(np.unique(chain[:, 0])) > 1
    plain = pipeline(data[0], BIAS, theory=LIMBER)
    for sigma_8, bias, *_, prior, post in chain[::-8]:
        block = run(
            plain, {("cosmological_parameters", "sigma_8"): sigma_8, ("bin_bias", "b1"): bias}
        )
        assert post - prior == pytest.approx(block["likelihoods", "catcl_like"], abs=1e-6)


def test_our_cache_does_not_hide_the_slow_module_from_cosmosis(data, tmp_path, monkeypatch):
    calls, solve = [], solver.solve
    monkeypatch.setattr(solver, "solve", lambda p, method: calls.append(p) or solve(p, method))
    ini = sampler_ini(tmp_path, data[0], "grid", {}, pipeline={"fast_slow": "T"})
    LikelihoodPipeline(str(ini)).setup_fast_subspaces()
    assert len(calls) == 2  # it warms up with one sample, and times a repeat


def cosmosis(ini, *arguments, ranks=1):
    tools = Path(sys.executable).parent
    launcher = [tools / "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.run(
        [*launcher, tools / "cosmosis", ini, *arguments],
        capture_output=True,
        text=True,
        timeout=120,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        check=False,
    )


def test_two_ranks_give_the_serial_likelihoods(data, tmp_path):
    ini = sampler_ini(tmp_path, data[0], "emcee", {"walkers": 4, "samples": 3, "nsteps": 3})
    result = cosmosis(ini, "--mpi", ranks=2)
    assert result.returncode == 0, result.stderr
    chain, plain = np.loadtxt(tmp_path / "chain.txt"), pipeline(data[0], BIAS, theory=LIMBER)
    expected = [run(plain, {("bin_bias", "b1"): bias})[CHI2] for bias in chain[:, 0]]
    assert len(chain) == 12
    np.testing.assert_allclose(2 * (chain[:, -2] - chain[:, -1]), expected, atol=1e-6)


@pytest.mark.parametrize(("arguments", "ranks"), [(["--mpi"], 2), (["--smp", "2"], 1)])
def test_a_misconfiguration_met_by_a_worker_ends_the_whole_run(data, tmp_path, arguments, ranks):
    ini = sampler_ini(tmp_path, data[0], "grid", {"nsample_dimension": 8})
    ini.with_name("values.ini").write_text(
        ini.with_name("values.ini").read_text().replace("b1 =", "b2 =")
    )
    result = cosmosis(ini, *arguments, ranks=ranks)
    assert result.returncode != 0
    assert "error: catcl_theory: " in result.stderr
    assert "b1" in result.stderr
