"""Parses and formats amounts of memory, and estimates the memory of a transform."""

import math
import re

from ..errors import CatclError
from ..sphere.alm import alm_size
from ..sphere.cap import SPHERE, Cap

_AMOUNT = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e\+?\d\d?)?) *([kmgt]?)(i?)b?")


def parse_bytes(text: str) -> int:
    """The number of bytes that text such as ``8GB`` stands for."""
    match = _AMOUNT.fullmatch(text.strip("\"'").lower())
    if not match or (not match[2] and float(match[1]) < 1e6) or not float(match[1]):
        raise CatclError(f"'{text}' is not an amount of memory, such as 8GB or 500MiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def format_bytes(size: float) -> str:
    """Format a number of bytes in MB, GB or TB."""
    for unit, scale in (("MB", 1e6), ("GB", 1e9)):
        if size < 999.5 * scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size / 1e12:.3g} TB"


def alm_memory(lmax: int, components: int, cap: Cap = SPHERE) -> int:
    """The bytes that a set of harmonic coefficients takes in double precision."""
    return 16 * components * alm_size(lmax, cap)


def transform_memory(lmax: int, components: int, cap: Cap = SPHERE) -> int:
    """The bytes for one transform at arbitrary points: its a_lm and ducc0's oversampled grid."""
    if cap.is_small:
        return alm_memory(lmax, components, cap) + int(140 * components * grid_area(lmax, cap))
    return 35 * components * (lmax + 1) ** 2


def grid_area(lmax: int, cap: Cap) -> float:
    """The pixels of a grid over a cap, in a unit in which the whole sphere takes lmax^2."""
    return min(lmax, (cap.radius * lmax + 150) / math.pi) * cap.mmax(lmax)
