"""The sampler against long runs of nautilus, and the coverage of its intervals.

    python validation/sampler.py [kids kids_tatt 3x2pt des_y3 coverage]

The first two need KIDS1000_DIR. nautilus takes minutes of one core for each case, and over an hour
for des_y3. Its samples are kept in the output folder, and are used again while the fit gives their
likelihoods. The exit status is 1 if a comparison fails.
"""

import argparse
import contextlib
import os
import sys
import time
import warnings
from pathlib import Path

import forecasts
import nautilus
import numpy as np
from scipy import stats

import cosmosis_catcl as catcl
from cosmosis_catcl.cli.examples import init

S_8 = "cosmological_parameters--s_8"
ALIGNMENTS = "intrinsic_alignment_parameters"
#: The effective samples and the live points of nautilus.
NAUTILUS = {
    "kids": (10000, 800),
    "kids_tatt": (10000, 1500),
    "3x2pt": (5000, 500),
    "des_y3": (5000, 1000),
}
EMULATED = {"transfer_function": "eisenstein_hu", "emulate": True}


def cpu_seconds():
    return sum(os.times()[:4])


@contextlib.contextmanager
def in_example(folder, name):
    if not (folder / name / f"{name}.ini").exists():
        init(folder / name, name)
    with contextlib.chdir(folder / name):
        yield


def kids_tatt():
    """Eight parameters, whose posterior has two modes: a1 and a2 can change sign together."""
    cosmology = {"omega_m": (0.1, 0.3, 0.9), "s_8": (0.4, 0.75, 1.1), "n_s": (0.84, 0.96, 1.1)}
    tatt = dict.fromkeys(("a1", "a2", "alpha1", "alpha2"), (-5, 0.5, 5))
    values = {
        "cosmological_parameters": cosmology | {"omega_b": 0.05, "h0": 0.7},
        ALIGNMENTS: tatt | {"bias_ta": (0, 1, 2), "z_piv": 0.62},
    }
    theory = {"ell_range": (100, 1500), "scale_cuts": "typed", "l_limber": 0}
    return catcl.Fit("kids1000.sacc", values, cosmology=EMULATED, theory=theory)


def reference(fit, path, n_eff, n_live):
    """Samples of nautilus, with S8 as their last column, its ln Z, and what they cost."""
    if path.exists():
        stored = dict(np.load(path))
        rows = np.argsort(stored["weights"])[-5:]
        now = [fit.evaluate(x).log_likelihood for x in stored["samples"][rows, :-1]]
        if np.allclose(now, stored["log_likelihood"][rows], rtol=0, atol=0.05):
            return stored

    def likelihood(x):
        try:
            found = fit.evaluate(x)
        except catcl.SampleError:
            return -1e30, 0.0
        return found.log_likelihood, found.derived[S_8]

    start, transform = cpu_seconds(), fit.parameters.at_quantiles
    sampler = nautilus.Sampler(transform, likelihood, len(fit.names), n_live, n_networks=2, seed=1)
    sampler.run(n_eff=n_eff, discard_exploration=True)
    x, log_weights, log_likelihood, s_8 = sampler.posterior(return_blobs=True)
    stored = {"samples": np.c_[x, s_8], "weights": np.exp(log_weights), "log_z": sampler.log_z}
    stored |= {"log_likelihood": log_likelihood, "n_eff": sampler.n_eff, "calls": sampler.n_like}
    np.savez(path, **stored, seconds=cpu_seconds() - start)
    return dict(np.load(path))


