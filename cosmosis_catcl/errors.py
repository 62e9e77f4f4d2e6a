"""The error and the warning that users see."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class CatclError(ValueError):
    """Bad input. The message says where the fault is, what it is, and what to do.

    Example:
        >>> import cosmosis_catcl as catcl
        >>> try:
        ...     catcl.randoms([10.0], [95.0])
        ... except catcl.CatclError as error:
        ...     print(error)
        1 declination(s) beyond 90 degrees, such as 95
    """


class CatclWarning(UserWarning):
    """A result was computed, but something in the input or the settings may make it misleading.

    Example:
        >>> import warnings, cosmosis_catcl as catcl
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", catcl.CatclWarning)  # stop at the first one
    """


def warn(message: str) -> None:
    """Issue a CatclWarning."""
    warnings.warn(message, CatclWarning, stacklevel=3)


@contextmanager
def error_context(where: str) -> Iterator[None]:
    """Put `where`, such as ``[source_0] weight``, before any CatclError raised inside."""
    try:
        yield
    except CatclError as error:
        raise CatclError(f"{where}{' ' if where.endswith(']') else ': '}{error}") from None
