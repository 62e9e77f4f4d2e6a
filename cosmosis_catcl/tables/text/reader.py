"""Streams text tables. Arrow splits regular rows, and Python splits the irregular ones."""

import re
import sys
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...arrays import IntArray
from ...errors import CatclError, error_context
from ..astropy_header import units_in_header
from ..files import compression, open_bytes
from ..names import positions, shorten
from ..numbers import to_numpy
from ..table import Block, Column, RowShare, Table, TableOptions, pick_table
from .declared import declared_layout
from .fixed import Cuts
from .layout import COMMENT, find_layout, split
from .sections import OPENING, find_sections
from .stream import as_utf8, find_encoding, is_utf8, pieces

#: MPI ranks take pieces in turn, so all must cut the file alike, whatever their memory.
PIECE_BYTES = 1 << 22
_HEAD_BYTES = 1 << 20
#: The check for a truncated last row needs this many whole rows to compare it with.
_ENOUGH_ROWS = 50
#: A comment, an empty row, a rule, or a spreadsheet's row of totals.
_NO_ROW = re.compile(
    rf"""\s*"?{COMMENT}|[\s,;|"]*$|[\s+|]*(?:-{{4}}|===)[\s+|=-]*$|"?(?:Total|TOTAL)"?[,;\t]""".encode()
)
#: Text without any of these has no line to pass over, except for blank ones.
_NO_ROW_MARKS = (b"#", b"%", b"//", b"\\", b"`", b"===", b"Total", b"TOTAL")
_UNIT = re.compile(r"(.+?)\s*[\[(]([^\])]*)[\])]")


def _bare(name: str) -> tuple[str, str]:
    """A header cell such as ``RA [deg]``, as its name and its unit."""
    found = _UNIT.fullmatch(name)
    return (found[1], found[2]) if found else (name, "")


