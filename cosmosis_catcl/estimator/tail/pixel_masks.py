"""The weight of close pairs when one mask or both are maps, which are constant within pixels.

A sample of points is drawn from one mask. The other, a map, is read at a series of distances from
each point, which gives the two masks' correlation function.
"""

import ducc0
import numpy as np

from ...arrays import FloatArray, IntArray
from ...runtime.resources import Resources
from ...sphere.parallel import threaded
from ...sphere.points import rotate, tangents, unit_vectors
from ...sphere.skymap import SkyMap
from ..catalog_sums import mix_bits, pages, position_keys
from ..pixels import PixelCatalog, pixel_window
from ..sources import Sources
from ..weighted_points import WeightedPoints
from .separations import Separations

#: The spacing in ln theta of the distances at which the map is read.
DISTANCE_STEP = 0.2
#: The Nside of the pixels whose centres stand for random points within a map's pixels.
FINEST_NSIDE = 2**24
#: In units of Nside, the L beyond which a pixel's window is too small to divide by.
LAST_WINDOW = 4.5


def is_map(mask: WeightedPoints) -> bool:
    """Whether this is the mask of a map field, which is sampled at its pixels' centres."""
    return isinstance(mask.catalog, PixelCatalog) and mask.catalog.spin is not None


def sampling_window(mask: WeightedPoints, multipoles: FloatArray) -> FloatArray | float:
    """The factor by which filling its pixels lowers the a_LM of a map field's mask; else 1."""
    if not is_map(mask):
        return 1.0
    assert isinstance(mask.catalog, PixelCatalog)
    window = pixel_window(mask.catalog.nside, int(LAST_WINDOW * mask.catalog.nside))
    return np.interp(multipoles, np.arange(len(window)), window)


def _uniform(keys: IntArray) -> FloatArray:
    """A number from 0 to 1 for each key, which looks random."""
    return mix_bits(keys + np.uint64(1)) / 2.0**64


def _sample(mask: WeightedPoints, count: int, resources: Resources) -> Sources:
    """About `count` points of a mask, which depend on nothing else, on every rank."""
    catalog = mask.catalog
    if not isinstance(catalog, PixelCatalog):
        parts = [Sources(np.empty((0, 2)), np.empty(0), np.empty((0, 0)))]
        for page in pages(catalog, resources):
            kept = _uniform(position_keys(page)) * mask.catalog_sums.weighted < count
            parts.append(Sources(page.loc, page.weight, page.values[:0]).take(kept))
        return Sources.join(resources.comm.gather(Sources.join(parts)))
    draws = _uniform(np.arange(2 * count, dtype=np.uint64)).reshape(2, count)
    cumulative = np.cumsum(catalog.mask)
    drawn = np.searchsorted(cumulative, (np.arange(count) + draws[0]) / count * cumulative[-1])
    children = (FINEST_NSIDE // catalog.sky.nside) ** 2
    fine = catalog.pixels[drawn].astype(np.int64) * children + (draws[1] * children).astype(int)
    loc = ducc0.healpix.Healpix_Base(FINEST_NSIDE, "NEST").pix2ang(fine)
    if catalog.sky.rotation is not None:
        loc = rotate(loc, catalog.sky.rotation)
    return Sources(loc, np.ones(count), np.empty((0, count)))


def pixel_pair_weights(
    masks: tuple[WeightedPoints, WeightedPoints],
    separations: Separations,
    count: int,
    resources: Resources,
) -> FloatArray:
    """The weight of pairs in each bin, for masks of unit weight, from about `count` points.

    Every rank calls this.
    """
    from scipy.interpolate import CubicSpline

    sampled, read = sorted(masks, key=lambda mask: (not mask.discrete, mask.catalog_sums.mask_key))
    pixels = read.catalog
    assert isinstance(pixels, PixelCatalog)
    sky = SkyMap(pixels.sky.nside, pixels.pixels, pixels.mask[None], pixels.sky.rotation)
    points = _sample(sampled, count, resources)
    angle = 2 * np.pi * _uniform(mix_bits(position_keys(points)))[:, None]
    start, (south, east) = unit_vectors(points.loc), tangents(points.loc)
    direction = np.cos(angle) * south + np.sin(angle) * east

    def correlation(distance: float) -> float:
        loc = ducc0.healpix.vec2ang(np.cos(distance) * start + np.sin(distance) * direction)
        return float(np.nan_to_num(sky.at(loc)[0]) @ points.weight / points.weight.sum())

    # Well within a pixel, the correlation function is linear in the distance.
    least = min(sky.pixel_area**0.5 / 5, separations.radius / 20)
    steps = int(np.log(separations.radius / least) / DISTANCE_STEP) + 2
    distances = np.r_[0, np.geomspace(least, separations.radius, steps)]
    values = np.fromiter(threaded(correlation, distances, resources.threads), float)
    theta = separations.middle
    smooth = CubicSpline(distances[1:], values[1:])(theta)
    density = np.where(theta < least, np.interp(theta, distances, values), smooth)
    return density * separations.areas / read.catalog_sums.weight
