"""The default windows have no cut-off: they equal sums over pairs, and windows with far limits."""

import threading
from concurrent.futures import ThreadPoolExecutor

import healpy
import numpy as np
import pytest
from estimator_support import small_d
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.special import hyp2f1

import cosmosis_catcl as catcl
from cosmosis_catcl.estimator import catalog_sums
from cosmosis_catcl.estimator.bins import Bins
from cosmosis_catcl.estimator.tail import close_pairs, flat_grids, mask_spectra
from cosmosis_catcl.estimator.tail import plan as planning
from cosmosis_catcl.estimator.tail.shrinkage import shrink
from cosmosis_catcl.measurement import measure_fields
from cosmosis_catcl.runtime.resources import Resources

pytestmark = pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")

EDGES = np.array([2, 100, 200, 300, 400, 500])
QUICK = {"covariance": "none", "threads": 1}
#: A spectrum as steep as that of shear, which ends at `TOP`.
TOP = 3500
ELL = np.arange(TOP + 1)
TRUTH = (ELL + 20.0) ** -1.2 * np.cos(np.pi / 2 * np.clip(2 * ELL / TOP - 1, 0, 1)) ** 2


def with_holes(n, seed=0):
    """Positions in a box across two faces of the cube, with holes a sixth of a degree wide."""
    rng = np.random.default_rng(seed)
    ra, dec = rng.uniform(38, 50, 2 * n), rng.uniform(-6, 6, 2 * n)
    clear = np.random.default_rng(0).random((400, 400)) > 0.25
    kept = clear[(6 * ra).astype(int), (6 * dec + 50).astype(int)]
    return ra[kept][:n], dec[kept][:n]


def sampled(ra, dec, spin=2, **options):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(2, len(ra)) if spin else len(ra))
    return catcl.sampled_field(
        ra, dec, values, spin=spin, weight=1 + np.sin(ra * 1e3) / 2, **options
    )


def worst_errors(fields, edges=EDGES, **options):
    """For each pair, the errors of the default windows and of those cut at 2 lmax.

    Each is the largest in any component, as a share of the component that has the signal.
    """
    limits = {"lmax_window": TOP, "lmax_mask": TOP + edges[-1]}
    cut = {"lmax_window": max(2 * edges[-1], 1024)}
    results = [catcl.measure(fields, edges, **QUICK, **options, **o) for o in (limits, {}, cut)]
    errors = {}
    for pair, spectrum in results[0].spectra.items():
        names = {true for _, true in spectrum.windows}
        truth = {name: TRUTH * (1, 0.3, -0.2)[name.count("B")] for name in names} | {"BE": 0 * ELL}
        exact, *others = (np.array([*r[pair].convolve(truth).values()]) for r in results)
        errors[pair] = [np.abs((other - exact) / exact[0]).max() for other in others]
    return errors


def test_sparse_shear_equals_a_sum_over_all_pairs_with_the_correlation_function():
    """The signal has C_l = sum of exp(-a (l + 1/2)) over four a, and power to l = 50,000.

    On a flat sky, the Hankel transforms of that are known in closed form.
    """
    ra, dec = with_holes(2000)
    weight, scales = 1 + np.sin(ra * 1e3) / 2, 1 / np.array([100, 500, 2500, 12_500])
    theta = pdist(healpy.ang2vec(ra, dec, lonlat=True))
    pair_weights = np.outer(weight, weight)[np.triu_indices(len(ra), 1)]
    table, ell = np.geomspace(theta.min(), theta.max(), 6000), np.arange(200_000) + 0.5
    signed = []
    for order, n, factor in ((0, 2, 1), (4, -2, 120 / (16 * 24))):
        x = table / scales[:, None]
        hankel = factor * x**order * hyp2f1(1 + order / 2, 1.5 + order / 2, order + 1, -(x**2))
        xi = scales**1.3 / scales**2 @ hankel / (2 * np.pi)
        binned = np.mean([small_d(each, 2, n, table) for each in range(480, 500)], axis=0)
        signed.append(pair_weights @ np.interp(theta, table, xi * binned) / (2 * np.pi))
    expected = np.array([signed[0] + signed[1], signed[0] - signed[1]]) / 2
    truth = {"EE": scales**1.3 @ np.exp(-np.outer(scales, ell))}

    def error(**limits):
        result = catcl.measure(
            {"a": sampled(ra, dec)}, [480, 500], decouple=False, **QUICK, **limits
        )
        found = result["a", "a"].convolve(truth)
        return np.abs(np.r_[found["EE"], found["BB"]] - expected).max() / expected[0]

    assert error() < 1e-3 and error(lmax_window=1024) > 1e-2


