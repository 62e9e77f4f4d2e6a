"""Not in the paper. Shear with power to 4 lmax, measured to lmax = 511 at 45,444 sources.

Stand-in: the stripes of section 3.
Tests: square windows, which stop at lmax, are biased. Windows that hold the whole sky are not.
The default ones, which have a tail, are unbiased too, and within 0.2% of those in every bin.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import cosmosis_catcl as catcl
from cosmosis_catcl.arrays import FloatArray
from cosmosis_catcl.mocks.footprints import ra_dec

from . import catalog, figures, surveys
from .catalog import PAIR
from .checks import Check, biased, unbiased
from .kids import shear_spectrum
from .trial import Trial


def run(trial: Trial) -> Iterator[Check]:
    rng = trial.rng
    n, lmax, width = trial.pick(tiny=(3000, 81, 20), default=(45_444, 511, 30))
    edges, top = np.arange(2, lmax + 2, width), 4 * lmax
    truth = shear_spectrum(top)
    loc = surveys.positions(surveys.kids_like(trial.pick(tiny=32, default=512), rng), n, rng)
    (ra, dec), weight = ra_dec(loc), surveys.shape_weights(n, rng)

    results = []
    for _ in trial.skies(tiny=30, default=60, full=500):
        field = catcl.shear_field(ra, dec, surveys.observe(truth, 2, loc, rng), weight=weight)
        results.append(catalog.measure(field, edges))
    ours = catalog.ensemble(results, truth)

    def expected(lmax_window: int, lmax_mask: int) -> FloatArray:
        """The bandpowers are the same for any lmax_mask from 2 lmax: only the windows change."""
        result = catalog.measure(field, edges, lmax_window=lmax_window, lmax_mask=lmax_mask)
        return catalog.expectation(result[PAIR], truth)

    square, exact = replace(ours, expected=expected(lmax, 2 * lmax)), expected(top, top + lmax)
    ensembles = {"default windows": ours, "square windows": square}
    errors = {name: 100 * (e.expected[0] / exact[0] - 1) for name, e in ensembles.items()}
    worst, worst_square = (np.abs(error).max() for error in errors.values())
    yield unbiased("the prediction by whole-sky windows", replace(ours, expected=exact))
    yield unbiased("the prediction by default windows", ours)
    yield biased("the prediction by square windows", square)
    remark = f"square windows: {worst_square:.1f}"
    yield Check("default windows match them", "largest error in %", worst, 0.2, remark=remark)

    figure, (left, right) = figures.panels(1, 2)
    figures.draw_spectra(left, "EE: the same bandpowers, two predictions", ensembles)
    axes = right.subplots()
    axes.axhspan(-0.2, 0.2, color="0.9")
    for (name, error), colour in zip(errors.items(), figures.COLOURS, strict=False):
        axes.plot(ours.ell, error, ".-", color=colour, label=name)
    axes.set(title="Against windows that hold the whole sky", xlabel=r"$\ell$", ylabel="error in %")
    axes.legend()
    figure.savefig(trial.figure)