class TextTable(Table):
    is_text = True

    def __init__(self, path: Path, options: TableOptions, wanted: Collection[str] = ()) -> None:
        self.path = path
        self._encoding = find_encoding(path, options.encoding)
        self._lines = [range(sys.maxsize)]
        head, whole = self._head()
        if self._pick_section(head, options.hdu or options.group, wanted):
            head, whole = self._head()
        self.guessed_encoding = not is_utf8(head)
        raw = as_utf8(head).split(b"\n")[:-1]
        if b'"' in head:
            _join_quoted(raw, ",;\t")
        lines = [line.decode() for line in raw]
        with error_context(str(path)):
            typed = options.delimiter is not None or options.header_line is not None
            declared = None if typed else declared_layout(lines, wanted)
            self.layout = layout = declared or find_layout(lines, options, wanted)
        self.dialect = (options, layout.delimiter, layout.cuts)
        self.columns = self._columns(lines)
        #: The lines above the rows, which return where files have been joined end to end.
        self.preamble = [line for line in lines[: layout.start] if line.strip()]
        self._repeats = {text for line in self.preamble if not _NO_ROW.match(text := line.encode())}
        rows = [line for line in raw[layout.start :] if not _NO_ROW.match(line)]
        self.rows, self.exact = len(rows), whole
        ends_file = self._lines[-1].stop == sys.maxsize
        if len(rows) > 1 and not self._encoding and not compression(path) and ends_file:
            self._check_end(rows[:-1][:1000])
        if not whole:
            wide = {"16": 2, "32": 4}.get((self._encoding or "")[4:6], 1)
            packing = 2.5 if compression(path) else 1  # usual for columns of digits
            self.rows = max(
                self.rows, int(self.rows * path.stat().st_size * packing / wide / len(head))
            )

    def _pieces(self, size: int) -> Generator[tuple[int, int, bytes], None, None]:
        """The table's lines in pieces: the numbers of the first and of the next, and the text."""
        stop = 0
        for data in pieces(self.path, self._encoding, size):
            start, stop = stop, stop + int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10))
            for lines in self._lines:
                low, high = max(start, lines.start), min(stop, lines.stop)
                if (low, high) == (start, stop):
                    yield start, stop, data
                elif low < high:
                    kept = data.split(b"\n")[low - start : high - start]
                    yield low, high, b"\n".join(kept) + b"\n"

    def _head(self) -> tuple[bytes, bool]:
        """The table's first lines, and whether they are all of it."""
        with closing(self._pieces(_HEAD_BYTES)) as stream:
            head = b""
            for _, _, data in stream:
                if len(head) >= _HEAD_BYTES // 8:
                    return head, False
                head += data
        return head or b"\n", True

    def _pick_section(self, head: bytes, hdu: str | None, wanted: Collection[str]) -> bool:
        """Keep to the lines of one table, if the file holds several.

        Without `hdu`, those with the same columns and units are read with it.
        """
        sections = find_sections(self.path, self._encoding) if OPENING.search(head) else []
        if hdu and not sections:
            raise CatclError(
                f"{self.path} is text, which holds one table; remove `hdu` and `group`"
            )
        listed = [(section.name, section.columns) for section in sections]
        if sections:
            index, self.alternatives = pick_table(self.path, listed, hdu, wanted)
        if len(sections) < 2:
            return False
        self.part, self.label = str(index + 1), sections[index].name
        self._lines = sections[index].lines
        alike = [s for s in sections[index + 1 :] if s.heading == sections[index].heading]
        if alike and not hdu:
            names = [self.label, *(section.name for section in alike)]
            runs = [*self._lines, *(run for section in alike for run in section.rows)]
            self.part, self._lines = "+".join(names), sorted(runs, key=lambda run: run.start)
            others = [name for name in self.alternatives if name not in names]
            self.alternatives = [self.part, *others] if others else []
            self.warnings.append(
                f"the tables {', '.join(names)} of {self.path} have the same columns, and are read "
                "as one; set `hdu` to read one alone"
            )
        return True

    def _columns(self, lines: list[str]) -> list[Column]:
        layout = self.layout
        # A row of types repeats itself, and a title has blanks: the names are the most varied.
        names = max(
            layout.headers or layout.commented,
            key=lambda header: len(set(header) - {""}),
            default=[f"col{n + 1}" for n in range(layout.width)],
        )
        stated = {}
        if lines[0].startswith("# %ECSV"):
            header = (line[2:] for line in lines[: layout.start] if line.startswith("# "))
            stated = units_in_header(header, self.path)
        nulls = ("NO",) if ".qdp" in self.path.suffixes else ()
        return [
            Column(
                name, (), stated.get(name) or unit or _bare(name)[1], decimal or "", null or nulls
            )
            for name, unit, decimal, null in zip_longest(
                names, layout.units, layout.decimals, layout.nulls
            )
        ]

    def _check_end(self, rows: list[bytes]) -> None:
        """Refuse a file that stops, with no line end, short of the digits that all `rows` have."""
        with open_bytes(self.path) as file:
            file.seek(max(0, self.path.stat().st_size - 256 - max(map(len, rows))))
            end = file.read().rpartition(b"\n")[2].rpartition(b"\r")[2]
        if _NO_ROW.match(end):
            return
        cuts = self.layout.cuts
        if cuts and cuts.ends_early(as_utf8(end).decode(), [row.decode() for row in rows]):
            raise CatclError(
                f"{self.path} seems truncated: its last row is shorter than all the others; "
                "if it is whole, end its last line"
            )
        if len(rows) < _ENOUGH_ROWS or end.rstrip() != end:
            return
        last, *others = (
            len(found[0]) if (found := re.search(rb"\.[\deE+-]*$", row[-40:])) else 0
            for row in (end, *rows)
        )
        if end[-1:] in b"0123456789.,;-" and last < min(others) - 2 * (len(set(others)) > 1):
            raise CatclError(
                f"{self.path} seems truncated: it stops within a number, at "
                f"{end[-40:].decode(errors='replace')!r}; if it is whole, end its last line"
            )

    @property
    def headers(self) -> list[list[str]]:
        return [*self.layout.headers, *self.layout.commented]

    def matches(self, name: str) -> list[int]:
        for headers in (self.layout.headers, self.layout.commented):
            for forms in (headers, [[_bare(cell)[0] for cell in header] for header in headers]):
                if found := {i for header in forms for i in positions(name, header)}:
                    return sorted(found)
        return []

    def advice(self, name: str) -> str:
        if self.headers:
            return super().advice(name)
        width = self.layout.width
        above = f" ({shorten(self.preamble[-1])} does not)" if self.preamble else ""
        return (
            f"no line names each of its {width} columns{above}, so call them col1 to col{width}, "
            "or set `delimiter` or `header_line`"
        )

    def stored_blocks(
        self, columns: Sequence[int], share: RowShare, chunk_rows: int
    ) -> Iterator[Block]:
        first = self._lines[0].start + self.layout.start
        for turn, (start, stop, data) in enumerate(self._pieces(PIECE_BYTES)):
            if turn % share.size != share.rank or stop <= first:
                continue
            if start < first:
                data, start = data.split(b"\n", first - start)[-1], first
            rows, cells = self._split(as_utf8(data), np.arange(start, stop), columns)
            for low in range(0, len(rows), chunk_rows):
                span = slice(low, low + chunk_rows)
                yield Block(rows[span], {i: column[span] for i, column in cells.items()})

    def _split(
        self, data: bytes, rows: IntArray, columns: Sequence[int]
    ) -> tuple[IntArray, dict[int, Any]]:
        """The lines that are rows, and their cells."""
        marks = (*_NO_ROW_MARKS, *(line.strip() for line in self._repeats))
        if self.layout.ending:
            data = re.sub(b"(?m)" + self.layout.ending, b"", data)
        cuts = self.layout.cuts if self.layout.cuts and self.layout.cuts.always else None
        # One byte is found faster than several.
        if not cuts and not any(mark[:1] in data and mark in data for mark in marks):
            cells = self._split_with_arrow(data, len(rows), columns)
            if cells is not None and not _any_row_blank(cells):
                return rows, cells
        lines = data.split(b"\n")[:-1]
        if not cuts and b'"' in data and (unclosed := _join_quoted(lines, self.layout.delimiter)):
            raise CatclError(
                f"{self.place(rows[unclosed[0]])} opens a quote that is not closed; "
                "is the file truncated?"
            )
        no_row, repeats = _NO_ROW.match, self._repeats
        keep = [i for i, line in enumerate(lines) if not (no_row(line) or line in repeats)]
        lines, rows = [lines[i] for i in keep], rows[keep]
        if cuts:
            return rows, self._cut(cuts, lines, rows, columns)
        data = b"\n".join(lines) + b"\n"
        remarks = self.layout.delimiter == " " and b"#" in data
        cells = None if remarks else self._split_with_arrow(data, len(rows), columns)
        if cells is None:
            table = [self._split_row(*pair) for pair in zip(lines, rows.tolist(), strict=True)]
            cells = {i: pa.array([row[i] for row in table], pa.string()) for i in columns}
        return rows, cells

    def _cut(
        self, cuts: Cuts, lines: list[bytes], rows: IntArray, columns: Sequence[int]
    ) -> dict[int, Any]:
        """The cells of rows of fixed width."""
        strings = pa.array(lines, pa.binary()).cast(pa.string())
        cells = {i: cuts.column(strings, i) for i in columns}
        if (shifted := cuts.out_of_line(strings)).any():  # as when a number overflows its width
            table = [self._split_row(lines[at], rows[at]) for at in np.flatnonzero(shifted)]
            for i in columns:
                own = pa.array([row[i] for row in table], pa.string())
                cells[i] = pc.replace_with_mask(cells[i], pa.array(shifted), own)
        # The CDS leaves the column of a sign blank for plus.
        for i in columns:
            if re.fullmatch(r"(DE|GLAT|ELAT)-", self.columns[i].name):
                cells[i] = pc.replace_substring_regex(cells[i], "^$", "+")
        return cells

    def _split_with_arrow(
        self, data: bytes, count: int, columns: Sequence[int]
    ) -> dict[int, Any] | None:
        """The cells, if each line is one row of the right width."""
        delimiter = self.layout.delimiter
        if delimiter == " ":
            data = _single_spaces(data)
        elif b'"' in data and b' "' in data:  # Arrow takes a quote after padding for text
            return None
        names = [str(i) for i in range(self.layout.width)]
        wanted = [names[i] for i in columns]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != count:
            return None
        return {i: table[str(i)].combine_chunks() for i in columns}

    def _split_row(self, line: bytes, row: int) -> list[str]:
        cells, width = split(line.decode(), self.layout.delimiter), self.layout.width
        cuts, text = self.layout.cuts, line.decode()
        if cuts and len(cells) != width and cuts.fits(text) and len(text) > cuts.spans[-1][0]:
            return cuts.cells(text)
        if len(cells) == width - 1 and self.layout.delimiter != " " and not self.names[-1]:
            cells.append("")
        if len(cells) < width or any(cells[width:]):
            cause = (
                "the file is truncated, or a cell is left out"
                if len(cells) < width
                else "a cell may hold the delimiter without quotes"
            )
            raise CatclError(
                f"{self.place(row)} has {len(cells)} cells where other rows have {width}: "
                f"{shorten(line.decode())}; {cause}"
            )
        return cells


