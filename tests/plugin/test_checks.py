"""Whatever a user types either acts, or is named in a warning."""

import re

import numpy as np
import pytest
import sacc
from cosmosis import LikelihoodPipeline
from theory_support import (
    BIASES,
    COSMOLOGY,
    LIMBER,
    NUISANCE,
    NZ,
    as_inifile,
    ini_sections,
    pipeline,
    prediction,
    run,
    write_foreign,
)

from cosmosis_catcl.cli import main
from cosmosis_catcl.fit.cosmology import solver
from cosmosis_catcl.plugin.checks import k_range

SECTION, IA = "cosmological_parameters", "intrinsic_alignment_parameters"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("checks") / "data.sacc"
    write_foreign(path)
    return path


def warned(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if line.startswith("warning")]


def with_values(extra):
    return BIASES | extra | {SECTION: COSMOLOGY | extra.get(SECTION, {})}


def test_a_correct_values_file_gets_no_warning_and_a_note_on_tau(data, capsys):
    run(pipeline(data, with_values(NUISANCE | {SECTION: {"tau": 0.06, "nnu": 3.046, "mnu": 0}})))
    printed = capsys.readouterr()
    assert "warning" not in printed.err
    assert "tau is not used" in printed.out


@pytest.mark.parametrize(
    ("section", "name", "value", "message"),
    [
        (SECTION, "omegam", 0.3, "omegam: no module reads it; did you mean omega_m?"),
        (SECTION, "omega_cdm", 0.12, "did you mean omch2?"),
        (SECTION, "omega_b", 0.0224, "did you mean ombh2?"),
        (SECTION, "mun", 0.1, "did you mean mnu?"),
        (SECTION, "sum_mnu", 0.1, "did you mean mnu?"),
        (SECTION, "logT_AGN", 8, "it belongs in [halo_model_parameters]"),
        (SECTION, "m2", 0.1, "it belongs in [shear_calibration_parameters]"),
        (SECTION, "camb_k_max", 50, "it is an option of catcl_cosmology"),
        (SECTION, "f_nl", 5, "f_nl: no module reads it"),
        (SECTION, "tau", "0 0.05 0.1", "tau: no module reads it"),
        (SECTION, "nnu", 4, "nnu: transfer_function = eisenstein_hu ignores"),
        (SECTION, "Neff", "2 3.044 4", "neff: transfer_function = eisenstein_hu ignores"),
        (SECTION, "omnuh2", 0.001, "omnuh2: transfer_function = eisenstein_hu ignores"),
        (SECTION, "num_massive_neutrinos", 3, "no effect while mnu is 0"),
        ("cosmology_parameters", "w", -0.9, "did you mean [cosmological_parameters]?"),
        ("halo_model", "logt_agn", 8, "did you mean [halo_model_parameters]?"),
        ("halo_model_parameters", "log_t_agn", 8, "did you mean logt_agn?"),
        ("intrinsic_alignments", "A", 1, f"did you mean [{IA}]?"),
        ("shear_calibration", "m1", 0.1, "did you mean [shear_calibration_parameters]?"),
        ("shear_calibration_parameters", "m_2", 0.1, "did you mean m2?"),
        ("wl_photoz_errors", "bias2", 0.1, "did you mean bias_2?"),
        ("wl_photoz_errors", "w", -0.9, "it belongs in [cosmological_parameters]"),
    ],
)
def test_a_parameter_that_cannot_act_is_named_in_setup(data, capsys, section, name, value, message):
    pipeline(data, with_values({section: {name: value}}))
    (line,) = warned(capsys)
    assert f"[{section}] {name.lower()}" in line
    assert message in line


def test_the_shifts_are_looked_for_in_the_section_that_the_ini_names(data, capsys):
    values = with_values({"shifts": {"bias_1": 0.1}, "wl_photoz_errors": {"bias_2": 0.1}})
    pipeline(data, values, theory={"photoz_section": "shifts"})
    (line,) = warned(capsys)
    assert re.search(r"\[wl_photoz_errors] bias_2: .* belongs in .*\[shifts]", line)


@pytest.fixture
def other_module(tmp_path):
    """A likelihood that reads [supernova] alpha and, in steps, [supernova] index."""
    path = tmp_path / "other.py"
    path.write_text(
        "def setup(options): return 0\n"
        "def execute(block, config):\n"
        "    value = block['supernova', 'alpha'] + int(block['supernova', 'index'])\n"
        "    block['likelihoods', 'other_like'] = -float(value)\n"
        "    return 0\n"
    )
    return {"file": path}


def test_what_a_later_module_reads_is_not_named_but_the_rest_is_once(data, other_module, capsys):
    values = with_values({"supernova": {"alpha": 1, "index": 0}, SECTION: {"omk_": 0.1}})
    chain = pipeline(data, values, "cosmology theory like other", other=other_module)
    run(chain), run(chain)
    (line,) = warned(capsys)
    assert "omk_: no module reads it; did you mean om" in line


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"summery": {"burn": 0.5}}, "[summery] of the ini is not read; did you mean [summary]?"),
        ({"thoery": {"k_max": 0.1}}, "did you mean [theory]?"),
        ({IA: {"a": 1}}, f"[{IA}] belongs in the values file"),
        ({"pipeline": {"ell_range": "1 99"}}, "but in the section of catcl_theory"),
        ({"DEFAULT": {"ell_rnage": "1 99"}}, "ell_rnage: no module reads it; did you mean ell_ran"),
        ({"cosmology": {"camb_k_max": 50}}, "camb_k_max has no effect"),
        ({"theory_2": {"k_max": 0.1}, "emcee": {"walkers": 8}, "DEFAULT": {"folder": "."}}, None),
    ],
)
def test_sections_and_options_of_the_ini_that_nothing_reads(data, capsys, sections, message):
    ini = as_inifile(ini_sections(data))
    ini.read_dict(sections)
    LikelihoodPipeline(ini, values=as_inifile(with_values({})))
    assert [message in line for line in warned(capsys)] == [True] * bool(message)


