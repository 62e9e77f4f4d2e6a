"""`catcl run`: CosmoSIS, with its exit status, folders and --smp put right."""

import configparser
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, ClassVar
from unittest.mock import patch

import cosmosis.main
from cosmosis.runtime import module, process_pool
from cosmosis.samplers import Sampler
from threadpoolctl import threadpool_limits

from ..catalogs.names import suggest
from ..errors import CatclError
from ..estimator.resources import Alone, Team
from ..pipeline.ini import Ini, plain_warnings
from ..pipeline.team import MpiTeam, on_first, together
from .chains import POSTERIOR_SAMPLERS
from .examples import export_modules
from .summary import summarize, summary_options

#: The least number of seconds between two lines of progress.
PROGRESS_INTERVAL = 5.0
#: Files that CosmoSIS writes without making their folders.
OUTPUTS = (
    ("output", "filename"),
    ("pipeline", "failure_log"),
    ("maxlike", "output_ini"),
    ("maxlike", "output_covmat"),
)


class _Pipeline(cosmosis.LikelihoodPipeline):
    """Shows progress, which some samplers do not, and lets us see whether any run succeeded."""

    running: ClassVar["_Pipeline"]
    #: The process that sees every sample counted. Under MPI there is none.
    counter: ClassVar[int | None] = None

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        _Pipeline.running = self
        self._started = self._shown = time.monotonic()

    def run(self, block: Any) -> Any:
        status = super().run(block)
        self.show_progress()
        return status

    def show_progress(self) -> None:
        now = time.monotonic()
        due = now - self._shown >= max(PROGRESS_INTERVAL, (now - self._started) / 20)
        if due and self.counter == os.getpid():
            self._shown = now
            print(f"{self.run_count} samples after {now - self._started:.0f} s", flush=True)


def _counted(function: Callable[[Any], Any], task: Any) -> tuple[Any, int, int]:
    pipeline = _Pipeline.running
    pipeline.run_count = pipeline.run_count_ok = 0
    return function(task), pipeline.run_count, pipeline.run_count_ok


class _Pool(process_pool.Pool):
    """CosmoSIS 3.26's own pool crashes once sampling ends, and hangs if a worker exits."""

    _workers: ProcessPoolExecutor | None = None

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> list[Any]:
        if self._workers is None:
            # OpenMP deadlocks in a forked process unless it keeps to one thread.
            fork = multiprocessing.get_context("fork")
            self._workers = ProcessPoolExecutor(self.size, fork, threadpool_limits, (1,))
        done = list(self._workers.map(partial(_counted, function), tasks))
        _Pipeline.running.run_count += sum(tried for _, tried, _ in done)
        _Pipeline.running.run_count_ok += sum(succeeded for *_, succeeded in done)
        _Pipeline.running.show_progress()
        return [result for result, *_ in done]

    def close(self) -> None:
        """Called after each sampler: the next one needs workers forked once it is set up."""
        if self._workers is not None:
            self._workers.shutdown()
            self._workers = None

    def allreduce(self, data: Any) -> Any:
        return data


def run(arguments: list[str]) -> int:
    """Run CosmoSIS with its own arguments, then the summary if the ini has that section."""
    export_modules()
    try:
        with patch.object(cosmosis.main.parser, "prog", "catcl run"):
            given = cosmosis.main.parser.parse_args(arguments)
    except ValueError:
        raise CatclError("-p and -v take words of the form section.option=value") from None
    ini = Ini.read(given.inifile, given.params)
    samplers = _prepare(ini, bool(given.mpi or given.smp))
    _Pipeline.counter = None if given.mpi else os.getpid()
    try:
        with (
            patch.object(sys, "argv", ["catcl run", *arguments]),
            patch.object(cosmosis.main, "LikelihoodPipeline", _Pipeline),
            patch.object(process_pool, "Pool", _Pool),
        ):
            status = cosmosis.main.main()
    except (configparser.Error, module.SetupError) as error:
        raise CatclError(" ".join(str(error).split())) from None
    if status or given.graph:
        return status

    team: Team = Alone()
    if given.mpi:
        from mpi4py.MPI import COMM_WORLD

        team = MpiTeam(COMM_WORLD)
    tried = sum(team.gather(_Pipeline.running.run_count))
    # CosmoSIS closes its pool twice. With that message unread MPICH does not finalize, and its
    # mpiexec may then kill the ranks as they exit, and report a failure.
    while given.mpi and COMM_WORLD.iprobe():
        COMM_WORLD.recv()
    if tried and not any(team.gather(_Pipeline.running.run_count_ok)):
        raise CatclError(f"the pipeline failed in all of its {tried} run(s); see above for why")
    if ini.parser.has_section("summary") and samplers[-1] in POSTERIOR_SAMPLERS:
        with together(team), plain_warnings():
            on_first(team, partial(summarize, ini))
    return 0


def _prepare(ini: Ini, parallel: bool) -> list[str]:
    """Refuse now what would fail only after the measurement, make folders, and list samplers."""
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
    summary_options(ini)
    for section, option in OUTPUTS:
        Path(ini.parser.get(section, option, fallback="")).parent.mkdir(parents=True, exist_ok=True)
    return samplers
