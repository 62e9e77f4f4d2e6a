"""Shares independent tasks among the cores of one process, or among MPI ranks."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from ..errors import CatclError
from .mpi import failing_together
from .resources import Communicator

Task = TypeVar("Task")
Result = TypeVar("Result")
T = TypeVar("T")

#: Gives each task's index and result, as they finish. The result is None if the task crashed.
Mapper = Callable[[Sequence[Task]], Iterator[tuple[int, Result | None]]]


def share_work(
    comm: Communicator,
    cores: int,
    work: Callable[[Task], Result],
    lead: Callable[[Mapper[Task, Result]], T],
) -> T:
    """Call `lead` on the first rank with a function that does `work` in parallel.

    All ranks call this, and all get the result of `lead`. Without MPI each task has a forked
    process of its own, so that one that crashes, as Fortran codes can, costs only its result.
    """
    if comm.size == 1:
        if multiprocessing.current_process().daemon:  # It may have no children.
            return lead(lambda tasks: enumerate(map(work, tasks)))
        return lead(partial(_in_processes, work, cores))

    def one_each(batch: Sequence[Task]) -> list[list[Result]]:
        return comm.gather([work(task) for task in batch[comm.rank : comm.rank + 1]])

    def on_ranks(tasks: Sequence[Task]) -> Iterator[tuple[int, Result | None]]:
        for start in range(0, len(tasks), comm.size):
            batch = comm.gather(list(tasks[start : start + comm.size]))[0]
            yield from enumerate((r for results in one_each(batch) for r in results), start)

    with failing_together(comm):
        if comm.rank == 0:
            result = lead(on_ranks)
            comm.gather([])
            return comm.gather([result])[0][0]
        nothing: list[Any] = []
        while batch := comm.gather(nothing)[0]:
            one_each(batch)
        return comm.gather(nothing)[0][0]


def _in_processes(
    work: Callable[[Task], Result], cores: int, tasks: Sequence[Task]
) -> Iterator[tuple[int, Result | None]]:
    fork, libraries = multiprocessing.get_context("fork"), ThreadpoolController()
    waiting = list(enumerate(tasks))[::-1]
    running: dict[Any, tuple[int, Any]] = {}

    def fill() -> None:
        while waiting and len(running) < cores:
            index, task = waiting.pop()
            ours, theirs = fork.Pipe(duplex=False)
            arguments = partial(work, task), theirs, [ours, *running], libraries
            process = fork.Process(target=_serve, args=arguments, daemon=True)
            process.start()
            theirs.close()
            running[ours] = index, process

    try:
        fill()
        while running:
            pipe: Any = wait(list(running))[0]
            result = error = None
            with pipe, suppress(EOFError, OSError):
                result, error = pipe.recv()
            index, process = running.pop(pipe)
            process.join()
            if error:
                raise error
            if -process.exitcode in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
                raise CatclError("a worker process was killed, perhaps for lack of memory")
            fill()
            yield index, result
    finally:
        for pipe, (_, process) in running.items():
            process.kill()
            process.join()
            pipe.close()


def _serve(
    work: Callable[[], Any], pipe: Connection, others: list[Any], libraries: ThreadpoolController
) -> None:
    """Do one task in a forked process. If the parent has died, sending fails and this ends too."""
    for other in others:
        other.close()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    libraries.limit(limits=1)  # OpenMP deadlocks in a forked process unless it keeps to one thread.
    try:
        message = work(), None
    except (Exception, SystemExit) as error:
        message = None, error
    with suppress(OSError):
        pipe.send(message)
        sys.stdout.flush()
    os._exit(0)
