"""Puts a survey's published tables of shear spectra into a SACC object."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import FloatArray
from ..catalogs.nz import Nz

if TYPE_CHECKING:
    from sacc import Sacc


def shear_sacc(
    samples: Sequence[Nz],
    spectra: Mapping[tuple[int, int], FloatArray],
    ell: FloatArray,
    windows: FloatArray,
    covariance: FloatArray,
) -> "Sacc":
    """E-mode `spectra` by pair of `samples`, in the order of `covariance`.

    All share the multipoles `ell` and the `windows`, whose axes are bandpower and multipole from 0.
    """
    import sacc

    contents = sacc.Sacc()
    for i, nz in enumerate(samples):
        contents.add_tracer("NZ", f"source_{i}", nz.z, nz.n, quantity="galaxy_shear")
    window = sacc.BandpowerWindow(np.arange(windows.shape[1]), windows.T)
    for (i, j), spectrum in spectra.items():
        names = f"source_{i}", f"source_{j}"
        contents.add_ell_cl("galaxy_shear_cl_ee", *names, ell, spectrum, window=window)
    contents.add_covariance(covariance)
    return contents
