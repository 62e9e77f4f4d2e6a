"""Error bars where the mask moves power far, against the exact method."""

import healpy
import numpy as np
import pytest
from covariance_support import SETTINGS, SPECTRUM, correlation, sigma_error, sky_fields
from estimator_support import scatter
from hypothesis import example, given
from hypothesis import strategies as st

import cosmosis_catcl as catcl
from cosmosis_catcl.covariance.replace_block import limit_cross_correlations, replace_block
from cosmosis_catcl.sphere.grid import Grid

pytestmark = pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")

STEEP = SPECTRUM / (1 + np.arange(120) / 5) ** 2


@pytest.fixture
def short_dense(monkeypatch, never_exact):
    """Small catalogs then take the path of large ones, with a bin above the dense ones."""
    monkeypatch.setattr("cosmosis_catcl.covariance.low_basis.MAX_VECTORS", 200)


def assert_as_exact(fields, fiducial):
    exact, auto = (
        catcl.measure(fields, covariance=method, fiducial_spectra=fiducial, **SETTINGS)
        for method in ("exact", "auto")
    )
    assert auto.covariance_method == "analytic, dense to l = 18, Monte Carlo to l = 34"
    assert sigma_error(auto.covariance, exact.covariance).max() < 0.05
    assert np.abs(correlation(auto.covariance) - correlation(exact.covariance)).max() < 0.05


@pytest.mark.parametrize(
    ("spins", "size", "subtract_mean"),
    [([0], 150, True), ([2], 700, False), ([1, 1], 300, True), ([0, 2], 400, False)],
    ids=str,
)
def test_sparse_fields_without_noise_match_the_exact_method(
    spins, size, subtract_mean, short_dense
):
    assert_as_exact(*sky_fields(spins, size, 0.02, subtract_mean=subtract_mean))


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_a_steep_spectrum_with_a_template_matches_it_in_any_unit(unit, short_dense):
    rng = np.random.default_rng(1)
    ra, dec = scatter(rng, 1200, dec_min=45)
    field = catcl.sampled_field(
        ra, dec, 1e-4 * unit * rng.normal(size=1200), subtract_mean=True, templates=[ra > 100]
    )
    assert_as_exact({"a": field}, {("a", "a"): unit**2 * STEEP})


def test_a_masked_map_with_spin_matches_it(short_dense):
    mask = 1.0 * (healpy.pix2ang(16, np.arange(3072), lonlat=True)[1] > 45)
    values = 1e-6 * np.random.default_rng(2).normal(size=(2, 3072))
    assert_as_exact({"a": catcl.map_field(values, spin=2, mask=mask)}, {("a", "a"): STEEP})


def dense_catalog(noise):
    rng = np.random.default_rng(3)
    ra, dec = scatter(rng, 100_000, dec_min=45)
    fields = {"a": catcl.sampled_field(ra, dec, noise * rng.normal(size=(2, 100_000)), spin=2)}
    return catcl.measure(fields, fiducial_spectra={("a", "a"): STEEP}, **SETTINGS)


def test_bins_beyond_the_monte_carlo_are_unreliable_unless_noise_hides_the_leak(
    short_dense, monkeypatch
):
    reached = dense_catalog(noise=1e-3)
    assert np.linalg.eigvalsh(correlation(reached.covariance))[0] > 0
    assert not reached.fields["a"].unreliable_ell
    noisy = dense_catalog(noise=5)
    assert noisy.covariance_method == "analytic, dense to l = 18"
    assert not noisy.fields["a"].unreliable_ell
    monkeypatch.setattr("cosmosis_catcl.covariance.leakage.MAX_POINTS", 6)
    short = dense_catalog(noise=0.1)
    assert short.fields["a"].unreliable_ell["B"] == [short.ell[-1]]
    assert short.warnings[0].startswith("[a] The covariance is unreliable in 1 bin(s)")


