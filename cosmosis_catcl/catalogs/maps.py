"""Reads HEALPix and HealSparse maps, and tells them apart by their content."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from ..arrays import FloatArray, IntArray
from ..errors import CatclError, error_context
from ..sphere.skymap import UNSEEN, SkyMap
from ..tables.files import damaged, format_of, reading, single, unpacked
from ..tables.fits import FitsTable, Hdu, list_hdus
from ..tables.names import choose
from ..tables.table import RowShare
from .frames import parse_frame

_BLOCK_PIXELS = 1 << 20


@dataclass(frozen=True)
class MapInfo:
    """A map's header: `pixels` bounds the pixels with data, and `frame` is None if not stated."""

    nside: int
    pixels: int
    frame: str | None


@dataclass(frozen=True, eq=False)
class MapFile:
    """A map in its own `frame`, with two components in the HEALPix convention."""

    sky: SkyMap
    frame: str | None
    notes: tuple[str, ...]


def check_map(
    path: str | Path, *, components: int = 1, columns: Sequence[str] = (), ordering: str = ""
) -> MapInfo:
    """Check a map as far as its header allows. `ordering` serves if the header gives none."""
    return _open(single(path), components, columns, ordering).info


def read_map(
    path: str | Path, *, components: int = 1, columns: Sequence[str] = (), ordering: str = ""
) -> MapFile:
    """The pixels of a map that hold data in each of its `components`, which `columns` may name."""
    source = _open(path := single(path), components, columns, ordering)
    parts = []
    for pixels, values in source.parts():
        seen = (np.isfinite(values) & (values > UNSEEN / 2)).all(axis=0)
        parts.append((pixels[seen], values[:, seen]))
    if not any(len(pixels) for pixels, _ in parts):
        raise CatclError(f"no pixel of {path} holds data")
    pixels, values = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    del parts
    if np.any(pixels[1:] <= pixels[:-1]):
        order = np.argsort(pixels)
        pixels, values = pixels[order], values[:, order]
        if np.any(pixels[1:] == pixels[:-1]):
            raise CatclError(f"{path} lists a pixel more than once")
    notes = source.notes
    if components == 2 and _word(source.header, "POLCCONV") == "IAU":
        values[1] *= -1
        notes += (f"{path} has POLCCONV = IAU, so the sign of its second component is changed",)
    return MapFile(SkyMap(source.info.nside, pixels, values), source.info.frame, notes)


def _open(
    path: Path, components: int, columns: Sequence[str], ordering: str
) -> "_Healpix | _HealSparse":
    if columns and len(columns) != components:
        raise CatclError(f"this map takes {components} column(s), not {len(columns)}")
    if format_of(path) != "fits":
        raise CatclError(f"{path} is no HEALPix or HealSparse map, which are FITS files")
    units = list_hdus(path)
    if _word(units[0].header, "PIXTYPE") == "HEALSPARSE":
        if len(units) < 2:
            raise damaged(path, "it ends before its pixels")
        return _HealSparse(path, units[1], components, columns)
    tables = [unit for unit in units if unit.is_table]
    if not tables:
        raise CatclError(f"{path} holds no table, so it is no HEALPix map; see healpy.write_map")
    unit = next((unit for unit in tables if "ORDERING" in unit.header), tables[0])
    ordering = _word(unit.header, "ORDERING") or ordering.upper()
    if not ordering:
        raise CatclError(
            f"{path} lacks the keyword ORDERING; if it is a HEALPix map, set `map_ordering` to "
            "ring or nested"
        )
    if not ordering.startswith(("RING", "NEST")):
        raise CatclError(f"{path} has ORDERING = {ordering}, not RING or NESTED")
    return _Healpix(path, unit, components, columns, ring=ordering.startswith("RING"))


def _word(header: Any, key: str) -> str:
    return str(header.get(key) or "").strip().upper()


def _frame(header: Any, path: Path) -> str | None:
    word = _word(header, "COORDSYS")
    with error_context(f"COORDSYS of {path}"):
        return None if word in ("", "UNKNOWN", "NONE") else parse_frame(word)


def _nside(nside: Any, path: Path) -> int:
    if not str(nside).isdecimal() or int(nside) not in (1 << power for power in range(30)):
        raise CatclError(f"{path} has Nside = {nside}, which must be a power of 2")
    return int(nside)


def _default_columns(names: list[str], components: int, path: Path) -> list[str]:
    if components == 1 or len(names) == components:
        chosen = names[:components]
    else:
        chosen = [
            next((name for name in names if name.upper().partition("_")[0] == stokes), "")
            for stokes in "QU"
        ]
    if len(chosen) != components or not all(chosen):
        raise CatclError(
            f"this map takes {components} column(s), and {path} has {names}"
            + "; name them in `map_columns`" * (len(names) > components)
        )
    return chosen


