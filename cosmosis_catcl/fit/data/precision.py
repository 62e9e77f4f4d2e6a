"""The choices that follow from the data's precision: the scale cuts, and `l_limber`.

Both compare two predictions in a fixed cosmology, so they depend on neither the values of the data
nor those of the parameters. See "Automatic scale cuts" in docs/theory.md.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ...arrays import FloatArray, IntArray
from ...sacc_io.dataset import Covariance
from ...theory.bandpowers import Predictor
from ...theory.contamination import contaminated_models, fixed_universe, plain_model
from ...theory.points import KeptPoints
from ...theory.spectra import Spectra, usual_l_limber
from ...theory.tracers import Physics, Tracer

#: What the model lacks may change chi^2 by less than this, as in DES Y3 (arXiv:2105.13548).
MAX_CONTAMINATION = 1.0
#: The same for Limber's approximation, summed over the points as if they were independent.
MAX_LIMBER_ERROR = 0.05
#: The values that `l_limber` is chosen from.
L_LIMBER_LADDER = 0, 10, 30, 100, 200, 300, 500, 1000, 2000


@dataclass(frozen=True, eq=False)
class Errors:
    """The covariance `matrix` of the file's ascending `rows`, and any number of mocks behind it."""

    rows: IntArray
    matrix: Covariance
    n_mocks: int = 0

    def variances(self, rows: IntArray) -> FloatArray:
        return self.matrix.diagonal()[self.rows.searchsorted(rows)]

    def of(self, rows: IntArray) -> FloatArray:
        index = self.rows.searchsorted(rows)
        return self.matrix[np.ix_(index, index)]


def choose_l_limber(
    kept: Sequence[KeptPoints], tracers: Sequence[Tracer], physics: Physics, errors: Errors | None
) -> int | None:
    """The lowest multipole from which these points cannot tell Limber's approximation."""
    used = {name for part in kept for name in part.stored.pair}
    least = usual_l_limber([tracer for tracer in tracers if tracer.name in used])
    # Spectra with a velocity never take the approximation.
    used -= {tracer.name for tracer in tracers if tracer.traces.velocity}
    kept = [part for part in kept if used.issuperset(part.stored.pair)]
    if errors is None or not kept:
        return least
    physics = replace(physics, l_limber=L_LIMBER_LADDER[-1])
    predictor = Predictor(kept, tracers, physics)
    projector, variances = predictor.projector, errors.variances(predictor.rows)
    assert projector is not None
    error = projector(fixed_universe(), plain_model(tracers, physics)).beyond_limber
    assert error is not None
    for l_limber in (one for one in L_LIMBER_LADDER if one >= (least or 0)):
        left = predictor.convolve(
            Spectra(error * (projector.multipoles.nodes >= l_limber)[:, None, None])
        )
        if np.sum(left[variances > 0] ** 2 / variances[variances > 0]) < MAX_LIMBER_ERROR:
            break
    return l_limber or None


def first_multipoles_dropped(
    kept: Sequence[KeptPoints],
    tracers: Sequence[Tracer],
    physics: Physics,
    errors: Errors,
    described: Collection[str],
    k_max: float,
) -> dict[frozenset[str], float]:
    """For each pair that must be cut, the lowest l at which the model no longer holds.

    Points are ranked by the largest contamination that their pair has up to their l, and the worst
    go first, until the rest have a chi^2 under `MAX_CONTAMINATION`. The measure is the geometric
    mean of the contamination over the error and over the signal, which spends that allowance on
    the points that constrain most.

    Raises:
        LinAlgError: The covariance of those points is not positive definite.
    """
    physics = replace(physics, rsd=False, l_limber=0)
    predictor, universe = Predictor(kept, tracers, physics), fixed_universe()
    assert predictor.projector is not None
    models = plain_model(tracers, physics), *contaminated_models(tracers, physics, described, k_max)
    plain, *others = (predictor.convolve(predictor.projector(universe, one)) for one in models)
    rows, variances = predictor.rows, errors.variances(predictor.rows)
    if not np.all(variances > 0):
        raise np.linalg.LinAlgError
    sigma = np.sqrt(variances)
    pulls = ((others - plain) / sigma).T

    worst = np.abs(pulls).max(axis=1)
    ell, score = np.zeros(len(rows)), worst / np.hypot(plain / sigma, 1) ** 0.5
    pairs: dict[frozenset[str], list[int]] = {}
    for part in kept:
        ell[index := rows.searchsorted(part.rows)] = part.ell
        pairs.setdefault(frozenset(part.stored.pair), []).extend(index)
    for members in pairs.values():
        rising = sorted(members, key=lambda i: (ell[i], -score[i]))
        score[rising] = np.maximum.accumulate(score[rising])
    order = np.lexsort((ell, score))

    # With the points in this order, one factorisation gives the chi^2 of every leading set. It is
    # at least that of any one point, and is most often reached long before that bound.
    possible = int(np.sum(np.maximum.accumulate(worst[order] ** 2) < MAX_CONTAMINATION))
    guess = int(np.sum(np.cumsum(worst[order] ** 2) < 10 * MAX_CONTAMINATION))
    for size in sorted({min(guess, possible), possible}):
        first = order[:size]
        chi2 = _running_chi2(
            errors.of(rows[first]) / sigma[first] / sigma[first, None], pulls[first]
        )
        if errors.n_mocks:  # Hartlap's factor
            chi2 *= np.maximum(errors.n_mocks - np.arange(size) - 3, 1) / (errors.n_mocks - 1)
        if (count := int(np.argmax(np.append(chi2, np.inf) >= MAX_CONTAMINATION))) < size:
            break
    dropped = np.zeros(len(rows), bool)
    dropped[order[count:]] = True
    return {p: ell[i][dropped[i]].min() for p, i in pairs.items() if dropped[i].any()}


def _running_chi2(correlation: FloatArray, pulls: FloatArray) -> FloatArray:
    """For each n, the largest chi^2 that a column of `pulls` has in its first n points."""
    if not len(pulls):
        return np.zeros(0)
    if not np.isfinite(correlation).all():
        raise np.linalg.LinAlgError
    factor = cholesky(correlation.T, lower=True, overwrite_a=True, check_finite=False)
    whitened = solve_triangular(factor, pulls, lower=True, check_finite=False)
    return np.asarray(np.cumsum(whitened**2, axis=0).max(axis=1))
