"""HEALPix maps in memory."""

from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import BoolArray, FloatArray, IntArray
from ..errors import CatclError
from .points import rotate, rotate_values

UNSEEN = -1.6375e30


@dataclass(frozen=True, eq=False)
class SubpixelMask:
    """The holes of a fine mask, which are lost when it is averaged into coarser pixels.

    Attributes:
        nside, group: The fine resolution, and the fine pixels in a coarse one.
        cells: The coarse NESTED pixels that have holes, ascending.
        rows: The row of `bits` for each of `cells`.
        bits: One bit for each fine pixel, lowest first, which is 0 in a hole.
    """

    nside: int
    group: int
    cells: IntArray
    rows: IntArray
    bits: Any

    def in_hole(self, loc: FloatArray) -> BoolArray:
        """Which points, in the mask's frame, lie in a hole."""
        pixel = ducc0.healpix.Healpix_Base(self.nside, "NEST").ang2pix(loc)
        cell, child = np.divmod(pixel, self.group)
        index = np.minimum(np.searchsorted(self.cells, cell), len(self.cells) - 1)
        bit = (self.bits[self.rows[index], child >> 3] >> (child & 7)) & 1
        return (self.cells[index] == cell) & (bit == 0)


@dataclass(frozen=True, eq=False)
class SkyMap:
    """A full or partial HEALPix map, constant within pixels.

    `pixels` are the NESTED indices that hold data, ascending, and `values` has shape
    (n_components, n_pixels). `rotation` takes unit vectors from the map's frame to the frame of
    the measurement; None means that they are the same. A mask that was averaged down may keep its
    holes in `subpixels`.
    """

    nside: int
    pixels: IntArray
    values: FloatArray
    rotation: FloatArray | None = None
    subpixels: SubpixelMask | None = None

    @classmethod
    def from_array(cls, values: ArrayLike) -> "SkyMap":
        """From full-sky RING arrays, leaving out pixels that are UNSEEN or not finite."""
        full = np.atleast_2d(np.asarray(values, dtype=float))
        nside = round((full.shape[-1] / 12) ** 0.5)
        if full.ndim != 2 or 12 * nside**2 != full.shape[-1] or nside & (nside - 1) or not nside:
            raise CatclError(
                f"{full.shape[-1]} values are no HEALPix map, which has 12 Nside^2 pixels "
                "with Nside a power of 2"
            )
        base = ducc0.healpix.Healpix_Base(nside, "NEST")
        full = full[:, base.nest2ring(np.arange(full.shape[-1]))]
        seen = np.flatnonzero((np.isfinite(full) & (full > UNSEEN / 2)).all(axis=0))
        return cls(nside, seen, full[:, seen])

    @property
    def pixel_area(self) -> float:
        """In steradians."""
        return np.pi / (3 * self.nside**2)

    def at(self, loc: FloatArray, *, spin: int = 0) -> FloatArray:
        """Values (n_components, n) at points in the measurement's frame; NaN where unseen."""
        if not (len(loc) and self.pixels.size):
            return np.full((len(self.values), len(loc)), np.nan)
        own = loc if self.rotation is None else rotate(loc, self.rotation.T)
        pixel = ducc0.healpix.Healpix_Base(self.nside, "NEST").ang2pix(own)
        index = np.minimum(np.searchsorted(self.pixels, pixel), self.pixels.size - 1)
        values = np.where(self.pixels[index] == pixel, self.values[:, index], np.nan)
        return values if self.rotation is None else rotate_values(values, spin, own, self.rotation)

    def covers(self, loc: FloatArray) -> BoolArray:
        """Which points lie where a mask is above zero, at the resolution of its file."""
        inside = self.at(loc)[0] > 0
        if self.subpixels is not None and len(loc):
            own = loc if self.rotation is None else rotate(loc, self.rotation.T)
            inside &= ~self.subpixels.in_hole(own)
        return inside
