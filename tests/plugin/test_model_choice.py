"""How a values file chooses the models of alignments and bias, and what is refused."""

import re

import numpy as np
import pytest
from theory_support import (
    BIASES,
    COSMOLOGY,
    NZ,
    ccl_cosmology,
    pipeline,
    prediction,
    run,
    write_foreign,
)

from cosmosis_catcl import dispersion_measure_field, measure, shear_field, write_sacc
from cosmosis_catcl.errors import CatclError, CatclWarning
from cosmosis_catcl.fit.prediction import predict

IA = "intrinsic_alignment_parameters"
TATT = {"a1": 0.7, "a2": -1.36, "alpha1": -1.7, "alpha2": -2.5, "bias_ta": 1.0, "z_piv": 0.62}
NLA_M = {"a": 5.7, "beta": 0.44, "f_r_1": 0.2, "f_r_2": 0.3}
NLA_M |= {"log10_m_mean_1": 12.0, "log10_m_mean_2": 13.0}
ONE_LOOP = {"b2_1": 0.6, "bs_1": -0.9, "b3nl_2": 1.1, "bk2_2": 0.4}
EVERYTHING = BIASES | {IA: TATT, "nonlinear_bias": ONE_LOOP, "amod_parameter": {"a_mod": 0.8}}


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "foreign.sacc"
    write_foreign(path)
    return path


def with_module(foreign, values, folder, *lines):
    """A pipeline with a module of these lines before the theory."""
    body = "\n    ".join([*lines, "return 0"])
    path = folder / f"{folder.name}.py"  # CosmoSIS loads a file name only once
    path.write_text(f"def execute(block):\n    {body}\n")
    return pipeline(foreign, values, "cosmology other theory", other={"file": path})


@pytest.mark.parametrize("values", [EVERYTHING, BIASES | {IA: NLA_M}], ids=["TATT", "NLA-M"])
def test_every_parameter_of_the_values_file_acts_as_in_predict(foreign, values, capsys):
    chain = pipeline(foreign, values)
    before = prediction(chain)
    np.testing.assert_allclose(before, predict(foreign, ccl_cosmology(), values), rtol=1e-3)
    for section, names in values.items():
        for name, value in names.items():
            moved = prediction(chain, {(section, name): value + 0.3})
            assert np.abs(moved / before - 1).max() > 1e-4, name
    assert "warning" not in capsys.readouterr().err


def test_the_loop_terms_follow_the_cosmology_from_sample_to_sample(foreign):
    chain = pipeline(foreign, EVERYTHING)
    first = prediction(chain)
    second = prediction(chain, {("cosmological_parameters", "sigma_8"): 0.6})
    expected = predict(foreign, ccl_cosmology(sigma8=0.6), EVERYTHING)
    np.testing.assert_allclose(second, expected, rtol=1e-3)
    np.testing.assert_array_equal(prediction(chain), first)


def test_the_sections_of_des_are_read_in_any_letter_case(foreign):
    des = {"bias_lens": BIASES["bin_bias"], IA: {name.upper(): TATT[name] for name in TATT}}
    np.testing.assert_array_equal(
        prediction(pipeline(foreign, des)), prediction(pipeline(foreign, BIASES | {IA: TATT}))
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({IA: {"a": 1, "a1": 1}}, r"rival models of intrinsic alignments: NLA \(.*and TATT"),
        ({IA: {"a": 1, "alpha": 1, "z_piv": 0.62}}, "rival models.*z_piv"),
        ({IA: TATT | {"beta": 0.4}}, "rival models.*NLA-M"),
        ({IA: {"a": 1, "beta": 0.4}}, "source_0 needs log10_m_mean_1 for NLA-M"),
    ],
)
def test_rival_and_incomplete_models_stop_the_run(foreign, values, message):
    with pytest.raises(SystemExit, match=message):
        run(pipeline(foreign, BIASES | values))
    with pytest.raises(CatclError):
        predict(foreign, ccl_cosmology(), BIASES | values)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"bias_lens": {"b1": 1.1, "b2": 1.2}}, r"b2: without effect, as \[bin_bias\] is given"),
        ({IA: {"a": 1, "eta": 1}}, "eta: in no model of ours.*NLA takes a, alpha, z0"),
        ({"nonlinear_bias": {"b2e_bin1": 1}}, "b2e_bin1: in no model.*takes b2_i"),
        ({"galaxy_bias": {"b0": 1}}, r"\[galaxy_bias\] b0: in no model"),
    ],
)
def test_spare_keys_that_the_release_passed_over_get_a_warning(foreign, values, message, capsys):
    plain = BIASES | {IA: {"a": 1}}
    found = prediction(pipeline(foreign, plain | values))
    assert re.search(f"warning: .*{message}", capsys.readouterr().err)
    np.testing.assert_array_equal(found, prediction(pipeline(foreign, plain)))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"alpha": 1}, "alpha has no effect without a"),
        ({"a": 1, "z0": 0.6}, "z0 has no effect without alpha"),
        ({"a1": 1, "alpha2": 1}, "alpha2 has no effect without a2"),
        ({"a2": 1, "bias_ta": 1}, "bias_ta has no effect without a1"),
        ({"a1": 1, "z_piv": 0.6}, "z_piv has no effect without alpha1 or alpha2"),
    ],
)
def test_a_parameter_that_needs_an_absent_one_is_named_once(foreign, values, message, capsys):
    chain = pipeline(foreign, BIASES | {IA: values})
    assert run(chain) and run(chain)
    assert capsys.readouterr().err.count(f"warning: [{IA}] {message}") == 1
    with pytest.warns(CatclWarning, match=message):
        predict(foreign, ccl_cosmology(), BIASES | {IA: values})


