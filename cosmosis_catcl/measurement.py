"""The whole measurement: fields in, bandpowers, windows and covariance out.

`measure_fields` checks the request, fits each field, measures the coupled spectra and the coupling
of the masks, decouples them, and adds the covariance. docs/method.md has the equations.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from .arrays import FloatArray
from .covariance.bands import Bands, measure_bands
from .covariance.definite import ensure_positive_definite
from .covariance.diagnostics import faint_bins, short_windows
from .covariance.exact import check_exact
from .covariance.gaussian import gaussian_covariance
from .covariance.signal import Signal, check_fiducial, fiducial_signal, measured_signal
from .estimator.bandpowers import Coupled, assemble, corrections, measure_coupled
from .estimator.bins import Bins
from .estimator.checks.empty_regions import require_sources_throughout
from .estimator.checks.maps import map_warnings
from .estimator.checks.near_positions import near_positions
from .estimator.coupling import Coupling
from .estimator.diagnostics import (
    displaced_sources,
    narrow_bins,
    poor_conditioning,
    repeated_positions,
    unmatched_positions,
)
from .estimator.field_set import prepare
from .estimator.fields import Field
from .estimator.footprint import footprint
from .estimator.pixels import PixelCatalog
from .estimator.request import Request, check_map_resolution, check_request
from .estimator.results import FieldSummary, Measurement, Pair
from .estimator.tail.mask_spectra import with_shortest_transform
from .estimator.weighted_points import FittedField, mode_names
from .runtime.resources import Resources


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
        footprint=field.mask.scale * field.mask.catalog_sums.footprint,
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
    warnings += ensure_positive_definite(
        matrix,
        [(f"{':'.join(pair)} {name}", place) for pair, name, place in result.layout()],
        "fields with no variance cause this, as do bins with too few modes or pairs of sources; "
        "try wider ell_edges, fewer pairs, covariance = exact or covariance = none",
    )
    result = replace(result, covariance=matrix, covariance_method=method)
    warnings += faint_bins(result, signal, bands)
    if not request.tail:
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
    signal_of: Callable[[Bands], Signal] | None = None,
    resources: Resources,
) -> Measurement:
    """Measure the spectra of `pairs` of fields. Every MPI rank calls this.

    `signal_of` gives the signal of the covariance, in place of the measured or `fiducial` spectra.
    """
    request = check_request(
        {name: field.spin for name, field in fields.items()},
        bins,
        pairs=pairs,
        lmax_window=lmax_window,
        lmax_mask=lmax_mask,
        decouple=decouple,
        covariance=covariance,
        any_map=any(field.kind == "map" for field in fields.values()),
    )
    for name, field in fields.items():
        if isinstance(field.sources, PixelCatalog):
            check_map_resolution(name, field.sources.nside, bins)
    spectra = None if fiducial is None else check_fiducial(fiducial, list(fields))
    lmax_resolved = request.lmax_window if request.tail else request.lmax_mask
    field_set = prepare(fields, max(bins.lmax, lmax_resolved // 2), resources)
    require_sources_throughout(field_set)
    request = with_shortest_transform(request, field_set)
    if covariance == "exact":
        check_exact(request, field_set)
    needed = [
        (a, b)
        for a, b in combinations_with_replacement(fields, 2)
        if a == b or (a, b) in request.pairs or covariance != "none"
    ]
    coupled, couplings = measure_coupled(request, needed, field_set)
    corrected = corrections(request, field_set)
    result = Measurement(
        fields={name: _summary(f, coupled[name, name]) for name, f in field_set.fields.items()},
        bins=bins,
        spectra={
            p: assemble(field_set.of(p), coupled[p], couplings[p], corrected.get(p), request)
            for p in request.pairs
        },
        decoupled=decouple,
        lmax_window=request.lmax_window,
        lmax_mask=request.lmax_spectrum,
        covariance=None,
        covariance_method="none",
        warnings=(),
    )
    warnings = [*repeated_positions(field_set), *displaced_sources(coupled)]
    warnings += [*unmatched_positions(field_set), *near_positions(field_set), *map_warnings(fields)]
    result = replace(result, warnings=(*warnings, *narrow_bins(result), *poor_conditioning(result)))
    if covariance == "none":
        return result
    bands = measure_bands(coupled, request, field_set)
    if signal_of is not None:
        signal = signal_of(bands)
    else:
        signal = measured_signal(bands) if spectra is None else fiducial_signal(spectra, bands)
    return _with_covariance(result, request, couplings, signal, bands)
