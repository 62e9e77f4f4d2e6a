"""The maps of a job: the resolution that each is held at, and their reading."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..arrays import ComplexArray, FloatArray
from ..catalogs.maps import MapInfo, check_map, read_map
from ..catalogs.maps.alm import AlmFile, synthesize
from ..catalogs.maps.files import MapFile, open_map
from ..errors import CatclError, error_context
from ..estimator.bins import Bins
from ..estimator.request import check_map_resolution
from ..sphere.alm import multipoles
from .request import FieldRequest

#: A map with more pixels is averaged down, as far as the bins allow.
MAX_PIXELS = 1 << 24
#: a_lm with no mask are refused if their map is nearly zero over this share of the sky.
MIN_SILENT = 0.05


@dataclass(frozen=True)
class MapRequest:
    """A map file to read. Requests that are equal give the same map.

    Attributes:
        nside: The resolution that it is held at.
        power: For a mask or a completeness map, the power of its values; None for other maps.
        holes: Keep the holes of a map that is averaged down, to tell which sources it covers.
        lmax: For a_lm, the last multipole that goes into the map.
        binned: For a_lm, the multipoles of the bins.
        mean_field: For a_lm, a second file to subtract.
        unmasked: For a_lm, whether the field has no mask.
        stored: What the file's header says.
    """

    path: Path
    components: int
    columns: tuple[str, ...]
    ordering: str
    frame: str
    nside: int
    where: str = field(compare=False)
    stored: MapInfo = field(compare=False)
    power: float | None = None
    holes: bool = False
    lmax: int = 0
    binned: range = range(0)
    mean_field: Path | None = None
    unmasked: bool = False

    @property
    def info(self) -> MapInfo:
        """The map as it is held."""
        return replace(self.stored, nside=self.nside, pixels=self.stored.pixels_at(self.nside))

    @property
    def hole_bytes(self) -> int:
        """The most that its holes take."""
        return self.stored.pixels // 8 if self.holes else 0

    def read_pixels(self) -> MapFile:
        """Read a file that holds no a_lm."""
        return read_map(
            self.path,
            components=self.components,
            columns=self.columns,
            ordering=self.ordering,
            nside=self.nside,
            power=self.power,
            keep_subpixels=self.holes,
        )


def map_request(request: FieldRequest, option: str, path: Path, frame: str) -> MapRequest:
    """The map that `option` names. It is in `frame` unless its header or an option says not."""
    options = request.options
    components = request.components if option in ("map", "templates") else 1
    column = getattr(options, f"{option}_column", None)
    columns = options.map_columns if option == "map" else (column,) if column else ()
    ordering = options.map_ordering
    typed_as = "frame" if option in ("map", "mask", "variance") else "map_frame"
    where, typed = f"[{request.name}] {option}", getattr(options, typed_as)
    with error_context(where):
        info = check_map(path, components=components, columns=columns, ordering=ordering)
        if option == "map" and typed and info.frame and typed != info.frame:
            says = "frame says" if "frame" in request.typed else f"preset {options.preset} has"
            raise CatclError(
                f"the header of {path} says {info.frame}, and {says} {typed}; "
                + ("leave frame out" if "frame" in request.typed else f"set frame = {info.frame}")
                + ", and the map is rotated as needed"
            )
        if info.form == "alm" and option != "map":
            raise CatclError(f"{path} holds a_lm, which only `map` takes; give a map of pixels")
    power = {"mask": options.mask_power, "completeness": 1}.get(option)
    frame = info.frame or typed or frame
    return MapRequest(path, components, columns, ordering, frame, info.nside, where, info, power)


def averaged(sky: MapRequest, bins: Bins, *, holes: bool = False) -> MapRequest:
    """A completeness or template map, at fewer pixels if it is a large HealSparse map.

    Averaging to Nside N leaves about 0.09 (l / N)^2 of the mask's own power in the field, so N
    stays above twice the last multipole.
    """
    nside = sky.nside
    while sky.stored.form == "healsparse" and sky.stored.pixels_at(nside) > MAX_PIXELS:
        if nside // 2 < 2 * bins.lmax:
            break
        nside //= 2
    return replace(sky, nside=nside, holes=holes and nside < sky.nside)


def field_maps(request: FieldRequest, frame: str, bins: Bins) -> dict[str, MapRequest]:
    """The maps of a field, but for its templates, at the resolutions that its bins need."""
    options = request.options
    maps = {
        option: map_request(request, option, path, frame)
        for option in ("map", "mask", "variance", "completeness")
        if (path := getattr(options, option)) is not None
    }
    if "completeness" in maps:
        maps["completeness"] = averaged(maps["completeness"], bins, holes=True)
    if "map" not in maps:
        return maps
    sky, mask = maps["map"], maps.get("mask")
    if "variance" in maps and (sky.stored.form == "alm" or maps["variance"].nside != sky.nside):
        raise CatclError(
            f"{maps['variance'].where}: {sky.path} must be a map of pixels with the same Nside, "
            f"{maps['variance'].nside}"
        )
    if sky.stored.form == "alm":
        maps["map"] = sky = _alm_request(request, sky, mask, bins)
    elif options.mean_field:
        raise CatclError(f"[{request.name}] mean_field: {sky.path} must hold a_lm for this")
    elif mask and (
        mask.nside < sky.nside or (mask.nside > sky.nside and mask.stored.form != "healsparse")
    ):
        sizes = " and ".join(f"{m.path} has Nside {m.nside}" for m in maps.values())
        raise CatclError(f"[{request.name}] mask: wrong size: {sizes}; give both one resolution")
    if mask:
        maps["mask"] = replace(mask, nside=sky.nside)
    check_map_resolution(request.name, sky.nside, bins)
    return maps


def _alm_request(
    request: FieldRequest, sky: MapRequest, mask: MapRequest | None, bins: Bins
) -> MapRequest:
    """Choose the pixels on which a_lm become a map: the mask's own, if they are not too many."""
    options, last = request.options, sky.stored.lmax
    if options.mean_field:
        with error_context(f"[{request.name}] mean_field"):
            other = check_map(options.mean_field, components=sky.components, columns=sky.columns)
            if other.form != "alm":
                raise CatclError(f"{options.mean_field} holds no a_lm")
        last = min(last, other.lmax)
    if bins.lmax > last:
        raise CatclError(
            f"{sky.where}: {sky.path} holds multipoles up to {last}, and the bins reach {bins.lmax}"
        )
    nside = mask.nside if mask else 1 << max((2 * bins.lmax).bit_length(), 6)
    while 2 * nside < bins.lmax:
        nside *= 2
    while 12 * nside**2 > MAX_PIXELS and 1.5 * (nside // 2) >= bins.lmax:
        nside //= 2
    # Multipoles above the bins matter only if a mask is still to couple them in.
    reach = 3 * nside - 1 if mask and not options.masked_on_input else 2 * nside
    binned = range(int(bins.edges[0]), bins.lmax + 1)
    sky = replace(sky, mean_field=options.mean_field, unmasked=mask is None)
    return replace(sky, nside=nside, lmax=min(last, reach), binned=binned)


def band_limited(
    beam: FloatArray | None, sky: MapRequest | None, request: FieldRequest
) -> FloatArray | None:
    """The beam of a field, cut where its a_lm end. A mask applied before that cut passes all l."""
    if sky is None or not sky.lmax or request.options.masked_on_input:
        return beam
    return np.ones(sky.lmax + 1) if beam is None else beam[: sky.lmax + 1]


def load_map(request: MapRequest, threads: int) -> MapFile:
    """Read a map, or make one from a_lm."""
    with error_context(request.where):
        if request.stored.form != "alm":
            return request.read_pixels()
        alm, notes = _read_alm(request.path, request)
        last = int(multipoles(request.lmax)[alm.any(axis=0)].max(initial=0))
        if last < request.binned[-1]:
            raise CatclError(
                f"the a_lm of {request.path} are zero or NaN above l = {last}, and the bins reach "
                f"{request.binned[-1]}"
            )
        if request.mean_field:
            alm -= _read_alm(request.mean_field, request)[0]
    notes += (f"a_lm to l = {request.lmax}, made into a map of Nside {request.nside}",)
    sky = synthesize(alm, request.lmax, request.nside, threads)
    if request.unmasked and (share := _silent_share(sky.values)) > MIN_SILENT:
        raise CatclError(
            f"{request.where}: the map of the a_lm in {request.path} is nearly zero over "
            f"{share:.0%} of the sky. If it was masked, give that `mask`, with "
            "masked_on_input = T; if not, give a mask of ones"
        )
    return MapFile(sky, request.stored.frame, notes)


def _silent_share(values: FloatArray) -> float:
    """The share of a full NESTED map, in cells of Nside 4, that is far weaker than the rest."""
    cells = values.reshape(len(values), 192, -1)
    power = np.einsum("cij,cij->i", cells, cells)
    typical = power @ power / power.sum()
    return float(np.mean(power < 0.005 * typical))


def _read_alm(path: Path, request: MapRequest) -> tuple[ComplexArray, tuple[str, ...]]:
    file = open_map(path, request.components, request.columns, "")
    assert isinstance(file, AlmFile)
    alm, blank = file.read(request.lmax)
    if binned := int(blank[max(request.binned.start, 2) : request.binned.stop].sum()):
        first = max(request.binned.start, 2)
        ell = first + np.flatnonzero(blank[first : request.binned.stop])
        raise CatclError(
            f"{binned} coefficient(s) of {path}, from l = {ell[0]} to {ell[-1]}, are not finite or "
            "not listed; leave those multipoles out of the bins"
        )
    zeroed = (
        f"{blank.sum()} coefficient(s) of {path} are not finite or not listed, and count as zero"
    )
    return alm, (*file.notes, *[zeroed] * bool(blank.any()))
