"""The transform on the rings that a footprint crosses, against direct sums and ducc0's own."""

import ducc0
import numpy as np
import pytest
from estimator_support import projector
from hypothesis import given
from hypothesis import strategies as st

from cosmosis_catcl.sphere import patches
from cosmosis_catcl.sphere.alm import m_start
from cosmosis_catcl.sphere.parallel import sort, threaded
from cosmosis_catcl.sphere.patches import RingPatches, faster_patches
from cosmosis_catcl.sphere.points import locate
from cosmosis_catcl.sphere.transforms import EPSILON, project

#: Boxes of (least RA, greatest RA, least dec, greatest dec).
FOOTPRINTS = {
    "two stripes, one across RA = 0": [(129, 238, -4, 4), (-30, 53, -36, -26)],
    "both poles": [(0, 360, 80, 90), (10, 50, -90, -85)],
    "mirrored fields": [(20, 30, 30, 35), (25, 40, -35, -30)],
    "a whole ring": [(0, 360, -2, 1)],
    "one position": [(360, 360, 12, 12)],
    "the whole sky": [(0, 360, -90, 90)],
}


def scatter(boxes, n, rng):
    """Positions in the boxes, their corners included."""
    corners = [(ra, dec) for box in boxes for ra in box[:2] for dec in box[2:]]
    inside = [rng.uniform(box[::2], box[1::2], (n, 2)) for box in boxes]
    return rng.permutation(np.vstack([corners, *inside])).T


def whole_sphere(values, spin, loc, lmax):
    return ducc0.sht.adjoint_synthesis_general(
        map=values, spin=spin, lmax=lmax, loc=loc, epsilon=1e-11
    )


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("spin", range(4))
@pytest.mark.parametrize("name", FOOTPRINTS)
def test_patches_equal_a_direct_sum(name, spin):
    rng, lmax = np.random.default_rng(spin), 120
    ra, dec = scatter(FOOTPRINTS[name], 30, rng)
    values = rng.normal(size=(2 if spin else 1, len(ra)))
    alm = RingPatches(locate(ra, dec), lmax, EPSILON, 1).spread(values, spin).coefficients()
    for ell in (spin, 37, lmax):
        expected = np.einsum("emcn,cn->em", projector(spin, ell, ra, dec), values)[:, ell:]
        assert_close(alm[:, [m_start(m, lmax) + ell - m for m in range(ell + 1)]], expected)


def spans(low, high):
    return st.lists(st.floats(low, high).map(lambda x: x + 0.0), min_size=2, max_size=2).map(sorted)


@given(
    boxes=st.lists(st.tuples(spans(-360, 360), spans(-90, 90)), min_size=1, max_size=4),
    n=st.integers(0, 40),
    spin=st.integers(0, 4),
    lmax=st.integers(4, 200),
)
def test_any_footprint_equals_the_whole_sphere(boxes, n, spin, lmax):
    rng = np.random.default_rng(n)
    loc = locate(*scatter([(*ra, *dec) for ra, dec in boxes], n, rng))
    values = rng.normal(size=(2 if spin else 1, len(loc)))
    found = RingPatches(loc, lmax, EPSILON, 1).spread(values, spin).coefficients()
    assert_close(found, whole_sphere(values, spin, loc, lmax))


@pytest.mark.parametrize("spin", [0, 1])
def test_points_on_the_edges_of_cells_and_of_the_sphere(spin):
    theta = [0, np.pi, *(patches.CELL_SIZE[0] * np.array([100, 101, 256]))]
    phi = [0, 2 * np.pi, *(patches.CELL_SIZE[1] * np.array([40, 41, 42]))]
    for loc in np.array(np.meshgrid(theta, phi)).T:
        values = np.random.default_rng(1).normal(size=(1 + spin, len(loc)))
        loc = loc.copy()
        found = RingPatches(loc, 300, EPSILON, 1).spread(values, spin).coefficients()
        assert_close(found, whole_sphere(values, spin, loc, 300))


@pytest.mark.parametrize("spin", [0, 2])
def test_a_survey_takes_few_rings_and_gives_the_same_in_batches(spin, monkeypatch):
    monkeypatch.setattr(patches, "BATCH", 70_000)
    rng, lmax = np.random.default_rng(2), 800
    loc = locate(*scatter(FOOTPRINTS["two stripes, one across RA = 0"], 100_000, rng))
    values = rng.normal(1, size=(len(loc), 2 if spin else 1)).T
    found = faster_patches(loc, len(values), lmax, EPSILON, 2)
    assert len(found.rings) < lmax / 3 and len(found.patches) > 3
    assert found._two_at_once()
    assert_close(project(values, spin, loc, lmax, threads=2), whole_sphere(values, spin, loc, lmax))


def test_an_isolated_source_that_the_sample_misses_is_transformed():
    rng, lmax = np.random.default_rng(3), 800
    loc = locate(*scatter([(10, 40, -5, 5)], 20_000, rng))
    loc[1] = 2.5, 4.0
    values = np.zeros((1, len(loc)))
    values[0, 1] = 1
    assert len(faster_patches(loc, 1, lmax, EPSILON, 1).patches) == 2
    assert_close(project(values, 0, loc, lmax, threads=1), whole_sphere(values, 0, loc, lmax))


@pytest.mark.parametrize(("name", "lmax"), [("the whole sky", 4096), ("a whole ring", 64)])
def test_the_whole_sphere_is_kept_where_it_is_faster(name, lmax):
    loc = locate(*scatter(FOOTPRINTS[name], 5000, np.random.default_rng(4)))
    assert faster_patches(loc, 2, lmax, EPSILON, 1) is None


@pytest.mark.parametrize("point", [(-0.001, 1), (3.15, 1), (1, -0.001), (1, 6.3)])
def test_a_point_off_the_sphere_is_refused(point):
    with pytest.raises(ValueError, match="must lie"):
        RingPatches(np.array([point]), 100, EPSILON, 1)


@given(count=st.integers(0, 30), threads=st.integers(1, 4))
def test_threads_keep_the_order_and_read_only_a_little_ahead(count, threads):
    drawn = []
    items = (drawn.append(i) or i for i in range(count))
    results = [(square, len(drawn)) for square in threaded(lambda i: i * i, items, threads)]
    assert [square for square, _ in results] == [i * i for i in range(count)]
    assert all(ahead <= i + 2 * threads + 1 for i, (_, ahead) in enumerate(results))


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("size", [0, 7, 300_001])
def test_sorting_on_threads_sorts(size, threads):
    keys = np.random.default_rng(5).integers(0, size + 1, size, np.uint64)
    np.testing.assert_array_equal(sort(keys.copy(), threads), np.sort(keys))
