"""Assembles the blocks of pairs of fields into one covariance matrix, and decouples it.

Rows are ordered by pair, then by stored component (such as EE, EB and BB), then by bin. A linear
operator D_p on each pair's bandpowers takes the block of the pairs p and q to D_p Cov_pq D_q^T.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, combinations_with_replacement

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import FloatArray
from ..estimator.bandpowers import stored_components
from ..estimator.bins import Bins
from ..estimator.coupling import as_tensor
from ..estimator.field_set import FieldSet
from ..estimator.results import Pair, components
from ..sphere.parallel import threaded

#: With more blocks than this, each thread computes whole blocks.
MANY_BLOCKS = 100
#: The most values, and the most blocks, that a thread computes together.
BATCH_VALUES, MOST_BLOCKS = 3_000_000, 128
#: The blocks (block, a, b, n, c, d, n') of several pairs of pairs, all with the same four spins.
Blocks = Callable[[Sequence[tuple[Pair, Pair]]], FloatArray]


def averaging(coarse: Bins, fine: Bins) -> FloatArray:
    """The matrix (coarse, fine) that averages bins over the finer ones that tile them."""
    member = np.digitize(fine.edges[:-1], coarse.edges) - 1 == np.arange(len(coarse))[:, None]
    return member * fine.totals / coarse.totals[:, None]


def consecutive_slices(sizes: Iterable[int]) -> list[slice]:
    """Slices of these sizes that follow each other from 0."""
    stops = list(accumulate(sizes))
    return list(map(slice, [0, *stops], stops))


def stored_rows(pair: Pair, field_set: FieldSet) -> list[int]:
    """The indices of a pair's stored components among all its components."""
    every = components(*field_set.spins(pair))
    return [every.index(name) for name in stored_components(*field_set.of(pair))]


def each_block(block: Callable[[Pair, Pair], FloatArray]) -> Blocks:
    """The `Blocks` of a function that computes one at a time."""
    return lambda fields: np.array([block(*both) for both in fields])


def assemble(blocks: Blocks, n: int, pairs: tuple[Pair, ...], field_set: FieldSet) -> FloatArray:
    """The matrix over the stored components of `pairs`, in the first `n` bins of each block.

    Blocks are independent, so the ranks and their threads share them.
    """
    resources, stored = field_set.resources, [stored_rows(pair, field_set) for pair in pairs]
    places = consecutive_slices(len(kept) * n for kept in stored)
    matrix = np.zeros((places[-1].stop,) * 2)

    def fill(batch: list[tuple[int, int]]) -> None:
        found = blocks([(pairs[i], pairs[j]) for i, j in batch])[:, :, :, :n, :, :, :n]
        found = found.reshape(len(batch), -1, n, found.shape[4] * found.shape[5], n)
        for (i, j), block in zip(batch, found, strict=True):
            if pairs[i][0] == pairs[i][1] or pairs[j][0] == pairs[j][1]:
                block = block[stored[i]][:, :, stored[j]]
            block = block.reshape(len(stored[i]) * n, -1)
            matrix[places[i], places[j]], matrix[places[j], places[i]] = block, block.T

    groups, spins = defaultdict(list), list(map(field_set.spins, pairs))
    for i, j in combinations_with_replacement(range(len(pairs)), 2):
        groups[spins[i] + spins[j]].append((i, j))
    work: list[list[tuple[int, int]]] = []
    for four, group in groups.items():
        own = group[resources.comm.rank :: resources.comm.size]
        size = max(BATCH_VALUES // (2 ** sum(map(bool, four)) * max(n, 32) ** 2), 1)
        size = min(size, MOST_BLOCKS)
        work += [own[start : start + size] for start in range(0, len(own), size)]
    # A block's products are too small for several threads, so many blocks get one each.
    threads = resources.threads if sum(map(len, work)) > MANY_BLOCKS else 1
    with threadpool_limits(1 if threads > 1 else None, "blas"):
        deque(threaded(fill, resources.progress(work, "covariance"), threads), maxlen=0)
    return resources.comm.sum(matrix)


def decoupler(pair: Pair, inverse: FloatArray, field_set: FieldSet) -> FloatArray:
    """The matrix that decouples a pair's stored components, from the inverse's + and - parts."""
    kept = stored_rows(pair, field_set)
    tensor = as_tensor(inverse, field_set.spins(pair))[kept]
    if len(kept) == 3:  # an auto-spectrum's BE is its EB
        tensor[:, :, 1] += tensor[:, :, 2]
    return tensor[:, :, kept].reshape(len(kept) * inverse.shape[1], -1)


def propagate(matrix: FloatArray, operators: list[FloatArray]) -> FloatArray:
    """The covariance D Cov D^T, where D is block-diagonal with one operator for each pair.

    No operator has more rows than columns, so the result takes the place of `matrix` in memory.
    """
    places = consecutive_slices(operator.shape[1] for operator in operators)
    outputs = consecutive_slices(map(len, operators))
    found = matrix.reshape(-1)[: outputs[-1].stop ** 2].reshape(outputs[-1].stop, -1)
    for i, (left, place, rows) in enumerate(zip(operators, places, outputs, strict=True)):
        strip = left @ matrix[place, : place.stop]
        for j in range(i + 1):
            block = strip[:, places[j]] @ operators[j].T
            block = (block + block.T) / 2 if i == j else block
            found[rows, outputs[j]], found[outputs[j], rows] = block, block.T
    return found
