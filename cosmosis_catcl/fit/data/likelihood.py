"""The likelihood of a data vector, for a known or an estimated covariance.

With chi2 = (d - t)^T C^-1 (d - t), the log-likelihood is -chi2 / 2. If C is the scatter of p points
over N mocks, Hartlap's correction multiplies chi2 by (N - p - 2) / (N - 1), and that of Sellentin &
Heavens gives -N / 2 * ln(1 + chi2 / (N - 1)). See "Likelihood" in docs/theory.md.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from ...arrays import FloatArray
from ...errors import CatclError


def require_enough_mocks(n_mocks: int, n_points: int) -> None:
    """Refuse a number of mocks from which no inverse covariance can be estimated."""
    if n_mocks <= n_points + 2:
        raise CatclError(
            f"{n_mocks} mocks cannot give the inverse covariance of {n_points} points; use more "
            f"than {n_points + 2} mocks, or keep fewer points"
        )


class DataLikelihood:
    """Gaussian, or Student's t for ``sellentin_heavens``, without its normalisation.

    The covariance must be positive definite. It is factorised as a correlation matrix, so the
    units of the data do not matter. Either correction needs the `n_mocks` behind it.
    """

    def __init__(
        self, data: FloatArray, covariance: FloatArray, correction: str = "none", n_mocks: int = 0
    ) -> None:
        self.data, self._correction, self.n_mocks = data, correction, n_mocks
        self.covariance, self._hartlap = covariance, 1.0
        if correction != "none":
            require_enough_mocks(n_mocks, len(data))
        if correction == "hartlap":
            self._hartlap = (n_mocks - len(data) - 2) / (n_mocks - 1)
        self.errors = np.sqrt(np.diag(covariance))
        self._scale = 1 / self.errors
        correlation = covariance * self._scale
        correlation *= self._scale[:, None]
        self._cholesky = cholesky(correlation.T, lower=True, overwrite_a=True)

    def with_covariance(self, covariance: FloatArray) -> "DataLikelihood":
        return DataLikelihood(self.data, covariance, self._correction, self.n_mocks)

    def whitened(self, theory: FloatArray) -> FloatArray:
        """The residuals from `theory`, combined into independent ones of unit variance."""
        residual = (self.data - theory) * self._scale
        return solve_triangular(self._cholesky, residual, lower=True, check_finite=False)

    def chi2(self, theory: FloatArray) -> float:
        """The chi-squared of `theory`, times Hartlap's factor if that is the correction."""
        whitened = self.whitened(theory)
        return self._hartlap * float(whitened @ whitened)

    def log_likelihood(self, chi2: float) -> float:
        if self._correction == "sellentin_heavens":
            return -self.n_mocks / 2 * float(np.log1p(chi2 / (self.n_mocks - 1)))
        return -chi2 / 2

    def residuals(self, theory: FloatArray) -> FloatArray:
        """The whitened residuals, scaled so that their squares add up to -2 ln L."""
        whitened = self.whitened(theory)
        if not (size := float(whitened @ whitened)):
            return whitened
        return whitened * (-2 * self.log_likelihood(self._hartlap * size) / size) ** 0.5

    @cached_property
    def precision(self) -> FloatArray:
        """The Fisher matrix of the mean: the inverse covariance, times its correction."""
        factor, n, p = self._hartlap, self.n_mocks, len(self.data)
        if self._correction == "sellentin_heavens":
            factor = n * (n - p) / ((n + 2) * (n - 1))  # of a t with n - p degrees of freedom
        inverse = cho_solve((self._cholesky, True), np.eye(p))
        return np.ascontiguousarray(factor * inverse * self._scale * self._scale[:, None])
