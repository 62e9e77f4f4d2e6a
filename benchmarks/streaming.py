"""Time and peak memory of `catcl measure` on catalogs that it cannot hold.

    python benchmarks/streaming.py rows      5 to 50 million rows at lmax = 1500, in 2 GB
    python benchmarks/streaming.py fields    5 shear and 5 clustering fields at lmax = 4096, in 8 GB

Each run is a fresh process, timed from start to end, with default windows and covariance. The
catalogs and scratch take up to 4 GB of disk, in --folder. The exit status is 1 if a run passes
its memory limit.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fitsio
import numpy as np

CATCL = Path(sys.executable).with_name("catcl")
PAGE = 500_000


def extend_catalog(path, rows, rng):
    """Append shapes on an eighth of the sky, in five redshift bins."""
    with fitsio.FITS(str(path), "rw") as file:
        for start in range(0, rows, PAGE):
            n = min(PAGE, rows - start)
            page = {
                "ra": rng.uniform(0, 120, n),
                "dec": np.degrees(np.arcsin(rng.uniform(-0.75, 0, n))),
                "e1": rng.normal(0, 0.28, n).astype("f4"),
                "e2": rng.normal(0, 0.28, n).astype("f4"),
                "weight": rng.uniform(0.5, 1.5, n).astype("f4"),
                "zbin": rng.integers(0, 5, n, "i2"),
            }
            (file[1].append if len(file) > 1 else file.write)(page)


def measure(folder, fields, lmax, memory, covariance, **options):
    """Seconds and peak bytes of a measurement, and the seconds of a rerun that finds its file."""
    text = (
        f"[measure]\nfile = catcl_measure.py\nfields = {' '.join(fields)}\nell_max = {lmax}\n"
        f"sacc_file = out.sacc\nmax_memory = {memory}\ncovariance = {covariance}\n"
    )
    text += "".join(f"{k} = {v}\n" for k, v in ({"ell_min": 20, "n_bins": 20} | options).items())
    (folder / "run.ini").write_text(text + "".join(f"[{n}]\n{t}\n" for n, t in fields.items()))
    (folder / "out.sacc").unlink(missing_ok=True)
    results = []
    for _ in range(2):
        start = time.perf_counter()
        process = subprocess.Popen([CATCL, "measure", "run.ini"], cwd=folder, stdout=sys.stderr)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit("the measurement failed")
        unit = 1 if sys.platform == "darwin" else 1024
        results.append((time.perf_counter() - start, usage.ru_maxrss * unit))
    return *results[0], results[1][0]


def shear(select=""):
    return f"kind = shear\ncatalog = shapes.fits\nvalues = e1, e2\nweight = weight\n{select}"


def growing_rows(folder, rng, millions):
    written = 0
    for rows in sorted(int(m * 1e6) for m in millions):
        extend_catalog(folder / "shapes.fits", rows - written, rng)
        written = rows
        yield rows, {"source_0": shear()}


def ten_fields(folder, rng, millions):
    rows = int(millions[0] * 1e6)
    for name, count in (("shapes", rows), ("lenses", rows // 5), ("randoms", rows)):
        extend_catalog(folder / f"{name}.fits", count, rng)
    lens = "kind = clustering\ncatalog = lenses.fits\nrandoms = randoms.fits\n"
    fields = {f"source_{i}": shear(f"select = zbin == {i}") for i in range(5)}
    yield rows, fields | {f"lens_{i}": f"{lens}select = zbin == {i}" for i in range(5)}


#: The catalogs of each job, its millions of rows, its lmax and its gigabytes.
JOBS = {"rows": (growing_rows, [5, 10, 20, 50], 1500, 2), "fields": (ten_fields, [10], 4096, 8)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("job", nargs="?", choices=JOBS, default="rows")
    parser.add_argument("--millions", type=float, nargs="+", help="rows of the shear catalog")
    parser.add_argument("--lmax", type=int)
    parser.add_argument("--gigabytes", type=float, help="max_memory")
    parser.add_argument("--covariance", default="auto")
    parser.add_argument("--folder", help="for the catalogs; the system's temporary one by default")
    given = parser.parse_args()
    catalogs, millions, lmax, gigabytes = JOBS[given.job]
    lmax, limit = given.lmax or lmax, int((given.gigabytes or gigabytes) * 1e9)
    lines, fits = [], True
    with tempfile.TemporaryDirectory(dir=given.folder) as name:
        for rows, fields in catalogs(
            Path(name), np.random.default_rng(1), given.millions or millions
        ):
            seconds, peak, rerun = measure(Path(name), fields, lmax, limit, given.covariance)
            fits &= peak <= limit
            lines.append(
                f"| {rows:,} | {len(fields)} | {seconds:.1f} s | {1e6 * seconds / rows:.2f} s "
                f"| {peak / 1e9:.2f} GB | {rerun:.1f} s |"
            )
    print(f"lmax = {lmax}, max_memory = {limit / 1e9:g} GB, covariance = {given.covariance}\n")
    print("| Rows | Fields | Time | A million rows | Peak memory | Rerun, with imports |")
    print("|---|---|---|---|---|---|", *lines, sep="\n")
    return 0 if fits else 1


if __name__ == "__main__":
    sys.exit(main())
