"""Finds input files, decompresses them, and tells their format from their content."""

import bz2
import glob
import gzip
import lzma
import os
import re
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..errors import CatclError
from ..runtime.fingerprint import HDF5_START
from .names import suggest
from .partitions import files_in

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY&SY": bz2, b"\xfd7zXZ\0": lzma}
_SIGNATURES = {b"SIMPLE  =": "fits", HDF5_START: "hdf5", b"PAR1": "parquet"}
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x93NUMPY": "a NumPy array; save it as FITS, HDF5, Parquet or text",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
    b"#ASDF": "ASDF; save the table as FITS, HDF5, Parquet or text",
    b'{"': "JSON; save the table as FITS, HDF5, Parquet or text",
    b'[{"': "JSON; save the table as FITS, HDF5, Parquet or text",
}
_WEB_PAGE = "a web page; download the table itself, or save it as FITS, HDF5, Parquet or text"


def expand(patterns: Iterable[str | Path]) -> tuple[Path, ...]:
    """The files that names, globs or folders of Parquet stand for, each once and sorted."""
    files: dict[Path, Path] = {}
    for pattern in patterns:
        name = os.path.expanduser(pattern)
        found = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
        paths = [Path(match) for match in found if not os.path.isdir(match)]
        # A glob may match the folders of some partitions, as in catalog/patch=1*.
        for folder in map(Path, found):
            if folder.is_dir() and (
                not glob.has_magic(name) or ("=" in folder.name and "**" not in name)
            ):
                paths += files_in(folder, _is_parquet)
        if not paths:
            raise CatclError(_not_found(Path(name)))
        for path in paths:
            files.setdefault(path.resolve(), path)
    if not files:
        raise CatclError("no file is named")
    return tuple(files.values())


def single(pattern: str | Path) -> Path:
    """The one file that a name stands for."""
    first, *others = expand([pattern])
    if others:
        raise CatclError(f"{pattern} matches {len(others) + 1} files, and one is needed")
    return first


def _not_found(path: Path) -> str:
    if glob.has_magic(str(path)):
        return f"no file matches {path}"
    hint = suggest(path.name, [os.path.basename(p) for p in glob.glob(str(path.parent / "*"))])
    return f"no file {path}" + (f"; {hint}" if hint.endswith("?") else "")


@contextmanager
def reading(path: Path, *also: type[Exception]) -> Iterator[None]:
    """Turn a library's failure to read `path` into an error that names it."""
    failures: tuple[type[Exception], ...] = (OSError, EOFError, zlib.error, lzma.LZMAError, *also)
    try:
        yield
    except CatclError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise CatclError(f"cannot open {path}: {error.strerror or error}") from None
    except failures as error:
        raise damaged(path, str(error)) from None


def damaged(path: Path, cause: str) -> CatclError:
    """The error for a file that ends early or breaks its own format."""
    return CatclError(f"{path} is truncated or damaged ({cause}); copy or download it again")


def compression(path: Path) -> Any:
    """The module that undoes the file's compression, or None."""
    with reading(path):
        if path.exists() and not path.is_file():
            raise CatclError(f"{path} is not a regular file, and tables are opened more than once")
        with open(path, "rb") as file:
            start = file.read(10)
    if start[:3] == b"BZh":
        start = b"BZh9" + start[4:]  # the fourth byte is the block size
    return next((module for mark, module in _COMPRESSIONS.items() if start.startswith(mark)), None)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's content as a stream, which may be slow to seek in."""
    module = compression(path)
    with reading(path), (module.open if module else open)(path, "rb") as file:
        yield file


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """A new folder in $TMPDIR. A failure to make it, or to write there, is blamed on it."""
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            yield Path(folder)
    except OSError as error:
        raise CatclError(
            f"cannot write to the temporary folder {tempfile.tempdir or ''}: {error.strerror}; "
            "make room there, or set TMPDIR to another folder"
        ) from None


@contextmanager
def unpacked(path: Path) -> Iterator[str]:
    """The name of an uncompressed copy, for formats that are read in any order."""
    if compression(path) is None:
        yield str(path)
        return

    def pieces() -> Iterator[bytes]:  # In a generator, only a failure to read is the file's.
        with open_bytes(path) as file:
            yield from iter(lambda: file.read(1 << 20), b"")

    with temporary_folder() as folder:
        with open(folder / "unpacked", "wb") as copy:
            copy.writelines(pieces())
        yield copy.name


def _is_parquet(path: Path) -> bool:
    with open_bytes(path) as file:
        return file.read(4) == b"PAR1"


def format_of(path: Path) -> str:
    """``fits``, ``hdf5``, ``parquet``, ``votable`` or ``text``, whatever the name ends in."""
    with open_bytes(path) as file:
        start = file.read(4096)
    if not start:
        raise CatclError(f"{path} is empty")
    for mark, name in _SIGNATURES.items():
        if start.startswith(mark):
            return name
        if mark.startswith(start):
            raise damaged(path, f"it has only {len(start)} bytes")
    if any(start.startswith(HDF5_START, offset) for offset in (512, 1024, 2048)):
        return "hdf5"  # after a user block
    for mark, advice in _FOREIGN.items():
        if start.lower().startswith(mark.lower()):
            raise CatclError(f"{path} is {advice}")
    markup = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").lower()
    if re.match(rb"<(\?xml|!doctype|!--|html|table|(\w+:)?votable)", markup):
        if re.search(rb"<(!doctype )?html", markup) or markup.startswith(b"<table"):
            raise CatclError(f"{path} is {_WEB_PAGE}")
        return "votable"
    return "text"
