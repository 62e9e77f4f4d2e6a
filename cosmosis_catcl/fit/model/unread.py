"""Names the parameters and priors that nothing reads, or that the method ignores."""

import re
from collections.abc import Collection, Iterator, Mapping

from cosmosis.runtime import Parameter as SampledParameter

from ...config.block_layout import COSMOLOGY, COSMOLOGY_KEYS, HALO_MODEL
from ...config.cosmology_options import CosmologyOptions
from ...theory.models import Key
from ...theory.models.a_mod import A_MOD
from ...theory.parameters import NEUTRINOS, SYNONYMS, Method, ignored_by_method
from ..parameters import Parameters
from .spelling import advice, nearest

#: Nothing that we compute depends on it, yet nearly every values file has it.
TAU = COSMOLOGY, "tau"
MASSES = (*NEUTRINOS, *(name for name, (usual, _) in SYNONYMS.items() if usual in NEUTRINOS))


def unread_parameters(
    unread: Mapping[Key, SampledParameter],
    words: Mapping[str, list[str]],
    *,
    projected: bool,
    certain: bool = True,
) -> Iterator[str]:
    """Warnings of the `unread` parameters, one for each section and piece of advice.

    Those with no advice are left out if catcl_theory names them itself, as it does in its own
    sections if it has `projected` the spectra, or if it is not `certain` that no module reads them.
    """
    reported = words.keys() - {COSMOLOGY, HALO_MODEL} if projected else set()
    groups: dict[tuple[str, str | None], list[str]] = {}
    for key, item in unread.items():
        hint = advice(key, words)
        if (hint or (certain and key[0] not in reported)) and (key != TAU or item.is_varied()):
            groups.setdefault((key[0], hint), []).append(key[1])
    for (section, hint), names in groups.items():
        cause = f"no module reads {'it' if len(names) == 1 else 'them'}"
        yield f"[{section}] {', '.join(names)}: {cause}" + (f"; {hint}" if hint else "")


def cosmology_warnings(
    options: CosmologyOptions, section: str, parameters: Parameters, *, alone: bool
) -> Iterator[str]:
    """Warnings of options and values with no effect. `alone` says that no other module runs."""
    method = options.method
    ranges = {key[1]: p.limits for key, p in parameters.items.items() if key in COSMOLOGY_KEYS}
    yield from (f"[{COSMOLOGY}] {message}" for message in ignored_by_method(ranges, method))
    if method.transfer_function != "boltzmann_camb" and method.camb_k_max != Method.camb_k_max:
        yield f"[{section}] camb_k_max has no effect without transfer_function = boltzmann_camb"
    if method.mass_split and not any(ranges.get(key, (0, 0))[1] for key in MASSES) and alone:
        yield f"[{section}] mass_split has no effect while mnu is 0 or absent"
    if method.matter_power_spectrum == "linear" and A_MOD in parameters.items:
        yield "[{}] {} has no effect with matter_power_spectrum = linear".format(*A_MOD)
    if "omega_b" in ranges and 0.018 < min(ranges["omega_b"]) <= max(ranges["omega_b"]) < 0.027:
        yield (
            f"[{COSMOLOGY}] omega_b is Omega_b, about 0.05, and not Omega_b h^2 as in CLASS; "
            "did you mean ombh2?"
        )


def stray_priors(priors: Collection[Key], parameters: Parameters) -> Iterator[str]:
    """Warnings of priors on no parameter that seem meant for a varied one which has none.

    Other spare priors are usual, since analyses share their priors files.
    """
    without = [key for key in parameters.varied if key not in priors]
    for section, name in (key for key in priors if key not in parameters.items):
        digits = re.findall("[0-9]+", name)
        for other, meant in without:
            same_bin = re.findall("[0-9]+", meant) == digits or other == COSMOLOGY
            if (other == section and same_bin and nearest(name, [meant])) or (
                meant == name and nearest(section, [other], 0.6)
            ):
                yield (
                    f"the prior on [{section}] {name} is not applied, as the values file has no "
                    f"such parameter; did you mean [{other}] {meant}?"
                )
                break
