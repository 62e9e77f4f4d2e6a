"""Compare the default windows with a prediction that has no cut-off, for many kinds of catalog.

The reference owes nothing to the tail. A LCDM spectrum is split smoothly in two. Its lower part
goes through windows with hard limits beyond it. Its upper part, to l = 400,000, has a compact
correlation function, and that is summed over every close pair of sources.

The exit status is 1 if a worst bin misses its target. docs/validation.md has the results.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyccl
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from scipy.special import erfc, jv

import cosmosis_catcl as catcl
from cosmosis_catcl.arrays import FloatArray, IntArray
from cosmosis_catcl.sphere.points import locate, unit_vectors

#: The lower part of the spectrum ends before `SPLIT`, and the upper part before `LAST`.
SPLIT, LAST = 4096, 400_000
#: The upper part's correlation function has died out at the last of these angles.
ANGLES = np.r_[0, np.geomspace(1e-6, 55 / SPLIT, 400)]
DENSE, SPARSE = 0.2, 0.5


@dataclass(frozen=True)
class Case:
    """One or two fields, and the RA, dec and weight (3, n) of the points of each one's mask.

    `shared` is the sum of the products of the weights of the points that the masks have in common.
    """

    name: str
    fields: dict[str, Any]
    masks: tuple[FloatArray, FloatArray]
    shared: float
    target: float = DENSE


@cache
def true_spectra() -> dict[str, FloatArray]:
    """Of shear and of clustering, from l = 0."""
    cosmology = pyccl.CosmologyVanillaLCDM(transfer_function="eisenstein_hu")
    z, nodes, ell = np.linspace(0, 3, 300), np.geomspace(1, LAST, 300), np.arange(1, LAST)
    lenses = z, np.exp(-0.5 * ((z - 0.5) / 0.1) ** 2)
    tracers = {
        "EE": pyccl.WeakLensingTracer(cosmology, dndz=(z, z**2 * np.exp(-((z / 0.5) ** 1.5)))),
        "00": pyccl.NumberCountsTracer(cosmology, dndz=lenses, has_rsd=False, bias=(z, 1 + 0 * z)),
    }
    spectra = {}
    for name, tracer in tracers.items():
        logs = np.log(pyccl.angular_cl(cosmology, tracer, tracer, nodes) + 1e-30)
        spectra[name] = np.r_[0, np.exp(np.interp(np.log(ell), np.log(nodes), logs))]
    return spectra


def with_holes(n: int, rng: np.random.Generator, width: float = 60) -> FloatArray:
    """Sources in a box, a fifth of whose half-degree cells are holes."""
    ra = rng.uniform(0, width, 2 * n)
    dec = np.degrees(np.arcsin(rng.uniform(-1, 1, 2 * n) * np.sin(np.radians(width / 4))))
    clear = np.random.default_rng(0).random((720, 360)) > 0.2
    kept = clear[(2 * ra).astype(int), (2 * dec + 180).astype(int)]
    return np.array([ra, dec, rng.uniform(0.5, 1.5, 2 * n)])[:, kept][:, :n]


def shear(points: FloatArray) -> Any:
    ra, dec, weight = points
    return catcl.shear_field(ra, dec, np.ones((2, len(ra))), weight=weight)


def auto(name: str, points: FloatArray, target: float = DENSE) -> Case:
    return Case(name, {"a": shear(points)}, (points, points), points[2] @ points[2], target)


def clustering(name: str, lenses: FloatArray, randoms: FloatArray) -> Case:
    catalog = catcl.randoms(*randoms[:2], weight=randoms[2])
    field = catcl.clustering_field(*lenses[:2], randoms=catalog, integral_constraint=False)
    mask = randoms * [[1], [1], [lenses.shape[1] / randoms[2].sum()]]
    return Case(name, {"a": field}, (mask, mask), mask[2] @ mask[2])


def cases(data: Path | None, rng: np.random.Generator) -> Iterator[Case]:
    for _ in range(5):
        yield auto("2,000 sources", with_holes(2000, rng), SPARSE)
    yield auto("20,000 sources", with_holes(20_000, rng))
    yield auto("160,000 sources", with_holes(160_000, rng))
    yield auto("1,200,000 sources", with_holes(1_200_000, rng, 100))
    points = with_holes(200_000, rng)
    for name, start, stop in (("100,000", 100_000, 200_000), ("2,000", 149_000, 151_000)):
        a, b, both = points[:, :150_000], points[:, start:stop], points[2, start:150_000]
        fields = {"a": shear(a), "b": shear(b)}
        yield Case(f"150,000 x {name}, half of these shared", fields, (a, b), float(both @ both))
    yield clustering("clustering, 200,000 randoms", with_holes(20_000, rng), points)
    yield auto("420,000 sources, 0.7 per square arcminute", with_holes(420_000, rng, 20))
    if data is not None:
        import pyarrow.parquet

        sdss = np.loadtxt(data / "SDSS_SMBH_202206.txt", usecols=(0, 1)).T
        yield auto("SDSS positions", np.vstack([sdss, np.ones(sdss.shape[1])]))
        tables = [data / f"2dflens_kidss_{name}.pqt" for name in ("data", "rand_5x")]
        lenses, randoms = (
            np.array(pyarrow.parquet.read_table(table, columns=["RA", "Dec", "wei"]).columns, float)
            for table in tables
        )
        yield auto("2dFLenS positions", lenses)
        distinct = np.unique(randoms[:2], axis=1, return_index=True)[1]
        yield clustering("2dFLenS clustering", lenses, randoms[:, distinct])


def lower_part(spectrum: FloatArray) -> FloatArray:
    return spectrum * erfc((np.arange(LAST) - 0.6 * SPLIT) / (0.15 * SPLIT)) / 2


@cache
def upper_correlation(component: str, order: int) -> FloatArray:
    """At `ANGLES`, the Hankel transform of this order of what `lower_part` leaves of a spectrum."""
    spectrum, step = true_spectra()[component], 40
    ell = np.arange(step // 2, LAST, step)
    upper = (spectrum - lower_part(spectrum))[ell] * erfc((ell - 0.7 * LAST) / (0.1 * LAST)) / 2
    xi = []
    for angle in ANGLES:
        x = (ell[ell * angle < 500] + 0.5) * angle  # beyond, the integrand only oscillates
        integrand = ((ell + 0.5) * upper)[: len(x)] * erfc((x - 300) / 40) / 2
        xi.append(step / (2 * np.pi) * integrand @ jv(order, x))
    return np.array(xi)


def pair_sum(case: Case, component: str, edges: IntArray) -> FloatArray:
    """The coupled bandpowers (sign, bin) of the upper part of a spectrum, from close pairs."""
    bounds = np.geomspace(1e-8, ANGLES[-1], 7000)
    a, b = (KDTree(unit_vectors(locate(*mask[:2]))) for mask in case.masks)
    weights = case.masks[0][2], case.masks[1][2]
    pairs = a.count_neighbors(b, 2 * np.sin(bounds / 2), weights=weights, cumulative=False)
    pairs[0] -= case.shared
    theta, sums = bounds * (bounds[0] / bounds[1]) ** 0.5, []
    for order in (0, 4) if component == "EE" else (0,):
        kernel = jv(order, np.outer(np.arange(edges[-1]) + 0.5, ANGLES))
        kernel = np.add.reduceat(kernel, edges[:-1]) / np.diff(edges)[:, None]
        kernel *= upper_correlation(component, order)
        sums.append(CubicSpline(ANGLES, kernel, axis=1)(theta) @ pairs / (4 * np.pi))
    return np.array(sums)


def errors(case: Case, lmax: int) -> list[float]:
    """The worst bin's error in %: by default, without the tail, and with limits of 2 lmax."""
    edges = np.linspace(2, lmax + 1, 18).astype(int)
    names = ["EE", "BB"] if case.fields["a"].spin else ["00"]
    pair, truth = ("a", list(case.fields)[-1]), true_spectra()[names[0]]
    signs = np.array([[1, 1], [1, -1]])[: len(names), : len(names)]

    def measure(**limits: Any) -> Any:
        options: dict[str, Any] = {"pairs": [pair], "covariance": "none", "decouple": False}
        return catcl.measure(case.fields, edges, **options, **limits)[pair]

    def signed(spectrum: Any, true: FloatArray) -> FloatArray:
        return signs @ [spectrum.convolve({names[0]: true})[name] for name in names]

    reference = signed(measure(lmax_window=SPLIT, lmax_mask=SPLIT + lmax), lower_part(truth))
    reference += pair_sum(case, names[0], edges)
    default, found = measure(), []
    for spectrum in (default, replace(default, tails={}), measure(lmax_window=max(2 * lmax, 1024))):
        rows = np.tensordot(signs, [spectrum.windows[name, names[0]] for name in names], 1)
        matrix = np.add.reduceat(rows[..., : lmax + 1], edges[:-1], axis=-1)
        both = np.stack([signed(spectrum, truth), reference], axis=-1)
        predicted, expected = np.linalg.solve(matrix, both).mean(axis=0).T
        found.append(100 * float(np.abs(predicted / expected - 1).max()))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder with the SDSS and 2dFLenS catalogs")
    parser.add_argument("--lmax", type=int, default=512)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="run the cases whose names contain this")
    options = parser.parse_args()
    warnings.simplefilter("ignore", catcl.CatclWarning)
    missed = False
    print(f"{'Worst bin, in %':42} default  no tail  limits of 2 lmax")
    for case in cases(options.data, np.random.default_rng(options.seed)):
        if options.only not in case.name:
            continue
        default, bare, cut = errors(case, options.lmax)
        missed |= (miss := not default < case.target)
        print(f"{case.name:42} {default:7.3f} {bare:8.2f} {cut:17.2f}{'  FAIL' * miss}", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
