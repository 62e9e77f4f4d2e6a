"""Error bars against dense algebra written from the definition, and against each other."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from estimator_support import (
    binned_forms,
    direct_measurement,
    names,
    random_points,
    scatter,
    signal_kernel,
)

import cosmosis_catcl as catcl

pytestmark = pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")


@pytest.mark.parametrize("spins", [(0, 2), (2, 1), (2, 2), (3, 0)], ids=str)
@pytest.mark.parametrize("held", [200_000_000, 100_000], ids=["whole", "in passes"])
def test_exact_covariance_equals_the_trace_formula(spins, held, monkeypatch):
    monkeypatch.setattr("cosmosis_catcl.estimator.covariance.exact.HELD_VALUES", held)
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