def _join_quoted(lines: list[bytes], delimiters: str) -> list[int]:
    """Move the rest of each quoted cell that spans lines onto its first line.

    Returns the lines whose quote is never closed.
    """
    opens = re.compile(rf"""(?:^|[{re.escape(delimiters)}]) *"(?:[^"]|"")*$""".encode())
    unclosed = []
    for i, line in enumerate(lines):
        if line.count(b'"') % 2 and opens.search(line) and not _NO_ROW.match(line):
            later = range(i + 1, min(i + 100, len(lines)))
            end = next((j for j in later if lines[j].count(b'"') % 2), None)
            if end is None:
                unclosed.append(i)
            else:
                lines[i : end + 1] = [b" ".join(lines[i : end + 1])] + [b""] * (end - i)
    return unclosed


def _any_row_blank(cells: dict[int, Any]) -> bool:
    blank = True
    for column in cells.values():
        blank = blank & (to_numpy(pc.binary_length(pc.ascii_trim(column, " \t-"))) == 0)
        if not np.any(blank):
            return False
    return True


def _single_spaces(data: bytes) -> bytes:
    """Lines with one space between cells and none at either end."""
    text = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    space = text == 32
    drop = space.copy()
    drop[1:] &= space[:-1] | (text[:-1] == 10)
    return (text[~drop] if drop.any() else text).tobytes().replace(b" \n", b"\n")
