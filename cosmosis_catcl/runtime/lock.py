"""Locks an output file, so that only one process makes it, and manages its scratch folder.

Cluster file systems often lack ``flock``, or keep it to one node. So the lock is a file that names
its holder, who renews it while running. If two measurements should ever run at once all the
same, each has its own scratch folder, and each replaces the output in one step.
"""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import SoftFileLease, Timeout

from ..errors import CatclError
from .fingerprint import fingerprint
from .owner import has_ended, owner_name

#: A lock that has not been renewed for this long is free, on whichever node it was held.
LEASE_SECONDS = 120.0


def _lock(output: Path) -> SoftFileLease:
    output = output.resolve()
    return SoftFileLease(output.with_name(f".{output.name}.lock"), lease_duration=LEASE_SECONDS)


def scratch_folder(output: Path, parent: Path | None) -> Path:
    """A new name for the scratch folder of a job that makes `output`: in `parent`, or beside it."""
    output = output.resolve()
    if parent is None:
        return output.with_name(f".{output.name}.scratch") / owner_name()
    return parent.absolute() / f"catcl-scratch-{fingerprint(str(output))[:16]}" / owner_name()


def require_writable(output: Path) -> None:
    """Refuse an output whose folder can be neither written nor made. Nothing is created."""
    folder = next(folder for folder in output.resolve().parents if os.path.lexists(folder))
    try:
        # Permissions do not tell of every refusal, and filelock would wait for ever on some.
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise CatclError(
            f"cannot write {output}: {folder} is not a folder that you may write to "
            f"({error.strerror})"
        ) from None


@contextmanager
def _acquiring(output: Path) -> Iterator[SoftFileLease]:
    """The lock on `output`, in a folder that exists. A failure to write it is a CatclError."""
    require_writable(output)
    lock = _lock(output)
    try:
        Path(lock.lock_file).parent.mkdir(parents=True, exist_ok=True)
        yield lock
    except OSError as error:
        raise CatclError(f"cannot write {output}: {error.strerror}: {error.filename}") from None


@contextmanager
def locked(output: Path, scratch: Path, on_wait: Callable[[str], None]) -> Iterator[None]:
    """Hold the lock on `output`, and delete `scratch`, from `scratch_folder`, on exit.

    If another process has the lock, `on_wait` is first told who that is and how to free it.
    """
    with _acquiring(output) as lock:
        if not _acquire_if_free(lock):
            on_wait(_advice(lock))
            lock.acquire(poll_interval=0.2)
    try:
        _remove_scratch(scratch)
        yield
    finally:
        _remove_scratch(scratch)
        lock.release()


@contextmanager
def sole_writer(output: Path, on_wait: Callable[[str], None]) -> Iterator[None]:
    """Hold the lock on `output`, which is written in place. Refuse if a running job holds it.

    A holder on another node may have been killed, which shows only when its lease runs out.
    """
    with _acquiring(output) as lock:
        start = time.monotonic()
        if not _acquire_if_free(lock):
            holder = _holder(lock)
            if (owner := lock.owner) and owner.hostname != _this_host(output):
                on_wait(_advice(lock))
                with suppress(Timeout):
                    lock.acquire(timeout=1.05 * LEASE_SECONDS + 1, poll_interval=0.2)
            # A lock that came free before its lease ran out had a holder that was running.
            if not lock.is_locked or time.monotonic() - start < 0.9 * LEASE_SECONDS:
                lock.release()
                raise CatclError(
                    f"another run is writing {output}, which is left as it is. {holder} holds its "
                    "lock. Wait for that run or stop it, or give this one another name. Under "
                    "mpiexec, a run needs --mpi"
                )
    try:
        yield
    finally:
        lock.release()


def _this_host(output: Path) -> str | None:
    """This node as filelock names it, which tells containers apart. It has no function for that."""
    with _lock(output.with_name(owner_name())) as probe:
        return probe.owner and probe.owner.hostname


def remove_stale(output: Path, scratch: Path) -> None:
    """Remove the scratch and the lock file of a killed run, but not those of a live one."""
    _remove_scratch(scratch)
    lock = _lock(output)
    if os.path.exists(lock.lock_file):
        with suppress(OSError):
            if _acquire_if_free(lock):
                lock.release()


def _acquire_if_free(lock: SoftFileLease) -> bool:
    """Take the lock unless a job that may be running holds it."""
    with suppress(Timeout):
        return bool(lock.acquire(timeout=0.2))  # The first try clears the lock of a killed run.
    if lock.owner is None:
        time.sleep(1)  # A holder writes its name just after it makes the file.
        if lock.owner is None:  # A full disk left it empty. It would never expire.
            lock.force_break()
            with suppress(Timeout):
                return bool(lock.acquire(timeout=0.2))
    return False


def _holder(lock: SoftFileLease) -> str:
    with suppress(OSError):
        if owner := lock.owner:
            return f"Process {owner.pid} on {owner.hostname.partition('?')[0]}"
    return "Another process"


def _advice(lock: SoftFileLease) -> str:
    return (
        f"{_holder(lock)} holds the lock. If that job has ended, the lock frees itself within "
        f"{LEASE_SECONDS:.0f} s; to free it now, delete {lock.lock_file}"
    )


def _remove_scratch(scratch: Path) -> None:
    """Remove this job's scratch folder, and those beside it whose jobs are known to have ended."""
    with suppress(OSError):
        for folder in scratch.parent.iterdir():
            if folder == scratch or has_ended(folder.name):
                shutil.rmtree(folder, ignore_errors=True)
        scratch.parent.rmdir()
