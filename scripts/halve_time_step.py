"""Run each contact task at its own physics step and at half of it, on the same seeds, and print the mean costs.

The controller is Tsallis with the Gaussian policy and the published hyperparameters. The Ant and the Humanoid are
reduced, so that this takes minutes and not hours.
"""

import argparse
import statistics

import torch

from tsallis_vimpc import VIMPC, Gaussian, Tsallis, run_episode
from tsallis_vimpc.control.checks import one_of
from tsallis_vimpc.experiments.published import PAPER, hyperparameters
from tsallis_vimpc.systems import Ant, Franka, Humanoid

REDUCED = {"samples": 128, "steps": 40, "warmup": 8}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=["franka", "ant", "humanoid"])
    parser.add_argument("--trials", type=int, default=3, choices=range(2, 101), metavar="2..100")
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    tasks = {"franka": (Franka, {}), "ant": (Ant, REDUCED), "humanoid": (Humanoid, REDUCED)}
    for task, reduced in (tasks[one_of("system", name, tasks)] for name in arguments.systems):
        size, values = PAPER["systems"][task.name] | reduced, hyperparameters(task.name, "gaussian", "tsallis")
        options = {name: size[name] for name in ("samples", "horizon", "iterations", "warmup")}
        for factor in (1, 2):
            system, costs = task(substeps=factor * task().substeps, threads=arguments.threads), []
            for seed in range(arguments.trials):
                weighting, policy = Tsallis(values["r"], values["elite_fraction"]), Gaussian(values["std"])
                mpc = VIMPC(system, weighting, policy, seed=seed, **options)
                costs.append(run_episode(mpc, size["steps"], seed=seed).cost)
            print(
                f"{task.name}, {1000 * system.model.opt.timestep:.2f} ms, {size['samples']} samples, "
                f"{size['steps']} steps, {len(costs)} trials: {statistics.mean(costs):.1f} "
                f"± {statistics.stdev(costs):.1f}; {system.diverged} of {system.rollouts:,} rollouts diverged",
                flush=True,
            )


if __name__ == "__main__":
    main()
