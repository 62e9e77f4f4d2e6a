"""A look at a job's positions before it is planned, to learn whether its footprint is small.

The estimator finds its own cap. This one is at least as wide, and serves only the memory plan.
"""

from collections.abc import Iterator
from dataclasses import replace

import ducc0
import numpy as np

from ..arrays import FloatArray
from ..catalogs.frames import frame_rotation
from ..catalogs.stream import read_sources
from ..errors import error_context
from ..runtime.resources import Communicator
from ..sphere.cap import SPHERE, Cap, enclosing_cap, worthwhile
from ..sphere.parallel import PAGE_SIZE
from ..sphere.points import rotate
from .check import CheckedJob
from .maps import MapRequest
from .request import Job


def _in_frame(loc: FloatArray, own: str, frame: str) -> FloatArray:
    rotation = frame_rotation(own, frame)
    return loc if rotation is None or not len(loc) else rotate(loc, rotation)


def _pixel_centres(request: MapRequest, *, is_weight: bool) -> Iterator[FloatArray]:
    """The pixels of a map that hold data or, if it is a weight, that are not zero."""
    with error_context(request.where):
        sky = replace(request, holes=False).read_pixels().sky
    pixels = sky.pixels[sky.values[0] != 0] if is_weight else sky.pixels
    base = ducc0.healpix.Healpix_Base(sky.nside, "NEST")
    for start in range(0, len(pixels), PAGE_SIZE):
        yield base.pix2ang(pixels[start : start + PAGE_SIZE].astype(np.int64))


def find_cap(job: Job, checked: CheckedJob, comm: Communicator) -> Cap:
    """The cap round every catalog and map. Reading stops once the footprint proves wide."""
    requests, plans = list(checked.plans), list(checked.plans.values())
    outlines = []
    for one in checked.fields:
        # A map that is masked on input counts wherever it is not zero, even beyond its mask.
        masked = one.request.options.masked_on_input
        for option in ["map"] if masked else ["completeness", "mask", "map"]:
            if option in one.maps:
                outlines.append((one.maps[option], option != "map" or masked))
                break
    if any(sky.stored.form == "alm" for sky, _ in outlines):
        return SPHERE

    def positions() -> Iterator[FloatArray]:
        for chunk in read_sources(plans, rank=comm.rank, size=comm.size, chunk_rows=PAGE_SIZE):
            loc = chunk.sources.loc[chunk.sources.weight > 0]
            yield _in_frame(loc, requests[chunk.index].frame, checked.frame)
        for sky, is_weight in outlines[comm.rank :: comm.size]:
            for loc in _pixel_centres(sky, is_weight=is_weight):
                yield _in_frame(loc, sky.frame, checked.frame)

    spin, lmax = max(field.spin for field in job.fields), job.request.bins.lmax
    cap = enclosing_cap(positions, spin, lmax, comm.gather)
    # A completeness map is split, and the parts reach up to 1.1 / Nside from their pixel's centre.
    margins = [
        2.2 / sky.info.nside for one in checked.fields if (sky := one.maps.get("completeness"))
    ]
    return worthwhile(replace(cap, radius=cap.radius + max(margins, default=0)), lmax)
