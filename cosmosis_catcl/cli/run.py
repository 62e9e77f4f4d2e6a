"""`catcl run`: check an ini, run it with CosmoSIS, and summarise the chain."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path

from cosmosis.samplers import Sampler

from ..config.cosmology_options import emulated_module
from ..config.ini import Ini
from ..errors import CatclError
from ..fit.parameters import Parameters
from ..plugin.checks.moves import check_before_sampling
from ..plugin.command import (
    finish_cosmosis_command,
    make_output_folders,
    parse_cosmosis_arguments,
    run_cosmosis_command,
)
from ..plugin.record import record_at_once
from ..plugin.rejections import count_rejections, forget_rejections
from ..plugin.sampler import sampler_options
from ..posterior.campaign import is_campaign
from ..posterior.chain_fit import forget_namesakes
from ..posterior.chains import POSTERIOR_SAMPLERS, read_chain
from ..posterior.summary import summarize, summary_options
from ..runtime.display import Display, plain_warnings
from ..runtime.mpi import failing_together, on_first_rank
from ..tables.names import suggest
from .campaign import run_campaign
from .examples import set_modules_variable


def run(arguments: list[str]) -> int:
    """Run CosmoSIS with its own arguments, then any summary, then the check of an emulator."""
    set_modules_variable()
    given = parse_cosmosis_arguments(arguments)
    if is_campaign(given.inifile):
        return run_campaign(given, run)
    ini = Ini.read(given.inifile, given.params)
    samplers = _prepare(ini, bool(given.mpi or given.smp))
    checks = [] if given.graph else [check_before_sampling, forget_rejections]
    status = run_cosmosis_command(
        arguments, count_rejections, record_at_once, *checks, mpi=given.mpi
    )
    if status or given.graph:
        return status
    comm = finish_cosmosis_command(mpi=given.mpi)
    if samplers[-1] not in POSTERIOR_SAMPLERS:
        return 0
    with plain_warnings():
        with failing_together(comm):
            if ini.parser.has_section("summary"):
                on_first_rank(comm, partial(summarize, ini, just_sampled=True))
            elif not emulated_module(ini):  # The check of an emulator warns of it too.
                on_first_rank(comm, partial(_warn_if_unconverged, ini))
        if emulated_module(ini):
            from ..posterior.verify import verify  # only now, since it loads pyccl and CAMB

            verify(ini, arguments, comm, processes=given.smp, just_sampled=True)
    return 0


def _warn_if_unconverged(ini: Ini) -> None:
    with suppress(CatclError):
        chain = read_chain(ini.section("output").text, summary_options(ini)[0], unconverged=True)
        if chain.unconverged:
            Display().warn(f"{chain.file.path} has not converged: {chain.unconverged}")


def _prepare(ini: Ini, parallel: bool) -> list[str]:
    """Check the sampler, values file and summary options, and make the output folders.

    CosmoSIS would find these faults only after the measurement. Returns the samplers' names.
    """
    samplers = ini.parser.get("runtime", "sampler", fallback="").split() or ["test"]
    if not ini.parser.has_option("runtime", "import_samplers"):
        for name in samplers:
            if name not in Sampler.registry:
                hint = suggest(name, Sampler.registry)
                raise CatclError(f"[runtime] sampler: unknown sampler '{name}'; {hint}")
            if Sampler.registry[name].needs_output and not ini.parser.has_section("output"):
                raise CatclError(f"[output] filename: missing. The {name} sampler writes there.")
        if parallel and not any(Sampler.registry[name].is_parallel_sampler for name in samplers):
            raise CatclError(f"the {samplers[0]} sampler cannot run under --smp or --mpi")
    values = ini.parser.get("pipeline", "values", fallback="")
    if not os.path.exists(values):
        raise CatclError(f"[pipeline] values: no file '{values}', as seen from {Path.cwd()}")
    Parameters.read(values, ini.parser.get("pipeline", "priors", fallback="").split())
    summary_options(ini)
    if "catcl" in samplers:
        sampler_options(ini)
    make_output_folders(ini)
    forget_namesakes(ini)
    return samplers
