"""A `Planner` with a 500 Hz plant in real time: how long its calls take, and whether `Trot` still succeeds.

    python benchmarks/planner.py go2.xml --publish

Run it on an idle machine with two cores. Linux only. Finished runs are kept in `--results`, so it can be resumed.
"""

import argparse
import json
import tempfile
import time
import warnings
from pathlib import Path

import mujoco
import numpy as np
import torch
from pages import ROOT, publish_blocks
from realtime_plant import running
from run import machine
from scenario import closed_loop
from scenarios_legged import Trotting
from tabulate import tabulate

from tsallis_vimpc import VIMPC, Planner
from tsallis_vimpc.systems.classic import Pendulum

PERIOD, TARGET = 0.002, 0.2e-3
SEEDS, SECONDS, TIMING_SECONDS = range(100, 110), 16.0, 6.0
PENDULUM = """
<mujoco><option timestep="0.002" gravity="0 0 -10"/><worldbody><body>
  <joint name="hinge" axis="0 1 0"/><inertial pos="0 0 0.5" mass="1" diaginertia="0.08333 0.08333 0.001"/>
</body></worldbody><actuator><motor joint="hinge"/></actuator></mujoco>"""


def drive(planner: Planner, model: mujoco.MjModel, state: torch.Tensor, seconds: float, each_tick=None):
    """The plant's states, and the timings of a loop that answers each of its reports."""
    rows, faults = [], 0
    with running(model, state.numpy(), seconds) as plant:
        now, _, seen = plant.receive()
        planner.observe(seen, now)
        planner.wait()
        plant.send(planner.control(now).numpy())
        while (report := plant.receive()) is not None:
            now, reported, seen = report
            began = time.monotonic()
            planner.observe(seen, now)
            observed = time.monotonic()
            control = planner.control(now)
            answered = time.monotonic()
            plant.send(control.numpy())
            rows.append((observed - began, answered - observed, answered - reported, planner.latency))
            faults += planner.status is not Planner.Status.FOLLOWING
            if each_tick is not None:
                each_tick(now)
    observe, control, answer, latency = np.transpose(rows)
    return plant.states, {
        "calls": len(rows),
        "faults": faults,
        "latency": np.median(latency),
        "plant_lag": plant.lags.max(),
        "observe": np.quantile(observe, [0.5, 0.99, 1]).tolist(),
        "control": np.quantile(control, [0.5, 0.99, 1]).tolist(),
        "answer": np.quantile(answer, [0.5, 0.99, 1]).tolist(),
    }


class Runs:
    """Each method makes one run. They share one robot and its controller."""

    def __init__(self, path: Path) -> None:
        self.scenario = Trotting("Go2")
        self.task = self.scenario.task(path)
        self.mpc = self.task.controller()
        if self.task.model.opt.timestep != PERIOD:
            raise SystemExit(f"The model must have a time step of {PERIOD} s")

    def _judged(self, states: torch.Tensor, fell: bool) -> dict:
        succeeded, error = (False, None) if fell else self.scenario.judge(self.task, states)
        return {"succeeded": bool(succeeded), "fell": fell, "error": None if fell else float(error)}

    def _reset(self, seed: int) -> None:
        self.task.turn_rate = 0.0
        self.mpc.reset(seed)

    def lock_step(self, seed: int) -> dict:
        self._reset(seed)
        run = closed_loop(self.scenario, self.task, self.mpc.command, seed, SECONDS)
        return self._judged(run.states, run.lost)

    def real_time(self, seed: int) -> dict:
        self._reset(seed)
        scenario, task, steps_begun = self.scenario, self.task, 0
        first = scenario.start(task, seed, SECONDS)

        def give_commands(now: float) -> None:
            nonlocal steps_begun
            while steps_begun * task.dt <= now:
                scenario.before_step(task, first, steps_begun)
                steps_begun += 1

        with Planner(self.mpc, start=0.0) as planner:
            states, timings = drive(planner, task.model, first, SECONDS, give_commands)
        states = torch.tensor(states[:: task.substeps], dtype=task.dtype)
        return timings | self._judged(states, any(bool(scenario.lost(task, state)) for state in states))

    def recording(self) -> dict:
        self._reset(0)
        with tempfile.TemporaryDirectory() as folder, Planner(self.mpc, record=Path(folder, "run.mcap")) as planner:
            return drive(planner, self.task.model, self.task.initial_state, TIMING_SECONDS)[1]

    def pendulum(self, compiled: bool) -> dict:
        system = Pendulum().compile() if compiled else Pendulum()
        with Planner(VIMPC(system, max_change=1.0)) as planner:
            return drive(planner, mujoco.MjModel.from_xml_string(PENDULUM), system.initial_state, TIMING_SECONDS)[1]


