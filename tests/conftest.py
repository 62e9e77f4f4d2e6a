import compileall
import gc
from pathlib import Path
from unittest import mock

import pytest
from covariance_support import never_exact as never_exact
from hypothesis import settings
from job_support import data as data
from matplotlib.figure import Figure

import cosmosis_catcl

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Many tests start Python. Where that may write no bytecode, each would compile the package."""
    compileall.compile_dir(Path(cosmosis_catcl.__file__).parent, quiet=2)
    config.addinivalue_line("markers", "real_pdfs: figures are drawn as PDF too")


def pytest_collection_finish():
    """The libraries are imported by now. Spare the collector its passes over their objects."""
    gc.freeze()


@pytest.fixture(autouse=True)
def empty_pdfs(request):
    """Every figure is saved as PNG and as PDF. Draw only the PNG, unless a test reads the PDF."""
    savefig = Figure.savefig

    def save(figure, path, **options):
        if options.get("format") == "pdf" and not request.node.get_closest_marker("real_pdfs"):
            Path(path).touch()
        else:
            savefig(figure, path, **options)

    with mock.patch.object(Figure, "savefig", save):
        yield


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
