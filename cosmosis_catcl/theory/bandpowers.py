"""Convolves theory spectra with the bandpower windows of a SACC file.

Bandpower b is the sum over l of W_bl C_l, over the window's whole range and its tail, and without
renormalising it. Where a file has no windows it is C_l at the point's effective multipole. See
"Projection and windows" in docs/theory.md.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import FloatArray, IntArray
from ..errors import CatclError
from .points import KeptPoints, rows_of
from .spectra import Projector, Spectra
from .tracers import Physics, Tracer
from .universe import SampleError

#: The fraction of a bandpower that may come from multipoles outside the table of a BlockSpectrum.
MAX_EXTRAPOLATED_FRACTION = 1e-3
#: For the windows' tail, such a table is continued as a power law with a slope in this range.
TAIL_SLOPES = -4, -1


@dataclass(frozen=True, eq=False)
class BlockSpectrum:
    """A spectrum that another module computed. `origin` is its section and key, for messages."""

    origin: str
    ell: FloatArray
    cl: FloatArray

    def __call__(self, ell: FloatArray) -> FloatArray:
        """Interpolate by a cubic spline in ln(l + 1/2), which is constant outside the table."""
        if self.ell.shape != self.cl.shape or self.ell.size < 2 or np.any(np.diff(self.ell) <= 0):
            raise CatclError(f"{self.origin} needs one value for each of two or more rising l")
        if not np.isfinite(self.cl).all():
            raise SampleError(f"{self.origin} is not finite")
        # A sparse table of one sign is far smoother in its logarithm.
        sign = np.sign(self.cl[0]) if np.all(self.cl * np.sign(self.cl[0]) > 0) else 0
        spline = CubicSpline(np.log(self.ell + 0.5), np.log(sign * self.cl) if sign else self.cl)
        values = spline(np.log(np.clip(ell, *self.ell[[0, -1]]) + 0.5))
        return sign * np.exp(values) if sign else values

    def _continuation(self, ell: FloatArray) -> FloatArray:
        """The spectrum over its last value: 1 within the table, and a power law beyond it."""
        before = min(int(np.searchsorted(self.ell, self.ell[-1] / 2)), len(self.ell) - 2)
        slope: float = TAIL_SLOPES[0]
        if self.cl[-1] * self.cl[before] > 0:
            span = np.log((self.ell[-1] + 0.5) / (self.ell[before] + 0.5))
            slope = np.clip(np.log(self.cl[-1] / self.cl[before]) / span, *TAIL_SLOPES)
        return np.maximum((ell + 0.5) / (self.ell[-1] + 0.5), 1) ** slope

    def convolve(
        self, ell: FloatArray, window: FloatArray, tail: tuple[FloatArray, FloatArray] | None = None
    ) -> FloatArray:
        """`window` times the spectrum at `ell`, plus the same for the multipoles and weights of
        its `tail`. The table must cover nearly all of the window, but need not cover the tail.
        """
        far_ell, far_window = tail or (ell[:0], window[:, :0])
        spectrum, far = np.split(self(np.r_[ell, far_ell]), [len(ell)])
        # Few tables start below l = 2, where they are flat enough to be continued.
        outside = (ell > self.ell[-1]) | ((ell < self.ell[0]) & (self.ell[0] > 2))
        if outside.any():
            weight = np.abs(window * spectrum)
            if np.any(
                weight[:, outside].sum(axis=1) > MAX_EXTRAPOLATED_FRACTION * weight.sum(axis=1)
            ):
                raise CatclError(
                    f"{self.origin} covers l = {self.ell[0]:g} to {self.ell[-1]:g}, but the points "
                    f"kept need l = {ell.min():g} to {ell.max():g}; widen it"
                )
        return window @ spectrum + far_window @ (far * self._continuation(far_ell))


def _window_from(part: KeptPoints, true: str) -> tuple[FloatArray, FloatArray] | None:
    """The multipoles and the window from component `true` to the points, or None if zero."""
    windows = part.stored.windows
    if true in windows:
        return np.arange(windows[true].shape[1], dtype=float), windows[true][part.points]
    if not windows and true == part.stored.component:
        return part.ell, np.eye(part.points.size)
    return None


def _tail_from(part: KeptPoints, true: str) -> tuple[FloatArray, FloatArray] | None:
    """The same for the window's tail, at the middle of each of its intervals."""
    if true not in part.stored.tails:
        return None
    edges = part.stored.tail_edges
    return (edges[:-1] + edges[1:] - 1) / 2, part.stored.tails[true][part.points]


