"""Reads the files and fields that the options of catcl_theory name for its models."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...arrays import FloatArray
from ...config.theory_options import TheoryOptions
from ...errors import CatclError, error_context, warn
from ...sacc_io.dataset import DataSet
from ...tables.cells import read_numeric_columns
from ...tables.files import single
from ...tables.formats import open_table
from ...theory.models.noise import noise_bandpowers
from ...theory.models.nz_modes import LensNzModes, SourceNzModes
from ...theory.models.psf import HSC_NAMES, psf_bandpowers, read_templates, read_transformation
from ...theory.nz_basis import NzBasis
from ...theory.points import KeptPoints
from ...theory.tracers import Physics, Tracer
from .templates import read_additive


def read_physics(
    options: TheoryOptions,
    data: DataSet,
    kinds: Mapping[str, str],
    tracers: Sequence[Tracer],
    kept: Sequence[KeptPoints],
    l_limber: int | None,
) -> Physics:
    """The choices of model that `options` make, for the points `kept` of `data`."""
    if not options.photoz_section.isascii():
        raise CatclError("photoz_section: the data block has only ASCII names")
    count = list(kinds.values()).count
    cholesky, modes, psf = None, {}, None
    if options.photoz_covariance is not None:
        with error_context("photoz_covariance"):
            cholesky = read_cholesky(options.photoz_covariance, count("shear"))
    for model in (SourceNzModes, LensNzModes):
        if (path := getattr(options, model.option)) is not None:
            (kind,) = model.kinds
            own, given = [t for t in tracers if t.kind == kind], data.record.get("nz_grids", {})
            grids = {t.index - 1: np.array(given[t.name]) for t in own if t.name in given}
            with error_context(model.option):
                modes[kind] = NzBasis(path, count(kind), grids)
                _check_modes(model.option, modes[kind], [] if options.block_nz else own)
    if options.psf_fields:
        with error_context("psf_fields"):
            psf = psf_bandpowers(data, options.psf_fields, kept, kinds)
    if options.psf_file:
        with error_context("psf_file"):
            if options.psf_fields:
                raise CatclError("give it or psf_fields, not both")
            psf = read_templates(options.psf_file, data, kept, kinds)
    psf_names, transformation = HSC_NAMES if options.psf_file else options.psf_fields, None
    if options.psf_transformation_file:
        with error_context("psf_transformation_file"):
            transformation = read_transformation(options.psf_transformation_file, psf_names)
    with error_context("templates"):
        templates = read_additive(options.templates, kept)
    return Physics(
        options.rsd,
        l_limber,
        options.proper_motion_distance,
        options.photoz_section.lower(),
        cholesky,
        modes,
        psf_names,
        psf,
        transformation,
        () if options.block_nz else data.nz_uncertainties,
        templates=templates,
        cold_matter=options.cold_matter,
        noise_bandpowers=noise_bandpowers(kinds, kept),
    )


def _check_modes(option: str, basis: NzBasis, tracers: Sequence[Tracer]) -> None:
    """Refuse modes that do not fit the n(z), and warn of an n(z) in other units than usual."""
    integrals = {}
    for tracer in tracers:
        assert tracer.distribution is not None
        basis.on_grid(tracer.index - 1, tracer.distribution.z)
        integrals[tracer.name] = float(np.trapezoid(tracer.distribution.n, tracer.distribution.z))
    if odd := [f"{name} {total:.3g}" for name, total in integrals.items() if abs(total - 1) > 0.02]:
        warn(
            f"{option}: the modes are added to each n(z) as the SACC file has it, and these "
            f"integrals are not 1: {', '.join(odd)}. Check that the modes are in the same units"
        )


def read_cholesky(path: Path, size: int) -> FloatArray:
    """The lower Cholesky factor of the covariance in a table of `size` rows and columns."""
    table = open_table(single(path))
    matrix = read_numeric_columns(table, range(len(table.columns)))
    if matrix.shape != (size, size):
        raise CatclError(
            f"{path} has {matrix.shape[1]} rows of {matrix.shape[0]} numbers, and the SACC file "
            f"has {size} shear bins; give a matrix with one row and column for each"
        )
    errors = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-4 * np.outer(errors, errors)):
        raise CatclError(f"{path} is not symmetric; give the covariance, not its Cholesky factor")
    try:
        return np.asarray(np.linalg.cholesky(matrix), dtype=float)
    except np.linalg.LinAlgError:
        raise CatclError(f"{path} is not positive definite, so it is no covariance") from None
