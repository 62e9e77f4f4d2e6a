"""refit_covariance: the second pass of `catcl run`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cli_support import ROOT, catcl_fixture  # noqa: F401
from cosmosis import Inifile, LikelihoodPipeline

from cosmosis_catcl import read_sacc
from cosmosis_catcl.estimator import catalog_sums

INI = """
[runtime]
sampler = grid
verbosity = quiet
[grid]
nsample_dimension = 3
[output]
filename = chain.txt
[pipeline]
modules = measure cosmology theory like
values = values.ini
[measure]
file = ${CATCL_MODULES}/measure/catcl_measure.py
fields = a b
ell_edges = 10 25 45 70
lmax_window = 140
covariance = analytic
refit_covariance = T
sacc_file = x.sacc
[a]
kind = shear
catalog = mock/a.fits
values = g1, g2
nz = mock/a_nz.txt
[b]
kind = shear
catalog = mock/b.fits
values = g1, g2
nz = mock/b_nz.txt
[cosmology]
file = ${CATCL_MODULES}/cosmology/catcl_cosmology.py
transfer_function = eisenstein_hu
[theory]
file = ${CATCL_MODULES}/theory/catcl_theory.py
sacc_file = x.sacc
[like]
file = ${CATCL_MODULES}/likelihood/catcl_like.py
"""
VALUES = "[cosmological_parameters]\nomega_m = 0.3\nomega_b = 0.05\nh0 = 0.7\nn_s = 0.96\n"
SIGMA_8 = "cosmological_parameters--sigma_8"


@pytest.fixture
def survey(catcl):
    fields = " ".join(f"{name}:shear,n=5000,z={z},noise=0.003" for name, z in ("a1", "b2"))
    catcl(f"mock {fields} --cap 0 0 40 --lmax 140 --cosmology transfer_function=eisenstein_hu")
    Path("x.ini").write_text(INI)
    Path("values.ini").write_text(f"{VALUES}sigma_8 = 0.4 0.6 1.2\n")


def covariance(path="x.sacc"):
    return read_sacc(path).measurement.covariance


def chi2(sigma_8):
    changes = {("pipeline", "modules"): "cosmology theory like"}
    pipeline = LikelihoodPipeline(Inifile("x.ini", override=changes))
    return np.array([-2 * pipeline.likelihood([value])[0] for value in sigma_8])


def test_the_second_pass_equals_the_one_by_hand_and_transforms_nothing(catcl, survey, monkeypatch):
    catcl("measure x.ini")
    first, grid = covariance(), np.linspace(0.65, 0.95, 61)
    by_scan = grid[chi2(grid).argmin()]
    with monkeypatch.context() as patch:
        patch.setattr(catalog_sums, "project", lambda *_, **__: pytest.fail("a transform"))
        catcl("run x.ini")
    best = read_sacc("x.sacc").provenance["refit"]["best_fit"][SIGMA_8]
    assert best == pytest.approx(by_scan, abs=0.005)
    assert not [name for name in os.listdir() if name.startswith(".x.sacc")]
    chain = np.loadtxt("chain.txt")
    np.testing.assert_allclose(-2 * (chain[:, -1] - chain[:, -2]), chi2(chain[:, 0]), rtol=1e-6)

    by_hand = "-p runtime.sampler=test measure.refit_covariance=F measure.sacc_file=y.sacc"
    catcl(
        f"run x.ini {by_hand} theory.save_spectra=best.txt -v {SIGMA_8.replace('--', '.')}={best}"
    )
    catcl(f"run x.ini {by_hand} measure.fiducial_spectra=best.txt")
    errors = np.sqrt(np.diag(covariance()))
    scale = np.outer(errors, errors)
    np.testing.assert_allclose(covariance() / scale, covariance("y.sacc") / scale, atol=1e-4)
    assert np.abs((covariance() - first) / scale).max() > 0.02


def test_later_runs_keep_the_covariance_until_the_fit_moves(catcl, survey):
    catcl("run x.ini -p theory.exclude=b")
    assert list(read_sacc("x.sacc").provenance["refit"]["auto_spectra"]) == ["a"]
    catcl("measure x.ini -p measure.refit_covariance=F measure.sacc_file=y.sacc")
    result = read_sacc("x.sacc").measurement
    rows = next(rows for pair, name, rows in result.layout() if (pair, name) == (("b", "b"), "EE"))
    np.testing.assert_allclose(
        np.diag(covariance())[rows], np.diag(covariance("y.sacc"))[rows], 0.1
    )

    assert "Recomputing" in catcl("run x.ini").out
    stored = Path("x.sacc").read_bytes()
    assert "Finding" not in catcl("run x.ini -p runtime.resume=T").out
    wider = "cosmological_parameters.sigma_8='0.3 0.9 1.3'"
    assert "within 3%" in catcl(f"run x.ini -v {wider}").out
    assert Path("x.sacc").read_bytes() == stored


def test_a_blinded_file_stays_blinded_and_its_covariance_follows_the_blinded_fit(catcl, survey):
    blinding = "[hide]\ncosmology = reference\nshifts = sigma_8:0.2\nsecret_file = secret.txt\n"
    reference = VALUES.replace("cosmological_parameters", "reference") + "sigma_8 = 0.8\n"
    ini = INI.replace("refit_covariance = T", "refit_covariance = T\nblind = hide")
    Path("x.ini").write_text(f"{ini}{blinding}{reference}transfer_function = eisenstein_hu\n")
    Path("secret.txt").write_text("a secret for the second pass")
    catcl("measure x.ini")
    catcl("unblind x.ini")
    before, true = (read_sacc(name).measurement for name in ("x.sacc", "x_unblinded.sacc"))
    grid = np.linspace(0.5, 1.1, 61)
    by_scan = grid[chi2(grid).argmin()]
    catcl("run x.ini")
    after = read_sacc("x.sacc")
    np.testing.assert_allclose(after.measurement.data_vector, before.data_vector, atol=1e-16)
    assert np.abs(before.data_vector[:3] / true.data_vector[:3] - 1).min() > 0.1
    assert "blinding" in after.provenance
    assert after.provenance["refit"]["best_fit"][SIGMA_8] == pytest.approx(by_scan, abs=0.01)
    wider = np.sqrt(np.diag(after.measurement.covariance) / np.diag(before.covariance))[:3]
    assert np.all(np.sign(by_scan - 0.8) * (wider - 1) > 0.05)


def test_a_refit_that_cannot_act_is_named(catcl, survey, capfd):
    catcl("measure x.ini")
    LikelihoodPipeline("x.ini")
    assert "only `catcl run` makes the second pass" in capfd.readouterr().err
    for change, cause in {
        "measure.covariance=none": "covariance = none",
        "like.covariance_file=x.sacc": "no effect with covariance_file",
        "'pipeline.modules=measure cosmology'": "needs catcl_theory and catcl_like",
    }.items():
        outcome = catcl(f"run x.ini -p {change}", check=False)
        assert outcome.status and "[measure] refit_covariance" in outcome.err
        assert cause in outcome.err


@pytest.mark.skipif(not shutil.which("mpiexec", path=Path(sys.executable).parent), reason="no MPI")
def test_every_rank_samples_with_the_new_covariance(catcl, survey, monkeypatch):
    folder = Path(sys.executable).parent
    command = [folder / "mpiexec", "-n", "2", folder / "catcl", "run", "--mpi", "x.ini"]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    assert "refit" in read_sacc("x.sacc").provenance
    monkeypatch.setenv("CATCL_MODULES", str(ROOT / "modules"))
    chain = np.loadtxt("chain.txt")
    np.testing.assert_allclose(-2 * (chain[:, -1] - chain[:, -2]), chi2(chain[:, 0]), rtol=1e-6)
