"""Do mock 3x2pt catalogs, measured and fitted, give back their S8 with the error quoted?

    python validation/recover_s8.py [--mocks 50] [--covariance auto]

Each mock has two shear catalogs, and two lognormal galaxy catalogs that share new randoms, on a
cap. Its spectra come from plain pyccl, not from our theory. It is measured, stored as a SACC file,
and fitted through the three chain modules for S8, omega_m, the alignment amplitude and both biases.
The estimate is the maximum of the likelihood, and its error comes from the Fisher matrix there.

That is done twice, as for a published fit: with the covariance of the measured signal, and then
with that of the first fit's spectra. Both are shown. The exit status is 1 if, in the second, the
mean is off by over 0.3 sigma, or the scatter or the mean chi^2 by over 3 standard errors.
"""

import argparse
import contextlib
import io
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pyccl
from cosmosis import Inifile, LikelihoodPipeline
from cosmosis.runtime import logs
from threadpoolctl import threadpool_limits

import cosmosis_catcl as catcl
from cosmosis_catcl.catalogs.spectra import read_fiducial_spectra
from cosmosis_catcl.estimator.fields import Field
from cosmosis_catcl.mocks.footprints import Cap, ra_dec, uniform_positions
from cosmosis_catcl.mocks.sky import (
    SkyModel,
    clustered_positions,
    draw_alms,
    sample_field,
    sky_model,
)

MODULES = Path(__file__).resolve().parents[1] / "modules"
Z = np.linspace(0, 3, 601)
SHAPES = {
    "source_0": (0.7, 0.15),
    "source_1": (1.2, 0.25),
    "lens_0": (0.6, 0.1),
    "lens_1": (0.9, 0.12),
}
NZ = {name: (Z, np.exp(-0.5 * ((Z - mean) / width) ** 2)) for name, (mean, width) in SHAPES.items()}
TRUTH = {"s_8": 0.8, "omega_m": 0.3, "a": 0.5, "b1": 1.3, "b2": 1.6}
FOOTPRINT = Cap(40, -20, 35)
EDGES = [20, 40, 65, 95, 130, 170, 210, 256]
LMAX_SKY = 512
SOURCES, RANDOMS = 60_000, 300_000
#: Per component. With so few sources it is the noise of 1.5 galaxies per square arcminute.
SHAPE_NOISE = 0.02
#: Where each first fit starts, in the order of `TRUTH`.
START = np.array([0.75, 0.33, 0.1, 1.5, 1.5])


def true_sky() -> SkyModel:
    cosmology = pyccl.Cosmology(
        Omega_c=0.25, Omega_b=0.05, h=0.7, n_s=0.96, sigma8=0.8, transfer_function="eisenstein_hu"
    )
    tracers = {}
    for i in (0, 1):
        alignment, bias = ((Z, np.full_like(Z, TRUTH[name])) for name in ("a", f"b{i + 1}"))
        tracers[f"source_{i}"] = pyccl.WeakLensingTracer(
            cosmology, dndz=NZ[f"source_{i}"], ia_bias=alignment
        )
        tracers[f"lens_{i}"] = pyccl.NumberCountsTracer(
            cosmology, dndz=NZ[f"lens_{i}"], bias=bias, has_rsd=False
        )
    ell = np.arange(LMAX_SKY + 1)
    spectra = {
        (a, b): pyccl.angular_cl(cosmology, tracers[a], tracers[b], ell) * (ell > 0)
        for a, b in combinations_with_replacement(NZ, 2)
    }
    return sky_model(list(NZ), spectra, LMAX_SKY, lognormal=["lens_0", "lens_1"])


def mock_fields(sky: SkyModel, seed: int) -> dict[str, Field]:
    rng = np.random.default_rng([2024, seed])
    randoms = catcl.randoms(*ra_dec(uniform_positions(FOOTPRINT, RANDOMS, rng=rng)))
    fields = {}
    for name, alm in draw_alms(sky, rng=rng).items():
        if name.startswith("source"):
            loc = uniform_positions(FOOTPRINT, SOURCES, rng=rng)
            shear = sample_field(alm, 2, loc, noise=SHAPE_NOISE, rng=rng)
            fields[name] = catcl.shear_field(*ra_dec(loc), shear)
        else:
            loc = clustered_positions(alm, sky.variance(name), FOOTPRINT, SOURCES, rng=rng)
            fields[name] = catcl.clustering_field(*ra_dec(loc), randoms=randoms)
    return fields


