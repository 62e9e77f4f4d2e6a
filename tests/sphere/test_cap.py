"""Small footprints turned to the pole, against direct sums and the whole sphere."""

import ducc0
import numpy as np
import pytest
from estimator_support import projector
from footprint_support import CENTRES, patch
from hypothesis import given
from hypothesis import strategies as st

from cosmosis_catcl.estimator.bins import Bins
from cosmosis_catcl.estimator.coupling import coupling_rows, exact_within
from cosmosis_catcl.sphere import alm as harmonics
from cosmosis_catcl.sphere import transforms
from cosmosis_catcl.sphere.cap import SPHERE, Cap, enclosing_cap
from cosmosis_catcl.sphere.points import locate, rotate, rotate_values, unit_vectors
from cosmosis_catcl.sphere.tilt import tilted_sphere
from cosmosis_catcl.sphere.transforms import project
from cosmosis_catcl.sphere.wigner import Quadrature


def cap_round(*parts, spin=2):
    return enclosing_cap(lambda: parts, spin, 10_000, lambda item: [item])


def rotation(cap):
    (cos_t, cos_p), (sin_t, sin_p) = np.cos(cap.centre), np.sin(cap.centre)
    tilt = np.array([[cos_t, 0, -sin_t], [0, 1, 0], [sin_t, 0, cos_t]])
    return tilt @ np.array([[cos_p, sin_p, 0], [-sin_p, cos_p, 0], [0, 0, 1]])


@pytest.mark.parametrize("spin", range(4))
@pytest.mark.parametrize("where", CENTRES)
def test_turned_spectra_equal_a_direct_sum(where, spin):
    rng, lmax = np.random.default_rng(spin), 150
    ra, dec = np.c_[patch(rng, 30, CENTRES[where], 4), CENTRES[where]]
    values, loc = rng.normal(size=(2 if spin else 1, len(ra))), locate(ra, dec)
    cap = cap_round(loc, spin=spin)
    alm = project(values, spin, loc, lmax, threads=1, cap=cap)
    assert alm.shape[-1] < 0.45 * harmonics.alm_size(lmax)
    found = harmonics.cross_spectra(alm, alm, cap)
    for ell in (spin, 37, lmax):
        direct = np.einsum("emcn,cn->em", projector(spin, ell, ra, dec), values)
        expected = (direct @ direct.conj().T).real / (2 * ell + 1)
        assert np.abs(found[..., ell] - expected).max() < 1e-6 * found.max()


@given(
    centre=st.tuples(st.floats(0, 360), st.floats(-90, 90)),
    radius=st.floats(0, 14),
    n=st.integers(1, 40),
    spin=st.sampled_from([0, 1, 2, 3, 11]),
    lmax=st.integers(11, 300),
)
def test_any_cap_holds_all_the_coefficients_of_its_turned_points(centre, radius, n, spin, lmax):
    rng = np.random.default_rng(n)
    loc = locate(*patch(rng, n, centre, radius))
    values, cap = rng.normal(size=(2 if spin else 1, n)), cap_round(loc, spin=spin)
    matrix = rotation(cap) if cap.is_small else np.eye(3)
    turned = {"map": rotate_values(values, spin, loc, matrix), "loc": rotate(loc, matrix)}
    expected = ducc0.sht.adjoint_synthesis_general(**turned, spin=spin, lmax=lmax, epsilon=1e-11)
    found = project(values, spin, loc, lmax, threads=1, cap=cap)
    found = np.pad(found, ((0, 0), (0, expected.shape[1] - found.shape[1])))
    assert np.abs(found - expected).max() < 1e-6 * np.abs(expected).max()


