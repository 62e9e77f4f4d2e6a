"""Plots the posterior, and the spectra with their best fit, for `catcl summary`."""

import re
from collections.abc import Mapping, Sequence
from math import ceil
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage, stats

from ..arrays import FloatArray
from ..report.canvas import label_decades
from ..runtime.atomic import atomic_write
from ..sacc_io.dataset import DataSet
from .chains import OMEGA_M, S_8, SIGMA_8, Chain

LABELS = {OMEGA_M: r"$\Omega_\mathrm{m}$", SIGMA_8: r"$\sigma_8$", S_8: "$S_8$"}
MAX_PARAMETERS = 6
MAX_SAMPLES = 5000
LINE, OUTER, INNER, TRUE = "#1f5f9f", "#c3d9ee", "#6ba3d6", "#c0392b"


def plot_posterior(chain: Chain, truth: Mapping[str, float], path: Path) -> None:
    """The 68% and 95% regions of the first few parameters, with S_8 in the spare corner."""
    names = chain.varied[:MAX_PARAMETERS]
    size = len(names)
    figure = Figure(figsize=(2 + 1.6 * size, 1.6 + 1.6 * size), layout="constrained")
    grid = figure.add_gridspec(size, size)
    panels: dict[tuple[int, int], tuple[str, ...]] = {(i, i): names[i : i + 1] for i in range(size)}
    panels |= {(row, col): (names[col], names[row]) for row in range(size) for col in range(row)}
    if size > 1 and S_8 in chain.samples and S_8 not in names:
        panels[0, size - 1] = (S_8,)
    for (row, column), shown in panels.items():
        axes = figure.add_subplot(grid[row, column])
        _marginal(axes, chain, shown, truth)
        axes.locator_params(axis="x", nbins=4)
        if row >= column:
            axes.label_outer()
    if marks := [line for axes in figure.axes for line in axes.lines if line.get_color() == TRUE]:
        figure.legend(marks[:1], ["true value"], loc="outside lower center", frameon=False)
    _save(figure, path)


def _marginal(axes: Axes, chain: Chain, names: Sequence[str], truth: Mapping[str, float]) -> None:
    labels = [
        LABELS.get(name, re.sub(r"_parameters|\$", "", name).replace("--", "\n")) for name in names
    ]
    axes.set_xlabel(labels[0])
    if len(names) == 2:
        axes.set_ylabel(labels[1])
    for name, mark in zip(names, (axes.axvline, axes.axhline), strict=False):
        if name in truth:
            mark(truth[name], color=TRUE, linewidth=0.8, linestyle="--")
    try:
        nodes, density = _density(chain, names)
    except ValueError:  # too few distinct samples for a density
        axes.plot(chain.samples[names[0]], chain.samples[names[-1]], ".", color=LINE)
        return
    if len(names) == 1:
        axes.plot(nodes[0], density, color=LINE)
        axes.set(yticks=[], ylim=0)
    else:
        ranked = np.sort(density, axis=None)
        levels = ranked[np.searchsorted(np.cumsum(ranked) / ranked.sum(), [0.05, 0.32])]
        levels = np.append(levels * [1, 1 + 1e-9], 2 * ranked[-1])
        axes.contourf(*nodes, density.T, levels, colors=[OUTER, INNER])
        axes.set_ylim(nodes[1][0], nodes[1][-1])
    axes.set_xlim(nodes[0][0], nodes[0][-1])


def _density(chain: Chain, names: Sequence[str]) -> tuple[list[FloatArray], FloatArray]:
    """The marginal posterior of one or two parameters, and the nodes along each."""
    points = np.array([chain.samples[name] for name in names])
    if chain.on_grid and set(names) <= set(chain.varied):
        nodes, cells = zip(*(np.unique(row, return_inverse=True) for row in points), strict=True)
        density = np.zeros([len(axis) for axis in nodes])
        np.add.at(density, cells, chain.weight)
        smooth = ndimage.zoom(np.sqrt(density), 5, mode="nearest") ** 2
        return [np.linspace(a[0], a[-1], 5 * len(a)) for a in nodes], smooth
    if len(names) == 1 and not chain.on_grid:  # a kernel would be biased at a prior's edge
        mean, sigma = chain.moments(names[0])
        span = np.clip([mean - 4 * sigma, mean + 4 * sigma], points.min(), points.max())
        counts, edges = np.histogram(points[0], 20, tuple(span), weights=chain.weight)
        return [np.repeat(edges, 2)[1:-1]], np.repeat(counts, 2)
    every = ceil(len(chain.weight) / MAX_SAMPLES)
    points, weight = points[:, ::every], chain.weight[::every]
    means, sigmas = np.array([chain.moments(name) for name in names]).T[..., None]
    # Shrinking the samples towards their mean makes up for the width that the kernel adds.
    width = 1.5 * (np.sum(weight) ** 2 / np.sum(weight**2)) ** (-1 / (4 + len(names)))
    kernel = stats.gaussian_kde(means + (points - means) / np.hypot(1, width), width, weight)
    ends = np.clip(means + [-4, 4] * sigmas, points.min(1)[:, None], points.max(1)[:, None])
    axes = [np.linspace(low, high, 200 // len(names) ** 2) for low, high in ends]
    mesh = np.array(np.meshgrid(*axes, indexing="ij"))
    return axes, kernel(mesh.reshape(len(names), -1)).reshape(mesh.shape[1:])


def plot_fit(data: DataSet, prediction: DataSet, path: Path) -> None:
    """Plot each fitted spectrum, with the prediction at the points that pass the scale cuts."""
    measured = {block.label: block for block in data.blocks}
    count = len(prediction.blocks)
    columns = min(count, max(3, ceil(count**0.5)))
    rows = ceil(count / columns)
    figure = Figure(figsize=(0.6 + 3 * columns, 0.9 + 2.4 * rows), layout="constrained")
    for index, fit in enumerate(prediction.blocks):
        axes, block = figure.add_subplot(rows, columns, index + 1), measured[fit.label]
        error = None if data.covariance is None else data.covariance[block.rows, block.rows] ** 0.5
        scaled = None if error is None else block.ell * error
        values = block.ell * data.values[block.rows]
        axes.errorbar(block.ell, values, scaled, fmt="o", ms=3, color=LINE, label="measured")
        axes.plot(fit.ell, fit.ell * prediction.values[fit.rows], color=TRUE, label="best fit")
        axes.axhline(0, color="0.7", linewidth=0.6)
        axes.set(xscale="log", xlabel=r"$\ell$", ylabel=r"$\ell\,C_\ell$")
        label_decades(axes.xaxis, np.ptp(np.log10(axes.get_xlim())))
        title = f"{fit.pair[0]} × {fit.pair[1]}, {fit.component}"
        axes.set_title(title, fontsize=9, loc="right", parse_math=False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)
