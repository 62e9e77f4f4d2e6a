"""The HST COSMOS shapes to l = 20,000: python validation/cosmos.py FOLDER [CHECK ...].

FOLDER holds ra.fits, dec.fits, e1.fits, e2.fits and nhweight_int.fits, one array each, from the
catalog of Schrabback et al. (arXiv:0911.0053). The exit status is 1 if a check fails. Limits on
error bars apply to what exceeds three times the sampling noise.
"""

import argparse
import sys
import warnings
from pathlib import Path

import fitsio
import numpy as np
from cosmos_references import FlatSky, pair_bandpowers
from paper.checks import Check

import cosmosis_catcl as catcl

LOW_EDGES = np.array([300, 700, 1200, 1800, 2500])
#: EE and BB in those bins, from ducc0 on the whole sphere and a direct coupling matrix.
WHOLE_SPHERE = [
    [1.06001e-9, 2.27449e-10, 1.69281e-10, 1.00718e-10],
    [9.61466e-11, 1.07378e-10, -1.74832e-11, 4.45536e-11],
]
EDGES = np.rint(np.geomspace(300, 20_001, 11)).astype(int)
#: A smooth curve near the measured EE bandpowers.
SIGNAL = 1.3e-8 / (1 + (np.arange(20_001) / 100) ** 2) ** 0.78
SUBSAMPLE = 3000
SIGMA_LIMIT, CORRELATION_LIMIT = 0.03, 0.03


class Cosmos:
    """The catalog, with its shear as e1 + i e2 in the HEALPix convention."""

    def __init__(self, folder):
        names = ("ra", "dec", "nhweight_int", "e1", "e2")
        *self.sources, e1, e2 = (fitsio.read(folder / f"{n}.fits").astype(float) for n in names)
        self.shear = -e1 + 1j * e2

    def measure(self, shear, edges, rows=slice(None), **options):
        ra, dec, weight, shear = (column[rows] for column in (*self.sources, shear))
        field = catcl.shear_field(ra, dec, [shear.real, shear.imag], weight=weight)
        with warnings.catch_warnings(action="ignore", category=catcl.CatclWarning):
            return catcl.measure({"s": field}, edges, **options)

    def rotated(self, rng):
        """Each shape turned by a random angle."""
        return self.shear * np.exp(2j * np.pi * rng.random(len(self.shear), np.float32))

    def estimator(self, flat, edges):
        """A function from `FlatSky.spectra` to the data vector, through our coupling matrix."""
        windows = self.measure(self.shear, edges, decouple=False, covariance="none")[
            "s", "s"
        ].windows
        same, leak = (
            np.add.reduceat(windows["EE", true][:, : edges[-1]], edges[:-1], axis=1)
            for true in ("EE", "BB")
        )
        zero = 0 * same
        matrix = np.block([[same, zero, leak], [zero, same - leak, zero], [leak, zero, same]])
        inverse, binning = np.linalg.inv(matrix), flat.binning(edges)
        return lambda spectra: inverse @ (spectra @ binning.T).ravel()


def _ee_and_bb(measurement):
    return np.array([measurement["s", "s"].bandpowers[name] for name in ("EE", "BB")])


def values(cosmos, rng, count):
    """The bandpowers of the turned footprint, against those on the whole sphere."""
    found = _ee_and_bb(cosmos.measure(cosmos.shear, LOW_EDGES, lmax_mask=5000, covariance="none"))
    error = np.abs(found / WHOLE_SPHERE - 1).max()
    yield Check("EE and BB to l = 2499 agree", "the largest relative error", error, 1e-5)


def pairs(cosmos, rng, count):
    """The bandpowers of a subsample, against a direct sum over its pairs."""
    rows = rng.choice(len(cosmos.shear), SUBSAMPLE, replace=False)
    expected = pair_bandpowers(*(c[rows] for c in (*cosmos.sources, cosmos.shear)), EDGES)
    limits = {"lmax_mask": 40_000, "lmax_window": 20_000}
    error = _ee_and_bb(cosmos.measure(cosmos.shear, EDGES, rows, covariance="none", **limits))
    error = np.abs(error - expected)
    for what, bins in (("the three highest bins", slice(-3, None)), ("all bins", slice(None))):
        relative = error[:, bins].max() / np.abs(expected[:, bins]).max()
        yield Check(f"{what} agree", "the error over their largest value", relative, 1e-5)


