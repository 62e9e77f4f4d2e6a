"""A survey of Euclid's size: 13 shear and 13 clustering fields, with all their 351 spectra.

    python benchmarks/euclid.py                 26 million sources, in 32 bins to l = 3000
    python benchmarks/euclid.py --shrink 4      a sixteenth of the sources, to a quarter of that l

It draws a mock on the sky that is far from the Galaxy and the ecliptic, measures it at the default
settings, sets up its fit and writes its report. Each step is a process of its own.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import healpy
import numpy as np

CATCL = Path(sys.executable).with_name("catcl")
REDSHIFTS = np.linspace(0.35, 2.0, 13)
BIASES = np.sqrt(1 + REDSHIFTS)
#: Sources in each field, and randoms for each lens, which all the lens bins share.
SOURCES, RANDOMS = 1_000_000, 10
INI = """
[runtime]
sampler = test
[test]
save_dir =
[pipeline]
modules = measure cosmology theory like
values = values.ini
[measure]
file = ${{CATCL_MODULES}}/measure/catcl_measure.py
fields = {fields}
sacc_file = euclid.sacc
ell_min = 10
ell_max = {lmax}
n_bins = 32
max_memory = 16GB
[cosmology]
file = ${{CATCL_MODULES}}/cosmology/catcl_cosmology.py
transfer_function = eisenstein_hu
[theory]
file = ${{CATCL_MODULES}}/theory/catcl_theory.py
sacc_file = euclid.sacc
[like]
file = ${{CATCL_MODULES}}/likelihood/catcl_like.py
"""
VALUES = """
[cosmological_parameters]
omega_m = 0.2 0.31 0.45
sigma_8 = 0.6 0.82 1.0
omega_b = 0.05
h0 = 0.7
n_s = 0.9 0.96 1.05
[intrinsic_alignment_parameters]
a = -3 0.1 3
[bin_bias]
"""


def footprint(nside=128):
    """17,100 square degrees at |b| > 25 and |beta| > 14 degrees."""
    directions = healpy.pix2vec(nside, np.arange(12 * nside**2))
    galactic, ecliptic = (healpy.Rotator(coord=["C", frame])(directions)[2] for frame in "GE")
    return (np.abs(galactic) > np.sin(np.radians(25))) & (np.abs(ecliptic) > np.sin(np.radians(14)))


def write_survey(folder, shrink):
    """The catalogs, the ini and the values file."""
    n, lmax, sections = SOURCES // shrink**2, 3000 // shrink, {}
    healpy.write_map(folder / "footprint.fits", footprint() * 1.0, coord="C", overwrite=True)
    shears = [f"shear,n={n},z={z:.3f},width={0.05 * (1 + z):.3f}" for z in REDSHIFTS]
    lenses = [
        f"clustering,n={n},z={z:.3f},width={0.05 * (1 + z):.3f},bias={b:.3f},randoms="
        + str(0.01 if i else RANDOMS)
        for i, (z, b) in enumerate(zip(REDSHIFTS, BIASES, strict=True))
    ]
    options = "--mask", "footprint.fits", "--cosmology", "transfer_function=eisenstein_hu"
    run("mock", folder, CATCL, "mock", *shears, *lenses, *options, "--lmax", str(lmax), "--force")
    for i in range(len(REDSHIFTS)):
        sections[f"source_{i}"] = "kind = shear\nvalues = g1, g2"
    for i in range(len(REDSHIFTS)):
        sections[f"lens_{i}"] = "kind = clustering\nrandoms = mock/lens_0_randoms.fits"
    text = INI.format(fields=" ".join(sections), lmax=lmax)
    for name, lines in sections.items():
        text += f"[{name}]\n{lines}\ncatalog = mock/{name}.fits\nnz = mock/{name}_nz.txt\n"
    biases = "".join(f"b{i} = 0.5 {b + 0.05:.2f} 3\n" for i, b in enumerate(BIASES, start=1))
    (folder / "values.ini").write_text(VALUES + biases)
    (folder / "euclid.ini").write_text(text)


def run(label, folder, *command):
    """Print the seconds, processor seconds and peak memory of a command."""
    start = time.perf_counter()
    process = subprocess.Popen(command, cwd=folder, stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{label} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    print(f"{label}, seconds: {time.perf_counter() - start:.1f}")
    print(f"{label}, CPU-seconds: {usage.ru_utime + usage.ru_stime:.1f}")
    print(f"{label}, gigabytes: {usage.ru_maxrss * unit / 1e9:.2f}", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--shrink", type=int, default=1)
    parser.add_argument("--folder", help="keep the files here, and reuse the mock")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        (folder := Path(given.folder or temporary)).mkdir(parents=True, exist_ok=True)
        if not (folder / "euclid.ini").exists():
            write_survey(folder, given.shrink)
        (folder / "euclid.sacc").unlink(missing_ok=True)
        run("measurement", folder, CATCL, "measure", "euclid.ini")
        print(f"file, gigabytes: {(folder / 'euclid.sacc').stat().st_size / 1e9:.3f}")
        setup = "import cosmosis_catcl as catcl; catcl.Fit.from_ini('euclid.ini').covariance"
        run("setup", folder, sys.executable, "-c", setup)
        run("report", folder, CATCL, "report", "euclid.sacc")


if __name__ == "__main__":
    main()
