"""Stand-ins for the paper's footprints, and skies to observe in them."""

from collections.abc import Callable

import healpy
import numpy as np

from cosmosis_catcl.arrays import ComplexArray, FloatArray
from cosmosis_catcl.mocks.footprints import pixel_centres, ra_dec, uniform_positions
from cosmosis_catcl.mocks.sky import draw_alms, sample_field, sky_model
from cosmosis_catcl.mocks.survey import MockField
from cosmosis_catcl.mocks.truth import true_spectra
from cosmosis_catcl.sphere.skymap import SkyMap
from cosmosis_catcl.theory.tracers import Physics

from .trial import THREADS

REDSHIFTS = np.linspace(0.005, 3, 300)


def gaussian_nz(mean: float, width: float) -> FloatArray:
    return np.exp(-0.5 * ((REDSHIFTS - mean) / width) ** 2)


def true_spectrum(kind: str, spin: int, nz: FloatArray, lmax: int, bias: float = 1) -> FloatArray:
    """The LCDM spectrum of sources with this n(z) at `REDSHIFTS`."""
    field = MockField("sky", kind, spin, bias=bias, nz=(REDSHIFTS, nz))
    physics = Physics(proper_motion_distance="luminosity")  # the paper's formula
    spectra, _ = true_spectra([field], {"transfer_function": "eisenstein_hu"}, lmax, physics)
    return spectra["sky", "sky"] * (np.arange(lmax + 1) >= spin)


def draw_alm(spectrum: FloatArray, rng: np.random.Generator) -> ComplexArray:
    model = sky_model(["sky"], {("sky", "sky"): spectrum}, len(spectrum) - 1)
    return draw_alms(model, rng=rng)["sky"]


def observe(
    spectrum: FloatArray, spin: int, loc: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """A new Gaussian sky, scalar or pure E, at the exact positions."""
    return sample_field(draw_alm(spectrum, rng), spin, loc, rng=rng, threads=THREADS)


def positions(density: FloatArray, n: int, rng: np.random.Generator) -> FloatArray:
    """`n` points, in random order, that follow a RING map."""
    return uniform_positions(SkyMap.from_array(density), n, rng=rng)


def shape_weights(n: int, rng: np.random.Generator) -> FloatArray:
    """Mostly near the largest, with a tail of poorly measured shapes."""
    return rng.beta(2, 0.7, n)


def _imaged(
    outline: Callable[[FloatArray, FloatArray], FloatArray], nside: int, rng: np.random.Generator
) -> FloatArray:
    """The outline, with a fifth of its pixels lost to holes, and 10% changes of depth by tile."""
    ra, dec = ra_dec(pixel_centres(nside))
    ra = (ra + 180) % 360 - 180
    depth = rng.uniform(0.83, 1.17, (361, 181))[(ra + 180).astype(int), (dec + 90).astype(int)]
    return outline(ra, dec) * depth * (rng.random(len(ra)) > 0.2)


def kids_like(nside: int, rng: np.random.Generator) -> FloatArray:
    """Two stripes, of 800 square degrees outside their holes."""

    def stripes(ra: FloatArray, dec: FloatArray) -> FloatArray:
        north = (np.abs(ra % 360 - 195) < 35) & (np.abs(dec) < 3.5)
        return north | ((np.abs(ra - 12) < 42) & (np.abs(dec + 31) < 3.5))

    return _imaged(stripes, nside, rng)


def des_like(nside: int, rng: np.random.Generator) -> FloatArray:
    """A southern block and an arm to the equator, of 4,100 square degrees outside their holes."""

    def outline(ra: FloatArray, dec: FloatArray) -> FloatArray:
        block = (np.abs(ra - 18) < 72) & (np.abs(dec + 52.5) < 12.5)
        return block | ((np.abs(ra - 35) < 35) & (np.abs(dec + 17.5) <= 22.5))

    return _imaged(outline, nside, rng)


def galactic_latitude(nside: int) -> FloatArray:
    """|b| in degrees, as an equatorial RING map."""
    turn = healpy.Rotator(coord="CG")
    return np.abs(turn(*ra_dec(pixel_centres(nside)), lonlat=True)[1])
