"""The emulator's speed and accuracy, on a real chain of each case.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python benchmarks/emulator.py kids
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python benchmarks/emulator.py wcdm --processes 2

kids is the KiDS-1000 example, for which KIDS1000_DIR names the folder of its tables. wcdm is a
simulated 3x2pt survey of 4,100 square degrees, with noise, fitted with w, free neutrinos and
HMcode's feedback over priors as wide as those of DES. Times are CPU times, workers included.
"""

import argparse
import contextlib
import io
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import sacc
from chain import MODULES, NZ, PAIRS, Z, make_pipeline, seconds
from cosmosis import Inifile, LikelihoodPipeline

from cosmosis_catcl.cli import main as catcl

WCDM_VALUES = {
    "cosmological_parameters": {
        "omega_m": "0.1 0.33 0.9",
        "omega_b": "0.03 0.048 0.07",
        "h0": "0.55 0.69 0.91",
        "n_s": "0.87 0.97 1.07",
        "a_s": "0.5e-9 2.0e-9 5e-9",
        "w": "-2 -1 -0.33",
        "mnu": "0.06 0.2 0.6",
        "num_massive_neutrinos": "3",
    },
    "halo_model_parameters": {"logt_agn": "7.6 7.8 8.0"},
    "intrinsic_alignment_parameters": {"a": "-5 0.5 5"},
    "bin_bias": {f"b{i}": "0.8 1.6 3" for i in range(1, 6)},
}
#: What the simulated survey is made with, where that is not the start of the values file.
WCDM_TRUTH = {"omega_m": "0.29", "a_s": "2.3e-9", "w": "-0.92", "h0": "0.72", "mnu": "0.15"}
WCDM_INI = {
    "runtime": {"sampler": "maxlike emcee", "verbosity": "quiet"},
    "maxlike": {"method": "Powell", "maxiter": "3", "tolerance": "1e-3"},
    "emcee": {"walkers": "40", "samples": "500", "nsteps": "50"},
    "output": {"filename": "output/chain.txt"},
    "summary": {"burn": "0.6"},
    "pipeline": {
        "modules": "cosmology theory like",
        "values": "values.ini",
        "extra_output": "cosmological_parameters/sigma_8",
    },
    "cosmology": {"file": f"{MODULES}/cosmology/catcl_cosmology.py", "emulate": "T"},
    "theory": {
        "file": f"{MODULES}/theory/catcl_theory.py",
        "sacc_file": "wcdm.sacc",
        "k_max": "0.2",
    },
    "like": {"file": f"{MODULES}/likelihood/catcl_like.py"},
}
EDGES = np.geomspace(30, 2048, 13)
SKY_FRACTION = 0.1
#: sigma_e^2 / n and 1 / n in steradians, for 1.2 sources and 0.15 lenses per arcmin^2 in each bin.
NOISE = {"source": 0.27**2 / 1.2 * 8.46e-8, "lens": 1 / 0.15 * 8.46e-8}


def write_survey(values, covariance):
    file, ell = sacc.Sacc(), np.sqrt(EDGES[1:] * EDGES[:-1]).round()
    for name, n in NZ.items():
        file.add_tracer("NZ", name, Z, n)
    types = ["galaxy_density_cl", "galaxy_shearDensity_cl_e", "galaxy_shear_cl_ee"]
    for (a, b), cl in zip(PAIRS, values.reshape(len(PAIRS), -1), strict=True):
        file.add_ell_cl(types[a.startswith("source") + b.startswith("source")], a, b, ell, cl)
    file.add_covariance(covariance)
    file.save_fits("wcdm.sacc", overwrite=True)


