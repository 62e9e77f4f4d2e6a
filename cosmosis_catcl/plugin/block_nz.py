"""The redshift distributions that catcl_theory takes from other modules, through the data block."""

import sys
from collections.abc import Mapping, Sequence

import numpy as np
from cosmosis.datablock import DataBlock

from ..errors import CatclError, error_context
from ..fit.data.external import NZ_SECTIONS
from ..theory.models import Key
from ..theory.radial import Distribution
from ..theory.tracers import Tracer
from ..theory.universe import SampleError
from .block_log import WRITES, accesses


def applied_to_nz(block: DataBlock, nz_section: str) -> list[Key]:
    """The keys that earlier modules read before they changed the n(z) in `nz_section`.

    A replaced n(z) may depend on all that was read before. One that is written for the first time
    depends only on what its own module read.
    """
    read: list[tuple[str, Key]] = []
    applied: dict[Key, None] = {}
    for module, action, key in accesses(block):
        if action == "READ-OK":
            read.append((module, key))
        elif action in WRITES and key[0] == nz_section and "bin_" in key[1]:
            applied |= {k: None for reader, k in read if reader == module or action == "REPLACE-OK"}
    return list(applied)


class NzReader:
    """Gives the n(z) of a sample that replace those of the SACC file; none unless `from_block`.

    `kinds` has the kind of every field of the file, and `tracers` are those that have an n(z).
    """

    def __init__(
        self, kinds: Mapping[str, str], tracers: Sequence[Tracer], *, from_block: bool
    ) -> None:
        self.sections = NZ_SECTIONS if from_block else {}
        self._kinds, self._in_file = kinds, {tracer.name for tracer in tracers}
        self._latest: dict[str, Distribution] = {}
        self._checked = False

    def __call__(self, block: DataBlock, used: Sequence[Tracer]) -> dict[str, Distribution]:
        if not self._checked:
            for message in self._check(block, used):
                print(f"warning: {message}", file=sys.stderr, flush=True)
            self._checked = True
        return {
            tracer.name: self._read(block, tracer)
            for tracer in used
            if tracer.kind in self.sections and block.has_section(self.sections[tracer.kind])
        }

    def _check(self, block: DataBlock, used: Sequence[Tracer]) -> list[str]:
        """Refuse a block that lacks what is needed, and give the warnings about it."""
        needed = {t.kind: NZ_SECTIONS[t.kind] for t in used if t.kind in NZ_SECTIONS}
        present = [section for section in needed.values() if block.has_section(section)]
        if not self.sections:
            return [
                f"the data block has {section}, but catcl_theory takes its n(z) from the SACC "
                "file, so modules that change that section have no effect; set block_nz = T"
                for section in present
            ]
        if not needed:
            return ["block_nz has no effect: no shear or clustering spectrum is projected"]
        messages = []
        for kind, section in needed.items():
            names = {name for name, own in self._kinds.items() if own == kind}
            if section in present:
                in_block = sum(key.startswith("bin_") for _, key in block.keys(section))
                if in_block > len(names):
                    messages.append(
                        f"{section} has {in_block} bins, and the SACC file {len(names)} of {kind}; "
                        "they are matched by the bin numbers that setup printed"
                    )
            elif present and all(t.name in self._in_file for t in used if t.kind == kind):
                messages.append(f"the data block has no {section}, so {kind} keeps the file's n(z)")
            else:
                raise CatclError(
                    f"block_nz: the data block has no {section}; put a module that writes it, such "
                    "as the standard library's load_nz_sacc, earlier in the pipeline"
                )
        return messages

    def _read(self, block: DataBlock, tracer: Tracer) -> Distribution:
        section, key = self.sections[tracer.kind], f"bin_{tracer.index}"
        for name in ("z", key):
            if not block.has_value(section, name):
                raise CatclError(f"block_nz: {section} has no {name}, which {tracer.name} needs")
        z, n = (np.asarray(block[section, name], dtype=float) for name in ("z", key))
        latest = self._latest.get(tracer.name)
        if latest is None or not (np.array_equal(latest.n, n) and np.array_equal(latest.z, z)):
            if not (np.isfinite(n).all() and n.sum() > 0):  # as after a shift out of its table
                raise SampleError(f"{section}/{key} is not finite, or holds no sources")
            with error_context(f"block_nz: {section}/{key}"):
                latest = self._latest[tracer.name] = Distribution(z, n)
        return latest
