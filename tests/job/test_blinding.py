"""Blinding adds the change of cosmology through the windows, and nothing gives it away."""

from pathlib import Path

import fitsio
import healpy
import numpy as np
import pytest
import sacc
from cli_support import catcl_fixture  # noqa: F401
from job_support import COSMOLOGY, LENS, SCALAR, SHEAR, columns, data, write_ini, write_table  # noqa: F401
from theory_support import NZ, ccl_cosmology, ccl_spectra

from cosmosis_catcl import CatclError, coupling_matrix, predict, read_sacc
from cosmosis_catcl.cli.measure import measure
from cosmosis_catcl.estimator.results import interval_means
from cosmosis_catcl.theory.parameters.hidden import Secret
from cosmosis_catcl.theory.spectra import angular_spectra
from cosmosis_catcl.theory.tracers import Physics, number_tracers

SECRET, PATH = "correct horse battery staple", Path("out/x.sacc")
#: The shifts of that secret, from PBKDF2 and HMAC as the openssl command computes them. Stored
#: files can be unblinded only while they stay the same.
SHIFTS = {"s_8": 0.0041392267059, "w": 0.2238629231521}
FIELDS = {
    "source_0": SHEAR | {"nz": "source_0.txt"},
    "lens_0": LENS | {"nz": "lens_0.txt", "bias": 1.4},
}
REFERENCE = COSMOLOGY | {"transfer_function": "eisenstein_hu"}
BLINDING = {"cosmology": "reference", "shifts": "s_8:0.06 w:0.3", "secret_file": "key.txt"}


@pytest.fixture(autouse=True)
def inputs(data):  # noqa: F811
    Path("key.txt").write_text(SECRET + "\n")
    for name in FIELDS:
        np.savetxt(f"{name}.txt", np.transpose(NZ[name]))


def ini(options=(), blinding=(), **fields):
    sections = {"blinding": BLINDING | dict(blinding), "reference": REFERENCE}
    return write_ini({"blind": "blinding"} | dict(options), sections, **(fields or FIELDS))


def measured(catcl, *arguments, **fields):
    outcome = catcl(f"measure {ini(*arguments, **fields)}")
    path = dict(arguments[0] if arguments else ()).get("sacc_file", PATH)
    return read_sacc(path).measurement, outcome.out + outcome.err


def unblinded(catcl, options=(), **fields):
    return measured(catcl, dict(options) | {"blind": None, "sacc_file": "true.sacc"}, **fields)[0]


@pytest.mark.parametrize("lmax_window", [40, None])
def test_the_shift_is_the_hidden_change_of_cosmology_through_the_windows(catcl, lmax_window):
    fields, options = FIELDS | {"size": SCALAR}, {"lmax_window": lmax_window}
    (blind, said), true = measured(catcl, options, **fields), unblinded(catcl, options, **fields)
    hidden = ccl_cosmology(sigma8=0.8 + SHIFTS["s_8"], w0=-1 + SHIFTS["w"])
    nodes, biases = np.unique(np.geomspace(2, 2e5, 150).round()), {"bin_bias": {"b1": 1.4}}
    nodes = np.r_[0, 1, nodes]
    nz = {name: NZ[name] for name in FIELDS}
    before, after = (ccl_spectra(c, nz, biases, nodes) for c in (ccl_cosmology(), hidden))
    for pair, spectrum in true.spectra.items():
        expected = dict.fromkeys(spectrum.bandpowers, 0)
        if "size" not in pair:
            change = np.interp(np.arange(200_000), nodes, after[pair] - before[pair])
            expected = spectrum.convolve({next(iter(spectrum.bandpowers)): change})
        scale = max(np.abs(values).max() for values in expected.values())
        for name, values in spectrum.bandpowers.items():
            moved = blind[pair].bandpowers[name] - values
            np.testing.assert_allclose(moved, expected[name], rtol=0, atol=0.01 * scale)
    assert blind.blinded and not true.blinded
    assert "[size] is not blinded" in said