def _column_notes(path: Path, chosen: Sequence[str], names: list[str]) -> tuple[str, ...]:
    return (f"{path}: using {', '.join(chosen)}",) if len(names) > len(chosen) else ()


class _Healpix:
    def __init__(
        self, path: Path, unit: Hdu, components: int, columns: Sequence[str], *, ring: bool
    ) -> None:
        self.table = table = FitsTable(path, str(unit.number), ())
        self.header = header = unit.header
        self.ring = ring
        self.explicit = _word(header, "INDXSCHM") == "EXPLICIT" or bool(table.matches("PIXEL"))
        index = (table.matches("PIXEL") or [0]) if self.explicit else []
        names = [name for i, name in enumerate(table.names) if i not in index]
        chosen = columns or _default_columns(names, components, path)
        self.notes = _column_notes(path, chosen, names)
        self.positions = [*index[:1], *map(table.find, chosen)]
        widths = {math.prod(table.columns[i].shape) for i in self.positions}
        if len(widths) > 1:
            raise CatclError(f"the columns of {path} differ in length")
        self.width = widths.pop()
        count = table.rows * self.width
        if self.explicit and "NSIDE" not in header:
            raise CatclError(f"{path} is a partial map without the keyword NSIDE")
        nside = header.get("NSIDE", max(1, math.isqrt(count // 12)))
        self.first = header.get("FIRSTPIX", 0)
        stretch = _word(header, "OBJECT") == "PARTIAL" and (
            header.get("LASTPIX") == self.first + count - 1
        )
        if not (self.explicit or stretch):
            self.first = 0
            if str(nside).isdecimal() and count != 12 * int(nside) ** 2:
                raise CatclError(
                    f"{path} has the wrong size for a HEALPix map: {count} values, "
                    f"where Nside = {nside} has {12 * int(nside) ** 2} pixels"
                )
        self.info = MapInfo(_nside(nside, path), count, _frame(header, path))

    def parts(self) -> Iterator[tuple[IntArray, FloatArray]]:
        """NESTED pixels and their values, with NaN or UNSEEN where there is none."""
        table, nside, bad = self.table, self.info.nside, self.header.get("BAD_DATA")
        base = ducc0.healpix.Healpix_Base(nside, "RING")
        for block in table.blocks(self.positions, RowShare(), max(1, _BLOCK_PIXELS // self.width)):
            columns = [block.columns[i].reshape(-1) for i in self.positions]
            if any(column.dtype.kind not in "biuf" for column in columns):
                raise CatclError(f"the columns chosen from {table.path} must hold real numbers")
            if self.explicit:
                pixels = np.asarray(columns.pop(0), dtype=np.int64)
            else:
                pixels = self.first + block.rows[0] * self.width + np.arange(len(columns[0]))
            if not 0 <= pixels.min() <= pixels.max() < base.npix():
                raise CatclError(
                    f"{table.path} lists pixels from {pixels.min()} to {pixels.max()}, "
                    f"where Nside = {nside} has {base.npix()}"
                )
            if isinstance(bad, int | float):
                columns = [np.ma.masked_where(column == bad, column) for column in columns]
            values = np.array([np.ma.filled(column.astype(float), np.nan) for column in columns])
            yield base.ring2nest(pixels) if self.ring else pixels, values


class _HealSparse:
    def __init__(self, path: Path, unit: Hdu, components: int, columns: Sequence[str]) -> None:
        self.path, self.header = path, unit.header
        header = unit.header
        if header.get("WIDEMASK"):
            raise CatclError(f"{path} is a wide mask of flags; save the pixels to use as a map")
        self.fields: list[str] = []
        self.notes: tuple[str, ...] = ()
        if unit.is_table:
            primary = [header["PRIMARY"]] if components == 1 and "PRIMARY" in header else []
            chosen = columns or primary or _default_columns(unit.names, components, path)
            self.fields = [choose(name, unit.names, f"column in {path} called") for name in chosen]
            self.notes = _column_notes(path, self.fields, unit.names)
            count = header["NAXIS2"]
        elif columns or components != 1:
            raise CatclError(f"{path} has one value a pixel, and no columns to choose from")
        else:
            prefix = "ZNAXIS" if header.get("ZIMAGE") else "NAXIS"
            count = math.prod(header[f"{prefix}{n + 1}"] for n in range(header[prefix]))
            count *= 8 if header.get("BITPACK") else 1
        self.info = MapInfo(_nside(header.get("NSIDE"), path), count, _frame(header, path))

    def parts(self) -> Iterator[tuple[IntArray, FloatArray]]:
        from healsparse import HealSparseMap

        with unpacked(self.path) as name, reading(self.path, ValueError, KeyError, RuntimeError):
            sparse = HealSparseMap.read(name)
        pixels = np.sort(sparse.valid_pixels)
        values = sparse.get_values_pix(pixels)
        yield pixels, np.array([values[name] for name in self.fields] or [values], dtype=float)
