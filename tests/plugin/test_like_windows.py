"""A covariance from elsewhere must have the data's bins, and should have their footprint."""

import warnings

import numpy as np
import pytest
import sacc

import cosmosis_catcl as catcl
from cosmosis_catcl.fit.data.covariance import covariance_from_file, covariance_from_mocks
from cosmosis_catcl.sacc_io.dataset import read_data_set

WIDE, NARROW = [10, 30, 50], list(range(10, 51, 4))
ROWS = np.arange(2)


def measured(path, edges, seed, radius=40, origin="ours"):
    rng = np.random.default_rng(seed)
    height = rng.uniform(np.cos(np.radians(radius)), 1, 3000)
    ra, dec = rng.uniform(0, 360, 3000), np.degrees(np.arcsin(height))
    field = catcl.sampled_field(ra, dec, rng.normal(size=3000))
    with warnings.catch_warnings(action="ignore"):
        result = catcl.measure({"a": field}, edges, lmax_window=100, covariance="none")
    catcl.write_sacc(path, result)
    contents = sacc.Sacc.load(str(path))
    contents.add_covariance(np.eye(len(contents)))
    if origin != "ours":
        contents.metadata = {}
    if origin == "no windows":
        for point in contents.data:
            point.tags = {"ell": point["ell"]}
    contents.save_fits(str(path), overwrite=True)
    return path


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return read_data_set(measured(tmp_path_factory.mktemp("data") / "data.sacc", WIDE, 0))


@pytest.mark.parametrize("origin", ["ours", "another program", "no windows"])
def test_other_bins_with_the_same_centres_are_refused(data, tmp_path, origin):
    path = measured(tmp_path / "narrow.sacc", NARROW, 1, origin=origin)
    with pytest.raises(catcl.CatclError, match=r"narrow.sacc needs the bins .* at l = 19.5"):
        covariance_from_file(data, ROWS, path)
    with pytest.raises(catcl.CatclError, match=r"narrow.sacc needs the bins"):
        covariance_from_mocks(data, ROWS, [path] * 9)


@pytest.mark.parametrize("origin", ["ours", "another program", "no windows"])
def test_other_sources_on_the_same_footprint_raise_no_doubt(data, tmp_path, origin):
    paths = [measured(tmp_path / f"{i}.sacc", WIDE, i, origin=origin) for i in range(1, 7)]
    with warnings.catch_warnings(action="error", category=catcl.CatclWarning):
        assert covariance_from_mocks(data, ROWS, paths).shape == (2, 2)


@pytest.mark.parametrize("origin, radius", [("ours", 34), ("another program", 15)])
def test_another_footprint_gets_a_warning(data, tmp_path, origin, radius):
    path = measured(tmp_path / "small.sacc", WIDE, 1, radius, origin)
    with pytest.warns(catcl.CatclWarning, match="covariance_file: .*small.sacc .* another footpr"):
        covariance_from_file(data, ROWS, path)
