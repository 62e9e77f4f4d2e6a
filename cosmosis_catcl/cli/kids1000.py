"""Builds the data files of the `kids1000` example from the public KiDS-1000 tables.

The bandpowers, covariance and binning operator are those of Tröster et al. (arXiv:2109.04458).
The measurement's own windows are not public, so the binning operator stands in for them.
"""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import FloatArray
from ..catalogs.nz import read_nz
from ..errors import CatclError, error_context
from ..runtime.atomic import atomic_write
from ..sacc_io.files import save
from ..sacc_io.published import shear_sacc

if TYPE_CHECKING:
    from sacc import Sacc

VARIABLE = "KIDS1000_DIR"
SACC_FILE, SHIFT_COVARIANCE = "kids1000.sacc", "kids1000_shift_covariance.txt"
N_BINS, N_BANDPOWERS, N_MULTIPOLES = 5, 12, 3001
#: The order of the spectra in the tables.
PAIRS = [(j, i) for i in range(N_BINS) for j in range(i + 1)]


def write_data(folder: Path) -> None:
    """Write the SACC file and the covariance of the n(z) shifts into `folder`."""
    if not os.environ.get(VARIABLE):
        raise CatclError(
            f"the variable {VARIABLE} is not set. It names the folder that holds kids1000_pcl/ and "
            "kids1000_TOMO1_Nz.asc to kids1000_TOMO5_Nz.asc; see docs/kids1000.md"
        )
    for name in (SACC_FILE, SHIFT_COVARIANCE):
        if os.path.lexists(folder / name):
            raise CatclError(f"{folder / name} exists already; choose another folder, or move it")
    tables = Path(os.environ[VARIABLE]).expanduser()
    with error_context(VARIABLE):
        contents = _as_sacc(tables)
        shifts = _matrix(tables / "kids1000_pcl/SOM_cov_multiplied.asc", N_BINS, N_BINS)
    save(folder / SACC_FILE, contents)
    with atomic_write(folder / SHIFT_COVARIANCE) as temporary:
        np.savetxt(temporary, shifts, "%.8e", header="The covariance of KiDS-1000's n(z) shifts.")
    print(f"Wrote {folder / SACC_FILE}, with {len(contents)} bandpowers")


def _as_sacc(tables: Path) -> "Sacc":
    pcl, size = tables / "kids1000_pcl", len(PAIRS) * N_BANDPOWERS
    ell, *spectra = _matrix(pcl / "Cl_EE_shear_KiDS1000_gal.txt", N_BANDPOWERS, 1 + len(PAIRS)).T
    binning = _matrix(pcl / "bin_operator_log_n_bin_12_ell_51-2952.txt", N_BANDPOWERS, N_MULTIPOLES)
    covariance = _matrix(pcl / "covariance_total_SSC_mask_EEEE.txt", size, size)
    samples = [read_nz(tables / f"kids1000_TOMO{i + 1}_Nz.asc", nz_z="left") for i in range(N_BINS)]
    return shear_sacc(samples, dict(zip(PAIRS, spectra, strict=True)), ell, binning, covariance)


def _matrix(path: Path, rows: int, columns: int) -> FloatArray:
    """A text table that must hold `rows` x `columns` finite numbers."""
    try:
        with open(path, encoding="utf-8-sig", errors="replace") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An empty file is reported below, by its shape.
            matrix = np.loadtxt(file, ndmin=2)
    except OSError as error:
        raise CatclError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise CatclError(f"{path} is not a table of numbers: {error}") from None
    if matrix.shape != (rows, columns) or not np.isfinite(matrix).all():
        raise CatclError(f"{path} must hold {rows} rows of {columns} finite numbers")
    return matrix
