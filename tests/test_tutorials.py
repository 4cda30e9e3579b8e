import os
import re
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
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


def test_its_links_lead_to_pages(path):
    cells = nbformat.read(path, 4).cells
    text = " ".join(cell.source for cell in cells if cell.cell_type == "markdown")
    targets = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [target for target in targets if not (path.parent / target).exists()] == []


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One kernel for all notebooks, as its imports take longer than most of them."""
    environment = os.environ | {"SMOKE_TEST": "1"}
    environment["PATH"] = (
        f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    del environment["MPLBACKEND"]
    manager = AsyncKernelManager()
    run_sync(manager.start_kernel)(env=environment, cwd=tmp_path_factory.mktemp("run"))
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.example
def test_it_runs_small(path, kernel):
    notebook = nbformat.read(path, 4)
    reset = "%reset -f\n__spec__ = None"  # Spawning a process reads that name.
    notebook.cells.insert(0, nbformat.v4.new_code_cell(reset))
    client = NotebookClient(notebook, km=kernel, timeout=300)
    try:
        assert ends_on_a_picture(client.execute())
    finally:
        client.kc.stop_channels()