@pytest.mark.parametrize(
    ("section", "name", "count"),
    [("bin_bais", "b1", 1), ("bin_bias", "b_1", 1), ("bin_bias", "b7", 0), ("bin_bias", "b1", 0)],
)
def test_a_prior_that_misses_its_parameter_is_named(data, capsys, section, name, count):
    values = as_inifile(with_values({"bin_bias": {"b1": "1 1.5 2", "b2": 2}}))
    priors = as_inifile({section: {name: "gaussian 1.5 0.1"}})
    LikelihoodPipeline(as_inifile(ini_sections(data)), values=values, priors=priors)
    assert ["did you mean [bin_bias] b1?" in line for line in warned(capsys)] == [True] * count


def catcl_run(folder, data, values, *arguments, modules="cosmology theory like", **sections):
    ini = ini_sections(data, modules, **sections)
    ini["pipeline"]["values"] = folder / "values.ini"
    ini["output"] = {"filename": folder / "chain.txt"}
    for name, contents in (("values.ini", with_values(values)), ("run.ini", ini)):
        with (folder / name).open("w") as file:
            as_inifile(contents).write(file)
    assert main(["run", str(folder / "run.ini"), *arguments]) == 0


def idle(capsys):
    return re.findall(r"(\w+) is varied, but moving it", capsys.readouterr().err)


VARIED = {
    SECTION: {"sigma_8": "0.7 0.9 0.9"},
    IA: {"a": "-1 0 1", "alpha": "-1 0 1"},
    "bin_bias": {"b1": "1 1.5 2", "b2": "1 1.5 2"},
}


def test_run_names_the_idle_parameter_but_not_one_that_waits_for_another(data, tmp_path, capsys):
    theory = {"exclude": "lens_1", "save_prediction": tmp_path / "saved.sacc"}
    catcl_run(tmp_path, data, VARIED, theory=theory)
    assert idle(capsys) == ["b2"]
    at_start = prediction(pipeline(data, with_values(VARIED), theory={"exclude": "lens_1"}))
    saved = sacc.Sacc.load_fits(str(tmp_path / "saved.sacc")).mean
    np.testing.assert_allclose(saved, at_start, rtol=1e-12)


def test_the_check_can_be_turned_off(data, tmp_path, capsys):
    off = {"catcl_check_parameters": "F"}
    catcl_run(tmp_path, data, VARIED, theory={"exclude": "lens_1"}, runtime=off)
    assert idle(capsys) == []


@pytest.mark.parametrize(("sampler", "expected"), [("apriori", ["beta"]), ("test", [])])
def test_other_modules_are_checked_unless_they_are_to_run_once(
    data, tmp_path, capsys, other_module, sampler, expected
):
    values = {"supernova": {"alpha": "0 1 2", "index": "0 0.5 3", "beta": "0 1 2"}}
    sections = {"other": other_module, "runtime": {"sampler": sampler}, "apriori": {"nsample": 2}}
    catcl_run(tmp_path, data, values, modules="other", **sections)
    assert idle(capsys) == expected


def test_the_moves_do_not_hide_the_slow_module_from_cosmosis(data, tmp_path, capsys, monkeypatch):
    values = VARIED | {IA: {"a": 0, "alpha": "-1 0 1"}}
    calls, solve = [], solver.solve
    monkeypatch.setattr(solver, "solve", lambda p, method: calls.append(p) or solve(p, method))
    catcl_run(tmp_path, data, values, pipeline={"fast_slow": "T"})
    assert [p.sigma_8 for p in calls[:3]] == pytest.approx([0.9, 0.9, 0.89])
    assert idle(capsys) == ["alpha"]


def test_the_value_of_camb_k_max_that_the_warning_names_cures_it(tmp_path, capsys, monkeypatch):
    # With CAMB stopping at k = 0.5, the multipoles below 300 stand in for those near 10,000.
    monkeypatch.setattr(k_range, "LADDER", (0.7, 2.0, 4.0))
    path, nz = tmp_path / "shear.sacc", {"source_0": NZ["source_0"]}

    def predict(k_max):
        options = {"transfer_function": "boltzmann_camb", "camb_k_max": k_max}
        return prediction(pipeline(path, {}, cosmology=options, theory=LIMBER))

    write_foreign(path, nz)
    converged = predict(6)
    errors = 0.02 * converged
    write_foreign(path, nz, converged, np.diag(errors**2))
    shift = np.max(np.abs(predict(0.5) - converged) / errors)
    (line,) = warned(capsys)
    stated, cure = re.search(r"by ([\d.]+) of its error; set camb_k_max = ([\d.]+)", line).groups()
    assert float(stated) == pytest.approx(shift, rel=0.1)
    assert np.max(np.abs(predict(cure) - converged) / errors) < 0.1
    assert warned(capsys) == []


@pytest.mark.parametrize(
    ("options", "values", "name"),
    [
        ({"mass_split": "normal"}, {}, "mass_split"),
        ({"emulator_file": "emulator.npz"}, {}, "emulator_file"),
        ({"matter_power_spectrum": "linear"}, {"amod_parameter": {"a_mod": 0.8}}, "a_mod"),
    ],
)
def test_a_setting_that_another_makes_idle_is_named(data, capsys, options, values, name):
    pipeline(data, with_values(values), cosmology=options)
    (warning,) = warned(capsys)
    assert f"{name} has no effect" in warning
