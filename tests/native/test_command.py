"""The native command, against the controller's own loop in Python."""

import copy
import math
import os
import pickle
import signal
import threading
import time as clock
import warnings

import pytest
import torch

from tsallis_vimpc import (
    CEM,
    MPPI,
    VIMPC,
    AdaptiveMPPI,
    ChiSquared,
    ColouredNoise,
    CVaR,
    Ensemble,
    Gaussian,
    GaussianMixture,
    RolloutsFailed,
    SplineNoise,
    Stein,
    StochasticSearch,
    TorchSystem,
    Tsallis,
    UnscaledTsallis,
)
from tsallis_vimpc.compiler.guards.live import CompileWarning
from tsallis_vimpc.compiler.ir.threads import ThreadingHeuristic
from tsallis_vimpc.native.results import NativeResult

START = torch.tensor([1.0, -0.5, 0.3])
CORRELATED = [[0.5, 0.2, 0.0], [0.2, 0.3, -0.1], [0.0, -0.1, 0.4]]
POLICIES = {
    "gaussian": Gaussian([0.5, 0.0, 1.0], mean=0.1),
    "coloured": Gaussian(0.5, smooth=ColouredNoise()),
    "correlated splines": Gaussian(covariance=CORRELATED, smooth=SplineNoise(4)),
    "adapted": Gaussian(0.7, adapt_covariance=True, floor=0.6),
    "mixture": GaussianMixture(0.5, 3),
    "mixture of one": GaussianMixture(0.5, 1),
    "smooth mixture": GaussianMixture(0.5, smooth=SplineNoise(4)),
    "adapted mixture": GaussianMixture(0.5, 2, adapt_covariance=True, floor=0.6),
    "prior": Gaussian(0.5, prior=torch.distributions.Normal(0.0, 1.0)),
    "stein": Stein(0.5, 5, bandwidth=2.0),
    "other stein": Stein(None, 3, covariance=CORRELATED, kernel="per_step", leader="best", last_step="best"),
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
    twin._native = None
    return twin


def both_agree(mpc, state=START, **options):
    """One command from the same beginning."""
    twin = in_python(mpc)
    ours, theirs = mpc.command(state, **options), twin.command(state, **options)
    assert isinstance(mpc._done, NativeResult) and not isinstance(twin._done, NativeResult)
    found, expected = ((each._progress.belief, each.last, each.updates, each.predict()) for each in (mpc, twin))
    torch.testing.assert_close((ours, found), (theirs, expected), atol=2e-5, rtol=1e-4, equal_nan=True)
    torch.testing.assert_close(mpc._progress.belief.state, twin._progress.belief.state, atol=2e-5, rtol=1e-4)
    assert mpc._progress[1:4] == twin._progress[1:4]
    torch.testing.assert_close(mpc._progress.sent, twin._progress.sent, atol=2e-5, rtol=1e-4)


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


def test_new_numbers_need_no_new_program():
    both_agree(mpc := VIMPC(make(), Tsallis(), Stein(0.3, 4), samples=50, horizon=4, max_change=0.3))
    workspace = mpc._native.workspace
    mpc.weighting, mpc.iterations, mpc.max_change = Tsallis(3.0, 0.4), 3, 0.1
    mpc.policy.std, mpc.policy.step_size, mpc.system.control_min, mpc.system.noise_std = 0.2, 0.5, -0.4, 0.3
    both_agree(mpc)
    assert mpc._native.workspace is workspace and len(mpc.updates) == 3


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


class Momentum(Gaussian):
    """It has a state of its own, and uses the iteration and the costs."""

    def first_state(self):
        return {"velocity": torch.zeros_like(self.first_plan), "gain": self.sigma.new_ones(()), "best": torch.zeros(())}

    def before_sampling(self, belief, iteration):
        return belief.with_state(gain=0.5**iteration * torch.ones(()))

    def fit(self, belief, samples, weights):
        step = self.sampler.average(weights, samples) - belief.means
        velocity = 0.5 * belief.state["velocity"] + belief.state["gain"] * step
        return belief._replace(means=belief.means + velocity).with_state(velocity=velocity)

    def after_fitting(self, belief, samples, costs, weights):
        return belief.with_state(best=costs.min())


def by_rank(costs):
    weights = (20 - costs.argsort().argsort()).clamp(min=0).to(costs)
    return weights / weights.sum()


def smooth_system(gain=0.2, **options):
    options = {"control_min": -1, "control_max": 1, "noise_std": 0.1} | options
    return TorchSystem(lambda x, u: x + gain * u, lambda x, u: x.square().sum(1), 3, 3, **options).compile()


OPTIONS = {
    "own policy": {"policy": Shooting()},
    "own state": {"policy": Momentum(), "iterations": 2, "environments": 2},
    "adaptive": {"weighting": AdaptiveMPPI(0.2)},
    "chi squared": {"weighting": ChiSquared()},
    "unscaled": {"weighting": UnscaledTsallis(1.5, 5.0)},
    "smoothing": {"weighting": CEM(smoothing=0.5)},
    "gradient step": {"weighting": StochasticSearch(MPPI(3.0), 0.5)},
    "own weighting": {"weighting": lambda costs: (-costs).softmax(0)},
    "wrapped": {"weighting": lambda costs: Tsallis(3.0, 0.3)(costs)},
    "ranks": {"weighting": by_rank},
    "tail": {"state_samples": 4, "risk": CVaR(0.4)},
    "likelihood": {"state_samples": 2, "risk": "likelihood"},
    "drive": {"max_change": [0.1, math.inf, 0.3], "delay": 3},
}


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_runs_natively(option):
    mpc = VIMPC(smooth_system(), samples=70, horizon=5, **{"policy": Gaussian()} | OPTIONS[option])
    for time in (None, None, 1.5, 1.5, 2.25, 9, 3):
        both_agree(mpc, START.expand(2, -1) if mpc.environments else START, time=time)


@pytest.mark.parametrize("rollout_noise", ["independent", "shared"])
def test_all_options_together(rollout_noise):
    models = Ensemble([smooth_system(gain, rollout_noise=rollout_noise) for gain in (0.2, 0.3)])
    options = {"state_samples": 4, "risk": "worst", "max_change": 0.4, "delay": 2, "environments": 2, "iterations": 2}
    mpc = VIMPC(models, MPPI(5.0), GaussianMixture(0.3, 2, smooth=SplineNoise(3)), samples=40, horizon=5, **options)
    particles = torch.stack([torch.stack([START, 0.9 * START]), torch.stack([-START, -START + 0.1])])
    proposals = torch.stack([torch.zeros(2, 5, 3), -2 * particles[:, :1].expand(2, 5, 3)], 1)
    for _ in range(4):
        both_agree(mpc, particles, proposals=proposals)


def test_many_commands_in_a_step_outgrow_the_history_without_a_word():
    mpc, native = VIMPC(smooth_system(), samples=32, horizon=4, delay=2, max_change=0.5), 0
    with warnings.catch_warnings(action="error"):
        for tick in range(60):
            expected = in_python(mpc).command(START, time=tick / 10)
            torch.testing.assert_close(mpc.command(START, time=tick / 10), expected, atol=1e-4, rtol=0)
            native += isinstance(mpc._done, NativeResult)
    assert native >= 55 and len(mpc._progress.sent) > 20


def test_what_a_users_weighting_reads_is_followed():
    held = {"number": 1.0, "tensor": torch.ones(())}
    mpc = VIMPC(smooth_system(), lambda costs: (-costs * held["number"] * held["tensor"]).softmax(0), horizon=4)
    for change in (tuple, lambda: held.update(number=5.0), lambda: held["tensor"].fill_(0.1)):
        change()
        both_agree(mpc)


def test_a_weighting_that_keeps_changing_stays_right_in_python():
    held = {"number": 1.0}
    mpc = VIMPC(smooth_system(), lambda costs: (-costs * held["number"]).softmax(0), samples=16, horizon=2)
    with pytest.warns(CompileWarning, match="too often") as caught:
        for held["number"] in range(1, 14):
            mpc.command(START)
            torch.testing.assert_close(mpc.last.weights, (-mpc.last.costs * held["number"]).softmax(0))
    assert len(caught) == 1 and not isinstance(mpc._done, NativeResult)


def logging_weighting():
    def weighting(costs):
        log.append(costs)
        return (-costs).softmax(0)

    weighting.log = log = []
    return weighting


UNTRACEABLE = {
    "Python number": lambda costs: (float(costs.min()) - costs).softmax(0),
    "not supported": lambda costs: torch.special.erfc(costs / 99).softmax(0),
    "PyTorch's generator": lambda costs: (0 * torch.rand_like(costs) - costs).softmax(0),
    "no guard can watch": lambda costs: (0 * clock.time() - costs).softmax(0),
    "stores something": logging_weighting(),
}


@pytest.mark.parametrize("reason", UNTRACEABLE)
def test_what_cannot_be_traced_runs_in_python_and_says_why_once(reason):
    mpc = VIMPC(smooth_system(), UNTRACEABLE[reason], horizon=4, warmup=0)
    twin = in_python(mpc)
    with pytest.warns(CompileWarning, match=f"slower, because .*{reason}") as caught:
        for mpc.system.noise_std in (0.1, 0.2, 0.3):
            assert torch.equal(mpc.command(START), twin.command(START))
    assert len(caught) == 1 and len(getattr(UNTRACEABLE[reason], "log", range(6))) == 6


def test_a_branch_that_often_goes_the_other_way_is_right_and_is_named(system):
    mpc = VIMPC(system, lambda costs: (-costs / 64).softmax(0), Gaussian(1.0), horizon=4)  # some samples fail
    twin = in_python(mpc)
    with pytest.warns(CompileWarning, match=r"the branch at .*weightings.py:\d+") as caught:
        for _ in range(15):
            assert torch.equal(mpc.command(START), twin.command(START))
    assert len(caught) == 1


def test_the_samples_of_a_command_are_not_changed_by_later_settings():
    mpc = VIMPC(smooth_system(), policy=Gaussian(torch.full((3,), 0.5)), horizon=4)
    twin = in_python(mpc)
    mpc.command(START), twin.command(START)
    mpc.system.control_max[:], mpc.policy.std[:] = 0.1, 0.01
    assert mpc.plan is not None
    torch.testing.assert_close(mpc.last.controls, twin.last.controls)


def test_the_program_refuses_a_buffer_that_is_too_small():
    mpc = VIMPC(smooth_system(), horizon=4)
    mpc.command(START)
    workspace = mpc._native.workspace
    for owner, name in ((workspace.models[0], "scratch"), (workspace.arguments, "local")):
        setattr(owner, name, torch.zeros(3))
        with pytest.raises(RuntimeError, match="too small a buffer"):
            mpc.command(START)


@pytest.mark.parametrize("native", [True, False])
def test_ctrl_c_stops_a_command_of_minutes_and_leaves_the_controller_as_it_was(native):
    def slow(x, u):
        for _ in range(100):
            x = (x + u).sin()
        return x

    system = TorchSystem(slow, lambda x, u: x[:, 0], 1, 1).compile()
    mpc = VIMPC(system, policy=Gaussian(), samples=4096, horizon=500)
    mpc._native = mpc._native if native else None
    mpc.command([0.0])
    before, mpc.iterations = mpc._done, 5000
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        mpc.command([0.0])
    assert mpc._done is before
    mpc.iterations = 1
    assert mpc.command([0.0]).isfinite().all() and isinstance(mpc._done, NativeResult) == native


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
    monkeypatch.setattr(ThreadingHeuristic, "ready", lambda self: True)
    monkeypatch.setattr(ThreadingHeuristic, "note", lambda self, pace: None)
    threads(2)
    mpc = VIMPC(system, samples=1024, horizon=12)
    expected = mpc.command(START).tolist()
    mpc.reset()
    assert mpc._native.workspace.threads == 2
    with warnings.catch_warnings(action="ignore"):
        if (child := os.fork()) == 0:
            os._exit(mpc.command(START).tolist() != expected)
    assert os.waitpid(child, 0)[1] == 0
