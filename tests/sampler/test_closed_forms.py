"""The sampler on posteriors that a quadrature knows. All have three parameters and four residuals,
so that JAX compiles once."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr, ndtri

from cosmosis_catcl import CatclError
from cosmosis_catcl.runtime.display import Display
from cosmosis_catcl.runtime.resources import SingleProcess
from cosmosis_catcl.sampler import census, rounds, run
from cosmosis_catcl.sampler.calls import Caller, run_task
from cosmosis_catcl.sampler.launch import sample_problem
from cosmosis_catcl.sampler.problem import Outcome, Problem
from cosmosis_catcl.sampler.state import read_state

GRID = np.linspace(-3, 3, 6001)


def two_peaks(x):
    """The first parameter is near 1 or -1, and the others follow it along a curve."""
    r = np.array([(x[0] ** 2 - 1) / 0.2, (x[1] - x[0]) / 0.1, x[0] - 0.3, (x[2] - x[1] ** 2) / 0.3])
    return Outcome(-r @ r / 2, r, x[:1] > 0, r)


def with_term(x, extra):
    found = two_peaks(x)
    return replace(found, log_likelihood=found.log_likelihood + extra)


def sample(evaluate, n_eff=1000, seed=0, **options):
    problem = Problem(list("abc"), ["right"], lambda q: 6 * q - 3, np.full(3, 0.5), evaluate, {})
    quiet = Display(quiet=True)
    return sample_problem(problem, SingleProcess(), quiet, n_eff=n_eff, seed=seed, **options)


def marginal(factor=1.0):
    """The posterior of the first parameter on `GRID`, and ln Z."""
    density = factor * np.exp(-(((GRID**2 - 1) / 0.2) ** 2 + (GRID - 0.3) ** 2) / 2)
    return density / density.sum(), np.log(density.sum() * 1e-3 * 2 * np.pi * 0.1 * 0.3 / 6**3)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "state.npz"
    return sample(two_peaks, cores=2, checkpoint=path), path


def test_two_peaks_have_their_masses_widths_and_evidence(finished):
    (posterior, _), (weights, log_z) = finished, marginal()
    assert posterior.n_eff >= 1000
    assert posterior.mean("right") == pytest.approx(weights[GRID > 0].sum(), abs=0.06)
    assert posterior.log_evidence == pytest.approx(log_z, abs=0.2)
    across = posterior["c"] - posterior["b"] ** 2
    assert np.sqrt(posterior.weights @ across**2) == pytest.approx(0.3, rel=0.09)
    assert posterior.to_getdist().mean("a") == pytest.approx(posterior.mean("a"))


def test_an_interrupted_run_resumes_on_fewer_cores_to_the_same_samples(
    finished, tmp_path, monkeypatch
):
    path, next_round = tmp_path / "state.npz", run._Run.next_round

    def interrupted(self, state, *sizes):
        if len(state.rounds) == 2:
            raise KeyboardInterrupt
        next_round(self, state, *sizes)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run._Run, "next_round", interrupted)
        sample(two_peaks, cores=1, checkpoint=path)
    resumed = sample(two_peaks, cores=1, checkpoint=path, resume=True)
    np.testing.assert_array_equal(resumed.samples, finished[0].samples)
    assert resumed.evaluations == finished[0].evaluations


def test_failed_points_and_a_likelihood_without_residuals_are_allowed_for():
    def evaluate(x):
        return f"a = {x[0]} is impossible" if x[0] > 1 else with_term(x, np.log(ndtr(x[0])))

    posterior, (weights, log_z) = sample(evaluate), marginal(ndtr(GRID) * (GRID <= 1))
    assert posterior["a"].max() <= 1 and posterior.failures
    assert posterior.mean("right") == pytest.approx(weights[GRID > 0].sum(), abs=0.05)
    assert posterior.log_evidence == pytest.approx(log_z, abs=0.2)


def test_a_narrow_peak_of_another_likelihood_keeps_its_mass():
    def density(a):
        return 0.6 * stats.norm.pdf(a, -1, 0.3) + 0.4 * stats.norm.pdf(a, 1.5, 0.03) + 1e-300

    def evaluate(x):
        r = np.r_[x[1:] / 0.2, 0, 0]
        return Outcome(np.log(density(x[0])) - r @ r / 2, r, x[:1] > 0.5, r)

    posterior = sample(evaluate, n_eff=600)
    assert posterior.mean("right") == pytest.approx(0.4, abs=0.07)
    assert posterior.log_evidence == pytest.approx(np.log(2 * np.pi * 0.2**2 / 6**3), abs=0.2)


def census_of(residuals):
    def evaluate(x):
        return Outcome(-np.sum(residuals(x) ** 2) / 2, residuals(x), x[:1], x)

    problem = Problem(list("abc"), ["a"], lambda q: 6 * q - 3, np.zeros(3), evaluate, {})
    caller = Caller(problem, lambda tasks: enumerate(run_task(problem, task) for task in tasks))
    rng = np.random.default_rng(0)
    return census.find_modes(caller, np.full((1, 3), 0.1), rng, everywhere=True), caller, rng


def test_the_search_goes_on_until_it_has_all_peaks_or_holds_some_back():
    modes, *_ = census_of(lambda x: (x**2 - 1) / 0.05)
    assert len({tuple(mode.u > 0) for mode in modes if not mode.held_back}) == len(modes) == 8
    assert any(mode.held_back for mode in census_of(lambda x: np.sin(5 * x) / 0.05)[0])


def test_samples_that_lack_a_peak_fall_short_by_its_mass():
    modes, caller, rng = census_of(lambda x: np.r_[(x[0] ** 2 - 1) / 0.05, x[1:] / 0.1])
    modes = sorted((census.with_overlap(m, caller, rng)[0] for m in modes), key=lambda m: m.u[0])
    x = rng.normal([1, 0, 0], [0.025, 0.1, 0.1], (1000, 3))
    x[:500, 0] *= -1
    points, each = caller.points(ndtri((x + 3) / 6)), (2 * np.pi) ** 1.5 * 0.025 * 0.1**2 / 6**3
    for rows, peaks, expected in ((np.r_[:1000], 2, [0, 0]), (np.r_[500:1000], 1, [1, 0])):
        samples = rounds.Weighted(rows, np.full(len(rows), np.log(peaks * each)), rows, 0)
        assert census.shortfalls(modes, samples, points) == pytest.approx(expected, abs=0.07)


def test_a_noisy_likelihood_gives_no_samples(monkeypatch):
    monkeypatch.setattr(run, "PATIENCE", 4)
    with pytest.raises(CatclError, match="not converged.*nautilus"):
        sample(lambda x: with_term(x, 10 * np.sin(1e5 * x.sum())))


def test_flattened_samples_reveal_a_network_that_is_too_narrow():
    """The network has the core right, and misses a shoulder that holds a fifth of the mass."""
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=300) / rounds.FLAT**0.5, rng.normal(size=1000)]
    learnt = -(x**2) / 2
    real = np.logaddexp(learnt, np.log(0.25) - 2 * (x - 4.5) ** 2 + np.log(2))
    log_z = np.log(2 * np.pi / np.array([rounds.FLAT, 1])) / 2
    rows = np.arange(1000)
    assert rounds.Weighted(rows, (real - learnt)[300:], rows, 0).efficiency > 0.9
    assert rounds.missed_part(real, learnt, 300, log_z) > 3 * rounds.MISSED
    assert rounds.missed_part(learnt, learnt, 300, log_z) == 0


@given(st.integers(1, 8))
def test_copies_of_a_sample_count_once(copies):
    x, rows = np.random.default_rng(copies).normal(size=(400, 2)), np.repeat(np.arange(400), copies)
    samples = rounds.Weighted(rows, np.zeros(len(rows)), rows, 0)
    assert rounds.effective_number(samples, x) == pytest.approx(400)


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_damaged_checkpoint_reads_as_before_or_not_at_all(finished, where, cut):
    whole, path = finished[1].read_bytes(), finished[1].with_name("damaged.npz")
    at = int(where * len(whole))
    path.write_bytes(whole[:at] + (b"" if cut else bytes([whole[at] ^ 255]) + whole[at + 1 :]))
    if state := read_state(path):
        before = read_state(finished[1])
        np.testing.assert_array_equal(state.points.log_likelihood, before.points.log_likelihood)
        assert len(state.rounds) == len(before.rounds)
