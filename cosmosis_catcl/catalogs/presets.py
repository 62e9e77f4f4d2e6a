"""Defines the columns, signs and calibration of public survey catalogs (docs/presets.md)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from ..tables.names import choose
from .subsets import FirstOfEach, ListedRows, Subset

#: From the weighted means and the bin: the matrix that takes stored values to calibrated ones,
#: and the numbers behind it in words.
Response = Callable[[Mapping[str, float], int | None], tuple[FloatArray, str]]


@dataclass(frozen=True)
class ShearedSelection:
    """A metacalibration selection made after an artificial shear.

    The selection response needs the mean of `value` over its `rows`, with its own `weight`.
    """

    rows: ListedRows
    weight: str
    value: str


@dataclass(frozen=True)
class Sample:
    """The rows of one tomographic bin, and the sheared selections that its calibration needs."""

    select: str | None = None
    subset: Subset | None = None
    sheared: Mapping[str, ShearedSelection] = field(default_factory=dict)


@dataclass(frozen=True)
class Calibration:
    """A linear correction that is known only once the whole selection has been read.

    Attributes:
        formula: The correction in words, for the notes that a run prints.
        extra: Values that are stored after the preset's own until the correction is applied.
        averaged: Expressions whose weighted means `response` needs, by name.
        subtracts_mean: The weighted mean of the values is subtracted first.
        needs_bin: It differs by bin, and is not known for the catalog as a whole.
    """

    formula: str
    response: Response
    extra: tuple[str, ...] = ()
    averaged: Mapping[str, str] = field(default_factory=dict)
    subtracts_mean: bool = False
    needs_bin: bool = False


@dataclass(frozen=True)
class Preset:
    """Defaults for a field's options. `sample` gives the rows of a bin, or of no bin."""

    kind: str
    ra: str = "ra"
    dec: str = "dec"
    values: str | None = None
    weight: str | None = None
    random_weight: str | None = None
    group: str | None = None
    missing: tuple[str, ...] = ()
    bins: int = 0
    sample: Callable[[int | None], Sample] = lambda bin: Sample()
    calibration: Calibration | None = None


def _divided_by(factor: float, name: str) -> FloatArray:
    if not factor > 0:
        raise CatclError(f"{name} is {factor:g}, and must be positive; check the selection")
    return np.eye(2) / factor


_KIDS_EDGES = (0.1, 0.3, 0.5, 0.7, 0.9, 1.2)
_KIDS_M = (-0.009, -0.011, -0.015, 0.002, 0.007)


def _kids_sample(bin: int | None) -> Sample:
    # Z_B lies on a grid that includes the edges, and 0.3 widened from single precision exceeds 0.3.
    return Sample(f"{_KIDS_EDGES[bin - 1]} < float32(Z_B) <= {_KIDS_EDGES[bin]}" if bin else None)


def _kids_response(means: Mapping[str, float], bin: int | None) -> tuple[FloatArray, str]:
    assert bin is not None
    return _divided_by(1 + _KIDS_M[bin - 1], "1 + m"), f"m = {_KIDS_M[bin - 1]}"


#: The difference between the shears that metacalibration applies, +0.01 and -0.01.
_DES_STEP = 0.02


def _des_sample(bin: int | None) -> Sample:
    suffix = f"_bin{bin}" if bin else ""
    sheared = {
        name: ShearedSelection(
            ListedRows(f"index/select_{name}{suffix}"),
            f"`/catalog/metacal/sheared_{name}/weight`",
            f"e_{name[0]}",
        )
        for name in ("1p", "1m", "2p", "2m")
    }
    return Sample(subset=ListedRows(f"index/select{suffix}"), sheared=sheared)


def _des_response(means: Mapping[str, float], bin: int | None) -> tuple[FloatArray, str]:
    shear = (means["R11"] + means["R22"]) / 2
    selection = (means["1p"] - means["1m"] + means["2p"] - means["2m"]) / (2 * _DES_STEP)
    words = f"R_gamma = {shear:.6g}, R_s = {selection:.6g}"
    return _divided_by(shear + selection, "the response R_gamma + R_s"), words


_HSC = "ishape_hsm_regauss_"


def _hsc_response(means: Mapping[str, float], bin: int | None) -> tuple[FloatArray, str]:
    responsivity, m = 1 - means["e_rms^2"], means["m"]
    from_e_and_c = np.hstack([_divided_by(2 * responsivity, "2R"), -np.eye(2)])
    return _divided_by(1 + m, "1 + m") @ from_e_and_c, f"R = {responsivity:.6g}, <m> = {m:.6g}"


PRESETS = {
    "kids1000": Preset(
        "shear",
        ra="ALPHA_J2000",
        dec="DELTA_J2000",
        values="-e1, e2",
        weight="weight",
        bins=len(_KIDS_M),
        sample=_kids_sample,
        calibration=Calibration(
            "divide by 1 + m", _kids_response, subtracts_mean=True, needs_bin=True
        ),
    ),
    "desy3": Preset(
        "shear",
        values="-e_1, e_2",
        weight="weight",
        group="catalog/metacal/unsheared",
        bins=4,
        sample=_des_sample,
        calibration=Calibration(
            "divide by the mean of the diagonal of R_gamma + R_s",
            _des_response,
            averaged={"R11": "R11", "R22": "R22"},
            subtracts_mean=True,
        ),
    ),
    "hscy1": Preset(
        "shear",
        values=f"-{_HSC}e1, -{_HSC}e2",
        weight=f"{_HSC}derived_shape_weight",
        calibration=Calibration(
            "g = (e / 2R - c) / (1 + <m>), with R = 1 - <e_rms^2>",
            _hsc_response,
            extra=(f"-{_HSC}derived_shear_bias_c1", f"-{_HSC}derived_shear_bias_c2"),
            averaged={"e_rms^2": f"{_HSC}derived_rms_e**2", "m": f"{_HSC}derived_shear_bias_m"},
        ),
    ),
    "desi": Preset("clustering", "RA", "DEC", weight="WEIGHT", random_weight="WEIGHT"),
    "boss": Preset(
        "clustering", "RA", "DEC", weight="WEIGHT_SYSTOT * (WEIGHT_CP + WEIGHT_NOZ - 1)"
    ),
    "gaia": Preset(
        "proper_motion", values="pmra, pmdec", weight="1 / (pmra_error**2 + pmdec_error**2)"
    ),
    "chime": Preset(
        "dispersion_measure",
        values="dm_exc_ne2001",
        missing=("-9999",),
        sample=lambda bin: Sample(subset=FirstOfEach(("repeater_name", "tns_name"), ("-9999",))),
    ),
}


def get_preset(name: str) -> Preset:
    """The preset with this name, in any letter case."""
    return PRESETS[choose(name, PRESETS, "preset")]
