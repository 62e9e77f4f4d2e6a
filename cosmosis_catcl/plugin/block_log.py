"""What each module has read from the data block in a sample, and written to it."""

from collections.abc import Iterator

from cosmosis.datablock import DataBlock

from ..theory.models import Key

#: The actions that store a value.
WRITES = "WRITE-OK", "REPLACE-OK"


def accesses(block: DataBlock) -> Iterator[tuple[str, str, Key]]:
    """The module, the action and the key of each entry of the log. The sampler's module is "".

    Each module starts with the action ``MODULE-START``, and CosmoSIS ends a sample with a module
    that it calls ``Results``.
    """
    module = ""
    for action, section, name, _ in map(block.get_log_entry, range(block.get_log_count())):
        if action == "MODULE-START":
            module = section
        yield module, action, (section.lower(), name.lower())
