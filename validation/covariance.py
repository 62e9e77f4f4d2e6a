"""Error bars against the scatter of seeded skies: python validation/covariance.py --help.

The skies are measured by ducc0 and the public coupling matrix, with the sources fixed. A million
sources are summed in cells of 14 arcminutes for that, while the covariance under test gets each of
them. Limits apply to what exceeds three times the sampling noise.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement

import healpy
import numpy as np
from covariance_skies import CASES, CELL_NSIDE, FOOTPRINTS, SPINS, angles

import cosmosis_catcl as catcl

#: Each column of the table: a footprint, and its sources.
COLUMNS = ["cap:500", "cap:20000", "cap:1000000", "stripes:100000"]
#: The rms overdensity, small enough for a Gaussian covariance to apply.
CLUSTERING = 0.15
RANDOMS_PER_SOURCE = 5


def measure(fields, fiducial, skies):
    limits = {
        "lmax_window": skies.signal_lmax,
        "lmax_mask": skies.signal_lmax + int(skies.edges[-1]),
    }
    return catcl.measure(fields, skies.edges, fiducial_spectra=fiducial, **limits)


def decoupler(measurement, pair, skies):
    """The matrix from a pair's coupled bandpowers to those that are stored."""
    blocks, edges, binned = catcl.coupling_matrix(measurement, pair), skies.edges, skies.binned
    names = list(dict.fromkeys(name for name, _ in blocks))
    zero = 0 * blocks[names[0], names[0]]
    rows = [[binned(blocks.get((i, j), zero).T).T[:, : edges[-1]] for j in names] for i in names]
    inverse = np.linalg.inv(np.block([[binned(x) * np.diff(edges) for x in row] for row in rows]))
    return inverse[
        np.repeat([name in measurement[pair].bandpowers for name in names], len(edges) - 1)
    ]


@dataclass
class Row:
    """One line of the table."""

    label: str
    method: str
    sigma: float
    sigma_bb: float
    correlation: float
    passed: bool

    def __str__(self):
        bb = f"{self.sigma_bb:+.1%}" if self.sigma_bb else "-"
        status = "ok" if self.passed else "FAILED"
        return (
            f"{self.label:<24}{self.sigma:>+7.1%}{bb:>8}{self.correlation:>7.3f}  "
            f"{status:<7}{self.method}"
        )


def compare(label, samples, covariance, measurement):
    """The worst error in sigma and in correlation, and whether each is within its limit."""
    count, scatter = len(samples), samples.std(axis=0, ddof=1)
    z = (samples - samples.mean(axis=0)) / scatter
    sigma = np.sqrt(np.diag(covariance))
    error = sigma / scatter - 1
    noise = np.sqrt(np.var(z**2, axis=0) / count) / 2
    found = z.T @ z / (count - 1)
    offset = np.abs(covariance / np.outer(sigma, sigma) - found)
    offset_noise = np.sqrt(((z**2).T @ z**2 / count - found**2) / count) * np.abs(1 - found**2)
    bb = np.repeat([name == "BB" for _, name, _ in measurement.layout()], len(measurement.ell))
    passed = np.all(np.abs(error) < np.where(bb, 0.1, 0.05) + 3 * noise)
    passed &= np.all(offset < 0.05 + 3 * offset_noise)
    worst = [max(error[rows], key=abs, default=0) for rows in (~bb, bb)]
    return Row(label, measurement.covariance_method, *worst, offset.max(), bool(passed))


def sampled_rows(skies, size, count):
    rng = np.random.default_rng(size)
    ra, dec = skies.draw_positions(size, rng)
    base = rng.uniform(0.5, 1.5, size)
    weight = {name: base * rng.uniform(0.8, 1.2, size) for name in SPINS}
    # Noise that is a tenth of the signal's rms; or whose power is thrice that at l = 10.
    levels = {
        0.1 * skies.variance**0.5: "signal",
        (3 * skies.spectrum[10] * size / 1.3) ** 0.5: "noise",
    }
    coupled = skies.coupled(ra, dec, weight, levels, count, np.random.default_rng(size + 2))
    # A covariance takes its noise level from its catalog, so a small one's is averaged.
    draws = [skies.draw_values(angles(ra, dec), rng) for _ in range(max(8000 // size, 1))]
    for level, regime in levels.items():
        for case in CASES:
            pairs = list(combinations_with_replacement(CASES[case], 2))
            results = [
                measure(
                    {
                        k: catcl.sampled_field(
                            ra, dec, signal[k] + level * noise[k], spin=SPINS[k], weight=weight[k]
                        )
                        for k in CASES[case]
                    },
                    dict.fromkeys(pairs, skies.spectrum),
                    skies,
                )
                for signal, noise in draws
            ]
            samples = np.hstack(
                [coupled[level, p] @ decoupler(results[0], p, skies).T for p in pairs]
            )
            covariance = np.mean([result.covariance for result in results], axis=0)
            yield compare(f"{case}, {regime}", samples, covariance, results[0])


def clustering_rows(skies, size, count):
    """Poisson counts of sources and of randoms, in cells, both drawn anew for each sky."""
    rng = np.random.default_rng(size + 1)
    ra, dec = healpy.pix2ang(CELL_NSIDE, np.arange(12 * CELL_NSIDE**2), lonlat=True)
    expected, bias = skies.selection(ra, dec), CLUSTERING / skies.variance**0.5
    ra, dec, expected = (column[expected > 0] for column in (ra, dec, expected))
    loc, expected = angles(ra, dec), expected * size / expected.sum()

    def counts():
        density = (1 + bias * skies.evaluate(skies.draw_alm(rng), 0, loc)[0]).clip(0)
        return rng.poisson(expected * density), rng.poisson(expected * RANDOMS_PER_SOURCE)

    def scattered(numbers):
        parents = healpy.ang2pix(CELL_NSIDE, *np.repeat(loc, numbers, axis=0).T, nest=True)
        children = parents * 4**16 + rng.integers(4**16, size=len(parents))
        return healpy.pix2ang(CELL_NSIDE * 2**16, children, nest=True, lonlat=True)

    results = []
    for _ in range(max(4000 // size, 1)):
        data, randoms = map(scattered, counts())
        field = catcl.clustering_field(*data, randoms=catcl.randoms(*randoms))
        results.append(measure({"g": field}, {("g", "g"): bias**2 * skies.spectrum}, skies))
    inverse = np.mean(
        [decoupler(r, ("g", "g"), skies) * r.fields["g"].n_sources ** 2 for r in results], 0
    )
    samples = []
    for _ in range(count):
        data, randoms = counts()
        alm = skies.transform((data / data.sum() - randoms / randoms.sum())[None], 0, loc)[0]
        shot = (1 / data.sum() + 1 / randoms.sum()) / (4 * np.pi)
        samples.append(inverse @ skies.binned(healpy.alm2cl(alm) - shot))
    covariance = np.mean([result.covariance for result in results], axis=0)
    yield compare("clustering", np.array(samples), covariance, results[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=4000)
    parser.add_argument("--columns", nargs="+", default=COLUMNS, metavar="FOOTPRINT:SOURCES")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", catcl.CatclWarning)
    passed = True
    for column in arguments.columns:
        print(f"{column:<24}{'sigma':>7}{'BB':>8}{'corr':>7}")
        footprint, size = column.split(":")
        job = FOOTPRINTS[footprint], int(size), arguments.skies
        for row in chain(sampled_rows(*job), clustering_rows(*job)):
            print(row, flush=True)
            passed &= row.passed
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
