"""Reads the units from the YAML header that astropy writes into ECSV, FITS, HDF5 and Parquet."""

from collections.abc import Iterable
from pathlib import Path

import yaml

from .files import damaged


def units_in_header(lines: Iterable[str], path: Path) -> dict[str, str]:
    """The unit of each column that has one, by name."""
    # Only the list of columns is parsed, and only into strings: the rest holds Python objects.
    listed: list[str] = []
    for line in lines:
        if listed and line[:1] not in ("-", " ", ""):
            break
        if listed or line.startswith("datatype:"):
            listed.append(line)
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        columns = yaml.load("\n".join(listed), loader)["datatype"] if listed else []
        units = {column["name"]: column.get("unit") for column in columns}
    except (yaml.YAMLError, TypeError, KeyError):
        raise damaged(path, "its YAML header does not list its columns") from None
    return {name: unit for name, unit in units.items() if isinstance(unit, str)}
