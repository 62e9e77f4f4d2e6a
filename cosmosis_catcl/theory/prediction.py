"""The bandpowers that a cosmology predicts for a SACC file."""

import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError, CatclWarning, error_context
from ..sacc_io.dataset import DataSet, read_data_set
from .bandpowers import Predictor, require_models
from .cuts import Cuts, apply_cuts
from .models import ModelCatalog
from .tracers import Nuisance, Physics, Tracer, bin_numbers, number_tracers

if TYPE_CHECKING:
    import pyccl


def tracers_of(
    data: DataSet, cmb_lensing: Collection[str], psf_fields: Sequence[str] = ()
) -> tuple[dict[str, str], list[Tracer]]:
    """The kind of each field of a file, in the file's order, and a Tracer for each with a model."""
    order = map(str, [*data.record.get("fields", ()), *data.contents.tracers])
    kinds = {name: data.tracers[name].kind for name in order if name in data.tracers}
    _require_same_numbers(data, kinds)
    _warn_of_removed_bins(data, kinds)
    for name in cmb_lensing:
        tracer = data.tracers.get(name)
        if (
            tracer is None
            or tracer.spin
            or tracer.kind not in ("map", "unknown", "cmb_convergence")
        ):
            raise CatclError(f"cmb_lensing: {data.path} has no scalar map called {name}")
        kinds[name] = "cmb_convergence"
    for name in psf_fields:
        if name not in data.tracers or data.tracers[name].spin != 2:
            known = ", ".join(n for n, tracer in data.tracers.items() if tracer.spin == 2)
            raise CatclError(f"psf_fields: {name} is none of the file's spin-2 fields: {known}")
        if [other.lower() for other in psf_fields].count(name.lower()) > 1:
            raise CatclError(f"psf_fields: {name} is listed twice")
        kinds[name] = "psf"  # Stars that were measured as shear do not count among its bins.
    # A tracer without points counts among the bins, but its n(z) may well be a placeholder.
    nz = {name: data.tracers[name].nz for block in data.blocks for name in block.pair}
    with error_context(str(data.path)):
        return kinds, number_tracers((name, kind, nz.get(name)) for name, kind in kinds.items())


def _require_same_numbers(data: DataSet, kinds: dict[str, str]) -> None:
    """Refuse new names of tracers that would hand one bin's parameters to another."""
    former = {name: data.former_names.get(name, name) for name in kinds}
    now = bin_numbers(kinds)
    before = bin_numbers({former[name]: kind for name, kind in kinds.items()})
    for name in kinds:
        if now[name] != before[former[name]]:
            raise CatclError(
                f"{data.path}: since its tracers were renamed, {name} would be bin {now[name]}, "
                f"but it was measured as {former[name]}, bin {before[former[name]]}; end the new "
                "names in numbers that keep the order"
            )


def _warn_of_removed_bins(data: DataSet, kinds: dict[str, str]) -> None:
    """Bins are counted among the tracers that remain, so a removal renumbers the later ones."""
    measured = {name: field["kind"] for name, field in data.record.get("fields", {}).items()}
    now, before = bin_numbers(kinds), bin_numbers(measured)
    if measured.keys() - kinds.keys() and (
        moved := [name for name in kinds if before.get(name, now[name]) != now[name]]
    ):
        changes = ", ".join(f"{name} is bin {now[name]} and not {before[name]}" for name in moved)
        message = (
            f"{data.path}: since tracers were removed from it, {changes}, and takes that bin's "
            "parameters. To keep the numbers, use the original file with `exclude`"
        )
        warnings.warn(message, CatclWarning, stacklevel=2)


