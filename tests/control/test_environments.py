"""`environments=`: each robot gets what a controller of its own would give it."""

import math

import pytest
import torch

from tsallis_vimpc import VIMPC, Ensemble, Gaussian, GaussianMixture, RolloutsFailed, Stein, TorchSystem, run_episode
from tsallis_vimpc.compiler.ir.threads import ThreadingHeuristic
from tsallis_vimpc.systems import Ant

STATES = torch.tensor([[1.0, 0.0], [-2.0, 0.5], [0.3, -1.0]])


def mass(gain=0.1, **options):
    def cost(x, u):
        return torch.where(x[:, 0] > 50, math.nan, x.square().sum(1))

    return TorchSystem(lambda x, u: x + gain * torch.cat([x[:, 1:], u], 1), cost, 2, 1, None, -2, 2, 0.1, **options)


def same_as_alone(system, states, steps=3, proposals=None, **options):
    options = {"samples": 40, "horizon": 5, "policy": Gaussian()} | options
    fleet = VIMPC(system, environments=len(states), seed=7, **options)
    close = {} if getattr(system, "compiled", False) else {"atol": 1e-3, "rtol": 1e-3}  # PyTorch rounds by the batch
    singles = [VIMPC(system, seed=7 + e, **options) for e in range(len(states))]
    for _ in range(steps):
        found = fleet.command(states, proposals=proposals)
        for e, mpc in enumerate(singles):
            expected = mpc.command(states[e], proposals=None if proposals is None else proposals[e])
            torch.testing.assert_close(found[e], expected, **close)
    views = [lambda m: m.plan, lambda m: m.plans, VIMPC.predict, lambda m: m.best_rollouts(3)]
    views += [lambda m: m.last.controls, lambda m: m.last.weights]
    views += [lambda m: torch.as_tensor(m.diagnostics.best_cost, dtype=torch.float32)]
    for view in views:
        torch.testing.assert_close(view(fleet), torch.stack([view(mpc) for mpc in singles]), **close)
    return fleet


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("policy", [Gaussian(), Gaussian(adapt_covariance=True), GaussianMixture(), Stein(particles=4)])
def test_every_policy_compiled_or_not(policy, compiled):
    same_as_alone(mass().compile() if compiled else mass(), STATES, policy=policy, iterations=2)


@pytest.mark.parametrize("count", [1, 3])
def test_particles_models_hardware_and_proposals(count):
    states = STATES[:count]
    same_as_alone(mass(rollout_noise="shared"), states)
    same_as_alone(Ensemble([mass(), mass(0.2)]), torch.stack([states, states + 0.1], 1), state_samples=4, risk="worst")
    same_as_alone(mass().compile(), states, max_change=0.3, delay=2)
    same_as_alone(mass().compile(), states, proposals=-states[:, :1, None, None].expand(count, 2, 5, 1))


def test_a_compiled_mujoco_model():
    ant = Ant().compile()
    same_as_alone(ant, ant.initial_state + 0.1 * torch.eye(29)[:3], steps=2, samples=24)


def test_threads_share_the_robots_and_change_nothing(threads, monkeypatch):
    monkeypatch.setattr(ThreadingHeuristic, "ready", lambda self: True)
    monkeypatch.setattr(ThreadingHeuristic, "note", lambda self, pace: None)
    threads(2)
    fleet = same_as_alone(mass().compile(), STATES.repeat(20, 1), samples=128, horizon=20)
    assert fleet._native.workspace.threads == 2


@pytest.mark.parametrize("compiled", [False, True])
def test_one_environment_whose_rollouts_all_fail_spares_the_others(compiled):
    system = mass().compile() if compiled else mass()
    fleet, sound = (VIMPC(system, environments=3, horizon=5) for _ in range(2))
    fleet.command(STATES), sound.command(STATES)
    before, broken = fleet.plan, STATES + torch.tensor([[0.0], [100.0], [0.0]])
    with pytest.warns(RuntimeWarning, match="diagnostics.failed"):
        commands = fleet.command(broken)
    assert torch.equal(commands[::2], sound.command(STATES)[::2]) and torch.equal(fleet.plan[1, :-1], before[1, 1:])
    assert fleet.diagnostics.failed.tolist() == [False, True, False] and "failed_share=0.3333" in repr(
        fleet.diagnostics
    )
    before = fleet.plan
    with pytest.raises(RolloutsFailed, match="plan is unchanged"):
        fleet.command(STATES + 100)
    assert torch.equal(fleet.plan, before)


def test_saving_settings_and_plans(tmp_path):
    fleet, other = (VIMPC(mass(), policy=GaussianMixture(), environments=3, delay=1, seed=seed) for seed in (5, 0))
    fleet.command(STATES)
    fleet.plan, fleet.horizon, fleet.policy = torch.arange(3.0)[:, None, None].expand(3, 30, 1), 6, GaussianMixture(0.3)
    assert fleet.plan[:, :, 0].tolist() == [[e] * 6 for e in range(3)]
    fleet.save(tmp_path / "fleet.pt")
    other.policy = GaussianMixture(0.3)
    other.load(tmp_path / "fleet.pt")
    assert torch.equal(fleet.command(STATES), other.command(STATES)) and other.seed == 5
    with pytest.raises(ValueError, match="holds 3 environment"):
        VIMPC(mass(), policy=GaussianMixture()).load(tmp_path / "fleet.pt")


def test_bad_input():
    fleet = VIMPC(mass().compile(), environments=3)
    for state in (STATES[0], STATES[:2]):
        with pytest.raises(ValueError, match="first axis for the 3 environments"):
            fleet.command(state)
    with pytest.raises(ValueError, match=r"state\[2\] holds a NaN"):
        fleet.command(STATES * torch.tensor([[1], [1], [math.nan]]))
    with pytest.raises(AttributeError, match="fixed"):
        fleet.environments = 4
    with pytest.raises(ValueError, match="environments must be at least 1"):
        VIMPC(mass(), environments=0)
    with pytest.raises(ValueError, match="environments"):
        run_episode(fleet, 2)
