"""Names the parameters of the values file that no module reads, or that the settings ignore."""

from collections.abc import Collection, Iterator, Mapping

from cosmosis.datablock import DataBlock

from ...config.block_layout import COSMOLOGY
from ...theory.models import Key
from ...theory.parameters import DEFAULTS, NEUTRINOS, SYNONYMS, Method
from ...theory.parameters.neutrinos import HIERARCHIES
from ..values import TypedParameter
from .spelling import advice, vocabulary

#: Nothing that we compute depends on it, yet nearly every values file has it.
TAU = COSMOLOGY, "tau"


def keys_read(block: DataBlock) -> set[Key]:
    """Every key that a module has read from `block`."""
    entries = map(block.get_log_entry, range(block.get_log_count()))
    return {(e[1].lower(), e[2].lower()) for e in entries if e[0].startswith("READ")}


def unread_parameters(
    unread: Mapping[Key, TypedParameter], reported: Collection[str], *, certain: bool = True
) -> Iterator[str]:
    """Warnings of the `unread` parameters, one for each section and piece of advice.

    Those with no advice are left out if catcl_theory names them itself, as it does for the sections
    `reported`, or if it is not `certain` that no module reads them.
    """
    words = vocabulary()
    groups: dict[tuple[str, str | None], list[str]] = {}
    for key, item in unread.items():
        hint = advice(key, words)
        if (hint or (certain and key[0] not in reported)) and (key != TAU or item.varied):
            groups.setdefault((key[0], hint), []).append(key[1])
    for (section, hint), names in groups.items():
        cause = f"no module reads {'it' if len(names) == 1 else 'them'}"
        yield f"[{section}] {', '.join(names)}: {cause}" + (f"; {hint}" if hint else "")


def ignored_by_method(typed: Mapping[str, TypedParameter], method: Method) -> Iterator[str]:
    """Warnings of the cosmological parameters and options that `method` leaves out of P(k)."""

    def set_apart(usual: Collection[str], default: float, margin: float = 0) -> list[str]:
        """The typed forms of the `usual` names that are varied, or are not at the `default`."""
        return [
            name
            for name, item in typed.items()
            if SYNONYMS.get(name, (name,))[0] in usual
            and (item.varied or not abs(item.start - default) <= margin)
        ]

    transfer, massive = method.transfer_function, set_apart(NEUTRINOS, 0)
    counted = set_apart(["num_massive_neutrinos"], 3)
    ignored = []
    if not transfer.startswith("boltzmann"):
        ignored += massive + set_apart(["nnu"], DEFAULTS["nnu"], 0.01)
    if transfer != "boltzmann_camb":
        ignored += set_apart(["yhe"], 0.245, 0.002)
        if method.camb_k_max != Method.camb_k_max:
            yield f"camb_k_max has no effect with transfer_function = {transfer}"
    if ignored:
        yield (
            f"[{COSMOLOGY}] {', '.join(ignored)}: transfer_function = {transfer} ignores the "
            "effect on the shape of the linear P(k); use boltzmann_camb"
        )
    if massive and counted and method.mass_split in HIERARCHIES:
        yield (
            f"[{COSMOLOGY}] {counted[0]}: it is ignored, as mass_split = {method.mass_split} "
            "shares the mass among three neutrinos"
        )
    if not massive and set_apart(["num_massive_neutrinos"], 0):
        yield f"[{COSMOLOGY}] num_massive_neutrinos: it has no effect while mnu is 0 or absent"
