"""Warnings about maps whose mask does not describe them."""

from collections.abc import Iterator, Mapping

import numpy as np

from ...arrays import FloatArray
from ..fields import Field
from ..pixels import PixelCatalog

#: The pixels are sampled in runs that are consecutive in NESTED order, and so adjacent.
_RUN, _RUNS = 16, 20_000
#: A filled area below this share of the mask's weight is ignored.
_MIN_FILLED = 0.005


def map_warnings(fields: Mapping[str, Field]) -> Iterator[str]:
    """Warn of maps that are filled with a constant off their footprint, or masked twice."""
    for name, field in fields.items():
        pixels = field.sources
        if not isinstance(pixels, PixelCatalog) or len(pixels.pixels) < 2 * _RUN:
            continue
        runs = len(pixels.pixels) // _RUN
        starts = _RUN * np.linspace(0, runs - 1, min(runs, _RUNS)).astype(np.int64)
        index = starts[:, None] + np.arange(_RUN)
        values = pixels.sky.values[:, np.searchsorted(pixels.sky.pixels, pixels.pixels[index])]
        weights = pixels.mask[index]
        if filled := _filled(values, weights):
            yield (
                f"[{name}] mask: the map is exactly {filled[0]:g} in {filled[1]:.0%} of the area "
                "that is measured. If it has no data there, its power is biased: give a `mask` "
                "that is zero there, or set those pixels to UNSEEN."
            )
        elif _fades_with_mask(values, weights):
            yield (
                f"[{name}] masked_on_input: the map fades where its mask does. If it has already "
                "been multiplied by the mask, its power is biased low: set masked_on_input = T, "
                "with `mask_power` if the mask entered more than once."
            )


def _filled(values: FloatArray, weights: FloatArray) -> tuple[float, float] | None:
    """The commonest value and its share of the weight, if it looks like a stand-in for no data.

    Maps of counts repeat values too, but scattered, and they hold few distinct values.
    """
    distinct, which = np.unique(values[0], return_inverse=True)
    fill = distinct[np.bincount(which.ravel(), weights.ravel()).argmax()]
    same = (values == fill).all(axis=0)
    share = weights[same].sum() / weights.sum()
    if share < _MIN_FILLED or same.sum() < _RUN // 2 or len(distinct) == 1:
        return None
    continuous = len(distinct) > max(0.9 * np.count_nonzero(~same), _RUN)
    whole_runs, by_chance = same.all(axis=1).mean(), same.mean() ** _RUN
    contiguous = whole_runs - by_chance > (same.mean() - by_chance) / 4
    return (float(fill), float(share)) if continuous or contiguous else None


def _fades_with_mask(values: FloatArray, weights: FloatArray) -> bool:
    """Whether the map is far weaker where the mask is low. Weights by noise give the opposite."""
    power = np.sum(values**2, axis=0)
    low = (weights > 0.01 * weights.max()) & (weights < 0.3 * weights.max())
    high = weights > 0.7 * weights.max()
    return min(low.sum(), high.sum()) >= 100 and power[low].mean() < 0.1 * power[high].mean()
