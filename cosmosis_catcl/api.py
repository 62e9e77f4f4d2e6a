"""Fields and measurements from arrays. Positions are in degrees, and maps are HEALPix RING."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike

from .arrays import FloatArray, IntArray
from .errors import CatclError, CatclWarning, error_context
from .estimator.bins import Bins
from .estimator.coupling import by_component, coupling_rows
from .estimator.fields import Field
from .estimator.pixels import map_catalog, read_templates
from .estimator.results import Measurement, Pair
from .estimator.sources import MemoryCatalog, Sources
from .measurement import measure_fields
from .runtime.resources import Resources
from .sphere.points import locate
from .sphere.skymap import SkyMap


def _floats(array: ArrayLike, name: str, shape: tuple[int, ...]) -> FloatArray:
    if np.ma.is_masked(array):
        raise CatclError(f"{name}: holds masked entries; leave those sources out")
    values = np.asarray(array, dtype=float)
    if values.shape != shape and not (shape[:-1] == (1,) and values.shape == shape[1:]):
        raise CatclError(f"{name}: must have shape {shape}, not {values.shape}")
    if not np.isfinite(values).all():
        raise CatclError(f"{name}: {np.count_nonzero(~np.isfinite(values))} value(s) not finite")
    return values.reshape(shape)


def _ids(ids: ArrayLike, size: int) -> IntArray:
    given = np.asarray(ids)
    if given.shape != (size,):
        raise CatclError(f"ids: must have shape {(size,)}, not {given.shape}")
    if given.dtype.kind in "iu":
        return given.astype(np.uint64)
    if given.dtype.kind not in "USO":
        raise CatclError(f"ids: must be integers or text, not {given.dtype}")
    digests = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in given.astype(str))
    return np.frombuffer(b"".join(digests), np.uint64)


def _sources(
    ra: ArrayLike,
    dec: ArrayLike,
    weight: ArrayLike | None,
    ids: ArrayLike | None,
    values: ArrayLike | None = None,
    spin: int = 0,
    templates: Sequence[ArrayLike] = (),
) -> Sources:
    if np.ma.is_masked(ra) or np.ma.is_masked(dec):
        raise CatclError("ra, dec: hold masked entries; leave those sources out")
    loc = locate(ra, dec)
    size = len(loc)
    if not size:
        raise CatclError("ra, dec: there are no sources")
    weights = np.ones(size) if weight is None else _floats(weight, "weight", (size,))
    if weights.min() < 0:
        raise CatclError(f"weight: {np.count_nonzero(weights < 0)} value(s) are negative")
    shape = (2 if spin else 1, size)
    return Sources(
        loc,
        weights,
        np.empty((0, size)) if values is None else _floats(values, "values", shape),
        np.array([_floats(t, "templates", shape) for t in templates]) if len(templates) else None,
        None if ids is None else _ids(ids, size),
    )


def _catalog(sources: Sources) -> MemoryCatalog:
    return MemoryCatalog(sources, uuid4().hex)


def _sky(array: ArrayLike, name: str) -> SkyMap:
    with error_context(name):
        return SkyMap.from_array(np.ma.filled(np.ma.asarray(array, float), np.nan))


def sampled_field(
    ra: ArrayLike,
    dec: ArrayLike,
    values: ArrayLike,
    *,
    spin: int = 0,
    weight: ArrayLike | None = None,
    ids: ArrayLike | None = None,
    subtract_mean: bool = False,
    templates: Sequence[ArrayLike] = (),
) -> Field:
    """A field known at the positions of sources. The arrays are not copied: leave them as they are.

    Args:
        values: Shape (n,) for spin 0, else (2, n) in the HEALPix (theta, phi) basis.
        weight: Of each source; 1 by default.
        ids: Integers or text. Two fields that both have them share the sources with equal ids;
            otherwise they share those at exactly the same position.
        subtract_mean: Remove the weighted mean of each component, and correct for that.
        templates: Contaminants to remove in the same way, each shaped as `values`.
    """
    sources = _sources(ra, dec, weight, ids, values, spin, templates)
    return Field("sampled", spin, _catalog(sources), subtract_mean=subtract_mean)


def shear_field(ra: ArrayLike, dec: ArrayLike, values: ArrayLike, **options: Any) -> Field:
    """A `sampled_field` of spin 2 that the theory takes for cosmic shear."""
    return replace(sampled_field(ra, dec, values, spin=2, **options), kind="shear")


def dispersion_measure_field(
    ra: ArrayLike, dec: ArrayLike, values: ArrayLike, *, subtract_mean: bool = True, **options: Any
) -> Field:
    """A `sampled_field` of dispersion measures, in pc / cm^3."""
    field = sampled_field(ra, dec, values, spin=0, subtract_mean=subtract_mean, **options)
    return replace(field, kind="dispersion_measure")


def proper_motion_field(ra: ArrayLike, dec: ArrayLike, values: ArrayLike, **options: Any) -> Field:
    """A `sampled_field` of spin 1, its values and templates given as (east, north) in mas / yr."""
    field = sampled_field(ra, dec, values, spin=1, **options)
    given = field.sources.read(0, field.sources.size)
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    templates = None if given.templates is None else turn @ given.templates
    sources = replace(given, values=turn @ given.values, templates=templates)
    return replace(field, kind="proper_motion", sources=_catalog(sources))


def randoms(ra: ArrayLike, dec: ArrayLike, *, weight: ArrayLike | None = None) -> MemoryCatalog:
    """Unclustered points that trace a selection. One set serves any number of fields."""
    return _catalog(_sources(ra, dec, weight, None))


def _with_maps(catalog: MemoryCatalog, maps: tuple[SkyMap, ...]) -> MemoryCatalog:
    if not maps:
        return catalog
    sources = catalog.sources
    return _catalog(replace(sources, templates=read_templates(maps, sources.loc, 0)))


def _completeness(randoms: MemoryCatalog | None, completeness: ArrayLike | None) -> SkyMap | None:
    if (randoms is None) == (completeness is None):
        raise CatclError("give either randoms or completeness, not both or neither")
    if not isinstance(randoms, MemoryCatalog | None):
        raise CatclError("randoms: pass what cosmosis_catcl.randoms(ra, dec) returns")
    return None if completeness is None else _sky(completeness, "completeness")


def clustering_field(
    ra: ArrayLike,
    dec: ArrayLike,
    *,
    randoms: MemoryCatalog | None = None,
    completeness: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    ids: ArrayLike | None = None,
    integral_constraint: bool = True,
    templates: Sequence[ArrayLike] = (),
) -> Field:
    """The overdensity of sources, against `randoms` or a `completeness` map.

    Args:
        integral_constraint: Correct for the mean density coming from the sources themselves.
        templates: Maps of contaminants to remove.
    """
    sky = _completeness(randoms, completeness)
    maps = tuple(_sky(template, "templates") for template in templates)
    return Field(
        "clustering",
        0,
        _with_maps(_catalog(_sources(ra, dec, weight, ids)), maps),
        randoms=None if randoms is None else _with_maps(randoms, maps),
        completeness=sky,
        template_maps=maps,
        subtract_mean=integral_constraint,
    )


def momentum_field(
    ra: ArrayLike,
    dec: ArrayLike,
    values: ArrayLike,
    *,
    randoms: MemoryCatalog | None = None,
    completeness: ArrayLike | None = None,
    **options: Any,
) -> Field:
    """(1 + overdensity) times a `sampled_field`, against `randoms` or a `completeness` map."""
    sky = _completeness(randoms, completeness)
    field = sampled_field(ra, dec, values, **options)
    return replace(field, kind="momentum", randoms=randoms, completeness=sky)


def map_field(
    values: ArrayLike,
    *,
    spin: int = 0,
    mask: ArrayLike | None = None,
    beam: ArrayLike | None = None,
    subtract_mean: bool = False,
    templates: Sequence[ArrayLike] = (),
) -> Field:
    """A map, shape (n_pixels,) or (2, n_pixels), in the frame of the other fields.

    Args:
        mask: Weight of each pixel. UNSEEN pixels of the map are masked as well.
        beam: b_l from l = 0, with any pixel window; zero beyond its end.
    """
    pixels = map_catalog(
        _sky(values, "values"),
        None if mask is None else _sky(mask, "mask"),
        spin,
        uuid4().hex,
        [_sky(template, "templates") for template in templates],
    )
    response = None if beam is None else _floats(beam, "beam", (np.size(beam),))
    return Field("map", spin, pixels, subtract_mean=subtract_mean, beam=response)


def measure(
    fields: Mapping[str, Field],
    ell_edges: ArrayLike,
    *,
    pairs: Sequence[Pair] | None = None,
    lmax_window: int | None = None,
    lmax_mask: int | None = None,
    decouple: bool = True,
    covariance: str = "auto",
    fiducial_spectra: Mapping[Pair, ArrayLike] | None = None,
    threads: int | None = None,
) -> Measurement:
    """Bandpowers, windows and covariance of named fields.

    The arguments are the ini options of the same names. `fiducial_spectra` maps pairs of names
    to their E or scalar C_l, from l = 0.
    """
    with error_context("ell_edges"):
        bins = Bins.from_edges(ell_edges)
    fiducial = None
    if fiducial_spectra is not None:
        fiducial = {
            pair: _floats(spectrum, "fiducial_spectra", (np.size(spectrum),))
            for pair, spectrum in fiducial_spectra.items()
        }
    measurement = measure_fields(
        fields,
        bins,
        pairs=pairs,
        lmax_window=lmax_window,
        lmax_mask=lmax_mask,
        decouple=decouple,
        covariance=covariance,
        fiducial=fiducial,
        resources=Resources(threads=threads) if threads else Resources(),
    )
    for text in measurement.warnings:
        warnings.warn(text, CatclWarning, stacklevel=2)
    return measurement


def coupling_matrix(measurement: Measurement, pair: Pair) -> dict[tuple[str, str], FloatArray]:
    """The full coupling of a pair's masks: (measured, true) components to M[l, l'].

    Rows reach the last multipole binned, and columns `lmax_window`. Beams and the corrections
    for removed modes are not in it.
    """
    spins = measurement.fields[pair[0]].spin, measurement.fields[pair[1]].spin
    every = Bins(np.arange(measurement.bins.lmax + 2))
    mask = measurement[pair].mask_spectrum[None]
    return by_component(coupling_rows(mask, spins, every, measurement.lmax_window)[0], spins)
