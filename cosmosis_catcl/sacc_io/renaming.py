"""Finds our fields in a file whose tracers were renamed with ``sacc``.

The JSON record names the fields as they were measured. Each tracer also carries its field's
position in that record, which a new name does not change.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..errors import CatclError
from . import layout

if TYPE_CHECKING:
    from sacc import Sacc

#: The key in a tracer's metadata. With sacc's prefix it fills the 8 characters of a FITS keyword.
POSITION = "NUM"


def mark_fields(contents: "Sacc", names: Iterable[str]) -> None:
    """Give each field's tracer its position among `names`."""
    for position, name in enumerate(names):
        contents.tracers[name].metadata = {POSITION: position}


def follow_new_names(
    contents: "Sacc", record: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The record with the tracers' present names, and the former name of each renamed tracer."""
    measured = list(record.get("fields", ()))
    new_name: dict[str, str] = {}
    for name, tracer in contents.tracers.items():
        position = int(tracer.metadata.get(POSITION, -1))
        if not 0 <= position < len(measured):
            continue
        if (twin := new_name.setdefault(measured[position], str(name))) != name:
            raise CatclError(
                f"its tracers {twin} and {name} both stand for the field {measured[position]}, "
                "as after joining two files; fit one file"
            )
    if not new_name and (sign := next(_signs_of_renaming(contents, record), None)):
        raise CatclError(
            f"{sign}, as after rename_tracer, which this format cannot follow; use the original "
            "file, or rename the fields in the ini and measure again"
        )
    # A tracer that was made anew, as for another n(z), has lost its position.
    strangers = {str(name) for point in contents.data for name in point.tracers}
    strangers -= {*measured, *new_name.values()}
    lost = [old for old in measured if old not in new_name and old not in contents.tracers]
    if strangers and lost:
        raise CatclError(
            f"it has the tracer {min(strangers)} and lacks its field {lost[0]}, as after "
            "rename_tracer on a tracer that was replaced; keep the field's name"
        )
    former = {new: old for old, new in new_name.items() if new != old}
    if not former:
        return dict(record), {}
    # A field whose tracer was removed keeps its place, under a name that no tracer has.
    new_name = {old: f"{old} (removed)" if old in former else old for old in measured} | new_name
    return {
        **record,
        "fields": {new_name[old]: field for old, field in record["fields"].items()},
        "spectra": [s | {"pair": [new_name[old] for old in s["pair"]]} for s in record["spectra"]],
    }, former


def _signs_of_renaming(contents: "Sacc", record: Mapping[str, Any]) -> Iterator[str]:
    """Format 1 has no positions, so a renaming can be noticed there but not followed."""
    kinds = {name: field["kind"] for name, field in record.get("fields", {}).items()}
    present = {str(name) for name in contents.tracers} - set(layout.AUXILIARY_TRACERS)
    if (lost := set(kinds) - present) and (new := present - set(kinds)):
        yield f"it has the tracer {min(new)} and lacks its field {min(lost)}"
    for name in present & set(kinds):
        quantity = contents.tracers[name].quantity
        if (kinds[name], quantity) in (("shear", "galaxy_density"), ("clustering", "galaxy_shear")):
            yield f"its {kinds[name]} field {name} has the quantity {quantity}"
    recorded = {tuple(spectrum["pair"]) for spectrum in record.get("spectra", ())}
    for pair in {tuple(map(str, point.tracers)) for point in contents.data}:
        if len(pair) == 2 and set(pair) <= set(kinds):
            shear_was_put_first = [kinds[name] for name in pair] == ["shear", "clustering"]
            if pair not in recorded and not (shear_was_put_first and pair[::-1] in recorded):
                yield f"it has points of {':'.join(pair)}, which was not measured"
