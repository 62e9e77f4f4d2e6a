"""The Gaussian covariance of the lowest bins, with no narrow-kernel approximation.

Two fields' masked coefficients have the covariance K S K' + W, where K multiplies by a mask, S is
the signal, and W multiplies by the local power of the noise and of the signal at much higher l. In
a basis Z of the low modes, T = Z^T (K S K' + W) Z is small enough to hold, and the covariance of
two bins sums the products of its entries.

For the coupled bandpowers of the pair ab in bin n, and of cd in bin n',

    Cov = sum over i in n and j in n' of (T^ac_ij T^bd_ij + T^ad_ij T^bc_ij)

See "Dense at low l" in docs/covariance.md.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..arrays import FloatArray
from ..estimator.deprojection import amplitude_noise
from ..estimator.results import Pair
from ..sphere.alm import per_mode, to_real, truncate
from .analytic import EB_ROTATION
from .bands import Bands
from .local import LocalMaps
from .low_basis import Basis, signal_reach
from .masks import Masks
from .matrices import consecutive_slices
from .noise import Noise
from .signal import Signal, for_signal


class _Projection:
    """The blocks (n_a, n_c, vector, vector) of T, each field in a `unit` that suits float32."""

    def __init__(
        self, basis: Basis, signal: Signal, noise: Noise, maps: LocalMaps, bands: Bands
    ) -> None:
        self.basis, self.signal, self.noise, self.maps = basis, signal, noise, maps
        self.bands, self.field_set = bands, bands.field_set
        self.masks = masks = Masks(basis.bins.lmax, signal_reach(basis.bins.lmax), bands)
        self.modes, self.along, self.unit = {}, {}, {}
        for name, field in self.field_set.fields.items():
            self.modes[name] = masks.modes(field)
            self.along[name] = self.modes[name][..., : basis.vectors.shape[1]] @ basis.vectors.T
            power = np.abs(bands.couple((name, name), signal.of((name, name)))).max()
            self.unit[name] = float(power + np.max(noise.levels.get((name, name), 0))) ** 0.5 or 1.0
        self.white_parts: dict[Pair, list[tuple[FloatArray, FloatArray]]] = {}
        for spin in sorted(set(self.field_set.all_spins.values())):
            self.add_spin(spin)

    @cached_property
    def masked(self) -> dict[str, FloatArray]:
        """Z times each field's mask. The fields of one spin share their transforms."""
        found: dict[str, FloatArray] = {}
        for spin in sorted(set(self.field_set.all_spins.values())):
            names = [name for name, own in self.field_set.all_spins.items() if own == spin]
            maps = [self.masks.maps[name] for name in names]
            found.update(
                zip(names, self.masks.multiply(self.basis.vectors, spin, maps), strict=True)
            )
        return found

    def response(self, name: str, parity: int, run: slice) -> FloatArray:
        """K Z, less the field's modes, for a run of E or B modes: (component, vector, mode)."""
        masked = self.masked[name][..., run]
        # A mask commutes with the rotation (E, B) -> (-B, E), which gives the response to B.
        along = self.along[name] / np.float32(-self.masks.scale[name])
        found = np.tensordot(along, self.modes[name][:, parity, run], axes=(0, 0))
        found[0] += masked[parity]
        if len(masked) == 2:
            (np.add if parity else np.subtract)(found[1], masked[1 - parity], out=found[1])
        return found

    def coupled_signal(self, pair: Pair, unit: float) -> FloatArray:
        """Z^T K S K' Z."""
        spectra = self.signal.of(pair)[..., : self.masks.signal_lmax + 1]
        spectra = spectra * (self.masks.scale[pair[0]] * self.masks.scale[pair[1]] / unit)
        size = len(self.basis.vectors)
        block = np.zeros((len(spectra), size, spectra.shape[1], size), np.float32)
        for parity in range(min(spectra.shape[:2])):
            power = per_mode(spectra[parity, parity], self.masks.cap).astype(np.float32)
            for start in range(0, len(power) if power.any() else 0, 4096):
                run = slice(start, min(start + 4096, len(power)))
                left, right = (self.response(name, parity, run) for name in pair)
                left *= power[run]
                block += np.tensordot(left, right, axes=(2, 2))
        return block.swapaxes(1, 2)

    def white_levels(self, pair: Pair) -> dict[str, FloatArray]:
        """The factors (n_a, n_c) of the maps u and v in W."""
        bands, signal_lmax = self.bands, self.masks.signal_lmax
        high = self.signal.of(pair)
        high[..., : signal_lmax + 1] = 0
        identity = np.eye(len(high))
        within = np.digitize(bands.bins.ell, self.basis.bins.edges[[0, -1]]) == 1
        modes = bands.multiplicity(self.field_set.spins(pair)[0]) * within
        leaked = np.trace(bands.couple(pair, high)) @ modes / (max(modes.sum(), 1) * len(high))
        levels = {"u": leaked * identity}
        if pair in self.noise.levels:  # K S K' already holds the shot noise of the lower l
            shot = bands.coupled[pair].self_pairs.mask * self.signal.variance(pair, signal_lmax)
            levels["v"] = self.noise.levels[pair] - shot * identity
        return {kind: level for kind, level in levels.items() if (kind, pair) in self.maps.index}

    def white_maps(self, pair: Pair) -> Iterator[tuple[FloatArray, FloatArray]]:
        """W as a sum of maps, each with its matrix (n_a, n_c)."""
        levels, n = self.white_levels(pair), self.field_set.fields[pair[0]].n_components
        unit = self.unit[pair[0]] * self.unit[pair[1]]
        for matrix in [np.eye(n), EB_ROTATION][:n]:
            factors = {kind: np.sum(level * matrix) / (n * unit) for kind, level in levels.items()}
            if any(factors.values()):
                lmax, cap = self.masks.mask_lmax, self.masks.cap
                alm = sum(
                    factor * truncate(self.maps.alm[self.maps.index[kind, pair]], lmax, cap)
                    for kind, factor in factors.items()
                )
                yield matrix, self.masks.to_map(np.array([alm]))

    def add_spin(self, spin: int) -> None:
        """Multiply Z by W, for all the pairs of fields with this spin at once."""
        pairs = [pair for pair in self.bands.coupled if self.field_set.spins(pair) == (spin, spin)]
        terms = [(pair, *term) for pair in pairs for term in self.white_maps(pair)]
        by = [power for *_, power in terms]
        products = self.masks.multiply(self.basis.vectors, spin, by, project=True)
        self.white_parts.update({pair: [] for pair in pairs})
        for (pair, matrix, _), parts in zip(terms, products, strict=True):
            self.white_parts[pair].append((matrix, parts))

    def white(self, pair: Pair, unit: float) -> FloatArray:
        """Z^T W Z, for fields of equal spin."""
        (a, c), vectors, lmax = self.field_set.of(pair), self.basis.vectors, self.masks.lmax
        resources, levels, n = self.field_set.resources, self.white_levels(pair), a.n_components
        block = np.zeros((n, n, len(vectors), len(vectors)), np.float32)
        for matrix, parts in self.white_parts.pop(pair):
            both = parts[None] if n == 1 else np.array([parts, [-parts[1], parts[0]]])
            block += np.einsum("abij,bc->acij", both, matrix)
        if "v" in levels and a.n_modes + c.n_modes:
            samples = self.noise.samples(pair, levels["v"] / unit)
            crossed, amplitudes, _ = amplitude_noise(
                (a, c), samples, lmax, resources, self.field_set.transform_cache
            )
            first, second = self.along[a.name], self.along[c.name]
            on_second, on_first = (to_real(part, self.masks.cap) @ vectors.T for part in crossed)
            on_second = on_second - np.tensordot(amplitudes, second, axes=1)
            block -= np.einsum("kai,kcj->acij", first, on_second)
            block -= np.einsum("lai,lcj->acij", on_first, second)
        return block

    def block(self, pair: Pair) -> FloatArray:
        unit = self.unit[pair[0]] * self.unit[pair[1]]
        block, its_unit = for_signal(
            ("K S K'", pair),
            lambda: (self.coupled_signal(pair, unit), unit),
            self.signal,
            self.bands,
        )
        block = block * (its_unit / unit)
        return (
            block + self.white(pair, unit) if len(set(self.field_set.spins(pair))) == 1 else block
        )


