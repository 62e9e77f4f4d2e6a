"""Hashes input files and options, so that a run can tell whether a stored result is current."""

import hashlib
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass
from pathlib import Path
from stat import S_ISREG
from typing import Any

import xxhash

from ..errors import CatclError

HDF5_START = b"\x89HDF\r\n\x1a\n"
#: A larger file is identified only by its status: hashing it would cost more than reading the few
#: columns that a measurement needs. An edit is still noticed, but a copy also counts as an edit.
LARGEST_HASHED = 16 * 2**30


def fingerprint(content: Any) -> str:
    """A hash of anything that JSON can hold."""
    return xxhash.xxh3_128_hexdigest(json.dumps(content, sort_keys=True).encode())


def hash_file(path: Path) -> str:
    """A hash of a file's bytes."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()  # type: ignore[arg-type]


@dataclass(frozen=True)
class FileState:
    """A file and its status, which every edit changes.

    An editor can put back the size and the mtime, but not the ctime. The device is left out: it
    differs between the nodes of a cluster.
    """

    path: str
    size: int
    mtime_ns: int
    ctime_ns: int
    inode: int

    @classmethod
    def of(cls, path: Path) -> "FileState":
        """Read a file's status, first waiting until a further edit would change its timestamp."""
        with _reading(path):
            stat = os.stat(path)
        if not S_ISREG(stat.st_mode):
            raise CatclError(f"{path} is not an ordinary file")
        tick = 0.02 if stat.st_ctime_ns % 10**9 else 2.0  # some file systems count whole seconds
        if abs(age := time.time() - stat.st_ctime) < tick:
            time.sleep(tick - age)
        return cls(
            os.path.realpath(path), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino
        )

    def digest(self) -> str:
        """A hash of the file's bytes, or of its status if it is larger than `LARGEST_HASHED`."""
        if self.size > LARGEST_HASHED:
            return fingerprint(astuple(self)[1:])
        with _reading(self.path):
            return hash_file(Path(self.path))


def open_hdf5_file(name: str | Path) -> Any:
    """Open an HDF5 file to read, also on a file system that has no locks."""
    import h5py

    try:
        return h5py.File(name, "r")
    except OSError:
        return h5py.File(name, "r", locking=False)


def with_linked_files(path: Path) -> list[Path]:
    """A file and, if it is HDF5, those that it takes data from by links and virtual datasets."""
    with _reading(path):
        if not path.is_file():
            return [path]
        with open(path, "rb") as start:
            if start.read(len(HDF5_START)) != HDF5_START:
                return [path]
    found = {path.resolve(): path}
    waiting = [path]
    while waiting:
        holder = waiting.pop()
        names: list[str] = []
        # A damaged file is for its reader to report.
        with suppress(OSError, RuntimeError), open_hdf5_file(holder) as file:
            file.visit_links(names.append)
            for name in names:
                if (node := file.get(name)) is None:
                    continue
                sources = node.virtual_sources() if getattr(node, "is_virtual", False) else ()
                others = [Path(node.file.filename), *(holder.parent / s.file_name for s in sources)]
                for other in others:
                    if other.is_file() and other.resolve() not in found:
                        found[other.resolve()] = other
                        waiting.append(other)
    return list(found.values())


@contextmanager
def _reading(path: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CatclError(f"cannot read {path}: {error.strerror}") from None
