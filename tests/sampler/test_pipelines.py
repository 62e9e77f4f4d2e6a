"""`sampler = catcl` on a linear model with another module's likelihood, and several priors."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sacc
from cli_support import ROOT, catcl_fixture  # noqa: F401
from scipy import stats

from cosmosis_catcl import Fit

MODULE = """
import numpy as np
def execute(block):
    block["line", "ell"] = ell = np.arange(1.0, 100.0)
    block["line", "cl"] = block["fit", "level"] + 0 * ell
    block["fit", "twice"] = 2 * block["fit", "level"]
    block["likelihoods", "other_like"] = -0.5 * ((block["fit", "level"] - 1.2) / 0.1) ** 2
    return int(block["fit", "wait"] + block["fit", "scale"] < 0)
"""
INI = """
[runtime]
sampler = catcl
verbosity = quiet
[catcl]
n_eff = 800
[output]
filename = chain.txt
[pipeline]
modules = line theory like
values = values.ini
priors = priors.ini
extra_output = fit/twice data_vector/catcl_chi2
[line]
file = level_and_prior.py
[theory]
file = ${CATCL_MODULES}/theory/catcl_theory.py
sacc_file = data.sacc
spectrum_a_a = line
[like]
file = ${CATCL_MODULES}/likelihood/catcl_like.py
"""
DATA = np.array([1.1, 0.8, 1.3, 0.5])
LEVELS = np.linspace(0, 2, 2001)
BIN = Path(sys.executable).parent


@pytest.fixture(autouse=True)
def files(catcl):
    data, ell = sacc.Sacc(), np.arange(4) * 10 + 10
    data.add_tracer("Misc", "a")
    data.add_ell_cl("cl_00", "a", "a", ell, DATA)
    data.add_covariance(0.04 * np.eye(4))
    data.save_fits("data.sacc")
    Path("level_and_prior.py").write_text(MODULE)
    Path("x.ini").write_text(INI)
    Path("values.ini").write_text("[fit]\nlevel = 0 1 2\nwait = 0 1 30\nscale = 1 2 100\n")
    Path("priors.ini").write_text("[fit]\nwait = exponential 2\nscale = oneoverx 1 100\n")


def check_chain(path, data):
    """Compare with the closed form, and give the number of calls."""
    level, wait, scale, twice, chi2, log_weight, prior, post = np.loadtxt(path).T
    stored = dict(re.findall(r"(?m)^#(\w+)=(.*)", Path(path).read_text()))
    log_like = -np.sum((data - LEVELS[:, None]) ** 2, 1) / 0.08 - (LEVELS - 1.2) ** 2 / 0.02
    weights, mean = np.exp(log_weight), np.average(LEVELS, weights=np.exp(log_like))
    assert weights @ level == pytest.approx(mean, abs=0.012)
    assert weights @ (level - mean) ** 2 == pytest.approx(1 / (25 * len(data) + 100), rel=0.2)
    assert weights @ wait == pytest.approx(2, abs=0.3)
    assert weights @ np.log10(scale) == pytest.approx(1, abs=0.08)
    assert float(stored["log_z"]) == pytest.approx(np.log(np.exp(log_like).mean()), abs=0.15)
    np.testing.assert_allclose(twice, 2 * level)
    np.testing.assert_allclose(post - prior, -chi2 / 2 - (level - 1.2) ** 2 / 0.02, atol=1e-4)
    densities = stats.expon.pdf(wait, scale=2) * stats.loguniform.pdf(scale, 1, 100) / 2
    np.testing.assert_allclose(prior, np.log(densities), atol=1e-4)
    assert float(stored["neff"]) >= 800 and stored["complete"] == "1"
    return int(stored["evaluations"])


def test_a_chain_and_its_variant_have_their_closed_forms(catcl):
    assert "of 800 effective samples" in catcl("run x.ini").out
    calls = check_chain("chain.txt", DATA)
    assert "fit--level" in catcl("summary x.ini").out
    variant = "catcl.start_from=chain.txt output.filename=cut.txt 'theory.ell_range=15 45'"
    assert "points in chain.sampler_status" in catcl(f"run x.ini -p {variant}").out
    assert check_chain("cut.txt", DATA[1:]) < calls / 4
    Path("priors.ini").write_text(Path("priors.ini").read_text() + "level = gaussian 1 0.2\n")
    narrower = Fit.from_ini("x.ini").sample(800, start_from="chain.sampler_status.npz")
    assert narrower.inherited
    assert narrower.mean("fit--level") == pytest.approx((92.5 + 120 + 25) / 225, abs=0.008)


def test_a_baseline_of_another_model_hands_down_no_points(catcl):
    Fit.from_ini("x.ini").sample(n_eff=100, checkpoint="other.sampler_status.npz", verbose=False)
    Path("other_level.py").write_text(MODULE.replace("+ 0 * ell", "+ 0.1 + 0 * ell"))
    printed = catcl("run x.ini -p line.file=other_level.py catcl.start_from=other.txt").out
    assert "from the best fit in" in printed
    check_chain("chain.txt", DATA - 0.1)


def test_a_faulty_option_is_refused_before_any_setup(catcl):
    assert catcl("run x.ini -p catcl.neff=5", check=False).refused("[catcl] neff", "'n_eff'")


@pytest.mark.skipif(not (BIN / "mpiexec").exists(), reason="no MPI")
def test_plain_cosmosis_runs_it_on_two_ranks(monkeypatch):
    monkeypatch.setenv("CATCL_MODULES", str(ROOT / "modules"))
    imported = f"runtime.import_samplers={ROOT}/modules/sampler/catcl_sampler.py"
    command = [BIN / "mpiexec", "-n", "2", BIN / "cosmosis", "--mpi", "x.ini", "-p", imported]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "Round 2" in done.stdout, done.stderr
    check_chain("chain.txt", DATA)
