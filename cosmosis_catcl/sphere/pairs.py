"""Isotropic kernels between two sets of points, as dense matrices.

For scalars, K_ij = sum over l of (2l + 1) / 4pi * C_l * P_l(cos theta_ij). With spin, Wigner d
takes the place of P_l, and the components at each end are rotated to the geodesic between the
points. The kernel is tabulated in theta and interpolated for each pair.
"""

import ducc0
import numpy as np

from ..arrays import ComplexArray, FloatArray, IntArray
from .alm import order_arguments
from .points import tangents, unit_vectors

#: Tabulated angles per multipole. Linear interpolation then errs by under 3e-4 at the highest.
SAMPLES_PER_MULTIPOLE = 64


def meridian_table(
    spectra: FloatArray, spins: tuple[int, int], threads: int, span: float = np.pi
) -> FloatArray:
    """The correlation of two fields with these `spectra` (n_a, n_b, lmax + 1).

    It is tabulated, (n_a, n_b, n_theta), between the north pole and equally spaced points down
    the meridian phi = 0, as far as theta = `span`.
    """
    (na, nb, size), m = spectra.shape, spins[0]
    lmax = max(size - 1, *spins)
    common = {"lmax": lmax, "nthreads": threads, **order_arguments([m], [0])}
    steps = int(np.ceil(SAMPLES_PER_MULTIPOLE * (lmax + 1) * (span / np.pi)))
    theta = np.linspace(0, span, ducc0.fft.good_size(steps) + 1)
    table = np.empty((na, nb, len(theta)), np.float32)
    for row, unit in zip(table, np.eye(na, dtype=complex), strict=True):
        # A unit value at the pole has only coefficients of m = spin.
        alm = ducc0.sht.leg2alm(leg=unit[:, None, None], theta=theta[:1], spin=m, **common)
        response = np.zeros((nb, lmax + 1), complex)
        response[:, m:size] = np.einsum("al,abl->bl", alm[:, m:size], spectra[..., m:])
        leg = ducc0.sht.alm2leg(alm=response, theta=theta, spin=spins[1], **common)
        row[:] = leg[..., 0].real * (2 if m else 1)
    return table


def _bearing(start: FloatArray, end: FloatArray) -> ComplexArray:
    """(south + i east) part of each `end` seen from each `start`; its size is sin(separation)."""
    south, east = tangents(start)
    return np.dot(south + 1j * east, unit_vectors(end).T)


class PairGeometry:
    """The separation of each pair of points, and the direction of their geodesic at each end.

    `span` is that of the tables that it reads.
    """

    def __init__(
        self, first: FloatArray, second: FloatArray, spins: tuple[int, int], span: float = np.pi
    ) -> None:
        outward, inward = _bearing(first, second), -_bearing(second, first).T
        sine, cosine = np.abs(outward), unit_vectors(first) @ unit_vectors(second).T
        self._fraction = np.minimum(np.arctan2(sine, cosine) / span, 1)
        aligned = sine < 1e-9  # any direction serves: leave to the south
        outward[aligned], inward[aligned] = 1, np.sign(cosine[aligned])
        self._phases = [
            ((bearing / np.abs(bearing)) ** spin).astype(np.complex64) if spin else None
            for bearing, spin in zip((outward, inward), spins, strict=True)
        ]
        self._nodes: tuple[int, IntArray, FloatArray] | None = None

    def kernel(self, table: FloatArray) -> FloatArray:
        """A `meridian_table` for each pair, in (theta, phi) bases: (n_a, first, n_b, second)."""
        size = table.shape[-1]
        if self._nodes is None or self._nodes[0] != size:
            position = self._fraction * (size - 1)
            below = np.minimum(position.astype(np.intp), size - 2)
            self._nodes = size, below, (position - below).astype(np.float32)
        _, below, above = self._nodes
        values = np.diff(table).take(below, axis=-1)
        values *= above
        values += table.take(below, axis=-1)
        for axis, turn in enumerate(self._phases):
            if turn is not None:
                one, two = np.moveaxis(values, axis, 0)
                one[:], two[:] = (
                    one * turn.real - two * turn.imag,
                    one * turn.imag + two * turn.real,
                )
        return values.swapaxes(1, 2)
