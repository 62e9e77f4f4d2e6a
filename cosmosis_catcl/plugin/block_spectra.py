"""The spectra that catcl_theory takes from other modules, through the data block."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from cosmosis.datablock import DataBlock

from ..config.theory_options import TheoryOptions
from ..errors import CatclError
from ..estimator.results import Pair
from ..theory.bandpowers import BlockSpectrum
from ..theory.cuts import pair_named
from ..theory.tracers import bin_numbers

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

    def read(self, block: DataBlock) -> dict[str, BlockSpectrum]:
        """Read the ``E`` spectrum, and the ``B`` spectrum if the block has one."""
        spectra = {"E": self._read(block, self.section)}
        if self.section == "shear_cl" and block.has_section("shear_cl_bb"):
            spectra["B"] = self._read(block, "shear_cl_bb")
        return spectra

    def _read(self, block: DataBlock, section: str) -> BlockSpectrum:
        for key in self.keys:
            if block.has_value(section, key) and block.has_value(section, "ell"):
                ell, cl = (np.asarray(block[section, name], dtype=float) for name in ("ell", key))
                return BlockSpectrum(f"{section}/{key}", ell, cl)
        raise CatclError(
            f"the data block has no section {section} with ell and {' or '.join(self.keys)}; put "
            "the module that writes it earlier in the pipeline"
        )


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
