"""Reads a file of n(z) modes, and puts them on the redshifts of the n(z) that they change.

"Modes of the n(z)" in docs/nuisance.md describes the file.
"""

import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from ..sacc_io.redshifts import interpolate_change
from ..tables.files import reading, single

_ARRAYS = ("U", "z", "perbin", "g_convention", "pctile")


def _read_arrays(path: Path) -> dict[str, FloatArray]:
    with reading(path, zipfile.BadZipFile, zlib.error), open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise CatclError(f"{path} is not an npz file; write it with numpy.savez(path, U=modes)")
        file.seek(0)
        with np.load(file, allow_pickle=False) as contents:
            if "U" not in contents:
                raise CatclError(f"{path} has no array U; it has {', '.join(contents) or 'none'}")
            try:
                arrays = {
                    name: contents[name].astype(float) for name in _ARRAYS if name in contents
                }
            except (ValueError, TypeError, AttributeError):
                raise CatclError(f"{path} holds an array that is not of numbers") from None
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            raise CatclError(f"{name} of {path} is not finite")
    return arrays


class NzBasis:
    """The modes U[mode, bin, z] of `n_bins` redshift distributions.

    `grids` has, by bin, the redshifts that an n(z) had before its SACC file resampled it.

    Attributes:
        count: The number of modes.
        per_bin: Whether each bin has its own amplitudes; None if the file does not say.
    """

    def __init__(self, path: Path, n_bins: int, grids: Mapping[int, FloatArray]) -> None:
        self._path, self._grids = single(path), grids
        arrays = _read_arrays(self._path)
        self._modes, self._z = arrays["U"], arrays.get("z")
        shape = self._modes.shape
        if len(shape) != 3 or shape[1] != n_bins or not shape[0] or shape[2] < 2:
            raise CatclError(
                f"U of {path} has the shape {shape}; it must be (modes, bins, redshifts), and the "
                f"SACC file has {n_bins} such bins"
            )
        if self._z is not None and (self._z.shape != shape[2:] or np.any(np.diff(self._z) <= 0)):
            raise CatclError(f"z of {path} must be {shape[2]} increasing redshifts, as U has")
        self.count = shape[0]
        self.per_bin = bool(arrays["perbin"].any()) if "perbin" in arrays else None
        self._lookup = self._lookup_tables(arrays) if "g_convention" in arrays else None
        self._resampled: dict[int, tuple[FloatArray, FloatArray]] = {}

    def _lookup_tables(self, arrays: Mapping[str, FloatArray]) -> tuple[FloatArray, FloatArray]:
        """Values g of a unit normal parameter, and the amplitudes (mode, bin, g) that they mean."""
        try:
            limit, step = arrays["g_convention"]
            tables = arrays["pctile"] if arrays["pctile"].ndim == 3 else arrays["pctile"][:, None]
            size = tables.shape[-1]
            if step > 0 and round(2 * limit / step) + 1 == size:
                every = np.broadcast_to(tables, (*self._modes.shape[:2], size))
                return np.linspace(-limit, limit, size), every
        except (KeyError, ValueError, TypeError, IndexError):
            pass
        raise CatclError(
            f"{self._path} has g_convention, which must be (limit, step), with an array pctile of "
            "each mode's amplitude at -limit, -limit + step, ..., limit"
        )

    def _own_redshifts(self, index: int, z: FloatArray) -> FloatArray:
        """Where the modes of a bin are tabulated, given the redshifts `z` of its n(z)."""
        if self._z is not None:
            return self._z
        size = self._modes.shape[2]
        for grid in (self._grids.get(index, z), z):
            # The standard library's modes leave out the point that it adds at z = 0.
            if size == len(grid) or (size == len(grid) - 1 and grid[0] == 0):
                return grid[-size:]
        raise CatclError(
            f"U of {self._path} has {size} redshifts, and the n(z) has "
            f"{len(self._grids.get(index, z))}; add the modes' redshifts to that file as an array z"
        )

    def on_grid(self, index: int, z: FloatArray) -> FloatArray:
        """The modes of bin `index`, from 0, at the redshifts `z`: shape (n_modes, n_z)."""
        if index not in self._resampled or not np.array_equal(self._resampled[index][0], z):
            own, modes = self._own_redshifts(index, z), self._modes[:, index]
            outside = (own < z[0] - 1e-6) | (own > z[-1] + 1e-6)
            if np.abs(modes[:, outside]).sum() > 1e-3 * np.abs(modes).sum():
                raise CatclError(
                    f"the modes of {self._path} span z = {own[0]:g} to {own[-1]:g}, and the n(z) "
                    f"only {z[0]:g} to {z[-1]:g}; extend the n(z) with zeros"
                )
            self._resampled[index] = z, np.array([interpolate_change(own, m, z) for m in modes])
        return self._resampled[index][1]

    def change(self, index: int, z: FloatArray, amplitudes: Sequence[float]) -> FloatArray:
        """The sum of u U over the modes, for bin `index` at the redshifts `z`."""
        if self._lookup is not None:
            normal, tables = self._lookup
            pairs = zip(amplitudes, tables[:, index], strict=True)
            amplitudes = [float(np.interp(u, normal, table)) for u, table in pairs]
        return np.asarray(amplitudes) @ self.on_grid(index, z)
