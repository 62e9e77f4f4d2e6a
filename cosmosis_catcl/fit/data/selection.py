"""The points that a fit leaves out of its own accord, after the typed cuts.

Those are the pairs of kinds that have no model, the auto-spectra of maps whose noise has none, the
points whose covariance is unreliable, and the small scales on which the model does not hold.
See "Cuts" in docs/theory.md.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...config.block_layout import HALO_MODEL
from ...config.options import Section
from ...config.theory_options import TheoryOptions
from ...errors import CatclError, warn
from ...sacc_io.dataset import DataSet
from ...sacc_io.layout import block_label
from ...theory.contamination import NONLINEAR_GROWTH
from ...theory.models import Key, Model, noise
from ...theory.models.base import FEEDBACK, GAS_PROFILE, ONE_LOOP_BIAS, SOURCE_CLUSTERING
from ...theory.parameters import HALO_NAMES, Method
from ...theory.points import KeptPoints
from ...theory.tracers import MAP_OPTIONS, Physics, Tracer, TracerKind
from ..parameters import Parameters
from .cuts import NO_POINT
from .precision import Errors, first_multipoles_dropped


@dataclass(frozen=True, eq=False)
class Setting:
    """What the choice of a data set's points takes from the rest of the fit.

    Attributes:
        parameters: The values file. Only the names in it count.
        like: The options of the catcl_like that fits these points, if any does.
        method: That of catcl_cosmology; None if another module computes P(k).
    """

    parameters: Parameters = field(default_factory=lambda: Parameters([]))
    like: Section | None = None
    method: Method | None = None

    def keys(self, suffix: str) -> set[Key]:
        """The parameters that the data set with this `suffix` reads, under their usual sections."""
        end, typed = f"_{suffix}", self.parameters
        return {
            (section.removesuffix(end) if suffix else section, name)
            for section, name in typed.start
            if section == HALO_MODEL or not suffix or section + end not in typed.sections
        }

    def described(self, models: Iterable[type[Model]], suffix: str) -> set[str]:
        """The effects on small scales that its cosmology and those `models` describe."""
        keys = self.keys(suffix)
        effects = {
            effect
            for model in models
            if model.mandatory or any(p.matches(key) for p in model.parameters for key in keys)
            for effect in model.describes
        }
        if self.method is None or self.method.matter_power_spectrum != "linear":
            effects.add(NONLINEAR_GROWTH)
        if any((HALO_MODEL, name) in keys for name in HALO_NAMES):
            effects.add(FEEDBACK)
        return effects

    @property
    def k_max(self) -> float:
        """The wavenumber in 1 / Mpc beyond which the matter spectrum is only a power law."""
        method = self.method
        by_camb = method is not None and method.transfer_function == "boltzmann_camb"
        return method.camb_k_max if method is not None and by_camb else np.inf


def without_unmodelled(
    kept: Sequence[KeptPoints],
    kinds: Mapping[str, str],
    known: Mapping[str, TracerKind],
    from_block: Collection[frozenset[str]],
) -> tuple[list[KeptPoints], list[str]]:
    """`kept`, less the pairs whose two kinds have no model together, and any line for the log."""
    pairs = dict.fromkeys(
        (a, b)
        for a, b in (part.stored.pair for part in kept if part.points.size)
        if {kinds[a], kinds[b]} <= known.keys()
        and not known[kinds[a]].pairs_with(known[kinds[b]])
        and frozenset((a, b)) not in from_block
    )
    if not pairs:
        return list(kept), []
    limited = {kinds[name]: known[kinds[name]].partners for pair in pairs for name in pair}
    rules = (f"{kind} only with {' or '.join(own)}" for kind, own in limited.items() if own)
    listed = " ".join(map(":".join, pairs))
    line = f"Left out: {listed}. There is a model of {', and of '.join(rules)}."
    left = _below(kept, dict.fromkeys(map(frozenset, pairs), -np.inf))
    if not any(part.points.size for part in left):
        raise CatclError(f"no point is left. {line}")
    return left, [line]


def without_noisy_maps(
    kept: Sequence[KeptPoints],
    data: DataSet,
    kinds: Mapping[str, str],
    keys: Collection[Key],
    from_block: Collection[frozenset[str]],
) -> tuple[list[KeptPoints], list[str]]:
    """`kept`, less the auto-spectra that hold a map's noise, and a line on each for the log."""
    fields = data.record.get("fields", {})
    noisy = {
        name: f"[{noise.SECTION}] {name.lower()}"
        for name, other in (part.stored.pair for part in kept if part.points.size)
        if name == other
        and (data.tracers[name].kind == "map" or kinds[name] in MAP_OPTIONS)
        and not fields.get(name, {}).get("noise_removed")
        and (noise.SECTION, name.lower()) not in keys
        and frozenset({name}) not in from_block
    }
    lines = [
        f"{name}:{name} is left out, as it holds the map's noise. To fit it, give {key} in the "
        "values file; 0 says that it has none."
        for name, key in noisy.items()
    ]
    left = _below(kept, {frozenset({name}): -np.inf for name in noisy})
    if not any(part.points.size for part in left):
        raise CatclError(f"no point is left. {' '.join(lines)}")
    return left, lines