def compare(name, measurement, samples):
    """Checks of a covariance against the scatter of data vectors (sky, point)."""
    sigma, count = np.sqrt(np.diag(measurement.covariance)), len(samples)
    squares = ((samples - samples.mean(axis=0)) / samples.std(axis=0)) ** 2
    noise = squares.std(axis=0) / (2 * np.sqrt(count))
    errors = sigma / samples.std(axis=0, ddof=1) - 1
    print(f"  {name}: {measurement.covariance_method}; error of sigma in each bin, in per cent")
    for _, component, place in measurement.layout():
        print(f"    {component:<6}", *(f"{100 * error:+5.1f}" for error in errors[place]))
    print("    noise ", *(f"{100 * each:5.1f}" for each in noise.reshape(3, -1).max(axis=0)))
    excess = (np.abs(errors) - 3 * noise).max()
    remark = f"mean error {errors.mean():+.1%}"
    yield Check(f"{name}: error bars hold", "excess", excess, SIGMA_LIMIT, remark=remark)
    gap = np.abs(measurement.covariance / np.outer(sigma, sigma) - np.corrcoef(samples.T)).max()
    excess, remark = gap - 3 / np.sqrt(count), f"largest error {gap:.3f}"
    yield Check(f"{name}: correlations hold", "excess", excess, CORRELATION_LIMIT, remark=remark)


def _scatter(cosmos, signal, binnings, rng, count):
    """Check the covariance in each binning, for skies of rotated shapes plus `signal`."""
    flat = FlatSky(*cosmos.sources, EDGES[-1])
    estimators = [cosmos.estimator(flat, edges) for edges in binnings]
    samples = []
    for _ in range(count):
        shear = cosmos.rotated(rng) + (flat.sky(signal, rng) if signal.any() else 0)
        spectra = flat.spectra(shear)
        samples.append([estimate(spectra) for estimate in estimators])
    for edges, found in zip(binnings, zip(*samples, strict=True), strict=True):
        name = f"{len(edges) - 1} bins to l = {edges[-1] - 1}"
        ours = cosmos.measure(shear, edges, fiducial_spectra={("s", "s"): signal})
        gap = np.abs((ours.data_vector - found[-1]) / np.std(found, axis=0)).max()
        yield Check(f"{name}: the flat sky stands in for ours", "difference in sigma", gap, 0.1)
        yield from compare(name, ours, np.array(found))


def rotations(cosmos, rng, count):
    """The error bars of the noise, against the scatter of randomly rotated shapes."""
    yield from _scatter(cosmos, 0 * SIGNAL, [EDGES], rng, count)


def skies(cosmos, rng, count):
    """The error bars with a signal, which leaks from E to B near l = 500, against mock skies."""
    yield from _scatter(cosmos, SIGNAL, [LOW_EDGES, EDGES], rng, count)


CHECKS = {check.__name__: check for check in (values, pairs, rotations, skies)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("checks", nargs="*", help=f"any of {', '.join(CHECKS)}; all by default")
    parser.add_argument("--skies", type=int, default=2000, help="for each check of error bars")
    given = parser.parse_args()
    if unknown := set(given.checks) - set(CHECKS):
        parser.error(f"no check {', '.join(sorted(unknown))}; choose from {', '.join(CHECKS)}")
    try:
        cosmos = Cosmos(given.folder)
    except OSError as error:
        parser.error(str(error))
    passed = True
    for name in given.checks or CHECKS:
        print(f"\n{name}: {CHECKS[name].__doc__}", flush=True)
        for check in CHECKS[name](cosmos, np.random.default_rng(1), given.skies):
            print(f"  {check}", flush=True)
            passed &= check.passed
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
