"""The cosmologies that a fit can ask for, as a unit cube.

Its axes are the varied parameters that change the cosmology, under whatever names. To find the
cosmology at a point, any modules that come before catcl_cosmology are run, as they are in a sample.
"""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np

from ...arrays import FloatArray
from ...config.block_layout import COSMOLOGY_KEYS as KEYS
from ...errors import CatclError
from ...theory.emulator.residuals import REVISION
from ...theory.emulator.training import Space
from ...theory.models import Key
from ...theory.parameters import CosmologicalParameters, Method, canonical
from ...theory.universe import SampleError
from ..parameters import Parameters

Values = Mapping[Key, float]
#: Runs the modules before catcl_cosmology. Gives the parameters after them, or None if rejected.
Earlier = Callable[[Values], Values | None]

#: The prior probability that may lie beyond each end of a range: 5 sigma of a Gaussian.
_TAIL = 3e-7


def read_cosmology(values: Values) -> dict[str, float]:
    """The parameters of the cosmology, by the names that `canonical` takes."""
    return {key[1]: float(values[key]) for key in KEYS if key in values}


def _limits(parameter: Any) -> tuple[float, float]:
    """The range in the values file, less any part that the prior rules out."""
    low, high = parameter.limits
    with contextlib.suppress(ValueError, ArithmeticError, RuntimeError, NotImplementedError):
        a, b = (float(parameter.denormalize_from_prior(q)) for q in (_TAIL, 1 - _TAIL))
        if a < b:
            low, high = max(low, a - (b - a) / 100), min(high, b + (b - a) / 100)
    return float(low), float(high)


class Ranges:
    """The ranges of `parameters`, as catcl_cosmology sees them after any `earlier` modules.

    Attributes:
        limits: Those of each axis, by (section, name).
    """

    def __init__(self, parameters: Parameters, method: Method, earlier: Earlier | None) -> None:
        self._method, self._earlier, self._start = method, earlier, parameters.start
        self._typed = [key[1] for key in parameters.start if key in KEYS]
        self.limits = {
            key: _limits(parameter)
            for key, parameter in sorted(parameters.varied.items())
            if key in KEYS or self._earlier
        }
        if self._earlier:
            trials = self._trials(3)
            self.limits = {k: v for k, v in self.limits.items() if self._matters(k, trials)}
        self.others = [key for key in self.limits if key not in KEYS]
        self._bounds = self._bounds_after()
        self._wider: dict[str, str] | None = None

    def _trials(self, count: int) -> FloatArray:
        """Points near the centre that do not depend on the start, nor on a library's version."""
        steps = np.outer(np.arange(count), np.sqrt(np.arange(len(self.limits)) + 2.5))
        return 0.3 + 0.4 * ((0.5 + steps) % 1)

    def _values(self, x: FloatArray) -> dict[Key, float]:
        pairs = zip(self.limits.items(), x, strict=True)
        return self._start | {key: float((1 - u) * a + u * b) for (key, (a, b)), u in pairs}

    def _after(self, values: Values) -> Values | None:
        return self._earlier(values) if self._earlier else values

    def _matters(self, key: Key, trials: FloatArray) -> bool:
        if key in KEYS:
            return True
        low, high = self.limits[key]
        for values in (self._start, *map(self._values, trials)):
            moved = (values | {key: (1 - u) * low + u * high} for u in (0.1, 0.4, 0.6, 0.9))
            seen = [read_cosmology(b) for b in map(self._after, moved) if b is not None]
            if any(raw != seen[0] for raw in seen):
                return True
        return False

    def read(self, values: Values) -> dict[str, float]:
        """What `read_cosmology` gives, and any other axis as ``section--name``."""
        others = {"--".join(key): float(values[key]) for key in self.others if key in values}
        return read_cosmology(values) | others

    def _bounds_after(self) -> dict[str, tuple[float, float]]:
        """The range of each value that `read` gives. One that is derived from the axes has none."""
        points = [self._start, *map(self._values, self._trials(4))]
        seen = [(v, self.read(b)) for v in points if (b := self._after(v)) is not None]
        if not seen:
            raise CatclError("an earlier module rejects the start, and the centre of the ranges")
        bounds = {}
        for name, first in seen[0][1].items():
            same = all(raw.get(name) == first for _, raw in seen)
            bounds[name] = (first, first) if same else (-np.inf, np.inf)
        for key, (low, high) in self.limits.items():
            name, margin = key[1] if key in KEYS else "--".join(key), 1e-9 * (high - low)
            if all(abs(raw.get(name, np.inf) - values[key]) <= margin for values, raw in seen):
                bounds[name] = low - margin, high + margin
        # A derived constant, such as a curvature of zero, may differ by rounding.
        return {
            n: (a - 1e-15 - 1e-12 * abs(a), b + 1e-15 + 1e-12 * abs(b))
            for n, (a, b) in bounds.items()
        }

    def cover(self, raw: Mapping[str, float]) -> bool:
        """Whether the values that `read` gave are in the ranges, and the fixed ones as typed."""
        bounds = self._bounds
        return raw.keys() == bounds.keys() and all(
            bounds[name][0] <= value <= bounds[name][1] for name, value in raw.items()
        )

    def cosmology(self, x: FloatArray) -> CosmologicalParameters | None:
        """The cosmology at a point of the unit cube, or None if such a sample is rejected."""
        if (after := self._after(self._values(x))) is None:
            return None
        try:
            return canonical(read_cosmology(after), self._method, self._typed)
        except SampleError:
            return None

    @property
    def space(self) -> Space:
        start = [(self._start[key] - a) / (b - a) for key, (a, b) in self.limits.items()]
        return Space(np.clip(start, 0, 1), self.cosmology)

    def adopt(self, settings: Mapping[str, str]) -> bool:
        """Take another emulator's `settings` for these, if they differ only by wider ranges."""
        own, names = self.settings(), {"--".join(key) for key in (*KEYS, *self.others)}

        def holds(name: str) -> bool:
            wide, narrow = ([*map(float, one[name].split(" to "))] for one in (settings, own))
            return wide[0] <= narrow[0] and narrow[-1] <= wide[-1]

        if own.keys() != settings.keys() or not all(
            own[name] == settings[name] or (name in names and holds(name)) for name in own
        ):
            return False
        self._wider = dict(settings)
        return True

    def settings(self) -> dict[str, str]:
        """All that an emulator of these ranges depends on, each by a label for messages."""
        if self._wider:
            return self._wider
        by_class = self._method.transfer_function == "boltzmann_class"
        libraries = "cosmosis-catcl", "camb", "pyccl", *(["classy"] if by_class else [])
        found = {f"the version of {name}": version(name) for name in libraries}
        found["the revision of the baselines"] = str(REVISION)
        found |= {name: str(value) for name, value in asdict(self._method).items() if value}
        fixed = {key: value for key, value in self._start.items() if key in KEYS}
        found |= {"--".join(key): f"{value:.12g}" for key, value in fixed.items()}
        found |= {"--".join(k): f"{a:.9g} to {b:.9g}" for k, (a, b) in self.limits.items()}
        for number, x in enumerate(self._trials(3) if self._earlier else (), 1):
            after = self._after(self._values(x))
            for name, value in read_cosmology(after).items() if after is not None else ():
                found[f"{name} after the earlier modules, at trial {number}"] = f"{value:.7g}"
        return found
