"""Section 4.1. One shear catalog of 25,091,297 sources with shape noise.

Stand-in: a simulated sky on a DES-sized outline replaces the DES-Y3 catalog.
Tests: EE, EB and BB fit the truth within the product's covariance, and the pixel-based EE is
within 1 sigma of ours in every bin.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import cosmosis_catcl as catcl
from cosmosis_catcl.mocks.footprints import ra_dec

from . import catalog, figures, surveys
from .catalog import PAIR
from .checks import Check, consistent
from .pixels import PixelEstimator, binning, squared_window
from .trial import Trial

SHAPE_NOISE = 0.28


def run(trial: Trial) -> Iterator[Check]:
    rng, n = trial.rng, trial.pick(tiny=30_000, default=25_091_297)
    lmax, nside, reach = trial.pick(
        tiny=(127, 128, 191), default=(2047, 2048, 4094), full=(8191, 4096, 12287)
    )
    # Even in sqrt(l), from where a bin holds enough modes for chi-squared to apply.
    steps = np.linspace(30**0.5, (lmax + 1) ** 0.5, trial.pick(tiny=5, default=25, full=33))
    edges = np.concatenate([[2], np.round(steps**2).astype(int)])
    truth = surveys.true_spectrum("shear", 2, surveys.gaussian_nz(0.95, 0.3), reach)
    loc = surveys.positions(surveys.des_like(min(nside, 512), rng), n, rng)
    weight = surveys.shape_weights(n, rng)
    shear = surveys.observe(truth, 2, loc, rng)
    shear += rng.normal(0, SHAPE_NOISE, shear.shape)

    pixels = PixelEstimator(loc, weight, 2, nside, edges, reach=reach, subtract=("field",))
    theirs = pixels.ensemble([pixels.coupled(shear)], truth)
    field = catcl.shear_field(*ra_dec(loc), shear, weight=weight)
    result = catalog.measure(field, edges, lmax_window=reach, covariance="auto")

    expected = result[PAIR].convolve({"EE": truth})
    places = {name: place for _, name, place in result.layout()}
    for name, place in places.items():
        residual = result[PAIR].bandpowers[name] - expected[name]
        yield consistent(name, residual, result.covariance[place, place])

    ours, sigma = catalog.ensemble([result], truth), np.diag(result.covariance)[places["EE"]] ** 0.5
    window = binning(edges, reach) @ squared_window(nside, reach)
    theirs = replace(theirs, measured=theirs.measured / window, expected=theirs.expected / window)
    gap = np.abs(theirs.measured - ours.measured)[0, 0] / sigma
    yield Check("the pixel-based EE agrees", "largest difference / sigma", gap.max(), 1)

    figure, (left, right) = figures.panels(1, 2)
    figures.draw_sources(left, f"{n:,} sources", loc)
    figures.draw_spectra(right, "EE", {"catalog": ours, "pixels / window": theirs}, sigma)
    figure.savefig(trial.figure)