def test_the_shift_of_a_thin_slice_is_that_of_the_default_theory(catcl):
    z = np.linspace(0.39, 0.41, 201)
    np.savetxt("lens_0.txt", np.c_[z, np.exp(-(((z - 0.4) / 0.002) ** 2))])
    lens = {"lens_0": FIELDS["lens_0"]}
    blind, true = measured(catcl, **lens)[0], unblinded(catcl, **lens)
    cosmologies = ccl_cosmology(), ccl_cosmology(sigma8=0.8 + SHIFTS["s_8"], w0=SHIFTS["w"] - 1)
    nuisance = {"bin_bias": {"b1": 1.4}}
    before, after = (predict("true.sacc", cosmology, nuisance) for cosmology in cosmologies)
    np.testing.assert_allclose(blind.data_vector - true.data_vector, after - before, rtol=0.02)


@pytest.mark.parametrize("name", ["x.sacc", "x.h5"])
def test_unblinding_needs_no_catalog_and_leaves_the_blinded_file(catcl, name):
    true, _ = unblinded(catcl), measured(catcl, {"sacc_file": name, "covariance": "analytic"})
    before, target = Path(name).read_bytes(), name.replace(".", "_unblinded.")
    Path("a.fits").unlink()
    for _ in range(2):
        assert target in catcl("unblind x.ini").out
    found = read_sacc(target).measurement
    np.testing.assert_allclose(found.data_vector, true.data_vector, rtol=1e-11)
    np.testing.assert_array_equal(found.covariance, read_sacc(name).measurement.covariance)
    assert Path(name).read_bytes() == before
    assert sacc.Sacc.load(name).metadata["blinded"] and not found.blinded
    assert "blinded" not in sacc.Sacc.load(target).metadata

    Path(target).write_text("my notes")
    assert catcl("unblind x.ini", check=False).refused(target, "move it away")
    Path("key.txt").write_text("another secret")
    assert catcl("unblind x.ini", check=False).refused("secret_file", "does not hold the secret")


def test_nothing_written_or_printed_holds_the_secret_the_shift_or_a_true_bandpower(catcl):
    options = {"covariance": "analytic"}
    _, said = measured(catcl, options)
    said += catcl("measure x.ini").out + catcl("check x.ini").out + catcl(f"report {PATH}").out
    assert "Reusing" in said and "BLINDED" in Path("out/x.html").read_text()
    page = Path("out/x.html").read_text()
    stored = b"".join(
        path.read_bytes() for path in Path("out").rglob("*") if path != Path("out/x.html")
    )
    text = said + "".join(part.partition('"')[2] or part for part in page.split("base64,"))
    text += stored.decode("latin-1")
    hidden = [*SHIFTS.values(), 0.8 + SHIFTS["s_8"], SHIFTS["w"] - 1]
    for number in (*hidden, *unblinded(catcl, options)["lens_0", "lens_0"].bandpowers["00"]):
        assert f"{abs(number):.12f}".lstrip("0.")[:7] not in text
        assert np.array(number, ">f8").tobytes()[:5] not in stored
    assert SECRET not in text
    assert "key.txt" not in str(read_sacc(PATH).provenance)


def test_the_covariance_follows_neither_the_true_signal_nor_the_shift(catcl):
    fields = {
        "source_0": {"kind": "shear", "catalog": "mock/source_0.fits", "values": "g1, g2"},
        "lens_0": LENS | {"catalog": "mock/lens_0.fits", "randoms": "mock/lens_0_randoms.fits"},
    }
    fields = {name: own | {"nz": f"{name}.txt"} for name, own in fields.items()}
    fields["lens_0"]["bias"] = 1.4
    options, errors = {"covariance": "analytic", "ell_edges": "8 20 32"}, []
    for sigma_8 in (0.7, 0.9):
        catcl(
            "mock shear,n=2e4,noise=0.001,nz=source_0.txt clustering,n=4e4,bias=1.4,randoms=3,"
            f"nz=lens_0.txt --cap 0 0 50 --lmax 40 --force --cosmology sigma_8={sigma_8},"
            "transfer_function=eisenstein_hu"
        )
        both = measured(catcl, options, **fields)[0], unblinded(catcl, options, **fields)
        errors.append(np.sqrt([np.diag(result.covariance) for result in both]))
    blind, true = errors[1] / errors[0]
    signal = np.r_[0:2, 6:8, 10:12]  # EE, E0 and 00
    assert np.all(true[signal] > 1.15) and np.all(np.abs(blind - 1) < 0.03)
    Path("key.txt").write_text("another secret")
    other = np.sqrt(np.diag(measured(catcl, options, **fields)[0].covariance))
    np.testing.assert_allclose(other, errors[1][0], rtol=1e-6)