class LowEll:
    """The covariance of coupled spectra, self-pairs included, in the bins of `basis`."""

    def __init__(
        self, basis: Basis, signal: Signal, noise: Noise, maps: LocalMaps, bands: Bands
    ) -> None:
        projection, field_set = _Projection(basis, signal, noise, maps, bands), bands.field_set
        places = consecutive_slices(field.n_components for field in field_set.fields.values())
        self._slots = dict(zip(field_set.fields, places, strict=True))
        self._unit = projection.unit
        slots, size, n = places[-1].stop, len(basis.vectors), len(basis.runs)
        t = np.empty((slots, slots, size, size), np.float32)
        for a, c in field_set.resources.progress(list(bands.coupled), "covariance at low l"):
            block = t[self._slots[a], self._slots[c]] = projection.block((a, c))
            t[self._slots[c], self._slots[a]] = block.transpose(1, 0, 3, 2)
        del projection
        self._products = np.empty((slots, slots, n, slots, slots, n))
        for i, rows in enumerate(basis.runs):
            for j, columns in enumerate(basis.runs):
                flat = t[:, :, rows, columns].reshape(slots**2, -1).astype(float)
                self._products[:, :, i, ..., j] = (
                    (flat @ flat.T).reshape(4 * [slots]).swapaxes(1, 2)
                )

    def block(self, first: Pair, second: Pair) -> FloatArray:
        """(a, b, n, c, d, n'), for the modes of the two pairs and their bins."""
        a, b, c, d = (self._slots[name] for name in (*first, *second))
        both = self._products[a, b, :, c, d] + self._products[a, b, :, d, c].swapaxes(3, 4)
        return both * np.prod([self._unit[name] for name in (*first, *second)])
