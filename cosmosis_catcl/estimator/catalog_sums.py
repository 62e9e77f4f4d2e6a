"""Passes over a catalog: its chunks, its sums and its transforms.

The estimator needs only sums over sources, such as the sum of the weights and
a_lm = sum of y conj(Y_lm). Each MPI rank adds up its own rows a chunk at a time, and the ranks'
sums are then added, so no catalog has to fit in memory.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from ..runtime.resources import Resources
from ..sphere.alm import alm_size
from ..sphere.cap import Cap, enclosing_cap
from ..sphere.parallel import PAGE_SIZE, threaded
from ..sphere.points import unit_vectors
from ..sphere.tilt import tilted_sphere
from ..sphere.transforms import project
from .sources import Catalog, Sources

FOOTPRINT_NSIDE = 32


def chunks(catalog: Catalog, resources: Resources, size: int | None = None) -> Iterator[Sources]:
    """This rank's share of a catalog, in equal chunks of at most `size` or the chunk size."""
    comm = resources.comm
    first, last = (catalog.size * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    count = -((first - last) // min(size or resources.chunk_size, resources.chunk_size))
    for i in range(count):
        yield catalog.read(*(first + (last - first) * j // count for j in (i, i + 1)))


def pages(catalog: Catalog, resources: Resources) -> Iterator[Sources]:
    """This rank's share of a catalog, in small chunks."""
    return chunks(catalog, resources, PAGE_SIZE)


def total(terms: Iterable[Any], shape: tuple[int, ...], resources: Resources) -> FloatArray:
    """The sum of every rank's terms."""
    return resources.comm.sum(np.array(sum(terms, np.zeros(shape)), ndmin=1)).reshape(shape)


def transform(
    parts: Iterable[Sources],
    values: Callable[[Sources], FloatArray],
    spin: int,
    lmax: int,
    resources: Resources,
) -> ComplexArray:
    """Coefficients of `values` (n_components, n), summed over every rank's parts."""
    alm = None
    for part in parts:
        term = project(
            values(part), spin, part.loc, lmax, threads=resources.threads, cap=resources.cap
        )
        alm = term if alm is None else np.add(alm, term, out=alm)
        del part, term  # or they would be held while the next chunk is read
    if alm is None:
        alm = np.zeros((2 if spin else 1, alm_size(lmax, resources.cap)), complex)
    return resources.comm.sum(alm)


def mix_bits(keys: IntArray) -> IntArray:
    """A one-to-one hash of uint64, in which every bit of the output depends on every input bit."""
    for multiplier in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        keys = (keys ^ (keys >> np.uint64(33))) * np.uint64(multiplier)
    return keys ^ (keys >> np.uint64(33))


def position_keys(sources: Sources) -> IntArray:
    """64 bits that are equal for sources at exactly the same position."""
    bits = sources.loc.view(np.uint64)
    return mix_bits(bits[:, 0]) ^ bits[:, 1]


@dataclass(frozen=True, eq=False)
class CatalogSums:
    """Sums over a catalog.

    Attributes:
        weight: The sum of the weights.
        squares: The sum of their squares.
        weighted: Number of sources whose weight is not zero.
        mask_key: A digest of positions and weights, in any order: fields that have it in common
            have one mask.
        footprint: Weight in each RING pixel at `FOOTPRINT_NSIDE`.
        label: That of the catalog that was summed. A workspace uses the sums again for catalogs
            that differ from it only in their values.
    """

    weight: float
    squares: float
    weighted: int
    mask_key: str
    footprint: FloatArray
    label: str

    @property
    def pole_distance(self) -> float:
        """No point with weight is closer to a pole than this, in radians."""
        base = ducc0.healpix.Healpix_Base(FOOTPRINT_NSIDE, "RING")
        theta = base.pix2ang(np.flatnonzero(self.footprint))[:, 0]
        return max(float(np.minimum(theta, np.pi - theta).min()) - base.max_pixrad(), 0)


def sum_catalog(catalog: Catalog, resources: Resources) -> CatalogSums:
    """Sum the weights, map the footprint and hash the mask, in one pass over a catalog."""
    base = ducc0.healpix.Healpix_Base(FOOTPRINT_NSIDE, "RING")

    def count(page: Sources) -> tuple[Any, FloatArray, int]:
        weight = np.ascontiguousarray(page.weight, dtype=float)
        return (
            np.bincount(base.ang2pix(page.loc), weight, base.npix()),
            np.array([np.count_nonzero(weight), np.einsum("n,n", weight, weight)]),
            int(mix_bits(mix_bits(position_keys(page)) ^ weight.view(np.uint64)).sum()),
        )

    footprint, sums, digest = np.zeros(base.npix()), np.zeros(2), 0
    for terms in threaded(count, pages(catalog, resources), resources.threads):
        footprint, sums, digest = footprint + terms[0], sums + terms[1], digest + terms[2]
    comm = resources.comm
    footprint, (weighted, squares) = comm.sum(footprint), comm.sum(sums).tolist()
    key = f"mask-{catalog.size}-{sum(comm.gather(digest)) % 2**64:016x}"
    return CatalogSums(
        float(footprint.sum()), squares, int(weighted), key, footprint, catalog.label
    )


def within_cap(catalog: Catalog, cap: Cap, resources: Resources) -> bool:
    """Whether every point with weight lies in the cap."""
    if not cap.is_small:
        return True
    centre, least = unit_vectors(np.array([cap.centre]))[0], np.cos(cap.radius) + 1e-15

    def inside(page: Sources) -> bool:
        return not page.weight[unit_vectors(page.loc) @ centre < least].any()

    found = all(list(threaded(inside, pages(catalog, resources), resources.threads)))
    return all(resources.comm.gather(found))


def cap_of(
    catalogs: Collection[tuple[Catalog, CatalogSums]], spin: int, lmax: int, resources: Resources
) -> Cap:
    """The cap that holds every point with weight, for transforms up to this spin and `lmax`.

    For a wide footprint it is the whole sphere, turned if that makes the transforms faster.
    """

    def positions() -> Iterator[FloatArray]:
        for catalog, _ in catalogs:
            yield from (page.loc[page.weight > 0] for page in pages(catalog, resources))

    cap = enclosing_cap(positions, spin, lmax, resources.comm.gather)
    if cap.is_small:
        return cap
    touched = np.flatnonzero(np.any([sums.footprint for _, sums in catalogs], axis=0))
    pixels = ducc0.healpix.Healpix_Base(FOOTPRINT_NSIDE, "RING").pix2ang(touched)
    mean_size = sum(catalog.size for catalog, _ in catalogs) // len(catalogs)
    return resources.comm.gather(tilted_sphere(pixels, mean_size, lmax))[0]
