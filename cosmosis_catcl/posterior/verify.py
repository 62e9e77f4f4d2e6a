"""`catcl verify`: runs the exact theory on samples of a chain, to see what emulating it cost."""

import shlex
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import FloatArray, IntArray
from ..config.block_layout import COSMOLOGY, HALO_MODEL
from ..config.cosmology_options import emulated_module
from ..config.ini import Ini
from ..errors import CatclError, CatclWarning
from ..fit.cosmology.emulation import add_points
from ..fit.fit import Fit
from ..runtime.allocation import allocate
from ..runtime.display import Display, counted
from ..runtime.mpi import failing_together, on_first_rank
from ..runtime.resources import Communicator
from ..runtime.workers import Mapper, share_work
from ..theory.exact.solution import Solution, solve
from ..theory.parameters import CosmologicalParameters
from ..theory.universe import SampleError
from .chain_fit import fit_of_chain
from .chains import S_8, Chain, fixed_values, read_chain, with_s_8
from .reweighting import draw, edges, shift_of_mean
from .stale import changed_inputs
from .summary import summary_options

#: The limits on the median and the 95th percentile of |dchi^2|, and on each shift in sigma.
MEDIAN_LIMIT, TAIL_LIMIT, SHIFT_LIMIT = 0.1, 0.5, 0.05
#: How many samples are drawn from the posterior, unless the command says.
SAMPLES = 48
#: The same after a variant's run, if it could use the samples of its baseline.
VARIANT_SAMPLES = 10


@dataclass(frozen=True, eq=False)
class ExactSample:
    """A sample of the chain under the exact theory.

    Attributes:
        values: The parameters, with the derived ones.
        cosmology: What catcl_cosmology was asked for, and its `solution` unless it failed.
    """

    log_posterior: float
    values: Mapping[str, float]
    cosmology: CosmologicalParameters | None = None
    solution: Solution | None = None


def verify(
    ini: Ini,
    command: Sequence[str],
    comm: Communicator,
    *,
    samples: int | None = None,
    processes: int = 1,
    just_sampled: bool = False,
) -> None:
    """Print the errors of the ini's chain, and raise CatclError if they are too large.

    All ranks of `comm` call this. `command` holds the arguments with which to run the ini again.
    """
    count, module = SAMPLES if samples is None else samples, emulated_module(ini)
    if count < 10:
        raise CatclError("--samples: at least 10 are needed")
    with failing_together(comm):
        chain = on_first_rank(comm, partial(_current_chain, ini, just_sampled=just_sampled))
        fit = fit_of_chain(ini, chain, exact=True)
    if just_sampled and chain.file.metadata.get("inherited"):
        count = VARIANT_SAMPLES
    ranges = None
    if module and fit.evaluator.cosmology:
        ranges, path = fit.evaluator.cosmology.ranges()
        if just_sampled and not ranges.limits:  # Nothing was emulated.
            return

    def check(run_all: Mapper[int, ExactSample]) -> None:
        exact, passed = _report(chain, count, run_all)
        done = ""
        if passed:
            print("The chain agrees with the exact theory.")
            return
        if ranges and ranges.limits:
            pairs = [(s.cosmology, s.solution) for s in exact if s.cosmology]
            try:
                added = add_points(path, ranges.settings(), pairs)
                done = f"Added {counted(added, 'exact point')} to the emulator in {path}.\n"
                done = done if added else f"The emulator in {path} already holds these points.\n"
            except CatclError as error:
                done = f"No points were added to the emulator: {error}.\n"
        advice = done + _advice(ini, command)
        raise CatclError(f"the chain differs too much from the exact theory.\n{advice}")

    cores = max(processes, allocate(comm, None, None).threads)
    share_work(comm, cores, partial(_run_exactly, fit, chain), check)


def _current_chain(ini: Ini, *, just_sampled: bool) -> Chain:
    if not ini.parser.has_section("output"):
        raise CatclError("[output] filename: missing. It names the chain.")
    chain = read_chain(ini.section("output").text, summary_options(ini)[0], unconverged=True)
    if chain.unconverged:
        message = f"{chain.file.path} has not converged: {chain.unconverged}"
        warnings.warn(message, CatclWarning, stacklevel=2)
    if not just_sampled and (changed := changed_inputs(ini, chain.file)):
        raise CatclError(
            f"{chain.file.path} is out of date, so it cannot be verified: {'; '.join(changed)}. "
            "Run the ini again"
        )
    return chain


