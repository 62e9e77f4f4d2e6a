import random
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cli_support import ROOT, catcl_fixture  # noqa: F401

GAUSSIAN = """
def execute(block):
    x, y = (block["cosmological_parameters", name] for name in ("omega_m", "sigma_8"))
    if block["cosmological_parameters", "fault"] == 2:
        raise SystemExit("error: misconfigured")
    block["likelihoods", "toy_like"] = -0.5 * (((x - 0.3) / 0.01) ** 2 + ((y - 0.8) / 0.05) ** 2)
    return int(block["cosmological_parameters", "fault"])
"""
INI = """
[runtime]
sampler = grid
verbosity = quiet
[grid]
nsample_dimension = 21
[snake]
nsample_dimension = 20
threshold = 9
[emcee]
walkers = 8
samples = 900
[output]
filename = deep/er/chain.txt
[summary]
truth = truth.ini
[pipeline]
modules = toy
values = values.ini
[toy]
file = toy_gaussian.py
"""
CATCL = Path(sys.executable).with_name("catcl")


@pytest.fixture
def toy(catcl):
    head = "[cosmological_parameters]\n"
    Path("toy_gaussian.py").write_text(GAUSSIAN)
    Path("toy.ini").write_text(INI)
    Path("values.ini").write_text(
        head + "omega_m = 0.25 0.31 0.35\nsigma_8 = 0.5 0.7 1.1\nfault = 0"
    )
    Path("truth.ini").write_text(head + "omega_m = 0.075\nsigma_8 = 1\n")
    np.random.seed(1)
    random.seed(1)
    return catcl


def constraint(name, text):
    return [float(x) for x in re.search(name + r" += (\S+) \+/- (\S+) +true (\S+)", text).groups()]


@pytest.mark.parametrize("sampler, tolerance", [("grid", 0.02), ("snake", 0.02), ("emcee", 0.25)])
def test_summary_gives_the_moments_of_a_gaussian_posterior(toy, sampler, tolerance):
    outcome = toy(f"run toy.ini -p runtime.sampler={sampler}")
    assert constraint("omega_m", outcome.out) == pytest.approx(
        [0.3, 0.01, 0.075], abs=tolerance * 0.01
    )
    s_8 = [0.8, np.hypot(0.05, 0.8 * 0.5 / 30), 0.5]
    assert constraint("S8", outcome.out) == pytest.approx(s_8, abs=tolerance * 0.05)
    assert not outcome.err
    assert Path("deep/er/chain_posterior.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "settings, cause",
    [
        ("grid.nsample_dimension=5", "grid is too coarse for"),
        ("runtime.sampler=emcee emcee.samples=20 emcee.nsteps=20", "run it for longer"),
    ],
)
def test_a_posterior_that_is_not_resolved_gives_no_constraints_unless_asked(toy, settings, cause):
    for command in ("run", "summary"):
        outcome = toy(f"{command} toy.ini -p {settings}", check=False)
        assert outcome.refused("has not converged", cause) and "+/-" not in outcome.out
    assert re.search("(?s)NOT CONVERGED.*omega_m", toy("summary toy.ini --unconverged").out)
    Path("toy.ini").write_text(Path("toy.ini").read_text().replace("[summary]", "[unused]"))
    assert re.search(f"warning: .*not converged.*{cause}", toy(f"run toy.ini -p {settings}").err)


def test_summary_reads_a_chain_later_and_says_when_there_is_none(toy):
    assert toy("summary toy.ini", check=False).refused("no samples in deep/er/chain.txt")
    first = toy("run toy.ini").out
    assert constraint("S8", toy("summary toy.ini").out) == constraint("S8", first)


def test_run_shows_the_progress_of_a_sampler_that_prints_none(toy, monkeypatch):
    monkeypatch.setattr("cosmosis_catcl.plugin.command.PROGRESS_INTERVAL", 0)
    assert "\n1 samples after " in toy("run toy.ini -p grid.nsample_dimension=2", check=False).out


@pytest.mark.parametrize("sampler", ["test", "grid"])
def test_run_fails_when_every_sample_does(toy, sampler):
    line = f"run toy.ini -p runtime.sampler={sampler} -v cosmological_parameters.fault=1"
    outcome = toy(line, check=False)
    assert outcome.status == 1
    assert "error: the pipeline failed in all" in outcome.err


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("run absent.ini", "absent.ini"),
        ("check absent.ini", "absent.ini"),
        ("run toy.ini -p sampler=test", "section.option=value"),
        ("run toy.ini -p runtime.sampler=emcea", "did you mean 'emcee'"),
        ("run toy.ini -p pipeline.values=absent.ini", "[pipeline] values"),
        ("run toy.ini --smp 2 -p runtime.sampler=test", "cannot run under --smp"),
        ("run toy.ini -p toy.file=absent.py", "absent.py"),
        ("run toy.ini -p summary.brun=0.1", "did you mean 'burn'"),
        ("run toy.ini -p summary.burn=100", "below 1"),
        ("report toy.ini", "toy.ini"),
        ("init toy.ini", "not a folder"),
    ],
)
def test_bad_input_gets_one_line_and_a_failing_status(toy, arguments, message):
    assert toy(arguments, check=False).refused(message)


def test_smp_finishes_counts_its_samples_and_does_not_hang_on_an_exit(toy):
    command = [CATCL, "run", "toy.ini", "--smp", "2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert constraint("omega_m", done.stdout)[:2] == [0.3, 0.01]
    assert "#successes=441" in Path("deep/er/chain.txt").read_text()
    command += ["-v", "cosmological_parameters.fault=2"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr.strip()) == (1, "error: misconfigured")


def test_under_mpi_one_rank_gives_the_summary_and_no_message_is_left_unread(toy):
    """One would keep MPICH from finalizing, and make its mpiexec fail now and then."""
    script = (
        "from cosmosis_catcl.cli import main; from mpi4py.MPI import COMM_WORLD as world; "
        "status = main(['run', 'toy.ini', '--mpi']); world.barrier(); "
        "raise SystemExit(status or world.iprobe())"
    )
    command = [CATCL.with_name("mpiexec"), "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Mean and standard deviation, from 441 samples") == 1
    assert constraint("omega_m", done.stdout)[:2] == [0.3, 0.01]


@pytest.mark.parametrize("name", ["demo.ini", "demo_values.ini", "mock/source_1.fits"])
def test_init_replaces_nothing(catcl, name):
    Path("mock").mkdir()
    Path(name).write_text("mine")
    assert catcl("init .", check=False).refused(name, "exists")
    assert [path.read_text() for path in Path().rglob("*") if path.is_file()] == ["mine"]


def test_path_names_the_modules_without_importing_the_libraries():
    script = (
        "import sys; from cosmosis_catcl.cli import main; main(['path']);"
        "assert not {'numpy', 'cosmosis'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT)
    assert Path(printed.strip()) == ROOT / "modules"
