"""What a module needs of CosmoSIS and is not given. Each workaround names the version for it."""

import mmap
import multiprocessing
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import cosmosis.main
import numpy as np
from cosmosis import Inifile, LikelihoodPipeline
from cosmosis.datablock import DataBlock, option_section
from cosmosis.runtime.process_pool import Pool

from ..config.ini import Ini
from ..config.options import Section
from ..errors import CatclError
from ..runtime.display import plain_warnings
from ..runtime.mpi import abort, communicator
from ..runtime.resources import Communicator, SingleProcess
from ..runtime.workers import start_worker


class SetupError(CatclError, SystemExit):
    """Bad input in a setup. A script can catch it; uncaught, it is one line and exit status 1."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.code = f"error: {message}"


@contextmanager
def plain_messages() -> Iterator[None]:
    """Wrap or decorate a setup, so that warnings are plain lines and bad input is one line.

    CosmoSIS 3.26 prints a traceback for any ordinary exception in a setup.
    """
    try:
        with plain_warnings():
            yield
    except CatclError as error:
        sys.stdout.flush()
        raise SetupError(str(error)) from None


def ini_of_setup(block: DataBlock) -> tuple[Ini, Section]:
    """The ini as it was typed, and the section of the module that is being set up.

    CosmoSIS 3.26 gives a setup only values whose types it has guessed, which loses what was typed.
    """
    for _, key in block.keys(option_section):
        block[option_section, key]  # or CosmoSIS would report the option as never used
    if LikelihoodPipeline.pipeline_being_set_up:
        ini = Ini(LikelihoodPipeline.pipeline_being_set_up[-1].options)
        name = LikelihoodPipeline.module_being_set_up[-1]
    else:  # a module driven by hand has typed values only
        ini, name = Ini(Inifile(None)), option_section
        for section, key in block.keys():  # noqa: SIM118
            text = " ".join(map(str, np.ravel(block[section, key]))).replace("%", "%%")
            ini.parser.read_dict({section: {key: text}})
    return ini, ini.module_section(name)


def ini_hazards(ini: Ini) -> Iterator[str]:
    """Warnings about settings on which CosmoSIS 3.26 crashes before a module could explain them."""
    names = ini.parser.sections()
    for name in names:
        if [other.lower() for other in names].count(name.lower()) > 1:
            yield f"[{name}]: CosmoSIS cannot tell it from a section in another letter case"
        try:
            odd = [key for key, text in ini.section(name).text.items() if not text.isascii()]
        except CatclError as error:
            yield f"{error}, or CosmoSIS will stop"
            continue
        for key in odd:
            yield f"[{name}] {key}: CosmoSIS cannot run an ini with non-ASCII text in a value"


def _command_line() -> Namespace:
    """The arguments of the ``cosmosis`` command that is running; the defaults in a script.

    CosmoSIS 3.26 hands a module's setup neither its --mpi, its --smp nor its -v.
    """
    program = Path(sys.argv[0])
    own = len(LikelihoodPipeline.pipeline_being_set_up) < 2  # A module may hold another pipeline.
    if own and (program.name in ("cosmosis", "catcl run") or program.parent.name == "cosmosis"):
        return cosmosis.main.parser.parse_known_args(sys.argv[1:])[0]
    mpi = own and program.name == "cosmosis-campaign" and "--mpi" in sys.argv
    return Namespace(mpi=mpi, smp=0, variables=None)


def is_run_by_command() -> bool:
    """Whether a command is about to sample the pipeline that is being set up."""
    return hasattr(_command_line(), "inifile")


def communicator_of_chain() -> Communicator:
    """The ranks of the ``cosmosis --mpi`` run that is setting up its pipeline, if there is one.

    That MPI is loaded proves nothing, since a script may build a pipeline on one rank only.
    """
    if _command_line().mpi:
        from mpi4py.MPI import COMM_WORLD

        return communicator(COMM_WORLD)
    return SingleProcess()


def smp_processes() -> int:
    """The N of the ``cosmosis --smp N`` run that is setting up its pipeline, or else 1."""
    return int(_command_line().smp or 1)


@dataclass(frozen=True)
class RunInputs:
    """What a pipeline was set up from. `values` is the values file, with any -v."""

    ini: Ini
    values: Inifile
    priors: list[Inifile]


def inputs_of(pipeline: LikelihoodPipeline) -> RunInputs:
    """The inputs of a pipeline that is being set up, or of that of `catcl run`."""
    read = partial(Inifile, print_include_messages=False)
    values = read(pipeline.values_file or None, override=_command_line().variables)
    # A script's overrides show only in the parameters. After setup, so does --only.
    for item in pipeline.parameters if pipeline in pipeline.pipeline_being_set_up else ():
        if values.has_option(item.section, item.name):
            start, limits = item.parse_parameter(values[item.section, item.name])
            if (limits or (start, start)) != item.limits:
                numbers = [item.start] if item.is_fixed() else item.limits
                values[item.section, item.name] = " ".join(map(str, numbers))
    return RunInputs(Ini(pipeline.options), values, [read(f) for f in pipeline.priors_files])


#: Called with each output that a run has opened, or None, and whether that is the run's last.
Opened = Callable[[Any, bool], None]
_setup_output = cosmosis.main.setup_output


def _step_then_output(
    sampler: type, number: int, ini: Inifile, pool: Any, samplers: list[str], *rest: Any
) -> Any:
    if type(pool) is Pool:  # Its allreduce crashes in version 3.26, before the chain is closed.
        pool.allreduce, pool.map = (lambda data: data), partial(_map_in_workers, pool.size)
    if step := vars(ini).pop("catcl_before_output", None):
        vars(ini)["catcl_opened"] = step(communicator(getattr(pool, "comm", None)))
    output = _setup_output(sampler, number, ini, pool, samplers, *rest)
    if opened := vars(ini).get("catcl_opened"):
        opened(output, number == len(samplers) - 1)
    return output


def _map_in_workers(size: int, function: Callable[[Any], Any], tasks: Iterable[Any]) -> list[Any]:
    """As CosmoSIS 3.26 does for --smp, but its own workers outlive a parent that is killed."""
    with multiprocessing.Pool(size, start_worker) as pool:
        return pool.map(function, tasks)


def before_output(
    pipeline: LikelihoodPipeline, step: Callable[[Communicator], Opened | None]
) -> None:
    """Have every rank call `step` just before a run of `pipeline` opens its first chain.

    CosmoSIS 3.26 does not tell a module whether its pipeline will be sampled, nor by which ranks.
    """
    vars(pipeline.options)["catcl_before_output"] = step
    cosmosis.main.setup_output = _step_then_output


def times_first_sample(ini: Ini) -> bool:
    """Whether the first sample must be left out of a module's cache.

    To choose its fast-slow split, CosmoSIS 3.26 repeats the first sample and times that, so a
    slow module that remembered it would pass for a fast one.
    """
    return ini.parser.getboolean("pipeline", "fast_slow", fallback=False)


def after_first_sample(
    pipeline: LikelihoodPipeline, check: Callable[[DataBlock, bool], None]
) -> None:
    """Call `check(block, True)` after the first sample that every module accepts.

    If a module raises an exception before that, call `check(block, False)`, once. CosmoSIS 3.26
    shows a module nothing of what later ones do, so this wraps the pipeline's `run` until then.
    """
    run = pipeline.run
    # Shared with forked workers, since --smp forks new ones for every step of a sampler.
    called = mmap.mmap(-1, 2)

    def call_once(block: DataBlock, succeeded: bool) -> None:
        if not called[succeeded]:
            called[succeeded] = 1
            check(block, succeeded)

    def run_and_check(block: DataBlock) -> Any:
        try:
            status = run(block)
        except (Exception, SystemExit):
            call_once(block, False)
            raise
        if status:
            vars(pipeline).pop("run", None)  # Several checks may have wrapped it.
            call_once(block, True)
        return status

    pipeline.run = run_and_check


def before_sampler(pipeline: LikelihoodPipeline, step: Callable[[], None]) -> None:
    """Call `step`, which runs samples, on the first rank alone.

    It waits until CosmoSIS 3.26 has timed the modules for any fast-slow split, as samples that
    filled their caches would spoil that.
    """
    if communicator_of_chain().rank:
        return
    if not pipeline.do_fast_slow:
        step()
        return
    split = pipeline.setup_fast_subspaces

    def split_then_step() -> None:
        del pipeline.setup_fast_subspaces
        split()
        step()

    pipeline.setup_fast_subspaces = split_then_step


@contextmanager
def trial_samples(pipeline: LikelihoodPipeline) -> Iterator[None]:
    """Keep the samples that are run inside out of the pipeline's counts and its `shortcut`."""
    names = "run_count", "run_count_ok", "n_iterations", "has_run", "shortcut_data"
    before = {name: getattr(pipeline, name) for name in names}
    yield
    vars(pipeline).update(before)


def stop_run(message: str) -> NoReturn:
    """End the whole run from inside a sample.

    CosmoSIS 3.26 catches an ordinary exception there, and would go on to reject every sample.
    """
    mpi, parent = sys.modules.get("mpi4py.MPI"), multiprocessing.parent_process()
    ranks = mpi.COMM_WORLD.size if mpi and mpi.Is_initialized() else 1
    pooled = parent is not None and "PoolWorker" in multiprocessing.current_process().name
    sys.stdout.flush()
    # The other ranks, or the owner of an --smp pool, would wait for this worker for ever.
    if mpi and ranks > 1:
        abort(mpi.COMM_WORLD, f"error: {message}")
    elif pooled and parent and parent.pid:
        print(f"error: {message}", file=sys.stderr, flush=True)
        os.kill(parent.pid, signal.SIGTERM)
        os._exit(1)
    raise SystemExit(f"error: {message}") from None
