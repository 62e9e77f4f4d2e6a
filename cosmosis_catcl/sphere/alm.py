"""Harmonic coefficients of real fields, packed by m as in healpy.

The pseudo-spectrum of two sets of coefficients is C_l = sum over m of a_lm conj(b_lm) / (2l + 1).
Only m >= 0 is stored, since a real field has a_l,-m = (-1)^m conj(a_lm). On the whole sphere
mmax = lmax. The coefficients of a turned `cap` end at `cap.mmax(lmax)`.
"""

from bisect import bisect_left
from functools import cache, lru_cache
from itertools import pairwise

import ducc0
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import ComplexArray, FloatArray, IntArray
from .cap import SPHERE, Cap

#: The `cap.MARGIN` of real modes. They serve the covariance, and may miss amplitudes of 1e-3.
REAL_MARGIN = 3.5


def m_start(m: int, lmax: int) -> int:
    """Index of the coefficient with l = m."""
    return m * (2 * lmax + 3 - m) // 2


@cache
def _order_type() -> type:
    """The integers that ducc0 takes for `mval` and `mstart`: signed up to 0.41, then unsigned."""
    zero, alm = np.zeros(1, np.uint64), np.zeros((1, 1), complex)
    try:
        ducc0.sht.alm2leg(alm=alm, lmax=0, theta=np.ones(1), mval=zero, mstart=zero)
    except (RuntimeError, TypeError):
        return np.int64
    return np.uint64


def order_arguments(orders: ArrayLike, starts: ArrayLike) -> dict[str, IntArray]:
    """Tells ducc0's Legendre transforms which m are held, and the index of l = 0 in each."""
    return {"mval": np.array(orders, _order_type()), "mstart": np.array(starts, _order_type())}


def alm_size(lmax: int, cap: Cap = SPHERE) -> int:
    """Number of coefficients up to `lmax`."""
    return m_start(cap.mmax(lmax) + 1, lmax)


@lru_cache(maxsize=256)
def _band_limit(size: int, cap: Cap) -> int:
    lmax = bisect_left(range(size), size, key=lambda lmax: alm_size(lmax, cap))
    if alm_size(lmax, cap) != size:
        raise ValueError(f"{size} coefficients fit no lmax on {cap}")
    return lmax


def band_limit(alm: ComplexArray, cap: Cap = SPHERE) -> int:
    """The lmax of coefficients along the last axis."""
    return _band_limit(alm.shape[-1], cap)


@lru_cache(maxsize=16)
def _starts(lmax: int, cap: Cap) -> list[int]:
    return [m_start(m, lmax) for m in range(cap.mmax(lmax) + 2)]


@lru_cache(maxsize=4)
def multipoles(lmax: int, cap: Cap = SPHERE) -> IntArray:
    """The l of each coefficient."""
    orders = range(cap.mmax(lmax) + 1)
    return np.concatenate([np.arange(m, lmax + 1, dtype=np.int32) for m in orders])


def truncate(alm: ComplexArray, lmax: int, cap: Cap = SPHERE) -> ComplexArray:
    """The coefficients up to `lmax`, padded with zeros if there are fewer."""
    have = band_limit(alm, cap)
    if have == lmax:
        return alm
    keep = min(have, lmax)
    out = np.zeros((*alm.shape[:-1], alm_size(lmax, cap)), alm.dtype)
    counts = range(keep + 1, keep - cap.mmax(keep), -1)
    for count, new, old in zip(counts, _starts(lmax, cap), _starts(have, cap), strict=False):
        out[..., new : new + count] = alm[..., old : old + count]
    return out


def filtered(alm: ComplexArray, response: FloatArray, cap: Cap = SPHERE) -> ComplexArray:
    """Each coefficient times the `response` at its l."""
    return alm * response.astype(alm.real.dtype)[multipoles(band_limit(alm, cap), cap)]


def mode_counts(lmax: int, cap: Cap = SPHERE) -> IntArray:
    """The number of real modes at each l. On the whole sphere it is 2l + 1."""
    return 2 * cap.highest_orders(np.arange(lmax + 1), REAL_MARGIN) + 1


def modes_below(ell: int, cap: Cap = SPHERE) -> int:
    """The number of real modes of lower multipoles. On the whole sphere it is l^2."""
    return int(mode_counts(ell - 1, cap).sum()) if cap.is_small else ell**2


@lru_cache(maxsize=4)
def _real_order(lmax: int, cap: Cap) -> tuple[IntArray, FloatArray]:
    """Where the real modes lie among the real and imaginary parts, and their norms."""
    counts = mode_counts(lmax, cap)
    ell = np.repeat(np.arange(lmax + 1), counts)
    place = np.arange(len(ell)) - np.repeat(np.cumsum(counts) - counts, counts)
    m = (place + 1) // 2
    index = 2 * (m * (2 * lmax + 1 - m) // 2 + ell) + ((place % 2 == 0) & (m > 0))
    return index, np.where(m == 0, 1, np.sqrt(2)).astype(np.float32)


def to_real(alm: ComplexArray, cap: Cap = SPHERE) -> FloatArray:
    """The coefficients of orthonormal real harmonics, by l, in single precision."""
    index, norm = _real_order(band_limit(alm, cap), cap)
    return np.ascontiguousarray(alm, np.complex64).view(np.float32).take(index, axis=-1) * norm


@lru_cache(maxsize=16)
def _real_band_limit(size: int, cap: Cap) -> int:
    end = 1
    while modes_below(end, cap) < size:
        end *= 2
    return np.cumsum(mode_counts(end, cap)).tolist().index(size)


def from_real(modes: FloatArray, cap: Cap = SPHERE) -> ComplexArray:
    """The inverse of `to_real`."""
    lmax = _real_band_limit(modes.shape[-1], cap)
    index, norm = _real_order(lmax, cap)
    parts = np.zeros((*modes.shape[:-1], 2 * alm_size(lmax, cap)), np.float32)
    parts[..., index] = modes / norm
    return parts.view(np.complex64)


def per_mode(spectrum: FloatArray, cap: Cap = SPHERE) -> FloatArray:
    """A function of l, repeated for each of the real modes."""
    return np.repeat(spectrum, mode_counts(spectrum.shape[-1] - 1, cap), axis=-1)


def cross_spectra(first: ComplexArray, second: ComplexArray, cap: Cap = SPHERE) -> FloatArray:
    """Spectra (n, k, lmax + 1) of coefficients (n, n_alm) with coefficients (k, n_alm)."""
    lmax = band_limit(first, cap)
    total = np.zeros((len(first), len(second), 2 * (lmax + 1)))
    left = np.ascontiguousarray(first).view(first.real.dtype)[:, None]
    right = np.ascontiguousarray(second).view(second.real.dtype)[None]
    for m, (start, stop) in enumerate(pairwise(_starts(lmax, cap))):
        tail, run = total[..., 2 * m :], slice(2 * start, 2 * stop)
        tail += left[..., run] * right[..., run]
        if m == 0:
            total /= 2  # every other m stands for -m as well
    return 2 * (total[..., ::2] + total[..., 1::2]) / (2 * np.arange(lmax + 1) + 1)
