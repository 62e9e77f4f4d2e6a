"""What the estimator promises: no noise bias, no preferred direction, the right signs."""

import healpy
import numpy as np
import pytest
from estimator_support import scatter, unit_vectors
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import cosmosis_catcl as catcl
from cosmosis_catcl.mocks.sky import draw_alms, sample_field, sky_model
from cosmosis_catcl.sphere.points import locate

pytestmark = pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")
EDGES = [3, 8, 14, 20]
QUICK = {"lmax_window": 24, "lmax_mask": 43, "covariance": "none", "threads": 1}


def bandpowers(field, edges=EDGES, **options):
    return catcl.measure({"a": field}, edges, **QUICK | options).data_vector


@pytest.mark.parametrize("spin", [0, 1, 2])
@pytest.mark.parametrize("size", [1e-6, 1, 1e4])
def test_white_noise_leaves_bandpowers_unbiased(spin, size):
    """The rows of a Hadamard matrix have exactly the mean and covariance of white noise."""
    rng, n = np.random.default_rng(1), 31 if not spin else 15
    ra, dec = scatter(rng, n)
    weight, signal = rng.uniform(0.5, 2, n), rng.normal(size=(2 if spin else 1, n))
    sigma = size * rng.uniform(0.2, 3, signal.shape)
    signs = np.array([[(-1) ** (i & j).bit_count() for j in range(1, 32)] for i in range(32)])

    def measured(values):
        return bandpowers(catcl.sampled_field(ra, dec, values, spin=spin, weight=weight))

    noisy = [measured(signal + sigma * row[: sigma.size].reshape(sigma.shape)) for row in signs]
    # The tolerance follows the bias that self-pairs would leave, down to the signal's rounding.
    noise_bias = 4 * np.pi * np.mean(np.sum((weight * sigma) ** 2, axis=1)) / weight.sum() ** 2
    noiseless = measured(signal)
    tolerance = 1e-5 * noise_bias + 5e-13 * np.abs(noiseless).max()
    assert tolerance < 0.1 * noise_bias
    assert np.abs(np.mean(noisy, axis=0) - noiseless).max() < tolerance


