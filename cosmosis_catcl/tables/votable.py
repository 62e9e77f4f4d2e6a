"""Reads VOTables. A first pass checks the XML and lists the tables.

That pass refuses entities and links to data elsewhere, so that reading a file never expands the
one or follows the other. Astropy then parses a binary table, in memory. Rows of TABLEDATA are
streamed here, because astropy reads an empty integer as 0 in files older than version 1.3.
"""

import io
import math
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

import numpy as np

from ..errors import CatclError
from .files import damaged, open_bytes, reading
from .names import shorten
from .table import Block, Column, RowShare, Table, pick_table

#: The largest binary VOTable, in bytes once decompressed. It is parsed in memory.
MAX_BYTES = 200_000_000
#: The memory that parsing takes for each byte of such a file.
_PER_FILE_BYTE = 10
_LARGEST_CELL = 1 << 20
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
        self._cells, self._in_field = 0, False
        self._parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self._refuse_entity
        try:
            while data := file.read(1 << 20):
                self.size += len(data)
                if any(table.encoded for table in self.tables[-1:]):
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
            self._in_field = True
        elif tag == "VALUES" and self._in_field and "null" in attributes:
            columns = self.tables[-1].columns
            columns[-1] = replace(columns[-1], nulls=(attributes["null"],))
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
        elif tag == "FIELD":
            self._in_field = False
        elif tag == "STREAM":
            self._parser.CharacterDataHandler = None

    def _add_field(self, table: Listed, attributes: dict[str, str]) -> None:
        name = attributes.get("name") or attributes.get("ID") or f"col{len(table.columns) + 1}"
        kind, size = attributes.get("datatype", "char"), attributes.get("arraysize", "")
        sides = tuple(int(side[:18]) for side in re.findall(r"\d+", size))[::-1]
        if (count := math.prod(sides)) > _LARGEST_CELL:
            raise damaged(self.path, f"column {shorten(name)} has cells of {count} elements")
        varies, text = "*" in size, kind in ("char", "unicodeChar")
        table.width += 4 if varies else _WIDTHS.get(kind, 1) * math.prod(sides)
        shape = () if text or varies or sides == (1,) else sides
        table.columns.append(Column(name, shape, attributes.get("unit", ""), "point"))


def _require_small(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise CatclError(
            f"{path} is a binary VOTable of over {MAX_BYTES // 10**6} MB, the limit for a "
            "format that is parsed in memory; save it as FITS, Parquet or CSV, or in several parts"
        )


@lru_cache(maxsize=256)
def _surveyed(path: Path, version: tuple[int, ...]) -> Survey:
    with open_bytes(path) as file:
        return Survey(file, path)


def survey(path: Path) -> Survey:
    """The first pass through a file. It reads all of it, so the result is cached."""
    status = path.stat()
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
        self._stated, self._binary = table.stated, table.encoded > 0
        # Rows of variable length are not counted until they are parsed, so this is a bound.
        self.rows = table.encoded * 3 // 4 // max(table.width, 1) if table.encoded else table.rows
        self.exact = not table.encoded
        if table.stated is not None:
            if table.stated > self.rows or (self.exact and table.stated != self.rows):
                raise damaged(path, f"it does not have the {table.stated} rows that it states")
            self.rows, self.exact = table.stated, True
        if self._binary:
            _require_small(path, found.size)
            self.memory = _PER_FILE_BYTE * found.size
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
        if not self._binary:
            yield from self._text_blocks(columns, share.of(self.rows), chunk_rows)
            return
        array = self._parse()
        rows, names = share.of(len(array)), array.dtype.names
        for start in rows[::chunk_rows]:
            span = slice(start, min(start + chunk_rows, rows.stop))
            cells = {i: array[names[i]][span] for i in columns}
            yield Block(np.arange(span.start, span.stop), cells)

    def _text_blocks(self, columns: Sequence[int], rows: range, chunk_rows: int) -> Iterator[Block]:
        reader, start = _TextCells(self._index, columns), 0
        with open_bytes(self.path) as file, reading(self.path, expat.ExpatError):
            while start < rows.stop and (data := file.read(1 << 20)):
                cells = reader.feed(data)
                first, start = start, reader.rows
                for low in range(max(first, rows.start), min(start, rows.stop), chunk_rows):
                    high = min(low + chunk_rows, start, rows.stop)
                    part = {
                        i: self._cells(i, cells[i][low - first : high - first]) for i in columns
                    }
                    yield Block(np.arange(low, high), part)

    def _cells(self, index: int, texts: list[str]) -> Any:
        import pyarrow as pa

        if not (shape := self.columns[index].shape):
            return pa.array(texts, pa.string())
        size = math.prod(shape)
        vectors = [text.encode().split() or [b""] * size for text in texts]
        if any(len(vector) != size for vector in vectors):
            raise damaged(self.path, f"not all cells of {self.names[index]!r} have {size} elements")
        return np.array(vectors).reshape(-1, *shape)


class _TextCells:
    """Collects some columns of the TABLEDATA of table number `index`, from XML that was checked."""

    def __init__(self, index: int, columns: Sequence[int]) -> None:
        self.rows, self._tables_to_go = 0, index + 1
        self._cells: dict[int, list[str]] = {i: [] for i in columns}
        self._row: list[str] = []
        self._text: list[str] = []
        self._parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text.append

    def feed(self, data: bytes) -> dict[int, list[str]]:
        """The cells of the rows that end in the next piece of the file."""
        self._parser.Parse(data)
        cells, self._cells = self._cells, {i: [] for i in self._cells}
        return cells

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._text.clear()
        if tag != "TD" and tag.rpartition(":")[2] == "TABLE":
            self._tables_to_go -= 1

    def _end(self, tag: str) -> None:
        if self._tables_to_go:
            return
        if tag == "TD" or tag.endswith(":TD"):
            self._row.append("".join(self._text))
        elif tag == "TR" or tag.endswith(":TR"):
            for i, cells in self._cells.items():
                cells.append(self._row[i])
            self._row.clear()
            self.rows += 1
