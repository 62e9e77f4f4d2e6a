"""Appendix B. Pixel windows and aliasing, for a band-limited spectrum and for 1 / (l + 50).

Coarse maps are averaged from a fine one, or from a million sources with both shot noises removed.
Tests, to l = 2 Nside: the pixel window explains band-limited maps to 5%, and fails to explain the
others. The catalog estimator, on the same sources, is unbiased for both spectra.
"""

from collections.abc import Iterator

import healpy
import numpy as np
from matplotlib.figure import SubFigure

import cosmosis_catcl as catcl
from cosmosis_catcl.arrays import FloatArray
from cosmosis_catcl.mocks.footprints import ra_dec
from cosmosis_catcl.mocks.sky import sample_field

from . import catalog, figures, surveys
from .checks import Check, Ensemble, biased, error_of_mean, unbiased
from .pixels import PixelEstimator, binning, squared_window
from .trial import THREADS, Trial

#: The paper finds that the window holds "with relatively good accuracy", and gives no figure.
ALLOWANCE = 0.05


def averaged_spectrum(fine: FloatArray, nside: int, lmax: int) -> FloatArray:
    """Of a NESTED map, averaged into larger pixels."""
    coarse = healpy.reorder(fine.reshape(12 * nside**2, -1).mean(axis=1), n2r=True)
    return healpy.anafast(coarse, lmax=lmax, iter=1)


def draw_windows(panel: SubFigure, title: str, ensembles: dict[int, Ensemble]) -> None:
    """The effective window, sqrt(measured / true), beside the pixel's own."""
    axes = panel.subplots()
    for (nside, ensemble), colour in zip(ensembles.items(), ("black", "tab:red"), strict=False):
        window = squared_window(nside, 3 * nside - 1)[ensemble.ell.astype(int)]
        squares = (window * ensemble.measured / ensemble.expected)[:, 0]
        effective = np.sqrt(np.maximum(squares.mean(axis=0), 1e-2))
        error, x = error_of_mean(squares) / (2 * effective), ensemble.ell / nside
        axes.errorbar(x, effective, error, fmt=".", color=colour, label=f"Nside {nside}")
    axes.plot(x, np.sqrt(window), color="tab:blue", label="pixel window")
    axes.set(title=title, xlabel=r"$\ell$ / Nside", ylabel="effective window", ylim=(0.75, 1.1))
    axes.legend()


def compare(
    trial: Trial, name: str, truth: FloatArray, base: int, loc: FloatArray, panels: list[SubFigure]
) -> Iterator[Check]:
    """Measure skies of one spectrum in all three ways."""
    nsides = trial.pick(tiny=[16], default=[256, 64])
    edges = {n: np.linspace(0, 2 * n, trial.pick(tiny=5, default=17)).astype(int) for n in nsides}
    weight, reach, finest = np.ones(len(loc)), len(truth) - 1, edges[nsides[0]]
    pixels = {
        n: PixelEstimator(loc, weight, 0, n, edges[n], subtract=("field", "mask")) for n in nsides
    }
    means = {n: binning(edges[n], 2 * n) for n in nsides}
    nested = healpy.nest2ring(base, np.arange(12 * base**2))
    ra, dec = ra_dec(loc)

    results, averaged, pixelised = [], {n: [] for n in nsides}, {n: [] for n in nsides}
    for _ in trial.skies(tiny=20, default=30, full=100):
        alm = surveys.draw_alm(truth, trial.rng)
        fine = healpy.alm2map(alm, base)[nested]
        values = sample_field(alm, 0, loc, rng=trial.rng, threads=THREADS)
        field = catcl.sampled_field(ra, dec, values)
        results.append(catalog.measure(field, finest, lmax_window=reach))
        # Comparing with the sky's own spectrum takes the cosmic variance out.
        drawn = healpy.alm2cl(alm)
        for n in nsides:
            window = squared_window(n, 2 * n) / squared_window(base, 2 * n)
            ratio = averaged_spectrum(fine, n, 2 * n) / (window * drawn[: 2 * n + 1])
            averaged[n].append([means[n] @ ratio])
            pixelised[n].append(pixels[n].coupled(values) - pixels[n].expectation(drawn - truth))

    ours = catalog.ensemble(results, truth)
    yield unbiased(f"{name}, the catalog estimator", ours)
    sources = {n: pixels[n].ensemble(pixelised[n], truth) for n in nsides}
    maps = {
        n: Ensemble(e.ell, np.array(averaged[n]), np.ones_like(e.expected))
        for n, e in sources.items()
    }
    test = unbiased if name == "band-limited" else biased
    for panel, origin, ensembles in zip(panels, ("map", "sources"), (maps, sources), strict=False):
        for n, ensemble in ensembles.items():
            yield test(f"{name}, Nside {n} from the {origin},", ensemble, ALLOWANCE)
        draw_windows(panel, f"{name}: pixels from the {origin}", ensembles)
    figures.draw_spectra(panels[2], f"{name}: no pixels", {"catalog": ours})


def run(trial: Trial) -> Iterator[Check]:
    base, n, cutoff = trial.pick(tiny=(64, 200_000, 2.0), default=(1024, 1_000_000, 0.3))
    loc = surveys.positions(np.ones(12), n, trial.rng)
    ell = np.arange(3 * base)
    flat = 1 / (ell + 50)
    limited = (flat * np.exp(-((ell * np.radians(cutoff)) ** 2)))[: base + 1]
    figure, panels = figures.panels(2, 3)
    yield from compare(trial, "band-limited", limited, base, loc, panels[:3])
    yield from compare(trial, "not band-limited", flat, base, loc, panels[3:])
    figure.savefig(trial.figure)
