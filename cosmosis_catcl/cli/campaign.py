"""`catcl run CAMPAIGN.yml`: run each variant of a campaign that is not finished."""

import os
import shlex
import subprocess
import sys
import time
import traceback
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

from ..errors import CatclError
from ..posterior.campaign import Variant, write_variants
from ..runtime.display import Display
from ..runtime.mpi import MpiCommunicator, abort, failing_together, on_first_rank
from ..runtime.resources import Communicator, SingleProcess

#: An MPI rank on which a run has failed waits this many seconds for the others to end it too.
PATIENCE = 120.0
_COMMAND = "import sys; from cosmosis_catcl.cli import main; sys.exit(main())"


def run_campaign(given: Namespace, run_here: Callable[[list[str]], int]) -> int:
    """`given` holds CosmoSIS's arguments, and `run_here` runs one ini in this process."""
    for name in ("only", "graph", "profile"):
        if getattr(given, name):
            raise CatclError(f"--{name}: it applies to one ini, and not to a campaign")
    comm: Communicator = SingleProcess()
    flags = [f"--{name}" for name in ("mpi", "pdb", "segfaults") if getattr(given, name)]
    flags += [f"--{name}={value}" for name in ("smp", "mem") if (value := getattr(given, name))]
    run: Callable[[list[str]], int] = _in_a_new_process
    if given.mpi:
        from mpi4py.MPI import COMM_WORLD

        comm, run = MpiCommunicator(world := COMM_WORLD.Dup()), partial(_on_ranks, run_here, world)
    display = Display(quiet=comm.rank > 0)
    with failing_together(comm):
        write = partial(write_variants, given.inifile, given.params, given.variables)
        variants = on_first_rank(comm, write)
    outcomes = {}
    for number, variant in enumerate(variants, 1):
        heading = f"=== Run {number} of {len(variants)}, {variant.name}"
        with failing_together(comm):
            finished = on_first_rank(comm, partial(_finished_or_begun, variant))
        if finished:
            display.message(f"{heading}: finished already")
            outcomes[variant.name] = "finished already"
            continue
        display.message(f"\n{heading}: catcl run {shlex.quote(str(variant.path))}")
        started = time.monotonic()
        with patch.dict(os.environ, variant.env):
            status = run([str(variant.path), *flags])
        with failing_together(comm):
            if not status and (fault := on_first_rank(comm, variant.fault)):
                display.message(f"error: {fault}")
                status = 1
        took = f"{time.monotonic() - started:.0f} s"
        outcomes[variant.name] = f"FAILED after {took}" if status else f"finished in {took}"
        if not status and not comm.rank:
            variant.unfinished.unlink(missing_ok=True)
    width = max(map(len, outcomes))
    display.message("", *(f"  {name:<{width}}  {text}" for name, text in outcomes.items()))
    if failed := [name for name, text in outcomes.items() if text.startswith("FAILED")]:
        if comm.rank:
            return 1
        raise CatclError(f"{len(failed)} of {len(variants)} runs failed: {', '.join(failed)}")
    display.message(f"Next: catcl compare {shlex.quote(given.inifile)}")
    return 0


def _finished_or_begun(variant: Variant) -> bool:
    if not (finished := variant.is_finished()):
        variant.unfinished.touch()
    return finished


def _in_a_new_process(arguments: list[str]) -> int:
    """So that not even a crash in one run can stop the next."""
    sys.stdout.flush()
    return subprocess.run([sys.executable, "-P", "-c", _COMMAND, "run", *arguments]).returncode


def _on_ranks(run_here: Callable[[list[str]], int], world: Any, arguments: list[str]) -> int:
    """A rank cannot hand its place to a new process, so it makes the run itself."""
    from mpi4py.MPI import COMM_WORLD

    status, message = 1, ""
    try:
        status = run_here(arguments)
    except (CatclError, OSError, SystemExit) as error:
        message = f"error: {str(error).removeprefix('error: ')}"
    except Exception:
        message = traceback.format_exc()
    ended, deadline = world.Ibarrier(), time.monotonic() + PATIENCE
    while not ended.Test():
        if status and time.monotonic() > deadline:  # The others are waiting for this rank.
            abort(world, message)
        time.sleep(0.01)
    while COMM_WORLD.iprobe():  # What the failed run's pool has sent would end the next one.
        COMM_WORLD.recv()
    statuses, messages = zip(*world.allgather((status, message)), strict=True)
    for message in () if world.rank else filter(None, dict.fromkeys(messages)):
        print(message, file=sys.stderr, flush=True)
    return int(any(statuses))