JOBS = {
    **{f"lock step {seed}": (Runs.lock_step, seed) for seed in SEEDS},
    **{f"real time {seed}": (Runs.real_time, seed) for seed in SEEDS},
    "`Trot`, recording": (Runs.recording,),
    "Pendulum, compiled": (Runs.pendulum, True),
    "Pendulum, not compiled": (Runs.pendulum, False),
}


def timing_table(runs: dict) -> str:
    cases = {"`Trot`": [runs[f"real time {seed}"] for seed in SEEDS]}
    cases |= {name: [runs[name]] for name in JOBS if not name.startswith(("lock step", "real time"))}
    rows = []
    for name, own in cases.items():
        worst = {
            key: 1000 * np.max([run[key] for run in own], 0) for key in ("control", "observe", "answer", "latency")
        }
        median, high, longest = worst["control"]
        verdict = " (missed)" if high > 1000 * TARGET else ""
        rows.append([
            name, f"{sum(run['calls'] for run in own):,}", f"{median:.3f}",
            f"**{high:.3f}**{verdict}", f"{longest:.2f}", f"{worst['observe'][1]:.3f}",
            f"{worst['answer'][1]:.2f}", f"{worst['answer'][2]:.1f}", f"{worst['latency']:.0f}",
        ])  # fmt: skip
    headers = ["Controller", "Calls", "`control`, median", "99%", "longest", "`observe`, 99%", "Answer, 99%", "longest"]
    return tabulate(rows, [*headers, "`latency`"], "pipe", disable_numparse=True)


def trot_table(runs: dict) -> str:
    rows = []
    for name, label in (("lock step", "Lock step"), ("real time", "`Planner`, in real time")):
        own = [runs[f"{name} {seed}"] for seed in SEEDS]
        errors = [run["error"] for run in own if not run["fell"]] or [np.nan]
        safe = f"{sum(run['faults'] for run in own):,}" if name == "real time" else ""
        succeeded, falls = (sum(run[key] for run in own) for key in ("succeeded", "fell"))
        rows.append(
            [label, f"{succeeded} of {len(own)}", falls, f"{np.median(errors):.3f}", f"{max(errors):.3f}", safe]
        )
    headers = ["`Trot`", "Succeeds", "Falls", "Velocity error, median (m/s)", "worst", "Safe controls"]
    lag = max(runs[f"real time {seed}"]["plant_lag"] for seed in SEEDS)
    note = f"Each row has seeds {SEEDS[0]} to {SEEDS[-1]}, for {SECONDS:g} s each. "
    note += f"The plant was never more than {1000 * lag:.0f} ms behind the wall clock."
    return f"{tabulate(rows, headers, 'pipe', disable_numparse=True)}\n\n{note}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=Path, help="the Go2 of MuJoCo Menagerie, on a floor")
    parser.add_argument("--only", default="", help="make only the runs whose names begin so, such as 'lock step'")
    parser.add_argument("--seconds", type=float, default=np.inf, help="begin no run after so many seconds")
    parser.add_argument("--results", type=Path, default=ROOT / "build/planner.json", help="delete it to start again")
    parser.add_argument("--publish", action="store_true", help="write the figures into docs/planner.md")
    args, began = parser.parse_args(), time.monotonic()
    torch.set_num_threads(1)
    warnings.simplefilter("always", RuntimeWarning)
    results = {"format_version": 1, "machine": machine(("torch", "mujoco-core")), "runs": {}}
    if args.results.exists():
        results = json.loads(args.results.read_text())
    args.results.parent.mkdir(exist_ok=True)
    done, runs = results["runs"], None
    for name, (method, *arguments) in JOBS.items():
        if name not in done and name.startswith(args.only) and time.monotonic() - began < args.seconds:
            runs = runs or Runs(args.model)
            done[name] = method(runs, *arguments)
            results["settings"] = f"{runs.mpc.samples} samples and a horizon of {runs.mpc.horizon} steps"
            args.results.write_text(json.dumps(results))
            print(name, done[name], flush=True)
    if missing := len(JOBS.keys() - done.keys()):
        raise SystemExit(f"{missing} runs are still to be made.")
    blocks = {"timing": timing_table(done), "trot": trot_table(done)}
    blocks["machine"] = f"Measured on {results['machine']}. `Trot` has {results['settings']}."
    print(*blocks.values(), sep="\n\n")
    if args.publish:
        publish_blocks("docs/planner.md", blocks)


if __name__ == "__main__":
    main()
