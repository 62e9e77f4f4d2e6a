"""Chooses the multipoles at which spectra are computed, and interpolates to all others.

The nodes are integers, about evenly spaced in ln(l + 1/2). A spline is linear in its values, so the
interpolation is a matrix, C_l = sum over nodes n of S_ln C_n, which can be multiplied into the
bandpower windows once.
"""

from itertools import pairwise

import numpy as np
from scipy.interpolate import make_interp_spline

from ..arrays import FloatArray

#: Spacing in ln(l). It follows the baryon wiggles of a thin redshift bin.
STEP = 0.06


class Multipoles:
    """Nodes from 0 to `lmax`. Spectra may jump at l = 2, where shear starts, and at `jump`."""

    def __init__(self, lmax: int, jump: int | None = None) -> None:
        lmax = max(lmax, 16)
        self._starts = sorted({0, 2, min(jump or 0, lmax + 1), lmax + 1})
        self._pieces = []
        for start, stop in pairwise(self._starts):
            count = max(int(np.log((stop - 0.5) / (start + 0.5)) / STEP) + 2, 12)
            nodes = np.geomspace(start + 0.5, stop - 0.5, count) - 0.5
            self._pieces.append(np.unique(np.round(nodes)) + 0.0)
        self.nodes: FloatArray = np.concatenate(self._pieces)

    def interpolation(self, ell: FloatArray) -> FloatArray:
        """The matrix (len(ell), n_nodes) of a quintic spline in ln(l + 1/2)."""
        columns = []
        for (start, stop), nodes in zip(pairwise(self._starts), self._pieces, strict=True):
            inside = (ell >= start) & (ell < stop)
            degree = min(5, len(nodes) - 1)
            spline = make_interp_spline(np.log(nodes + 0.5), np.eye(len(nodes)), degree)
            columns.append(np.zeros((len(ell), len(nodes))))
            columns[-1][inside] = spline(np.log(ell[inside] + 0.5))
        return np.hstack(columns)
