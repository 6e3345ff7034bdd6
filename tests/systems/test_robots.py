"""The Franka, the Ant and the Humanoid against independent references and the paper's statements."""

import math
import subprocess
import sys
from importlib.metadata import distribution
from importlib.resources import files

import mujoco
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from tsallis_vimpc import CEM, VIMPC, Gaussian, MuJoCoSystem, run_episode
from tsallis_vimpc.experiments.published import PAPER
from tsallis_vimpc.systems import Ant, Franka, Humanoid
from tsallis_vimpc.systems.drawing import draw_task

TASKS = pytest.mark.parametrize("task", [Franka, Ant, Humanoid])


@pytest.mark.parametrize(
    ("task", "sizes"), [(Franka, (14, 7, 0.005)), (Ant, (29, 8, 0.05)), (Humanoid, (55, 21, 0.033))]
)
def test_the_papers_dimensions_step_and_noise(task, sizes):
    for system in (task(), task(substeps=8)):
        assert (system.state_dim, system.control_dim, system.dt) == sizes
        assert system.model.opt.timestep * system.substeps == pytest.approx(system.dt)
        assert system.noise_std.tolist() == pytest.approx([PAPER["systems"][task.name]["noise_std"]] * sizes[1])


@TASKS
def test_an_episode_starts_inside_the_ranges_and_sunk_into_nothing(task):
    system = task()
    data = mujoco.MjData(system.model)
    data.qpos = system.initial_state[: system.model.nq]
    mujoco.mj_forward(system.model, data)
    assert data.nl == 0 and (data.contact.dist > -1e-6).all() and not system.crashed(system.initial_state)


def test_the_hand_agrees_with_the_pandas_chain_of_joint_origins():
    """The origins and rolls are those of MuJoCo Menagerie's Panda, which does not use Denavit-Hartenberg form."""
    origins = [(0, 0, 0.333), (0, 0, 0), (0, -0.316, 0), (0.0825, 0, 0), (-0.0825, 0.384, 0), (0, 0, 0), (0.088, 0, 0)]
    franka = Franka(dtype=torch.float64)
    angles = np.random.default_rng(1).uniform(*franka.model.jnt_range.T, size=(50, 7))
    position, turn = np.zeros((50, 3)), Rotation.identity(50)
    for origin, roll, angle in zip(origins, [0, -1, 1, 1, -1, 1, 1], angles.T, strict=True):
        position += turn.apply(origin)
        turn = (
            turn * Rotation.from_rotvec([roll * math.pi / 2, 0, 0]) * Rotation.from_rotvec(np.outer(angle, [0, 0, 1]))
        )
    np.testing.assert_allclose(
        franka.hand(np.hstack([angles, 0 * angles])), position + turn.apply([0, 0, 0.2104]), atol=1e-6
    )


def test_each_post_blocks_the_straight_line():
    franka = Franka()
    line = torch.lerp(franka.hand(franka.initial_state), franka.goal, torch.linspace(0, 1, 200)[:, None]).numpy()
    for post in (franka.model.geom("pink"), franka.model.geom("green")):
        beyond = np.abs(line - post.pos)
        beyond[:, 2] = np.maximum(beyond[:, 2] - post.size[1], 0)
        assert np.linalg.norm(beyond, axis=1).min() < post.size[0] / 2


def test_the_frankas_joints_follow_their_commands_without_chatter():
    franka = Franka()
    command = torch.tensor([-1.0, -1.0, 1.0, 0.5, 2.0, -1.0, 2.0])
    rates = franka.rollout_states(franka.initial_state, command.expand(1, 40, 7))[0, :, 7:]
    torch.testing.assert_close(rates[-1], command, atol=0.03, rtol=0)
    assert (rates.abs() <= 1.15 * command.abs()).all()


def test_the_frankas_cost_against_finite_differences():
    franka = Franka(dtype=torch.float64)
    state = torch.cat([franka.initial_state[:7], torch.linspace(-1, 2, 7, dtype=torch.float64)])
    nudged = state + 1e-7 * torch.cat([state[7:], 0 * state[7:]])
    expected = (
        5 * torch.dist(franka.hand(state), franka.goal)
        + 0.1 * torch.dist(franka.hand(nudged), franka.hand(state)) / 1e-7
    )
    assert franka.rollout_costs(state, torch.ones(1, 1, 7)).item() == pytest.approx(expected.item(), rel=1e-5)


