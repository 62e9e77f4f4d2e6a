"""Prints a measurement's messages, warnings and progress, from the first MPI rank only."""

import io
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ..errors import CatclWarning, warn

T = TypeVar("T")

#: A log gets a progress line at most this often, in seconds.
LOG_INTERVAL = 10.0


@dataclass(frozen=True)
class Display:
    """Prints messages and progress. All ranks but the first set `quiet`, and print nothing."""

    quiet: bool = False
    _announced: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

    def message(self, *lines: str) -> None:
        if lines and not self.quiet:
            print(*lines, sep="\n", flush=True)

    def warn(self, *messages: str) -> None:
        for message in () if self.quiet else messages:
            warn(message)

    @contextmanager
    def progress_bar(self, label: str, total: int) -> Iterator[Callable[[int], object]]:
        """Yield a function that takes steps done: a bar on a terminal, plain lines in a log."""
        label = label[:1].upper() + label[1:]
        if sys.stderr.isatty() and not self.quiet:
            from tqdm import tqdm

            with tqdm(desc=label, total=total, unit_scale=total > 999, leave=False) as bar:
                yield bar.update
            return
        start = last = time.monotonic()
        done = 0

        def advance(steps: int) -> None:
            nonlocal done, last
            done += steps
            if (now := time.monotonic()) - last >= LOG_INTERVAL:
                last = now
                self.message(
                    f"{label}: {min(1, done / max(total, 1)):.0%} after {now - start:.0f} s"
                )

        if total and label not in self._announced:
            self._announced.add(label)
            self.message(f"{label} ...")
        yield advance

    def progress(self, items: Sequence[T], label: str) -> Iterable[T]:
        """Yield the items while showing how many are done. This implements `Progress`."""
        with self.progress_bar(label, len(items)) as advance:
            for item in items:
                yield item
                advance(1)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each CatclWarning raised inside once, as a plain line on stderr."""
    seen: set[str] = set()
    with warnings.catch_warnings():
        warnings.simplefilter("always", CatclWarning)
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if not issubclass(category, CatclWarning):
                usual(message, category, *rest, **named)
            elif str(message) not in seen:
                seen.add(str(message))
                sys.stdout.flush()
                print(f"warning: {message}", file=sys.stderr, flush=True)

        warnings.showwarning = show
        yield


@contextmanager
def silence() -> Iterator[None]:
    """Drop what libraries print and log, but for errors."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with redirect_stdout(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in ``1 row`` or ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
