"""Time and peak memory against NaMaster, Heracles and the bare ducc0 transforms.

    make bench                                   every job: about 90 minutes on 2 cores, and 16 GB
    make bench ARGS="kids des --without heracles"

Each contender runs in a process of its own, on the same catalogs and threads, and its answers are
compared with ours. `sh benchmarks/peers.sh` installs the peers. The exit status is 1 if answers
disagree or a contender fails; a missed target or a missing peer is only reported.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import ducc0
import numpy as np
import streaming
from contenders import Task

HERE = Path(__file__).resolve().parent
PEERS = {"namaster": "pymaster", "heracles": "heracles"}
THREAD_VARIABLES = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA", "DUCC0")]
#: Of the largest value, for bandpowers and windows; of the median bin, for their errors.
TOLERANCES = {"bandpowers": 1e-5, "windows": 1e-5, "errors": 0.1}
EMULATOR_FIGURES = ("speed-up:", "training:", "reuse:", "  median", "95th percentile")


class Timing(NamedTuple):
    seconds: float
    gigabytes: float
    steps: dict


def difference(name, ours, theirs):
    ours, theirs = np.array(ours), np.array(theirs)
    if name == "errors":
        return np.median(np.abs(theirs / ours - 1))
    return np.abs(theirs - ours).max() / np.abs(ours).max()


def figure(printed, name):
    """The number that a script printed after `name`, or NaN."""
    match = re.search(rf"{name}: ([\d.]+)", printed)
    return float(match[1]) if match else np.nan


class Bench:
    """Runs contenders, and keeps the table of targets."""

    def __init__(self, threads, without, shrink):
        self.threads, self.without, self.shrink = threads, without, shrink
        self.targets, self.faults = [], []

    def environment(self, threads=None):
        return os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads or self.threads))

    def python(self, contender):
        """The interpreter that has the contender, or None."""
        peer = contender.split("_")[0]
        if peer not in PEERS:
            return sys.executable
        python = HERE.parent / f".venv-{peer}" / "bin" / "python"
        if peer in self.without or not python.exists():
            return None
        trial = subprocess.run([python, "-c", f"import {PEERS[peer]}"], capture_output=True)
        return None if trial.returncode else python

    def start(self, python, name, task, folder):
        command = [python, HERE / "contenders.py", name, json.dumps(asdict(task)), folder]
        succeeded = not subprocess.run(command, env=self.environment()).returncode
        if not succeeded:
            self.faults.append(f"{name} failed on {task}")
        return succeeded

    def race(self, task, *contenders):
        """Each contender's seconds, gigabytes and steps, with NaN for one that did not run.

        No other contender corrects for the mean shear, so ours leaves it in when it races them.
        """
        sizes = {"sources": task.sources // self.shrink**2, "lmax": task.lmax // self.shrink}
        task = replace(task, threads=self.threads, subtract_mean=len(contenders) == 1, **sizes)
        print(
            f"\n{task.footprint}: {task.shears} + {task.lenses} fields, {task.sources:,} sources, "
            f"lmax = {task.lmax}, {len(task.edges) - 1} bins{', covariance' * task.covariance}"
            f"{', mean shear removed' * task.subtract_mean}"
        )
        results = []
        with tempfile.TemporaryDirectory() as folder:
            kind = "input_with_mask" if contenders[0].endswith("windows") else "input"
            self.start(sys.executable, kind, task, folder)
            for name in contenders:
                result = {"seconds": np.nan, "peak": np.nan, "steps": {}, "answers": {}}
                if not (python := self.python(name)):
                    print(f"  {name:<18}missing: see benchmarks/peers.sh")
                elif self.start(python, name, task, folder):
                    result = json.loads(Path(folder, f"{name}.json").read_text())
                    self.show(name, result, results[0]["answers"] if results else {})
                results.append(result)
        return [Timing(r["seconds"], r["peak"] / 1e9, r["steps"]) for r in results]

    def show(self, name, result, ours):
        notes = [f"{step} {seconds:.2f} s" for step, seconds in result["steps"].items()]
        for what in sorted(ours.keys() & result["answers"].keys()):
            gap = difference(what, ours[what], result["answers"][what])
            notes.append(f"{what} within {gap:.1e}")
            if not gap < TOLERANCES[what]:
                self.faults.append(f"{name}'s {what} differ from ours by {gap:.1e}")
        figures = f"{result['seconds']:9.3f} s{result['peak'] / 1e9:7.2f} GB"
        print(f"  {name:<18}{figures}   {', '.join(notes)}")

    def target(self, what, value, *, least=-np.inf, most=np.inf):
        decision = "missing" if np.isnan(value) else "met" if least <= value <= most else "MISSED"
        bound = f">= {least:g}" if most == np.inf else f"<= {most:g}"
        self.targets.append(f"| {what} | {value:.4g} | {bound} | {decision} |")

    def script(self, *command, threads=None):
        """What another benchmark prints."""
        done = subprocess.run(
            [sys.executable, HERE / command[0], *command[1:]],
            env=self.environment(threads),
            capture_output=True,
            text=True,
        )
        print(f"\n{done.stdout}{done.stderr if done.returncode else ''}", end="")
        if done.returncode:
            self.faults.append(f"{' '.join(command)} failed")
        return done.stdout


def kids(bench):
    ours, bare, namaster, heracles = bench.race(Task(), "catcl", "bare", "namaster", "heracles")
    (default,) = bench.race(Task(), "catcl")
    for what, timing in (("ours", ours), ("ours with the mean removed", default)):
        bench.target(f"KiDS: NaMaster over {what}", namaster.seconds / timing.seconds, least=20)
    bench.target("KiDS: Heracles over ours", heracles.seconds / ours.seconds, least=7)
    bench.target("KiDS: ours over bare", ours.seconds / bare.seconds, most=1.4)
    bench.target("KiDS: GB", ours.gigabytes, most=3)


def covariance(bench):
    ours, bare, namaster = bench.race(Task(covariance=True), "catcl", "bare", "namaster")
    bench.target("KiDS, covariance: NaMaster over ours", namaster.seconds / ours.seconds, least=30)
    bench.target("KiDS, covariance: ours over bare", ours.seconds / bare.seconds, most=4.5)


def windows(bench):
    task = Task(sources=500_000, lmax=4096, width=128)
    ours, ducc, namaster = bench.race(task, "catcl_windows", "ducc_windows", "namaster_windows")
    bench.target("Windows: NaMaster over ours", namaster.seconds / ours.seconds, least=400)
    bench.target("Windows: coupling_matrix_rect over ours", ducc.seconds / ours.seconds, least=30)


def tomography(bench):
    task = Task(sources=2_000_000, shears=5, lenses=5)
    (plain,) = bench.race(task, "catcl")
    (full,) = bench.race(replace(task, covariance=True), "catcl")
    share = plain.steps.get("windows", np.nan) / plain.seconds
    bench.target("5 + 5: windows' share of the run", share, most=0.3)
    bench.target("5 + 5: covariance over measurement", full.seconds / plain.seconds - 1, most=1)
    bench.target("5 + 5: GB with covariance", full.gigabytes, most=8)


def euclid(bench):
    printed = bench.script("euclid.py", "--shrink", str(bench.shrink))
    for what, most in {
        "measurement, seconds": 900,
        "measurement, gigabytes": 16,
        "file, gigabytes": 1.5,
        "setup, seconds": 60,
        "report, seconds": 60,
    }.items():
        bench.target(f"13 + 13: {what}", figure(printed, what), most=most)


def des(bench):
    ours, bare = bench.race(Task("des", 25_091_297, lmax=8192, width=256), "catcl", "bare")
    bench.target("DES: ours over bare", ours.seconds / bare.seconds, most=0.5)
    bench.target("DES: GB", ours.gigabytes, most=5)


def cosmos(bench):
    printed = bench.script("cosmos.py", "--shrink", str(bench.shrink))
    ratio, gigabytes = (figure(printed, name) for name in ("ours over bare", "gigabytes"))
    bench.target("COSMOS: ours over a bare transform to 8192", ratio, most=2)
    bench.target("COSMOS: GB", gigabytes, most=4)


def transforms(bench):
    ours, whole, bare = bench.race(Task(lmax=4096), "catcl_transforms", "catcl", "bare")
    for what, timing in (("our transforms", ours), ("our whole job", whole)):
        bench.target(f"KiDS, lmax = 4096: bare over {what}", bare.seconds / timing.seconds, least=2)


def mocks(bench):
    printed = bench.script("mocks.py", "--shrink", str(bench.shrink))
    for job, ratio in re.findall(r"(?m)^(.*?): .*workspace over transform: ([\d.]+)", printed):
        bench.target(f"Workspace over the transform: {job}", float(ratio), most=1.5)


def chain(bench):
    printed = bench.script("chain.py", threads=1)
    nuisance, cosmology = (figure(printed, step) for step in ("nuisance step", "new cosmology"))
    bench.target("Nuisance step: angular_cl loop over ours", nuisance, least=10)
    bench.target("New cosmology: ours over CAMB's P(k)", cosmology, most=1.15)


def emulator(bench):
    for case, name in (("kids", "KiDS-1000"), ("wcdm", "wCDM 3x2pt")):
        printed = bench.script("emulator.py", case, "--processes", str(bench.threads), threads=1)
        shifts = [
            abs(float(x)) for x in re.findall(r"([-+][\d.]+) \+/-", printed.split("Shift")[-1])
        ]
        found = [re.search(rf"{label} +([\d.]+)", printed) for label in EMULATOR_FIGURES]
        speed, training, reuse, median, tail = (float(m[1]) if m else np.nan for m in found)
        bench.target(f"{name}: exact over emulated step", speed, least=100)
        bench.target(f"{name}: training, in exact steps", training, most=600)
        bench.target(f"{name}: reusing the emulator, in exact steps", reuse, most=10)
        bench.target(f"{name}: median error in chi^2", median, most=0.1)
        bench.target(f"{name}: its 95th percentile", tail, most=0.5)
        bench.target(f"{name}: largest shift in sigma", max(shifts, default=np.nan), most=0.05)


def models(bench):
    printed = bench.script("models.py", threads=1)
    for step, other, least in (("nuisance", "angular_cl loop", 10), ("emulated", "exact step", 30)):
        match = re.search(rf"{step} step: ([\d.]+)", printed)
        ratio = float(match[1]) if match else np.nan
        bench.target(f"TATT and one-loop bias: {other} over {step} step", ratio, least=least)


def sampler(bench):
    ours, chain, lsst = (
        bench.script("sampling.py", job) for job in ("des_y3", "metropolis", "lsst")
    )
    warm = figure(ours, "warm, CPU-seconds")
    rate = figure(ours, "warm, effective samples") / warm
    slow = figure(chain, "effective samples") / figure(chain, "CPU-seconds")
    bench.target("DES Y3 posterior: calls", figure(ours, "warm, calls"), most=15000)
    bench.target("DES Y3 posterior: seconds", figure(ours, "warm, seconds"), most=240)
    bench.target("DES Y3 posterior: seconds from cold", figure(ours, "cold, seconds"), most=600)
    bench.target("DES Y3 posterior: samples per second over Metropolis's", rate / slow, least=50)
    bench.target(
        "DES Y3: variant over baseline", figure(ours, "variant, CPU-seconds") / warm, most=0.2
    )
    bench.target("LSST posterior: seconds", figure(lsst, "lsst, seconds"), most=1800)


def rerun(bench):
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(1)
        streaming.extend_catalog(folder / "shapes.fits", Task.sources // bench.shrink**2, rng)
        *_, again = streaming.measure(folder, {"source_0": streaming.shear()}, 512, "4GB", "auto")
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import cosmosis, ducc0, numpy"], check=True)
    imports = time.perf_counter() - start
    print(f"\na rerun takes {again:.2f} s; importing cosmosis, ducc0 and numpy {imports:.2f} s")
    bench.target("Rerun: seconds beyond imports", again - imports, most=1)


def scaling(bench):
    for task in (Task(sources=500_000), Task(sources=20_000_000), Task(lmax=1024), Task("sky")):
        bench.race(task, "catcl", "bare")
    for n in (1, 3):
        bench.race(Task(sources=2_000_000, shears=n, lenses=n), "catcl")


def files(bench):
    for job in streaming.JOBS:
        bench.script("streaming.py", job)


JOBS = {
    job.__name__: job
    for job in (
        kids,
        covariance,
        windows,
        tomography,
        euclid,
        des,
        cosmos,
        transforms,
        mocks,
        chain,
        models,
        emulator,
        sampler,
        rerun,
        scaling,
        files,
    )
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}")
    parser.add_argument("--threads", type=int, default=ducc0.misc.available_hardware_threads())
    parser.add_argument("--without", nargs="+", choices=PEERS, default=[], help="peers to skip")
    parser.add_argument("--small", action="store_true", help="a trial at a quarter of each lmax")
    given = parser.parse_args()
    if unknown := set(given.jobs) - set(JOBS):
        parser.error(f"no job {', '.join(sorted(unknown))}; choose from {', '.join(JOBS)}")
    sys.stdout.reconfigure(line_buffering=True)
    print(f"{given.threads} threads, ducc0 {ducc0.__version__}, numpy {np.__version__}")
    bench = Bench(given.threads, given.without, 4 if given.small else 1)
    for name in given.jobs or JOBS:
        JOBS[name](bench)
    if bench.targets and not given.small:
        print("\n| Figure | Measured | Target | |\n|---|---|---|---|", *bench.targets, sep="\n")
    for fault in bench.faults:
        print(f"error: {fault}", file=sys.stderr)
    return 1 if bench.faults else 0


if __name__ == "__main__":
    sys.exit(main())
