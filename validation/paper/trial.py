"""What an experiment is given to run with."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import ducc0
import numpy as np
from tqdm import trange

from cosmosis_catcl.arrays import FloatArray

T = TypeVar("T")
SIZES = ("tiny", "default", "full")
THREADS = ducc0.misc.available_hardware_threads()


@dataclass(frozen=True, eq=False)
class Trial:
    """`figure` is the file to draw, and `bursts` the positions of real FRBs, if any were given."""

    size: str
    rng: np.random.Generator
    figure: Path
    bursts: FloatArray | None

    def pick(self, *, tiny: T, default: T, full: T | None = None) -> T:
        """The setting for this size. Without `full`, the default is the paper's already."""
        return {"tiny": tiny, "default": default, "full": full or default}[self.size]

    def skies(self, *, tiny: int, default: int, full: int) -> Iterable[int]:
        """Count through this size's skies, with a progress bar on a terminal."""
        count = self.pick(tiny=tiny, default=default, full=full)
        return trange(count, unit="sky", leave=False, disable=None)
