"""Finds the cores and memory that this process may use, from Slurm, cgroups and its affinity."""

import math
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import ducc0
from threadpoolctl import threadpool_limits

from .resources import Communicator


@dataclass(frozen=True)
class Allocation:
    """The number of threads and the bytes of memory that one process may use."""

    threads: int
    memory: int


def _first_number(text: str) -> float:
    """The number that `text` starts with. Anything else, and 0, means no limit."""
    digits = re.match(r"\s*(\d+)", text)
    return (int(digits[1]) if digits else 0) or math.inf


def _variable(name: str) -> float:
    return _first_number(os.environ.get(name, ""))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's control group and of its parents, in versions 1 and 2."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controller in controllers.split(",") or not controllers:
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                yield root / "sys/fs/cgroup" / controllers / folder


def node_cores(root: Path = Path("/")) -> float:
    """The job's CPU quota on this node."""
    limits = [math.inf]
    for group in _cgroups("cpu", root):
        quota, _, period = _text(group / "cpu.max").partition(" ")
        quota = quota or _text(group / "cpu.cfs_quota_us")
        period = period or _text(group / "cpu.cfs_period_us")
        if period:
            limits.append(_first_number(quota) / _first_number(period))
    return min(*limits, _variable("SLURM_CPUS_ON_NODE"))


def node_memory(root: Path = Path("/")) -> float:
    """The bytes that the job may use on this node."""
    available = _text(root / "proc/meminfo").partition("MemAvailable:")[2]
    limits = [
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        _first_number(available) * 1024,
        _variable("SLURM_MEM_PER_NODE") * 2**20,
        _variable("SLURM_MEM_PER_CPU") * _variable("SLURM_CPUS_ON_NODE") * 2**20,
    ]
    for group in _cgroups("memory", root):
        limits += [_first_number(_text(group / n)) for n in ("memory.max", "memory.limit_in_bytes")]
    return min(limits)


def allocate(comm: Communicator, threads: int | None, memory: int | None) -> Allocation:
    """Take the limits that the user set, or else this rank's share of its node.

    All ranks get the same memory. `threads` overrides OMP_NUM_THREADS, but cannot exceed the cores
    that the job was given.
    """
    known = hasattr(os, "sched_getaffinity")
    cores = os.sched_getaffinity(0) if known else set(range(os.cpu_count() or 1))
    host = socket.gethostname()
    neighbours = [theirs for where, theirs in comm.gather((host, cores)) if where == host]
    share = min(
        len(cores) / sum(bool(cores & theirs) for theirs in neighbours),
        node_cores() / len(neighbours),
        _variable("SLURM_CPUS_PER_TASK"),
        threads or _variable("OMP_NUM_THREADS"),
    )
    least = min(comm.gather(memory or int(node_memory() / len(neighbours))))
    return Allocation(max(1, int(share)), least)


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Set the threads of ducc0 and of BLAS, and put them back for the modules that follow."""
    before = ducc0.misc.thread_pool_size()
    ducc0.misc.resize_thread_pool(threads)
    try:
        with threadpool_limits(threads):
            yield
    finally:
        ducc0.misc.resize_thread_pool(before)
