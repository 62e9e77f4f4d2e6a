"""The error of an amplitude beyond the Monte Carlo bins: python validation/leakage.py.

A covariance whose realisations end early is compared with one whose realisations cover every bin.
It fails if, on the points that a fit keeps, the true error is over 10% above the quoted one.
"""

import sys
import warnings
from itertools import takewhile
from unittest.mock import patch

import healpy
import numpy as np

import cosmosis_catcl as catcl
from cosmosis_catcl.covariance import leakage

NSIDE, EDGES, SHORT = 128, [20, 40, 60, 80, 100, 125, 150, 180, 210, 240], 80
#: The footprint, the spin, and the slope of the spectrum in l + 10.
CASES = [
    ("cap", 2, 1.3),
    ("cap", 0, 1.7),
    ("cap", 0, 2.3),
    ("cap", 0, 3),
    ("cap", 0, 4),
    ("stripe", 2, 2.5),
    ("stripe", 0, 2.5),
    ("stripe", 0, 4),
]


def footprints():
    rng, (x, _, z) = np.random.default_rng(0), healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    cap = z > np.sin(np.radians(55))
    stripe = cap & (np.abs(x) < 0.12)
    for centre in healpy.ang2vec(np.arccos(rng.uniform(0.8, 1, 250)), rng.uniform(0, 6.28, 250)):
        cap[healpy.query_disc(NSIDE, centre, np.radians(0.9))] = False
    return {"cap": 1.0 * cap, "stripe": 1.0 * stripe}


def measure(field, spectrum, end):
    affordable = leakage._affordable_bins

    def shorter(*arguments):
        return takewhile(lambda bins: bins.lmax < end, affordable(*arguments))

    options = {"fiducial_spectra": {("a", "a"): spectrum}, "lmax_window": 299, "lmax_mask": 540}
    with (
        patch.object(leakage, "_affordable_bins", shorter),
        patch("cosmosis_catcl.covariance.gaussian.low_basis", return_value=None),
    ):
        return catcl.measure({"a": field}, EDGES, **options)


def ratios(quoted, true, model, kept):
    """An amplitude's true error over its quoted one, and the mean chi^2 of a point."""
    quoted, true = (one.covariance[np.ix_(kept, kept)] for one in (quoted, true))
    weights = np.linalg.solve(quoted, model[kept])
    chi2 = np.trace(np.linalg.solve(quoted, true)) / len(kept)
    return np.sqrt(weights @ true @ weights / (weights @ model[kept])), chi2


def main():
    warnings.simplefilter("ignore", catcl.CatclWarning)
    masks, passed = footprints(), True
    # With the signal given, a map's values set only its noise.
    faint = 1e-8 * np.random.default_rng(1).normal(size=(2, 12 * NSIDE**2))
    print("footprint, spin, slope: true / quoted error, chi^2 a point: all bins, and those kept")
    for footprint, spin, slope in CASES:
        spectrum = (np.arange(300.0) + 10) ** -slope * (np.arange(300) > 1)
        field = catcl.map_field(faint if spin else faint[0], mask=masks[footprint], spin=spin)
        short, whole = (measure(field, spectrum, end) for end in (SHORT, EDGES[-1]))
        mode = "E" if spin else "0"
        model = short["a", "a"].convolve({2 * mode: spectrum})[2 * mode]
        marked = np.isin(short.ell, short.fields["a"].unreliable_ell.get(mode, []))
        every = ratios(short, whole, model, np.arange(len(model)))
        kept = ratios(short, whole, model, np.flatnonzero(~marked))
        print(footprint, spin, slope, np.round(every, 2), sum(~marked), np.round(kept, 2))
        passed &= kept[0] < 1.1
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