@pytest.mark.parametrize("spin", [0, 2])
def test_batches_and_threads_change_nothing(spin, monkeypatch):
    rng = np.random.default_rng(1)
    loc, values = locate(*patch(rng, 70_000, (0, 30), 2)), rng.normal(size=(1 + spin // 2, 70_000))
    cap = cap_round(loc)
    whole = project(values, spin, loc, 400, threads=2, cap=cap)
    monkeypatch.setattr(transforms, "BATCH", 9000)
    parts = project(values, spin, loc, 400, threads=1, cap=cap)
    assert np.abs(parts - whole).max() < 1e-6 * np.abs(whole).max()


def test_the_cap_is_tight_and_does_not_depend_on_how_points_are_divided():
    loc = locate(*patch(np.random.default_rng(2), 5000, (359.5, -40), 3))
    cap = cap_round(loc)
    assert cap == cap_round(loc[:0], *np.array_split(loc[::-1], 37))
    angles = np.arccos(unit_vectors(loc) @ rotation(cap)[2])
    assert angles.max() <= cap.radius < np.radians(3.1)


def test_a_wide_footprint_is_not_turned_and_not_read_to_its_end():
    parts = iter([locate([0, 90], [0, 0]), locate([1], [1])])
    assert enclosing_cap(lambda: parts, 0, 10_000, lambda item: [item]) == SPHERE
    assert len(list(parts)) == 1


def test_only_points_without_values_may_lie_outside_the_cap():
    loc = locate([10, 11, 190], [5, 5, -5])
    cap, values = cap_round(loc[:2]), np.array([[1.0, 2, 0], [3, 4, 0]])
    found = project(values, 2, loc, 200, threads=1, cap=cap)
    expected = project(values[:, :2], 2, loc[:2], 200, threads=1, cap=cap)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    with pytest.raises(ValueError, match="within the cap"):
        project(values + 1, 2, loc, 200, threads=1, cap=cap)


def test_coefficients_of_a_cap_are_cut_filtered_and_made_real():
    rng = np.random.default_rng(3)
    loc, values = locate(*patch(rng, 50, (30, 30), 5)), rng.normal(size=(2, 50))
    cap = cap_round(loc)
    long, short = (project(values, 2, loc, lmax, threads=1, cap=cap) for lmax in (300, 140))
    np.testing.assert_allclose(harmonics.truncate(long, 140, cap), short, atol=1e-5)
    weights = 1 / np.arange(1.0, 302)
    modes = harmonics.to_real(harmonics.filtered(long, weights, cap), cap)
    assert modes.shape == (2, harmonics.modes_below(301, cap))
    starts = [harmonics.modes_below(ell, cap) for ell in range(301)]
    power = np.trace(harmonics.cross_spectra(long, long, cap)) * (2 * np.arange(301) + 1)
    np.testing.assert_allclose(
        np.add.reduceat(modes**2, starts, 1).sum(0), power * weights**2, 1e-4
    )
    back = harmonics.from_real(modes / harmonics.per_mode(weights, cap), cap)
    assert np.abs(back - long).max() < 1e-3 * np.abs(long).max()


def test_coefficients_are_not_mistaken_for_those_of_another_cap():
    with pytest.raises(ValueError, match="fit no lmax"):
        harmonics.band_limit(np.zeros(harmonics.alm_size(500, Cap(radius=0.1))))


@pytest.mark.parametrize(
    ("spins", "n", "shortened"),
    [((0, 0), 30_000, True), ((0, 2), 30_000, True), ((2, 2), 30_000, True), ((0, 0), 300, False)],
)
def test_coupling_without_the_wide_angles_equals_the_whole_integral(spins, n, shortened):
    """The mask of a few sources needs every angle: its spectrum is still large where it is cut."""
    loc = locate(*patch(np.random.default_rng(4), n, (5, 5), 1))
    cap, bins = cap_round(loc), Bins(np.r_[300, 900, 2500])
    alm = project(np.ones((1, n)), 0, loc, 4000, threads=1, cap=cap)
    mask = harmonics.cross_spectra(alm, alm, cap)[0] - n / (4 * np.pi)
    within = exact_within(mask[0], bins, 5000, cap.diameter)
    assert (len(Quadrature.exact_to(11_499, within).theta) < 0.6 * 5750) == shortened
    found, expected = (coupling_rows(mask, spins, bins, 5000, end) for end in (within, np.pi))
    assert np.abs(found - expected).max() < 2e-7 * expected.max()


def wide_survey(rng, n):
    """From the equator to dec = -65, where it crosses nearly every ring or its mirror image."""
    return locate(rng.uniform(-40, 60, n), rng.uniform(-65, 0, n))


def test_a_wide_footprint_is_turned_to_cross_fewer_rings_only_where_that_pays():
    loc = wide_survey(np.random.default_rng(5), 3000)
    cap = tilted_sphere(loc, 10**7, 8192)
    assert not cap.is_small
    assert np.ptp(np.abs(90 - np.degrees(rotate(loc, rotation(cap))[:, 0]))) < 55
    assert tilted_sphere(loc, 10**9, 8192) == tilted_sphere(loc, 1000, 1000) == SPHERE
    assert tilted_sphere(locate(np.arange(300), np.arange(300) % 9 - 4), 1000, 8192) == SPHERE


@pytest.mark.parametrize("spin", range(4))
def test_the_whole_sphere_turns_with_its_poles_and_its_new_poles(spin):
    rng, cap = np.random.default_rng(spin), Cap((np.radians(60), np.radians(200)))
    ra, dec = np.c_[patch(rng, 30, (0, 0), 180), (200, 30), (20, -30), (10, 90), (50, -90)]
    values = rng.normal(size=(2 if spin else 1, len(ra)))
    alm = project(values, spin, locate(ra, dec), 40, threads=1, cap=cap)
    direct = np.einsum("emcn,cn->em", projector(spin, 40, ra, dec), values)
    expected = (direct @ direct.conj().T).real / 81
    found = harmonics.cross_spectra(alm, alm, cap)[..., 40]
    assert np.abs(found - expected).max() < 1e-6 * expected.max()
