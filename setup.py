"""Puts the top-level modules/ and ini/ folders inside the built package."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithFolders(build_py):
    def run(self):
        super().run()
        if self.editable_mode:
            return
        for folder in ("modules", "ini"):
            target = Path(self.build_lib, "cosmosis_catcl", folder)
            shutil.rmtree(target, ignore_errors=True)
            shutil.copytree(folder, target, ignore=shutil.ignore_patterns("__pycache__", "output"))


setup(cmdclass={"build_py": BuildWithFolders})
