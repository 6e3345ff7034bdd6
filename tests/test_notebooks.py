"""The package is exactly the export of the notebooks, and every notebook runs."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell
from warm_shell import run_cells

from tsallis_vimpc.experiments.cli.reproduce import ThisPython

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted(path for path in ROOT.glob("nbs/**/*.ipynb") if ".ipynb_checkpoints" not in path.parts)
# test_wheel.py runs the result notebooks through papermill, in the smoke profile.
LESSONS = [path for path in NOTEBOOKS if path.parent.name != "6_results"]
LESSON = ROOT / "nbs/7_guides/00_lesson.ipynb"
WITHOUT_A_KERNEL = (
    "1_theory",
    "2_control",
    "3_engines",
    "4_systems",
    "5_experiments",
    "8_viewing",
    "9_internals",
    "released",
)  # which saves a few seconds for each


def modules(root):
    found = {
        str(path.relative_to(root)): path.read_text(encoding="utf-8") for path in root.glob("tsallis_vimpc/**/*.py")
    }
    return {name: text for name, text in found.items() if text and not name.endswith("_modidx.py")}


def test_the_package_is_the_export_of_the_notebooks(tmp_path):
    shutil.copytree(ROOT / "nbs", tmp_path / "nbs")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    subprocess.run([Path(sys.executable).with_name("nbdev-export")], cwd=tmp_path, check=True)
    exported, committed = modules(tmp_path), modules(ROOT)
    stale = sorted(name for name in exported | committed if exported.get(name) != committed.get(name))
    assert len(exported) > 50 and not stale, f"Run nbdev-export, and delete any module that has no notebook: {stale}"


def test_notebooks_are_committed_as_they_ran():
    for path in NOTEBOOKS:
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        assert all(cell.execution_count for cell in cells), f"Run all cells of {path.name}"
        assert not any(output.output_type == "error" for cell in cells for output in cell.outputs), path.name


def solutions(cell):
    """The code of the folded solutions in a cell of prose."""
    folded = re.findall(r"(?s)<details><summary>Solution</summary>(.*?)</details>", cell.source)
    return [code for text in folded for code in re.findall(r"(?s)```python\n(.*?)```", text)]


def with_solutions(path):
    """The notebook, with each solution as a cell of code after its exercise."""
    notebook = nbformat.read(path, 4)
    notebook.cells = [each for cell in notebook.cells for each in (cell, *map(new_code_cell, solutions(cell)))]
    return notebook


@pytest.mark.parametrize("path", [*sorted(ROOT.glob("nbs/1_theory/*.ipynb")), LESSON], ids=lambda path: path.stem)
def test_a_notebook_that_teaches_says_what_it_assumes_and_has_a_checked_solution_for_each_exercise(path):
    cells = nbformat.read(path, 4).cells
    exercises = [cell for cell in cells if cell.source.startswith("**Exercise")]
    assert "**You need**" in cells[0].source and len(exercises) >= (5 if path == LESSON else 1)
    assert all("assert " in "".join(solutions(cell)) for cell in exercises)


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_notebook_runs(path):
    if path.stem == "10_c_library" and not (shutil.which("cmake") and shutil.which("c++")):
        pytest.skip("This guide needs CMake and a C++ compiler")
    notebook = with_solutions(path)
    if sys.platform == "linux" and path.relative_to(ROOT).parts[1] in WITHOUT_A_KERNEL:
        assert run_cells(path.parent, [cell.source for cell in notebook.cells if cell.cell_type == "code"], 600) == 0
        return
    options = {"kernel_manager_class": ThisPython, "shutdown_kernel": "immediate", "timeout": 600}
    NotebookClient(notebook, resources={"metadata": {"path": path.parent}}, **options).execute()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux runs notebooks without a kernel")
@pytest.mark.parametrize("cell", ["assert x == 2", "def", "import os; os._exit(3)"])
def test_a_failed_cell_fails_its_notebook(cell, tmp_path):
    assert run_cells(tmp_path, ["x = 1", "assert x == 1"], 600) == 0 != run_cells(tmp_path, ["x = 1", cell], 600)
