"""How well do our default controller, the paper's algorithm and pytorch_mppi control?

docs/quality.md describes the method. A run that was interrupted goes on from the last finished problem.
"""

import argparse
import json
import statistics
import sys
import time
from collections.abc import Callable

import pandas as pd
import pytorch_mppi
import torch
from pages import ROOT, publish_blocks
from quality_problems import PROBLEMS, Problem
from run import machine
from torch import Tensor

from tsallis_vimpc import VIMPC, Gaussian, TorchSystem
from tsallis_vimpc.control.episode import plant_noise

FORMAT_VERSION = 1
PROGRESS, RECORD = ROOT / "output/bench/quality.json", ROOT / "benchmarks/quality.json"
SAMPLES, WARMUP, PENALTY = 256, 30, 1000.0
SEEDS, TUNING_SEED = range(100, 105), 0
TEMPERATURES = (0.01, 0.1, 1.0, 10.0, 100.0)

Command = Callable[[Tensor], Tensor]


def penalised_cost(problem: Problem) -> Callable[[Tensor, Tensor], Tensor]:
    """The running cost, for a controller that knows no constraints."""
    cost, constraints = problem.system.running_cost, problem.constraints
    if constraints is None:
        return cost
    return lambda x, u: cost(x, u) + PENALTY * (constraints(x, u) > 0).any(1)


def compiled(problem: Problem, cost: Callable, constraints: Callable | None) -> TorchSystem:
    system = problem.system
    return TorchSystem(
        system.dynamics, cost, system.state_dim, system.control_dim, system.terminal_cost, *system.bounds,
        system.noise_std, constraints=constraints, initial_state=system.initial_state,
        resting_control=system.resting_control,
    ).compile()  # fmt: skip


def default(problem: Problem, seed: int, iterations: int) -> Command:
    system = compiled(problem, problem.system.running_cost, problem.constraints)
    return VIMPC(
        system, samples=SAMPLES, horizon=problem.horizon, iterations=iterations, seed=seed,
        max_change=problem.max_change, disturbance_gain=0.1 if problem.plant else 0.0,
    ).command  # fmt: skip


def paper(problem: Problem, seed: int, iterations: int) -> Command:
    return VIMPC(
        compiled(problem, penalised_cost(problem), None), policy=Gaussian(last_step="repeat"), check_plan=False,
        samples=SAMPLES, horizon=problem.horizon, iterations=iterations, warmup=WARMUP, seed=seed,
        max_change=problem.max_change,
    ).command  # fmt: skip


def peer(problem: Problem, seed: int, temperature: float) -> Command:
    """pytorch_mppi. It has no rate limit, so its model holds the last control as a further state."""
    system, cost, change = problem.system, penalised_cost(problem), problem.max_change
    n, last = system.state_dim, system.resting_control

    def follow(last: Tensor, wanted: Tensor) -> Tensor:
        return wanted.clamp(last - change, last + change)

    def limited_dynamics(x: Tensor, u: Tensor) -> Tensor:
        u = follow(x[:, n:], u)
        return torch.cat([system.dynamics(x[:, :n], u), u], 1)

    def terminal_cost(states: Tensor, controls: Tensor) -> Tensor:
        return system.terminal_cost(states[0, :, -1])

    torch.manual_seed(seed)
    mppi = pytorch_mppi.MPPI(
        limited_dynamics if change else system.dynamics, cost, n + len(last) if change else n,
        torch.diag(system.default_std**2), SAMPLES, problem.horizon, lambda_=temperature, u_min=system.control_min,
        u_max=system.control_max, u_init=last, U_init=last.repeat(problem.horizon, 1),
        terminal_state_cost=terminal_cost if system.terminal_cost else None,
    )  # fmt: skip

    def seen(state: Tensor) -> Tensor:
        return torch.cat([state, last]) if change else state

    def command(state: Tensor) -> Tensor:
        nonlocal last
        wanted = mppi.command(seen(state))
        last = follow(last, wanted) if change else wanted.clone()
        return last

    for _ in range(WARMUP - 1):
        mppi.command(seen(system.initial_state), shift_nominal_trajectory=False)
    return command


