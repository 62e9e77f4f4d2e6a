"""Follows the unit of angle that a file gives a column through an expression on it."""

import math
from collections.abc import Callable
from contextlib import suppress

from ...errors import CatclError
from ..table import Table
from ..units import ANGLE_UNITS, degrees_in
from .parser import Expression, Reference

_RADIAN = ANGLE_UNITS["rad"]


class _UnitLost(Exception):
    """An operation gives a result whose unit cannot be told."""


def degrees_per_unit(table: Table, expression: Expression) -> float | None:
    """Degrees in one unit of the result, by the file's units; None if it gives no unit of angle."""

    def of_column(reference: Reference) -> float | None:
        return degrees_in(table.columns[table.find(reference.name)].unit)

    sizes = {reference: of_column(reference) for reference in expression.references}
    with suppress(_UnitLost):
        # Any other size comes from a factor that may be a conversion, and may be a stretch.
        if (size := _follow(expression, sizes.get)) in (None, 1, _RADIAN, *sizes.values()):
            return size
    for reference, size in sizes.items():
        if size not in (None, 1):
            unit = table.columns[table.find(reference.name)].unit
            raise CatclError(
                f"column {reference.name!r} of {table.path} is in {unit}, and that unit cannot "
                "be followed through this expression; set `angle_unit` to the unit of the result, "
                "for both ra and dec"
            )
    return None


def _follow(node: Expression, of_column: Callable[[Reference], float | None]) -> float | None:
    operation, operands = node.operation, node.operands
    if not operation:
        return of_column(node.column) if node.column else None
    if operation in ("hms", "dms", "signed dms"):
        return 1.0
    if operation in ("arcsin", "arccos", "arctan", "arctan2"):
        return _RADIAN
    if node.is_condition or operation == "sign":
        return None
    if operation == "where":
        operands = operands[1:]
    sizes = [_follow(operand, of_column) for operand in operands]
    known = [size for size in sizes if size is not None]
    if not known:
        return None
    size = known[0]
    others = [operand for operand, own in zip(operands, sizes, strict=True) if own is None]
    if operation in ("negative", "abs", "float32"):
        return size
    if operation in ("sin", "cos", "tan") and size == _RADIAN:
        return None
    if operation in ("+", "-", "%", "where", "minimum", "maximum", "clip"):
        alike = all(math.isclose(own, size) for own in known)
        if alike and all(size == 1 or _is_right_angles(other, size) for other in others):
            return size
    elif operation in ("degrees", "rad2deg") and math.isclose(size, _RADIAN):
        return 1.0
    elif operation in ("radians", "deg2rad") and size == 1:
        return _RADIAN
    elif operation in ("*", "/") and others and (operation == "*" or sizes[0] is not None):
        return _scaled(size, others[0], divided=operation == "/")
    raise _UnitLost


def _is_right_angles(node: Expression, size: float) -> bool:
    """Whether a constant is up to four right angles in this unit, so is not meant as degrees."""
    if not node.is_constant:
        return False
    count = abs(float(node.leaf)) * size / 90
    return count == 0 or any(math.isclose(count, n, rel_tol=1e-3) for n in (1, 2, 3, 4))


def _scaled(size: float, factor: Expression, *, divided: bool) -> float:
    """The unit after a change of sign, or after a step of a conversion such as x * 180 / pi."""
    choices = factor.operands[1:] if factor.operation == "where" else (factor,)
    if factor.operation == "sign" or all(c.is_constant and abs(c.leaf) == 1 for c in choices):
        return size
    if not factor.is_constant or not factor.leaf:
        raise _UnitLost
    size *= abs(float(factor.leaf)) ** (1 if divided else -1)
    return next((unit for unit in (1.0, _RADIAN) if math.isclose(size, unit, rel_tol=1e-3)), size)
