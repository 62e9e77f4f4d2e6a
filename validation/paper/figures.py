"""Panels that several experiments draw."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure, SubFigure

from cosmosis_catcl.arrays import FloatArray

from .checks import Ensemble, error_of_mean

#: The product's estimator comes first, in orange as in the paper.
COLOURS = ("tab:orange", "tab:blue", "tab:green")


def panels(rows: int, columns: int) -> tuple[Figure, list[SubFigure]]:
    figure = Figure((5.2 * columns, 4.4 * rows), layout="constrained")
    return figure, list(figure.subfigures(rows, columns, squeeze=False).flat)


def draw_spectra(
    panel: SubFigure,
    title: str,
    ensembles: Mapping[str, Ensemble],
    sigma: FloatArray | None = None,
) -> None:
    """Mean bandpowers with their expectations, over residuals in errors of the mean or `sigma`."""
    top, bottom = panel.subplots(2, sharex=True, height_ratios=(2, 1))
    for (name, ensemble), colour in zip(ensembles.items(), COLOURS, strict=False):
        ell, measured, expected = ensemble.ell, ensemble.measured[:, 0], ensemble.expected[0]
        mean, error = measured.mean(axis=0), error_of_mean(measured) if sigma is None else sigma
        order = 3 if colour == COLOURS[0] else 2
        style = {"color": colour, "marker": "o", "markersize": 3, "ls": "", "zorder": order}
        top.errorbar(ell, mean, error, label=name, elinewidth=0.7, **style)
        top.plot(ell, expected, color=colour, linewidth=0.8)
        bottom.plot(ell, (mean - expected) / error, **style)
    if top.dataLim.y0 > 0:
        top.set_yscale("log")
    else:
        typical = np.median(np.abs(next(iter(ensembles.values())).expected[0]))
        top.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
    top.set(title=title, ylabel=r"$C_\ell$")
    top.legend(title="lines: expected", fontsize="small", title_fontsize="small")
    bottom.axhspan(-3, 3, color="0.9")
    if np.abs(bottom.dataLim.intervaly).max() > 15:
        bottom.set_yscale("symlog", linthresh=10, linscale=2)
    bottom.set(xlabel=r"$\ell$", ylabel=r"residual / $\sigma$")


def draw_sources(panel: SubFigure, title: str, loc: FloatArray) -> None:
    """The first 50,000 sources."""
    axes, shown = panel.add_subplot(projection="mollweide"), loc[:50_000]
    longitude = (shown[:, 1] + np.pi) % (2 * np.pi) - np.pi
    size = min(5000 / len(shown), 6)
    axes.scatter(-longitude, np.pi / 2 - shown[:, 0], s=size, color="0.2", linewidths=0)
    axes.set(title=title, xticks=[], yticks=[])


def draw_rows(
    panel: SubFigure, title: str, multipoles: list[int], rows: Mapping[str, FloatArray]
) -> None:
    """Each estimator's rows of the coupling matrix at `multipoles`, relative to the diagonal."""
    stacked = panel.subplots(len(multipoles), sharex=True)
    for i, (axes, ell) in enumerate(zip(stacked, multipoles, strict=True)):
        for order, (name, matrix) in enumerate(rows.items()):
            relative = matrix[i] / matrix[i, ell]
            axes.plot(relative, color=COLOURS[order], linewidth=0.6, label=name, zorder=3 - order)
        axes.set_yscale("symlog", linthresh=1e-2)
        axes.set(ylabel=rf"$\ell$ = {ell}", yticks=[0, 1])
    stacked[0].set_title(title)
    panel.legend(handles=stacked[0].lines, fontsize="small", ncols=2, loc="outside lower center")
    stacked[-1].set_xlabel(r"$\ell'$")
