"""Blinding by a hidden shift of the cosmology (Muir et al. 2020, arXiv:1911.05929):

    blinded = measured + windows x (C_l(reference + shift) - C_l(reference))

No message of this module, and nothing that it returns but the spectra, holds the shift. See
docs/blinding.md.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import ceil

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from ..estimator.results import Measurement, Pair, Spectrum, modes
from ..sacc_io.redshifts import Distribution
from .exact.cosmology import as_sample_error, make_cosmology, tabulate
from .models import ModelCatalog
from .models.linear_bias import BIAS_SECTIONS
from .models.registry import typical_values
from .parameters import SYNONYMS, Method, canonical
from .parameters.hidden import ALTERNATIVES, Secret
from .spectra import THIN_L_LIMBER, Projector, is_thin, usual_l_limber
from .tracers import Physics, number_tracers
from .universe import SampleError, Universe


@dataclass(frozen=True)
class BlindingScheme:
    """All that is public about a blinding. The blinded file stores it.

    Attributes:
        reference: The parameters of the reference cosmology, as they were typed.
        half_widths: The range of the shift of each parameter.
        kinds: The kind of each field that is shifted.
        biases: The linear bias of each clustering field among them.
        l_limber: Below it, the spectra take the Bessel integral and redshift-space distortions.
    """

    reference: Mapping[str, float]
    transfer_function: str
    half_widths: Mapping[str, float]
    kinds: Mapping[str, str]
    biases: Mapping[str, float]
    l_limber: int | None = None

    def suited_to(self, nz: Mapping[str, Distribution]) -> "BlindingScheme":
        """The scheme without Limber's approximation, if a field is too thin a slice for it."""
        tracers = number_tracers((name, kind, nz.get(name)) for name, kind in self.kinds.items())
        return replace(self, l_limber=THIN_L_LIMBER) if any(map(is_thin, tracers)) else self

    def centre(self) -> dict[str, float]:
        """The reference cosmology, restated in the parameters that are shifted."""
        stated = {}
        for name, value in self.reference.items():
            usual, convert = SYNONYMS.get(name, (name, float))
            stated[usual] = convert(value)
        try:
            full = canonical(stated, Method(self.transfer_function))
            known = vars(full) | full.in_every_form() | stated
            if self.half_widths.keys() & {"s_8", "sigma_8"}:
                with as_sample_error():
                    sigma_8 = (
                        full.sigma_8 or make_cosmology(stated, self.transfer_function).sigma8()
                    )
                known |= {"sigma_8": sigma_8, "s_8": sigma_8 * (full.omega_m / 0.3) ** 0.5}
        except SampleError as error:
            raise CatclError(f"the reference cosmology is impossible: {error}") from None
        for names in ALTERNATIVES:
            shifted = [name for name in names if name in self.half_widths]
            if len(shifted) > 1:
                raise CatclError(f"shifts: {' and '.join(shifted)} move one quantity; keep one")
            for name in shifted:
                if known[name] is None:
                    raise CatclError(f"shifts: {name} needs a reference cosmology that states it")
                stated = {n: v for n, v in stated.items() if n not in names} | {name: known[name]}
        return stated

    def check(self) -> None:
        """Refuse ranges with an impossible corner, whatever the secret: that gives nothing away."""
        centre, widths = self.centre(), self.half_widths
        for signs in product((-1, 1), repeat=len(widths)):
            corner = {
                n: centre[n] + sign * widths[n] for n, sign in zip(widths, signs, strict=True)
            }
            try:
                canonical(centre | corner, Method(self.transfer_function))
            except (SampleError, CatclError) as error:
                listed = ", ".join(f"{name} = {value:g}" for name, value in corner.items())
                raise CatclError(f"shifts: the ranges reach {listed}, where {error}") from None


