"""The statistical tests."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from cosmosis_catcl.arrays import FloatArray

#: The chance that one test fails an estimator that is right.
FALSE_ALARM = 1e-3
N_BANDS = 4


@dataclass(frozen=True)
class Check:
    """A claim that holds if `value` is under `limit`, or over it. NaN is neither."""

    claim: str
    quantity: str
    value: float
    limit: float
    over: bool = False
    remark: str = ""

    @property
    def passed(self) -> bool:
        return bool(self.value > self.limit if self.over else self.value < self.limit)

    def __str__(self) -> str:
        return (
            f"{'pass' if self.passed else 'FAIL'}  {self.claim}: {self.quantity} = "
            f"{self.value:.3g}, must be {'over' if self.over else 'under'} {self.limit:.3g}"
            + (f" ({self.remark})" if self.remark else "")
        )


@dataclass(frozen=True, eq=False)
class Ensemble:
    """One estimator's bandpowers (skies, components, bins), and their supposed expectation.

    The first component is the one with signal.
    """

    ell: FloatArray
    measured: FloatArray
    expected: FloatArray

    @property
    def residuals(self) -> FloatArray:
        return self.measured - self.expected

    def less(self, other: "Ensemble") -> "Ensemble":
        """Without the residuals of an unbiased estimator on the same skies: their variance."""
        return Ensemble(self.ell, self.measured - other.residuals, self.expected)

    def bands(self, values: FloatArray) -> FloatArray:
        """Sums of l times `values` over each quarter of the bins, which show a broad bias."""
        parts = np.array_split(self.ell * values, N_BANDS, axis=-1)
        return np.stack([part.sum(axis=-1) for part in parts], axis=-1)


def error_of_mean(samples: FloatArray) -> FloatArray:
    return samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def bias_p_value(ensemble: Ensemble, allowance: float = 0) -> float:
    """A bound on the chance of mean residuals this large, if no bias exceeds the `allowance`.

    Student's t over skies in every bin and every band, with Bonferroni's correction, which holds
    however they are correlated. Bins and bands each get half of the chance.
    """
    chances = []
    for combine in (np.asarray, ensemble.bands):
        residuals = combine(ensemble.residuals)
        excess = np.abs(residuals.mean(axis=0)) - allowance * np.abs(combine(ensemble.expected))
        t = excess / error_of_mean(residuals)
        chances.append(t.size * 2 * stats.t.sf(t.max(), len(residuals) - 1))
    return float(np.minimum(2 * np.min(chances), 1))


def _band_biases(ensemble: Ensemble) -> str:
    relative = 100 * ensemble.bands(ensemble.residuals) / ensemble.bands(ensemble.expected[0])
    pairs = zip(relative[:, 0].mean(axis=0), error_of_mean(relative[:, 0]), strict=True)
    biases = ", ".join(f"{mean:+.2f} +- {error:.2f}" for mean, error in pairs)
    return f"{len(relative)} skies; bias by quarter, in %: {biases}"


def unbiased(name: str, ensemble: Ensemble, allowance: float = 0) -> Check:
    claim = f"{name} is " + (f"within {allowance:.0%}" if allowance else "unbiased")
    p = bias_p_value(ensemble, allowance)
    return Check(claim, "p", p, FALSE_ALARM, over=True, remark=_band_biases(ensemble))


def biased(name: str, ensemble: Ensemble, allowance: float = 0) -> Check:
    claim = f"{name} is biased" + (f" by over {allowance:.0%}" if allowance else "")
    p = bias_p_value(ensemble, allowance)
    return Check(claim, "p", p, FALSE_ALARM, remark=_band_biases(ensemble))


def consistent(name: str, residual: FloatArray, covariance: FloatArray) -> Check:
    """A two-sided chi-squared test, so that errors which are too large fail as well."""
    chi2 = residual @ np.linalg.solve(covariance, residual)
    law = stats.chi2(len(residual))
    p = 2 * np.minimum(law.cdf(chi2), law.sf(chi2))
    remark = f"chi2 = {chi2:.1f} for {len(residual)} bins"
    return Check(f"{name} fits the truth", "p", p, FALSE_ALARM, over=True, remark=remark)
