"""Finds the columns of a position in a table that has the CDS's standard labels."""

from ..errors import CatclError
from ..tables.expressions.parser import Expression, Reference
from ..tables.table import Table

#: The CDS's standard labels for a position: in degrees, or in parts with any sign first.
_LABELS = {"ra": ("RAdeg", "RAh", "RAm", "RAs"), "dec": ("DEdeg", "DE-", "DEd", "DEm", "DEs")}
#: The columns that hold the sign of the whole degrees in another.
_SIGNS = {"ded": "DE-", "glatd": "GLAT-"}


def standard_position(table: Table, option: str) -> str | None:
    """The expression for `ra` or `dec` in a table with the CDS's labels and no such column."""
    whole, *parts, seconds = _LABELS[option]
    if table.has(option):
        return None
    if table.has(whole):
        return whole
    if not all(table.has(name) for name in parts if name != "DE-"):
        return None
    last = seconds if table.has(seconds) else "0"
    if option == "ra" and last == "0" and table.has("RAds"):  # tenths of a second
        last = "RAds / 10"
    return f"{'hms' if option == 'ra' else 'dms'}({parts[-2]}, {parts[-1]}, {last})"


def with_sign(table: Table, expression: Expression) -> Expression:
    """A latitude in parts, with the sign that the table keeps in a column of its own."""
    used = {reference.name.casefold() for reference in expression.references}
    for degrees, sign in _SIGNS.items():
        if degrees in used and sign.casefold() not in used and table.has(sign):
            if expression.operation != "dms":
                raise CatclError(
                    f"{table.path} keeps the sign in column {sign!r}, which this leaves out; "
                    f"write dms(`{sign}`, degrees, minutes, seconds)"
                )
            operands = (Expression(leaf=Reference(sign, form="text")), *expression.operands)
            return Expression("signed dms", operands, depth=expression.depth)
    return expression
