"""A field as weighted points, with its mean and templates fitted.

Every kind of field is one or two sets of points:

    kind          masked field                  mask
    sampled, map  w f at the sources            w
    momentum      w f at the sources            alpha w of the randoms or the completeness map
    clustering    w, less the mask              the same

Modes are fitted and removed on the point set whose weights multiply the signal, `carrier`: the mask
for clustering, and the sources otherwise. The amplitudes a solve the weighted normal equations,
(sum of w T_k . T_l) a_l = sum of w T_k . f. See "Fields" in docs/method.md.

In Wolz, Alonso & Nicola (arXiv:2407.21013), a sampled field is eqs. 7 and 8, or 29 with spin.
Clustering is eqs. 41 to 43, with alpha from eq. 40 for randoms and from eq. 45 for a map.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..errors import CatclError
from ..runtime.resources import Resources
from ..sphere.alm import alm_size, filtered
from ..sphere.cap import SPHERE
from ..sphere.grid import as_spin_2, scalar_lmax
from .catalog_sums import CatalogSums, chunks, pages, total, transform
from .fields import Field
from .mask_cache import MaskCache
from .pixels import PixelCatalog, pixel_window
from .sources import Catalog, Sources

#: Least eigenvalue of the templates' correlation matrix at which they count as independent.
DEGENERATE = 1e-10
#: With more points than this times lmax^2, transforming them costs more than transforming a grid.
POINTS_PER_MODE = 4


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    """Points whose weights are `scale` times the catalog's."""

    catalog: Catalog
    catalog_sums: CatalogSums
    scale: float = 1.0

    @property
    def discrete(self) -> bool:
        """Whether the points are sources, which pair with themselves, and not pixels."""
        return not isinstance(self.catalog, PixelCatalog)

    @property
    def total_weight(self) -> float:
        return self.scale * self.catalog_sums.weight

    def weights(self, part: Sources) -> FloatArray:
        return part.weight if self.scale == 1 else self.scale * part.weight

    def ensure_alm(self, lmax: int, resources: Resources) -> None:
        """Transform the weights, unless the store already holds the transform of this mask."""
        parts = chunks(self.catalog, resources)
        resources.alm_store.ensure_alm(
            self.catalog_sums.mask_key,
            lmax,
            resources.cap,
            lambda: transform(parts, lambda part: part.weight[None], 0, lmax, resources),
        )

    def fetch(self, key: str, lmax: int, resources: Resources) -> ComplexArray:
        """Fetch a stored transform of the catalog, and apply the scale and any pixel window."""
        alm = resources.alm_store.fetch(key, lmax, resources.cap)
        if isinstance(self.catalog, PixelCatalog) and self.catalog.spin is None:
            return filtered(alm, self.scale * pixel_window(self.catalog.nside, lmax), resources.cap)
        return alm if self.scale == 1 else self.scale * alm

    def alm(self, lmax: int, resources: Resources) -> ComplexArray:
        """Coefficients (1, n_alm) of the weights, once `ensure_alm` has stored them."""
        return self.fetch(self.catalog_sums.mask_key, lmax, resources)


