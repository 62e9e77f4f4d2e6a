"""Reads a text file of any encoding and line ends as pieces of UTF-8 made of whole lines."""

import codecs
import re
from collections.abc import Generator, Iterator
from pathlib import Path

from ...errors import CatclError
from ..files import damaged, open_bytes

LONGEST_LINE = 1 << 24
# UTF-32 first: its little-endian mark starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def find_encoding(path: Path, stated: str | None) -> str | None:
    """The encoding that the file marks or its user states; None for UTF-8 or a code page."""
    with open_bytes(path) as file:
        start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if stated is not None:
        try:
            b"1".decode(stated, "ignore")
        except (LookupError, ValueError):
            raise CatclError(f"encoding: {stated!r} is unknown; try utf-8 or cp1252") from None
        return stated
    zeros = tuple(start[i::4].count(0) > len(start) / 8 for i in range(4))
    wide: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    if zeros not in wide and re.search(rb"[\x01-\x07\x0e-\x19]", start):
        raise CatclError(f"{path} is not FITS, HDF5, Parquet or text")
    return wide.get(zeros)


def _decoded(path: Path, encoding: str | None, size: int) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    with open_bytes(path) as file:
        try:
            while data := file.read(size):
                yield decoder.decode(data).encode() if decoder else data
            if decoder:
                decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise CatclError(
                f"{path} is truncated, or is not {encoding} text ({error}); set `encoding`"
            ) from None


def _line_end(data: bytes) -> int:
    """Where the last whole line ends, preferring an end that is outside quotes."""
    last = end = data.rfind(b"\n") + 1
    quotes = data.count(b'"', 0, end) if b'"' in data else 0
    for _ in range(100):
        if quotes % 2 == 0:
            return end
        previous = data.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - data.count(b'"', previous, end), previous
    return last


def pieces(path: Path, encoding: str | None, size: int) -> Generator[bytes, None, None]:
    """Whole lines, about `size` bytes at a time, each ending in a line feed.

    Without an `encoding`, bytes are passed on as they are: see `as_utf8`.
    """
    rest = b""
    for data in _decoded(path, encoding, size):
        data = rest + data
        held = len(data) - len(data.rstrip(b"\r")) if data.endswith(b"\r") else 0
        data = _line_feeds(data[: len(data) - held])
        if b"\0" in data:
            if bytes(256) in data:  # a few pad a name; many are a write that never arrived
                raise damaged(path, "part of it is filled with zero bytes")
            data = data.replace(b"\0", b"")
        end = _line_end(data)
        rest = data[end:] + b"\r" * held
        if len(rest) > LONGEST_LINE:
            raise CatclError(f"{path} has a line of over {LONGEST_LINE} bytes, so is no table")
        if end:
            yield data[:end]
    if rest := _line_feeds(rest.rstrip(b"\x1a")):  # DOS ends a file with Ctrl-Z
        yield rest.removesuffix(b"\n") + b"\n"


def _line_feeds(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeError:
        return False


def as_utf8(data: bytes) -> bytes:
    """Lines as UTF-8 without byte-order marks. Any that is not is taken as Windows-1252."""
    if data.isascii():
        return data
    if not is_utf8(data):
        data = b"".join(
            line if is_utf8(line) else line.decode("cp1252", "replace").encode()
            for line in data.splitlines(keepends=True)
        )
    return data.replace(codecs.BOM_UTF8, b"")
