"""Writes the report. Each section has one function, in the order of the page."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError, error_context
from ..estimator.results import Pair
from ..runtime.atomic import atomic_write
from ..sacc_io import layout
from ..sacc_io.assumed_power import is_jackknife, points_of, read_assumed_power
from ..sacc_io.compact import CompactCovariance
from ..sacc_io.dataset import Covariance, DataSet, auxiliary_arrays, read_data_set
from ..sacc_io.reading import field_summaries
from . import spectra, statistics, survey
from .canvas import plain_style
from .markup import Html, document, record, table, tag
from .statistics import ChiSquared

#: A null test fails if its p-value is below this rate over the number of tests (Bonferroni).
FALSE_ALARM_RATE = 0.01
#: With more pairs than this, windows and masks are drawn for auto-spectra only.
MAX_PAIRS = 10


def require_page_name(path: Path) -> None:
    """Refuse to replace a file that is not a page."""
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in (".html", ".htm"):
        raise CatclError(f"{path} exists and is no .html file; choose another name for the report")


def write_report(
    sacc_path: str | Path, output_path: str | Path, prediction_path: str | Path | None = None
) -> None:
    """Write a self-contained HTML page about a SACC file, compared with a prediction if given."""
    output = Path(output_path)
    require_page_name(output)
    data = read_data_set(sacc_path)
    if not data.blocks:
        raise CatclError(f"{sacc_path} holds no angular power spectra")
    predicted = np.full(len(data.values), np.nan)
    if prediction_path is not None:
        predicted = statistics.match_prediction(data, read_data_set(prediction_path))
    covariance, warnings = _usable_covariance(data, predicted)
    with plain_style(), error_context(str(sacc_path)):
        nulls, failures = _null_tests(data, covariance, predicted)
        if data.file_record:
            about_inputs = data.file_record.provenance.get("input_warnings", ())
            warnings = [*about_inputs, *data.file_record.warnings, *warnings]
        sections = {
            "Warnings": _warnings(data, [*warnings, *failures]),
            "Fields": _fields(data),
            "Spectra": _spectra(data, covariance, predicted),
            "Null tests": nulls,
            "Windows": _windows(data),
            "Mask spectra": _masks(data),
            "Correlation matrix": [
                tag("p", "There is no usable covariance.")
                if covariance is None
                else spectra.correlation_figure(data, covariance)
            ],
            **_jackknife(data, covariance),
            "Provenance": _provenance(data),
        }
    anchors = {title: title.lower().replace(" ", "-") for title in sections}
    page = document(
        data.path.name,
        tag("h1", data.path.name),
        *_blinding_notice(data),
        tag("p", _summary(data)),
        tag("nav", *(tag("a", title, href=f"#{anchors[title]}") for title in sections)),
        *(tag("section", tag("h2", t), *parts, id=anchors[t]) for t, parts in sections.items()),
    )
    with atomic_write(output) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")


def _usable_covariance(data: DataSet, predicted: FloatArray) -> tuple[Covariance | None, list[str]]:
    """The covariance and no warnings if it is valid; otherwise None and a warning of why not."""
    rows = np.concatenate([block.rows for block in data.blocks])
    try:
        if not np.isfinite(data.values[rows]).all():
            raise CatclError("some points are not finite")
        if isinstance(data.covariance, CompactCovariance):  # Its null tests need no check.
            rows = rows[np.isfinite(predicted[rows]) | ~(data.covariance.diagonal()[rows] > 0)]
        if len(rows):
            data.covariance_of(rows)
    except CatclError as error:
        return None, [f"No error bars or χ² are shown: {error}."]
    return data.covariance, []


def _blinding_notice(data: DataSet) -> list[Html]:
    text = (
        "BLINDED: the spectra hold a hidden shift of the cosmology. The null tests and the χ² of "
        "a best fit remain valid."
    )
    blinded = data.file_record and data.file_record.blinded
    return [tag("p", text, class_="warning")] if blinded else []


def _summary(data: DataSet) -> str:
    ell = np.concatenate([block.ell for block in data.blocks])
    used = {name for block in data.blocks for name in block.pair}
    text = f"Fields: {len(used)}. Spectra: {len(data.blocks)}. Points: {len(ell):,}"
    text += f", at effective ℓ from {ell.min():g} to {ell.max():g}."
    if data.record:
        text += f" Bandpowers are {'decoupled' if data.record['decoupled'] else 'coupled'}."
        text += f" Covariance: {data.record['covariance_method']}."
    if data.file_record and data.file_record.is_prediction:
        text += " The points are a prediction, not a measurement."
    if data.other_types:
        text += f" Not shown: the points of {', '.join(data.other_types)}."
    return text


def _warnings(data: DataSet, warnings: Sequence[str]) -> list[Html]:
    parts = [tag("p", warning, class_="warning") for warning in warnings]
    if not data.record:
        parts.append(tag("p", "Another program measured this: its bins and windows are unchecked."))
    return parts or [
        tag(
            "p",
            "None. The measurement checks that its bins are wide enough for the footprint, that "
            "the coupling matrix is well conditioned, and that the windows reach far enough.",
        )
    ]


def _figures(figures: Sequence[Html]) -> Html:
    return tag("div", *figures, class_="figures")


def _fields(data: DataSet) -> list[Html]:
    summaries, rows = field_summaries(data), []
    for name, tracer in data.tracers.items():
        mean_z = "–"
        if tracer.nz:
            z, nz = tracer.nz
            mean_z = f"{np.trapezoid(z * nz, z) / np.trapezoid(nz, z):.3f}"
        rows.append([name, tracer.kind, str(tracer.spin), mean_z])
        if field := summaries.get(name):
            removed = ", ".join(f"{mode} = {value:.4g}" for mode, value in field.amplitudes.items())
            area = field.area * np.degrees(1) ** 2
            rows[-1] += [f"{field.n_sources:,}", f"{field.n_randoms:,}", f"{area:,.0f}", removed]
    header = ["Field", "Kind", "Spin", "Mean z"]
    if summaries:
        header += ["Sources or pixels", "Randoms", "Effective area (deg²)", "Modes removed"]
    redshifts = survey.redshift_figures(data)
    return [
        table(header, rows),
        survey.footprint_figure(summaries)
        if summaries
        else tag("p", "The file has no footprints."),
        _figures(redshifts) if redshifts else tag("p", "No field has an n(z)."),
    ]


def _spectra(data: DataSet, covariance: Covariance | None, predicted: FloatArray) -> list[Html]:
    parts = []
    rows = np.flatnonzero(np.isfinite(predicted))
    if len(rows):
        parts.append(tag("p", "The line is the prediction; under each spectrum are the residuals."))
        if covariance is not None:
            test = ChiSquared.of("Prediction", data.values - predicted, covariance, rows)
            parts += [_test_table([test]), tag("p", "That p-value allows for no fitted parameter.")]
    return [*parts, _figures(spectra.spectrum_figures(data, _sigma(covariance), predicted))]


def _sigma(covariance: Covariance | None) -> FloatArray | None:
    return None if covariance is None else np.sqrt(np.abs(covariance.diagonal()))


def _test_table(tests: Sequence[ChiSquared]) -> Html:
    rows = ([t.name, f"{t.value:.2f}", t.n_points, f"{t.p_value:.3g}"] for t in tests)
    return table(["Test", "χ²", "Points", "p-value"], rows)


def _null_tests(
    data: DataSet, covariance: Covariance | None, predicted: FloatArray
) -> tuple[list[Html], list[str]]:
    """The section on null tests, and a warning for each test that fails."""
    blocks = statistics.null_blocks(data)
    if not blocks:
        return [tag("p", "The file has no B-mode or EB spectra.")], []
    if covariance is None:
        figures = spectra.null_figures(data, blocks, data.values, None)
        return [tag("p", "Null tests need a covariance."), _figures(figures)], []
    residuals, covariance = statistics.null_residuals(data, covariance, predicted)
    joint, single = statistics.null_tests(data, residuals, covariance)
    failures = [
        f"A null test fails ({worst.name}): χ² = {worst.value:.1f} for {worst.n_points} points, "
        f"p = {worst.p_value:.2g}. Look for systematics, or for E modes leaking into B, which a "
        "prediction that keeps the B modes takes out."
        for tests in ([joint, single] if len(single) > len(joint) else [single])
        if (worst := min(tests, key=lambda t: t.p_value)).p_value < FALSE_ALARM_RATE / len(tests)
    ]
    against = (
        "zero" if data.record.get("decoupled", True) else "the leakage of the measured E modes"
    )
    if any(np.isfinite(predicted[block.rows]).any() for block in blocks):
        against = f"the prediction where it has them, and elsewhere {against}"
    if named := ", ".join(statistics.contaminants(data)):
        against += f". Of the contaminants ({named}), only the crosses with other fields are tested"
    each = tag("summary", "Each spectrum alone"), _test_table(single)
    return [
        tag("p", f"Spectra with a B mode are tested against {against}. The band is ±1σ."),
        _test_table(joint),
        tag("details", *each, **({"open": ""} if len(single) <= MAX_PAIRS else {})),
        _figures(spectra.null_figures(data, blocks, residuals, _sigma(covariance))),
    ], failures


def _jackknife(data: DataSet, covariance: Covariance | None) -> dict[str, list[Html]]:
    """The section that compares a jackknife's errors with the Gaussian ones, if there is one."""
    assumed = read_assumed_power(data) if is_jackknife(data) else None
    if assumed is None or covariance is None:
        return {}
    places = points_of(data)[0]
    ratios = np.sqrt(
        covariance.diagonal() / np.where(places < 0, np.nan, assumed.variances[places])
    )
    rows = (
        [layout.block_label(block.data_type, block.pair)]
        + [f"{value:.2f}" for value in np.quantile(ratios[block.rows], [0, 0.5, 1])]
        for block in data.blocks
    )
    each = table(["Spectrum", "Least ratio", "Median", "Greatest"], rows)
    text = (
        f"The jackknife's errors are {np.nanmedian(ratios):.2f} times those of the analytic, "
        "Gaussian covariance at the median point. Non-Gaussian structure and contaminants raise "
        "that ratio. Points that a warning names as not measured have a ratio of at least 1."
    )
    figures = _figures(spectra.error_ratio_figures(data, ratios))
    details = tag("details", tag("summary", "Each spectrum"), each)
    return {"Jackknife": [tag("p", text), figures, details]}