@dataclass(frozen=True, eq=False)
class FittedField:
    """A field's sources and mask as weighted points, and the modes removed from it.

    Attributes:
        amplitudes: The fitted amplitudes of the means, then of the templates.
        basis: The matrix from `templates` to `modes`, which are orthonormal under the weights.
    """

    name: str
    field: Field
    data: WeightedPoints
    mask: WeightedPoints
    amplitudes: FloatArray
    basis: FloatArray

    @property
    def spin(self) -> int:
        return self.field.spin

    @property
    def n_components(self) -> int:
        return 2 if self.spin else 1

    @property
    def n_modes(self) -> int:
        return len(self.amplitudes)

    @property
    def clustering(self) -> bool:
        return self.field.kind == "clustering"

    @property
    def carrier(self) -> WeightedPoints:
        """The point set whose weights multiply the signal, and on which the modes are fitted."""
        return self.mask if self.clustering else self.data

    @property
    def point_sets(self) -> tuple[WeightedPoints, ...]:
        """The point sets on which the masked field is not zero."""
        return (self.data, self.mask) if self.clustering else (self.data,)

    def beam(self, lmax: int) -> FloatArray:
        """The response to each multipole. A map with no beam holds none from 3 Nside on."""
        beam = self.field.beam
        if beam is None:
            pixels = self.data.catalog
            beam = np.ones(3 * pixels.nside if isinstance(pixels, PixelCatalog) else lmax + 1)
        return np.pad(beam[: lmax + 1], (0, max(lmax + 1 - len(beam), 0)))

    def templates(self, part: Sources) -> FloatArray:
        """The means' and the user's templates at these points: (n_modes, n_components, n)."""
        n = self.n_components
        means = np.eye(n)[: n if self.field.subtract_mean else 0]
        constant = np.broadcast_to(means[..., None], (*means.shape, len(part)))
        return constant if part.templates is None else np.concatenate([constant, part.templates])

    def modes(self, part: Sources) -> FloatArray:
        """The orthonormal combinations of `templates`."""
        return np.tensordot(self.basis, self.templates(part), axes=1)

    def weighted(self, point_set: WeightedPoints, part: Sources) -> FloatArray:
        """The masked field on part of a point set, modes removed: (n_components, n)."""
        values = part.values
        if self.clustering:
            values = np.full((1, 1), 1.0 if point_set is self.data else -1.0)
        if point_set is self.carrier and self.n_modes and not self.has_templates:
            values = values - self.amplitudes[:, None]
            if not self.clustering:
                return np.multiply(values, point_set.weights(part), out=values)
        elif point_set is self.carrier and self.amplitudes.any():
            values = values - np.einsum("k,kcn->cn", self.amplitudes, self.templates(part))
        return values * point_set.weights(part)

    @property
    def has_templates(self) -> bool:
        """Whether any mode is removed beside the means."""
        return self.n_modes > self.n_components * self.field.subtract_mean

    @property
    def knows_variance(self) -> bool:
        """Whether it is a map whose noise is given, and is removed as self-pairs are."""
        return getattr(self.data.catalog, "variance", None) is not None

    @property
    def mask_keys(self) -> tuple[str, str]:
        """How the keys of the transforms of the mask, and of the templates on it, begin."""
        return self.mask.catalog_sums.mask_key, f"{self.mask.catalog_sums.label}-template"

    def _key(self, label: str, what: str) -> str:
        return f"{label}-{what}-spin{self.spin}-mean{self.field.subtract_mean:d}"

    @property
    def _values_key(self) -> str:
        return self._key(self.data.catalog.label, "values")

    def _template_key(self, k: int) -> str:
        if k == 0 and self.field.subtract_mean:  # It depends only on positions and weights.
            return self.carrier.catalog_sums.mask_key + f"-mean-spin{self.spin}" * bool(self.spin)
        return self._key(self.carrier.catalog_sums.label, f"template{k}")

    def _is_second_mean(self, k: int) -> bool:
        """That template is the first one turned, so its (E, B) are the first one's (-B, E)."""
        return k == 1 and self.field.subtract_mean and self.spin > 0

    def _template_alm(self, k: int, factor: float, lmax: int, resources: Resources) -> ComplexArray:
        if self._is_second_mean(k):
            return self._template_alm(0, factor, lmax, resources)[::-1] * [[-1], [1]]
        scaled = replace(self.carrier, scale=factor * self.carrier.scale)
        return scaled.fetch(self._template_key(k), lmax, resources)

    def ensure_mode_alms(self, lmax: int, resources: Resources) -> None:
        """Transform each template, times the carrier's weights."""
        for k in range(self.n_modes):

            def values(part: Sources, k: int = k) -> FloatArray:
                return self.templates(part)[k] * part.weight

            if k == 0 and self.field.subtract_mean and self.spin == 2:
                self._ensure_mean_shear_alm(lmax, resources)
            if not self._is_second_mean(k):
                self._ensure_alm(self._template_key(k), values, lmax, resources)

    def _ensure_mean_shear_alm(self, lmax: int, resources: Resources) -> None:
        """Take the mean's transform from the mask's, where that saves a pass over many sources."""
        sums, store = self.carrier.catalog_sums, resources.alm_store
        end = scalar_lmax(lmax, sums.pole_distance)
        if resources.cap == SPHERE and POINTS_PER_MODE * end**2 < self.carrier.catalog.size:
            self.carrier.ensure_alm(end, resources)
            mask = store.fetch(sums.mask_key, end, SPHERE)
            convert = partial(as_spin_2, mask, lmax, resources.threads)
            store.ensure_alm(self._template_key(0), lmax, SPHERE, convert)

    def _ensure_alm(
        self, key: str, values: Callable[[Sources], FloatArray], lmax: int, resources: Resources
    ) -> None:
        parts = chunks(self.carrier.catalog, resources)
        resources.alm_store.ensure_alm(
            key, lmax, resources.cap, lambda: transform(parts, values, self.spin, lmax, resources)
        )

    def combination(self, factors: FloatArray, lmax: int, resources: Resources) -> ComplexArray:
        """Coefficients of the sum of `factors` times weighted templates."""
        terms = (self._template_alm(k, each, lmax, resources) for k, each in enumerate(factors))
        return reduce(np.add, terms) if len(factors) else np.zeros((), complex)

    def mode_alm(self, lmax: int, resources: Resources) -> ComplexArray:
        """Coefficients (n_modes, n_components, n_alm) of the weighted `modes`."""
        alm = [self.combination(row, lmax, resources) for row in self.basis]
        return np.array(alm, complex).reshape(
            self.n_modes, self.n_components, alm_size(lmax, resources.cap)
        )

    def ensure_alm(self, lmax: int, resources: Resources) -> None:
        """Transform what `alm` needs."""
        if self.clustering:
            self.ensure_mode_alms(lmax, resources)
            self.mask.ensure_alm(lmax, resources)
            self.data.ensure_alm(lmax, resources)
        else:
            values = partial(self.weighted, self.data)
            self._ensure_alm(self._values_key, values, lmax, resources)

    def alm(self, lmax: int, resources: Resources) -> ComplexArray:
        """Coefficients (n_components, n_alm) of the masked field, modes removed."""
        if not self.clustering:
            return resources.alm_store.fetch(self._values_key, lmax, resources.cap)
        alm, factors = self.data.alm(lmax, resources), self.amplitudes.copy()
        if not self.field.subtract_mean:
            alm = alm - self.mask.alm(lmax, resources)
            return alm - self.combination(factors, lmax, resources)
        factors[0] += 1  # the mean's template is the mask itself
        found = self.combination(-factors, lmax, resources)  # a new array, since it is scaled
        found += alm
        return found


