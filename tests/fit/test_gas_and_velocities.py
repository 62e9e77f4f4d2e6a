"""Compton y, radial velocities and the kSZ, from `catcl mock` through a measurement to a fit."""

from pathlib import Path

import numpy as np
import pytest
import sacc
from cli_support import catcl_fixture  # noqa: F401
from theory_support import COSMOLOGY, FILES, MODULES, NZ, ccl_cosmology, pipeline, prediction

from cosmosis_catcl import CatclError, Fit, predict, read_sacc
from cosmosis_catcl.theory.parameters.hidden import Secret

QUICK = {"transfer_function": "eisenstein_hu"}
SKY = "--cap 0 90 180 --lmax 96 --seed 2 --cosmology transfer_function=eisenstein_hu"
BINS = "ell_edges = 2 6 12 24 40 64\nlmax_window = 96\nlmax_mask = 160\nnon_gaussian = none\n"
BLIND = (
    "blind = blinding\n[blinding]\ncosmology = reference\nshifts = s_8:0.06 w:0.3\n"
    "secret_file = key.txt\n[reference]\n"
) + "".join(f"{name} = {value}\n" for name, value in (COSMOLOGY | QUICK).items())


def measure(catcl, fields, more="", path="x.sacc"):
    module = MODULES / "measure" / "catcl_measure.py"
    Path("key.txt").write_text("correct horse battery staple")
    Path("x.ini").write_text(
        f"%include mock/fields.ini\n[pipeline]\nmodules = measure\n[measure]\nfile = {module}\n"
        f"fields = {fields}\nsacc_file = {path}\n{BINS}{more}"
    )
    return catcl("measure x.ini")


def fit_of(values, path="x.sacc", **theory):
    values = {"cosmological_parameters": COSMOLOGY} | values
    return Fit(path, values, cosmology=QUICK, theory=theory)


def assert_recovered(fit, truth, precision):
    """The one varied parameter is within 3 sigma of `truth`, and sigma is under `precision`."""
    best, (name,) = fit.best_fit(starts=1), fit.names
    sigma = (
        0.01
        * truth
        / np.sqrt(
            sum(fit.chi2({name: best.point[name] + s * 0.01 * truth}) - best.chi2 for s in (1, -1))
            / 2
        )
    )
    assert abs(best.point[name] - truth) < 3 * sigma < 3 * precision * truth
    assert best.p_value > 1e-3


def assert_shifted(catcl, fields, more, values, **maps):
    """Blinding adds the hidden change of cosmology to every spectrum."""
    measure(catcl, fields, BLIND + more, "blind.sacc")
    shifts = Secret(Path("key.txt")).shifts({"s_8": 0.06, "w": 0.3})
    hidden = ccl_cosmology(sigma8=0.8 + shifts["s_8"], w0=-1 + shifts["w"])
    before, after = (predict("x.sacc", c, values, **maps) for c in (ccl_cosmology(), hidden))
    blind, true = (read_sacc(path).measurement.data_vector for path in ("blind.sacc", "x.sacc"))
    np.testing.assert_allclose(blind - true, after - before, rtol=0.02)


def test_the_mass_bias_of_a_y_map_is_recovered_and_blinded(catcl):
    nuisance = "--nuisance gas_pressure:mass_bias=0.6"
    catcl(f"mock kappa:map,noise=1e-3 y:map,traces=tsz,noise=1e-7 {SKY} {nuisance}")
    measure(catcl, "kappa y")
    maps = {"tsz": "y", "cmb_lensing": "kappa"}
    fit = fit_of({"gas_pressure": {"mass_bias": (0.2, 0.8, 1.5)}}, **maps)
    assert len(fit.data) == 5  # The maps' own spectra hold noise.
    assert_recovered(fit, 0.6, 0.05)

    theory = f"[theory]\nfile = {FILES['theory']}\ntsz = y\ncmb_lensing = kappa\n"
    assert_shifted(catcl, "kappa y", theory, {"gas_pressure": {"mass_bias": 0.8}}, **maps)
    measure(catcl, "kappa y", BLIND.replace("[reference]", "cmb_lensing = kappa\n[reference]"), "k")
    with pytest.raises(CatclError, match="tsz: k is blinded, but its map y was left unshifted"):
        fit_of({"gas_pressure": {"mass_bias": 0.8}}, "k", **maps)