def test_every_pair_of_spins_of_sparse_fields_that_share_some_sources():
    ra, dec = with_holes(2600)
    fields = {
        f"spin_{spin}": sampled(ra[200 * spin :][:2000], dec[200 * spin :][:2000], spin)
        for spin in (0, 1, 2, 3)
    }
    errors = worst_errors(fields, bin_weights="2l+1")
    assert len(errors) == 10 and max(new for new, _ in errors.values()) < 1e-3
    assert max(cut for _, cut in errors.values()) > 1e-2


def test_dense_fields_that_share_some_sources_beyond_a_shortened_transform():
    ra, dec = with_holes(150_000)
    fields = {"a": sampled(ra[:120_000], dec[:120_000]), "b": sampled(ra[60_000:], dec[60_000:])}
    errors = worst_errors(fields, np.arange(2, 1300, 160), pairs=[("a", "a"), ("a", "b")])
    assert all(new < 6e-4 and cut > 2e-3 for new, cut in errors.values())


def test_only_dense_catalogs_get_the_shortest_transform_and_keep_their_accuracy(monkeypatch):
    limits, project = [], catalog_sums.project
    monkeypatch.setattr(
        catalog_sums, "project", lambda *a, **k: limits.append(a[3]) or project(*a, **k)
    )
    (ra, dec), edges = with_holes(500_000), np.r_[2, 201:1602:200]
    dense, sparse = sampled(ra, dec), sampled(ra[:3000], dec[:3000])
    new, cut = worst_errors({"a": dense}, edges)["a", "a"]
    assert new < 2e-4 and cut > 6e-4
    assert limits[::2] == [TOP + 1601, 1840, 3202]
    catcl.measure({"a": dense, "b": sparse}, edges, **QUICK)
    assert limits[6:] == [2080, 2080, 1600, 1600]


@given(seed=st.integers(0, 10**6), size=st.integers(200, 1500), height=st.floats(0, 300))
def test_shrinkage_removes_noise_and_keeps_what_stands_above_it(seed, size, height):
    rng, ell = np.random.default_rng(seed), np.linspace(2000, 9000, size)
    sigma, smooth = (ell / 2000) ** -0.5, 30 * (ell / 2000) ** -3 - 2
    peak = height * np.exp(-0.5 * ((ell - rng.uniform(2500, 8500)) / 100) ** 2)

    def error(truth):
        found = [shrink(ell, rng.normal(truth, sigma), sigma) for _ in range(10)]
        return np.sqrt(np.mean(((found - truth) / sigma) ** 2))

    assert error(smooth) < 0.2 and error(smooth + peak) < 0.9


def test_a_folded_grid_is_told_how_noisy_it_is(monkeypatch):
    """Random positions on the whole sky have a mask spectrum of zero, up to chance."""
    seen = []
    monkeypatch.setattr(flat_grids, "shrink", lambda *a: seen.append(a[1] / a[2]) or a[1])
    rng = np.random.default_rng(5)
    ra, dec = rng.uniform(0, 360, 600_000), np.degrees(np.arcsin(rng.uniform(-1, 1, 600_000)))
    fields = {
        "a": sampled(ra[:400_000], dec[:400_000], 0),
        "b": sampled(ra[200_000:], dec[200_000:], 0),
    }
    catcl.measure(fields, [2, 100], **QUICK)
    assert len(seen) >= 3
    np.testing.assert_allclose([np.std(scaled) for scaled in seen], 1, atol=0.2)


def test_clustering_against_clumped_randoms_of_which_some_repeat():
    rng = np.random.default_rng(3)
    randoms = np.repeat(with_holes(15_000), 5, axis=1) + rng.normal(0, 0.03, (2, 75_000))
    randoms = np.hstack([randoms, randoms[:, :3000]])
    field = catcl.clustering_field(
        *with_holes(3000, 1), randoms=catcl.randoms(*randoms), integral_constraint=False
    )
    new, cut = worst_errors({"a": field})["a", "a"]
    assert new < 2e-3 and cut > 2e-2


def test_completeness_maps_and_maps_with_each_other_and_with_a_catalog():
    nside, rng = 512, np.random.default_rng(4)
    ra, dec = with_holes(12_000)
    mask = np.zeros(12 * nside**2)
    mask[healpy.ang2pix(nside, ra, dec, lonlat=True)] = 1
    ra, dec = ra[:3000], dec[:3000]
    fields = {
        "lens": catcl.clustering_field(ra, dec, completeness=mask, integral_constraint=False),
        "map": catcl.map_field(mask * rng.normal(size=len(mask)), mask=mask),
        "shear": sampled(ra, dec),
    }
    errors = worst_errors(fields)
    assert max(new for new, _ in errors.values()) < 2e-3
    assert min(errors["lens", "lens"][1], errors["map", "map"][1]) > 1e-2


