"""Opens a table with the reader for its format."""

from collections.abc import Collection
from pathlib import Path

from ..errors import CatclError
from .files import format_of
from .table import Table, TableOptions


def open_table(
    path: Path, options: TableOptions | None = None, wanted: Collection[str] = ()
) -> Table:
    """The table that `options` name, or else the file's table with most `wanted` columns."""
    options = options or TableOptions()
    form = format_of(path)
    # Each reader is imported on demand, since each brings a large library.
    if form == "fits":
        from .fits import FitsTable

        return FitsTable(path, options.hdu or options.group, wanted)
    if form == "hdf5":
        from .hdf5 import Hdf5Table

        return Hdf5Table(path, options.group or options.hdu, wanted)
    if options.hdu or options.group:
        raise CatclError(f"{path} is {form}, which holds one table; remove `hdu` and `group`")
    if form == "parquet":
        from .parquet import ParquetTable

        return ParquetTable(path)
    from .text.reader import TextTable

    return TextTable(path, options)
