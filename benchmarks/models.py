"""Try to compile every model in the Gymnasium and dm_control wheels, and compare those that do with MuJoCo.

dm_control's wheel is downloaded into build/, and only its model files are read.
"""

import argparse
import subprocess
import sys
import warnings
import zipfile
from importlib.resources import files
from pathlib import Path

import mujoco
import numpy as np
import pandas as pd
import torch
from contact import bare, timed
from pages import ROOT, publish_blocks
from run import machine

from tsallis_vimpc import CompileError, MuJoCoSystem

DM_CONTROL = "dm_control==1.0.54"


def model_files() -> dict[str, Path]:
    if not (folder := ROOT / "build" / DM_CONTROL).exists():
        subprocess.run(
            [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", folder, DM_CONTROL], check=True
        )
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder, [name for name in wheel.namelist() if name.startswith("dm_control/suite/")])
    places = {
        "Gymnasium": Path(str(files("gymnasium"))) / "envs/mujoco/assets",
        "dm_control": folder / "dm_control/suite",
    }
    return {f"{source} `{path.stem}`": path for source, place in places.items() for path in sorted(place.glob("*.xml"))}


def measure(model) -> dict:
    """Random controls, each held for five steps, from a pose that is slightly off the model's own."""
    system, random = MuJoCoSystem(model, lambda x, u: x[:, 0], substeps=5), np.random.default_rng(0)
    found = []
    seconds = timed(lambda: found.append(system.compile(slots=64)))
    start = system.initial_state + torch.tensor(random.normal(0, 0.003, system.state_dim), dtype=torch.float32)
    controls = system.clamp(torch.tensor(random.normal(0, 0.5, (64, 40, model.nu)), dtype=torch.float32))
    ours = min(timed(lambda: found[0].rollout_costs(start, controls)) for _ in range(3))
    theirs = min(bare(system, start, controls) for _ in range(2))
    model.opt.solver, model.opt.tolerance, model.opt.iterations = mujoco.mjtSolver.mjSOL_NEWTON, 1e-15, 200
    exact = MuJoCoSystem(model, lambda x, u: x[:, 0], dtype=torch.float64)
    states = system.rollout_states(start, controls[:16])[:, 1:].flatten(0, 1)
    a, b = (
        each.rollout_states(states, controls[:16].flatten(0, 1)[:, None]) for each in (exact.compile(slots=64), exact)
    )
    return {
        "Degrees of freedom": model.nv,
        "Compiling, s": f"{seconds:.1f}",
        "Step, µs": f"{1e6 * ours / (64 * 200):.2f}",
        "Times as fast as MuJoCo": f"{theirs / ours:.0f}",
        "Largest error, float64": f"{(a - b).abs().max():.0e}",
        "Inexact rollouts": f"{(found[0].overflowed + found[0].unconverged) / found[0].rollouts:.0%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the tables into docs/contact.md")
    args, compiled, refused = parser.parse_args(), {}, {}
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # they are counted in the table
    for name, path in model_files().items():
        print(f"Trying {name} ...", file=sys.stderr, flush=True)
        if (model := mujoco.MjModel.from_xml_path(str(path))).nu:  # lqr.xml is a stub that Python fills in
            try:
                compiled[name] = measure(model)
            except CompileError as error:
                refused[name] = {"The first reason given": str(error.__cause__).partition("uses: ")[2].split("; ")[0]}
    tables = (
        pd.DataFrame(rows).T.rename_axis("Model").to_markdown(disable_numparse=True) for rows in (compiled, refused)
    )
    print(block := f"{len(compiled)} of {len(compiled) + len(refused)} compile. {machine()}.\n\n" + "\n\n".join(tables))
    if args.publish:
        publish_blocks("docs/contact.md", {"models": block})


if __name__ == "__main__":
    main()
