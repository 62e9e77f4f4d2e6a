"""The estimator as sums over pairs of sources, from textbook harmonics and without ducc0."""

from dataclasses import dataclass
from math import comb, factorial

import numpy as np
from scipy.special import eval_jacobi, eval_legendre


def small_d(ell, m, n, theta):
    """Wigner's d^l_mn(theta), from Jacobi polynomials."""
    k = min(ell + m, ell - m, ell + n, ell - n)
    if k < 0:
        return np.zeros_like(theta)
    a, sign = (m - n, (-1) ** (m - n)) if k in (ell + n, ell - m) else (n - m, 1)
    b = 2 * ell - 2 * k - a
    norm = (comb(2 * ell - k, k + a) / comb(k + b, b)) ** 0.5
    jacobi = eval_jacobi(k, a, b, np.cos(theta))
    return sign * norm * np.sin(theta / 2) ** a * np.cos(theta / 2) ** b * jacobi


def spin_harmonics(spin, ell, ra, dec):
    """sY_lm for every m: (2l + 1, n)."""
    theta, phi = np.radians(90 - dec), np.radians(ra)
    norm = (-1) ** spin * ((2 * ell + 1) / (4 * np.pi)) ** 0.5
    rows = [small_d(ell, m, -spin, theta) * np.exp(1j * m * phi) for m in range(-ell, ell + 1)]
    return norm * np.array(rows)


def projector(spin, ell, ra, dec):
    """The matrix (mode, m, component, source) from values to E and B, in HEALPix's convention."""
    plus = spin_harmonics(spin, ell, ra, dec).conj()
    if not spin:
        return plus[None, :, None]
    minus = (-1) ** spin * spin_harmonics(-spin, ell, ra, dec).conj()
    even, odd = -(plus + minus) / 2, -(plus - minus) / 2
    return np.array([[even, 1j * odd], [-1j * odd, even]]).transpose(0, 2, 1, 3)


@dataclass
class Points:
    """A field as points: `y` (components, n) is the masked field, and `mask` (n,) the mask."""

    ra: np.ndarray
    dec: np.ndarray
    spin: int
    y: np.ndarray
    mask: np.ndarray
    identity: np.ndarray


def pair_kernel(a, b, ell):
    """(a's mode, b's mode, component, i, component, j): what each pair adds to C_l."""
    first, second = (projector(f.spin, ell, f.ra, f.dec) for f in (a, b))
    kernel = np.tensordot(first, second.conj(), axes=(1, 1)).real / (2 * ell + 1)
    return kernel.transpose(0, 3, 1, 2, 4, 5)


def distinct(a, b):
    return (a.identity[:, None] != b.identity) | (a.identity[:, None] < 0)


def binned_forms(a, b, edges, weight=lambda ell: 1):
    """(component, bin, a's values, b's values): coupled bandpowers as forms in y and y'."""
    keep = distinct(a, b)[:, None, :]
    forms = [
        sum(weight(ell) * pair_kernel(a, b, ell) for ell in range(low, high))
        * keep
        / sum(map(weight, range(low, high)))
        for low, high in zip(edges, edges[1:], strict=False)
    ]
    return np.stack(forms, axis=2).reshape(len(a.y) * len(b.y), len(forms), a.y.size, b.y.size)


def signal_kernel(a, b, ell):
    """(true component, a's values, b's values): Cov(y, y') for a unit spectrum at one l."""
    kernel = (2 * ell + 1) * pair_kernel(a, b, ell) * a.mask[:, None, None] * b.mask
    return kernel.reshape(len(a.y) * len(b.y), a.y.size, b.y.size)


def direct_measurement(a, b, edges, lmax_window, decouple=True, weight=lambda ell: 1):
    """Bandpowers (component, bin), windows (component, bin, true, l') and the decoupling."""
    forms = binned_forms(a, b, edges, weight)
    coupled = forms @ b.y.ravel() @ a.y.ravel()
    columns = [
        np.tensordot(forms, signal_kernel(a, b, ell), axes=([2, 3], [1, 2]))
        for ell in range(lmax_window + 1)
    ]
    rows = np.stack(columns, axis=-1)
    matrix = np.add.reduceat(rows[..., : edges[-1]], edges[:-1], axis=-1).reshape(coupled.size, -1)
    inverse = np.linalg.inv(matrix) if decouple else np.eye(coupled.size)
    inverse = inverse.reshape(2 * coupled.shape)
    return np.tensordot(inverse, coupled), np.tensordot(inverse, rows), inverse


def direct_mask_spectrum(a, b, lmax):
    u, v = (unit_vectors(f.ra, f.dec) for f in (a, b))
    weights = np.outer(a.mask, b.mask) * distinct(a, b) / (4 * np.pi)
    return np.array([np.sum(weights * eval_legendre(ell, u @ v.T)) for ell in range(lmax + 1)])


def three_j(j1, j2, j3, m1, m2, m3):
    """Racah's formula."""
    if not abs(j1 - j2) <= j3 <= j1 + j2 or abs(m1) > j1 or abs(m2) > j2 or abs(m3) > j3:
        return 0.0
    f = factorial
    square = f(j1 + j2 - j3) * f(j1 - j2 + j3) * f(j2 + j3 - j1) / f(j1 + j2 + j3 + 1)
    square *= f(j1 + m1) * f(j1 - m1) * f(j2 + m2) * f(j2 - m2) * f(j3 + m3) * f(j3 - m3)
    total = 0.0
    for k in range(j1 + j2 + j3 + 1):
        terms = (k, j1 + j2 - j3 - k, j1 - m1 - k, j2 + m2 - k, j3 - j2 + m1 + k, j3 - j1 - m2 + k)
        if min(terms) >= 0:
            total += (-1) ** k / np.prod([float(f(term)) for term in terms])
    return (-1) ** (j1 - j2 - m3) * square**0.5 * total


def unit_vectors(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def scatter(rng, n, dec_min=-20.0):
    """Uniform (ra, dec) north of `dec_min`."""
    sine = rng.uniform(np.sin(np.radians(dec_min)), 1, n)
    return rng.uniform(0, 360, n), np.degrees(np.arcsin(sine))


def random_points(rng, n, spin, positions=None, identity=None):
    """A sampled field with uneven weights, and its values."""
    ra, dec = scatter(rng, n) if positions is None else positions
    weight, values = rng.uniform(0.5, 2, n), rng.normal(size=(2 if spin else 1, n))
    identity = rng.integers(2**62, size=n) if identity is None else identity
    return Points(ra, dec, spin, weight * values, weight, identity), values


def names(a, b):
    return [x + y for x in ("EB" if a.spin else "0") for y in ("EB" if b.spin else "0")]


def assert_matches(spectrum, a, b, edges, lmax_window, decouple=True, tolerance=1e-5):
    """Bandpowers and every window equal the direct sums."""
    bandpowers, windows, _ = direct_measurement(a, b, edges, lmax_window, decouple)
    for name, measured in spectrum.bandpowers.items():
        i = names(a, b).index(name)
        assert np.abs(measured - bandpowers[i]).max() < tolerance * np.abs(bandpowers).max(), name
        for j, true in enumerate(names(a, b)):
            error = spectrum.windows.get((name, true), 0) - windows[i, :, j]
            assert np.abs(error).max() < tolerance * np.abs(windows).max(), (name, true)
