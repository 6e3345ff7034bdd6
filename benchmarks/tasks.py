"""Run each task on its public scene, under its own controller and under a predictive sampler with the same time.

docs/tasks.md describes the method. Every result is kept in benchmarks/tasks.json as it comes, so a run that was
interrupted goes on where it stopped. Only the stage `time` needs an idle machine.
"""

import argparse
import importlib
import itertools
import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from filelock import FileLock
from pages import ROOT, publish_blocks
from predictive_sampler import PredictiveSampler
from run import machine
from scenario import Controller, Run, Scenario, closed_loop
from scenes import PACKAGES, bare_seconds

from tsallis_vimpc.tasks import Task

FORMAT_VERSION = 1
SEEDS, TUNING_SEEDS, SPREAD_FACTORS = range(100, 110), (0, 1), (0.5, 1.0, 2.0, 4.0)
OURS, RIVAL = "ours", "sampler"
STAGES = ("time", "tune", "judge")


class Results:
    """The results so far, each under a key such as "Hover | ours | seed 100". No new one is begun after `deadline`."""

    def __init__(self, path: Path, deadline: float) -> None:
        self.path, self.deadline = path, deadline
        self.lock = FileLock(path.with_name(f".{path.name}.tmp"))

    def read(self) -> dict:
        stored = json.loads(self.path.read_text()) if self.path.exists() else {"format_version": FORMAT_VERSION}
        if stored["format_version"] != FORMAT_VERSION:
            sys.exit(f"{self.path} has format {stored['format_version']}, and this program reads {FORMAT_VERSION}.")
        return stored

    def change(self, edit: Callable[[dict], dict]) -> None:
        with self.lock:
            lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(edit(self.read()).items())]
            draft = self.path.with_name(f".{self.path.stem}.draft.tmp")
            draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
            draft.replace(self.path)

    def get(self, *parts: str, compute: Callable[[], dict]) -> dict:
        if (key := " | ".join(parts)) not in self.read():
            if time.monotonic() > self.deadline:
                sys.exit("The time is up. Run it again to go on.")
            result = compute()
            print(key, result, file=sys.stderr, flush=True)
            self.change(lambda stored: stored | {key: result})
        return self.read()[key]