def with_reliable_errors(
    kept: Sequence[KeptPoints], data: DataSet
) -> tuple[list[KeptPoints], list[str]]:
    """`kept`, less the points whose covariance the measurement found unreliable, and any line."""
    fields, left, dropped = data.record.get("fields", {}), [], []
    for part in kept:
        block, bad = part.stored, np.ones(part.points.size, bool)
        for name, mode in zip(block.pair, block.component, strict=True):
            bad &= np.isin(part.ell, fields.get(name, {}).get("unreliable_ell", {}).get(mode, []))
        left.append(KeptPoints(block, part.points[~bad]))
        if bad.any():
            label = block_label(block.data_type, block.pair)
            dropped.append(f"{bad.sum()} of {label} from l = {part.ell[bad][0]:.0f}")
    if not dropped:
        return left, []
    line = (
        f"Points left out, as power that leaks through the mask makes their covariance unreliable: "
        f"{'; '.join(dropped)}. With covariance_mocks or covariance_file they are kept."
    )
    if not any(part.points.size for part in left):
        raise CatclError(f"no point is left. {line}")
    return left, [line]


def _below(kept: Sequence[KeptPoints], limits: Mapping[frozenset[str], float]) -> list[KeptPoints]:
    return [
        KeptPoints(p.stored, p.points[p.ell < limits.get(frozenset(p.stored.pair), np.inf)])
        for p in kept
    ]


def within_model(
    kept: Sequence[KeptPoints],
    projected: Sequence[KeptPoints],
    tracers: Sequence[Tracer],
    options: TheoryOptions,
    errors: Errors,
    described: Collection[str],
    k_max: float,
) -> tuple[list[KeptPoints], list[str]]:
    """`kept`, less the points on which the model does not hold, and the same cuts as ini lines.

    Only the parts `projected` by us can be judged, and only if the file has their n(z).
    """
    known = {tracer.name for tracer in tracers}
    judged = [part for part in projected if known.issuperset(part.stored.pair)]
    if unknown := sorted({name for part in projected for name in part.stored.pair} - known):
        warn(
            f"scale_cuts: the SACC file has no n(z) of {', '.join(unknown)}, so only the typed "
            "cuts apply to their spectra; add the n(z) to the file, or set scale_cuts = typed"
        )
    lines = []
    if len(projected) < sum(part.points.size > 0 for part in kept):
        lines.append("Only the typed cuts apply to the spectra that other modules compute.")
    if not judged:
        return list(kept), lines
    physics = Physics(proper_motion_distance=options.proper_motion_distance)
    limits = first_multipoles_dropped(judged, tracers, physics, errors, described, k_max)
    left = _below(kept, limits)
    if not limits:
        return left, [*lines, "The model holds on all these points."]

    cut = {t.kind for t in tracers for pair in limits if t.name in pair}
    galaxies, moving = "clustering" in cut, cut <= {"radial_velocity", "radial_momentum", "ksz"}
    cures = {
        "a non-linear matter_power_spectrum": NONLINEAR_GROWTH not in described,
        f"[{HALO_MODEL}] logt_agn": FEEDBACK not in described and not moving,
        "[velocity_sources]": "radial_velocity" in cut and SOURCE_CLUSTERING not in described,
        "[ksz] k_cut": "ksz" in cut and GAS_PROFILE not in described,
        "[nonlinear_bias]": galaxies and ONE_LOOP_BIAS not in described,
        "a higher camb_k_max": FEEDBACK in described and not galaxies and k_max < np.inf,
    }
    cure = " or ".join(text for text, helps in cures.items() if helps)
    more = f" With {cure} it would hold on more." if cure else ""
    before, after = (sum(part.points.size for part in parts) for parts in (kept, left))
    if not after:
        raise CatclError(
            f"scale_cuts: the errors are so small that the model holds on none of the {before} "
            f"points, which start at l = {min(part.ell.min() for part in judged):g}.{more} "
            "Check the covariance, or set scale_cuts = typed to fit them regardless"
        )
    lines += [
        f"The model does not hold on {before - after} points, which are left out.{more}",
        "These lines give the same cuts:",
        "scale_cuts = typed",
    ]
    return left, lines + [_range_line(pair, limits[pair], kept, options) for pair in limits]


def _range_line(
    pair: frozenset[str], limit: float, kept: Sequence[KeptPoints], options: TheoryOptions
) -> str:
    """The line that keeps the points of `pair` below `limit`. It replaces any that was typed."""
    parts = [part for part in kept if frozenset(part.stored.pair) == pair]
    names = ["_".join(parts[0].stored.pair[::step]) for step in (1, -1)]
    name = next((name for name in names if name.lower() in options.ell_range_), names[0])
    ell = np.concatenate([part.ell[part.ell < limit] for part in parts])
    low, high = NO_POINT
    if ell.size:
        low = options.ell_range_.get(name.lower(), options.ell_range or (0, np.inf))[0]
        rounded = max(np.ceil(ell.max()), 1)
        high = rounded if rounded < limit else (ell.max() + limit) / 2
    return f"ell_range_{name} = {low:.12g} {high:.12g}"
