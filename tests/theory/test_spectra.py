"""Spectra against pyccl, and against the defining integrals done by brute force."""

import numpy as np
import pyccl
import pytest
from astropy import constants, units
from scipy.integrate import cumulative_trapezoid, simpson
from scipy.interpolate import Akima1DInterpolator
from scipy.special import spherical_jn
from theory_support import BIASES, NUISANCE, NZ, Z, ccl_cosmology, ccl_spectra, ccl_tracer, gaussian

from cosmosis_catcl.errors import CatclError
from cosmosis_catcl.sphere.alm import alm_size, cross_spectra
from cosmosis_catcl.sphere.points import tangents
from cosmosis_catcl.sphere.transforms import project
from cosmosis_catcl.theory.spectra import angular_spectra
from cosmosis_catcl.theory.tracers import Physics, number_tracers

ELL = np.array([2, 3, 7, 19, 41, 97, 233, 541, 1301, 2999])


def our_spectra(cosmology, nz, nuisance, ell, **physics):
    kinds = {"source": "shear", "lens": "clustering", "frb": "dispersion_measure"}
    kinds |= {"quasar": "proper_motion", "kappa": "cmb_convergence"}
    tracers = number_tracers((name, kinds[name.split("_")[0]], nz[name]) for name in nz)
    cl = angular_spectra(cosmology, tracers, max(ell), nuisance, Physics(**physics))[..., ell]
    return {(a, b): cl[i, j] for i, a in enumerate(nz) for j, b in enumerate(nz)}


def largest_error(actual, expected):
    """The largest error in units of sqrt(C_aa C_bb)."""
    return max(
        np.max(np.abs(actual[a, b] - cl) / np.sqrt(expected[a, a] * expected[b, b]))
        for (a, b), cl in expected.items()
    )


@pytest.mark.parametrize("rsd", [False, True])
def test_three_by_two_point_spectra_equal_pyccl(rsd):
    cosmology = ccl_cosmology()
    expected = ccl_spectra(cosmology, NZ, NUISANCE, ELL, rsd=rsd)
    assert largest_error(our_spectra(cosmology, NZ, NUISANCE, ELL, rsd=rsd), expected) < 5e-4


@pytest.mark.filterwarnings("ignore:CCL does not properly use")
@pytest.mark.parametrize("omega_k", [-0.1, 0.1])
def test_curvature_and_dark_energy_equal_pyccl(omega_k):
    changes = {"Omega_k": omega_k, "w0": -0.8, "wa": -0.4, "m_nu": 0.2}
    fresh = ccl_cosmology.__wrapped__(**changes)  # so that no distances are computed yet
    expected = ccl_spectra(ccl_cosmology(**changes), NZ, NUISANCE, ELL)
    assert largest_error(our_spectra(fresh, NZ, NUISANCE, ELL), expected) < 1e-3


def test_coarse_kids_distributions_equal_pyccl_on_the_same_curve_finely_sampled(shared_data):
    # On the table itself, pyccl's default lensing kernel is 1% low in the first bin.
    coarse, fine = {}, {}
    for name, tomographic in {"source_0": 1, "source_1": 5, "lens_0": 2, "lens_1": 3}.items():
        left, n = np.loadtxt(shared_data / f"kids1000_TOMO{tomographic}_Nz.asc").T
        z = np.linspace(0.001, 6.5, 2600)
        coarse[name] = left + 0.025, n
        fine[name] = z, np.nan_to_num(Akima1DInterpolator(*coarse[name])(z))
    expected = ccl_spectra(ccl_cosmology(), fine, NUISANCE, ELL[3:])
    assert largest_error(our_spectra(ccl_cosmology(), coarse, NUISANCE, ELL[3:]), expected) < 1e-3


def direct_limber(z, n, ell):
    """Clustering with a bias of 1.4, as a plain sum over redshift."""
    cosmology, a = ccl_cosmology(), 1 / (1 + z)
    hubble = cosmology.h_over_h0(a) * 0.7 / 2997.92458
    chi = cosmology.comoving_radial_distance(a)
    power = [cosmology.nonlin_matter_power((ell + 0.5) / r, x) for r, x in zip(chi, a, strict=True)]
    return np.trapezoid(np.transpose(power) * hubble * (1.4 * n / np.trapezoid(n, z) / chi) ** 2, z)


def test_interpolation_follows_the_wiggles_of_a_thin_bin_at_every_multipole():
    ell, (z, n) = np.arange(4097), gaussian(0.5, 0.015)
    actual = our_spectra(ccl_cosmology(), {"lens_0": (z, n)}, BIASES, ell)["lens_0", "lens_0"]
    np.testing.assert_allclose(actual, direct_limber(z[80:121], n[80:121], ell), rtol=5e-4)


