"""Rate limits, delay, time between steps, proposals, several models, and settings that change between commands."""

import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import tsallis_vimpc as tv
from tsallis_vimpc import CEM, MPPI, VIMPC, Gaussian, GaussianMixture, Stein, TorchSystem, Tsallis, run_episode
from tsallis_vimpc.control.actuator import Sent, on_the_way
from tsallis_vimpc.control.risk import Ensemble

RELEASED = Path(__file__).parents[1] / "released"
policies = pytest.mark.parametrize("policy", [Gaussian, GaussianMixture, Stein])
weightings = pytest.mark.parametrize("weighting", [Tsallis(), MPPI(), CEM()], ids=["tsallis", "mppi", "cem"])
paths = pytest.mark.parametrize("path", [lambda system: system, TorchSystem.compile], ids=["eager", "fused"])


def point(**options):
    return TorchSystem(lambda x, u: x + 0.1 * u, lambda x, u: (x - 1).square().sum(1), 2, 2, **options)


def mass(weight=1.0, **options):
    def dynamics(x, u):
        return x + 0.1 * torch.cat([x[:, 1:], u / weight], 1)

    return TorchSystem(dynamics, lambda x, u: x[:, 0] ** 2 + 0.05 * x[:, 1] ** 2, 2, 1, None, -2, 2, **options)


@paths
@policies
@pytest.mark.parametrize("weighting", [Tsallis(), tv.StochasticSearch(CEM(), 3.0)], ids=["tsallis", "overshooting"])
def test_no_control_changes_by_more_than_max_change(path, policy, weighting):
    goal = torch.ones(2)
    system = TorchSystem(
        lambda x, u: x, lambda x, u: (u - goal).square().sum(1), 1, 2, None, -1, 1, resting_control=-0.5
    )
    mpc = VIMPC(path(system), weighting, policy(), samples=64, horizon=5, max_change=[0.1, math.inf])
    sent = [system.resting_control]
    for step in range(70):
        goal.fill_(1.0 if step < 30 else -1.0)
        sent.append(mpc.command([0.0], proposals=goal.expand(5, 2) if step % 9 == 8 else None))
        for sequences in (mpc.last.controls[..., 0], mpc.plans[..., 0]):
            assert sequences.diff(prepend=sent[-2][0].expand(len(sequences), 1)).abs().max() <= 0.1 + 1e-6
        assert torch.equal(sent[-1], mpc.plan[0]) and sent[-1].abs().max() <= 1
    limited, free = torch.stack(sent).T
    assert limited.diff().abs().max() <= 0.1 + 1e-6 < 0.3 < free.diff().abs().max()
    assert limited[:31].max() > 0.8 and limited[31:].min() < -0.8


def test_the_limit_is_a_rate_and_holds_whatever_the_clock_does():
    mpc = VIMPC(point(), horizon=2, max_change=0.1)
    found = [mpc.command([-9, -9], time=t, proposals=[[9, 9]] * 2)[0].item() for t in (0, 0.2, 0.7, 0.7, 4)]
    np.testing.assert_allclose(found, [0.1, 0.12, 0.17, 0.17, 0.27], rtol=1e-5)
    mpc, times = (
        VIMPC(point(), samples=4, horizon=3, max_change=0.1, delay=2),
        np.random.default_rng(0).integers(0, 9, 99),
    )
    assert torch.stack([mpc.command([0, 0], time=time / 2) for time in times]).diff(dim=0).abs().max() <= 0.1 + 1e-6


def test_a_limit_set_later_is_measured_from_the_last_command():
    mpc = VIMPC(point(), horizon=3, warmup=5)
    last = mpc.command([-9, -9])
    mpc.plan = torch.zeros(3, 2)
    mpc.max_change = 0.1
    assert last.min() > 1 and (mpc.command([9, 9]) - last).abs().max() <= 0.1 + 1e-6


