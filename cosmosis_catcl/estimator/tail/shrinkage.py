"""Removes noise of a known size from an estimate of a mask's spectrum.

The spectrum is fitted with a constant and L^-3, the power of a footprint's edges. What is left is
split into octaves of its frequency in L, and each octave is scaled by James and Stein's factor,

    1 - c * (variance of the noise) / (variance found), or 0 if that is negative.

Structure that stands above the noise is kept, and noise alone is all but removed. For c up to
2 (n - 2) / n, with n terms in an octave, this lowers the mean squared error of any spectrum.
"""

import numpy as np

from ...arrays import FloatArray

#: The number of terms in the first octave, and the largest c that this allows.
FIRST_OCTAVE, STRENGTH = 8, 1.5


def shrink(multipoles: FloatArray, spectrum: FloatArray, sigma: FloatArray) -> FloatArray:
    """A less noisy `spectrum`, whose values have independent errors of size `sigma`."""
    from scipy.fft import dct, idct

    if len(spectrum) < 2 * FIRST_OCTAVE or not np.all(sigma > 0):
        return spectrum
    smooth = np.linalg.qr(((multipoles[0] / multipoles) ** np.array([[0], [3]]) / sigma).T)[0]
    fitted = smooth @ (smooth.T @ (spectrum / sigma))
    terms = dct(spectrum / sigma - fitted, norm="ortho")
    starts = FIRST_OCTAVE << np.arange(int(np.log2(len(terms) / FIRST_OCTAVE)))
    for octave in np.split(terms, starts):
        octave *= 1 - STRENGTH / max(np.mean(octave**2), STRENGTH)
    return sigma * (fitted + idct(terms, norm="ortho"))