def test_the_covariance_of_clustering_assumes_the_spectrum_that_a_fit_predicts(catcl):
    options = {"covariance": "analytic", "non_gaussian": "none"}
    blind = measured(catcl, options, lens_0=FIELDS["lens_0"])[0]
    assumed = blind.assumed_power
    ell = np.arange(int(assumed.edges[-1]))
    tracers = number_tracers([("lens_0", "clustering", NZ["lens_0"])])
    arguments = ccl_cosmology(), tracers, ell[-1], {"bin_bias": {"b1": 1.4}}
    exact = angular_spectra(*arguments, Physics(rsd=True, l_limber=200))[0, 0] * (ell > 0)
    expected = assumed.response[0, 0] @ interval_means(exact, assumed.edges.astype(int))
    np.testing.assert_allclose(assumed.signal[0, 0, 0, 2:], expected[2:], rtol=0.05)


def test_fields_without_a_model_keep_the_covariance_of_their_measured_signal(catcl, data):  # noqa: F811
    write_table("a.fits", data | {"size": np.cos(np.radians(5 * data["dec"])) + 0.2 * data["t1"]})
    fields, options = {"source_0": FIELDS["source_0"], "size": SCALAR}, {"covariance": "exact"}
    blind, true = measured(catcl, options, **fields)[0], unblinded(catcl, options, size=SCALAR)
    np.testing.assert_allclose(np.diag(blind.covariance)[-3:], np.diag(true.covariance), rtol=1e-3)


def test_a_lensing_map_is_shifted_and_its_errors_follow_the_blinded_spectrum(catcl):
    noise = np.random.default_rng(2).normal(0, 0.012, 12 * 16**2)
    fitsio.write("kappa.fits", {"kappa": noise}, header={"ORDERING": "RING", "NSIDE": 16})
    kappa, options = {"kind": "map", "map": "kappa.fits"}, {"covariance": "analytic"}
    assert catcl(f"measure {ini(kappa=kappa)}", check=False).refused("nothing would be blinded")
    blinding = {"cmb_lensing": "kappa", "shifts": "s_8:0.5"}
    blind, true = (
        measured(catcl, options, blinding, kappa=kappa)[0],
        unblinded(catcl, options, kappa=kappa),
    )
    power = blind.data_vector.sum() / true.data_vector.sum()
    errors = np.mean(np.sqrt(np.diag(blind.covariance) / np.diag(true.covariance)))
    assert abs(power - 1) > 0.05 and errors - 1 == pytest.approx(power - 1, rel=0.4)


def test_a_file_is_reused_for_the_same_secret_alone_and_never_unblinded_by_accident(catcl):
    first = measured(catcl)[0].data_vector
    Path("moved.txt").write_bytes(f" {SECRET}\r\n\r\n".encode("utf-16"))
    same = {"secret_file": "moved.txt", "shifts": "W: 0.30, s_8:6e-2"}
    assert "Reusing" in measured(catcl, {}, same)[1]
    assert "options have changed" in measured(catcl, {}, {"shifts": "s_8:0.03"})[1]
    np.testing.assert_allclose(measured(catcl)[0].data_vector, first, rtol=1e-12)
    Path("key.txt").write_text("another secret")
    other, said = measured(catcl)
    assert "secret has changed" in said and other.data_vector[-1] != first[-1]

    before = PATH.read_bytes()
    assert catcl(f"measure {ini({'blind': None})}", check=False).refused("is blinded", "unblind")
    Path("key.txt").unlink()
    assert catcl(f"measure {ini()}", check=False).refused("secret_file", "cannot read key.txt")
    assert PATH.read_bytes() == before