def make_wcdm():
    """The exact theory with Gaussian noise, and its covariance by Knox's formula."""
    size, names = len(PAIRS) * (len(EDGES) - 1), list(NZ)
    write_survey(np.zeros(size), np.eye(size))
    truth = {"cosmological_parameters": WCDM_VALUES["cosmological_parameters"] | WCDM_TRUTH}
    exact = make_pipeline(Path("wcdm.sacc"), WCDM_VALUES | truth)
    signal = exact.run_parameters(exact.start_vector())["data_vector", "catcl_theory"]
    a, b = (np.array([names.index(pair[side]) for pair in PAIRS]) for side in (0, 1))
    covariance = np.zeros((size, size))
    for index, modes in enumerate(SKY_FRACTION * np.diff(EDGES**2)):
        rows = np.arange(index, size, len(EDGES) - 1)
        total = np.zeros((len(names), len(names)))
        total[a, b] = total[b, a] = signal[rows]
        total += np.diag([NOISE[name.partition("_")[0]] for name in names])
        both = total[a][:, a] * total[b][:, b] + total[a][:, b] * total[b][:, a]
        covariance[np.ix_(rows, rows)] = both / modes
    noise = np.linalg.cholesky(covariance) @ np.random.default_rng(1).normal(size=size)
    write_survey(signal + noise, covariance)
    for name, sections in (("wcdm.ini", WCDM_INI), ("values.ini", WCDM_VALUES)):
        with open(name, "w") as file:
            Inifile(sections).write(file)
    return "wcdm.ini"


def make_kids():
    os.environ.setdefault("KIDS1000_DIR", str(MODULES.parents[1] / "shared" / "data"))
    if catcl(["init", ".", "--example", "kids1000"]):
        raise SystemExit(1)
    return "kids1000.ini"


CASES = {"kids": make_kids, "wcdm": make_wcdm}


def cpu_time():
    return sum(os.times()[:4])


def set_up(ini, emulate, modules="cosmology theory like"):
    """The pipeline, and the CPU time of its setup."""
    changes = {("cosmology", "emulate"): emulate, ("pipeline", "modules"): modules}
    start = cpu_time()
    with contextlib.redirect_stderr(io.StringIO()):  # Alone, it warns of unused parameters.
        pipeline = LikelihoodPipeline(Inifile(ini, override=changes))
    return pipeline, cpu_time() - start


def stepper(pipeline):
    """A function that evaluates a posterior with every parameter changed."""
    rng, start = np.random.default_rng(1), pipeline.start_vector()
    widths = pipeline.max_vector() - pipeline.min_vector()

    def step():
        if not np.isfinite(
            pipeline.posterior(start + widths * rng.uniform(0, 0.01, len(start)))[0]
        ):
            raise SystemExit("a sample was rejected")

    return step


def speeds(ini):
    with contextlib.redirect_stdout(io.StringIO()):
        exact = stepper(set_up(ini, "F")[0])
    cold = not any(Path("output").glob("emulator_*.npz"))
    training = set_up(ini, "T", "cosmology")[1]
    with contextlib.redirect_stdout(io.StringIO()):
        reuse = set_up(ini, "T", "cosmology")[1]
        emulated = stepper(set_up(ini, "T")[0])
        jobs = {"exact": exact, "emulated": lambda: [emulated() for _ in range(200)]}
        slow, fast = seconds(jobs, 5, time.process_time).values()
    fast /= 200
    print(f"\nAn exact step takes {slow:.2f} s, and an emulated one {1e3 * fast:.2f} ms.")
    print(f"speed-up: {slow / fast:.0f} (target 100, aim 300)")
    if cold:
        print(f"training: {training / slow:.0f} exact steps (target 600), or {training:.0f} s")
    print(f"reuse: {reuse / slow:.2f} exact steps (target 10)", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--processes", type=int, default=1, help="for the chain and its check")
    parser.add_argument("--folder", type=Path, help="work here, and reuse any emulator in it")
    parser.add_argument("--no-chain", action="store_true", help="measure only the speeds")
    given = parser.parse_args()
    os.environ["CATCL_MODULES"] = str(MODULES)
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        os.chdir(folder)
        made = [path.name for path in Path().glob(f"{given.case}*.ini") if "_" not in path.name]
        ini = made[0] if made else CASES[given.case]()
        speeds(ini)
        if given.no_chain:
            return 0
        return catcl(["run", ini, *(["--smp", str(given.processes)] * (given.processes > 1))])


if __name__ == "__main__":
    sys.exit(main())
