"""Trot and Balance in closed loop on our own models, and on files that they must adapt to or refuse."""

import pickle

import mujoco
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from tsallis_vimpc import run_episode
from tsallis_vimpc.systems.task import load_scene
from tsallis_vimpc.tasks.balance import Balance, moves_a_foot
from tsallis_vimpc.tasks.trot import PeriodicGaussian, Trot

FEET = ["front_left_foot", "front_right_foot", "rear_left_foot", "rear_right_foot"]


def quadruped():
    return load_scene(None, "quadruped.xml")


def with_torque_motors(spec):
    for actuator in spec.actuators:
        actuator.set_to_motor()
        actuator.inheritrange, actuator.ctrlrange = 0, [-30, 30]
    return spec


def headings(states):
    return np.unwrap(Rotation.from_quat(states[:, 3:7], scalar_first=True).as_euler("ZYX")[:, 0])


def test_a_loaded_robot_trots_the_way_it_faces_and_then_turns():
    task = Trot()
    mpc = task.controller(seed=1)
    task.model.body("trunk").mass += 2
    start = task.initial_state.clone()
    start[3:7] = torch.tensor([0.5**0.5, 0, 0, 0.5**0.5])
    states = run_episode(mpc, 175, initial_state=start).states
    assert ((states[175, :2] - states[75, :2]) / 2).tolist() == pytest.approx([0, 1], abs=0.15)
    heights = task.foot_positions(task.observe(states[75:]))[..., 2]
    together = np.corrcoef(heights.T)
    assert min(together[0, 3], together[1, 2]) > 0.5 and max(together[0, 1], together[0, 2]) < -0.2

    task.velocity, task.turn_rate = (0.3, 0), -1.0
    turned = headings(run_episode(mpc, 100).states)
    assert turned[100] - turned[50] == pytest.approx(-1, abs=0.2)


def test_the_plan_repeats_after_a_period_and_its_chatter_fades():
    policy = PeriodicGaussian(0.1, period=20).bind(Trot(), 24)
    steps = torch.arange(44.0)[None, :, None].expand(1, 44, 12)
    wave = torch.sin(2 * torch.pi * steps / 20)
    torch.testing.assert_close(policy.shifted(wave[:, :24], 20), wave[:, 20:], atol=0.05, rtol=0)
    assert policy.shifted(torch.cos(torch.pi * steps[:, :24]), 20)[:, 4:20].abs().max() < 0.3
    short = PeriodicGaussian(0.1, period=20).bind(Trot(), 4)
    assert short.shifted(steps[:, :4], 1)[0, :, 0].tolist() == [1, 2, 3, 1.5]


def test_a_push_topples_a_biped_that_holds_its_pose_but_not_one_that_plans():
    task = Balance()
    pushed = task.push(task.initial_state, [-8.0, 4.0, 0.0])
    held = task.rollout_states(pushed, task.resting_control.expand(1, 125, -1))[0]
    planned = run_episode(task.controller(seed=1), 125, initial_state=pushed).states
    assert held[-1, 2] < 0.3 and planned[:, 2].min() > 0.45
    assert planned[-1, 2] == pytest.approx(float(task.height), abs=0.03) and planned[-1, task.linear].norm() < 0.2


def test_the_capture_point_uses_mujocos_centre_of_mass():
    task = Balance()
    state = task.push(task.initial_state, [5.0, 0.0, 0.0])
    data = mujoco.MjData(task.model)
    data.qpos = state[: task.model.nq]
    mujoco.mj_forward(task.model, data)
    centre, feet = data.subtree_com[1], data.geom_xpos[task.foot_geoms].mean(0)
    ahead = centre[0] - feet[0] + 5 / task.model.body_mass.sum() * np.sqrt((centre[2] - feet[2]) / 9.81)
    assert float(task.capture_error(task.observe(state)[None], None)) == pytest.approx(ahead**2, rel=1e-3)
    assert moves_a_foot(task.model, task.foot_geoms).tolist() == [False, *[True] * 5] * 2


