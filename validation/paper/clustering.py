"""Section 4.4. Lognormal clustering of 0.01 sources per square arcminute, unevenly complete.

Stand-in: a cut at 17 degrees of Galactic latitude replaces the mask of dust and stars.
Tests: the spectrum is unbiased against 50 times as many randoms, and against the map itself.
"""

from collections.abc import Iterator

import healpy
import numpy as np
from matplotlib.figure import SubFigure

import cosmosis_catcl as catcl
from cosmosis_catcl.arrays import FloatArray
from cosmosis_catcl.mocks.footprints import ra_dec
from cosmosis_catcl.mocks.lognormal import lognormal_spectrum
from cosmosis_catcl.mocks.sky import clustered_positions
from cosmosis_catcl.sphere.skymap import SkyMap

from . import catalog, figures, surveys
from .checks import Check, Ensemble, unbiased
from .trial import THREADS, Trial

PER_STERADIAN = 0.01 * (60 * 180 / np.pi) ** 2
RANDOMS_PER_SOURCE = 50
#: Skies in one call, which share the transforms of the randoms or the map.
AT_ONCE = 10


def completeness_map(nside: int, rng: np.random.Generator) -> FloatArray:
    """200 caps of 10 degrees, each from 97% to 100% complete, outside the Galactic plane."""
    completeness = np.ones(12 * nside**2)
    for centre in rng.normal(size=(200, 3)):
        completeness[healpy.query_disc(nside, centre, np.radians(10))] = rng.uniform(0.97, 1)
    return completeness * (surveys.galactic_latitude(nside) > 17)


def draw_map(panel: SubFigure, completeness: FloatArray) -> None:
    ra, dec = np.meshgrid(np.linspace(-180, 180, 721), np.linspace(-90, 90, 361))
    values = completeness[healpy.ang2pix(healpy.get_nside(completeness), -ra, dec, lonlat=True)]
    axes = panel.add_subplot(projection="mollweide", facecolor="0.7")
    mesh = axes.pcolormesh(np.radians(ra), np.radians(dec), np.ma.masked_equal(values, 0))
    panel.colorbar(mesh, orientation="horizontal")
    axes.set(title="Completeness", xticks=[], yticks=[])


def run(trial: Trial) -> Iterator[Check]:
    rng = trial.rng
    lmax, nside, thinning = trial.pick(
        tiny=(33, 16, 1e-3), default=(501, 128, 1), full=(1001, 128, 1)
    )
    edges, reach = np.linspace(2, lmax + 1, trial.pick(tiny=5, default=21)).astype(int), 2 * lmax
    gaussian = surveys.true_spectrum("clustering", 0, surveys.gaussian_nz(0.6, 0.1), reach)
    variance = (2 * np.arange(reach + 1) + 1) @ gaussian / (4 * np.pi)
    truth = lognormal_spectrum(np.pad(gaussian, (0, reach)))
    settings = {"covariance": "none"} | trial.pick(tiny={"lmax_window": reach}, default={})

    completeness = completeness_map(nside, rng)
    footprint = SkyMap.from_array(completeness)
    n = thinning * PER_STERADIAN * 4 * np.pi * completeness.mean()
    points = surveys.positions(completeness, round(RANDOMS_PER_SOURCE * n), rng)
    # As in the paper, the integral constraint is left in against the randoms. It is far below
    # the errors on this much sky, and its correction would transform the randoms for every sky.
    masks = {
        "randoms": {"randoms": catcl.randoms(*ra_dec(points)), "integral_constraint": False},
        "completeness": {"completeness": completeness},
    }
    del points

    spectra, waiting = {option: [] for option in masks}, {}
    for sky in trial.skies(tiny=AT_ONCE, default=2 * AT_ONCE, full=10 * AT_ONCE):
        alm = surveys.draw_alm(gaussian, rng)
        loc = clustered_positions(alm, variance, footprint, n, rng=rng, threads=THREADS)
        waiting[f"sky_{sky}"] = ra_dec(loc)
        if len(waiting) < AT_ONCE:
            continue
        for option, mask in masks.items():
            fields = {k: catcl.clustering_field(*at, **mask) for k, at in waiting.items()}
            result = catcl.measure(fields, edges, pairs=[(k, k) for k in fields], **settings)
            spectra[option] += result.spectra.values()
        waiting.clear()

    ensembles = {}
    for option, found in spectra.items():
        measured = np.array([catalog.rows(spectrum.bandpowers) for spectrum in found])
        expected = np.mean([catalog.expectation(spectrum, truth) for spectrum in found], axis=0)
        ensembles[option] = Ensemble(result.ell, measured, expected)
        yield unbiased(f"clustering against the {option}", ensembles[option])

    figure, (left, right) = figures.panels(1, 2)
    draw_map(left, completeness)
    figures.draw_spectra(right, f"About {n:,.0f} sources a sky", ensembles)
    figure.savefig(trial.figure)
