"""Photo-z errors: n(z) becomes n(mean + (z - bias - mean) / width), renormalised."""

from dataclasses import replace

from ..radial import Redshifts
from ..tracers import Tracer
from .base import Model, Parameter, Values


def _parameters(section: str) -> tuple[Parameter, ...]:
    return (
        Parameter(section, "bias_{}", "Shift of bin i, counted from 1: n(z - bias)", 0),
        Parameter(section, "width_{}", "Stretch of bin i about its mean; 1 leaves it alone", 1),
    )


class _PhotoZ(Model):
    name = "photo-z errors"

    def redshifts(self, tracer: Tracer, redshifts: Redshifts, values: Values) -> Redshifts:
        return replace(redshifts, shift=values["bias_{}"], width=values["width_{}"])


class SourcePhotoZ(_PhotoZ):
    kinds = ("shear",)
    parameters = _parameters("wl_photoz_errors")


class LensPhotoZ(_PhotoZ):
    kinds = ("clustering",)
    parameters = _parameters("lens_photoz_errors")
