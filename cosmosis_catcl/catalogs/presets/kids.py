"""KiDS-1000 and KiDS-Legacy: lensfit shapes, with a published m for each bin."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from ...arrays import FloatArray
from .recipe import Calibration, Patches, Preset, Published, Sample, divided_by

_EDGES_1000 = (0.1, 0.3, 0.5, 0.7, 0.9, 1.2)
_M_1000 = (-0.009, -0.011, -0.015, 0.002, 0.007)
_M_LEGACY = (-0.023, -0.016, -0.011, 0.020, 0.030, 0.045)


def _sample_1000(bin: int | None) -> Sample:
    # Z_B lies on a grid that includes the edges, and 0.3 widened from single precision exceeds 0.3.
    return Sample(f"{_EDGES_1000[bin - 1]} < float32(Z_B) <= {_EDGES_1000[bin]}" if bin else None)


def _response(
    m: tuple[float, ...], means: Mapping[str, float], bin: int | None
) -> tuple[FloatArray, dict[str, float]]:
    assert bin is not None
    return divided_by(1 + m[bin - 1], "1 + m"), {"m": m[bin - 1]}


def _calibration(m: tuple[float, ...], patches: Patches | None = None) -> Calibration:
    return Calibration(
        "divide by 1 + m",
        partial(_response, m),
        subtracts_mean=True,
        needs_bin=True,
        patches=patches,
    )


def _legacy_columns(preset: Preset, has: Callable[[str], bool]) -> Preset:
    """An extract may lack PATCH. KiDS-North lies on the equator, and KiDS-South near -30."""
    if has("PATCH") or not has("DECJ2000"):
        return preset
    patches = Patches("DECJ2000 > -15", ("south", "north"))
    return replace(preset, calibration=_calibration(_M_LEGACY, patches))


KIDS_1000 = Preset(
    "shear",
    ra="ALPHA_J2000",
    dec="DELTA_J2000",
    values="-e1, e2",
    weight="weight",
    bins=len(_M_1000),
    sample=_sample_1000,
    calibration=_calibration(_M_1000),
)
KIDS_LEGACY = Preset(
    "shear",
    ra="RAJ2000",
    dec="DECJ2000",
    values="-e1, e2",
    weight="weight",
    bins=len(_M_LEGACY),
    sample=lambda bin: Sample(f"TOMOBIN == {bin}" if bin else None),
    calibration=_calibration(_M_LEGACY, Patches("PATCH")),
    published=Published(rows=40_894_394),
    for_columns=_legacy_columns,
)
