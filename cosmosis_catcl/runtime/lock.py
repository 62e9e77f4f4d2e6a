"""Locks an output file, so that only one process makes it, and manages its scratch folder."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..errors import CatclError
from .fingerprint import fingerprint


def _lock(output: Path) -> FileLock:
    # The kernel releases it however its holder ends, so the file of a killed run blocks nobody.
    output = output.resolve()
    return FileLock(output.with_name(f".{output.name}.lock"))


def scratch_folder(output: Path, parent: Path | None) -> Path:
    """Where the holder of the lock on `output` keeps its scratch: in `parent`, or beside it."""
    output = output.resolve()
    if parent is None:
        return output.with_name(f".{output.name}.scratch")
    return parent.absolute() / f"catcl-scratch-{fingerprint(str(output))[:16]}"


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
def locked(output: Path, scratch: Path, on_wait: Callable[[], None]) -> Iterator[None]:
    """Hold the lock on `output`, calling `on_wait` first if another process has it.

    The folder `scratch` is deleted on entry, in case a killed run left it, and again on exit.
    """
    require_writable(output)
    lock = _lock(output)
    try:
        Path(lock.lock_file).parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            on_wait()
            lock.acquire()
    except OSError as error:
        raise CatclError(f"cannot write {output}: {error.strerror}: {error.filename}") from None
    try:
        shutil.rmtree(scratch, ignore_errors=True)
        yield
    finally:
        _release(lock, scratch)


def remove_stale(output: Path, scratch: Path) -> None:
    """Remove the scratch and the lock file of a killed run, but not those of a live one."""
    lock = _lock(output)
    if os.path.exists(lock.lock_file):
        with suppress(OSError):
            lock.acquire(blocking=False)
            _release(lock, scratch)


def _release(lock: FileLock, scratch: Path) -> None:
    shutil.rmtree(scratch, ignore_errors=True)
    with suppress(OSError):  # filelock makes a waiter start again if its file has gone
        os.unlink(lock.lock_file)
    lock.release()
