"""A task's planner and its plant share the cost and the commands, and nothing else."""

import copy
import pickle
import warnings

import pytest
import torch

from tsallis_vimpc import Cost, add_motors, run_episode
from tsallis_vimpc.tasks import Task

PUCK = """<mujoco><worldbody><body name="mark" mocap="true"/>
<body name="puck"><joint type="slide" axis="1 0 0"/><geom size=".1" mass="2"/></body></worldbody></mujoco>"""


class Slide(Task):
    planner_step = 0.04

    def __init__(self):
        cost = Cost(distance=(1.0, self.distance), speed=(0.05, self.speed))
        super().__init__(add_motors(PUCK, limit=10), cost, period=0.04, body="puck", sensors=["mark"])
        self.add_command("target", 1.0, low=-2, high=2)

    def distance(self, x, u):
        return (x[:, 0] - self.target - x[:, 2]) ** 2

    def speed(self, x, u):
        return x[:, 1] ** 2

    def simplify(self, model):
        model.opt.timestep = self.planner_step

    def controller_settings(self):
        return {"samples": 64}


def resting_place(mpc):
    return float(run_episode(mpc, 70).states[-1, 0])


def test_the_planner_follows_commands_weights_and_mocap_bodies_without_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mpc = (task := Slide()).controller(seed=3)
        assert (mpc.seed, mpc.samples, mpc.system.compiled) == (3, 64, True)
        kernel = mpc.system.current_kernel().kernel
        assert resting_place(mpc) == pytest.approx(1, abs=0.02)
        task.target = -1
        assert resting_place(mpc) == pytest.approx(-1, abs=0.02)
        mpc.system.target = 0.2
        task.set_mocap("mark", [0.3, 0, 0])
        assert resting_place(mpc) == pytest.approx(0.5, abs=0.02)
        task.cost.weights["distance"] = 0
        assert resting_place(mpc) == pytest.approx(0, abs=0.02)
        assert mpc.system.current_kernel().kernel is kernel
    task.cost = Cost(distance=(1.0, task.distance), speed=task.cost["speed"])
    assert resting_place(mpc) == pytest.approx(0.5, abs=0.02)


def test_the_plant_is_the_scene_as_given_and_an_edit_reaches_it_alone():
    mpc = (task := Slide()).controller()
    assert (task.substeps, mpc.system.substeps, mpc.system.dt) == (20, 1, pytest.approx(task.dt))
    task.model.body("puck").mass[0] = 4
    for system in (task, mpc.system):  # semi-implicit Euler in 20 steps
        torch.testing.assert_close(system.step([0, 0], [4.0]), torch.tensor([0.002**2 * 210, 0.04]))
    torch.testing.assert_close(mpc.system.rollout_states([0, 0], [[[4.0]]])[0, 1], torch.tensor([0.0032, 0.08]))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda task: pickle.loads(pickle.dumps(task))])
def test_a_copy_has_commands_of_its_own(duplicate):
    twin = duplicate(task := Slide())
    twin.target = 3
    assert [float(each.rollout_costs([0, 0], [[[0.0]]])) for each in (task, twin)] == [1, 9]


def test_a_pickled_controller_keeps_its_plant_and_follows_its_commands():
    mpc = pickle.loads(pickle.dumps(Slide().controller()))
    mpc.system.target = -0.5
    assert resting_place(mpc) == pytest.approx(-0.5, abs=0.02) and mpc.system.as_plant().substeps == 20


def test_a_push_changes_the_momentum_by_its_impulse():
    torch.testing.assert_close(Slide().push([0.5, 1.0], [3.0, 9.0, 9.0]), torch.tensor([0.5, 2.5]))


def test_bad_input_is_refused_by_name():
    task = Slide()
    for value in ([1.0, 2.0], float("nan")):
        with pytest.raises(ValueError, match="target must be one finite number"):
            task.target = value
    with pytest.raises(ValueError, match="puck"):
        task.push([0, 0], [1, 0, 0], body="puk")
    task.planner_step = 0.03
    with pytest.raises(ValueError, match="must divide the period"):
        task.controller()
    assert task.target == 1
