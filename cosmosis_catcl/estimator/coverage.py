"""The check that a density field's sources lie where its mask expects some.

Sources outside the mask would be measured as a large overdensity. Against randoms, a binomial test
compares the isolated sources with the isolated randoms. See "Checks on the input" in
docs/method.md.
"""

import ducc0
import numpy as np

from ..arrays import IntArray
from ..errors import CatclError
from ..runtime.resources import Resources
from ..sphere.skymap import SkyMap
from .catalog_sums import chunks, pages, total
from .sources import Catalog

FINEST_NSIDE = 512
#: Randoms in a typical pixel of the search. A source is far if 3 x 3 such pixels hold none.
RANDOMS_PER_PIXEL = 25
#: In finer pixels, chance leaves gaps between the randoms. Those are a fault only if they hold this
#: share of the sources, and this many times the share of the randoms that are as isolated.
FAR_SHARE, FAR_EXCESS = 0.01, 10


def check_completeness(sources: Catalog, completeness: SkyMap, resources: Resources) -> None:
    """Refuse sources where the map is zero or unseen."""
    counts = (
        np.count_nonzero(~completeness.covers(page.loc) & (page.weight > 0))
        for page in pages(sources, resources)
    )
    outside = int(total(counts, (), resources))
    if outside:
        raise CatclError(
            f"completeness: {outside} of {sources.size} sources lie outside the map, where it is "
            "zero or unseen; check the map's frame and ordering, or leave them out, as "
            "`outside = drop` does in an ini"
        )


def pixel_counts(catalog: Catalog, resources: Resources) -> IntArray:
    """Sources of non-zero weight in each NESTED pixel at `FINEST_NSIDE`."""
    base = ducc0.healpix.Healpix_Base(FINEST_NSIDE, "NEST")
    counts = np.zeros(base.npix(), np.int64)
    for chunk in chunks(catalog, resources, base.npix()):
        pixels = base.ang2pix(chunk.loc, nthreads=resources.threads)
        counts += np.bincount(pixels[chunk.weight > 0], minlength=base.npix())
    return resources.comm.sum(counts)


def _count_isolated(sources: IntArray, randoms: IntArray, nside: int) -> tuple[int, int]:
    """Sources with no random nearby, and randoms with no other nearby."""
    sources, randoms = (counts.reshape(12 * nside**2, -1).sum(1) for counts in (sources, randoms))
    sparse = np.flatnonzero((sources + randoms > 0) & (randoms <= 1))
    if not sparse.size:
        return 0, 0
    around = ducc0.healpix.Healpix_Base(nside, "NEST").neighbors(sparse)
    isolated = sparse[~((around >= 0) & (randoms[around] > 0)).any(axis=1)]
    return int(sources[isolated][randoms[isolated] == 0].sum()), int(randoms[isolated].sum())


def check_randoms(sources: IntArray, randoms: IntArray) -> None:
    """Refuse sources far from all randoms, given the `pixel_counts` of both.

    Where a survey is very incomplete, a few sources are far by chance, and as many randoms, in
    proportion, are far from each other. Only an excess, or a much greater distance, is refused.
    """
    nside, counts = FINEST_NSIDE, randoms
    while nside > 1 and counts @ counts < RANDOMS_PER_PIXEL * counts.sum():
        nside, counts = nside // 2, counts.reshape(-1, 4).sum(axis=1)
    n_sources, n_randoms = sources.sum(), randoms.sum()
    for level in (n for n in (nside, 2 * nside, 4 * nside) if n <= FINEST_NSIDE):
        far, isolated = _count_isolated(sources, randoms, level)
        if not far:
            continue
        from scipy.special import bdtrc  # takes half a second, and is seldom needed

        chance = bdtrc(far - 1, far + isolated, n_sources / (n_sources + n_randoms))
        if level == nside:
            refused = chance < 0.01 or _count_isolated(sources, randoms, max(nside // 4, 1))[0]
        else:
            least = max(FAR_SHARE, FAR_EXCESS * isolated / n_randoms)
            refused = chance < 1e-6 and far > least * n_sources
        if refused:
            raise CatclError(
                f"randoms: {far} of {n_sources} sources are far from all randoms (over about "
                f"{40 / level:.2g} degrees); give both the same footprint and frame, or cut them "
                "with select"
            )