class Comparison:
    """The two contenders on one `scenario`. `leader` is the scenario whose timing and search it uses."""

    def __init__(self, scenario: Scenario, leader: Scenario, folder: Path, results: Results) -> None:
        self.scenario, self.leader, self.folder, self.results = scenario, leader, folder, results

    def _task(self, scenario: Scenario) -> Task:
        return scenario.task(self.folder / f"{scenario.scene}.xml")

    def timing(self) -> dict:
        return self.results.get(self.leader.name, "time", compute=self._measure_times)

    def _measure_times(self) -> dict:
        """The time of our commands, and how many of MuJoCo's bare rollouts fit into their mean."""
        task = self._task(self.leader)
        mpc, rollouts = task.controller(seed=0), []
        system, calls = mpc.system, itertools.count()

        def command(state: torch.Tensor) -> torch.Tensor:
            control = mpc.command(state)
            if next(calls) % 10 == 0:
                rollouts.append((state.double(), mpc.last.controls[:16]))
            return control

        closed_loop(self.leader, task, command, 0, self.leader.tuning_seconds)
        task = self._task(self.leader)
        times = closed_loop(self.leader, task, task.controller(seed=0).command, 0, self.leader.tuning_seconds).times[1:]
        each = statistics.mean(bare_seconds(system.model, *given, system.substeps) / 16 for given in rollouts)
        return {
            "period": task.dt,
            "mean": statistics.mean(times),
            "p99": float(np.quantile(times, 0.99)),
            "horizon": mpc.horizon,
            "warmup": mpc.warmup,
            f"{OURS} samples": mpc.samples * mpc.iterations,
            f"{RIVAL} samples": max(2, round(statistics.mean(times) / each)),
            "machine": machine(PACKAGES),
        }

    def _controller(self, contender: str, task: Task, seed: int, setting: tuple[float, int] | None) -> Controller:
        if setting is None:
            return task.controller(seed=seed).command
        factor, knots = setting
        std = factor * torch.tensor(self.leader.spread)
        if contender == OURS:
            return task.controller(policy=self.leader.policy(std, knots), seed=seed).command
        timing = self.timing()
        samples, horizon, warmup = timing[f"{RIVAL} samples"], timing["horizon"], timing["warmup"]
        return PredictiveSampler(task.for_planning(), samples, horizon, std, knots, warmup, seed).command

    def _episode(
        self, scenario: Scenario, contender: str, seed: int, setting: tuple | None, seconds: float
    ) -> tuple[Task, Run]:
        task = self._task(scenario)
        return task, closed_loop(scenario, task, self._controller(contender, task, seed, setting), seed, seconds)

    def best_setting(self, contender: str) -> tuple[float, int]:
        """The point of the search whose episodes last longest, and among those the cheapest."""

        def score(setting: tuple[float, int]) -> tuple[float, float]:
            def compute() -> dict:
                seconds = self.leader.tuning_seconds
                runs = [self._episode(self.leader, contender, seed, setting, seconds)[1] for seed in TUNING_SEEDS]
                return {
                    "steps": sum(len(run.states) for run in runs),
                    "cost": statistics.mean(run.cost for run in runs),
                }

            found = self.results.get(self.leader.name, contender, "tune {:g} {}".format(*setting), compute=compute)
            return -found["steps"], found["cost"]

        return min(itertools.product(SPREAD_FACTORS, self.leader.knots), key=score)

    def trials(self, contender: str) -> list[dict]:
        """Our controller runs as `task.controller()` gives it, and the sampler at the best point of its search."""
        setting = None if contender == OURS else self.best_setting(contender)

        def trial(seed: int) -> dict:
            task, run = self._episode(self.scenario, contender, seed, setting, self.scenario.seconds)
            success, measure = (False, None) if run.lost else self.scenario.judge(task, run.states)
            lasted = round((len(run.states) - 1) * task.dt, 3)
            measure = None if measure is None else float(measure)
            return {"success": bool(success), "measure": measure, "cost": run.cost, "lost": run.lost, "seconds": lasted}

        name = self.scenario.name
        return [
            self.results.get(name, contender, f"seed {seed}", compute=lambda seed=seed: trial(seed)) for seed in SEEDS
        ]

    def ships_its_best_setting(self) -> bool:
        factor, knots = self.best_setting(OURS)
        task = self._task(self.leader)
        best = self.leader.policy(factor * torch.tensor(self.leader.spread), knots).bind(task, 20)
        shipped = task.controller_settings()["policy"].bind(task, 20)
        return torch.allclose(best.sigma, shipped.sigma, rtol=0.01) and vars(best.smooth) == vars(shipped.smooth)


def summary(trials: list[dict]) -> dict[str, str]:
    """The cost and the measure are medians over the episodes that ran to their end."""
    whole = [trial for trial in trials if not trial["lost"]]
    medians = {
        name: f"{statistics.median(t[name] for t in whole):.3g}" if whole else "–" for name in ("cost", "measure")
    }
    lost = f" ({len(trials) - len(whole)} lost)" if len(whole) < len(trials) else ""
    return {"success": f"{sum(trial['success'] for trial in trials)}{lost}"} | medians


