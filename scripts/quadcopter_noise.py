"""Fly the quadcopter with each way for its planner to imagine the plant's noise, and print how often it arrives.

The controller is Tsallis with the Gaussian policy, at the paper's size and with its published hyperparameters.
"""

from tsallis_vimpc import run_episode
from tsallis_vimpc.experiments.settings import load_settings
from tsallis_vimpc.experiments.specs import make_spec
from tsallis_vimpc.experiments.trial import make_controller

SEEDS = range(10)
spec = make_spec("quadcopter", "gaussian", "tsallis", load_settings("paper"))
for noise, repeats in (("independent", 1), ("independent", 4), ("shared", 1), ("shared", 4), ("none", 1)):
    episodes = []
    for seed in SEEDS:
        mpc = make_controller(spec, seed)
        mpc.system.rollout_noise, mpc.state_samples = noise, repeats
        episodes.append(run_episode(mpc, spec.steps, seed=seed))
    arrived = sum(not e.crashed and bool((e.states[-1, :3] - mpc.system.goal).norm() < 2) for e in episodes)
    print(
        f"{noise}, M = {repeats}: {arrived} of {len(SEEDS)} arrive, {sum(e.crashed for e in episodes)} crash",
        flush=True,
    )
