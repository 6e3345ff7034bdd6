"""Time and check the compiled Franka, Ant and Humanoid beside MuJoCo, MJX and MuJoCo Warp, all on the CPU.

Run it on an idle Linux machine. With one core, it leaves out the row for two threads.
 docs/contact.md describes the method.
"""

import argparse
import copy
import functools
import os
import subprocess
import sys
import tempfile
import time

import mujoco
import numpy as np
import pandas as pd
import torch
from pages import publish_blocks
from run import machine
from scenes import PACKAGES, bare_seconds
from scipy.stats import spearmanr

from tsallis_vimpc import VIMPC, Gaussian, MuJoCoSystem, Tsallis
from tsallis_vimpc.experiments.published import PAPER, hyperparameters
from tsallis_vimpc.systems import Ant, Franka, Humanoid

TASKS = {task.name: task for task in (Franka, Ant, Humanoid)}
MOMENTS = (10, 20, 30)  # the steps of an episode at which the planner's samples are taken
CORES = sorted(os.sched_getaffinity(0))


def timed(function) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def controller(system) -> VIMPC:
    values, size = hyperparameters(system.name, "gaussian", "tsallis"), PAPER["systems"][system.name]
    weighting, policy = Tsallis(values["r"], values["elite_fraction"]), Gaussian(values["std"], last_step="repeat")
    return VIMPC(
        system, weighting, policy, samples=size["samples"], horizon=size["horizon"], warmup=16, check_plan=False
    )


def moments(system) -> list[tuple[torch.Tensor, torch.Tensor, torch.Tensor]]:
    """The state, the plan and the samples at each of `MOMENTS`."""
    mpc, state, found = controller(system), system.initial_state, []
    for step in range(max(MOMENTS) + 1):
        control = mpc.command(state)
        found += [(state, mpc.plan, mpc.last.controls.clone())] * (step in MOMENTS)
        state = system.step(state, control)
    return found


def converged(system, dtype) -> MuJoCoSystem:
    model = copy.copy(system.model)
    model.opt.solver, model.opt.tolerance = mujoco.mjtSolver.mjSOL_NEWTON, 1e-14
    return MuJoCoSystem(model, system.cost, sensors=system.sensors, substeps=system.substeps, dtype=dtype)


def accuracy(fast, met) -> dict:
    exact, ranks, errors = converged(fast, torch.float64), [], []
    single = MuJoCoSystem(exact.model, lambda x, u: x[:, 0], dtype=torch.float64)
    kernel = single.compile()
    for state, _, controls in met:
        ranks.append(spearmanr(fast.rollout_costs(state, controls), exact.rollout_costs(state, controls)).statistic)
        states = exact.rollout_states(state, controls[:50])[:, :-1].flatten(0, 1)
        ours, theirs = (each.rollout_states(states, controls[:50].flatten(0, 1)[:, None]) for each in (kernel, single))
        errors.append(float((ours - theirs)[:, 1, fast.model.nq :].abs().max()))
    return {
        "One step in float64: largest error of a velocity": f"{max(errors):.0e}",
        "Least rank correlation of costs, float32": f"{min(ranks):.5f}",
    }


def run_of_commands(mpc, state, plan) -> tuple[float, VIMPC]:
    """The median seconds of one command, repeated without a pause, and the controller after it."""
    mpc.warmup, times = 0, []
    settling = mpc.system.threads > 1  # a host takes up to a second to give two virtual cores a real one each
    mpc.reset()
    mpc.plan = plan
    mpc.command(state)
    before = mpc._done  # A copy would repeat the command too, but its first command also builds a workspace.
    while sum(times) < 0.4 + settling:
        mpc._done = before
        times.append(timed(functools.partial(mpc.command, state)))
    return np.median(np.array(times)[np.cumsum(times) > settling]), mpc


