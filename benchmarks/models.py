"""The cost of a chain step with TATT and one-loop bias, for the 55 spectra of chain.py.

    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python benchmarks/models.py

Each step is a whole CosmoSIS sample, with CAMB and halofit, and the times are CPU times. The loop
of pyccl has only lensing and linear bias, since these models would need five times as many calls.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np
from chain import PAIRS, VALUES, looper, make_pipeline, new_cosmology, per_bin, seconds, stepper
from chain import write_file as write_sacc
from fastpt import FASTPT

from cosmosis_catcl.theory.models import one_loop_bias, tatt

MODEL_VALUES = VALUES | {
    "cosmological_parameters": {
        "sigma_8": "0.6 0.8 1.0",
        "omega_m": "0.2 0.3 0.45",
        "omega_b": "0.04 0.05 0.06",
        "h0": "0.6 0.7 0.8",
        "n_s": "0.9 0.96 1.05",
    },
    "intrinsic_alignment_parameters": {
        "a1": "-5 0.7 5",
        "a2": "-5 -1.36 5",
        "alpha1": "-5 -1.7 5",
        "alpha2": "-5 -2.5 5",
        "bias_ta": "0 1 2",
        "z_piv": "0.62",
    },
    "nonlinear_bias": per_bin("b2_{}", 0.3)
    | per_bin("bs_{}", -0.3)
    | per_bin("b3nl_{}", 0.5)
    | per_bin("bk2_{}", 0.2),
}


def loop_integrals() -> dict[str, Callable[[], object]]:
    """The fourteen integrals of a new linear spectrum: ours, and FAST-PT's as pyccl sets it up."""
    k, steps = np.geomspace(1e-4, 100, 120), count()
    power = new_cosmology().linear_matter_power(k, 1.0)
    calculator = FASTPT(k, low_extrap=-5, high_extrap=3, n_pad=len(k))

    def theirs() -> object:
        changed = power * (1 + 1e-5 * next(steps))  # FAST-PT caches its results
        methods = "IA_ta", "IA_mix", "IA_tt", "one_loop_dd_bias_b3nl"
        return [getattr(calculator, method)(changed, C_window=0.75) for method in methods]

    def linear(log_k: np.ndarray) -> np.ndarray:
        return np.interp(log_k, np.log(k), power)

    return {
        "loop integrals": lambda: [model.LOOPS.today(linear) for model in (tatt, one_loop_bias)],
        "the same by FAST-PT": theirs,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--bins", type=int, default=30, help="bandpowers in each spectrum")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--emulator-file", help="keep the trained emulator here, for another run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path, stored = Path(folder) / "chain.sacc", f"{folder}/emulator.npz"
        write_sacc(path, arguments.bins)
        exact = make_pipeline(path, MODEL_VALUES)
        options = {"emulate": "T", "emulator_file": arguments.emulator_file or stored}
        emulated = make_pipeline(path, MODEL_VALUES, **options)
    jobs = {
        "nuisance step": stepper(emulated, new_cosmology=False),
        "angular_cl loop, 60 nodes": looper("qag_quad"),
        "the same with its spline method": looper("spline"),
        "emulated step": stepper(emulated, new_cosmology=True),
        "exact step": stepper(exact, new_cosmology=True),
    }
    times = seconds(jobs | loop_integrals(), arguments.repeats, time.process_time)
    print(f"{len(PAIRS)} spectra, {len(PAIRS) * arguments.bins} points, TATT and one-loop bias")
    for name, value in times.items():
        print(f"  {name:<36}{1e3 * value:9.1f} ms")
    step, loop, spline, fast, slow, *_ = times.values()
    print(
        f"nuisance step: {loop / step:.1f}x the loop (target 10); {spline / step:.1f}x its spline"
    )
    print(f"emulated step: {slow / fast:.1f}x the exact one (target 30)")


if __name__ == "__main__":
    main()
