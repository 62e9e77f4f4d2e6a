"""Describes what a posterior depends on, and names the differences between two descriptions."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import xxhash
from cosmosis import Inifile

from ...config.ini import Ini
from ...config.modules import MODULES
from ...config.options import declared
from ...errors import CatclError
from ...runtime.fingerprint import FileState
from ...sacc_io.dataset import read_data_set
from ...sacc_io.record import read_record

#: Each input by its label, such as ``[theory] ell_range``, with its text or its file's digest.
Inputs = dict[str, str]

DIGEST = "contents "
#: The text of the input that marks a chain of blinded data.
BLINDED = "blinded"
#: Options that name a module's outputs, or only make it faster.
_NOT_INPUTS = re.compile(r"save.*|.*output.*|emulate|emulator_.*|verbos.*")


def describe_parameters(values: Inifile, priors: Iterable[Inifile]) -> Inputs:
    """The fixed values, ranges and priors. A starting point does not change the posterior."""
    found = {}
    for (section, key), text in values:
        words = text.split()
        limits = words[::2] if len(words) == 3 else words
        found[f"the value of {section}--{key}".lower()] = " to ".join(map(_canonical, limits))
    for priors_file in priors:
        for (section, key), text in priors_file:
            found[f"the prior of {section}--{key}".lower()] = _describe(text)
    return found


def describe_modules(ini: Ini) -> Inputs:
    """The pipeline's modules, with their options and the contents of the files that those name.

    A measurement counts through the SACC file that a later module reads.
    """
    measures = ini.sections_of("catcl_measure.py")
    names = [n for n in ini.parser.get("pipeline", "modules").split() if n not in measures]
    found = {"[pipeline] modules": " ".join(names)}
    if likelihoods := ini.parser.get("pipeline", "likelihoods", fallback="").split():
        found["[pipeline] likelihoods"] = " ".join(sorted(likelihoods))
    ours = {option.name for module in MODULES.values() for option in declared(module.options)}
    for name in names:
        section = ini.section(name)
        for key, text in section.text.items():
            if _NOT_INPUTS.fullmatch(key) or key in section.tolerated - ours:
                continue
            if key == "file":
                found[f"[{name}] {key}"] = Path(text).name
            elif key == "sacc_file" and (digest := _sacc_digest(text)):
                found[f"[{name}] {key}"] = f"{DIGEST}{digest} {text}"
                if (record := read_record(_path(text))) and record.blinded:
                    found[f"[{name}] the data"] = BLINDED
            else:
                found[f"[{name}] {key}"] = _describe(text)
    return found


def changes(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """A phrase for each input that differs. A file that has only moved does not."""
    found = []
    for label in {**before, **now}:
        old, new = before.get(label, "not set"), now.get(label, "not set")
        if old.startswith(DIGEST) and new.startswith(DIGEST):
            if old.split()[1] != new.split()[1]:
                found.append(f"the contents of {label} ({_shown(new)}) have changed")
        elif old != new and _shown(old) == new:
            found.append(f"{label} ({new}) can no longer be read")
        elif old != new:
            found.append(f"{label} was {_shown(old)} and is now {_shown(new)}")
    return found


def _shown(description: str) -> str:
    return description.split(maxsplit=2)[2] if description.startswith(DIGEST) else description


def _canonical(word: str) -> str:
    """The same text for every way to write one number or truth value."""
    try:
        return f"{float(word):.15g}"
    except ValueError:
        return {"t": "T", "true": "T", "f": "F", "false": "F"}.get(word.lower(), word)


def _describe(text: str) -> str:
    words = [text] if os.path.isfile(text) else text.split()
    paths = [Path(word.strip("\"',")).expanduser() for word in words]
    if digests := [FileState.of(path).digest() for path in paths if os.path.isfile(path)]:
        return f"{DIGEST}{'+'.join(digests)} {text}"
    return " ".join(map(_canonical, words))


def _path(text: str) -> Path:
    return Path(text.strip("\"'")).expanduser()


def _sacc_digest(text: str) -> str | None:
    """A hash of a SACC file's numbers, in single precision.

    It is unchanged by measuring the same catalogs again, with any number of threads.
    """
    try:
        data = read_data_set(_path(text))
    except CatclError:
        return None
    arrays = [data.values]
    if data.covariance is not None:  # Errors and correlations both fit in single precision.
        errors = np.sqrt(np.abs(np.diag(data.covariance)))
        scale = np.outer(errors, errors)
        arrays += [errors, np.round(data.covariance / np.where(scale > 0, scale, 1), 4) + 0.0]
    for block in data.blocks:
        arrays += [block.ell, *(np.abs(window).sum(axis=1) for window in block.windows.values())]
    for tracer in data.tracers.values():
        arrays += [*(tracer.nz or ()), *(tracer.beam or ())]
    total = xxhash.xxh3_64(repr([block.label for block in data.blocks]).encode())
    for array in arrays:
        total.update(np.asarray(array, np.float32).tobytes())
    return total.hexdigest()
