"""Each notebook runs from its first cell to its last in a new kernel, and shows pictures."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_without_warnings_and_shows_its_pictures(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert "ConvergenceWarning" not in str([cell.outputs for cell in cells])
    drawing = [cell for cell in cells if "smss.plots." in cell.source]
    assert drawing
    for cell in drawing:
        assert sum("image/png" in each.get("data", {}) for each in cell.outputs) == 1, cell.source
