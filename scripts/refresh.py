"""Redraw the committed tables, figures, notebook outputs and the README's verdict from the trials in data/.

Run it after trials or tuning results were added. It simulates no missing trial.
"""

import argparse
import os
import re
import shutil
from pathlib import Path

import nbformat

from tsallis_vimpc.experiments.cli.reproduce import reproduce, result_notebooks
from tsallis_vimpc.experiments.settings import load_settings
from tsallis_vimpc.experiments.study import EXPERIMENTS, Plan

ROOT = Path(__file__).resolve().parents[1]
FROM_THE_STORE = (
    "table4", "tuning", "sensitivity", "cumulative", "settings", "ess", "verdict", "readings", "map", "samples",
    "divergences", "edges",
)  # fmt: skip
WITH_A_VERDICT = {"README.md": "answer", "docs/results.md": "verdict_summary"}
VERDICT_BLOCK = re.compile(r"(?<=<!-- verdict -->).*?(?=<!-- /verdict -->)", re.DOTALL)


def verdict_summary(page: str) -> str:
    """What belongs between the verdict markers of `page`."""
    return "\n" + (ROOT / f"data/results/{WITH_A_VERDICT[page]}.md").read_text(encoding="utf-8").partition("\n")[2]


def unused() -> list[Path]:
    """The folders of trials and the tuning files that no table reads."""
    plan, data = Plan(load_settings("quick"), ROOT), ROOT / "data"
    used = {data / "trials" / cell.spec.name for experiment in EXPERIMENTS for cell in plan.cells(experiment)}
    used |= {data / search.name for experiment in EXPERIMENTS for search in plan.searches(experiment)}
    return sorted({*data.glob("trials/*/*"), *data.glob("tuning/*/*.json")} - used)


def copy_outputs(executed: Path, source: Path) -> None:
    """Give the notebook `source` the outputs of its executed copy, without papermill's cell and timings."""
    ran = {cell.id: cell for cell in nbformat.read(executed, 4).cells}
    notebook = nbformat.read(source, 4)
    for count, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), 1):
        cell.execution_count = count
        cell.outputs = [output for output in ran[cell.id].outputs if output.get("name") != "stderr"]
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
    nbformat.write(notebook, source)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", help="result notebooks, or 'all' (default: those that read the store)")
    parser.add_argument("--prune", action="store_true", help="delete the trials and tuning results that no table reads")
    args = parser.parse_args()
    names = (
        [path.name for path in result_notebooks()] if args.notebooks == ["all"] else args.notebooks or FROM_THE_STORE
    )
    os.chdir(ROOT)
    reproduce("quick", ".", overrides={"simulate": "none"}, only=names)
    for source in result_notebooks(names):
        copy_outputs(ROOT / "executed" / source.name, source)
    for page in WITH_A_VERDICT:
        before, after = VERDICT_BLOCK.split((ROOT / page).read_text(encoding="utf-8"))
        (ROOT / page).write_text(before + verdict_summary(page) + after, encoding="utf-8", newline="\n")
    for path in unused():
        print(f"{'Deleted' if args.prune else 'Unused (--prune deletes it)'}: {path.relative_to(ROOT)}")
        if args.prune:
            (shutil.rmtree if path.is_dir() else os.remove)(path)


if __name__ == "__main__":
    main()
