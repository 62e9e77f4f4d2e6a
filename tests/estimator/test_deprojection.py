"""Removing a mean or templates leaves window x spectrum the expectation, in the first bin too."""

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
from cosmosis_catcl.estimator import weighted_points
from cosmosis_catcl.sphere.grid import as_spin_2

pytestmark = pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")
EDGES = [1, 4, 8, 12]
EXACT = {"lmax_window": 14, "lmax_mask": 25, "covariance": "none"}


def remover(points, templates):
    """The matrix that takes weighted values to their residuals after a weighted fit."""
    modes = np.array(templates).reshape(len(templates), points.y.size).T
    weighted = modes * np.tile(points.mask, len(points.y))[:, None]
    return np.eye(points.y.size) - weighted @ np.linalg.solve(modes.T @ weighted, modes.T)


@pytest.mark.parametrize(
    ("spins", "shared"), [((0, 0), False), ((2, 2), False), ((0, 2), True), ((2, 1), True)], ids=str
)
@pytest.mark.parametrize("n_templates", [0, 1])
def test_windows_equal_the_dense_projector(spins, shared, n_templates):
    rng = np.random.default_rng(6)
    positions = (scatter(rng, 40), np.arange(40)) if shared else ()
    fields, points, removers = {}, [], []
    for name, spin in zip("ab", spins, strict=True):
        p, x = random_points(rng, 40, spin, *positions)
        templates = [rng.normal(size=x.shape) + np.sin(np.radians(p.dec))][:n_templates]
        means = [np.outer(row, np.ones(40)) for row in np.eye(len(x))]
        fields[name] = catcl.sampled_field(
            p.ra, p.dec, x, spin=spin, weight=p.mask, subtract_mean=True, templates=templates
        )
        points.append(p)
        removers.append(remover(p, [*means, *templates]))
    spectrum = catcl.measure(fields, EDGES, pairs=[("a", "b")], **EXACT)["a", "b"]
    a, b = points
    inverse = direct_measurement(a, b, EDGES, 14)[2]
    forms = np.tensordot(inverse, removers[0].T @ binned_forms(a, b, EDGES) @ removers[1])
    for ell in range(15):
        expected = np.tensordot(forms, signal_kernel(a, b, ell), axes=([2, 3], [1, 2]))
        for i, measured in enumerate(names(a, b)):
            for j, true in enumerate(names(a, b)):
                window = spectrum.windows[measured, true][:, ell]
                np.testing.assert_allclose(window, expected[i, :, j], atol=1e-5)


@pytest.mark.parametrize("dec", [(-35, 5), (60, 78)])
def test_the_mean_shear_has_one_transform_from_the_mask_and_from_the_sources(dec, monkeypatch):
    rng = np.random.default_rng(8)
    ra, dec, weight = (rng.uniform(*ends, 300) for ends in ((0, 200), dec, (0.5, 2)))
    field = catcl.shear_field(ra, dec, rng.normal(0.1, 0.3, (2, 300)), weight=weight)
    expected, calls = catcl.measure({"a": field}, EDGES, **EXACT)["a", "a"], []
    monkeypatch.setattr(weighted_points, "POINTS_PER_MODE", 0)
    monkeypatch.setattr(weighted_points, "as_spin_2", lambda *a: calls.append(a) or as_spin_2(*a))
    found = catcl.measure({"a": field}, EDGES, **EXACT)["a", "a"]
    assert len(calls) == 1
    for key, window in expected.windows.items():
        np.testing.assert_allclose(found.windows[key], window, atol=1e-6)
    np.testing.assert_allclose(found.bandpowers["EE"], expected.bandpowers["EE"], rtol=1e-5)


def exact_mean(points, covariance, **options):
    """The expected bandpowers: a quadratic form's mean is its sum over a square root's columns."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors[:, values > 1e-9 * values.max()] * values[values > 1e-9 * values.max()] ** 0.5
    total = 0
    for column in root.T:
        x = column.reshape(points.y.shape) / points.mask
        field = catcl.sampled_field(
            points.ra, points.dec, x, spin=points.spin, weight=points.mask, **options
        )
        result = catcl.measure({"a": field}, EDGES, threads=1, **EXACT)
        total = total + result.data_vector
    return total, result["a", "a"]


@pytest.mark.parametrize(("spin", "size"), [(0, 120), (2, 60)])
@pytest.mark.parametrize("part", ["signal", "noise"])
def test_expectation_is_window_times_spectrum(spin, size, part):
    rng = np.random.default_rng(7)
    p, x = random_points(rng, size, spin, scatter(rng, size, dec_min=30))
    template = np.broadcast_to(np.cos(np.radians(p.ra)), x.shape)
    spectrum = 1 / (np.arange(7) + 1.0) ** 2 * (part == "signal")
    covariance = sum(signal_kernel(p, p, ell)[0] * power for ell, power in enumerate(spectrum))
    if part == "noise":
        variance = (1.1 + np.sin(np.radians(p.ra))) / p.mask
        covariance = np.diag(np.tile(p.mask**2 * variance, len(x)))
    mean, result = exact_mean(p, covariance, subtract_mean=True, templates=[template])
    expected = np.concatenate(list(result.convolve({names(p, p)[0]: spectrum}).values()))

    _, windows, inverse = direct_measurement(p, p, EDGES, 6 + 5)
    h = remover(p, [*(np.outer(row, np.ones(size)) for row in np.eye(len(x))), template])
    forms = np.tensordot(inverse, binned_forms(p, p, EDGES))
    uncorrected = np.tensordot(forms, h @ covariance @ h.T) - windows[:, :, 0, :7] @ spectrum
    assert np.abs(mean - expected).max() < 0.05 * np.abs(uncorrected).max()


@pytest.mark.parametrize("spin", [0, 2])
def test_subtracting_the_mean_of_uniform_noise_leaves_no_bias(spin):
    """Residuals hold (n - 1) / n of the noise at every source, so the correction is exact."""
    rng, size = np.random.default_rng(8), 15
    p, _ = random_points(rng, size, spin)
    p.mask = np.ones(size)
    mean, _ = exact_mean(p, np.eye(p.y.size), subtract_mean=True)
    noise_bias = 4 * np.pi / size
    assert np.abs(mean).max() < 1e-5 * noise_bias
