"""`Cost` is the weighted sum of its terms, and follows its weights without a compilation."""

import copy
import math
import pickle
import warnings

import pytest
import torch

from tsallis_vimpc import VIMPC, Cost, Ensemble, MuJoCoSystem, TorchSystem, add_motors
from tsallis_vimpc.experiments.fingerprint import Fingerprint

ARM = """<mujoco><worldbody><body><joint name="hinge" axis="0 1 0"/><geom pos=".5 0 0" size=".05" mass="1"/>
<site name="tip" pos=".5 0 0"/></body></worldbody></mujoco>"""


def integrator(x, u, *time):
    return x + 0.1 * u


def distance(x, *others):
    return (x - 1).square().sum(1)


def effort(x, u, *time):
    return u.square().sum(1)


def lateness(x, u, t):
    return t * x[:, 0]


def two_terms():
    return Cost(distance=(2.0, distance), effort=(0.1, effort))


def system_of(cost, terminal=None, **options):
    return TorchSystem(integrator, cost, 1, 1, terminal, -3, 3, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_kernel_reads_new_weights_without_tracing_again(dtype):
    calls = []
    cost = Cost(distance=(2.0, distance), effort=(0.1, effort))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        system = system_of(cost, dtype=dtype).compile()
        kernel = system.current_kernel()
        for weight in (0.1, 7.0, 0.0, -1.0):
            cost.weights["effort"] = weight
            calls.append(system.current_kernel().kernel is kernel.kernel)
            found = system.rollout_costs([0.0], [[[2.0], [1.0]]])
            assert found.dtype is dtype and float(found) == pytest.approx(2 * (1 + 0.8**2) + 5 * weight, rel=1e-6)
    assert all(calls)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_weight_of_zero_switches_off_an_infinite_term(compiled):
    cost = Cost(distance=(1.0, distance), wall=(1.0, lambda x, u: torch.where(x[:, 0] < 0, math.inf, 0.0)))
    system = system_of(cost).compile() if compiled else system_of(cost)
    assert system.rollout_costs([-1.0], [[[0.0]]]).isinf()
    cost.weights["wall"] = 0
    assert system.rollout_costs([-1.0], [[[0.0]]]) == 4


@pytest.mark.parametrize("environments", [None, 3])
def test_the_terms_along_a_plan_add_up_to_its_cost(environments):
    cost = Cost(distance=(2.0, distance), effort=(0.1, effort), lateness=(0.01, lateness))
    system = system_of(cost, Cost(distance=(5.0, distance)), time_varying=True)
    mpc = VIMPC(system, horizon=6, warmup=2, environments=environments)
    mpc.command(torch.zeros(environments, 1) if environments else torch.zeros(1), time=40)
    terms, plans = mpc.cost_terms(), mpc.plan.reshape(-1, 6, 1)
    assert list(terms) == ["distance", "effort", "lateness", "terminal distance"]
    torch.testing.assert_close(terms["effort"].reshape(-1, 6), 0.1 * plans[..., 0] ** 2)
    total = sum(value.sum(-1) for value in terms.values()).reshape(-1)
    torch.testing.assert_close(total, system.rollout_costs([0.0], plans, time=40))


def test_terms_see_a_robots_sensors_and_a_plain_function_is_one_term():
    cost = Cost(height=(3.0, lambda x, u: -x[:, 4]), effort=(0.01, effort))
    arm = MuJoCoSystem(add_motors(ARM, 9), cost, lambda x: x[:, 1] ** 2, sensors=["tip"], substeps=10)
    pair = Ensemble([system_of(two_terms()), system_of(two_terms())])
    for system, names in ((arm, ["height", "effort", "terminal cost"]), (pair, ["cost", "terminal cost"])):
        mpc = VIMPC(system, samples=16, horizon=5, warmup=2)
        mpc.command(system.initial_state)
        terms = mpc.cost_terms()
        assert list(terms) == names
        total = system.rollout_costs(system.initial_state, mpc.plan[None])[0]
        torch.testing.assert_close(sum(value.sum() for value in terms.values()), total)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda cost: pickle.loads(pickle.dumps(cost))])
def test_a_copy_has_weights_of_its_own(duplicate):
    twin, x = duplicate(cost := two_terms()), torch.zeros(1, 1)
    twin.weights["distance"] = 5
    assert (float(cost(x, x)), float(twin(x, x))) == (2, 5)


def test_a_weight_counts_in_a_studys_fingerprint():
    first, second = two_terms(), two_terms()
    assert str(Fingerprint(system_of(first))) == str(Fingerprint(system_of(second)))
    second.weights = {"effort": 0.2}
    assert str(Fingerprint(system_of(first))) != str(Fingerprint(system_of(second)))


def test_bad_terms_and_weights_are_refused_by_name():
    cost = two_terms()
    with pytest.raises(ValueError, match="effort"):
        cost.weights["efort"] = 1
    with pytest.raises(ValueError, match="weight of effort"):
        cost.weights.update(distance=9, effort=math.nan)
    with pytest.raises(AttributeError):
        cost.weights.effort = 1
    assert dict(cost.weights) == {"distance": 2.0, "effort": 0.1}
    with pytest.raises(TypeError, match="effort must be a pair"):
        Cost(effort=effort)
    with pytest.raises(ValueError, match="at least one term"):
        Cost()
    with pytest.raises(ValueError, match="The term wide must return shape"):
        Cost(wide=(1, lambda x, u: x))(torch.zeros(4, 2), torch.zeros(4, 1))
