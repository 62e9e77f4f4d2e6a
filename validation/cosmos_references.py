"""Bandpowers of a deep shear field by two routes that share no code with the estimator."""

from itertools import pairwise

import ducc0
import numpy as np
from scipy.interpolate import CubicSpline

#: The flat sky is periodic over this many radians: three times the diameter of COSMOS.
BOX = 0.1
EPSILON = 1e-4


def _frames(ra, dec):
    """Unit vectors (n, 3): to each source, and south + i east there."""
    ra, dec = np.radians(ra), np.radians(dec)
    out = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)
    east = np.stack([-np.sin(ra), np.cos(ra), 0 * ra], axis=-1)
    return out, np.cross(east, out) + 1j * east


def _wigner_sums(edges, theta):
    """Each bin's mean of d^l_2,+-2, and its sum of (2l + 1) d^l_2,+-2: (sign, bin, theta) each."""
    sign, cosine = np.array([[1.0], [-1.0]]), np.cos(theta)
    before, d = 0, (1 + sign * cosine) ** 2 / 4
    means, sums = np.zeros((2, 2, len(edges) - 1, len(theta)))
    for ell in range(2, edges[-1]):
        if (n := np.searchsorted(edges, ell, "right") - 1) >= 0:
            means[:, n] += d / (edges[n + 1] - edges[n])
            sums[:, n] += (2 * ell + 1) * d
        step = (2 * ell + 1) * (ell * (ell + 1) * cosine - 4 * sign) * d
        before, d = d, (step - (ell + 1) * (ell**2 - 4) * before) / (ell * ((ell + 1) ** 2 - 4))
    return means, sums


def pair_bandpowers(ra, dec, weight, shear, edges):
    """Decoupled EE and BB, (2, n_bins), from sums over all pairs of distinct sources.

    `shear` is e1 + i e2. Along the geodesic of a pair, EE + BB sums e conj(e') d^l_22 and EE - BB
    sums e e' d^l_2,-2. The coupling is the same sum over the correlation function of each bin.
    """
    out, tangent = _frames(ra, dec)
    theta = np.linspace(0, 2.1 * np.linalg.norm(out - out.mean(axis=0), axis=1).max(), 8000)
    means, sums = (CubicSpline(theta, each, axis=-1) for each in _wigner_sums(edges, theta))
    coupled, matrix = 0, 0
    for i in range(1, len(ra)):
        chords = out[:i] - out[i]
        separation = 2 * np.arcsin(np.linalg.norm(chords, axis=1) / 2)
        here = shear[i] * np.exp(-2j * np.angle(chords @ tangent[i]))
        there = shear[:i] * np.exp(-2j * np.angle(np.sum(chords * tangent[:i], axis=1)))
        kernels = means(separation) * weight[i] * weight[:i]
        coupled += np.einsum("sbn,sn->sb", kernels, np.real([here * there.conj(), here * there]))
        matrix += kernels @ sums(separation).mT / (4 * np.pi)
    plus, minus = np.linalg.solve(matrix, coupled[..., None])[..., 0]
    return np.array([plus + minus, plus - minus]) / 2


class FlatSky:
    """Sources on the tangent plane, where skies are drawn and measured by Fourier transforms."""

    def __init__(self, ra, dec, weight, lmax):
        out, tangent = _frames(ra, dec)
        axes = _frames(np.median(ra), np.median(dec))[1]
        flat = out @ axes
        self._spin = np.exp(2j * np.angle(tangent.real @ axes))  # from each source's own south
        size = 2 * ducc0.fft.good_size(int(lmax * BOX / (2 * np.pi)) + 3)
        k = 2 * np.pi * np.fft.fftfreq(size, BOX / size)
        waves = k[:, None] + 1j * k
        self.ell, self._e_mode = np.abs(waves), np.exp(2j * np.angle(waves))
        self._weight = weight
        self._plan = ducc0.nufft.plan(
            nu2u=True,
            coord=np.stack([flat.real, flat.imag], axis=1),
            grid_shape=(size, size),
            epsilon=EPSILON,
            periodicity=BOX,
            fft_order=True,
            nthreads=0,
        )

    def sky(self, spectrum, rng):
        """The shear at the sources, of Gaussian E modes with this spectrum from l = 0."""
        power = np.interp(self.ell - 0.5, np.arange(len(spectrum)), spectrum, right=0)
        modes = np.fft.fft2(rng.standard_normal(power.shape), norm="ortho") * np.sqrt(power) / BOX
        modes[0, 0] *= np.exp(2j * np.pi * rng.random())  # a constant shear has any direction
        return self._plan.u2nu(grid=modes * self._e_mode, forward=False) / self._spin

    def binning(self, edges):
        """Weights (n_bins, n_waves) that average over each bin, with every l counting equally."""
        ell, step = self.ell.ravel() - 0.5, 2 * np.pi / BOX
        above = [np.clip((ell - edge + 0.5) / step + 0.5, 0, 1) for edge in edges]
        weights = np.array([(low - high) / (ell + 0.5001) for low, high in pairwise(above)])
        return weights / weights.sum(axis=1, keepdims=True)

    def spectra(self, shear):
        """The coupled EE, EB and BB of each wave, (3, n_waves), less their self-pairs."""
        values = self._weight * shear * self._spin
        both = self._plan.nu2u(points=values, forward=True) / self._e_mode
        mirrored = np.roll(both[::-1, ::-1], 1, axis=(0, 1)).conj()
        e, b = (both + mirrored).ravel() / 2, (both - mirrored).ravel() / 2j
        noise = np.vdot(values, values).real / 2
        products = [(e * e.conj()).real - noise, (e * b.conj()).real, (b * b.conj()).real - noise]
        return np.array(products) / (4 * np.pi)
