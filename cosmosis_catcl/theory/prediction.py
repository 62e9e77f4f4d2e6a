"""The bandpowers that a cosmology predicts for a SACC file."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError, error_context
from ..sacc_io.dataset import DataSet, read_data_set
from .bandpowers import Predictor, require_models
from .cuts import Cuts, apply_cuts
from .tracers import Nuisance, Physics, Tracer, number_tracers, unread_parameters

if TYPE_CHECKING:
    import pyccl


def tracers_of(data: DataSet, cmb_lensing: Collection[str]) -> tuple[dict[str, str], list[Tracer]]:
    """The kind of each tracer of a file, in its order, and the probes of those with a model."""
    order = map(str, [*data.record.get("fields", ()), *data.contents.tracers])
    kinds = {name: data.tracers[name].kind for name in order if name in data.tracers}
    for name in cmb_lensing:
        tracer = data.tracers.get(name)
        if (
            tracer is None
            or tracer.spin
            or tracer.kind not in ("map", "unknown", "cmb_convergence")
        ):
            raise CatclError(f"cmb_lensing: {data.path} has no scalar map called {name}")
        kinds[name] = "cmb_convergence"
    # A tracer without points counts among the bins, but its n(z) may well be a placeholder.
    nz = {name: data.tracers[name].nz for block in data.blocks for name in block.pair}
    with error_context(str(data.path)):
        return kinds, number_tracers((name, kind, nz.get(name)) for name, kind in kinds.items())


def predict(
    sacc_file: str | Path,
    cosmology: "pyccl.Cosmology",
    nuisance: Nuisance | None = None,
    *,
    cmb_lensing: Collection[str] = (),
    exclude: Collection[str] = (),
    rsd: bool = False,
    l_limber: int | None = None,
    proper_motion_distance: str = "luminosity",
) -> FloatArray:
    """The expected value of every point of a SACC file, in its order, B modes included.

    Args:
        nuisance: Section to name to value, as in a CosmoSIS values file:
            ``{"bin_bias": {"b1": 1.5}}``. Biases are required, and the rest optional.
        cmb_lensing: Map fields that hold the CMB lensing convergence.
        exclude: Fields to leave out. Their points are NaN, as are any that are not spectra.
        rsd: Add redshift-space distortions to clustering.
        l_limber: Project without Limber's approximation below this multipole. By default only
            proper motions are, at every multipole.
        proper_motion_distance: What divides a transverse velocity: ``luminosity`` or ``comoving``.
    """
    from .cosmology import tabulate

    physics = Physics(rsd, l_limber, proper_motion_distance)
    cmb_lensing, exclude = ([n] if isinstance(n, str) else list(n) for n in (cmb_lensing, exclude))
    data, nuisance = read_data_set(sacc_file), nuisance or {}
    kinds, tracers = tracers_of(data, cmb_lensing)
    given = [(section, name) for section, names in nuisance.items() for name in names]
    if unread := unread_parameters(given, tracers):
        raise CatclError(f"nuisance: no field of {sacc_file} has {', '.join(unread)}")
    types = [b.data_type for b in data.blocks if not set(b.pair) & set(exclude)]
    kept = apply_cuts(data.blocks, tracers, Cuts(data_types=types, exclude=exclude))
    advice = "name it in exclude, or in cmb_lensing if it is that map"
    require_models([part.stored.pair for part in kept], kinds, tracers, advice)
    predictor = Predictor(kept, tracers, physics)
    assert predictor.projector is not None
    spectra = predictor.projector(tabulate(cosmology, predictor.projector.z_max), nuisance)
    values = np.full(len(data.values), np.nan)
    values[predictor.rows] = predictor.convolve(spectra)
    return values
