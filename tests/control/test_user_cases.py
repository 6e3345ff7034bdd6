"""What breaks for users of sampling MPC, for every weighting and policy, on the eager and the fused path."""

import copy
import math
import pickle
from itertools import cycle, islice, product

import numpy as np
import pytest
import torch

import tsallis_vimpc as tv
from tsallis_vimpc import CEM, MPPI, VIMPC, Gaussian, GaussianMixture, RolloutsFailed, Stein, TorchSystem, Tsallis
from tsallis_vimpc.systems import PlanarNavigation, Quadcopter

WEIGHTINGS = {
    "tsallis": Tsallis(2.0, 0.3),
    "mppi": MPPI(20.0),
    "cem": CEM(0.3),
    "gamma": Tsallis(3.0, gamma=0.6),
    "smoothed": CEM(0.3, smoothing=0.3),
    "unscaled": tv.UnscaledTsallis(0.9, 40.0),
    "adaptive": tv.AdaptiveMPPI(0.3),
    "search": tv.StochasticSearch(Tsallis(2.0, 0.3), 0.7),
}
POLICIES = {
    "gaussian": Gaussian,
    "mixture": GaussianMixture,
    "stein": Stein,
    "adapted": lambda *a, **k: Gaussian(*a, adapt_covariance=True, **k),
    "adapted routes": lambda *a, **k: GaussianMixture(*a, draw="trajectory", adapt_covariance=True, **k),
}
weightings = pytest.mark.parametrize("weighting", WEIGHTINGS.values(), ids=WEIGHTINGS)
policies = pytest.mark.parametrize("policy", POLICIES.values(), ids=POLICIES)


def pairings(weightings):
    """Every weighting with every policy on the eager path. On the fused one, where each pairing is a compilation, every
    weighting and every policy occurs at least once."""
    count = max(len(weightings), len(POLICIES))
    fused = list(islice(zip(cycle(weightings), cycle(POLICIES)), count))
    cases = [("eager", *pair) for pair in product(weightings, POLICIES)] + [("fused", *pair) for pair in fused]
    values = [pytest.param(path, WEIGHTINGS[w], POLICIES[p], id=f"{path}-{w}-{p}") for path, w, p in cases]
    return pytest.mark.parametrize(("make", "weighting", "policy"), values, indirect=["make"])


@pytest.fixture(params=["eager", "fused"])
def make(request):
    """Builds a system on each path. By default it is a point that moves by its two controls, towards `goal`."""

    def build(cost=None, dynamics=lambda x, u: x + 0.1 * u, goal=(1.0, -1.0), **options):
        goal = torch.as_tensor(goal)
        system = TorchSystem(dynamics, cost or (lambda x, u: (x - goal).square().sum(1)), 2, 2, **options)
        return system.compile() if request.param == "fused" else system

    return build


def commands(mpc, count=3):
    return torch.stack([mpc.command([0.1 * k, 0.0]) for k in range(count)])


@weightings
def test_failed_samples_get_no_weight_and_leave_the_others_alone(weighting):
    weights = weighting(torch.tensor([1, math.nan, 2, math.inf, -math.inf, 1.2, 4]))
    assert weights[[1, 3, 4]].tolist() == [0, 0, 0]
    torch.testing.assert_close(weights[[0, 2, 5, 6]], weighting(torch.tensor([1, 2, 1.2, 4])))


@weightings
@pytest.mark.parametrize("costs", [[7.0] * 5, [0.0], [3e38] * 3])
def test_equal_costs_give_uniform_weights(weighting, costs):
    torch.testing.assert_close(weighting(torch.tensor(costs)), torch.full((len(costs),), 1 / len(costs)))


