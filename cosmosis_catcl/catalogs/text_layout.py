"""Working out from its first lines how a text table is laid out."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from ..errors import CatclError
from .names import choose
from .numbers import BLANKS, is_two_way, looks_numeric
from .spec import TableOptions

#: In order of preference, where two fit a file equally well.
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
COMMENT = r"(?:#(?!N/A|DIV/0!|VALUE!|NUM!)|%|//|\\(?!N\b))"
_SAMPLE_ROWS = 100
_PROSE = {"and", "are", "by", "for", "from", "in", "is", "of", "the", "with"}
_BRACKETED = r"\[[^\]]*\]|\([^)]*\)"


@dataclass(frozen=True)
class Layout:
    """How to read a text table.

    Attributes:
        delimiter: A space stands for any run of spaces and tabs.
        width: Cells in a row.
        start: Lines before the first row.
        headers, commented: The lines above the rows that have a name for each column, nearest
            first. A title or a row of units can be among them, so all are kept.
        decimal: See `numbers.parse`.
        units: From an ECSV header, by column name.
    """

    delimiter: str
    width: int
    start: int
    headers: list[list[str]]
    commented: list[list[str]]
    decimal: str
    units: dict[str, str]


def split(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one row."""
    if delimiter == " ":
        line = re.sub(r"\s+", " ", re.sub(r'\s#[^"]*$', "", line)).strip()
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _is_comment(line: str) -> bool:
    return re.match(rf'\s*"?{COMMENT}', line) is not None


def _is_empty(line: str) -> bool:
    """Whether a line has only delimiters, or is a rule under a header."""
    return re.fullmatch(r'[\s,;|"]*|[\s,;|+:=-]*(?:---|===)[\s,;|+:=-]*', line) is not None


def _names(line: str, delimiter: str, width: int, open_ended: bool) -> list[str] | None:
    """A name for each column, if the line has that. `open_ended` rows end in a delimiter."""
    commented = _is_comment(line)
    if commented:
        line = re.sub(r"(?i)^[ #%/\\]*(?:(?:columns|fields) *[:=])?", "", line.lstrip())
    # A commented header is often typed by hand, with another delimiter than the rows have.
    for mark in (delimiter, ",", " ") if commented or delimiter == " " else (delimiter,):
        glued = re.sub(rf"\s+({_BRACKETED})", r"\1", line) if mark == " " else line
        for cells in (split(glued.lstrip() if commented else glued, mark), split(line, mark)):
            while len(cells) > width and not cells[-1]:
                cells.pop()
            if len(cells) == width - 1 and open_ended:
                cells.append("")
            if len(cells) != width or (mark == " " and _PROSE & set(cells)):
                continue
            if 2 * sum(map(looks_numeric, cells)) <= width - commented or not cells[0]:
                return [cell.rstrip(",").strip("'") for cell in cells]
    return None


def _numbered_names(lines: list[str], width: int) -> list[list[str]]:
    """Names from comments that list one column a line, as Source Extractor writes them."""
    pattern = r"(?i)#\s*(?:col(?:umn)?\s*)?(\d+)[:.)]?\s+(\S+)"
    listed = {int(found[1]): found[2] for line in lines if (found := re.match(pattern, line))}
    if 1 not in listed or not 2 <= len(listed) <= max(listed) <= width:
        return []
    return [[listed.get(n, f"col{n}") for n in range(1, width + 1)]]


def _decimal(rows: list[list[str]], delimiter: str) -> str:
    marked = [
        cell for row in rows for cell in row if re.fullmatch(r"[+-]?[\d.,]+(e.*)?", cell, re.I)
    ]
    marked = [cell for cell in marked if looks_numeric(cell)]
    clear = [cell for cell in marked if not is_two_way(cell)]
    commas = any(re.search(r"^[^,]*,[^,.]*$", cell) for cell in clear)
    points = any(re.search(r"^[^.]*\.[^,.]*$", cell) for cell in clear)
    commas |= delimiter == ";" and any("," in cell for cell in marked)
    return "commas seen" if commas and not points else ""


