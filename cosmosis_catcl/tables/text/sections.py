"""Finds the tables of a text file that holds several, as an export from VizieR may."""

import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

from .stream import as_utf8, pieces

#: The comment with which VizieR opens each table.
OPENING = re.compile(rb"(?m)^#Table[ \t]+(\S+):[ \t]*$")
_RULE = re.compile(rb"[\s|;,]*-[\s|;,-]*")


@dataclass
class Section:
    """One table: its name, the names of its columns, and its runs of lines, from 0.

    Attributes:
        heading: The cells of the rows above its rule: the names, and then any units.
        first_row: The line after that rule, if it has one.
    """

    name: str
    columns: list[str] = field(default_factory=list)
    lines: list[range] = field(default_factory=list)
    heading: list[list[bytes]] = field(default_factory=list)
    first_row: int | None = None

    def read_heading(self, line: bytes, number: int) -> bool:
        """Take the next line that is no comment, and say if the heading may go on."""
        if not self.columns:
            self.columns = re.findall(r'[^\s|;,"]+', line.decode())
        elif _RULE.fullmatch(line):
            self.first_row = number + 1
            return False
        elif re.search(rb"(?:^|[\s|;,])[+-]?\.?\d[\d.eE+-]*(?:$|[\s|;,])", line):
            return False
        self.heading.append([cell.strip() for cell in re.split(rb"[\t|;,]", line.rstrip())])
        return len(self.heading) < 3

    @property
    def rows(self) -> list[range]:
        """`lines` without the heading, whose rule may differ from that of a table before it."""
        first, *later = self.lines
        return [range(self.first_row or first.start, first.stop), *later]


def find_sections(path: Path, encoding: str | None) -> list[Section]:
    """The tables of a file. Those of one name are one table, as when files have been joined."""
    sections: dict[str, Section] = {}
    current, number, in_heading = None, 0, False
    for data in pieces(path, encoding, 1 << 22):
        if current and not in_heading and b"#Table" not in data:
            number += data.count(b"\n")
            continue
        for line in as_utf8(data).split(b"\n")[:-1]:
            if found := OPENING.match(line):
                if current:
                    current.lines[-1] = range(current.lines[-1].start, number)
                current = sections.setdefault(name := found[1].decode(), Section(name))
                current.lines.append(range(number, sys.maxsize))
                in_heading = not current.columns
            elif current and in_heading and line.strip()[:1] not in (b"", b"#"):
                in_heading = current.read_heading(line, number)
            number += 1
    return list(sections.values())
