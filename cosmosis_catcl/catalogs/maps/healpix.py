"""Reads HEALPix maps, full or partial, a block of pixels at a time."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from ...arrays import FloatArray, IntArray
from ...errors import CatclError
from ...sphere.skymap import UNSEEN
from ...tables.fits import FitsTable, Hdu
from ...tables.table import RowShare
from .header import (
    MapInfo,
    checked_nside,
    column_notes,
    default_columns,
    is_ring,
    keywords,
    stated_frame,
    stated_nside,
    word,
)
from .pieces import Piece, Weighting, sum_by_pixel

_BLOCK_PIXELS = 1 << 20
#: Names of the column that lists the pixels of a partial map.
_PIXEL_COLUMNS = ("PIXEL", "HPXPIXEL", "HPIX")


class HealpixFile:
    """The chosen columns of a HEALPix table."""

    def __init__(
        self,
        path: Path,
        units: tuple[Hdu, Hdu],
        components: int,
        columns: Sequence[str],
        ordering: str,
    ) -> None:
        self.header = header = keywords(*units)
        self.ring = is_ring(header, ordering, path)
        self.table = table = FitsTable(path, str(units[1].number), ())
        listed = [i for name in _PIXEL_COLUMNS for i in table.matches(name)]
        self.explicit = word(header, "INDXSCHM") == "EXPLICIT" or bool(listed)
        index = (listed or [0]) if self.explicit else []
        names = [name for i, name in enumerate(table.names) if i not in index]
        chosen = columns or default_columns(names, components, path)
        self.notes = column_notes(path, chosen, names)
        self.positions = [*index[:1], *map(table.find, chosen)]
        widths = {math.prod(table.columns[i].shape) for i in self.positions}
        if len(widths) > 1:
            raise CatclError(f"the columns of {path} differ in length")
        self.width = widths.pop()
        count, nside = table.rows * self.width, stated_nside(header)
        if nside is None:
            if self.explicit:
                raise CatclError(f"{path} is a partial map without the keyword NSIDE")
            nside = max(1, math.isqrt(count // 12))
        self.first = header.get("FIRSTPIX", 0)
        stretch = word(header, "OBJECT") == "PARTIAL" and (
            header.get("LASTPIX") == self.first + count - 1
        )
        if not (self.explicit or stretch):
            self.first = 0
            if str(nside).isdecimal() and count != 12 * int(nside) ** 2:
                raise CatclError(
                    f"{path} has the wrong size for a HEALPix map: {count} values, "
                    f"where Nside = {nside} has {12 * int(nside) ** 2} pixels"
                )
        self.info = MapInfo(checked_nside(nside, path), count, stated_frame(header, path))

    def pieces(self, nside: int, weighting: Weighting | None) -> Iterator[Piece]:
        """The pixels that hold data, summed into those of `nside`."""
        base = ducc0.healpix.Healpix_Base(self.info.nside, "RING")
        shift = 2 * (self.info.nside // nside).bit_length() - 2
        for pixels, values in self._blocks():
            seen = (np.isfinite(values) & (values > UNSEEN / 2)).all(axis=0)
            if weighting:
                values = weighting(np.where(seen, values, 0))
                seen = values[0] > 0
            if seen.any():
                pixels = base.ring2nest(pixels[seen]) if self.ring else pixels[seen]
                piece = Piece(pixels >> shift, values[:, seen], None)
                yield sum_by_pixel(piece) if shift else piece

    def _blocks(self) -> Iterator[tuple[IntArray, FloatArray]]:
        """Pixels in the file's ordering and their values, with NaN or UNSEEN for none."""
        table, nside, bad = self.table, self.info.nside, self.header.get("BAD_DATA")
        for block in table.blocks(self.positions, RowShare(), max(1, _BLOCK_PIXELS // self.width)):
            columns = [block.columns[i].reshape(-1) for i in self.positions]
            if any(column.dtype.kind not in "biuf" for column in columns):
                raise CatclError(f"the columns chosen from {table.path} must hold real numbers")
            if self.explicit:
                pixels = np.asarray(columns.pop(0), dtype=np.int64)
            else:
                pixels = self.first + block.rows[0] * self.width + np.arange(len(columns[0]))
            if not 0 <= pixels.min() <= pixels.max() < 12 * nside**2:
                raise CatclError(
                    f"{table.path} lists pixels from {pixels.min()} to {pixels.max()}, "
                    f"where Nside = {nside} has {12 * nside**2}"
                )
            yield pixels, np.array([_with_nan(column, bad) for column in columns])


def _with_nan(column: Any, bad: Any) -> FloatArray:
    values = np.ma.filled(column.astype(float), np.nan)
    stored = np.ma.getdata(column)
    if isinstance(bad, int | float):
        values[stored == bad] = np.nan
    if stored.dtype.kind == "i":  # UNSEEN becomes the least integer when a map is cast
        values[stored == np.iinfo(stored.dtype).min] = np.nan
    return values
