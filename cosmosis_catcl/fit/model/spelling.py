"""Guesses what was meant by a section or key that nothing reads."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ...config.block_layout import COSMOLOGY, HALO_MODEL
from ...config.ini import Ini
from ...config.modules import MODULES
from ...config.options import declared
from ...config.theory_options import THEORY_MODULE, TheoryOptions
from ...theory.models import Key, Model, additive, declared_parameters, noise, psf
from ...theory.parameters import COSMOLOGY_NAMES, HALO_NAMES
from ...theory.tracers import PHOTOZ_SECTION
from .own_models import load_physics
from .templates import template_name

#: Names from papers and other programs that are too far from ours for a spelling match.
OTHER_WORDS = {
    **dict.fromkeys(("h", "h100"), "h0"),
    **dict.fromkeys(("om", "om0", "omm"), "omega_m"),
    **dict.fromkeys(("ob", "ob0", "omb"), "omega_b"),
    **dict.fromkeys(("loga", "lnas", "ln10as", "ln1e10as"), "log1e10as"),
    **dict.fromkeys(("summnu", "mnusum"), "mnu"),
    **dict.fromkeys(("tagn", "thetaagn", "hmcodelogtagn"), "logt_agn"),
    **dict.fromkeys(("abary", "abaryon", "hmcodeabaryon", "aia"), "a"),
    **dict.fromkeys(("eta0", "hmcodeetabaryon"), "eta"),
    "ok": "omega_k",
    "omegacdm": "omch2",
    "yp": "yhe",
}


def vocabulary_of(
    theories: Sequence[tuple[TheoryOptions, Sequence[type[Model]]]],
) -> dict[str, list[str]]:
    """Our sections of the values file, with their keys. ``{}`` stands for a number.

    `theories` has the options of each data set, and the user's own models in it.
    """
    sections = {COSMOLOGY: [*COSMOLOGY_NAMES, "tau"], HALO_MODEL: list(HALO_NAMES)}
    for options, models in theories or [(TheoryOptions(sacc_file=Path()), ())]:
        found: dict[str, list[str]] = {PHOTOZ_SECTION: []}
        for parameter in declared_parameters(models):
            is_shift = parameter.section == PHOTOZ_SECTION
            section = options.photoz_section.lower() if is_shift else parameter.section
            found.setdefault(section, []).append(parameter.name)
        found[additive.SECTION] = [template_name(path) for path in options.templates]
        found[psf.SECTION] = [name.lower() for name in options.psf_fields]
        found[noise.SECTION] = []  # Its keys are the file's fields, which the survey checks.
        for section, names in found.items():
            for read in (section, *([f"{section}_{options.suffix}"] if options.suffix else [])):
                sections.setdefault(read, []).extend(names)
    return sections


def vocabulary(ini: Ini) -> dict[str, list[str]]:
    """The same for the catcl_theory modules of an ini."""
    names = ini.sections_of(THEORY_MODULE.file_name)
    theories = [ini.module_section(name).parse(TheoryOptions) for name in names]
    return vocabulary_of([(options, load_physics(options.models).models) for options in theories])


def nearest(word: str, choices: Iterable[str], cutoff: float = 0.75) -> str | None:
    """The choice that `word` most resembles, if any does. Punctuation counts for nothing."""
    bare = {_bare(choice): choice for choice in reversed([*choices])}
    swapped = (other for other in bare if len(other) > 2 and sorted(other) == sorted(_bare(word)))
    close = difflib.get_close_matches(_bare(word), bare, n=1, cutoff=cutoff)
    return next((bare[other] for other in (*close, *swapped)), None)


def _bare(word: str) -> str:
    return re.sub("[^a-z0-9]", "", word.lower())


def _spelled(patterns: Iterable[str], name: str) -> list[str]:
    """`patterns`, with the numbers of `name` in place of each ``{}``."""
    numbers = re.findall("[0-9]+", name) or ["1"]
    return [p.format(*(numbers * 2)[len(numbers) * 2 - p.count("{}") :]) for p in patterns]


def module_with_option(name: str) -> str | None:
    """The first of our modules that has an option of this name."""
    for file, module in MODULES.items():
        for item in declared(module.options):
            if name.startswith(item.name) if item.suffix else name == item.name:
                return file.removesuffix(".py")
    return None


def advice(key: Key, words: Mapping[str, list[str]]) -> str | None:
    """What was probably meant by `key`, which is a section and a name of the values file."""
    section, name = key
    if section in words and section.split("_")[0] == noise.SECTION:
        return None
    names = {other: _spelled(patterns, name) for other, patterns in words.items()}
    # The file of n(z) modes says which of their two forms, u_i and u_i_j, is read.
    if name in names.get(section, ()) or (section in names and re.fullmatch(r"u(_\d+)+", name)):
        return None
    homes = [other for other in names if name in names[other]]
    if section not in names and (meant := nearest(section, homes, 0.6) or nearest(section, names)):
        return f"did you mean [{meant}]?"
    here = names.get(section, [])
    punctuated = [other for other in here if _bare(other) == _bare(name)]
    if homes and not punctuated:
        return f"it belongs in {' or '.join(f'[{home}]' for home in homes)}"
    if module := module_with_option(name):
        return f"it is an option of {module}, and belongs in that module's section of the ini"
    if OTHER_WORDS.get(_bare(name)) in here:
        return f"did you mean {OTHER_WORDS[_bare(name)]}?"
    meant = nearest(name, here)
    return meant and f"did you mean {meant}?"