def _try(
    lines: list[str], delimiter: str, header_line: int | None
) -> tuple[tuple[float, ...], Layout] | None:
    """The layout that this delimiter gives, and how well it fits."""
    rows: dict[int, list[str]] = {}
    numeric: dict[int, list[bool]] = {}
    for i in range(header_line or 0, len(lines)):
        if not (_is_empty(lines[i]) or _is_comment(lines[i])):
            cells = split(lines[i], delimiter)
            marks = [looks_numeric(cell) for cell in cells]
            if any(marks):
                rows[i], numeric[i] = cells, marks
        if len(rows) == _SAMPLE_ROWS:
            break
    if not rows:
        return None
    # Counting numbers, not lines, keeps a title with a year in it from outvoting a short table.
    votes: Counter[int] = Counter()
    for i in reversed(rows):
        votes[len(rows[i])] += sum(numeric[i])
    width, agreeing = votes.most_common(1)[0]
    full = [i for i in rows if len(rows[i]) == width]
    numbers = [j for j in range(width) if 2 * sum(numeric[i][j] for i in full) > len(full)]

    def is_row(i: int) -> bool:
        return all(numeric[i][j] or rows[i][j].lower() in BLANKS for j in numbers)

    first = next((i for i in full if is_row(i)), full[0])
    above = range(first) if header_line is None else range(header_line)[-1:]
    open_ended = not any(rows[i][-1] for i in full)
    named = {
        i: names
        for i in above
        if not _is_empty(lines[i]) and (names := _names(lines[i], delimiter, width, open_ended))
    }
    plain = [i for i in named if not _is_comment(lines[i]) and i not in rows]
    # A faulty first row is a row: it must be refused later, not passed over as a title.
    suspects = [
        i
        for i in rows
        if i < first
        and ((plain and i > plain[-1]) or 2 * sum(numeric[i]) > len(numbers) + (i in named))
    ]
    start = min([first, *suspects])
    kept = [i for i in reversed(named) if i < start]
    headers = [named[i] for i in kept if not _is_comment(lines[i])]
    commented = [named[i] for i in kept if _is_comment(lines[i])]
    if header_line is None:
        commented = _numbered_names(lines[:start], width) + commented
    words = sum(
        not (mark or cell.lower() in BLANKS)
        for i in full
        for mark, cell in zip(numeric[i], rows[i], strict=True)
    )
    fit = (width > 1, agreeing >= 0.7 * votes.total(), bool(headers), -words / len(full))
    decimal = _decimal([rows[i] for i in full], delimiter)
    return (*fit, bool(commented)), Layout(delimiter, width, start, headers, commented, decimal, {})


def _delimiters(lines: list[str], stated: str | None) -> list[str]:
    if stated is not None:
        stated = stated.replace("\\t", "\t")
        if len(stated) == 1 and stated.isascii() and not stated.isalnum() and stated not in '"\n':
            return [stated]
        return [DELIMITERS[choose(stated, DELIMITERS, "delimiter")]]
    if hint := re.fullmatch(r'"?sep=([\t;,| ])"?', lines[0]):  # as Excel marks it
        return [hint[1]]
    text = "".join(line for line in lines if not _is_comment(line))
    return [mark for mark in DELIMITERS.values() if mark in text or mark == " "]


def find_layout(lines: list[str], options: TableOptions) -> Layout:
    """The layout of the table that starts with these lines."""
    header_line = options.header_line
    if header_line is not None and not 0 <= header_line <= len(lines):
        raise CatclError(f"header_line = {header_line} is not among its first {len(lines)} lines")
    marks = _delimiters(lines, options.delimiter)
    fits = [fit for mark in marks if (fit := _try(lines, mark, header_line))]
    layout = max(fits, key=lambda fit: fit[0])[1] if fits else _without_numbers(lines, marks)
    if header_line and not (layout.headers or layout.commented):
        raise CatclError(f"header_line = {header_line} does not name its {layout.width} columns")
    changes = {}
    if options.decimal is not None:
        word = {".": "point", ",": "comma"}.get(options.decimal, options.decimal)
        changes["decimal"] = choose(word, ("point", "comma"), "decimal mark")
    if lines[0].startswith("# %ECSV"):
        pattern = r"name: '?([^,'\n]+)'?[,\n#\s]+unit: '?([^,'}\n]+)"
        layout.units.update(re.findall(pattern, "\n".join(lines[: layout.start])))
    return Layout(**vars(layout) | changes)


def _without_numbers(lines: list[str], marks: list[str]) -> Layout:
    """A header and no rows, as one part of a catalog may be, or rows with no number in them."""
    used = [i for i, line in enumerate(lines) if not _is_empty(line)]
    plain = [i for i in used if not _is_comment(lines[i])]
    if not used:
        raise CatclError("it has no rows")
    i = plain[0] if plain else used[-1]
    line = lines[i].lstrip("# ")
    delimiter = next((mark for mark in marks + [","] if mark in line), " ")
    names = split(line, delimiter)
    return Layout(delimiter, len(names), i + 1, [names], [], "", {})
