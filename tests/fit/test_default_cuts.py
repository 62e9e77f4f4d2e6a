"""What a fit leaves out of its own accord: small scales, and the noise of maps."""

import re
from dataclasses import replace

import numpy as np
import pyccl
import pytest
import sacc
from hypothesis import given, settings
from hypothesis import strategies as st
from sacc_support import random_measurement
from theory_support import COSMOLOGY, NZ, ccl_cosmology, ccl_spectra, pipeline, prediction

import cosmosis_catcl as catcl
from cosmosis_catcl.fit.data.precision import _running_chi2

BIASES = {"bin_bias": {"b1": 1.4}}
NZ = {name: NZ[name] for name in ("source_0", "source_1", "lens_0")}
ELL = np.round(np.geomspace(20, 3000, 14))
TYPES = "galaxy_density_cl", "galaxy_shearDensity_cl_e", "galaxy_shear_cl_ee"
PAIRS = ("source_0", "source_1"), ("source_1", "source_1"), ("source_1", "lens_0"), ("lens_0",) * 2
EISENSTEIN_HU = {"transfer_function": "eisenstein_hu"}


def spectra(cosmology):
    found = ccl_spectra(cosmology, NZ, BIASES, ELL)
    return np.concatenate([found[pair] for pair in PAIRS])


def write(path, error=0.05, factor=1.0):
    """The errors are this fraction of the spectra, and neighbouring points are correlated."""
    file, truth = sacc.Sacc(), spectra(ccl_cosmology())
    for name, table in NZ.items():
        quantity = "galaxy_shear" if name.startswith("source") else "galaxy_density"
        file.add_tracer("NZ", name, *table, quantity=quantity)
    for (a, b), cl in zip(PAIRS, factor * truth.reshape(len(PAIRS), -1), strict=True):
        file.add_ell_cl(TYPES[a.startswith("source") + b.startswith("source")], a, b, ELL, cl)
    if error:
        apart = np.abs(np.subtract.outer(*[np.arange(len(truth))] * 2))
        file.add_covariance(0.3**apart * np.outer(error * truth, error * truth))
    file.save_fits(str(path))
    return path


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return write(tmp_path_factory.mktemp("cuts") / "data.sacc")


def fit_of(path, values=None, cosmology=EISENSTEIN_HU, **options):
    values = {"cosmological_parameters": COSMOLOGY} | BIASES | (values or {})
    return catcl.Fit(path, values, cosmology=cosmology, **options)


def rows(*arguments, **options):
    return set(fit_of(*arguments, **options).evaluator.surveys[0].rows.tolist())


def test_another_model_of_feedback_is_under_1_in_chi2_on_the_points_kept(file):
    plain, heated = ccl_cosmology(), ccl_cosmology(baryonic_effects=pyccl.BaryonsSchneider15())
    change, fit = spectra(heated) - spectra(plain), fit_of(file)
    every = fit_of(file, theory={"scale_cuts": "typed"}).covariance
    kept = change[fit.evaluator.surveys[0].rows]
    assert change @ np.linalg.solve(every, change) > 100
    assert 0.01 < kept @ np.linalg.solve(fit.covariance, kept) < 1


def test_cuts_tighten_with_the_errors_and_ignore_the_data_and_the_start(file, tmp_path):
    kept = rows(file)
    assert rows(write(tmp_path / "a.sacc", 0.01)) < kept < rows(write(tmp_path / "b.sacc", 0.2))
    assert rows(write(tmp_path / "c.sacc", factor=-3.0)) == kept
    other = {"cosmological_parameters": COSMOLOGY | {"sigma_8": (0.4, 0.5, 1)}}
    assert rows(file, other | {"bin_bias": {"b1": (1, 3, 4)}}) == kept


def test_cuts_follow_the_covariance_that_is_fitted_in_a_chain_too(file, tmp_path):
    tight, bare = write(tmp_path / "tight.sacc", 0.01), write(tmp_path / "bare.sacc", None)
    like = {"covariance_file": tight}
    assert rows(file, like=like) == rows(bare, like=like) == rows(tight)
    assert len(rows(bare)) == len(PAIRS) * len(ELL)
    chain = pipeline(file, like=like, theory={"scale_cuts": "auto"})
    assert prediction(chain) == pytest.approx(fit_of(tight).predict(), 1e-8, 0)


def test_cuts_loosen_with_what_the_model_describes(file):
    class Counterterms(catcl.Model):
        name, kinds, describes = "counterterms", ("clustering",), ("counterterms",)
        parameters = (catcl.Parameter("extra", "c"),)

        def change_field(self, field, values):
            pass

    shear, kept = set(range(2 * len(ELL))), rows(file)
    feedback = {"amod_parameter": {"a_mod": (0.5, 1, 1.2)}}
    agn = {"halo_model_parameters": {"logt_agn": (7, 8, 9)}}
    one_loop = agn | {"nonlinear_bias": {"b2_1": (-1, 0, 1)}}
    camb = {"camb_k_max": 100}
    assert len(kept) < len(rows(file, feedback)) < len(rows(file, agn, camb))
    assert not shear <= kept
    assert shear < rows(file, agn, camb) < rows(file, one_loop, camb)
    counterterms = one_loop | {"extra": {"c": 0.0}}
    assert rows(file, one_loop, camb) < rows(file, counterterms, camb, models=[Counterterms])
    assert not shear <= rows(file, agn, {"camb_k_max": 1})
    assert rows(file, cosmology=EISENSTEIN_HU | {"matter_power_spectrum": "linear"}) & shear < kept


