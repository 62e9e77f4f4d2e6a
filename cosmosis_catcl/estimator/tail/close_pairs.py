"""Sums the weights of the close pairs between two catalogs, in bins of separation.

Pairs are counted around centres: the sources of the smaller catalog in a lattice of small cells.
The lattice is fixed on the sky, so the sum does not depend on the order of the rows, on chunks or
on ranks. Only the centres are held in memory, and their neighbours are read in batches.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import FloatArray
from ...runtime.resources import Resources
from ...sphere.parallel import MAX_THREADS, threaded
from ...sphere.points import unit_vectors
from ..catalog_sums import pages
from ..field_set import FieldSet
from ..sources import Catalog, MemoryCatalog, Sources
from ..weighted_points import WeightedPoints
from .separations import Separations

if TYPE_CHECKING:
    from scipy.spatial import KDTree

#: The most centres, and about the most neighbours, that are held at once.
MAX_CENTRES, BATCH = 1_000_000, 500_000
#: Fewer centres than this are not worth a thread.
CENTRES_PER_THREAD = 5000


@dataclass(frozen=True)
class _Lattice:
    """Cells in theta and phi, `side` wide, that cover `share` of the sphere."""

    side: float
    share: float

    def select(self, page: Sources, margin: float) -> Sources:
        """The sources with weight that lie in a cell, or may lie within `margin` of one."""
        page = replace(page, values=page.values[:0], templates=None)
        if self.share >= 1:
            return page.take(np.flatnonzero(page.weight))
        fill = self.share**0.5
        frequency = max(round(2 * np.pi * fill / self.side), 1) / (2 * np.pi)
        turns = page.loc[:, 0] * frequency
        index = np.flatnonzero(np.abs(turns - np.rint(turns)) < fill / 2 + margin * frequency)
        theta, phi = page.loc.take(index, axis=0).T
        # Each row of cells is shifted, so that the cells do not line up with a survey's tiles.
        turns = phi * frequency + np.rint(theta * frequency) * (5**0.5 - 1) / 2
        sine = np.sin(theta.astype(np.float32)) - 1e-6  # never too large, despite its rounding
        reach = margin / np.maximum(sine - margin, 1e-20)
        inside = np.abs(turns - np.rint(turns)) < fill / 2 + reach * frequency
        index = index[inside]
        return page.take(index[page.weight[index] != 0])

    def batches(self, catalog: Catalog, margin: float, resources: Resources) -> Iterator[Sources]:
        """This rank's share of the sources that `select` keeps."""
        held = [self.select(catalog.read(0, 0), margin)]
        select = partial(self.select, margin=margin)
        for part in threaded(select, pages(catalog, resources), resources.threads):
            if sum(map(len, held)) >= BATCH:
                yield Sources.join(held)
                held = []
            held.append(part)
        yield Sources.join(held)


def _tree(sources: Sources) -> "KDTree":
    from scipy.spatial import KDTree

    return KDTree(unit_vectors(sources.loc), balanced_tree=False, compact_nodes=False)


def _count(
    centres: tuple["KDTree", FloatArray],
    neighbours: tuple["KDTree", FloatArray],
    chords: FloatArray,
) -> FloatArray:
    weights = centres[1], neighbours[1]
    return centres[0].count_neighbors(neighbours[0], chords, weights=weights, cumulative=False)


def close_pair_weights(
    masks: tuple[WeightedPoints, WeightedPoints],
    separations: Separations,
    share: float,
    field_set: FieldSet,
) -> FloatArray:
    """The sum of w_i w_j over pairs of distinct sources in each bin, for masks of unit weight.

    It is estimated from the centres in `share` of the sky. Every rank calls this.
    """
    resources, radius = field_set.resources, separations.radius
    few, many = sorted(masks, key=lambda mask: (mask.catalog.size, mask.catalog_sums.mask_key))
    lattice, chords = _Lattice(radius, share), 2 * np.sin(separations.upper / 2)
    own = Sources.join(list(lattice.batches(few.catalog, 0, resources)))
    centres, total = Sources.join(resources.comm.gather(own)), np.zeros(len(chords))
    if not len(centres):
        return total
    n_parts = min(resources.threads, MAX_THREADS, len(centres) // CENTRES_PER_THREAD + 1)
    parts = map(centres.take, np.array_split(np.argsort(centres.loc[:, 0]), n_parts))
    trees = [(_tree(part), part.weight) for part in parts]
    for batch in filter(len, lattice.batches(many.catalog, radius, resources)):
        count = partial(_count, neighbours=(_tree(batch), batch.weight), chords=chords)
        total += sum(threaded(count, trees, n_parts))
        if few.catalog.label != many.catalog.label and field_set.touch(few, many):
            left, right = field_set.sharing.match(
                MemoryCatalog(centres, few.catalog.label, few.catalog.tables),
                MemoryCatalog(batch, many.catalog.label, many.catalog.tables),
            )
            gaps = unit_vectors(centres.loc[left]) - unit_vectors(batch.loc[right])
            index = np.searchsorted(chords, np.linalg.norm(gaps, axis=1))
            products = centres.weight[left] * batch.weight[right]
            total -= np.bincount(index, products, len(chords) + 1)[:-1]
    total = resources.comm.sum(total)
    if few.catalog.label == many.catalog.label:
        total[0] -= centres.weight @ centres.weight
    return total / (centres.weight.sum() * many.catalog_sums.weight)
