"""`emulate = T`, with a stand-in for the exact code."""

import os
import signal

import numpy as np
import pytest
from emulator_support import SECTION, cosmology_pipeline, power, sample
from emulator_support import stand_in_fixture as stand_in_fixture

from cosmosis_catcl.errors import CatclError
from cosmosis_catcl.fit.cosmology import emulation
from cosmosis_catcl.theory.emulator.storage import read_emulator

ONE = {"omega_m": "0.2 0.3 0.5"}
TWO = ONE | {"sigma_8": "0.6 0.8 1.0"}


def is_exact(stand_in, pipeline, section=SECTION, **changes):
    before = stand_in.calls
    sample(pipeline, section, **changes)
    return stand_in.calls > before


def test_samples_match_the_exact_code_out_to_the_corners_without_running_it(stand_in, capfd):
    emulated, exact = cosmology_pipeline(TWO), cosmology_pipeline(TWO, emulate="F")
    assert "random points that it was not trained on" in capfd.readouterr().out
    assert stand_in.calls < 45
    for point in ((0.2, 0.6), (0.2, 1.0), (0.5, 0.6), (0.5, 1.0), (0.337, 0.71)):
        changes = dict(zip(TWO, point, strict=True))
        assert not is_exact(stand_in, emulated, **changes)
        ours, theirs = (power(sample(each, **changes)) for each in (emulated, exact))
        np.testing.assert_allclose(ours, theirs, rtol=2e-3)


def test_a_tighter_emulator_error_trains_on_and_a_looser_one_reuses(stand_in, capfd):
    calls = []
    for error in ("0.01", "1e-9", "0.01"):
        cosmology_pipeline(TWO, emulator_error=error)
        calls.append(stand_in.calls)
    assert calls[0] < calls[1] == calls[2]
    assert capfd.readouterr().out.count("on the starting point") == 1


@pytest.mark.parametrize(
    "changes", [{"omega_m": 0.5001}, {"omega_m": 0.1999}, {"n_s": 0.961}, {"w": -0.9}]
)
def test_a_sample_outside_the_ranges_takes_the_exact_path(stand_in, changes):
    emulated, exact = cosmology_pipeline(ONE), cosmology_pipeline(ONE, emulate="F")
    ours, theirs = (power(sample(each, **changes)) for each in (emulated, exact))
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("crashes", [False, True])
def test_where_the_exact_code_fails_it_decides_and_the_rest_is_unharmed(stand_in, crashes):
    parent = os.getpid()

    def fails(p):
        if p.sigma_8 < 0.68 and crashes and os.getpid() != parent:
            os._exit(1)  # as Fortran's STOP does
        return p.sigma_8 < 0.68

    stand_in.fails = fails
    emulated, exact = cosmology_pipeline(TWO), cosmology_pipeline(TWO, emulate="F")
    for omega_m in (0.2, 0.31, 0.45):
        assert sample(emulated, omega_m=omega_m, sigma_8=0.64) is None
        assert not is_exact(stand_in, emulated, omega_m=omega_m, sigma_8=0.83)
        ours, theirs = (power(sample(p, omega_m=omega_m, sigma_8=0.83)) for p in (emulated, exact))
        np.testing.assert_allclose(ours, theirs, rtol=2e-3)


def test_a_start_at_which_the_exact_code_fails_is_no_obstacle(stand_in):
    stand_in.fails = lambda p: p.omega_m < 0.22
    emulated = cosmology_pipeline({"omega_m": "0.2 0.2 0.5"})
    assert not is_exact(stand_in, emulated, omega_m=0.4)


def test_ranges_in_which_nothing_can_be_computed_are_an_error(stand_in):
    stand_in.fails = lambda p: True
    with pytest.raises(CatclError, match="fails at the start and on 20 random points"):
        cosmology_pipeline(ONE)


def test_a_variant_within_the_ranges_of_an_emulator_uses_it_and_one_beyond_them_trains(stand_in):
    options = {"emulator_file": None, "emulator_wider": "T"}
    cosmology_pipeline(TWO, emulator_file=None)
    narrow, trained = {"omega_m": "0.25 0.3 0.4", "sigma_8": "0.7"}, stand_in.calls
    ours = power(sample(cosmology_pipeline(narrow, **options), omega_m=0.39))
    assert stand_in.calls == trained
    theirs = power(sample(cosmology_pipeline(narrow, emulate="F"), omega_m=0.39))
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)
    cosmology_pipeline(narrow | {"sigma_8": "0.55"}, **options)
    assert stand_in.calls > trained + 3


def test_a_fixed_cosmology_trains_nothing(stand_in, tmp_path):
    cosmology_pipeline({}, others={"bin_bias": {"b1": "1 1.5 2"}})
    assert stand_in.calls == 0
    assert not (tmp_path / "emulator.npz").exists()


@pytest.mark.parametrize("prior", ["uniform 0.25 0.35", "gaussian 0.3 0.01"])
def test_a_prior_narrows_the_range(stand_in, prior):
    emulated = cosmology_pipeline({"omega_m": "0.06 0.3 5"}, priors={"omega_m": prior})
    exact = [is_exact(stand_in, emulated, omega_m=value) for value in (0.24, 0.252, 0.348, 0.36)]
    assert exact == [True, False, False, True]


