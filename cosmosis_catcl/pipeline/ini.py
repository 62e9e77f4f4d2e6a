"""The text of an ini, from a file or from inside a module's setup, and how a setup ends."""

import configparser
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from cosmosis import Inifile, LikelihoodPipeline
from cosmosis.datablock import DataBlock, option_section

from ..catalogs.names import suggest
from ..errors import CatclError, CatclWarning
from .options import MODULE_KEYS, Section


class SetupError(CatclError, SystemExit):
    """Bad input in a setup. A script can catch it; uncaught, it is one line and exit status 1."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.code = f"error: {message}"


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each CatclWarning raised inside once, as a plain line on stderr."""
    seen: set[str] = set()
    with warnings.catch_warnings():
        warnings.simplefilter("always", CatclWarning)
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
            if not issubclass(category, CatclWarning):
                usual(message, category, *rest, **named)
            elif str(message) not in seen:
                seen.add(str(message))
                sys.stdout.flush()
                print(f"warning: {message}", file=sys.stderr, flush=True)

        warnings.showwarning = show
        yield


@contextmanager
def plain_messages() -> Iterator[None]:
    """Wrap or decorate a setup: warnings are plain lines, and bad input gives no traceback."""
    try:
        with plain_warnings():
            yield
    except CatclError as error:
        sys.stdout.flush()
        raise SetupError(str(error)) from None


@dataclass(frozen=True)
class Ini:
    """The sections of an ini."""

    parser: Inifile

    @classmethod
    def read(
        cls, path: str | Path, overrides: Mapping[tuple[str, str], str] | None = None
    ) -> "Ini":
        """Read a file as CosmoSIS does. `overrides` maps (section, key) to text, like its -p."""
        try:
            with open(path, encoding="utf-8-sig") as file:
                return cls(Inifile(file, override=overrides, print_include_messages=False))
        except OSError as error:
            raise CatclError(f"cannot read {error.filename}: {error.strerror}") from None
        except (configparser.Error, ValueError) as error:
            raise CatclError(f"cannot read {path}: {' '.join(str(error).split())}") from None

    @classmethod
    def of_setup(cls, block: DataBlock) -> tuple["Ini", Section]:
        """The ini behind the block that a module's setup is given, and the module's section."""
        for _, key in block.keys(option_section):
            block[option_section, key]  # or CosmoSIS would report the option as never used
        if LikelihoodPipeline.pipeline_being_set_up:
            ini = cls(LikelihoodPipeline.pipeline_being_set_up[-1].options)
            name = LikelihoodPipeline.module_being_set_up[-1]
        else:  # a module driven by hand has typed values only
            ini, name = cls(Inifile(None)), option_section
            for section, key in block.keys():  # noqa: SIM118
                text = " ".join(map(str, np.ravel(block[section, key]))).replace("%", "%%")
                ini.parser.read_dict({section: {key: text}})
        return ini, ini.module_section(name)

    def section(self, name: str) -> Section:
        """A section, by its name in any letter case."""
        names = self.parser.sections()
        found = [name] if name in names else [n for n in names if n.lower() == name.lower()]
        if not found:
            raise CatclError(f"the ini has no section [{name}]; {suggest(name, names)}")
        raw = dict(self.parser.items(found[0], raw=True))
        text = {}
        for key in raw:
            try:
                text[key] = self.parser.get(found[0], key).strip()
            except configparser.InterpolationMissingOptionError as error:
                raise CatclError(f"[{name}] {key}: %({error.reference})s is not set") from None
            except configparser.InterpolationError:
                raise CatclError(f"[{name}] {key}: write a per cent sign as %%") from None
        own = dict(self.parser.items(found[0], raw=True, defaults=False))
        feeding = re.findall(r"%\((.+?)\)s", " ".join(raw.values()).lower())
        tolerated = (raw.keys() - own.keys()) | set(feeding)
        return Section(name, {k: v for k, v in text.items() if v}, frozenset(tolerated))

    def module_section(self, name: str) -> Section:
        """A module's section, without the keys that are CosmoSIS's own."""
        section = self.section(name)
        return replace(
            section, text={k: v for k, v in section.text.items() if k not in MODULE_KEYS}
        )

    def hazards(self) -> Iterator[str]:
        """What CosmoSIS itself would crash on, before any module could explain it."""
        names = self.parser.sections()
        for name in names:
            if [other.lower() for other in names].count(name.lower()) > 1:
                yield f"[{name}]: CosmoSIS cannot tell it from a section in another letter case"
            try:
                odd = [key for key, text in self.section(name).text.items() if not text.isascii()]
            except CatclError as error:
                yield f"{error}, or CosmoSIS will stop"
                continue
            for key in odd:
                yield f"[{name}] {key}: CosmoSIS cannot run an ini with non-ASCII text in a value"

    def sections_of(self, file_name: str) -> list[str]:
        """The sections whose `file` is this module: those that the pipeline runs, else all."""
        named = [
            name
            for name in self.parser.sections()
            if self.parser.get(name, "file", raw=True, fallback="").strip("\"'").endswith(file_name)
        ]
        listed = self.parser.get("pipeline", "modules", raw=True, fallback="").split()
        return [name for name in listed if name in named] or named
