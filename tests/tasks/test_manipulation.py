"""PushT, CubeTurn and PickUp on our own models. A plain MuJoCo loop is the plant and the judge."""

import copy
import math
import pickle

import mujoco
import numpy as np
import pytest
import torch

from tsallis_vimpc.systems.task import load_scene
from tsallis_vimpc.tasks.cube_turn import CubeTurn
from tsallis_vimpc.tasks.pick_up import PickUp
from tsallis_vimpc.tasks.push_t import PushT

GOALS = [(PushT, "goal", [0.05, -0.1]), (CubeTurn, "goal_orientation", [0, 1, 0, 0]), (PickUp, "goal", [0.3, 0.1, 0.2])]


def first_data(task):
    data = mujoco.MjData(task.model)
    data.qpos = task.initial_state[: task.model.nq]
    return data


def reaches(task, mpc, data, arrived, seconds):
    """Whether `arrived(body)` comes to hold for half a second, within so many `seconds`."""
    held = 0.0
    for _ in range(round(seconds / task.dt)):
        data.ctrl = mpc.command(data)
        mujoco.mj_step(task.model, data, task.substeps)
        held = held + task.dt if arrived(data.body(task.body)) else 0.0
        if held >= 0.5:
            return True
    return False


def degrees_between(first, second):
    difference = np.zeros(3)
    mujoco.mju_subQuat(difference, np.array(first, float), np.array(second, float))
    return math.degrees(np.linalg.norm(difference))


def test_the_block_is_pushed_to_one_goal_and_then_to_another():
    task = PushT()
    mpc, data = task.controller(), first_data(task)
    for goal, angle in (([0.0, 0.0], 0.0), ([-0.05, 0.1], 3.1)):
        task.goal, task.goal_heading = goal, angle

        def arrived(block, goal=goal, angle=angle):
            wanted = [math.cos(angle / 2), 0, 0, math.sin(angle / 2)]
            return math.dist(block.xpos[:2], goal) < 0.01 and degrees_between(block.xquat, wanted) < 5

        assert reaches(task, mpc, data, arrived, 20)


def test_the_cube_is_turned_and_stays_in_the_hand():
    task = CubeTurn()
    data, goal = first_data(task), task.goal_orientation.tolist()
    assert degrees_between(data.joint("cube").qpos[3:], goal) == pytest.approx(90, abs=0.01)
    assert reaches(task, task.controller(), data, lambda cube: degrees_between(cube.xquat, goal) < 10, 10)
    assert data.body("cube").xpos[2] > data.body("palm").xpos[2]


def test_the_cube_is_picked_up_again_after_it_is_taken_away():
    task = PickUp(goal=(0.35, 0.1, 0.2))
    mpc, data = task.controller(), first_data(task)
    for place in ([0.42, -0.14], [0.3, 0.2]):
        data.joint("cube").qpos = [*place, 0.025, 1, 0, 0, 0]
        assert reaches(task, mpc, data, lambda cube: math.dist(cube.xpos, (0.35, 0.1, 0.2)) < 0.03, 12)


@pytest.mark.parametrize(("plant", "planner"), [(0.002, 0.01), (0.003, 0.039 / 4), (0.02, 0.02)])
def test_only_the_planner_takes_longer_steps(plant, planner):
    scene = load_scene(None, "arm.xml")
    scene.option.timestep = plant
    task = PickUp(scene)
    assert task.for_planning().model.opt.timestep == pytest.approx(planner)
    assert task.model.opt.timestep == plant


def test_a_gripper_may_close_at_either_end_of_its_range():
    scene = load_scene(None, "arm.xml")
    gripper = scene.actuator("gripper")
    gripper.ctrlrange, gripper.inheritrange, gripper.gainprm[0], gripper.biasprm[0] = [0, 255], 0, -20 / 255, 20
    scene.key("home").ctrl = [*list(scene.key("home").ctrl)[:-1], 0]
    for task, opened, closed in ((PickUp(), 0.05, 0), (PickUp(scene, gripper="gripper", hand="grasp"), 0, 255)):
        controls = task.resting_control.repeat(2, 1)
        controls[:, -1] = torch.tensor([opened, closed])
        assert task.grip(task.observe(task.initial_state).expand(2, -1), controls).tolist() == pytest.approx([0, 1])


