"""Reads the nuisance parameters of each sample from the data block, and chooses the models."""

from collections.abc import Sequence

from cosmosis.datablock import DataBlock

from ..config.block_layout import NONLINEAR
from ..theory.models import ChosenModels, Key, ModelCatalog
from ..theory.models.a_mod import A_MOD
from ..theory.models.choice import Selection
from ..theory.tracers import Tracer
from .samples import read_number


def _applied_a_mod(block: DataBlock) -> str | None:
    """The earlier module, such as the standard library's amod, that put A_mod into P(k)."""
    module, read = "", False
    for index in range(block.get_log_count()):
        action, section, name, _ = block.get_log_entry(index)
        if action == "MODULE-START":
            module, read = section, False
        elif action.startswith("READ") and (section.lower(), name.lower()) == A_MOD:
            read = True
        elif read and action in ("WRITE-OK", "REPLACE-OK") and section.lower() == NONLINEAR:
            return module
    return None


class ModelReader:
    """Gives the models of a sample, for the tracers `used` among those of the `catalog`."""

    def __init__(self, catalog: ModelCatalog, used: Sequence[Tracer]) -> None:
        self.catalog, self._used = catalog, used
        self._selections: dict[tuple[Key, ...], Selection] = {}

    def _present(self, block: DataBlock) -> tuple[Key, ...]:
        sections = filter(block.has_section, self.catalog.sections)
        return tuple(key for section in sections for key in block.keys(section))

    def unused(self, block: DataBlock) -> list[str]:
        return self.catalog.unused(self._present(block))

    def _select(self, block: DataBlock, present: Sequence[Key]) -> Selection:
        if A_MOD in present and (module := _applied_a_mod(block)):
            print(f"The module {module} has applied a_mod to P(k), so catcl_theory does not.")
            present = [key for key in present if key != A_MOD]
        selection = self.catalog.select(present, self._used)
        for note in selection.notes:
            print(note)
        return selection

    def __call__(self, block: DataBlock) -> ChosenModels:
        present = self._present(block)
        if present not in self._selections:
            self._selections[present] = self._select(block, present)
        selection = self._selections[present]
        return selection.with_values({key: read_number(block, *key) for key in selection.keys_read})
