"""What the header of a map says: its resolution, frame, ordering and columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ...errors import CatclError, error_context
from ...tables.fits import Hdu
from ..frames import parse_frame

#: WMAP writes SKYCOORD, and DESI writes HPXNSIDE and HPXNEST.
_FRAME_KEYS = ("COORDSYS", "SKYCOORD", "COORDTYP", "COORD")
_NSIDE_KEYS = ("NSIDE", "HPXNSIDE")
_UNSTATED = ("", "UNKNOWN", "NONE", "N/A", "UNDEFINED")


@dataclass(frozen=True)
class MapInfo:
    """A map's header.

    Attributes:
        nside: Its resolution; 0 for a_lm.
        pixels: A bound on the pixels with data; for a_lm, the number of coefficients.
        frame: None if it is not stated.
        lmax: The last multipole of a_lm.
    """

    nside: int
    pixels: int
    frame: str | None
    form: Literal["healpix", "healsparse", "alm"] = "healpix"
    lmax: int = 0

    def pixels_at(self, nside: int) -> int:
        """The pixels of the map once it is brought to `nside`."""
        if self.form == "alm":
            return 12 * nside**2
        return -(-self.pixels * nside**2 // self.nside**2)


def word(header: Any, key: str) -> str:
    """The value of a keyword in capitals; empty if there is none."""
    return str(header.get(key) or "").strip().upper()


def keywords(primary: Hdu, unit: Hdu) -> dict[str, Any]:
    """The keywords of a map's own header, and those of the primary header that it lacks."""
    return dict(primary.header.items()) | dict(unit.header.items())


def stated_frame(header: Any, path: Path) -> str | None:
    """The frame that a header names, if it names one."""
    for key in _FRAME_KEYS:
        if word(header, key) not in _UNSTATED:
            with error_context(f"{key} of {path}"):
                return parse_frame(word(header, key))
    return None


def stated_nside(header: Any) -> Any:
    """The Nside that a header names, as it is written there; None if it names none."""
    nside = next((header[key] for key in _NSIDE_KEYS if key in header), None)
    return int(nside) if isinstance(nside, float) and nside.is_integer() else nside


def checked_nside(nside: Any, path: Path) -> int:
    """Nside as a number, which must be a power of 2."""
    if not str(nside).strip().isdecimal() or int(nside) not in (1 << n for n in range(30)):
        raise CatclError(f"{path} has Nside = {nside}, which must be a power of 2")
    return int(nside)


def is_ring(header: Any, typed: str, path: Path) -> bool:
    """Whether the pixels are in RING order, as the header says, or else as `typed`."""
    ordering = word(header, "ORDERING")
    if ordering in _UNSTATED:
        flags = (header[key] for key in ("HPXNEST", "NESTED", "NEST") if key in header)
        flag = str(next(flags, "")).strip().upper()[:1]
        by_flag = dict.fromkeys("T1", "NESTED") | dict.fromkeys("F0", "RING")
        ordering = by_flag.get(flag, typed.upper())
    if not ordering:
        raise CatclError(
            f"{path} lacks the keyword ORDERING; if it is a HEALPix map, set `map_ordering` to "
            "ring or nested"
        )
    if not ordering.startswith(("RING", "NEST")):
        raise CatclError(f"{path} has ORDERING = {ordering}, not RING or NESTED")
    return ordering.startswith("RING")


def default_columns(names: list[str], components: int, path: Path) -> list[str]:
    """The first column; for two components, both of two columns, or else Q and U."""
    if components == 1 or len(names) == components:
        chosen = names[:components]
    else:
        chosen = [
            next((name for name in names if name.upper().partition("_")[0] == stokes), "")
            for stokes in "QU"
        ]
    if len(chosen) != components or not all(chosen):
        raise CatclError(
            f"this map takes {components} column(s), and {path} has {names}"
            + "; name them in `map_columns`" * (len(names) > components)
        )
    return chosen


def column_notes(path: Path, chosen: Sequence[str], names: list[str]) -> tuple[str, ...]:
    """Say which columns are used, where there was a choice."""
    return (f"{path}: using {', '.join(chosen)}",) if len(names) > len(chosen) else ()
