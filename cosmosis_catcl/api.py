"""The public functions that measure fields, as `estimator.from_arrays` defines them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .arrays import FloatArray
from .errors import CatclError, CatclWarning, error_context
from .estimator.bins import Bins, spaced_edges
from .estimator.checks.signs import sign_warnings
from .estimator.coupling import by_component, coupling_rows
from .estimator.fields import Field
from .estimator.from_arrays import checked_floats
from .estimator.results import Measurement, Pair
from .measurement import measure_fields
from .runtime.resources import Resources


def measure(
    fields: Mapping[str, Field],
    ell_edges: ArrayLike,
    *,
    n_bins: int | None = None,
    bin_spacing: str | None = None,
    bin_weights: str = "equal",
    pairs: Sequence[Pair] | None = None,
    lmax_window: int | None = None,
    lmax_mask: int | None = None,
    decouple: bool = True,
    covariance: str = "auto",
    fiducial_spectra: Mapping[Pair, ArrayLike] | None = None,
    threads: int | None = None,
) -> Measurement:
    """Measure the bandpowers of a set of fields, with their windows and covariance.

    Self-pairs are removed, so catalogs leave no noise bias. Compare a bandpower with window times
    spectrum (`convolve`), and not with the spectrum at the effective multipole.

    Args:
        fields: Maps a name to the result of `shear_field`, `clustering_field`, `sampled_field`,
            `map_field` or another field function. All must be in one coordinate frame.
        ell_edges: Increasing integers, shape (n_bins + 1,). Bin b holds the multipoles
            ell_edges[b] <= l < ell_edges[b + 1], so lmax is the last edge - 1.
        n_bins: Split the range of two `ell_edges` into this many bins.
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
            ``analytic`` suits any fields; ``auto`` is exact where that is affordable; ``none``
            computes no covariance.
        fiducial_spectra: The signal for the covariance. Maps a pair of names to its E-mode or
            scalar C_l from l = 0, shape (n_l,). Absent pairs and later multipoles are zero. By
            default the measured spectra are smoothed and used.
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
    bins = _bins(ell_edges, n_bins, bin_spacing, bin_weights)
    fiducial = None
    if fiducial_spectra is not None:
        fiducial = {
            pair: checked_floats(spectrum, "fiducial_spectra", (np.size(spectrum),))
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
    signs = sign_warnings(measurement, {}, {})
    measurement = replace(measurement, warnings=(*measurement.warnings, *signs))
    for text in measurement.warnings:
        warnings.warn(text, CatclWarning, stacklevel=2)
    return measurement


def _bins(ell_edges: ArrayLike, n_bins: int | None, spacing: str | None, weighting: str) -> Bins:
    with error_context("ell_edges"):
        edges = Bins.from_edges(ell_edges).edges
    if n_bins is None:
        if spacing is not None:
            raise CatclError("bin_spacing: has no effect without n_bins")
        return Bins(edges, weighting)
    if len(edges) != 2:
        raise CatclError(f"n_bins: ell_edges must then be the two outer edges, not {len(edges)}")
    if not isinstance(n_bins, int | np.integer):
        raise CatclError(f"n_bins: {n_bins!r} is not an integer")
    first, stop = edges.tolist()
    return Bins.from_edges(spaced_edges(first, stop, n_bins, spacing or "log"), weighting)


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
    return by_component(coupling_rows(mask, spins, every, measurement.lmax_window)[0], spins)
