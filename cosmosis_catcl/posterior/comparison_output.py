"""A comparison as text, as a LaTeX table, as overlaid contours and as a whisker plot."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from matplotlib import ticker
from matplotlib.figure import Figure

from ..runtime.atomic import atomic_write
from .comparison import ComparedFit, Comparison, Difference
from .labels import latex_text, number_style, parameter_symbols, plot_text, short_name
from .marginals import Constraint, plot_triangle
from .plots import COLOURS, paper_style, save_figure
from .summary import aligned, limits_text


def _constraint(one: Constraint | None) -> str:
    if one is None:
        return ""
    style = number_style(one.sigma)
    if one.is_measured:
        return f"{one.mean:{style}} +/- {one.sigma:{style}}"
    if one.limits[1] == (None, None):
        return "not constrained"
    return f"{limits_text(*one.limits[1], style)} (95%)"


def _number(value: float | None, style: str) -> str:
    return "" if value is None else f"{value:{style}}"


def _cells(comparison: Comparison, fit: ComparedFit) -> Iterator[str]:
    assert fit.marginals is not None
    for name in comparison.names:
        yield _constraint(fit.marginals.constraints.get(name))
        yield _number(comparison.shift(fit, name), "+z.2f")
    yield _number(fit.chi2, ".1f")
    yield str(fit.n_points or "")
    yield _number(fit.marginals.chain.log_z, ".2f")
    yield _number(fit.delta_log_z, "+z.2f")


def _table(comparison: Comparison, header: list[str]) -> list[list[str]]:
    """The header and the row of each fit, less any empty column."""
    rows = [
        [fit.label, *(_cells(comparison, fit) if fit.marginals else [""] * (len(header) - 1))]
        for fit in comparison.fits
    ]
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    return [[row[i] for i in used] for row in (header, *rows)]


def _tests(difference: Difference, symbol: Callable[[str], str], sigma: str) -> Iterator[str]:
    for names, test in difference.tests.items():
        where = " and ".join(map(symbol, names)) + " together" * (len(names) > 1)
        if test.is_bound:
            yield f"at least {test.sigmas:.1f}{sigma} in {where} (p < {test.p_value:.2g})"
        elif test.dof:
            yield f"{test.sigmas:.1f}{sigma} in {where} (p = {test.p_value:.2g})"
        else:
            yield f"not testable in {where}, where it is expected to be too small"


def _notes(comparison: Comparison) -> Iterator[str]:
    if any("Blinded" in fit.marks for fit in comparison.fits):
        yield "BLINDED: the fits so marked hold a hidden shift of the cosmology."
    if any("Not converged" in fit.marks for fit in comparison.fits):
        yield "NOT CONVERGED: do not quote the fits so marked."


def as_text(comparison: Comparison) -> str:
    header = [text for name in comparison.names for text in (short_name(name), "shift")]
    table = _table(comparison, ["fit", *header, "best chi^2", "points", "ln Z", "delta ln Z"])
    lines = [*_notes(comparison), *aligned(table, "  "), ""]
    lines += [f"A shift is that of the mean, in the sigma of {comparison.reference.name}."]
    for one in comparison.differences:
        lines.append(f"{one.second} and {one.first}: {one.relation}{'' if one.tests else '.'}")
        lines += [f"    {text}" for text in _tests(one, short_name, " sigma")]
    lines += [f"{f.name} gives no constraints: {f.problem}" for f in comparison.fits if f.problem]
    return "\n".join(lines)


def _latex_cell(cell: str) -> str:
    if cell in ("", "not constrained"):
        return cell or "--"
    cell = re.sub(r"e([-+]\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", cell)
    return (
        f"${cell}$".replace("+/-", r"\pm").replace(" (95%)$", r"$ (95\%)").replace(" to ", "$ to $")
    )


def as_latex(comparison: Comparison) -> str:
    """A tabular that needs no package. The lines on significance follow as comments."""
    symbols = {name: f"${s}$" for name, s in parameter_symbols(comparison.names).items()}
    header = [text for symbol in symbols.values() for text in (symbol, r"$\Delta/\sigma$")]
    last = [r"$\chi^2_\mathrm{best}$", "Points", r"$\ln Z$", r"$\Delta\ln Z$"]
    header, *rows = _table(comparison, ["Fit", *header, *last])
    body = [[latex_text(label), *map(_latex_cell, cells)] for label, *cells in rows]
    first, *others = (" & ".join(row) + r" \\" for row in (header, *body))
    lines = [rf"\begin{{tabular}}{{l{'c' * (len(header) - 1)}}}", r"\hline", first, r"\hline"]
    lines += [*others, r"\hline", r"\end{tabular}"]
    notes = [*_notes(comparison), f"Shifts are in the sigma of {comparison.reference.name}."]
    lines += [f"% {latex_text(note)}" for note in notes]
    for one in comparison.differences:
        tests = "; ".join(_tests(one, symbols.__getitem__, r"$\sigma$"))
        lines.append(f"% {latex_text(f'{one.second} and {one.first}: {one.relation}')} {tests}")
    return "\n".join(map(str.rstrip, lines)) + "\n"


def _plot_whiskers(comparison: Comparison, stem: str, mark: str) -> list[Path]:
    """Each mean with its 68% and 95% limits, over the reference's 68% band. A limit is an arrow."""
    fits = [(fit, fit.marginals) for fit in comparison.fits if fit.marginals]
    with paper_style():
        figure = Figure((2.3 * len(comparison.names), 0.5 + 0.36 * len(fits)))
        spacing = {"wspace": 0.08, "left": 0, "right": 1, "top": 0.97}
        panels = figure.subplots(
            1, len(comparison.names), sharey=True, squeeze=False, gridspec_kw=spacing
        )[0]
        for axes, (name, symbol) in zip(
            panels, parameter_symbols(comparison.names).items(), strict=True
        ):
            for row, (fit, marginals) in enumerate(fits):
                if (one := marginals.constraints.get(name)) is None:
                    continue
                colour, edges = COLOURS[row % len(COLOURS)], marginals.extent(name)
                low, high = (
                    edge if end is None else end
                    for end, edge in zip(one.limits[1], edges, strict=True)
                )
                axes.plot([low, high], [row, row], color=colour, lw=0.9)
                for end, place, arrow in zip(one.limits[1], (low, high), "<>", strict=True):
                    axes.plot(place, row, arrow if end is None else "|", color=colour, ms=5)
                if one.is_measured:
                    axes.plot(
                        one.limits[0], [row, row], color=colour, lw=2.8, solid_capstyle="butt"
                    )
                    axes.plot(one.mean, row, "o", color=colour, ms=6, mec="white", mew=0.7)
                    if fit is comparison.reference:
                        axes.axvspan(*one.limits[0], color=colour, alpha=0.12, lw=0)
            axes.set_xlabel(f"${symbol}$", fontsize=14)
            axes.xaxis.set_major_locator(ticker.MaxNLocator(4, prune="both"))
            axes.tick_params(axis="y", length=0)
        panels[0].set_yticks(range(len(fits)), [plot_text(fit.label) for fit, _ in fits])
        panels[0].set_ylim(len(fits) - 0.4, -0.6)
        return save_figure(figure, stem, mark)


def save_comparison(comparison: Comparison, stem: str | Path) -> list[Path]:
    """Save the tables and the plots, under names that start with `stem`."""
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    tables = {Path(f"{stem}_table.txt"): as_text(comparison) + "\n"}
    tables[Path(f"{stem}_table.tex")] = as_latex(comparison)
    for path, text in tables.items():
        with atomic_write(path) as temporary:
            temporary.write_text(text, "utf-8")
    mark = ", ".join(dict.fromkeys(mark for fit in comparison.fits for mark in fit.marks))
    chains = {fit.label: fit.marginals for fit in comparison.fits if fit.marginals}
    contours = plot_triangle(chains, comparison.names, f"{stem}_contours", mark)
    return [*tables, *contours, *_plot_whiskers(comparison, f"{stem}_whiskers", mark)]
