"""Which sources two catalogs have in common.

They are matched by id if both have one, else by row if they come from the same tables, else by
exact position. Keys are split into parts by their hash, so memory does not grow with the catalogs.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations, compress

import numpy as np

from ..arrays import FloatArray, IntArray
from ..runtime.resources import Resources
from ..sphere.parallel import PAGE_SIZE, sort, threaded
from .catalog_sums import chunks, mix_bits, position_keys
from .sources import ROW_BITS, Catalog, Sources

Rule = Callable[[Sources], IntArray]
#: Keys that fit in the memory of one row of a chunk.
KEYS_PER_ROW = 4


def _ids(sources: Sources) -> IntArray:
    assert sources.ids is not None
    return sources.ids


def _rows(sources: Sources) -> IntArray:
    assert sources.rows is not None
    return sources.rows


def _rule(first: Catalog, second: Catalog) -> Rule:
    if first.read(0, 0).ids is not None and second.read(0, 0).ids is not None:
        return _ids
    return _rows if first.tables and first.tables == second.tables else position_keys


def _part(catalog: Catalog, rule: Rule, part: int, parts: int) -> Iterator[Sources]:
    for start in range(0, catalog.size, PAGE_SIZE):
        page = catalog.read(start, min(start + PAGE_SIZE, catalog.size))
        if parts > 1:
            page = page.take(np.flatnonzero(mix_bits(rule(page)) % np.uint64(parts) == part))
        yield page


def _rank_parts(size: int, limit: int, resources: Resources) -> list[tuple[int, int]]:
    comm = resources.comm
    parts = max(-(-size // limit), comm.size)
    return [(part, parts) for part in range(comm.rank, parts, comm.size)]


def _any_common(first: IntArray, second: IntArray) -> bool:
    """Whether two sorted arrays have an element in common."""
    few, many = sorted((first, second), key=len)
    for start in range(0, len(few), PAGE_SIZE):
        page = few[start : start + PAGE_SIZE]
        near = many[np.searchsorted(many, page[0]) : np.searchsorted(many, page[-1], "right")]
        if len(near) and (near.take(np.searchsorted(near, page), mode="clip") == page).any():
            return True
    return False


def _count_common(first: IntArray, second: IntArray) -> int:
    """How many elements of the shorter of two sorted arrays the other has."""
    few, many = sorted((first, second), key=len)
    pages = (few[start : start + PAGE_SIZE] for start in range(0, len(few), PAGE_SIZE))
    return sum(int(np.sum(many.take(np.searchsorted(many, p), mode="clip") == p)) for p in pages)


def _join(first: IntArray, second: IntArray) -> tuple[IntArray, IntArray]:
    """Indices of every pair of equal keys."""
    left, right = np.argsort(first), np.argsort(second)
    first, second = first[left], second[right]
    low = np.searchsorted(second, first, side="left")
    count = np.searchsorted(second, first, side="right") - low
    offset = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
    return np.repeat(left, count), right[np.repeat(low, count) + offset]


class Sharing:
    """The overlaps among a set of catalogs.

    Attributes:
        repeats: For each catalog's label, the rows whose position an earlier row has.
        repeated_ids: Likewise for ids; 0 for a catalog without them.
        unmatched: For each two labels that are matched by id, how many more positions than ids
            they have in common.
    """

    def __init__(self, catalogs: Iterable[Catalog], resources: Resources) -> None:
        self._resources = resources
        distinct = {catalog.label: catalog for catalog in catalogs}
        rules = {(a, b): _rule(distinct[a], distinct[b]) for a, b in combinations(distinct, 2)}
        needed = {(label, rule) for pair, rule in rules.items() for label in pair}
        needed |= {(label, position_keys) for label in distinct}
        needed |= {
            (label, _ids) for label, one in distinct.items() if one.read(0, 0).ids is not None
        }
        size = sum(distinct[label].size for label, _ in needed)
        repeats = np.zeros((2, len(distinct)), np.int64)
        by_id = [pair for pair, rule in rules.items() if rule is _ids]
        unmatched = np.zeros(len(by_id), np.int64)
        overlapping: set[frozenset[str]] = set()
        for part in _rank_parts(size, KEYS_PER_ROW * resources.chunk_size, resources):
            keys = {}
            for label, rule in needed:
                pages = _part(distinct[label], rule, *part)
                found = np.concatenate(list(threaded(rule, pages, resources.threads)))
                keys[label, rule] = sort(found, resources.threads)
            for i, label in enumerate(distinct):
                for kind, rule in enumerate((position_keys, _ids)):
                    found = keys.get((label, rule), np.empty(0, np.uint64))
                    repeats[kind, i] += np.count_nonzero(found[1:] == found[:-1])
            lists = [(keys[a, rule], keys[b, rule]) for (a, b), rule in rules.items()]
            common = threaded(lambda two: _any_common(*two), lists, resources.threads)
            overlapping.update(map(frozenset, compress(rules, list(common))))
            del lists
            for i, (a, b) in enumerate(by_id):
                if _any_common(keys[a, position_keys], keys[b, position_keys]):
                    unmatched[i] += _count_common(keys[a, position_keys], keys[b, position_keys])
                if frozenset((a, b)) in overlapping:
                    unmatched[i] -= _count_common(keys[a, _ids], keys[b, _ids])
        totals = resources.comm.sum(unmatched).tolist() if by_id else []
        self.unmatched = dict(zip(map(frozenset, by_id), totals, strict=True))
        self._overlapping = set().union(*resources.comm.gather(overlapping))
        self.repeats, self.repeated_ids = (
            dict(zip(distinct, counts, strict=True))
            for counts in resources.comm.sum(repeats).tolist()
        )

    def touch(self, first: Catalog, second: Catalog) -> bool:
        """Whether the catalogs may have a source in common."""
        labels = frozenset((first.label, second.label))
        return len(labels) == 1 or labels in self._overlapping

    def common(
        self, first: Catalog, second: Catalog, size: int | None = None
    ) -> Iterator[tuple[Sources, Sources]]:
        """This rank's share of the common sources, as each catalog lists them, row for row.

        `size` is the number of rows that the caller prefers at a time.
        """
        if first.label == second.label:
            yield from ((chunk, chunk) for chunk in chunks(first, self._resources, size))
        elif self.touch(first, second):
            rule = _rule(first, second)
            rows = 2 * (first.size + second.size)  # the parts, and their matched copies
            for part in _rank_parts(rows, self._resources.chunk_size, self._resources):
                p, q = (Sources.join(list(_part(each, rule, *part))) for each in (first, second))
                left, right = _match(p, q, rule)
                yield p.take(left), q.take(right)

    def match(self, first: Catalog, second: Catalog) -> tuple[IntArray, IntArray]:
        """The rows in each of the common sources of two catalogs that fit in memory."""
        if first.label == second.label:
            return np.arange(first.size), np.arange(first.size)
        return _match(first.read(0, first.size), second.read(0, second.size), _rule(first, second))

    def lookup(
        self,
        part: Sources,
        home: Catalog,
        other: Catalog,
        value: Callable[[Sources], FloatArray],
    ) -> FloatArray:
        """For each source in `part` of `home`, `value` of its row in `other`; 0 if it has none."""
        if home.label == other.label:
            return value(part)
        found = np.zeros(len(part))
        size = self._resources.chunk_size // 2 + 1
        for start in range(0, other.size if self.touch(home, other) else 0, size):
            chunk = other.read(start, min(start + size, other.size))
            left, right = _match(part, chunk, _rule(home, other))
            found[left] = value(chunk)[right]
        return found


def match_sources(
    first: Catalog, second: Catalog, p: Sources, q: Sources
) -> tuple[IntArray, IntArray]:
    """The rows of the sources that `p`, of the first catalog, and `q`, of the second, share."""
    return _match(p, q, _rule(first, second))


def _match(first: Sources, second: Sources, rule: Rule) -> tuple[IntArray, IntArray]:
    left, right = _join(rule(first), rule(second))
    if rule is position_keys and first.rows is not None and second.rows is not None:
        # Two rows of one table are two sources, even at one position.
        differ = first.rows[left] ^ second.rows[right]
        same = (differ == 0) | (differ >> np.uint64(ROW_BITS) != 0)
        left, right = left[same], right[same]
    return left, right
