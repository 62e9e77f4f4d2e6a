"""`emulate = T`: finds or trains the emulator of a pipeline, once for all its ranks and jobs."""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from ...errors import CatclError
from ...runtime.allocation import allocate, thread_limit
from ...runtime.changes import changes
from ...runtime.display import Display, counted
from ...runtime.fingerprint import fingerprint
from ...runtime.lock import locked, scratch_folder
from ...runtime.resources import Communicator
from ...runtime.workers import Mapper, share_work
from ...theory.emulator.model import Emulator, point_of
from ...theory.emulator.storage import (
    DamagedEmulatorError,
    StoredEmulator,
    read_emulator,
    write_emulator,
)
from ...theory.emulator.training import Task, Trainer, TrainingState, solve_run
from ...theory.exact.solution import Solution
from ...theory.parameters import CosmologicalParameters, Method
from .ranges import Ranges

#: The least time between two saves of a training: in seconds, and in units of the time to save.
CHECKPOINT_INTERVAL, CHECKPOINT_SPACING = 1.0, 50


def emulator_path(folder: Path, given: Path | None, settings: Mapping[str, str]) -> Path:
    """`emulator_file`, or else a name by which the chains of a `folder` share their emulators."""
    return given or folder / f"emulator_{fingerprint(dict(settings))[:10]}.npz"


def _is_trained(stored: StoredEmulator, target: float) -> bool:
    return stored.emulator is not None and stored.state.target <= target


def wider_emulator(ranges: Ranges, paths: Sequence[Path], target: float) -> Path | None:
    """The first of `paths` with a trained emulator that covers `ranges`, which then adopt it."""
    for path in paths:
        with suppress(CatclError):
            found = read_emulator(path)
            if found and _is_trained(found, target) and ranges.adopt(found.settings):
                return path
    return None


def obtain_emulator(
    ranges: Ranges, method: Method, target: float, path: Path, comm: Communicator, processes: int
) -> Emulator:
    """Read the emulator from `path`, or train it there. All ranks of `comm` call this.

    Without MPI it uses the cores that the job was given, and at least `processes`.
    """
    cores = max(processes, allocate(comm, None, None).threads)
    workers = max(cores * (comm.size == 1), comm.size)
    lead = partial(_read_or_train, ranges, method, target, path, workers)
    return share_work(comm, cores, partial(solve_run, method=method), lead)


def _waiting(path: Path) -> Callable[[str], None]:
    return lambda advice: Display().message(f"Waiting for the emulator in {path}. {advice}")


def _read_or_train(
    ranges: Ranges,
    method: Method,
    target: float,
    path: Path,
    workers: int,
    run_all: Mapper[Task, list[Solution | None]],
) -> Emulator:
    settings, display = ranges.settings(), Display()
    try:
        stored = read_emulator(path)
    except DamagedEmulatorError:
        stored = None
    if not (stored and _is_trained(stored, target) and stored.settings == settings):
        with locked(path, scratch_folder(path, None), _waiting(path)):
            stored = _usable(path, settings, display)
            if not _is_trained(stored, target):
                state, stored = stored.state, StoredEmulator(settings, stored.state)
                # One that was trained to a looser target goes on from its last test.
                state.target, state.stage = target, "test" if state.stage == "done" else state.stage
                display.message(
                    f"Training an emulator of {', '.join(name for _, name in ranges.limits)} "
                    f"on {counted(workers, 'core')}, in {path}"
                )
                return _train(ranges, method, path, stored, run_all)
    assert stored and stored.emulator
    display.message(f"Reusing the emulator in {path}. {stored.state.describe_test()}")
    _say_if_rough(replace(stored.state, target=target), display)
    return stored.emulator


def _usable(path: Path, settings: Mapping[str, str], display: Display) -> StoredEmulator:
    """What the file holds for these settings, which may be nothing. The caller holds the lock."""
    try:
        stored = read_emulator(path)
    except DamagedEmulatorError as error:
        real = path.resolve()
        names = (real.with_name(f"{real.name}.damaged{n or ''}") for n in itertools.count())
        aside = real.rename(next(name for name in names if not name.exists()))
        display.warn(f"{error}. It is kept as {aside}, and the emulator is trained again")
        stored = None
    if stored and stored.settings != settings:
        reasons = "; ".join(changes(stored.settings, settings)[:4])
        display.message(f"The emulator in {path} is replaced, since {reasons}.")
    elif stored:
        if not stored.emulator:
            display.message(
                f"Resuming the training in {path}, after {stored.state.runs} exact runs."
            )
        return stored
    return StoredEmulator(settings, TrainingState())


def _train(
    ranges: Ranges,
    method: Method,
    path: Path,
    stored: StoredEmulator,
    run_all: Mapper[Task, list[Solution | None]],
) -> Emulator:
    state, display, started = stored.state, Display(), time.monotonic()
    due = started

    def checkpoint() -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            write_emulator(path, stored)
            due = now + max(CHECKPOINT_INTERVAL, CHECKPOINT_SPACING * (time.monotonic() - now))

    # The fits are too small to gain from threads, and the workers need the cores.
    with thread_limit(1):
        emulator = Trainer(method, ranges.space, state, checkpoint, display).train(run_all)
    write_emulator(path, StoredEmulator(stored.settings, state, emulator))
    display.message(
        f"Trained the emulator on {counted(len(state.points), 'point')} from "
        f"{counted(state.runs, 'exact run')}, in {time.monotonic() - started:.0f} s."
    )
    if failed := sum(point.residuals is None for point in state.points):
        display.message(
            f"The exact code failed at {failed} of them; samples near those will run it."
        )
    _say_if_rough(state, display)
    return emulator


def _say_if_rough(state: TrainingState, display: Display) -> None:
    if not state.accurate:
        display.message(
            "The emulator misses its target of accuracy in part of the ranges. catcl verify tells "
            "whether that matters for a chain; narrower ranges would cure it."
        )


def add_points(
    path: Path,
    settings: Mapping[str, str],
    exact: Sequence[tuple[CosmologicalParameters, Solution | None]],
) -> int:
    """Add exact solutions, or failures, to the emulator in `path`. Returns how many were new."""
    with locked(path, scratch_folder(path, None), _waiting(path)):
        stored = read_emulator(path)
        if not (stored and stored.emulator and stored.settings == settings):
            raise CatclError(f"{path} no longer holds the emulator of this ini")
        state, tables = stored.state, stored.emulator.tables
        known = {point.fast.round(9).tobytes() for point in state.points}
        found = (point_of(tables, *pair) for pair in exact)
        new = {p.fast.round(9).tobytes(): p for p in found if p}
        state.points += [point for key, point in new.items() if key not in known]
        if count := len(new.keys() - known):
            emulator = Emulator.fitted(tables, state.points)
            write_emulator(path, StoredEmulator(settings, state, emulator))
        return count
