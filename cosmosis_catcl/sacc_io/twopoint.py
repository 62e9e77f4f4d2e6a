"""Converts the harmonic spectra of the standard library's 2pt-FITS format to a SACC object.

The format has a table for each statistic (2PTDATA), one for each sample's n(z) (NZDATA), and an
image of the covariance (COVDATA). It has no windows, so a point is the spectrum at one multipole.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from . import layout

if TYPE_CHECKING:
    from sacc import Sacc

#: The format's harmonic quantities: the kind of field, its mode, and SACC's word for it.
QUANTITIES = {
    "GEF": ("shear", "E", "galaxy_shear"),
    "GBF": ("shear", "B", "galaxy_shear"),
    "GPF": ("clustering", "0", "galaxy_density"),
    "CKF": ("cmb_convergence", "0", "cmb_convergence"),
}
REAL_SPACE = ("GPR", "G+R", "G-R", "CKR")
#: KiDS labels its COSEBIs, and its band powers of l^2 C_l, as harmonic. Only these names tell.
NOT_SPECTRA = ("EN", "BN", "PEEE", "PEEB", "PNEE", "PNEB", "PNN")
CMB_TRACER = "cmb_convergence"


def read_twopoint(path: str | Path) -> "Sacc | None":
    """The file's spectra, n(z) and covariance; None if this FITS file has another format."""
    from astropy.io import fits

    with open(path, "rb") as file, fits.open(file, memmap=False) as hdus:
        if not any(hdu.header.get("2PTDATA") for hdu in hdus):
            return None
        try:
            return _convert(list(hdus))
        except CatclError as error:
            raise CatclError(f"{path} is in the 2pt-FITS format, but {error}") from None


def _convert(hdus: list[Any]) -> "Sacc":
    from sacc import Sacc
    from sacc.covariance import FullCovariance

    statistics = [hdu for hdu in hdus if hdu.header.get("2PTDATA")]
    samples = {hdu.name.lower(): hdu for hdu in hdus if hdu.header.get("NZDATA")}
    spectra = [hdu for hdu in statistics if _other_statistic(hdu) is None]
    if not spectra:
        found = ", ".join(f"{hdu.name} ({_other_statistic(hdu)})" for hdu in statistics)
        raise CatclError(f"holds no angular power spectrum, only {found}, which we do not fit")
    if lacking := list(dict.fromkeys(item for hdu in spectra for item in _lacks(hdu, samples))):
        raise CatclError(f"lacks {'; '.join(lacking)}")
    contents, stems = Sacc(), _stems(spectra)
    for (sample, quantity), stem in stems.items():
        for index, (z, nz) in enumerate(_distributions(samples[sample])):
            contents.add_tracer("NZ", f"{stem}_{index}", z, nz, quantity=quantity)
    if any("CKF" in _codes(hdu) for hdu in spectra):
        contents.add_tracer("Misc", CMB_TRACER, quantity=QUANTITIES["CKF"][2])
    for hdu in spectra:
        _add_points(contents, hdu, stems)
    matrices = [hdu for hdu in hdus if hdu.header.get("COVDATA")]
    matrices = [hdu for hdu in matrices if hdu.name.upper() == "COVMAT"] or matrices
    if len(matrices) > 1:
        names = ", ".join(hdu.name for hdu in matrices)
        raise CatclError(f"has the covariances {names}; call only the one to fit COVMAT")
    if matrices:
        contents.add_covariance(FullCovariance(_covariance(matrices[0], spectra, statistics)))
    for hdu in statistics:
        if kind := _other_statistic(hdu):
            contents.metadata[f"{layout.LEFT_OUT}{hdu.name} ({kind})"] = len(hdu.data)
    return contents


def _codes(hdu: Any) -> list[str]:
    return [str(hdu.header.get(f"QUANT{side}", "")).strip().upper() for side in (1, 2)]


def _sample(hdu: Any, side: int) -> str:
    return str(hdu.header.get(f"KERNEL_{side}", "")).strip().lower()


def _other_statistic(hdu: Any) -> str | None:
    """What a table holds, if it is not C_l."""
    if set(_codes(hdu)) & set(REAL_SPACE):
        return "real space"
    if hdu.name.upper() in NOT_SPECTRA:
        return "COSEBIs or band powers of a correlation function"
    if unknown := set(_codes(hdu)) - {*QUANTITIES, ""}:
        return f"the quantity {min(unknown)}"
    return None


def _lacks(hdu: Any, samples: dict[str, Any]) -> Iterator[str]:
    """What is missing to predict a table of spectra."""
    if not samples:
        yield "an n(z) table (NZDATA)"
    absent = [key for key in ("QUANT1", "QUANT2") if not hdu.header.get(key)]
    angles = ("ANGLEMIN", "ANGLEMAX") if _at_log_middle(hdu) else ("ANG",)
    absent += [name for name in ("BIN1", "BIN2", *angles, "VALUE") if name not in _columns(hdu)]
    for side, code in enumerate(_codes(hdu), 1):
        if code != "CKF" and not (sample := _sample(hdu, side)):
            absent.append(f"KERNEL_{side}")
        elif code != "CKF" and samples and sample not in samples:
            yield f"the n(z) table {sample}"
    if absent:
        yield f"{', '.join(absent)} in {hdu.name}"


