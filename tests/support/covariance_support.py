"""Skies and measures of error for the tests of the covariance."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from estimator_support import scatter

import cosmosis_catcl as catcl
from cosmosis_catcl.mocks.sky import draw_alms, sample_field, sky_model
from cosmosis_catcl.sphere.points import locate

SPECTRUM = np.exp(-((np.arange(120) / 70) ** 2)) / (np.arange(120) + 10.0) ** 2
SETTINGS = {"ell_edges": [2, 9, 19, 35], "lmax_window": 120, "lmax_mask": 165}


def correlation(covariance):
    sigma = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sigma, sigma)


def sigma_error(found, expected):
    return np.abs(np.sqrt(np.diag(found) / np.diag(expected)) - 1)


def sky_fields(spins, size, noise, seed=0, **options):
    """Fields that sample one signal at overlapping sets of sources."""
    rng = np.random.default_rng(seed)
    ra, dec = scatter(rng, size + 100 * len(spins), dec_min=45)
    alm = draw_alms(sky_model(["a"], {("a", "a"): SPECTRUM}, 119), rng=rng)["a"]
    fields = {}
    for i, (name, spin) in enumerate(zip("abc", spins, strict=False)):
        at = ra[100 * i :][:size], dec[100 * i :][:size]
        values = sample_field(alm, spin, locate(*at), noise=noise, rng=rng)
        weight = rng.uniform(0.5, 1.5, size)
        fields[name] = catcl.sampled_field(*at, values, spin=spin, weight=weight, **options)
    return fields, dict.fromkeys(combinations_with_replacement(fields, 2), SPECTRUM)


@pytest.fixture
def never_exact(monkeypatch):
    monkeypatch.setattr("cosmosis_catcl.covariance.gaussian.AUTO_OPERATIONS", 0)
