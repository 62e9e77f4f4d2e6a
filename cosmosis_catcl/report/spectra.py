"""Figures of the data vector: spectra, null spectra and their correlations."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..arrays import FloatArray
from ..sacc_io.dataset import Covariance, DataSet, SpectrumBlock
from .canvas import DATA, GUIDE, MODEL, PAGE_INCHES, THIRD, Canvas, label_decades
from .markup import Html

Cells = dict[tuple[int, int], list[SpectrumBlock]]
NULL_COLOURS = {"EB": MODEL, "BE": THIRD, "EE": "#7b3294", "0E": MODEL, "E0": MODEL}
#: The correlation matrix is drawn for at most this many points.
MAX_POINTS = 1200
#: A grid of more panels than this has its multipoles only at the foot of each column.
CROWDED = 36


def _grids(
    data: DataSet, blocks: Sequence[SpectrumBlock], height: float
) -> Iterator[tuple[str, Canvas, Cells]]:
    """Yield a tomographic grid for each pair of field kinds, triangular if the kinds are equal."""
    names = list(data.tracers)
    groups: dict[str, list[tuple[str, str, SpectrumBlock]]] = defaultdict(list)
    for block in blocks:
        a, b = sorted(block.pair, key=lambda name: (data.tracers[name].kind, names.index(name)))
        groups[f"{data.tracers[b].kind} × {data.tracers[a].kind}"].append((a, b, block))
    for title, members in groups.items():
        columns = sorted({a for a, _, _ in members}, key=names.index)
        rows = sorted({b for _, b, _ in members}, key=names.index)
        cells: Cells = defaultdict(list)
        for a, b, block in members:
            cells[rows.index(b), columns.index(a)].append(block)
        if len({row for row, _ in cells}) == len({column for _, column in cells}) == len(cells):
            # Auto-spectra alone would leave all but the diagonal empty.
            canvas, places = Canvas.in_reading_order(len(cells), 1.25 * height)
            cells = dict(zip(places, cells.values(), strict=True))
        else:
            width = float(np.clip(PAGE_INCHES / len(columns), 1.8, 3))
            canvas = Canvas(len(rows), len(columns), width, height)
        yield title.replace("_", " "), canvas, cells


def multipole_axis(axes: Axes, ell: FloatArray) -> None:
    """Make the l axis logarithmic if the bins widen with l, and draw a line at zero."""
    steps = np.diff(np.sort(ell))
    if len(steps) and ell.min() > 0 and steps[-1] > 1.9 * steps[0]:
        axes.set_xscale("log")
        label_decades(axes.xaxis, np.ptp(np.log10(ell)))
    axes.axhline(0, color=GUIDE, linewidth=0.5)
    axes.set_xlabel("ℓ", labelpad=0)


def _shares_multipoles(cell: tuple[int, int], cells: Cells) -> bool:
    """Whether a panel leaves its l axis to the one below. Axes take most of a figure's time."""
    below = cells.get((cell[0] + 1, cell[1]))
    return len(cells) > CROWDED and bool(below and np.array_equal(below[0].ell, cells[cell][0].ell))


def _points(
    axes: Axes, ell: FloatArray, y: FloatArray, error: FloatArray | float, colour: str
) -> None:
    axes.vlines(ell, y - error, y + error, colour, linewidth=0.7)
    axes.plot(ell, y, "o", color=colour, markersize=3 if len(ell) < 25 else 1.6)


def spectrum_figures(data: DataSet, sigma: FloatArray | None, predicted: FloatArray) -> list[Html]:
    """l C_l of every E-mode and scalar spectrum, above its residuals if there is a prediction."""
    with_residuals = bool(np.isfinite(predicted).any())
    blocks = [block for block in data.blocks if "B" not in block.component]
    figures = []
    for title, canvas, cells in _grids(data, blocks, 2.4 if with_residuals else 1.9):
        largest = max(np.abs(b.ell * data.values[b.rows]).max() for c in cells.values() for b in c)
        unit = 10.0 ** np.floor(np.log10(largest)) if 0 < largest < np.inf else 1.0
        for cell, members in cells.items():
            rows = np.concatenate([block.rows for block in members])
            ell = np.concatenate([block.ell for block in members])
            values, model = (vector[rows] * ell / unit for vector in (data.values, predicted))
            error = 0.0 if sigma is None else sigma[rows] * ell / unit
            name = " × ".join(members[0].pair)
            top = canvas.panel(*cell, name, span=(0.3 * with_residuals, 1))
            multipole_axis(top, ell)
            top.plot(ell, model, color=MODEL, marker="_")
            _points(top, ell, values, error, DATA)
            if with_residuals:
                below = canvas.panel(*cell, span=(0, 0.27))
                multipole_axis(below, ell)
                if sigma is None:
                    _points(below, ell, values - model, 0.0, DATA)
                else:
                    _points(below, ell, (data.values - predicted)[rows] / sigma[rows], 1.0, DATA)
                below.set(xlim=top.get_xlim())
                below.set_ylabel("Δ" if sigma is None else "Δ / σ", labelpad=1)
                below.locator_params(axis="y", nbins=2)
                top.set(xlabel="")
                top.tick_params(labelbottom=False)
            for axes in canvas.figure.axes[-1 - with_residuals :]:
                axes.xaxis.set_visible(not _shares_multipoles(cell, cells))
        figures.append(canvas.html(f"{title}: ℓ Cℓ in units of {unit:g}"))
    return figures


