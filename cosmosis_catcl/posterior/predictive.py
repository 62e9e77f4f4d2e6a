"""Posterior predictive p-values (Gelman, Meng & Stern 1996), of all points and of each probe.

The p-value is the posterior mean of the chance that new data, drawn at a sample's parameters, have
a higher chi^2 there than the real data. That chance is known in closed form, so none are drawn.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..arrays import FloatArray, IntArray
from ..fit.data.likelihood import DataLikelihood
from ..fit.fit import Fit
from ..fit.survey import Survey
from ..sacc_io.dataset import SpectrumBlock
from ..theory.universe import SampleError
from .chains import Chain

#: How many samples are evaluated: where that takes milliseconds, and where it may take seconds.
DRAWS, SLOW_DRAWS = 120, 24
PROBES = {
    ("shear", "shear"): "cosmic shear",
    ("clustering", "shear"): "galaxy-galaxy lensing",
    ("clustering", "clustering"): "galaxy clustering",
}


@dataclass(frozen=True)
class PredictiveTest:
    """The p-value of some points."""

    name: str
    n_points: int
    p_value: float


def probe_of(survey: Survey, block: SpectrumBlock) -> str:
    """The name of the probe to which a spectrum belongs."""
    a, b = sorted(survey.kinds[name] for name in block.pair)
    name = PROBES.get((a, b), " x ".join(dict.fromkeys((a, b))).replace("_", " "))
    return name + (f", {block.component}" if "B" in block.component else "")


def _probes(survey: Survey) -> Iterator[tuple[str, IntArray]]:
    """Each probe, with its places among the points kept."""
    names = np.empty(len(survey.data.values), dtype=object)
    for block in survey.data.blocks:
        names[block.rows] = probe_of(survey, block)
    kept = names[survey.rows]
    for name in dict.fromkeys(kept):
        yield name, np.flatnonzero(kept == name)


def _chi2(likelihood: DataLikelihood, places: IntArray, predictions: FloatArray) -> FloatArray:
    """That of some points, for each prediction. It has the chi^2 distribution for new data.

    With a covariance from mocks it has Hotelling's instead, and is converted.
    """
    part = DataLikelihood(likelihood.data[places], likelihood.covariance[np.ix_(places, places)])
    chi2, n = np.array([part.chi2(one[places]) for one in predictions]), len(places)
    if (mocks := likelihood.n_mocks) > n:
        chi2 = stats.chi2.isf(stats.f.sf(chi2 * (mocks - n) / (n * (mocks - 1)), n, mocks - n), n)
    return chi2


def predictive_p_values(
    surveys: Sequence[Survey], predictions: FloatArray, weight: FloatArray
) -> list[PredictiveTest]:
    """The test of all points, and then those of the probes if there are several.

    `predictions` has the shape (n_samples, n_points), and `weight` has those samples' weights.
    """
    parts, total, size, start = [], np.zeros(len(predictions)), 0, 0
    for survey in surveys:
        own, start = predictions[:, start : start + len(survey.rows)], start + len(survey.rows)
        if (likelihood := survey.likelihood) is None:
            continue
        total, size = total + _chi2(likelihood, np.arange(own.shape[1]), own), size + own.shape[1]
        ending = f" ({survey.options.suffix})" if survey.options.suffix else ""
        for name, places in _probes(survey):
            parts.append((name + ending, len(places), _chi2(likelihood, places, own)))
    return [
        PredictiveTest(name, n, float(np.average(stats.chi2.sf(chi2, n), weights=weight)))
        for name, n, chi2 in [("all points", size, total), *parts * (len(parts) > 1)]
    ]


def predictive_tests(fit: Fit, chain: Chain) -> list[PredictiveTest]:
    """The tests of a chain. Its samples are taken evenly in ln P, which steadies the mean."""
    cosmology = fit.evaluator.cosmology
    fast = cosmology is not None and (
        cosmology.options.emulate or not cosmology.method.transfer_function.startswith("boltzmann")
    )
    count, order = DRAWS if fast else SLOW_DRAWS, np.argsort(chain.log_posterior)
    drawn = order[np.cumsum(chain.weight[order]).searchsorted((np.arange(count) + 0.5) / count)]
    predictions, weight = [], []
    for row, repeats in zip(*np.unique(drawn, return_counts=True), strict=True):
        with suppress(SampleError):
            predictions.append(fit.predict(chain.point(row)))
            weight.append(repeats)
    if not predictions:
        return []
    return predictive_p_values(fit.evaluator.surveys, np.array(predictions), np.array(weight))
