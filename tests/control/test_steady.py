"""The default controller settles, stays, and does well on the problems that users of sampling controllers report."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are

from tsallis_vimpc import (
    MPPI,
    VIMPC,
    CosineNoise,
    Gaussian,
    GaussianMixture,
    MuJoCoSystem,
    Stein,
    TorchSystem,
    run_episode,
)

pytestmark = pytest.mark.filterwarnings("error")  # a command that leaves native code warns
POLICIES = {"steady": Gaussian.steady, "gaussian": Gaussian, "mixture": GaussianMixture, "stein": Stein}
SEEDS = 4


def closed_loop(system, start, steps, robots=SEEDS, **options):
    """The states `[steps + 1, robots, n]` and the controls `[steps, robots, m]` of several seeds."""
    mpc = VIMPC(system, environments=robots, **options)
    states, controls = [torch.tensor(start).expand(robots, -1)], []
    for _ in range(steps):
        controls.append(mpc.command(states[-1]))
        states.append(system.dynamics(states[-1], controls[-1]))
    return torch.stack(states), torch.stack(controls)


def masses(count, goal=0.0):
    weights = torch.tensor([1.0] * count + [0.1] * count)
    return TorchSystem(
        lambda x, u: x + 0.05 * torch.cat([x[:, count:], u], 1),
        lambda x, u: (x - goal).square() @ weights + 0.01 * u.square().sum(1),
        2 * count, count, control_min=-4, control_max=4,
    ).compile()  # fmt: skip


def pendulum():
    def dynamics(x, u):
        rate = x[:, 1] + 0.05 * (15 * x[:, 0].sin() + 3 * u[:, 0])
        return torch.stack([x[:, 0] + 0.05 * rate, rate], 1)

    return TorchSystem(dynamics, lambda x, u: 1 - x[:, 0].cos(), 2, 1, control_min=-2, control_max=2).compile()


# The least cost of bringing one of those masses to rest from a distance of 1, where no bound is reached.
RICCATI = solve_discrete_are(np.array([[1, 0.05], [0, 1]]), np.array([[0], [0.05]]), np.diag([1, 0.1]), 0.01)[0, 0]


@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_holds_an_integrator(policy):
    system = TorchSystem(lambda x, u: x + 0.1 * u, lambda x, u: x[:, 0] ** 2, 1, 1).compile()
    states, _ = closed_loop(system, [0.0], 10_000, robots=1, policy=POLICIES[policy]())
    assert states.abs().max() < 0.5


def test_the_papers_last_step_does_not():
    system = TorchSystem(lambda x, u: x + 0.1 * u, lambda x, u: x[:, 0] ** 2, 1, 1).compile()
    states, _ = closed_loop(system, [0.0], 3000, policy=Gaussian(last_step="repeat"), check_plan=False)
    assert states.abs().max() > 2


ARM = """<mujoco><option timestep="0.01" integrator="implicitfast" gravity="0 0 0"/>
  <default><joint axis="0 0 1"/><geom type="capsule" size=".02" fromto="0 0 0 .3 0 0" contype="0"/>
    <position kp="20" kv="2" ctrlrange="-3 3"/></default>
  <worldbody><body><joint name="shoulder"/><geom/>
    <body pos=".3 0 0"><joint name="elbow"/><geom/><site name="tip" pos=".3 0 0"/></body></body></worldbody>
  <actuator><position joint="shoulder"/><position joint="elbow"/></actuator>
