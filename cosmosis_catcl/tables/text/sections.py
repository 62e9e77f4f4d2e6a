"""Finds the tables of a text file that holds several, as an export from VizieR may."""

import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

from .stream import as_utf8, pieces

#: The comment with which VizieR opens each table.
OPENING = re.compile(rb"(?m)^#Table[ \t]+(\S+):[ \t]*$")


@dataclass
class Section:
    """One table: its name, the names of its columns, and its runs of lines, from 0."""

    name: str
    columns: list[str] = field(default_factory=list)
    lines: list[range] = field(default_factory=list)


def find_sections(path: Path, encoding: str | None) -> list[Section]:
    """The tables of a file. Those of one name are one table, as when files have been joined."""
    sections: dict[str, Section] = {}
    current, number = None, 0
    for data in pieces(path, encoding, 1 << 22):
        if current and current.columns and b"#Table" not in data:
            number += data.count(b"\n")
            continue
        for line in as_utf8(data).split(b"\n")[:-1]:
            if found := OPENING.match(line):
                if current:
                    current.lines[-1] = range(current.lines[-1].start, number)
                current = sections.setdefault(name := found[1].decode(), Section(name))
                current.lines.append(range(number, sys.maxsize))
            elif current and not current.columns and line.strip()[:1] not in (b"", b"#"):
                current.columns = re.findall(r'[^\s|;,"]+', line.decode())
            number += 1
    return list(sections.values())
