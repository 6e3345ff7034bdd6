"""MuJoCo, solved to convergence, as the oracle of the kernel."""

import copy

import mujoco
import torch

from tsallis_vimpc import MuJoCoSystem


def position(x, u):
    return x[:, 0]


def draws(*shape, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), dtype=dtype)


def converged(model):
    model = copy.copy(model)
    model.opt.solver, model.opt.tolerance, model.opt.iterations = mujoco.mjtSolver.mjSOL_NEWTON, 1e-15, 200
    return model


def step_errors(model, steps, start=None, scale=1.0, dtype=torch.float64):
    """For each state met in rollouts, the largest difference in what the costs see, before and after one step."""
    sensors = [model.sensor(k).name for k in range(model.nsensor)]
    exact = MuJoCoSystem(converged(model), position, sensors=sensors, initial_state=start, dtype=dtype)
    controls = scale * draws(4, steps // 5, model.nu).repeat_interleave(5, 1).to(dtype)
    states = exact.rollout_states(exact.initial_state, controls)[:, :-1].flatten(0, 1)
    batch, fast = (states, controls.flatten(0, 1)[:, None], None, 0), exact.compile(slots=128)
    (ours, _), (theirs, _) = fast._observe(*batch), exact._observe(*batch)
    assert fast.crowded == fast.unsettled == exact.diverged == 0
    return (ours - theirs).abs().amax((1, 2))