def tables(comparisons: list[Comparison]) -> dict[str, str]:
    outcomes, times = {}, {}
    for each in comparisons:
        scenario, timing = each.scenario, each.timing()
        ours, rival = summary(each.trials(OURS)), summary(each.trials(RIVAL))
        outcomes[scenario.name] = {
            "Seconds": f"{scenario.seconds:g}",
            "Successes, ours": ours["success"],
            "Successes, sampler": rival["success"],
            "Cost, ours / sampler": f"{ours['cost']} / {rival['cost']}",
            "Measure, ours / sampler": f"{scenario.measure}: {ours['measure']} / {rival['measure']}",
        }
        if scenario is each.leader:
            if not each.ships_its_best_setting():
                print(f"{scenario.name}: controller() differs from the best point of the search.", file=sys.stderr)
            times[scenario.name] = {
                "Scene": f"`{scenario.scene}`",
                "Period, ms": f"{1000 * timing['period']:.3g}",
                "Command, ms: mean; 99th percentile": f"{1000 * timing['mean']:.1f}; {1000 * timing['p99']:.1f}",
                "Horizon": str(timing["horizon"]),
                "Samples, ours / sampler": f"{timing[f'{OURS} samples']} / {timing[f'{RIVAL} samples']}",
                "Best spread and knots, ours / sampler": " / ".join(
                    "{:g}×, {}".format(*each.best_setting(contender)) for contender in (OURS, RIVAL)
                ),
            }
    outcome_table, time_table = (
        pd.DataFrame(rows).T.rename_axis("Scenario").to_markdown(disable_numparse=True) for rows in (outcomes, times)
    )
    return {"outcomes": outcome_table, "times": f"{time_table}\n\n{comparisons[0].timing()['machine']}."}


def all_scenarios() -> dict[str, Scenario]:
    modules = [importlib.import_module(path.stem) for path in sorted(Path(__file__).parent.glob("scenarios_*.py"))]
    return {scenario.name: scenario for module in reversed(modules) for scenario in module.SCENARIOS}


def main() -> None:
    scenarios = all_scenarios()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the scenes, such as menagerie/go2.xml")
    parser.add_argument("names", nargs="*", help=f"some of {list(scenarios)} (default: all)")
    parser.add_argument("--stage", choices=STAGES, help="go no further than this, and print no table")
    parser.add_argument("--contender", choices=[OURS, RIVAL], help="with --stage, run only this one")
    parser.add_argument("--again", action="store_true", help="first forget the results of what is to be run")
    parser.add_argument("--minutes", type=float, default=np.inf, help="begin no further episode after so long")
    parser.add_argument("--results", type=Path, default=ROOT / "benchmarks/tasks.json")
    parser.add_argument("--publish", action="store_true", help="write the tables into docs/tasks.md")
    args = parser.parse_intermixed_args()
    if unknown := set(args.names) - set(scenarios):
        parser.error(f"there is no scenario {unknown.pop()!r}; choose from {list(scenarios)}")
    if (args.contender and not args.stage) or (args.publish and (args.names or args.stage)):
        parser.error("--contender needs --stage, and --publish needs all scenarios and all stages")
    torch.set_num_threads(1)
    warnings.simplefilter("once")
    results, chosen = Results(args.results, time.monotonic() + 60 * args.minutes), args.names or list(scenarios)
    contenders = [args.contender] if args.contender else [OURS, RIVAL]
    if args.again:
        kinds = {"time": ["time"]} | {
            stage: [f"{contender} | {word}" for contender in contenders]
            for stage, word in (("tune", "tune"), ("judge", "seed"))
        }
        starts = tuple(
            f"{name} | {kind}"
            for name in chosen
            for stage in STAGES
            if args.stage in (None, stage)
            for kind in kinds[stage]
        )
        results.change(lambda stored: {key: value for key, value in stored.items() if not key.startswith(starts)})
    comparisons = [
        Comparison(scenarios[name], scenarios[scenarios[name].tuned_as or name], args.folder, results)
        for name in chosen
    ]
    if args.stage is None:
        blocks = tables(comparisons)
        print(*blocks.values(), sep="\n\n")
        if args.publish:
            publish_blocks("docs/tasks.md", blocks)
        return
    for each, contender in itertools.product(comparisons, contenders):
        if args.stage == "time":
            found = each.timing()
        else:
            found = each.best_setting(contender) if args.stage == "tune" else summary(each.trials(contender))
        print(each.scenario.name, contender, found)


if __name__ == "__main__":
    main()
