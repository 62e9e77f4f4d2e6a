"""How significant the difference of two posterior means is, in the Gaussian approximation.

For independent data, the difference has the covariance C1 + C2 - C1 P C2 - C2 P C1, where P is the
precision of the priors that both fits share (Raveri & Hu, arXiv:1806.04649). If one fit keeps a
subset of the other's points, it has C_subset - C_all (Gratton & Challinor, arXiv:1911.07754).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from ..arrays import FloatArray
from .chains import Chain

#: A direction is tested if the difference has this much of the posterior's variance there, and if
#: that is `NOISE_FACTOR` times what the chains' sampling noise could give.
LEAST_VARIANCE, NOISE_FACTOR = 0.03, 3.0
#: Any other direction is tested if its chi^2 is certain to exceed this.
LEAST_CHI2 = 4.0


@dataclass(frozen=True)
class Significance:
    """The chi^2 of a difference. With no degree of freedom, the chains cannot test it.

    It `is_bound` if the variance of the difference is only known to be small.
    """

    chi2: float
    dof: int
    is_bound: bool = False

    @property
    def p_value(self) -> float:
        return float(stats.chi2.sf(self.chi2, self.dof))

    @property
    def sigmas(self) -> float:
        """The deviation of one Gaussian variable, to either side, that is as probable."""
        return float(stats.norm.isf(self.p_value / 2) if self.p_value else self.chi2**0.5)


def _moments(chain: Chain, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    table = np.array([chain.samples[name] for name in names])
    mean = table @ chain.weight
    centred = table - mean[:, None]
    return mean, centred * chain.weight @ centred.T


def _noise(chain: Chain) -> float:
    """The variance of a chain's mean, over that of its posterior."""
    return 0.0 if chain.on_grid else 1 / chain.n_eff


def _significance(
    pair: tuple[Chain, Chain], names: Sequence[str], covariance: FloatArray
) -> Significance:
    """`covariance` is that of the difference of the exact means. The chains' noise is added."""
    (mean_a, a), (mean_b, b) = (_moments(chain, names) for chain in pair)
    noise_a, noise_b = map(_noise, pair)
    # In units of the mean posterior, less any direction in which that has no width.
    scale = np.sqrt(np.diag(a + b) / 2)
    widths, axes = linalg.eigh((a + b) / 2 / np.outer(scale, scale))
    basis = axes[:, widths > 1e-9] / np.sqrt(widths[widths > 1e-9]) / scale[:, None]
    variances, axes = linalg.eigh(basis.T @ covariance @ basis)
    least = max(LEAST_VARIANCE, NOISE_FACTOR * np.sqrt(2 * (noise_a + noise_b)))
    # A variance that the chains cannot measure is at most `least` more, which a shift may exceed.
    small, directions = variances <= least, basis @ axes
    margins = np.where(small, least - np.minimum(variances, 0), 0)
    total = directions.T @ (covariance + noise_a * a + noise_b * b) @ directions + np.diag(margins)
    shift = (mean_b - mean_a) @ directions
    tested = ~small | (shift**2 > LEAST_CHI2 * np.diag(total))
    chi2 = shift[tested] @ np.linalg.solve(total[np.ix_(tested, tested)], shift[tested])
    return Significance(float(chi2), int(tested.sum()), bool(np.any(tested & small)))


def of_subset(whole: Chain, subset: Chain, names: Sequence[str]) -> Significance:
    """For two fits of one model with the same priors."""
    covariance = _moments(subset, names)[1] - _moments(whole, names)[1]
    return _significance((whole, subset), names, covariance)


def of_independent(
    a: Chain, b: Chain, names: Sequence[str], shared_priors: Mapping[str, float]
) -> Significance:
    """`shared_priors` has the variance of each prior that both put on one physical parameter."""
    size = len(names)
    first, second = (_moments(chain, [*names, *shared_priors])[1] for chain in (a, b))
    common = first[:size, size:] / np.array(list(shared_priors.values())) @ second[size:, :size]
    return _significance((a, b), names, (first + second)[:size, :size] - common - common.T)
