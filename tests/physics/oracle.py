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


def step_errors(model, steps, start=None, scale=1.0, dtype=torch.float64, ties_aside=False):
    """For each state met in rollouts, the largest difference in what the costs see, before and after one step.

    A number above 1 is compared relatively. A tie is a state in which MuJoCo's own result jumps when it is nudged.
    """
    sensors = [model.sensor(k).name for k in range(model.nsensor)]
    exact = MuJoCoSystem(converged(model), position, sensors=sensors, initial_state=start, dtype=dtype)
    controls = scale * draws(4, steps // 5, model.nu).repeat_interleave(5, 1).to(dtype)
    states = exact.rollout_states(exact.initial_state, controls)[:, :-1].flatten(0, 1)
    fast = exact.compile(passes=100)

    def seen(system, nudge=0.0):
        return system._observe(states + nudge, controls.flatten(0, 1)[:, None], None, 0)[0]

    def errors(found):
        return ((found - theirs).abs() / theirs.abs().clamp(min=1)).amax((1, 2))

    theirs, ours = seen(exact), seen(fast)
    assert fast.overflowed == fast.unconverged == exact.diverged == 0
    if not ties_aside:
        return errors(ours)
    jumps = torch.stack([errors(seen(exact, nudge)) for nudge in 1e-14 * draws(24, *states.shape)]).amax(0)
    assert (jumps < 1e-5).double().mean() > 0.4, jumps
    return errors(ours)[jumps < 1e-5]
