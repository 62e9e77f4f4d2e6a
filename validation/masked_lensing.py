"""Checks on mocks that a masked CMB lensing map, crossed with galaxies, is unbiased.

    python validation/masked_lensing.py [--skies 240]

The convergence is multiplied by the square of a mask, and saved as a_lm that end at l = 128, as a
release would hold it. Galaxies sample a correlated density on a footprint that overlaps the mask
in part. Each sky goes through `preset = actdr6`, with a smooth mask and with a sharp one that has
holes. The exit status is 1 if an amplitude is more than 3 standard errors from 1.
"""

import argparse
import contextlib
import io
import sys
import tempfile
import warnings
from pathlib import Path

import fitsio
import healpy as hp
import numpy as np

import cosmosis_catcl as catcl
from cosmosis_catcl.cli.examples import set_modules_variable
from cosmosis_catcl.cli.measure import measure

NSIDE, SKY_LMAX, FILE_LMAX = 128, 160, 128
SPECTRUM = 2e-3 * (np.arange(SKY_LMAX + 1) > 1) / (np.arange(SKY_LMAX + 1) + 10.0) ** 1.3
RA, DEC = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
HOLES = hp.ud_grade(1.0 * (np.random.default_rng(0).random(12 * 32**2) > 0.05), NSIDE)
MASKS = {"smooth": np.clip((20 - DEC) / 25, 0, 1) * np.clip((DEC + 65) / 10, 0, 1)}
MASKS["sharp"] = (np.abs(DEC + 20) < 35) * HOLES
INI = """
[measure]
file = ${CATCL_MODULES}/measure/catcl_measure.py
fields = g smooth sharp
pairs = g:smooth g:sharp
ell_edges = 8 24 40 60 80 100 120
lmax_window = 200
lmax_mask = 320
covariance = none
sacc_file = out.sacc

[g]
kind = clustering
catalog = galaxies.fits
weight = w
randoms = randoms.fits
"""
INI += "".join(f"[{n}]\npreset = actdr6\nmap = {n}_alm.fits\nmask = {n}.fits\n" for n in MASKS)


def positions(rng, count):
    return rng.uniform(0, 220, count), np.degrees(np.arcsin(rng.uniform(-0.8, 0.5, count)))


def one_sky(rng):
    """Measured over expected bandpowers, for each mask."""
    ell, m = hp.Alm.getlm(SKY_LMAX)
    white = rng.normal(size=(2, ell.size)) + 1j * rng.normal(size=(2, ell.size)) * (m > 0)
    density, noise = white * np.sqrt(SPECTRUM[ell] / np.where(m > 0, 2, 1))
    kappa = hp.alm2map(density + noise / 2, NSIDE)
    for name, mask in MASKS.items():
        alm = hp.map2alm(kappa * mask**2, lmax=FILE_LMAX, iter=0)
        hp.write_alm(f"{name}_alm.fits", alm, overwrite=True)
    # Galaxies sit at the centres of fine pixels, where the density is known exactly.
    pixels = hp.ang2pix(512, *positions(rng, 400_000), lonlat=True)
    kept = np.unique(
        pixels[rng.random(len(pixels)) < (1 + hp.alm2map(density, 512)[pixels]) / 2],
        return_counts=True,
    )
    ra, dec = hp.pix2ang(512, kept[0], lonlat=True)
    fitsio.write("galaxies.fits", {"ra": ra, "dec": dec, "w": 1.0 * kept[1]}, clobber=True)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        measure("x.ini")
    spectra = catcl.read_sacc("out.sacc").measurement.spectra.values()
    return [one.bandpowers["00"] / one.convolve({"00": SPECTRUM})["00"] for one in spectra]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--skies", type=int, default=240)
    skies, rng = parser.parse_args().skies, np.random.default_rng(1)
    set_modules_variable()
    warnings.simplefilter("ignore", catcl.CatclWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("x.ini").write_text(INI)
        fitsio.write("randoms.fits", dict(zip(("ra", "dec"), positions(rng, 500_000), strict=True)))
        for name, mask in MASKS.items():
            hp.write_map(f"{name}.fits", mask, dtype=float)
        ratios = np.array([one_sky(rng) for _ in range(skies)])
    failed = False
    for name, own in zip(MASKS, ratios.transpose(1, 0, 2), strict=True):
        amplitudes = np.average(
            own, axis=1, weights=np.diff(np.square([8, 24, 40, 60, 80, 100, 120]))
        )
        mean, error = amplitudes.mean(), amplitudes.std(ddof=1) / np.sqrt(skies)
        print(f"{name}: measured / true = {mean:.4f} +- {error:.4f}; by bin {own.mean(0).round(3)}")
        failed |= abs(mean - 1) > 3 * error
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
