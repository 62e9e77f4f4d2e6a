"""A large measurement, whose B modes are stored compactly, against the same one stored whole."""

from dataclasses import replace

import numpy as np
import pytest
import sacc
from job_support import columns

import cosmosis_catcl as catcl
from cosmosis_catcl.errors import CatclError
from cosmosis_catcl.report import statistics
from cosmosis_catcl.sacc_io.dataset import read_data_set, write_prediction
from cosmosis_catcl.sacc_io.rewriting import copy_with_bandpowers

pytestmark = pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")
Z = np.linspace(0, 2, 201)
NZ = dict.fromkeys(["lens", "near", "far"], (Z, Z**2 * np.exp(-4 * Z)))
E_TYPES = ["galaxy_shear_cl_ee", "galaxy_shearDensity_cl_e", "galaxy_density_cl"]


def measure():
    """The lens comes first, so that the file reverses its pairs with shear."""
    r, g, *shapes = (columns(n, seed=n) for n in (2000, 500, 600, 700))
    randoms = catcl.randoms(r["ra"], r["dec"])
    fields = {"lens": catcl.clustering_field(g["ra"], g["dec"], randoms=randoms)}
    for name, t in zip(("near", "far"), shapes, strict=True):
        fields[name] = catcl.shear_field(t["ra"], t["dec"], [t["e1"] / 50, t["e2"] / 50])
    options = {"lmax_window": 300, "covariance": "analytic", "non_gaussian": "ssc"}
    return catcl.measure(fields, [2, 8, 14, 20, 30], nz=NZ, **options)


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    """The folder of the files, and the measurement as a small one and as a large one."""
    folder, small = tmp_path_factory.mktemp("compact"), measure()
    catcl.write_sacc(folder / "whole.sacc", small, nz=NZ)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cosmosis_catcl.covariance.parity.LARGE_POINTS", 10)
        for name in ("compact.sacc", "compact.h5"):
            catcl.write_sacc(folder / name, small, nz=NZ)
        return folder, small, measure()


def b_modes(measurement):
    return np.repeat([name.count("B") for _, name, _ in measurement.layout()], 4)


def difference(found, expected):
    sigma = np.sqrt(np.diag(expected))
    return np.abs((found - expected) / np.outer(sigma, sigma)).max()


def test_a_large_covariance_lacks_only_the_correlations_between_parities(both):
    _, small, large = both
    odd = b_modes(small) == 1
    assert difference(large.covariance, small.covariance * (odd == odd[:, None])) < 1e-3
    even = np.ix_(~odd, ~odd)
    assert difference(large.covariance[even], small.covariance[even]) < 1e-9
    assert not large.covariance[np.ix_(odd, ~odd)].any()


@pytest.mark.parametrize("name", ["compact.sacc", "compact.h5"])
def test_it_reads_back_with_its_windows_and_its_b_modes(both, name):
    folder, small, _ = both
    found, odd = catcl.read_sacc(folder / name).measurement, b_modes(small) == 1
    np.testing.assert_array_equal(found.data_vector, small.data_vector)
    assert difference(found.covariance, small.covariance * (odd == odd[:, None])) < 3e-4
    for pair, spectrum in small.spectra.items():
        assert found[pair].windows.keys() == spectrum.windows.keys()
        peak = np.abs(next(iter(spectrum.windows.values()))).max(axis=1, keepdims=True)
        for key, window in spectrum.windows.items():
            assert np.abs((found[pair].windows[key] - window) / peak).max() < 2e-7


def test_sacc_alone_finds_the_same_e_modes_in_both_files(both):
    files = [sacc.Sacc.load(str(both[0] / name)) for name in ("compact.sacc", "whole.sacc")]
    compact, whole = files
    whole.keep_indices(np.sort(np.concatenate([whole.indices(name) for name in E_TYPES])))
    np.testing.assert_array_equal(compact.mean, whole.mean)
    np.testing.assert_array_equal(compact.covariance.covmat, whole.covariance.covmat)
    for rows in np.arange(24).reshape(-1, 4):
        windows = (file.get_bandpower_windows(rows).weight for file in files)
        np.testing.assert_allclose(*windows, rtol=1e-7)


def test_the_null_tests_are_those_of_the_whole_file(both):
    found = []
    for name in ("compact.sacc", "whole.sacc"):
        data = read_data_set(both[0] / name)
        joint, single = statistics.null_tests(data, data.values, data.covariance)
        found.append({test.name: test.value for test in joint + single})
    assert found[0] == pytest.approx(found[1], rel=1e-3)


def test_b_modes_follow_the_cuts_and_names_given_with_sacc(both, tmp_path):
    path, edited = both[0] / "compact.sacc", tmp_path / "edited.sacc"
    file, whole = sacc.Sacc.load(str(path)), read_data_set(path)
    file.remove_selection(ell__lt=8)
    file.remove_tracers(["near"])
    file.rename_tracer("far", "distant")
    file.save_fits(str(edited))
    found = read_data_set(edited)
    kept = [block for block in whole.blocks if "near" not in block.pair]
    rows = np.concatenate([block.rows[1:] for block in kept])
    np.testing.assert_array_equal(found.values, whole.values[rows])
    assert difference(np.array(found.covariance), whole.covariance_of(rows)) < 1e-12
    for block, before in zip(found.blocks, kept, strict=True):
        for true, window in before.windows.items():
            np.testing.assert_array_equal(block.windows[true], window[1:])
    file.remove_tracers(["catcl_compact"])
    file.save_fits(str(edited), overwrite=True)
    with pytest.raises(CatclError, match="catcl_compact has been removed"):
        read_data_set(edited)


def test_copies_and_predictions_keep_the_b_modes(both, tmp_path):
    path, small = both[0] / "compact.sacc", both[1]
    data, rows = read_data_set(path), np.arange(20, 60)
    doubled = {
        pair: replace(one, bandpowers={name: 2 * each for name, each in one.bandpowers.items()})
        for pair, one in small.spectra.items()
    }
    copy_with_bandpowers(path, tmp_path / "copy.sacc", replace(small, spectra=doubled), {})
    copy = read_data_set(tmp_path / "copy.sacc")
    np.testing.assert_array_equal(copy.values, 2 * data.values)
    np.testing.assert_array_equal(copy.covariance, data.covariance)
    write_prediction(tmp_path / "model.sacc", data, rows, data.values[rows])
    found = read_data_set(tmp_path / "model.sacc").covariance_of(np.arange(40))
    assert difference(found, data.covariance_of(rows)) < 1e-12


def test_a_fit_of_b_modes_is_that_of_the_whole_file(both):
    values = {
        "cosmological_parameters": {
            "omega_m": 0.3, "sigma_8": 0.8, "omega_b": 0.05, "h0": 0.7, "n_s": 0.96,
        }
    }  # fmt: skip
    options = {
        "cosmology": {"transfer_function": "eisenstein_hu"},
        "theory": {"data_types": ["galaxy_shear_cl_bb"], "scale_cuts": "typed"},
    }
    compact, whole = (
        catcl.Fit(both[0] / name, values, **options) for name in ("compact.sacc", "whole.sacc")
    )
    np.testing.assert_allclose(compact.predict(), whole.predict(), rtol=1e-3)
    assert compact.chi2() == pytest.approx(whole.chi2(), rel=1e-3)
