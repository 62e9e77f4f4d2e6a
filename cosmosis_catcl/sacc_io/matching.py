"""Finds the data points of one SACC file in another."""

import numpy as np

from ..arrays import IntArray
from ..errors import CatclError
from .dataset import DataSet

#: Two programs may define the effective multipole of one bin a little differently.
ELL_TOLERANCE = 1e-3


def matching_rows(data: DataSet, other: DataSet) -> IntArray:
    """The row of `other` that has each point of `data`, or -1.

    Points match by fields, modes and multipole, in whichever order and data type they are stored.
    """
    if data.record and other.record and data.record["decoupled"] != other.record["decoupled"]:
        raise CatclError(f"{other.path} and {data.path} were measured with different decouple")
    theirs = {(block.pair[::-1], block.component[::-1]): block for block in other.blocks}
    theirs |= {(block.pair, block.component): block for block in other.blocks}
    found = np.full(len(data.values), -1)
    for block in data.blocks:
        if match := theirs.get((block.pair, block.component)):
            nearest = np.abs(block.ell[:, None] - match.ell).argmin(axis=1)
            close = np.isclose(match.ell[nearest], block.ell, rtol=ELL_TOLERANCE)
            found[block.rows[close]] = match.rows[nearest[close]]
    return found