def episode(problem: Problem, build: Callable[[Problem, int, float], Command], seed: int, setting: float) -> dict:
    """The measures of one closed loop. The error and the jitter are root mean squares over its last quarter."""
    problem.before_step(0)
    plant, command = problem.plant or problem.system, build(problem, seed, setting)
    states, controls, seconds, cost = [plant.initial_state], [], [], 0.0
    for step, noise in enumerate(plant_noise(plant, problem.steps, seed)):
        problem.before_step(step)
        begun = time.perf_counter()
        controls.append(command(states[-1]))
        seconds.append(time.perf_counter() - begun)
        cost += float(plant.running_cost(states[-1][None], controls[-1][None]))
        states.append(plant.step(states[-1], controls[-1], noise=noise))
    path, sent, late = torch.stack(states), torch.stack(controls), problem.steps // 4
    return {
        "cost": cost + float(plant.terminal(path[-1:], problem.steps)),
        "error": float(problem.error(path[-late:]).square().mean().sqrt()),
        "jitter": float(sent[-late:].diff(dim=0).square().mean().sqrt()),
        "violations": int((problem.constraints(path[:-1], sent) > 0).any(1).sum()) if problem.constraints else 0,
        "seconds": statistics.median(seconds),
    }


def measure(problem: Problem) -> list[dict]:
    """One row for each contender and seed."""

    def rows(contender: str, build: Callable, setting: float) -> list[dict]:
        labels = {"contender": contender, "setting": setting, "optimum": problem.optimum}
        return [labels | {"seed": seed} | episode(problem, build, seed, setting) for seed in SEEDS]

    def seconds(rows: list[dict]) -> float:
        return statistics.median(row["seconds"] for row in rows)

    def tuning_score(temperature: float) -> tuple[int, float]:
        result = episode(problem, peer, TUNING_SEED, temperature)
        return result["violations"], result["cost"]

    found = rows("pytorch_mppi", peer, min(TEMPERATURES, key=tuning_score))
    budget = seconds(found)
    for name, build in {"Default": default, "Paper": paper}.items():
        single = rows(name, build, 1)
        found += single + rows(f"{name}, equal time", build, max(1, int(budget / seconds(single))))
    return found


def tables(results: dict) -> dict[str, str]:
    """The blocks of the page: means over the seeds, with a row for each problem and a column for each contender."""
    frame = pd.DataFrame([row | {"Problem": name} for name, rows in results["problems"].items() for row in rows])
    frame["ratio"] = frame["cost"] / frame["optimum"].astype(float)
    frame["milliseconds"] = 1000 * frame["seconds"]
    order = ["Default", "Paper", "pytorch_mppi", "Default, equal time", "Paper, equal time"]

    def table(rows: pd.DataFrame, cell: Callable[[pd.DataFrame], str]) -> str:
        cells = rows.groupby(["Problem", "contender"], sort=False).apply(cell, include_groups=False).unstack()
        return cells.loc[rows["Problem"].unique(), order].to_markdown(disable_numparse=True)

    def with_error(runs: pd.DataFrame, column: str, digits: int) -> str:
        broken = f", {runs['violations'].sum()} violations" if runs["violations"].any() else ""
        return f"{runs[column].mean():,.{digits}f} ± {runs[column].sem():,.{digits}f}{broken}"

    def cost(runs: pd.DataFrame) -> str:
        return with_error(runs, "cost", 0 if runs["cost"].mean() >= 100 else 2)

    def timing(runs: pd.DataFrame) -> str:
        return f"{runs['milliseconds'].median():.2g} ({runs['setting'].iloc[0]:g})"

    solved = frame["ratio"].notna()
    return {
        "optimum": table(frame[solved], lambda runs: with_error(runs, "ratio", 3)),
        "cost": table(frame[~solved], cost),
        "error": table(frame, lambda runs: f"{runs['error'].mean():.1e}"),
        "jitter": table(frame, lambda runs: f"{runs['jitter'].mean():.1e}"),
        "time": f"{table(frame, timing)}\n\n{results['machine']}.",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the figures into docs/quality.md")
    args = parser.parse_args()
    torch.set_num_threads(1)
    results = {"format_version": FORMAT_VERSION, "machine": machine(("torch", "pytorch_mppi")), "problems": {}}
    if PROGRESS.exists():
        earlier = json.loads(PROGRESS.read_text())
        if all(earlier[name] == results[name] for name in ("format_version", "machine")):
            print(f"Going on from {PROGRESS}. Delete it to start again.", file=sys.stderr)
            results = earlier
    PROGRESS.parent.mkdir(parents=True, exist_ok=True)
    for name, build in PROBLEMS.items():
        if name not in results["problems"]:
            print(f"Measuring {name} ...", file=sys.stderr, flush=True)
            results["problems"][name] = measure(build())
            draft = PROGRESS.with_suffix(".tmp")
            draft.write_text(json.dumps(results) + "\n")
            draft.replace(PROGRESS)
    blocks = tables(results)
    print(*(f"{name}:\n\n{block}\n" for name, block in blocks.items()), sep="\n")
    if args.publish:
        RECORD.write_text(PROGRESS.read_text())
        publish_blocks("docs/quality.md", blocks)


if __name__ == "__main__":
    main()
