import shlex
from dataclasses import dataclass
from pathlib import Path

import cosmosis  # noqa: F401  (it keeps the streams of its import, and a test's get closed)
import pytest

from cosmosis_catcl.cli import main

ROOT = Path(__file__).resolve().parents[2]


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def refused(self, *words):
        """Whether it failed with one line that holds all the words."""
        assert self.status != 0
        assert len(self.err.strip().splitlines()) == 1, self.err
        return all(word in self.err for word in words)


@pytest.fixture(name="catcl")
def catcl_fixture(tmp_path, monkeypatch, capfd):
    """Runs a command line in this process, in an empty folder. It must succeed unless told."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CATCL_MODULES", "not set by the user")

    def run(line, check=True):
        capfd.readouterr()
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            out, err = capfd.readouterr()
            if isinstance(stop.code, str):
                outcome = Outcome(1, out, err + stop.code)
            else:
                outcome = Outcome(stop.code, out, err)
        else:
            outcome = Outcome(status, *capfd.readouterr())
        assert not (check and outcome.status), outcome
        return outcome

    return run
