"""Names the parameters of the values file that no module reads."""

from collections.abc import Iterator, Mapping

from cosmosis.datablock import DataBlock

from ...config.block_layout import COSMOLOGY, HALO_MODEL
from ...config.ini import Ini
from ...theory.models import Key
from ..values import TypedParameter
from .spelling import advice, vocabulary

#: Nothing that we compute depends on it, yet nearly every values file has it.
TAU = COSMOLOGY, "tau"


def keys_read(block: DataBlock) -> set[Key]:
    """Every key that a module has read from `block`."""
    entries = map(block.get_log_entry, range(block.get_log_count()))
    return {(e[1].lower(), e[2].lower()) for e in entries if e[0].startswith("READ")}


def unread_parameters(
    unread: Mapping[Key, TypedParameter], ini: Ini, *, projected: bool, certain: bool = True
) -> Iterator[str]:
    """Warnings of the `unread` parameters, one for each section and piece of advice.

    Those with no advice are left out if catcl_theory names them itself, as it does in its own
    sections if it has `projected` the spectra, or if it is not `certain` that no module reads them.
    """
    words = vocabulary(ini)
    reported = words.keys() - {COSMOLOGY, HALO_MODEL} if projected else set()
    groups: dict[tuple[str, str | None], list[str]] = {}
    for key, item in unread.items():
        hint = advice(key, words)
        if (hint or (certain and key[0] not in reported)) and (key != TAU or item.varied):
            groups.setdefault((key[0], hint), []).append(key[1])
    for (section, hint), names in groups.items():
        cause = f"no module reads {'it' if len(names) == 1 else 'them'}"
        yield f"[{section}] {', '.join(names)}: {cause}" + (f"; {hint}" if hint else "")
