"""B-mode spectra that catcl_theory takes from another module."""

import numpy as np
from sacc_support import random_measurement
from theory_support import NZ, pipeline, prediction

from cosmosis_catcl.sacc_io.writing import write_sacc


def test_e_and_b_spectra_each_reach_both_modes_through_their_own_windows(tmp_path):
    measurement = random_measurement({"source_0": "shear"})
    write_sacc(tmp_path / "data.sacc", measurement, nz={"source_0": NZ["source_0"]})
    theory = {"block_spectra": "T", "data_types": "galaxy_shear_cl_ee galaxy_shear_cl_bb"}
    chain = pipeline(tmp_path / "data.sacc", {}, "theory", theory=theory)
    ell, entries = np.geomspace(1, 1e4, 10), {}
    for section, level in (("shear_cl", 2.0), ("shear_cl_bb", 3.0)):
        entries |= {(section, "ell"): ell, (section, "bin_1_1"): np.full(10, level)}
    windows = measurement["source_0", "source_0"].windows
    expected = [(2 * windows[c, "EE"] + 3 * windows[c, "BB"]).sum(axis=1) for c in ("EE", "BB")]
    np.testing.assert_allclose(prediction(chain, entries), np.ravel(expected), rtol=1e-6)
