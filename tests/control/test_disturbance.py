"""`disturbance_gain` removes the offset that a constant error of the model leaves."""

import copy
import math
import pickle

import pytest
import torch

from tsallis_vimpc import VIMPC, Gaussian, MuJoCoSystem, TorchSystem, run_episode
from tsallis_vimpc.control.disturbance import solve_positive_definite

pytestmark = pytest.mark.filterwarnings("error")


def drone(mass, **options):
    return TorchSystem(
        lambda x, u: x + 0.05 * torch.cat([x[:, 1:], u / mass - 9.81], 1),
        lambda x, u: (x[:, 0] - 1) ** 2 + 0.1 * x[:, 1] ** 2 + 0.01 * (u[:, 0] - 9.81) ** 2,
        2, 1, control_min=0, control_max=20, resting_control=9.81, initial_state=[1, 0], **options,
    ).compile()  # fmt: skip


@pytest.mark.parametrize("options", [{}, {"delay": 3, "max_change": 2.0}])
def test_a_loaded_drone_hovers_at_its_height(options):
    def offset(gain):
        mpc = VIMPC(drone(1.0), disturbance_gain=gain, **options)
        return (run_episode(mpc, 300, plant=drone(1.2)).states[200:, 0] - 1).abs().max(), mpc

    (without, _), (error, mpc) = offset(0.0), offset(0.1)
    assert without > 0.15 and error < 0.002
    assert (mpc.predict()[:10, 0] - 1).abs().max() < 0.002


def test_a_boat_holds_its_place_in_a_current_that_no_control_matches():
    def boat(current):
        return TorchSystem(
            lambda x, u: x + 0.05 * torch.cat([x[:, 1:] + current, u], 1),
            lambda x, u: x[:, 0] ** 2 + 0.01 * u[:, 0] ** 2, 2, 1, control_min=-4, control_max=4,
        ).compile()  # fmt: skip

    controllers = [VIMPC(boat(0.0), disturbance_gain=gain) for gain in (0.0, 0.1)]
    without, observed = (run_episode(mpc, 200, plant=boat(0.5)).states[-1, 0].abs() for mpc in controllers)
    assert without > 0.15 and observed < 0.002
    torch.testing.assert_close(controllers[1].disturbance, torch.tensor([0.025, 0.0]), atol=1e-5, rtol=0)


def test_a_constraint_holds_for_the_control_that_is_sent():
    mpc = VIMPC(drone(1.0, constraints=lambda x, u: u - 12), disturbance_gain=0.1)
    episode = run_episode(mpc, 400, plant=drone(1.2))
    assert episode.controls.max() <= 12 and abs(episode.states[-1, 0] - 1) < 0.05


def test_a_quaternion_that_changes_its_sign_is_no_disturbance():
    def spinner(drag):
        def turn(x, u):
            half, (w, z) = 0.05 * (u[:, 0] + drag) / 2, (x[:, 0], x[:, 3])
            return torch.stack([w * half.cos() - z * half.sin(), x[:, 1], x[:, 2], z * half.cos() + w * half.sin()], 1)

        return TorchSystem(turn, lambda x, u: 1 - x[:, 3] ** 2 + 0.1 * u[:, 0] ** 2, 4, 1, None, -2, 2).compile()

    # The goal is half a turn, where w = 0, and the sensor reports the sign that makes w positive.
    mpc, plant = VIMPC(spinner(0.0), disturbance_gain=0.1), spinner(0.5)
    state, errors = torch.tensor([math.cos(1.2), 0, 0, math.sin(1.2)]), []
    for _ in range(400):
        state = plant.step(state, mpc.command(state * (1 if state[0] >= 0 else -1)))
        errors.append(abs(float(state[0])))
    assert max(errors[200:]) < 0.005


FLYER = """<mujoco><option timestep="0.02"/><worldbody><body pos="0 0 1" euler="0 0 170"><freejoint name="body"/>
  <geom size=".1" mass="{}"/></body></worldbody>
  <actuator><motor joint="body" gear="0 0 1 0 0 0" ctrlrange="0 20"/></actuator></mujoco>"""