@pytest.mark.parametrize("error", [0.05, 0.004])
def test_the_printed_lines_give_the_same_fit(tmp_path, error):
    path = write(tmp_path / "data.sacc", error)
    typed = {"ell_range": "25 2500", "ell_range_lens_0_source_1": "35 2000"}
    fit = fit_of(path, theory=typed)
    printed = dict(re.findall(r"(?m)^(\w+) = (.*)$", fit.describe()))
    assert printed["scale_cuts"] == "typed"
    assert ("0 0" in printed.values()) == (error < 0.01)
    assert np.array_equal(fit_of(path, theory=typed | printed).predict(), fit.predict())


def test_errors_that_leave_no_point_are_named(tmp_path):
    with pytest.raises(catcl.CatclError, match=r"\[theory\] scale_cuts: .* none of the 56 .*typed"):
        fit_of(write(tmp_path / "data.sacc", 1e-8))


def test_l_limber_rises_with_the_precision(tmp_path):
    def chosen(error, **theory):
        path = write(tmp_path / f"{error}{len(theory)}.sacc", error)
        text = fit_of(path, theory={"scale_cuts": "typed", **theory}).describe()
        return int(re.findall(r"l_limber = (\d+)", text + "l_limber = 0")[0])

    assert chosen(0.05, exclude="lens_0") == 0
    assert 200 == chosen(0.05) < chosen(1e-4)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(1, 12))
def test_the_running_chi2_is_that_of_each_leading_set(seed, size):
    rng = np.random.default_rng(seed)
    matrix, pulls = (
        np.cov(rng.normal(size=(size, 40))).reshape(size, -1),
        rng.normal(size=(size, 2)),
    )
    sets = [(matrix[:n, :n], pulls[:n].T) for n in range(1, size + 1)]
    direct = [max(d @ np.linalg.solve(block, d) for d in columns) for block, columns in sets]
    assert _running_chi2(matrix.copy(), pulls) == pytest.approx(direct)


def test_a_map_is_fitted_with_itself_only_if_its_noise_has_a_model(tmp_path):
    file, ell = sacc.Sacc(), np.arange(200)
    file.add_tracer("NZ", "source", *NZ["source_1"], quantity="galaxy_shear")
    file.add_tracer("Map", "Kappa", 0, ell, np.ones(200), quantity="cmb_convergence")
    weights = np.array([0.9 * (ell // 50 == 1), 1.1 * (ell // 50 == 2)]) / 50
    window = sacc.BandpowerWindow(ell, weights.T)
    for data_type, other in (("cl_00", "Kappa"), ("cl_0e", "source")):
        file.add_ell_cl(data_type, "Kappa", other, [75, 125], [1, 2], window=window)
    file.add_covariance(np.eye(4))
    file.save_fits(str(path := tmp_path / "map.sacc"))

    def fit(noise, **theory):
        values = {"cosmological_parameters": COSMOLOGY} | noise
        return catcl.Fit(path, values, cosmology=EISENSTEIN_HU, theory=theory)

    without, modelled = fit({}, scale_cuts="typed"), fit({"noise": {"kappa": (0, 0, 1)}})
    assert "Kappa:Kappa is left out" in without.describe()
    assert without.predict() == pytest.approx(modelled.predict()[2:], 1e-9, 0)
    added = modelled.predict({"noise--kappa": 3e-7}) - modelled.predict()
    assert added == pytest.approx([2.7e-7, 3.3e-7, 0, 0], 1e-9, 0)
    assert len(fit({"noise_b": {"kappa": 0.0}}, suffix="b").data) == 4
    with pytest.raises(catcl.CatclError, match=r"no point is left.*\[noise\] kappa"):
        fit({}, pairs="Kappa:Kappa")


def test_points_with_an_unreliable_covariance_are_left_out_unless_another_is_given(tmp_path):
    stored = random_measurement({"source_0": "shear", "source_1": "shear"})
    last = {"source_0": {"E": [stored.ell[-1]]}, "source_1": {"B": list(stored.ell)}}
    fields = {name: replace(one, unreliable_ell=last[name]) for name, one in stored.fields.items()}
    nz = {name: NZ[name] for name in fields}
    catcl.write_sacc(path := tmp_path / "x.sacc", replace(stored, fields=fields), nz=nz)
    values, typed = {"cosmological_parameters": COSMOLOGY}, {"scale_cuts": "typed"}
    own, other = (
        catcl.Fit(path, values, cosmology=EISENSTEIN_HU, theory=typed, like=like)
        for like in ({}, {"covariance_file": path})
    )
    missing = stored["source_0", "source_0"].bandpowers["EE"][-1]
    assert set(other.data) - set(own.data) == {missing}
    assert "covariance unreliable: 1 of" in " ".join(own.evaluator.surveys[0].describe())