def _run_exactly(fit: Fit, chain: Chain, row: int) -> ExactSample:
    point, cosmology = chain.point(row), fit.evaluator.cosmology
    asked: list[CosmologicalParameters] = []
    solved: list[Solution] = []

    def solve_and_keep(parameters: CosmologicalParameters) -> Solution:
        assert cosmology is not None
        asked.append(parameters)
        solved.append(solve(parameters, cosmology.method))
        return solved[-1]

    if cosmology is not None:
        cosmology.solver = solve_and_keep
    try:
        found = fit.evaluate(point)
        prior = fit.parameters.log_priors(fit.parameters.vector(point)).sum()
        posterior, derived = found.log_likelihood + prior, dict(found.derived)
    except SampleError:
        posterior, derived = -np.inf, {}
    values = with_s_8(fixed_values(chain.file.values) | derived | point)
    return ExactSample(posterior, values, next(iter(asked), None), next(iter(solved), None))


def _rows_to_check(chain: Chain, count: int) -> tuple[IntArray, IntArray]:
    """Rows drawn from the posterior, and others at its edges in cosmology and in probability."""
    ours = [n for n in chain.varied if n.partition("--")[0] in (COSMOLOGY, HALO_MODEL)]
    drawn = draw(chain.weight, count)
    columns = [chain.log_posterior, *(chain.samples[name] for name in ours or chain.varied[:6])]
    columns = columns[:1] if count <= VARIANT_SAMPLES else columns
    return drawn, np.setdiff1d(edges(chain.weight, columns), drawn)


def _report(
    chain: Chain, count: int, run_all: Mapper[int, ExactSample]
) -> tuple[list[ExactSample], bool]:
    """Run the exact theory and print the comparison. Returns its samples, and the verdict."""
    drawn, outer = _rows_to_check(chain, count)
    rows = np.union1d(drawn, outer).tolist()
    exact: dict[int, ExactSample] = {}
    print()
    label = f"running the exact theory on {len(rows)} samples of {chain.file.path}"
    with Display().progress_bar(label, len(rows)) as advance:
        for index, sample in run_all(rows):
            exact[rows[index]] = sample or ExactSample(-np.inf, {})
            advance(1)

    def change(some: IntArray) -> FloatArray:
        return 2 * (chain.log_posterior[some] - [exact[row].log_posterior for row in some])

    sizes = np.abs(change(np.r_[drawn, outer]))
    median, tail = np.percentile(sizes, [50, 95], method="inverted_cdf")
    print(f"|Delta chi^2| on {len(drawn)} samples of the posterior and {len(outer)} at its edges:")
    print(f"  median           {median:.4f}  {_verdict(median, MEDIAN_LIMIT)}")
    print(f"  95th percentile  {tail:.4f}  {_verdict(tail, TAIL_LIMIT)}")
    print(f"  largest          {sizes.max():.4f}")
    if failures := int(np.isinf(sizes).sum()):
        print(f"The exact theory fails at {failures} of them.")
    passed = median <= MEDIAN_LIMIT and tail <= TAIL_LIMIT and np.isfinite(change(drawn)).all()

    print(f"Shift of each mean in sigma, with its sampling error (limit {SHIFT_LIMIT}):")
    names = [n for n in chain.samples if not n.startswith(("data_vector--", "likelihoods--"))]
    labels = ["S8" if n == S_8 else n.removeprefix(f"{COSMOLOGY}--") for n in names]
    for name, label in zip(names, labels, strict=True):
        old, sigma = chain.samples[name][drawn], chain.moments(name)[1] or np.inf
        new = np.array([exact[row].values.get(name, chain.samples[name][row]) for row in drawn])
        shift, error = (value / sigma for value in shift_of_mean(change(drawn), old, new))
        small = abs(shift) < SHIFT_LIMIT
        line = f"  {label:<{max(map(len, labels))}}  {shift:+.4f} +/- {error:.4f}"
        print(line if small else f"{line}  TOO LARGE", flush=True)
        passed = passed and small
    return list(exact.values()), bool(passed)


def _verdict(value: float, limit: float) -> str:
    return f"(limit {limit})" + ("" if value <= limit else "  TOO LARGE")


def _advice(ini: Ini, command: Sequence[str]) -> str:
    """How to sample afresh: a resumed run would keep the samples that have just failed."""
    sections = ["runtime", *ini.parser.get("runtime", "sampler", fallback="").split()]
    resumed = [s for s in sections if ini.parser.getboolean(s, "resume", fallback=False)]
    words, overrides = list(command), [f"{section}.resume=F" for section in resumed]
    flags = [i for i, word in enumerate(words) if word in ("-p", "--params")]
    if overrides:  # CosmoSIS allows one -p, and heeds the last value of an option in it.
        words += [] if flags else ["-p"]
        start = flags[-1] + 1 if flags else len(words)
        end = next((i for i in range(start, len(words)) if words[i].startswith("-")), len(words))
        words[end:end] = overrides
    advice = f"To sample afresh: catcl run {shlex.join(words)}"
    if module := emulated_module(ini):
        advice += f"\nIf that keeps failing, narrow the ranges, or set [{module}] emulate = F"
    return advice