def test_real_clustered_positions(shared_data):
    ra, dec = np.loadtxt(shared_data / "SDSS_SMBH_202206.txt", usecols=(0, 1)).T
    near = np.abs(dec - 25) < 10
    new, cut = worst_errors({"a": sampled(ra[near], dec[near])})["a", "a"]
    assert new < 1e-3 < 3e-3 < cut


def test_a_beam_enters_the_tail_and_may_end_it():
    ra, dec = with_holes(1500)
    beam = np.exp(-0.5 * (np.arange(TOP + 1) / 2000) ** 2)
    new, cut = worst_errors({"a": sampled(ra, dec, beam=beam)})["a", "a"]
    assert new < 1e-3 < cut
    short = catcl.measure({"a": sampled(ra, dec, beam=beam[:900])}, EDGES, **QUICK)["a", "a"]
    assert not short.tails and not short.tail_edges.size


class ThreadRank:
    """One of several ranks, which are threads."""

    def __init__(self, rank, slots, barrier):
        self.rank, self.size, self._slots, self._barrier = rank, len(slots), slots, barrier

    def gather(self, item):
        self._slots[self.rank] = item
        self._barrier.wait(60)
        items = list(self._slots)
        self._barrier.wait(60)
        return items

    def sum(self, array):
        return sum(self.gather(array))


def test_row_order_chunks_threads_and_ranks_do_not_change_the_tail(monkeypatch):
    plans = []
    monkeypatch.setattr(close_pairs, "BATCH", 1000)
    monkeypatch.setattr(close_pairs, "CENTRES_PER_THREAD", 100)
    monkeypatch.setattr(planning, "FEW_PAIRS", 50_000)
    monkeypatch.setattr(
        mask_spectra, "choose_plan", lambda *a: plans.append(planning.choose_plan(*a)) or plans[-1]
    )
    ra, dec = with_holes(60_000)

    def tails(step=1, **resources):
        parts = {"a": slice(None, 40_000), "b": slice(20_000, None)}
        fields = {n: sampled(ra[p][::step], dec[p][::step], 0) for n, p in parts.items()}
        options = {"covariance": "none", "resources": Resources(**{"threads": 1} | resources)}
        result = measure_fields(fields, Bins.from_edges([2, 50]), **options)
        return np.array([spectrum.tails["00", "00"] for spectrum in result.spectra.values()])

    serial = tails()
    assert all(plan.grids and plan.share < 1 for plan in plans)
    slots, barrier = [None] * 2, threading.Barrier(2)
    with ThreadPoolExecutor(2) as pool:
        ranks = list(pool.map(lambda rank: tails(comm=ThreadRank(rank, slots, barrier)), (0, 1)))
    for other in (tails(-1, chunk_size=17_000, threads=2), *ranks):
        np.testing.assert_allclose(other, serial, rtol=0, atol=1e-4 * np.abs(serial).max())


@pytest.mark.parametrize("limit", ["lmax_window", "lmax_mask"])
def test_a_typed_limit_is_hard_and_leaves_the_bandpowers_as_they_are(limit):
    fields = {"a": sampled(*with_holes(500))}
    default, typed = (catcl.measure(fields, EDGES, **QUICK, **o) for o in ({}, {limit: 1024}))
    assert (typed.lmax_window, typed.lmax_mask) == (1024, 1024) and not typed["a", "a"].tails
    np.testing.assert_allclose(default.data_vector, typed.data_vector, rtol=1e-5)


def test_a_spectrum_is_zero_after_its_end_wherever_that_is():
    result = catcl.measure({"a": sampled(*with_holes(500))}, EDGES, **QUICK)
    spectrum = result["a", "a"]
    for end in (300, result.lmax_window + 1):
        expected = spectrum.windows["EE", "EE"][:, :end] @ TRUTH[:end]
        np.testing.assert_allclose(spectrum.convolve({"EE": TRUTH[:end]})["EE"], expected)
    padded = spectrum.convolve({"EE": np.pad(TRUTH[:1500], (0, 300_000))})["EE"]
    np.testing.assert_allclose(spectrum.convolve({"EE": list(TRUTH[:1500])})["EE"], padded)
