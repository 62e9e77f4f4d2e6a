"""Harmonic coefficients of real fields, packed by m as in healpy, with mmax = lmax.

The pseudo-spectrum of two sets of coefficients is C_l = sum over m of a_lm conj(b_lm) / (2l + 1).
Only m >= 0 is stored, since a real field has a_l,-m = (-1)^m conj(a_lm).
"""

from functools import lru_cache
from itertools import pairwise
from math import isqrt

import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray


def alm_size(lmax: int) -> int:
    """Number of coefficients with 0 <= m <= l <= lmax."""
    return (lmax + 1) * (lmax + 2) // 2


def band_limit(alm: ComplexArray) -> int:
    """The lmax of coefficients along the last axis."""
    return (isqrt(8 * alm.shape[-1] + 1) - 3) // 2


def m_start(m: int, lmax: int) -> int:
    """Index of the coefficient with l = m."""
    return m * (2 * lmax + 3 - m) // 2


@lru_cache(maxsize=16)
def _starts(lmax: int) -> list[int]:
    return [m_start(m, lmax) for m in range(lmax + 2)]


@lru_cache(maxsize=4)
def multipoles(lmax: int) -> IntArray:
    """The l of each coefficient."""
    return np.concatenate([np.arange(m, lmax + 1, dtype=np.int32) for m in range(lmax + 1)])


def truncate(alm: ComplexArray, lmax: int) -> ComplexArray:
    """The coefficients up to `lmax`, padded with zeros if there are fewer."""
    have = band_limit(alm)
    if have == lmax:
        return alm
    keep = min(have, lmax)
    out = np.zeros((*alm.shape[:-1], alm_size(lmax)), alm.dtype)
    for count, new, old in zip(range(keep + 1, 0, -1), _starts(lmax), _starts(have), strict=False):
        out[..., new : new + count] = alm[..., old : old + count]
    return out


def filtered(alm: ComplexArray, response: FloatArray) -> ComplexArray:
    """Each coefficient times the `response` at its l."""
    return alm * response.astype(alm.real.dtype)[multipoles(band_limit(alm))]


@lru_cache(maxsize=4)
def _real_order(lmax: int) -> tuple[IntArray, FloatArray]:
    """Where the real modes lie among the real and imaginary parts, and their norms."""
    ell = np.repeat(multipoles(lmax), 2)
    index = np.arange(ell.size)
    index = index[(index >= 2 * (lmax + 1)) | (index % 2 == 0)]
    index = index[np.argsort(ell[index], kind="stable")]
    return index, np.where(index < 2 * (lmax + 1), 1, np.sqrt(2)).astype(np.float32)


def to_real(alm: ComplexArray) -> FloatArray:
    """The (lmax + 1)^2 coefficients of orthonormal real harmonics, by l, in single precision."""
    index, norm = _real_order(band_limit(alm))
    return np.ascontiguousarray(alm, np.complex64).view(np.float32).take(index, axis=-1) * norm


def from_real(modes: FloatArray) -> ComplexArray:
    """The inverse of `to_real`."""
    lmax = isqrt(modes.shape[-1]) - 1
    index, norm = _real_order(lmax)
    parts = np.zeros((*modes.shape[:-1], 2 * alm_size(lmax)), np.float32)
    parts[..., index] = modes / norm
    return parts.view(np.complex64)


def per_mode(spectrum: FloatArray) -> FloatArray:
    """A function of l, repeated for each of the real modes."""
    return np.repeat(spectrum, 2 * np.arange(spectrum.shape[-1]) + 1, axis=-1)


def cross_spectra(first: ComplexArray, second: ComplexArray) -> FloatArray:
    """Spectra (n, k, lmax + 1) of coefficients (n, n_alm) with coefficients (k, n_alm)."""
    lmax = band_limit(first)
    total = np.zeros((len(first), len(second), 2 * (lmax + 1)))
    left = np.ascontiguousarray(first).view(first.real.dtype)[:, None]
    right = np.ascontiguousarray(second).view(second.real.dtype)[None]
    for m, (start, stop) in enumerate(pairwise(_starts(lmax))):
        tail, run = total[..., 2 * m :], slice(2 * start, 2 * stop)
        tail += left[..., run] * right[..., run]
        if m == 0:
            total /= 2  # every other m stands for -m as well
    return 2 * (total[..., ::2] + total[..., 1::2]) / (2 * np.arange(lmax + 1) + 1)