@pytest.mark.parametrize("r", [1.0001, 1e6])
@pytest.mark.parametrize("costs", [[3.0, 1.0, 2.0, 9.0], [-3e38, 3e38, 0.0, 1.0], [1e-44, 0.0, 3e-44, 4e-44]])
def test_extreme_shapes_and_costs(r, costs):
    for weighting in (Tsallis(r, 0.5), Tsallis(r, gamma=1e-9), MPPI(r), tv.UnscaledTsallis(r, 50.0)):
        weights = weighting(torch.tensor(costs))
        assert weights.min() >= 0 and weights.sum() == pytest.approx(1) and weights[np.argmin(costs)] == weights.max()


@policies
@pytest.mark.parametrize("weighting", [Tsallis(), lambda costs: (-costs).softmax(0)])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_command_in_which_every_rollout_fails_changes_nothing(make, policy, weighting, bad):
    extra = torch.zeros(())
    system = make(lambda x, u: x.square().sum(1) + extra)
    mpc, twin = (VIMPC(system, weighting, policy(1.0), samples=32, horizon=4, iterations=2) for _ in range(2))
    assert torch.equal(commands(mpc), commands(twin))
    extra.fill_(bad)
    with pytest.raises(RolloutsFailed, match="Every cost is NaN or infinite"):
        mpc.command([0.0, 0.0])
    extra.zero_()
    assert torch.equal(mpc.plans, twin.plans) and torch.equal(commands(mpc), commands(twin))


@policies
def test_an_error_in_a_later_iteration_changes_nothing(make, policy):
    calls = []

    def weighting(costs):
        calls.append(costs)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return CEM()(costs)

    mpc, twin = (VIMPC(make(), w, policy(1.0), samples=32, horizon=4, iterations=4) for w in (weighting, CEM()))
    with pytest.raises(KeyboardInterrupt):
        mpc.command([0.0, 0.0])
    torch.testing.assert_close(commands(mpc, 1), commands(twin, 1))


def test_failed_rollouts_are_counted_and_a_broken_state_fails_its_rollout(make):
    system = make(lambda x, u: u[:, 1] ** 2, dynamics=lambda x, u: x + u.sqrt())
    mpc = VIMPC(system, policy=Gaussian(), samples=4000, horizon=1)
    assert (mpc.command([0.0, 0.0]) > 0).all()
    assert mpc.diagnostics.failed_share == pytest.approx(0.75, abs=0.03)
    assert 0 <= mpc.diagnostics.best_cost < 1e-3 and 50 < mpc.diagnostics.effective_samples < 110


@pytest.mark.parametrize(("weighting", "policy"), [(Tsallis(), Gaussian), (MPPI(), GaussianMixture), (CEM(), Stein)])
def test_a_flat_cost_drifts_to_neither_bound(make, weighting, policy):
    """Equal costs give every weighting the same weights, so one weighting for each policy is enough."""
    system, last = make(lambda x, u: x[:, 0] * 0, control_min=-1, control_max=1), []
    for seed in range(16):
        mpc = VIMPC(system, weighting, policy(0.7), samples=64, horizon=1, iterations=50, seed=seed)
        last += [commands(mpc, 4)[-1], *mpc.plans[:, 0]]
    assert torch.stack(last).mean().abs() < 0.25


@policies
@pytest.mark.parametrize(("samples", "weighting"), [*product([64, 1], [Tsallis(2.0, 0.001), CEM(0.001)]), (1, MPPI())])
def test_the_smallest_elite_is_the_best_sample(make, policy, samples, weighting):
    mpc = VIMPC(make(), weighting, policy(1.0), samples=samples, horizon=4)
    assert commands(mpc, 6).isfinite().all() and mpc.plans.isfinite().all()
    assert mpc.last.weights[mpc.last.costs.argmin()] == 1


@pairings(WEIGHTINGS)
def test_a_control_with_no_spread_stays_at_its_mean(make, weighting, policy):
    mpc = VIMPC(make(), weighting, policy([1.0, 0.0], mean=[0.0, 0.3]), samples=48, horizon=4)
    assert commands(mpc, 5).isfinite().all() and mpc.plans.isfinite().all()
    assert (mpc.plans[..., 1] == torch.tensor(0.3)).all() and (mpc.last.controls[..., 1] == torch.tensor(0.3)).all()


