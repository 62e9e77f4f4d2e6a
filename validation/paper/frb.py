"""Section 4.3. Dispersion measures of 492 fast radio bursts, to l = 180.

Stand-in, without --chime: random positions north of declination -11, denser towards the pole.
Tests: the spectrum is unbiased, and the pixel-based estimator is not.
"""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import cosmosis_catcl as catcl
from cosmosis_catcl.arrays import FloatArray
from cosmosis_catcl.mocks.footprints import pixel_centres, ra_dec
from cosmosis_catcl.sphere.points import locate

from . import catalog, figures, surveys
from .checks import Check, biased, unbiased
from .pixels import PixelEstimator
from .trial import Trial


def read_chime(path: Path) -> FloatArray:
    """The position of each distinct source in the CSV file of CHIME/FRB Catalog 1."""
    sources = {}
    with path.open(newline="") as file:
        try:
            for row in csv.DictReader(file):
                name = row["tns_name" if row["repeater_name"] == "-9999" else "repeater_name"]
                sources.setdefault(name, (float(row["ra"]), float(row["dec"])))
            ra, dec = np.transpose(list(sources.values()))
            return locate(ra, dec)
        except (KeyError, TypeError, ValueError, csv.Error, catcl.CatclError):
            raise ValueError(
                f"--chime: {path} is not CHIME/FRB Catalog 1, a CSV file with the columns "
                "tns_name, repeater_name, ra and dec"
            ) from None


def run(trial: Trial) -> Iterator[Check]:
    rng, loc = trial.rng, trial.bursts
    if loc is None:
        _, dec = ra_dec(pixel_centres(64))
        loc = surveys.positions(np.maximum(dec + 11, 0), 492, rng)
    lmax, nside, width = trial.pick(tiny=(20, 8, 5), default=(180, 64, 15))
    edges, reach = np.arange(1, lmax + 2, width), 3 * lmax
    nz = surveys.REDSHIFTS**2 * np.exp(-surveys.REDSHIFTS / 0.15)
    truth = surveys.true_spectrum("dispersion_measure", 0, nz, reach, bias=0.8)
    ra, dec = ra_dec(loc)

    pixels = PixelEstimator(loc, np.ones(len(loc)), 0, nside, edges)
    results, pixelised = [], []
    for _ in trial.skies(tiny=40, default=1000, full=1000):
        values = surveys.observe(truth, 0, loc, rng)
        field = catcl.dispersion_measure_field(ra, dec, values, subtract_mean=False)
        results.append(catalog.measure(field, edges, lmax_window=reach, lmax_mask=reach + lmax))
        pixelised.append(pixels.coupled(values))

    ours, theirs = catalog.ensemble(results, truth), pixels.ensemble(pixelised, truth)
    yield unbiased("the catalog estimator", ours)
    yield biased("the pixel-based estimator", theirs.less(ours))

    multipoles = [lmax * ninths // 9 for ninths in (1, 3, 5, 8)]
    rows = {
        "catalog": catcl.coupling_matrix(results[0], catalog.PAIR)["00", "00"][multipoles],
        "pixels": pixels.coupling_rows(np.eye(lmax + 1)[multipoles])[0],
    }
    figure, (left, middle, right) = figures.panels(1, 3)
    origin = "stand-in" if trial.bursts is None else "CHIME"
    figures.draw_sources(left, f"{len(loc)} {origin} bursts", loc)
    figures.draw_spectra(middle, r"DM, in (pc / cm$^3$)$^2$", {"catalog": ours, "pixels": theirs})
    figures.draw_rows(right, "Rows of the coupling matrix", multipoles, rows)
    figure.savefig(trial.figure)
