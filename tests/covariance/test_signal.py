"""The smoothed signal, against the closed form of the error bars on the whole sky."""

import healpy
import numpy as np
import pytest
from scipy.stats import chi2

import cosmosis_catcl as catcl
from cosmosis_catcl.mocks.sky import draw_alms, sky_model

ELL, EDGES = np.arange(64.0), [2, 6, 12, 24, 48]
SPECTRA = {
    "turning over, as lensing does": (ELL + 1) ** 0.8 / (1 + (ELL / 12) ** 2),
    "levelling off": (ELL + 10) ** -2.5,
    "steep": (ELL + 1) ** -3,
    "a pure power law": ELL.clip(1) ** -4 * (ELL > 1),
}


@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_error_bars_at_the_lowest_multipoles_are_right_on_average(spectrum):
    # Each multipole takes every one of 20 quantiles of its scatter, which makes the mean precise.
    rng, modes = np.random.default_rng(0), 2 * ELL + 1
    quantiles = rng.permuted(np.tile((np.arange(20)[:, None] + 0.5) / 20, 64), axis=0)
    white = sky_model(["a"], {("a", "a"): 1 + 0 * ELL}, 63)

    def draw(quantile):
        alm, power = draw_alms(white, rng=rng)["a"], spectrum * chi2.ppf(quantile, modes) / modes
        alm = healpy.almxfl(alm, np.sqrt(power / healpy.alm2cl(alm).clip(1e-30)))
        return {"a": catcl.map_field(healpy.alm2map(alm, 32))}

    skies = list(map(draw, quantiles))
    workspace = catcl.Workspace(skies[0], EDGES, covariance="analytic", lmax_window=63, threads=1)
    errors = [np.diag(workspace.measure(sky).covariance) ** 0.5 for sky in skies]
    variance = np.add.reduceat(2 * spectrum**2 / (2 * ELL + 1), EDGES)[:-1] / np.diff(EDGES) ** 2
    np.testing.assert_allclose(np.mean(errors, axis=0), variance**0.5, rtol=0.15)
