"""Evolving bias, counterterms and galaxies in cold matter, against pyccl and CAMB."""

from functools import cache
from itertools import product

import camb
import numpy as np
import pyccl
import pytest
from cosmosis.datablock import DataBlock
from theory_support import BIASES, COSMOLOGY, Z, ccl_cosmology, gaussian

from cosmosis_catcl.fit.cosmology.derived import SolvedCosmology
from cosmosis_catcl.plugin.block import UniverseReader, write_cosmology
from cosmosis_catcl.theory.emulator.model import point_of
from cosmosis_catcl.theory.emulator.residuals import Tables
from cosmosis_catcl.theory.exact.solution import solve
from cosmosis_catcl.theory.parameters import Method, canonical
from cosmosis_catcl.theory.spectra import angular_spectra
from cosmosis_catcl.theory.tracers import Physics, number_tracers

ELL = np.array([20, 150, 600])
NZ = {"lens_0": gaussian(0.55, 0.05), "lens_1": gaussian(0.65, 0.06), "source_1": gaussian(1, 0.2)}
KINDS = {"lens_0": "clustering", "lens_1": "clustering", "source_1": "shear"}
LENS_0, LENS_1, SOURCE = range(3)


def ours(nuisance, cosmology=None, **physics):
    tracers = number_tracers((name, kind, NZ[name]) for name, kind in KINDS.items())
    cosmology = cosmology or ccl_cosmology()
    return angular_spectra(cosmology, tracers, 600, BIASES | nuisance, Physics(**physics))[..., ELL]


def counts(cosmology, name, bias):
    return pyccl.NumberCountsTracer(cosmology, dndz=NZ[name], bias=(Z, bias + 0 * Z), has_rsd=False)


def projected(cosmology, first, second, power):
    """Limber's integral of `power`(k, z) by pyccl."""
    a, log_k = np.linspace(0.24, 1, 40), np.linspace(-8, 4, 400)
    table = np.log([power(np.exp(log_k), 1 / one - 1) for one in a])
    spectrum = pyccl.Pk2D(a_arr=a, lk_arr=log_k, pk_arr=table)
    return pyccl.angular_cl(cosmology, first, second, ELL, p_of_k_a=spectrum)


def test_evolving_bias_equals_pyccl_s_with_that_table():
    cosmology, found = ccl_cosmology(), ours({"bias_evolution": {"alpha_2": 6.0}})
    growth = cosmology.growth_factor(1 / 1.65) / cosmology.growth_factor(1 / (1 + Z))
    lens = counts(cosmology, "lens_1", 1.8 * growth**6)
    source = pyccl.WeakLensingTracer(cosmology, dndz=NZ["source_1"])
    constant = ours({})
    for index, other in ((LENS_1, lens), (SOURCE, source)):
        expected = pyccl.angular_cl(cosmology, lens, other, ELL)
        np.testing.assert_allclose(found[LENS_1, index], expected, rtol=1e-3)
        assert np.abs(constant[LENS_1, index] / expected - 1).max() > 5e-3
    np.testing.assert_allclose(found[LENS_0, LENS_0], constant[LENS_0, LENS_0], rtol=1e-6)


@pytest.mark.parametrize("others", [{}, {"nonlinear_bias": {"b2_1": 0.5, "bk2_1": 0.3}}])
def test_each_counterterm_enters_only_its_own_spectra(others):
    cosmology = ccl_cosmology()
    plain = ours(others)
    added = ours(others | {"counterterms": {"auto_1": 3.0, "cross_1": -2.0}}) - plain
    lens = counts(cosmology, "lens_0", 1.0)
    partners = {
        LENS_0: (3.0, lens),
        LENS_1: (-2.0, counts(cosmology, "lens_1", 1.8)),
        SOURCE: (-2.0, pyccl.WeakLensingTracer(cosmology, dndz=NZ["source_1"])),
    }

    def power(k, z):
        return (k / 0.7) ** 2 * cosmology.nonlin_matter_power(k, 1 / (1 + z)) / 2

    for index, (coefficient, other) in partners.items():
        expected = -coefficient * projected(cosmology, lens, other, power)
        np.testing.assert_allclose(added[LENS_0, index], expected, rtol=1e-3)
    assert np.abs(added / plain)[1:, 1:].max() < 1e-6


@cache
def camb_ratio(mass, species):
    """P_cb / P_m as a function of k and z."""
    settings = camb.set_params(
        H0=70, ombh2=0.0245, omch2=0.1225, mnu=mass, num_massive_neutrinos=species, WantCls=False
    )
    settings.set_matter_power(redshifts=[3.5, 2, 1, 0.5, 0], kmax=2, silent=True)
    results, units = (
        camb.get_transfer_functions(settings),
        {"hubble_units": False, "k_hunit": False},
    )
    cold, total = (
        results.get_matter_power_interpolator(nonlinear=False, var1=name, var2=name, **units)
        for name in ("delta_nonu", "delta_tot")
    )
    return lambda k, z: cold.P(z, np.minimum(k, 2)) / total.P(z, np.minimum(k, 2))


def test_galaxies_trace_camb_s_cold_matter_and_lensing_all_matter():
    options = {"m_nu": 0.3, "mass_split": "equal", "transfer_function": "boltzmann_camb"}
    cosmology, ratio = ccl_cosmology(**options), camb_ratio(0.3, 3)
    found, total = ours({}, cosmology, cold_matter=True), ours({}, cosmology)
    lens = counts(cosmology, "lens_1", 1.8)
    source = pyccl.WeakLensingTracer(cosmology, dndz=NZ["source_1"])
    for index, other, exponent in ((LENS_1, lens, 1), (SOURCE, source, 0.5)):

        def power(k, z, exponent=exponent):
            return cosmology.nonlin_matter_power(k, 1 / (1 + z)) * ratio(k, z) ** exponent

        expected = projected(cosmology, lens, other, power)
        np.testing.assert_allclose(found[LENS_1, index], expected, rtol=2.5e-3)
        assert expected[-1] / total[LENS_1, index, -1] > 1 + 0.035 * exponent
    np.testing.assert_allclose(found[SOURCE, SOURCE], total[SOURCE, SOURCE], rtol=1e-6)


def test_the_exact_emulated_and_block_s_cosmologies_have_camb_s_cold_matter():
    method, k = Method(mass_split="single", camb_k_max=1.0), np.geomspace(1e-3, 1, 20)
    p = canonical(COSMOLOGY | {"omega_m": 0.3066, "mnu": 0.3}, method)
    exact = solve(p, method)
    tables = Tables(
        method, exact.universe.linear.z, exact.universe.linear.k, exact.universe.growth.z
    )
    emulated = tables.join(tables.baseline(p), point_of(tables, p, exact).residuals)
    write_cosmology(block := DataBlock(), SolvedCosmology(p, emulated))
    read = UniverseReader(needs_baryons=False, needs_linear=False)(block)
    for universe, z in product((exact.universe, emulated.universe, read), (0, 1, 3)):
        found = universe.cold_over_total(k, np.array(z)) ** 2
        np.testing.assert_allclose(found, camb_ratio(0.3, 1)(k, z), rtol=2.5e-3)