def local_axes(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    south = np.stack([np.sin(dec) * np.cos(ra), np.sin(dec) * np.sin(ra), -np.cos(dec)], axis=1)
    return south, np.stack([-np.sin(ra), np.cos(ra), 0 * ra], axis=1)


def turned(ra, dec, values, spin, rotation):
    """The catalog after a rotation of the sky."""
    new = healpy.vec2ang(rotation.apply(unit_vectors(ra, dec)), lonlat=True)
    rotated_south = rotation.apply(local_axes(ra, dec)[0])
    along, across = (np.sum(rotated_south * axis, axis=1) for axis in local_axes(*new))
    if spin:
        complex_values = (values[0] + 1j * values[1]) * (along + 1j * across) ** spin
        values = [complex_values.real, complex_values.imag]
    return *new, values


@settings(max_examples=20)
@given(st.integers(0, 3), st.integers(0, 2**32))
def test_rotating_the_catalog_changes_nothing(spin, seed):
    rng = np.random.default_rng(seed)
    catalog = *scatter(rng, 200), rng.normal(size=(2 if spin else 1, 200))
    results = [
        catcl.measure({"a": catcl.sampled_field(*each, spin=spin)}, EDGES, **QUICK)
        for each in (catalog, turned(*catalog, spin, Rotation.from_quat(rng.normal(size=4))))
    ]
    for before, after in [
        [result.data_vector for result in results],
        [np.array(list(result["a", "a"].windows.values())) for result in results],
    ]:
        assert np.abs(after - before).max() < 1e-5 * np.abs(before).max()


@settings(max_examples=15)
@given(st.floats(-20, 20), st.floats(-20, 20), st.floats(-1e4, 1e4), st.integers(0, 2**32))
def test_units_order_and_a_subtracted_offset_change_nothing(log_weight, log_value, offset, seed):
    rng = np.random.default_rng(seed)
    ra, dec = scatter(rng, 80)
    values, weight, order = rng.normal(size=80), rng.uniform(0.5, 2, 80), rng.permutation(80)
    plain = bandpowers(catcl.dispersion_measure_field(ra, dec, values, weight=weight))
    field = catcl.dispersion_measure_field(
        ra[order] - 360,
        dec[order],
        (values[order] + offset) * 10**log_value,
        weight=weight[order] * 10**log_weight,
    )
    error = bandpowers(field) / 100**log_value - plain
    assert np.abs(error).max() < 1e-5 * np.abs(plain).max()


@pytest.mark.parametrize("kind", ["shear", "infall"])
def test_a_pattern_round_a_galaxy_correlates_positively_with_e_alone(kind):
    rng = np.random.default_rng(2)
    ra, dec = healpy.pix2ang(32, np.arange(12288), lonlat=True)
    centre = unit_vectors(70.0, 25.0)
    south, east = (axis @ centre for axis in local_axes(ra, dec))
    profile = np.exp(-((np.arccos(unit_vectors(ra, dec) @ centre) / 0.12) ** 2))
    if kind == "shear":  # stretched at right angles to the direction of the galaxy
        shape = -profile * (south + 1j * east) ** 2
        field = catcl.shear_field(ra, dec, [shape.real, shape.imag])
    else:
        field = catcl.proper_motion_field(ra, dec, [profile * east, -profile * south])
    galaxies = 70 + rng.normal(0, 1e-3, 5), 25 + rng.normal(0, 1e-3, 5)
    density = catcl.clustering_field(*galaxies, completeness=np.ones(12), integral_constraint=False)
    found = catcl.measure({"g": density, "f": field}, EDGES, pairs=[("g", "f")], **QUICK)
    e, b = found["g", "f"].bandpowers.values()
    assert np.all(e > 0)
    assert np.abs(b).max() < 1e-3 * e.max()


def test_default_windows_predict_every_bin_within_two_percent():
    """45,000 sources on two stripes with a fifth in holes, against windows to seven times lmax."""
    import pyccl

    rng = np.random.default_rng(3)
    north = rng.random(60_000) < 0.5
    ra = np.where(north, rng.uniform(155, 215, 60_000), rng.uniform(-30, 40, 60_000))
    dec = np.where(north, rng.uniform(-4, 4, 60_000), rng.uniform(-35, -27, 60_000))
    kept = np.flatnonzero(
        (rng.random(12 * 128**2) > 0.2)[healpy.ang2pix(128, ra, dec, lonlat=True)]
    )
    field = catcl.shear_field(ra[kept[:45_000]], dec[kept[:45_000]], np.ones((2, 45_000)))
    cosmology = pyccl.CosmologyVanillaLCDM(transfer_function="eisenstein_hu")
    z, ell = np.linspace(0, 2, 100), np.geomspace(2, 3600, 40)
    tracer = pyccl.WeakLensingTracer(cosmology, dndz=(z, np.exp(-((z - 0.8) ** 2) / 0.08)))
    logs = np.log(pyccl.angular_cl(cosmology, tracer, tracer, ell))
    spectrum = {"EE": np.exp(np.interp(np.log(np.arange(3585).clip(2)), np.log(ell), logs))}

    def predicted(**limits):
        result = catcl.measure({"a": field}, range(2, 513, 30), covariance="none", **limits)
        return result["a", "a"].convolve(spectrum)["EE"]

    true = predicted(lmax_window=3584, lmax_mask=4096)
    assert np.abs(predicted() / true - 1).max() < 0.02
    assert predicted(lmax_window=511)[-1] / true[-1] < 0.9


def test_unclustered_sources_on_a_coarse_selection_function_give_zero(shared_data):
    rng = np.random.default_rng(4)
    selection = healpy.read_map(shared_data / "sel_quaia.fits")
    ra, dec = scatter(rng, 1_000_000, dec_min=-90)
    kept = (
        rng.random(len(ra)) * selection.max() < selection[healpy.ang2pix(64, ra, dec, lonlat=True)]
    )
    field = catcl.clustering_field(ra[kept], dec[kept], completeness=selection)
    result = catcl.measure({"a": field}, range(1, 402, 20), covariance="analytic")
    pulls = result.data_vector / np.sqrt(np.diag(result.covariance))
    assert np.abs(pulls).max() < 3.5
    assert 0.4 < np.mean(pulls**2) < 1.8


def mean_pull(draw, spectrum, skies, edges):
    """Of the first bin: the mean of bandpower less window x spectrum, over its error."""
    residuals = []
    for _ in range(skies):
        result = catcl.measure({"a": draw()}, edges, **QUICK)["a", "a"]
        residuals.append((result.bandpowers["00"] - result.convolve({"00": spectrum})["00"])[0])
    return np.mean(residuals) / np.std(residuals) * np.sqrt(skies)


@pytest.mark.parametrize("size", [120, 5000])
@pytest.mark.parametrize("removed", ["mean", "template"])
def test_skies_average_to_window_times_spectrum_with_modes_removed(size, removed, monkeypatch):
    rng = np.random.default_rng(5)
    ra, dec = scatter(rng, size, dec_min=45)
    spectrum = 1 / (1.0 + np.arange(20)) ** 2
    model = sky_model(["a"], {("a", "a"): spectrum}, 19)
    template = np.sin(np.radians(dec)) ** 2
    options = {"subtract_mean": True} if removed == "mean" else {"templates": [template]}
    contaminant = 50 * (1 if removed == "mean" else template)

    def draw():
        values = sample_field(
            draw_alms(model, rng=rng)["a"], 0, locate(ra, dec), noise=0.3, rng=rng
        )
        return catcl.sampled_field(ra, dec, values + contaminant, **options)

    assert abs(mean_pull(draw, spectrum, 100, [0, 6, 14])) < 3
    monkeypatch.setattr("cosmosis_catcl.estimator.bandpowers.affected_bins", lambda *_: 0)
    assert abs(mean_pull(draw, spectrum, 100, [0, 6, 14])) > 5


def test_the_integral_constraint_is_corrected_for_unclustered_sources():
    rng = np.random.default_rng(6)

    def pull(corrected):
        def draw():
            randoms = catcl.randoms(*scatter(rng, 300, dec_min=45))
            sources = scatter(rng, 100, dec_min=45)
            return catcl.clustering_field(*sources, randoms=randoms, integral_constraint=corrected)

        return mean_pull(draw, np.zeros(1), 30, [0, 4, 14])

    assert abs(pull(True)) < 3
    assert pull(False) < -5


def test_fitted_amplitudes_are_those_of_weighted_least_squares():
    rng = np.random.default_rng(7)
    ra, dec = scatter(rng, 300)
    weight, template = rng.uniform(0.5, 2, 300), rng.normal(size=300)
    values = 4 - 2.5 * template + rng.normal(size=300)
    field = catcl.dispersion_measure_field(ra, dec, values, weight=weight, templates=[template])
    slope, mean = np.polyfit(template, values, 1, w=weight**0.5)
    amplitudes = catcl.measure({"a": field}, EDGES, **QUICK).fields["a"].amplitudes
    assert amplitudes == pytest.approx({"mean": mean, "template_1": slope})


@pytest.mark.parametrize("mask", ["randoms", "completeness"])
def test_a_template_map_takes_its_pattern_out_of_the_clustering(mask):
    rng = np.random.default_rng(8)
    template = rng.choice([-1.0, 1.0], 192)
    ra, dec = scatter(rng, 40_000, dec_min=-90)
    kept = rng.random(40_000) < 0.6 + 0.3 * template[healpy.ang2pix(4, ra, dec, lonlat=True)]
    against = catcl.randoms(*scatter(rng, 100_000, -90)) if mask == "randoms" else np.ones(48)
    raw, cleaned = (
        catcl.measure(
            {"a": catcl.clustering_field(ra[kept], dec[kept], templates=maps, **{mask: against})},
            EDGES,
            **QUICK | {"covariance": "analytic"},
        )
        for maps in ([], [template])
    )
    sigma = np.sqrt(np.diag(cleaned.covariance))
    assert np.all(raw.data_vector > 10 * sigma)
    assert np.all(np.abs(cleaned.data_vector) < 3.5 * sigma)
    assert cleaned.fields["a"].amplitudes["template_1"] == pytest.approx(0.5, abs=0.03)


def test_a_beam_is_divided_out_of_a_map():
    ell = np.arange(40)
    beam = np.exp(-ell * (ell + 1) / 600)
    model = sky_model(["a"], {("a", "a"): np.ones(40)}, 39)
    alm = draw_alms(model, rng=np.random.default_rng(9))["a"]
    field = catcl.map_field(healpy.alm2map(healpy.almxfl(alm, beam), 32), beam=beam)
    np.testing.assert_allclose(bandpowers(field, range(3, 21)), healpy.alm2cl(alm)[3:20], rtol=5e-3)


@pytest.mark.parametrize("kind", ["map", "catalog"])
def test_the_area_of_a_polar_cap_is_its_solid_angle(kind):
    if kind == "map":
        cap = healpy.pix2ang(32, np.arange(12288), lonlat=True)[1] > 31
        field, area = catcl.map_field(np.ones(12288), mask=cap), 4 * np.pi * cap.mean()
    else:
        ra, dec = scatter(np.random.default_rng(10), 20_000, dec_min=30)
        field, area = catcl.sampled_field(ra, dec, np.ones(20_000)), np.pi
    found = catcl.measure({"a": field}, EDGES, **QUICK).fields["a"].area
    assert found == pytest.approx(area, rel=0.03)  # the band limit blurs the edge of the cap
