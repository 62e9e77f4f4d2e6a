"""What the options leave to other CosmoSIS modules: whole spectra, and redshift distributions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...config.theory_options import TheoryOptions
from ...errors import CatclError
from ...estimator.results import Pair
from ...theory.points import KeptPoints
from ...theory.radial import Distribution
from ...theory.tracers import TRACER_KINDS, Tracer, bin_numbers
from .cuts import pair_named

#: The standard library's section for the n(z) of each kind of field.
NZ_SECTIONS = {"shear": "nz_source", "clustering": "nz_lens"}
#: The standard library's section for each pair of kinds, in the order of its bins.
STANDARD_SECTIONS = {
    ("shear", "shear"): "shear_cl",
    ("clustering", "clustering"): "galaxy_cl",
    ("clustering", "shear"): "galaxy_shear_cl",
}


@dataclass(frozen=True)
class SpectrumLocation:
    """The section of the block that holds a spectrum, under the first of `keys` that exists."""

    section: str
    keys: tuple[str, ...]


def spectrum_locations(
    options: TheoryOptions, pairs: Sequence[Pair], kinds: Mapping[str, str]
) -> dict[frozenset[str], SpectrumLocation]:
    """Locate the spectra that `block_spectra` and `spectrum_A_B` take from other modules."""
    locations = {}
    if options.block_spectra:
        bins = bin_numbers(kinds)
        for a, b in (sorted(pair, key=kinds.__getitem__) for pair in pairs):
            if section := STANDARD_SECTIONS.get((kinds[a], kinds[b])):
                orders = [(a, b), (b, a)] if kinds[a] == kinds[b] and a != b else [(a, b)]
                keys = tuple(f"bin_{bins[first]}_{bins[second]}" for first, second in orders)
                locations[frozenset((a, b))] = SpectrumLocation(section, keys)
        if not locations:
            raise CatclError("block_spectra: no shear or clustering spectrum is kept")
    for suffix, text in options.spectrum_.items():
        section, _, key = text.lower().partition("/")
        if not text.isascii():
            raise CatclError(f"spectrum_{suffix}: the data block has only ASCII names")
        pair = frozenset(pair_named(suffix, pairs, "spectrum_"))
        locations[pair] = SpectrumLocation(section, (key,) if key else ("bin_1_1", "cl"))
    return locations


def tracers_without_nz(
    options: TheoryOptions,
    kept: Sequence[KeptPoints],
    kinds: Mapping[str, str],
    in_file: Sequence[Tracer],
) -> list[Tracer]:
    """Tracers for the fields whose n(z) only the block has. Each sample replaces theirs."""
    if not options.block_nz:
        return []
    z, numbers = np.linspace(0, 0.4, 41), bin_numbers(kinds)
    placeholder = Distribution(z, (z * (0.4 - z)) ** 2)
    found = [
        Tracer(name, kinds[name], numbers[name], placeholder, TRACER_KINDS[kinds[name]])
        for name in dict.fromkeys(name for part in kept for name in part.stored.pair)
        if kinds[name] in NZ_SECTIONS and all(tracer.name != name for tracer in in_file)
    ]
    for tracer in found:
        if options.k_max is not None and tracer.kind == "clustering":
            raise CatclError(f"k_max: the SACC file has no n(z) of {tracer.name}; use ell_range")
    return found


def needs_other_modules(options: TheoryOptions) -> str | None:
    """The first option that takes something from the data block, if any does."""
    return next(
        (n for n in ("block_nz", "block_spectra", "spectrum_") if getattr(options, n)), None
    )
