"""Reads the nuisance parameters of each sample from the data block, and chooses the models."""

from collections.abc import Collection, Mapping

from cosmosis.datablock import DataBlock

from ..config.block_layout import NONLINEAR
from ..fit.survey import Survey
from ..runtime.display import plain_warnings
from ..theory.models import ChosenModels, Key, Selection
from ..theory.models.a_mod import A_MOD
from .block_log import WRITES, accesses
from .block_nz import applied_to_nz
from .samples import read_number


def _inputs_of(block: DataBlock, sections: Collection[str]) -> dict[Key, str]:
    """The keys that an earlier module read before it wrote to one of `sections`, with its name."""
    inputs: dict[Key, str] = {}
    read: dict[Key, str] = {}
    for module, action, key in accesses(block):
        if action == "MODULE-START":
            read = {}
        elif action.startswith("READ"):
            read[key] = module
        elif action in WRITES and key[0] in sections:
            inputs |= read
    return inputs


class ModelReader:
    """Gives the models of a sample of `survey`.

    `nz_sections` has the section of each kind of field whose n(z) comes from the block, and `typed`
    the sections of the values file.
    """

    def __init__(
        self, survey: Survey, nz_sections: Mapping[str, str], typed: Collection[str]
    ) -> None:
        self._survey, self.catalog = survey, survey.catalog
        self._nz_sections, self._typed = nz_sections, typed
        self._selections: dict[tuple[Key, ...], Selection] = {}

    def _present(self, block: DataBlock) -> dict[Key, Key]:
        """The block's nuisance parameters, each under its usual key."""
        existing = {*self._typed, *block.sections()} if self._survey.options.suffix else ()
        sections = filter(block.has_section, self._survey.sections(existing).values())
        keys = (key for section in sections for key in block.keys(section))
        return self._survey.nuisance_keys(keys, existing)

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

    def _select(self, block: DataBlock, keys: Mapping[Key, Key]) -> Selection:
        converted, applied = self._converted(block), self._applied_to_nz(block)
        present = {key: read for key, read in keys.items() if key not in converted}
        if not (self._selections or self._survey.options.block_spectra):
            self._survey.warn_of_unused({k: v for k, v in present.items() if v not in applied})
        if A_MOD in present and (module := _inputs_of(block, [NONLINEAR]).get(present[A_MOD])):
            print(f"The module {module} has applied a_mod to P(k), so catcl_theory does not.")
            del present[A_MOD]
        if applied:
            listed = ", ".join(map("--".join, applied))
            print(f"Earlier modules have applied {listed} to the n(z), so catcl_theory does not.")
        applied = [key for key in applied if keys.get(key, key) == key]
        selection = self._survey.select(present, applied)
        for note in selection.notes:
            print(note)
        return selection

    def __call__(self, block: DataBlock) -> ChosenModels:
        keys = self._present(block)
        if (present := tuple(keys.values())) not in self._selections:
            with plain_warnings():
                self._selections[present] = self._select(block, keys)
        selection = self._selections[present]
        numbers = {key: read_number(block, *keys[key]) for key in selection.keys_read}
        return selection.with_values(numbers)
