"""Measure exported controllers: their speed beside Python's, their size and start, and a long run.

Run it on an idle machine with Linux, gcc and Valgrind. docs/export.md describes the method.
"""

import argparse
import json
import os
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd
import torch
from pages import publish_blocks
from run import machine

from tsallis_vimpc import VIMPC
from tsallis_vimpc.physics.collision.mujoco_calls import library_file
from tsallis_vimpc.systems.classic import Pendulum
from tsallis_vimpc.tasks import Trot

ROUNDS, STARTS, LONG_RUN = 7, 21, 1_000_000


class Program:
    """export.c, linked with `mpc`, and the states of a closed loop of so many `steps` from seed 0."""

    def __init__(self, mpc: VIMPC, steps: int, folder: Path, target: str | None = None) -> None:
        self.mpc, self.exported, self.folder = mpc, mpc.export(folder, target=target), folder
        self.assistants = (mpc.system.kernel_threads or 1) - 1
        mujoco = [library_file(), f"-Wl,-rpath,{library_file().parent}"] if self.exported.needs_mujoco else []
        sources = [Path(__file__).with_suffix(".c"), self.exported.library, *mujoco, "-lm", "-pthread"]
        subprocess.run(["gcc", "-O2", f"-I{folder}", "-o", folder / "program", *sources], check=True)
        plant, self.states = mpc.system.as_plant(), [mpc.system.initial_state]
        while len(self.states) < steps:
            self.states.append(plant.step(self.states[-1], mpc.command(self.states[-1])))
        torch.stack(self.states).numpy().tofile(folder / "states")

    def command_line(self, commands: int) -> list[str]:
        return [str(self.folder / "program"), str(self.folder / "states"), str(commands), str(self.assistants)]

    def run(self, commands: int, *more: str) -> dict:
        return json.loads(subprocess.run([*self.command_line(commands), *more], check=True, capture_output=True).stdout)


def in_python(program: Program) -> tuple[list[float], list[float]]:
    """The seconds of each command on the recorded states, and the last control."""
    mpc, seconds = program.mpc, []
    mpc.reset(0)
    for state in program.states:
        began = time.perf_counter()
        control = mpc.command(state)
        seconds.append(time.perf_counter() - began)
    return seconds, control.tolist()


def speed(program: Program) -> dict[str, str]:
    rounds, cores = [], os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[: 1 + program.assistants])  # the C program inherits these
    for _ in range(ROUNDS):
        (python, control), found = in_python(program), program.run(len(program.states))
        assert found["last_control"] == control, "The library and Python gave different commands"
        rounds.append((statistics.median(python[1:]), statistics.median(found["seconds"][1:])))
    os.sched_setaffinity(0, cores)
    python, exported = map(statistics.median, zip(*rounds, strict=True))
    ratios = sorted(a / b for a, b in rounds)
    return {
        "Samples × horizon": f"{program.mpc.samples} × {program.mpc.horizon}",
        "Commands": f"{len(program.states):,}",
        "Python, µs": f"{1e6 * python:,.1f}",
        "Exported, µs": f"{1e6 * exported:,.1f}",
        "Times as fast": f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})",
    }


def footprint(program: Program) -> dict[str, str]:
    seconds = []
    for _ in range(STARTS):
        began = time.perf_counter()
        subprocess.run(program.command_line(1), check=True, stdout=subprocess.DEVNULL)
        seconds.append(time.perf_counter() - began)
    return {
        "Library, kB": f"{program.exported.library.stat().st_size / 1e3:,.0f}",
        "A controller's memory, kB": f"{program.exported.memory / 1e3:,.0f}",
        "Stack, kB": f"{program.run(50, 'stack')['stack_bytes'] / 1e3:,.0f}",
        "The whole process, MB": f"{program.run(50)['peak_kb'] * 1024 / 1e6:.1f}",
        "Launch to first command, ms": f"{1000 * statistics.median(seconds):.1f}",
    }


def endurance(program: Program, commands: int, checked: int) -> dict[str, str]:
    found = program.run(commands)
    report = subprocess.run(["valgrind", "--leak-check=full", *program.command_line(checked)], capture_output=True)
    report.check_returncode()
    return {
        "Commands": f"{commands:,}",
        "Memory after 2,000, kB": f"{found['early_kb'] * 1.024:,.0f}",
        "After all, kB": f"{found['late_kb'] * 1.024:,.0f}",
        "Commands under Valgrind": f"{checked:,}",
        "Its errors and leaks": re.findall(r"ERROR SUMMARY: (\d+)", report.stderr.decode())[0],
    }


def trot(threads: int) -> VIMPC:
    mpc = Trot().controller()
    mpc.system.threads = threads
    return mpc


def table(rows: dict[str, dict[str, str]]) -> str:
    return pd.DataFrame(rows).T.rename_axis("Controller").to_markdown(disable_numparse=True)


def timings(folder: Path) -> dict[str, str]:
    programs = {
        "Pendulum": Program(VIMPC(Pendulum().compile()), 2000, folder / "pendulum"),
        "Trot": Program(trot(1), 150, folder / "trot"),
    }
    sizes = table({name: footprint(program) for name, program in programs.items()})
    programs["Trot, 2 threads"] = Program(trot(2), 150, folder / "threads")
    speeds = table({name: speed(program) for name, program in programs.items()})
    return {"speed": f"{speeds}\n\n{machine(('torch', 'llvmlite'))}.", "footprint": sizes}


def long_runs(folder: Path) -> dict[str, str]:
    target = "x86-64-v3" if torch.backends.cpu.get_cpu_capability() == "AVX512" else None  # Valgrind lacks AVX-512
    rows = {
        "Pendulum": endurance(Program(VIMPC(Pendulum().compile()), 2000, folder / "long", target), LONG_RUN, 200),
        "Trot": endurance(Program(trot(1), 150, folder / "long trot", target), 4000, 2),
    }
    return {"endurance": table(rows)}


def main() -> None:
    parts = {"timings": timings, "long-runs": long_runs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="measure one part")
    parser.add_argument("--publish", action="store_true", help="write the figures into docs/export.md")
    args = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        for part in [args.only] if args.only else parts:
            blocks = parts[part](Path(folder))
            print(*blocks.values(), sep="\n\n", flush=True)
            if args.publish:
                publish_blocks("docs/export.md", blocks)


if __name__ == "__main__":
    main()