def predict(
    sacc_file: str | Path,
    cosmology: "pyccl.Cosmology",
    nuisance: Nuisance | None = None,
    *,
    cmb_lensing: Collection[str] = (),
    exclude: Collection[str] = (),
    rsd: bool = False,
    l_limber: int | None = None,
    proper_motion_distance: str = "comoving",
) -> FloatArray:
    """Predict every bandpower of a SACC file for one cosmology, B modes included.

    Each bandpower is its stored window times the theory spectrum, summed over multipoles. The
    models are those of the ``catcl_theory`` module, which docs/theory.md describes.

    Args:
        sacc_file: A SACC file in FITS or HDF5, from this package or from another pipeline. Each
            field in it needs an n(z), unless it is named in `cmb_lensing` or `exclude`.
        cosmology: Supplies the distances, the growth and the matter power spectra.
        nuisance: Nuisance parameters by section and name, as in a CosmoSIS values file:
            ``{"bin_bias": {"b1": 1.5}}``. They are dimensionless, and bins count from 1.
            Galaxy and electron biases are required. Photo-z errors, shear calibration, intrinsic
            alignments, magnification, one-loop bias and A_mod are left out unless they are set;
            docs/models.md lists them.
        cmb_lensing: The names of the map fields that hold the CMB lensing convergence.
        exclude: The names of fields whose spectra are not to be predicted.
        rsd: Whether to add linear redshift-space distortions to clustering.
        l_limber: Below this multipole, every spectrum is projected without Limber's
            approximation. By default only spectra with a proper motion are, at all multipoles.
        proper_motion_distance: The distance that turns a transverse velocity into a proper
            motion: ``"comoving"``, or ``"luminosity"`` as in Wolz, Alonso & Nicola (2024).

    Returns:
        The bandpowers C_l, shape (n_points,), in the order of the file's data vector. Their unit
        is the product of the two fields' units and a steradian: shear, convergence and
        overdensity are dimensionless, dispersion measures are in pc / cm^3, and proper motions
        in mas / yr. Points of excluded fields, and any that are not power spectra, are NaN.

    Raises:
        CatclError: The file cannot be read, a field has no model, a bias is missing, a nuisance
            parameter belongs to no field, two rival models are named, or the cosmology cannot be
            computed.

    Example:
        Predict the clustering of one redshift bin in a file of three points.

        >>> import numpy as np
        >>> import pyccl
        >>> import sacc
        >>> import cosmosis_catcl as catcl
        >>> z = np.linspace(0, 1, 101)
        >>> data = sacc.Sacc()
        >>> data.add_tracer("NZ", "lens_0", z, np.exp(-0.5 * ((z - 0.5) / 0.05) ** 2))
        >>> data.add_ell_cl("galaxy_density_cl", "lens_0", "lens_0", [50, 100, 200], np.zeros(3))
        >>> data.save_fits("lenses.sacc")
        >>> cosmology = pyccl.CosmologyVanillaLCDM(transfer_function="eisenstein_hu")
        >>> cl = catcl.predict("lenses.sacc", cosmology, {"bin_bias": {"b1": 1.5}})
        >>> [f"{value:.1e}" for value in cl]
        ['3.1e-05', '1.7e-05', '6.1e-06']
    """
    from .exact.cosmology import tabulate

    physics = Physics(rsd, l_limber, proper_motion_distance)
    cmb_lensing, exclude = ([n] if isinstance(n, str) else list(n) for n in (cmb_lensing, exclude))
    data, nuisance = read_data_set(sacc_file), nuisance or {}
    kinds, tracers = tracers_of(data, cmb_lensing)
    catalog = ModelCatalog(tracers, physics)
    if unused := catalog.unused((s, name) for s, names in nuisance.items() for name in names):
        raise CatclError(f"nuisance: no field of {sacc_file} has {', '.join(unused)}")
    types = [b.data_type for b in data.blocks if not set(b.pair) & set(exclude)]
    kept_points = apply_cuts(data.blocks, tracers, Cuts(data_types=types, exclude=exclude))
    advice = "name it in exclude, or in cmb_lensing if it is that map"
    require_models([part.stored.pair for part in kept_points], kinds, tracers, advice)
    predictor = Predictor(kept_points, tracers, physics)
    assert predictor.projector is not None
    models = catalog.choose(nuisance, predictor.projector.tracers)
    spectra = predictor.projector(tabulate(cosmology, predictor.projector.z_max), models)
    values = np.full(len(data.values), np.nan)
    values[predictor.rows] = models.after_windows(predictor.convolve(spectra))
    return values