def _pairs_to_plot(pairs: Sequence[Pair]) -> list[Pair]:
    """The pairs whose windows and masks are drawn."""
    autos = [(a, b) for a, b in pairs if a == b]
    return autos if len(pairs) > MAX_PAIRS and autos else list(pairs[:MAX_PAIRS])


def _windows(data: DataSet) -> list[Html]:
    # The order is reversed so that each pair keeps its first spectrum, which is the E mode.
    blocks = {block.pair: block for block in reversed(data.blocks) if block.windows}
    if not blocks:
        return [tag("p", "The file has no windows.")]
    drawn = _pairs_to_plot(list(dict.fromkeys(b.pair for b in data.blocks if b.windows)))
    reach = max(block.windows[block.component].shape[1] for block in blocks.values()) - 1
    text = f"The windows reach ℓ′ = {reach}."
    if tailed := [block for block in blocks.values() if block.tails]:
        text += f" Their tails, which are not drawn, go on to {tailed[0].tail_edges[-1] - 1}."
    if len(drawn) < len(blocks):
        text += f" Windows are drawn for {len(drawn)} of the {len(blocks)} pairs of fields."
    return [tag("p", text), survey.window_figure([blocks[pair] for pair in drawn])]


def _masks(data: DataSet) -> list[Html]:
    if not data.record:
        return [tag("p", "The file has no mask spectra.")]
    entries = {tuple(entry["pair"]): entry for entry in data.record["spectra"]}
    arrays = dict(zip(entries, auxiliary_arrays(data.contents, layout.MASKS), strict=True))
    masks = {
        pair: (arrays[pair], entries[pair]["mask_self_pairs"])
        for pair in _pairs_to_plot(list(entries))
        if arrays[pair].any()  # Blinding withholds some.
    }
    rows = (
        [" × ".join(pair), f"{e['n_shared']:,}", f"{e['n_shared_randoms']:,}"]
        + [f"{e['mask_self_pairs']:.4g}", f"{e['condition']:.3g}"]
        for pair, e in entries.items()
    )
    header = ["Pair", "Shared sources", "Shared randoms", "Mask shot noise", "Condition number"]
    return [
        tag("p", f"The masks' spectra, less shot noise, reach L = {data.record['lmax_mask']}."),
        *([survey.mask_figure(masks)] if masks else []),
        tag("details", tag("summary", "Every pair of fields"), table(header, rows)),
    ]


def _provenance(data: DataSet) -> list[Html]:
    entries = data.file_record.provenance if data.file_record else data.contents.metadata
    if not entries:
        return [tag("p", "The file records none.")]
    if data.file_record:
        return [record(entries)]
    return [tag("details", tag("summary", f"{len(entries)} metadata entries"), record(entries))]
