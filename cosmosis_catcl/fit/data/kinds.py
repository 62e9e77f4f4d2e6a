"""Tells the kind and the bin number of each field of a file, and whether it has a model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from ...config.options import choice
from ...config.theory_options import TheoryOptions
from ...errors import CatclError, error_context, warn
from ...estimator.results import Pair
from ...sacc_io.dataset import DataSet
from ...tables.names import suggest
from ...theory.tracers import (
    MAP_OPTIONS,
    TRACER_KINDS,
    Tracer,
    TracerKind,
    bin_numbers,
    number_tracers,
)

#: The spin of each of our kinds that has one.
SPINS = {"shear": 2, "proper_motion": 1}


def tracers_of(
    data: DataSet, options: TheoryOptions, known: Mapping[str, TracerKind]
) -> tuple[dict[str, str], list[Tracer]]:
    """The kind of each field of a file, in the file's order, and a Tracer for each with a model."""
    order = map(str, [*data.record.get("fields", ()), *data.contents.tracers])
    kinds = {name: data.tracers[name].kind for name in order if name in data.tracers}
    _require_same_numbers(data, kinds)
    _warn_of_removed_bins(data, kinds)
    psf_fields = options.psf_fields
    for name, kind in options.kinds or ():
        with error_context("kinds"):
            kinds[name] = _typed_kind(data, name, kind, known)
    kinds |= _named_maps(data, options)
    if "ksz" in kinds.values():
        radial = [n for n in kinds if kinds[n] == "momentum" and not data.tracers[n].spin]
        kinds |= dict.fromkeys(radial, "radial_momentum")
    for name in psf_fields:
        if name not in data.tracers or data.tracers[name].spin != 2:
            listed = ", ".join(n for n, tracer in data.tracers.items() if tracer.spin == 2)
            raise CatclError(f"psf_fields: {name} is none of the file's spin-2 fields: {listed}")
        if [other.lower() for other in psf_fields].count(name.lower()) > 1:
            raise CatclError(f"psf_fields: {name} is listed twice")
        kinds[name] = "psf"  # Stars that were measured as shear do not count among its bins.
    # A tracer without points counts among the bins, but its n(z) may well be a placeholder.
    nz = {name: data.tracers[name].nz for block in data.blocks for name in block.pair}
    with error_context(str(data.path)):
        fields = ((name, kind, nz.get(name)) for name, kind in kinds.items())
        tracers = number_tracers(fields, known)
    _require_blinded(data, kinds)
    m = {name: field.get("published_m") for name, field in data.record.get("fields", {}).items()}
    return kinds, [replace(tracer, published_m=m.get(tracer.name)) for tracer in tracers]


def _named_maps(data: DataSet, options: TheoryOptions) -> dict[str, str]:
    """The kind of each map that `cmb_lensing`, `tsz` or `ksz` names."""
    found: dict[str, str] = {}
    for kind, option in MAP_OPTIONS.items():
        for name in getattr(options, option):
            tracer = data.tracers.get(name)
            unstated = tracer is not None and tracer.quantity == "generic" and not data.record
            if (
                tracer is None
                or tracer.spin
                or not (unstated or tracer.kind in ("map", "unknown", kind))
            ):
                raise CatclError(f"{option}: {data.path} has no scalar map called {name}")
            if found.setdefault(name, kind) != kind:
                raise CatclError(f"{option}: {name} is also in {MAP_OPTIONS[found[name]]}")
    return found


def _require_blinded(data: DataSet, kinds: Mapping[str, str]) -> None:
    """Refuse to fit a field that the blinding of its file left unshifted."""
    blinding = data.file_record.provenance.get("blinding", {}) if data.file_record else {}
    for name, kind in kinds.items() if blinding else ():
        measured_as = data.former_names.get(name, name)
        if blinding["scheme"]["kinds"].get(measured_as) == kind:
            continue
        if kind == "ksz":
            raise CatclError(
                f"ksz: {data.path} is blinded, but the kSZ signal is never shifted, so a fit would "
                f"show the true cosmology. Take {name} out of ksz until you unblind"
            )
        if option := MAP_OPTIONS.get(kind):
            raise CatclError(
                f"{option}: {data.path} is blinded, but its map {name} was left unshifted, so a "
                f"fit would show the true cosmology. Name it in the blinding section's {option}, "
                "and measure again"
            )
        if kind == "radial_velocity" != data.tracers[name].kind:
            raise CatclError(
                f"kinds: {data.path} is blinded, but {name} was left unshifted, so a fit would "
                "show the true cosmology. Measure it with kind = radial_velocity"
            )


def _typed_kind(data: DataSet, name: str, kind: str, known: Mapping[str, TracerKind]) -> str:
    if name not in data.tracers:
        raise CatclError(f"{data.path} has no tracer {name}; {suggest(name, data.tracers)}")
    kind, spin = choice(*known).parse(kind), data.tracers[name].spin
    # Another program's data types tell only whether a tracer has a spin.
    fits = spin == SPINS.get(kind, 0) or (not data.record and spin > 0 and kind in SPINS)
    has_points = any(name in block.pair for block in data.blocks)
    if kind in TRACER_KINDS and has_points and not fits:
        raise CatclError(f"{name} has spin {spin} in {data.path}, so it cannot be {kind}")
    return kind


def _require_same_numbers(data: DataSet, kinds: dict[str, str]) -> None:
    """Refuse new names of tracers that would hand one bin's parameters to another."""
    former = {name: data.former_names.get(name, name) for name in kinds}
    now = bin_numbers(kinds)
    before = bin_numbers({former[name]: kind for name, kind in kinds.items()})
    for name in kinds:
        if now[name] != before[former[name]]:
            raise CatclError(
                f"{data.path}: since its tracers were renamed, {name} would be bin {now[name]}, "
                f"but it was measured as {former[name]}, bin {before[former[name]]}; end the new "
                "names in numbers that keep the order"
            )


def _warn_of_removed_bins(data: DataSet, kinds: dict[str, str]) -> None:
    """Bins are counted among the tracers that remain, so a removal renumbers the later ones."""
    measured = {name: field["kind"] for name, field in data.record.get("fields", {}).items()}
    now, before = bin_numbers(kinds), bin_numbers(measured)
    if measured.keys() - kinds.keys() and (
        moved := [name for name in kinds if before.get(name, now[name]) != now[name]]
    ):
        changes = ", ".join(f"{name} is bin {now[name]} and not {before[name]}" for name in moved)
        warn(
            f"{data.path}: since tracers were removed from it, {changes}, and takes that bin's "
            "parameters. To keep the numbers, use the original file with `exclude`"
        )


def require_models(
    pairs: Collection[Pair],
    kinds: Mapping[str, str],
    tracers: Sequence[Tracer],
    known: Collection[str],
    advice: str,
) -> None:
    """Refuse `pairs` if one of their fields has no model. In `advice`, {0} is the field's name."""
    modelled = {tracer.name for tracer in tracers}
    for pair in pairs:
        for name in pair:
            if name not in modelled:
                lacks, more = "n(z)" if kinds[name] in known else "model", ""
                if kinds[name] == "unknown":
                    more = (
                        ". Its quantity and data types do not tell whether it is shear or "
                        f"clustering: say so with kinds = {name}:shear or {name}:clustering, or "
                        "set its SACC quantity to galaxy_shear or galaxy_density"
                    )
                raise CatclError(
                    f"{name}, of kind {kinds[name]}, has no {lacks}, so {':'.join(pair)} cannot be "
                    f"predicted; {advice.format(name, *pair)}{more}"
                )
