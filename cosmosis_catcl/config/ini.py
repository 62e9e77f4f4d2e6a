"""The sections of an ini, as they were typed."""

import configparser
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from cosmosis import Inifile

from ..errors import CatclError
from ..tables.names import suggest
from .options import MODULE_KEYS, Section

T = TypeVar("T")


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

    def sections_of(self, file_name: str) -> list[str]:
        """The sections whose `file` is this module: those that the pipeline runs, else all."""
        named = [
            name
            for name in self.parser.sections()
            if self.parser.get(name, "file", raw=True, fallback="").strip("\"'").endswith(file_name)
        ]
        listed = self.parser.get("pipeline", "modules", raw=True, fallback="").split()
        return [name for name in listed if name in named] or named

    def modules_of(self, file_name: str) -> list[str]:
        """The sections of the pipeline's modules whose `file` is this one, in its order."""
        return [name for name in self.sections_of(file_name) if name in self.modules]

    def options_of(self, file_name: str, options: type[T]) -> dict[str, T]:
        """The `options` of each of those modules, by its section."""
        return {n: self.module_section(n).parse(options) for n in self.modules_of(file_name)}

    @property
    def modules(self) -> list[str]:
        """The sections of the pipeline's modules, in its order."""
        return list(self.parser.get("pipeline", "modules", fallback="").split())

    @property
    def samplers(self) -> list[str]:
        """The samplers that a run takes in turn."""
        return self.parser.get("runtime", "sampler", fallback="").split() or ["test"]

    @property
    def output_folder(self) -> Path:
        """The folder of the chain."""
        return Path(self.parser.get("output", "filename", fallback="")).parent
