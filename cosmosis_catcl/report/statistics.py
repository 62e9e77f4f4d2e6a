"""Computes the chi-squared tests of a report: the fit of a prediction, and the null tests.

Each test is chi^2 = r^T C^-1 r, for residuals r with covariance C, and its p-value takes one degree
of freedom for each point. In a null test, r is a spectrum with a B mode minus the power that E
modes leak into it. For coupled bandpowers with no prediction, that leakage is W_BE W_EE^-1 d_E,
where d_E are the measured E modes and the windows W are summed over each bin. See "Null tests" in
docs/report.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..arrays import FloatArray, IntArray
from ..errors import CatclError
from ..sacc_io.dataset import Covariance, DataSet, SpectrumBlock
from ..sacc_io.matching import matching_rows

#: The name of each joint null test, and the components that it combines.
NULL_GROUPS = {"All BB": ("BB",), "All EB and BE": ("EB", "BE"), "All scalar × B": ("0B", "B0")}


@dataclass(frozen=True)
class ChiSquared:
    """The chi-squared `value` of `n_points` data points against their expected values."""

    name: str
    value: float
    n_points: int

    @classmethod
    def of(
        cls, name: str, residuals: FloatArray, covariance: Covariance, rows: IntArray
    ) -> "ChiSquared":
        """Test the points at `rows`. A Cholesky factor is accurate even if their units differ."""
        factor = linalg.cholesky(covariance[np.ix_(rows, rows)], lower=True, overwrite_a=True)
        whitened = linalg.solve_triangular(factor, residuals[rows], lower=True)
        return cls(name, float(whitened @ whitened), len(rows))

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.n_points, self.value))


def match_prediction(data: DataSet, prediction: DataSet) -> FloatArray:
    """The predicted value of each point of `data`; NaN where `prediction` has none."""
    records = [
        {"bin_weights": "equal", **file.record} for file in (data, prediction) if file.record
    ]
    for option in ("ell_edges", "bin_weights"):
        if len({str(record[option]) for record in records}) > 1:
            raise CatclError(f"{prediction.path} and {data.path} differ in {option}")
    predicted = np.append(prediction.values, np.nan)[matching_rows(data, prediction)]
    if np.isnan(predicted).all():
        raise CatclError(
            f"{prediction.path} predicts no point of {data.path}: tracers or multipoles differ"
        )
    return predicted


def contaminants(data: DataSet) -> list[str]:
    """The fields that the measurement's ini named as tracing no cosmology, such as the PSF's."""
    return list(data.file_record.provenance.get("contaminants", ())) if data.file_record else []


def _b_mode_blocks(data: DataSet) -> list[SpectrumBlock]:
    named = set(contaminants(data))
    return [b for b in data.blocks if "B" in b.component and named.isdisjoint(b.pair)]


def _crossed_blocks(data: DataSet) -> list[SpectrumBlock]:
    named = contaminants(data)
    return [b for b in data.blocks if (b.pair[0] in named) != (b.pair[1] in named)]


def null_blocks(data: DataSet) -> list[SpectrumBlock]:
    """The spectra that should vanish: B modes, and the crosses of a field with a contaminant."""
    return _b_mode_blocks(data) + _crossed_blocks(data)


def null_residuals(
    data: DataSet, covariance: Covariance, predicted: FloatArray
) -> tuple[FloatArray, Covariance]:
    """The data points minus the leakage from E modes, and the covariance of that difference.

    The prediction gives the leakage at the points that it covers. Elsewhere the leakage is taken
    as zero for decoupled bandpowers. For coupled ones it is computed from the measured E modes,
    which are assumed to be flat in each bin.
    """
    residuals = data.values - np.nan_to_num(predicted)
    if data.record.get("decoupled", True):
        return residuals, covariance
    covariance = np.array(covariance)
    blocks = {(block.pair, block.component): block for block in data.blocks}
    for block in _b_mode_blocks(data):
        true = block.component.replace("B", "E")
        source = blocks.get((block.pair, true))
        if source is None or true not in block.windows:
            continue
        edges = data.record["ell_edges"]
        ell = np.arange(source.windows[true].shape[1])
        flat = np.digitize(ell, edges)[:, None] == np.digitize(source.ell, edges)
        leak = block.windows[true] @ flat @ np.linalg.pinv(source.windows[true] @ flat)
        leak[np.isfinite(predicted[block.rows])] = 0
        residuals[block.rows] -= leak @ data.values[source.rows]
        covariance[block.rows] -= leak @ covariance[source.rows]
        covariance[:, block.rows] -= covariance[:, source.rows] @ leak.T
    return residuals, covariance


def null_tests(
    data: DataSet, residuals: FloatArray, covariance: Covariance
) -> tuple[list[ChiSquared], list[ChiSquared]]:
    """The joint tests, of `NULL_GROUPS` and of each contaminant, and that of each spectrum."""
    b_modes, crossed = _b_mode_blocks(data), _crossed_blocks(data)
    groups = {
        name: [block.rows for block in b_modes if block.component in members]
        for name, members in NULL_GROUPS.items()
    } | {
        f"All fields × {name}": [block.rows for block in crossed if name in block.pair]
        for name in contaminants(data)
    }
    joint = [
        ChiSquared.of(name, residuals, covariance, np.concatenate(rows))
        for name, rows in groups.items()
        if rows
    ]
    return joint, [
        ChiSquared.of(f"{' × '.join(b.pair)}, {b.component}", residuals, covariance, b.rows)
        for b in b_modes + crossed
    ]
