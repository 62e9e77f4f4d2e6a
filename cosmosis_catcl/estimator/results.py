"""What a measurement gives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import FloatArray, IntArray
from .assumed_power import AssumedPower
from .bins import Bins

Pair = tuple[str, str]


def modes(spin: int) -> str:
    """The letters of a field's modes: 0 for a scalar, else E and B."""
    return "EB" if spin else "0"


def components(first_spin: int, second_spin: int) -> list[str]:
    """Names of the spectra of two fields, such as 0E and 0B, in the order of their arrays."""
    return [a + b for a in modes(first_spin) for b in modes(second_spin)]


def interval_means(spectrum: FloatArray, edges: IntArray) -> FloatArray:
    """The mean over each interval of a spectrum that starts at l = 0, and is zero after its end."""
    known = np.asarray(spectrum, float)[: edges[-1]]
    return np.add.reduceat(np.pad(known, (0, edges[-1] - len(known))), edges[:-1]) / np.diff(edges)


@dataclass(frozen=True, eq=False)
class CloseUp:
    """A picture of a small footprint.

    Attributes:
        box: Its least and greatest longitude, and then latitude, in degrees.
        weights: The mask's weight per area, with a peak of 1, shape (latitudes, longitudes).
    """

    box: tuple[float, ...]
    weights: FloatArray