def compare(fit, theirs, seeds):
    """Whether means agree to 0.1 sigma, widths to 7%, modes' masses to 0.05 and ln Z to 0.3."""
    names, weights = [*fit.names, S_8], theirs["weights"] / theirs["weights"].sum()
    mean = weights @ theirs["samples"]
    sigma = np.sqrt(weights @ (theirs["samples"] - mean) ** 2)
    rate, passed = theirs["n_eff"] / theirs["seconds"], True
    print(
        f"  nautilus: S8 = {mean[-1]:.4f} +/- {sigma[-1]:.4f}, ln Z = {theirs['log_z']:.2f}; "
        f"{theirs['n_eff']:.0f} effective samples, {theirs['calls']} calls, "
        f"{theirs['seconds']:.0f} CPU-seconds"
    )
    for seed in range(seeds):
        start, clock = cpu_seconds(), time.monotonic()
        ours = fit.sample(seed=seed, verbose=False)
        seconds, clock = cpu_seconds() - start, time.monotonic() - clock
        shifts = np.abs([ours.mean(name) for name in names] - mean) / sigma
        widths = np.abs([ours.std(name) for name in names] / sigma - 1)
        mass = 0.0
        if (torque := f"{ALIGNMENTS}--a2") in names:
            other = weights @ (theirs["samples"][:, names.index(torque)] > 0)
            mass = ours.weights @ (ours[torque] > 0) - other
            print(f"  the mode with a2 > 0 holds {other + mass:.3f}, against {other:.3f}")
        gap = ours.log_evidence - theirs["log_z"]
        good = shifts.max() < 0.1 and widths.max() < 0.07 and abs(mass) < 0.05 and abs(gap) < 0.3
        print(
            f"  seed {seed}: S8 = {ours.mean(S_8):.4f} +/- {ours.std(S_8):.4f}; worst mean "
            f"{shifts.max():.3f} sigma ({names[shifts.argmax()]}), worst width {widths.max():.1%} "
            f"({names[widths.argmax()]}), ln Z {gap:+.2f}; {ours.n_eff:.0f} effective samples, "
            f"{ours.evaluations} calls, {clock:.0f} s, {seconds:.0f} CPU-seconds: "
            f"{ours.n_eff / seconds / rate:.1f} times nautilus. {'ok' if good else 'FAILED'}",
            flush=True,
        )
        passed &= good
    return passed


def coverage(count):
    """The rank of the true S8 in its posterior is uniform, if the truth is drawn from the prior."""
    survey, rng = forecasts.DES, np.random.default_rng(1)
    values = forecasts.true_nuisance(survey)
    values["cosmological_parameters"] = forecasts.TRUTH | {
        "omega_m": (0.2, 0.3, 0.45),
        "s_8": (0.65, 0.8, 0.95),
        "n_s": (0.87, 0.96, 1.07),
    }
    values[ALIGNMENTS] |= {"a": (-2, 0, 2), "alpha": (-3, 0, 3)}
    theory = {"exclude": [name for name in survey.nz if name.startswith("lens")]}
    path = forecasts.write_forecast("coverage.sacc", survey)
    fit = catcl.Fit(path, values, cosmology=EMULATED, theory=theory)
    root, ranks = np.linalg.cholesky(fit.covariance), []
    for seed in range(count):
        truth = fit.parameters.at_quantiles(rng.random(len(fit.names)))
        data = fit.predict(truth) + root @ rng.normal(size=len(root))
        fit.evaluator.surveys[0].likelihood.data = data
        posterior = fit.sample(n_eff=300, seed=seed, verbose=False)
        ranks.append(posterior.weights @ (posterior[S_8] < truth[fit.names.index(S_8)]))
    inside, error = np.mean(np.abs(np.subtract(ranks, 0.5)) < 0.34), (0.68 * 0.32 / count) ** 0.5
    uniform = stats.kstest(ranks, "uniform").pvalue
    print(
        f"  the 68% interval holds the truth in {inside:.2f} +/- {error:.2f} of {count} data "
        f"vectors; the ranks are uniform with p = {uniform:.2f}"
    )
    return abs(inside - 0.68) < 3 * error and uniform > 0.003


def run(case, folder, seeds=1, count=100):
    """Whether the case passes; None if its data are not at hand."""
    folder.mkdir(parents=True, exist_ok=True)
    if case == "coverage":
        with contextlib.chdir(folder):
            return coverage(count)
    if case.startswith("kids") and not (
        os.environ.get("KIDS1000_DIR") or (folder / "kids1000").exists()
    ):
        print("  skipped, since KIDS1000_DIR is not set")
        return None
    example = "kids1000" if case.startswith("kids") else case
    with in_example(folder, example):
        fit = kids_tatt() if case == "kids_tatt" else catcl.Fit.from_ini(f"{example}.ini")
        n_eff, n_live = NAUTILUS[case]
        return compare(fit, reference(fit, Path(f"nautilus_{case}.npz"), n_eff, n_live), seeds)


CASES = ("kids", "kids_tatt", "3x2pt", "des_y3", "coverage")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--seeds", type=int, default=1, help="runs of our sampler for each case")
    parser.add_argument("--count", type=int, default=100, help="data vectors for the coverage")
    parser.add_argument("--output", type=Path, default=Path("output/sampler"))
    given, outcomes = parser.parse_args(), []
    warnings.simplefilter("ignore", catcl.CatclWarning)
    for case in given.cases or CASES:
        print(f"{case}:", flush=True)
        outcomes.append(run(case, given.output.absolute(), given.seeds, given.count))
    return int(False in outcomes)


if __name__ == "__main__":
    sys.exit(main())
