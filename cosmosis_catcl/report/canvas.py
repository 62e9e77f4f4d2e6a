"""Lays out grids of matplotlib panels, and embeds them in the page as PNG images."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from .markup import Html, image

#: Pixels per inch on the page and in the image. The image has more, for high-resolution screens.
PAGE_DPI, IMAGE_DPI = 96, 144
PAGE_INCHES = 11.6
DATA, MODEL, THIRD, GUIDE = "#1f5fa8", "#d95f02", "#1b9e77", "#8a93a3"


@contextmanager
def plain_style() -> Iterator[None]:
    """Override the user's matplotlib style, and print a ``$`` in a name as a dollar sign."""
    ours = {"axes.linewidth": 0.6, "lines.linewidth": 1, "legend.frameon": False}
    ours |= {"text.parse_math": False, "font.size": 8, "axes.titlepad": 3}
    # A fixed height for titles spares matplotlib a costly search for one.
    with style.context(["default", ours | {"axes.titley": 1}]):
        yield


class Canvas:
    """A figure of equal cells. Its margins are fixed, since fitting them is slow."""

    def __init__(self, n_rows: int, n_columns: int, width: float, height: float) -> None:
        self._cell = width, height
        self.figure = Figure((n_columns * width + 0.15, n_rows * height))

    @classmethod
    def in_reading_order(cls, count: int, height: float) -> tuple["Canvas", list[tuple[int, int]]]:
        """A canvas for `count` panels in reading order, and the cell of each."""
        columns = min(count, 5)
        canvas = cls(-(-count // columns), columns, min(PAGE_INCHES / columns, 6), height)
        return canvas, [divmod(index, columns) for index in range(count)]

    def panel(
        self,
        row: int,
        column: int,
        title: str = "",
        span: tuple[float, float] = (0, 1),
        margins: tuple[float, float] = (0.55, 0.42),
    ) -> Axes:
        """Axes over a vertical `span` of a cell, with `margins` in inches at left and bottom."""
        (width, height), (full_width, full_height) = self._cell, self.figure.get_size_inches()
        inner = height - margins[1] - 0.24
        left = column * width + margins[0]
        bottom = full_height - (row + 1) * height + margins[1] + span[0] * inner
        size = (width - margins[0]) / full_width, (span[1] - span[0]) * inner / full_height
        axes = self.figure.add_axes((left / full_width, bottom / full_height, *size))
        fitting = 15 * (width - margins[0])  # Characters.
        axes.set_title(title, fontsize=max(8 * min(1, fitting / max(len(title), 1)), 4))
        axes.tick_params(length=2, pad=2, labelsize=7)
        axes.locator_params(nbins=4)
        return axes

    def html(self, caption: str) -> Html:
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=IMAGE_DPI)
        return image(caption, buffer.getvalue(), round(self.figure.get_figwidth() * PAGE_DPI))


def label_decades(axis: Axis, decades: float) -> None:
    """Plain numbers on a logarithmic axis, in place of matplotlib's mathematical text."""
    axis.set_major_locator(ticker.LogLocator(subs=(1, 3) if decades < 2 else (1,), numticks=6))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
