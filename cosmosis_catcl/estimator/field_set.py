"""The set of fields that are measured together, and the self-pair terms of each pair of them.

`prepare` builds the mask of each field, fits its mean and templates, and finds the sources that
fields share. For scalars the self-pair term is the sum over those sources of y y' / 4pi, with y
the weighted value. "Self-pairs" in docs/method.md gives it for every spin.

In Wolz, Alonso & Nicola (arXiv:2407.21013), the terms are eq. 13 for a scalar field, eq. 17 for its
mask, eq. 22 for two fields, eq. 32 with spin and eq. 44 for clustering.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError, error_context
from ..runtime.resources import Resources
from ..sphere.cap import Cap
from ..sphere.parallel import PAGE_SIZE
from ..sphere.points import unit_vectors
from ..sphere.transform_cache import TransformCache
from .catalog_sums import (
    CatalogSums,
    cap_of,
    chunks,
    mix_bits,
    position_keys,
    sum_catalog,
    within_cap,
)
from .coverage import RandomsCoverage, check_completeness
from .fields import DENSITY_KINDS, SAMPLED_KINDS, Field
from .mask_cache import MaskCache
from .pixels import completeness_catalog
from .request import ordered_pair
from .results import Pair
from .sharing import Sharing
from .sources import Catalog, Sources
from .weighted_points import FittedField, WeightedPoints, fit_field

T = TypeVar("T")
#: Beyond this share of `SelfPairs.displaced`, two fields' sources are not the same ones.
MAX_DISPLACED = 0.2
#: The covariance of a wide footprint uses its masks up to this multipole.
KEPT_MASK_LMAX = 2048
#: The transforms are good to 1e-7 of the self-pairs, which may be this many times all other pairs.
MAX_SELF_PAIRS = 30
#: The effect of removing a mean is summed over about this many of a larger catalog's sources.
MEAN_SAMPLE = 100_000


def self_pair_term(products: FloatArray, spins: tuple[int, int]) -> FloatArray:
    """What pairs of a source with itself add to the coupled spectra at each l >= spin.

    `products` sums the outer products of the two fields' weighted components over shared
    sources. The result has the same shape, with E and B in place of components 1 and 2.
    """
    if spins[0] != spins[1]:
        return np.zeros_like(products)
    if not spins[0]:
        return products / (4 * np.pi)
    rotated = products[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    return (products + rotated) / (8 * np.pi)


@dataclass(frozen=True)
class SelfPairs:
    """The self-pair terms of a pair of fields: of the masks, and of each component (n_a, n_b).

    `displaced` is roughly the share of those terms that is wrong at lmax, because sources with one
    id or row are not at one position.
    """

    mask: float
    field: FloatArray
    n_sources: int
    n_randoms: int
    displaced: float


@dataclass(frozen=True, eq=False)
class FieldSet:
    """Fields that are measured together."""

    fields: Mapping[str, FittedField]
    sharing: Sharing
    resources: Resources
    cache: MaskCache

    @cached_property
    def transform_cache(self) -> TransformCache:
        """The cache of the transforms that pairs of fields have in common."""
        return TransformCache(self.resources.threads, self.resources.cap)

    @cached_property
    def mean_windows(self) -> dict[Hashable, FloatArray]:
        """The cache of the terms of removed means that pairs of fields have in common."""
        return {}

    @property
    def all_spins(self) -> dict[str, int]:
        return {name: field.spin for name, field in self.fields.items()}

    @property
    def slots(self) -> int:
        """The number of components of all the fields together."""
        return sum(field.n_components for field in self.fields.values())

    def of(self, pair: Pair) -> tuple[FittedField, FittedField]:
        return self.fields[pair[0]], self.fields[pair[1]]

    def spins(self, pair: Pair) -> tuple[int, int]:
        return self.fields[pair[0]].spin, self.fields[pair[1]].spin

    def ordered(self, first: str, second: str) -> Pair:
        """The pair of these fields, in the order in which it is measured."""
        return ordered_pair((first, second), list(self.fields), "pairs")

    def kept(self, key: Hashable, compute: Callable[[], T]) -> tuple[T, dict[Pair, float]]:
        """A result that depends only on the masks, and how each pair's masks have grown since.

        Randoms are scaled to their sources, so other sources change a mask by a factor. The
        second item holds the product of those factors for every pair.
        """
        now = {name: field.mask.scale for name, field in self.fields.items()}
        found, then = self.cache.get(key, lambda: (compute(), now))
        return found, {(a, b): now[a] * now[b] / (then[a] * then[b]) for a in now for b in now}

    def on_fixed_randoms(self, pair: Pair, x: WeightedPoints, y: WeightedPoints) -> bool:
        """Whether a pair's masked fields on these point sets are the same for any sources."""
        return all(
            points is not field.data and not (field.clustering and field.has_templates)
            for field, points in zip(self.of(pair), (x, y), strict=True)
        )

    def shorten_masks(self) -> None:
        """Free the masks' high multipoles once their spectra are known, if no field needs them."""
        fields, cap = self.fields.values(), self.resources.cap
        needed = {f.mask.catalog_sums.mask_key for f in fields if f.clustering or f.has_templates}
        for key in {f.mask.catalog_sums.mask_key for f in fields} - needed:
            if not cap.is_small:
                self.resources.alm_store.shorten(key, KEPT_MASK_LMAX, cap)

    def touch(self, first: WeightedPoints, second: WeightedPoints) -> bool:
        """Whether two point sets may share sources."""
        return (
            first.discrete and second.discrete and self.sharing.touch(first.catalog, second.catalog)
        )

    def common(
        self, first: WeightedPoints, second: WeightedPoints, size: int | None = None
    ) -> Iterator[tuple[Sources, Sources]]:
        """This rank's share of the sources in both point sets."""
        if self.touch(first, second):
            yield from self.sharing.common(first.catalog, second.catalog, size)

    def common_sample(
        self, pair: Pair, x: WeightedPoints, y: WeightedPoints, size: int
    ) -> Iterable[tuple[Sources, Sources, FloatArray | float]]:
        """As `common`, with the number of sources that each stands for in sums over modes.

        A mean is the same everywhere, so the small effect of its removal needs only a sample of
        a large catalog. Sources are drawn by their positions, in proportion to their weights.
        """
        plain = all(f.field.kind in SAMPLED_KINDS and not f.has_templates for f in self.of(pair))
        if not plain or min(x.catalog.size, y.catalog.size) < 2 * MEAN_SAMPLE:
            return ((p, q, 1.0) for p, q in self.common(x, y, size))
        if pair not in self._samples:
            parts, unit = [], x.catalog_sums.weight / MEAN_SAMPLE
            for p, q in self.common(x, y, PAGE_SIZE):
                draws = (mix_bits(position_keys(p)) >> np.uint64(11)).view(np.int64)
                drawn = np.flatnonzero(draws * (unit / 2**53) < p.weight)
                parts.append((p.take(drawn), q.take(drawn)))
            whole = [Sources.join(list(side)) for side in zip(*parts, strict=True)]
            self._samples[pair] = (
                [(whole[0], whole[1], np.maximum(unit / whole[0].weight, 1))] if parts else []
            )
        return self._samples[pair]

    @cached_property
    def _samples(self) -> dict[Pair, list[tuple[Sources, Sources, FloatArray]]]:
        return {}

    def noise_of_pixels(self, pair: Pair) -> Iterator[tuple[Sources, FloatArray]]:
        """This rank's pixels and the variance of their weighted values, if a pair's is known."""
        field = self.fields[pair[0]]
        if pair[0] == pair[1] and field.knows_variance:
            for part in chunks(field.data.catalog, self.resources):
                assert part.variance is not None
                yield part, part.weight**2 * part.variance

    def shared_point_sets(self, pair: Pair) -> list[tuple[WeightedPoints, WeightedPoints]]:
        """The point sets of two masked fields that may share sources."""
        a, b = self.of(pair)
        return [(x, y) for x in a.point_sets for y in b.point_sets if self.touch(x, y)]

    def _shared_sums(
        self, pair: Pair, x: WeightedPoints, y: WeightedPoints, lmax: int
    ) -> tuple[FloatArray, FloatArray]:
        """This rank's sums over the sources in both point sets.

        The first holds the products of the masked fields. The second holds the product of the
        masks' unscaled weights, the numbers of sources and of randoms, and their displacement.
        """
        a, b = self.of(pair)
        products, sums = np.zeros((a.n_components, b.n_components)), np.zeros(4)
        for p, q in self.common(x, y, PAGE_SIZE):
            if x in a.point_sets and y in b.point_sets:
                first = a.weighted(x, p)
                products += np.einsum(
                    "in,jn->ij", first, first if a is b and x is y else b.weighted(y, q)
                )
            if x is a.mask and y is b.mask:
                sums[0] += np.einsum("n,n", p.weight, q.weight)
            if (x is a.data) == (y is b.data):
                sums[1 if x is a.data else 2] += len(p)
            if p is not q and not np.array_equal(p.loc, q.loc):
                gaps = np.sum((unit_vectors(p.loc) - unit_vectors(q.loc)) ** 2, axis=1)
                sums[3] += np.minimum(gaps * lmax**2 / 4, 1).sum()
        return products, sums

    def self_pairs(self, pair: Pair, lmax: int) -> SelfPairs:
        """Sum the self-pair terms of two fields and of their masks over the shared sources."""
        a, b = self.of(pair)
        products, sums = np.zeros((a.n_components, b.n_components)), np.zeros(4)
        for x in dict.fromkeys((a.data, a.mask)):
            for y in dict.fromkeys((b.data, b.mask)):
                summed = partial(self._shared_sums, pair, x, y, lmax)
                if self.on_fixed_randoms(pair, x, y):
                    found, growth = self.kept(("self-pairs", pair), summed)
                    found = found[0] * growth[pair], found[1]
                else:
                    found = summed()
                products, sums = products + found[0], sums + found[1]
        for _, variance in self.noise_of_pixels(pair):
            products += np.eye(len(products)) * variance.sum()
        products, sums = self.resources.comm.sum(products), self.resources.comm.sum(sums)
        sums[0] *= a.mask.scale * b.mask.scale
        term = self_pair_term(products, self.spins(pair))
        displaced = float(sums[3] / max(sums[1] + sums[2], 1))
        if displaced > MAX_DISPLACED:
            raise CatclError(
                f"[{b.name}] id: the {sums[1] + sums[2]:.0f} sources that it shares with "
                f"[{a.name}], by id or by row, are not at the same positions in both. If they are "
                "different sources, leave id out, or keep them in separate files"
            )
        return SelfPairs(float(sums[0]) / (4 * np.pi), term, int(sums[1]), int(sums[2]), displaced)


