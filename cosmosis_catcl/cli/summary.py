"""`catcl summary`: the constraints of a chain, its best fit, and their plots."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from math import floor, log10
from pathlib import Path
from typing import TYPE_CHECKING

from cosmosis import Inifile, LikelihoodPipeline
from cosmosis.utils import stdout_redirected

from ..config.ini import Ini
from ..config.options import PATH, Section, number, option
from ..errors import CatclError, CatclWarning, error_context
from ..plugin.chains.inputs import BLINDED
from .chains import S_8, Chain, fixed_values, read_chain, with_s_8
from .stale import changed_inputs

if TYPE_CHECKING:
    from .marginals import Interval


@dataclass(frozen=True, kw_only=True)
class SummaryOptions:
    truth: Path | None = option(PATH, None, "A values file of true parameters, to compare with.")
    burn: float = option(number(least=0), 0.3, "The fraction of a Markov chain to discard.")


def summary_options(ini: Ini) -> tuple[float, dict[str, float]]:
    """The burn-in and the true parameters that the ini's [summary] section gives, if any."""
    given = ini.section("summary") if ini.parser.has_section("summary") else Section("summary", {})
    options = given.parse(SummaryOptions)
    if options.burn >= 1:
        raise CatclError("[summary] burn: must be a fraction of the chain, below 1")
    with error_context("[summary] truth"):
        truth = fixed_values(Ini.read(options.truth).parser) if options.truth else {}
    return options.burn, with_s_8(truth)


def summarize(ini: Ini, *, just_sampled: bool = False) -> None:
    """Print the constraints, and save the plots and the best fit beside the chain.

    Unless it was `just_sampled`, the chain is first compared with the ini's present inputs.
    """
    from ..sacc_io.dataset import read_data_set
    from .marginals import Marginals
    from .plots import plot_fit

    burn, truth = summary_options(ini)
    output = ini.section("output").text
    chain = read_chain(output, burn)
    stem = Path(output["filename"]).with_suffix("")
    posterior, spectra, best_fit = (
        Path(f"{stem}_{ending}") for ending in ("posterior.png", "spectra.png", "best_fit.sacc")
    )
    changed = [] if just_sampled else changed_inputs(ini, chain.file)
    if changed:
        message = f"{chain.file.path} is out of date: {'; '.join(changed)}. Run the ini again"
        warnings.warn(message, CatclWarning, stacklevel=2)
        print("\nOUT OF DATE: this chain was made from other inputs than the ini now has.")
    record = chain.file.record
    blinded = record is not None and BLINDED in record.inputs.values()
    if blinded:
        print("\nBLINDED: the data hold a hidden shift of the cosmology, and so do these results.")
    saved, intervals = [], {}
    try:
        marginals = Marginals(chain)
        intervals = marginals.intervals()
        marginals.plot(truth, posterior, "Blinded" if blinded else "")
        saved.append(posterior)
    except CatclError:
        raise
    except Exception as error:  # GetDist fails in many ways on a few distinct samples.
        posterior.unlink(missing_ok=True)
        message = f"GetDist cannot estimate the posterior from so few samples ({error})"
        warnings.warn(message, CatclWarning, stacklevel=2)
    print(f"\nMean and standard deviation, from {len(chain.weight)} samples:")
    print(*_constraints(chain, truth, intervals), sep="\n", flush=True)
    for theory in [] if changed else ini.sections_of("catcl_theory.py")[:1]:
        _predict(ini, theory, chain, best_fit)
        data = read_data_set(PATH.parse(ini.section(theory).text["sacc_file"]))
        plot_fit(data, read_data_set(best_fit), spectra)
        saved += [spectra, best_fit]
    if saved:
        print("Saved", ", ".join(str(path.absolute()) for path in saved))


def _constraints(
    chain: Chain, truth: Mapping[str, float], intervals: Mapping[str, list["Interval"]]
) -> list[str]:
    rows = []
    for name in chain.samples:
        mean, sigma = chain.moments(name)
        digits = max(0, 1 - floor(log10(sigma or 1e-3)))
        style = f".{digits}f" if digits < 7 else ".3e"
        rows.append(
            [
                "S8" if name == S_8 else name.removeprefix("cosmological_parameters--"),
                f"= {mean:{style}} +/- {sigma:{style}}",
                f"  true {truth[name]:{style}}" if name in truth else "",
                *(
                    f"  {level}%: {_limits(*interval, style)}"
                    for level, interval in zip((68, 95), intervals.get(name, ()), strict=False)
                ),
            ]
        )
    widths = [max(len(row[i]) for row in rows if i < len(row)) for i in range(max(map(len, rows)))]
    return ["  " + " ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _limits(low: float | None, high: float | None, style: str) -> str:
    if low is None:
        return "no limit" if high is None else f"< {high:{style}}"
    return f"> {low:{style}}" if high is None else f"{low:{style}} to {high:{style}}"


def _predict(ini: Ini, theory: str, chain: Chain, path: Path) -> None:
    """Run the exact theory at the best sample, print its chi^2 and save its prediction."""
    from scipy import stats

    parser, measures = Inifile(ini.parser), ini.sections_of("catcl_measure.py")
    modules = parser.get("pipeline", "modules").split()
    parser["pipeline", "modules"] = " ".join(name for name in modules if name not in measures)
    parser["pipeline", "fast_slow"] = "F"
    parser[theory, "save_prediction"] = str(path).replace("%", "%%")
    parser[theory, "save_spectra"] = ""
    for cosmology in ini.sections_of("catcl_cosmology.py"):
        if parser.has_option(cosmology, "emulate"):
            parser[cosmology, "emulate"] = "F"
    with stdout_redirected(), warnings.catch_warnings():
        warnings.simplefilter("ignore", CatclWarning)  # The run itself has given them.
        pipeline = LikelihoodPipeline(parser, values=chain.best)
        block = pipeline.run_parameters([])
        pipeline.cleanup()
    if block is None:
        raise CatclError("the pipeline fails at the chain's best sample; has the ini changed?")
    if block.has_value("data_vector", "catcl_chi2"):
        chi2, n = block["data_vector", "catcl_chi2"], block["data_vector", "catcl_n"]
        fitted = sum(chain.constrained.values())
        chance = f"p = {stats.chi2.sf(chi2, n - fitted):.2g}" if n > fitted else "no test of fit"
        print(
            f"The best sample has chi^2 = {chi2:.1f} for {n} points. The data constrain "
            f"{fitted:.1f} parameters, which leaves {n - fitted:.1f} degrees of freedom: {chance}."
        )
