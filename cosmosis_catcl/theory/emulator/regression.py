"""Gaussian-process regression of many outputs on a few inputs.

The outputs are split into principal components, in groups of falling size. Each group has its own
Matern 5/2 kernel, with a length for each input and a noise level, fitted by maximum likelihood. A
linear term in the kernel carries the trend. The noise keeps repeated points from making the solve
singular.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import cholesky, eigh
from scipy.linalg.lapack import dpotri
from scipy.optimize import OptimizeResult, minimize
from scipy.spatial.distance import cdist

from ...arrays import FloatArray, IntArray

#: The first principal component of each group, and the most that are kept.
_GROUPS = (0, 1, 3, 6, 12, 24, 48)
#: Components whose rms over all outputs is below this are dropped. The outputs are logarithms.
_NEGLIGIBLE = 1e-6
#: The most points on which the kernels are fitted, since each try costs their number cubed.
_MOST_FITTED = 250
#: A point that misses its prediction from the others by more sigmas than this is given more noise.
_OUTLIER = 5.0


def _matern(squared: FloatArray) -> FloatArray:
    r = np.sqrt(5 * squared)
    return (1 + r * (1 + r / 3)) * np.exp(-r)


def _kernel(a: FloatArray, b: FloatArray, rates: FloatArray) -> FloatArray:
    return _matern(cdist(a * rates, b * rates, "sqeuclidean")) + 1 + a @ b.T


def _inverse(matrix: FloatArray) -> tuple[FloatArray, float]:
    """The inverse of a positive definite matrix, and half its ln det per row."""
    factor = cholesky(matrix, lower=True, check_finite=False)
    inverse = dpotri(factor, lower=True)[0]
    return inverse + np.tril(inverse, -1).T, float(np.log(np.diag(factor)).mean())


def _misfit(theta: FloatArray, x: FloatArray, y: FloatArray) -> tuple[float, FloatArray]:
    """-ln(posterior) per value, and its gradient, for `theta` = ln(1 / lengths) and ln(noise).

    Each column of `y` has its best amplitude. A broad prior on the lengths steadies small fits.
    """
    scaled, noise = x * np.exp(theta[:-1]), np.exp(2 * theta[-1])
    r = np.sqrt(5) * cdist(scaled, scaled)
    decay = np.exp(-r)
    kernel = (1 + r * (1 + r / 3)) * decay + 1 + x @ x.T
    inverse, log_det = _inverse(kernel + noise * np.eye(len(x)))
    alpha = inverse @ y
    variances = np.sum(alpha * y, axis=0)
    change = (inverse / len(x) - (alpha / variances) @ alpha.T / y.shape[1]) / 2
    pulls = change * (10 / 3 * (1 + r) * decay)
    by_rates = np.sum(scaled * (pulls @ scaled), axis=0) - pulls.sum(axis=0) @ scaled**2
    offsets = (theta[:-1] + 1.5) / (4 * y.size)
    value = np.log(variances).mean() / 2 + log_det + offsets @ (theta[:-1] + 1.5) / 2
    return float(value), np.append(by_rates + offsets, 2 * noise * np.trace(change))


def _best_kernel(x: FloatArray, y: FloatArray, *, leading: bool) -> FloatArray:
    """The `theta` of least `_misfit`.

    A search from long lengths can take fine structure for noise, so for the `leading` components
    another one then starts from short lengths.
    """

    def search(log_rate: float, log_noise: float) -> OptimizeResult:
        first = np.append(np.full(x.shape[1], log_rate), log_noise)
        bounds = [(-6, 3.5)] * x.shape[1] + [(-11, 1)]
        options = {"maxiter": 30, "ftol": 1e-4}
        arguments = x, y + 1e-15
        return minimize(_misfit, first, arguments, "L-BFGS-B", True, bounds=bounds, options=options)

    best = search(-0.5, -4)
    if leading and best.x[-1] > -4:
        best = min(best, search(2.5, -6), key=lambda result: result.fun)
    return best.x


def _components(y: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Scores (n_points, n) and a basis (n, n_outputs), whose product is nearly `y`."""
    weighted, n = y * weights / np.sqrt(np.sum(weights**2)), len(y)
    values, vectors = eigh(weighted @ weighted.T, subset_by_index=(max(0, n - _GROUPS[-1]), n - 1))
    kept = np.flatnonzero(values > n * _NEGLIGIBLE**2)[::-1]
    sizes = np.sqrt(values[kept])
    return vectors[:, kept] * sizes, (vectors[:, kept] / sizes).T @ y


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted regression, as plain arrays.

    Attributes:
        centre: With `scale`, it takes the inputs to the units of `x`, (n_points, n_inputs).
        rates: One over each length, (n_groups, n_inputs).
        noise: Its variance at each point, relative to the kernel's, (n_groups, n_points).
        variance: The amplitude of each group's kernel, in the units of the weighted mean square.
        surprise: For each point, its squared error when left out, over the expected one.
        group: The group of each component.
        alpha: The solved weights, (n_points, n_components).
    """

    centre: FloatArray
    scale: FloatArray
    x: FloatArray
    rates: FloatArray
    noise: FloatArray
    variance: FloatArray
    surprise: FloatArray
    group: IntArray
    alpha: FloatArray
    basis: FloatArray
    mean: FloatArray

    def __call__(self, inputs: FloatArray) -> FloatArray:
        """The outputs at one point."""
        x = (inputs - self.centre) * self.scale
        kernels = _matern(self.rates**2 @ ((self.x - x) ** 2).T) + (1 + self.x @ x)
        scores = (kernels @ self.alpha)[self.group, np.arange(len(self.group))]
        return self.mean + scores.astype(np.float32) @ self.basis

    def covariance(self, inputs: FloatArray) -> FloatArray:
        """That of the weighted errors at rows of `inputs`, larger where the fit was worse."""
        x = (inputs - self.centre) * self.scale
        total = np.zeros((len(x), len(x)))
        for rates, noise, variance in zip(self.rates, self.noise, self.variance, strict=True):
            cross = _kernel(x, self.x, rates)
            known = np.linalg.solve(_kernel(self.x, self.x, rates) + np.diag(noise), cross.T)
            total += variance * (_kernel(x, x, rates) - cross @ known)
        nearest = cdist(x, self.x).argsort(axis=1)[:, :6]
        factor = np.clip(self.surprise[nearest].mean(axis=1), 0.1, 10) ** 0.5
        return total * np.outer(factor, factor)


def fit(inputs: FloatArray, outputs: FloatArray, weights: FloatArray) -> Regression:
    """Regress `outputs` (n_points, n_outputs), whose errors count by `weights`, on `inputs`."""
    span = np.ptp(inputs, axis=0)
    centre, scale = inputs.mean(axis=0), (span > 1e-9) / np.maximum(span, 1e-9)
    x, mean, used = (inputs - centre) * scale, outputs.mean(axis=0), scale > 0
    scores, basis = _components(outputs - mean, weights)
    count, sample = scores.shape[1], np.random.default_rng(0).permutation(len(x))[:_MOST_FITTED]
    groups = [slice(a, b) for a, b in pairwise(_GROUPS) if a < count]
    rates, noise = np.zeros((len(groups), len(span))), np.zeros((len(groups), len(x)))
    alpha, variance = np.zeros_like(scores), np.zeros(len(groups))
    found, expected = np.zeros(len(x)), np.full(len(x), 1e-300)
    for index, group in enumerate(groups):
        y = scores[:, group]
        theta = _best_kernel(x[sample][:, used], y[sample], leading=index < 2)
        rates[index, used], noise[index] = np.exp(theta[:-1]), np.exp(2 * theta[-1])
        kernel = _kernel(x, x, rates[index])
        inverse = _inverse(kernel + np.diag(noise[index]))[0]
        left_out = 1 / np.diag(inverse)
        missed = np.sum((inverse @ y) ** 2, axis=1) * left_out**2
        variance[index] = np.sum(y * (inverse @ y)) / len(x)
        found, expected = found + missed, expected + variance[index] * left_out
        excess = missed / (variance[index] * _OUTLIER**2) - left_out
        if excess.max() > 0:
            noise[index] += _OUTLIER**2 * np.maximum(excess, 0)
            inverse = _inverse(kernel + np.diag(noise[index]))[0]
        alpha[:, group] = inverse @ y
    group_of = np.searchsorted(_GROUPS, np.arange(count), side="right") - 1
    fitted = rates, noise, variance, found / expected, group_of, alpha
    return Regression(centre, scale, x, *fitted, basis.astype(np.float32), mean)
