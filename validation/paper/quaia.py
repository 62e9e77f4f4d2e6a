"""Section 4.2. Noiseless proper motions of 342,971 quasars at 1 < z < 1.5, to l = 360.

Stand-in: a selection that fades towards the Galactic plane replaces the Quaia positions.
Tests: EE and BB are unbiased, and the pixel-based estimator is not.
"""

from collections.abc import Iterator

import numpy as np

import cosmosis_catcl as catcl
from cosmosis_catcl.mocks.footprints import ra_dec

from . import catalog, figures, surveys
from .checks import Check, biased, unbiased
from .pixels import PixelEstimator
from .trial import Trial


def run(trial: Trial) -> Iterator[Check]:
    rng = trial.rng
    n, lmax, nside = trial.pick(tiny=(2000, 44, 16), default=(342_971, 360, 128))
    edges = np.linspace(1, lmax + 1, trial.pick(tiny=5, default=25)).astype(int)
    settings = trial.pick(tiny={"lmax_window": 2 * lmax, "lmax_mask": 3 * lmax}, default={})
    nz = (np.abs(surveys.REDSHIFTS - 1.25) < 0.25).astype(float)
    truth = surveys.true_spectrum("proper_motion", 1, nz, trial.pick(tiny=2 * lmax, default=1024))
    loc = surveys.positions(np.clip((surveys.galactic_latitude(64) - 8) / 20, 0, 1), n, rng)
    ra, dec = ra_dec(loc)

    pixels = PixelEstimator(loc, np.ones(n), 1, nside, edges)
    results, pixelised = [], []
    for _ in trial.skies(tiny=24, default=100, full=100):
        south, east = motion = surveys.observe(truth, 1, loc, rng)
        field = catcl.proper_motion_field(ra, dec, [east, -south])
        results.append(catalog.measure(field, edges, **settings))
        pixelised.append(pixels.coupled(motion))

    ours, theirs = catalog.ensemble(results, truth), pixels.ensemble(pixelised, truth)
    yield unbiased("the catalog estimator", ours)
    yield biased("the pixel-based estimator", theirs.less(ours))

    figure, (left, right) = figures.panels(1, 2)
    figures.draw_sources(left, f"{n:,} quasars", loc)
    figures.draw_spectra(right, r"EE, in (mas / yr)$^2$", {"catalog": ours, "pixels": theirs})
    figure.savefig(trial.figure)
