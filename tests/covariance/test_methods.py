"""Error bars against dense algebra written from the definition, and against each other."""

from itertools import combinations_with_replacement

import healpy
import numpy as np
import pytest
from covariance_support import SETTINGS, SPECTRUM, correlation, sigma_error, sky_fields
from estimator_support import (
    binned_forms,
    direct_measurement,
    names,
    random_points,
    scatter,
    signal_kernel,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import cosmosis_catcl as catcl
from cosmosis_catcl.mocks.sky import draw_alms, sky_model

pytestmark = pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")


@pytest.mark.parametrize("spins", [(0, 2), (2, 1), (2, 2), (3, 0)], ids=str)
@pytest.mark.parametrize("held", [200_000_000, 100_000], ids=["whole", "in passes"])
def test_exact_covariance_equals_the_trace_formula(spins, held, monkeypatch):
    monkeypatch.setattr("cosmosis_catcl.covariance.exact.HELD_VALUES", held)
    rng, edges = np.random.default_rng(8), [3, 6, 10]
    ra, dec = scatter(rng, 50)
    rows = {"a": np.arange(35), "b": np.arange(20, 50)}
    points = {
        name: random_points(rng, len(i), spin, (ra[i], dec[i]), i)[0]
        for (name, i), spin in zip(rows.items(), spins, strict=True)
    }
    spectrum = 1 / (1.0 + np.arange(13)) ** 2
    fiducial = {("a", "a"): spectrum, ("a", "b"): -0.5 * spectrum, ("b", "b"): 2 * spectrum}
    # Values far below the fiducial signal: the noise comes out as zero.
    fields = {
        name: catcl.sampled_field(p.ra, p.dec, 1e-6 * p.y, spin=p.spin, weight=p.mask)
        for name, p in points.items()
    }
    result = catcl.measure(
        fields, edges, lmax_window=12, lmax_mask=21, covariance="exact", fiducial_spectra=fiducial
    )
    place = {"a": slice(0, points["a"].y.size), "b": slice(points["a"].y.size, None)}
    size = sum(p.y.size for p in points.values())
    covariance, forms = np.zeros((size, size)), []
    for i, j in combinations_with_replacement("ab", 2):
        a, b = points[i], points[j]
        block = sum(signal_kernel(a, b, ell)[0] * c for ell, c in enumerate(fiducial[i, j]))
        covariance[place[i], place[j]], covariance[place[j], place[i]] = block, block.T
        decoupled = np.tensordot(direct_measurement(a, b, edges, 9)[2], binned_forms(a, b, edges))
        for name in result[i, j].bandpowers:
            for form in decoupled[names(a, b).index(name)]:
                whole = np.zeros((size, size))
                whole[place[i], place[j]] = form
                forms.append((whole + whole.T) / 2)
    products = np.array(forms) @ covariance
    expected = 2 * np.einsum("pij,qji->pq", products, products)
    sigma = np.sqrt(np.diag(expected))
    assert result.covariance_method == "exact"
    assert np.abs((result.covariance - expected) / np.outer(sigma, sigma)).max() < 2e-3


@pytest.mark.parametrize(
    ("spins", "size", "noise", "subtract_mean"),
    [
        ([0], 1500, 0.02, False),
        ([0], 1000, 2, True),
        ([1], 600, 1, True),
        ([2], 800, 0.2, False),
        ([0, 0], 1000, 0.3, True),
        ([0, 2], 600, 1, False),
    ],
    ids=str,
)
def test_the_large_catalog_method_matches_the_exact_one(
    spins, size, noise, subtract_mean, never_exact
):
    fields, fiducial = sky_fields(spins, size, noise, subtract_mean=subtract_mean)
    exact, auto = (
        catcl.measure(fields, covariance=method, fiducial_spectra=fiducial, **SETTINGS)
        for method in ("exact", "auto")
    )
    assert auto.covariance_method.startswith("analytic, dense to l = ")
    assert sigma_error(auto.covariance, exact.covariance).max() < 0.05
    assert np.abs(correlation(auto.covariance) - correlation(exact.covariance)).max() < 0.05


def test_analytic_errors_of_a_full_sky_map_follow_the_mode_count():
    sky = draw_alms(sky_model(["a"], {("a", "a"): SPECTRUM}, 80), rng=np.random.default_rng(1))["a"]
    result = catcl.measure(
        {"a": catcl.map_field(0.5 * healpy.alm2map(sky, 32))},
        covariance="analytic",
        fiducial_spectra={("a", "a"): SPECTRUM},
        **SETTINGS,
    )
    knox = result.bins.sum(2 * SPECTRUM**2 / (2 * np.arange(120) + 1)) / result.bins.widths**2
    assert sigma_error(result.covariance, np.diag(knox)).max() < 0.02


def test_a_coarse_map_has_its_true_area_and_errors_at_the_default_limits():
    spectrum = (np.arange(48) > 1) / (np.arange(48) + 10.0) ** 2
    sky = draw_alms(sky_model(["a"], {("a", "a"): spectrum}, 47), rng=np.random.default_rng(1))["a"]
    result = catcl.measure({"a": catcl.map_field(healpy.alm2map(sky, 32))}, [10, 20, 30])
    knox = result.bins.sum(2 * spectrum**2 / (2 * np.arange(48) + 1)) / result.bins.widths**2
    assert result.fields["a"].area == pytest.approx(4 * np.pi, rel=1e-3)
    assert sigma_error(result.covariance, np.diag(knox)).max() < 0.15
    assert not result.warnings


def test_power_too_faint_for_single_precision_is_warned_of():
    spectrum = 10.0 ** (-0.4 * np.arange(60))
    fields = {"a": catcl.map_field(np.zeros(12288), subtract_mean=False)}
    short, long = (
        catcl.measure(fields, edges, fiducial_spectra={("a", "a"): spectrum}, lmax_window=60)
        for edges in ([2, 10, 18], [2, 10, 18, 22, 26])
    )
    assert not any("of its peak" in text for text in short.warnings)
    assert any("of its peak" in text for text in long.warnings)
    assert long.ell[-1] in long.fields["a"].unreliable_ell["0"]


def test_a_subtracted_mean_takes_the_fiducial_monopole_with_it(never_exact):
    fields, _ = sky_fields([0], 400, 0.3, subtract_mean=True)
    without, large = (
        catcl.measure(fields, fiducial_spectra={("a", "a"): np.r_[c, SPECTRUM[1:]]}, **SETTINGS)
        for c in (0, 100)
    )
    assert sigma_error(large.covariance, without.covariance).max() < 1e-4


def test_sources_too_few_for_any_dense_bin_get_the_analytic_errors(never_exact):
    rng = np.random.default_rng(6)
    fields = {"a": catcl.sampled_field(*scatter(rng, 60), rng.normal(size=60))}
    auto, exact = (
        catcl.measure(fields, [2, 15, 30], covariance=method, fiducial_spectra={}, lmax_window=60)
        for method in ("auto", "exact")
    )
    assert sigma_error(auto.covariance, exact.covariance).max() < 0.05


def test_a_map_s_noise_is_added_to_its_fiducial_signal():
    noise = np.random.default_rng(2).normal(size=12288)
    result = catcl.measure(
        {"a": catcl.map_field(noise)}, fiducial_spectra={("a", "a"): 1e-6 * SPECTRUM}, **SETTINGS
    )
    knox = result.bins.sum(2 / (2.0 * np.arange(35) + 1)) * (np.pi / 3072 / result.bins.widths) ** 2
    assert sigma_error(result.covariance, np.diag(knox)).max() < 0.12


def test_clustering_errors_with_shared_randoms_follow_poisson_statistics():
    rng = np.random.default_rng(3)
    randoms = catcl.randoms(*scatter(rng, 20_000, -90))
    fields = {k: catcl.clustering_field(*scatter(rng, 20_000, -90), randoms=randoms) for k in "ab"}
    result = catcl.measure(fields, fiducial_spectra={}, **SETTINGS)
    # Each field has the noise 2N, and N of it is common: a:a, a:b, b:b.
    wick = np.array([[8, 4, 2], [4, 5, 4], [2, 4, 8]]) * (4 * np.pi / 20_000) ** 2
    modes = result.bins.sum(1 / (2.0 * np.arange(35) + 1)) / result.bins.widths**2
    expected = np.kron(wick, np.diag(modes))
    assert sigma_error(result.covariance, expected).max() < 0.05
    assert np.abs(correlation(result.covariance) - correlation(expected)).max() < 0.05


def test_noise_that_varies_over_the_sky_is_followed(never_exact):
    rng = np.random.default_rng(4)
    ra, dec = scatter(rng, 20_000, dec_min=-90)
    values = rng.normal(size=20_000) * np.where(dec > 0, 2, 0.5)
    result = catcl.measure({"a": catcl.sampled_field(ra, dec, values)}, [20, 45], lmax_window=90)
    squared_noise = (2**4 + 0.5**4) / 2 * (4 * np.pi / 20_000) ** 2
    assert sigma_error(result.covariance, [[2 * squared_noise / (45**2 - 20**2)]]).max() < 0.08


def test_the_dense_bins_of_one_field_with_spin_hold_all_its_modes():
    """For white noise alone the analytic result is exact, and a basis too small falls below it."""
    rng = np.random.default_rng(5)
    ra, dec = scatter(rng, 20_000, dec_min=62)
    fields = {"a": catcl.sampled_field(ra, dec, rng.normal(size=(2, 20_000)), spin=2)}
    dense, analytic = (
        catcl.measure(fields, [40, 60, 80], covariance=method, fiducial_spectra={}, decouple=False)
        for method in ("auto", "analytic")
    )
    assert dense.covariance_method == "analytic, dense to l = 79"
    assert sigma_error(dense.covariance, analytic.covariance).max() < 0.005


def test_the_measured_signal_gives_the_errors_of_the_true_one_on_average():
    ratios = []
    for seed in range(24):
        fields, fiducial = sky_fields([0, 2], 3000, 0.3, seed)
        measured, true = (
            catcl.measure(fields, covariance="analytic", fiducial_spectra=given, **SETTINGS)
            for given in (None, fiducial)
        )
        ratios.append(np.sqrt(np.diag(measured.covariance) / np.diag(true.covariance)))
    errors = np.abs(np.mean(ratios, axis=0).reshape(-1, 3) - 1)
    assert errors[:, 1:].max() < 0.15
    # The first bin has about 11 modes on this footprint, so its ratio scatters far more.
    assert errors[:, 0].max() < 0.3


@settings(max_examples=15)
@given(
    st.lists(st.integers(0, 2), min_size=1, max_size=3),
    st.sampled_from([150, 600, 5000]),
    st.sampled_from([0.01, 1, 100]),
    st.integers(0, 2**32),
    st.booleans(),
)
def test_any_measurement_gives_a_valid_covariance(spins, size, noise, seed, subtract_mean):
    fields, _ = sky_fields(spins, size, noise, seed, subtract_mean=subtract_mean)
    result = catcl.measure(fields, covariance="analytic", **SETTINGS)
    assert np.linalg.eigvalsh(correlation(result.covariance))[0] > 0


def test_the_covariance_is_the_same_from_run_to_run_and_for_fewer_pairs():
    fields, _ = sky_fields([0, 2], 5000, 0.3)
    quick = SETTINGS | {"ell_edges": [2, 8, 14, 20]}
    whole, again = (catcl.measure(fields, **quick) for _ in range(2))
    cross = catcl.measure(fields, pairs=[("b", "a")], **quick)
    assert sigma_error(again.covariance, whole.covariance).max() < 1e-5
    assert sigma_error(cross.covariance, whole.covariance[3:9, 3:9]).max() < 0.01


def chi2(result):
    """Against the truth of `sky_fields`."""
    expected = []
    for spectrum in result.spectra.values():
        expected += spectrum.convolve({next(iter(spectrum.bandpowers)): SPECTRUM}).values()
    residual = result.data_vector - np.concatenate(expected)
    return residual @ np.linalg.solve(result.covariance, residual)


def test_few_sources_with_many_modes_get_error_bars_of_the_right_size():
    """A flat signal is invisible to them, and must not be fitted far beyond their variance."""
    values = []
    for seed in range(15):
        fields, _ = sky_fields([0, 0], 60, 0.5, seed, subtract_mean=True)
        values.append(chi2(catcl.measure(fields, range(1, 122, 20), lmax_window=180)))
    assert min(values) > 4
    assert np.mean(values) == pytest.approx(18, rel=0.25)


def test_chi2_of_redundant_coupled_bins_counts_only_the_independent_ones():
    """A cap with separations up to 90 of the 180 degrees resolves half of the 29 multipoles."""
    values = []
    for seed in range(10):
        fields, fiducial = sky_fields([0], 9000, 0.3, seed)
        result = catcl.measure(
            fields, range(30), lmax_window=120, decouple=False, fiducial_spectra=fiducial
        )
        values.append(chi2(result))
    assert max(values) < 40
    assert np.mean(values) == pytest.approx(29 / 2, rel=0.25)
    # The other combinations have only the 0.1% of variance that docs/covariance.md allows.
    eigenvalues = np.linalg.eigvalsh(correlation(result.covariance))
    assert eigenvalues[:10] == pytest.approx(1e-3, rel=0.1)
    assert "fewer degrees of freedom" in result.warnings[0]


def test_a_copy_of_a_field_is_never_passed_in_silence():
    fields, fiducial = sky_fields([0], 200, 0.3)
    pairs = dict.fromkeys([("a", "a"), ("a", "b"), ("b", "b")], fiducial["a", "a"])
    result = catcl.measure(fields | {"b": fields["a"]}, fiducial_spectra=pairs, **SETTINGS)
    assert "Block a:b 00 of the covariance all but repeats" in result.warnings[0]
    assert np.linalg.eigvalsh(correlation(result.covariance))[0] > 0
    alone = catcl.measure(fields, fiducial_spectra=fiducial, **SETTINGS)
    assert sigma_error(result.covariance, np.kron(np.eye(3), alone.covariance)).max() < 1e-3
