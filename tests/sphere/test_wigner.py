"""Wigner d and its sums, against Jacobi polynomials."""

import numpy as np
import pytest
from estimator_support import small_d
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import eval_legendre

from cosmosis_catcl.estimator.bins import Bins
from cosmosis_catcl.estimator.coupling import coupling_rows
from cosmosis_catcl.sphere import wigner
from cosmosis_catcl.sphere.wigner import Quadrature, correlations, legendre_spectra, wigner_sums


@given(m=st.integers(0, 5), n=st.integers(0, 5), lmax=st.integers(0, 40), degree=st.integers(0, 30))
def test_sums_equal_those_of_jacobi_polynomials(m, n, lmax, degree):
    theta = Quadrature.exact_to(degree).theta
    functions = np.random.default_rng(degree).normal(size=(2, len(theta)))
    table = np.array([small_d(ell, min(m, n), max(m, n), theta) for ell in range(lmax + 1)])
    found = wigner_sums(functions, m, n, theta, lmax)
    np.testing.assert_allclose(found, functions @ table.T, atol=1e-11)


@pytest.mark.parametrize(("m", "n"), [(0, 0), (3, 0), (2, 2), (50, 49)])
def test_the_recurrence_holds_across_blocks_to_high_multipoles(m, n, monkeypatch):
    theta = Quadrature.exact_to(20).theta
    monkeypatch.setattr(wigner, "BLOCK_VALUES", 131 * 6)
    found = wigner_sums(np.eye(len(theta)), m, n, theta, 5000)
    for ell in (*range(125, 190), 4999, 5000):
        np.testing.assert_allclose(found[:, ell], small_d(ell, n, m, theta), atol=1e-10)


@given(lmax=st.integers(0, 300), spare=st.integers(0, 3))
def test_correlations_are_legendre_series_and_can_be_undone(lmax, spare):
    nodes, ell = Quadrature.exact_to(2 * lmax + spare), np.arange(lmax + 1)
    spectra = np.random.default_rng(lmax).normal(size=(1 + spare, lmax + 1))
    xi = correlations(spectra, nodes.theta)
    table = eval_legendre(ell[:, None], np.cos(nodes.theta))
    np.testing.assert_allclose(xi, spectra * (2 * ell + 1) / (4 * np.pi) @ table, atol=1e-8)
    np.testing.assert_allclose(legendre_spectra(xi, nodes, lmax), spectra, atol=1e-9)


def test_angles_that_are_not_mirrored_are_refused():
    with pytest.raises(ValueError, match="symmetric"):
        wigner_sums(np.ones((1, 2)), 0, 0, np.array([0.1, 0.2]), 3)


def test_masks_couple_together_as_they_do_alone():
    first, second = np.random.default_rng(1).normal(size=(2, 41))
    masks = np.array([first, second, 1e-9 * first, 0 * first, -second, first + 1e-7, 3 * second])
    bins = Bins(np.array([2, 9, 21]))
    for mask, rows in zip(masks, coupling_rows(masks, (2, 1), bins, 30), strict=True):
        alone = coupling_rows(mask[None], (2, 1), bins, 30)[0]
        np.testing.assert_allclose(rows, alone, rtol=0, atol=1e-11 * np.abs(alone).max())
