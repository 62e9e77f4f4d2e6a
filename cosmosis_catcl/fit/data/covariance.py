"""The covariance of the fitted points: their own, another SACC file's or that of measured mocks.

For N mocks it is the sample covariance: the sum of (d - mean)(d - mean)^T over mocks, divided by N
- 1. See "Likelihood" in docs/theory.md.
"""

import glob
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...arrays import FloatArray, IntArray
from ...config.like_options import LikeOptions
from ...covariance.definite import require_positive_definite
from ...errors import CatclError, error_context, warn
from ...sacc_io.dataset import DataSet, read_data_set
from ...sacc_io.matching import compare_windows, matching_rows
from .likelihood import DataLikelihood, require_enough_mocks
from .precision import Errors


def likelihood_of(
    options: LikeOptions, name: str, data: DataSet, rows: IntArray, other: Errors | None
) -> DataLikelihood:
    """The likelihood of `rows` of `data`. `name` is the section of the options, for messages.

    `other` is what `other_covariance` gave for these options, and for these rows or more.
    """
    for spectrum in data.blocks:
        if not np.isfinite(data.values[np.intersect1d(spectrum.rows, rows)]).all():
            raise CatclError(f"{data.path}: {spectrum.label} has points that are not finite")
    if other is not None:
        covariance, n_mocks = other.of(rows), other.n_mocks
    elif data.covariance is None:
        raise CatclError(
            f"[{name}] {data.path} has no covariance; measure one, or give covariance_file or "
            "covariance_mocks"
        )
    else:
        with error_context(f"[{name}]"):
            covariance, n_mocks = data.covariance_of(rows), options.n_mocks or 0
    correction = options.covariance_correction or ("hartlap" if n_mocks else "none")
    with error_context(f"[{name}] covariance_correction"):
        if correction != "none" and not n_mocks:
            raise CatclError(f"{correction} needs covariance_mocks or n_mocks")
        likelihood = DataLikelihood(data.values[rows], covariance, correction, n_mocks)
    if n_mocks:
        print(f"Covariance of {len(rows)} points from {n_mocks} mocks; correction: {correction}")
    return likelihood


def other_covariance(
    options: LikeOptions, name: str, data: DataSet, rows: IntArray
) -> Errors | None:
    """The covariance of `rows` from another file or from mocks, if the options name one."""
    if options.covariance_mocks:
        with error_context(f"[{name}] covariance_mocks"):
            if options.covariance_file or options.n_mocks:
                raise CatclError("it takes the place of covariance_file and n_mocks")
            paths = find_mocks(options.covariance_mocks)
            print(f"Reading {len(paths)} mocks for the covariance", flush=True)
            return Errors(rows, covariance_from_mocks(data, rows, paths), len(paths))
    if options.covariance_file:
        with error_context(f"[{name}] covariance_file"):
            matrix = covariance_from_file(data, rows, options.covariance_file)
        return Errors(rows, matrix, options.n_mocks or 0)
    return None


def _rows_in(other: DataSet, data: DataSet, rows: IntArray) -> tuple[IntArray, str | None]:
    """The rows of `other` that match `rows` of `data`, and a warning if its footprint differs.

    A missing point, or one in another bin, is a CatclError.
    """
    found = matching_rows(data, other)
    for block in data.blocks:
        if (absent := np.isin(block.rows, rows) & (found[block.rows] < 0)).any():
            raise CatclError(
                f"{other.path} has no point at l = {block.ell[absent][0]:g} in {block.label}; it "
                f"needs the spectra and bins of {data.path}"
            )
    difference = compare_windows(data, rows, other, found[rows])
    return found[rows], difference and (
        f"{other.path} seems to have another footprint than {data.path}: {difference}. Its error "
        "bars may not suit these data."
    )


def covariance_from_file(data: DataSet, rows: IntArray, path: Path) -> FloatArray:
    """The covariance that another SACC file gives these points."""
    other = read_data_set(path, data.kinds.items())
    found, warning = _rows_in(other, data, rows)
    if warning:
        warn(f"covariance_file: {warning}")
    return other.covariance_of(found)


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
    vectors, doubts = [], []
    for path in paths:
        mock = read_data_set(path, data.kinds.items())
        found, warning = _rows_in(mock, data, rows)
        vectors.append(mock.values[found])
        doubts += [warning] if warning else []
        if not np.isfinite(vectors[-1]).all():
            raise CatclError(f"{path} has points that are not finite")
        if (duplicate := seen.setdefault(vectors[-1].tobytes(), path)) != path:
            raise CatclError(
                f"{path} holds the same values as {duplicate}; give each mock its own seed"
            )
    if doubts:
        warn(f"covariance_mocks: {doubts[0]} This holds for {len(doubts)} of the mocks.")
    covariance = np.atleast_2d(np.cov(vectors, rowvar=False))
    positions = [(b.label, np.flatnonzero(np.isin(rows, b.rows))) for b in data.blocks]
    blocks = [
        (label, slice(indices[0], indices[-1] + 1)) for label, indices in positions if indices.size
    ]
    require_positive_definite(covariance, blocks, "leave out that block, or use more mocks")
    return covariance
