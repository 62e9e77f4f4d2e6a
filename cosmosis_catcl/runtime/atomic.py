"""Replaces a file atomically, so that a reader never sees a partly written one."""

import glob
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import CatclError
from .owner import has_ended, owner_name

#: Seconds after which a partial file from another machine is taken to have lost its writer.
ABANDONED_AFTER = 24 * 3600


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Give a temporary path to write, and move it to `path` if the block succeeds.

    A link at `path` is followed, and a file that is replaced passes on its permissions.
    """
    target = Path(os.path.realpath(path))
    prefix = f".{target.name[:100]}.partial."
    partial = target.with_name(prefix + owner_name())
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not an ordinary file")
        target.parent.mkdir(parents=True, exist_ok=True)
        for leftover in target.parent.glob(glob.escape(prefix) + "*"):
            with suppress(OSError, ValueError):
                if _abandoned(leftover, leftover.name.removeprefix(prefix)):
                    leftover.unlink()
        yield partial
        _flush(partial)
        with suppress(OSError):
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
        with suppress(OSError):  # Some file systems cannot flush a folder.
            _flush(target.parent)
    except OSError as error:
        cause = error.strerror or error
        raise CatclError(f"cannot write {path}: {cause}; nothing was replaced") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _abandoned(partial: Path, owner: str) -> bool:
    """Whether the process that was writing `partial` is gone."""
    return has_ended(owner) or time.time() - partial.stat().st_mtime > ABANDONED_AFTER
