"""Reads HDF5 tables: compound datasets, and groups that hold one dataset for each column."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import CatclError
from ..runtime.fingerprint import open_hdf5_file
from .astropy_header import units_in_header
from .files import reading, unpacked
from .hdf5_storage import is_partly_unwritten, require_sources
from .names import choose, positions
from .table import Block, Column, RowShare, Table, count_wanted

#: The attributes in which netCDF and others name the value that stands for none.
_NULL_ATTRIBUTES = ("_fillvalue", "missing_value")


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """The file, open for reading."""
    with unpacked(path) as name, reading(path, RuntimeError), open_hdf5_file(name) as file:
        yield file


def find_member(file: h5py.File, name: str, path: Path) -> Any:
    """The group or dataset at `name`, in any letter case, following links."""
    node = file
    for step in filter(None, name.split("/")):
        members = list(node) if isinstance(node, h5py.Group) else []
        member = choose(step, members, f"member of {node.name} in {path} called")
        link, node = node.get(member, getlink=True), node.get(member)
        if node is None:
            target = " in ".join(filter(None, (link.path, getattr(link, "filename", ""))))
            raise CatclError(f"{name} in {path} is a link to {target}, which is not there")
    if isinstance(node, h5py.Dataset):
        require_sources(node, path)
    return node


def _text(value: Any) -> str:
    """An attribute that holds text, in any of the ways that HDF5 has of storing it."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _table_units(node: Any, path: Path) -> dict[str, str]:
    """The units of the columns of a compound dataset, from astropy's header."""
    name = "__table_column_meta__"
    lines = node.file.get(f"{node.name}.{name}", node.attrs.get(name, ()))
    return units_in_header(map(_text, lines[:]), path)


def _members(node: Any) -> dict[str, Any]:
    """The dataset that holds each of a table's columns."""
    if isinstance(node, h5py.Dataset):
        return dict.fromkeys(node.dtype.names or (), node) if node.ndim == 1 else {}
    items = node.items() if isinstance(node, h5py.Group) else ()
    return {
        name: item
        for name, item in items
        if isinstance(item, h5py.Dataset)
        and item.ndim
        and not item.dtype.names
        and not name.endswith(".__table_column_meta__")
    }


def has_dataset(path: Path, name: str) -> bool:
    """Whether the file has a dataset at the path `name`, in any letter case."""
    with open_hdf5(path) as file:
        node = file
        for step in filter(None, name.split("/")):
            members = list(node) if isinstance(node, h5py.Group) else []
            if not (found := positions(step, members)):
                return False
            node = node.get(members[found[0]])
        return isinstance(node, h5py.Dataset)


def list_tables(file: h5py.File) -> dict[str, list[str]]:
    """The path of each table in a file, with the names of its columns."""
    nodes = ["/"]
    file.visit_links(nodes.append)
    return {name: members for name in nodes if (members := list(_members(file.get(name))))}


def _search(file: h5py.File, wanted: Collection[str], path: Path) -> str:
    """The one table with most of the wanted columns."""
    tables = list_tables(file)
    if not tables:
        raise CatclError(f"{path} holds no compound dataset and no group of columns")
    best = max(count_wanted(members, wanted) for members in tables.values())
    found = [name for name, members in tables.items() if count_wanted(members, wanted) == best]
    if len(found) > 1:
        raise CatclError(f"{path} holds several tables; set `group` to one of {found[:20]}")
    return found[0]


