"""The whole measurement: fields in, bandpowers, windows and covariance out.

`measure_fields` checks the request, fits each field, measures the coupled spectra and the coupling
of the masks, decouples them, and adds the covariance. docs/method.md has the equations.
Each step keeps what depends only on the masks in a `MaskCache`. A workspace is such a cache, with
the bins and options that it was filled for, so later values cost little more than their transforms.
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
from .covariance.jackknife.estimate import jackknife_covariance
from .covariance.leakage import leakage_warnings
from .covariance.parity import parts_of
from .covariance.rescaling import assumed_power
from .covariance.signal import Signal, check_fiducial, fiducial_signal, measured_signal
from .estimator.bandpowers import Coupled, assemble, corrections, measure_coupled
from .estimator.bins import Bins
from .estimator.checks.empty_regions import require_sources_throughout
from .estimator.checks.near_positions import near_positions
from .estimator.close_up import close_up
from .estimator.coupling import Coupling
from .estimator.diagnostics import (
    narrow_bins,
    poor_conditioning,
    repeated_positions,
    require_same_positions,
    unmatched_positions,
)
from .estimator.field_set import FieldSet, prepare
from .estimator.fields import Field
from .estimator.footprint import footprint
from .estimator.mask_cache import MaskCache
from .estimator.pixels import PixelCatalog
from .estimator.repeats import merge_repeats
from .estimator.request import Request, check_map_resolution, check_request
from .estimator.results import FieldSummary, Measurement, Pair
from .estimator.tail.mask_spectra import with_shortest_transform
from .estimator.weighted_points import mode_names
from .runtime.resources import Resources


def _summary(name: str, auto: Coupled, field_set: FieldSet) -> FieldSummary:
    field = field_set.fields[name]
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
        area=4 * np.pi * footprint(name, auto.mask, auto.self_pairs.mask, field_set).sky_fraction,
        noise_removed=field.knows_variance,
        close_up=field_set.cache.get(
            ("close-up", name), lambda: close_up(field.mask, field_set.resources)
        ),
    )


def _with_covariance(
    result: Measurement,
    request: Request,
    couplings: dict[Pair, Coupling],
    signal: Signal,
    bands: Bands,
) -> Measurement:
    matrix, method, unreliable = gaussian_covariance(request, couplings, signal, bands)
    if request.jackknife_regions:  # It finds the modes that the leakage adds.
        unreliable = {}
    warnings = list(leakage_warnings(unreliable))
    warnings += ensure_positive_definite(
        matrix,
        [(f"{':'.join(pair)} {name}", place) for pair, name, place in result.layout()],
        "fields with no variance cause this, as do bins with too few modes or pairs of sources; "
        "try wider ell_edges, fewer pairs, covariance = exact or covariance = none",
        parts_of(result),
    )
    warnings += faint_bins(result, signal, bands, unreliable)
    fields = {n: replace(f, unreliable_ell=unreliable.get(n, {})) for n, f in result.fields.items()}
    result = replace(result, fields=fields, covariance=matrix, covariance_method=method)
    if not request.tail:
        warnings += short_windows(result, couplings, signal, bands)
    return replace(result, warnings=(*result.warnings, *warnings))


def _with_jackknife(
    result: Measurement,
    request: Request,
    couplings: dict[Pair, Coupling],
    measured: Signal,
    bands: Bands,
    hidden: bool,
) -> Measurement:
    """The jackknife in place of the Gaussian covariance, whose variances stay in `assumed_power`.

    The data's scatter shows their amplitude. If that is `hidden`, only the ratio of the scatter to
    the Gaussian covariance of the `measured` signal is used.
    """
    own = _with_covariance(result, request, couplings, measured, bands) if hidden else result
    assert own.covariance is not None
    matrix, method, warnings = jackknife_covariance(
        result, request, couplings, measured, bands, own.covariance
    )
    return replace(
        result, covariance=matrix, covariance_method=method, warnings=(*result.warnings, *warnings)
    )


def measure_fields(
    fields: Mapping[str, Field],
    bins: Bins,
    *,
    pairs: Sequence[Pair] | None = None,
    lmax_window: int | None = None,
    lmax_mask: int | None = None,
    decouple: bool = True,
    covariance: str = "auto",
    jackknife_regions: int | None = None,
    fiducial: Mapping[Pair, FloatArray] | None = None,
    signal_of: Callable[[Bands], Signal] | None = None,
    resources: Resources,
    cache: MaskCache | None = None,
    only_prepare: bool = False,
) -> Measurement:
    """Measure the spectra of `pairs` of fields. Every MPI rank calls this.

    `signal_of` gives the signal of the covariance, in place of the measured or `fiducial` spectra.
    A `cache` must have admitted these fields, and is used with one set of options. `only_prepare`
    fills it, and stops before the part of the covariance that depends on the values.
    """
    cache = cache or MaskCache()
    request = check_request(
        {name: field.spin for name, field in fields.items()},
        bins,
        pairs=pairs,
        lmax_window=lmax_window,
        lmax_mask=lmax_mask,
        decouple=decouple,
        covariance=covariance,
        jackknife_regions=jackknife_regions,
        any_map=any(field.kind == "map" for field in fields.values()),
    )
    for name, field in fields.items():
        if isinstance(field.sources, PixelCatalog):
            check_map_resolution(name, field.sources.nside, bins)
    spectra = None if fiducial is None else check_fiducial(fiducial, list(fields))
    lmax_resolved = request.lmax_window if request.tail else request.lmax_mask
    # The covariance draws seeded fields in the cap's frame, so it needs the sources' own cap.
    nside, any_cap = max(bins.lmax, lmax_resolved // 2), covariance == "none"
    fields, sharing, warnings = merge_repeats(fields, bins.lmax, resources, cache)
    field_set = prepare(fields, sharing, nside, resources, cache, any_cap)
    require_sources_throughout(field_set)
    warnings += near_positions(field_set, request.pairs)
    request = with_shortest_transform(request, field_set)
    if covariance == "exact":
        check_exact(request, field_set)
    needed = [
        (a, b)
        for a, b in combinations_with_replacement(fields, 2)
        if a == b or (a, b) in request.pairs or covariance != "none"
    ]
    coupled, couplings = measure_coupled(request, needed, field_set)
    corrected = corrections(request, coupled, field_set)
    result = Measurement(
        fields={name: _summary(name, coupled[name, name], field_set) for name in fields},
        bins=bins,
        spectra={
            p: assemble(field_set.of(p), coupled[p], couplings[p], corrected.get(p), request, cache)
            for p in request.pairs
        },
        decoupled=decouple,
        lmax_window=request.lmax_window,
        lmax_mask=request.lmax_spectrum,
        covariance=None,
        covariance_method="none",
        warnings=(),
    )
    require_same_positions(result, coupled)
    warnings += [*repeated_positions(field_set), *unmatched_positions(field_set)]
    warnings += cache.get("bins", lambda: [*narrow_bins(result), *poor_conditioning(result)])
    result = replace(result, warnings=tuple(warnings))
    if covariance == "none":
        return result
    bands = measure_bands(coupled, request, field_set)
    if only_prepare:
        return result
    if signal_of is not None:
        signal = signal_of(bands)
    else:
        signal = measured_signal(bands) if spectra is None else fiducial_signal(spectra, bands)
    result = _with_covariance(result, request, couplings, signal, bands)
    result = replace(
        result, assumed_power=assumed_power(result, signal, bands, spectra is not None)
    )
    if not request.jackknife_regions:
        return result
    measured = signal if signal_of is None and spectra is None else measured_signal(bands)
    return _with_jackknife(result, request, couplings, measured, bands, signal_of is not None)
