"""Finds the parts of an HDF5 dataset that hold no data, which HDF5 would fill in silently."""

import math
import os
from pathlib import Path
from typing import Any

import h5py

from ..errors import CatclError
from ..runtime.fingerprint import open_hdf5_file

_MOST_NESTED = 8


def require_sources(dataset: Any, path: Path, depth: int = 0) -> None:
    """Refuse a virtual dataset if a file or a dataset that it is made of is not there."""
    if not dataset.is_virtual:
        return
    where = f"{dataset.name} in {path} is a virtual dataset"
    if depth > _MOST_NESTED:
        raise CatclError(f"{where} that is made of itself")
    for source in dataset.virtual_sources():
        if "%b" in source.file_name + source.dset_name:  # as many parts as exist
            continue
        holder = Path(dataset.file.filename)
        found = holder if source.file_name == "." else _locate(source.file_name, holder.parent)
        if found is None:
            raise CatclError(
                f"{where}, and its part {source.file_name} is missing; put it beside {path.name}"
            )
        try:
            file = open_hdf5_file(found)
        except OSError:
            raise CatclError(f"{where}, and its part {found} is truncated or damaged") from None
        with file:
            part = file.get(source.dset_name)
            if not isinstance(part, h5py.Dataset):
                raise CatclError(f"{where}, and its part {found} has no {source.dset_name}")
            if part.size < (needed := _selected(source.vspace)):
                raise CatclError(f"{where}, and its part {found} has {part.size} of {needed} cells")
            require_sources(part, found, depth + 1)


def _locate(name: str, folder: Path) -> Path | None:
    """The file that HDF5 would take for a source, in the order in which it searches."""
    source = Path(name)
    relative = Path(source.name) if source.is_absolute() else source
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder))
    folders = [*filter(None, prefixes.split(os.pathsep)), str(folder), "."]
    choices = [source] * source.is_absolute() + [Path(one) / relative for one in folders]
    return next((choice for choice in choices if choice.is_file()), None)


def _selected(space: Any) -> int:
    """The cells in a selection; 0 for one without an end."""
    try:
        return max(int(space.get_select_npoints()), 0) % 2**62
    except (RuntimeError, ValueError):
        return 0


def is_partly_unwritten(dataset: Any) -> bool:
    """Whether some cells were never written, as when the job that wrote them was stopped."""
    if not dataset.size or dataset.external or dataset.fillvalue != dataset.fillvalue:
        return False  # a fill value of NaN is a blank, and its rows are dropped
    if dataset.is_virtual:
        counts = [_selected(source.vspace) for source in dataset.virtual_sources()]
        return all(counts) and sum(counts) < dataset.size
    if dataset.chunks is None:
        return not dataset.id.get_storage_size()
    sides = zip(dataset.shape, dataset.chunks, strict=True)
    return bool(dataset.id.get_num_chunks() < math.prod(-(-size // side) for size, side in sides))
