import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from cli_support import ROOT


def build(kind, source, target):
    script = f"import sys; from setuptools import build_meta; build_meta.build_{kind}(sys.argv[1])"
    subprocess.run([sys.executable, "-c", script, target], cwd=source, check=True)
    return next(target.iterdir())


def test_a_wheel_built_from_the_sdist_carries_and_finds_the_modules_and_examples(tmp_path):
    skip = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "output")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=skip)
    shutil.unpack_archive(build("sdist", source, tmp_path / "sdist"), tmp_path / "unpacked")
    wheel = build("wheel", next((tmp_path / "unpacked").iterdir()), tmp_path / "wheel")
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        assert "cosmosis_catcl/py.typed" in archive.namelist()
        archive.extractall(site)
    for folder in ("modules", "ini", "cosmosis_catcl"):
        inside = site if folder == "cosmosis_catcl" else site / "cosmosis_catcl"
        for path in filter(Path.is_file, (source / folder).rglob("*")):
            assert (inside / path.relative_to(source)).read_bytes() == path.read_bytes()
    script = "from cosmosis_catcl.cli import main; main(['path'])"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=site, text=True)
    assert Path(printed.strip()) == site / "cosmosis_catcl" / "modules"


@pytest.fixture
def bare_machine(tmp_path):
    """Runs the system-package script where there is no compiler, and the given commands exist."""
    for name in ("mktemp", "rm", "env", "true"):
        (tmp_path / name).symlink_to(shutil.which(name))

    def run(commands):
        for name, body in commands.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        return subprocess.run(
            ["/bin/sh", ROOT / "scripts" / "system-packages.sh"],
            env={"PATH": os.fspath(tmp_path), "PYTHON": sys.executable},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )

    return run


APT = {"apt-get": 'echo apt-get "$@"', "dpkg": "true"}


@pytest.mark.parametrize("commands", [{"id": "echo 0"}, {**APT, "id": "echo 9", "sudo": "exit 1"}])
def test_missing_packages_that_cannot_be_installed_are_named_in_one_line(bare_machine, commands):
    done = bare_machine(commands)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert all(word in line for word in ("apt-get install g++ gfortran", "lapack", "brew", "conda"))


@pytest.mark.parametrize("user", [{"id": "echo 0"}, {"id": "echo 9", "sudo": 'shift; "$@"'}])
def test_missing_packages_are_installed_as_root_or_through_sudo(bare_machine, user):
    done = bare_machine({**APT, **user})
    assert done.returncode == 0
    assert done.stdout.splitlines()[-1].startswith("apt-get install")
    assert done.stdout.endswith("g++ gfortran libopenblas-dev liblapack-dev make\n")