@pytest.mark.parametrize("l_limber", [0, 1, 2, 3, 4, 17, 10**6])
def test_l_limber_may_fall_anywhere(l_limber):
    nz, ell = {"lens_0": NZ["lens_0"]}, np.arange(30)
    exact, limber, mixed = (
        our_spectra(ccl_cosmology(), nz, BIASES, ell, l_limber=limit)["lens_0", "lens_0"]
        for limit in (30, None, l_limber)
    )
    np.testing.assert_allclose(mixed, np.where(ell < l_limber, exact, limber), rtol=3e-4)


def test_top_hat_bin_equals_a_direct_limber_integral():
    actual = our_spectra(ccl_cosmology(), {"lens_0": ([0.4, 0.5], [1, 1])}, BIASES, ELL)
    expected = direct_limber(np.linspace(0.4, 0.5, 201), np.ones(201), ELL)
    np.testing.assert_allclose(actual["lens_0", "lens_0"], expected, rtol=5e-4)


@pytest.mark.parametrize(("low", "high"), [(0.4, 0.5), (0.9, 0.95)])
def test_distortions_of_a_top_hat_bin_equal_a_direct_limber_integral(low, high):
    # At low l the term in j_(l+1) lies well in front of the bin, with edges as sharp as the bin's.
    cosmology, ell = ccl_cosmology(matter_power_spectrum="linear"), [2, 3, 5, 20]
    nz = {"source_0": NZ["source_0"], "lens_0": ([low, high], [1, 1])}
    actual = our_spectra(cosmology, nz, BIASES, ell, rsd=True)
    z = np.linspace(0.1, 1.5, 140_001)
    a = 1 / (1 + z)
    chi, growth = cosmology.comoving_radial_distance(a), cosmology.growth_factor(a)
    density = ((z > low) & (z < high)) / (high - low) / np.gradient(chi, z) * growth
    velocity = cosmology.growth_rate(a) * density
    source = ccl_tracer(cosmology, "source_0", NZ["source_0"], BIASES)[0].get_kernel(chi)[0]
    for i, nu in enumerate(np.add(ell, 0.5)):
        further = np.interp(chi * (nu + 1) / nu, chi, velocity)
        lens = 1.4 * density + (2 * nu - 0.75) / nu**2 * velocity
        lens -= 2 * nu**0.5 / (nu + 1) ** 1.5 * further
        shear = source * growth * np.sqrt((nu**2 - 0.25) * (nu**2 - 2.25)) / nu**2
        weight = cosmology.linear_matter_power(nu / chi, 1.0) / chi**2
        auto, cross = (np.trapezoid(weight * lens * other, chi) for other in (lens, shear))
        scale = np.sqrt(auto * actual["source_0", "source_0"][i])
        assert actual["lens_0", "lens_0"][i] == pytest.approx(auto, rel=1e-3)
        assert actual["source_0", "lens_0"][i] == pytest.approx(cross, abs=2e-4 * scale)


@pytest.mark.parametrize("width", [0.02, 0.002])
def test_a_thin_slice_equals_the_flat_sky_integral_over_radial_modes(width):
    cosmology, ell = ccl_cosmology(), np.array([60, 150, 600])
    z = 0.4 + width * np.linspace(-0.1005, 1.0995, 1201)
    nz = {"lens_0": (z, 1.0 * (np.abs(z - 0.4 - width / 2) < width / 2))}
    found = our_spectra(cosmology, nz, {"bin_bias": {"b1": 1.0}}, ell, rsd=False, l_limber=2000)
    near, far = cosmology.comoving_radial_distance(1 / np.array([1.4, 1.4 + width]))
    chi, radial = (near + far) / 2, np.linspace(0, 400 / (far - near), 20_001)
    window = np.sinc(radial * (far - near) / 2 / np.pi) ** 2 / (np.pi * chi**2)
    k = np.hypot(radial, (ell[:, None] + 0.5) / chi)
    power = cosmology.nonlin_matter_power(k.ravel(), 1 / (1.4 + width / 2)).reshape(k.shape)
    np.testing.assert_allclose(found["lens_0", "lens_0"], simpson(power * window, x=radial), 5e-3)


def test_cmb_lensing_and_its_crosses_equal_pyccl():
    cosmology, nz = ccl_cosmology(), {name: NZ[name] for name in ("source_0", "lens_0")}
    ell = ELL[2:]  # pyccl drops the kernel's first 60 Mpc, which matter below this
    expected = ccl_spectra(cosmology, nz, BIASES, ell)
    kappa = pyccl.CMBLensingTracer(cosmology, z_source=1100, n_samples=1000)
    others = {name: ccl_tracer(cosmology, name, nz[name], BIASES)[0] for name in nz}
    for name, tracer in (others | {"kappa": kappa}).items():
        expected["kappa", name] = pyccl.angular_cl(cosmology, kappa, tracer, ell)
    assert largest_error(our_spectra(cosmology, nz | {"kappa": None}, BIASES, ell), expected) < 1e-3


