"""Weights each round's particles by the real likelihood, and tells when the rounds have settled.

Weights cannot reveal a region that was never proposed. So each round also samples the likelihood to
a low power, which reaches far into the tails. Where the network wrongly ends the posterior, those
flattened samples find the real likelihood above the network's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ..arrays import FloatArray, IntArray

#: The power of the likelihood in the flattened samples.
FLAT = 0.35
#: The least efficiency of the flattened samples' weights, and of the posterior's.
FLAT_EFFICIENCY, EFFICIENCY = 0.5, 0.3
#: The largest part of the posterior that may lie where the network is too low by `UNDERRATED`.
MISSED, UNDERRATED = 0.02, 2.0
#: Beyond their sampling errors, two rounds may differ by this in ln Z, and by this fraction of a
#: parameter's width in its mean and in its width.
SAME_EVIDENCE, SAME_MOMENTS = 0.2, 0.03


@dataclass(frozen=True, eq=False)
class Weighted:
    """Samples from one network, for one power of the likelihood.

    Attributes:
        rows: Their places among all the points that were computed.
        log_weight: The real likelihood to that power, over the density that they were drawn with.
        family: Samples that descend from one draw have the same number.
        log_z_error: The scatter of ln Z that the annealing adds.
    """

    rows: IntArray
    log_weight: FloatArray
    family: IntArray
    log_z_error: float

    @property
    def log_z(self) -> float:
        return float(logsumexp(self.log_weight) - np.log(len(self.rows)))

    @property
    def weights(self) -> FloatArray:
        """They sum to 1, unless no sample could be computed."""
        finite = np.isfinite(self.log_weight).any()
        return np.exp(self.log_weight - logsumexp(self.log_weight)) if finite else 0.0 * self.rows

    @property
    def efficiency(self) -> float:
        squares = np.sum(self.weights**2)
        return float(1 / squares / len(self.rows)) if squares else 0.0

    @property
    def error(self) -> float:
        """That of `log_z`."""
        from_weights = (1 / max(self.efficiency, 1e-9) - 1) / len(self.rows)
        return float(np.sqrt(self.log_z_error**2 + max(from_weights, 0)))


@dataclass(frozen=True, eq=False)
class Round:
    """The flattened samples of one network, and those of its posterior if it was good enough.

    Attributes:
        missed: The part of the posterior that lies where the network is far too low, or that a
            few of a baseline's samples hold.
        inherited: Whether its samples are a baseline's, weighted anew.
        lost: The part of the posterior that its samples lack at the known modes.
    """

    flat: Weighted
    posterior: Weighted | None = None
    missed: float = 1.0
    inherited: bool = False
    lost: float = 0.0

    @property
    def fault(self) -> str | None:
        """Why its samples cannot be used."""
        if self.inherited:  # Its weights are uneven by design, and test no network.
            return "the variant lies beyond its baseline" if self.missed > MISSED else None
        if self.flat.efficiency < FLAT_EFFICIENCY or self.posterior is None:
            return "the network has not learnt the tails"
        if self.posterior.efficiency < EFFICIENCY:
            return "the network has not learnt the posterior"
        if self.lost > MISSED:
            return "its samples lack some of the peaks that the search has found"
        return "the tails hold more than the network has" if self.missed > MISSED else None


def missed_part(
    log_likelihood: FloatArray, log_network: FloatArray, flat: int, log_z: Sequence[float]
) -> float:
    """The part of the posterior where the network is too low, from all of a round's samples.

    The first `flat` of them are flattened, and `log_z` are the network's two evidences.
    """
    drawn = np.logaddexp(
        np.log(flat) + FLAT * log_network - log_z[0],
        np.log(len(log_network) - flat) + log_network - log_z[1],
    )
    if not np.isfinite(log_likelihood).any():
        return 1.0
    weights = np.exp(log_likelihood - drawn - logsumexp(log_likelihood - drawn))
    return float(weights[log_likelihood - log_network > UNDERRATED].sum())


def pooled(parts: Sequence[Weighted]) -> Weighted:
    """The samples of several rounds, each of which counts by its effective number."""
    shares = np.array([part.efficiency * len(part.rows) for part in parts])
    shares /= shares.sum()
    log_z = logsumexp([part.log_z for part in parts], b=shares)
    size = sum(len(part.rows) for part in parts)
    scale = np.log(shares * size / [len(part.rows) for part in parts]) + log_z
    return Weighted(
        np.concatenate([part.rows for part in parts]),
        np.concatenate([p.log_weight - p.log_z + s for p, s in zip(parts, scale, strict=True)]),
        np.concatenate([part.family + 2**32 * i for i, part in enumerate(parts)]),
        float(np.linalg.norm(shares * [part.log_z_error for part in parts])),
    )


def moments(samples: Weighted, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The mean of each column of `values`, and its variance from the scatter of the families.

    That is the estimate of Chan & Lai (2013), which allows for particles with one ancestor.
    """
    mean, weights = samples.weights @ values, samples.weights[:, None]
    families, index = np.unique(samples.family, return_inverse=True)
    sums = np.zeros((len(families), values.shape[1]))
    np.add.at(sums, index, weights * (values - mean))
    return mean, np.sum(sums**2, axis=0)


def effective_number(samples: Weighted, x: FloatArray) -> float:
    """How many independent samples would know the means as well, for the worst parameter.

    `x` has the parameters of all points. The worst of many noisy estimates is partly chance, so two
    of their standard errors are allowed for.
    """
    values, weights = x[samples.rows], samples.weights
    mean, error = moments(samples, values)
    ratios = error / np.maximum(weights @ (values - mean) ** 2, 1e-300)
    shares = np.bincount(np.unique(samples.family, return_inverse=True)[1], weights)
    worst = ratios.max() / (1 + 2 * np.sqrt(2 * shares @ shares))
    return float(1 / max(weights @ weights, ratios.mean(), worst))


def disagreement(old: Round, new: Round, x: FloatArray, names: Sequence[str]) -> str | None:
    """What differs between two rounds by more than chance, in the posterior or in its tails."""
    assert old.posterior and new.posterior
    for a, b, where in ((old.posterior, new.posterior, ""), (old.flat, new.flat, " of the tails")):
        if abs(a.log_z - b.log_z) > SAME_EVIDENCE + 2.5 * np.hypot(a.error, b.error):
            return f"the evidence{where} has changed"
        weights, values = b.weights, x[b.rows]
        centre = weights @ values
        width = np.sqrt(weights @ (values - centre) ** 2) + 1e-300
        for power, what in ((1, "mean"), (2, "width")):
            (first, v), (second, w) = (
                moments(one, ((x[one.rows] - centre) / width) ** power / power) for one in (a, b)
            )
            excess = np.abs(first - second) - SAME_MOMENTS - 3.5 * np.sqrt(v + w)
            if excess.max() > 0:
                return f"the {what}{where} of {names[int(excess.argmax())]} has changed"
    return None


def settled(
    rounds: Sequence[Round], x: FloatArray, names: Sequence[str]
) -> tuple[list[Round], str | None]:
    """The latest rounds that are sound and agree with the last one, and what ends that series."""
    found: list[Round] = []
    for one in reversed(rounds):
        if fault := one.fault or (disagreement(one, found[0], x, names) if found else None):
            return found, fault
        found.append(one)
    return found, None
