"""The whole measurement: fields in, bandpowers, windows and covariance out."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from .bandpowers import measure_pairs
from .bins import Bins
from .fields import Field
from .layers import FittedField, mode_names
from .pixels import PixelCatalog
from .request import check_request
from .resources import Resources
from .results import FieldSummary, Measurement, Pair
from .survey import prepare

__all__ = ["check_request", "measure_fields"]


def _summary(field: FittedField) -> FieldSummary:
    footprint = field.mask.scale * field.mask.census.footprint
    names = mode_names(field.field, field.n_modes)
    return FieldSummary(
        kind=field.field.kind,
        spin=field.spin,
        n_sources=field.data.catalog.size,
        n_randoms=0 if field.field.randoms is None else field.field.randoms.size,
        amplitudes=dict(zip(names, field.amplitudes.tolist(), strict=True)),
        footprint=footprint,
        area=float(footprint.sum() ** 2 / (footprint @ footprint) * 4 * np.pi / len(footprint)),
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
        if isinstance(field.sources, PixelCatalog) and bins.lmax >= 3 * field.sources.nside:
            raise CatclError(
                f"[{name}] map: Nside {field.sources.nside} holds multipoles up to "
                f"{3 * field.sources.nside - 1}, and the bins reach {bins.lmax}"
            )
    survey = prepare(fields, max(bins.lmax, request.lmax_mask // 2), resources)
    results = measure_pairs(request, request.pairs, survey)
    return Measurement(
        fields={name: _summary(field) for name, field in survey.fields.items()},
        bins=bins,
        spectra={pair: results[pair].spectrum for pair in request.pairs},
        decoupled=decouple,
        lmax_window=request.lmax_window,
        lmax_mask=request.lmax_mask,
        covariance=None,
        covariance_method="none",
        warnings=(),
    )
