"""One suite for every engine of the contact tasks.

The real Isaac Gym takes part wherever TSALLIS_VIMPC_ISAACGYM_PYTHON names its interpreter.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import mujoco
import pytest
import torch

from tsallis_vimpc import VIMPC, Gaussian, Tsallis, run_episode
from tsallis_vimpc.control.episode import plant_noise
from tsallis_vimpc.engines.isaac.client import PYTHON_VARIABLE
from tsallis_vimpc.engines.mujoco.system import DivergenceWarning
from tsallis_vimpc.systems import Ant, Franka, Humanoid
from tsallis_vimpc.systems.choices import changed_choices, choices

# For each engine: the largest gap to MuJoCo in a position (m, rad) and in a velocity, and the gap between repeats.
# PhysX has rigid contacts and limits, and keeps contacts between calls. Its row is an estimate, never measured.
TOLERANCES = {
    "mujoco": (1e-6, 1e-5, 0.0),
    "warp": (1e-3, 3e-2, 1e-4),
    "isaacgym-double": (3e-3, 5e-2, 1e-4),
    "isaacgym": (0.15, 5.0, 1e-2),
}
ABSENT = {"warp": find_spec("mujoco_warp") is None, "isaacgym": not os.environ.get(PYTHON_VARIABLE)}
CASES = [
    pytest.param(
        (engine, task),
        id=f"{engine}-{task.name}",
        marks=[
            pytest.mark.skipif(ABSENT.get(engine, False), reason=f"{engine} is not set up"),
            pytest.mark.xdist_group(engine),
        ],
    )
    for engine in TOLERANCES
    for task in (Franka, Ant, Humanoid)
]


@pytest.fixture(scope="module", params=CASES)
def case(request):
    engine, task = request.param
    substeps, changes = None, {}
    if "double" in engine:  # It knows no contact time, and takes two steps for it. So the two are made equal.
        substeps = round(2 * task.paper_dt / choices(task.name)["contact_time"])
        changes = {f"{task.name}.contact_time": 2 * task.paper_dt / substeps}
    with pytest.MonkeyPatch.context() as patch, changed_choices(changes):
        if engine == "isaacgym-double":
            patch.setenv(PYTHON_VARIABLE, sys.executable)
            patch.setenv("PYTHONPATH", str(Path(__file__).parents[1] / "isaacgym_double"))
        system = task(engine=engine.removesuffix("-double"), threads=2, substeps=substeps)
        yield system, TOLERANCES[engine]
        system.close()


def random_controls(system, steps, scale=0.3):
    draws = torch.randn(6, steps, system.control_dim, generator=torch.Generator().manual_seed(0))
    return (scale * draws.to(system.device) * system.control_max).clamp(system.control_min, system.control_max)


def assert_like_mujoco(case, start, controls):
    system, (position, velocity, _) = case
    reference, nq = type(system)(dtype=torch.float64, substeps=system.substeps), system.model.nq
    if system.engine != "mujoco":  # they solve the contacts fully, where the Humanoid's own solver stops early
        reference.model.opt.solver, reference.model.opt.tolerance = mujoco.mjtSolver.mjSOL_NEWTON, 1e-8
    gaps = (system.rollout_states(start, controls).cpu() - reference.rollout_states(start, controls)).abs()
    assert gaps[..., :nq].max() <= position
    assert gaps[..., nq:].max() <= velocity


def test_short_rollouts_with_contacts_agree_with_mujoco(case):
    system, _ = case
    start, controls = system.initial_state.clone(), random_controls(system, 4, scale=0.1)
    if isinstance(system, Franka):  # swing the fingers into the first post
        start[0], start[7], controls = -0.19, 1.0, random_controls(system, 12, scale=0.1)
        controls[..., 0] = 2.0
    assert_like_mujoco(case, start, controls)
    states = system.rollout_states(start, controls)
    if isinstance(system, Franka):
        assert system.hand(states[:, -1])[:, 1].max() < -0.06  # with no post it would pass y = -0.05
    else:
        assert states[:, -1, 2].min() > start[2] - 0.7 * 0.5 * 9.81 * (4 * system.dt) ** 2  # the floor stops the fall


def test_a_tumbling_flight_agrees_with_mujoco(case):
    """Any mistake in the order of a quaternion, the frame of a velocity or the order of the joints shows here."""
    system, _ = case
    model, start = system.model, system.initial_state.clone()
    middle = torch.tensor(model.jnt_range.mean(1)).to(start)
    if isinstance(system, Franka):
        start[:7], start[7:] = middle, torch.linspace(-1, 1, 7)
    else:
        start[2:7], start[7 : model.nq] = (
            torch.tensor([5.0, 0.7, 0.1, -0.5, 0.5]),
            0.5 * middle[1:] + 0.5 * start[7 : model.nq],
        )
        start[model.nq : model.nq + 6] = torch.tensor([1.0, -2.0, 0.5, 4.0, -3.0, 2.0])
    assert_like_mujoco(case, start, random_controls(system, 3, scale=0.05))


def test_shapes_dtype_and_device(case):
    system, _ = case
    controls = random_controls(system, 3)
    given = controls.clone()
    states, costs = system.simulate(system.initial_state[None], controls, None, 0)
    assert states.shape == (6, 4, system.state_dim) and costs.shape == (6, 3)
    assert states.dtype == costs.dtype == system.dtype and states.device == costs.device == system.device
    assert torch.equal(states[:, 0], system.initial_state.expand(6, -1))
    assert torch.equal(controls, given)


def test_the_cost_is_that_of_the_engines_own_trajectory(case):
    system, _ = case
    controls, reference = random_controls(system, 4), type(system)()
    states, costs = system.simulate(system.initial_state[None], controls, None, 0)
    expected = reference.cost(reference.observe(states[:, :-1].flatten(0, 1)), controls.flatten(0, 1).cpu())
    torch.testing.assert_close(costs.flatten().cpu(), expected, atol=1e-4, rtol=1e-4)


def test_a_rollout_depends_on_nothing_but_its_own_start_and_controls(case):
    system, (*_, repeat) = case
    start, controls = system.initial_state, random_controls(system, 4)
    first = system.rollout_costs(start, controls)
    system.rollout_costs(start, -3 * controls)
    torch.testing.assert_close(system.rollout_costs(start, controls.flip(0)).flip(0), first, atol=repeat, rtol=repeat)
    alone = system.rollout_costs(start, controls[2:3])
    torch.testing.assert_close(alone, first[2:3], atol=max(repeat, 1e-6), rtol=max(repeat, 1e-6))


def test_a_rollout_can_be_resumed_from_each_of_its_states(case):
    system, (position, velocity, _) = case
    controls = random_controls(system, 2, scale=0.1)
    states = system.rollout_states(system.initial_state, controls)
    gaps = (system.rollout_states(states[:, 1], controls[:, 1:])[:, 1] - states[:, 2]).abs()
    assert gaps[:, : system.model.nq].max() <= max(position, 1e-3) and gaps.max() <= max(velocity, 3e-2)


def test_noise_is_added_before_the_actuators_saturate(case):
    system, (*_, repeat) = case
    start, controls = system.initial_state, random_controls(system, 2)
    noisy = system.rollout_states(start, controls, noise=torch.full_like(controls[:1], 100.0))
    saturated = system.rollout_states(start, system.control_max.expand_as(controls))
    torch.testing.assert_close(noisy, saturated, atol=repeat, rtol=repeat)


def test_a_diverged_rollout_fails_alone(case, request):
    system, (*_, repeat) = case
    if request.node.callspec.params["case"][0] == "isaacgym":
        pytest.skip("PhysX caps speeds, so this start need not diverge")
    controls, starts = random_controls(system, 3), system.initial_state.repeat(6, 1)
    clean = system.rollout_costs(starts, controls)
    starts[1, -1], system.diverged = 1e12, 0
    with pytest.warns(DivergenceWarning, match="1 of 6"):
        costs = system.rollout_costs(starts, controls)
    assert costs.isposinf().tolist() == [False, True, False, False, False, False]
    torch.testing.assert_close(costs[2:], clean[2:], atol=repeat, rtol=repeat)
    torch.testing.assert_close(system.rollout_costs(system.initial_state, controls), clean, atol=repeat, rtol=repeat)


def test_an_episode_is_the_rollout_of_its_own_controls_and_noise(case):
    system, (position, *_) = case
    mpc = VIMPC(system, Tsallis(2.0, 0.3), Gaussian(0.5), samples=6, horizon=4, iterations=2, warmup=2)
    episode, nq = run_episode(mpc, steps=3, seed=4), system.model.nq
    replay = system.rollout_states(system.initial_state, episode.controls[None], noise=plant_noise(system, 3, 4)[None])
    assert episode.failed_share == 0 and episode.controls.abs().max() > 0.1
    assert (replay[0] - episode.states)[:, :nq].abs().max() <= max(position, 1e-3)
