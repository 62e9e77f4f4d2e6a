"""What the operators and functions of an expression do to columns.

Arithmetic is in double precision whatever the file stores. Integers stay exact while they fit in
64 bits, and become floats where they would overflow.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ...errors import CatclError

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def _real(x: Any) -> Any:
    return np.asarray(x, dtype=float)


def _is_whole(x: Any) -> bool:
    return np.asarray(x).dtype.kind in "biu"


def _size(x: Any) -> int:
    return max(-int(np.min(x, initial=0)), int(np.max(x, initial=0)))


def truth(x: Any) -> Any:
    """True or false in each row. Numbers serve only if all are 0 or 1."""
    x = np.asarray(x)
    if x.dtype.kind != "b" and (odd := x[(x != 0) & (x != 1) & (x == x)]).size:
        raise CatclError(
            f"{odd[0]:g} is neither true nor false; write a comparison, as in (flags & 4) != 0"
        )
    return x == 1


def whole(x: Any) -> Any:
    """`x` as 64-bit integers, which it must hold exactly."""
    x = np.asarray(x)
    if x.dtype.kind == "f":
        x = np.where(np.isnan(x), 0, x)  # blanks that the expression tests for itself
        _check_digits(x)
        if (odd := x[x != np.rint(x)]).size:
            raise CatclError(f"{odd[0]:g} is not a whole number")
    return x.astype(np.int64)


def _check_digits(x: Any) -> None:
    if x.dtype.kind == "f" and (odd := x[np.abs(x) > 2.0 ** (np.finfo(x.dtype).nmant + 1)]).size:
        raise CatclError(f"{odd[0]:g} is too large for its last digits to be known")


def _exact(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply `function` in integers if the operands are integers and the result fits in 64 bits."""
    result = function(*map(_real, operands))
    if all(map(_is_whole, operands)) and np.all(np.abs(result) < 2.0**63 - 2**16):
        return function(*map(whole, operands))
    return result


def _power(a: Any, b: Any) -> Any:
    return _exact(operator.pow, a, b) if np.all(b >= 0) else _real(a) ** _real(b)


def _signed(function: Callable[..., Any], x: Any) -> Any:
    """Single precision is kept, since a change of sign loses nothing: see `_compare`."""
    return _exact(function, x) if _is_whole(x) else function(x)


def _divide(function: Callable[..., Any], a: Any, b: Any) -> Any:
    a, b = np.asarray(a), np.asarray(b)
    if _is_whole(a) and b.dtype.kind == "f" and np.all((b == np.rint(b)) & (np.abs(b) < 2**53)):
        b = whole(b)  # as in id % 1e6
    if _is_whole(a) and _is_whole(b) and np.all(b != 0):
        if max(_size(a), _size(b)) < 2**63:
            return function(whole(a), whole(b))
        if np.all(a >= 0) and np.all(b > 0):
            return function(a.astype(np.uint64), b.astype(np.uint64))
    _check_digits(_real(a))
    return function(_real(a), _real(b))


def _shift(left: bool, a: Any, b: Any) -> Any:
    if np.any((whole(b) < 0) | (whole(b) > 62)):
        raise CatclError("a shift must be by 0 to 62 bits")
    a = a if _is_whole(a) else whole(a)
    return apply("*" if left else "//", [a, 1 << whole(b)])


def _join(function: Callable[..., Any], a: Any, b: Any) -> Any:
    """Logic on conditions, and bit by bit on integers."""
    kinds = {np.asarray(a).dtype.kind, np.asarray(b).dtype.kind}
    if "b" in kinds:
        return function(truth(a), truth(b))
    return function(whole(a), whole(b)).astype(np.uint64 if "u" in kinds else np.int64)


def _compare(function: Callable[..., Any], a: Any, b: Any) -> Any:
    """A constant is rounded as the column was, so a redshift stored as 0.3 is not above 0.3."""
    a, b = np.asarray(a), np.asarray(b)
    if a.ndim == 0 and b.ndim:
        return _compare(lambda x, y: function(y, x), b, a)
    if a.dtype.kind == "f" and b.ndim == 0:
        b = b.astype(a.dtype)
    return function(a, b)


def equal(a: Any, b: Any) -> Any:
    """Where a column holds a value, to the precision that it is stored in."""
    return apply("==", [a, b])


def _degrees(factor: float, first: Any, minutes: Any, seconds: Any) -> Any:
    size = np.abs(_real(first)) + _real(minutes) / 60 + _real(seconds) / 3600
    return factor * np.copysign(size, first)


def _signed_degrees(sign: Any, *parts: Any) -> Any:
    """An angle in parts, after a column of text that holds its sign."""
    minus = np.isin(sign, (b"-", "\u2212".encode(), b"-1"))
    if (odd := sign[~minus & ~np.isin(sign, (b"+", b"", b"1", b"+1"))]).size:
        raise CatclError(f"{odd[0].decode(errors='replace')!r} is not a sign, + or -")
    return np.where(minus, -np.abs(angle := _degrees(1, *parts)), angle)


def _in_double(function: Callable[..., Any], *operands: Any) -> Any:
    return function(*map(_real, operands))


_OF_ONE = "sqrt exp log log10 log2 sin cos tan arcsin arccos arctan sinh cosh tanh radians degrees"
_OF_ONE += " deg2rad rad2deg floor ceil round sign isfinite isnan"

#: Name: number of arguments, and what it does.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, partial(_in_double, getattr(np, name))) for name in _OF_ONE.split()},
    **{
        name: (2, partial(_in_double, getattr(np, name)))
        for name in ("arctan2", "hypot", "minimum", "maximum")
    },
    "power": (2, _power),
    "abs": (1, partial(_signed, np.abs)),
    "float32": (1, lambda x: np.asarray(x, dtype=np.float32)),
    "clip": (3, partial(_in_double, np.clip)),
    "where": (3, lambda condition, a, b: np.where(truth(condition), a, b)),
    "isin": (2, lambda x, *choices: reduce(operator.or_, (equal(x, one) for one in choices))),
    "hms": (3, partial(_degrees, 15)),
    "dms": (3, partial(_degrees, 1)),
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": partial(_exact, operator.add),
    "-": partial(_exact, operator.sub),
    "*": partial(_exact, operator.mul),
    "/": partial(_in_double, operator.truediv),
    "**": _power,
    "//": partial(_divide, operator.floordiv),
    "%": partial(_divide, operator.mod),
    "<<": partial(_shift, True),
    ">>": partial(_shift, False),
    "&": partial(_join, operator.and_),
    "|": partial(_join, operator.or_),
    "or": lambda a, b: truth(a) | truth(b),
    "signed dms": _signed_degrees,
    "negative": partial(_signed, operator.neg),
    **dict.fromkeys(("and", "chain"), lambda a, b: truth(a) & truth(b)),
    **dict.fromkeys(("not", "~"), lambda a: ~truth(a)),
    **{symbol: partial(_compare, function) for symbol, function in COMPARISONS.items()},
}


def apply(operation: str, operands: list[Any]) -> Any:
    """One operator or function. Where it is undefined, the result is not finite."""
    function = _OPERATORS.get(operation) or FUNCTIONS[operation][1]
    with np.errstate(all="ignore"):
        return function(*operands)
