"""Warns of the sections and keys of an ini that stand where nothing reads them."""

import re
from collections.abc import Collection, Iterator

from ...config.block_layout import COSMOLOGY
from ...config.ini import Ini
from ...config.modules import MODULES
from ...config.options import MODULE_KEYS, declared
from ...fit.model.spelling import module_with_option, nearest, vocabulary

#: The sections of an ini that belong to CosmoSIS or to the `catcl` command, and to no module.
RUN_SECTIONS = ("runtime", "pipeline", "output", "summary")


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
    ours = [name for file in MODULES for name in ini.modules_of(file)]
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
