"""Defines the names and order of the tracers and data types in our files (docs/sacc.md)."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ..errors import CatclError
from ..estimator.results import Pair

if TYPE_CHECKING:
    from sacc import Sacc

FORMAT_VERSION = 3
#: The two metadata entries: the format version, and the JSON record.
VERSION_KEY, RECORD_KEY = "catcl_format", "catcl"
#: The primary FITS keyword, or the attribute of the HDF5 root, that holds the checksum.
CHECKSUM_KEY = "CATCLSUM"
#: Starts the metadata key that counts the points of a converted file that were left out.
LEFT_OUT = "left out: "

#: Map tracers without data points, whose extra column carries what SACC has no place for.
LEAKAGE, TAILS, MASKS, FOOTPRINTS, ASSUMED_POWER, COMPACT = AUXILIARY_TRACERS = (
    "catcl_leakage",
    "catcl_tails",
    "catcl_masks",
    "catcl_footprints",
    "catcl_assumed_power",
    "catcl_compact",
)
ARRAY_COLUMN = "arrays"


GALAXY_TYPES = {
    ("shear", "shear", "EE"): "galaxy_shear_cl_ee",
    ("shear", "shear", "EB"): "galaxy_shear_cl_eb",
    ("shear", "shear", "BE"): "galaxy_shear_cl_be",
    ("shear", "shear", "BB"): "galaxy_shear_cl_bb",
    ("shear", "clustering", "E0"): "galaxy_shearDensity_cl_e",
    ("shear", "clustering", "B0"): "galaxy_shearDensity_cl_b",
    ("clustering", "clustering", "00"): "galaxy_density_cl",
}
GENERIC_TYPES = ["cl_00", "cl_0e", "cl_0b", "cl_e0", "cl_b0", "cl_ee", "cl_eb", "cl_be", "cl_bb"]
#: Every data type, in the order of the file.
DATA_TYPES = [*GALAXY_TYPES.values(), *GENERIC_TYPES]

#: A FITS header value holds 68 characters, and the name of a tracer's table adds 12.
LONGEST_NAME = 56


def auxiliary_column(contents: "Sacc", tracer_name: str) -> Any:
    """The column that one of `AUXILIARY_TRACERS` carries."""
    if tracer_name not in contents.tracers:
        raise CatclError(
            f"its tracer {tracer_name} has been removed, and with it part of the measurement; "
            "use the original file, and cut points with the theory module's options"
        )
    return contents.tracers[tracer_name].beam_extra[ARRAY_COLUMN]


def data_type(first_kind: str, second_kind: str, component: str) -> str:
    """The SACC data type of a component, such as ``E0``, of two kinds in the file's order."""
    return GALAXY_TYPES.get((first_kind, second_kind, component), f"cl_{component.lower()}")


def direction(kinds: Mapping[str, str], pair: Pair) -> int:
    """The step, 1 or -1, that turns a pair and its components into the file's order, or back."""
    return -1 if [kinds[name] for name in pair] == ["clustering", "shear"] else 1


def block_label(kind_of_data: str, pair: Pair) -> str:
    """How messages name the points of one spectrum."""
    return f"{kind_of_data} {pair[0]}:{pair[1]}"


def check_names(names: Iterable[str]) -> None:
    """Refuse a field name that would not come back from a SACC file as it went in."""
    for name in names:
        if not (name and name.isascii() and name.isprintable() and name == name.strip()):
            fault = "use printable ASCII, with no blank at either end"
        elif "'" in name:
            fault = "leave out the apostrophe"
        elif len(name) > LONGEST_NAME:
            fault = f"use at most {LONGEST_NAME} characters"
        elif name in AUXILIARY_TRACERS:
            fault = "the file uses that name itself"
        else:
            continue
        raise CatclError(f"the field name {name!r} cannot name a SACC tracer: {fault}")
