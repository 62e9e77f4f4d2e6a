"""The multipole at which a cut in wavenumber falls."""

from types import SimpleNamespace

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from theory_support import gaussian

from cosmosis_catcl.fit.data.cuts import TypedCuts, apply_cuts
from cosmosis_catcl.theory.tracers import number_tracers


def test_k_max_falls_where_l_plus_a_half_equals_k_chi():
    limit = 0.1 * FlatLambdaCDM(70, 0.3).comoving_distance(0.5).value - 0.5
    ell = limit + np.array([-0.05, 0.05])
    spectrum = SimpleNamespace(pair=("lens", "lens"), component="00", ell=ell)
    tracers = number_tracers([("lens", "clustering", gaussian(0.5, 0.05))])
    (kept_points,) = apply_cuts([spectrum], tracers, TypedCuts(k_max=0.1))
    assert kept_points.points.tolist() == [0]
