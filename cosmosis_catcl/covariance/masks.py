"""The fields' masks as maps, which multiply low multipoles exactly."""

from collections.abc import Sequence

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..estimator.weighted_points import FittedField
from ..sphere.alm import filtered, from_real, to_real
from ..sphere.grid import Grid
from .bands import Bands

#: Vectors transformed at a time.
BATCH = 16
#: Rings are left out while they hold less than this share of every mask's square.
EMPTY = 1e-5


class Masks:
    """The masks over their rms `scale`, on the rings of a grid that couples `lmax` to `reach`.

    The multipoles that couple nothing fade out by `limit`. A sharp end would ring over the sphere.
    """

    def __init__(self, lmax: int, reach: int, bands: Bands) -> None:
        self.lmax, self.reach, self.limit = lmax, reach, 9 * (lmax + reach) // 8 + 1
        self._resources = resources = bands.field_set.resources
        self.grid = Grid(lmax + reach + self.limit, resources.threads)
        self.scale, alm = {}, {}
        for name, field in bands.field_set.fields.items():
            field.mask.ensure_alm(self.limit, resources)
            self.scale[name] = bands.footprints[name].mean_square ** 0.5
            alm[name] = field.mask.alm(self.limit, resources) / self.scale[name]
        self.grid = self.grid.covering(map(self.draw, alm.values()), EMPTY)
        self.maps = {name: self.draw(each) for name, each in alm.items()}

    def draw(self, alm: ComplexArray) -> FloatArray:
        """The map of weights that have these coefficients to `limit`."""
        end = self.lmax + self.reach
        fade = np.cos(np.interp(np.arange(self.limit + 1), [end, self.limit + 1], [0, np.pi / 2]))
        return self.grid.synthesize(filtered(alm, fade**2).astype(np.complex64), 0)

    def modes(self, field: FittedField) -> FloatArray:
        """A field's weighted modes (k, component, mode to `reach`)."""
        field.ensure_mode_alms(self.reach, self._resources)
        return to_real(field.mode_alm(self.reach, self._resources))

    def multiply(
        self, vectors: FloatArray, spin: int, by: Sequence[FloatArray], *, project: bool = False
    ) -> list[FloatArray]:
        """Vectors, taken as E, times each map: (component, vector, mode to `reach`).

        With `project`, the last axis is their product with each of the vectors instead.
        """
        lmax, size = (self.lmax, len(vectors)) if project else (self.reach, (self.reach + 1) ** 2)
        found: list[FloatArray] = [
            np.empty((2 if spin else 1, len(vectors), size), np.float32) for _ in by
        ]
        for start in range(0, len(vectors), BATCH):
            batch = slice(start, start + BATCH)
            maps = self.grid.synthesize(from_real(vectors[batch])[:, None], spin)
            for out, factor in zip(found, by, strict=True):
                modes = to_real(self.grid.analyze(maps * factor, spin, lmax)).swapaxes(0, 1)
                out[:, batch] = np.tensordot(modes, vectors, (2, 1)) if project else modes
        return found
