"""Peak memory of `catcl measure` against a HealSparse mask of 5,000 square degrees at Nside 32768.

    python benchmarks/masks.py [--form packed|boolean] [--lmax 1000]

The mask has a hole in about every other pixel of Nside 2048. A million galaxies are drawn without
regard to the holes, and `outside = drop` must find those that fell in them. Writing the Boolean
mask takes 3.5 GB. The exit status is 1 if the run takes 3 GB or drops the wrong number.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import fitsio
import healpy as hp
import numpy as np

CATCL = Path(sys.executable).with_name("catcl")
NSIDE, COVERAGE = 32768, 32
BLOCK = (NSIDE // COVERAGE) ** 2
INI = """
[measure]
file = ${{CATCL_MODULES}}/measure/catcl_measure.py
fields = g
ell_min = 20
ell_max = {lmax}
n_bins = 10
max_memory = 3GB
sacc_file = out.sacc

[g]
kind = clustering
catalog = galaxies.fits
completeness = mask.hsp
outside = drop
"""


def write_inputs(folder, form):
    """Write the mask and the galaxies, and return how many of those lie in holes."""
    rng = np.random.default_rng(1)
    height = hp.pix2vec(COVERAGE, np.arange(12 * COVERAGE**2), nest=True)[0]
    covered = np.sort(np.argsort(height)[: round(5000 / hp.nside2pixarea(COVERAGE, True))])
    offsets = -BLOCK * np.arange(len(height))
    offsets[covered] += BLOCK * (1 + np.arange(len(covered)))
    packed = form == "packed"
    stored = np.zeros((len(covered) + 1, BLOCK // 8 if packed else BLOCK), "u1" if packed else "i2")
    pixels, in_holes = [], 0
    for row, pixel in zip(stored[1:], covered, strict=True):
        good = np.repeat(rng.random(BLOCK // 16) > 0.04, 16)
        row[:] = np.packbits(good, bitorder="little") if packed else good
        drawn = rng.choice(BLOCK, 10**6 // len(covered), replace=False)
        pixels.append(pixel * BLOCK + drawn)
        in_holes += np.count_nonzero(~good[drawn])
    header = {"PIXTYPE": "HEALSPARSE", "NSIDE": NSIDE, "SENTINEL": False, "BITPACK": packed}
    with fitsio.FITS(str(folder / "mask.hsp"), "rw") as file:
        file.write(offsets, extname="COV", header={"PIXTYPE": "HEALSPARSE", "NSIDE": COVERAGE})
        tile = (stored.shape[1],)
        file.write(
            stored.ravel(), extname="SPARSE", header=header, compress="RICE_1", tile_dims=tile
        )
    ra, dec = hp.pix2ang(NSIDE, np.concatenate(pixels), nest=True, lonlat=True)
    fitsio.write(str(folder / "galaxies.fits"), {"ra": ra, "dec": dec})
    return in_holes


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--form", choices=["packed", "boolean"], default="packed")
    parser.add_argument("--lmax", type=int, default=1000)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        # A child starts with its parent's peak memory, so another process writes the mask.
        with ProcessPoolExecutor(1) as pool:
            in_holes = pool.submit(write_inputs, Path(name), given.form).result()
        Path(name, "x.ini").write_text(INI.format(lmax=given.lmax))
        run = subprocess.Popen(
            [CATCL, "measure", "x.ini"], cwd=name, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        output = run.stdout.read().decode()
        _, status, usage = os.wait4(run.pid, 0)
    dropped = re.search(r"([\d,]+) dropped", output)
    print(output)
    print(f"{given.form}: {usage.ru_maxrss / 1e6 * 1.024:.2f} GB, {usage.ru_utime:.0f} CPU seconds")
    print(f"{in_holes:,} galaxies lie in holes")
    right = dropped and dropped[1] == f"{in_holes:,}"
    return int(status != 0 or not right or usage.ru_maxrss * 1024 > 3e9)


if __name__ == "__main__":
    sys.exit(main())