def null_figures(
    data: DataSet, blocks: Sequence[SpectrumBlock], residuals: FloatArray, sigma: FloatArray | None
) -> list[Html]:
    """Every spectrum that should vanish, in units of its errors if it has them."""
    figures = []
    for title, canvas, cells in _grids(data, blocks, 1.6):
        colours = {}
        for cell, members in cells.items():
            axes = canvas.panel(*cell, " × ".join(members[0].pair))
            multipole_axis(axes, members[0].ell)
            axes.xaxis.set_visible(not _shares_multipoles(cell, cells))
            if sigma is not None:
                axes.axhspan(-1, 1, color=GUIDE, alpha=0.2, linewidth=0)
            for block in members:
                colours[block.component] = colour = NULL_COLOURS.get(block.component, DATA)
                y = residuals[block.rows] / (1 if sigma is None else sigma[block.rows])
                _points(axes, block.ell, y, 0.0, colour)
        handles = [
            Line2D([], [], color=c, marker="o", markersize=3, ls="") for c in colours.values()
        ]
        canvas.figure.legend(
            handles,
            colours,
            loc="lower left",
            ncols=3,
            fontsize=7,
            borderpad=0,
            borderaxespad=0.1,
            handletextpad=0,
            columnspacing=0.3,
        )
        figures.append(canvas.html(f"{title}: {'Cℓ' if sigma is None else 'Cℓ / σ'}"))
    return figures


def error_ratio_figures(data: DataSet, ratios: FloatArray) -> list[Html]:
    """Every spectrum's jackknife errors over its Gaussian ones."""
    figures, colours = [], {"BB": GUIDE, "0B": GUIDE, "B0": GUIDE} | NULL_COLOURS
    for title, canvas, cells in _grids(data, data.blocks, 1.6):
        for cell, members in cells.items():
            axes = canvas.panel(*cell, " × ".join(members[0].pair))
            multipole_axis(axes, members[0].ell)
            axes.axhline(1, color=GUIDE, linewidth=0.5)
            for block in members:
                colour = colours.get(block.component, DATA)
                axes.plot(block.ell, ratios[block.rows], ".-", color=colour, label=block.component)
            if cell == next(iter(cells)):
                axes.legend(fontsize=6, ncols=2)
        figures.append(canvas.html(f"{title}: jackknife σ over Gaussian σ"))
    return figures


def correlation_figure(data: DataSet, covariance: Covariance) -> Html:
    """The correlation matrix of the spectra, with their data types marked."""
    rows = np.concatenate([block.rows for block in data.blocks])
    types = np.concatenate([[block.data_type] * len(block.rows) for block in data.blocks])
    step = -(-len(rows) // MAX_POINTS)
    rows, types = rows[::step], types[::step]
    sigma = np.sqrt(covariance.diagonal()[rows])
    size = 4.5 if len(rows) < 100 else 9
    canvas = Canvas(1, 1, size + 2.3, size)
    axes = canvas.panel(0, 0, margins=(1.7, 0.1))
    correlation = covariance[np.ix_(rows, rows)] / np.outer(sigma, sigma)
    shown = axes.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    canvas.figure.colorbar(shown, fraction=0.5 / size, pad=0.02, shrink=0.6, ticks=[-1, 0, 1])
    edges = np.r_[0, np.flatnonzero(types[1:] != types[:-1]) + 1, len(rows)]
    if len(edges) > 40:  # The types are interleaved, so only the first can be named.
        edges = edges[:2]
    for edge in edges[1:-1] - 0.5:
        axes.axhline(edge, color=GUIDE, linewidth=0.5)
        axes.axvline(edge, color=GUIDE, linewidth=0.5)
    axes.set_xticks([])
    axes.set_yticks((edges[:-1] + edges[1:] - 1) / 2, types[edges[:-1]])
    return canvas.html("Correlation coefficients" + f" of one point in {step}" * (step > 1))
