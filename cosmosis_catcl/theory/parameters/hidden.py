"""The secret of a blinded measurement, and the shifts of the parameters that follow from it."""

import codecs
import hashlib
import hmac
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path

from ...errors import CatclError

#: Names for one quantity each. A shift of one replaces the others in the reference cosmology.
ALTERNATIVES = (
    ("s_8", "sigma_8", "a_s"),
    ("omega_m", "omega_c", "omch2", "ommh2"),
    ("omega_b", "ombh2"),
    *((name,) for name in ("h0", "n_s", "w", "wa", "mnu", "omega_k")),
)
SHIFTABLE = tuple(name for names in ALTERNATIVES for name in names)


@lru_cache(1)
def _derived_key(text: bytes) -> bytes:
    """The slow hash makes it costly to try guesses against a stored `Secret.check`."""
    return hashlib.pbkdf2_hmac("sha256", text, b"cosmosis-catcl blinding", 200_000)


class Secret:
    """A key that is derived from the text of a file.

    Stored files can be unblinded only while this derivation stays exactly as it is. It uses no
    random number generator, so it is the same with every version of every library.
    """

    def __init__(self, path: Path) -> None:
        try:
            text = path.read_bytes()
        except OSError as error:
            raise CatclError(f"cannot read {path}: {error.strerror}") from None
        # Editors and mail programs change encodings, line ends and the space around the text.
        if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            text = text.decode("utf-16", "replace").encode()
        text = b"\n".join(text.removeprefix(codecs.BOM_UTF8).strip().splitlines())
        if not text:
            raise CatclError(f"{path} is empty; write a long, random phrase into it")
        self._key = _derived_key(text)

    def _digest(self, purpose: str) -> bytes:
        return hmac.digest(self._key, purpose.encode(), "sha256")

    @property
    def check(self) -> str:
        """Tells this secret from another. Neither the text nor a shift can be derived from it."""
        return self._digest("check")[:8].hex()

    def shifts(self, half_widths: Mapping[str, float]) -> dict[str, float]:
        """A uniform draw within each half-width.

        Any change to the half-widths gives unrelated draws. Otherwise the difference between two
        files, blinded with other widths or parameters, would show the shift.
        """
        listed = " ".join(f"{name}:{float(half_widths[name])!r}" for name in sorted(half_widths))
        return {
            name: width * (int.from_bytes(self._digest(f"{name} of {listed}")[:6]) / 2**47 - 1)
            for name, width in half_widths.items()
        }
