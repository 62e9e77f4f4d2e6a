"""How a sample ends in the chain modules: rejected with its reason, or with the whole run."""

import functools
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn, TypeVar

from cosmosis.datablock import DataBlock

from ..errors import CatclError
from ..theory.universe import SampleError

State = TypeVar("State")


def _stop(message: str) -> NoReturn:
    """End the run. CosmoSIS would catch an ordinary exception, and reject every sample."""
    mpi, parent = sys.modules.get("mpi4py.MPI"), multiprocessing.parent_process()
    ranks = mpi.COMM_WORLD.size if mpi and mpi.Is_initialized() else 1
    pooled = parent is not None and "PoolWorker" in multiprocessing.current_process().name
    sys.stdout.flush()
    # The other ranks, or the owner of an --smp pool, would wait for this worker for ever.
    if ranks > 1 or pooled:
        print(f"error: {message}", file=sys.stderr, flush=True)
        if mpi and ranks > 1:
            mpi.COMM_WORLD.Abort(1)
        elif parent and parent.pid:
            os.kill(parent.pid, signal.SIGTERM)
            os._exit(1)
    raise SystemExit(f"error: {message}") from None


def sampled(
    module: str,
) -> Callable[[Callable[[DataBlock, State], None]], Callable[[DataBlock, State], int]]:
    """Make an `execute`, in which SampleError rejects the sample and CatclError ends the run."""

    def decorate(step: Callable[[DataBlock, State], None]) -> Callable[[DataBlock, State], int]:
        @functools.wraps(step)
        def execute(block: DataBlock, state: State) -> int:
            try:
                step(block, state)
            except SampleError as error:
                print(f"{module}: sample rejected: {error}", file=sys.stderr, flush=True)
                return 1
            except CatclError as error:
                _stop(f"{module}: {error}")
            return 0

        return execute

    return decorate


def read_number(block: DataBlock, section: str, name: str) -> float:
    """A parameter, which a values file may have typed as an integer."""
    value = block[section, name]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise CatclError(f"[{section}] {name} is {value!r}, not a number")
    return float(value)
