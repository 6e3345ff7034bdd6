"""A changed setting takes effect with the constructor's checks, or is refused."""

import copy
import pickle
import threading
import warnings

import numpy as np
import pytest
import torch

from tsallis_vimpc import (
    CEM,
    MPPI,
    VIMPC,
    ColouredNoise,
    Ensemble,
    Gaussian,
    GaussianMixture,
    SplineNoise,
    TorchSystem,
    Tsallis,
    run_episode,
)

START = [-3.0, -3.0]
paths = pytest.mark.parametrize("path", [lambda system: system, TorchSystem.compile], ids=["eager", "compiled"])


def move(x, u):
    return x + 0.1 * u


def distance(x, u):
    return x.square().sum(1)


def point(**options):
    return TorchSystem(move, distance, 2, 2, **{"control_min": -2, "control_max": 2} | options)


def commands(mpc, count=3):
    return torch.stack([mpc.command(START) for _ in range(count)])


@paths
@pytest.mark.parametrize("through", [lambda t: t, lambda t: t.data, torch.Tensor.numpy], ids=["self", "data", "numpy"])
def test_a_bound_edited_in_place_holds_after_pickling(path, through):
    mpc = pickle.loads(pickle.dumps(VIMPC(path(point()), horizon=5)))
    limit = through(mpc.system.control_max)
    for value in (0.1, 0.05):
        limit[1] = value
        assert commands(mpc)[:, 1].max() <= value and mpc.last.controls[..., 1].max() == value


def test_an_edit_is_followed_after_the_tensor_has_moved_to_shared_memory():
    mpc = VIMPC(point(), policy=Gaussian(torch.ones(2)), horizon=5)
    commands(mpc)
    mpc.policy.std.share_memory_()
    mpc.policy.sigma.share_memory_()
    commands(mpc)
    mpc.policy.std[0] = 0.0
    mpc.command(START)
    assert mpc.last.controls[..., 0].std(0).max() < 1e-6


def test_a_tightened_bound_holds_under_a_rate_limit():
    mpc = VIMPC(point(), horizon=5, max_change=0.3)
    assert commands(mpc, 10)[-1].min() > 0.7
    mpc.system.control_max = 0.1
    assert commands(mpc).max() <= 0.1


@paths
@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_arrays_edited_in_place_take_effect(path, kind):
    system, policy = path(point()), Gaussian(kind([1.0, 1.0]))
    mpc, bystander = (VIMPC(system, policy=policy, horizon=5) for _ in range(2))
    mpc.policy.std[0] = 0.01
    assert torch.equal(commands(mpc), commands(VIMPC(system, policy=Gaussian([0.01, 1.0]), horizon=5)))
    assert bystander.policy.std[0] == policy.std[0] == 1
    mpc = VIMPC(system, horizon=5, max_change=kind([1.0, 1.0]))
    mpc.max_change[0] = 0.01
    assert torch.equal(commands(mpc), commands(VIMPC(system, horizon=5, max_change=[0.01, 1.0])))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda mpc: mpc.system.control_max.fill_(-5), "No control lies between"),
        (lambda mpc: mpc.system.noise_std.fill_(float("nan")), "noise_std holds a NaN"),
        (lambda mpc: mpc.policy.std.__setitem__(0, -1), "std must be finite and not negative"),
        (lambda mpc: mpc.policy.std.append(1.0), "one per control"),
        (lambda mpc: mpc.policy.sigma.mul_(2), "set std or covariance"),
        (lambda mpc: mpc.max_change.fill(0), "max_change must be above 0"),
    ],
)
def test_a_bad_edit_in_place_is_refused_and_undone(edit, message):
    mpc, twin = (VIMPC(point(), policy=Gaussian([1.0, 1.0]), horizon=5, max_change=np.ones(2)) for _ in range(2))
    edit(mpc)
    with pytest.raises((ValueError, AttributeError), match=f"is undone.*{message}"):
        mpc.command(START)
    assert torch.equal(commands(mpc), commands(twin))


@paths
def test_a_running_controller_follows_its_policy_and_its_weighting(path):
    system = path(point())
    mpc = VIMPC(system, Tsallis(2.0, 0.5), GaussianMixture(0.5, 2, smooth=ColouredNoise(4)), horizon=20)
    commands(mpc)
    plan = mpc.plan
    mpc.policy.components = 8
    assert len(mpc.plans) == 8 and torch.allclose(mpc.plan, plan, atol=1e-6)
    mpc.policy.components = 1
    for exponent, low, high in ((4, 0.8, 1), (0, -0.15, 0.15)):
        mpc.policy.smooth.exponent = exponent
        mpc.command(START)
        assert low < torch.corrcoef(mpc.last.controls[:, -2:, 0].T)[0, 1] < high
    mpc.weighting.gamma = 0.01
    mpc.command(START)
    scaled = (mpc.last.costs - mpc.last.costs.min()) / (mpc.last.costs.max() - mpc.last.costs.min())
    assert torch.equal(mpc.last.weights > 0, scaled < 0.01) and mpc.weighting.elite_fraction is None


@pytest.mark.parametrize(("name", "value"), [("r", 0.5), ("elite_fraction", 10)])
def test_a_weighting_refuses_what_its_constructor_does(name, value):
    weighting = Tsallis()
    with pytest.raises(ValueError, match=f"{name} must lie in"):
        setattr(weighting, name, value)
    assert repr(weighting) == repr(Tsallis())


