"""`python -m pytest notebooks` runs every notebook from top to bottom."""

import tempfile
from pathlib import Path

import nbclient
import nbformat
import pytest
from traitlets.config import Config

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))


def has_picture(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.fixture
def own_sockets():
    # Kernels that start at once can pick the same TCP port, so each gets socket files of its own.
    # A socket's path has about 100 characters at most, which `tmp_path` can exceed.
    with tempfile.TemporaryDirectory() as folder:
        yield Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs_and_is_committed_with_pictures(path, tmp_path, monkeypatch, own_sockets):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    assert has_picture(notebook)
    client = nbclient.NotebookClient(notebook, timeout=300, config=own_sockets)
    # Its imitation of the browser's output widget can deadlock with the kernel. Without it,
    # a widget's outputs land in the cell.
    client.widget_registry.clear()
    client.execute(cwd=tmp_path)
    assert has_picture(notebook)
    # A widget swallows its callback's exception, and only displays it.
    assert '"ename"' not in nbformat.writes(notebook)
