"""Reads the headers that state a text table's layout: ECSV, the CDS's, IPAC, TDAT and LaTeX."""

import re
from collections.abc import Collection

from ...errors import CatclError
from ..names import shorten
from ..numbers import BLANKS, looks_numeric
from ..table import column_numbers, count_wanted
from .fixed import stated_cuts
from .layout import Layout, is_comment, split

_SAMPLE_ROWS = 100
_DESCRIBED = re.compile(
    r"[#%\s]*(?P<first>\d{1,6})(?:\s*-\s*(?P<last>\d{1,6}))?\s+(?P<kind>[AIFED])\d+(?:\.\d+)?\s+"
    r"(?P<unit>\S+)\s+(?P<label>\S+)\s*(?:\*?(?:[\[\]][^\[\]]*[\[\]])?\*?\?=(?P<null>\S+))?"
)
#: LaTeX for the units of angle, as astropy writes it once braces and commands are removed.
_LATEX_UNITS = {"^circ": "deg", "^prime": "arcmin", "^primeprime": "arcsec", "^h": "hourangle"}


def declared_layout(lines: list[str], wanted: Collection[str]) -> Layout | None:
    """The layout that the first lines state, if they are in one of these formats."""
    return _ecsv(lines) or _cds(lines, wanted) or _ipac(lines) or _tdat(lines) or _latex(lines)


def _rows(lines: list[str], start: int) -> list[str]:
    return [line for line in lines[start:] if line.strip() and not is_comment(line)][:_SAMPLE_ROWS]


def _ecsv(lines: list[str]) -> Layout | None:
    """The first line below the comments names the columns."""
    first = next((i for i, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), None)
    if not lines[0].startswith("# %ECSV") or first is None:
        return None
    stated = re.search(r"(?m)^# delimiter: ['\"](.)['\"]", "\n".join(lines[:first]))
    delimiter = stated[1] if stated else " "
    names = split(lines[first], delimiter)
    if len(names) == 1 or any(map(looks_numeric, names)):
        return None  # the rows have been saved again in another form
    return Layout(delimiter, len(names), first + 1, [names])


def _cds(lines: list[str], wanted: Collection[str]) -> Layout | None:
    """A "Byte-by-byte Description", as journals' machine-readable tables have, or in comments."""
    heading = re.compile(r"(?i)[#%\s]*Bytes\s+Format\s+Units\s+Label")
    headings = [i for i, line in enumerate(lines[:5000]) if heading.match(line)]
    if not headings:
        return None
    commented = is_comment(lines[headings[0]])
    after = range(headings[0] + 1, len(lines))
    if commented:
        start = next(
            (i for i in after if lines[i].strip() and not is_comment(lines[i])), len(lines)
        )
    else:
        rules = [i for i in after if re.fullmatch(r"(-{20,}|={20,})\s*", lines[i])]
        filled = [i for i in rules if _rows(lines[i + 1 : i + 4], 0)]
        start = (filled or rules or [len(lines) - 1])[-1] + 1
    fields: list[re.Match[str]] = []
    for line in lines[headings[0] + 1 : start]:
        if fields and re.match(r"[#%\s]*(-{20}|={20}|Note)", line):
            break
        if found := _DESCRIBED.match(line):
            fields.append(found)
    names, rows = [found["label"] for found in fields], _rows(lines, start)
    cuts = stated_cuts([(int(f["first"]) - 1, int(f["last"] or f["first"])) for f in fields], rows)
    nulls = [tuple((found["null"] or "").strip('"').split()) for found in fields]
    cells = [
        cell.lower()
        for row in rows
        for cell, found, null in zip(cuts.cells(row), fields, nulls, strict=True)
        if found["kind"] != "A" and cell and cell not in null
    ]
    faults = sum(" " in cell or not (looks_numeric(cell) or cell in BLANKS) for cell in cells)
    fits = fields and len(headings) == 1 and faults <= len(cells) / 50 and "\t" not in "".join(rows)
    if commented and (not fits or (column_numbers(wanted) and not count_wanted(names, wanted))):
        return None  # numbered columns count the words of a row, as in any commented file
    if not fits or (rows and not cells):
        raise CatclError(
            "its rows do not follow its byte-by-byte description; if it is a ReadMe, put the "
            "description of one table, down to its last line of dashes, above that table's rows"
        )
    units = ["" if found["unit"] == "---" else found["unit"] for found in fields]
    return Layout(" ", len(names), start, [names], units=units, nulls=nulls, cuts=cuts)


def _ipac(lines: list[str]) -> Layout | None:
    """Rows of names, types, units and null values between bars, above rows with no bars."""
    first = next((i for i, line in enumerate(lines) if line.strip()[:1] not in ("", "\\")), 0)
    start = next((i for i in range(first, len(lines)) if not lines[i].startswith("|")), len(lines))
    header = [
        [cell.strip(" -") if i < first + 3 else cell.strip() for cell in line.split("|")[1:-1]]
        for i, line in enumerate(lines[first:start], first)
    ]
    rows = _rows(lines, start)
    if not 1 <= len(header) <= 4 or len(set(map(len, header))) > 1 or not rows or "|" in rows[0]:
        return None
    names = header[0]
    if not names or any(map(looks_numeric, names)):
        return None
    bars = [found.start() for found in re.finditer(r"\|", lines[first])]
    cuts = stated_cuts([(a + 1, b) for a, b in zip(bars, bars[1:], strict=False)], rows)
    return Layout(
        " ",
        len(names),
        start,
        [names],
        units=header[2] if len(header) > 2 else [],
        nulls=[(null,) for null in header[3]] if len(header) > 3 else [],
        cuts=cuts if set(cuts.gaps) == set(bars) else None,
    )


def _tdat(lines: list[str]) -> Layout | None:
    """The HEASARC's format."""
    marks = [line.strip().upper() for line in lines[:5000]]
    if "<HEADER>" not in marks or "<DATA>" not in marks:
        return None
    start = marks.index("<DATA>") + 1
    header = "\n".join(lines[:start])
    order = re.findall(r"(?im)^line\[\d+\] *= *(.*)", header)
    if len(order) != 1:
        raise CatclError(f"its header must have one line[1] = ..., and has {len(order)}")
    units = dict(re.findall(r"(?im)^field\[(\w+)\] *= *[^\s_]+_(\S+)", header))
    names = order[0].split()
    listed = [units.get(name, "") for name in names]
    return Layout("|", len(names), start, [names], units=listed, ending=rb"\| *$|^<END>.*")


def _latex(lines: list[str]) -> Layout | None:
    """A tabular or a deluxetable with one row to a line, and a row of names."""
    opening = re.compile(r"\s*\\begin\{(tabular|deluxetable|longtable)")
    first = next((i for i, line in enumerate(lines[:200]) if opening.match(line)), None)
    if first is None:
        return None
    header: list[list[str]] = []
    start = first + 1
    for line in lines[start:]:
        rows = [row.split("&") for row in re.split(r"\\\\", line) if "&" in row]
        if rows and any(looks_numeric(cell.strip()) for cell in rows[0]):
            break
        header += [list(map(_plain, row)) for row in rows]
        start += 1
    if not header or len(set(map(len, header))) > 1:
        raise CatclError(f"no row below {shorten(lines[first])} names each of its columns")
    units = [_LATEX_UNITS.get(cell, cell.replace("mu", "u")) for row in header[1:2] for cell in row]
    return Layout("&", len(header[0]), start, header[:1], units=units, ending=rb"\\\\.*")


def _plain(cell: str) -> str:
    return re.sub(r"\\(tablehead|colhead|mathrm)|[\\${}\s]", "", cell)
