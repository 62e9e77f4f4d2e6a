"""Reads a run's scratch files, and reports a failure to keep them as a CatclError."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import CatclError


def read_into(array: NDArray[Any], file: FileIO, offset: int) -> None:
    """Fill a contiguous array from `offset` bytes into a file."""
    file.seek(offset)
    rest = array.reshape(-1).view(np.uint8).data
    while len(rest):
        if not (count := file.readinto(rest)):
            raise OSError(errno.EIO, f"{file.name} was cut short")
        rest = rest[count:]


@contextmanager
def working_in(folder: Path) -> Iterator[None]:
    """Work on files in `folder`, which is made if need be. A full disk is a CatclError."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise CatclError(f"cannot keep working files in {folder}: {error.strerror}") from None