def test_shifts_are_uniform_and_unrelated_between_ranges():
    secret = Secret(Path("key.txt"))
    assert secret.shifts({"w": 0.3, "s_8": 0.06}) == pytest.approx(SHIFTS, abs=1e-12)
    widths = np.linspace(0.01, 0.1, 2000)
    draws = np.sort([secret.shifts({"s_8": width})["s_8"] / width for width in widths])
    np.testing.assert_allclose(draws, np.linspace(-1, 1, 2000), atol=0.07)


@pytest.mark.parametrize(
    ("blinding", "words"),
    [
        ({"secret_file": "empty.txt"}, ["[blinding] secret_file", "is empty"]),
        ({"secret_file": None}, ["secret_file: missing"]),
        ({"shifts": "s8:0.06"}, ["shifts", "'s_8'"]),
        ({"shifts": "s_8"}, ["half-width"]),
        ({"shifts": "s_8:0"}, ["above 0"]),
        ({"shifts": "s_8:0.06 sigma_8:0.06"}, ["keep one"]),
        ({"shifts": "omega_m:0.28"}, ["reach omega_m = 0.02"]),
        ({"shifts": "a_s:1e-10"}, ["a_s needs"]),
        ({"cosmology": "nowhere"}, ["[blinding] cosmology", "nowhere"]),
        ({"cmb_lensing": "lens_0"}, ["cmb_lensing", "no field is a scalar map"]),
    ],
)
def test_a_bad_blinding_is_refused_before_anything_is_measured(catcl, blinding, words):
    Path("empty.txt").write_text(" \n")
    assert catcl(f"measure {ini({}, blinding)}", check=False).refused(*words)
    assert not PATH.exists()


def test_clustering_needs_its_bias_and_unblinding_a_blinded_file(catcl):
    without = ini(lens_0=FIELDS["lens_0"] | {"bias": None})
    assert catcl(f"check {without}", check=False).refused("[lens_0] bias: missing")
    assert catcl(f"unblind {ini()}", check=False).refused("does not exist", "catcl measure")
    assert catcl(f"unblind {ini({'blind': None})}", check=False).refused("none can be unblinded")


def test_a_failure_in_the_hidden_cosmology_quotes_none_of_its_values(catcl, monkeypatch):
    from cosmosis_catcl.theory import blinding

    def tabulate(cosmology):
        if cosmology["w0"] != -1:
            raise RuntimeError(f"w = {cosmology['w0']} does not converge")

    monkeypatch.setattr(blinding, "tabulate", tabulate)
    monkeypatch.setattr(blinding, "_universe", blinding._universe.__wrapped__)
    outcome = catcl(f"measure {ini()}", check=False)
    assert outcome.refused("hidden cosmology cannot be computed") and "w =" not in outcome.err
    assert not PATH.exists()


def test_the_chain_and_its_summary_say_that_they_are_blinded(catcl):
    modules = "${CATCL_MODULES}"
    measured(catcl, {"covariance": "analytic"}, source_0=FIELDS["source_0"])
    values = "\n".join(f"{name} = {value}" for name, value in COSMOLOGY.items())
    varied = "[intrinsic_alignment_parameters]\na = -900.0 0.0 900.0"
    Path("values.ini").write_text(f"[cosmological_parameters]\n{values}\n{varied}\n")
    with open("x.ini", "a") as file:
        file.write(
            "[grid]\nnsample_dimension = 21\n[output]\nfilename = out/chain.txt\n[summary]\n"
            f"[cosmology]\nfile = {modules}/cosmology/catcl_cosmology.py\n"
            "transfer_function = eisenstein_hu\n"
            f"[theory]\nfile = {modules}/theory/catcl_theory.py\nsacc_file = {PATH}\n"
            f"[like]\nfile = {modules}/likelihood/catcl_like.py\n"
        )
    options = "-p runtime.sampler=grid 'pipeline.modules=measure cosmology theory like'"
    assert "BLINDED" in catcl(f"run x.ini {options}").out
    chain = Path("out/chain.txt").read_text()
    assert SECRET not in chain and Secret(Path("key.txt")).check not in chain
    assert sacc.Sacc.load("out/chain_best_fit.sacc").metadata["blinded"]
    catcl("unblind x.ini")
    assert "BLINDED" not in catcl(f"run x.ini {options} theory.sacc_file=out/x_unblinded.sacc").out


