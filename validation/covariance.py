"""Error bars against the scatter of seeded skies: python validation/covariance.py --help.

The skies are measured here, by ducc0 and the public coupling matrix, with the sources fixed. A
million sources are summed in cells of 14 arcminutes for that, while the covariance under test
gets each of them. Limits apply to what exceeds three times the sampling noise.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass
from itertools import chain, combinations_with_replacement

import ducc0
import healpy
import numpy as np

import cosmosis_catcl as catcl

EDGES = np.array([2, 12, 24, 40, 60, 85, 120])
REACH = 240
ELL = np.arange(REACH + 1)
SPECTRUM = np.exp(-((ELL / 160) ** 4)) / (ELL + 10.0) ** 1.5
VARIANCE = (2 * ELL + 1) @ SPECTRUM / (4 * np.pi)
SETTINGS = {"lmax_window": REACH, "lmax_mask": 3 * REACH // 2}
#: Each field's spin. All sample one signal at the same sources, with weights of their own.
SPINS = {"scalar": 0, "other": 0, "vector": 1, "shear": 2}
CASES = {
    "spin 0": ["scalar"],
    "spin 1": ["vector"],
    "spin 2": ["shear"],
    "0 x 0, shared": ["scalar", "other"],
    "0 x 2, shared": ["scalar", "shear"],
}
CELL_NSIDE = 256
#: Amplitude of the overdensity, small enough for a Gaussian covariance to apply.
CLUSTERING = 0.15 / VARIANCE**0.5
RANDOMS_PER_SOURCE = 5


def selection(ra, dec):
    """A cap of 4,800 square degrees, denser on one side, with 12% of it in holes."""
    holes = np.random.default_rng(0).random(12 * 32**2) < 0.12
    seen = (dec > 50) & ~holes[healpy.ang2pix(32, ra, dec, lonlat=True)]
    return seen * (0.75 + 0.25 * np.sin(np.radians(ra)) * np.cos(np.radians(dec)) / 0.643)


def draw_positions(size, rng):
    ra = rng.uniform(0, 360, 3 * size)
    dec = np.degrees(np.arcsin(rng.uniform(0.76, 1, 3 * size)))
    kept = rng.random(3 * size) < selection(ra, dec)
    return ra[kept][:size], dec[kept][:size]


def angles(ra, dec):
    return np.radians(np.stack([90 - dec, ra], axis=1))


def draw_alm(rng):
    ell, m = healpy.Alm.getlm(REACH)
    white = rng.normal(size=ell.size) + 1j * rng.normal(size=ell.size) * (m > 0)
    return (white * np.sqrt(SPECTRUM[ell] / np.where(m, 2, 1))).astype(np.complex64)[None]


def evaluate(alm, spin, loc):
    mode = "GRAD_ONLY" if spin else "STANDARD"
    return ducc0.sht.synthesis_general(
        alm=alm, spin=spin, lmax=REACH, loc=loc, epsilon=1e-4, mode=mode
    )


def transform(values, spin, loc):
    return ducc0.sht.adjoint_synthesis_general(
        map=values.astype(np.float32), spin=spin, lmax=EDGES[-1] - 1, loc=loc, epsilon=1e-4
    ).astype(complex)


def binned(spectra):
    return np.add.reduceat(spectra, EDGES[:-1], axis=-1) / np.diff(EDGES)


def decoupler(measurement, pair):
    """The matrix from a pair's coupled bandpowers to those that are stored."""
    blocks = catcl.coupling_matrix(measurement, pair)
    names = list(dict.fromkeys(name for name, _ in blocks))
    zero = 0 * blocks[names[0], names[0]]
    rows = [[binned(blocks.get((i, j), zero).T).T[:, : EDGES[-1]] for j in names] for i in names]
    inverse = np.linalg.inv(np.block([[binned(x) * np.diff(EDGES) for x in row] for row in rows]))
    return inverse[
        np.repeat([name in measurement[pair].bandpowers for name in names], len(EDGES) - 1)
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
        verdict = "ok" if self.passed else "FAILED"
        return (
            f"{self.label:<42}{self.sigma:>+7.1%}{bb:>8}{self.correlation:>7.3f}  "
            f"{verdict:<7}{self.method}"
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
    bb = np.repeat([name == "BB" for _, name, _ in measurement.layout()], len(EDGES) - 1)
    passed = np.all(np.abs(error) < np.where(bb, 0.1, 0.05) + 3 * noise)
    passed &= np.all(offset < 0.05 + 3 * offset_noise)
    worst = [max(error[rows], key=abs, default=0) for rows in (~bb, bb)]
    return Row(label, measurement.covariance_method, *worst, offset.max(), bool(passed))


def cells_of(ra, dec, weight):
    """Cell centres, and each field's sum of weights and root sum of squares in them."""
    pixels, index = np.unique(healpy.ang2pix(CELL_NSIDE, ra, dec, lonlat=True), return_inverse=True)
    sums = {name: np.bincount(index, w) for name, w in weight.items()}
    roots = {name: np.sqrt(np.bincount(index, w**2)) for name, w in weight.items()}
    return np.stack(healpy.pix2ang(CELL_NSIDE, pixels), axis=1), sums, roots


def draw_values(loc, rng):
    """Each field's signal and unit noise. The two scalars have noise in common."""
    alm = draw_alm(rng)
    signal = {spin: evaluate(alm, spin, loc) for spin in set(SPINS.values())}
    noise = {name: rng.standard_normal(signal[s].shape, np.float32) for name, s in SPINS.items()}
    noise["other"] = 0.6 * noise["scalar"] + 0.8 * noise["other"]
    return {name: signal[spin] for name, spin in SPINS.items()}, noise


def coupled_skies(ra, dec, weight, levels, skies, rng):
    """For each noise level and pair, the coupled bandpowers of every sky."""
    summed = len(ra) > 100_000
    loc, sums, roots = cells_of(ra, dec, weight) if summed else (angles(ra, dec), weight, weight)
    pairs = {p for names in CASES.values() for p in combinations_with_replacement(names, 2)}
    found = {(level, pair): [] for level in levels for pair in pairs}
    for _ in range(skies):
        signal, noise = draw_values(loc, rng)
        parts = {name: (signal[name] * sums[name], noise[name] * roots[name]) for name in SPINS}
        alms = {name: [transform(y, SPINS[name], loc) for y in parts[name]] for name in SPINS}
        for level in levels:
            y, alm = ({k: s + level * n for k, (s, n) in both.items()} for both in (parts, alms))
            for a, b in pairs:
                spectra = np.array([[healpy.alm2cl(p, q) for q in alm[b]] for p in alm[a]])
                if SPINS[a] == SPINS[b] and not summed:  # among a million, it hardly varies
                    n = len(y[a])
                    spectra -= np.eye(n)[..., None] * np.vdot(y[a], y[b]) / (4 * np.pi * n)
                found[level, (a, b)].append(binned(spectra).ravel())
    return found


def sampled_rows(size, skies):
    rng = np.random.default_rng(size)
    ra, dec = draw_positions(size, rng)
    base = rng.uniform(0.5, 1.5, size)
    weight = {name: base * rng.uniform(0.8, 1.2, size) for name in SPINS}
    # Noise that is a tenth of the signal's rms; or whose power is thrice that at l = 10.
    levels = {0.1 * VARIANCE**0.5: "signal", (3 * SPECTRUM[10] * size / 1.3) ** 0.5: "noise"}
    coupled = coupled_skies(ra, dec, weight, levels, skies, np.random.default_rng(size + 2))
    # A covariance takes its noise level from its catalog, so a small one's is averaged.
    draws = [draw_values(angles(ra, dec), rng) for _ in range(max(8000 // size, 1))]
    for level, regime in levels.items():
        for case in CASES:
            pairs = list(combinations_with_replacement(CASES[case], 2))
            results = [
                catcl.measure(
                    {
                        k: catcl.sampled_field(
                            ra, dec, signal[k] + level * noise[k], spin=SPINS[k], weight=weight[k]
                        )
                        for k in CASES[case]
                    },
                    EDGES,
                    fiducial_spectra=dict.fromkeys(pairs, SPECTRUM),
                    **SETTINGS,
                )
                for signal, noise in draws
            ]
            samples = np.hstack([coupled[level, p] @ decoupler(results[0], p).T for p in pairs])
            covariance = np.mean([result.covariance for result in results], axis=0)
            yield compare(f"{size:,} sources, {case}, {regime}", samples, covariance, results[0])


def clustering_rows(size, skies):
    """Poisson counts of sources and of randoms, in cells, both drawn anew for each sky."""
    rng = np.random.default_rng(size + 1)
    ra, dec = healpy.pix2ang(CELL_NSIDE, np.arange(12 * CELL_NSIDE**2), lonlat=True)
    expected = selection(ra, dec)
    ra, dec, expected = (column[expected > 0] for column in (ra, dec, expected))
    loc, expected = angles(ra, dec), expected * size / expected.sum()

    def counts():
        density = (1 + CLUSTERING * evaluate(draw_alm(rng), 0, loc)[0]).clip(0)
        return rng.poisson(expected * density), rng.poisson(expected * RANDOMS_PER_SOURCE)

    def scattered(numbers):
        parents = healpy.ang2pix(CELL_NSIDE, *np.repeat(loc, numbers, axis=0).T, nest=True)
        children = parents * 4**16 + rng.integers(4**16, size=len(parents))
        return healpy.pix2ang(CELL_NSIDE * 2**16, children, nest=True, lonlat=True)

    results = []
    for _ in range(max(4000 // size, 1)):
        data, randoms = map(scattered, counts())
        field = catcl.clustering_field(*data, randoms=catcl.randoms(*randoms))
        fiducial = {("g", "g"): CLUSTERING**2 * SPECTRUM}
        results.append(catcl.measure({"g": field}, EDGES, fiducial_spectra=fiducial, **SETTINGS))
    inverse = np.mean([decoupler(r, ("g", "g")) * r.fields["g"].n_sources ** 2 for r in results], 0)
    samples = []
    for _ in range(skies):
        data, randoms = counts()
        alm = transform((data / data.sum() - randoms / randoms.sum())[None], 0, loc)[0]
        shot = (1 / data.sum() + 1 / randoms.sum()) / (4 * np.pi)
        samples.append(inverse @ binned(healpy.alm2cl(alm) - shot))
    covariance = np.mean([result.covariance for result in results], axis=0)
    yield compare(f"{size:,} sources, clustering", np.array(samples), covariance, results[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=4000)
    parser.add_argument("--sources", type=int, nargs="+", default=[500, 20_000, 1_000_000])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", catcl.CatclWarning)
    print(f"{'Worst bin':<42}{'sigma':>7}{'BB':>8}{'corr':>7}")
    passed = True
    for size in arguments.sources:
        for row in chain(
            sampled_rows(size, arguments.skies), clustering_rows(size, arguments.skies)
        ):
            print(row, flush=True)
            passed &= row.passed
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
