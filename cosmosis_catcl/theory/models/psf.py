"""PSF leakage and modelling error: every shear bin holds the sum over i of p_i times PSF field i.

Each shear spectrum then gains the sum over i and j of p_i p_j S_ij, where S are the measured
bandpowers of the PSF fields. They have been through their own windows, so they are added last.
HSC samples whitened parameters u, and its amplitudes are p = T^-1 u + mean.
"""

from collections.abc import Collection, Mapping, Sequence
from itertools import product
from pathlib import Path

import numpy as np

from ...arrays import FloatArray
from ...errors import CatclError
from ...sacc_io.dataset import DataSet
from ...sacc_io.matching import spectra_by_pair
from ..points import KeptPoints, rows_of
from ..tracers import Physics, Tracer
from .base import Key, Model, Parameter, Values

SECTION = "psf_parameters"
#: The whitened parameters of HSC's values file, in the order of the arrays in its npz files.
HSC_NAMES = ("psf_alpha2", "psf_beta2", "psf_alpha4", "psf_beta4")


class Psf(Model):
    name = "PSF terms"
    kinds = ()
    parameters: tuple[Parameter, ...] = (
        Parameter(SECTION, "FIELD", "How much of this one of psf_fields is in the shear"),
    )

    def __init__(self, tracers: Sequence[Tracer], physics: Physics) -> None:
        self._bandpowers, self.mandatory = physics.psf_bandpowers, bool(physics.psf_fields)
        self._transformation = physics.psf_transformation
        self.parameters = tuple(
            Parameter(SECTION, name.lower(), "", required=True) for name in physics.psf_fields
        )

    def check(self, present: Collection[Key]) -> None:
        keys = [(SECTION, name) for name in HSC_NAMES]
        as_hsc = all(key in present for key in keys) and any(map(self.declares, keys))
        if as_hsc and self._transformation is None:
            raise CatclError(
                f"[{SECTION}] has HSC's {', '.join(HSC_NAMES)}, which are whitened "
                "amplitudes; set psf_transformation_file. If yours are not, rename the fields"
            )

    def after_windows(self, bandpowers: FloatArray, values: Values) -> FloatArray:
        assert self._bandpowers is not None
        amplitudes = np.array([values[parameter.name] for parameter in self.parameters])
        if self._transformation is not None:
            amplitudes = self._transformation[0] @ amplitudes + self._transformation[1]
        return bandpowers + self._bandpowers @ amplitudes @ amplitudes


def _shear_parts(kept: Sequence[KeptPoints], kinds: Mapping[str, str]) -> list[KeptPoints]:
    parts = [p for p in kept if p.points.size and {kinds[n] for n in p.stored.pair} == {"shear"}]
    if not parts:
        raise CatclError("no spectrum of two shear fields is kept")
    return parts


def psf_bandpowers(
    data: DataSet, fields: Sequence[str], kept: Sequence[KeptPoints], kinds: Mapping[str, str]
) -> FloatArray:
    """S_ij at each point kept, shape (n_points, n_fields, n_fields); zero but for shear pairs."""
    if not data.record.get("decoupled", True):
        raise CatclError(
            f"{data.path} was measured with decouple = F, so the spectra of the stars and of the "
            "galaxies each hold their own mask, and cannot be added"
        )
    parts = _shear_parts(kept, kinds)
    blocks = spectra_by_pair(data)
    rows = rows_of(kept)
    found = np.zeros((len(rows), len(fields), len(fields)))
    for part, ((i, a), (j, b)) in product(parts, product(enumerate(fields), repeat=2)):
        if (block := blocks.get(((a, b), part.stored.component))) is None:
            raise CatclError(
                f"{data.path} has no {part.stored.component} spectrum of {a}:{b}; add that pair to "
                "the pairs of the measurement"
            )
        same = np.isclose(part.ell[:, None], block.ell, rtol=1e-6)
        if not same.any(axis=1).all():
            raise CatclError(f"{a}:{b} lacks some of the bins of {':'.join(part.stored.pair)}")
        found[np.searchsorted(rows, part.rows), i, j] = data.values[block.rows[same.argmax(axis=1)]]
    return found


def _two_arrays(path: Path) -> tuple[FloatArray, FloatArray]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            first, second = (np.asarray(archive[name], dtype=float) for name in ("arr_0", "arr_1"))
    except Exception as error:  # A damaged archive makes NumPy raise nearly anything.
        raise CatclError(f"cannot read the arrays arr_0 and arr_1 of {path}: {error}") from None
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        raise CatclError(f"the arrays of {path} are not finite")
    return first, second


def read_transformation(path: Path, fields: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """T^-1 and the mean, in the order of `fields`. With HSC's names, the file has HSC's order."""
    if not fields:
        raise CatclError("it needs psf_fields or psf_file")
    (matrix, mean), names = _two_arrays(path), [name.lower() for name in fields]
    count = len(names)
    if matrix.shape != (count, count) or mean.shape != (count,):
        raise CatclError(
            f"{path} has arrays of shapes {matrix.shape} and {mean.shape}, but there are {count} "
            "PSF terms"
        )
    if np.linalg.matrix_rank(matrix) < count:
        raise CatclError(f"the matrix of {path} has no inverse")
    order = [(HSC_NAMES if set(names) == set(HSC_NAMES) else names).index(name) for name in names]
    return np.linalg.inv(matrix)[np.ix_(order, order)], mean[order]


def read_templates(
    path: Path, data: DataSet, kept: Sequence[KeptPoints], kinds: Mapping[str, str]
) -> FloatArray:
    """The same as `psf_bandpowers`, from HSC's EE spectra S[i, j, band] of the file's windows."""
    spectra, count = _two_arrays(path)[1], len(HSC_NAMES)
    if spectra.shape[:-1] != (count, count):
        raise CatclError(f"arr_1 of {path} has the shape {spectra.shape}, and not (4, 4, bands)")
    rows = rows_of(kept)
    found = np.zeros((len(rows), count, count))
    for part in _shear_parts(kept, kinds):
        for row in part.rows if part.stored.component == "EE" else ():
            tags = data.contents.data[row].tags
            if np.shape(getattr(tags.get("window"), "weight", ()))[1:] != spectra.shape[2:]:
                raise CatclError(
                    f"{path} has {spectra.shape[2]} bands, which are not those of the windows of "
                    f"{':'.join(part.stored.pair)}"
                )
            found[np.searchsorted(rows, row)] = spectra[:, :, tags["window_ind"]]
    return found
