"""Amounts of memory: as typed, as printed, and of the arrays that decide them."""

import re

from ..errors import CatclError
from ..sphere.alm import alm_size

_AMOUNT = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e\+?\d\d?)?) *([kmgt]?)(i?)b?")


def parse_amount(text: str) -> int:
    """Bytes, from text such as ``8GB``."""
    match = _AMOUNT.fullmatch(text.strip("\"'").lower())
    if not match or (not match[2] and float(match[1]) < 1e6) or not float(match[1]):
        raise CatclError(f"'{text}' is not an amount of memory, such as 8GB or 500MiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def amount(size: float) -> str:
    """Bytes, for people."""
    for unit, scale in (("MB", 1e6), ("GB", 1e9)):
        if size < 999.5 * scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size / 1e12:.3g} TB"


def alm_memory(lmax: int, components: int) -> int:
    """A set of harmonic coefficients."""
    return 16 * components * alm_size(lmax)


def transform_memory(lmax: int, components: int) -> int:
    """One transform at arbitrary points: its result, and ducc0's oversampled grid."""
    return 35 * components * (lmax + 1) ** 2
