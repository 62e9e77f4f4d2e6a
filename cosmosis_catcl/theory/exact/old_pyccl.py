"""Lets pyccl 3.3.2, which conda-forge has, run CAMB 2."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partialmethod
from unittest.mock import patch

import camb
import pyccl

#: Whether CAMB has the defaults of version 2, and pyccl does not know of them.
MISMATCHED = hasattr(camb.config, "AccuracyTarget") and "AccuracyTarget" not in inspect.getsource(
    pyccl.boltzmann
)


@contextmanager
def with_defaults_of_camb_1() -> Iterator[None]:
    """Give CAMB the two settings that later versions of pyccl give it.

    CAMB 2 turns on non-linear lensing by default, on which this pyccl fails an assertion.
    """
    if not MISMATCHED:
        yield
        return
    camb.config.AccuracyTarget = 0
    linear = partialmethod(camb.CAMBparams.set_for_lmax, lens_potential_accuracy=0)
    with patch.object(camb.CAMBparams, "set_for_lmax", linear):
        yield
