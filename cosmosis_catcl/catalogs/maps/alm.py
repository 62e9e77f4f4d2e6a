"""Reads the a_lm files of HEALPix and healpy, and makes maps of them.

Each table lists l^2 + l + m + 1 and the real and imaginary parts, for m >= 0. Three tables are
T, E and B, and two are E and B.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import ducc0
import numpy as np

from ...arrays import ComplexArray, IntArray
from ...errors import CatclError
from ...sphere.alm import alm_size, multipoles
from ...sphere.skymap import UNSEEN, SkyMap
from ...tables.fits import FitsTable, Hdu
from ...tables.names import choose
from ...tables.table import RowShare
from .header import MapInfo, column_notes, keywords, stated_frame

_BLOCK_ROWS = 1 << 20


def holds_alm(unit: Hdu) -> bool:
    """Whether a table has the columns of an a_lm file."""
    names = [name.lower() for name in unit.names]
    return len(names) >= 3 and "index" in names[0] and "real" in names[1] and "imag" in names[2]


class AlmFile:
    """The tables of an a_lm file that `columns` name, by their name or number."""

    def __init__(
        self, path: Path, units: Sequence[Hdu], components: int, columns: Sequence[str]
    ) -> None:
        found = [unit for unit in units if holds_alm(unit)]
        known = {unit.name: unit for unit in reversed(found)} | {str(u.number): u for u in found}
        chosen = [known[choose(name, known, f"table of a_lm in {path} called")] for name in columns]
        if not chosen and components == 2 and len(found) not in (2, 3):
            raise CatclError(
                f"spin 2 takes the a_lm of E and B, and {path} holds {len(found)} table(s)"
                + "; name two in `map_columns`" * (len(found) > 3)
            )
        chosen = chosen or (found[:1] if components == 1 else found[-2:])
        self.path, self.header = path, keywords(units[0], chosen[0])
        self.notes = column_notes(path, [f"HDU {u.name}" for u in chosen], [u.name for u in found])
        self.tables = [FitsTable(path, str(unit.number), ()) for unit in chosen]
        if not all(table.rows for table in self.tables):
            raise CatclError(f"{path} holds no coefficients")
        lmax = min(max(int(ell.max()) for ell, _, _ in self._rows(t)) for t in self.tables)
        frame = stated_frame(self.header, path)
        self.info = MapInfo(0, self.tables[0].rows, frame, "alm", lmax)

    def _rows(self, table: FitsTable) -> Iterator[tuple[IntArray, IntArray, ComplexArray]]:
        """l, m and the coefficients of a table, in blocks."""
        for block in table.blocks([0, 1, 2], RowShare(), _BLOCK_ROWS):
            index, real, imag = (np.ma.filled(block.columns[i], 0).ravel() for i in range(3))
            if index.dtype.kind not in "iu" or real.dtype.kind != "f" or imag.dtype.kind != "f":
                raise CatclError(f"{self.path} must hold an integer index and two real columns")
            ell = np.sqrt(np.maximum(index - 1.0, 0)).astype(np.int64)
            m = index.astype(np.int64) - 1 - ell * (ell + 1)
            if m.min() < 0:
                raise CatclError(
                    f"{self.path} has the index {index[m.argmin()]}, which is not "
                    "l^2 + l + m + 1 for any m from 0 to l"
                )
            values = real.astype(complex)
            values.imag = imag
            yield ell, m, values

    def read(self, lmax: int) -> tuple[ComplexArray, IntArray]:
        """The coefficients (n_components, n_alm) to `lmax`, and how many at each l are lacking.

        Those are taken as zero. Lensing maps mark them with NaN, and a file that was written with
        an m_max does not list them.
        """
        alm = np.zeros((len(self.tables), alm_size(lmax)), complex)
        blank = np.zeros(lmax + 1, np.int64)
        for row, table in zip(alm, self.tables, strict=True):
            listed, count = np.zeros(len(row), bool), 0
            for ell, m, values in self._rows(table):
                kept = ell <= lmax
                ell, m, values = ell[kept], m[kept], values[kept]
                bad = ~np.isfinite(values) | (values.real < UNSEEN / 2)
                blank += np.bincount(ell[bad], minlength=lmax + 1)
                position = m * (2 * lmax + 1 - m) // 2 + ell
                row[position], listed[position] = np.where(bad, 0, values), True
                count += len(position)
            if count > listed.sum():
                raise CatclError(f"{self.path} lists a coefficient more than once")
            blank += np.bincount(multipoles(lmax)[~listed], minlength=lmax + 1)
        return alm, blank


def synthesize(alm: ComplexArray, lmax: int, nside: int, threads: int) -> SkyMap:
    """The field at the centres of all pixels. Two rows of `alm` are E and B of spin 2."""
    base = ducc0.healpix.Healpix_Base(nside, "RING")
    spin = 2 * (len(alm) - 1)
    ring = ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=spin, nthreads=threads, **base.sht_info())
    pixels = np.arange(base.npix())
    return SkyMap(nside, pixels, ring[:, base.nest2ring(pixels, nthreads=threads)])
