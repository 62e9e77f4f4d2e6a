"""The HST COSMOS shapes, 10 bins to l = 20,000 with their covariance, from a file to SACC.

    python benchmarks/cosmos.py [FOLDER]

FOLDER holds ra.fits, dec.fits, e1.fits, e2.fits and nhweight_int.fits, one array each. By default
it is $COSMOS_DIR, or else ../shared/data/cosmos. `catcl measure` is timed from start to end,
against one bare spin-2 transform of the same shapes to l = 8192.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import ducc0
import fitsio
import numpy as np
import streaming
import surveys
from contenders import BARE_EPSILON

FOLDER = os.environ.get("COSMOS_DIR", Path(__file__).resolve().parents[2] / "shared/data/cosmos")
FIELD = "kind = shear\ncatalog = cosmos.fits\nvalues = -e1, e2\nweight = nhweight_int\n"
ELL_MIN, LMAX, N_BINS, BARE_LMAX = 300, 20_000, 10, 8192


def bare(columns, lmax):
    """Wall and processor seconds of ducc0's transform, on ready arrays."""
    loc = surveys.angles(columns["ra"], columns["dec"])
    values = columns["nhweight_int"] * np.array([-columns["e1"], columns["e2"]])
    start = np.array([time.perf_counter(), time.process_time()])
    ducc0.sht.adjoint_synthesis_general(
        map=values, spin=2, lmax=lmax, loc=loc, epsilon=BARE_EPSILON, nthreads=0
    )
    return np.array([time.perf_counter(), time.process_time()]) - start


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER)
    parser.add_argument("--shrink", type=int, default=1, help="divides each lmax, for a trial")
    given = parser.parse_args()
    if not given.folder.is_dir():
        print(f"COSMOS is missing: set COSMOS_DIR, since there is no {given.folder}")
        return
    names = ("ra", "dec", "e1", "e2", "nhweight_int")
    columns = {name: fitsio.read(given.folder / f"{name}.fits").astype(float) for name in names}
    lmax, threads = LMAX // given.shrink, ducc0.misc.thread_pool_size()
    with tempfile.TemporaryDirectory() as folder:
        fitsio.write(Path(folder, "cosmos.fits"), columns)
        options = {"ell_min": ELL_MIN, "n_bins": N_BINS, "threads": threads}
        seconds, peak, _ = streaming.measure(
            Path(folder), {"cosmos": FIELD}, lmax, "4GB", "auto", **options
        )
    processor = sum(os.times()[2:4])
    theirs = bare(columns, BARE_LMAX // given.shrink)
    print(f"COSMOS: {len(columns['ra']):,} sources, lmax = {lmax}, {threads} thread(s)")
    print(f"  ours: {seconds:.2f} s; {processor:.2f} s of processor time, with a rerun")
    print(f"  bare: {theirs[0]:.2f} s; {theirs[1]:.2f} s of processor time")
    print(f"  ours over bare: {seconds / theirs[0]:.3f}\n  gigabytes: {peak / 1e9:.3f}")


if __name__ == "__main__":
    sys.exit(main())
