"""The check that a density field has sources throughout its mask.

A region that the randoms or the completeness map cover, and the catalog does not, would be measured
as a vast underdensity. Real voids are told from it by their depth: far more of them are nearly
empty than wholly empty. See "Checks on the input" in docs/method.md.
"""

from functools import cache

import ducc0
import numpy as np

from ...arrays import FloatArray, IntArray
from ...errors import CatclError
from ...runtime.resources import Resources
from ..catalog_sums import pages
from ..coverage import FINEST_NSIDE
from ..field_set import FieldSet
from ..fields import DENSITY_KINDS
from ..sources import Catalog

#: A pixel is judged if this many sources are expected in it and its eight neighbours.
MIN_EXPECTED = 25
#: Empty pixels are refused from this share of the mask's weight.
MIN_SHARE = 0.005
#: A neighbourhood is nearly empty below this share of its expected sources.
NEARLY_EMPTY = 0.25


def require_sources_throughout(field_set: FieldSet) -> None:
    """Refuse a density field whose mask covers a region that holds none of its sources."""

    @cache
    def mask_weights(label: str, nside: int) -> FloatArray:
        return _weight_map(masks[label], nside, field_set.resources)[0]

    fields = {n: f for n, f in field_set.fields.items() if f.field.kind in DENSITY_KINDS}
    masks = {field.mask.catalog.label: field.mask.catalog for field in fields.values()}
    for name, field in fields.items():
        area = np.count_nonzero(field.mask.catalog_sums.footprint) / len(
            field.mask.catalog_sums.footprint
        )
        # Finer pixels than this would expect too few sources to be judged.
        useful = np.sqrt(field.data.catalog.size / (12 * area))
        nside = min(1 << max(int(np.log2(useful)), 0), FINEST_NSIDE)
        found, squares = _weight_map(field.data.catalog, nside, field_set.resources)
        expected = mask_weights(field.mask.catalog.label, nside) * field.mask.scale
        typical_weight = squares / found.sum()
        if share := empty_share(found / typical_weight, expected / typical_weight):
            option, cure = "completeness", "set the map to zero there"
            if field.field.randoms is not None:
                option, cure = "randoms", "cut the randoms in the same way, with random_select"
            raise CatclError(
                f"[{name}] {option}: at least {share:.1%} of their weight lies in regions with no "
                "sources at all, which would be measured as a vast underdensity. If the sources "
                f"were cut by position, or a file of them is left out, {cure}"
            )


def _weight_map(catalog: Catalog, nside: int, resources: Resources) -> tuple[FloatArray, float]:
    """The weight in each NESTED pixel, and the sum of the squared weights."""
    base = ducc0.healpix.Healpix_Base(nside, "NEST")
    sums = np.zeros(base.npix() + 1)
    for page in pages(catalog, resources):
        np.add.at(sums, base.ang2pix(page.loc), page.weight)
        sums[-1] += page.weight @ page.weight
    sums = resources.comm.sum(sums)
    return sums[:-1], float(sums[-1])


def empty_share(found: FloatArray, expected: FloatArray) -> float:
    """The share of the expected sources in empty regions, or 0 if chance or voids explain those.

    Both are NESTED maps of the number of sources. Each coarser resolution is tried in turn.
    """
    while len(found) >= 48:
        hollow = np.flatnonzero((found == 0) & (expected > 0))
        empty = _shares(found, expected, hollow)[0]
        if empty > MIN_SHARE and empty > _shares(found, expected, np.flatnonzero(expected))[1]:
            return empty
        found, expected = (counts.reshape(-1, 4).sum(axis=1) for counts in (found, expected))
    return 0


def _shares(found: FloatArray, expected: FloatArray, pixels: IntArray) -> tuple[float, float]:
    """The shares of all expected sources in those `pixels` that are empty and nearly empty."""
    base = ducc0.healpix.Healpix_Base(round((len(found) / 12) ** 0.5), "NEST")
    empty = nearly = 0.0
    for start in range(0, len(pixels), 100_000):
        part = pixels[start : start + 100_000]
        around = base.neighbors(part)
        have, want = (m[part] + (m[around] * (around >= 0)).sum(axis=1) for m in (found, expected))
        judged = expected[part] * (want >= MIN_EXPECTED)
        empty += judged[have == 0].sum()
        nearly += judged[(have > 0) & (have < NEARLY_EMPTY * want)].sum()
    return empty / expected.sum(), nearly / expected.sum()
