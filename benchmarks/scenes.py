"""One MJCF scene as a planner would meet it: a state in which it touches things, samples round it, and a cost."""

import copy
import time

import mujoco
import numpy as np
import torch
from mujoco.batch import Batch
from scipy.stats import spearmanr

from tsallis_vimpc import MuJoCoSystem
from tsallis_vimpc.engines.mujoco.engine import _silenced

PACKAGES = ("torch", "llvmlite", "mujoco-core")
SAMPLES, HORIZON, CONTROL_PERIOD = 64, 16, 0.02  # a control is held for so many seconds, or for at most 10 steps
SPREAD = 0.1  # of half an actuator's range, or of 1 if it has none


def cpu_seconds(function) -> float:
    began = time.process_time()
    function()
    return time.process_time() - began


def converged(model: mujoco.MjModel) -> mujoco.MjModel:
    model = copy.copy(model)
    model.opt.solver, model.opt.tolerance = mujoco.mjtSolver.mjSOL_NEWTON, 1e-15
    model.opt.iterations, model.opt.ls_iterations, model.opt.ls_tolerance = 200, 100, 1e-4
    return model


def bare_seconds(model: mujoco.MjModel, start: torch.Tensor, controls: torch.Tensor, substeps: int) -> float:
    """For MuJoCo to step `controls` with the model's own options, recording nothing and with its profiler off."""
    held = controls.double().numpy().repeat(substeps, axis=1)
    batch = Batch(model, len(held), 1)
    batch.state[:, 1 : 1 + len(start)] = start.numpy()
    with _silenced():
        return cpu_seconds(lambda: batch.rollout(held.shape[1], held, record=()))


def tower(count: int) -> str:
    """The MJCF of `count` free spheres that stand on each other, with a weak motor under the lowest."""
    spheres = (
        f'<body pos="0 0 {0.0999 + 0.1998 * k}"><freejoint name="{k}"/><geom size=".1"/></body>' for k in range(count)
    )
    world = f'<worldbody><geom type="plane" size="1 1 1"/>{"".join(spheres)}</worldbody>'
    return f'<mujoco>{world}<actuator><motor joint="0" ctrlrange="-.01 .01"/></actuator></mujoco>'


class Trial:
    """The scene in the file `path`, after it has run for one horizon from its first keyframe under random controls."""

    def __init__(self, path) -> None:
        self.model = model = mujoco.MjModel.from_xml_path(str(path))
        self.substeps = int(np.clip(round(CONTROL_PERIOD / model.opt.timestep), 1, 10))
        data = mujoco.MjData(model)
        if model.nkey:
            mujoco.mj_resetDataKeyframe(model, data, 0)
        first = np.concatenate([data.qpos, data.qvel, data.act])
        half = np.where(model.actuator_ctrllimited, np.ptp(model.actuator_ctrlrange, axis=1) / 2, 1.0)
        draws = np.random.default_rng(0).normal(size=(2, SAMPLES, HORIZON // 4, model.nu)).repeat(4, axis=2)
        self.target = torch.tensor(data.qpos)
        self.exact = self.system(converged(model), torch.float64)
        earlier, self.controls = self.exact.clamp(torch.tensor(data.ctrl + SPREAD * half * draws))
        # Of 16 such runs we go on with the middle one by its number of contacts, among those that have any.
        ends = self.exact.rollout_states(first, earlier[:16])[:, -1]
        ends = sorted(ends[ends.isfinite().all(1)], key=self.contacts)
        ends = [end for end in ends if self.contacts(end)] or ends
        self.start = ends[len(ends) // 2].float().double()

    def system(self, model: mujoco.MjModel, dtype: torch.dtype, substeps: int | None = None) -> MuJoCoSystem:
        target, count = self.target.to(dtype), model.nq
        return MuJoCoSystem(
            model, lambda x, u: (x[:, :count] - target).square().sum(1), substeps=substeps or self.substeps, dtype=dtype
        )

    def contacts(self, state: torch.Tensor) -> int:
        data = mujoco.MjData(self.model)
        data.qpos = state[: self.model.nq]
        mujoco.mj_fwdPosition(self.model, data)
        return int(np.count_nonzero(data.contact.exclude == 0))

    def speed(self, fast: MuJoCoSystem) -> dict[str, float]:
        """The time of a step of the compiled system `fast` and of MuJoCo, and how well the two rank the samples."""
        start, controls, ours, theirs = self.start.float(), self.controls.float(), [], []
        costs = fast.rollout_costs(start, controls)
        while len(ours) < 3 or sum(theirs) < 0.3:
            ours += [min(cpu_seconds(lambda: fast.rollout_costs(start, controls)) for _ in range(2))]
            theirs += [bare_seconds(self.model, self.start, self.controls, self.substeps)]
        steps = SAMPLES * HORIZON * self.substeps
        return {
            "kernel_us": 1e6 * min(ours) / steps,
            "mujoco_us": 1e6 * min(theirs) / steps,
            "rank": float(spearmanr(costs, self.exact.rollout_costs(self.start, self.controls)).statistic),
            "inexact": (fast.overflowed + fast.unconverged) / fast.rollouts,
        }

    def accuracy(self) -> dict[str, float]:
        """The errors of the velocities after one step in float64, from 256 states of the rollouts.

        A state is a tie if MuJoCo's own result moves by a tenth of our error when the state is nudged by 1e-14.
        """
        states = self.exact.rollout_states(self.start, self.controls[:16])[:, 1:].flatten(0, 1)
        states, controls = (each[states.isfinite().all(1)] for each in (states, self.controls[:16].flatten(0, 1)))
        exact = self.system(converged(self.model), torch.float64, substeps=1)

        def velocities(system: MuJoCoSystem, starts: torch.Tensor, rows=slice(None)) -> torch.Tensor:
            return system.rollout_states(starts[rows], controls[rows, None])[:, 1, self.model.nq :][:, : self.model.nv]

        theirs = velocities(exact, states)
        errors = (velocities(exact.compile(passes=100), states) - theirs).abs().amax(1)
        ties, nudges = (
            torch.zeros(len(states), dtype=torch.bool),
            np.random.default_rng(0).normal(size=(32, *states.shape)),
        )
        if (off := errors > 1e-6).any():
            nudged = torch.stack([velocities(exact, states + 1e-14 * nudge, off) for nudge in torch.tensor(nudges)])
            ties[off] = (nudged - theirs[off]).abs().amax((0, 2)) > errors[off] / 10
        counts = {"states": len(states), "ties": int(ties.sum()), "wrong": int((off & ~ties).sum())}
        return counts | {"error": float(errors[~ties].max())}
