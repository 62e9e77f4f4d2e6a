import compileall
from pathlib import Path

import pytest
from covariance_support import never_exact as never_exact
from hypothesis import settings
from job_support import data as data

import cosmosis_catcl

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_configure():
    """Many tests start Python. Where that may write no bytecode, each would compile the package."""
    compileall.compile_dir(Path(cosmosis_catcl.__file__).parent, quiet=2)


def pytest_make_parametrize_id(val, argname):
    """Keep the bytes of files out of test names, which must be the same in every process.

    Archives and many other formats hold the time at which they were written.
    """
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real public files that some checkouts have beside them."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data files are not beside this checkout")
    return folder
