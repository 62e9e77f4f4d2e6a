"""The cosmologies that a pipeline can ask catcl_cosmology for, as a unit cube.

Its axes are the varied parameters that change the cosmology, under whatever names. To find the
cosmology at a point, the modules that come before catcl_cosmology are run, as they are in a sample.
"""

import contextlib
import io
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from cosmosis import LikelihoodPipeline
from cosmosis.datablock import DataBlock

from ..arrays import FloatArray
from ..config.modules import MODULES
from ..errors import CatclError
from ..theory.emulator.residuals import REVISION
from ..theory.emulator.training import Space
from ..theory.parameters import CosmologicalParameters, Method, canonical
from ..theory.universe import SampleError
from .samples import read_number
from .values import KEYS, read_cosmology

#: The prior probability that may lie beyond each end of a range: 5 sigma of a Gaussian.
_TAIL = 3e-7


def _limits(parameter: Any) -> tuple[float, float]:
    """The range in the values file, less any part that the prior rules out."""
    low, high = parameter.limits
    with contextlib.suppress(ValueError, ArithmeticError, RuntimeError, NotImplementedError):
        a, b = (float(parameter.denormalize_from_prior(q)) for q in (_TAIL, 1 - _TAIL))
        if a < b:
            low, high = max(low, a - (b - a) / 100), min(high, b + (b - a) / 100)
    return float(low), float(high)


class Ranges:
    """The ranges of `pipeline`, as its `module` sees them.

    Attributes:
        limits: Those of each axis, by (section, name).
    """

    def __init__(self, pipeline: LikelihoodPipeline, module: str, method: Method) -> None:
        self._method = method
        earlier = pipeline.modules[: [item.name for item in pipeline.modules].index(module)]
        self._earlier = [m for m in earlier if Path(getattr(m, "filename", "")).name not in MODULES]
        parameters = {(p.section.lower(), p.name.lower()): p for p in pipeline.parameters}
        self._start = {key: parameter.start for key, parameter in parameters.items()}
        self._typed = [key[1] for key in parameters if key in KEYS]
        self.limits = {
            key: _limits(parameter)
            for key, parameter in sorted(parameters.items())
            if parameter.is_varied() and (key in KEYS or self._earlier)
        }
        if self._earlier:
            trials = self._trials(3)
            self.limits = {k: v for k, v in self.limits.items() if self._matters(k, trials)}
        self._others = [key for key in self.limits if key not in KEYS]
        self._bounds = self._bounds_in_block()

    def _trials(self, count: int) -> FloatArray:
        """Points near the centre that do not depend on the start, nor on a library's version."""
        steps = np.outer(np.arange(count), np.sqrt(np.arange(len(self.limits)) + 2.5))
        return 0.3 + 0.4 * ((0.5 + steps) % 1)

    def _values(self, x: FloatArray) -> dict[tuple[str, str], float]:
        pairs = zip(self.limits.items(), x, strict=True)
        return self._start | {key: float((1 - u) * a + u * b) for (key, (a, b)), u in pairs}

    def _block(self, values: Mapping[tuple[str, str], float]) -> DataBlock | None:
        """The block as catcl_cosmology would get it, or None if an earlier module rejects it."""
        block = DataBlock()
        for key, value in values.items():
            block[key] = value
        text = io.StringIO()
        with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
            try:
                return None if any(module.execute(block) for module in self._earlier) else block
            except Exception:  # CosmoSIS also takes this for a rejected sample.
                return None

    def _matters(self, key: tuple[str, str], trials: FloatArray) -> bool:
        if key in KEYS:
            return True
        low, high = self.limits[key]
        for values in (self._start, *map(self._values, trials)):
            moved = (values | {key: (1 - u) * low + u * high} for u in (0.1, 0.4, 0.6, 0.9))
            seen = [read_cosmology(b) for b in map(self._block, moved) if b is not None]
            if any(raw != seen[0] for raw in seen):
                return True
        return False

    def read(self, block: DataBlock) -> dict[str, float]:
        """What `read_cosmology` gives, and any other axis as ``section--name``."""
        others = {"--".join(k): read_number(block, *k) for k in self._others if block.has_value(*k)}
        return read_cosmology(block) | others

    def _bounds_in_block(self) -> dict[str, tuple[float, float]]:
        """The range of each value that `read` gives. One that is derived from the axes has none."""
        points = [self._start, *map(self._values, self._trials(4))]
        seen = [(v, self.read(b)) for v in points if (b := self._block(v)) is not None]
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
        if (block := self._block(self._values(x))) is None:
            return None
        try:
            return canonical(read_cosmology(block), self._method, self._typed)
        except SampleError:
            return None

    @property
    def space(self) -> Space:
        start = [(self._start[key] - a) / (b - a) for key, (a, b) in self.limits.items()]
        return Space(np.clip(start, 0, 1), self.cosmology)

    def settings(self) -> dict[str, str]:
        """All that an emulator of these ranges depends on, each by a label for messages."""
        by_class = self._method.transfer_function == "boltzmann_class"
        libraries = "cosmosis-catcl", "camb", "pyccl", *(["classy"] if by_class else [])
        found = {f"the version of {name}": version(name) for name in libraries}
        found["the revision of the baselines"] = str(REVISION)
        found |= {name: str(value) for name, value in asdict(self._method).items() if value}
        fixed = {key: value for key, value in self._start.items() if key in KEYS}
        found |= {"--".join(key): f"{value:.12g}" for key, value in fixed.items()}
        found |= {"--".join(k): f"{a:.9g} to {b:.9g}" for k, (a, b) in self.limits.items()}
        for number, x in enumerate(self._trials(3) if self._earlier else (), 1):
            block = self._block(self._values(x))
            for name, value in read_cosmology(block).items() if block is not None else ():
                found[f"{name} after the earlier modules, at trial {number}"] = f"{value:.7g}"
        return found
