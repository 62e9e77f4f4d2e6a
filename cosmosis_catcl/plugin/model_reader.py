"""Reads the nuisance parameters of each sample from the data block, and chooses the models."""

from collections.abc import Collection, Mapping, Sequence

from cosmosis.datablock import DataBlock

from ..config.block_layout import NONLINEAR
from ..runtime.display import plain_warnings
from ..theory.models import ChosenModels, Key, ModelCatalog
from ..theory.models.a_mod import A_MOD
from ..theory.models.choice import Selection
from ..theory.tracers import Tracer
from .block_nz import applied_to_nz
from .samples import read_number


def _inputs_of(block: DataBlock, sections: Collection[str]) -> dict[Key, str]:
    """The keys that an earlier module read before it wrote to one of `sections`, with its name."""
    inputs: dict[Key, str] = {}
    read: dict[Key, str] = {}
    module = ""
    for index in range(block.get_log_count()):
        action, section, name, _ = block.get_log_entry(index)
        if action == "MODULE-START":
            module, read = section, {}
        elif action.startswith("READ"):
            read[section.lower(), name.lower()] = module
        elif action in ("WRITE-OK", "REPLACE-OK") and section.lower() in sections:
            inputs |= read
    return inputs


class ModelReader:
    """Gives the models of a sample, for the tracers `used` among those of the `catalog`.

    `nz_sections` has the section of each kind of field whose n(z) comes from the block.
    """

    def __init__(
        self, catalog: ModelCatalog, used: Sequence[Tracer], nz_sections: Mapping[str, str]
    ) -> None:
        self.catalog, self._used, self._nz_sections = catalog, used, nz_sections
        self._selections: dict[tuple[Key, ...], Selection] = {}

    def _present(self, block: DataBlock) -> tuple[Key, ...]:
        sections = filter(block.has_section, self.catalog.sections)
        return tuple(key for section in sections for key in block.keys(section))

    def unused(self, block: DataBlock) -> list[str]:
        applied = self._applied_to_nz(block) + self._converted(block)
        return self.catalog.unused(key for key in self._present(block) if key not in applied)

    def _converted(self, block: DataBlock) -> list[Key]:
        """Keys that are not ours, from which earlier modules have derived some that are."""
        inputs = _inputs_of(block, self.catalog.sections)
        return [key for key in inputs if not any(m.declares(key) for m in self.catalog.models)]

    def _applied_to_nz(self, block: DataBlock) -> list[Key]:
        """The parameters of the n(z) that earlier modules have put into the block's n(z)."""
        applied: list[Key] = []
        for kind, nz_section in self._nz_sections.items():
            models = [m for m in self.catalog.models if m.changes_nz and kind in m.kinds]
            sections = {p.section for model in models for p in model.parameters}
            applied += [key for key in applied_to_nz(block, nz_section) if key[0] in sections]
        return applied

    def _select(self, block: DataBlock, present: Sequence[Key]) -> Selection:
        converted = self._converted(block)
        present = [key for key in present if key not in converted]
        if A_MOD in present and (module := _inputs_of(block, [NONLINEAR]).get(A_MOD)):
            print(f"The module {module} has applied a_mod to P(k), so catcl_theory does not.")
            present = [key for key in present if key != A_MOD]
        if applied := self._applied_to_nz(block):
            listed = ", ".join(map("--".join, applied))
            print(f"Earlier modules have applied {listed} to the n(z), so catcl_theory does not.")
        with plain_warnings():
            selection = self.catalog.select(present, self._used, applied)
        for note in selection.notes:
            print(note)
        return selection

    def __call__(self, block: DataBlock) -> ChosenModels:
        present = self._present(block)
        if present not in self._selections:
            self._selections[present] = self._select(block, present)
        selection = self._selections[present]
        return selection.with_values({key: read_number(block, *key) for key in selection.keys_read})