@pairings(["tsallis", "mppi", "cem"])
@pytest.mark.parametrize("std", [None, [0.2, 500.0]])
def test_controls_of_very_different_scales(make, weighting, policy, std):
    best, unit = torch.tensor([0.5, 3000.0]), torch.tensor([1.0, 2500.0])
    system = make(lambda x, u: ((u - best) / unit).square().sum(1), control_min=[-1, 0], control_max=[1, 5000])
    mpc = VIMPC(system, weighting, policy(std, mean=[0.0, 1000.0]), samples=512, horizon=1, warmup=30)
    assert ((mpc.command([0.0, 0.0]) - best) / unit).abs().max() < (0.3 if policy is Stein else 0.15)


@policies
@pytest.mark.parametrize("given", ["system", "policy", "plan"])
def test_reset_returns_to_the_first_plan_and_the_same_commands(make, policy, given):
    hover = torch.tensor([0.0, 9.81]).expand(4, 2)
    system = make(resting_control=hover[0] if given == "system" else 0.0, noise_std=0.1)
    mpc = VIMPC(system, CEM(), policy(1.0, mean={"policy": hover[0], "plan": hover}.get(given)), horizon=4, warmup=3)
    assert torch.equal(mpc.plan, hover)
    first = commands(mpc)
    mpc.reset()
    assert torch.equal(mpc.plan, hover) and mpc.diagnostics is None and torch.equal(commands(mpc), first)
    mpc.reset(seed=1)
    assert not torch.equal(commands(mpc), first)


@policies
def test_each_iteration_starts_from_the_last(make, policy):
    four, one = (VIMPC(make(), Tsallis(), policy(1.0), horizon=4, iterations=k) for k in (4, 1))
    four.command([0.0, 0.0])
    for _ in range(4):
        one.command([0.0, 0.0], time=0)
    assert torch.equal(four.plans, one.plans) and len(four.updates) == 4
    assert four.updates[3].costs.mean() < four.updates[0].costs.mean()


@policies
@pytest.mark.parametrize("smooth", [None, tv.ColouredNoise(2.0), tv.SplineNoise(3)])
@pytest.mark.parametrize("weighting", [CEM(0.1, smoothing=0.5), tv.StochasticSearch(MPPI(), 5.0)])
def test_every_control_lies_within_the_bounds(make, policy, smooth, weighting):
    low, high = torch.tensor([0.2, -0.3]), torch.tensor([0.9, 0.1])
    system = make(dynamics=lambda x, u: x + 0 * ((u - low) * (high - u)).sqrt() + u, control_min=low, control_max=high)
    system.noise_std.fill_(0.5)
    mpc = VIMPC(system, weighting, policy(2.0, smooth=smooth), samples=40, horizon=6)
    for _ in range(4):
        control = mpc.command([0.0, 0.0])
        assert torch.equal(control, mpc.plan[0]) and mpc.diagnostics.failed_share == 0
        assert all(((values >= low) & (values <= high)).all() for values in (mpc.plans, mpc.last.controls))


@pytest.mark.parametrize("policy", [POLICIES["adapted"], POLICIES["adapted routes"]])
def test_an_adapted_spread_recovers_when_the_goal_jumps(make, policy):
    goal = torch.tensor([1.0, -1.0])
    mpc = VIMPC(make(lambda x, u: (u - goal).square().sum(1)), CEM(), policy(1.0), horizon=1)
    for target in ([1.0, -1.0], [-3.0, 2.0]):
        goal[:] = torch.tensor(target)
        assert ([mpc.command([0.0, 0.0], time=0) for _ in range(40)][-1] - goal).abs().max() < 0.2


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize(
    ("task", "start"),
    [(PlanarNavigation, [-7.25, -6, 10, 0]), (Quadcopter, [0, 0, 0.4, 1, 0, 0, 0, 0, 0, -10, 0, 0, 0])],
)
def test_a_crashed_rollout_earns_nothing_from_moving(task, start, fused):
    system = task().compile() if fused else task()
    controls = system.resting_control.repeat(2, 50, 1)
    controls[1, 3:] += 5
    paths, costs = system.rollout_states(start, controls), system.rollout_costs(start, controls)
    assert not system.crashed(paths[0, 2]) and system.crashed(paths[0, 3])
    assert (paths[:, 3:] == paths[0, 3]).all() and costs[1] >= costs[0]