</mujoco>"""


def test_an_arm_on_position_servos_holds_a_point():
    point = torch.tensor([0.3, 0.3, 0.0])
    arm = MuJoCoSystem(ARM, lambda x, u: (x[:, 4:] - point).square().sum(1), sensors=["tip"], substeps=2).compile()
    states = run_episode(VIMPC(arm, samples=64, horizon=15), 1500).states
    assert (arm.observe(states[200:])[:, 4:] - point).norm(dim=1).max() < 0.005


@pytest.mark.parametrize("count", [1, 2, 6])
def test_linear_quadratic_problems_come_within_8_per_cent_and_then_rest(count):
    system, start = masses(count), torch.linspace(0.4, -0.3, count)
    states, controls = closed_loop(system, [*start.tolist(), *[0.0] * count], 300)
    cost = system.running_cost(states[:-1].flatten(0, 1), controls.flatten(0, 1)).sum() / SEEDS
    assert 1 - 1e-4 < cost / (RICCATI * start.square().sum()) < 1.08
    assert controls[150:].square().mean().sqrt() < 0.005


def test_a_settled_controller_follows_a_goal_that_jumps_as_quickly_as_one_with_a_fixed_spread():
    def cost_after_jump(**options):
        goal = torch.zeros(2)
        mpc = VIMPC(system := masses(1, goal), environments=8, **options)
        states, cost = torch.zeros(8, 2), 0.0
        for step in range(160):
            goal[0] = 1.0 * (step >= 100)
            controls = mpc.command(states)
            cost += system.running_cost(states, controls).mean() * (step >= 100)
            states = system.dynamics(states, controls)
        return cost

    assert cost_after_jump() < 1.05 * cost_after_jump(policy=Gaussian(last_step="repeat"), check_plan=False)


def test_the_pendulum_comes_to_rest_upright():
    states, controls = closed_loop(pendulum(), [math.pi, 0.0], 400)
    assert states[250:, :, 0].cos().min() > 0.9999 and controls[300:].diff(dim=0).std() < 0.005


@pytest.mark.parametrize("options", [{}, {"policy": GaussianMixture()}, {"policy": Gaussian()}, {"weighting": MPPI()}])
def test_no_plan_goes_through_a_post_if_a_sample_was_clear(options):
    def cost(x, u):
        return (x - torch.tensor([2.0, 0.0])).norm(dim=1) + 1000 * (x.norm(dim=1) < 0.3)

    system = TorchSystem(lambda x, u: x + 0.2 * u, cost, 2, 2, control_min=-1, control_max=1).compile()

    def plans_through(check_plan):
        mpc = VIMPC(system, horizon=15, iterations=2, environments=40, check_plan=check_plan, **options)
        states, found = torch.tensor([-0.35, 0.0]).expand(40, 2), 0
        for _ in range(12):
            controls = mpc.command(states)
            hit = system.rollout_costs(states, mpc.plan) > 1000
            found += int((hit & torch.from_numpy(mpc.diagnostics.best_cost < 1000)).sum())
            states = system.dynamics(states, controls)
        return found

    assert plans_through(True) == 0
    assert type(options.get("policy")) is not Gaussian or plans_through(False) > 0


def test_no_command_is_one_that_costs_infinity():
    def cost(x, u):
        return torch.where(u[:, 0].abs() < 0.2, math.inf, x[:, 0] ** 2)

    system = TorchSystem(lambda x, u: x + 0.1 * u, cost, 1, 1, control_min=-1, control_max=1).compile()
    _, controls = closed_loop(system, [0.0], 100, horizon=3, policy=Gaussian(mean=0.5))
    assert controls.abs().min() >= 0.2


def test_a_cart_with_weak_brakes_stops_at_its_goal():
    cart = TorchSystem(lambda x, u: x + 0.05 * u, lambda x, u: (x[:, 0] - 4).abs(), 1, 1, None, -0.5, 1).compile()
    states, _ = closed_loop(cart, [0.0], 250, horizon=56, max_change=0.025)
    assert states.max() < 4.12 and states[-1].min() > 3.95


def test_a_rover_reaches_its_top_speed():
    def move(x, u):
        return x + 0.05 * torch.stack([u[:, 0] * x[:, 2].cos(), u[:, 0] * x[:, 2].sin(), u[:, 1]], 1)

    def cost(x, u):
        return (x[:, :2] - torch.tensor([50.0, 0.0])).norm(dim=1)

    rover = TorchSystem(move, cost, 3, 2, control_min=[-0.35, -1.9], control_max=[1, 1.9]).compile()
    assert closed_loop(rover, [0.0] * 3, 200, horizon=56)[1][100:, :, 0].mean() > 0.97


def test_a_car_that_looks_100_steps_ahead_holds_its_lane():
    def move(x, u):
        _, _, v, heading, push, wheel = x.unbind(1)
        return x + 0.1 * torch.stack([v * heading.cos(), v * heading.sin(), push, v * wheel.tan() / 2.8, *u.T], 1)

    def cost(x, u):
        errors = x - torch.tensor([0, 0, 10.0, 0, 0, 0])
        return errors.square() @ torch.tensor([0, 1, 1, 1, 0.1, 1]) + 0.1 * u[:, 0] ** 2 + u[:, 1] ** 2

    car = TorchSystem(move, cost, 6, 2, control_min=[-2, -0.2], control_max=[2, 0.2]).compile()
    states, _ = closed_loop(car, [0, 1.0, 8, 0, 0, 0], 300, horizon=100)
    assert states[150:, :, 1].square().mean().sqrt() < 0.05


def test_a_mixture_still_finds_both_ways_after_a_long_rest():
    def ways(policy):
        """In how many runs the components swing both ways, once the balanced pendulum hangs down again."""
        system, upright = pendulum(), torch.zeros(20, 2)
        mpc = VIMPC(system, policy=policy, environments=20)
        for _ in range(300):
            upright = system.dynamics(upright, mpc.command(upright))
        for _ in range(5):
            mpc.command(torch.tensor([math.pi, 0.0]).expand(20, 2), time=300)
        pushes = mpc.plans[:, :, :10].mean((2, 3))
        return int(((pushes.amax(1) > 0.3) & (pushes.amin(1) < -0.3)).sum())

    assert ways(GaussianMixture(draw="step", min_distance=0)) <= 2 and ways(GaussianMixture()) >= 5


def test_components_that_coincide_part_again():
    for min_distance, apart in ((0.0, False), (0.9, True)):
        mpc = VIMPC(pendulum(), policy=GaussianMixture(min_distance=min_distance), check_plan=False)
        belief = mpc._progress.belief
        mpc._progress = mpc._progress._replace(belief=belief._replace(means=torch.zeros_like(belief.means)))
        mpc.command([math.pi, 0.0])
        assert (torch.pdist(mpc.plans.flatten(1)).min() > 1) == apart


def test_a_state_too_large_for_float32_earns_a_warning():
    def command(state, dtype):
        robot = TorchSystem(lambda x, u: x + 0.05 * u, lambda x, u: -x[:, 1], 2, 2, None, -1, 1, dtype=dtype)
        VIMPC(robot.compile()).command(np.array(state))

    with pytest.warns(RuntimeWarning, match=r"state\[0, 1\].*float64"):
        command([500_000.0, 4_000_000.0], torch.float32)
    command([500_000.0, 4_000_000.0], torch.float64)
    command([500.0, 4000.0], torch.float32)
    pressure = TorchSystem(lambda x, u: x + 100 * u, lambda x, u: (x[:, 0] - 2e5).abs(), 1, 1)
    VIMPC(pressure, warmup=0).command([1e5])  # large, but so are its steps


def flat(controls=2, **options):
    return TorchSystem(lambda x, u: x, lambda x, u: 0 * u[:, 0], 1, controls, **options).compile()


@pytest.mark.parametrize("kind", [Gaussian, GaussianMixture, Stein])
def test_the_spread_is_annealed_along_the_horizon_and_over_the_updates_of_each_command(kind):
    std = torch.tensor([[0.1, 1.0], [0.2, 1.0], [0.4, 0.5]])
    one_plan = {Gaussian: {}, GaussianMixture: {"components": 1}, Stein: {"particles": 1}}[kind]
    mpc = VIMPC(flat(), policy=kind(std, anneal=0.5, **one_plan), samples=4000, horizon=4, iterations=3)
    for _ in range(2):
        mpc.command([0.0])
        torch.testing.assert_close(mpc.last.controls.std(0), std[[0, 1, 2, 2]] / 4, rtol=0.06, atol=0)


@pytest.mark.parametrize("kind", [Gaussian, GaussianMixture, Stein])
@pytest.mark.parametrize("samples", [1, 2, 7, 64])
def test_a_pair_is_mirrored_about_one_plan_and_meets_one_noise(kind, samples):
    system = TorchSystem(lambda x, u: u, lambda x, u: x[:, 0], 1, 1, noise_std=0.5)
    mpc = VIMPC(system, policy=kind(mirrored=True, adapt_scale=True), samples=samples, horizon=3, warmup=0)
    plans = mpc.plans
    mpc.command([0.0])
    controls, luck = mpc.last.controls, mpc.last.costs - mpc.last.controls[:, :2].sum((1, 2))
    centres = (controls[:-1:2] + controls[1::2]) / 2
    assert ((centres[:, None] - plans).abs().amax((2, 3)).amin(1) < 1e-6).all()
    torch.testing.assert_close(luck[:-1:2], luck[1::2])
    assert len(luck.round(decimals=4).unique()) == (samples + 1) // 2 and controls.abs().max() > 0


def test_a_control_with_no_spread_stays_where_it_was_put():
    mpc = VIMPC(masses(2), policy=Gaussian.steady([1.0, 0.0], mean=[0.0, 0.3]))
    assert all(mpc.command([1.0, 1.0, 0.0, 0.0])[1] == 0.3 for _ in range(40))


def test_cosines_are_white_when_there_is_one_for_each_step():
    basis = CosineNoise(50).basis(7)
    torch.testing.assert_close(basis @ basis.T, torch.eye(7, dtype=torch.float64))


def test_native_code_python_and_separate_robots_take_the_same_first_steps():
    system, states = masses(2), torch.tensor([[1.0, -1.0, 0.0, 0.0], [0.2, 0.5, 1.0, 0.0]])
    fleet, in_python = (VIMPC(system, horizon=12, warmup=2, environments=2) for _ in range(2))
    second, in_python._native = VIMPC(system, horizon=12, warmup=2, seed=1), None
    for _ in range(2):
        controls = fleet.command(states)
        assert torch.equal(controls[1], second.command(states[1]))
        torch.testing.assert_close(controls, in_python.command(states), atol=1e-2, rtol=0)  # steps of 50 times


def test_a_checkpoint_holds_the_scale_and_the_momentum(tmp_path):
    first, second = VIMPC(system := masses(1), seed=3), VIMPC(system, horizon=5)
    run_episode(first, 60, initial_state=[1.0, 0.0])
    first.save(tmp_path / "mpc.pt")
    second.load(tmp_path / "mpc.pt")
    assert all(torch.equal(first.command([0.01, 0.0]), second.command([0.01, 0.0])) for _ in range(3))


def test_the_parts_can_be_switched_on_a_running_controller():
    mpc = VIMPC(masses(1), policy=Gaussian())
    mpc.command([1.0, 0.0])
    mpc.policy.mirrored = mpc.policy.adapt_scale = mpc.policy.line_search = True
    mpc.horizon, state = 20, torch.tensor([1.0, 0.0])
    for _ in range(200):
        state = mpc.system.step(state, control := mpc.command(state))
    assert control.abs() < 0.01


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Gaussian(adapt_scale=True), "needs mirrored"),
        (lambda: setattr(Gaussian.steady(), "mirrored", False), "needs mirrored"),
        (lambda: Gaussian(anneal=2), "anneal"),
        (lambda: Gaussian(last_step="best"), "last_step"),
        (lambda: Gaussian(line_search=True, prior=torch.distributions.Normal(0.0, 1.0)), "line_search"),
        (lambda: VIMPC(flat(), policy=Gaussian(torch.ones(30, 3))), "std"),
        (lambda: VIMPC(flat(), disturbance_gain=1.5), "disturbance_gain"),
    ],
)
def test_bad_options_are_refused(build, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=message):
        build()