def test_sigma_8_is_recovered_from_radial_velocities_and_blinded(catcl):
    catcl(f"mock sn:radial_velocity,n=20000,z=0.04,width=0.01,noise=300,mean=80 {SKY}")
    measure(catcl, "sn")
    values = {"cosmological_parameters": COSMOLOGY | {"sigma_8": (0.3, 0.7, 1.5)}}
    assert_recovered(fit_of(values, scale_cuts="typed"), 0.8, 0.12)
    # The clustering of the sources matters on all but the largest scales.
    assert 1 <= len(fit_of(values).data) < 3
    assert len(fit_of(values | {"velocity_sources": {"b1": 1.2}}).data) == 5
    assert_shifted(catcl, "sn", "", {})


def test_the_ksz_amplitude_is_recovered_and_never_fitted_blinded(catcl):
    fields = "pi:momentum,z=0.5,width=0.2,n=20000,randoms=2 t:map,traces=ksz,noise=0.1"
    catcl(f"mock {fields} v:radial_velocity,n=2000 {SKY} --nuisance ksz:b1=2,k_cut=1")
    measure(catcl, "pi t v")
    assert len(fit_of({"ksz": {"b1": 1}}, ksz="t", exclude="v").data) < 5  # Gas is not matter.
    fit = fit_of({"ksz": {"b1": (-5, 1, 5), "k_cut": 1}}, ksz="t", exclude="v")
    assert len(fit.data) == 5 and np.all(fit.predict() < 0)
    assert_recovered(fit, 2, 0.1)
    chain = pipeline("x.sacc", {"ksz": {"b1": 1, "k_cut": 1}}, theory={"ksz": "t", "exclude": "v"})
    np.testing.assert_allclose(prediction(chain), fit.predict(), rtol=1e-6)
    with pytest.raises(CatclError, match=r"Left out: t:v\. .* ksz only with radial_momentum"):
        fit_of({}, ksz="t", pairs="t:v")

    assert "[pi] is not blinded" in measure(catcl, "pi t v", BLIND, "blind.sacc").err
    with pytest.raises(CatclError, match="the kSZ signal is never shifted"):
        fit_of({"ksz": {"b1": 1}}, "blind.sacc", ksz="t")


def test_a_y_map_is_told_from_its_quantity_and_galaxies_are_cut_at_the_one_halo_term(tmp_path):
    ell, file, path = np.geomspace(10, 3000, 12).round(), sacc.Sacc(), tmp_path / "y.sacc"
    file.add_tracer("Map", "y", 0, np.arange(2.0), np.ones(2), quantity="cmb_tSZ")
    file.add_tracer("NZ", "lens_0", *NZ["lens_0"], quantity="galaxy_density")
    file.add_tracer("NZ", "source_1", *NZ["source_1"], quantity="galaxy_shear")
    for data_type, name in (("cl_00", "lens_0"), ("cl_e0", "source_1"), ("cl_00", "y")):
        file.add_ell_cl(data_type, name, "y", ell, 0 * ell)
    file.save_fits(str(path))
    values = {"gas_pressure": {"mass_bias": 0.8}, "bin_bias": {"b1": 1.5}}
    truth = predict(path, ccl_cosmology(), values)
    file.add_covariance(np.diag((0.2 * truth) ** 2))
    file.save_fits(str(path), overwrite=True)
    kept = {pair: len(fit_of(values, path, pairs=pair).data) for pair in ("lens_0:y", "source_1:y")}
    assert 0 < kept["lens_0:y"] < 7 < kept["source_1:y"]
    with pytest.raises(CatclError, match="y:y is left out, as it holds the map's noise"):
        fit_of(values, path, pairs="y:y")
    theory = {"pairs": "source_1:y", "scale_cuts": "typed", "l_limber": 200}
    np.testing.assert_allclose(
        prediction(pipeline(path, values, theory=theory)), truth[12:24], 1e-3
    )


@pytest.mark.parametrize(
    ("field", "words"),
    [
        ("t:map,traces=ksz", "needs a momentum field with redshifts"),
        ("y:map,traces=tsz,spin=2", "only a map field of spin 0 has a model"),
        ("momentum,spin=1,z=0.5", "only a momentum field of spin 0 has a model"),
    ],
)
def test_a_mock_that_would_lack_its_signal_is_refused(catcl, field, words):
    assert catcl(f"mock {field} {SKY}", check=False).refused(words)