def test_the_masks_of_sampled_fields_do_not_show_the_clustering_of_their_sources(catcl):
    measured(catcl, {"pairs": "source_0:source_0 lens_0:lens_0"})
    stored, true = read_sacc(PATH).measurement, unblinded(catcl)
    assert not stored["source_0", "source_0"].mask_spectrum.any()
    occupied = true.fields["source_0"].footprint > 0
    np.testing.assert_array_equal(stored.fields["source_0"].footprint, occupied)
    lens = "lens_0", "lens_0"
    np.testing.assert_array_equal(stored[lens].mask_spectrum, true[lens].mask_spectrum)
    with pytest.raises(CatclError, match="withheld"):
        coupling_matrix(stored, ("source_0", "source_0"))
    assert measured(catcl, source_0=FIELDS["source_0"])[0]["source_0", "source_0"].mask_spectrum[1]


@pytest.mark.parametrize(("copy", "original"), [(SHEAR, "source_0"), (LENS, "lens_0")])
def test_an_unshifted_copy_of_a_blinded_field_is_refused(catcl, copy, original):
    outcome = catcl(f"measure {ini(**FIELDS, copy=copy)}", check=False)
    assert f"error: [copy] is not blinded, but repeats the data of {original}," in outcome.err
    assert not PATH.exists()


def lensing_ini(theory, **kappa):
    healpy.write_map(
        "k.fits", np.random.default_rng(1).normal(size=768), dtype=float, overwrite=True
    )
    healpy.write_map("ones.fits", np.ones(768), dtype=float, overwrite=True)
    sections = {"blinding": BLINDING, "reference": REFERENCE}
    sections["theory"] = {"file": "theory/catcl_theory.py", "sacc_file": PATH} | theory
    fields = {"source_0": FIELDS["source_0"], "kappa": {"kind": "map", "map": "k.fits"} | kappa}
    return write_ini({"blind": "blinding"}, sections, **fields)


@pytest.mark.parametrize(
    ("theory", "kappa"),
    [
        ({"cmb_lensing": "kappa"}, {}),
        ({"kinds": "kappa:cmb_convergence"}, {}),
        ({}, {"preset": "actdr6", "mask": "ones.fits"}),
    ],
)
def test_a_lensing_map_that_the_theory_or_a_preset_names_is_shifted(catcl, theory, kappa):
    fields = {"source_0": FIELDS["source_0"], "kappa": {"kind": "map", "map": "k.fits"}}
    catcl(f"measure {lensing_ini(theory, **kappa)}")
    found = read_sacc(PATH).measurement
    named = measured(catcl, {"sacc_file": "named.sacc"}, {"cmb_lensing": "kappa"}, **fields)[0]
    np.testing.assert_allclose(found.data_vector, named.data_vector, rtol=1e-10)
    with pytest.raises(CatclError, match="kappa is blinded in .* would now be left unshifted"):
        measure(lensing_ini({}))


def test_a_map_that_blinding_left_unshifted_cannot_be_fitted_as_lensing():
    measure(lensing_ini({}))
    with pytest.raises(CatclError, match="its map kappa was left unshifted"):
        predict(PATH, ccl_cosmology(), cmb_lensing=["kappa"])


def test_a_blinded_job_leaves_nothing_on_disk_but_its_file():
    before = set(Path().rglob("*"))
    measure(ini({"cache_dir": "cache", "scratch_dir": "out"}))
    assert set(Path().rglob("*")) - before == {*map(Path, ("x.ini", "values.ini", "out")), PATH}
