"""Seeded skies on two footprints, measured by ducc0 alone, for validation/covariance.py."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import ducc0
import healpy
import numpy as np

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


def cap(ra, dec):
    """A cap of 4,800 square degrees, denser on one side, with 12% of it in holes."""
    holes = np.random.default_rng(0).random(12 * 32**2) < 0.12
    seen = (dec > 50) & ~holes[healpy.ang2pix(32, ra, dec, lonlat=True)]
    return seen * (0.75 + 0.25 * np.sin(np.radians(ra)) * np.cos(np.radians(dec)) / 0.643)


def stripes(ra, dec):
    """Two stripes with plain edges, of 2,700 square degrees in all."""
    return 1.0 * (((ra < 100) & (np.abs(dec) < 8)) | ((abs(ra - 200) < 40) & (abs(dec + 30) < 8)))


def angles(ra, dec):
    return np.radians(np.stack([90 - dec, ra], axis=1))


def cells_of(ra, dec, weight):
    """Cell centres, and each field's sum of weights and root sum of squares in them."""
    pixels, index = np.unique(healpy.ang2pix(CELL_NSIDE, ra, dec, lonlat=True), return_inverse=True)
    sums = {name: np.bincount(index, w) for name, w in weight.items()}
    roots = {name: np.sqrt(np.bincount(index, w**2)) for name, w in weight.items()}
    return np.stack(healpy.pix2ang(CELL_NSIDE, pixels), axis=1), sums, roots


@dataclass(frozen=True)
class Skies:
    """A footprint that lies within a range of sin(dec), its bins, and its signal's spectrum."""

    selection: Callable
    heights: tuple
    edges: np.ndarray
    spectrum: np.ndarray

    @property
    def signal_lmax(self):
        return len(self.spectrum) - 1

    @property
    def variance(self):
        return (2 * np.arange(self.signal_lmax + 1) + 1) @ self.spectrum / (4 * np.pi)

    def draw_positions(self, size, rng):
        kept = np.zeros((2, 0))
        while kept.shape[1] < size:
            ra = rng.uniform(0, 360, 3 * size)
            dec = np.degrees(np.arcsin(rng.uniform(*self.heights, 3 * size)))
            seen = rng.random(3 * size) < self.selection(ra, dec)
            kept = np.hstack([kept, [ra[seen], dec[seen]]])
        return kept[:, :size]

    def draw_alm(self, rng):
        ell, m = healpy.Alm.getlm(self.signal_lmax)
        white = rng.normal(size=ell.size) + 1j * rng.normal(size=ell.size) * (m > 0)
        return (white * np.sqrt(self.spectrum[ell] / np.where(m, 2, 1))).astype(np.complex64)[None]

    def evaluate(self, alm, spin, loc):
        mode = "GRAD_ONLY" if spin else "STANDARD"
        return ducc0.sht.synthesis_general(
            alm=alm, spin=spin, lmax=self.signal_lmax, loc=loc, epsilon=1e-4, mode=mode
        )

    def transform(self, values, spin, loc):
        return ducc0.sht.adjoint_synthesis_general(
            map=values.astype(np.float32), spin=spin, lmax=self.edges[-1] - 1, loc=loc, epsilon=1e-4
        ).astype(complex)

    def binned(self, spectra):
        return np.add.reduceat(spectra, self.edges[:-1], axis=-1) / np.diff(self.edges)

    def draw_values(self, loc, rng):
        """Each field's signal and unit noise. The two scalars have noise in common."""
        alm = self.draw_alm(rng)
        signal = {spin: self.evaluate(alm, spin, loc) for spin in set(SPINS.values())}
        noise = {k: rng.standard_normal(signal[s].shape, np.float32) for k, s in SPINS.items()}
        noise["other"] = 0.6 * noise["scalar"] + 0.8 * noise["other"]
        return {name: signal[spin] for name, spin in SPINS.items()}, noise

    def coupled(self, ra, dec, weight, levels, count, rng):
        """For each noise level and pair, the coupled bandpowers of every sky."""
        summed = len(ra) > 100_000
        loc, sums, roots = (
            cells_of(ra, dec, weight) if summed else (angles(ra, dec), weight, weight)
        )
        pairs = {p for names in CASES.values() for p in combinations_with_replacement(names, 2)}
        found = {(level, pair): [] for level in levels for pair in pairs}
        for _ in range(count):
            signal, noise = self.draw_values(loc, rng)
            parts = {k: (signal[k] * sums[k], noise[k] * roots[k]) for k in SPINS}
            alms = {k: [self.transform(y, SPINS[k], loc) for y in parts[k]] for k in SPINS}
            for level in levels:
                alm = {k: s + level * n for k, (s, n) in alms.items()}
                # The self-pairs of a million sources' noise hardly vary, and are left in.
                y = {k: (signal[k] + level * noise[k] * (not summed)) * roots[k] for k in SPINS}
                for a, b in pairs:
                    spectra = np.array([[healpy.alm2cl(p, q) for q in alm[b]] for p in alm[a]])
                    if SPINS[a] == SPINS[b]:
                        n = len(y[a])
                        spectra -= np.eye(n)[..., None] * np.vdot(y[a], y[b]) / (4 * np.pi * n)
                    found[level, (a, b)].append(self.binned(spectra).ravel())
        return found


def _spectrum(slope, signal_lmax):
    ell = np.arange(signal_lmax + 1)
    return np.exp(-((1.5 * ell / signal_lmax) ** 4)) / (ell + 10.0) ** slope


FOOTPRINTS = {
    "cap": Skies(cap, (0.76, 1), np.array([2, 12, 24, 40, 60, 85, 120]), _spectrum(1.5, 240)),
    "stripes": Skies(
        stripes, (-0.62, 0.14), np.array([2, 20, 40, 60, 80, 110, 150, 200]), _spectrum(2.5, 330)
    ),
}
