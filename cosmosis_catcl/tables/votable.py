"""Reads VOTables. A first pass checks the XML and lists the tables; astropy then parses one.

That pass refuses entities and links to data elsewhere, so that reading a file never expands the
one or follows the other.
"""

import io
import math
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

import numpy as np

from ..errors import CatclError
from .files import damaged, open_bytes, reading
from .names import shorten
from .table import Block, Column, RowShare, Table, pick_table

#: The largest VOTable, in bytes once decompressed. It is parsed in memory.
MAX_BYTES = 200_000_000
#: The memory that parsing takes for each byte of the table's arrays, and of the file.
_PER_ARRAY_BYTE, _PER_FILE_BYTE = 3, 3
_WIDTHS = {"boolean": 1, "bit": 1, "unsignedByte": 1, "short": 2, "int": 4, "float": 4}
_WIDTHS |= {"long": 8, "double": 8, "floatComplex": 8, "doubleComplex": 16}
_WIDTHS |= {"char": 1, "unicodeChar": 2}


@dataclass
class Listed:
    """A table as the first pass finds it.

    Attributes:
        rows: The rows counted; `stated` is the number that the file gives, if any.
        width: The bytes in a binary row, with 4 for each cell of variable length.
        encoded: The length of the binary data, as base64.
    """

    name: str
    stated: int | None
    columns: list[Column] = field(default_factory=list)
    rows: int = 0
    width: int = 0
    encoded: int = 0


