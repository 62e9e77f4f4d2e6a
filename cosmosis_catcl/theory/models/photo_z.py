"""Photo-z errors: n(z) becomes n(mean + (z - bias - mean) / width), renormalised.

With a covariance C of the sources' shifts, the parameters are unit normals u, and bias = L u, where
L is the lower Cholesky factor of C.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from ...errors import CatclError, warn
from ..radial import Redshifts
from ..tracers import PHOTOZ_SECTION, Physics, Tracer
from .base import Key, Model, Parameter, Values

_UNCORRELATED = Parameter(
    PHOTOZ_SECTION, "uncorr_bias_{}", "With photoz_covariance C: bias = chol(C) times these", 0
)


def _parameters(section: str) -> tuple[Parameter, Parameter]:
    return (
        Parameter(section, "bias_{}", "Shift of bin i, counted from 1: n(z - bias)", 0),
        Parameter(section, "width_{}", "Stretch of bin i about its mean; 1 leaves it alone", 1),
    )


class _PhotoZ(Model):
    name = "photo-z errors"

    def redshifts(self, tracer: Tracer, redshifts: Redshifts, values: Values) -> Redshifts:
        return replace(redshifts, shift=self._shift(tracer, values), width=values["width_{}"])

    def _shift(self, tracer: Tracer, values: Values) -> float:
        return values["bias_{}"]


class SourcePhotoZ(_PhotoZ):
    kinds = ("shear",)
    parameters: tuple[Parameter, ...] = (*_parameters(PHOTOZ_SECTION), _UNCORRELATED)

    def __init__(self, tracers: Sequence[Tracer], physics: Physics) -> None:
        self._section, self._cholesky = physics.photoz_section, physics.photoz_cholesky
        self._bias, width = _parameters(self._section)
        self._shifts = [self._bias]
        if self._cholesky is not None:
            self._shifts = [
                replace(_UNCORRELATED, section=self._section, name=_UNCORRELATED.name.format(i + 1))
                for i in range(len(self._cholesky))
            ]
        self.parameters = (*self._shifts, width)

    def check(self, present: Collection[Key]) -> None:
        correlated = self._cholesky is not None
        if correlated and (shifts := [key[1] for key in present if self._bias.matches(key)]):
            raise CatclError(
                f"[{self._section}] has {shifts[0]}, but with photoz_covariance the shifts follow "
                "from uncorr_bias_1, uncorr_bias_2, ...; remove one or the other"
            )
        expected = self._shifts if correlated else self.parameters
        found = any(parameter.matches(key) for parameter in expected for key in present)
        if not found and (correlated or self._section != PHOTOZ_SECTION):
            warn(
                f"{'photoz_covariance' if correlated else 'photoz_section'} has no effect: "
                f"[{self._section}] has no {expected[0].name.format(1)}, so no n(z) is shifted"
            )

    def _shift(self, tracer: Tracer, values: Values) -> float:
        if self._cholesky is None:
            return values["bias_{}"]
        return float(self._cholesky[tracer.index - 1] @ [values[p.name] for p in self._shifts])


class LensPhotoZ(_PhotoZ):
    kinds = ("clustering",)
    parameters = _parameters("lens_photoz_errors")
