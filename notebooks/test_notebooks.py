"""`python -m pytest notebooks` runs every notebook from top to bottom."""

from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))


def has_picture(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs_and_is_committed_with_pictures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    assert has_picture(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert has_picture(notebook)
    # A widget swallows its callback's exception, and shows it in its own output.
    assert '"ename"' not in nbformat.writes(notebook)
