"""Passes over many points, in pages that fit the cache, on several threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

import numpy as np

from ..arrays import IntArray

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Rows at a time in passes that transform nothing: their temporaries then stay in the cache.
PAGE_SIZE = 65_536
#: More threads than this would only wait for the interpreter's lock.
MAX_THREADS = 8


def threaded(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Apply `work` to the items on several threads, in order, reading only a few items ahead."""
    threads, rest = min(threads, MAX_THREADS), iter(items)
    first = list(islice(rest, 2))
    if threads < 2 or len(first) < 2:
        yield from map(work, chain(first, rest))
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in chain(first, rest):
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def paged(work: Callable[[slice], Result], size: int, threads: int) -> Iterator[Result]:
    """Yield the result of `work` on each page of `size` rows."""
    pages = (slice(start, start + PAGE_SIZE) for start in range(0, size, PAGE_SIZE))
    return threaded(work, pages, threads)


def fill(work: Callable[[slice], None], size: int, threads: int) -> None:
    """Do `work`, which writes its own result, on each page of `size` rows."""
    deque(paged(work, size, threads), maxlen=0)


def sort(keys: IntArray, threads: int) -> IntArray:
    """The same array, sorted in place."""
    parts = [keys]
    while len(parts) < min(threads, MAX_THREADS) and len(parts[0]) > PAGE_SIZE:
        parts = list(chain.from_iterable(threaded(_halves, parts, threads)))
    deque(threaded(np.ndarray.sort, parts, threads), maxlen=0)
    return keys


def _halves(keys: IntArray) -> tuple[IntArray, IntArray]:
    middle = len(keys) // 2
    keys.partition(middle)
    return keys[:middle], keys[middle:]
