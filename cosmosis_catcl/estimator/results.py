"""What a measurement gives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import FloatArray
from .bins import Bins

Pair = tuple[str, str]


def modes(spin: int) -> str:
    """The letters of a field's modes: 0 for a scalar, else E and B."""
    return "EB" if spin else "0"


def components(first_spin: int, second_spin: int) -> list[str]:
    """Names of the spectra of two fields, such as 0E and 0B, in the order of their arrays."""
    return [a + b for a in modes(first_spin) for b in modes(second_spin)]


@dataclass(frozen=True, eq=False)
class FieldSummary:
    """What is kept of a field once it is measured.

    Attributes:
        n_sources: Sources, or pixels of a map. `n_randoms` is 0 without randoms.
        amplitudes: The fitted amplitude of each mode removed, by name: ``mean`` (``mean_1`` and
            ``mean_2`` with spin), then ``template_1``, ``template_2``, ...
        footprint: The mask's weight in each RING pixel of a coarse full-sky HEALPix map.
        area: Effective area of the footprint, in steradians.
    """

    kind: str
    spin: int
    n_sources: int
    n_randoms: int
    amplitudes: Mapping[str, float]
    footprint: FloatArray
    area: float


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The spectra of one pair of fields. A component is named as in ``EE``, ``0B`` or ``00``.

    Attributes:
        bandpowers: Component to (n_bins,). An auto-spectrum has EB and no BE.
        windows: (measured, true) components to (n_bins, lmax_window + 1). The expected bandpower
            is the sum over true components of window times spectrum. Absent entries are zero,
            and several entries may be the same array.
        mask_spectrum: The masks' cross-spectrum less its self-pair term, to lmax_mask.
        mask_self_pairs: That term: the mask's shot noise.
        self_pairs: Component to the term taken from the coupled spectrum.
        n_shared: Sources that the fields share. `n_shared_randoms` counts their randoms.
        condition: Condition number of the binned coupling matrix.
    """

    bandpowers: Mapping[str, FloatArray]
    windows: Mapping[tuple[str, str], FloatArray]
    mask_spectrum: FloatArray
    mask_self_pairs: float
    self_pairs: Mapping[str, float]
    n_shared: int
    n_shared_randoms: int
    condition: float

    def convolve(self, spectra: Mapping[str, FloatArray]) -> dict[str, FloatArray]:
        """Expected bandpowers for true spectra from l = 0. Absent ones, and later l, are zero."""
        expected: dict[str, FloatArray] = {
            name: np.zeros(len(values)) for name, values in self.bandpowers.items()
        }
        for (measured, true), window in self.windows.items():
            if true in spectra:
                spectrum = np.asarray(spectra[true])[: window.shape[1]]
                expected[measured] += window[:, : len(spectrum)] @ spectrum
        return expected


@dataclass(frozen=True, eq=False)
class Measurement:
    """Bandpowers, windows and covariance of a set of fields.

    Attributes:
        spectra: Pairs, each in the order of `fields`, to their spectra.
        covariance: Of `data_vector`, whose blocks `layout` lists; None if not asked for.
        covariance_method: How it was computed, in a few words; ``none`` without one.
        warnings: What the user should know, in plain words.
    """

    fields: Mapping[str, FieldSummary]
    bins: Bins
    spectra: Mapping[Pair, Spectrum]
    decoupled: bool
    lmax_window: int
    lmax_mask: int
    covariance: FloatArray | None
    covariance_method: str
    warnings: tuple[str, ...]

    def __getitem__(self, pair: Pair) -> Spectrum:
        return self.spectra[pair]

    @property
    def ell(self) -> FloatArray:
        """The effective multipole of each bin."""
        return self.bins.ell

    def layout(self) -> Iterator[tuple[Pair, str, slice]]:
        """The pair, the component and the place of each block of the data vector."""
        start = 0
        for pair, spectrum in self.spectra.items():
            for component in spectrum.bandpowers:
                yield pair, component, slice(start, start + len(self.bins))
                start += len(self.bins)

    @property
    def data_vector(self) -> FloatArray:
        """All bandpowers, by pair, then component, then bin."""
        return np.concatenate([self[pair].bandpowers[name] for pair, name, _ in self.layout()])
