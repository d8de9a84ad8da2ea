from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@each_notebook
def test_a_notebook_is_committed_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_in_an_empty_folder_and_shows_pictures(path, tmp_path, monkeypatch):
    monkeypatch.setenv("MCSTUDY_NOTEBOOK_SIZE", "32")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
def test_progress_is_one_output_that_is_updated_in_place(tmp_path):
    code = (
        "import time\nfrom mcstudy.common.progress import Progress\n"
        "with Progress().counting(0, 3000, '<b>members') as advance:\n"
        "    for _ in range(3):\n        time.sleep(0.3)\n        advance(1000)"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    (output,) = notebook.cells[0].outputs
    assert output.data["text/plain"].startswith("3,000 of 3,000 <b>members in ")
    assert '<progress value="3000" max="3000"' in output.data["text/html"]
    assert "<b>" not in output.data["text/html"]
