"""Ranks, allocations, memory and progress."""

import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from job_support import (
    BIN,
    COMMAND,
    LENS,
    SCALAR,
    SHEAR,
    assert_same,
    columns,
    finish,
    from_arrays,
    run,
    shear_of,
    start,
    stored,
    write_ini,
    write_table,
)

from cosmosis_catcl.cli.measure import check
from cosmosis_catcl.errors import CatclError, CatclWarning
from cosmosis_catcl.runtime import allocation, display, mpi
from cosmosis_catcl.runtime.resources import SingleProcess

TWO_RANKS = [BIN / "mpiexec", "-n", "2"]
needs_mpi = pytest.mark.skipif(not TWO_RANKS[0].exists(), reason="mpich is not installed")
FIELDS = {
    "a": SHEAR | {"catalog": "a.fits b.fits", "select": "z < 0.7", "subtract_mean": "T"},
    "b": SCALAR | {"nz_column": "z"},
    "c": LENS,
}
#: Runs the command, with one rank failing in the middle of the transforms.
ONE_FAILS = """
import os, sys
from cosmosis_catcl import cli
from cosmosis_catcl.estimator import catalog_sums
def fail(*_, **__): raise OSError("the node lost its disk")
if os.environ["PMI_RANK"] == "1": catalog_sums.project = fail
sys.argv[1:] = ["measure", "x.ini"]
sys.exit(cli.main())
"""
#: Only the first rank builds a pipeline, and it also starts the command.
ONE_WORKS = f"""
import os
from cosmosis import LikelihoodPipeline
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    LikelihoodPipeline("x.ini")
    assert os.system("{BIN}/catcl measure x.ini") == 0
"""


@needs_mpi
@pytest.mark.parametrize("command", [COMMAND, [BIN / "cosmosis", "--mpi", "x.ini"]])
def test_two_ranks_give_the_serial_result(data, command):
    write_table("b.fits", columns(200, seed=2))
    options = {"covariance": "auto"}
    serial = run(options | {"sacc_file": "serial.sacc"}, **FIELDS)
    chain = {
        "runtime": {"sampler": "apriori"},
        "apriori": {"nsample": 4},
        "output": {"filename": "chain.txt"},
    }
    write_ini(options, chain, **FIELDS)
    Path("values.ini").write_text("[p]\nx = 0 0.5 1\n")
    status, output = finish(start(*TWO_RANKS, *command))
    assert status == 0, output
    assert (output.count("on each of 2 ranks"), output.count("Wrote")) == (1, 1)
    assert_same(stored(), serial)
    sigma = np.sqrt(np.diag(serial.covariance))
    assert np.abs((stored().covariance - serial.covariance) / np.outer(sigma, sigma)).max() < 1e-4
    assert not list(Path("out").glob("*scratch*"))


@needs_mpi
def test_two_ranks_give_the_serial_monte_carlo_covariance(data):
    write_table("a.fits", columns(9000))
    np.savetxt("cl.txt", [(ell, 10 / (1 + ell) ** 4) for ell in range(41)], header="ell a:a")
    options = {"covariance": "auto", "fiducial_spectra": "cl.txt"}
    field = SHEAR | {"values": "e1 / 100, e2 / 100", "subtract_mean": "T"}
    serial = run(options | {"sacc_file": "serial.sacc"}, a=field)
    write_ini(options, a=field)
    status, output = finish(start(*TWO_RANKS, *COMMAND))
    assert status == 0, output
    assert stored().covariance_method.endswith("Monte Carlo to l = 19")
    sigma = np.sqrt(np.diag(serial.covariance))
    assert np.abs((stored().covariance - serial.covariance) / np.outer(sigma, sigma)).max() < 1e-3


@needs_mpi
def test_a_bad_row_on_one_rank_ends_both(data):
    write_table("a.fits", data | {"w": np.where(np.arange(400) == 399, -1, data["w"])})
    write_ini(a=SHEAR)
    status, output = finish(start(*TWO_RANKS, BIN / "cosmosis", "--mpi", "x.ini"))
    assert status != 0
    assert "error: [a] weight:" in output
    assert "Traceback" not in output


@needs_mpi
def test_a_crash_on_one_rank_ends_both_with_its_message(data):
    write_ini(a=SHEAR)
    status, output = finish(start(*TWO_RANKS, sys.executable, "-c", ONE_FAILS))
    assert status != 0
    assert "error: rank 1 failed with OSError: the node lost its disk" in output
    assert not list(Path("out").iterdir())


@needs_mpi
def test_a_serial_measurement_on_one_rank_waits_for_no_other(data):
    write_ini(a=SHEAR)
    status, output = finish(start(*TWO_RANKS, sys.executable, "-c", ONE_WORKS))
    assert (status, output.count("Wrote"), output.count("Reusing")) == (0, 1, 1), output


@needs_mpi
def test_ranks_with_different_inis_do_not_mix(data):
    os.rename(write_ini({"sacc_file": "y.sacc"}, a=SHEAR | {"select": "z < 0.5"}), "y.ini")
    write_ini(a=SHEAR)
    mpiexec = TWO_RANKS[0]
    status, output = finish(
        start(mpiexec, "-n", "1", *COMMAND, ":", "-n", "1", *COMMAND[:2], "y.ini")
    )
    assert status == 0, output
    assert_same(stored(), from_arrays(a=shear_of(data)))
    assert_same(stored("y.sacc"), from_arrays(a=shear_of(data, data["z"] < 0.5)))


