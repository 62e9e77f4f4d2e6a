"""The public functions that measure fields, as `estimator.from_arrays` defines them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .arrays import FloatArray
from .errors import CatclError, CatclWarning, error_context
from .estimator.arguments import checked_floats
from .estimator.bins import Bins, spaced_edges
from .estimator.checks.signs import sign_warnings
from .estimator.coupling import by_component, coupling_rows
from .estimator.fields import Field
from .estimator.mask_cache import MaskCache
from .estimator.request import ordered_pair
from .estimator.results import Measurement, Pair
from .measurement import measure_fields
from .runtime.resources import Resources
from .sacc_io.redshifts import Distribution, checked_distributions, mean_redshifts

if TYPE_CHECKING:
    from .job.non_gaussian import TermAdder


def measure(
    fields: Mapping[str, Field],
    ell_edges: ArrayLike,
    *,
    n_bins: int | None = None,
    delta_ell: int | None = None,
    bin_spacing: str | None = None,
    bin_weights: str = "equal",
    pairs: Sequence[Pair] | None = None,
    lmax_window: int | None = None,
    lmax_mask: int | None = None,
    decouple: bool = True,
    covariance: str = "auto",
    jackknife_regions: int | None = None,
    fiducial_spectra: Mapping[Pair, ArrayLike] | None = None,
    non_gaussian: str | Sequence[str] | None = None,
    fiducial_cosmology: Mapping[str, float | str] | None = None,
    nz: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    bias: Mapping[str, float] | None = None,
    threads: int | None = None,
) -> Measurement:
    """Measure the bandpowers of a set of fields, with their windows and covariance.

    Self-pairs are removed, so catalogs leave no noise bias. Compare a bandpower with window times
    spectrum (`convolve`), and not with the spectrum at the effective multipole. To measure many
    sets of values on one footprint, use a `Workspace`.

    Args:
        fields: Maps a name to the result of `shear_field`, `clustering_field`, `sampled_field`,
            `map_field` or another field function. All must be in one coordinate frame.
        ell_edges: Increasing integers, shape (n_bins + 1,). Bin b holds the multipoles
            ell_edges[b] <= l < ell_edges[b + 1], so lmax is the last edge - 1.
        n_bins: Split the range of two `ell_edges` into this many bins.
        delta_ell: Split it into bins this wide, leaving out multipoles that fill no whole bin.
        bin_spacing: With `n_bins`: ``log`` (the default), ``sqrt`` or ``linear``.
        bin_weights: The weight of each multipole within its bin: ``equal``, ``2l+1`` or
            ``l(l+1)``. A bandpower is the weighted mean, so it stays in units of C_l.
        pairs: The spectra to measure, as tuples of two names; all of them by default.
        lmax_window: A hard limit on the true multipoles of the windows. Without this and
            `lmax_mask`, they are kept at every multipole to max(2 lmax, 1024), and a tail on
            coarser intervals continues them as far as power reaches.
        lmax_mask: A hard limit on the masks' spectra. With only `lmax_window`, it equals that; on
            its own, it ends the windows at max(2 lmax, 1024).
        decouple: Undo the coupling between bins. False gives coupled bandpowers and their
            windows, for masks too sparse to invert.
        covariance: ``exact`` sums over pairs of sources, and suits small catalogs of values;
            ``analytic`` suits any fields; ``auto`` is exact where that is affordable;
            ``jackknife`` takes it from the scatter among regions of the footprint; ``none``
            computes no covariance.
        jackknife_regions: The number of those regions, from 10 to 1000; 100 by default.
        fiducial_spectra: The signal for the covariance. Maps a pair of names to its E-mode or
            scalar C_l from l = 0, shape (n_l,). Absent pairs and later multipoles are zero. By
            default the measured spectra are smoothed and used.
        non_gaussian: Halo-model terms in the covariance of shear and clustering: ``ssc``
            (super-sample), ``cng`` (connected), both, as ``"ssc cng"`` or a list, or ``none``.
            By default the fields in `nz` get both, unless the covariance is a jackknife.
        fiducial_cosmology: The cosmology of those terms, under the names of an ini's section:
            ``omega_m``, ``sigma_8``, ``omega_b``, ``h0``, ``n_s``, ``transfer_function``, ...
            By default it is that of Planck 2018.
        nz: Maps a field's name to its redshifts and n(z), each of shape (n_z,), for those terms.
            It also sharpens the check on the shear's sign.
        bias: Maps the name of a clustering field to its linear bias, for those terms. By default
            it is the one that the field's spectrum shows.
        threads: The number of threads; by default, the cores that the process may use.

    Returns:
        A `Measurement`. Spectra are C_l, in the product of the two fields' units.

        - ``ell``: the effective multipoles, shape (n_bins,).
        - ``[a, b]``: the `Spectrum` of two names, in the order of `fields`. It has
          ``bandpowers["EE"]``, shape (n_bins,); ``windows["EE", "BB"]``, for the measured and the
          true component, shape (n_bins, lmax_window + 1); and ``convolve({"EE": c_ell})``,
          which also applies the windows' ``tails``.
          A component has one letter for each field: 0 for a scalar, else E or B.
        - ``data_vector``, shape (n,), and ``covariance``, shape (n, n) or None. ``layout()``
          yields the pair, the component and the rows of each of their blocks.
        - ``fields[name]``, a summary of each field, and ``warnings``, the text of each
          `CatclWarning` that was issued.

    Raises:
        CatclError: The input is invalid, or the bins are too narrow to decouple.

    Example:
        >>> import numpy as np, cosmosis_catcl as catcl
        >>> rng = np.random.default_rng(1)
        >>> ra, dec = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
        >>> field = catcl.shear_field(ra, dec, rng.normal(0, 0.3, (2, 500)))
        >>> result = catcl.measure({"a": field}, [2, 8, 16], lmax_window=64)
        >>> result.ell.tolist(), list(result["a", "a"].bandpowers)
        ([4.5, 11.5], ['EE', 'EB', 'BB'])
        >>> result.covariance.shape
        (6, 6)
        >>> result["a", "a"].convolve({"EE": 1e-4 / (np.arange(65) + 10)})["EE"].shape
        (2,)
    """
    once = _SingleUseWorkspace(
        fields,
        ell_edges,
        n_bins=n_bins,
        delta_ell=delta_ell,
        bin_spacing=bin_spacing,
        bin_weights=bin_weights,
        pairs=pairs,
        lmax_window=lmax_window,
        lmax_mask=lmax_mask,
        decouple=decouple,
        covariance=covariance,
        jackknife_regions=jackknife_regions,
        fiducial_spectra=fiducial_spectra,
        non_gaussian=non_gaussian,
        fiducial_cosmology=fiducial_cosmology,
        nz=nz,
        bias=bias,
        threads=threads,
    )
    return once._measure(fields)


class Workspace:
    """The work on some fields' masks, done once, for measuring many others with the same masks.

    It takes the arguments of `measure`, and computes the masks' spectra, the windows, their tails
    and the shared sources. Its own `measure` then costs little more than the fields' transforms,
    plus the covariance unless that is ``none``.

    Example:
        >>> import numpy as np, cosmosis_catcl as catcl
        >>> rng = np.random.default_rng(1)
        >>> ra, dec = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
        >>> def mock():
        ...     return {"a": catcl.shear_field(ra, dec, rng.normal(0, 0.3, (2, 500)))}
        >>> workspace = catcl.Workspace(mock(), [2, 8, 16], covariance="none")
        >>> np.array([workspace.measure(mock()).data_vector for _ in range(10)]).shape
        (10, 6)
    """

    def __init__(
        self,
        fields: Mapping[str, Field],
        ell_edges: ArrayLike,
        *,
        n_bins: int | None = None,
        delta_ell: int | None = None,
        bin_spacing: str | None = None,
        bin_weights: str = "equal",
        pairs: Sequence[Pair] | None = None,
        lmax_window: int | None = None,
        lmax_mask: int | None = None,
        decouple: bool = True,
        covariance: str = "auto",
        jackknife_regions: int | None = None,
        fiducial_spectra: Mapping[Pair, ArrayLike] | None = None,
        non_gaussian: str | Sequence[str] | None = None,
        fiducial_cosmology: Mapping[str, float | str] | None = None,
        nz: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
        bias: Mapping[str, float] | None = None,
        threads: int | None = None,
    ) -> None:
        self._cache, self._threads = MaskCache(), threads
        bins = _bins(ell_edges, n_bins, delta_ell, bin_spacing, bin_weights)
        fiducial = None
        if fiducial_spectra is not None:
            fiducial = {
                pair: checked_floats(spectrum, "fiducial_spectra", (np.size(spectrum),)).copy()
                for pair, spectrum in fiducial_spectra.items()
            }
        self._estimate = partial(
            measure_fields,
            bins=bins,
            pairs=None if pairs is None else list(pairs),
            lmax_window=lmax_window,
            lmax_mask=lmax_mask,
            decouple=decouple,
            covariance=covariance,
            jackknife_regions=jackknife_regions,
            fiducial=fiducial,
            cache=self._cache,
        )
        for option, given in (("nz", nz), ("bias", bias)):
            for name in given or ():
                ordered_pair((name, name), list(fields), option)
        distributions = checked_distributions(nz or {})
        self._redshifts = mean_redshifts(distributions)
        self._add_terms = None
        if non_gaussian or fiducial_cosmology is not None or (nz and non_gaussian is None):
            self._add_terms = _term_adder(
                non_gaussian, fiducial_cosmology, covariance, fields, distributions, bias or {}
            )
        self._prepare(fields)

    def _resources(self, fields: Mapping[str, Field]) -> Resources:
        """The resources for one measurement, once the fields' masks are known to be ours."""
        resources = Resources(threads=self._threads) if self._threads else Resources()
        self._admit(fields, resources)
        return resources

    def _admit(self, fields: Mapping[str, Field], resources: Resources) -> None:
        self._cache.admit(fields, resources)

    def _prepare(self, fields: Mapping[str, Field]) -> None:
        self._estimate(fields, resources=self._resources(fields), only_prepare=True)

    def _measure(self, fields: Mapping[str, Field]) -> Measurement:
        result = self._estimate(fields, resources=self._resources(fields))
        signs = sign_warnings(result, {}, self._redshifts)
        result = replace(result, warnings=(*result.warnings, *signs))
        if self._add_terms is not None:
            result = self._add_terms(result, self._cache)
        for text in result.warnings:
            warnings.warn(text, CatclWarning, stacklevel=3)
        return result

    def measure(self, fields: Mapping[str, Field]) -> Measurement:
        """Measure fields that have the workspace's masks.

        Args:
            fields: The same names as the workspace's, for fields that differ from those only in
                their values or, with randoms or a completeness map, in their sources.

        Returns:
            What `cosmosis_catcl.measure` gives for these fields, with the workspace's options.

        Raises:
            CatclError: A field has other positions, weights, ids, templates, randoms, mask, beam,
                kind or spin, so that the windows would be wrong.
        """
        known = {name: fields[name] for name in self._cache.names if name in fields}
        return self._measure(known | dict(fields))