def _columns(hdu: Any) -> list[str]:
    return [name.upper() for name in hdu.columns.names]


def _windows(hdu: Any) -> str:
    return str(hdu.header.get("WINDOWS") or "SAMPLE").strip().upper()


def _at_log_middle(hdu: Any) -> bool:
    return _windows(hdu) == "LOG_MID" and "ANG" not in _columns(hdu)


def _multipoles(hdu: Any) -> FloatArray:
    """Where each point samples its spectrum."""
    if _windows(hdu) not in ("SAMPLE", "LOG_MID"):
        raise CatclError(
            f"{hdu.name} has WINDOWS = {_windows(hdu)}, whose weights the format does not define; "
            "give the spectra and their windows as SACC"
        )
    if _at_log_middle(hdu):
        ell = np.sqrt(np.array(hdu.data["ANGLEMIN"], float) * hdu.data["ANGLEMAX"])
    else:
        ell = np.array(hdu.data["ANG"], float)
    if ell.ndim != 1 or not np.all(np.isfinite(ell) & (ell > 0)):
        raise CatclError(f"lacks one positive multipole for each point of {hdu.name}")
    return ell


def _stems(spectra: list[Any]) -> dict[tuple[str, str], str]:
    """The start of the tracers' names, for each n(z) table and the quantity that it serves."""
    uses = dict.fromkeys(
        (_sample(hdu, side), QUANTITIES[code][2])
        for hdu in spectra
        for side, code in enumerate(_codes(hdu), 1)
        if code != "CKF"
    )
    short = [sample.removeprefix("nz_") for sample in dict(uses.keys())]
    tables = [sample for sample, _ in uses]
    return {
        (sample, quantity): (sample.removeprefix("nz_") if len({*short}) == len(short) else sample)
        + (quantity.removeprefix("galaxy") if tables.count(sample) > 1 else "")
        for sample, quantity in uses
    }


def _distributions(hdu: Any) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Each bin's n(z) at Z_MID, from n(0) = 0 as in the standard library."""
    if not {"Z_MID", "BIN1"} <= set(_columns(hdu)):
        raise CatclError(f"lacks Z_MID or BIN1 in {hdu.name}")
    z, number = np.array(hdu.data["Z_MID"], float), 1
    origin = [0.0] if z[0] > 0 else []
    while f"BIN{number}" in _columns(hdu):
        yield np.r_[origin, z], np.r_[origin, hdu.data[f"BIN{number}"]]
        number += 1


def _add_points(contents: "Sacc", hdu: Any, stems: dict[tuple[str, str], str]) -> None:
    sides = []
    for side, code in enumerate(_codes(hdu), 1):
        kind, mode, quantity = QUANTITIES[code]
        if code == "CKF":
            names = [CMB_TRACER] * len(hdu.data)
        else:
            numbers, stem = hdu.data[f"BIN{side}"], stems[_sample(hdu, side), quantity]
            names = [f"{stem}_{int(number) - 1}" for number in numbers]
            for name, number in zip(names, numbers, strict=True):
                if name not in contents.tracers:
                    raise CatclError(f"lacks BIN{number} in {_sample(hdu, side)}, for {hdu.name}")
        sides.append((kind, mode, names))
    if [kind for kind, _, _ in sides] == ["clustering", "shear"]:
        sides.reverse()
    kinds, modes, tracers = zip(*sides, strict=True)
    data_type = layout.data_type(kinds[0], kinds[1], "".join(modes))
    for *pair, ell, value in zip(*tracers, _multipoles(hdu), hdu.data["VALUE"], strict=True):
        contents.add_data_point(data_type, tuple(pair), float(value), ell=float(ell))


def _covariance(matrix: Any, spectra: list[Any], statistics: list[Any]) -> FloatArray:
    """The covariance of `spectra`, in their order. The header says where each table starts."""
    header = matrix.header
    starts: dict[int, tuple[str, int]] = {}
    while f"NAME_{len(starts)}" in header and f"STRT_{len(starts)}" in header:
        index = len(starts)
        starts[index] = str(header[f"NAME_{index}"]).strip().upper(), int(header[f"STRT_{index}"])
    if not starts and len(statistics) == 1:
        starts[0] = statistics[0].name.upper(), 0
    if matrix.data is None or matrix.data.ndim != 2 or len(set(matrix.data.shape)) != 1:
        raise CatclError(f"its {matrix.name} is not a square matrix")
    first = dict(starts.values())
    rows: list[int] = []
    for hdu in spectra:
        if hdu.name.upper() not in first:
            raise CatclError(f"its {matrix.name} does not say where {hdu.name} starts")
        start = first[hdu.name.upper()]
        stop = min(edge for edge in [*first.values(), len(matrix.data), np.inf] if edge > start)
        if stop - start != len(hdu.data):
            raise CatclError(f"its {matrix.name} lacks one row for each point of {hdu.name}")
        rows.extend(range(start, start + len(hdu.data)))
    return np.asarray(matrix.data, float)[np.ix_(rows, rows)]
