import numpy as np
import pytest

from cosmosis_catcl.sphere import transform_cache
from cosmosis_catcl.sphere.transforms import project


@pytest.fixture
def check(monkeypatch):
    """A function that checks one cached transform, and says whether it had to be computed."""
    calls, cache = [], transform_cache.TransformCache(1)
    monkeypatch.setattr(
        transform_cache, "project", lambda *a, **k: calls.append(a) or project(*a, **k)
    )

    def computed(*arguments):
        before, expected = len(calls), project(*arguments, threads=1)
        found = cache.project(*arguments)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * np.abs(expected).max())
        return len(calls) > before

    return computed


def test_only_a_multiple_at_the_same_points_is_reused(check):
    rng = np.random.default_rng(1)
    loc, values = rng.uniform(0, 3, (40, 2)), rng.normal(size=(2, 40))
    assert check(values, 2, loc, 12)
    assert not check(-3e-50 * values, 2, loc, 12)
    assert not check(7 * values, 2, loc, 5)
    assert check(values, 2, loc, 13)
    assert check(values, 1, loc, 12)
    assert check(values, 2, loc[::-1], 12)
    assert check(values + 1e-5, 2, loc, 12)
    assert check(0 * values, 2, loc, 12)
    assert check(values[:, :0], 2, loc[:0], 12)


def test_the_cache_drops_old_transforms_beyond_its_size(check, monkeypatch):
    monkeypatch.setattr(transform_cache, "KEPT", 2000)
    loc, first, second = np.ones((2, 2)), np.array([[1.0, 2]]), np.array([[1.0, 3]])
    found = [check(values, 0, loc, 12) for values in (first, first, second, first)]
    assert found == [True, False, True, True]
