"""The rounds of the sampler: learn, sample the network, weight by the real likelihood."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

from ..errors import CatclError
from ..runtime.display import Display, counted
from .annealing import PARTICLES, Particles, anneal
from .calls import Caller
from .census import shortfalls
from .mixture import Mixture, fitted_gaussians
from .network import Network, network_arrays, network_of, train
from .posterior import Posterior
from .problem import Points, PriorTable, Problem
from .rounds import (
    FLAT,
    MISSED,
    Round,
    Weighted,
    effective_number,
    missed_part,
    pooled,
    settled,
)
from .start import Inheritance, first_state, near_modes
from .state import SamplerState, write_state

#: The run gives up after this many rounds that did not add to the effective samples.
PATIENCE = 14
#: The posterior itself is sampled once the flattened samples have had this efficiency.
PROMISING = 0.3


class NotConvergedError(CatclError):
    """The sampler cannot vouch for its samples, and so gives none."""


@dataclass(frozen=True)
class SamplerSettings:
    """`checkpoint` is the file of the run's state, if it is to be kept."""

    n_eff: float
    seed: int
    cores: int
    checkpoint: Path | None
    display: Display


class _Run:
    def __init__(self, problem: Problem, caller: Caller, settings: SamplerSettings) -> None:
        self.problem, self.caller, self.settings = problem, caller, settings
        self.priors, self.size = PriorTable.of(problem), len(problem.names)
        #: The number of flattened samples that teach the network a round's worth.
        self.batch = max(300, 40 * self.size)

    def _start_of(self, state: SamplerState) -> Mixture:
        """The flattened posterior so far, with each mode so that none is lost, and the prior."""
        modes = [mode for mode in state.modes if not mode.held_back]
        share = min(0.1 * len(modes), 0.5)
        parts = [((0.98 - share) * w, m, 1.1 * c) for w, m, c in fitted_gaussians(state.around)]
        parts += [(share / len(modes), m.u, m.covariance(FLAT)) for m in modes]
        return Mixture.of([*parts, (0.02, np.zeros(self.size), np.eye(self.size))])

    def _revisit_lost_modes(self, state: SamplerState, rng: np.random.Generator) -> None:
        """Compute more points round the modes that the last round lacks, for the next to learn."""
        if not state.rounds or not (samples := state.rounds[-1].posterior):
            return
        pairs = zip(state.modes, shortfalls(state.modes, samples, state.points), strict=True)
        if lost := [mode for mode, part in pairs if part > MISSED / 4 and not mode.held_back]:
            new = self.caller.points(near_modes(lost, self.batch, rng))
            state.points = Points.joined([state.points, new])
            state.around = np.r_[state.around, new.u]

    def sizes(self, state: SamplerState, n_eff: float, sound: int) -> tuple[int, int]:
        """How many flattened samples the next round takes, and how many of the posterior."""
        last = state.rounds[-1] if state.rounds else None
        if not (last.inherited or last.flat.efficiency > PROMISING if last else state.network):
            return self.batch, 0
        worth = 0.85
        if last and last.posterior and not last.inherited:
            worth = effective_number(last.posterior, state.points.x) / len(last.posterior.rows)
        if last and last.posterior and last.fault:
            return self.batch, self.batch
        lacking = (self.settings.n_eff - n_eff) * (1.1 if sound else 0.55) / max(worth, 0.2)
        most = max(3 * self.batch, self.settings.n_eff / 2)
        return max(200, self.batch // 3), int(np.clip(lacking, 300, most))

    def _network(self, state: SamplerState, rng: np.random.Generator) -> Network:
        earlier = network_of(state.network) if state.network else None
        last = state.rounds[-1] if state.rounds else None
        steps = int(np.clip(60 * self.size, 600, 6000))
        if earlier and (last is None or last.inherited or last.flat.efficiency > 0.8):
            steps //= 3
        typical = state.modes[0].n_constrained / FLAT + 10
        return train(state.points, self.priors, state.around, typical, steps, earlier, rng)

    def next_round(self, state: SamplerState, flat: int, full: int) -> None:
        rng = np.random.default_rng([self.settings.seed, len(state.rounds) + 1])
        self._revisit_lost_modes(state, rng)
        network, start = self._network(state, rng), self._start_of(state)
        count = max(4 if full else 2, -(-max(flat, full) // PARTICLES))

        def populations(rng: np.random.Generator) -> list[Particles]:
            return list(anneal(network, start, [FLAT, 1] if full else [FLAT], rng))

        with ThreadPoolExecutor(self.settings.cores) as threads:
            stages = list(zip(*threads.map(populations, rng.spawn(count)), strict=True))
        drawn = [_drawn(one, n, rng) for one, n in zip(stages, (flat, full), strict=False)]
        new = self.caller.points(np.concatenate([particles.u for particles, _ in drawn]))
        rows = np.split(len(state.points) + np.arange(len(new)), [flat])
        state.points = Points.joined([state.points, new])
        weighted = [
            Weighted(
                place,
                power * state.points.log_likelihood[place] - one.log_density,
                one.family,
                error,
            )
            for (one, error), place, power in zip(drawn, rows, (FLAT, 1), strict=False)
        ]
        missed, lost = 1.0, 0.0
        if full:
            (low, _), (high, _) = drawn
            learnt = np.r_[(low.log_density + low.log_z) / FLAT, high.log_density + high.log_z]
            missed = missed_part(new.log_likelihood, learnt, flat, (low.log_z, high.log_z))
            lost = float(shortfalls(state.modes, weighted[1], state.points).sum())
        state.rounds.append(Round(weighted[0], weighted[1] if full else None, missed, lost=lost))
        state.around = np.concatenate([particles.u for particles in stages[0]])
        state.network = network_arrays(network)

    def posterior(self, state: SamplerState, samples: Weighted, n_eff: float) -> Posterior:
        kept = samples.weights > 0
        points = state.points[samples.rows[kept]]
        edges = (self.problem.at_quantiles(np.full(self.size, q)) for q in (0.0, 1.0))
        return Posterior(
            names=list(self.problem.names),
            samples=points.x,
            weights=samples.weights[kept],
            derived=dict(zip(self.problem.derived, points.derived.T, strict=True)),
            log_likelihood=points.log_likelihood,
            n_eff=n_eff,
            log_evidence=samples.log_z,
            log_evidence_error=samples.error,
            evaluations=state.calls,
            inherited=any(one.inherited for one in state.rounds),
            failures=self.caller.failures.total(),
            ranges=dict(zip(self.problem.names, zip(*edges, strict=True), strict=True)),
        )


def _drawn(
    populations: Sequence[Particles], count: int, rng: np.random.Generator
) -> tuple[Particles, float]:
    """`count` particles of independent populations, and the error of their joint ln Z."""
    each = np.array([one.log_z for one in populations])
    log_z = float(logsumexp(each) - np.log(len(each)))
    rows = rng.permutation(len(each) * PARTICLES)[:count]
    joint = Particles(
        np.concatenate([one.u for one in populations])[rows],
        np.concatenate([one.log_density + one.log_z - log_z for one in populations])[rows],
        log_z,
        np.concatenate([one.family + i * PARTICLES for i, one in enumerate(populations)])[rows],
    )
    # The few populations' own scatter can be small by chance, so their families set a floor.
    shares = [np.bincount(one.family) / PARTICLES for one in populations]
    floor = np.mean([share @ share for share in shares])
    return joint, float(np.sqrt(max(each.var(ddof=1), floor) / len(each)))


def _progress(state: SamplerState, n_eff: float, goal: float, seconds: float) -> str:
    last = state.rounds[-1]
    name = "The baseline's samples" if last.inherited else f"Round {len(state.rounds)}"
    text = f"{name}: {n_eff:,.0f} of {goal:,.0f} effective samples"
    text += f", after {counted(state.calls, 'call')} and {seconds:.0f} s."
    if last.inherited:
        return text
    text += f" Efficiency {last.flat.efficiency:.2f} in the tails"
    if last.posterior:
        text += f", and {last.posterior.efficiency:.2f} in the posterior"
        text += f"; ln Z = {last.posterior.log_z:.2f}"
    return f"{text}."


def sample(
    problem: Problem,
    caller: Caller,
    settings: SamplerSettings,
    resumed: SamplerState | None = None,
    inherit: Callable[[Caller], Inheritance | None] | None = None,
) -> Posterior:
    """Run rounds until the last two or more agree, and have `n_eff` effective samples."""
    run, display, started = _Run(problem, caller, settings), settings.display, time.monotonic()
    rng = np.random.default_rng([settings.seed, 0])
    state = resumed or first_state(
        problem, run.priors, caller, run.batch, inherit(caller) if inherit else None, rng
    )
    earlier_calls = resumed.calls if resumed else 0
    if resumed:
        display.message(f"Resuming after {counted(len(state.rounds), 'round')}.")
    else:
        display.message(f"Found {counted(len(state.modes), 'peak')} in {caller.count:,} calls.")
    most, idle, done = 0.0, 0, len(state.rounds) if resumed else 0
    while True:
        state.calls = earlier_calls + caller.count
        if settings.checkpoint:
            write_state(settings.checkpoint, state)
        sound, fault = settled(state.rounds, state.points.x, state.names)
        parts = [one.posterior for one in sound if one.posterior]
        n_eff = effective_number(pooled(parts), state.points.x) if parts else 0.0
        if len(state.rounds) > done:
            display.message(_progress(state, n_eff, settings.n_eff, time.monotonic() - started))
        if len(parts) > 1 and n_eff >= settings.n_eff:
            break
        most, idle = (n_eff, 0) if len(parts) > 1 and n_eff > 1.02 * most else (most, idle + 1)
        if idle > PATIENCE:
            raise NotConvergedError(
                f"the sampler catcl has not converged in {len(state.rounds)} rounds: "
                f"{fault or 'the particles do not mix'}. It gives no samples. It needs a "
                "likelihood that is smooth in the parameters, with few peaks; for any other, use "
                "sampler = nautilus"
            )
        run.next_round(state, *run.sizes(state, n_eff, len(parts)))
    for reason, count in caller.failures.most_common():
        display.message(f"{counted(count, 'point')} could not be computed: {reason}")
    return run.posterior(state, pooled(parts), n_eff)
