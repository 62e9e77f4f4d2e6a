"""Plots the spectra with their best fit and residuals, and saves any plot as PNG and PDF."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import floor, log10
from pathlib import Path

import numpy as np
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..arrays import FloatArray
from ..fit.survey import Survey
from ..report.canvas import label_decades
from ..runtime.atomic import atomic_write
from ..runtime.display import silence
from ..sacc_io.dataset import SpectrumBlock
from ..theory.tracers import bin_numbers
from .labels import field_symbols, plot_text
from .predictive import probe_of

LINE, TRUE, SHADE = "#1f5f9f", "#c0392b", "0.9"
#: For several chains. Readers who are colour-blind can tell them apart too.
COLOURS = (LINE, "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "0.2", "#999933")
#: In inches: a panel's width, the heights of its spectrum and residuals, and the gaps to the next.
WIDTH, HEIGHT, RESIDUALS, GAP_X, GAP_Y = 1.75, 1.1, 0.42, 0.42, 0.12
LEFT, TOP, BETWEEN_PROBES = 0.75, 0.6, 0.65


@contextmanager
def paper_style() -> Iterator[None]:
    """One style, whatever the user's is. Journals refuse the Type 3 fonts of a default PDF."""
    ours = {"font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 11}
    ours |= {"pdf.fonttype": 42, "axes.linewidth": 0.7, "legend.frameon": False}
    with style.context(["default", ours | {"xtick.direction": "in", "ytick.direction": "in"}]):
        yield


def figure_paths(stem: str | Path) -> list[Path]:
    return [Path(f"{stem}.png"), Path(f"{stem}.pdf")]


def save_figure(figure: Figure, stem: str | Path, mark: str, *, trim: bool = True) -> list[Path]:
    """Save `stem`.png and `stem`.pdf, with a `mark` such as "Blinded" at the top."""
    if mark:
        side = "bottom" if trim else "top"
        figure.text(0.98, 1.0, mark, color=TRUE, fontsize=14, ha="right", va=side)
    for path in figure_paths(stem):
        with atomic_write(path) as temporary, silence():
            box = "tight" if trim else None
            figure.savefig(temporary, format=path.suffix[1:], dpi=130, bbox_inches=box)
    return figure_paths(stem)


@dataclass(frozen=True, eq=False)
class SpectrumPanel:
    """One spectrum in order of l. `fitted` is NaN at the points that are cut."""

    label: str
    ell: FloatArray
    values: FloatArray
    errors: FloatArray
    fitted: FloatArray


def _cells(survey: Survey, blocks: Sequence[SpectrumBlock]) -> list[tuple[int, int]]:
    """The row and column of each spectrum of a probe: a triangle, a rectangle, or rows of five."""
    numbers = bin_numbers(survey.kinds)
    rank = {name: (survey.kinds[name], numbers[name]) for name in survey.kinds}
    pairs = [sorted(rank[name] for name in block.pair) for block in blocks]
    columns, rows = (sorted(set(side)) for side in zip(*pairs, strict=True))
    cells = [(rows.index(b), columns.index(a)) for a, b in pairs]
    if len(set(cells)) < len(cells) or len(cells) <= max(len(rows), len(columns)):
        order = sorted(range(len(pairs)), key=pairs.__getitem__)
        return [divmod(order.index(index), 5) for index in range(len(pairs))]
    return cells


def spectrum_panels(
    survey: Survey, prediction: FloatArray
) -> dict[str, dict[tuple[int, int], SpectrumPanel]]:
    """For each probe, the panel in each of its cells. The errors are those that the fit used."""
    data, symbols = survey.data, field_symbols(survey.kinds)
    fitted, errors = np.full((2, len(data.values)), np.nan)
    fitted[survey.rows] = prediction
    if data.covariance is not None:
        errors = np.sqrt(np.abs(data.covariance.diagonal()))
    if survey.likelihood is not None:
        errors[survey.rows] = survey.likelihood.errors
    chosen = {part.stored.rows[0] for part in survey.kept}
    probes = defaultdict(list)
    for block in data.blocks:
        if block.rows[0] in chosen:
            probes[probe_of(survey, block)].append(block)

    def panel(block: SpectrumBlock) -> SpectrumPanel:
        order = np.argsort(block.ell)
        rows, label = block.rows[order], " × ".join(symbols[name] for name in block.pair)
        return SpectrumPanel(label, block.ell[order], data.values[rows], errors[rows], fitted[rows])

    return {
        probe: dict(zip(_cells(survey, blocks), map(panel, blocks), strict=True))
        for probe, blocks in probes.items()
    }


def _draw(top: Axes, bottom: Axes, panel: SpectrumPanel, unit: float) -> None:
    ell, kept = np.maximum(panel.ell, 0.5), np.isfinite(panel.fitted)
    wider = np.r_[ell[0] / 1.5, ell, ell[-1] * 1.5]
    edges, scale = np.sqrt(wider[1:] * wider[:-1]), ell / unit
    for chosen, colour in ((kept, LINE), (~kept, "0.55")):
        points = ell[chosen], (scale * panel.values)[chosen], (scale * panel.errors)[chosen]
        if chosen.any():
            top.errorbar(*points, fmt="o", ms=2.5, lw=0.8, color=colour)
    top.plot(ell, scale * panel.fitted, "-" if kept.sum() > 1 else "_", color=TRUE, lw=1.1)
    pulls = (panel.values - panel.fitted) / panel.errors
    bottom.plot(ell, pulls, "o", ms=2.5, color=LINE)
    reach = max(3.5, 1.15 * np.abs(pulls[np.isfinite(pulls)]).max(initial=0))
    tick = 2 * int(reach / 3.5)
    bottom.set(ylim=(-reach, reach), yticks=(-tick, 0, tick))
    for axes in (top, bottom):
        for start, stop in np.flatnonzero(np.diff(np.r_[True, kept, True])).reshape(-1, 2):
            axes.axvspan(edges[start], edges[stop], color=SHADE, lw=0, zorder=0)
        axes.axhline(0, color="0.6", lw=0.5, zorder=1)
        axes.set(xscale="log", xlim=edges[[0, -1]])
        label_decades(axes.xaxis, log10(edges[-1] / edges[0]))
        axes.tick_params(labelsize=9, length=2.5, pad=2, labelbottom=False)
    low, high = top.get_ylim()
    top.set_ylim(low - 0.05 * (high - low), high + 0.25 * (high - low))  # Room for the label.
    ticks = ticker.MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high)
    top.set_yticks([tick for tick in ticks if low <= tick <= high + 0.2 * (high - low)])
    top.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    size = 11 if len(panel.label) < 24 or panel.label.count("$") == 4 else 7
    top.text(0.05, 0.95, panel.label, transform=top.transAxes, va="top", fontsize=size)


