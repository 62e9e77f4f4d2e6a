"""Counts the rejected samples of a pipeline by their reason, in place of a message for each.

For every such sample, CosmoSIS 3.26 prints its parameters, and the traceback of any exception.
"""

import logging
import mmap
import multiprocessing
import pickle
import re
import sys
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from cosmosis import LikelihoodPipeline
from cosmosis.datablock import DataBlock
from cosmosis.runtime import logs
from cosmosis.runtime.pipeline import NO_LIKELIHOOD_NAMES

from ..runtime.display import counted
from ..runtime.resources import Communicator
from .compat import communicator_of_chain

#: Any further reasons are counted together. Each keeps this many characters of its message.
MOST_REASONS, LONGEST_MESSAGE = 30, 6000
_NUMBER = re.compile(r"(?<![\w.])[-+]?(\d+\.?\d*(e[-+]?\d+)?|nan|inf)\b", re.IGNORECASE)
#: How CosmoSIS's own messages on a rejected sample begin.
_REPEATED = (
    "Exception running likelihood at",
    "Traceback (most",
    "Error running pipeline (",
    "Set log level to 'debug'",
)


class RejectedSamples:
    """The rejections of one pipeline, in memory that the forked workers of --smp share.

    The first rank prints the first message of each reason at once, and the others' at the end.

    Attributes:
        running: That of the pipeline which is running a sample now.
        reason: Why one of our modules has rejected that sample.
    """

    running: ClassVar["RejectedSamples | None"] = None

    def __init__(self, comm: Communicator) -> None:
        self._comm, self.reason = comm, ""
        self._lock = multiprocessing.get_context("fork").Lock()
        self._memory = mmap.mmap(-1, 16 * MOST_REASONS * LONGEST_MESSAGE)
        self._store({})

    def _store(self, table: dict[str, tuple[int, str, str]]) -> None:
        """`table` has, for each reason, its count, and its first line and full message."""
        data = pickle.dumps(table)
        self._memory[: len(data)] = data

    @contextmanager
    def sample(self) -> Iterator[None]:
        """Wrap or decorate the running of one sample."""
        outer, RejectedSamples.running, self.reason = RejectedSamples.running, self, ""
        try:
            yield
        finally:
            RejectedSamples.running = outer

    def add(self, key: str, line: str, message: str) -> None:
        """Count one sample. Those with the same `key` have the same reason."""
        with self._lock:
            table = pickle.loads(self._memory)
            if key not in table and len(table) >= MOST_REASONS:
                key = line = "other reasons"
            is_new = key not in table
            count, *first = table.get(key, (0, line[:300], message[-LONGEST_MESSAGE:]))
            self._store(table | {key: (count + 1, *first)})
        if is_new and not self._comm.rank:
            sys.stdout.flush()
            print(message, file=sys.stderr, flush=True)

    def forget_counts(self) -> None:
        """Count from zero again, but do not repeat the messages."""
        with self._lock:
            self._store({key: (0, a, b) for key, (_, a, b) in pickle.loads(self._memory).items()})

    def report(self) -> None:
        """Print the counts of all ranks, and start again. Every rank calls this."""
        tables = self._comm.gather(pickle.loads(self._memory))
        self._store({})
        counts: Counter[str] = Counter()
        lines: dict[str, str] = {}
        for rank, table in enumerate(() if self._comm.rank else tables):
            for key, (count, line, message) in table.items():
                if rank and key not in lines:
                    print(message, file=sys.stderr, flush=True)
                counts[key] += count
                lines.setdefault(key, line)
        if counts := +counts:
            print(f"Rejected {counted(counts.total(), 'sample')}. The first case of each reason:")
            for key, count in counts.most_common():
                print(f"{count:>9,}  {lines[key]}", flush=True)


def note_rejection(module: str, error: Exception) -> None:
    """Say why one of our modules rejects a sample: to the count, or at once if there is none."""
    reason = f"{module}: sample rejected: {error}"
    if RejectedSamples.running:
        RejectedSamples.running.reason = reason
    else:
        print(reason, file=sys.stderr, flush=True)


def _not_repeated(record: logging.LogRecord) -> bool:
    """A filter for CosmoSIS's log."""
    return not (RejectedSamples.running and record.getMessage().startswith(_REPEATED))


def _last_module(block: DataBlock) -> str:
    entries = map(block.get_log_entry, reversed(range(block.get_log_count())))
    return next((entry[1] for entry in entries if entry[0] == "MODULE-START"), "a module")


def count_rejections(pipeline: LikelihoodPipeline) -> None:
    """Have `pipeline` count its rejections and print them in its cleanup, unless debugged."""
    if "rejections" in vars(pipeline) or pipeline.debug or logs.is_enabled_for(logs.NOISY):
        return
    pipeline.rejections = tally = RejectedSamples(communicator_of_chain())
    cleanup, likelihood = pipeline.cleanup, pipeline.likelihood

    def counted_likelihood(p: Any, *arguments: Any, **named: Any) -> Any:
        try:
            return likelihood(p, *arguments, **named)
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{type(error).__name__} at line {frame.lineno} of {frame.filename}"
            message = f"A module failed at the parameters {' '.join(map(str, p))}:\n"
            message += traceback.format_exc().rstrip()
            tally.add(place[-300:], f"{place}: {' '.join(str(error).split())}", message)
            raise

    @tally.sample()
    def run_parameters(p: Any, check_ranges: bool = False, all_params: bool = False) -> Any:
        block = pipeline.build_starting_block(p, check_ranges=check_ranges, all_params=all_params)
        if pipeline.run(block):
            if pipeline.likelihood_names == NO_LIKELIHOOD_NAMES:
                pipeline._set_likelihood_names_from_block(block)
            return block
        reason = tally.reason or f"{_last_module(block)}: sample rejected: its status is not 0"
        module, _, cause = reason.partition(": sample rejected")
        pipeline.last_rejection = module + cause
        tally.add((module + _NUMBER.sub("#", cause))[:300], module + cause, reason)
        if pipeline.failure_log_file is not None:
            pipeline.failure_log_file.write(" ".join(map(str, p)) + "\n")
        return None

    def clean_up_and_report() -> None:
        cleanup()
        tally.report()

    pipeline.run_parameters, pipeline.cleanup = run_parameters, clean_up_and_report
    pipeline.run_results = tally.sample()(pipeline.run_results)
    pipeline.likelihood = counted_likelihood
    logs.logger.addFilter(_not_repeated)


def forget_rejections(pipeline: LikelihoodPipeline) -> None:
    """Leave out of the counts those so far, which were trials or have been reported."""
    if tally := vars(pipeline).get("rejections"):
        tally.forget_counts()
