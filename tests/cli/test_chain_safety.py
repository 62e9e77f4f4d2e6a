"""No run loses another's samples, or leaves its own unreadable."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from chain_support import CHAIN, IN_FITS, toy_fixture  # noqa: F401
from cli_support import ROOT, catcl_fixture  # noqa: F401

from cosmosis_catcl.posterior.chains import read_chain

BIN = Path(sys.executable).parent
#: Plain cosmosis is guarded by any of our modules. This one has only the guard.
GUARD = """
from cosmosis_catcl.plugin.record import guard_chain
from cosmosis_catcl.plugin.values import preceded
setup = preceded(lambda options: 0, guard_chain)
def execute(block, config):
    return 0
"""


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def start(toy):
    """Starts a command on toy.ini. Whatever it leaves running is killed."""
    Path("guard.py").write_text(GUARD)
    ini = Path("toy.ini").read_text().replace("modules = toy", "modules = guard toy")
    Path("toy.ini").write_text(ini + "[guard]\nfile = guard.py\n")
    started = []

    def run(line):
        program, *words = line.split()
        with open("log", "w") as log:
            command = [BIN / program, *words]
            started.append(
                subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
            )
        return started[-1]

    yield run
    for process in started:
        process.terminate()
        subprocess.run(["kill", "-KILL", "--", f"-{process.pid}"], capture_output=True)
        process.wait()


def pause(processes=1):
    """Hold each process in its next sample, and give their ids."""
    Path("pause").touch()
    wait_until(lambda: len(list(Path().glob("paused_*"))) == processes)
    Path("pause").unlink()
    return [int(path.name[7:]) for path in Path().glob("paused_*")]


def has_rows(name):
    return Path(name).exists() and Path(name).stat().st_size > 15_000


def files():
    return {path: path.read_bytes() for path in Path().glob("chain*")}


@pytest.mark.parametrize("settings, name", [("", "chain.txt"), (IN_FITS, "chain.fits")])
def test_a_second_run_leaves_a_running_chain_alone(toy, start, settings, name, monkeypatch):
    from cosmosis import run_cosmosis

    first = start(f"cosmosis toy.ini -p emcee.samples=1000000 {settings}")
    wait_until(lambda: has_rows(name))
    pause()
    first.send_signal(signal.SIGSTOP)
    before = files()
    assert toy(settings, check=False).refused(f"another run is writing {name}", str(first.pid))
    overrides = {tuple(k.split(".")): v for k, v in (w.split("=") for w in settings.split())}
    with pytest.raises(SystemExit, match="another run is writing"):
        run_cosmosis("toy.ini", override=overrides | {("runtime", "sampler"): "nautilus"})
    assert files() == before
    first.kill()
    first.wait()
    toy(settings)
    assert not list(Path().glob(".*.lock"))


def test_the_chains_of_mpi_ranks_are_guarded(toy, start):
    line = "runtime.sampler=metropolis metropolis.samples=100000000"
    start(f"mpiexec -n 2 {BIN / 'cosmosis'} toy.ini --mpi -p {line}")
    wait_until(lambda: has_rows("chain_1.txt") and has_rows("chain_2.txt"))
    pause(2)
    before = files()
    for name in ("chain.txt", "chain_2.txt"):
        assert toy(f"output.filename={name}", check=False).refused(f"is writing {name}")
    assert files() == before


def test_two_chains_cannot_share_a_checkpoint(toy, catcl, start):
    line = "runtime.sampler=polychord output.filename=other.txt"
    toy("runtime.sampler=polychord polychord.live_points=10")
    outcome = catcl(f"run toy.ini -p {line} runtime.resume=T -v toy.centre=0.4", check=False)
    assert outcome.refused("nested.resume was made from other inputs")
    Path("pause").touch()
    start("cosmosis toy.ini -p runtime.sampler=polychord")
    pause()
    assert catcl(f"run toy.ini -p {line}", check=False).refused("another run is writing", "nested")


@pytest.mark.parametrize("command", ["catcl run", "cosmosis"])
def test_smp_workers_end_with_a_parent_that_is_killed(start, command):
    parent = start(f"{command} toy.ini --smp 2 -p emcee.samples=1000000 emcee.nsteps=1")
    wait_until(lambda: Path("chain.txt").exists() and Path("chain.txt").stat().st_size)
    workers = pause(2)
    parent.kill()
    killed = time.monotonic()

    def has_ended(pid):
        state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
        return state.strip()[:1] in (b"", b"Z")

    wait_until(lambda: all(map(has_ended, workers)))
    assert time.monotonic() - killed < 20


def test_plain_cosmosis_finishes_its_chain_under_smp(start):
    from cosmosis import run_cosmosis
    from cosmosis.runtime.process_pool import Pool

    run_cosmosis("toy.ini", Pool(2), override={("emcee", k): "1" for k in ("samples", "nsteps")})
    assert "#complete=1\n#chain_checksum=" in Path("chain.txt").read_text()


@pytest.mark.parametrize(
    "row, extra, kept",
    [(83, 6, 80), (88, -3, 80), (83, 0, 80), (160, 9, 160), (3, 5, 0), (0, -500, 0)],
    ids=["first number", "last number", "within a step", "last entries", "first step", "header"],
)
def test_a_cut_chain_resumes_from_its_last_whole_step(toy, row, extra, kept):
    toy()
    before, lines = np.loadtxt("chain.txt"), Path("chain.txt").read_bytes().splitlines(True)
    header = next(i for i, line in enumerate(lines) if not line.startswith(b"#"))
    os.truncate("chain.txt", len(b"".join(lines[: header + row])) + extra)
    toy("runtime.resume=T emcee.samples=30")
    after = read_chain(CHAIN, 0, unconverged=True).file.rows
    assert len(after) == 240 and np.array_equal(after[:kept], before[:kept])
    if kept:  # A walker that rejects its move stays where it was, in its own place.
        same = after[kept - 8 : kept, None, 0] == after[kept : kept + 8, 0]
        assert same.any() and np.array_equal(same, np.diag(np.diag(same)))


def test_a_damaged_chain_is_not_resumed(toy):
    toy()
    data = bytearray(Path("chain.txt").read_bytes())
    data[-3000:-2000] = bytes(1000)
    Path("chain.txt").write_bytes(data)
    assert toy("runtime.resume=T", check=False).refused("chain.txt: line", "is damaged")
    assert Path("chain.txt").read_bytes() == data
