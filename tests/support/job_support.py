"""Small inis and catalogs for the tests of catcl_measure. They work in the current folder."""

import os
import subprocess
import sys
from pathlib import Path

import fitsio
import numpy as np
import pytest

import cosmosis_catcl as catcl
from cosmosis_catcl.cli.measure import measure

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(sys.executable).parent
EDGES = [2, 8, 14, 20]
LIMITS = {"lmax_window": 40, "covariance": "none"}
MEASURE = {
    "ell_edges": " ".join(map(str, EDGES)),
    "sacc_file": "out/x.sacc",
    "threads": 1,
    **LIMITS,
}
SHEAR = {"kind": "shear", "catalog": "a.fits", "values": "e1, e2", "weight": "w"}
SCALAR = {"kind": "sampled", "spin": 0, "catalog": "a.fits", "values": "size"}
LENS = {"kind": "clustering", "catalog": "a.fits", "randoms": "r.fits"}
COSMOLOGY = {"h0": 0.7, "n_s": 0.96, "omega_b": 0.05, "omega_m": 0.3, "sigma_8": 0.8}
COMMAND = [BIN / "catcl", "measure", "x.ini"]


def columns(n=400, seed=0):
    rng = np.random.default_rng(seed)
    position = {"ra": rng.uniform(0, 360, n), "dec": np.degrees(np.arcsin(rng.uniform(-0.6, 1, n)))}
    normal = {name: rng.normal(size=n) for name in ("e1", "e2", "size", "t1", "t2")}
    return position | normal | {"w": rng.uniform(0.5, 2, n), "z": rng.uniform(0.1, 1, n)}


def write_table(path, table, rows=slice(None)):
    fitsio.write(str(path), {name: np.asarray(v)[rows] for name, v in table.items()}, clobber=True)


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A working folder with the sources a.fits, whose columns this is, and the randoms r.fits."""
    monkeypatch.chdir(tmp_path)
    write_table("r.fits", columns(3000, seed=1))
    write_table("a.fits", table := columns())
    return table


def write_ini(options=(), extra=(), **fields):
    """Write x.ini. An option set to None is left out."""
    module = {"file": ROOT / "modules/measure/catcl_measure.py", "fields": " ".join(fields)}
    sections = {
        "runtime": {"sampler": "test"},
        "test": {"fatal_errors": "T"},
        "pipeline": {"modules": "measure", "values": "values.ini"},
        "measure": module | MEASURE | dict(options),
    }
    lines = []
    for name, section in (sections | fields | dict(extra)).items():
        lines += [f"[{name}]", *(f"{k} = {v}" for k, v in section.items() if v is not None)]
    Path("values.ini").touch()
    Path("x.ini").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return "x.ini"


def stored(path=MEASURE["sacc_file"]):
    return catcl.read_sacc(path).measurement


def run(options=(), extra=(), **fields):
    """Measure through an ini, and read the result back."""
    measure(write_ini(options, extra, **fields))
    return stored(dict(options).get("sacc_file", MEASURE["sacc_file"]))


def from_arrays(**fields):
    return catcl.measure(fields, EDGES, threads=1, **LIMITS)


def shear_of(table, rows=slice(None), **options):
    ra, dec, e1, e2, w = (table[name][rows] for name in ("ra", "dec", "e1", "e2", "w"))
    return catcl.shear_field(ra, dec, [e1, e2], weight=w, **options)


def assert_same(found, expected, tolerance=1e-5):
    assert list(found.spectra) == list(expected.spectra)
    for pair, spectrum in expected.spectra.items():
        assert found[pair].n_shared == spectrum.n_shared
        assert found[pair].n_shared_randoms == spectrum.n_shared_randoms
        for part in ("bandpowers", "windows"):
            wanted = getattr(spectrum, part)
            scale = max(np.abs(array).max() for array in wanted.values())
            for key, array in wanted.items():
                got = getattr(found[pair], part).get(key, 0 * array)
                np.testing.assert_allclose(got, array, rtol=0, atol=tolerance * scale)


def start(*command, **variables):
    """Start a process, with its two outputs as one."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | variables
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment
    )


def finish(process):
    """The exit status and the output of a process, which is killed if it hangs."""
    try:
        output = process.communicate(timeout=90)[0]
    finally:
        process.kill()
    return process.returncode, output