def test_the_defaults_that_differ_between_programs_are_stated(foreign, capsys):
    run(pipeline(foreign, BIASES | {IA: {"a1": 1}, "nonlinear_bias": {"b2_1": 0, "b2_2": 0}}))
    printed = capsys.readouterr().out
    assert "lacks a2 and bias_ta. TATT takes an absent amplitude as 0" in printed
    assert "bs = -4/7 (b1 - 1) and b3nl = b1 - 1" in printed


def test_a_saved_table_says_that_it_lacks_the_b_modes(foreign, tmp_path, capsys):
    for values, lacks in (({"a1": 1}, False), (TATT, True)):
        run(pipeline(foreign, BIASES | {IA: values}, theory={"save_spectra": tmp_path / "cl.txt"}))
        assert ("lacks the B modes" in capsys.readouterr().out) == lacks


def test_another_module_may_derive_our_parameters_from_its_own(foreign, tmp_path, capsys):
    values = BIASES | {IA: {"uncorr_a": 0.5}}
    chain = with_module(
        foreign, values, tmp_path, f"block['{IA}', 'a'] = 2 * block['{IA}', 'uncorr_a']"
    )
    expected = prediction(pipeline(foreign, BIASES | {IA: {"a": 1.0}}))
    np.testing.assert_array_equal(prediction(chain), expected)
    assert "warning" not in capsys.readouterr().err


def test_a_model_that_another_module_applies_to_its_own_spectra_is_named(foreign, tmp_path, capsys):
    line = f"block['intrinsic_power', 'p_k'] = block['{IA}', 'beta_lum']"
    run(with_module(foreign, BIASES | {IA: {"a": 1, "beta_lum": 0.5}}, tmp_path, line))
    assert re.search("beta_lum: in no model.*block_spectra = T", capsys.readouterr().err)


def test_a_mod_is_not_applied_twice(foreign, tmp_path, capsys):
    values = BIASES | {"amod_parameter": {"a_mod": 0.5}}
    lines = [
        "linear, full = (block['matter_power_' + name, 'p_k'] for name in ('lin', 'nl'))",
        "a_mod = block['amod_parameter', 'a_mod']",
        "block['matter_power_nl', 'p_k'] = linear + a_mod * (full - linear)",
    ]
    theirs = prediction(with_module(foreign, values, tmp_path, *lines))
    assert "The module other has applied a_mod" in capsys.readouterr().out
    np.testing.assert_allclose(theirs, prediction(pipeline(foreign, values)), rtol=1e-3)


def test_every_model_works_on_an_emulated_cosmology(foreign, tmp_path):
    ranges = COSMOLOGY | {"omega_m": "0.25 0.3 0.35", "sigma_8": "0.7 0.8 0.9"}
    options = {"emulate": "T", "emulator_file": tmp_path / "emulator.npz"}
    values = {"cosmological_parameters": ranges}
    emulated = pipeline(foreign, BIASES | values, cosmology=options)
    exact = pipeline(foreign, BIASES | values)
    point = {("cosmological_parameters", "omega_m"): 0.33}
    point["cosmological_parameters", "sigma_8"] = 0.73
    plain = prediction(exact, point)
    models = [(IA, TATT), (IA, NLA_M), ("nonlinear_bias", ONE_LOOP)]
    for section, names in [*models, ("amod_parameter", {"a_mod": 0.0})]:
        changes = point | {(section, name): value for name, value in names.items()}
        actual, expected = prediction(emulated, changes), prediction(exact, changes)
        assert 0 < np.abs((actual - expected) / plain).max() < 3e-3, names
        assert np.abs(expected / plain - 1).max() > 0.1


@pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")
def test_psf_terms_modes_and_frbs_work_on_an_emulated_cosmology(tmp_path):
    rng, (z, n) = np.random.default_rng(3), NZ["source_0"]
    ra, dec = rng.uniform(0, 360, 400), np.degrees(np.arcsin(rng.uniform(-0.5, 1, 400)))
    names = "source_0", "psf"
    fields = {name: shear_field(ra, dec, rng.normal(0, 0.01, (2, 400))) for name in names}
    fields["frb"] = dispersion_measure_field(ra, dec, rng.normal(size=400))
    measurement = measure(fields, [2, 20, 40], covariance="none")
    write_sacc(path := tmp_path / "x.sacc", measurement, nz={"source_0": (z, n), "frb": (z, n)})
    np.savez(tmp_path / "modes.npz", U=[[n * z**4]], z=z)
    theory = {"psf_fields": "psf", "source_nz_modes": tmp_path / "modes.npz"}
    models = {
        ("psf_parameters", "psf"): (0.0, 0.5),
        ("source_photoz_u", "u_0"): (0.0, 30.0),
        ("electron_bias", "b1"): (1.0, 0.5),
        ("electron_bias", "k_cut"): (100.0, 0.03),
        ("frb_sources", "b1"): (0.0, 3.0),
    }
    values = {"cosmological_parameters": COSMOLOGY | {"omega_m": "0.25 0.3 0.35"}}
    for (section, name), (plain, _) in models.items():
        values.setdefault(section, {})[name] = plain
    options = {"emulate": "T", "emulator_file": tmp_path / "emulator.npz"}
    exact, emulated = (
        pipeline(path, values, "cosmology theory", theory=theory, cosmology=given)
        for given in ({}, options)
    )
    point = {("cosmological_parameters", "omega_m"): 0.33}
    plain = prediction(exact, point)
    for key, (_, value) in models.items():
        actual, expected = (prediction(chain, point | {key: value}) for chain in (emulated, exact))
        assert 0 < np.abs((actual - expected) / plain).max() < 3e-3, key
        assert np.abs(expected / plain - 1).max() > 0.1, key
