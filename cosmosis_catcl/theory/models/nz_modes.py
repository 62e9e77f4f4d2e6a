"""Modes of the n(z): n(z) becomes n(z) + sum over modes of u U(z), renormalised and never clipped.

They act before any shift or stretch. Bins and modes count from 0, as in the standard library's
photoz_uz module.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache

from ...errors import CatclError, warn
from ..radial import Distribution, Redshifts
from ..tracers import Physics, Tracer
from ..universe import SampleError
from .base import Key, Model, Parameter, Values


class _NzModes(Model):
    name = "n(z) modes"
    option: str

    def __init__(self, tracers: Sequence[Tracer], physics: Physics) -> None:
        self._modes = physics.nz_modes.get(self.kinds[0])
        self._declared = self.parameters[0]
        self._changed = lru_cache(4 * len(tracers))(self._add_modes)

    def keys(self, tracer: Tracer) -> dict[str, Key]:
        if self._modes is None:
            return {}
        # A file may say that its amplitudes are shared by the bins, or are not, against the custom.
        per_bin = self._modes.per_bin
        if per_bin is None:
            per_bin = self._declared.name.count("{}") == 2
        prefix = f"u_{tracer.index - 1}_" if per_bin else "u_"
        return {str(j): (self._declared.section, f"{prefix}{j}") for j in range(self._modes.count)}

    def declares(self, key: Key) -> bool:
        return any(replace(self._declared, name=name).matches(key) for name in ("u_{}", "u_{}_{}"))

    def check(self, present: Collection[Key]) -> None:
        section, named = self._declared.section, [key for key in present if self.declares(key)]
        if named and self._modes is None:
            raise CatclError(
                f"[{section}] {named[0][1]} is the amplitude of an n(z) mode; name the file of "
                f"modes with {self.option}, or set block_nz = T if an earlier module applies them"
            )
        if self._modes is not None and not named:
            warn(f"{self.option} has no effect: the values file has no [{section}] amplitudes")

    def redshifts(self, tracer: Tracer, redshifts: Redshifts, values: Values) -> Redshifts:
        assert self._modes is not None
        amplitudes = tuple(values.get(str(j), 0.0) for j in range(self._modes.count))
        changed = self._changed(tracer, redshifts.distribution, amplitudes)
        return replace(redshifts, distribution=changed)

    def _add_modes(
        self, tracer: Tracer, base: Distribution, amplitudes: tuple[float, ...]
    ) -> Distribution:
        assert self._modes is not None
        change = self._modes.change(tracer.index - 1, base.z, amplitudes)
        if not change.any():
            return base
        try:
            return Distribution(base.z, base.n + change)
        except CatclError as error:
            raise SampleError(f"{tracer.name}, with these n(z) modes: {error}") from None


class SourceNzModes(_NzModes):
    kinds = ("shear",)
    option = "source_nz_modes"
    parameters = (
        Parameter("source_photoz_u", "u_{}", "Amplitude of n(z) mode i, from 0, in all bins", 0),
    )


class LensNzModes(_NzModes):
    kinds = ("clustering",)
    option = "lens_nz_modes"
    parameters = (
        Parameter("lens_photoz_u", "u_{}_{}", "Amplitude in bin i of n(z) mode j, both from 0", 0),
    )
