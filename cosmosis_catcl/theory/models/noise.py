"""White noise in a field's auto-spectrum: a map's, or shot noise that is left or is not Poisson.

A constant N is added to the field's true spectra, EE and BB alike, and passes through the windows.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from ...arrays import FloatArray
from ..points import KeptPoints, rows_of
from ..tracers import Physics, Tracer
from .base import Model, Parameter, Values

SECTION = "noise"
AUTO_COMPONENTS = "00", "EE", "BB"


class WhiteNoise(Model):
    name = "white noise"
    kinds = ()
    parameters: tuple[Parameter, ...] = (
        Parameter(SECTION, "FIELD", "White noise in this field's auto-spectrum, in its units"),
    )

    def __init__(self, tracers: Sequence[Tracer], physics: Physics) -> None:
        self._bandpowers = physics.noise_bandpowers
        self.parameters = tuple(Parameter(SECTION, name) for name in self._bandpowers)

    def after_windows(self, bandpowers: FloatArray, values: Values) -> FloatArray:
        return bandpowers + sum(level * self._bandpowers[name] for name, level in values.items())


def noise_bandpowers(fields: Iterable[str], kept: Sequence[KeptPoints]) -> dict[str, FloatArray]:
    """What a noise of 1 adds to the points kept, for each field's name in lower case."""
    rows = rows_of(kept)
    found: dict[str, FloatArray] = {name.lower(): np.zeros(len(rows)) for name in fields}
    for part in kept:
        (a, b), windows = part.stored.pair, part.stored.windows
        windows = windows or {part.stored.component: np.ones((len(part.stored.ell), 1))}
        for true in AUTO_COMPONENTS:
            if a == b and true in windows:
                found[a.lower()][rows.searchsorted(part.rows)] += windows[true][part.points].sum(1)
    return found
