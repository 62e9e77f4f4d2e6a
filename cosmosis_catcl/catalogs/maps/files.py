"""Opens a map with the reader for its form, and reads it at the resolution that is asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import CatclError
from ...sphere.skymap import SkyMap
from ...tables.files import damaged, format_of, single
from ...tables.fits import list_hdus
from .alm import AlmFile, holds_alm
from .header import MapInfo, word
from .healpix import HealpixFile
from .pieces import Weighting, join
from .sparse import HealSparseFile


@dataclass(frozen=True, eq=False)
class MapFile:
    """A map in its own `frame`, with two components in the HEALPix convention."""

    sky: SkyMap
    frame: str | None
    notes: tuple[str, ...]


def open_map(
    path: str | Path, components: int, columns: Sequence[str], ordering: str
) -> HealpixFile | HealSparseFile | AlmFile:
    """The reader for a file, which has checked its header."""
    path = single(path)
    if columns and len(columns) != components:
        raise CatclError(f"this map takes {components} column(s), not {len(columns)}")
    if format_of(path) != "fits":
        raise CatclError(f"{path} is no HEALPix map, HealSparse map or a_lm, which are FITS files")
    units = list_hdus(path)
    if word(units[0].header, "PIXTYPE") == "HEALSPARSE":
        if len(units) < 2:
            raise damaged(path, "it ends before its pixels")
        return HealSparseFile(path, (units[0], units[1]), components, columns)
    tables = [unit for unit in units if unit.is_table]
    if not tables:
        raise CatclError(f"{path} holds no table, so it is no HEALPix map; see healpy.write_map")
    if holds_alm(tables[0]):
        return AlmFile(path, units, components, columns)
    unit = next((unit for unit in tables if "ORDERING" in unit.header), tables[0])
    return HealpixFile(path, (units[0], unit), components, columns, ordering)


def check_map(
    path: str | Path, *, components: int = 1, columns: Sequence[str] = (), ordering: str = ""
) -> MapInfo:
    """Check a map as far as its header allows. `ordering` serves if the header gives none."""
    return open_map(path, components, columns, ordering).info


def read_map(
    path: str | Path,
    *,
    components: int = 1,
    columns: Sequence[str] = (),
    ordering: str = "",
    nside: int | None = None,
    power: float | None = None,
    keep_subpixels: bool = False,
) -> MapFile:
    """The pixels of a map that hold data in each of its `components`, which `columns` may name.

    Args:
        nside: The resolution to bring it to; by default, its own. A coarser pixel takes the mean
            of the pixels in it that hold data.
        power: Read it as weights: its values to this power, and zero where it has none.
        keep_subpixels: Remember which of the pixels of a HealSparse map of weights are above zero.
    """
    source = open_map(path := single(path), components, columns, ordering)
    if isinstance(source, AlmFile):
        raise CatclError(f"{path} holds a_lm, which only `map` takes; give a map of pixels")
    own, notes = source.info.nside, source.notes
    nside = nside or own
    weighting = None if power is None else Weighting(power)
    subpixels = None
    if isinstance(source, HealSparseFile):
        if keep_subpixels:
            nside = max(nside, own // round(source.block**0.5))
        whole = join(source.pieces(min(nside, own), weighting, keep_subpixels=keep_subpixels), path)
        subpixels = source.subpixels
    else:
        whole = join(source.pieces(min(nside, own), weighting), path)
    if weighting:
        weighting.check(path)
    if whole is None:
        raise CatclError(f"no pixel of {path} {'is above zero' if weighting else 'holds data'}")
    pixels, values = whole.pixels, whole.sums
    if whole.counts is not None:
        values /= (own // nside) ** 2 if weighting else whole.counts
        area = whole.counts.sum(dtype=float) * np.degrees(1) ** 2 * np.pi / (3 * own**2)
        notes += (f"{path} covers {area:.2f} square degrees; averaged from Nside {own} to {nside}",)
    elif (children := (nside // own) ** 2) > 1:
        pixels = (pixels[:, None] * children + np.arange(children)).ravel()
        values = np.repeat(values, children, axis=1)
    if components == 2 and word(source.header, "POLCCONV") == "IAU":
        values[1] *= -1
        notes += (f"{path} has POLCCONV = IAU, so the sign of its second component is changed",)
    return MapFile(SkyMap(nside, pixels, values, subpixels=subpixels), source.info.frame, notes)
