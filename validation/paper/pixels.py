"""The standard pixel-based estimator, for comparison. It shares no code with the product.

Its map is the weighted mean of the sources in each pixel and its mask the sum of their weights,
so their product is the weighted sum, placed at the pixel's centre.
"""

from functools import cache

import ducc0
import healpy
import numpy as np
from ducc0.healpix import Healpix_Base

from cosmosis_catcl.arrays import FloatArray, IntArray

from .checks import Ensemble
from .trial import THREADS


def wigner_d(lmax: int, spin: int, sign: int, x: FloatArray) -> FloatArray:
    """d^l_{spin, sign * spin} at cosines `x`, up to a sign, with shape (lmax + 1, len(x))."""
    d = np.zeros((lmax + 1, len(x)))
    d[spin] = ((1 + sign * x) / 2) ** spin
    if not spin:
        d[1] = x
    for n in range(max(spin, 1), lmax):
        ahead = (2 * n + 1) * (n * (n + 1) * x - sign * spin**2) * d[n]
        d[n + 1] = (ahead - (n + 1) * (n**2 - spin**2) * d[n - 1]) / (n * ((n + 1) ** 2 - spin**2))
    return d


@cache
def _cosines_within_pixels(nside: int) -> FloatArray:
    """Of the angle between two random points in a pixel: the means of 500 quantiles."""
    rng, children = np.random.default_rng(0), 4**10
    pixels = rng.integers(12 * nside**2, size=500_000)
    points = pixels * children + rng.integers(children, size=(2, len(pixels)))
    first, second = Healpix_Base(nside * 2**10, "NEST").pix2vec(points)
    return np.sort(np.einsum("ij,ij->i", first, second)).reshape(500, -1).mean(axis=1)


@cache
def squared_window(nside: int, lmax: int) -> FloatArray:
    """The squared pixel window: the mean of P_l over pairs of points that share a pixel.

    healpy would download its tables. The random pairs give 1 - w^2 to about 0.1%.
    """
    return wigner_d(lmax, 0, 1, _cosines_within_pixels(nside)).mean(axis=1)


def binning(edges: IntArray, lmax: int) -> FloatArray:
    """The matrix (bins, lmax + 1) that averages a spectrum over each bin."""
    ell = np.arange(lmax + 1)
    return ((edges[:-1, None] <= ell) & (ell < edges[1:, None])) / np.diff(edges)[:, None]


class PixelEstimator:
    """Scalar, or EE and BB, bandpowers of values at fixed sources.

    Args:
        reach: Where the mask's spectrum and the coupling stop; 3 Nside - 1 by default.
        subtract: Whose shot noise to take off: ``field``, ``mask``, both or neither.
    """

    def __init__(
        self,
        loc: FloatArray,
        weight: FloatArray,
        spin: int,
        nside: int,
        edges: IntArray,
        *,
        reach: int | None = None,
        subtract: tuple[str, ...] = (),
    ) -> None:
        self.weight, self.spin, self.nside, self.subtract = weight, spin, nside, subtract
        self.edges, self.lmax, self.reach = edges, int(edges[-1]) - 1, reach or 3 * nside - 1
        grid = Healpix_Base(nside, "RING")
        pixels, self.pixel = np.unique(grid.ang2pix(loc, nthreads=THREADS), return_inverse=True)
        self.centres = grid.pix2ang(pixels)
        self.mask = self._spectra(np.ones((1, len(loc))), 0, self.reach, "mask")[0]

        mean = binning(edges, self.reach)
        self.coupling = self.coupling_rows(mean[:, : self.lmax + 1])
        binned = self.coupling @ (mean > 0).T
        self.binned = binned[0] if not spin else np.block([[*binned], [*binned[::-1]]])

    def _spectra(self, values: FloatArray, spin: int, lmax: int, role: str) -> FloatArray:
        sums = np.array([np.bincount(self.pixel, self.weight * row) for row in values])
        alm = ducc0.sht.adjoint_synthesis_general(
            map=sums, spin=spin, lmax=lmax, loc=self.centres, epsilon=1e-7, nthreads=THREADS
        )
        spectra = np.array([healpy.alm2cl(row) for row in alm])
        if role in self.subtract:
            spectra[:, spin:] -= np.mean(values**2 @ self.weight**2) / (4 * np.pi)
        return spectra

    def coupling_rows(self, combinations: FloatArray) -> FloatArray:
        """Combinations (n, lmax + 1) of the coupling's rows: scalar, or EE and BB from EE."""
        n_nodes = self.lmax // 2 + self.reach + 1
        x = np.cos(ducc0.misc.GL_thetas(n_nodes))
        modes = 2 * np.arange(self.reach + 1) + 1
        pairs = np.polynomial.legendre.legval(x, modes * self.mask / (4 * np.pi))
        pairs *= ducc0.misc.GL_weights(n_nodes, 1) / (4 * np.pi)

        def integral(sign: int) -> FloatArray:
            d = wigner_d(self.reach, self.spin, sign, x)
            return (combinations @ d[: self.lmax + 1] * pairs) @ d.T * modes

        if not self.spin:
            return integral(1)[None]
        plus, minus = integral(1), integral(-1)
        return np.array([plus + minus, plus - minus]) / 2

    def coupled(self, values: FloatArray) -> FloatArray:
        """Binned coupled spectra (components, bins) of values (components, sources)."""
        spectra = self._spectra(values, self.spin, self.lmax, "field")
        return spectra @ binning(self.edges, self.lmax).T

    def expectation(self, truth: FloatArray) -> FloatArray:
        """What `coupled` should be, if pixels only smooth the sky by their window."""
        smoothed = truth[: self.reach + 1] * squared_window(self.nside, self.reach)[: len(truth)]
        return self.coupling[..., : len(smoothed)] @ smoothed

    def ensemble(
        self, coupled: list[FloatArray], truth: FloatArray, *, decouple: bool = True
    ) -> Ensemble:
        """The `coupled` spectra of skies, against their `expectation`."""
        spectra = np.array([*coupled, self.expectation(truth)])
        if decouple:
            flat = spectra.reshape(len(spectra), -1)
            spectra = np.linalg.solve(self.binned, flat.T).T.reshape(spectra.shape)
        return Ensemble((self.edges[:-1] + self.edges[1:] - 1) / 2, spectra[:-1], spectra[-1])
