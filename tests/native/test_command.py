"""The native command, against the controller's own loop in Python."""

import copy
import math
import os
import pickle
import warnings

import pytest
import torch

from tsallis_vimpc import (
    CEM,
    MPPI,
    VIMPC,
    AdaptiveMPPI,
    ColouredNoise,
    Gaussian,
    GaussianMixture,
    RolloutsFailed,
    SplineNoise,
    Stein,
    TorchSystem,
    Tsallis,
)  # fmt: skip
from tsallis_vimpc.compiler.ir.kernel import Patience
from tsallis_vimpc.native.shortcut import Recorded

START = torch.tensor([1.0, -0.5, 0.3])
CORRELATED = [[0.5, 0.2, 0.0], [0.2, 0.3, -0.1], [0.0, -0.1, 0.4]]
POLICIES = {
    "gaussian": Gaussian([0.5, 0.0, 1.0], mean=0.1),
    "coloured": Gaussian(0.5, smooth=ColouredNoise()),
    "correlated splines": Gaussian(covariance=CORRELATED, smooth=SplineNoise(4)),
    "adapted": Gaussian(0.7, adapt_covariance=True, floor=0.6),
    "mixture": GaussianMixture(0.5, 3),
    "smooth mixture": GaussianMixture(0.5, smooth=SplineNoise(4)),
    "stein": Stein(0.5, 5, bandwidth=2.0),
}


def cost(x, u, t):
    """It has ties, and fails for some samples."""
    return torch.where(u[:, 0] > 0.8, math.nan, ((x - 0.01 * t[:, None]).square().sum(1) * 64).round())


def make(**options):
    options = {"control_min": -1, "control_max": [1, 1, 0.4], "noise_std": 0.1, "time_varying": True} | options
    return TorchSystem(lambda x, u, t: x + 0.2 * u, cost, 3, 3, **options).compile()


@pytest.fixture(scope="module")
def system():
    return make()


def in_python(mpc):
    twin = copy.copy(mpc)
    twin._shortcut = None
    return twin


def both_agree(mpc, state=START, **options):
    """One command from the same beginning."""
    twin = in_python(mpc)
    ours, theirs = mpc.command(state, **options), twin.command(state, **options)
    assert isinstance(mpc._done, Recorded) and not isinstance(twin._done, Recorded)
    found, expected = ((each._progress.belief, each.last, each.updates, each.predict()) for each in (mpc, twin))
    torch.testing.assert_close((ours, found), (theirs, expected), atol=2e-5, rtol=1e-4, equal_nan=True)
    assert mpc._progress[1:] == twin._progress[1:]


@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy(policy):
    smooth = TorchSystem(lambda x, u: x + 0.2 * u, lambda x, u: x.square().sum(1), 3, 3, None, -1, 1, 0.1).compile()
    mpc = VIMPC(smooth, Tsallis(2.0, 0.3), POLICIES[policy], samples=100, horizon=7, seed=2**64 - 1)
    for time in (None, None, 1.5, 4, 40):
        both_agree(mpc, time=time)
    mpc.weighting = MPPI(5.0)
    both_agree(mpc)


@pytest.mark.parametrize("samples", [1, 17, 64, 200])
@pytest.mark.parametrize(
    "weighting",
    [Tsallis(), Tsallis(1.3, 1.0), Tsallis(4.0, gamma=0.2), CEM(0.01), CEM(1.0), MPPI(), MPPI(temperature=30.0)],
    ids=repr,
)
def test_every_weighting_with_ties_and_failures(system, weighting, samples):
    mpc = VIMPC(
        system,
        weighting,
        Gaussian(0.3 if samples == 1 else 0.5, -0.2),
        samples=samples,
        horizon=2,
        iterations=2,
        warmup=3,
    )
    both_agree(mpc)
    assert samples < 200 or (mpc.updates[0].failed_share > 0 and len(mpc.updates[0].costs.unique()) < 190)
    both_agree(mpc, START.tolist())


def test_coloured_noise_over_a_long_horizon(system):
    both_agree(VIMPC(system, MPPI(1.0), Gaussian(0.1, smooth=ColouredNoise()), samples=70, horizon=53))


def test_a_new_weighting_or_number_of_updates_needs_no_new_job(system):
    both_agree(mpc := VIMPC(system, samples=50, horizon=4))
    job, mpc.weighting, mpc.iterations = mpc._shortcut._job, MPPI(2.0), 3
    both_agree(mpc)
    assert mpc._shortcut._job is job and len(mpc.updates) == 3


