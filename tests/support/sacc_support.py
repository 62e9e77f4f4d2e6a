"""Measurements of random numbers, in which any misplaced array shows."""

import numpy as np

from cosmosis_catcl.estimator.bins import Bins
from cosmosis_catcl.estimator.results import FieldSummary, Measurement, Spectrum, components

SPINS = {"shear": 2, "proper_motion": 1}


def random_measurement(kinds, n_bins=3, lmax_window=40, covariance=True, seed=0):
    """All pairs of the fields in `kinds`, name to kind. Windows repeat as real ones do."""
    rng = np.random.default_rng(seed)
    fields = {
        name: FieldSummary(
            kind, SPINS.get(kind, 0), 100 + i, 7 * i, {"mean": rng.normal()}, rng.random(48), 0.1
        )
        for i, (name, kind) in enumerate(kinds.items())
    }
    names, spectra = list(fields), {}
    for i, a in enumerate(names):
        for b in names[i:]:
            true = components(fields[a].spin, fields[b].spin)
            measured = [c for c in true if (a, c) != (b, "BE")]
            same, leak, other = rng.normal(size=(3, n_bins, lmax_window + 1))
            windows = {(c, c): same for c in measured}
            if len(true) == 4:
                windows |= {("EE", "BB"): leak, ("BB", "EE"): leak, ("EB", "BE"): -leak}
            elif len(true) == 2:
                windows |= {(true[1], true[0]): leak, (true[1], true[1]): other}
            spectra[a, b] = Spectrum(
                bandpowers={c: rng.normal(size=n_bins) for c in measured},
                windows=windows,
                mask_spectrum=rng.normal(size=lmax_window + 6),
                mask_self_pairs=rng.random(),
                self_pairs={c: rng.random() for c in measured},
                n_shared=len(spectra),
                n_shared_randoms=i,
                condition=1 + rng.random(),
            )
    size = n_bins * sum(len(spectrum.bandpowers) for spectrum in spectra.values())
    matrix = None
    if covariance:
        factor = rng.normal(size=(size, 4))
        matrix = factor @ factor.T + np.diag(1 + rng.random(size))
    return Measurement(
        fields=fields,
        bins=Bins.from_edges(2 + 2 * np.arange(n_bins + 1)),
        spectra=spectra,
        decoupled=True,
        lmax_window=lmax_window,
        lmax_mask=lmax_window + 5,
        covariance=matrix,
        covariance_method="analytic" if covariance else "none",
        warnings=("bins below ℓ = 8 are too narrow",),
    )


def assert_same(actual, expected):
    """Two results, or mappings of them, hold exactly the same numbers under the same names."""
    if hasattr(expected, "__dataclass_fields__"):
        actual, expected = vars(actual), vars(expected)
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_same(actual[key], expected[key])
    elif isinstance(expected, np.ndarray):
        assert actual.dtype.isnative
        np.testing.assert_array_equal(actual, expected)
    else:
        assert actual == expected
