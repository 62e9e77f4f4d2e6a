"""Bad input is refused with its cause, and doubtful settings are warned of."""

import warnings

import healpy
import numpy as np
import pytest
from estimator_support import scatter

import cosmosis_catcl as catcl

RA, DEC = scatter(np.random.default_rng(0), 400, dec_min=30)
VALUES = np.random.default_rng(1).normal(size=400)
NORTH = 1.0 * (healpy.pix2ang(8, np.arange(768), lonlat=True)[1] > 20)
RANDOMS = catcl.randoms(*scatter(np.random.default_rng(2), 8000, dec_min=30))
OUTLIERS = np.r_[RA, np.arange(7.0)], np.r_[DEC, np.full(7, -60.0)]


def run(field, edges=(2, 10, 20), **options):
    return catcl.measure({"a": field}, edges, **{"lmax_window": 40, "covariance": "none"} | options)


def scalar(**options):
    return catcl.sampled_field(RA, DEC, VALUES, **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: catcl.sampled_field(RA, DEC + 10, VALUES), "beyond 90"),
        (lambda: scalar(weight=VALUES), "weight: .* negative"),
        (lambda: scalar(spin=2), r"values: must have shape \(2, 400\)"),
        (lambda: catcl.sampled_field(RA, DEC, VALUES * np.nan), "values: 400 .* not finite"),
        (lambda: catcl.sampled_field(RA, DEC, np.ma.masked_less(VALUES, 0)), "values: .* masked"),
        (lambda: run(scalar(weight=np.arange(400) == 3)), r"\[a\] catalog: 1 point"),
        (lambda: run(scalar(), [10, 5]), "ell_edges: .* increase"),
        (lambda: run(scalar(), lmax_window=10), "lmax_window: 10 is below"),
        (lambda: run(scalar(), pairs=[("a", "b")]), "pairs: no field 'b'"),
        (lambda: run(catcl.shear_field(RA, DEC, [VALUES] * 2), [0, 2, 9]), "cannot be inverted"),
        (
            lambda: run(catcl.sampled_field(RA, 80 + DEC / 9, VALUES), range(2, 20)),
            "a:a: the bins cannot be inverted.*decouple = F",
        ),
        (lambda: catcl.clustering_field(RA, DEC), "either randoms or completeness"),
        (lambda: catcl.clustering_field(RA, DEC, randoms=RANDOMS, completeness=NORTH), "not both"),
        (lambda: run(catcl.clustering_field(*OUTLIERS, completeness=NORTH)), "7 of 407 .* outside"),
        (lambda: run(catcl.clustering_field(*OUTLIERS, randoms=RANDOMS)), "7 of 407 .* far from"),
        (lambda: catcl.map_field(np.ones(700)), "700 values are no HEALPix map"),
        (lambda: catcl.map_field(np.ones(192), mask=NORTH), "mask: its size is Nside 8"),
        (lambda: run(catcl.map_field(np.ones(192))), "Nside 4 holds multipoles up to 11"),
        (
            lambda: run(scalar(subtract_mean=True, templates=[RA, DEC, 3 - 2 * DEC])),
            r"\[a\] templates: degenerate.* mean, template_2, template_3 is",
        ),
        (
            lambda: run(catcl.clustering_field(RA, DEC, randoms=RANDOMS), covariance="exact"),
            "exact needs values at fixed positions",
        ),
        (
            lambda: run(
                catcl.sampled_field(*scatter(np.random.default_rng(3), 9000), np.ones(9000)),
                covariance="exact",
            ),
            "at most 8000 values.* have 9000",
        ),
        (
            lambda: run(scalar(), fiducial_spectra={("a", "a"): [1, 1, -1]}),
            "fiducial_spectra: a:a is negative at l = 2",
        ),
        (
            lambda: run(catcl.sampled_field(RA, DEC, 0 * VALUES), covariance="auto"),
            "not positive definite: it fails in block a:a 00.*covariance = none",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises(catcl.CatclError, match=message):
        attempt()


def warned(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run(*arguments, **options)
    assert [str(each.message) for each in caught] == list(result.warnings)
    return " ".join(result.warnings)


def test_a_sound_measurement_warns_of_nothing():
    assert not warned(scalar(), covariance="auto", lmax_window=None)


def test_duplicate_rows_are_counted():
    twice = (np.r_[column, column[:30]] for column in (RA, DEC, VALUES))
    assert "30 of 430 rows repeat a source" in warned(catcl.sampled_field(*twice))


def test_the_width_that_the_warning_asks_for_cures_narrow_bins():
    field = catcl.sampled_field(RA, 60 + DEC / 3, VALUES)
    text = warned(field, range(2, 40, 4))
    width = int(text.split("at least ")[1].split()[0])
    assert "too narrow" in text and "poorly conditioned" in text
    assert not warned(field, range(2, 40, width))


@pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")
def test_the_error_of_short_windows_is_told_in_sigma():
    rng = np.random.default_rng(4)
    ra, dec = scatter(rng, 20_000, dec_min=65)
    spectrum = 1 / (np.arange(600) + 10.0) ** 1.5
    field = catcl.sampled_field(ra, dec, rng.normal(0, 1e-3, 20_000))
    edges, options = range(10, 131, 20), {"fiducial_spectra": {("a", "a"): spectrum}}
    text = warned(field, edges, lmax_window=129, covariance="analytic", **options)
    long, short = (
        run(field, edges, lmax_window=reach, covariance="analytic", **options)
        for reach in (600, 129)
    )
    missed = np.subtract(*(r["a", "a"].convolve({"00": spectrum})["00"] for r in (short, long)))
    true = np.abs(missed / np.sqrt(np.diag(long.covariance))).max()
    assert float(text.split("about ")[1].split()[0]) == pytest.approx(true, rel=0.5)
    assert "Raise lmax_window" in text and not long.warnings


def test_ids_that_pair_sources_at_other_positions_are_refused():
    def crossed(shift):
        ids = np.arange(400)
        fields = {"a": scalar(ids=ids), "b": catcl.sampled_field(RA, DEC - shift, VALUES, ids=ids)}
        return catcl.measure(fields, [2, 10, 20], lmax_window=40, covariance="none")

    assert not crossed(0.01).warnings
    with pytest.raises(catcl.CatclError, match=r"\[b\] id: the 400 sources .* not at the same"):
        crossed(20)