@pytest.mark.parametrize(
    ("task", "height", "tilt", "paid", "crashed"),
    [
        (Ant, 0.69, 59, True, False),
        (Ant, 0.71, 0, False, False),
        (Ant, 0.5, 61, False, True),
        (Ant, 0.5, 180, False, True),
        (Humanoid, 0.86, 59, True, False),
        (Humanoid, 0.84, 0, False, True),
        (Humanoid, 1.39, 0, True, False),
        (Humanoid, 1.41, 0, False, False),
        (Humanoid, 1.2, 61, False, True),
    ],
)
def test_the_running_cost(task, height, tilt, paid, crashed):
    system = task()
    state, turn = system.initial_state.clone(), Rotation.from_euler("yz", [tilt, 130], degrees=True)
    state[2], state[3:7], state[system.model.nq] = height, torch.tensor(turn.as_quat(scalar_first=True)), 3.0
    cost = system.rollout_costs(state, torch.full((1, 1, system.control_dim), 0.5))
    assert cost.item() == pytest.approx(-3.0 * paid + 0.005 * 0.25 * system.control_dim, abs=1e-6)
    assert system.crashed(state) is crashed


def test_the_ants_shapes_lie_where_gymnasiums_do():
    ours, theirs = Ant().model, mujoco.MjModel.from_xml_path(str(files("gymnasium") / "envs/mujoco/assets/ant.xml"))
    angles = np.random.default_rng(0).uniform(*ours.jnt_range[1:].T)
    shapes = []
    for model, signs in ((ours, 1), (theirs, [1, 1, 1, -1, 1, -1, 1, 1])):
        data = mujoco.MjData(model)
        data.qpos[2], data.qpos[7:] = 1, angles * signs
        mujoco.mj_kinematics(model, data)
        shapes.append(sorted(np.hstack([data.geom_xpos, model.geom_size])[1:].round(6).tolist()))
    np.testing.assert_allclose(*shapes, atol=2e-6)


def test_the_humanoids_joints_and_motors_are_the_references():
    pytest.importorskip("mujoco_warp")
    path = distribution("mujoco-warp").locate_file("mujoco_warp/test_data/humanoid/humanoid.xml")
    ours, theirs = Humanoid().model, mujoco.MjModel.from_xml_path(str(path))
    for field in ("jnt_range", "jnt_axis", "jnt_pos", "jnt_stiffness", "dof_damping", "qpos0"):
        np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), atol=1e-9, err_msg=field)
    np.testing.assert_allclose(ours.body_subtreemass[ours.jnt_bodyid], theirs.body_subtreemass[theirs.jnt_bodyid])
    np.testing.assert_allclose(ours.actuator_gear, theirs.actuator_gear[np.argsort(theirs.actuator_trnid[:, 0])])


@TASKS
def test_violent_controls_neither_diverge_nor_pass_through_the_floor(task):
    system = task()
    controls = 10 * torch.randn(64, 40, system.control_dim, generator=torch.Generator().manual_seed(0))
    states = system.rollout_states(system.initial_state, controls).flatten(0, 1)
    assert system.diverged == 0
    assert (system.hand(states) if task is Franka else states)[:, 2].min() > 0


@pytest.mark.parametrize("task", [Ant, Humanoid])
def test_a_search_for_the_wildest_motion_finds_no_blow_up(task):
    """A planner that is paid for speed will use any instability of the integrator that it can reach."""
    system = task(noise_std=0.0)
    wild = MuJoCoSystem(
        system.model,
        lambda x, u: -x[:, system.model.nq :].abs().amax(1).square(),
        substeps=system.substeps,
        max_speed=200.0,
        initial_state=system.initial_state,
    )
    run_episode(VIMPC(wild, CEM(0.05), Gaussian(1.0), samples=64, horizon=15, iterations=2), steps=20)
    assert wild.diverged == 0


@TASKS
def test_a_picture_has_every_pose_and_needs_no_screen(task):
    system, ax = task(), Figure().subplots()
    states = system.rollout_states(system.initial_state, torch.zeros(1, 5, system.control_dim))[0]
    draw_task(ax, system, states, poses=3)
    moving = np.count_nonzero(system.model.geom_bodyid)
    assert len(ax.patches) == 3 * moving + (system.model.ngeom - moving - 1)
    with pytest.raises(ValueError, match="states must have shape"):
        draw_task(ax, system, states[:, :3])


def test_without_mujoco_the_tasks_import_and_say_what_to_install():
    script = "import sys; sys.modules['mujoco'] = None; from tsallis_vimpc.systems import Ant; Ant()"
    assert (
        "tsallis_vimpc[mujoco]" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )
