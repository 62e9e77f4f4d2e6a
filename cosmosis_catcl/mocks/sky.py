"""Draws correlated Gaussian and lognormal fields, and evaluates them at exact positions.

At each l, the matrix of the fields' spectra is factored as C_l = F_l F_l^T. The coefficients of
field i are a_lm^i = sum over j of F_l^ij w_lm^j, where the w are independent with unit variance.
A clustering field is 1 + delta = exp(g - var g / 2) for such a Gaussian field g, and its sources
are a Poisson sample of that density. See "What is simulated" in docs/mocks.md.
"""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..errors import CatclError, CatclWarning, error_context, warn
from ..estimator.results import Pair
from ..sphere.alm import alm_size, filtered
from ..sphere.transforms import synthesize
from .footprints import Footprint, uniform_positions
from .lognormal import gaussian_spectrum, lognormal_spectrum

#: A smaller difference in a correlation coefficient is attributed to rounding or interpolation.
CORRELATION_TOLERANCE = 1e-3
CANDIDATES_PER_BATCH = 8_000_000
#: More candidates than this would take hours.
MAX_CANDIDATES = 3e10


@dataclass(frozen=True, eq=False)
class SkyModel:
    """The spectra of a mock's Gaussian fields. A lognormal field is represented by its logarithm.

    Attributes:
        names: The names of the n fields.
        factor: F_l, of shape (lmax + 1, n, n). F_l F_l^T is the matrix of spectra.
    """

    names: tuple[str, ...]
    factor: FloatArray

    def variance(self, name: str) -> float:
        """The variance of one Gaussian field at a point: the sum of (2l + 1) / 4pi * C_l."""
        spectrum = np.sum(self.factor[:, self.names.index(name)] ** 2, axis=1)
        return float((2 * np.arange(len(spectrum)) + 1) @ spectrum / (4 * np.pi))


def sky_model(
    names: Sequence[str],
    spectra: Mapping[Pair, FloatArray],
    lmax: int,
    *,
    lognormal: Collection[str] = (),
) -> SkyModel:
    """The model in which fields have these E or scalar spectra, from l = 0, up to `lmax`.

    Absent pairs and higher l are zero. The fields in `lognormal` are overdensities.
    """
    target = np.zeros((lmax + 1, len(names), len(names)))
    for (a, b), spectrum in spectra.items():
        if a in names and b in names:
            i, j, kept = names.index(a), names.index(b), np.asarray(spectrum)[: lmax + 1]
            target[: len(kept), i, j] = target[: len(kept), j, i] = kept
    if not np.isfinite(target).all():
        raise CatclError("the spectra must be finite")
    factor = _square_root(target)
    if mismatch := _first_mismatch(names, factor @ factor.mT, target):
        raise CatclError(
            f"no fields have these spectra: {mismatch}; an auto-spectrum cannot be negative, "
            "nor a correlation coefficient beyond 1"
        )
    if lognormal:
        factor = _lognormal_factor(names, target, [names.index(name) for name in lognormal])
    return SkyModel(tuple(names), factor)


def _square_root(spectra: FloatArray) -> FloatArray:
    """A factor F of each matrix C = F F^T, with negative eigenvalues set to zero.

    The correlation matrix is the one diagonalised, since the fields may differ in units.
    """
    sigma = np.sqrt(np.maximum(np.diagonal(spectra, axis1=1, axis2=2), 0))
    inverse = np.divide(1, sigma, out=np.zeros_like(sigma), where=sigma > 0)
    values, vectors = np.linalg.eigh(spectra * inverse[:, :, None] * inverse[:, None])
    # The symmetric root is unique, so a seed gives the same sky with any linear algebra library.
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
    return sigma[:, :, None] * root


def consistent_spectra(names: Sequence[str], spectra: FloatArray) -> FloatArray:
    """Make spectra (lmax + 1, n, n) positive semi-definite by changing only the cross-spectra.

    A model that takes Limber's approximation for some pairs only can be inconsistent at low l.
    """
    factor = _square_root(spectra)
    norm = np.linalg.norm(factor, axis=2)
    sigma = np.sqrt(np.abs(np.diagonal(spectra, axis1=1, axis2=2)))
    factor *= np.divide(sigma, norm, out=np.zeros_like(norm), where=norm > 0)[:, :, None]
    if mismatch := _first_mismatch(names, factor @ factor.mT, spectra):
        warn(f"the model's spectra are not consistent: {mismatch}, which the mock takes")
    return factor @ factor.mT


def _first_mismatch(names: Sequence[str], achieved: FloatArray, target: FloatArray) -> str | None:
    """Describe the first place where `achieved` differs from `target`, or return None."""
    sigma = np.sqrt(np.abs(np.diagonal(target, axis1=1, axis2=2)))
    mismatches = np.argwhere(
        np.abs(achieved - target) > CORRELATION_TOLERANCE * sigma[:, :, None] * sigma[:, None]
    )
    if not len(mismatches):
        return None
    ell, i, j = mismatches[0]
    return (
        f"{names[i]}:{names[j]} is {target[ell, i, j]:.4g} at l = {ell}, "
        f"and the nearest possible is {achieved[ell, i, j]:.4g}"
    )


def _lognormal_factor(names: Sequence[str], target: FloatArray, rows: list[int]) -> FloatArray:
    pairs = [(i, j) for i in rows for j in rows if i <= j]
    gaussian = target.copy()
    gaussian[0, rows] = gaussian[0, :, rows] = 0
    for i, j in pairs:
        with error_context(f"{names[i]}:{names[j]}"):
            gaussian[:, i, j] = gaussian[:, j, i] = gaussian_spectrum(target[:, i, j], auto=i == j)
    factor = _square_root(gaussian)
    achieved = factor @ factor.mT
    for i, j in pairs:
        achieved[:, i, j] = achieved[:, j, i] = lognormal_spectrum(achieved[:, i, j])
    achieved[0] = target[0]
    if mismatch := _first_mismatch(names, achieved, target):
        message = f"no lognormal fields have quite these spectra: {mismatch}, which the mock takes"
        warnings.warn(message, CatclWarning, stacklevel=3)
    return factor


def draw_alms(model: SkyModel, *, rng: np.random.Generator) -> dict[str, ComplexArray]:
    """Draw one realisation: the harmonic coefficients (n_alm,) of each Gaussian field."""
    lmax = len(model.factor) - 1
    alms = {name: np.zeros(alm_size(lmax), complex) for name in model.names}
    for column in range(len(model.names)):
        white = rng.standard_normal(2 * alm_size(lmax)).view(complex)
        white[: lmax + 1] = white[: lmax + 1].real  # m = 0
        white[lmax + 1 :] /= np.sqrt(2)
        for row, name in enumerate(model.names):
            alms[name] += filtered(white, model.factor[:, row, column])
    return alms


def sample_field(
    alm: ComplexArray,
    spin: int,
    loc: FloatArray,
    *,
    noise: float = 0,
    rng: np.random.Generator,
    threads: int = 1,
) -> FloatArray:
    """A scalar or pure-E field at the points, (n_components, n) in the (theta, phi) basis.

    `noise` is the standard deviation of the Gaussian noise in each component.
    """
    modes = np.stack([alm, np.zeros_like(alm)]) if spin else alm[None]
    values = synthesize(modes, spin, loc, threads=threads)
    return values + rng.normal(0, noise, values.shape) if noise else values


def clustered_positions(
    alm: ComplexArray,
    variance: float,
    footprint: Footprint,
    n: float,
    *,
    rng: np.random.Generator,
    threads: int = 1,
) -> FloatArray:
    """A Poisson sample (about `n`, 2) of the footprint times exp(g - variance / 2).

    This is rejection sampling. Each unclustered candidate gets a uniform random threshold, and is
    kept if the density at its exact position is above it, so there is no pixel window. Candidates
    with higher thresholds are added until these are well above the highest density found.
    """
    kept = [np.empty((0, 2))]
    floor, ceiling = 0.0, float(np.exp(3 * np.sqrt(variance)))
    while ceiling > floor:
        if n * ceiling > MAX_CANDIDATES:
            raise CatclError(
                f"{n:.3g} sources with densities up to {ceiling:.3g} times the mean would take "
                "hours to draw; lower their number, their clustering or lmax"
            )
        peak = 0.0
        count = int(rng.poisson(n * (ceiling - floor)))
        for start in range(0, count, CANDIDATES_PER_BATCH):
            loc = uniform_positions(footprint, min(CANDIDATES_PER_BATCH, count - start), rng=rng)
            density = np.exp(synthesize(alm[None], 0, loc, threads=threads)[0] - variance / 2)
            kept.append(loc[rng.uniform(floor, ceiling, len(loc)) < density])
            peak = max(peak, density.max())
        floor, ceiling = ceiling, 1.5 * peak if 1.2 * peak > ceiling else 0
    return rng.permutation(np.concatenate(kept))