class _SingleUseWorkspace(Workspace):
    """A workspace for one measurement. It keeps nothing, and so needs the least memory."""

    def _admit(self, fields: Mapping[str, Field], resources: Resources) -> None:
        pass

    def _prepare(self, fields: Mapping[str, Field]) -> None:
        pass


def _term_adder(
    terms: str | Sequence[str] | None,
    cosmology: Mapping[str, float | str] | None,
    covariance: str,
    fields: Mapping[str, Field],
    nz: Mapping[str, Distribution],
    bias: Mapping[str, float],
) -> "TermAdder | None":
    """The options are parsed as an ini's are. Their modules take a second to import."""
    from .config.fiducial_options import FiducialCosmology
    from .config.options import Section
    from .job.non_gaussian import term_adder
    from .job.request import check_terms

    names = terms.lower().replace(",", " ").split() if isinstance(terms, str) else terms
    check_terms(names, covariance)
    if cosmology is not None and not isinstance(cosmology, Mapping):
        raise CatclError("fiducial_cosmology: give a dict, as in {'omega_m': 0.3, 'h0': 0.7, ...}")
    fiducial = None
    if cosmology is not None:
        fiducial = Section.of_values("fiducial_cosmology", cosmology).parse(FiducialCosmology)
    for name, value in bias.items():
        if not np.isfinite(value):
            raise CatclError(f"bias: that of {name} is {value}")
    if covariance in ("none", "jackknife") or (names is not None and not names):
        return None
    return term_adder(names, fiducial, {name: f.kind for name, f in fields.items()}, nz, bias)


