"""Shear with a wrong sign is named, with the change that cures it."""

import re

import healpy as hp
import numpy as np
import pytest
from job_support import LENS, SHEAR, columns, run, write_table

pytestmark = pytest.mark.filterwarnings("ignore::cosmosis_catcl.CatclWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Lenses that trace a convergence field, and sources with its shear, in the HEALPix basis."""
    folder, rng = tmp_path_factory.mktemp("signs"), np.random.default_rng(0)
    ell, m = hp.Alm.getlm(20)
    alm = 0.04 * (ell > 1) * (rng.normal(size=ell.size) + 1j * rng.normal(size=ell.size) * (m > 0))
    kappa, e1, e2 = hp.alm2map([alm, alm, 0 * alm], 32)
    hp.write_map(folder / "kappa.fits", kappa)
    sources, lenses = columns(4000), columns(16000, seed=2)
    at, seen = (hp.ang2pix(32, one["ra"], one["dec"], lonlat=True) for one in (sources, lenses))
    shapes = {"e1": e1[at] + 0.1 * sources["e1"], "e2": e2[at] + 0.1 * sources["e2"]}
    write_table(folder / "a.fits", sources | shapes | {"z": sources["z"] + 1})
    write_table(folder / "g.fits", lenses, rng.random(16000) < (1 + kappa[seen]) / 2)
    write_table(folder / "r.fits", columns(30000, seed=3))
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


GALAXIES = LENS | {"catalog": "g.fits"}


def sign_warnings(covariance="none", **fields):
    return [
        text for text in run({"covariance": covariance}, **fields).warnings if "values:" in text
    ]


@pytest.mark.parametrize(
    "covariance, lens", [("analytic", GALAXIES), ("none", {"kind": "map", "map": "kappa.fits"})]
)
def test_both_signs_wrong(covariance, lens):
    (warning,) = sign_warnings(covariance, g=lens, s=SHEAR | {"values": "-e1, -e2"})
    assert "negative in g:s" in warning and warning.endswith("set values = e1, e2")
    assert not re.search(r"\b\d", warning)  # nothing that could unblind
    assert not sign_warnings(covariance, s=SHEAR | {"values": "-e1, -e2", "flip": "both"}, g=lens)


def test_lenses_behind_the_sources_may_correlate_negatively():
    wrong = SHEAR | {"flip": "both", "nz_column": "z"}
    assert "remove flip" in sign_warnings(s=wrong, g=GALAXIES | {"nz_column": "z"})[0]
    assert not sign_warnings(s=wrong, g=GALAXIES | {"nz_column": "z + 2"})


@pytest.mark.parametrize("values, size", [("e1, -e2", "as strong as"), ("-e2, e1", "far above")])
def test_one_sign_wrong(values, size):
    (warning,) = sign_warnings(s=SHEAR | {"values": values})
    assert size in warning and "One component may be flipped" in warning