def test_an_allocation_alone_starts_no_mpi(data, monkeypatch):
    for name, value in {"SLURM_NTASKS": 8, "SLURM_PROCID": 3, "PMI_SIZE": 8, "PMI_FD": 999}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setitem(sys.modules, "mpi4py", object())
    monkeypatch.setattr("warnings.warn", None)
    assert not isinstance(mpi.communicator_of_command("task"), mpi.MpiCommunicator)


@pytest.fixture
def node(monkeypatch):
    """A node with 16 cores, outside any job."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(allocation, "_cgroups", lambda *_: [])
    for name in list(os.environ):
        if name.startswith(("SLURM_", "OMP_")):
            monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("variables", "asked", "threads"),
    [
        ({}, None, 16),
        ({}, 64, 16),
        ({"OMP_NUM_THREADS": "3,1"}, None, 3),
        ({"OMP_NUM_THREADS": "1"}, 8, 8),
        ({"SLURM_CPUS_PER_TASK": "4"}, 8, 4),
        ({"SLURM_CPUS_ON_NODE": "6", "OMP_NUM_THREADS": ""}, None, 6),
    ],
)
def test_threads_respect_the_allocation(node, monkeypatch, variables, asked, threads):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert allocation.allocate(SingleProcess(), asked, None).threads == threads


def test_ranks_on_a_node_share_its_cores_and_memory(node, monkeypatch):
    class Four(SingleProcess):
        def gather(self, item):
            return [item] * 4

    monkeypatch.setenv("SLURM_MEM_PER_CPU", "25")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "16")
    assert allocation.allocate(Four(), None, None) == allocation.Allocation(4, 100 * 2**20)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/memory.max": "300000000", "job/step/memory.max": "max"}
         | {"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"}),
        ("4:memory:/job\n1:cpu,cpuacct:/job", {"memory/job/memory.limit_in_bytes": "300000000"}
         | {"cpu,cpuacct/job/cpu.cfs_quota_us": "150000", "cpu,cpuacct/cpu.cfs_quota_us": "-1"}
         | {f"cpu,cpuacct/{group}/cpu.cfs_period_us": "50000" for group in ("job", ".")}),
    ],
)  # fmt: skip
def test_control_groups_limit_the_job(tmp_path, groups, files):
    tree = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (tree | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (allocation.node_cores(tmp_path), allocation.node_memory(tmp_path)) == (3, 3e8)


def test_a_catalog_larger_than_max_memory_streams_within_it(data):
    rng, rows = np.random.default_rng(0), 2_000_000
    ra, dec, e1 = (rng.uniform(-80, 80, rows).astype("f4") for _ in range(3))
    write_table("a.fits", {"ra": ra, "dec": dec, "e1": e1})
    shear = SHEAR | {"values": "e1, -e1", "weight": None}
    write_ini({"max_memory": "300MB"}, a=shear, b=shear | {"select": "e1 > 78"})
    peak = "import resource; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    script = f"import os; assert not os.system('{BIN}/catcl measure x.ini'); {peak}"
    status, output = finish(start(sys.executable, "-c", script))
    assert status == 0, output
    assert int(output.split()[-1]) * (1 if sys.platform == "darwin" else 1024) < 300e6
    assert stored()["a", "b"].n_shared == (e1 > 78).sum()


def test_ten_fields_at_lmax_4096_are_planned_within_8_gb(data, capsys, recwarn):
    bins = {"ell_edges": None, "ell_min": 20, "ell_max": 4096, "n_bins": 20, "lmax_window": None}
    kinds = {f"source_{i}": SHEAR for i in range(5)} | {f"lens_{i}": LENS for i in range(5)}
    fields = {name: field | {"select": f"z > 0.{name[-1]}"} for name, field in kinds.items()}
    check(write_ini(bins | {"covariance": "auto", "max_memory": "8GB"}, **fields))
    assert "of 8 GB of memory" in capsys.readouterr().out
    assert not [w for w in recwarn if w.category is CatclWarning]


def test_the_exact_covariance_is_refused_only_for_what_it_must_hold(data):
    options = {"covariance": "exact", "ell_edges": " ".join(map(str, range(2, 41)))}
    check(write_ini(options | {"max_memory": "250MB"}, a=SHEAR))
    write_table("a.fits", columns(2000))
    with pytest.raises(CatclError, match="is the exact covariance of 4000 values"):
        check("x.ini")


def test_the_exact_covariance_of_a_selection_is_planned_once_it_is_counted(data):
    write_table("a.fits", columns(20_000) | {"row": np.arange(20_000)})
    options, field = {"covariance": "auto", "max_memory": "500MB"}, SCALAR | {"select": "row < 4e3"}
    with pytest.raises(CatclError, match="exact covariance of 4000 values .*analytic needs less"):
        run(options, a=field)


def test_memory_that_depends_on_the_footprint_is_warned_of(data):
    options = {"covariance": "auto", "ell_edges": "2 100 200", "lmax_window": 400}
    with pytest.warns(CatclWarning, match="takes from .* and max_memory is 300 MB"):
        check(write_ini(options | {"max_memory": "300MB"}, a=LENS))


def test_a_log_names_each_step_once(capsys):
    log = display.Display()
    for label in ("windows", "fields", "windows"):
        list(log.progress("ab", label))
    assert capsys.readouterr().out == "Windows ...\nFields ...\n"


def test_progress_is_plain_lines_in_a_log_and_a_bar_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(display, "LOG_INTERVAL", 0)
    assert list(display.Display().progress("ab", "masks")) == ["a", "b"]
    assert capsys.readouterr().out == "Masks ...\nMasks: 50% after 0 s\nMasks: 100% after 0 s\n"
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    list(display.Display().progress("ab", "masks"))
    assert terminal.getvalue().startswith("\rMasks:   0%|")
