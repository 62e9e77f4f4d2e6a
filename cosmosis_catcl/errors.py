"""The error and the warning that users see."""

from collections.abc import Iterator
from contextlib import contextmanager


class CatclError(ValueError):
    """Bad input. The message says where, what, and what to do."""


class CatclWarning(UserWarning):
    """The result stands, but its user should know this."""


@contextmanager
def error_context(where: str) -> Iterator[None]:
    """Put `where`, such as ``[source_0] weight``, before any CatclError raised inside."""
    try:
        yield
    except CatclError as error:
        raise CatclError(f"{where}{' ' if where.endswith(']') else ': '}{error}") from None