@pytest.mark.parametrize(("slope", "reliable"), [(1, True), (4, False)])
def test_the_bins_that_count_as_reliable_give_the_exact_error_of_an_amplitude(
    short_dense, monkeypatch, slope, reliable
):
    monkeypatch.setattr("cosmosis_catcl.covariance.leakage.MAX_POINTS", 1)
    mask = 1.0 * (healpy.pix2ang(32, np.arange(12288), lonlat=True)[1] > 50)
    field = catcl.map_field(1e-6 * np.random.default_rng(2).normal(size=12288), mask=mask)
    spectrum = (np.arange(81) + 3.0) ** -slope
    options = {"fiducial_spectra": {("a", "a"): spectrum}, "lmax_window": 80, "lmax_mask": 140}
    exact, auto = (
        catcl.measure({"a": field}, np.arange(2, 63, 10), covariance=method, **options)
        for method in ("exact", "auto")
    )
    model = auto["a", "a"].convolve({"00": spectrum})["00"]

    def true_over_quoted(kept):
        weights = np.linalg.solve(auto.covariance[np.ix_(kept, kept)], model[kept])
        scatter = weights @ exact.covariance[np.ix_(kept, kept)] @ weights
        return np.sqrt(scatter / (weights @ model[kept]))

    kept = ~np.isin(auto.ell, auto.fields["a"].unreliable_ell.get("0", []))
    assert kept.all() == reliable == (true_over_quoted(auto.ell > 0) < 1.2)
    assert true_over_quoted(kept) == pytest.approx(1, abs=0.1)


def test_fields_in_no_pair_change_nothing(short_dense):
    fields, fiducial = sky_fields([2, 0, 2], 500, 0.02)
    among = catcl.measure(fields, pairs=[("b", "b")], fiducial_spectra=fiducial, **SETTINGS)
    alone = catcl.measure({"b": fields["b"]}, fiducial_spectra={("b", "b"): SPECTRUM}, **SETTINGS)
    assert among.covariance_method == alone.covariance_method
    assert sigma_error(among.covariance, alone.covariance).max() < 1e-4


def random_covariance(rng, size):
    root = rng.normal(size=(size, 3 * size))
    return root @ root.T


@given(st.integers(1, 6), st.integers(0, 6), st.floats(0, 2), st.integers(0, 2**32))
@example(size=6, rest=0, fault=1.40625, seed=65)  # an old block that is nearly singular
def test_a_replaced_block_is_as_given_and_the_whole_is_definite(size, rest, fault, seed):
    rng = np.random.default_rng(seed)
    rows = rng.permutation(size + rest) < size
    scale = 10.0 ** rng.uniform(-8, 8, size + rest)
    matrix, better = random_covariance(rng, size + rest), random_covariance(rng, size)
    matrix[np.ix_(rows, rows)] += fault * size * (1 - np.eye(size))  # it may now be indefinite
    matrix *= np.outer(scale, scale)
    better *= np.outer(scale[rows], scale[rows])
    others = matrix[np.ix_(~rows, ~rows)]
    least = np.abs(np.linalg.eigvalsh(correlation(matrix[np.ix_(rows, rows)]))).min()
    replace_block(matrix, rows, better)
    limit_cross_correlations(matrix, rows, ~rows)
    # The floor of 1e-4 on the old eigenvalues costs this share of variance in their directions.
    limit = max(0.01, 1e-4 / (least + 1e-4))
    assert sigma_error(matrix[np.ix_(rows, rows)], better).max() < limit
    assert np.abs(correlation(matrix[np.ix_(rows, rows)]) - correlation(better)).max() < limit
    assert np.array_equal(matrix[np.ix_(~rows, ~rows)], others)
    assert np.linalg.eigvalsh(correlation(matrix))[0] > 0


def test_only_impossible_cross_correlations_are_limited():
    matrix = np.array([[4.0, 0, 7.2, 0], [0, 1, 0, 0.5], [7.2, 0, 9, 0], [0, 0.5, 0, 1]])
    assert limit_cross_correlations(matrix, np.arange(4) < 2, np.arange(4) >= 2)
    assert np.diag(correlation(matrix), 2) == pytest.approx([0.95, 0.5])


def test_a_grid_cut_to_a_map_s_rings_still_transforms_it():
    beam = healpy.gauss_beam(np.radians(20), 60)
    alm = healpy.almxfl(healpy.map2alm(1.0 * (np.arange(12288) == 3000), 60, iter=0), beam)[None]
    grid = Grid(120, threads=1)
    part = grid.covering([grid.synthesize(alm, 0)], 1e-10)
    bump = part.synthesize(alm, 0)
    assert bump.size < 0.6 * grid.synthesize(alm, 0).size
    assert np.abs(part.analyze(bump, 0, 60) - alm).max() < 1e-4 * np.abs(alm).max()
