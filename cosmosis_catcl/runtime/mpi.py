"""Finds the MPI ranks that share a measurement, and stops all of them if one fails."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..errors import CatclError, warn
from .resources import Communicator, SingleProcess

T = TypeVar("T")

#: Numbers in one message. MPI counts in 32 bits, and needs a buffer as large as the message.
MESSAGE_SIZE = 2**21


class MpiCommunicator:
    """A `Communicator` over mpi4py.

    Before each exchange of data, the ranks report any failure, so none waits for a failed rank.
    """

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._ended = False
        self.rank: int = comm.rank
        self.size: int = comm.size

    def gather(self, item: T) -> list[T]:
        reports = self._comm.allgather((None, item))
        for failure, _ in reports:
            if failure is not None:
                self._ended = True
                raise CatclError(failure)
        return [item for _, item in reports]

    def sum(self, array: Any) -> Any:
        from mpi4py import MPI

        total = np.require(array, requirements=["C", "W"])
        flat = total.reshape(-1)
        form = f"{total.dtype} {total.shape}"
        if (forms := self.gather(form)) != [form] * self.size:
            raise RuntimeError(f"the ranks are out of step, and would add up {forms}")
        for start in range(0, flat.size, MESSAGE_SIZE):
            self._comm.Allreduce(MPI.IN_PLACE, flat[start : start + MESSAGE_SIZE])
        return total

    def fail(self, error: BaseException) -> None:
        """Make the other ranks raise at their next exchange, unless they already have."""
        if not self._ended:
            self._ended = True
            unforeseen = f"rank {self.rank} failed with {type(error).__name__}: {error}"
            self._comm.allgather(
                (str(error) if isinstance(error, CatclError) else unforeseen, None)
            )


def communicator(comm: Any) -> Communicator:
    """The ranks of an mpi4py communicator, which may be None."""
    return MpiCommunicator(comm) if comm is not None and comm.size > 1 else SingleProcess()


@contextmanager
def failing_together(comm: Communicator) -> Iterator[None]:
    """If any rank raises inside this block, make all ranks raise with the first one's message."""
    try:
        yield
        comm.gather(None)
    except BaseException as error:
        if isinstance(comm, MpiCommunicator):
            comm.fail(error)
        raise


def on_first_rank(comm: Communicator, work: Callable[[], T]) -> T:
    """Do `work` on the first rank only, and give every rank its result."""
    return comm.gather([work()] if comm.rank == 0 else [])[0][0]


def _child_of_a_rank() -> bool:
    """Whether the launcher's variables came down from a process that already uses MPI."""
    process = os.getppid()
    try:
        while "mpi4py" not in Path(f"/proc/{process}/maps").read_text():
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
    except OSError:
        return False
    return True


def _launched() -> bool:
    """Whether an MPI launcher started this process as one of several ranks.

    Running inside a Slurm allocation is not enough.
    """
    size = os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE")
    several = size != "1" if size else "PMIX_RANK" in os.environ
    cut_off = "PMI_FD" in os.environ and not Path(f"/dev/fd/{os.environ['PMI_FD']}").is_socket()
    return several and os.environ.get("CATCL_MPI") != "0" and not cut_off and not _child_of_a_rank()


def communicator_of_command(task: str) -> Communicator:
    """The ranks that a launcher started with the same `task`, if any."""
    if not _launched():
        return SingleProcess()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        warn(
            "mpi4py or its MPI library is missing, so one rank does all the work; "
            "pip install 'cosmosis-catcl[mpi]'"
        )
        return SingleProcess()
    return communicator(MPI.COMM_WORLD.Split(MPI.COMM_WORLD.allgather(task).index(task)))


def abort(world: Any, message: str) -> None:
    """Print `message`, and end all the ranks of the mpi4py communicator `world`."""
    print(message, file=sys.stderr, flush=True)
    time.sleep(1)  # mpiexec drops any output that it has not yet passed on.
    world.Abort(1)