def test_a_cost_may_have_a_trailing_axis(make):
    column = make(lambda x, u: x.sum(1, keepdim=True), terminal_cost=lambda x: x[:, :1])
    assert column.rollout_costs([1.0, 2.0], torch.zeros(3, 4, 2)).tolist() == [13] * 3


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"cost": lambda x, u: x}, r"running_cost must return shape \(\d+,\), got \(\d+, 2\)"),
        ({"cost": lambda x, u: x.sum()}, r"running_cost must return shape \(\d+,\), got \(\)"),
        ({"cost": lambda x, u: 1.0}, r"running_cost must return a tensor of shape \(\d+,\), got float"),
        ({"terminal_cost": lambda x: x}, r"terminal_cost must return shape \(\d+,\), got \(\d+, 2\)"),
        ({"dynamics": lambda x, u: x[:, :1]}, r"dynamics must return shape \(\d+, 2\), got \(\d+, 1\)"),
    ],
)
def test_a_result_of_the_wrong_shape_is_named(make, functions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        VIMPC(make(**functions)).command([0.0, 0.0])


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ([0.0], r"state must have shape \(2,\).*got \(1,\)"),
        (torch.zeros(0, 2), "state must have shape"),
        (np.zeros((1, 1, 2)), "state must have shape"),
        ([0.0, math.nan], r"state holds a NaN or an infinity at index \[1\]"),
        (np.array([1e300, 0]), r"infinity at index \[0\]"),
        ("up", "state must be a tensor"),
        (None, "state must be a tensor"),
        (({"a": 1}, {}), "state must be a tensor"),
    ],
)
def test_a_bad_state_is_refused_before_any_rollout(make, monkeypatch, state, message):
    mpc = VIMPC(make())
    monkeypatch.setattr(mpc.system, "total_costs", None)
    with pytest.raises((TypeError, ValueError), match=message):
        mpc.command(state)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: VIMPC(s, samples=10**10), "limit is 536,870,912"),
        (lambda s: VIMPC(s, horizon=10**10), "limit is"),
        (lambda s: VIMPC(s, state_samples=10**10), "limit is"),
        (lambda s: VIMPC(s, horizon=-3), "horizon must be at least 1"),
        (lambda s: VIMPC(s, samples=2.5), "samples must be a whole number"),
        (lambda s: VIMPC(s, seed=-1), "seed must be from 0"),
        (lambda s: VIMPC(s, risk="wrost"), "Did you mean 'worst'"),
        (lambda s: VIMPC(s, Tsallis), "weighting must be like"),
        (lambda s: VIMPC(s, Gaussian(1.0)), "weighting must be like"),
        (lambda s: VIMPC(s, CEM(), Gaussian), "policy must be like"),
        (lambda s: VIMPC(s, CEM(), Gaussian([1, 2, 3])), r"std must be a number or one per control \(2\)"),
        (lambda s: VIMPC(s, CEM(), Gaussian(math.inf)), "std must be finite"),
        (lambda s: VIMPC(s, CEM(), Gaussian(mean=math.nan)), "mean holds a NaN"),
        (lambda s: VIMPC(s, CEM(), Gaussian(covariance=[[1, 2], [2, 1]])), "positive definite"),
        (lambda s: VIMPC(s, lambda costs: costs).command([0, 0]), "sum to 1"),
        (lambda s: VIMPC(s, state_samples=4).command(torch.zeros(3, 2)), "not a multiple"),
        (lambda s: VIMPC(s).predict(), "call command"),
        (lambda s: setattr(VIMPC(s), "horizon", 0), "horizon must be at least 1"),
        (lambda s: setattr(VIMPC(s), "samples", 10**10), "limit is"),
        (lambda s: setattr(VIMPC(s), "iterations", 0), "iterations must be at least 1"),
        (lambda s: setattr(VIMPC(s), "plan", torch.zeros(3, 2)), "each of the 30 steps"),
        (lambda s: Tsallis(1.0), r"r must lie in \(1, inf\)"),
        (lambda s: Tsallis(2.0, 10), r"elite_fraction must lie in \(0, 1\]"),
        (lambda s: Tsallis(2.0, 0.1, gamma=0.5), "not both"),
        (lambda s: MPPI(math.nan), "inverse_temperature must lie in"),
        (lambda s: Stein(-1.0), "std must be finite and not negative"),
        (lambda s: GaussianMixture(1.0, 0), "components must be from 1"),
        (lambda s: TorchSystem(*s.functions[:2], 2, 2, control_min=1, control_max=0), "No control lies between"),
        (lambda s: TorchSystem(*s.functions[:2], 2, 2, noise_std=-1), "noise_std must be finite"),
        (lambda s: TorchSystem(None, s.functions[1], 2, 2), "dynamics must be a function"),
        (lambda s: tv.run_episode(VIMPC(s), steps=0), "steps must be from 1"),
    ],
)
def test_bad_settings_are_named(make, build, message):
    system = make()
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        build(system)


