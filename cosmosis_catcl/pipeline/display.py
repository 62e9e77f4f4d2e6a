"""What a measurement prints: lines, warnings and progress, from the first rank only."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from ..errors import CatclWarning

T = TypeVar("T")

#: A log gets a progress line at most this often, in seconds.
LOG_INTERVAL = 10.0


@dataclass(frozen=True)
class Display:
    """Prints unless it is `mute`."""

    mute: bool = False

    def say(self, *lines: str) -> None:
        if lines and not self.mute:
            print(*lines, sep="\n", flush=True)

    def warn(self, *messages: str) -> None:
        for message in () if self.mute else messages:
            warnings.warn(message, CatclWarning, stacklevel=2)

    @contextmanager
    def meter(self, label: str, total: int) -> Iterator[Callable[[int], object]]:
        """Yield a function that takes steps done: a bar on a terminal, plain lines in a log."""
        label = label[:1].upper() + label[1:]
        if sys.stderr.isatty() and not self.mute:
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
                self.say(f"{label}: {min(1, done / max(total, 1)):.0%} after {now - start:.0f} s")

        if total:
            self.say(f"{label} ...")
        yield advance

    def progress(self, items: Sequence[T], label: str) -> Iterable[T]:
        """The estimator's `Progress`."""
        with self.meter(label, len(items)) as advance:
            for item in items:
                yield item
                advance(1)