@pytest.mark.parametrize("compiled", [False, True])
def test_a_free_body_in_mujoco_that_spins_and_is_too_heavy(compiled):
    def cost(x, u):
        return (x[:, 2] - 1) ** 2 + 0.1 * x[:, 9] ** 2 + 0.01 * (u[:, 0] - 9.81) ** 2

    model, plant = (MuJoCoSystem(FLYER.format(mass), cost, substeps=3, resting_control=9.81) for mass in (1, 1.2))
    mpc = VIMPC(model.compile() if compiled else model, samples=32, horizon=15, disturbance_gain=0.2)
    start = model.initial_state + 3 * torch.eye(13)[12]
    assert abs(run_episode(mpc, 120, initial_state=start, plant=plant).states[-1, 2] - 1) < 0.005


def test_each_robot_has_its_own_estimate_natively_in_python_in_copies_and_in_a_checkpoint(tmp_path):
    def build():
        return VIMPC(drone(1.0), policy=Gaussian(), disturbance_gain=0.2, environments=2)

    def fly(mpc, states, steps):
        for _ in range(steps):
            push = mpc.command(states) - 9.81 + torch.tensor([[1.0], [-2.0]])
            states = states + 0.05 * torch.cat([states[:, 1:], push], 1)
        return states

    mpc, loaded, in_python = build(), build(), build()
    states, in_python._native = fly(mpc, torch.ones(2, 2), 50), None
    fly(in_python, torch.ones(2, 2), 50)
    for each in (mpc, in_python):
        torch.testing.assert_close(each.disturbance, torch.tensor([[0, 0.05], [0, -0.1]]), atol=1e-4, rtol=0)
    mpc.save(tmp_path / "mpc.pt")
    loaded.load(tmp_path / "mpc.pt")
    ends = [fly(each, states, 3) for each in (copy.deepcopy(mpc), loaded, mpc)]
    assert torch.equal(ends[0], ends[2]) and torch.equal(ends[1], ends[2])


def move(x, u):
    return x + 0.1 * u


def square(x, u):
    return x[:, 0] ** 2 + u[:, 0] ** 2


def test_the_estimate_follows_changes_of_a_running_controller_and_commands_between_steps():
    mpc = VIMPC(TorchSystem(move, square, 1, 1).compile())

    def drift(steps, length=1.0):
        state = torch.zeros(1)
        for _ in range(steps):
            state = state + length * 0.1 * (mpc.command(state, time=max(mpc._done.time + length, 0)) + 0.5)
        return state

    assert drift(100) > 0.2 and mpc.disturbance == 0
    mpc.disturbance_gain = 0.2
    assert abs(drift(300, 0.5)) < 0.01
    mpc.policy, mpc.horizon, mpc.system.control_min = Gaussian.steady(0.5), 20, -0.3
    assert pickle.loads(pickle.dumps(mpc)).disturbance == pytest.approx(0.05, abs=1e-4)
    mpc.system.dynamics = lambda x, u: x + 0.1 * (u + 0.5)
    assert drift(100) > 1 and abs(mpc.disturbance) < 1e-4
    mpc.disturbance_gain = 0
    assert drift(2) > 0 and mpc.disturbance == 0
    mpc.reset()


@pytest.mark.filterwarnings("error")  # a command that leaves native code warns
def test_the_estimate_for_many_coupled_controls_is_made_natively():
    generator = torch.Generator().manual_seed(0)
    mixing = torch.eye(12) + 0.2 * torch.randn(12, 12, generator=generator)
    load = 0.1 * torch.randn(12, generator=generator)
    system = TorchSystem(lambda x, u: x + 0.1 * u @ mixing, lambda x, u: x.square().sum(1), 12, 12, None, -5, 5)
    mpc, state = VIMPC(system.compile(), horizon=5, disturbance_gain=0.2), torch.zeros(12)
    for _ in range(150):
        state = system.step(state, mpc.command(state)) + load
    torch.testing.assert_close(mpc.disturbance, load, atol=1e-4, rtol=0)
    assert state.abs().max() < 0.01


def test_the_elimination_agrees_with_lapack():
    factor = torch.randn(29, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    matrix, vector = factor @ factor.T, factor[:, 0]
    torch.testing.assert_close(solve_positive_definite(matrix, vector), torch.linalg.solve(matrix, vector))
