"""Guards a run's chain: locks it, records its inputs in it, and ends it with a checksum."""

import os
import time
import weakref
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from cosmosis import LikelihoodPipeline
from cosmosis.samplers import Sampler

from ..config.ini import Ini
from ..posterior.files import chain_paths
from ..posterior.formats import FITS, TEXT, add_checksum, format_of
from ..posterior.inputs import describe_layout, describe_modules, describe_parameters
from ..posterior.record import KEY, SECTION, ChainRecord
from ..runtime.display import Display
from ..runtime.lock import sole_writer
from ..runtime.mpi import failing_together, on_first_rank
from ..runtime.resources import Communicator
from .compat import (
    Opened,
    RunInputs,
    before_output,
    communicator_of_chain,
    inputs_of,
    is_run_by_command,
    plain_messages,
)
from .resume import checkpoint_root, prepare_to_resume, refuse_other_defaults

#: The locks of this process's run. CosmoSIS's own covers only text, and is tried only after a
#: second run has emptied the file.
_locks = ExitStack()


def guard_chain(pipeline: LikelihoodPipeline) -> None:
    """For a module's setup: have a run of its pipeline guard its chain."""
    run = inputs_of(pipeline)
    before_output(pipeline, partial(_guard, pipeline, run))
    if is_run_by_command() and not vars(pipeline).get("catcl_checked"):
        vars(pipeline)["catcl_checked"] = True
        with plain_messages():  # before a measurement replaces the old chain's data
            for sampler, output in _outputs(run.ini):
                refuse_other_defaults(run.ini, sampler, output)


def record_at_once(pipeline: LikelihoodPipeline) -> None:
    """For `catcl run`: guard the chain before any sample is run, whatever its modules are."""
    opened = _guard(pipeline, inputs_of(pipeline), communicator_of_chain())
    before_output(pipeline, lambda comm: opened)


def release_chain() -> None:
    """Let other processes write the chain of this one's last run, however that ended."""
    _locks.close()


@plain_messages()
def _guard(pipeline: LikelihoodPipeline, run: RunInputs, comm: Communicator) -> Opened | None:
    """Add the record to the ini, which CosmoSIS copies into the chain's header after setup."""
    if not (outputs := list(_outputs(run.ini))):
        return None
    release_chain()
    with ExitStack() as locks, failing_together(comm):
        for path in _written_by_rank(run.ini, outputs, comm):
            locks.enter_context(sole_writer(path, Display().message))
        comm.gather(None)
        record = on_first_rank(comm, partial(_record, pipeline, run, outputs, comm.size))
        run.ini.parser.read_dict({SECTION: {KEY: record.as_text()}})
        held = _locks.enter_context(locks.pop_all())
    weakref.finalize(pipeline, held.close)  # The run may end in an exception.
    return partial(_finish_on_close, outputs[-1][1], held)


def _record(
    pipeline: LikelihoodPipeline,
    run: RunInputs,
    outputs: list[tuple[str, dict[str, str]]],
    ranks: int,
) -> ChainRecord:
    inputs = describe_parameters(run.values, run.priors), describe_modules(run.ini)
    name = Path(run.ini.section("output").text["filename"]).name
    layout = describe_layout(run.ini, run.values)
    record = new = ChainRecord(time.time(), inputs[1] | inputs[0], layout, name)
    for sampler, output in outputs:
        record = prepare_to_resume(pipeline, sampler, output, new, inputs, ranks) or record
    return record


def _outputs(ini: Ini) -> Iterator[tuple[str, dict[str, str]]]:
    """Each sampler that writes a file, with its [output] section.

    All but the last sampler have their names in the file's.
    """
    output = dict(ini.section("output").text) if ini.parser.has_section("output") else {}
    if "filename" not in output or format_of(output) not in (*TEXT, FITS, "cosmomc"):
        return
    samplers = ini.samplers
    stem, ending = os.path.splitext(output["filename"])
    for index, name in enumerate(samplers):
        repeat = f".{samplers[:index].count(name)}" if samplers.count(name) > 1 else ""
        filename = f"{stem}.{name}{repeat}{ending}" if samplers[index + 1 :] else stem + ending
        if Sampler.registry.get(name, Sampler).needs_output:
            yield name, output | {"filename": filename}


def _written_by_rank(
    ini: Ini, outputs: list[tuple[str, dict[str, str]]], comm: Communicator
) -> list[Path]:
    """The chains and checkpoints that this rank locks. The first also locks a serial run's."""
    paths = []
    for sampler, output in outputs:
        chain = chain_paths(output)[0]
        if comm.rank == 0:
            paths += [chain, Path(f"{checkpoint_root(ini, sampler, chain)}.sampler_status")]
        if comm.size > 1 and Sampler.registry.get(sampler, Sampler).parallel_output:
            paths.append(chain.with_stem(f"{chain.stem}_{comm.rank + 1}"))
    return list(dict.fromkeys(paths))


def _finish_on_close(options: Mapping[str, str], locks: ExitStack, output: Any, last: bool) -> None:
    """Add the checksum once CosmoSIS has closed `output`, and unlock after the run's last."""
    if not hasattr(output, "_filename"):  # This rank or sampler writes no file.
        if last:
            locks.close()
        return
    close = output.close

    def close_and_finish() -> None:
        close()
        add_checksum(options, Path(output._filename))
        if last:
            locks.close()

    output.close = close_and_finish