def test_an_earlier_module_may_derive_the_cosmology_from_other_parameters(stand_in, tmp_path):
    module = tmp_path / "derive.py"
    text = (
        "def execute(block):\n"
        f"    block['{SECTION}', 'sigma_8'] = block['mine', 'x'] ** 2 * block['mine', 'factor']\n"
        "    return 0\n"
    )
    module.write_text(text)

    def build(factor=1.0, **options):
        others = {"mine": {"x": "0.8 0.9 1", "factor": factor, "unrelated": "0 1 2"}}
        return cosmology_pipeline({"sigma_8": None}, before=module, others=others, **options)

    emulated, exact = build(), build(emulate="F")
    assert "mine--unrelated" not in read_emulator(tmp_path / "emulator.npz").settings
    assert [is_exact(stand_in, emulated, "mine", x=x) for x in (0.8, 1.0, 1.01)] == [0, 0, 1]
    ours, theirs = (power(sample(each, "mine", x=0.83)) for each in (emulated, exact))
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    before = stand_in.calls
    build()
    assert stand_in.calls == before
    build(factor=1.1)
    assert stand_in.calls > before


def test_the_file_is_reused_whatever_the_start_and_the_nuisance_parameters(stand_in):
    first = power(sample(cosmology_pipeline(ONE), omega_m=0.41))
    before = stand_in.calls
    again = cosmology_pipeline({"omega_m": "0.2 0.44 0.5"}, others={"bin_bias": {"b1": "1 2 3"}})
    np.testing.assert_array_equal(power(sample(again, omega_m=0.41)), first)
    assert stand_in.calls == before


@pytest.mark.parametrize(
    ("values", "options", "reason"),
    [
        ({"omega_m": "0.2 0.3 0.6"}, {}, "omega_m was 0.2 to 0.5 and is now 0.2 to 0.6"),
        ({"n_s": 0.97}, {}, "n_s was 0.96 and is now 0.97"),
        ({"w": -0.9}, {}, "w was not set and is now -0.9"),
        ({}, {"matter_power_spectrum": "linear"}, "matter_power_spectrum was not set"),
        ({}, {}, "the version of camb was"),
    ],
)
def test_other_settings_train_it_again(stand_in, capfd, monkeypatch, values, options, reason):
    cosmology_pipeline(ONE)
    before = stand_in.calls
    if not values | options:
        monkeypatch.setattr("cosmosis_catcl.fit.cosmology.ranges.version", lambda name: "99")
    cosmology_pipeline(ONE | values, **options)
    assert stand_in.calls > before
    assert reason in capfd.readouterr().out


def test_by_default_each_set_of_ranges_has_its_own_file(stand_in, tmp_path):
    for values in (ONE, {"sigma_8": "0.7 0.8 0.9"}, ONE):
        before = stand_in.calls
        cosmology_pipeline(values, emulator_file=None)
    assert stand_in.calls == before
    assert len(list(tmp_path.glob("emulator_*.npz"))) == 2


@pytest.mark.parametrize("stop", [3, 14, 25])
def test_an_interrupted_training_resumes_and_gives_the_same_emulator(stand_in, monkeypatch, stop):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(emulation, "CHECKPOINT_INTERVAL", 0)
    monkeypatch.setattr(emulation, "CHECKPOINT_SPACING", 0)
    whole = power(sample(cosmology_pipeline(TWO, emulator_file="whole.npz"), omega_m=0.41))
    needed = stand_in.calls
    stand_in.fails = lambda p: (
        stand_in.calls == needed + stop and os.kill(os.getpid(), signal.SIGKILL)
    )
    with pytest.raises(CatclError, match="killed"):
        cosmology_pipeline(TWO)
    resumed = power(sample(cosmology_pipeline(TWO), omega_m=0.41))
    assert stand_in.calls == 2 * needed + 1
    np.testing.assert_allclose(resumed, whole, rtol=1e-9)


def test_the_file_holds_plain_arrays(stand_in):
    cosmology_pipeline(ONE)
    with np.load("emulator.npz", allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive} <= set("fiub")


def test_another_file_at_that_path_is_left_alone(stand_in, tmp_path):
    path = tmp_path / "emulator.npz"
    for write in (lambda: path.write_text("notes"), lambda: np.savez(path, chain=np.ones(9))):
        write()
        contents = path.read_bytes()
        with pytest.raises(CatclError, match=r"emulator_file: .* is not an emulator's file"):
            cosmology_pipeline(ONE)
        assert path.read_bytes() == contents


def test_a_file_of_a_later_version_is_left_alone(stand_in, tmp_path):
    np.savez("emulator.npz", catcl_emulator=np.frombuffer(b'{"version": 2}', np.uint8))
    with pytest.raises(CatclError, match="a later version"):
        cosmology_pipeline(ONE)


@pytest.mark.parametrize("damage", [lambda b: b[:-99], lambda b: b[:9000] + b"x" * 9 + b[9009:]])
def test_a_damaged_file_is_set_aside_with_a_warning(stand_in, tmp_path, capfd, damage):
    expected = power(sample(cosmology_pipeline(ONE), omega_m=0.41))
    path = tmp_path / "emulator.npz"
    path.write_bytes(damaged := damage(path.read_bytes()))
    found = power(sample(cosmology_pipeline(ONE), omega_m=0.41))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert (tmp_path / "emulator.npz.damaged").read_bytes() == damaged
    assert "is damaged" in capfd.readouterr().err


def test_rough_residuals_at_extreme_baryon_fractions_do_not_spoil_the_rest(stand_in, capfd):
    stand_in.bump = lambda p: 0.5 * np.sin(3000 * p.omega_m) * (p.omega_b > 0.5 * p.omega_m)
    values = {"omega_m": "0.06 0.3 0.4"}
    emulated, exact = cosmology_pipeline(values), cosmology_pipeline(values, emulate="F")
    assert "with extremely many baryons" in capfd.readouterr().out
    for omega_m in (0.13, 0.21, 0.33):
        ours, theirs = (power(sample(each, omega_m=omega_m)) for each in (emulated, exact))
        np.testing.assert_allclose(ours, theirs, rtol=5e-4)
