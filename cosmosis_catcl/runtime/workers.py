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

from threadpoolctl import threadpool_limits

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

    All ranks call this, and all get the result of `lead`. Without MPI the tasks run in forked
    processes, even on one core, so that a crash in a Fortran code costs only that task's result.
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
    fork, waiting = multiprocessing.get_context("fork"), list(range(len(tasks)))[::-1]
    workers: dict[Any, Any] = {}  # each process, by our end of its pipe
    busy: dict[Any, int] = {}
    pipe: Any
    try:
        while waiting or busy:
            while waiting and len(busy) < cores:
                if (pipe := next((p for p in workers if p not in busy), None)) is None:
                    pipe, theirs = fork.Pipe()
                    arguments = work, tasks, theirs, [pipe, *workers]
                    process = fork.Process(target=_serve, args=arguments, daemon=True)
                    process.start()
                    theirs.close()
                    workers[pipe] = process
                busy[pipe] = waiting.pop()
                with suppress(OSError):  # If the worker has died, reading from it shows that.
                    pipe.send(busy[pipe])
            ready: list[Any] = wait(list(busy))
            pipe = ready[0]
            try:
                result, error = pipe.recv()
            except (EOFError, OSError):
                result, error = None, _cause_of_death(workers.pop(pipe))
                pipe.close()
            if error:
                raise error
            yield busy.pop(pipe), result
    finally:
        for pipe, process in workers.items():
            process.kill()
            process.join()
            pipe.close()


def _cause_of_death(process: Any) -> CatclError | None:
    """An error if something else ended the worker, and None if its task did."""
    process.join()
    if -process.exitcode in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
        return CatclError("a worker process was killed, perhaps for lack of memory")
    return None


def _serve(
    work: Callable[[Any], Any], tasks: Sequence[Any], pipe: Connection, others: list[Any]
) -> None:
    """Do tasks in a forked process. If the parent dies, the pipe closes and this ends too."""
    for other in others:
        other.close()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threadpool_limits(1)  # OpenMP deadlocks in a forked process unless it keeps to one thread.
    message: tuple[Any, BaseException | None]
    with suppress(EOFError, OSError):
        while True:
            task = tasks[pipe.recv()]
            try:
                message = work(task), None
            except (Exception, SystemExit) as error:
                message = None, error
            sys.stdout.flush()
            pipe.send(message)
    os._exit(0)