@policies
def test_the_callers_tensors_and_the_global_state_are_left_alone(make, policy):
    def globals_now():
        flags = torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(), np.geterr()
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), flags

    before = globals_now()
    mine = state, std, mean, low = [torch.tensor(v) for v in ([1.0, 2.0], [1.0, 1.0], [[0.1, 0.2]] * 4, [-2.0, -2.0])]
    copies = copy.deepcopy(mine)
    system = make(lambda x, u: x.mul_(u.add_(1)).sum(1), lambda x, u: x.add_(u.mul_(0.1)), control_min=low)
    pure = make(lambda x, u: (x * (u + 1)).sum(1), control_min=low)
    mpc, twin = (VIMPC(s, Tsallis(), policy(std, mean=mean), horizon=4) for s in (system, pure))
    for _ in range(2):
        control = mpc.command(state)
        torch.testing.assert_close(control, twin.command(state))
        for handed_out in (control, mpc.plan, mpc.plans, mpc.predict(), mpc.last.controls, mpc.last.weights):
            handed_out.fill_(math.nan)
    tv.run_episode(mpc, 2, initial_state=state)
    assert all(map(torch.equal, mine, copies)) and globals_now() == before


@policies
def test_settings_are_copied_so_later_edits_by_the_caller_do_not_reach_them(make, policy):
    std, mean = torch.ones(2), torch.zeros(4, 2)
    mpc, twin = (VIMPC(make(), CEM(), policy(s, mean=m), horizon=4) for s, m in ((std, mean), (1.0, 0.0)))
    std += 5
    mean += 5
    mpc.horizon = twin.horizon = 5
    mpc.reset()
    twin.reset()
    assert torch.equal(commands(mpc), commands(twin))


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda mpc: pickle.loads(pickle.dumps(mpc))])
def test_a_copy_goes_on_alike_and_apart(fused, duplicate):
    system = PlanarNavigation().compile() if fused else PlanarNavigation()
    mpc = VIMPC(system, samples=32, horizon=5)
    mpc.command(system.initial_state)
    twin = duplicate(mpc)
    expected = mpc.command(system.initial_state)
    system.goal.neg_()
    assert torch.equal(twin.command(system.initial_state), expected)
