"""Fields: what is measured, and where."""

from dataclasses import dataclass

from ..arrays import FloatArray
from ..sphere.skymap import SkyMap
from .sources import Catalog

#: Kinds whose values are samples of a field at the sources, with the spin that each implies.
SAMPLED_KINDS = {"sampled": None, "shear": 2, "proper_motion": 1, "dispersion_measure": 0}
#: Kinds weighted by the density of their sources. Randoms or a completeness map are the mask.
DENSITY_KINDS = ("clustering", "momentum")


@dataclass(frozen=True, eq=False)
class Field:
    """One field, ready to be measured.

    Attributes:
        kind: One of `SAMPLED_KINDS` or `DENSITY_KINDS`, or ``map``.
        sources: The sources; for a map, its unmasked pixels (see `pixels.PixelCatalog`).
        randoms: The mask of a density kind, unless `completeness` is.
        completeness: A one-component map, not negative.
        template_maps: For clustering against `completeness`: the maps whose values at the
            sources are `sources`' templates, in the same order.
        subtract_mean: Remove the weighted mean of each component and correct for that. For
            clustering, this is the correction for the integral constraint.
        beam: b_l from l = 0, zero beyond its end; None for no beam.
    """

    kind: str
    spin: int
    sources: Catalog
    randoms: Catalog | None = None
    completeness: SkyMap | None = None
    template_maps: tuple[SkyMap, ...] = ()
    subtract_mean: bool = False
    beam: FloatArray | None = None
