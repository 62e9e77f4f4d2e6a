"""Reading a job's catalogs and maps, each once, into the estimator's fields."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..catalogs.frames import frame_rotation
from ..catalogs.maps import read_map
from ..catalogs.stream import read_sources
from ..catalogs.summary import Summary, summarize
from ..catalogs.tally import Tally
from ..errors import CatclError, blame
from ..estimator.fields import Field
from ..estimator.pixels import map_catalog
from ..estimator.resources import Team
from ..estimator.sources import Catalog, Sources
from ..sphere.points import rotate, rotate_values
from ..sphere.skymap import SkyMap
from ..store.fingerprint import fingerprint
from ..store.spool import Spool
from .display import Display
from .inputs import Inputs
from .memory import MemoryPlan
from .preflight import CatalogRequest, FieldInputs, MapRequest, Preflight

#: Sets the ids of randoms apart from those of sources, since both often count from 1.
RANDOM_IDS = np.uint64(0x9E3779B97F4A7C15)
#: Gives a map that has been read, turned into a frame.
Atlas = Callable[[MapRequest, str], SkyMap]


@dataclass(frozen=True)
class Loaded:
    """Fields that are ready to measure. `summaries` has each field's sources, then its randoms."""

    fields: Mapping[str, Field]
    summaries: Mapping[str, list[Summary]]
    nz: Mapping[str, tuple[FloatArray, FloatArray]]

    @property
    def warnings(self) -> list[str]:
        summaries = (summary for own in self.summaries.values() for summary in own)
        return list(dict.fromkeys(text for summary in summaries for text in summary.warnings))


def load(
    checked: Preflight,
    inputs: Inputs,
    plan: MemoryPlan,
    scratch: Path,
    team: Team,
    display: Display,
) -> Loaded:
    """Every rank reads the maps and its share of the rows."""
    skies = {}
    for request in sorted(checked.maps, key=lambda request: request.where):
        with blame(request.where):
            file = read_map(
                request.path,
                components=request.components,
                columns=request.columns,
                ordering=request.ordering,
            )
        skies[request] = file.sky
        display.say(*(f"{request.where}: {note}" for note in file.notes))

    def atlas(request: MapRequest, frame: str) -> SkyMap:
        return replace(skies[request], rotation=frame_rotation(request.frame, frame))

    spool = Spool(len(checked.plans), plan.spool, scratch / f"sources-{team.rank}")
    summaries = _read(checked, plan.read_rows, spool, atlas, team, display)
    segments = team.gather(spool.segments)
    del segments[team.rank]
    catalogs = {}
    for index, (wanted, summary) in enumerate(summaries.items()):
        catalogs[wanted] = spool.catalog(
            index,
            [segment for theirs in segments for segment in theirs[index]],
            partial(_finish, summary, wanted, frame_rotation(wanted.frame, checked.frame)),
            fingerprint([_content(wanted, inputs), checked.frame]),
            checked.plans[wanted].tables,
        )
    fields, by_field, nz = {}, {}, {}
    for one in checked.fields:
        name = one.request.name
        with blame(f"[{name}]"):
            fields[name] = _field(one, catalogs, checked.frame, atlas, inputs)
        by_field[name] = [summaries[wanted] for wanted in one.catalogs]
        if distribution := one.nz or (by_field[name] and by_field[name][0].nz):
            nz[name] = distribution
    return Loaded(fields, by_field, nz)


def _read(
    checked: Preflight, chunk_rows: int, spool: Spool, atlas: Atlas, team: Team, display: Display
) -> dict[CatalogRequest, Summary]:
    requests, plans = list(checked.plans), list(checked.plans.values())
    if not plans:
        return {}
    tallies = [Tally() for _ in plans]
    blank: Counter[tuple[int, Path]] = Counter()
    with display.meter("Reading catalogs", checked.rows // team.size) as advance:
        for chunk in read_sources(plans, rank=team.rank, size=team.size, chunk_rows=chunk_rows):
            sources, missed = _with_maps(chunk.sources, requests[chunk.index], atlas)
            blank.update({(chunk.index, path): count for path, count in missed.items()})
            tallies[chunk.index] += chunk.tally
            spool.add(chunk.index, sources)
            advance(chunk.tally.read)
    totals = [sum(parts, Tally()) for parts in zip(*team.gather(tallies), strict=True)]
    summaries = list(map(summarize, plans, totals))
    for (index, path), count in sum(team.gather(blank), Counter()).items():
        spec = requests[index].spec
        raise CatclError(
            f"[{spec.section}] templates: {path} has no value at {count} of "
            f"{summaries[index].count} {'randoms' if spec.randoms else 'sources'}; check its "
            "frame and ordering, or cut them with select"
        )
    return dict(zip(requests, summaries, strict=True))


def _with_maps(
    sources: Sources, request: CatalogRequest, atlas: Atlas
) -> tuple[Sources, dict[Path, int]]:
    """The sources with all their templates, and how many of them each map has no value for."""
    if not any(request.templates):
        return sources, {}
    columns = iter(() if sources.templates is None else sources.templates)
    templates, missed = [], {}
    for sky in request.templates:
        if sky is None:
            templates.append(next(columns))
        else:
            templates.append(atlas(sky, request.frame).at(sources.loc, spin=request.spin))
            missed[sky.path] = int(np.isnan(templates[-1][0]).sum())
    return replace(sources, templates=np.stack(templates)), missed


def _finish(
    summary: Summary, request: CatalogRequest, rotation: FloatArray | None, sources: Sources
) -> Sources:
    """Calibrate in the catalog's own frame, then turn into that of the measurement."""
    sources = summary.calibrate(sources)
    if request.spec.randoms and sources.ids is not None:
        sources = replace(sources, ids=sources.ids ^ RANDOM_IDS)
    if rotation is None or not len(sources):
        return sources
    turn = partial(rotate_values, spin=request.spin, loc=sources.loc, matrix=rotation)
    return replace(
        sources,
        loc=rotate(sources.loc, rotation),
        values=turn(sources.values),
        templates=None if sources.templates is None else turn(sources.templates),
    )


def _content(request: CatalogRequest | MapRequest | None, inputs: Inputs) -> Any:
    """All that decides what a request reads, with no name of a file or a section in it."""
    if request is None:
        return None
    if isinstance(request, MapRequest):
        how = request.components, request.columns, request.ordering, request.frame
        return [inputs.digest(request.path), how]
    spec = asdict(request.content) | {"catalog": list(map(inputs.digest, request.spec.catalog))}
    return [spec, [_content(sky, inputs) for sky in request.templates], request.frame, request.spin]


def _field(
    one: FieldInputs,
    catalogs: Mapping[CatalogRequest, Catalog],
    frame: str,
    atlas: Atlas,
    inputs: Inputs,
) -> Field:
    request = one.request
    maps = {option: atlas(sky, frame) for option, sky in one.maps.items()}
    templates = tuple(atlas(sky, frame) for sky in one.template_maps)
    if request.kind == "map":
        parts = (one.maps["map"], one.maps.get("mask"), *one.template_maps)
        label = fingerprint([[_content(sky, inputs) for sky in parts], frame])
        sources, randoms = (
            map_catalog(maps["map"], maps.get("mask"), request.spin, label, templates),
            [],
        )
    else:
        sources, *randoms = (catalogs[wanted] for wanted in one.catalogs)
    return Field(
        request.kind,
        request.spin,
        sources,
        randoms=randoms[0] if randoms else None,
        completeness=maps.get("completeness"),
        template_maps=templates if request.kind == "clustering" and not randoms else (),
        subtract_mean=request.subtract_mean,
        beam=one.beam,
    )
