"""The n(z) of `nz_column` has the integral of n(z)^2 that sets the clustering of its sources."""

import numpy as np
import pytest
from catalogs_support import load, random_columns, write
from scipy.interpolate import Akima1DInterpolator

from cosmosis_catcl.sacc_io.redshifts import on_common_grid

N = 20_000
RNG = np.random.default_rng(1)
UNIFORM = RNG.uniform(size=N)


@pytest.mark.parametrize(
    ("z", "squared"),
    [
        (0.4 + 0.1 * UNIFORM, 10),
        (0.4123 + 0.02 * UNIFORM, 50),
        (0.4123 + 0.002 * UNIFORM, 500),
        (np.r_[0.4123 + 0.002 * UNIFORM[1000:], 2 * UNIFORM[:1000]], 451.3),
        ((0.405 + 0.1 * UNIFORM).round(2), 10),
        (0.4 + 0.1 * np.sqrt(UNIFORM), 40 / 3),
        (np.where(UNIFORM < 0.5, 0.2, 0.533) + 0.1 * UNIFORM, 10),
        (np.r_[0.403 + 0.1 * UNIFORM[1000:], 2 * UNIFORM[:1000]], 9.025 + 0.049),
        (RNG.normal(0.5, 0.01, N), 1 / (0.02 * np.pi**0.5)),
        (RNG.normal(1, 0.2, N), 1 / (0.4 * np.pi**0.5)),
    ],
    ids=[
        "slice",
        "thin",
        "thinner",
        "thinner with outliers",
        "rounded",
        "ramp",
        "two slices",
        "outliers",
        "narrow",
        "broad",
    ],
)
def test_edges_stay_sharp_and_shot_noise_stays_out(tmp_path, z, squared):
    path = write(tmp_path / "a.fits", random_columns(N) | {"z": z})
    broad = np.linspace(0, 2, 101)
    both = {"a": load(path, nz_column="z")[1].nz, "b": (broad, broad * np.exp(-broad))}
    for grid, n in (both["a"], on_common_grid(both)["a"]):
        fine = np.interp(np.arange(10 * len(grid)) / 10, np.arange(len(grid)), grid)
        n = Akima1DInterpolator(grid, n)(fine)
        assert np.trapezoid(n, fine) == pytest.approx(1, abs=1e-3)
        assert np.trapezoid(fine * n, fine) == pytest.approx(z.mean(), abs=1e-4)
        assert np.trapezoid(n**2, fine) == pytest.approx(squared, rel=0.01)
