"""The policies' defaults as controllers, each reading of the Stein update, and MPPI on raw costs."""

import math
from itertools import product

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from scipy.special import softmax

from tsallis_vimpc import CEM, MPPI, VIMPC, Gaussian, GaussianMixture, Stein, TorchSystem, Tsallis, run_episode
from tsallis_vimpc.systems.classic import CartPole, Pendulum

STD = np.array([0.5, 3.0])
A, B = torch.tensor([[1.0, 0.1], [-0.1, 0.98]]), torch.tensor([[0.0], [0.1]])


@pytest.fixture(scope="module")
def oscillator():
    return TorchSystem(lambda x, u: x @ A.T + u @ B.T, lambda x, u: (x * x).sum(1) + 0.1 * u[:, 0] ** 2, 2, 1).compile()


@pytest.mark.parametrize("weighting", [MPPI(), MPPI(temperature=0.5), CEM(), Tsallis()], ids=repr)
@pytest.mark.parametrize("policy", [Gaussian, GaussianMixture, Stein])
@pytest.mark.parametrize(("std", "samples", "iterations"), [(0.5, 256, 1), (None, 1024, 3)])
def test_every_pairing_is_within_three_per_cent_of_riccati(oscillator, weighting, policy, std, samples, iterations):
    optimum = solve_discrete_are(A, B, np.eye(2), 0.1 * np.eye(1))[0, 0]
    sizes = {"samples": samples, "iterations": iterations, "horizon": 25, "warmup": 10}
    controllers = [VIMPC(oscillator, weighting, policy(std), seed=seed, **sizes) for seed in range(2)]
    costs = [run_episode(mpc, 50, initial_state=[1.0, 0.0]).cost for mpc in controllers]
    assert 0.999 < np.mean(costs) / optimum < 1.03


@pytest.mark.parametrize("policy", [GaussianMixture, Stein])
@pytest.mark.parametrize(("task", "angle"), [(Pendulum, 0), (CartPole, 1)])
def test_the_defaults_swing_up_and_balance(task, angle, policy):
    system = task().compile()
    ends = [run_episode(VIMPC(system, policy=policy(), seed=s), 200).states[-40:, angle] for s in range(3)]
    assert sum(end.cos().min() > 0.98 for end in ends) >= 2


def batch(**options):
    system = TorchSystem(lambda x, u: x + u, lambda x, u: (x - 1).square().sum(1), 2, 2, dtype=torch.float64)
    policy = Stein(STD, 4, 2.0, **options).bind(system, 3)
    belief = policy.start(0)
    samples = policy.sample(belief, 1, 40)
    return policy, belief, samples, MPPI(4.0)(system.rollout_costs([0.0, 0.0], samples))


@pytest.mark.parametrize(
    ("score", "divisor", "kernel"),
    list(product(["own", "all"], ["kernel", "particles", "none"], ["averaged", "per_step"])),
)
def test_each_reading_of_the_stein_step_against_loops(score, divisor, kernel):
    policy, belief, samples, weights = batch(score=score, divisor=divisor, kernel=kernel, repulsion=0.6, step_size=0.7)
    x, u, w = belief.means.numpy() / STD, samples.numpy() / STD, weights.numpy()
    rows = [slice(j, None, 4) if score == "own" else slice(None) for j in range(4)]
    scores = [np.average(u[row], 0, w[row]) - x[j] for j, row in enumerate(rows)]
    widths = np.array([torch.pdist(torch.tensor(x[:, t])).square().median() * 2 / math.log(4) for t in range(3)])[
        :, None
    ]
    for own, found in zip(x, policy.fit(belief, samples, weights).means, strict=True):
        field = total = 0
        for other, pull in zip(x, scores, strict=True):
            k = np.exp(-((own - other) ** 2).sum(1, keepdims=True) / widths)
            push = 2 * (own - other) / widths * k
            k, push = (k.mean(), push / 3) if kernel == "averaged" else (k, push)
            field, total = field + k * pull + 0.6 * push, total + k
        expected = own + 0.7 * field / {"kernel": total, "particles": 4, "none": 1}[divisor]
        np.testing.assert_allclose(found, expected * STD)


def test_the_first_particles_the_last_step_and_the_leader():
    _, wide, _, _ = batch(mean=2.0)
    policy, belief, samples, _ = batch(mean=2.0, first_spread=0.25, last_step="best", leader="best")
    torch.testing.assert_close(belief.means - 2, (wide.means - 2) / 4)
    weights = torch.tensor([0.0, 0.07, 0.0, 0.0]).double().repeat(10).index_fill(0, torch.tensor(2), 0.3)
    fitted = policy.fit(belief, samples, weights)
    assert (fitted.best, batch()[0].fit(belief, samples, weights).best) == (2, 1)
    moved = policy.recede(fitted, 2).means
    assert moved[:, 0].equal(fitted.means[:, 2]) and (moved[:, 1:] == fitted.means[2, 2]).all()
    assert policy.recede(fitted, 0).means.equal(fitted.means)


@pytest.mark.parametrize("name", ["score", "divisor", "kernel", "last_step", "leader", "repulsion", "first_spread"])
def test_a_bad_reading_is_refused_by_name(name):
    with pytest.raises(ValueError, match=name):
        Stein(**{name: -1.0 if name in ("repulsion", "first_spread") else "other"})


@pytest.mark.filterwarnings("error")
def test_a_temperature_is_a_softmax_of_the_raw_costs_whatever_the_worst():
    costs = np.array([1e6 + 3, 1e6, 1e6 + 1])
    for worst in (1e9, 1.7e308, math.inf, math.nan):
        np.testing.assert_allclose(MPPI(temperature=0.5)([*costs, worst]), [*softmax(-2 * costs), 0])
    np.testing.assert_allclose(MPPI(temperature=2)(np.stack([costs, -costs])), softmax([-costs / 2, costs / 2], 1))
    assert MPPI(temperature=1e-320)([-1e308, 1e308, -1e308]).tolist() == [0.5, 0, 0.5]


def test_mppi_has_one_temperature_at_a_time():
    with pytest.raises(ValueError, match="not both"):
        MPPI(3.0, temperature=1.0)
    with pytest.raises(ValueError, match="temperature must lie"):
        MPPI(temperature=0)
    weighting = MPPI()
    weighting.temperature = 2
    assert repr(weighting) == "MPPI(temperature=2.0)"
    weighting.inverse_temperature = 3
    assert repr(weighting) == "MPPI(inverse_temperature=3.0)" and weighting([0, 7]).equal(MPPI(3)([0, 1]))
