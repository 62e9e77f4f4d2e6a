"""Selects rows by a stored list of indices, or as the first row of each repeated source.

These selections depend on more than one row, so no column expression can make them.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import BoolArray, IntArray
from ..errors import CatclError
from ..tables.cells import Cells
from ..tables.expressions.parser import Reference
from ..tables.files import format_of
from ..tables.table import RowShare, Table

#: Which of some ascending row numbers are in a subset.
Membership = Callable[[IntArray], BoolArray]
_PAGE = 1 << 16


@dataclass(frozen=True)
class ListedRows:
    """The rows whose indices, from 0, an HDF5 dataset lists, in the catalog or in `file`."""

    dataset: str
    file: Path | None = None

    @property
    def reason(self) -> str:
        return f"not in {self.dataset}"

    @contextmanager
    def _open(self, table: Table) -> Iterator[Any]:
        from ..tables.hdf5 import find_member, open_hdf5

        path = self.file or table.path
        if format_of(path) != "hdf5":
            raise CatclError(f"{path} is not HDF5, so it has no {self.dataset}")
        with open_hdf5(path) as file:
            index = find_member(file, self.dataset, path)
            if getattr(index, "ndim", 0) != 1 or index.dtype.kind not in "iu":
                raise CatclError(f"{self.dataset} in {path} is not a list of row indices")
            yield index

    def check(self, table: Table) -> None:
        with self._open(table):
            pass

    @contextmanager
    def membership(self, table: Table, tables: Sequence[Table]) -> Iterator[Membership]:
        """Yield a function that tells which rows are listed.

        The list can be as long as a catalog, so only the range of each page of it is kept.
        """
        with self._open(table) as index:
            pages = (index[start : start + _PAGE] for start in range(0, len(index), _PAGE))
            low, high = np.array([(page.min(), page.max()) for page in pages]).reshape(-1, 2).T
            if len(low) and not 0 <= low.min() <= high.max() < table.rows:
                raise CatclError(
                    f"{self.dataset} in {self.file or table.path} lists rows from {low.min()} to "
                    f"{high.max()}, and the table has {table.rows}"
                )

            def holds(rows: IntArray) -> BoolArray:
                listed = np.zeros(len(rows), dtype=bool)
                for page in np.flatnonzero((high >= rows[0]) & (low <= rows[-1])):
                    at = index[page * _PAGE : (page + 1) * _PAGE].astype(np.int64) - rows[0]
                    listed[at[(at >= 0) & (at < len(rows))]] = True
                return listed

            yield holds


@dataclass(frozen=True)
class FirstOfEach:
    """The first row of each source, which the first of `names` that is not blank identifies."""

    names: tuple[str, ...]
    missing: tuple[str, ...]
    reason = "later row of the same source"

    def check(self, table: Table) -> None:
        for name in self.names:
            table.find(name)

    @contextmanager
    def membership(self, table: Table, tables: Sequence[Table]) -> Iterator[Membership]:
        """Every reader goes through all names up to this table, so ranks and files agree."""
        seen: set[tuple[str, int]] = set()
        for earlier in tables[: tables.index(table) + 1]:
            repeats = []
            for row, key in self._keys(earlier):
                if key in seen:
                    repeats.append(row)
                seen.add(key)
        yield lambda rows: ~np.isin(rows, repeats)

    def _keys(self, table: Table) -> Iterator[tuple[int, tuple[str, int]]]:
        positions = {name: table.find(name) for name in self.names}
        for block in table.blocks(list(positions.values()), RowShare(), _PAGE):
            cells = Cells(table, block, positions)
            columns = {n: cells.get(Reference(n, form="id"), self.missing) for n in self.names}
            for at, row in enumerate(block.rows.tolist()):
                for name, column in columns.items():
                    if column.absent is None or not column.absent[at]:
                        yield row, (name, int(column.data[at]))
                        break


Subset = ListedRows | FirstOfEach
