"""Buffers the selected sources, so that the estimator's several passes read each file once.

The sources stay in memory if they fit, and go to a scratch file if not. That file is read with
plain reads and is not mapped, so that resident memory does not grow with it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..estimator.sources import Catalog, MemoryCatalog, Sources
from ..runtime.scratch import read_into, working_in


def _columns(sources: Sources) -> dict[str, NDArray[Any]]:
    """The arrays that the sources have, each with the sources along its first axis."""
    named = ((column.name, getattr(sources, column.name)) for column in fields(Sources))
    return {name: a if name == "loc" else a.T for name, a in named if a is not None}


def _allocate(like: Sources, count: int) -> Sources:
    """Allocate uninitialised arrays for `count` sources with the columns of `like`."""
    arrays: dict[str, Any] = {
        name: np.empty((count, 2)) if name == "loc" else np.empty((*a.T.shape[:-1], count), a.dtype)
        for name, a in _columns(like).items()
    }
    return Sources(**arrays)


def _contiguous_arrays(sources: Sources) -> list[NDArray[Any]]:
    """The sources' arrays as they lie in a file: `loc`, then one row of numbers after another."""
    loc, *rest = _columns(sources).values()
    return [loc, *(a.T[index] for a in rest for index in np.ndindex(a.T.shape[:-1]))]


def bytes_per_source(sources: Sources) -> int:
    """The memory that one source with these columns takes."""
    return sum(run.nbytes for run in _contiguous_arrays(_allocate(sources, 1)))


def _concatenate(like: Sources, count: int, parts: Iterable[Sources]) -> Sources:
    """Concatenate `parts`, holding only one of them in memory at a time."""
    whole, start = _allocate(like, count), 0
    for part in parts:
        for target, run in zip(_contiguous_arrays(whole), _contiguous_arrays(part), strict=True):
            target[start : start + len(part)] = run
        start += len(part)
    return whole


@dataclass(frozen=True)
class Segment:
    """Sources in a scratch file. `order` is the row of the first, and `like` has their columns."""

    order: int
    count: int
    like: Sources
    path: Path
    offset: int

    def read(self, start: int, stop: int) -> Sources:
        part, offset = _allocate(self.like, stop - start), self.offset
        with working_in(self.path.parent), open(self.path, "rb", buffering=0) as file:
            for run in _contiguous_arrays(part):
                read_into(run, file, offset + start * run[:1].nbytes)
                offset += self.count * run[:1].nbytes
        return part


@dataclass(frozen=True, eq=False)
class DiskCatalog:
    """A catalog in scratch files. `finish` is applied to all that is read from them."""

    segments: list[Segment]
    finish: Callable[[Sources], Sources]
    label: str
    tables: frozenset[int]

    @property
    def size(self) -> int:
        return sum(segment.count for segment in self.segments)

    def read(self, start: int, stop: int) -> Sources:
        spans = []
        for segment in self.segments:
            if (first := max(start, 0)) < (last := min(stop, segment.count)):
                spans.append((segment, first, last))
            start, stop = start - segment.count, stop - segment.count
        parts = (self.finish(segment.read(first, last)) for segment, first, last in spans)
        if len(spans) == 1:
            return next(parts)
        count = sum(last - first for _, first, last in spans)
        return _concatenate(self.finish(self.segments[0].like), count, parts)


class SourceBuffer:
    """Collects the sources of several catalogs as they are read.

    They stay in memory until they pass `allowance` bytes, and then all go to the file `path`.
    """

    def __init__(self, n_catalogs: int, allowance: int, path: Path) -> None:
        self._held: list[list[Sources]] = [[] for _ in range(n_catalogs)]
        self._allowance, self._path = allowance, path
        self.segments: list[list[Segment]] = [[] for _ in range(n_catalogs)]
        self.nbytes = 0

    @property
    def on_disk(self) -> bool:
        return self.nbytes > self._allowance

    def add(self, index: int, sources: Sources) -> None:
        if len(sources):
            self._held[index].append(sources)
            self.nbytes += len(sources) * bytes_per_source(sources)
        if self.on_disk:
            self._write_to_disk()

    def _write_to_disk(self) -> None:
        with working_in(self._path.parent), open(self._path, "ab") as file:
            for held, segments in zip(self._held, self.segments, strict=True):
                for part in held:
                    assert part.rows is not None
                    where = self._path, file.tell()
                    segments.append(
                        Segment(int(part.rows[0]), len(part), _allocate(part, 0), *where)
                    )
                    for run in _contiguous_arrays(part):
                        file.write(np.ascontiguousarray(run).data)
                held.clear()

    def catalog(
        self,
        index: int,
        others: Iterable[Segment],
        finish: Callable[[Sources], Sources],
        label: str,
        tables: frozenset[int],
    ) -> Catalog:
        """One catalog, which must have a source. `others` are its segments from other ranks."""
        if held := self._held[index]:
            like, count = finish(_allocate(held[0], 0)), sum(map(len, held))
            parts = (finish(held.pop(0)) for _ in range(len(held)))
            return MemoryCatalog(_concatenate(like, count, parts), label, tables)
        segments = sorted([*self.segments[index], *others], key=lambda segment: segment.order)
        return DiskCatalog(segments, finish, label, tables)
