"""Turns the stored cells of a FITS table into physical values, by sections 7.2 and 7.3 of the
FITS standard 4.0: scaling, null values, and the Fortran formats of ASCII tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np

#: The TZERO that changes each integer type from signed to unsigned, or bytes to signed.
SIGN_OFFSETS = {"B": -(2**7), "I": 2**15, "J": 2**31, "K": 2**63}
#: What astropy writes for a masked integer, cut to the width of the column.
_ASTROPY_FILL = 999999
_FORTRAN = (
    r"^(?P<digits>[+-]?(?:\d+\.?\d*|\.\d+))(?:[EeDd]\+?(?P<power>-?\d+)|\+?(?P<signed>-?\d+))?$"
)


def scaled(stored: Any, scale: float, zero: float) -> Any:
    """TZERO + TSCAL x stored, in integers where that is exact."""
    values = stored.astype(stored.dtype.newbyteorder("="))
    if (scale, zero) == (1, 0):
        return values
    if values.dtype.kind in "iu" and scale == 1 and zero == int(zero):
        if values.itemsize == 8 and zero == 2**63:
            return values.view(np.uint64) ^ np.uint64(2**63)
        if max(-int(values.min(initial=0)), int(values.max(initial=0))) + abs(zero) < 2**63:
            return values.astype(np.int64) + int(zero)
    return values.astype(float) * scale + zero


def stored_null(null: int, zero: int, column: Iterable[Any], dtype: Any) -> tuple[int, str]:
    """The stored value that TNULL means in a column with a sign offset, and any doubt about it.

    By the standard TNULL is a stored value, but astropy writes the physical one. Where both could
    be meant, the column's chunks are read to see which occurs.
    """
    limits = np.iinfo(dtype)
    # It also writes a 64-bit value as if it were signed.
    as_stored, as_physical = null, (null % 2**64 if limits.bits == 64 else null) - zero
    if not limits.min <= as_physical <= limits.max or null == limits.max:
        return as_stored, ""
    if not limits.min <= as_stored <= limits.max or null == _ASTROPY_FILL % 2**limits.bits:
        return as_physical, ""
    counts = np.zeros(2, int)
    for chunk in column:
        counts += np.count_nonzero(chunk == as_stored), np.count_nonzero(chunk == as_physical)
    if not counts[1]:
        return as_stored, ""
    if not counts[0]:
        return as_physical, (
            f"TNULL = {null} is taken to mean the value {as_physical + zero}, as astropy writes "
            f"it, since the value {null + zero} that the standard means by it does not occur"
        )
    return as_stored, (
        f"TNULL = {null} is taken to mean the value {null + zero}, as the standard says; if "
        f"astropy wrote the file, it means the {counts[1]} row(s) of {as_physical + zero}: "
        "add that to `missing`"
    )


def up_to_null_byte(stored: Any) -> Any:
    """Strings end at their first zero byte. What follows it is undefined."""
    if not stored.itemsize:
        return stored
    letters = np.ascontiguousarray(stored).view(np.uint8).reshape(len(stored), -1)
    return (letters * np.logical_and.accumulate(letters != 0, axis=1)).view(stored.dtype)[:, 0]


def ascii_numbers(cells: Any, decimals: int, scale: float, zero: float) -> Any:
    """Cells in a Fortran format as plain text. A number with no point has `decimals` implied.

    Cells that are not numbers stay as they are, to be dropped or refused like any other text.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    from . import numbers

    strings = numbers.as_strings(cells)
    if (scale, zero) == (1, 0):
        plain = r"|[+-]?\d*\.\d*(?:[eE][+-]?\d+)?" + r"|[+-]?\d+" * (not decimals)
        if numbers.matching(strings, plain).all():
            return strings
    parts = pc.extract_regex(strings, _FORTRAN)
    digits, power, signed = (
        pc.struct_field(parts, name).fill_null("") for name in ("digits", "power", "signed")
    )
    power = pc.replace_substring_regex(pc.binary_join_element_wise(power, signed, ""), "^$", "0")
    exponent = np.clip(numbers.to_numpy(power.cast(pa.float64())), -999, 999).astype(int)
    exponent -= decimals * ~numbers.matching(digits, r".*\..*")
    text = pc.binary_join_element_wise(digits, pa.array(exponent).cast(pa.string()), "e")
    if (scale, zero) != (1, 0):
        values = numbers.to_numpy(pc.if_else(parts.is_valid(), text, "0").cast(pa.float64()))
        text = pa.array(values * scale + zero).cast(pa.string())
    return pc.if_else(parts.is_valid(), text, strings)
