import os
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))
pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def ends_on_a_picture(notebook):
    return any("image/png" in out.get("data", {}) for out in notebook.cells[-1].outputs)


def test_it_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, 4)
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", [])]
    assert ends_on_a_picture(notebook)
    assert not [out for out in outputs if out.get("name") == "stderr"]


def test_it_runs_small(path, tmp_path, monkeypatch):
    monkeypatch.setenv("SMOKE_TEST", "1")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND")
    client = NotebookClient(nbformat.read(path, 4), timeout=300)
    assert ends_on_a_picture(client.execute(cwd=tmp_path))
