"""Do mock 3x2pt catalogs, measured and fitted, give back their S8 with the error quoted?

    python validation/recover_s8.py [--mocks 100]

Each mock has two shear catalogs, and two lognormal galaxy catalogs that share new randoms, on a
cap. It is measured with the default covariance, stored as a SACC file, and fitted through the three
chain modules for S8, omega_m, the alignment amplitude and both biases. The estimate is the maximum
of the likelihood, and its error comes from the Fisher matrix there. The sky's spectra come from
plain pyccl, not from our theory. The exit status is 1 if the mean is off by over 0.3 sigma, or if
the scatter or the mean chi^2 is more than 3 standard errors from what is expected.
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
from threadpoolctl import threadpool_limits

import cosmosis_catcl as catcl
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


def measure_mock(sky: SkyModel, seed: int, path: Path) -> None:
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
    catcl.write_sacc(path, catcl.measure(fields, EDGES, lmax_window=LMAX_SKY, threads=1), nz=NZ)


def fit(path: Path) -> tuple[float, float, float]:
    """S8, its error, and chi^2 per degree of freedom, by Gauss-Newton steps."""
    fixed = {"omega_b": "0.05", "h0": "0.7", "n_s": "0.96"}
    values = {
        "cosmological_parameters": {"s_8": "0.3 0.75 1.5", "omega_m": "0.06 0.33 0.9", **fixed},
        "intrinsic_alignment_parameters": {"a": "-9 0.1 9"},
        "bin_bias": {"b1": "0.1 1.5 5", "b2": "0.1 1.5 5"},
    }
    ini = {
        "runtime": {"verbosity": "quiet"},
        "pipeline": {"modules": "cosmology theory like", "values": "unused.ini"},
        "cosmology": {
            "file": f"{MODULES}/cosmology/catcl_cosmology.py",
            "transfer_function": "eisenstein_hu",
        },
        "theory": {"file": f"{MODULES}/theory/catcl_theory.py", "sacc_file": str(path)},
        "like": {"file": f"{MODULES}/likelihood/catcl_like.py"},
    }
    with contextlib.redirect_stdout(io.StringIO()):
        pipeline = LikelihoodPipeline(Inifile(ini), values=Inifile(values))

    def output(point: np.ndarray, name: str) -> np.ndarray:
        return pipeline.run_parameters(point)["data_vector", f"catcl_{name}"]

    point = pipeline.start_vector()
    data, precision = output(point, "data"), output(point, "inverse_covariance")
    for _ in range(20):
        theory = output(point, "theory")
        slopes = np.array([output(point + d, "theory") - theory for d in 1e-3 * np.eye(5)]) / 1e-3
        covariance = np.linalg.inv(slopes @ precision @ slopes.T)
        step, sigma = covariance @ slopes @ precision @ (data - theory), np.diag(covariance) ** 0.5
        point = point + step
        if np.all(np.abs(step) < 0.1 * sigma):
            return point[0], sigma[0], float(output(point, "chi2")) / (len(data) - len(point))
    raise RuntimeError(f"the fit of {path} does not converge")


def recover(sky: SkyModel, seed: int) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        measure_mock(sky, seed, Path(folder) / "mock.sacc")
        return fit(Path(folder) / "mock.sacc")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--mocks", type=int, default=100)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    results, n = [], arguments.mocks
    with ProcessPoolExecutor(arguments.processes) as pool:
        for result in pool.map(partial(recover, true_sky()), range(n)):
            results.append(result)
            print(
                "{:4d}  S8 = {:.4f} +- {:.4f}  chi2/dof = {:.2f}".format(len(results), *result),
                flush=True,
            )
    s_8, sigma, chi2 = np.transpose(results)
    bias = (s_8.mean() - TRUTH["s_8"]) / sigma.mean()
    scatter = np.std((s_8 - TRUTH["s_8"]) / sigma, ddof=1)
    checks = [
        ("bias / sigma", bias, scatter / n**0.5, abs(bias) <= 0.3),
        ("scatter / sigma", scatter, e := (2 * n - 2) ** -0.5, abs(scatter - 1) <= 3 * e),
        ("chi2 / dof", chi2.mean(), e := chi2.std(ddof=1) / n**0.5, abs(chi2.mean() - 1) <= 3 * e),
    ]
    print(f"S8 = {s_8.mean():.4f} over {n} mocks, truth {TRUTH['s_8']}; sigma = {sigma.mean():.4f}")
    for name, value, error, passed in checks:
        print(f"{name:<16}{value:6.2f} +- {error:.2f}  {'ok' if passed else 'FAILED'}")
    return int(not all(passed for *_, passed in checks))


if __name__ == "__main__":
    raise SystemExit(main())