class HiddenShift:
    """The spectra of the reference cosmology, and their change in the hidden one.

    Attributes:
        names: The fields that are shifted, in the order of the spectra's axes.
    """

    def __init__(
        self, scheme: BlindingScheme, secret: Secret, nz: Mapping[str, Distribution]
    ) -> None:
        self._tracers = number_tracers((n, kind, nz.get(n)) for n, kind in scheme.kinds.items())
        self.names = [tracer.name for tracer in self._tracers]
        self._biases = biases = typical_values(self._tracers)
        for tracer in self._tracers:
            if section := BIAS_SECTIONS.get(tracer.kind):
                own = biases.setdefault(section, {})
                own[f"b{tracer.index}"] = scheme.biases.get(tracer.name, 1.0)
        self._physics = Physics(rsd=bool(scheme.l_limber), l_limber=scheme.l_limber)
        self._models = ModelCatalog(self._tracers, self._physics).choose(biases)
        centre = scheme.centre()
        moved = {name: centre[name] + by for name, by in secret.shifts(scheme.half_widths).items()}
        self._universes = [
            _universe(tuple(centre.items()), scheme.transfer_function, "reference"),
            _universe(tuple((centre | moved).items()), scheme.transfer_function, "hidden"),
        ]

    def spectra(self, lmax: int, far: Sequence[float] = ()) -> tuple[FloatArray, FloatArray]:
        """The reference C_l and the hidden change, each of shape (n_fields, n_fields, n_l).

        They are given at every multipole up to `lmax`, and then at the `far` ones.
        """
        projector = Projector(self._tracers, lmax, self._physics, ceil(max(far, default=0)))
        interpolation = projector.multipoles.interpolation(np.r_[np.arange(lmax + 1.0), far])
        reference, hidden = (
            projector(universe, self._models).e.T @ interpolation.T for universe in self._universes
        )
        return reference, hidden - reference

    def reference(self, lmax: int) -> FloatArray:
        """The reference C_l as a fit predicts them: Limber's lack power at low l for clustering."""
        l_limber = usual_l_limber(self._tracers)
        physics = Physics(rsd=bool(l_limber), l_limber=l_limber)
        projector = Projector(self._tracers, lmax, physics)
        models = ModelCatalog(self._tracers, physics).choose(self._biases)
        return projector.at_every_ell(projector(self._universes[0], models).e, lmax)

    def applied(self, measurement: Measurement, *, blind: bool) -> tuple[Measurement, list[float]]:
        """The measurement with the shift added, or taken out again.

        Also the size of each shifted spectrum in the reference cosmology, which is public. If that
        is the same when unblinding, the theory has not changed since.
        """
        edges = max((s.tail_edges for s in measurement.spectra.values()), key=len)
        lmax = measurement.lmax_window
        reference, change = self.spectra(lmax, list((edges[:-1] + edges[1:] - 1) / 2))
        spectra, sizes = dict(measurement.spectra), []
        for pair, spectrum in measurement.spectra.items():
            if set(pair) <= set(self.names):
                i, j = map(self.names.index, pair)
                signal = _signal_component(measurement, pair)
                shift = _convolved(spectrum, signal, change[i, j] if blind else -change[i, j], lmax)
                moved = {name: values + shift[name] for name, values in spectrum.bandpowers.items()}
                spectra[pair] = replace(spectrum, bandpowers=moved)
                expected = _convolved(spectrum, signal, reference[i, j], lmax)[signal]
                sizes.append(float(np.abs(expected).sum()))
        return replace(measurement, spectra=spectra, blinded=blind), sizes


def _convolved(spectrum: Spectrum, signal: str, cl: FloatArray, lmax: int) -> dict[str, FloatArray]:
    """The bandpowers of `cl`, which after `lmax` has one value for each interval of the tails."""
    bandpowers = spectrum.convolve({signal: cl[: lmax + 1]})
    for (measured, true), tail in spectrum.tails.items():
        if true == signal:
            bandpowers[measured] += tail @ cl[lmax + 1 :]
    return bandpowers


def _signal_component(measurement: Measurement, pair: Pair) -> str:
    return "".join(modes(measurement.fields[name].spin)[0] for name in pair)


@lru_cache(4)
def _universe(
    parameters: tuple[tuple[str, float], ...], transfer_function: str, which: str
) -> Universe:
    """The tables of a cosmology. The libraries' messages are dropped: they may quote its values."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return tabulate(make_cosmology(dict(parameters), transfer_function))
        except Exception as error:  # Raising in here would keep it, as the context of our error.
            cause = f" ({error})" if which == "reference" else "; narrow the shifts"
    raise CatclError(f"the {which} cosmology cannot be computed{cause}")