@dataclass(frozen=True, eq=False)
class FieldSummary:
    """The summary of one field that a `Measurement` keeps.

    Attributes:
        kind: The kind of field, such as ``shear`` or ``clustering``.
        spin: The spin of the field.
        n_sources: The number of sources, or of unmasked pixels in a map.
        n_randoms: The number of randoms; 0 without any.
        amplitudes: The fitted amplitude of each mode removed, in the field's unit over the
            template's, by name: ``mean`` (``mean_1`` and ``mean_2`` with spin), then
            ``template_1``, ``template_2``, ...
        footprint: The mask's weight in each RING pixel at Nside 32, shape (12288,).
        area: The effective area of the footprint, in steradians.
        noise_removed: Whether it is a map whose noise was removed, by its `variance`.
        published_m: The survey's multiplicative shear bias, where a preset has one that the
            values still hold. A fit applies it, unless it is given an m of its own.
        close_up: A finer picture of the mask, if it lies within 20 degrees of its centre.
        unreliable_ell: For the modes ``0``, ``E`` or ``B``, the effective multipoles of any bins
            whose covariance leakage has spoilt. A fit leaves out a point if that holds for both
            of its modes.

    Example:
        >>> import numpy as np, cosmosis_catcl as catcl
        >>> rng = np.random.default_rng(1)
        >>> ra, dec = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
        >>> field = catcl.sampled_field(ra, dec, rng.normal(size=500))
        >>> result = catcl.measure({"a": field}, [2, 8, 16], covariance="none")
        >>> result.fields["a"].n_sources
        500
    """

    kind: str
    spin: int
    n_sources: int
    n_randoms: int
    amplitudes: Mapping[str, float]
    footprint: FloatArray
    area: float
    noise_removed: bool = False
    published_m: float | None = None
    close_up: CloseUp | None = None
    unreliable_ell: Mapping[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The spectra of one pair of fields. A component is named as in ``EE``, ``0B`` or ``00``.

    Attributes:
        bandpowers: Maps a component to its C_l, shape (n_bins,), in the product of the two
            fields' units. An auto-spectrum has EB and no BE.
        windows: Maps (measured, true) components to an array of shape (n_bins, lmax_window + 1).
            The expected bandpower is the sum over true components of window times spectrum,
            and of the `tails`. Absent entries are zero, and several entries may be the same array.
        mask_spectrum: The masks' cross-spectrum less its self-pair term, shape (lmax_mask + 1,),
            in the product of the units of the two fields' weights.
        mask_self_pairs: The self-pair term of `mask_spectrum`: the mask's shot noise.
        self_pairs: Maps a component to the term subtracted from its coupled spectrum.
        n_shared: The number of sources that the fields share.
        n_shared_randoms: The number of randoms that the fields share.
        condition: The condition number of the binned coupling matrix.
        tails: The windows beyond `lmax_window`, keyed as `windows` is. Each has shape
            (n_bins, n_intervals), and holds the sum of the window over each interval of multipoles.
            It is empty if `lmax_window` or `lmax_mask` was given, or if a beam ends the signal.
        tail_edges: Interval n holds tail_edges[n] <= l < tail_edges[n + 1]. The shape is
            (n_intervals + 1,), or (0,) without tails.

    Example:
        >>> import numpy as np, cosmosis_catcl as catcl
        >>> rng = np.random.default_rng(1)
        >>> ra, dec = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
        >>> field = catcl.sampled_field(ra, dec, rng.normal(size=500))
        >>> result = catcl.measure({"a": field}, [2, 8, 16], covariance="none")
        >>> result["a", "a"].windows["00", "00"].shape
        (2, 1025)
    """

    bandpowers: Mapping[str, FloatArray]
    windows: Mapping[tuple[str, str], FloatArray]
    mask_spectrum: FloatArray
    mask_self_pairs: float
    self_pairs: Mapping[str, float]
    n_shared: int
    n_shared_randoms: int
    condition: float
    tails: Mapping[tuple[str, str], FloatArray] = field(default_factory=dict)
    tail_edges: IntArray = field(default_factory=lambda: np.zeros(0, np.int64))

    def convolve(self, spectra: Mapping[str, FloatArray]) -> dict[str, FloatArray]:
        """Apply the windows and their tails to true spectra.

        Args:
            spectra: Maps a true component to its C_l from l = 0, shape (n_l,). Absent components
                and later multipoles are zero, so give it as far as it has power, up to
                ``tail_edges[-1]``.

        Returns:
            The expected bandpowers of each measured component, shape (n_bins,).
        """
        expected: dict[str, FloatArray] = {
            name: np.zeros(len(values)) for name, values in self.bandpowers.items()
        }
        for (measured, true), window in self.windows.items():
            if true in spectra:
                spectrum = np.asarray(spectra[true])[: window.shape[1]]
                expected[measured] += window[:, : len(spectrum)] @ spectrum
        for (measured, true), tail in self.tails.items():
            if true in spectra:
                expected[measured] += tail @ interval_means(spectra[true], self.tail_edges)
        return expected


@dataclass(frozen=True, eq=False)
class Measurement:
    """Bandpowers, windows and covariance of a set of fields.

    ``measurement[a, b]`` is the `Spectrum` of two fields, named in the order of `fields`.

    Attributes:
        fields: Maps the name of each field to its `FieldSummary`.
        bins: The bins of multipoles. ``bins.edges`` has shape (n_bins + 1,).
        spectra: Maps each pair of names, in the order of `fields`, to its `Spectrum`.
        decoupled: False if the bandpowers are still coupled by the mask.
        lmax_window: The last true multipole of each `Spectrum.windows`; its tails follow.
        lmax_mask: The last multipole of each `Spectrum.mask_spectrum`.
        covariance: The covariance of `data_vector`, shape (n, n), whose blocks `layout` lists;
            None if it was not asked for.
        covariance_method: How the covariance was computed, in a few words; ``none`` without one.
        warnings: The text of each warning about this measurement.
        blinded: Whether the bandpowers hold a hidden shift of the cosmology.
        assumed_power: What the covariance assumed of the signal, so that a fit can rescale it.

    Example:
        >>> import numpy as np, cosmosis_catcl as catcl
        >>> rng = np.random.default_rng(1)
        >>> ra, dec = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
        >>> field = catcl.sampled_field(ra, dec, rng.normal(size=500))
        >>> result = catcl.measure({"a": field}, [2, 8, 16], covariance="none")
        >>> list(result.layout())
        [(('a', 'a'), '00', slice(0, 2, None))]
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
    blinded: bool = False
    assumed_power: AssumedPower | None = None

    def __getitem__(self, pair: Pair) -> Spectrum:
        return self.spectra[pair]

    @property
    def ell(self) -> FloatArray:
        """The effective multipole of each bin, shape (n_bins,)."""
        return self.bins.ell

    def layout(self) -> Iterator[tuple[Pair, str, slice]]:
        """Yield the pair, the component and the rows of each block of `data_vector`."""
        start = 0
        for pair, spectrum in self.spectra.items():
            for component in spectrum.bandpowers:
                yield pair, component, slice(start, start + len(self.bins))
                start += len(self.bins)

    @property
    def data_vector(self) -> FloatArray:
        """All bandpowers, shape (n,), ordered by pair, then component, then bin."""
        return np.concatenate([self[pair].bandpowers[name] for pair, name, _ in self.layout()])
