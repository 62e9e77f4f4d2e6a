"""Does blinding move the cosmology, and leave the best chi^2 and the B-mode test alone?

    python validation/blinding.py [--mocks 20] [--shift w]

Each mock has two shear and two lognormal galaxy catalogs on a cap, and its own secret. It goes
through `catcl measure` with `blind`, and then `catcl unblind`. The reference cosmology and biases
of the blinding differ from the mock's, as they would for real data. S8 is shifted, and
so is w or omega_m. Both files are fitted for S8, omega_m, the alignment amplitude and the two
biases, and for w if that is shifted. Both fits take the reference's covariance. A third one refits
the unblinded file's covariance, as is the default, and shows what that alone does to chi^2.

The exit status is 1 if the median change of the best chi^2, or of the B modes' chi^2, is 1 or more.
"""

import argparse
import contextlib
import io
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from mock_fits import FIXED, MODULES, best_fit
from threadpoolctl import threadpool_limits

from cosmosis_catcl.cli import main as catcl
from cosmosis_catcl.sacc_io.dataset import read_data_set
from cosmosis_catcl.theory.parameters.hidden import Secret

#: With so few sources, this shape noise is that of 1.5 galaxies per square arcminute.
MOCK = """mock shear,z=0.7,width=0.15,n=6e4,noise=0.02 shear,z=1.2,width=0.25,n=6e4,noise=0.02
    clustering,z=0.6,width=0.1,n=6e4,randoms=5,bias=1.3
    clustering,z=0.9,width=0.12,n=6e4,randoms=5,bias=1.6
    --cap 40 -20 35 --lmax 512 --cosmology transfer_function=eisenstein_hu --seed"""
ROW = "{:9.1f} {:11.2f} {:16.3f} {:9.4f} {:10.4f} {:9.4f} {:6.1f} {:7d}"
HALF_WIDTHS = {"s_8": 0.06, "w": 0.3, "omega_m": 0.03}
INI = f"""
%include mock/fields.ini
[measure]
file = {MODULES}/measure/catcl_measure.py
fields = source_0 source_1 lens_0 lens_1
ell_edges = 20 40 65 95 130 170 210 256
lmax_window = 512
covariance = analytic
threads = 1
sacc_file = mock.sacc
blind = blinding
[blinding]
cosmology = reference
secret_file = secret.txt
[reference]
s_8 = 0.77
omega_m = 0.32
omega_b = 0.048
h0 = 0.68
n_s = 0.97
transfer_function = eisenstein_hu
"""
VALUES = {
    "cosmological_parameters": {
        "s_8": "0.5 0.8 1.1",
        "omega_m": "0.1 0.3 0.6",
        "w": "-3.0 -1.0 -0.34",
        **FIXED,
    },
    "intrinsic_alignment_parameters": {"a": "-5.0 0.1 5.0"},
    "bin_bias": {"b1": "0.5 1.3 3.0", "b2": "0.5 1.6 3.0"},
}


def b_mode_chi2(path: Path) -> float:
    data = read_data_set(path)
    rows = np.concatenate([block.rows for block in data.blocks if "B" in block.component])
    return float(data.values[rows] @ np.linalg.solve(data.covariance_of(rows), data.values[rows]))


def trial(second: str, seed: int) -> list[float]:
    """One row of the table that `main` prints."""
    widths = {name: HALF_WIDTHS[name] for name in ("s_8", second)}
    shifts = ",".join(f"{name}:{width}" for name, width in widths.items())
    cosmology = VALUES["cosmological_parameters"] | ({} if second == "w" else {"w": "-1.0"})
    values = VALUES | {"cosmological_parameters": cosmology}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), threadpool_limits(1):
        Path("mock.ini").write_text(INI)
        Path("secret.txt").write_text(f"the secret of mock {seed}")
        ini = f"mock.ini -p blinding.shifts={shifts} lens_0.bias=1.4 lens_1.bias=1.5"
        for command in (f"{MOCK} {seed}", f"measure {ini}", f"unblind {ini}"):
            with contextlib.redirect_stdout(io.StringIO()):
                if catcl(command.split()):
                    raise RuntimeError(f"catcl {command} failed")
        paths = Path("mock.sacc"), Path("mock_unblinded.sacc")
        blind, true = (best_fit(path, values, refit=False) for path in paths)
        refitted = best_fit(paths[1], values)
        return [
            true.chi2,
            blind.chi2 - true.chi2,
            b_mode_chi2(paths[0]) - b_mode_chi2(paths[1]),
            blind.best["s_8"] - true.best["s_8"],
            Secret(Path("secret.txt")).shifts(widths)["s_8"],
            true.sigma["s_8"],
            refitted.chi2 - true.chi2,
            true.points,
        ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--mocks", type=int, default=20)
    parser.add_argument("--shift", choices=["w", "omega_m"], default="w", help="beside S8")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    rows = []
    print("best chi2  its change  B modes' change  S8 moved  S8 hidden  S8 error  refit  points")
    with ProcessPoolExecutor(arguments.processes) as pool:
        for row in pool.map(partial(trial, arguments.shift), range(arguments.mocks)):
            rows.append(row)
            print(ROW.format(*row), flush=True)
    chi2, change, b_change, moved, _, sigma, refit, points = np.abs(rows).T
    miss = np.subtract(*np.transpose(rows)[3:5])
    print(f"Mean best chi2 {chi2.mean():.1f}, for {points.mean():.0f} points")
    changes = {"best chi2": change, "B modes' chi2": b_change, "best chi2 by the refit": refit}
    for name, values in changes.items():
        print(f"|change| of the {name}: median {np.median(values):.3f}, most {values.max():.3f}")
    print(
        f"S8 moves by {np.sqrt(np.mean(moved**2)):.4f} rms, which is within "
        f"{np.sqrt(np.mean(miss**2)):.4f} rms of the hidden shift; its error is {sigma.mean():.4f}"
    )
    return int(max(np.median(change), np.median(b_change)) >= 1)


if __name__ == "__main__":
    raise SystemExit(main())
