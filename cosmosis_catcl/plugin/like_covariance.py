"""A covariance for the points kept, from other files than the one being fitted."""

import glob
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arrays import FloatArray, IntArray
from ..covariance.definite import require_positive_definite
from ..errors import CatclError
from ..sacc_io.dataset import DataSet, read_data_set
from ..sacc_io.matching import matching_rows
from ..theory.likelihood import require_enough_mocks


def _rows_in(other: DataSet, data: DataSet, rows: IntArray) -> IntArray:
    """Where `other` has the points at `rows` of `data`. It must have them all."""
    found = matching_rows(data, other)
    for block in data.blocks:
        if (absent := np.isin(block.rows, rows) & (found[block.rows] < 0)).any():
            raise CatclError(
                f"{other.path} has no point at l = {block.ell[absent][0]:g} in {block.label}; it "
                f"needs the spectra and bins of {data.path}"
            )
    return found[rows]


def covariance_from_file(data: DataSet, rows: IntArray, path: Path) -> FloatArray:
    """The covariance that another SACC file gives these points."""
    other = read_data_set(path)
    return other.covariance_of(_rows_in(other, data, rows))


def find_mocks(patterns: Sequence[Path]) -> list[Path]:
    """The files that these names and globs match, each once."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        names = [pattern] if pattern.exists() else sorted(map(Path, glob.glob(str(pattern))))
        if not names:
            raise CatclError(f"no file matches {pattern}")
        found |= {name.resolve(): name for name in names}
    return list(found.values())


def covariance_from_mocks(data: DataSet, rows: IntArray, paths: Sequence[Path]) -> FloatArray:
    """The scatter of these points over measured mocks, checked to be positive definite."""
    require_enough_mocks(len(paths), len(rows))
    seen: dict[bytes, Path] = {}
    vectors = []
    for path in paths:
        mock = read_data_set(path)
        vectors.append(mock.values[_rows_in(mock, data, rows)])
        if not np.isfinite(vectors[-1]).all():
            raise CatclError(f"{path} has points that are not finite")
        if (twin := seen.setdefault(vectors[-1].tobytes(), path)) != path:
            raise CatclError(f"{path} holds the same values as {twin}; give each mock its own seed")
    covariance = np.atleast_2d(np.cov(vectors, rowvar=False))
    places = [(b.label, np.flatnonzero(np.isin(rows, b.rows))) for b in data.blocks]
    blocks = [(label, slice(at[0], at[-1] + 1)) for label, at in places if at.size]
    require_positive_definite(covariance, blocks, "leave out that block, or use more mocks")
    return covariance
