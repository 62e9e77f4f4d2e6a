"""A covariance for the points kept, from other files than the one being fitted."""

import glob
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arrays import FloatArray, IntArray
from ..errors import CatclError
from ..estimator.definite import require_positive_definite
from ..store.dataset import Block, DataSet, read_data_set
from ..theory.likelihood import require_enough_mocks

#: Two programs may define the effective multipole of one bin a little differently.
ELL_TOLERANCE = 1e-3


def _key(block: Block) -> tuple[tuple[str, str], ...]:
    """The fields and modes of a spectrum, in whichever order and data type it is stored."""
    legs = list(zip(block.pair, block.component, strict=True))
    return tuple(legs if block.pair[0] == block.pair[1] else sorted(legs))


def matching_rows(data: DataSet, rows: IntArray, other: DataSet) -> IntArray:
    """Where `other` has the points at the ascending `rows` of `data`."""
    if (
        len(
            {file.stamp.measurement.get("decoupled") for file in (data, other) if file.stamp}
            - {None}
        )
        > 1
    ):
        raise CatclError(f"{other.path} and {data.path} were measured with different decouple")
    theirs = {_key(block): block for block in other.blocks}
    found = np.zeros(len(data.values), int)
    for block in data.blocks:
        wanted = np.isin(block.rows, rows)
        if not wanted.any():
            continue
        if (match := theirs.get(_key(block))) is None:
            raise CatclError(f"{other.path} has no {block.label}")
        ell = block.ell[wanted]
        nearest = np.abs(ell[:, None] - match.ell).argmin(axis=1)
        if (absent := ~np.isclose(match.ell[nearest], ell, rtol=ELL_TOLERANCE)).any():
            raise CatclError(
                f"{other.path} has no point at l = {ell[absent][0]:g} in {block.label}; it needs "
                f"the bins of {data.path}"
            )
        found[block.rows[wanted]] = match.rows[nearest]
    return found[rows]


def covariance_from_file(data: DataSet, rows: IntArray, path: Path) -> FloatArray:
    """The covariance that another SACC file gives these points."""
    other = read_data_set(path)
    return other.covariance_of(matching_rows(data, rows, other))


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
        vectors.append(mock.values[matching_rows(data, rows, mock)])
        if not np.isfinite(vectors[-1]).all():
            raise CatclError(f"{path} has points that are not finite")
        if (twin := seen.setdefault(vectors[-1].tobytes(), path)) != path:
            raise CatclError(f"{path} holds the same values as {twin}; give each mock its own seed")
    covariance = np.atleast_2d(np.cov(vectors, rowvar=False))
    places = [(b.label, np.flatnonzero(np.isin(rows, b.rows))) for b in data.blocks]
    blocks = [(label, slice(at[0], at[-1] + 1)) for label, at in places if at.size]
    require_positive_definite(covariance, blocks, "leave out that block, or use more mocks")
    return covariance
