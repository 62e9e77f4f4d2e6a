"""Puts a map together from the pieces that it is read in, averaging it down on the way."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import FloatArray, IntArray
from ...errors import CatclError

#: Reprojection leaves slightly negative values in a mask. Up to this share of its peak, they are 0.
_RINGING = 0.01


@dataclass(frozen=True, eq=False)
class Piece:
    """NESTED `pixels`, the `sums` (n_components, n) of the file's values in each, and how many.

    `counts` is None where each sum is one value.
    """

    pixels: IntArray
    sums: FloatArray
    counts: FloatArray | None


@dataclass
class Weighting:
    """Turns the values of a mask or a completeness map into weights, and checks their signs."""

    power: float = 1
    lowest: float = 0
    highest: float = 0
    negative: int = 0

    def __call__(self, values: FloatArray) -> FloatArray:
        self.highest = max(self.highest, float(values.max(initial=0)))
        if (lowest := float(values.min(initial=0))) < 0:
            self.lowest = min(self.lowest, lowest)
            self.negative += int(np.count_nonzero(values < 0))
            values = np.maximum(values, 0)
        return values if self.power == 1 else values.astype(float) ** self.power

    def check(self, path: Path) -> None:
        """Refuse a map that has been read, if it is negative by more than rounding."""
        if self.lowest < -_RINGING * self.highest:
            raise CatclError(
                f"{self.negative} pixel(s) are negative in {path}, down to {self.lowest:g}"
            )


def sum_by_pixel(piece: Piece) -> Piece:
    """The same sums with each pixel once, in ascending order."""
    pixels, index = np.unique(piece.pixels, return_inverse=True)
    sums = np.array([np.bincount(index, row) for row in piece.sums], dtype=float)
    return Piece(pixels, sums, np.bincount(index, piece.counts).astype(np.float32))


def join(pieces: Iterable[Piece], path: Path) -> Piece | None:
    """All the pieces as one, in ascending order; None if they are empty."""
    parts = [piece for piece in pieces if len(piece.pixels)]
    if not parts:
        return None
    counts = [part.counts for part in parts if part.counts is not None]
    whole = Piece(
        np.concatenate([part.pixels for part in parts]),
        np.concatenate([part.sums for part in parts], axis=1, dtype=float),
        np.concatenate(counts) if counts else None,
    )
    summed = bool(counts)
    del parts, counts
    if np.all(whole.pixels[1:] > whole.pixels[:-1]):
        return whole
    if summed:
        return sum_by_pixel(whole)
    order = np.argsort(whole.pixels)
    whole = Piece(whole.pixels[order], whole.sums[:, order], None)
    if np.any(whole.pixels[1:] == whole.pixels[:-1]):
        raise CatclError(f"{path} lists a pixel more than once")
    return whole