def speed(task, met) -> tuple[dict, float]:
    controllers, seconds, agree = [controller(task(threads=n).compile()) for n in (1, min(2, len(CORES)))], [], True
    for state, plan, _ in met:
        turns = []
        for _ in range(3):  # other machines on the same host come and go
            (one, mpc), (two, other) = (run_of_commands(each, state, plan) for each in controllers)
            turns.append([one, two, bare_seconds(mpc.system.model, state, mpc.last.controls, mpc.system.substeps)])
            agree &= torch.equal(mpc.plan, other.plan) and torch.equal(mpc.last.costs, other.last.costs)
        seconds.append(np.min(turns, 0))
    (one, two, theirs), steps = np.mean(seconds, 0), mpc.samples * mpc.horizon * mpc.system.substeps
    same = "the same" if agree else "ANOTHER"
    return {
        "Samples × horizon × sub-steps": f"{mpc.samples:,} × {mpc.horizon} × {mpc.system.substeps}",
        "Whole command, one core, ms": f"{1e3 * one:.3g}",
        "The same for each sample and step, µs": f"{1e6 * one / steps:.2f}",
        "MuJoCo's bare stepping, times as long": f"{theirs / one:.1f}",
    } | ({"Two threads, times as fast": f"{one / two:.2f}, {same} result"} if len(CORES) > 1 else {}), one / steps


def peer(name: str, task) -> float:
    """Seconds for each sample and step of MJX or MuJoCo Warp, in this process, on one core."""
    os.sched_setaffinity(0, CORES[-1:])
    state, _, controls = moments(system := task().compile())[1]
    controls = controls[:64]
    if name == "MuJoCo Warp":
        warp = task(engine="warp", device="cpu")

        def roll():
            warp.physics.run(state.expand(len(controls), -1), controls, 0.0)
    else:
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")  # they slow the Franka 50-fold
        import jax
        from mujoco import mjx

        model = copy.copy(system.model)
        model.opt.solver, model.opt.tolerance = mujoco.mjtSolver.mjSOL_NEWTON, 1e-6
        model.opt.disableflags &= ~int(mujoco.mjtDisableBit.mjDSBL_ISLAND)
        device, (q, v) = mjx.put_model(model), np.split(state.numpy(), [model.nq])
        first, held = mjx.make_data(model).replace(qpos=q, qvel=v), controls.numpy().repeat(system.substeps, 1)
        one = lambda plan: jax.lax.scan(lambda d, u: (mjx.step(device, d.replace(ctrl=u)), None), first, plan)[0].qpos  # noqa: E731
        batched = jax.jit(jax.vmap(one))

        def roll():
            assert np.isfinite(batched(held)).all()

    return min(timed(roll) for _ in range(3)) / (controls.shape[0] * controls.shape[1] * system.substeps)


def in_a_new_process(*arguments: str, **environment: str) -> float:
    done = subprocess.run(
        [sys.executable, __file__, *arguments], stdout=-1, text=True, check=True, env=os.environ | environment
    )
    return float(done.stdout.split()[-1])


def measure(task, peers: bool) -> dict:
    met = moments(fast := task().compile())
    found, pace = speed(task, met)
    for name in ("MJX", "MuJoCo Warp") if peers else ():
        found[f"{name} on the CPU, times as long"] = f"{in_a_new_process(task.name, '--only', name) / pace:.0f}"
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (in_a_new_process(task.name, "--only", "compile", TSALLIS_VIMPC_CACHE=cache) for _ in range(2))
    return found | {"Compiling, and from the cache, s": f"{cold:.1f}, {warm:.1f}"} | accuracy(fast, met)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("robots", nargs="*", help=f"some of {', '.join(TASKS)} (default: all)")
    parser.add_argument("--publish", action="store_true", help="write the figures into docs/contact.md")
    parser.add_argument("--no-peers", action="store_true", help="leave out MJX and MuJoCo Warp")
    parser.add_argument("--only", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if set(args.robots) - set(TASKS) or (args.publish and args.robots):
        parser.error(f"choose from {', '.join(TASKS)}, and publish only all three")
    torch.set_num_threads(1)
    if args.only:
        task = TASKS[args.robots[0]]
        print(timed(task().compile) if args.only == "compile" else peer(args.only, task))
        return
    columns = {name.capitalize(): measure(TASKS[name], not args.no_peers) for name in args.robots or TASKS}
    print(block := f"{machine(PACKAGES)}.\n\n{pd.DataFrame(columns).to_markdown(disable_numparse=True)}")
    if args.publish:
        publish_blocks("docs/contact.md", {"robots": block})


if __name__ == "__main__":
    main()
