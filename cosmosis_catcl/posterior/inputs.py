"""Describes what a posterior depends on, and names the differences between two descriptions."""

import ast
import glob
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import xxhash
from cosmosis import Inifile

from ..config.block_layout import COSMOLOGY
from ..config.ini import Ini
from ..config.modules import MODULES
from ..config.options import declared
from ..errors import CatclError
from ..fit.model.unread import MASSES
from ..runtime.changes import DIGEST, changes, shown
from ..runtime.fingerprint import FileState, fingerprint
from ..sacc_io.dataset import read_data_set
from ..sacc_io.record import read_record
from .record import ChainRecord

#: Each input by its label, such as ``[theory] ell_range``, with its text or its file's digest.
Inputs = dict[str, str]

#: The text of the input that marks a chain of blinded data.
BLINDED = "blinded"
#: Options that name a module's outputs, or only make it faster.
_NOT_INPUTS = re.compile(r"save.*|.*output.*|emulate|emulator_.*|verbos.*")
#: But these say where in the data block an output goes, and so what later modules see.
_BLOCK_OUTPUTS = re.compile(r"output.*(section|param|sample|suffix).*")
SAMPLER, ORDER = "[runtime] sampler", "the order of the varied parameters"
REFIT = "refit_covariance"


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


def varied_in_order(values: Inifile) -> str:
    """The varied parameters, in the order of a chain's columns."""
    words = {f"{section}--{key}".lower(): text.split() for (section, key), text in values}
    return ", ".join(n for n, limits in words.items() if len({*map(_canonical, limits)}) > 1)


def describe_layout(ini: Ini, values: Inifile) -> Inputs:
    """What leaves the posterior alone, but gives the rows and columns of a chain their meaning."""
    samplers = ini.parser.get("runtime", "sampler", fallback="").split()
    keys = [(name, "walkers") for name in samplers]
    found = {ORDER: varied_in_order(values)}
    for section, key in [("pipeline", "extra_output"), *keys]:
        text = ini.parser.get(section, key, fallback="")
        found[f"[{section}] {key}"] = " ".join(text.lower().split()) or "not set"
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
    for name in ini.modules_of("catcl_measure.py"):
        if text := ini.section(name).text.get(REFIT):  # It changes the fit, and not the file.
            found[REFIT] = _canonical(text)
    ours = {option.name for module in MODULES.values() for option in declared(module.options)}
    for name in names:
        section = ini.section(name)
        code = _code_of(ini, section.text.get("file", ""))
        for key, text in section.text.items():
            # Of the keys that it inherits from [DEFAULT], a module reads only those that it names.
            if key in section.tolerated - ours and repr(key) not in code.lower():
                continue
            if _NOT_INPUTS.fullmatch(key) and not _BLOCK_OUTPUTS.fullmatch(key):
                continue
            if key == "file":
                mark = code and f"{DIGEST}{xxhash.xxh3_64_hexdigest(code.encode())} "
                found[f"[{name}] {key}"] = f"{mark}{Path(text).name}"
            elif key == "sacc_file" and (digest := _sacc_digest(text)):
                found[f"[{name}] {key}"] = f"{DIGEST}{digest} {text}"
                if (record := read_record(_path(text))) and record.blinded:
                    found[f"[{name}] the data"] = BLINDED
            else:
                found[f"[{name}] {key}"] = _describe(text)
    return found


def _code_of(ini: Ini, file: str) -> str:
    """The code of another author's Python module, without comments and layout; else nothing."""
    root = ini.parser.get("runtime", "root", fallback=os.environ.get("COSMOSIS_SRC_DIR", ""))
    path = Path(root, _path(file))
    if path.suffix != ".py" or path.name in MODULES:
        return ""
    try:
        return ast.unparse(ast.parse(path.read_bytes()))
    except (OSError, SyntaxError, ValueError):
        return ""


def earlier_defaults(record: ChainRecord, sacc_file: str) -> Inputs:
    """The lines of catcl_theory that give the defaults of a record of version 1."""
    kinds = []
    with suppress(CatclError):
        kinds = list(read_data_set(_path(sacc_file)).kinds.values())
    # Limber's approximation was used for all but proper motions.
    lines = {"scale_cuts": "typed", "rsd": "F", "l_limber": str(int("proper_motion" in kinds))}
    masses = (record.inputs.get(f"the value of {COSMOLOGY}--{name}", "0") for name in MASSES)
    if "clustering" in kinds and set(masses) != {"0"}:
        lines["cold_matter"] = "F"
    return lines


def input_changes(record: ChainRecord, now: Inputs) -> list[str]:
    """How the present inputs differ from those of a record, with the defaults that it had."""
    before = dict(record.inputs)
    if record.version == 1:  # Its refit was part of the SACC file.
        now = {label: text for label, text in now.items() if not label.endswith(REFIT)}
        for label, text in record.inputs.items():
            if label.endswith("] file") and text == "catcl_theory.py":
                section = label.removesuffix("file")
                defaults = earlier_defaults(record, shown(now.get(f"{section}sacc_file", "")))
                before = {section + key: value for key, value in defaults.items()} | before
    return changes(before, now)


def layout_changes(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """As `changes`, for the parts of a layout that both know."""
    return changes(*({key: one[key] for key in before if key in now} for one in (before, now)))


def _canonical(word: str) -> str:
    """The same text for every way to write one number or truth value."""
    try:
        return f"{float(word):.15g}"
    except ValueError:
        return {"t": "T", "true": "T", "f": "F", "false": "F"}.get(word.lower(), word)


def _describe(text: str) -> str:
    words = [text] if os.path.isfile(text) else text.split()
    paths = [Path(word.strip("\"',")).expanduser() for word in words]
    # A glob needs a folder or an ending, or the * of a formula would match every file.
    patterns = [str(p) for p in paths if not os.path.exists(p) and (p.suffix or p.parent.name)]
    paths += [Path(name) for pattern in patterns for name in sorted(glob.glob(pattern))]
    if digests := [FileState.of(path).digest() for path in paths if os.path.isfile(path)]:
        return f"{DIGEST}{fingerprint(digests) if digests[1:] else digests[0]} {text}"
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
        errors = np.sqrt(np.abs(data.covariance.diagonal()))
        # Of a compact file, the correlations of the E modes are enough.
        rows = np.arange(len(getattr(data.covariance, "main", errors)))
        correlation = data.covariance[np.ix_(rows, rows)]
        for row, error in zip(correlation, errors[rows], strict=True):
            scale = error * errors[rows]
            row[:] = np.round(row / np.where(scale > 0, scale, 1), 4) + 0.0
        arrays += [errors, correlation]
    for block in data.blocks:
        arrays += [block.ell, *(np.abs(window).sum(axis=1) for window in block.windows.values())]
    for tracer in data.tracers.values():
        arrays += [*(tracer.nz or ()), *(tracer.beam or ())]
    total = xxhash.xxh3_64(repr([block.label for block in data.blocks]).encode())
    for array in arrays:
        total.update(np.asarray(array, np.float32).tobytes())
    return total.hexdigest()