def _points(
    fields: Mapping[str, Field], nside: int, resources: Resources, cache: MaskCache
) -> Iterator[tuple[str, WeightedPoints, WeightedPoints]]:
    """The name, the sources and the mask of each field, once they are checked."""
    sums: dict[str, CatalogSums] = {}
    coverages: dict[str, RandomsCoverage] = {}

    def summed(catalog: Catalog, option: str) -> WeightedPoints:
        if catalog.label not in sums:
            sums[catalog.label] = cache.of(
                [catalog], "sums", lambda: sum_catalog(catalog, resources)
            )
        if (count := sums[catalog.label].weighted) < 2:
            raise CatclError(f"{option}: {count} point(s) have weight; a spectrum needs 2")
        points = WeightedPoints(catalog, found := sums[catalog.label])
        other_pairs = found.weight * found.weight - found.squares
        if points.discrete and not found.squares <= MAX_SELF_PAIRS * other_pairs < np.inf:
            raise CatclError(
                f"{'random_weight' if option == 'randoms' else 'weight'}: one source holds over "
                "98% of the total weight, so the other pairs would be lost to rounding. Leave it "
                "out, or cap the weights, as in minimum(w, 1000)"
            )
        return points

    def expected(name: str, field: Field) -> WeightedPoints:
        if field.completeness is not None and field.randoms is None:
            split = partial(completeness_catalog, field.completeness, field.template_maps, nside)
            cache.add_mask(pixels := cache.get(("completeness", name), split))
            check_completeness(field.sources, field.completeness, resources)
            return summed(pixels, "completeness")
        if field.randoms is None or field.completeness is not None:
            raise CatclError("give either randoms or completeness, not both or neither")
        mask, label = summed(field.randoms, "randoms"), field.randoms.label
        if label not in coverages:
            count = partial(RandomsCoverage, field.randoms, resources)
            coverages[label] = cache.of([field.randoms], "coverage", count)
        coverages[label].check(field.sources, resources)
        return mask

    for name, field in fields.items():
        with error_context(f"[{name}]"):
            data = mask = summed(field.sources, "catalog")
            if field.kind in DENSITY_KINDS:
                mask = expected(name, field)
                mask = replace(mask, scale=data.total_weight / mask.total_weight)
        yield name, data, mask