class BruteForce:
    """Linear spectra as plain sums over distance and wavenumber, with scipy's Bessel functions."""

    def __init__(self, z_min, z_max, k_max, n_chi=500):
        self.cosmology = cosmology = ccl_cosmology(matter_power_spectrum="linear")
        self.z = np.linspace(z_min, z_max, n_chi)
        self.a = 1 / (1 + self.z)
        self.chi = cosmology.comoving_radial_distance(self.a)
        self.hubble = 70 * cosmology.h_over_h0(self.a)  # km / s / Mpc
        # Even steps that follow the oscillations, turning smoothly logarithmic towards k = 0.
        scale = 3 / self.chi[-1]
        self.k = scale * np.logaddexp(0, np.arange(-6, k_max / scale, 0.2))[:, None]

    def density(self, table):
        n = Akima1DInterpolator(*table)(self.z)
        return n / np.trapezoid(n, self.z)

    def transfer(self, per_redshift):
        return np.trapezoid(per_redshift * self.cosmology.growth_factor(self.a), self.z)

    def spectrum(self, first, second):
        k = self.k[:, 0]
        power = self.cosmology.linear_matter_power(k, 1.0)
        return 2 / np.pi * simpson(k**2 * power * first * second, x=k)


@pytest.mark.parametrize("ell", [1, 2, 5, 30, 120])
def test_proper_motion_equals_the_brute_force_integral(ell):
    nz = {"quasar": gaussian(1.25, 0.08), "lens_0": gaussian(1.2, 0.06)}
    brute = BruteForce(0.85, 1.65, 0.03 + ell / 2000)
    bessel = spherical_jn(ell, brute.k * brute.chi)
    # v = grad(a H f delta / k^2), and its transverse part has E = sqrt(l (l + 1)) / chi of that.
    potential = brute.a * brute.hubble * brute.cosmology.growth_rate(brute.a) / brute.k**2
    velocity = np.sqrt(ell * (ell + 1)) / brute.chi * potential * bessel
    rate = (units.km / units.s / units.Mpc * units.rad).to(units.mas / units.yr)
    weighted = rate * brute.density(nz["quasar"]) * velocity / brute.chi
    motion = brute.transfer(weighted / (1 + brute.z))
    galaxies = brute.transfer(1.4 * brute.density(nz["lens_0"]) * bessel)
    actual = our_spectra(brute.cosmology, nz, BIASES, [ell], proper_motion_distance="luminosity")
    assert actual["quasar", "quasar"] / brute.spectrum(motion, motion) == pytest.approx(1, abs=5e-4)
    assert actual["quasar", "lens_0"] / brute.spectrum(motion, galaxies) == pytest.approx(
        1, abs=5e-4
    )
    comoving = our_spectra(brute.cosmology, nz, BIASES, [ell])
    expected = brute.spectrum(brute.transfer(weighted), brute.transfer(weighted))
    assert comoving["quasar", "quasar"] / expected == pytest.approx(1, abs=5e-4)


def test_the_estimator_gives_a_gradient_the_e_mode_that_the_theory_assumes():
    # The gradient of cos(theta) flows north, into the peak: E = +sqrt(l (l + 1)) times the scalar.
    theta, weight = np.polynomial.legendre.leggauss(4)
    loc = np.array([(np.arccos(t), p) for t in theta for p in np.arange(4) * np.pi / 2])
    weight = np.repeat(weight, 4) * np.pi / 2
    flow = np.array([basis[:, 2] for basis in tangents(loc)])
    scalar = project(weight * np.cos(loc[:, 0])[None], 0, loc, 1, threads=1)
    vector = project(weight * flow, 1, loc, 1, threads=1)
    assert vector.shape == (2, alm_size(1))
    ratio = cross_spectra(scalar, vector)[0, :, 1] / cross_spectra(scalar, scalar)[0, 0, 1]
    np.testing.assert_allclose(ratio, [np.sqrt(2), 0], atol=1e-5)


def electrons_per_mpc():
    """The mean dispersion measure of a Mpc today, in pc / cm^3."""
    critical = 3 * (70 * units.km / units.s / units.Mpc) ** 2 / (8 * np.pi * constants.G)
    return (critical * 0.05 / constants.m_p * 1.75 / 2 * units.Mpc).to_value("pc / cm3")