class Survey:
    """The first pass through the XML in `file`, which belongs to `path`."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        self.path, self.size = path, 0
        self.tables: list[Listed] = []
        self.overflow = False
        self._cells = 0
        self._parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._refuse_entity
        try:
            while data := file.read(1 << 20):
                self.size += len(data)
                _require_small(path, self.size)
                parser.Parse(data)
            parser.Parse(b"", True)
        except (expat.ExpatError, LookupError) as error:
            raise damaged(path, f"its XML has {error}") from None

    def _refuse_entity(self, name: str, *_: object) -> None:
        raise CatclError(
            f"{self.path} has the XML entity {shorten(name)}, and entities are not expanded; "
            "save the table without it"
        )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "TD" or (tag := tag.rpartition(":")[2]) == "TD":
            self._cells += 1
        elif tag == "TABLE":
            stated = attributes.get("nrows", "")
            name = attributes.get("name") or attributes.get("ID") or str(len(self.tables) + 1)
            self.tables.append(Listed(name, int(stated[:18]) if stated.isdecimal() else None))
        elif tag == "FIELD" and self.tables:
            self._add_field(self.tables[-1], attributes)
        elif tag == "STREAM" and "href" in attributes:
            raise CatclError(
                f"{self.path} only links to its rows, at {shorten(attributes['href'], 200)}, and "
                "links are not followed; name that file instead"
            )
        elif tag == "STREAM" and self.tables:
            self._parser.CharacterDataHandler = self._count_encoded
        elif tag == "INFO" and attributes.get("name") == "QUERY_STATUS":
            if attributes.get("value") == "ERROR":
                raise CatclError(f"{self.path} reports that its query failed; run the query again")
            self.overflow |= attributes.get("value") == "OVERFLOW"

    def _count_encoded(self, text: str) -> None:
        self.tables[-1].encoded += len(text) - text.count("\n") - text.count(" ")

    def _end(self, tag: str) -> None:
        if tag == "TD":
            return
        if (tag := tag.rpartition(":")[2]) == "TR" and self.tables:
            table, cells, self._cells = self.tables[-1], self._cells, 0
            table.rows += 1
            if cells != len(table.columns):
                raise CatclError(
                    f"row {table.rows} of {self.path} has {cells} cells where the table has "
                    f"{len(table.columns)} columns"
                )
        elif tag == "STREAM":
            self._parser.CharacterDataHandler = None

    def _add_field(self, table: Listed, attributes: dict[str, str]) -> None:
        name = attributes.get("name") or attributes.get("ID") or f"col{len(table.columns) + 1}"
        kind, size = attributes.get("datatype", "char"), attributes.get("arraysize", "")
        sides = tuple(int(side[:18]) for side in re.findall(r"\d+", size))[::-1]
        _require_small(self.path, math.prod(sides))
        varies, text = "*" in size, kind in ("char", "unicodeChar")
        table.width += 4 if varies else _WIDTHS.get(kind, 1) * math.prod(sides)
        shape = () if text or varies or sides == (1,) else sides
        table.columns.append(Column(name, shape, attributes.get("unit", "")))


def _require_small(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise CatclError(
            f"{path} is a VOTable of over {MAX_BYTES // 10**6} MB, the limit for a format that is "
            "parsed in memory; save it as FITS, Parquet or CSV, or in several parts"
        )


@lru_cache(maxsize=256)
def _surveyed(path: Path, version: tuple[int, ...]) -> Survey:
    with open_bytes(path) as file:
        return Survey(file, path)


def survey(path: Path) -> Survey:
    """The first pass through a file. It reads all of it, so the result is cached."""
    status = path.stat()
    _require_small(path, status.st_size)
    return _surveyed(path, (status.st_ino, status.st_size, status.st_ctime_ns))


def units_in_votable(content: bytes, path: Path) -> dict[str, str]:
    """The units in the VOTable header that a Parquet file may carry, by column."""
    tables = Survey(io.BytesIO(content), path).tables
    return {column.name: column.unit for table in tables[:1] for column in table.columns}


class VoTable(Table):
    def __init__(self, path: Path, hdu: str | None, wanted: Collection[str]) -> None:
        self.path, found = path, survey(path)
        if not any(table.columns for table in found.tables):
            raise CatclError(f"{path} is XML with no VOTable in it")
        listed = [(one.name, [column.name for column in one.columns]) for one in found.tables]
        self._index, self.alternatives = pick_table(path, listed, hdu, wanted)
        table = found.tables[self._index]
        self.part, self.label, self.columns = str(self._index + 1), table.name, table.columns
        self._stated = table.stated
        # Rows of variable length are not counted until they are parsed, so this is a bound.
        self.rows = table.encoded * 3 // 4 // max(table.width, 1) if table.encoded else table.rows
        self.exact = not table.encoded
        if table.stated is not None:
            if table.stated > self.rows or (self.exact and table.stated != self.rows):
                raise damaged(path, f"it does not have the {table.stated} rows that it states")
            self.rows, self.exact = table.stated, True
        _require_small(path, self.rows * table.width)
        self.memory = _PER_ARRAY_BYTE * self.rows * table.width + _PER_FILE_BYTE * found.size
        if found.overflow:
            self.warnings.append(
                f"{path} reports that the archive cut the query's result short (OVERFLOW), so it "
                "may cover only part of the sky"
            )

    def _parse(self) -> Any:
        from astropy.io.votable import parse

        failures = (ValueError, TypeError, IndexError, KeyError, OverflowError, NotImplementedError)
        with open_bytes(self.path) as file, reading(self.path, *failures, Warning):
            with warnings.catch_warnings(action="ignore"):
                whole = parse(file.read, verify="ignore", table_number=self._index)
            array = list(whole.iter_tables())[self._index].array
        if self._stated not in (None, len(array)):
            raise damaged(self.path, f"it has {len(array)} of its {self._stated} rows")
        return array

    def stored_blocks(
        self, columns: Sequence[int], share: RowShare, chunk_rows: int
    ) -> Iterator[Block]:
        array = self._parse()
        rows, names = share.of(len(array)), array.dtype.names
        for start in rows[::chunk_rows]:
            span = slice(start, min(start + chunk_rows, rows.stop))
            cells = {i: array[names[i]][span] for i in columns}
            yield Block(np.arange(span.start, span.stop), cells)
