"""HSC Y1 and Y3: re-Gaussianization distortions, with m and c for each source."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...arrays import FloatArray
from .recipe import Calibration, Preset, Sample, divided_by

_Y1, _Y3 = "ishape_hsm_regauss_", "i_hsmshaperegauss_"
_FORMULA = "(e / 2R - c) / (1 + <m>)"
#: The cuts that bias the shear. For each: its column, the density of sources at the cut, and what
#: a unit of that density adds to m_sel and a_sel (arXiv:2107.00136).
_EDGES = {
    f"{_Y3}resolution": (f"where({_Y3}resolution < 0.31, 100, 0)", 0.01919, 0.0063),
    "i_apertureflux_10_mag": ("where(i_apertureflux_10_mag > 25.475, 40, 0)", -0.05854, 0.0064),
}
_XX, _YY, _XY = _PSF_MOMENTS = [f"i_sdssshape_psf_shape{ij}" for ij in (11, 22, 12)]
_PSF = (f"-({_XX} - {_YY}) / ({_XX} + {_YY})", f"-2 * {_XY} / ({_XX} + {_YY})")


def _response(means: Mapping[str, float], bin: int | None) -> tuple[FloatArray, dict[str, float]]:
    responsivity, m = 1 - means["e_rms^2"], means["m"]
    from_e_and_c = np.hstack([divided_by(2 * responsivity, "2R"), -np.eye(2)])
    return divided_by(1 + m, "1 + m") @ from_e_and_c, {"R": responsivity, "<m>": m}


def _calibration(prefix: str) -> Calibration:
    return Calibration(
        f"g = {_FORMULA}, with R = 1 - <e_rms^2>",
        _response,
        extra=(f"-{prefix}derived_shear_bias_c1", f"-{prefix}derived_shear_bias_c2"),
        averaged={"e_rms^2": f"{prefix}derived_rms_e**2", "m": f"{prefix}derived_shear_bias_m"},
    )


def _y3_columns(preset: Preset, has: Callable[[str], bool]) -> Preset:
    """Add the selection biases, as far as the catalog has their columns."""
    edges = {column: edge for column, edge in _EDGES.items() if has(column)}
    psf = _PSF if all(map(has, _PSF_MOMENTS)) else ()

    def response(
        means: Mapping[str, float], bin: int | None
    ) -> tuple[FloatArray, dict[str, float]]:
        matrix, numbers = _response(means, bin)
        numbers["m_sel"] = sum(means[column] * edge[1] for column, edge in edges.items())
        if psf:
            numbers["a_sel"] = sum(means[column] * edge[2] for column, edge in edges.items())
            matrix = np.hstack([matrix, -numbers["a_sel"] * np.eye(2)])
        return divided_by(1 + numbers["m_sel"], "1 + m_sel") @ matrix, numbers

    plain = _calibration(_Y3)
    calibration = Calibration(
        f"g = [{_FORMULA} - a_sel e_psf] / (1 + m_sel), with R = 1 - <e_rms^2>",
        response,
        extra=(*plain.extra, *psf),
        averaged={**plain.averaged, **{column: edge[0] for column, edge in edges.items()}},
    )
    absent = ", ".join(column for column in (*_EDGES, *_PSF_MOMENTS) if not has(column))
    warning = (
        f"the catalog lacks {absent}, so the selection biases m_sel and a_sel are corrected only "
        "in part; `join` can add those columns"
    )
    return replace(preset, calibration=calibration, warnings=(warning,) if absent else ())


HSC_Y1 = Preset(
    "shear",
    values=f"-{_Y1}e1, -{_Y1}e2",
    weight=f"{_Y1}derived_shape_weight",
    calibration=_calibration(_Y1),
)
HSC_Y3 = Preset(
    "shear",
    "i_ra",
    "i_dec",
    values=f"-{_Y3}e1, -{_Y3}e2",
    weight=f"{_Y3}derived_weight",
    bins=4,
    sample=lambda bin: Sample(
        f"(b_mode_mask == 1) & (hsc_y3_zbin {f'== {bin}' if bin else '> 0'})"
    ),
    for_columns=_y3_columns,
)
