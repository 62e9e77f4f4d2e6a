"""A mask's spectrum at high L, from the weight of its pairs at each small separation.

    S_L = sum over pairs i != j of m_i m_j J_0((L + 1/2) theta_ij) / 4pi

Distant pairs only make S_L oscillate quickly in L, which a smooth signal averages away.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import FloatArray
from .limits import ramp

#: The spacing in ln L and in ln theta. It is the same for both, so the sum is a convolution.
STEP = 0.004
#: Pairs fade out around this value of L theta, over this width. That smooths S_L over 3% in L.
FADE, FADE_WIDTH = 100, 10
#: Pairs count as coincident if L theta is below this at every L.
COINCIDENT = 0.02
#: Pairs count fully up to this share of the radius to which they are known.
TAPER_START = 0.3


@dataclass(frozen=True, eq=False)
class Separations:
    """The bins of separation up to `radius`, and the `multipoles` at which they give S_L.

    Bin k ends at ``upper[k]``, and the first starts at zero. The multipoles are values of L + 1/2.
    """

    multipoles: FloatArray
    radius: float

    @property
    def upper(self) -> FloatArray:
        count = int(np.log(self.radius * self.multipoles[-1] / COINCIDENT) / STEP) + 1
        return self.radius * np.exp(STEP * np.arange(1 - count, 1))

    @property
    def middle(self) -> FloatArray:
        return self.upper * np.exp(-STEP / 2)

    @property
    def areas(self) -> FloatArray:
        """The solid angle of each bin's annulus."""
        return np.diff(4 * np.pi * np.sin(self.upper / 2) ** 2, prepend=0)

    def spectrum(self, pair_weights: FloatArray) -> FloatArray:
        """S_L, given the sum of m_i m_j over the ordered pairs in each bin.

        The density of pairs is continued as a constant beyond the radius. A constant has no power
        at high L, so it is subtracted everywhere.
        """
        from scipy.special import erfc, j0

        theta, areas = self.middle, self.areas
        taper = 1 - ramp(theta, TAPER_START * self.radius, self.radius)
        outer = taper * (1 - taper)
        excess = (pair_weights - areas * (outer @ pair_weights) / (outer @ areas)) * taper
        count = len(theta) + len(self.multipoles) - 1
        x = theta[0] * self.multipoles[0] * np.exp(STEP * np.arange(count))
        kernel = j0(x) * erfc((x - FADE) / FADE_WIDTH) / 2
        return np.correlate(kernel, excess, "valid") / (4 * np.pi)


def log_multipoles(first: float, last: float) -> FloatArray:
    """Values of L + 1/2 that are `STEP` apart in their logarithm, and cover this range."""
    return first * np.exp(STEP * np.arange(int(np.log(last / first) / STEP) + 2))
