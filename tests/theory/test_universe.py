"""The tables of a cosmology, against the closed forms of a matter-dominated universe."""

import numpy as np

from cosmosis_catcl.theory.universe import Growth, Power

Z, K = np.linspace(0, 3, 20), np.geomspace(1e-3, 10, 30)


def power_law(k, z):
    return k**-1.5 / (1 + z) ** 2


POWER = Power(Z, K, power_law(K, Z[:, None]))


def test_beyond_its_table_the_power_is_a_power_law_that_grows_as_in_the_matter_era():
    k, z = np.array([1e-5, 0.2, 500]), np.array([[0.7], [9.0]])
    np.testing.assert_allclose(POWER(k, z), power_law(k, z), rtol=1e-9)


def test_growth_taken_from_the_power_is_the_scale_factor_with_a_rate_of_one():
    z = np.array([0, 0.7, 9.0])
    factor, rate = Growth.from_power(POWER)(z)
    np.testing.assert_allclose(factor, 1 / (1 + z), rtol=1e-9)
    np.testing.assert_allclose(rate, 1, rtol=1e-9)
