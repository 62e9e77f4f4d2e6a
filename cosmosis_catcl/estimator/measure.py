"""The whole measurement: fields in, bandpowers, windows and covariance out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from .bandpowers import Coupled, assemble, corrections, measure_coupled
from .bins import Bins
from .coupling import Coupling
from .covariance.bands import Bands, measure_bands
from .covariance.exact import check_exact
from .covariance.gaussian import gaussian_covariance
from .covariance.signal import Signal, check_fiducial, fiducial_signal, measured_signal
from .definite import secure
from .diagnostics import (
    displaced_sources,
    faint_bins,
    narrow_bins,
    poor_conditioning,
    repeated_positions,
    short_windows,
)
from .fields import Field
from .footprint import footprint
from .layers import FittedField, mode_names
from .pixels import PixelCatalog
from .request import Request, check_request
from .resources import Resources
from .results import FieldSummary, Measurement, Pair
from .survey import prepare

__all__ = ["check_map", "check_request", "measure_fields"]


def check_map(name: str, nside: int, bins: Bins) -> None:
    """Refuse bins that a map is too coarse for."""
    if bins.lmax >= 3 * nside:
        raise CatclError(
            f"[{name}] map: Nside {nside} holds multipoles up to {3 * nside - 1}, and the bins "
            f"reach {bins.lmax}"
        )


def _summary(field: FittedField, auto: Coupled) -> FieldSummary:
    names = mode_names(field.field, field.n_modes)
    amplitudes = dict(zip(names, field.amplitudes.tolist(), strict=True))
    if field.clustering and field.n_modes == 1:
        amplitudes.pop("mean", None)  # zero, since the randoms are scaled to the sources
    return FieldSummary(
        kind=field.field.kind,
        spin=field.spin,
        n_sources=field.data.catalog.size,
        n_randoms=0 if field.field.randoms is None else field.field.randoms.size,
        amplitudes=amplitudes,
        footprint=field.mask.scale * field.mask.census.footprint,
        area=4 * np.pi * footprint(field, auto.mask, auto.self_pairs.mask).sky_fraction,
    )


def _with_covariance(
    result: Measurement,
    request: Request,
    couplings: dict[Pair, Coupling],
    signal: Signal,
    bands: Bands,
) -> Measurement:
    matrix, method, warnings = gaussian_covariance(request, couplings, signal, bands)
    warnings += secure(
        matrix,
        [(f"{':'.join(pair)} {name}", place) for pair, name, place in result.layout()],
        "fields with no variance cause this, as do bins with too few modes or pairs of sources; "
        "try wider ell_edges, fewer pairs, covariance = exact or covariance = none",
    )
    result = replace(result, covariance=matrix, covariance_method=method)
    warnings += faint_bins(result, signal, bands)
    warnings += short_windows(result, couplings, signal, bands)
    return replace(result, warnings=(*result.warnings, *warnings))


def measure_fields(
    fields: Mapping[str, Field],
    bins: Bins,
    *,
    pairs: Sequence[Pair] | None = None,
    lmax_window: int | None = None,
    lmax_mask: int | None = None,
    decouple: bool = True,
    covariance: str = "auto",
    fiducial: Mapping[Pair, FloatArray] | None = None,
    resources: Resources,
) -> Measurement:
    """Measure the spectra of `pairs` of fields. Every rank of the team calls this."""
    request = check_request(
        {name: field.spin for name, field in fields.items()},
        bins,
        pairs=pairs,
        lmax_window=lmax_window,
        lmax_mask=lmax_mask,
        decouple=decouple,
        covariance=covariance,
    )
    for name, field in fields.items():
        if isinstance(field.sources, PixelCatalog):
            check_map(name, field.sources.nside, bins)
    spectra = None if fiducial is None else check_fiducial(fiducial, list(fields))
    survey = prepare(fields, max(bins.lmax, request.lmax_mask // 2), resources)
    if covariance == "exact":
        check_exact(request, survey)
    needed = [
        (a, b)
        for a, b in combinations_with_replacement(fields, 2)
        if a == b or (a, b) in request.pairs or covariance != "none"
    ]
    coupled, couplings = measure_coupled(request, needed, survey)
    corrected = corrections(request, survey)
    result = Measurement(
        fields={name: _summary(f, coupled[name, name]) for name, f in survey.fields.items()},
        bins=bins,
        spectra={
            p: assemble(survey.of(p), coupled[p], couplings[p], corrected.get(p), request)
            for p in request.pairs
        },
        decoupled=decouple,
        lmax_window=request.lmax_window,
        lmax_mask=request.lmax_mask,
        covariance=None,
        covariance_method="none",
        warnings=(),
    )
    warnings = [*repeated_positions(survey), *displaced_sources(coupled)]
    result = replace(result, warnings=(*warnings, *narrow_bins(result), *poor_conditioning(result)))
    if covariance == "none":
        return result
    bands = measure_bands(coupled, request, survey)
    signal = measured_signal(bands) if spectra is None else fiducial_signal(spectra, bands)
    return _with_covariance(result, request, couplings, signal, bands)
