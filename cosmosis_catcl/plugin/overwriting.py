"""Notices, from the data block's log, where catcl_cosmology and another module undo each other."""

from collections.abc import Collection
from dataclasses import dataclass, field

from cosmosis.datablock import DataBlock

from ..config.block_layout import COSMOLOGY, LINEAR, NONLINEAR
from ..errors import CatclError
from ..theory.models import Key
from ..theory.parameters.canonical_form import AMPLITUDES, derived_amplitudes, usual_name
from .block_log import WRITES, accesses

_SPECTRA = {(NONLINEAR, "p_k"), (LINEAR, "p_k")}


@dataclass(frozen=True)
class _Accesses:
    """What one module wrote in a sample, and what it read of other modules' work."""

    module: str
    read: set[Key] = field(default_factory=set)
    written: set[Key] = field(default_factory=set)


def _around(block: DataBlock, ours: str) -> tuple[list[_Accesses], list[_Accesses]]:
    """The modules before `ours`, and those after it."""
    modules = [_Accesses("")]  # The sampler
    for module, action, key in accesses(block):
        if module == "Results":
            break
        if action == "MODULE-START":
            modules.append(_Accesses(module))
        elif action == "READ-OK" and key not in modules[-1].written:
            modules[-1].read.add(key)
        elif action in WRITES:
            modules[-1].written.add(key)
    place = next((i for i, one in enumerate(modules) if one.module == ours), len(modules))
    return modules[1:place], modules[place + 1 :]


def check_earlier_modules(block: DataBlock, ours: str, typed: Collection[str]) -> None:
    """Refuse an amplitude that `ours` passes over, unless it followed from the one `typed`."""
    for one in _around(block, ours)[0]:
        if one.written & _SPECTRA:
            print(f"{ours} replaces the P(k), distances and growth of the module {one.module}.")
        elif not any(s == COSMOLOGY and usual_name(n) in AMPLITUDES for s, n in one.read):
            for name in derived_amplitudes(typed):
                if (COSMOLOGY, name) in one.written:
                    raise CatclError(
                        f"the module {one.module} sets {name}, and the values file has another "
                        "amplitude; give only one of sigma_8, s_8 and a_s"
                    )


def check_later_modules(
    block: DataBlock, ours: str, typed: Collection[str], allowed: Collection[str]
) -> None:
    """Refuse a module that computes afresh what `ours` has written, unless it is `allowed` to.

    One that reads a matter spectrum and then writes one builds on ours, as a model of baryons does.
    """
    later = _around(block, ours)[1]
    for place, one in enumerate(later, 1):
        used = {key for other in later[place:] for key in other.read}
        replaced = sorted(section for section, _ in one.written & _SPECTRA & used)
        if replaced and not one.read & _SPECTRA and one.module not in allowed:
            raise CatclError(
                f"the module {one.module} replaces the {' and '.join(replaced)} of {ours} with its "
                f"own. Put {one.module} before {ours}; or, to use its spectrum, take {ours} out or "
                f"set replaced_by = {one.module} in [{ours}]"
            )
        rescales = (COSMOLOGY, "sigma_8") in one.read and (COSMOLOGY, "a_s") in one.written
        if rescales and "sigma_8" in derived_amplitudes(typed):
            raise CatclError(
                f"the module {one.module} replaces the A_s of the values file with one that it "
                f"infers from the sigma_8 of {ours}. Put {one.module} before {ours}"
            )
