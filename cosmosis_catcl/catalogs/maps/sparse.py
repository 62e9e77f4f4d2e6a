"""Reads HealSparse maps a piece at a time, since a survey's mask has billions of pixels.

The file stores a block of NESTED pixels for each pixel of a coarse coverage map. The coverage map
holds, for each of its pixels, the position of its block less the number of its first fine pixel.
Block 0 holds no data. The healsparse package reads whole maps, and lists their pixels at 8 bytes
each, so the blocks are read here with fitsio.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import BoolArray, IntArray
from ...errors import CatclError
from ...sphere.skymap import UNSEEN, SubpixelMask
from ...tables.files import damaged, reading, unpacked
from ...tables.fits import Hdu
from ...tables.names import choose
from .header import MapInfo, checked_nside, column_notes, default_columns, keywords, stated_frame
from .pieces import Piece, Weighting

#: Stored values read at a time.
_PIECE_VALUES = 1 << 22


class HealSparseFile:
    """A HealSparse map of numbers or Booleans, or the chosen fields of a map of records."""

    def __init__(
        self, path: Path, units: tuple[Hdu, Hdu], components: int, columns: Sequence[str]
    ) -> None:
        coverage, unit = units
        self.path, self.header = path, keywords(*units)
        header = unit.header
        if header.get("WIDEMASK"):
            raise CatclError(f"{path} is a wide mask of flags; save the pixels to use as a map")
        self.fields: list[str] = []
        self.notes: tuple[str, ...] = ()
        self.sentinel = header.get("SENTINEL", UNSEEN)
        self.per_value = 8 if header.get("BITPACK") else 1
        if unit.is_table:
            self.primary = choose(
                header.get("PRIMARY", unit.names[0]), unit.names, f"column in {path} called"
            )
            default = [self.primary] if components == 1 else []
            chosen = columns or default or default_columns(unit.names, components, path)
            self.fields = [choose(name, unit.names, f"column in {path} called") for name in chosen]
            self.notes = column_notes(path, self.fields, unit.names)
            self.shape = [header["NAXIS2"]]
        elif columns or components != 1:
            raise CatclError(f"{path} has one value a pixel, and no columns to choose from")
        else:
            prefix = "ZNAXIS" if header.get("ZIMAGE") else "NAXIS"
            self.shape = [header[f"{prefix}{n}"] for n in range(header[prefix], 0, -1)]
        nside = checked_nside(header.get("NSIDE"), path)
        self.block = (nside // checked_nside(coverage.header.get("NSIDE"), path)) ** 2
        count = math.prod(self.shape) * self.per_value
        if not self.block or count % self.block:
            raise damaged(path, "its pixels do not fill the blocks of its coverage map")
        self.info = MapInfo(nside, count, stated_frame(self.header, path), "healsparse")
        #: After `pieces` has averaged a mask down: which of the file's pixels are above zero.
        self.subpixels: SubpixelMask | None = None

    def pieces(
        self, nside: int, weighting: Weighting | None, *, keep_subpixels: bool = False
    ) -> Iterator[Piece]:
        """The pixels that hold data, summed into those of `nside`.

        With `keep_subpixels`, `nside` must be no coarser than the coverage map.
        """
        group = min((self.info.nside // nside) ** 2, self.block)
        rest = ((self.info.nside // nside) ** 2 // group).bit_length() - 1
        holes = _Holes(self.info, group) if keep_subpixels and nside < self.info.nside else None
        for cells, values, seen in self._cells(group):
            if weighting and values is not None:
                values = weighting(np.where(seen, values, 0))
                seen = values[0] > 0
            if group == 1 and not holes and not rest:
                seen = seen[:, 0]
                sums = np.ones((1, seen.sum())) if values is None else values[:, seen, 0]
                yield Piece(cells[seen], sums, None)
                continue
            bits = np.packbits(seen, axis=1, bitorder="little")
            counts = np.bitwise_count(bits).sum(axis=1, dtype=float)
            if holes:
                holes.add(cells, bits, (counts > 0) & (counts < group))
            sums = counts[None] if values is None else values.sum(axis=2, dtype=float, where=seen)
            yield Piece(cells[counts > 0] >> rest, sums[:, counts > 0], counts[counts > 0])
        self.subpixels = holes.finished() if holes else None

    def _cells(self, group: int) -> Iterator[tuple[IntArray, Any, BoolArray]]:
        """Cells of `group` pixels, and the values and presence of those: (..., n_cells, group).

        The values are None for a Boolean map.
        """
        import fitsio

        per_block = self.block // group
        with unpacked(self.path) as name, reading(self.path, ValueError, KeyError, RuntimeError):
            with fitsio.FITS(name) as file:
                owners = self._owners(file[0].read())
            step = max(_PIECE_VALUES * self.per_value // self.block, 1)
            for first in range(1, len(owners), step):
                blocks = owners[first : first + step]
                # CFITSIO keeps each tile that it has decompressed until the file is closed.
                with fitsio.FITS(name) as file:
                    stored = self._read(file[1], first, first + len(blocks))
                values, seen = self._decode(stored)
                seen = seen.reshape(len(blocks), -1)
                seen[blocks < 0] = False
                cells = (blocks[:, None] * per_block + np.arange(per_block)).ravel()
                if values is not None:
                    values = values.reshape(len(values), -1, group)
                yield cells, values, seen.reshape(-1, group)

    def _owners(self, offsets: IntArray) -> IntArray:
        """The coverage pixel of each block, or -1 for a block that none uses."""
        owners = np.full(self.info.pixels // self.block, -1)
        blocks = offsets // self.block + np.arange(len(offsets))
        expected = 12 * self.info.nside**2 // self.block
        if len(offsets) != expected or not 0 <= blocks.min() <= blocks.max() < len(owners):
            raise damaged(self.path, "its coverage map points beyond its pixels")
        owners[blocks[blocks > 0]] = np.flatnonzero(blocks)
        return owners

    def _read(self, unit: Any, first: int, last: int) -> Any:
        start, stop = (block * self.block // self.per_value for block in (first, last))
        if self.fields:
            return unit[list(dict.fromkeys([self.primary, *self.fields]))][start:stop]
        if len(self.shape) == 1:
            return unit[start:stop]
        width = self.shape[1]  # a compressed map of over 2^31 values has a row for each block
        return unit[start // width : stop // width, :].ravel()

    def _decode(self, stored: Any) -> tuple[Any, BoolArray]:
        """The values (n_components, n) that stored ones stand for, and which pixels have any."""
        if self.per_value == 8:
            return None, np.unpackbits(stored.view(np.uint8), bitorder="little").view(bool)
        if self.sentinel is False and not self.fields:
            return None, stored != 0
        if not self.fields:
            return stored[None], _is_set(stored, self.sentinel)
        seen = _is_set(stored[self.primary], self.sentinel)
        for name in set(self.fields) - {self.primary}:
            # The other fields of a record start out as the default sentinel of their own type.
            column = stored[name]
            default = np.iinfo(column.dtype).min if column.dtype.kind in "iu" else UNSEEN
            seen &= column if column.dtype.kind == "b" else _is_set(column, default)
            if self.sentinel < 0:
                seen &= _is_set(column, self.sentinel)
        return np.array([stored[name] for name in self.fields], dtype=float), seen


def _is_set(values: Any, sentinel: Any) -> BoolArray:
    if values.dtype.kind != "f":
        return values != sentinel
    return (values != values.dtype.type(sentinel)) & np.isfinite(values) & (values > UNSEEN / 2)


class _Holes:
    """Collects one bit for each pixel of the cells that a mask covers only in part."""

    def __init__(self, info: MapInfo, group: int) -> None:
        self.nside, self.group, self.count = info.nside, group, 0
        self.cells: list[IntArray] = []
        # Room for every cell. Rows that are never written take no memory.
        self.bits = np.empty((info.pixels // group, -(-group // 8)), np.uint8)

    def add(self, cells: IntArray, bits: Any, partial: BoolArray) -> None:
        self.cells.append(cells[partial])
        self.bits[self.count : self.count + len(self.cells[-1])] = bits[partial]
        self.count += len(self.cells[-1])

    def finished(self) -> SubpixelMask | None:
        if not self.count:
            return None
        cells = np.concatenate(self.cells)
        rows = np.argsort(cells)
        return SubpixelMask(self.nside, self.group, cells[rows], rows, self.bits[: self.count])
