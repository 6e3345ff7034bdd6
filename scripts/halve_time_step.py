"""Run contact tasks at several physics steps, on the same seeds, and print the mean costs.

The controller is Tsallis with the Gaussian policy and the published hyperparameters, at the paper's size. By default
each task runs at its own step and at half of it. With --mujoco the planner also runs on MuJoCo itself.
"""

import argparse
import statistics
import time

from tsallis_vimpc import VIMPC, Gaussian, Tsallis, run_episode
from tsallis_vimpc.control.checks import one_of
from tsallis_vimpc.experiments.published import PAPER, hyperparameters
from tsallis_vimpc.systems import Ant, Franka, Humanoid

TASKS = {task.name: task for task in (Franka, Ant, Humanoid)}


def report(system, size: dict[str, int], trials: int) -> None:
    values, began = hyperparameters(system.name, "gaussian", "tsallis"), time.process_time()
    weighting, policy = Tsallis(values["r"], values["elite_fraction"]), Gaussian(values["std"], last_step="repeat")
    options = {name: size[name] for name in ("samples", "horizon", "iterations", "warmup")}
    controllers = (VIMPC(system, weighting, policy, seed=seed, check_plan=False, **options) for seed in range(trials))
    costs = [run_episode(mpc, size["steps"], seed=mpc.seed).cost for mpc in controllers]
    print(
        f"{system.name}, {'kernel' if system.compiled else 'MuJoCo'}, {system.substeps} sub-steps, "
        f"{size['samples']} samples, {size['steps']} steps, {trials} trials: {statistics.mean(costs):.1f} "
        f"± {statistics.stdev(costs):.1f}; {(time.process_time() - began) / trials:.1f} s a trial; "
        f"of {system.rollouts:,} rollouts {system.diverged} diverged, {system.overflowed} overflowed "
        f"and {system.unconverged} did not converge; costs {[round(cost, 1) for cost in costs]}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", default=list(TASKS))
    parser.add_argument("--trials", type=int, default=3, choices=range(2, 101), metavar="2..100")
    parser.add_argument("--substeps", type=int, nargs="+", help="the sub-steps to try")
    parser.add_argument("--samples", type=int, help="fewer than the paper's")
    parser.add_argument("--steps", type=int, help="fewer than the paper's")
    parser.add_argument("--mujoco", action="store_true", help="plan on MuJoCo too, which takes 10 to 50 times as long")
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    reduced = {name: value for name in ("samples", "steps") if (value := getattr(arguments, name))}
    for task in (TASKS[one_of("system", name, TASKS)] for name in arguments.systems):
        for substeps in arguments.substeps or (own := task().substeps, 2 * own):
            system = task(substeps=substeps, threads=arguments.threads)
            for planner in (system.compile(), system)[: 1 + arguments.mujoco]:
                report(planner, PAPER["systems"][task.name] | reduced, arguments.trials)


if __name__ == "__main__":
    main()