def convolve_part(part: KeptPoints, spectrum: BlockSpectrum, true: str) -> FloatArray:
    """What a `spectrum` of the component `true` adds to these points."""
    if found := _window_from(part, true):
        return spectrum.convolve(*found, _tail_from(part, true))
    return np.zeros(part.points.size)


def _signal_component(part: KeptPoints) -> str:
    """The component that holds the E-mode or scalar spectrum: E for each field with spin."""
    return part.stored.component.replace("B", "E")


class Predictor:
    """Predicts the points of a file that pass the cuts. `rows` lists them in the file's order.

    The spectra of `block_pairs` come from other modules at each sample. The rest are projected from
    `tracers` at a few multipoles, and their windows are multiplied in advance by the matrix that
    interpolates to every l.
    """

    def __init__(
        self,
        kept_points: Sequence[KeptPoints],
        tracers: Sequence[Tracer],
        physics: Physics,
        block_pairs: Collection[frozenset[str]] = (),
    ) -> None:
        parts = [part for part in kept_points if part.points.size]
        self.rows: IntArray = rows_of(parts)
        self.lmax = max(
            max((w.shape[1] - 1 for w in p.stored.windows.values()), default=int(p.ell.max()) + 1)
            for p in parts
        )
        self._from_block = [part for part in parts if frozenset(part.stored.pair) in block_pairs]
        modelled = [part for part in parts if frozenset(part.stored.pair) not in block_pairs]
        names = {name for part in modelled for name in part.stored.pair}
        used = [tracer for tracer in tracers if tracer.name in names]
        reach = max((p.stored.tail_edges[-1] - 1 for p in modelled if p.stored.tails), default=0)
        self.projector = Projector(used, self.lmax, physics, int(reach)) if used else None
        if self.projector is not None:
            self._combine_windows(modelled, self.projector)

    def _positions(self, part: KeptPoints) -> IntArray:
        """The indices of these points in the predicted vector."""
        return np.searchsorted(self.rows, part.rows)

    def _combine_windows(self, parts: Sequence[KeptPoints], projector: Projector) -> None:
        """Build the matrices from the E and B spectra at the multipole nodes to the bandpowers."""
        index = {tracer.name: i for i, tracer in enumerate(projector.tracers)}
        interpolation = projector.multipoles.interpolation
        to_every_ell = interpolation(np.arange(self.lmax + 1.0))
        self._node_windows = {m: np.zeros((len(self.rows), to_every_ell.shape[1])) for m in "EB"}
        to_tail = cache(lambda ell: interpolation(np.array(ell)))
        self._pairs = np.zeros((2, len(self.rows)), int)
        for part in parts:
            self._pairs[:, self._positions(part)] = [[index[name]] for name in part.stored.pair]
            signal = _signal_component(part)
            for mode, true in {"E": signal, "B": "BB" if signal == "EE" else ""}.items():
                if found := _window_from(part, true):
                    ell, window = found
                    nodes = to_every_ell[: len(ell)] if part.stored.windows else interpolation(ell)
                    self._node_windows[mode][self._positions(part)] = window @ nodes
                if found := _tail_from(part, true):
                    ell, window = found
                    self._node_windows[mode][self._positions(part)] += window @ to_tail(tuple(ell))

    def convolve(
        self,
        spectra: Spectra | None,
        block_spectra: Mapping[frozenset[str], Mapping[str, BlockSpectrum]] | None = None,
    ) -> FloatArray:
        """The bandpowers of the projector's `spectra` and of the E and B `block_spectra`."""
        values = np.zeros(len(self.rows))
        for mode, cl in () if spectra is None else (("E", spectra.e), ("B", spectra.b)):
            if cl is not None:
                values += np.vecdot(self._node_windows[mode], cl.transpose(1, 2, 0)[*self._pairs])
        for part in self._from_block:
            for mode, spectrum in (block_spectra or {})[frozenset(part.stored.pair)].items():
                true = _signal_component(part).replace("E", mode)
                values[self._positions(part)] += convolve_part(part, spectrum, true)
        if not np.isfinite(values).all():
            raise SampleError("the prediction is not finite")
        return values