def _bins(
    ell_edges: ArrayLike, n_bins: int | None, width: int | None, spacing: str | None, weighting: str
) -> Bins:
    with error_context("ell_edges"):
        edges = Bins.from_edges(ell_edges).edges
    if n_bins is None and spacing is not None:
        raise CatclError("bin_spacing: has no effect without n_bins")
    if n_bins is not None and width is not None:
        raise CatclError("give one of n_bins and delta_ell, not both")
    option, count = ("delta_ell", width) if n_bins is None else ("n_bins", n_bins)
    if count is None:
        return Bins(edges, weighting)
    if len(edges) != 2:
        raise CatclError(f"{option}: ell_edges must then be the two outer edges, not {len(edges)}")
    if not isinstance(count, int | np.integer):
        raise CatclError(f"{option}: {count!r} is not an integer")
    first, stop = edges.tolist()
    if n_bins is not None:
        return Bins.from_edges(spaced_edges(first, stop, n_bins, spacing or "log"), weighting)
    if not 1 <= count <= stop - first:
        raise CatclError(f"delta_ell: must be from 1 to {stop - first}, not {count}")
    return Bins.from_edges(np.arange(first, stop + 1, count), weighting)


def coupling_matrix(measurement: Measurement, pair: Pair) -> dict[tuple[str, str], FloatArray]:
    """Compute the unbinned mode-coupling matrix of a pair's masks.

    Beams and the corrections for removed modes are not included.

    Args:
        measurement: The result of `measure`.
        pair: The names of two fields whose spectrum was measured, in the order of the fields.

    Returns:
        A dict from (measured, true) components to M[l, l'], shape (lmax + 1, lmax_window + 1), in
        the product of the units of the two fields' weights. Absent entries are zero.

    Example:
        >>> import numpy as np, cosmosis_catcl as catcl
        >>> rng = np.random.default_rng(1)
        >>> ra, dec = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
        >>> field = catcl.sampled_field(ra, dec, rng.normal(size=500))
        >>> result = catcl.measure({"a": field}, [2, 8, 16], covariance="none")
        >>> catcl.coupling_matrix(result, ("a", "a"))["00", "00"].shape
        (16, 1025)
    """
    spins = measurement.fields[pair[0]].spin, measurement.fields[pair[1]].spin
    every = Bins(np.arange(measurement.bins.lmax + 2))
    mask = measurement[pair].mask_spectrum[None]
    if not mask.any():
        raise CatclError(
            f"the mask spectrum of {':'.join(pair)} was withheld by blinding; use the windows, or "
            "measure without blind"
        )
    return by_component(coupling_rows(mask, spins, every, measurement.lmax_window)[0], spins)
