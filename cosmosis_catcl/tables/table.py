"""Defines the interface of every table format: named columns, read in blocks of rows."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..arrays import IntArray
from ..errors import CatclError
from .names import positions, shorten, suggest


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        shape: The shape of one cell, which is () unless this is a vector column.
        unit: Empty where the file gives none.
        decimal: What is known of the decimal mark of numbers held as text; see `numbers.parse`.
    """

    name: str
    shape: tuple[int, ...] = ()
    unit: str = ""
    decimal: str = ""


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of some columns.

    Attributes:
        rows: Ascending row numbers from 0; for a text file, line numbers from 0.
        columns: By position in the table: a NumPy array, masked where the file marks blanks, or
            an Arrow array of strings.
    """

    rows: IntArray
    columns: dict[int, Any]


@dataclass(frozen=True)
class RowShare:
    """The part of a table's rows that one of `size` MPI ranks reads."""

    rank: int = 0
    size: int = 1

    def of(self, rows: int) -> range:
        return range(rows * self.rank // self.size, rows * (self.rank + 1) // self.size)


class Table(ABC):
    """One table of one file. Opening it reads only its header, and keeps no file open.

    Attributes:
        part: Which of the file's tables this is; empty for formats that hold one.
        rows: How many rows it has; an estimate unless `exact`.
        alternatives: Names of the file's tables, this one first, if others would have served.
        is_text: Rows are lines, and small files are not divided among readers.
        guessed_encoding: It is text in a code page that nobody has named.
    """

    path: Path
    columns: list[Column]
    rows: int
    part = ""
    exact = True
    alternatives: Sequence[str] = ()
    is_text = False
    guessed_encoding = False

    @abstractmethod
    def blocks(self, columns: Sequence[int], share: RowShare, chunk_rows: int) -> Iterator[Block]:
        """The share's rows, in order, at most `chunk_rows` at a time."""

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def headers(self) -> list[list[str]]:
        """Each set of names that the columns may go by."""
        return [self.names]

    def matches(self, name: str) -> list[int]:
        """The columns that go by `name`."""
        return positions(name, self.names)

    def find(self, name: str) -> int:
        """Position of the column with this name, or with this number from 1, as in ``col3``."""
        found = self.matches(name)
        if len(found) == 1:
            return found[0]
        if found:
            choices = " or ".join(f"col{i + 1} ({shorten(self.names[i])})" for i in found)
            raise CatclError(f"{shorten(name)} is ambiguous in {self.path}; write {choices}")
        if number := re.fullmatch(r"(?:col|\$)(\d{1,6})", name, re.IGNORECASE):
            if 1 <= int(number[1]) <= len(self.columns):
                return int(number[1]) - 1
            raise CatclError(f"no {name} in {self.path}, which has col1 to col{len(self.columns)}")
        raise CatclError(f"no column {shorten(name)} in {self.path}; {self.advice(name)}")

    def advice(self, name: str) -> str:
        """What to tell a user who asks for a column that is not there."""
        return suggest(name, self.names)

    def place(self, row: int) -> str:
        """Name a row for a message, counting from 1 as the user would."""
        return f"{'line' if self.is_text else 'row'} {row + 1} of {self.path}"


def count_wanted(names: Collection[str], wanted: Collection[str]) -> int:
    """How many wanted columns are among `names`: this picks one of a file's several tables."""
    return len({name.casefold() for name in names} & {name.casefold() for name in wanted})


@dataclass(frozen=True)
class TableOptions:
    """Which table of a file to open, and how to read a text file that is ambiguous.

    Attributes:
        hdu, group: Name or number of a FITS extension; path of an HDF5 table or group.
        delimiter: One character, or ``comma``, ``semicolon``, ``tab``, ``pipe`` or ``space``.
        decimal: ``point`` or ``comma``.
        header_line: The line, from 1, that names the columns; 0 where none does.
    """

    hdu: str | None = None
    group: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
