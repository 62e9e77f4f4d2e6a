"""All that a run has learnt, and the file in which it waits for a resume or for a variant.

The file is a NumPy archive of plain arrays, which is never unpickled. It is a cache with its own
version: a run starts afresh if it cannot use it.
"""

import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.atomic import atomic_write
from .modes import Mode
from .problem import Points, PriorTable
from .rounds import Round, Weighted

VERSION = 2
_FAULTS = (OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError)


@dataclass(eq=False)
class SamplerState:
    """The progress of a run.

    Attributes:
        names: The varied parameters, and `derived` and `labels` those of the `Problem`.
        modes: The distinct ends of the searches.
        around: Samples, in u, that cover the flattened posterior as it is known so far.
        calls: How often the likelihood has been computed.
        network: The arrays of the latest network, to go on training from.
    """

    names: list[str]
    derived: list[str]
    priors: PriorTable
    labels: Mapping[str, Any]
    points: Points
    modes: list[Mode]
    around: Any
    calls: int
    rounds: list[Round] = field(default_factory=list)
    network: list[Any] = field(default_factory=list)


def _flatten(prefix: str, item: Any) -> dict[str, Any]:
    return {f"{prefix}/{name}": value for name, value in vars(item).items()}


def write_state(path: Path, state: SamplerState) -> None:
    arrays = {"version": VERSION, "names": state.names, "around": state.around}
    arrays |= {"calls": state.calls, "missed": [one.missed for one in state.rounds]}
    arrays |= {"inherited": [one.inherited for one in state.rounds], "priors": state.priors.x}
    arrays |= {"derived": state.derived, "lost": [one.lost for one in state.rounds]}
    arrays |= {f"labels/{name}": value for name, value in state.labels.items()}
    arrays |= {f"network/{i}": array for i, array in enumerate(state.network)}
    arrays |= _flatten("points", state.points)
    for i, mode in enumerate(state.modes):
        arrays |= _flatten(f"mode/{i}", mode)
    for i, one in enumerate(state.rounds):
        arrays |= _flatten(f"flat/{i}", one.flat)
        arrays |= _flatten(f"posterior/{i}", one.posterior) if one.posterior else {}
    arrays["count"] = len(arrays) + 1
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_state(path: Path) -> SamplerState | None:
    """None if the file is absent, damaged or of another version."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name][()] for name in archive}
        whole = arrays["version"] == VERSION and arrays["count"] == len(arrays)
        return _from_arrays(arrays) if whole else None
    except (zipfile.BadZipFile, zlib.error, *_FAULTS):
        return None


def _from_arrays(arrays: Mapping[str, Any]) -> SamplerState:
    def built(kind: Any, prefix: str) -> Any:
        return kind(*(arrays[f"{prefix}/{item.name}"] for item in fields(kind)))

    def below(prefix: str) -> list[str]:
        return list(dict.fromkeys(n.split("/")[1] for n in arrays if n.startswith(f"{prefix}/")))

    rounds = [
        Round(
            built(Weighted, f"flat/{i}"),
            built(Weighted, f"posterior/{i}") if str(i) in below("posterior") else None,
            float(missed),
            bool(arrays["inherited"][i]),
            float(arrays["lost"][i]),
        )
        for i, missed in enumerate(arrays["missed"])
    ]
    return SamplerState(
        names=arrays["names"].tolist(),
        derived=arrays["derived"].tolist(),
        priors=PriorTable(arrays["priors"]),
        labels={name: arrays[f"labels/{name}"] for name in below("labels")},
        points=built(Points, "points"),
        modes=[built(Mode, f"mode/{i}") for i in below("mode")],
        around=arrays["around"],
        calls=int(arrays["calls"]),
        rounds=rounds,
        network=[arrays[f"network/{i}"] for i in below("network")],
    )
