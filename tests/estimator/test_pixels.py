"""The window of the pixels into which a completeness map is split."""

import healpy
import numpy as np
from estimator_support import unit_vectors
from scipy.special import eval_legendre

from cosmosis_catcl.estimator.pixels import pixel_window


def test_the_pixel_window_is_the_mean_of_legendre_polynomials_over_the_pixels():
    nside, split = 8, 16

    def centres(resolution):
        pixels = np.arange(12 * resolution**2)
        return unit_vectors(*healpy.pix2ang(resolution, pixels, nest=True, lonlat=True))

    inside = centres(nside * split).reshape(-1, split**2, 3)
    cosines = np.einsum("pi,pki->pk", centres(nside), inside)
    expected = [eval_legendre(ell, cosines).mean() for ell in range(2 * nside + 1)]
    error = np.abs(pixel_window(nside, 2 * nside) / expected - 1)
    assert error[: nside + 1].max() < 2e-3  # pixels are split until Nside reaches the last bin
    assert error.max() < 1e-2