def fit(path: Path, table: Path, point: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The best point, the error of S8, and chi^2 per degree of freedom, by Gauss-Newton steps."""
    fixed = {"omega_b": "0.05", "h0": "0.7", "n_s": "0.96"}
    values = {
        "cosmological_parameters": {"s_8": "0.3 0.75 1.5", "omega_m": "0.06 0.33 0.9", **fixed},
        "intrinsic_alignment_parameters": {"a": "-9 0.1 9"},
        "bin_bias": {"b1": "0.1 1.5 5", "b2": "0.1 1.5 5"},
    }
    ini = {
        "pipeline": {"modules": "cosmology theory like", "values": "unused.ini"},
        "cosmology": {
            "file": f"{MODULES}/cosmology/catcl_cosmology.py",
            "transfer_function": "eisenstein_hu",
        },
        "theory": {
            "file": f"{MODULES}/theory/catcl_theory.py",
            "sacc_file": str(path),
            "save_spectra": str(table),
        },
        "like": {"file": f"{MODULES}/likelihood/catcl_like.py"},
    }
    logs.set_verbosity("muted")
    with contextlib.redirect_stdout(io.StringIO()):
        pipeline = LikelihoodPipeline(Inifile(ini), values=Inifile(values))

    def output(point: np.ndarray, name: str) -> np.ndarray:
        return pipeline.run_parameters(point)["data_vector", f"catcl_{name}"]

    data, precision = output(point, "data"), output(point, "inverse_covariance")
    for _ in range(20):
        theory = output(point, "theory")
        slopes = np.array([output(point + d, "theory") - theory for d in 1e-3 * np.eye(5)]) / 1e-3
        covariance = np.linalg.inv(slopes @ precision @ slopes.T)
        step, sigma = covariance @ slopes @ precision @ (data - theory), np.diag(covariance) ** 0.5
        point = point + step
        if np.all(np.abs(step) < 0.1 * sigma):
            chi2 = float(output(point, "chi2"))
            pipeline.cleanup()
            return point, sigma[0], chi2 / (len(data) - len(point))
    raise RuntimeError(f"the fit of {path} does not converge")


def recover(sky: SkyModel, covariance: str, seed: int) -> list[tuple[float, float, float]]:
    """S8, its error and chi^2 per degree of freedom, from each of the two fits of one mock."""
    results, point, fiducial = [], START, None
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        path, table = Path(folder) / "mock.sacc", Path(folder) / "spectra.txt"
        fields = mock_fields(sky, seed)
        for _ in range(2):
            options = {"covariance": covariance, "fiducial_spectra": fiducial, "threads": 1}
            measured = catcl.measure(fields, EDGES, lmax_window=LMAX_SKY, **options)
            catcl.write_sacc(path, measured, nz=NZ)
            point, sigma, chi2 = fit(path, table, point)
            results.append((point[0], sigma, chi2))
            fiducial = read_fiducial_spectra(table)
    return results


def summarize(title: str, s_8: np.ndarray, sigma: np.ndarray, chi2: np.ndarray) -> bool:
    """Print the three statistics, and say whether all are within their limits."""
    n, pulls = len(s_8), (s_8 - TRUTH["s_8"]) / sigma
    bias, scatter = (s_8.mean() - TRUTH["s_8"]) / sigma.mean(), pulls.std(ddof=1)
    checks = [
        ("bias / sigma", bias, scatter / n**0.5, abs(bias) <= 0.3),
        ("scatter / sigma", scatter, e := (2 * n - 2) ** -0.5, abs(scatter - 1) <= 3 * e),
        ("chi2 / dof", chi2.mean(), e := chi2.std(ddof=1) / n**0.5, abs(chi2.mean() - 1) <= 3 * e),
    ]
    print(f"{title}: mean S8 {s_8.mean():.4f}, truth {TRUTH['s_8']}, sigma {sigma.mean():.4f}")
    for name, value, error, passed in checks:
        print(
            f"  {name:<16}{value:6.2f} +- {error:.2f}  {'within' if passed else 'BEYOND'} its limit"
        )
    return all(passed for *_, passed in checks)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--mocks", type=int, default=50)
    parser.add_argument("--covariance", default="analytic", help="auto takes several times as long")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    results, job = [], partial(recover, true_sky(), arguments.covariance)
    with ProcessPoolExecutor(arguments.processes) as pool:
        for fits in pool.map(job, range(arguments.mocks)):
            results.append(fits)
            found = ", then ".join(f"{s_8:.4f} +- {sigma:.4f}" for s_8, sigma, _ in fits)
            print(f"{len(results):4d}  S8 = {found}", flush=True)
    first, second = np.transpose(results, (1, 2, 0))
    summarize("Covariance of the measured signal", *first)
    return int(not summarize("Covariance of the first fit", *second))


if __name__ == "__main__":
    raise SystemExit(main())