@pytest.mark.parametrize(("kind", "command", "value"), GOALS)
def test_a_copy_has_a_goal_and_a_marker_of_its_own(kind, command, value):
    task = kind()

    def cost_and_marker(each):
        cost = each.rollout_costs(each.initial_state, each.resting_control.expand(1, 2, -1))
        return float(cost), each.physics.mocap.tolist()

    before, moved = cost_and_marker(task), cost_and_marker(kind(None, value))
    assert before[0] != moved[0] and before[1] != moved[1]
    for twin in (copy.copy(task), copy.deepcopy(task), pickle.loads(pickle.dumps(task))):
        getattr(twin, command)[:] = torch.tensor(value)
        assert cost_and_marker(twin) == moved
    assert cost_and_marker(task) == before


def test_the_marker_shows_the_goal():
    task = PushT(goal=(0.1, -0.2), goal_heading=math.pi / 2)
    assert task.physics.mocap[0] == pytest.approx([0.1, -0.2, 0.012, 0.5**0.5, 0, 0, 0.5**0.5], abs=1e-6)
    with pytest.raises(ValueError, match="only shows the goal.*goal or goal_heading"):
        task.set_mocap("goal", [0, 0, 0])


@pytest.mark.parametrize("role", ["obstacle", "anchor", "none"])
def test_a_mocap_body_that_acts_on_the_scene_is_left_where_it_is(role):
    scene = load_scene(None, "push_t.xml")
    if role == "obstacle":
        scene.body("goal").add_geom(size=[0.01, 0, 0])
    elif role == "anchor":
        scene.add_equality(type=mujoco.mjtEq.mjEQ_WELD, objtype=mujoco.mjtObj.mjOBJ_BODY, name1="goal", name2="pusher")
    else:
        scene.delete(scene.body("goal"))
    task = PushT(scene, goal=(0.1, 0.1))
    assert task.marker is None and not task.physics.mocap[:, :2].any()


def test_a_second_loose_body_must_be_told_from_the_first():
    scene = load_scene(None, "push_t.xml")
    ball = scene.worldbody.add_body(name="ball", pos=[0.3, 0.2, 0.02])
    ball.add_freejoint()
    ball.add_geom(size=[0.02, 0, 0])
    with pytest.raises(ValueError, match="found block, ball.*block="):
        PushT(scene)
    assert PushT(scene, block="ball").at_start("object position").tolist() == pytest.approx([0.3, 0.2, 0.02])
    assert not scene.sensors  # the user's own model is left as it was


def edited_arm(**gripper):
    scene = load_scene(None, "arm.xml")
    for name, value in gripper.items():
        setattr(scene.actuator("gripper"), name, value)
    return scene


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PushT(block="blok"), "Did you mean 'block'"),
        (lambda: PushT(block="goal"), "'goal' has no joint"),
        (lambda: PushT(pusher="finger"), "Unknown site or body 'finger'"),
        (lambda: PushT(load_scene(None, "arm.xml")), "found turret.*pusher="),
        (lambda: PushT(goal=(0, 0, 0)), "goal must be 2 finite numbers"),
        (lambda: PushT(goal_heading=math.nan), "goal_heading must be one finite number"),
        (lambda: CubeTurn(goal_orientation=(0, 0, 0, 0)), "quaternion.*not 0"),
        (lambda: setattr(CubeTurn(), "goal_orientation", (0, 0, 0, 0)), "quaternion.*not 0"),
        (lambda: CubeTurn(load_scene(None, "push_t.xml")), "position servos.*x, y"),
        (lambda: PickUp(load_scene(None, "hand.xml")), "one site, and found none.*hand="),
        (lambda: PickUp(gripper="claw"), "Unknown gripper 'claw'"),
        (lambda: PickUp(edited_arm(inheritrange=0)), "gripper needs a ctrlrange"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