def test_float64():
    both_agree(VIMPC(make(dtype=torch.float64), samples=50, horizon=4, iterations=2), START.double())


CHANGES = {
    "a weighting's setting": lambda mpc: setattr(mpc.weighting, "r", 5.0),
    "a policy's setting": lambda mpc: setattr(mpc.policy, "step_size", 0.3),
    "the spread": lambda mpc: setattr(mpc.policy, "std", 0.2),
    "the bounds": lambda mpc: setattr(mpc.system, "control_min", -0.1),
    "the bounds in place": lambda mpc: mpc.system.control_max.fill_(0.05),
    "the noise": lambda mpc: setattr(mpc.system, "noise_std", 0.0),
    "the noise in place": lambda mpc: mpc.system.noise_std.mul_(3),
    "the samples": lambda mpc: setattr(mpc, "samples", 80),
    "the plan": lambda mpc: setattr(mpc, "plan", torch.full((4, 3), 0.2)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_commands_is_seen(change):
    mpc = VIMPC(make(), MPPI(5.0) if "weighting" not in change else Tsallis(), Stein(0.3, 4), samples=64, horizon=4)
    mpc.command(START)
    CHANGES[change](mpc)
    both_agree(mpc)


class Shooting(Gaussian):
    def fit(self, belief, samples, weights):
        return belief._replace(means=samples[weights.argmax()][None])


@pytest.mark.parametrize(
    "options",
    [
        {"policy": Shooting()},
        {"policy": Gaussian(prior=torch.distributions.Normal(0.0, 1.0))},
        {"policy": GaussianMixture(adapt_covariance=True)},
        {"weighting": AdaptiveMPPI()},
        {"weighting": CEM(smoothing=0.5)},
        {"weighting": lambda costs: (-costs).softmax(0)},
        {"state_samples": 2},
        {"max_change": 0.1},
    ],
)
def test_what_the_loop_does_not_know_runs_in_python(system, options):
    mpc = VIMPC(system, horizon=4, **options)
    twin = in_python(mpc)
    assert torch.equal(mpc.command(START), twin.command(START)) and not isinstance(mpc._done, Recorded)


def test_a_failure_or_a_bad_state_leaves_the_controller_as_it_was():
    mpc = VIMPC(make(), horizon=4)
    mpc.command(START)
    twin = copy.copy(mpc)
    with pytest.raises(ValueError, match="NaN or an infinity"):
        mpc.command(START / 0)
    mpc.system.control_min = [0.96, -1, -1]
    with pytest.raises(RolloutsFailed, match="plan is unchanged"):
        mpc.command(START)
    assert mpc._progress is twin._progress and mpc.last.controls[..., 0].min() < 0.8


def test_what_a_command_hands_out_never_changes(system):
    mpc = VIMPC(system, horizon=4)
    held = (mpc.command(START), *mpc.last, *mpc.diagnostics)
    kept = copy.deepcopy(held)
    mpc.command(-START), mpc.command(START)
    torch.testing.assert_close(held, kept, rtol=0, atol=0, equal_nan=True)


def test_a_copy_goes_on_by_itself():
    from tsallis_vimpc.systems.classic import Pendulum

    mpc = VIMPC(Pendulum().compile(), policy=Stein())
    mpc.command([3.0, 0.0])
    copies = [copy.deepcopy(mpc), pickle.loads(pickle.dumps(mpc))]
    expected = mpc.last.controls, mpc.command([2.0, 1.0])
    for other in copies:
        torch.testing.assert_close((other.last.controls, other.command([2.0, 1.0])), expected, rtol=0, atol=0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_needs_no_helpers(system, threads, monkeypatch):
    monkeypatch.setattr(Patience, "ready", lambda self: True)
    monkeypatch.setattr(Patience, "note", lambda self, pace: None)
    threads(2)
    mpc = VIMPC(system, samples=1024, horizon=12)
    expected = mpc.command(START).tolist()
    mpc.reset()
    assert mpc._shortcut._job.threads == 2
    with warnings.catch_warnings(action="ignore"):
        if (child := os.fork()) == 0:
            os._exit(mpc.command(START).tolist() != expected)
    assert os.waitpid(child, 0)[1] == 0
