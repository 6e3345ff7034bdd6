"""Constraints need no penalty, on either kind of system, compiled or not."""

import math

import pytest
import torch

import tsallis_vimpc as tv
from tsallis_vimpc import VIMPC, MuJoCoSystem, TorchSystem, run_episode

pytestmark = pytest.mark.filterwarnings("error")
paths = pytest.mark.parametrize(
    "path", [lambda system: system, lambda system: system.compile()], ids=["eager", "fused"]
)
GOAL = torch.tensor([2.0, 0.0])
CART = """<mujoco><option timestep="0.05"/><worldbody><body><joint name="x" type="slide" axis="1 0 0"/>
  <geom size=".1" mass="1"/><site name="cart"/></body></worldbody>
  <actuator><motor joint="x" ctrlrange="-2 2"/></actuator></mujoco>"""


def distance(x, u):
    return (x - GOAL).norm(dim=1)


def obstacle(x, u):
    return 0.5 - x.norm(dim=1, keepdim=True)


def point(constraints, cost=distance, **options):
    options = {"initial_state": [-2, 0], "constraints": constraints} | options
    return TorchSystem(lambda x, u: x + 0.1 * u, cost, 2, 2, control_min=-1, control_max=1, **options)


def test_a_base_drives_at_its_speed_limit_and_never_over():
    system = point(lambda x, u: u.norm(dim=1) - 1, lambda x, u: (x - 40).norm(dim=1)).compile()
    speeds = run_episode(VIMPC(system), 250).controls.norm(dim=1)
    assert speeds[100:].mean() > 0.9 and speeds.max() <= 1 + 1e-6


@pytest.mark.parametrize(
    "weighting", [tv.Tsallis(), tv.MPPI(), tv.MPPI(temperature=1.0), tv.CEM(), tv.AdaptiveMPPI()], ids=repr
)
def test_every_weighting_passes_an_obstacle(weighting):
    system = point(obstacle).compile()
    mpc, states = VIMPC(system, weighting, environments=10), system.initial_state.expand(10, 2)
    for _ in range(70):
        states = system.dynamics(states, mpc.command(states))
        assert obstacle(states, None).max() <= 1e-6 and mpc.diagnostics.feasible.all()
    assert distance(states, None).max() < 0.2


@paths
@pytest.mark.parametrize("size", [1e-20, 1.0, -1e30, 1e30])
@pytest.mark.parametrize("policy", [tv.Gaussian.steady(), tv.Gaussian(), tv.GaussianMixture(), tv.Stein()], ids=type)
def test_a_feasible_sample_means_a_feasible_plan_for_costs_of_any_size(path, size, policy):
    factor = torch.tensor(size)
    system = path(point(lambda x, u: 1e-12 * obstacle(x, u), lambda x, u: factor * distance(x, u)))
    mpc = VIMPC(system, policy=policy, samples=64, horizon=8, warmup=0, environments=8)
    for _ in range(3):
        mpc.command(torch.tensor([-0.55, 0.0]).expand(8, 2))
        feasible = mpc.diagnostics.feasible
        assert feasible.any() and obstacle(mpc.predict()[feasible].flatten(0, 1), None).max() <= 1e-6


@paths
def test_costs_stay_exact_and_violations_are_summed(path):
    def limits(x, u):
        return torch.cat([obstacle(x, u), u[:, :1] - 0.9], 1)

    system, controls = path(point(limits)), torch.rand(200, 6, 2, generator=torch.Generator().manual_seed(0)) * 2 - 1
    states = system.rollout_states([-0.6, 0], controls)
    steps = limits(states[:, :-1].flatten(0, 1), controls.flatten(0, 1)).clamp(min=0).view(200, -1).sum(1)
    expected = steps + obstacle(states[:, -1], None).clamp(min=0)[:, 0]
    torch.testing.assert_close(system.rollout_violations([-0.6, 0], controls), expected)
    assert 20 < (expected == 0).sum() < 180
    free = path(point(None))
    torch.testing.assert_close(*(each.rollout_costs([-0.6, 0], controls) for each in (system, free)))
    mpc = VIMPC(system, policy=tv.Gaussian(), horizon=6)
    mpc.command([-0.6, 0])
    costs, feasible = mpc.last.costs, system.rollout_violations([-0.6, 0], mpc.last.controls) == 0
    torch.testing.assert_close(costs[feasible], free.rollout_costs([-0.6, 0], mpc.last.controls)[feasible])
    assert not mpc.last.weights[~feasible].any() and mpc.diagnostics.failed_share == 0


@paths
def test_from_inside_an_obstacle_it_leaves_by_the_shortest_way_and_says_so(path):
    mpc, state, told = VIMPC(system := path(point(obstacle)), horizon=8), torch.tensor([-0.15, 0.0]), []
    for _ in range(6):
        control = mpc.command(state)
        told.append(mpc.diagnostics.feasible)
        assert told[-1] == (state.norm() >= 0.5) == ("feasible=False" not in repr(mpc.diagnostics))
        state = system.step(state, control)
    assert told[:2] == [False, False] and told[-1] and state[0] < 0


@paths
def test_a_mujoco_cart_keeps_its_speed_limit_and_stops_at_a_wall(path):
    wall = torch.tensor(1.0)

    def limits(x, u):
        return torch.stack([x[:, 1] - 0.5, x[:, 2] - wall], 1)

    cart = path(MuJoCoSystem(CART, lambda x, u: (x[:, 0] - 3).abs(), constraints=limits, sensors=["cart"]))
    for place in (1.0, 0.5):
        wall.fill_(place)
        episode = run_episode(VIMPC(cart, samples=64, horizon=15), 70)
        assert 0.45 < episode.states[:, 1].max() <= 0.5 + 1e-4 and episode.cost < 3 * 70
        assert place - 0.05 < episode.states[:, 0].max() <= place + 1e-4


def test_every_model_and_every_particle_must_be_feasible():
    def model(gain):
        return TorchSystem(
            lambda x, u: x + gain * u, lambda x, u: -x[:, 0], 1, 1, constraints=lambda x, u: x - 1
        ).compile()

    mpc = VIMPC(tv.Ensemble([model(0.1), model(0.2)]), horizon=5, risk=tv.CVaR(0.5))
    mpc.command([[0.0], [0.5]])
    assert 0.95 < 0.5 + 0.2 * mpc.plan.cumsum(0).max() <= 1 + 1e-6 and mpc.diagnostics.feasible


def test_constraints_can_be_set_on_a_running_controller_and_may_vary_in_time():
    system = TorchSystem(lambda x, u, t: u, lambda x, u, t: -u[:, 0], 1, 1, None, -1, 1, time_varying=True).compile()
    mpc = VIMPC(system, horizon=3, iterations=20)
    assert mpc.command([0.0]) == 1
    system.constraints = lambda x, u, t: u[:, 0] - 0.1 * t
    assert 0.45 < mpc.command([0.0], time=5) <= 0.5
    system.constraints = None
    assert mpc.command([0.0]) == 1


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        (3, TypeError, "must be a function"),
        (lambda x, u: x.sum(), ValueError, "constraints must return shape"),
        (lambda x, u: x[:, 0] > 1, TypeError, "not truth values"),
        (lambda x, u: x * math.nan, tv.RolloutsFailed, "NaN"),
    ],
)
def test_bad_constraints_are_refused(constraints, error, message):
    with pytest.raises(error, match=message):
        VIMPC(point(constraints)).command([0.0, 0.0])
