"""Compile every MJCF scene in a folder, unchanged, and compare it with MuJoCo on one core.

Without a folder, the scenes are those in Gymnasium's wheel. Each result is kept in build/ as it comes, so a run that
was interrupted goes on where it stopped. docs/contact.md describes the method. It needs Linux.
"""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
import warnings
from importlib.resources import files
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import torch
from pages import ROOT, publish_blocks
from run import machine
from scenes import PACKAGES, Trial, cpu_seconds, tower

from tsallis_vimpc import CompileError
from tsallis_vimpc.experiments.reports.style import use_theme

TOWER = "a tower of 16 spheres"
SHOWN = ("menagerie/go2", "menagerie/g1", "hydrax/cube", "playground/panda_pick", TOWER)


def compile_and_time(path: Path, timed: bool) -> dict:
    trial, compiled = Trial(path), []
    system = trial.system(trial.model, torch.float32)
    seconds = cpu_seconds(lambda: compiled.append(system.compile()))
    if not timed:
        return {"cached_s": seconds}
    size = {"dofs": trial.model.nv, "contacts": trial.contacts(trial.start)}
    return size | {"compile_s": seconds} | trial.speed(compiled[0])


def accuracy(path: Path) -> dict:
    return Trial(path).accuracy()


def in_a_new_process(function, *arguments) -> dict:
    """A process that has compiled nothing yet, and so finds code only on the disk."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(function, arguments)


def measure(path: Path, known: dict, parts: list[str]) -> dict:
    """`known`, with those of the `parts` that it lacks."""
    with tempfile.TemporaryDirectory() as os.environ["TSALLIS_VIMPC_CACHE"]:
        try:
            if "accuracy" in parts and not known.keys() & {"error", "refused"}:
                known |= in_a_new_process(accuracy, path)
            if "speed" in parts and not known.keys() & {"cached_s", "refused"}:
                known |= in_a_new_process(compile_and_time, path, True) | in_a_new_process(
                    compile_and_time, path, False
                )
        except CompileError as error:
            known["refused"] = str(error).partition("uses: ")[2].partition(". The uncompiled")[0]
    return known


def summary(table: pd.DataFrame, tried: int) -> str:
    rows = {
        "Compile": f"{len(table)} of {tried}",
        "Of those, with a rank correlation of at least 0.99": str((table["rank"] >= 0.99).sum()),
        "One step in float64: states with a velocity off by more than 1e-6": (
            f"{table['wrong'].sum():.0f} of {table['states'].sum():,.0f}, and {table['ties'].sum():.0f} ties"
        ),
        "Times as fast as MuJoCo: median; least; most": "{:.1f}; {:.1f}; {:.0f}".format(
            *table["gain"].agg(["median", "min", "max"])
        ),
        "The median among scenes that start in contact": f"{table['gain'][table['contacts'] > 0].median():.1f}"
        f" ({(table['contacts'] > 0).sum()} scenes)",
        "Compiling, s: median; most": "{:.1f}; {:.1f}".format(*table["compile_s"].agg(["median", "max"])),
        "From the cache, s: median; most": "{:.1f}; {:.1f}".format(*table["cached_s"].agg(["median", "max"])),
        "Scenes with a rollout that overflowed or did not converge": str((table["inexact"] > 0).sum()),
    }
    return pd.Series(rows, name="Result").rename_axis("Measure").to_markdown(disable_numparse=True)


def details(table: pd.DataFrame) -> str:
    columns = {
        "dofs": ("Degrees of freedom", "{:.0f}"),
        "contacts": ("Contacts", "{:.0f}"),
        "kernel_us": ("Step, µs", "{:.2f}"),
        "gain": ("Times as fast", "{:.1f}"),
        "rank": ("Rank correlation", "{:.4f}"),
        "error": ("Largest error, ties aside", "{:.0e}"),
    }
    shown = pd.DataFrame({title: table[name].map(form.format) for name, (title, form) in columns.items()})
    return shown.rename_axis("Scene").to_markdown(disable_numparse=True)


def plot(table: pd.DataFrame, path: Path) -> None:
    use_theme()
    ordered, half = table.sort_values("gain", ascending=False), (len(table) + 1) // 2
    figure, panels = plt.subplots(1, 2, figsize=(9, 0.16 * half + 0.8), sharex=True, layout="constrained")
    for panel, part in zip(panels, (ordered[:half], ordered[half:]), strict=True):
        bars = panel.barh(part.index, part["gain"], color=["C0" if count else "0.7" for count in part["contacts"]])
        panel.bar_label(bars, fmt="%.1f", fontsize=7, padding=2)
        panel.set(xscale="log", xlim=(1, 1.6 * table["gain"].max()), ylim=(half - 0.4, -0.6))
        panel.set_xlabel("times as fast as MuJoCo, on one core")
        panel.tick_params(axis="y", labelsize=7)
        panel.grid(False, axis="y")
    figure.savefig(path, dpi=110)


def report(results: dict[str, dict], publish: bool) -> None:
    table = pd.DataFrame({name: row for name, row in results.items() if "refused" not in row}).T
    table["gain"] = table["mujoco_us"] / table["kernel_us"]
    scenes, notable = table.drop(TOWER), (table["gain"] < 4) | (table["rank"] < 0.99) | (table["wrong"] > 0)
    refused = [f"`{name}` is refused: {row['refused']}." for name, row in results.items() if "refused" in row]
    listed = table[notable | table.index.isin(SHOWN)] if publish else table
    parts = [f"{machine(PACKAGES)}.", summary(scenes, len(results) - 1), details(listed.sort_values("gain")), *refused]
    print(block := "\n\n".join(parts))
    if publish:
        publish_blocks("docs/contact.md", {"models": block})
        plot(scenes, ROOT / "docs/images/scenes.png")
        table.astype(float).to_csv(ROOT / "benchmarks/scenes.csv", float_format="%.5g", index_label="scene")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="searched with its subfolders for *.xml")
    parser.add_argument("--only", choices=["speed", "accuracy"], help="measure this part now, and report nothing")
    parser.add_argument("--again", action="store_true", help="forget the results of earlier runs")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/contact.md")
    args = parser.parse_args()
    folder = args.folder or Path(str(files("gymnasium"))) / "envs/mujoco/assets"
    paths = {path.relative_to(folder).with_suffix("").as_posix(): path for path in sorted(folder.rglob("*.xml"))}
    if not paths:
        parser.error(f"there is no *.xml in {folder}")
    (kept := ROOT / "build" / f"models-{folder.resolve().name}.json").parent.mkdir(exist_ok=True)
    paths[TOWER] = kept.with_name("tower.xml")
    paths[TOWER].write_text(tower(16))
    earlier, results = json.loads(kept.read_text()) if kept.exists() and not args.again else {}, {}
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # they are counted in the table
    for name, path in paths.items():
        print(f"Trying {name} ...", file=sys.stderr, flush=True)
        try:
            results[name] = measure(path, earlier.get(name, {}), [args.only] if args.only else ["accuracy", "speed"])
        except ValueError as error:  # a part of a scene, or one with nothing to control
            print(f"  left out: {str(error).splitlines()[0]}", file=sys.stderr)
        kept.write_text(json.dumps(earlier | results, indent=1))
    if not args.only:
        report(results, args.publish)


if __name__ == "__main__":
    main()
