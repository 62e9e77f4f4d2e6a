"""`catcl summary`: the constraints of a chain, its best fit, and their plots."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import floor, log10
from pathlib import Path

from cosmosis import Inifile, LikelihoodPipeline
from cosmosis.utils import stdout_redirected

from ..config.ini import Ini
from ..config.options import PATH, Section, number, option
from ..errors import CatclError, error_context
from .chains import S_8, Chain, fixed_values, read_chain, with_s_8


@dataclass(frozen=True, kw_only=True)
class SummaryOptions:
    truth: Path | None = option(PATH, None, "A values file of true parameters, to compare with.")
    burn: float = option(number(least=0), 0.3, "The share of a Markov chain to discard.")


def summary_options(ini: Ini) -> tuple[float, dict[str, float]]:
    """The burn-in and the true parameters that the ini's [summary] section gives, if any."""
    given = ini.section("summary") if ini.parser.has_section("summary") else Section("summary", {})
    options = given.parse(SummaryOptions)
    if options.burn >= 1:
        raise CatclError("[summary] burn: must be a share of the chain, below 1")
    with error_context("[summary] truth"):
        truth = fixed_values(Ini.read(options.truth).parser) if options.truth else {}
    return options.burn, with_s_8(truth)


def summarize(ini: Ini) -> None:
    """Print the constraints, and save the plots and the best fit beside the chain."""
    from ..sacc_io.dataset import read_data_set
    from .plots import plot_fit, plot_posterior

    burn, truth = summary_options(ini)
    output = ini.section("output").text
    chain = read_chain(output, burn)
    stem = Path(output["filename"]).with_suffix("")
    posterior, spectra, best_fit = (
        Path(f"{stem}_{ending}") for ending in ("posterior.png", "spectra.png", "best_fit.sacc")
    )
    print(f"\nMean and standard deviation, from {len(chain.weight)} samples:")
    print(*_constraints(chain, truth), sep="\n", flush=True)
    plot_posterior(chain, truth, posterior)
    saved = [posterior]
    for theory in ini.sections_of("catcl_theory.py")[:1]:
        _predict(ini, theory, chain, best_fit)
        data = read_data_set(PATH.parse(ini.section(theory).text["sacc_file"]))
        plot_fit(data, read_data_set(best_fit), spectra)
        saved += [spectra, best_fit]
    print("Saved", ", ".join(str(path.absolute()) for path in saved))


def _constraints(chain: Chain, truth: Mapping[str, float]) -> list[str]:
    lines = []
    for name in chain.samples:
        mean, sigma = chain.moments(name)
        digits = max(0, 1 - floor(log10(sigma or 1e-3)))
        label = "S8" if name == S_8 else name.removeprefix("cosmological_parameters--")
        line = f"  {label:<9} = {mean:.{digits}f} +/- {sigma:.{digits}f}"
        if name in truth:
            line += f"   true {truth[name]:.{digits}f}"
        lines.append(line)
    return lines


def _predict(ini: Ini, theory: str, chain: Chain, path: Path) -> None:
    """Run the pipeline at the best sample, without its measurement, and save the prediction."""
    parser, measures = Inifile(ini.parser), ini.sections_of("catcl_measure.py")
    modules = parser.get("pipeline", "modules").split()
    parser["pipeline", "modules"] = " ".join(name for name in modules if name not in measures)
    parser["pipeline", "fast_slow"] = "F"
    parser[theory, "save_prediction"] = str(path).replace("%", "%%")
    parser[theory, "save_spectra"] = ""
    with stdout_redirected():
        pipeline = LikelihoodPipeline(parser, values=chain.best)
        block = pipeline.run_parameters([])
        pipeline.cleanup()
    if block is None:
        raise CatclError("the pipeline fails at the chain's best sample; has the ini changed?")
    if block.has_value("data_vector", "catcl_chi2"):
        chi2, n = block["data_vector", "catcl_chi2"], block["data_vector", "catcl_n"]
        print(f"The best sample has chi^2 = {chi2:.1f} for {n} points.")
