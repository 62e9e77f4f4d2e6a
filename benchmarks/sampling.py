"""The cost of a converged posterior: python benchmarks/sampling.py {des_y3,metropolis,lsst}.

`des_y3` runs that example from cold, again with its emulator, and then two variants of its cuts.
`metropolis` runs a Metropolis chain on it, whose proposal is the posterior's own covariance.
`lsst` samples a 3x2pt fit of 10 + 10 bins.
"""

import argparse
import contextlib
import os
import re
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from emcee.autocorr import integrated_time

import cosmosis_catcl as catcl
from cosmosis_catcl.cli import main as command
from cosmosis_catcl.cli.examples import set_modules_variable
from cosmosis_catcl.posterior.chains import read_chain

sys.path.insert(0, str(Path(__file__).parents[1] / "validation"))
import forecasts  # noqa: E402

CHAIN = Path("output/des_y3_chain.txt")
VARIANTS = {"variant": {"theory.ell_range": (0, 300)}, "no lens_4": {"theory.exclude": "lens_4"}}
METROPOLIS = [
    "runtime.sampler=metropolis",
    "pipeline.fast_slow=T",
    "pipeline.first_fast_module=theory",
    *(f"metropolis.{option}" for option in ("samples=100000", "nsteps=5000", "oversampling=2")),
    "metropolis.covmat=proposal.txt",
]


@contextlib.contextmanager
def timed(label):
    cpu, clock = sum(os.times()[:4]), time.monotonic()
    yield
    print(f"{label}, seconds: {time.monotonic() - clock:.0f}")
    print(f"{label}, CPU-seconds: {sum(os.times()[:4]) - cpu:.0f}", flush=True)


def sampled(label, fit, **options):
    with timed(label):
        posterior = fit().sample(**options)
    s_8 = "cosmological_parameters--s_8"
    print(f"{label}, calls: {posterior.evaluations}")
    print(f"{label}, effective samples: {posterior.n_eff:.0f}")
    print(f"{label}: S8 = {posterior.mean(s_8):.4f} +/- {posterior.std(s_8):.4f}", flush=True)


def des_y3():
    if not CHAIN.exists():
        command(["init", ".", "--example", "des_y3"])
        with timed("cold"):
            command(["run", "des_y3.ini"])
    sampled("warm", lambda: catcl.Fit.from_ini("des_y3.ini"), checkpoint="baseline.npz")
    for label, cuts in VARIANTS.items():
        fit = partial(catcl.Fit.from_ini, "des_y3.ini", cuts)
        sampled(label, fit, start_from="baseline.npz")


def metropolis():
    if not CHAIN.exists():
        command(["init", ".", "--example", "des_y3"])
        command(["run", "des_y3.ini"])
    chain = read_chain({"filename": str(CHAIN)}, 0)
    samples = [chain.samples[name] for name in chain.varied]
    np.savetxt("proposal.txt", np.cov(samples, aweights=chain.weight))
    set_modules_variable()
    ini = Path("des_y3.ini").read_text().replace(CHAIN.name, "metropolis.txt")
    Path("metropolis.ini").write_text(ini)
    from cosmosis import run_cosmosis

    options = (re.split("[.=]", option, maxsplit=2) for option in METROPOLIS)
    with timed("metropolis"):
        run_cosmosis("metropolis.ini", override={(s, key): text for s, key, text in options})
    steps = np.loadtxt(CHAIN.with_name("metropolis.txt"))[5000:, None, : len(samples)]
    print(f"metropolis, effective samples: {len(steps) / integrated_time(steps, tol=0).max():.0f}")


def lsst():
    survey = forecasts.LSST
    values, priors = forecasts.values(survey), forecasts.priors(survey)
    values["cosmological_parameters"] |= {"w": (-2, -1, -0.4), "wa": (-2, 0, 2)}
    for i in range(1, len(survey.lenses) + 1):
        for section in ("wl_photoz_errors", "lens_photoz_errors"):
            values[section][f"width_{i}"] = 0.7, 1, 1.3
            priors[section][f"width_{i}"] = "gaussian 1 0.03"
        values.setdefault("mag_alpha_lens", {})[f"alpha_{i}"] = -1, 1, 3
    path = forecasts.write_forecast("lsst.sacc", survey)

    def fit():
        made = catcl.Fit(
            path, values, priors, cosmology=forecasts.EISENSTEIN_HU | {"emulate": True}
        )
        print(f"lsst: {len(made.names)} parameters and {len(made.data)} points", flush=True)
        return made

    sampled("lsst", fit, checkpoint="lsst.npz")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["des_y3", "metropolis", "lsst"])
    parser.add_argument("--folder", help="keep the files here, and reuse them")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        Path(folder := given.folder or temporary).mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(folder):
            globals()[given.job]()
