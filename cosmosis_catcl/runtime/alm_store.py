"""Stores harmonic coefficients on disk, as scratch for one run or as a cache across runs."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import astuple
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xxhash

from ..arrays import ComplexArray
from ..sphere.alm import alm_size, band_limit, m_start
from ..sphere.cap import SPHERE, Cap
from ..sphere.transforms import EPSILON
from .atomic import atomic_write
from .fingerprint import fingerprint, hash_file
from .resources import Communicator
from .scratch import read_into, working_in


class DiskAlmStore:
    """Keeps each entry as raw numbers in a file named KEY-LMAX-COMPONENTS-TYPE-CHECKSUM.alm.

    Every rank must see `folder`. If it is `persistent`, entries are written atomically, and those
    of earlier runs are used where their checksum holds. `reused` counts these.
    """

    def __init__(self, folder: Path, comm: Communicator, *, persistent: bool) -> None:
        self._folder, self._comm, self._lasting = folder, comm, persistent
        self._held: dict[tuple[str, Cap], Path] = {}
        self._version_key = [version("cosmosis-catcl"), EPSILON]
        self.reused = 0
        self.computed = 0

    def ensure_alm(
        self, key: str, lmax: int, cap: Cap, compute: Callable[[], ComplexArray]
    ) -> None:
        if (key, cap) in self._held and _layout(self._held[key, cap])[0] >= lmax:
            return
        frame = [astuple(cap)] if cap != SPHERE else []
        stem, first = fingerprint([key, *self._version_key, *frame]), self._comm.rank == 0
        path = self._comm.gather(self._find(stem, lmax) if first else None)[0]
        if path is None:
            alm = compute()
            path = self._comm.gather(self._write(stem, alm, cap) if first else None)[0]
            self.computed += 1
        else:
            self.reused += 1
        assert path is not None
        self._held[key, cap] = path

    def shorten(self, key: str, lmax: int, cap: Cap) -> None:
        """Files take no memory, and stay whole."""

    def fetch(self, key: str, lmax: int, cap: Cap) -> ComplexArray:
        have, components, dtype = _layout(self._held[key, cap])
        alm, keep = np.zeros((components, alm_size(lmax, cap)), dtype), min(have, lmax)
        with working_in(self._folder), open(self._held[key, cap], "rb", buffering=0) as file:
            if have == lmax:
                read_into(alm, file, 0)
                return alm
            stored = alm_size(have, cap)
            for component, row in enumerate(alm):
                for m in range(cap.mmax(keep) + 1):
                    run = row[m_start(m, lmax) :][: keep + 1 - m]
                    start = component * stored + m_start(m, have)
                    read_into(run, file, start * alm.itemsize)
        return alm

    def _find(self, stem: str, lmax: int) -> Path | None:
        with working_in(self._folder):
            for path in sorted(self._folder.glob(f"{stem}-*.alm"), key=_layout):
                if _layout(path)[0] >= lmax and path.stem.endswith(hash_file(path)):
                    return path
        return None

    def _write(self, stem: str, alm: ComplexArray, cap: Cap) -> Path:
        alm = np.ascontiguousarray(alm)
        checksum = xxhash.xxh3_128_hexdigest(alm.data)
        name = f"{stem}-{band_limit(alm, cap)}-{len(alm)}-{alm.dtype.name}-{checksum}.alm"
        path = self._folder / name
        with (
            working_in(self._folder),
            atomic_write(path) if self._lasting else nullcontext(path) as target,
        ):
            target.write_bytes(alm.data)
        return path


def _layout(path: Path) -> tuple[int, int, str]:
    _, lmax, components, dtype, _ = path.stem.split("-")
    return int(lmax), int(components), dtype