def prepare(
    fields: Mapping[str, Field],
    sharing: Sharing,
    nside: int,
    resources: Resources,
    cache: MaskCache,
    any_cap: bool,
) -> FieldSet:
    """Check and fit each field, and find the cap that holds them all.

    `nside` is about the highest multipole of the fields. Completeness maps are split into pixels
    of at least that Nside. With `any_cap`, the cap of earlier sources serves if it holds these.
    """
    fitted = {}
    for name, data, mask in _points(fields, nside, resources, cache):
        with error_context(f"[{name}]"):
            fitted[name] = fit_field(name, fields[name], data, mask, resources, cache)
    point_sets = [point_set for field in fitted.values() for point_set in (field.data, field.mask)]
    spin = max(field.spin for field in fields.values())
    distinct = {each.catalog.label: (each.catalog, each.catalog_sums) for each in point_sets}
    new = [catalog for catalog, _ in distinct.values() if not cache.holds(catalog)]
    caps: list[Cap] = cache.get("caps", list)
    if not (caps and all(any_cap and within_cap(each, caps[0], resources) for each in new)):
        caps[:] = [cap_of(distinct.values(), spin, nside, resources)]
    keys = (key for field in fitted.values() for key in field.mask_keys)
    store = cache.alm_store(resources.alm_store, keys, caps[0])
    return FieldSet(fitted, sharing, replace(resources, cap=caps[0], alm_store=store), cache)
