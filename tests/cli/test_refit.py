"""refit_covariance: the best fit as the signal of the covariance."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sacc
from cli_support import ROOT, catcl_fixture  # noqa: F401
from cosmosis import Inifile, LikelihoodPipeline
from scipy.linalg import block_diag

from cosmosis_catcl import CatclError, Fit
from cosmosis_catcl.config.ini import Ini
from cosmosis_catcl.posterior.chain_fit import fit_of_chain
from cosmosis_catcl.posterior.chains import read_chain
from cosmosis_catcl.posterior.refits import read_refits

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


def fit(**overrides):
    return Fit.from_ini("x.ini", {name.replace("__", "."): v for name, v in overrides.items()})


def in_python(path="x.sacc", values="values.ini", **like):
    theory = Ini.read("x.ini").module_section("theory").text
    cosmology = {"transfer_function": "eisenstein_hu"}
    return Fit(path, values, cosmology=cosmology, theory=theory, like=like)


def best_sigma_8(path="chain.refit.json"):
    return list(read_refits(Path(path)).values())[-1]["point"][SIGMA_8]


def first_best_fit():
    return in_python(refit_covariance=False).best_fit(starts=1).point[SIGMA_8]


def assert_chain_has(covariance_of, path="chain.txt", rtol=1e-6):
    chain = np.loadtxt(path)
    expected = [covariance_of.chi2([value]) for value in chain[:, 0]]
    np.testing.assert_allclose(-2 * (chain[:, -1] - chain[:, -2]), expected, rtol=rtol)


def difference(first, second):
    errors = np.sqrt(np.diag(second))
    return np.abs((first - second) / np.outer(errors, errors)).max()


def test_the_refit_equals_measuring_again_with_the_best_fit_and_needs_no_catalog(catcl, survey):
    catcl("measure x.ini")
    stored = Path("x.sacc").read_bytes()
    Path("mock").rename("gone")
    catcl("run x.ini")
    assert Path("x.sacc").read_bytes() == stored
    assert best_sigma_8() == pytest.approx(first_best_fit(), abs=0.01)
    refitted = in_python()
    assert_chain_has(refitted)
    assert difference(fit().covariance, refitted.covariance) < 1e-6

    Path("gone").rename("mock")
    by_hand = "-p runtime.sampler=test measure.sacc_file=y.sacc"
    fixed = f"{SIGMA_8.replace('--', '.')}={best_sigma_8()}"
    catcl(f"run x.ini {by_hand} theory.save_spectra=best.txt -v {fixed}")
    catcl(f"run x.ini {by_hand} measure.fiducial_spectra=best.txt")
    again = in_python("y.sacc").covariance
    assert difference(again, in_python("y.sacc", refit_covariance=False).covariance) == 0
    assert difference(refitted.covariance, again) < 0.04
    assert difference(in_python(refit_covariance=False).covariance, again) > 0.12


def test_the_b_modes_of_the_model_are_signal_too(catcl, survey):
    """The PSF field is b turned by 45 degrees, so its B modes are the E modes of b."""
    turned = "[psf]\nkind = shear\ncatalog = mock/b.fits\nvalues = -g2, g1\n"
    ini = INI.replace("fields = a b", "fields = b psf") + turned
    theory = "[theory]\npsf_fields = psf\ndata_types = galaxy_shear_cl_bb\n"
    Path("x.ini").write_text(ini.replace("[theory]\n", theory))
    catcl("measure x.ini")
    measured = sacc.Sacc.load_fits("x.sacc")
    of_e_modes = measured.get_ell_cl("galaxy_shear_cl_ee", "b", "b", return_cov=True)[2]

    def errors(amplitude):
        values = f"{VALUES}sigma_8 = 0.8\n[psf_parameters]\npsf = {amplitude}\n"
        Path("values.ini").write_text(values)
        covariance = fit(like__refit_covariance="T").covariance
        return np.sqrt(np.diag(covariance) / np.diag(of_e_modes))

    np.testing.assert_allclose(errors(1), 1, rtol=0.25)
    assert errors(0).max() < 0.5


def test_a_chain_keeps_its_covariance_whatever_runs_next(catcl, survey):
    catcl("run x.ini")
    catcl("run x.ini -p theory.exclude=b output.filename=variant.txt")
    assert best_sigma_8("variant.refit.json") != best_sigma_8()
    catcl("run x.ini -p runtime.sampler=test theory.exclude=b")
    assert "Finding" not in catcl(f"run x.ini -v {SIGMA_8.replace('--', '.')}='0.4 1 1.2'").out
    # Another signal in the stored result shows that it is read, and not found again.
    results = read_refits(Path("chain.refit.json"))
    ini = Ini.read("x.ini")
    chain = read_chain(ini.section("output").text, 0, unconverged=True)
    assert_chain_has(first := fit_of_chain(ini, chain))
    for spectra in (s for result in results.values() for s in result["spectra"].values()):
        spectra.update({pair: [2 * value for value in cl] for pair, cl in spectra.items()})
    Path("chain.refit.json").write_text(json.dumps(results))
    assert np.all(np.diag(fit_of_chain(ini, chain).covariance) > 1.5 * np.diag(first.covariance))


def test_a_variant_shares_the_covariance_of_its_parent(catcl, survey):
    catcl("run x.ini")
    variant = "theory.exclude=b output.filename=variant.txt catcl.start_from=chain.txt"
    assert "Finding" not in catcl(f"run x.ini -p {variant}").out
    assert best_sigma_8("variant.refit.json") == best_sigma_8()


def test_a_variant_that_adds_b_modes_has_a_refit_of_its_own(catcl, survey):
    catcl("run x.ini")
    types = "theory.data_types=galaxy_shear_cl_ee,galaxy_shear_cl_bb"
    variant = f"run x.ini -p {types} output.filename=variant.txt catcl.start_from=chain.txt"
    assert "Finding" in catcl(variant).out
    assert "Finding" not in catcl(variant).out


def test_a_blinded_covariance_follows_the_hidden_shift_only_if_asked(catcl, survey):
    blinding = "[hide]\ncosmology = reference\nshifts = sigma_8:0.2\nsecret_file = secret.txt\n"
    reference = VALUES.replace("cosmological_parameters", "reference") + "sigma_8 = 0.8\n"
    ini = INI.replace("covariance = analytic", "covariance = analytic\nblind = hide")
    Path("x.ini").write_text(f"{ini}{blinding}{reference}transfer_function = eisenstein_hu\n")
    Path("secret.txt").write_text("a secret for the second pass")
    catcl("run x.ini -p like.refit_covariance=T")
    plain = in_python(refit_covariance=False).covariance
    assert difference(fit().covariance, plain) == 0
    assert best_sigma_8() == pytest.approx(first_best_fit(), abs=0.01)
    assert abs(best_sigma_8() - 0.8) > 0.05
    wider = np.diag(in_python(refit_covariance=True).covariance) / np.diag(plain)
    # The variance of a signal grows as the square of its power.
    np.testing.assert_allclose(np.log(wider[:2]) / np.log(best_sigma_8() / 0.8), 4, rtol=0.3)
    assert not [path for path in Path().iterdir() if path.name.startswith(".x.sacc")]
    catcl("unblind x.ini")
    assert difference(in_python("x_unblinded.sacc").covariance, plain) > 0.01


def test_a_refit_that_cannot_act_is_left_out_or_named(catcl, survey):
    catcl("measure x.ini")
    plain = in_python(refit_covariance=False).covariance
    Path("fixed.ini").write_text(f"{VALUES}sigma_8 = 0.5\n")
    assert difference(in_python(values="fixed.ini").covariance, plain) == 0
    assert difference(in_python(covariance_file="x.sacc").covariance, plain) == 0
    edited = sacc.Sacc.load_fits("x.sacc")
    edited.add_covariance(2 * edited.covariance.dense, overwrite=True)
    edited.save_fits("edited.sacc")
    assert difference(in_python("edited.sacc").covariance, 2 * plain) < 1e-12
    with pytest.raises(CatclError, match="refit_covariance.*not the one that was measured"):
        in_python("edited.sacc", refit_covariance=True)
    for change, cause in {
        "measure.covariance=none": "covariance = none",
        "like.covariance_file=x.sacc": "no effect with covariance_file",
        "'pipeline.modules=measure cosmology'": "needs catcl_theory and catcl_like",
    }.items():
        outcome = catcl(f"run x.ini -p measure.refit_covariance=T {change}", check=False)
        assert outcome.status and "[measure] refit_covariance" in outcome.err
        assert cause in outcome.err


def test_a_script_and_a_file_cut_with_sacc_are_refitted_alike(catcl, survey):
    catcl("measure x.ini")
    pipeline = LikelihoodPipeline(Inifile("x.ini", override={("theory", "pairs"): "a:b b:b"}))
    cut = sacc.Sacc.load_fits("x.sacc")
    cut.remove_selection(tracers=("a", "a"))
    cut.rename_tracer("a", "near")
    cut.save_fits("cut.sacc")
    precision = pipeline.run_parameters([0.8])["data_vector", "catcl_inverse_covariance"]
    assert difference(np.linalg.inv(precision), in_python("cut.sacc").covariance) < 1e-3
    assert (
        difference(np.linalg.inv(precision), in_python("cut.sacc", refit_covariance=0).covariance)
        > 0.1
    )


def test_each_of_two_data_sets_is_refitted_unless_its_likelihood_declines(catcl, survey):
    second = "".join(
        f"[{name}_b]\nfile = ${{CATCL_MODULES}}/{folder}/catcl_{name}.py\nsuffix = b\n"
        for name, folder in (("like", "likelihood"), ("theory", "theory"))
    )
    ini = INI.replace("theory like\n", "theory like theory_b like_b\n")
    Path("x.ini").write_text(f"{ini}{second}sacc_file = x.sacc\n")
    catcl("run x.ini")
    both, alone = fit(), in_python().covariance
    assert_chain_has(both)
    assert difference(both.covariance, block_diag(alone, alone)) < 0.01
    plain = in_python(refit_covariance=False).covariance
    one = fit(like_b__refit_covariance=False).covariance
    assert difference(one, block_diag(alone, plain)) < 0.01


@pytest.mark.skipif(not shutil.which("mpiexec", path=Path(sys.executable).parent), reason="no MPI")
def test_every_rank_of_plain_cosmosis_samples_with_the_new_covariance(catcl, survey, monkeypatch):
    folder = Path(sys.executable).parent
    monkeypatch.setenv("CATCL_MODULES", str(ROOT / "modules"))
    command = [folder / "mpiexec", "-n", "2", folder / "cosmosis", "--mpi", "x.ini"]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    assert_chain_has(fit())