BURSTS = {"frb": (Z, Z**2 * np.exp(-Z / 0.15))}
ELECTRON_BIAS = {"electron_bias": {"b1": 0.8}}


def fraction_beyond(z):
    tail = cumulative_trapezoid(BURSTS["frb"][1], Z, initial=0)
    return np.interp(z, Z, 1 - tail / tail[-1])


def test_dispersion_measure_equals_the_limber_integral():
    cosmology, z = ccl_cosmology(), np.geomspace(1e-6, 3, 1500)
    chi, ell = cosmology.comoving_radial_distance(1 / (1 + z)), np.array([0, 1, 2, 10, 77, 1000])
    kernel = 0.8 * electrons_per_mpc() * (1 + z) * fraction_beyond(z)
    power = [
        cosmology.nonlin_matter_power((ell + 0.5) / r, 1 / (1 + x))
        for r, x in zip(chi, z, strict=True)
    ]
    expected = np.trapezoid(np.transpose(power) * (kernel / chi) ** 2, chi)
    actual = our_spectra(cosmology, BURSTS, ELECTRON_BIAS, ell)["frb", "frb"]
    np.testing.assert_allclose(actual, expected, rtol=2e-3)


@pytest.mark.parametrize("ell", [0, 1, 4])
def test_dispersion_measure_without_limber_equals_the_brute_force_integral(ell):
    brute = BruteForce(1e-6, 1.6, 0.02, n_chi=6000)
    brute.k = np.geomspace(1e-4, 0.2, 250)[:, None]
    kernel = (
        0.8
        * electrons_per_mpc()
        * (1 + brute.z)
        * fraction_beyond(brute.z)
        * 299792.458
        / brute.hubble
    )
    transfer = brute.transfer(kernel * spherical_jn(ell, brute.k * brute.chi))
    # What lies beyond the last wavenumber is near by, where the kernel is flat.
    k = np.geomspace(0.2, 500, 100)
    flat = np.trapezoid(spherical_jn(ell, x := np.linspace(0, 300 * np.pi, 30_001)), x)
    tail = np.trapezoid(brute.cosmology.linear_matter_power(k, 1.0), k)
    expected = (
        brute.spectrum(transfer, transfer)
        + 2 / np.pi * (0.8 * electrons_per_mpc() * flat) ** 2 * tail
    )
    actual = our_spectra(brute.cosmology, BURSTS, ELECTRON_BIAS, [ell], l_limber=10)["frb", "frb"]
    assert actual == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("ell", [0, 1, 2, 21])
def test_clustering_with_distortions_without_limber_equals_the_brute_force_integral(ell):
    brute = BruteForce(0.13, 0.57, 0.06, n_chi=400)
    x = brute.k * brute.chi
    bessel = spherical_jn(ell, x)
    second = (ell * (ell + 1) / x**2 - 1) * bessel - 2 / x * spherical_jn(ell, x, True)
    rate = brute.cosmology.growth_rate(brute.a)
    transfer = brute.transfer(brute.density(NZ["lens_0"]) * (1.4 * bessel - rate * second))
    actual = our_spectra(
        brute.cosmology, {"lens_0": NZ["lens_0"]}, BIASES, [ell], l_limber=40, rsd=True
    )
    assert actual["lens_0", "lens_0"] == pytest.approx(brute.spectrum(transfer, transfer), rel=2e-4)


def test_non_limber_joins_limber_at_l_limber_and_follows_pyccl_below():
    cosmology, ell = ccl_cosmology(), np.array([5, 12, 49, 50, 300])
    nz = {name: NZ[name] for name in ("source_0", "lens_0")}
    actual, limber = (
        our_spectra(cosmology, nz, NUISANCE, ell, l_limber=50),
        our_spectra(cosmology, nz, NUISANCE, ell),
    )
    expected = ccl_spectra(
        cosmology, nz, NUISANCE, ell[:3], l_limber=100, fkem_Nchi=1000, fkem_chi_min=1e-2
    )
    assert largest_error({pair: cl[:3] for pair, cl in actual.items()}, expected) < 1e-2
    assert largest_error({pair: cl[:3] for pair, cl in limber.items()}, expected) > 1e-1
    for pair, cl in limber.items():
        np.testing.assert_allclose(actual[pair][3:], cl[3:], rtol=2e-4)


@pytest.mark.parametrize(
    ("table", "message"),
    [((Z, 0 * Z), "positive integral"), ((Z[::-1], Z), "increase"), ((Z, Z * np.nan), "finite")],
)
def test_an_impossible_distribution_is_refused_by_name(table, message):
    with pytest.raises(CatclError, match=f"source_0: .*{message}"):
        number_tracers([("source_0", "shear", table)])