def plot_fit(survey: Survey, prediction: FloatArray, stem: str, mark: str) -> list[Path]:
    """Plot each fitted spectrum with its `prediction` and residuals, and shade the points cut."""
    probes, step = spectrum_panels(survey, prediction), HEIGHT + RESIDUALS + GAP_Y
    shapes = np.array([np.max(list(panels), axis=0) + 1 for panels in probes.values()])
    width = LEFT + max(2, shapes[:, 1].max()) * (WIDTH + GAP_X) - GAP_X + 0.2
    height = TOP + shapes[:, 0].sum() * step + len(probes) * BETWEEN_PROBES - 0.2
    with paper_style():
        figure, level = Figure((width, height)), height - TOP

        def add(x: float, y: float, tall: float) -> Axes:
            return figure.add_axes((x / width, y / height, WIDTH / width, tall / height))

        for (probe, panels), (n_rows, _) in zip(probes.items(), shapes, strict=True):
            title = plot_text(probe[:1].upper() + probe[1:])
            figure.text(LEFT / width, (level + 0.07) / height, title, fontsize=12)
            peak = np.median([np.abs(p.ell * p.values).max() for p in panels.values()])
            power = floor(log10(peak)) if 0 < peak < np.inf else 0
            for (row, column), panel in panels.items():
                x, y = LEFT + column * (WIDTH + GAP_X), level - row * step - HEIGHT
                top, bottom = add(x, y, HEIGHT), add(x, y - RESIDUALS, RESIDUALS)
                _draw(top, bottom, panel, 10.0**power)
                if not any((row, other) in panels for other in range(column)):
                    top.set_ylabel((f"$10^{{{-power}}}$" if power else "") + r"$\,\ell\,C_\ell$")
                    bottom.set_ylabel(r"$\Delta/\sigma$")
                if not any((other, column) in panels for other in range(row + 1, n_rows)):
                    bottom.tick_params(labelbottom=True)
                    bottom.set_xlabel(r"$\ell$", labelpad=1)
            level -= n_rows * step + BETWEEN_PROBES
        keys = [
            Line2D([], [], marker="o", ms=3, ls="", color=LINE, label="measured"),
            Line2D([], [], color=TRUE, label="best fit"),
            Patch(color=SHADE, label="cut"),
        ]
        figure.legend(handles=keys, loc="upper left", ncols=3, columnspacing=1, borderaxespad=0)
        return save_figure(figure, stem, mark, trim=False)
