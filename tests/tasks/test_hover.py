"""Hover in closed loop on our own quadrotor, and on files that it must refuse."""

import mujoco
import pytest
import torch

from tsallis_vimpc import run_episode
from tsallis_vimpc.systems.task import load_scene
from tsallis_vimpc.tasks.hover import Hover, hover_thrust


def quadrotor(**each_rotor):
    spec = load_scene(None, "quadrotor.xml")
    for rotor in spec.actuators:
        for name, value in each_rotor.items():
            setattr(rotor, name, value)
    return spec


def test_it_takes_off_with_an_unknown_load_and_follows_a_far_goal_and_a_heading():
    task = Hover(goal=(0.5, 0.0, 1.0))
    mpc = task.controller(seed=1)
    task.model.body("trunk").mass *= 1.2
    states = run_episode(mpc, 250).states
    assert (states[200:, :3] - task.goal).norm(dim=1).max() < 0.02

    task.goal, task.yaw = (-6.0, 4.0, 3.0), torch.pi / 2
    last = run_episode(mpc, 400, initial_state=states[-1]).states[-1]
    assert (last[:3] - task.goal).norm() < 0.02
    assert last[3:7].tolist() == pytest.approx([0.5**0.5, 0, 0, 0.5**0.5], abs=0.03)


def test_the_hover_thrust_follows_the_lever_rule():
    spec = quadrotor()
    spec.body("trunk").add_geom(type=mujoco.mjtGeom.mjGEOM_SPHERE, size=[0.01, 0, 0], pos=[0.13, 0, 0], mass=0.2)
    front, rear = 9.81 * (0.9 / 4 + 0.2 / 2), 9.81 * 0.9 / 4
    assert hover_thrust(spec.compile()).tolist() == pytest.approx([front, front, rear, rear])


def test_a_drone_that_cannot_turn_says_so_and_is_not_asked_to():
    spec = quadrotor()
    for rotor in spec.actuators:
        rotor.gear[5] = 0.02 if "left" in rotor.name else -0.02
    with pytest.warns(UserWarning, match="yaw has no effect"):
        assert Hover(spec).cost.weights["heading"] == 0


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Hover(quadrotor(ctrlrange=[0, 2])), "beyond their ranges"),
        (lambda: Hover(quadrotor(dyntype=mujoco.mjtDyn.mjDYN_FILTER)), "activations"),
        (lambda: Hover(load_scene(None, "quadruped.xml")), "It needs rotors"),
        (lambda: Hover(goal=(0, 1)), "goal must be 3 finite numbers"),
        (lambda: Hover(keyframe="hover"), "keyframe"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
