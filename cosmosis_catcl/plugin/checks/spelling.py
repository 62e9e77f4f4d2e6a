"""Guesses what was meant by a section or key that nothing reads."""

import difflib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial

from ...config.block_layout import COSMOLOGY, HALO_MODEL
from ...config.ini import Ini
from ...config.modules import MODULES
from ...config.options import MODULE_KEYS, declared
from ...config.theory_options import THEORY_MODULE
from ...theory.models import Key, declared_parameters, psf
from ...theory.parameters import COSMOLOGY_NAMES, HALO_NAMES
from ...theory.tracers import PHOTOZ_SECTION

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
#: The sections of an ini that belong to CosmoSIS or to the `catcl` command, and to no module.
RUN_SECTIONS = ("runtime", "pipeline", "output", "summary")


def vocabulary(ini: Ini) -> dict[str, list[str]]:
    """Our sections of the values file of `ini`, with their keys. ``{}`` stands for a number."""
    sections = {COSMOLOGY: [*COSMOLOGY_NAMES, "tau"], HALO_MODEL: list(HALO_NAMES)}
    for parameter in declared_parameters():
        sections.setdefault(parameter.section, []).append(parameter.name)
    for name in ini.sections_of(THEORY_MODULE.file_name)[:1]:
        option = partial(ini.parser.get, name)
        photoz = option("photoz_section", fallback="").strip("\"' ").lower() or PHOTOZ_SECTION
        shifts, sections[PHOTOZ_SECTION] = sections[PHOTOZ_SECTION], []
        sections.setdefault(photoz, []).extend(shifts)
        sections[psf.SECTION] = option("psf_fields", fallback="").lower().replace(",", " ").split()
    return sections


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


def misplaced_in_ini(ini: Ini, samplers: Collection[str], *, alone: bool) -> Iterator[str]:
    """Warnings of the ini's sections and keys that look like ours, but stand where none is read.

    An unknown key in the section of one of our modules is an error, and is not dealt with here.
    Unless our modules are `alone` in the pipeline, another may read anything in [DEFAULT].
    """
    parser, words = ini.parser, vocabulary(ini)
    own = {name: dict(parser.items(name, raw=True, defaults=False)) for name in parser.sections()}
    defaults = dict(parser.defaults())
    text = " ".join(str(value) for keys in (*own.values(), defaults) for value in keys.values())
    mentioned = set(re.split(r"[\s,:\"']+", text.lower()))
    feeding = set(re.findall(r"%\((.+?)\)s", text.lower()))
    modules = parser.get("pipeline", "modules", fallback="").split()
    ours = [name for file in MODULES for name in ini.sections_of(file) if name in modules]
    for section, keys in own.items():
        if section in samplers:
            continue
        if section in RUN_SECTIONS:
            for key in sorted(keys.keys() - feeding):
                if module := module_with_option(key):
                    yield f"[{section}] {key}: it is not read here, but in the section of {module}"
                elif key in words[COSMOLOGY]:
                    yield f"[{section}] {key}: it is not read here, but in the values file"
        elif "file" in keys or section.lower() in mentioned or not keys.keys() - feeding:
            continue
        elif meant := nearest(section, words, 0.85):
            yield f"[{section}] of the ini is not read; [{meant}] belongs in the values file"
        elif meant := nearest(section, (*RUN_SECTIONS, *ours), 0.8):
            spare = re.fullmatch(re.escape(meant) + "([_-].*|[0-9]+)", section)
            if not spare:  # [theory_2], say, may be there for another run.
                yield f"[{section}] of the ini is not read; did you mean [{meant}]?"
    options = [
        item.name
        for module in MODULES.values()
        for kind in (module.options, *module.other_sections.values())
        for item in declared(kind)
    ]
    for key in sorted(defaults.keys() - feeding - {*options, *MODULE_KEYS}) if alone else ():
        if not module_with_option(key) and (meant := nearest(key, options, 0.85)):
            yield f"[DEFAULT] {key}: no module reads it; did you mean {meant}?"


def stray_priors(priors: Collection[Key], typed: Mapping[Key, bool]) -> Iterator[str]:
    """Warnings of priors on no parameter that seem meant for a varied one which has none.

    `typed` says of each parameter whether it is varied. Other spare priors are usual, since
    analyses share their priors files.
    """
    without = [key for key, varied in typed.items() if varied and key not in priors]
    for section, name in (key for key in priors if key not in typed):
        digits = re.findall("[0-9]+", name)
        for other, meant in without:
            same_bin = re.findall("[0-9]+", meant) == digits or other == COSMOLOGY
            if (other == section and same_bin and nearest(name, [meant])) or (
                meant == name and nearest(section, [other], 0.6)
            ):
                yield (
                    f"the prior on [{section}] {name} is not applied, as the values file has no "
                    f"such parameter; did you mean [{other}] {meant}?"
                )
                break
