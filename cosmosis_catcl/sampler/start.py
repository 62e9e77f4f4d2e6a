"""The first points of a run: round the modes that it finds, and any that a baseline hands down."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from .calls import Caller
from .census import find_modes, with_overlap
from .modes import Mode
from .problem import Points, PriorTable, Problem
from .rounds import FLAT, Round, Weighted, pooled, settled
from .state import SamplerState

#: A baseline's sample is too heavy if it has this part of the variant's weight.
HEAVY = 0.01


@dataclass(frozen=True, eq=False)
class Inheritance:
    """What a baseline has learnt, for a variant of it.

    Attributes:
        starts: Parameters from which to search, shape (n_starts, n_parameters).
        baseline: Its state, if the model is the same.
        points: Its points, with the variant's likelihood. Their `derived` may be unknown, and NaN.
        is_close: Whether the variant keeps so much that the baseline's search for modes holds.
    """

    starts: FloatArray
    baseline: SamplerState | None = None
    points: Points | None = None
    is_close: bool = False


def _handed_down(baseline: SamplerState, points: Points, priors: PriorTable) -> list[Round]:
    """The baseline's final samples as a round of the variant, unless a few hold much of its weight.

    The flattened samples count too, each by the density of both sets together (Veach & Guibas
    1995). They cover what a variant with fewer points adds to the posterior.
    """
    sound = settled(baseline.rounds, baseline.points.x, baseline.names)[0]
    if not sound or (points.derived.size and np.isnan(points.derived).all()):
        return []
    sets = {FLAT: pooled([one.flat for one in sound])}
    sets[1] = pooled([one.posterior for one in sound if one.posterior])
    rows = np.concatenate([one.rows for one in sets.values()])
    inside = np.isfinite(priors.coordinates(points.x)).all(axis=1)
    good = (inside & points.computed)[rows]
    x, before = points.x[rows[good]], baseline.points.log_likelihood[rows[good]]
    # Each set counts by its effective number of samples.
    own = [np.log(one.efficiency) + one.log_weight - one.log_z for one in sets.values()]
    densities = (np.log(s.efficiency * len(s.rows)) + p * before - s.log_z for p, s in sets.items())
    common = np.concatenate(own)[good] + np.log(len(rows)) - np.logaddexp(*densities)
    common += priors.log_density(x) - baseline.priors.log_density(x)
    places = np.maximum(np.cumsum(inside) - 1, 0)  # The points outside the prior are dropped.
    family = np.concatenate([one.family for one in sets.values()])

    def weighted(power: float) -> Weighted:
        log_weight = np.full(len(rows), -np.inf)
        log_weight[good] = common + power * points.log_likelihood[rows[good]]
        return Weighted(places[rows], log_weight, family, sets[power].log_z_error)

    weights = (posterior := weighted(1)).weights
    missed = float(weights[weights > HEAVY].sum()) if good.any() else 1.0
    found = Round(weighted(FLAT), posterior, missed, inherited=True)
    return [] if found.fault else [found]


def near_modes(modes: list[Mode], count: int, rng: np.random.Generator) -> FloatArray:
    """Points to train on, mostly deep within each Gaussian, as a curved posterior leaves it."""
    each = count // len(modes)
    shifts = (rng.multivariate_normal(0 * m.u, m.covariance(2 * FLAT), each) for m in modes)
    pairs = zip(modes, shifts, strict=True)
    return np.concatenate([m.u + rng.uniform(0.4, 1, (each, 1)) * shift for m, shift in pairs])


def first_state(
    problem: Problem,
    priors: PriorTable,
    caller: Caller,
    batch: int,
    inherited: Inheritance | None,
    rng: np.random.Generator,
) -> SamplerState:
    """Search for the modes, and compute a `batch` of points from Laplace's approximation."""
    given = problem.start[None] if inherited is None else inherited.starts
    starts = np.clip(priors.coordinates(given), -2.5, 2.5)
    modes = find_modes(caller, starts, rng, everywhere=not (inherited and inherited.is_close))
    parts, network = [], []
    for index, mode in enumerate(modes if len(modes) > 1 else ()):
        modes[index], points = with_overlap(mode, caller, rng)
        parts += [] if mode.held_back else [points]
    used = [mode for mode in modes if not mode.held_back]
    each = 2 * batch // len(used)
    around = np.concatenate([rng.multivariate_normal(m.u, m.covariance(1), each) for m in used])
    rounds: list[Round] = []
    if inherited and (baseline := inherited.baseline) and inherited.points is not None:
        u = priors.coordinates(inherited.points.x)
        inside = np.asarray(np.isfinite(u).all(axis=1))
        parts.append(replace(inherited.points, u=u)[inside])
        flat = np.concatenate([one.flat.rows for one in baseline.rounds[-3:]])
        if inherited.is_close and inside[flat].mean() > 0.3:
            around, network = u[flat[inside[flat]]], list(baseline.network)
            rounds = _handed_down(baseline, inherited.points, priors)
    if not network:
        parts.append(caller.points(near_modes(used, batch, rng)))
    names, points = list(problem.names), Points.joined(parts)
    if points.computed.sum() < len(names) + 2:
        reason = next(iter(caller.failures))
        raise CatclError(f"hardly any point near the best fit can be computed: {reason}")
    known = names, list(problem.derived), priors, problem.labels
    return SamplerState(*known, points, modes, around, caller.count, rounds, network)