class Hdf5Table(Table):
    """A table in an HDF5 file.

    A column of the same length in another group can be named by its path from the root.
    """

    def __init__(self, path: Path, group: str | None, wanted: Collection[str]) -> None:
        self.path = path
        with open_hdf5(path) as file:
            name = _search(file, wanted, path) if group is None else group
            node = find_member(file, name, path)
            self.part = "/" + name.strip("/").casefold()
            self._group = name
            members = _members(node)
            if not members:
                inside = list(node)[:20] if isinstance(node, h5py.Group) else "one plain array"
                raise CatclError(f"group {name} of {path} is no table: it holds {inside}")
            self._units = _table_units(node, path) if isinstance(node, h5py.Dataset) else {}
            self._compound = isinstance(node, h5py.Dataset)
            #: The members that are links to something which is not there.
            self._lost = [] if self._compound else [key for key in node if node.get(key) is None]
            self._checked: set[str] = set()
            self.columns = []
            self._lengths: list[int] = []
            for member, dataset in members.items():
                self._add(member, dataset)
        used = [self._lengths[i] for name in wanted for i in positions(name, self.names)]
        self.rows = Counter(used or self._lengths).most_common(1)[0][0]

    def _add(self, name: str, dataset: Any) -> None:
        shape = dataset.dtype[name].shape if dataset.dtype.names else dataset.shape[1:]
        attributes = {} if dataset.dtype.names else {key.lower(): key for key in dataset.attrs}
        units = [dataset.attrs[attributes[key]] for key in ("unit", "units") if key in attributes]
        fills = [dataset.attrs[attributes[key]] for key in _NULL_ATTRIBUTES if key in attributes]
        nulls = tuple(str(value) for fill in fills for value in np.ravel(fill)[:1])
        unit = _text(units[0]) if units else self._units.get(name, "")
        self.columns.append(Column(name, shape, unit, nulls=nulls))
        self._lengths.append(len(dataset))

    def has(self, name: str) -> bool:
        return super().has(name) or (name.startswith("/") and has_dataset(self.path, name))

    def find(self, name: str) -> int:
        if name.startswith("/") and not self.matches(name):
            with open_hdf5(self.path) as file:
                dataset = find_member(file, name, self.path)
                if not isinstance(dataset, h5py.Dataset) or dataset.dtype.names or not dataset.ndim:
                    raise CatclError(f"{name} in {self.path} is not a column")
                self._add(name, dataset)
                if f"{dataset.name}.mask" in dataset.file:
                    self._add(f"{name}.mask", dataset.file[f"{dataset.name}.mask"])
        if not self.matches(name) and positions(name, self._lost):
            self._check_storage(f"{self._group}/{name}")
        index = super().find(name)
        own = self.columns[index].name
        self._check_storage(
            own if own[0] == "/" else self._group + f"/{own}" * (not self._compound)
        )
        if self._lengths[index] != self.rows:
            raise CatclError(
                f"column {name!r} of {self.path} has {self._lengths[index]} rows "
                f"and the others have {self.rows}"
            )
        return index

    def _check_storage(self, name: str) -> None:
        if name in self._checked:
            return
        with open_hdf5(self.path) as file:
            if is_partly_unwritten(dataset := find_member(file, name, self.path)):
                text = f"part of {dataset.name} in {self.path} was never written"
                advice = "check that the program which wrote it finished"
                if dataset.dtype.kind == "f":  # Flags are often written only where they are set.
                    raise CatclError(f"{text}; {advice}")
                self.warnings.append(f"{text}, and is read as {dataset.fillvalue}; {advice}")
        self._checked.add(name)

    def stored_blocks(
        self, columns: Sequence[int], share: RowShare, chunk_rows: int
    ) -> Iterator[Block]:
        rows, names = share.of(self.rows), self.names
        needed = [names[i] for i in columns]
        with open_hdf5(self.path) as file:
            node = find_member(file, self._group, self.path)
            members = _members(node)
            inner = [name for name in needed if isinstance(node, h5py.Dataset) and name in members]
            apart = {
                name: members[name] if name in members else find_member(file, name, self.path)
                for name in needed
                if name not in inner
            }
            for start in rows[::chunk_rows]:
                span = slice(start, min(start + chunk_rows, rows.stop))
                read = {name: dataset[span] for name, dataset in apart.items()}
                if inner:
                    records = node.fields(list(dict.fromkeys(inner)))[span]
                    read |= {name: records[name] for name in inner}
                cells = {i: read[names[i]] for i in columns}
                yield Block(np.arange(span.start, span.stop), cells)
