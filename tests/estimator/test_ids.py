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


def test_masked_ids_are_refused():
    with pytest.raises(catcl.CatclError, match="ids: holds masked"):
        measured(NUMBERS, np.ma.masked_less(NUMBERS, 0))