@paths
@policies
@pytest.mark.parametrize("max_change", [None, 1.0])
def test_a_delayed_plant_settles_as_it_would_without_delay(path, policy, max_change):
    system = path(mass())
    prompt, late = (VIMPC(system, None, policy(), horizon=15, delay=delay, max_change=max_change) for delay in (0, 5))
    expected = run_episode(prompt, 40, initial_state=[1.0, 0.0]).states
    states, queue = [torch.tensor([1.0, 0.0])], [torch.zeros(1)] * 5
    for _ in range(45):
        queue.append(late.command(states[-1]))
        states.append(system.step(states[-1], queue.pop(0)))
    torch.testing.assert_close(torch.stack(states[5:]), expected)
    torch.testing.assert_close(run_episode(late, 45, initial_state=[1.0, 0.0]).states[5:], expected)
    assert expected[-1, 0].abs() < 0.1 and len(late._progress.sent) <= 6


def test_a_delayed_rollout_starts_at_the_time_and_place_where_the_command_acts():
    system = TorchSystem(
        lambda x, u, t: x + u + t[:, None], lambda x, u, t: x[:, 0], 1, 1, time_varying=True, resting_control=2
    )
    mpc = VIMPC(system, CEM(), Gaussian(0.0), horizon=1, delay=3)
    mpc.command([[0.0], [100.0]], time=10)
    arrival = 3 * 2 + 10 + 11 + 12
    assert mpc.diagnostics.rollout_costs[:, 0].tolist() == [arrival, 100 + arrival]
    assert mpc.predict().flatten().tolist() == [arrival, arrival + 2 + 13]


def test_commands_on_the_way_against_a_fine_grid():
    generator = np.random.default_rng(0)
    times, controls = np.sort(generator.uniform(0, 6, 12)), generator.normal(size=12)
    history = tuple(zip(times, torch.tensor(controls)[:, None], strict=True))
    grid = 6.3 - 7 + (np.arange(70_000) + 0.5) / 10_000
    held = controls[(np.searchsorted(times, grid) - 1).clip(0)]
    np.testing.assert_allclose(on_the_way(Sent.of(history), 6.3, 7)[:, 0], held.reshape(7, -1).mean(1), atol=1e-3)


@policies
def test_the_plan_moves_on_by_one_step_in_five_calls(policy):
    mpc = VIMPC(point(), CEM(), policy(0.0, mean=torch.arange(12.0)[:, None].expand(12, 2) ** 2), horizon=12)
    found = [mpc.command([0, 0], time=time)[0].item() for time in np.cumsum([0] + [0.2] * 54)]
    np.testing.assert_allclose(found, np.arange(11).repeat(5) ** 2, rtol=1e-5)


def maze():
    """A winding corridor, 0.6 wide. Leaving it ends all progress, and the reward lies at its far end."""
    route = 3 * torch.tensor([1.0, -1, 1, 1, -1, -1, 1, -1, 0, 0])

    def dynamics(x, u):
        return x + (x[:, :1] >= 0) * torch.where((u - route[x[:, :1].long().clamp(0, 9)]).abs() < 0.3, 1.0, -99.0)

    return TorchSystem(dynamics, lambda x, u: 1.0 * (x[:, 0] < 8), 1, 1, None, -3, 3), route


@policies
@weightings
def test_the_controller_takes_the_route_of_a_proposal(policy, weighting):
    system, route = maze()
    mpc, state = VIMPC(system, weighting, policy(1.0), horizon=10), torch.zeros(1)
    assert run_episode(mpc, 8).states.max() < 8
    mpc.reset()
    for step in range(8):
        guess = 5 * route[torch.arange(step, step + 10).clamp(max=9), None]  # out of bounds, and right once clamped
        state = system.step(state, mpc.command(state, proposals=torch.stack([-guess, guess])))
        assert torch.equal(mpc.last.controls[1], guess / 5)
    assert state == 8


@policies
def test_a_proposal_given_once_is_kept(policy):
    def cost(x, u):
        return torch.where((u[:, 0] - 5).abs() < 1, (u[:, 0] - 5) ** 2, 9 + u[:, 0] ** 2)

    mpc = VIMPC(TorchSystem(lambda x, u: x, cost, 1, 1), CEM(), policy(0.2), horizon=4)
    first = mpc.command([0.0], proposals=torch.full((4, 1), 4.5))
    assert first == 4.5 and [mpc.command([0.0]) for _ in range(20)][-1].item() == pytest.approx(5, abs=0.3)


