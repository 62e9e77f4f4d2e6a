"""Samples a network's posterior by sequential Monte Carlo, with BlackJAX's Hamiltonian moves.

The particles start from a mixture q. They are annealed to the prior times the likelihood to a low
power, and then on to the posterior (Del Moral, Doucet & Jasra 2006). Unlike Hamiltonian chains
alone, this weighs separate modes, and gives the evidence.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax import hmc
from scipy.special import logsumexp

from ..arrays import FloatArray, IntArray
from .mixture import Mixture, fitted_gaussians, regular_covariance
from .network import Network

PARTICLES = 512
#: Each step of the annealing keeps this fraction of the particles' effective number.
KEPT = 0.8
#: A trajectory's length in units of the particles' spread, and the most leapfrog steps for it.
LENGTH, MOST_LEAPS = 1.5, 24
#: The last moves go on until no parameter remembers its place by more than this correlation.
MEMORY, MOST_MOVES = 0.25, 24


@dataclass(frozen=True, eq=False)
class Particles:
    """Equally weighted samples of the prior times the network's likelihood to some power.

    Attributes:
        log_density: The logarithm of that power of the likelihood, over its integral.
        log_z: That of the integral: the network's evidence, if the power is 1.
        family: Particles that descend from one draw have the same number.
    """

    u: FloatArray
    log_density: FloatArray
    log_z: float
    family: IntArray


def _terms(network: Network, start: Mixture, u: Any) -> Any:
    """ln q, ln prior and ln L at one point. A density on the way is a sum of their multiples."""
    log_likelihood, log_computable = network.log_terms(u)
    log_prior = log_computable - (u @ u + len(u) * np.log(2 * np.pi)) / 2
    terms = jnp.stack([start.log_density(u), log_prior, log_likelihood])
    return jnp.where(jnp.isfinite(terms), terms, -1e30)


_all_terms = jax.jit(jax.vmap(_terms, (None, None, 0)))
_all_parts = jax.jit(jax.vmap(Mixture.log_parts, (None, 0)))


@jax.jit
def _hamiltonian(
    network: Network,
    start: Mixture,
    powers: Any,
    u: Any,
    root: Any,
    steps: Any,
    leaps: Any,
    seed: Any,
) -> Any:
    """One move of each particle, in coordinates that `root` whitens. Also their acceptances."""

    def move(key: Any, place: Any, step: Any) -> Any:
        def density(shift: Any) -> Any:
            return powers @ _terms(network, start, place + root @ shift)

        state = hmc.init(jnp.zeros_like(place), density)
        state, info = hmc.build_kernel()(key, state, density, step, jnp.ones_like(place), leaps)
        return place + root @ state.position, info.acceptance_rate

    return jax.vmap(move)(jax.random.split(jax.random.key(seed), len(u)), u, steps)


class _Population:
    def __init__(self, network: Network, start: Mixture, rng: np.random.Generator) -> None:
        self.start, self.rng = start, rng
        self.arguments = jax.tree.map(lambda a: jnp.asarray(a, jnp.float32), (network, start))
        self.u, self.family = start.draw(PARTICLES, rng), np.arange(PARTICLES)
        self.powers, self.log_z, self.step = np.array([1.0, 0, 0]), 0.0, 0.25

    def terms(self, u: FloatArray) -> FloatArray:
        return np.asarray(_all_terms(*self.arguments, u), float)

    def anneal(self, goal: FloatArray) -> None:
        """Reweight, resample and move the particles, until their density has the `goal` powers."""
        for _ in range(200):
            change, fraction = self.terms(self.u) @ (goal - self.powers), 1.0
            while (
                _efficiency(fraction * change) < KEPT * np.mean(change > -1e20) and fraction > 1e-9
            ):
                fraction *= 0.85
            total = logsumexp(fraction * change)
            self.log_z += total - np.log(PARTICLES)
            quantiles = (np.arange(PARTICLES) + self.rng.random()) / PARTICLES
            rows = np.cumsum(np.exp(fraction * change - total))[:-1].searchsorted(quantiles)
            self.u, self.family = self.u[rows], self.family[rows]
            self.powers = goal if fraction == 1 else self.powers + fraction * (goal - self.powers)
            if fraction == 1:
                return
            self.move()

    def move(self) -> None:
        """One Hamiltonian move, whose mass follows the spread within the start's components."""
        nearest = np.argmax(_all_parts(self.arguments[1], self.u), axis=1)
        spread = self.u.copy()
        for k in np.unique(nearest):
            spread[nearest == k] -= self.u[nearest == k].mean(axis=0)
        root = np.linalg.cholesky(regular_covariance(spread))
        for _ in range(4):
            # Some steps are short, for the particles in a narrow part of the posterior.
            steps = self.step * 1.4 * self.rng.uniform(0.15, 1, PARTICLES)
            leaps = int(np.clip(LENGTH / self.step, 3, MOST_LEAPS))
            inputs = self.powers, self.u, root, steps, leaps, self.rng.integers(2**31)
            moved, acceptance = _hamiltonian(*self.arguments, *inputs)
            self.u, rate = np.asarray(moved, float), np.mean(np.nan_to_num(acceptance))
            self.step = min(self.step * np.exp(2 * (rate - 0.72)), 1.0)
            if rate > 0.4:
                return

    def _proposals(self) -> list[tuple[Any, Mixture]]:
        """Two halves of the particles, each with a mixture that is fitted to the other half.

        One fitted to a particle itself, or to its copies, is too high there, and drives it out.
        """
        order = np.argsort(self.family, kind="stable")
        halves = [np.isin(np.arange(PARTICLES), rows) for rows in np.split(order, 2)]
        fitted = (Mixture.of(fitted_gaussians(self.u[~half])) for half in halves)
        return [(h, one.blended(self.start, 0.2)) for h, one in zip(halves, fitted, strict=True)]

    def jump(self, proposals: Sequence[tuple[Any, Mixture]]) -> None:
        """Metropolis moves to independent draws, which can reach another mode."""

        def log_weight(u: FloatArray) -> FloatArray:
            found = self.terms(u) @ self.powers
            for half, proposal in proposals:
                found[half] -= logsumexp(np.asarray(_all_parts(proposal, u[half]), float), axis=1)
            return np.asarray(found)

        present = log_weight(self.u)
        for _ in range(4):
            drawn = np.empty_like(self.u)
            for half, proposal in proposals:
                drawn[half] = proposal.draw(PARTICLES // 2, self.rng)
            other = log_weight(drawn)
            accepted = np.log(self.rng.random(PARTICLES)) < other - present
            self.u[accepted], present[accepted] = drawn[accepted], other[accepted]

    def mix(self) -> None:
        """Move the particles until the copies that resampling made have parted."""
        before = self.u - self.u.mean(axis=0)
        for count in range(MOST_MOVES):
            self.move()
            if count == 1:
                proposals = self._proposals()
            if count:
                self.jump(proposals)
                memory = np.mean(before * self.u, 0) / (before.std(0) * self.u.std(0) + 1e-30)
                if memory.max() < MEMORY:
                    return


def _efficiency(log_weights: FloatArray) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


def anneal(
    network: Network, start: Mixture, powers: Sequence[float], rng: np.random.Generator
) -> Iterator[Particles]:
    """One population, at each of these rising `powers` of the likelihood."""
    population = _Population(network, start, rng)
    for power in powers:
        population.anneal(np.array([0, 1, power]))
        population.mix()
        _, log_prior, log_likelihood = population.terms(population.u).T
        u, log_z = population.u.copy(), population.log_z
        computable = log_prior + (np.sum(u**2, axis=1) + u.shape[1] * np.log(2 * np.pi)) / 2
        log_density = computable + power * log_likelihood - log_z
        yield Particles(u, log_density, log_z - power * network.offset / 2, population.family)
