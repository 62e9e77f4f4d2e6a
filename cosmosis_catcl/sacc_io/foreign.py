"""Interprets another program's SACC file: the kinds and spins of its tracers, and its windows."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..errors import CatclError
from ..estimator.results import Pair

UNKNOWN = "unknown"
#: The kind and spin of each of SACC's quantities that we can tell apart.
QUANTITIES = {
    "galaxy_shear": ("shear", 2),
    "galaxy_density": ("clustering", 0),
    "cmb_convergence": ("cmb_convergence", 0),
    "cmb_polarization": (UNKNOWN, 2),
}
#: How the names of n(z) tracers usually begin.
NAMES = {"galaxy_shear": ("source", "src", "shear", "wl"), "galaxy_density": ("lens", "gc")}


def parse_data_type(data_type: str) -> tuple[str, tuple[str, ...]] | None:
    """The component of a harmonic data type and its two quantities, if it names them.

    ``galaxy_shearDensity_cl_e`` gives ``E0`` with ``galaxy_shear`` and ``galaxy_density``.
    """
    if generic := re.fullmatch("cl_([0eb]{2})", data_type):
        return generic[1].upper(), ()
    named = re.fullmatch("([a-zA-Z]+)_([a-zA-Z]+)_cl(?:_([eb]{1,2}))?", data_type)
    if not named:
        return None
    sources, properties = (re.findall(".[a-z]*", words) for words in named.group(1, 2))
    quantities = tuple(f"{sources[end]}_{properties[end]}".lower() for end in (0, -1))
    spinning = [QUANTITIES.get(quantity, (UNKNOWN, 0))[1] > 0 for quantity in quantities]
    letters = list((named[3] or "").upper())
    if len(letters) != sum(spinning):
        return None
    return "".join(letters.pop(0) if spin else "0" for spin in spinning), quantities


def infer_kinds(
    tracers: Mapping[str, Any], spectra: Iterable[tuple[str, Pair]]
) -> dict[str, tuple[str, int]]:
    """The kind and spin of each tracer, given the data type and pair of each spectrum.

    Programs disagree on the order of tracers in a cross-spectrum, so that order counts last: after
    data types that treat both tracers alike, the tracer's quantity, and its name.
    """
    parsed = [(pair, *found) for name, pair in spectra if (found := parse_data_type(name))]
    quantity: dict[str, str] = {}
    spin = {name: int(tracer.spin) for name, tracer in tracers.items() if hasattr(tracer, "spin")}
    for pair, component, quantities in parsed:
        if len(set(quantities)) == 1:
            quantity |= dict.fromkeys(pair, quantities[0])
        if component.count("0") != 1:
            spin = dict.fromkeys(pair, 0 if component == "00" else 2) | spin
    for name, tracer in tracers.items():
        if tracer.quantity != "generic":
            quantity.setdefault(name, str(tracer.quantity))
        for guess, starts in NAMES.items():
            fits = spin.get(name, QUANTITIES[guess][1]) == QUANTITIES[guess][1]
            if fits and hasattr(tracer, "nz") and name.lower().startswith(starts):
                quantity.setdefault(name, guess)
    for pair, _, quantities in parsed:
        swapped = any(quantity.get(n) == q for n, q in zip(pair, quantities[::-1], strict=False))
        quantity = dict(zip(pair[:: -1 if swapped else 1], quantities, strict=False)) | quantity
    spin = {name: QUANTITIES[q][1] for name, q in quantity.items() if q in QUANTITIES} | spin
    for pair, component, _ in parsed:
        spins = [0 if letter == "0" else 2 for letter in component]
        swapped = any(spin.get(name, s) != s for name, s in zip(pair, spins, strict=True))
        spin = dict(zip(pair[:: -1 if swapped else 1], spins, strict=True)) | spin
    return {
        name: (QUANTITIES.get(quantity.get(name, ""), (UNKNOWN,))[0], spin.get(name, 0))
        for name in tracers
    }


def dense_windows(tags: Sequence[Mapping[str, Any]]) -> FloatArray | None:
    """The windows of some points as weights at l = 0, 1, 2, ...; None if they have none.

    Tabulated weights are taken as they are. One between two multipoles is shared between them.
    """
    if all(point.get("window") is None for point in tags):
        return None
    tables = [_tabulate(point) for point in tags]
    if not all(np.all(ell >= 0) and np.isfinite([ell, weight]).all() for ell, weight in tables):
        raise CatclError("its windows must be finite, at multipoles from 0")
    size = int(np.ceil(max(ell.max() for ell, _ in tables))) + 1
    dense = np.zeros((len(tables), size + 1))
    for row, (ell, weight) in zip(dense, tables, strict=True):
        below = ell.astype(int)
        np.add.at(row, below, weight * (below + 1 - ell))
        np.add.at(row, below + 1, weight * (ell - below))
    return dense[:, :size]


def _tabulate(tags: Mapping[str, Any]) -> tuple[FloatArray, FloatArray]:
    """The multipoles and weights of one point's window."""
    window: Any = tags.get("window")
    if hasattr(window, "weight"):
        weights = window.weight.reshape(len(window.values), -1)
        if "window_ind" not in tags and weights.shape[1] > 1:
            raise CatclError("a point does not say which of its bandpower windows is its own")
        return window.values.astype(float), weights[:, tags.get("window_ind", 0)].astype(float)
    if not hasattr(window, "type_name"):
        raise CatclError("some of its points have lost their windows")
    ell = np.arange(np.ceil(window.min), np.ceil(window.max))
    if not len(ell):
        raise CatclError(f"its window from {window.min} to {window.max} holds no multipole")
    weights = 1 / np.maximum(ell, 1) if window.type_name == "LogTopHat" else np.ones(len(ell))
    return ell, weights / weights.sum()