def test_a_proposal_that_beats_every_sample_but_not_their_fit_is_not_taken():
    system = TorchSystem(lambda x, u: x, lambda x, u: u[:, 0] ** 2, 1, 1)
    mpc = VIMPC(system, CEM(0.5), Gaussian(1.0), horizon=40)
    mpc.command([0.0], proposals=torch.full((40, 1), 0.4))
    assert mpc.last.costs.argmin() == 0 and mpc.plan.square().mean() < 0.2**2


@paths
@pytest.mark.parametrize("delay", [0, 2])
def test_every_sample_runs_on_every_model(path, delay):
    models = [path(mass(weight, resting_control=1.0)) for weight in (1.0, 3.0)]
    mpc = VIMPC(Ensemble(models), samples=40, horizon=6, risk="worst", delay=delay)
    mpc.command([0.0, -0.3])
    starts = [model.rollout_states([0.0, -0.3], torch.ones(1, 2, 1))[0, delay] for model in models]
    each = torch.stack([m.rollout_costs(start, mpc.last.controls) for m, start in zip(models, starts, strict=True)])
    torch.testing.assert_close(mpc.last.costs, each.amax(0))
    mpc.command([[0.0, 0.0], [1.0, 0.0], [2.0, 0.0]], proposals=torch.zeros(6, 1))
    assert mpc.diagnostics.rollout_costs.shape == (6, 40)
    episode = run_episode(mpc, 1, initial_state=[1.0, 0.0], delay=0)
    torch.testing.assert_close(episode.states[1], models[0].step([1.0, 0.0], episode.controls[0]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda mpc: mpc.command([0, 0], proposals=torch.full((1, 30, 2), math.nan)), "proposals holds a NaN"),
        (lambda mpc: mpc.command([0, 0], proposals=torch.zeros(1, 29, 2)), r"shape \(K, 30, 2\)"),
        (lambda mpc: mpc.command([0, 0], proposals=torch.zeros(1, 30, 3)), "proposals must have shape"),
        (lambda mpc: mpc.command([0, 0], proposals=torch.zeros(257, 30, 2)), "at most samples=256"),
        (lambda mpc: mpc.command([0, 0], time=math.nan), "time must lie in"),
        (lambda mpc: mpc.command([0, 0], time=-1), "time must lie in"),
        (lambda mpc: mpc.command([0, 0], time=True), "time must be a number"),
        (lambda mpc: VIMPC(mpc.system, max_change=0), "max_change must be above 0"),
        (lambda mpc: setattr(mpc, "max_change", [1, 2, 3]), r"one per control \(2\)"),
        (lambda mpc: VIMPC(mpc.system, delay=1.5), "delay must be a whole number"),
        (lambda mpc: setattr(mpc, "delay", 10**9), "delay must be from 0"),
        (lambda mpc: setattr(mpc, "system", mass()), "build a new VIMPC"),
        (lambda mpc: setattr(mpc, "system", None), "system must be like"),
        (lambda mpc: setattr(mpc, "policy", Gaussian([1, 2, 3])), "std must be a number or one per control"),
        (lambda mpc: setattr(mpc.policy, "std", -1), "std must be finite and not negative"),
        (lambda mpc: setattr(mpc.system, "control_min", math.inf), "No control lies between"),
        (lambda mpc: setattr(mpc.system, "noise_std", -1), "noise_std must be finite"),
        (lambda mpc: setattr(mpc.system, "rollout_noise", "shard"), "Did you mean 'shared'"),
        (lambda mpc: Ensemble([point(), mass()]), r"same control_dim, got \[2, 1\]"),
        (lambda mpc: Ensemble([point(), point(control_max=1)]), "same bounds"),
        (lambda mpc: Ensemble([]), "one or more systems"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(build, message):
    mpc, twin = VIMPC(point()), VIMPC(point())
    with pytest.raises((TypeError, ValueError), match=message):
        build(mpc)
    assert torch.equal(mpc.command([0, 0]), twin.command([0, 0]))


@policies
def test_a_new_system_or_policy_takes_over_the_plan(policy):
    mpc = VIMPC(point(), horizon=3, warmup=9, max_change=5.0)
    mpc.command([-9, -9])
    plan, mpc.policy = mpc.plan, policy(0.01)
    assert torch.equal(mpc.plan, plan) and len(mpc.plans) == policy().size and plan[0].min() > 1
    mpc.command([-9, -9], time=0)
    assert (mpc.last.controls - plan).abs().max() < 0.2
    mpc.system = point(control_max=0.5, dtype=torch.float64).compile()
    assert mpc.command([-9, -9]).dtype is torch.float64 and mpc.last.controls.max() == 0.5


def test_settings_assigned_before_the_first_command_are_as_good_as_arguments():
    mpc, system = VIMPC(point(), horizon=3), point(resting_control=1.0)
    mpc.system, mpc.policy, mpc.delay, mpc.max_change = system, Stein(0.3), 2, 0.2
    assert torch.equal(
        *(m.command([0, 0]) for m in (mpc, VIMPC(system, None, Stein(0.3), horizon=3, delay=2, max_change=0.2)))
    )


@paths
def test_settings_of_the_policy_and_the_system_take_effect(path):
    mpc = VIMPC(path(point()), policy=Gaussian(), horizon=3, samples=4000)
    mpc.policy.std, mpc.system.control_max = 0.1, [0.05, 9.0]
    mpc.command([0, 0])
    assert mpc.last.controls[..., 1].std() == pytest.approx(0.1, rel=0.05) and mpc.last.controls[..., 0].max() == 0.05
    assert mpc.system.step([0, 0], [1, 1]).tolist() == pytest.approx([0.005, 0.1])


def test_a_mistyped_setting_earns_a_warning_and_a_subclass_keeps_its_own():
    class Logged(VIMPC):
        pass

    for kind in (VIMPC, Logged):
        with pytest.warns(UserWarning, match="no setting 'sample'.*Did you mean 'samples'"):
            kind(point()).sample = 10
    with pytest.warns(UserWarning, match="no setting 'std'"):
        VIMPC(point()).std = 2.0
    with warnings.catch_warnings(action="error"):
        Logged(point()).log = []


@policies
def test_a_restored_controller_remembers_what_it_sent(policy, tmp_path):
    mpc, other = (VIMPC(point(), CEM(), policy(1.0), horizon=4, delay=2, max_change=0.3) for _ in range(2))
    for time in (0, 0.4, 0.8, 1.3):
        mpc.command([0, 0], time=time)
    mpc.save(tmp_path / "saved")
    other.load(tmp_path / "saved")
    assert all(torch.equal(mpc.command([1, 0], time=t), other.command([1, 0], time=t)) for t in (1.5, None, 2.9))
    torch.save(torch.load(tmp_path / "saved") | {"sent": ((0.0, torch.ones(3)),)}, tmp_path / "saved")
    with pytest.raises(ValueError, match="damaged"):
        other.load(tmp_path / "saved")


@pytest.mark.parametrize(
    ("name", "policy"),
    [("gaussian", Gaussian(1.0, adapt_covariance=True)), ("mixture", GaussianMixture(1.0)), ("stein", Stein(1.0))],
)
def test_a_checkpoint_of_format_1_opens_whole(name, policy):
    path, then = RELEASED / f"checkpoint_1_{name}.pt", json.loads((RELEASED / "checkpoint_1.json").read_text())[name]
    mpc, stored = VIMPC(point(), MPPI(5.0), policy, samples=32, max_change=1e-3), torch.load(path)
    mpc.load(path)
    assert stored["format_version"] == 1 and torch.equal(mpc.plans, stored["belief"]["means"]) and mpc.seed == 7
    np.testing.assert_allclose(mpc.command([0.3, 0.0]), then["last"], atol=1.01e-3)
    mpc.max_change = None
    mpc.load(path)
    belief, *rest = mpc._progress
    torch.testing.assert_close(belief._asdict(), stored["belief"], rtol=0, atol=0)
    assert rest[:3] == [stored[key] for key in ("seed", "updates", "time")]
    # The release drew other random numbers, so its next command is only one of those that the plan can lead to.
    assert (mpc.command([0.3, 0.0]) - torch.tensor(then["next"])).abs().max() < 2
