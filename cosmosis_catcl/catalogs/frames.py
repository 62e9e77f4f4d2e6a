"""Names the coordinate frames on the sky, and gives the rotation matrices between them."""

import re

import numpy as np

from ..arrays import FloatArray
from ..tables.names import choose

_SPELLINGS = {
    "equatorial": "c q eq equ equa equat equatorial cel celestial icrs fk5 radec ra dec eq2000",
    "galactic": "g gal galactic galactical glon glat",
    "ecliptic": "e ecl ecliptic ecliptical elon elat",
}
_FRAMES = {word: frame for frame, words in _SPELLINGS.items() for word in words.split()}
#: Words that may stand beside the name of a frame. Alone, the epoch means equatorial.
_FILLERS = {"coord", "coords", "coordinate", "coordinates", "frame", "system", "j2000", "2000"}
#: Right ascension and declination of the frame's north pole, and the longitude in that frame
#: of the equatorial north pole, in degrees at J2000.
_POLES = {"galactic": (192.85948, 27.12825, 122.93192), "ecliptic": (270, 90 - 23.4392794, 90)}


def parse_frame(text: str) -> str:
    """``equatorial``, ``galactic`` or ``ecliptic``, from any usual name or HEALPix letter."""
    words = set(re.findall(r"[^\W_]+", re.sub(r"2000\.0*", "2000", text.lower())))
    named = {_FRAMES.get(word) for word in words - _FILLERS}
    if not named and "j2000" in words:
        return "equatorial"
    return (named.pop() if len(named) == 1 else None) or choose(text, _SPELLINGS, "frame")


def _from_equatorial(frame: str) -> FloatArray:
    if frame == "equatorial":
        return np.eye(3)
    from scipy.spatial.transform import Rotation

    ra, dec, longitude = _POLES[frame]
    return Rotation.from_euler("ZYZ", [ra, 90 - dec, 180 - longitude], degrees=True).as_matrix().T


def frame_rotation(source: str, target: str) -> FloatArray | None:
    """The matrix that takes unit vectors from `source` to `target`; None if they are the same."""
    source, target = parse_frame(source), parse_frame(target)
    return None if source == target else _from_equatorial(target) @ _from_equatorial(source).T