def fit_field(
    name: str,
    field: Field,
    data: WeightedPoints,
    mask: WeightedPoints,
    resources: Resources,
    cache: MaskCache,
) -> FittedField:
    """Fit the field's mean and templates by least squares, weighted as the field is."""
    unfitted = FittedField(name, field, data, mask, np.zeros(0), np.zeros((0, 0)))
    counts = {
        len(unfitted.templates(point_set.catalog.read(0, 0))) for point_set in unfitted.point_sets
    }
    if len(counts) > 1:
        raise CatclError("templates: the sources and the mask must have the same ones")
    n = counts.pop()
    if not n:
        return unfitted

    def normal_equations(point_set: WeightedPoints, part: Sources) -> FloatArray:
        if part.templates is None and not unfitted.clustering:  # only the means
            weighted = np.einsum("cn,n->c", part.values, part.weight)
            return np.vstack([np.eye(n) * part.weight.sum(), weighted])
        templates = unfitted.templates(part)
        weight = point_set.weights(part) * (point_set is unfitted.carrier)
        sides = np.concatenate([templates * weight, unfitted.weighted(point_set, part)[None]])
        return np.tensordot(sides, templates, axes=([1, 2], [1, 2]))

    def summed(point_set: WeightedPoints) -> FloatArray:
        parts = pages(point_set.catalog, resources)
        return total((normal_equations(point_set, page) for page in parts), (n + 1, n), resources)

    sums = summed(data)
    if unfitted.clustering:
        on_mask, scale = cache.get(("normal equations", name), lambda: (summed(mask), mask.scale))
        sums += on_mask * (mask.scale / scale)
    norm = np.sqrt(np.diag(sums))
    norm[norm == 0] = 1
    values, vectors = np.linalg.eigh(sums[:n] / np.outer(norm, norm))
    if values[0] < DEGENERATE:
        names = np.array(mode_names(field, n))[np.abs(vectors[:, 0]) > 1e-3]
        raise CatclError(
            f"templates: degenerate on this footprint: a combination of {', '.join(names)} is "
            "zero everywhere; leave one out"
        )
    if n >= data.catalog_sums.weighted * unfitted.n_components:
        raise CatclError(
            f"templates: {n} modes would take all that {data.catalog.size} sources hold"
        )
    basis = (vectors / np.sqrt(values)).T / norm
    return replace(unfitted, amplitudes=basis.T @ (basis @ sums[n]), basis=basis)


def mode_names(field: Field, count: int) -> list[str]:
    """A name for each of a field's `count` amplitudes."""
    means = (["mean_1", "mean_2"] if field.spin else ["mean"]) if field.subtract_mean else []
    return means + [f"template_{k + 1}" for k in range(count - len(means))]
