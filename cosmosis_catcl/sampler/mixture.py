"""A mixture of Student's t distributions, from which the annealing starts."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from scipy.special import gammaln
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from ..arrays import FloatArray

FREEDOM = 12.0
#: Every mixture is padded to a multiple of this many components, so that JAX seldom compiles.
COMPONENTS = 12
MOST_FITTED = 6

#: A weight, a mean and a covariance.
Gaussian = tuple[float, FloatArray, FloatArray]


def fitted_gaussians(u: FloatArray) -> list[Gaussian]:
    """As many Gaussians as the points `u` can determine."""
    count, size = u.shape
    centre, root = u.mean(axis=0), np.linalg.cholesky(regular_covariance(u))
    white = np.linalg.solve(root, (u - centre).T).T
    number = int(np.clip(count // (12 * size), 1, MOST_FITTED))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Any mixture gives a valid sampler.
        fit = GaussianMixture(number, reg_covar=1e-5, max_iter=25, tol=0.01, random_state=0)
        fit.fit(white)
    parts = zip(fit.weights_, fit.means_, fit.covariances_, strict=True)
    return [
        (w, centre + root @ m, root @ c @ root.T) for w, m, c in parts if w * count > 2 * size
    ] or [(1.0, centre, root @ root.T)]


def regular_covariance(u: FloatArray) -> FloatArray:
    """The covariance of points, positive definite even if they are few."""
    covariance = np.atleast_2d(np.cov(u.T))
    return np.asarray(covariance + np.diag(1e-8 * np.diag(covariance) + 1e-12))


class Mixture(NamedTuple):
    """Components with these `weights`. `whiteners` are the inverses of their Cholesky factors."""

    weights: Any
    means: Any
    whiteners: Any
    log_norms: Any

    @classmethod
    def of(cls, parts: Sequence[Gaussian]) -> "Mixture":
        padded = [*parts, *[(0.0, *parts[0][1:])] * (-len(parts) % COMPONENTS)]
        weights, means, covariances = map(np.array, zip(*padded, strict=True))
        whiteners, size = np.linalg.inv(np.linalg.cholesky(covariances)), means.shape[1]
        norm = gammaln((FREEDOM + size) / 2) - gammaln(FREEDOM / 2)
        norm += np.linalg.slogdet(whiteners)[1] - size / 2 * np.log(FREEDOM * np.pi)
        weights /= weights.sum()
        return cls(weights, means, whiteners, norm + np.log(np.maximum(weights, 1e-300)))

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture with the `other`, which gets that `share` of the weight."""
        scaled = [
            one._replace(weights=part * one.weights, log_norms=one.log_norms + np.log(part))
            for one, part in ((self, 1 - share), (other, share))
        ]
        return Mixture(*map(np.concatenate, zip(*scaled, strict=True)))

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        which = rng.choice(len(self.weights), count, p=self.weights)
        white = rng.normal(size=(count, self.means.shape[1]))
        white /= np.sqrt(rng.chisquare(FREEDOM, (count, 1)) / FREEDOM)
        for k in np.unique(which):
            white[which == k] = np.linalg.solve(self.whiteners[k], white[which == k].T).T
        return np.asarray(self.means[which] + white)

    def log_parts(self, u: Any) -> Any:
        """The logarithm of each component's part of the density at one point."""
        white = jnp.einsum("kij,j->ki", self.whiteners, u)
        white -= jnp.einsum("kij,kj->ki", self.whiteners, self.means)
        return self.log_norms - (FREEDOM + len(u)) / 2 * jnp.log1p(jnp.sum(white**2, 1) / FREEDOM)

    def log_density(self, u: Any) -> Any:
        return logsumexp(self.log_parts(u))
