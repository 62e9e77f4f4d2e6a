"""Matches a name that a user typed against the available ones, and suggests the nearest."""

import difflib
from collections.abc import Collection, Sequence

from ..errors import CatclError

#: The most choices that a message lists.
LISTED = 50


def shorten(text: str, limit: int = 60) -> str:
    """Text from a file or an option, quoted and short enough for a message."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def positions(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` stands among `names`: in its own letter case, or else in any."""
    exact = [i for i, other in enumerate(names) if other == name]
    return exact or [i for i, other in enumerate(names) if other.casefold() == name.casefold()]


def suggest(name: str, names: Collection[str]) -> str:
    """The end of a message about an unknown name: the nearest one, or the choices."""
    folded = {other.casefold(): other for other in names if other}
    if near := difflib.get_close_matches(name.casefold(), folded, n=1):
        return f"did you mean {shorten(folded[near[0]])}?"
    shown = [shorten(other) for other in folded.values()]
    more = f" and {len(shown) - LISTED} more" if len(shown) > LISTED else ""
    return f"choose from {', '.join(shown[:LISTED])}{more}" if shown else "there are none"


def choose(name: str, names: Collection[str], what: str) -> str:
    """The one of `names` that `name` is, in any letter case."""
    listed = list(names)
    if found := positions(name.strip(), listed):
        return listed[found[0]]
    raise CatclError(f"no {what} {shorten(name)}; {suggest(name, names)}")
