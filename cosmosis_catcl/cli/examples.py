"""The folders that ship with the package, and `catcl init`."""

import argparse
import contextlib
import os
import re
import shlex
from pathlib import Path

from ..errors import CatclError
from . import mock_arguments

#: How an example names the files beside it, so that it runs from any folder.
BESIDE = "${CATCL_MODULES}/../ini/"


def shipped(name: str) -> Path:
    """The `modules` or `ini` folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def export_modules() -> None:
    """Set CATCL_MODULES to this installation's modules."""
    os.environ["CATCL_MODULES"] = str(shipped("modules"))


def names() -> list[str]:
    """The example pipelines."""
    inis = shipped("ini").glob("*.ini")
    return sorted(path.stem for path in inis if "[pipeline]" in path.read_text("utf-8"))


def init(folder: Path, example: str) -> None:
    """Copy an example and its companions, and run the `catcl mock` line of its opening comment."""
    text = (shipped("ini") / f"{example}.ini").read_text("utf-8")
    files = {f"{example}.ini": text.replace(BESIDE, "")}
    for name in re.findall(re.escape(BESIDE) + r"(\S+)", text):
        files[name] = (shipped("ini") / name).read_text("utf-8")
    if taken := [name for name in files if os.path.lexists(folder / name)]:
        raise CatclError(f"{folder / taken[0]} exists already; choose another folder, or move it")
    if folder.exists() and not folder.is_dir():
        raise CatclError(f"{folder} is a file, not a folder")
    folder.mkdir(parents=True, exist_ok=True)

    comment = re.sub(r"(?m)^[;#] ?", "", text.split("\n\n")[0])
    if recipe := re.search(r"(?m)^ +catcl mock (.*)", comment.replace("\\\n", " ")):
        from .mock import mock

        parser = argparse.ArgumentParser()
        mock_arguments.declare(parser)
        with contextlib.chdir(folder):
            mock(parser.parse_args(shlex.split(recipe[1])), advice="choose another folder")
    else:
        print(comment)
    # The pipeline comes last, so that its presence shows that the folder is complete.
    for name, content in reversed(files.items()):
        (folder / name).write_text(content, "utf-8")
    print(f"Next: cd {shlex.quote(str(folder))} && catcl run {example}.ini")