def test_torque_motors_get_servos_that_hold_the_pose_within_their_limits():
    task = Trot(with_torque_motors(quadruped()))
    held = task.rollout_states(task.initial_state, task.resting_control.expand(1, 50, -1))[0]
    assert held[-1, 2] == pytest.approx(0.3, abs=0.03)
    assert (task.model.actuator_forcerange == [-30, 30]).all()


def test_feet_are_paired_by_their_places_in_any_order_and_heading():
    assert Trot().phase_offsets.tolist() == [0, 0.5, 0.5, 0]
    spec = quadruped()
    spec.keys[0].qpos = [3, 1, 0.35, 0.6, 0, 0, 0.8, *[0, 0.8, -1.6] * 4]
    task = Trot(spec, feet=[FEET[number] for number in (1, 2, 0, 3)])
    assert task.phase_offsets.tolist() == [0.5, 0.5, 0, 0]
    assert task.stance[0].tolist() == pytest.approx([0.18, -0.12], abs=1e-3)
    assert task.height == pytest.approx(0.4 * np.cos(0.8) + 0.022, abs=0.003)
    assert not spec.sites


@pytest.mark.parametrize("floor_bits, robot_bits", [((1, 1), (1, 1)), ((1, 0), (0, 1)), ((1, 0), (1, 1))])
def test_the_planners_robot_stands_whichever_way_the_file_sets_its_collisions(floor_bits, robot_bits):
    spec = quadruped()
    for geom in (geom for geom in spec.geoms if geom.contype):
        geom.contype, geom.conaffinity = floor_bits if geom.name == "floor" else robot_bits
    task = Trot(spec)
    held = task.for_planning().rollout_states(task.initial_state, task.resting_control.expand(1, 25, -1))[0]
    assert held[-1, 2] == pytest.approx(0.3, abs=0.03)
    assert (task.model.geom_contype | task.model.geom_conaffinity).sum() == 19


@pytest.mark.parametrize("kind", [Trot, Balance])
def test_a_pickled_task_has_commands_of_its_own(kind):
    task = kind()
    twin = pickle.loads(pickle.dumps(task))
    controls = task.resting_control.expand(1, 2, -1)
    before = task.rollout_costs(task.initial_state, controls)
    assert twin.rollout_costs(task.initial_state, controls) == before
    twin.height = 0.1
    assert twin.rollout_costs(task.initial_state, controls) > before == task.rollout_costs(task.initial_state, controls)


def one_motor():
    spec = quadruped()
    spec.actuators[2].set_to_motor()
    spec.actuators[2].inheritrange = 0
    return spec


def without_gravity():
    spec = load_scene(None, "biped.xml")
    spec.option.gravity = [0, 0, 0]
    return spec


ARM = '<mujoco><worldbody><body><joint/><geom size="1"/></body></worldbody></mujoco>'


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Trot(ARM), "must be a free joint"),
        (lambda: Trot(load_scene(None, "biped.xml")), "needs 4 feet, but the robot stands on .'left_foot', 'right_f"),
        (lambda: Balance(quadruped()), "needs 2 feet"),
        (lambda: Balance(without_gravity(), feet=["left_foot", "right_foot"]), "gravity"),
        (lambda: Trot(feet=FEET[:3]), "feet= gives"),
        (lambda: Trot(feet=FEET[:2] * 2), "feet= gives"),
        (lambda: Trot(feet=["paw", *FEET[1:]]), "paw"),
        (lambda: Trot(feet=["floor", *FEET[1:]]), "'floor' cannot be a foot"),
        (lambda: Trot(keyframe="sit"), "sit"),
        (lambda: Trot(one_motor()), "these are not: .'front_left_knee'"),
        (lambda: Trot(velocity=1.0), "velocity must be 2 finite numbers"),
        (lambda: Trot(turn_rate=float("nan")), "turn_rate must be one finite number"),
        (lambda: PeriodicGaussian(0.1, period=1), "period"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_gait_keeps_its_time_after_a_month():
    task, month = Trot(), 30 * 24 * 3600 * 50  # a whole number of strides
    system, controls = task.for_planning().compile(), task.resting_control.expand(1, 20, -1)
    first, later = (system.rollout_costs(task.initial_state, controls, time=time) for time in (3, month + 3))
    torch.testing.assert_close(later, first, rtol=1e-3, atol=0)
