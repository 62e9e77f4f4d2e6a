"""The notebooks are stored without output. `make notebooks` runs them."""

import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("*.ipynb"))


def test_the_notebooks_are_found():
    assert NOTEBOOKS


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_holds_no_output_and_ends_in_a_plot(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    with_output = [
        index
        for index, cell in enumerate(cells)
        if any(cell.get(key) for key in ("outputs", "execution_count", "attachments"))
    ]
    assert not with_output, f"run: jupyter nbconvert --clear-output {path}"
    assert cells[-1]["source"][-1].startswith(("plt.show(", "Image("))
