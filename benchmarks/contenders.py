"""One contender on one task, in a process of its own. run.py starts it, with a peer's Python.

A contender takes the task and its catalogs, does what is not timed, and returns what is. That
gives arrays to compare with the others', or a function that makes them once the clock has stopped.
"""

import json
import resource
import sys
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import ducc0
import numpy as np
import surveys

BARE_EPSILON = 1e-5
#: A contender runs until it has done so this often, or has taken this many seconds.
REPEATS, PATIENCE = 5, 15
#: The steps of our measurement that are timed apart: module of the estimator, and function.
STEPS = {
    "sums and checks": ("measurement", "prepare"),
    "transforms": ("estimator.catalog_sums", "project"),
    "spectra": ("estimator.bandpowers", "pair_spectra"),
    "tail": ("estimator.bandpowers", "continue_masks"),
    "windows": ("estimator.bandpowers", "couplings"),
    "means": ("measurement", "corrections"),
    "covariance": ("measurement", "_with_covariance"),
}
steps = Counter()


@dataclass(frozen=True)
class Task:
    """`shears` fields of `sources` each, and `lenses` clustering fields."""

    footprint: str = "kids"
    sources: int = 4_544_395
    shears: int = 1
    lenses: int = 0
    lmax: int = 2048
    width: int = 30
    covariance: bool = False
    subtract_mean: bool = True
    threads: int = 1

    @property
    def edges(self):
        return np.r_[np.arange(2, self.lmax - self.width // 2, self.width), self.lmax + 1]

    def binned(self, rows):
        """Means over the bins, along the first axis."""
        return (np.add.reduceat(rows, self.edges[:-1]).T / np.diff(self.edges)).T


def decoupled(task, spectra, same, leak):
    """EE bandpowers and windows, from binned EE and BB and binned rows of the coupling matrix."""
    a, b = (np.add.reduceat(m[:, : task.lmax + 1], task.edges[:-1], axis=1) for m in (same, leak))
    inverse = np.linalg.inv(np.block([[a, b], [b, a]]))[: len(a)]
    answers = {"windows": inverse @ np.vstack([same, leak])[:, : task.lmax + 1]}
    return answers if spectra is None else answers | {"bandpowers": inverse @ np.ravel(spectra)}


def timed(name, function):
    def wrapper(*arguments, **options):
        start, inner = time.perf_counter(), steps.total()
        result = function(*arguments, **options)
        steps[name] += time.perf_counter() - start - (steps.total() - inner)
        return result

    return wrapper


def catcl(task, catalogs):
    import cosmosis_catcl as cc

    def run():
        fields = {
            name: cc.shear_field(
                *rows[:2], rows[3:], weight=rows[2], subtract_mean=task.subtract_mean
            )
            for name, rows in catalogs.items()
            if name.startswith("source")
        }
        randoms = cc.randoms(*catalogs["randoms"]) if task.lenses else None
        for name in (f"lens_{i}" for i in range(task.lenses)):
            fields[name] = cc.clustering_field(*catalogs[name], randoms=randoms)
        with ExitStack() as stack:
            for name, (file, function) in STEPS.items():
                module = import_module(f"cosmosis_catcl.{file}")
                wrapper = timed(name, getattr(module, function))
                stack.enter_context(patch.object(module, function, wrapper))
            method = "auto" if task.covariance else "none"
            result = cc.measure(fields, task.edges, covariance=method, threads=task.threads)
        first = result["source_0", "source_0"]
        answers = {
            "bandpowers": first.bandpowers["EE"],
            "windows": first.windows["EE", "EE"][:, : task.lmax + 1],
        }
        if task.covariance:
            answers["errors"] = np.sqrt(np.diag(result.covariance)[: len(task.edges) - 1])
        return answers

    return run


def _transforms(task, catalogs, project):
    """The mask's and the field's alone, on ready arrays. Their bandpowers are not timed."""
    from cosmosis_catcl.estimator.bins import Bins
    from cosmosis_catcl.estimator.coupling import coupling_rows
    from cosmosis_catcl.sphere.alm import cross_spectra

    rows = catalogs["source_0"]
    loc, weight, values = surveys.angles(*rows[:2]), rows[2:3], rows[2] * rows[3:]

    def answers(mask, field):
        mask = cross_spectra(mask, mask)[0] - np.sum(weight**2) / (4 * np.pi)
        spectra = np.diagonal(cross_spectra(field, field)) - np.sum(values**2) / (8 * np.pi)
        plus, minus = coupling_rows(mask, (2, 2), Bins(task.edges), task.lmax)[0] / 2
        return decoupled(task, task.binned(spectra).T, plus + minus, plus - minus)

    def run():
        alm = project(weight, 0, loc, 2 * task.lmax), project(values, 2, loc, task.lmax)
        return lambda: answers(*alm)

    return run


def bare(task, catalogs):
    def project(values, spin, loc, lmax):
        return ducc0.sht.adjoint_synthesis_general(
            map=values, spin=spin, lmax=lmax, loc=loc, epsilon=BARE_EPSILON, nthreads=task.threads
        )

    return _transforms(task, catalogs, project)


def catcl_transforms(task, catalogs):
    from cosmosis_catcl.sphere.transforms import project

    return _transforms(task, catalogs, lambda *given: project(*given, threads=task.threads))


def _namaster_field(task, rows, values):
    import pymaster

    field = pymaster.NmtFieldCatalog(
        rows[:2],
        rows[2],
        values,
        task.lmax,
        lmax_mask=2 * task.lmax,
        spin=2,
        lonlat=True,
        retain_catalog=task.covariance,
    )
    return field, pymaster.NmtBin.from_edges(task.edges[:-1], task.edges[1:])


def namaster(task, catalogs):
    import pymaster

    def run():
        field, bins = _namaster_field(task, catalogs["source_0"], catalogs["source_0"][3:])
        workspace = pymaster.NmtWorkspace.from_fields(field, field, bins)
        answers = {
            "bandpowers": workspace.decouple_cell(pymaster.compute_coupled_cell(field, field))[0],
            "windows": workspace.get_bandpower_windows()[0, :, 0],
        }
        if task.covariance:
            signal = pymaster.get_iNKA_cell(field, field)
            kernels = pymaster.NmtCovarianceWorkspace.from_fields(field, field)
            matrix = kernels.gaussian_covariance(signal, signal, signal, signal, workspace)
            answers["errors"] = np.sqrt(np.diag(matrix)[::4])
        return answers

    return run


def heracles(task, catalogs):
    from heracles import Shears, angular_power_spectra, mixing_matrices
    from heracles.ducc import DiscreteMapper

    ra, dec, weight, *values = catalogs["source_0"]

    def spectrum(key, values, spin, lmax):
        mapper = DiscreteMapper(lmax, nthreads=task.threads)
        alm = mapper.create(*values.shape[:-1], spin=spin)
        mapper.map_values(ra, dec, alm, values)
        raw = angular_power_spectra({(key, 0): alm}, debias=False)[key, key, 0, 0].array
        return raw - np.sum(values**2) / (4 * np.pi * values.ndim)

    def run():
        mask = {("W", "W", 0, 0): spectrum("W", weight, 0, 2 * task.lmax)}
        spectra = np.diagonal(spectrum("G", weight * values, 2, task.lmax))
        fields = {"G": Shears(None, mask="W")}
        mixing = mixing_matrices(fields, mask, l1max=task.lmax, l2max=task.lmax)["G", "G", 0, 0]
        return decoupled(task, task.binned(spectra).T, *map(task.binned, mixing.array[:2]))

    return run


def catcl_windows(task, catalogs):
    from cosmosis_catcl.estimator.bins import Bins
    from cosmosis_catcl.estimator.coupling import coupling_rows, invert

    def run():
        bins, mask = Bins(task.edges), catalogs["mask"][None]
        rows = coupling_rows(mask, (2, 2), bins, task.lmax)[0]
        beam, scale = np.ones(task.lmax + 1), mask[0, 0] / (4 * np.pi)
        coupling = invert(rows, (2, 2), bins, beam, scale=scale, decouple=True)
        return {"windows": coupling.windows.mean(axis=0)}

    return run


def ducc_windows(task, catalogs):
    def run():
        matrices = np.empty((2, task.lmax + 1, task.lmax + 1))
        ducc0.misc.experimental.coupling_matrix_rect(
            catalogs["mask"][None, : 2 * task.lmax + 1], [4], matrices, nthreads=task.threads
        )
        multiplicity = 2 * np.arange(task.lmax + 1) + 1
        return decoupled(task, None, *(task.binned(m) * multiplicity for m in matrices))

    return run


def namaster_windows(task, catalogs):
    import pymaster

    field, bins = _namaster_field(task, catalogs["source_0"], None)

    def run():
        workspace = pymaster.NmtWorkspace.from_fields(field, field, bins)
        return lambda: {"windows": workspace.get_bandpower_windows()[0, :, 0]}

    return run


def write_input(task, folder, with_mask):
    """The catalogs, and the mask spectrum from which the windows alone start."""
    from cosmosis_catcl.sphere.alm import cross_spectra
    from cosmosis_catcl.sphere.transforms import project

    surveys.write(folder, task.footprint, task.sources, task.shears, task.lenses)
    if with_mask:
        rows = np.load(folder / "source_0.npy")
        alm = project(rows[2:3], 0, surveys.angles(*rows[:2]), 2 * task.lmax, threads=task.threads)
        mask = cross_spectra(alm, alm)[0, 0] - np.sum(rows[2] ** 2) / (4 * np.pi)
        np.save(folder / "mask.npy", mask)


def compete(contender, task, folder):
    """The median run's seconds and steps, the peak memory in bytes, and the answers."""
    catalogs = {path.stem: np.load(path) for path in sorted(folder.glob("*.npy"))}
    few = {name: np.ascontiguousarray(rows[..., :20_000]) for name, rows in catalogs.items()}
    contender(replace(task, lmax=128, width=40), few)()  # imports, and Heracles' compiler
    run, runs = contender(task, catalogs), []
    while len(runs) < REPEATS and sum(each["seconds"] for each in runs) < PATIENCE:
        answers = None  # or two runs' transforms would be held at once
        steps.clear()
        start = time.perf_counter()
        answers = run()
        runs.append({"seconds": time.perf_counter() - start, "steps": dict(steps)})
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    answers = answers() if callable(answers) else answers
    return sorted(runs, key=lambda each: each["seconds"])[(len(runs) - 1) // 2] | {
        "peak": peak * (1 if sys.platform == "darwin" else 1024),
        "answers": {name: array.tolist() for name, array in answers.items()},
    }


if __name__ == "__main__":
    name, task, folder = sys.argv[1], Task(**json.loads(sys.argv[2])), Path(sys.argv[3])
    if name.startswith("input"):
        write_input(task, folder, with_mask=name == "input_with_mask")
    else:
        (folder / f"{name}.json").write_text(json.dumps(compete(globals()[name], task, folder)))
