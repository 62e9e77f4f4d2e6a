"""Tells which cosmological parameters a method of computing P(k) leaves out."""

from collections.abc import Collection, Iterator, Mapping

from .canonical_form import DEFAULTS, NEUTRINOS, Method, usual_name
from .neutrinos import HIERARCHIES


def ignored_by_method(
    ranges: Mapping[str, tuple[float, float]], method: Method, *, by_pyccl: bool = False
) -> Iterator[str]:
    """Warnings of the parameters, given by their `ranges`, that `method` ignores.

    A parameter that is fixed at the value which the method assumes is not named. If CAMB is run
    `by_pyccl`, it cannot be told the helium fraction.
    """

    def differing(usual: Collection[str], assumed: float, margin: float = 0) -> list[str]:
        return [
            name
            for name, ends in ranges.items()
            if usual_name(name) in usual and any(abs(end - assumed) > margin for end in ends)
        ]

    transfer, massive = method.transfer_function, differing(NEUTRINOS, 0)
    neutrinos = massive + differing(["nnu"], DEFAULTS["nnu"], 0.01)
    if neutrinos and not transfer.startswith("boltzmann"):
        yield (
            f"{', '.join(neutrinos)}: transfer_function = {transfer} ignores the effect of "
            "neutrinos on the shape of the linear P(k); use boltzmann_camb"
        )
    if differing(["yhe"], 0.245, 0.002) and (by_pyccl or transfer != "boltzmann_camb"):
        yield "yhe: P(k) ignores it, except in catcl_cosmology with boltzmann_camb"
    count = ["num_massive_neutrinos"]
    if massive and differing(count, 3) and method.mass_split in HIERARCHIES:
        yield (
            f"{count[0]}: it is ignored, as mass_split = {method.mass_split} shares the mass among "
            "three neutrinos"
        )
    if not massive and differing(count, 0):
        yield f"{count[0]}: it has no effect while mnu is 0 or absent"
