"""Scale cuts and the choice of spectra: selects the points of a file that enter a fit.

A cut in wavenumber keeps l + 1/2 <= k_max chi, with chi the comoving distance to a clustering
field's mean redshift. See "Cuts" in docs/theory.md.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import quad

from ...config.theory_options import Range
from ...errors import CatclError
from ...estimator.results import Pair
from ...theory.points import KeptPoints, StoredSpectrum
from ...theory.tracers import Tracer
from ...theory.universe import HUBBLE_DISTANCE

#: The flat cosmology in which k_max becomes a multipole. A cut must not move during a chain.
CUT_OMEGA_M, CUT_H = 0.3, 0.7
#: The range that leaves a pair out.
NO_POINT: Range = 0, 0


@dataclass(frozen=True)
class TypedCuts:
    """The ini options of the same names. `pair_ranges` maps ``a_b`` to ``ell_range_A_B``."""

    data_types: Sequence[str] | None = None
    pairs: Sequence[Pair] | None = None
    exclude: Sequence[str] = ()
    ell_range: Range | None = None
    pair_ranges: Mapping[str, Range] = field(default_factory=dict)
    k_max: float | None = None


def pair_named(suffix: str, pairs: Iterable[Pair], option: str) -> Pair:
    """Find the pair that an option's ``a_b`` suffix names, with its fields in that order."""
    known = dict.fromkeys(pairs)
    found = [p for pair in known for p in (pair, pair[::-1]) if "_".join(p).lower() == suffix]
    if not found:
        listed = " ".join(":".join(pair) for pair in known)
        raise CatclError(f"{option}{suffix}: matches none of the pairs kept, which are {listed}")
    if len({frozenset(pair) for pair in found}) > 1:
        raise CatclError(f"{option}{suffix}: can be read as more than one pair; rename a field")
    return found[0]


def _require_present(option: str, asked: Iterable[str], present: Iterable[str], among: str) -> None:
    known = dict.fromkeys(present)
    for name in asked:
        if name not in known:
            raise CatclError(f"{option}: {name} matches none of {among}: {' '.join(known)}")


def _select_spectra(spectra: Sequence[StoredSpectrum], cuts: TypedCuts) -> list[StoredSpectrum]:
    """The spectra that remain after `exclude`, `data_types` and `pairs`."""
    if not spectra:
        raise CatclError("sacc_file: it holds no angular power spectra")
    _require_present(
        "exclude", cuts.exclude, (n for s in spectra for n in s.pair), "the file's fields"
    )
    chosen = [s for s in spectra if not set(s.pair) & set(cuts.exclude)]
    if cuts.data_types is None:
        chosen = [s for s in chosen if "B" not in s.component]
    else:
        _require_present(
            "data_types", cuts.data_types, (s.data_type for s in chosen), "the data types"
        )
        chosen = [s for s in chosen if s.data_type in cuts.data_types]
    if cuts.pairs is not None:
        wanted = {frozenset(pair): ":".join(pair) for pair in cuts.pairs}
        present = (wanted.get(frozenset(s.pair), ":".join(s.pair)) for s in chosen)
        _require_present("pairs", wanted.values(), present, "the pairs with the data types kept")
        chosen = [s for s in chosen if frozenset(s.pair) in wanted]
        types = (s.data_type for s in chosen)
        _require_present(
            "data_types", cuts.data_types or (), types, "the data types of the pairs kept"
        )
    if not chosen:
        raise CatclError("no E-mode or scalar spectrum is left; see exclude and data_types")
    return chosen


def _highest_multipole(tracer: Tracer, k_max: float) -> float:
    """The l at which `k_max` projects from the mean redshift of a tracer."""
    assert tracer.distribution is not None

    def dchi_dz(z: float) -> float:
        return HUBBLE_DISTANCE / CUT_H / np.sqrt(CUT_OMEGA_M * ((1 + z) ** 3 - 1) + 1)

    return k_max * quad(dchi_dz, 0, tracer.distribution.mean)[0] - 0.5


def apply_cuts(
    spectra: Sequence[StoredSpectrum], tracers: Sequence[Tracer], cuts: TypedCuts
) -> list[KeptPoints]:
    """The points that pass every cut. A cut that matches nothing is a CatclError."""
    chosen = _select_spectra(spectra, cuts)
    ranges: dict[frozenset[str], tuple[str, Range]] = {}
    for suffix, bounds in cuts.pair_ranges.items():
        pair = frozenset(pair_named(suffix, (s.pair for s in chosen), "ell_range_"))
        if pair in ranges:
            raise CatclError(f"ell_range_{suffix}: ell_range_{ranges[pair][0]} is the same pair")
        ranges[pair] = suffix, bounds
    max_ell = {}
    if cuts.k_max is not None:
        lenses = [tracer for tracer in tracers if tracer.kind == "clustering"]
        max_ell = {tracer.name: _highest_multipole(tracer, cuts.k_max) for tracer in lenses}
        if not any(name in max_ell for s in chosen for name in s.pair):
            raise CatclError(
                "k_max: it acts on clustering fields with an n(z), and none is kept; use ell_range"
            )
    kept = []
    for stored in chosen:
        suffix, (low, high) = ranges.get(
            frozenset(stored.pair), ("", cuts.ell_range or (0, np.inf))
        )
        inside = (stored.ell >= low) & (stored.ell <= high)
        if suffix and (low, high) == NO_POINT:
            inside[:] = False
        elif suffix and not inside.any():
            raise CatclError(
                f"ell_range_{suffix}: no point has {low:g} <= l <= {high:g}; they run from "
                f"{stored.ell.min():g} to {stored.ell.max():g}. To drop a pair, give 0 0"
            )
        inside &= stored.ell <= min(max_ell.get(name, np.inf) for name in stored.pair)
        kept.append(KeptPoints(stored, np.flatnonzero(inside)))
    if not any(part.points.size for part in kept):
        options = [name for name in ("ell_range", "k_max") if getattr(cuts, name) is not None]
        ell = np.concatenate([stored.ell for stored in chosen])
        raise CatclError(
            f"{' and '.join(options or ['ell_range_A_B'])}: no point is left; they run from "
            f"l = {ell.min():g} to {ell.max():g}"
        )
    return kept


def describe(kept: Sequence[KeptPoints]) -> list[str]:
    """One line for each data type, with the number and the range in l of the points kept."""
    types, lines = dict.fromkeys(part.stored.data_type for part in kept), []
    for name in types:
        parts = [part for part in kept if part.stored.data_type == name]
        ell, total = np.concatenate([p.ell for p in parts]), sum(p.stored.ell.size for p in parts)
        pairs = [":".join(part.stored.pair) for part in parts if part.points.size]
        line = f"  {name:<{max(map(len, types))}}  {ell.size} of {total}"
        if ell.size:
            line += f", l = {ell.min():g} to {ell.max():g}, in "
            line += " ".join(pairs) if len(pairs) <= 3 else f"{len(pairs)} spectra"
        lines.append(line + ("" if all(p.stored.windows for p in parts) else ", no windows"))
    return lines