def test_the_thresholds_can_be_swapped_in_either_order():
    first, second = Tsallis(), Tsallis()
    first.gamma, first.elite_fraction = 0.3, None
    second.elite_fraction, second.gamma = None, 0.3
    assert repr(first) == repr(second) == repr(Tsallis(gamma=0.3))


def test_a_gamma_in_the_units_of_the_cost_earns_a_warning():
    with pytest.warns(UserWarning, match=r"scaled to \[0, 1\].*keeps every sample"):
        Tsallis(gamma=110)
    with pytest.warns(UserWarning, match="keeps every sample"):
        Tsallis().gamma = 110
    with warnings.catch_warnings(action="error"):
        Tsallis(gamma=1.0), Tsallis(1 + 1e-9, gamma=0.2 / 1e-9)


@paths
def test_a_cost_sees_the_whole_steps_that_the_docs_promise(path):
    system = path(TorchSystem(lambda x, u, t: x, lambda x, u, t: t.to(x.dtype), 1, 1, time_varying=True))
    mpc = VIMPC(system, horizon=2, samples=4)
    mpc.command([0.0], time=10.9)
    assert mpc.last.costs.tolist() == [10 + 11] * 4 and "10, 11, ... at a `time` of 10.9" in VIMPC.command.__doc__


@pytest.mark.parametrize(
    "build",
    [
        lambda: VIMPC(point(), iterations=10**7),
        lambda: VIMPC(point(), warmup=10**7, samples=1),
        lambda: setattr(VIMPC(point()), "iterations", 10**7),
        lambda: VIMPC(point(), policy=Gaussian(smooth=ColouredNoise()), horizon=20_000),
        lambda: VIMPC(point(), policy=Gaussian(smooth=SplineNoise(4096)), horizon=10**6, samples=1),
    ],
)
def test_what_would_not_fit_in_memory_is_refused_at_once(build):
    with pytest.raises(ValueError, match="the limit is"):
        build()


def test_an_ensemble_and_its_members_keep_the_same_settings():
    members = [point(), point()]
    mpc = VIMPC(Ensemble(members), horizon=5)
    mpc.system.control_max[0] = 0.5
    mpc.system.initial_state = START
    assert run_episode(mpc, 3).states[0].tolist() == START and members[1].control_max.tolist() == [0.5, 2]
    members[0].control_max = 0.1
    with pytest.raises(ValueError, match="must have the same bounds"):
        mpc.command(START)
    members[1].control_max = 0.1
    assert commands(mpc).max() <= 0.1


def test_a_reset_takes_the_defaults_from_the_system_as_it_is_now():
    mpc = VIMPC(point(), horizon=5)
    mpc.system.resting_control, mpc.system.control_max = 0.5, 1.0
    mpc.reset()
    assert torch.equal(commands(mpc), commands(VIMPC(point(resting_control=0.5, control_max=1.0), horizon=5)))


def test_subclasses_keep_attributes_of_their_own_and_our_classes_warn():
    class Annealed(MPPI):
        def __init__(self):
            super().__init__(1.0)
            self.temperatures = [1.0]

    class Twins(Gaussian):
        def __init__(self):
            super().__init__(1.0)
            self.size, self.stds = 2, []

    with warnings.catch_warnings(action="error"):
        mpc = VIMPC(point(), Annealed(), Twins())
        mpc.system.goal = torch.zeros(2)
        assert len(mpc.plans) == 2 and copy.deepcopy(mpc).weighting.temperatures == [1.0]
    with pytest.warns(UserWarning, match="CEM has no setting 'r'"):
        CEM().r = 2
    with pytest.warns(UserWarning, match="Did you mean 'control_max'"):
        point().controlmax = 2


@pytest.mark.filterwarnings("error")
def test_a_compiled_cost_follows_the_settings_and_attributes_that_it_reads():
    class Task(TorchSystem):
        def __init__(self):
            super().__init__(move, self.cost, 2, 2, control_max=2.0)
            self.weight = 1.0

        def cost(self, x, u):
            return self.weight * (self.clamp(x) - self.control_max).square().sum(1)

    task = Task()
    compiled, controls = task.compile(), torch.zeros(1, 1, 2)
    assert compiled.rollout_costs([0, 0], controls) == 8
    compiled.control_max.fill_(1.0)
    compiled.weight = 3.0
    assert compiled.rollout_costs([0, 0], controls) == 6


def test_a_controller_refuses_a_second_thread_and_makes_an_assignment_wait():
    entered, leave = threading.Event(), threading.Event()

    def slow(costs):
        entered.set()
        assert leave.wait(30)
        return costs.neg().softmax(0)

    mpc = VIMPC(point(), slow, horizon=5)
    threads = [
        threading.Thread(target=mpc.command, args=[START]),
        threading.Thread(target=setattr, args=[mpc, "horizon", 3]),
    ]
    threads[0].start()
    assert entered.wait(30)
    threads[1].start()
    try:
        with pytest.raises(RuntimeError, match="Give each thread a controller of its own"):
            mpc.command(START)
        assert mpc.horizon == 5
    finally:
        leave.set()
        for thread in threads:
            thread.join()
    assert mpc.plan.shape == (3, 2) and mpc.plan.any()
