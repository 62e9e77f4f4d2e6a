"""Sources that two fields share through their ids."""

import numpy as np
import pytest

import cosmosis_catcl as catcl

N = 300
NUMBERS = np.r_[np.arange(N - 2) * 7919, -5, 2**62 + 1]


def measured(first, second):
    """Pure noise at one set of positions, as two fields with these ids."""
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(0, 360, N), np.degrees(np.arcsin(rng.uniform(-1, 1, N)))
    values = rng.normal(size=N)
    fields = {
        name: catcl.sampled_field(ra, dec, values, ids=ids)
        for name, ids in {"a": first, "b": second}.items()
    }
    return catcl.measure(fields, [2, 12, 24], lmax_window=48, covariance="none")


@pytest.mark.parametrize(
    "same",
    [
        NUMBERS.astype(str),
        NUMBERS.astype("S"),
        NUMBERS.astype(object),
        NUMBERS.astype(np.dtypes.StringDType()),
        [f"  {number} " for number in NUMBERS],
        [f"{number:020d}" for number in NUMBERS],
    ],
)
def test_whole_numbers_match_however_they_are_typed(same):
    result = measured(NUMBERS, same)
    assert result["a", "b"].n_shared == N and not result.warnings
    np.testing.assert_allclose(result["a", "b"].bandpowers["00"], result["a", "a"].bandpowers["00"])


@pytest.mark.parametrize("n_other", [N, 100])
def test_equal_positions_with_other_ids_are_reported(n_other):
    ids = [f"J{number}" if i < n_other else str(number) for i, number in enumerate(NUMBERS)]
    with pytest.warns(catcl.CatclWarning, match=rf"\[a\] and \[b\] have {n_other} sources at eq"):
        assert measured(NUMBERS, ids)["a", "b"].n_shared == N - n_other


def test_shared_sources_whose_displacement_would_bias_the_spectrum_are_refused():
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(0, 360, N), np.degrees(np.arcsin(rng.uniform(-0.9, 0.9, N)))
    values = rng.normal(size=N)

    def moved(degrees):
        fields = {
            name: catcl.sampled_field(ra, dec + by, values, ids=NUMBERS)
            for name, by in {"a": 0, "b": degrees}.items()
        }
        options = {"lmax_window": 48, "covariance": "none", "pairs": [("a", "b")]}
        return catcl.measure(fields, [2, 12, 24], **options)

    # At 1.5 degrees, 1 - J_0(l theta) is 6% of the noise in a bin whose error is 7%.
    with pytest.raises(catcl.CatclError, match="not at quite the same positions"):
        moved(1.5)
    assert moved(0.3)["a", "b"].n_shared == N


def test_masked_ids_are_refused():
    with pytest.raises(catcl.CatclError, match="ids: holds masked"):
        measured(NUMBERS, np.ma.masked_less(NUMBERS, 0))


def test_names_match_their_bytes():
    names = [f"α{number}" for number in NUMBERS]
    assert measured(names, np.char.encode(names, "utf-8"))["a", "b"].n_shared == N


def sky(n, seed=1):
    rng = np.random.default_rng(seed)
    return np.array([rng.uniform(0, 360, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))])


def warnings_of(first, second, ids=(None, None)):
    fields = {
        name: catcl.sampled_field(*where, np.cos(np.arange(where.shape[1])), ids=own)
        for name, where, own in zip("ab", (first, second), ids, strict=True)
    }
    return catcl.measure(fields, [2, 12, 24], lmax_window=48, covariance="none").warnings


@pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")
@pytest.mark.parametrize("n", [N, 100_000])
@pytest.mark.parametrize(
    "altered",
    [
        lambda where: where.astype(np.float32),
        lambda where: where.round(4),
        lambda where: np.array([(where[0] + 180) % 360 - 180, where[1]]),
        lambda where: np.degrees(np.radians(where)),
    ],
    ids=["single precision", "rounded", "from -180", "through radians"],
)
def test_positions_that_differ_by_rounding_are_refused(n, altered):
    with pytest.raises(catcl.CatclError, match=r"of \[b\] are within an arcsecond of one of \[a\]"):
        warnings_of(sky(n), altered(sky(n))[:, : n // 2])


def test_rounded_positions_need_no_warning_if_ids_match_them():
    assert not warnings_of(sky(N), sky(N).astype(np.float32), (NUMBERS, NUMBERS))


def test_rounded_randoms_are_refused():
    fields = {
        name: catcl.clustering_field(*sky(N, seed), randoms=catcl.randoms(*where))
        for name, seed, where in [("a", 2, sky(9 * N)), ("b", 3, sky(9 * N).round(6))]
    }
    with pytest.raises(catcl.CatclError, match="of the randoms of"):
        catcl.measure(fields, [2, 12, 24], lmax_window=48, covariance="none")


@pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")
def test_chance_neighbours_in_a_deep_field_are_not_reported():
    """At 280 sources a square arcminute, 8% share a cell by chance."""
    first, second = np.random.default_rng(1).uniform(0, 0.1, (2, 2, 10_000))
    fields = {
        "a": catcl.sampled_field(*first, first[0]),
        "b": catcl.sampled_field(*second, first[0]),
    }
    found = catcl.measure(fields, [2, 24], lmax_window=48, covariance="none", decouple=False)
    assert not any("arcsecond" in warning for warning in found.warnings)
