"""The gas cut-off and the clustering of FRB sources, against brute-force integrals."""

import numpy as np
import pytest
from astropy import constants, units
from scipy.integrate import cumulative_trapezoid
from scipy.special import spherical_jn
from theory_support import Z, ccl_cosmology, gaussian

from cosmosis_catcl.theory.spectra import angular_spectra
from cosmosis_catcl.theory.tracers import Physics, number_tracers

BURSTS, LENSES = (Z, Z**2 * np.exp(-Z / 0.15)), gaussian(0.3, 0.05)
TRACERS = number_tracers([("frb", "dispersion_measure", BURSTS), ("lens", "clustering", LENSES)])
CRITICAL = 3 * (70 * units.km / units.s / units.Mpc) ** 2 / (8 * np.pi * constants.G)
ELECTRONS = (CRITICAL * 0.05 / constants.m_p * 1.75 / 2 * units.Mpc).to_value("pc / cm3")


def nuisance(k_cut, source_bias):
    values = {"bin_bias": {"b1": 1.4}, "electron_bias": {"b1": 0.8}}
    if k_cut < np.inf:
        values["electron_bias"]["k_cut"] = k_cut
    return values | ({"frb_sources": {"b1": source_bias, "dm_host": 150}} if source_bias else {})


def responses(cosmology, z, source_bias):
    """How much a direction's mean DM changes with the gas, and with the bursts, in each shell.

    These are finite differences of that mean itself: a sum over shells of bursts, each with the
    electrons in front of it and its host.
    """
    chi = cosmology.comoving_radial_distance(1 / (1 + z))
    bursts, shells = np.interp(z, *BURSTS) * np.gradient(z), 1e-4 * np.eye(len(z))

    def mean(gas, density):
        path = cumulative_trapezoid(ELECTRONS * (1 + z) * (1 + 0.8 * gas), chi, initial=0)
        weights = bursts * (1 + source_bias * density)
        return np.sum(weights * (path + 150 / (1 + z)), axis=-1) / np.sum(weights, axis=-1)

    gas, density = mean(shells, 0) - mean(-shells, 0), mean(0, shells) - mean(0, -shells)
    lenses = np.interp(z, *LENSES) * np.gradient(z)
    return chi, gas / 2e-4, density / 2e-4, 1.4 * lenses / lenses.sum()


@pytest.mark.parametrize(("k_cut", "source_bias"), [(0.5, 0), (np.inf, 1.3), (0.5, 1.3)])
def test_spectra_equal_a_sum_over_shells(k_cut, source_bias):
    cosmology, z, ell = ccl_cosmology(), np.geomspace(1e-5, 3, 1200), np.array([5, 40, 300, 1000])
    chi, gas, density, lenses = responses(cosmology, z, source_bias)
    k = (ell[:, None] + 0.5) / chi
    power = [cosmology.nonlin_matter_power(row, 1 / (1 + x)) for row, x in zip(k.T, z, strict=True)]
    weight = np.transpose(power) / (chi**2 * np.gradient(chi))
    fields = np.array([gas * np.exp(-k / k_cut) + density, lenses + 0 * k])
    expected = np.einsum("alz,blz,lz->abl", fields, fields, weight)
    actual = angular_spectra(cosmology, TRACERS, 1000, nuisance(k_cut, source_bias))[..., ell]
    autos = np.einsum("aal->al", expected)
    assert np.max(np.abs(actual - expected) / np.sqrt(autos * autos[:, None])) < 2e-3


def test_both_terms_equal_the_bessel_integral():
    cosmology, z = ccl_cosmology(matter_power_spectrum="linear"), np.linspace(1e-4, 1.45, 1500) ** 2
    chi, gas, density, lenses = responses(cosmology, z, 1.3)
    k = np.r_[np.geomspace(1e-4, 0.004, 40), np.arange(0.0045, 0.25, 5e-4)]
    shells = spherical_jn(4, k[:, None] * chi) * cosmology.growth_factor(1 / (1 + z))
    fields = np.array([shells @ gas * np.exp(-k / 0.03) + shells @ density, shells @ lenses])
    integrand = fields * fields[:, None] * k**2 * cosmology.linear_matter_power(k, 1.0)
    actual = angular_spectra(cosmology, TRACERS, 4, nuisance(0.03, 1.3), Physics(l_limber=10))
    np.testing.assert_allclose(actual[..., 4], 2 / np.pi * np.trapezoid(integrand, k), rtol=5e-3)
