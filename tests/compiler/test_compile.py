"""What `compile()` refuses, what it keeps live, and its threads and cache."""

import math
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tsallis_vimpc import VIMPC, CompileError, Gaussian, GaussianMixture, Stein, TorchSystem, run_episode
from tsallis_vimpc.compiler.ir.threads import ThreadingHeuristic
from tsallis_vimpc.systems import PlanarNavigation, Quadcopter

OUTSIDE, WIDE = torch.zeros(1), torch.zeros(2, 1_000_000)
TRAINING = torch.nn.BatchNorm1d(2)


def with_cost(cost):
    return TorchSystem(lambda x, u: x + u, cost, 2, 1)


def long_chain(x, u):
    for _ in range(10**4):
        x = x.sin()
    return x[:, 0]


@pytest.mark.filterwarnings("ignore:In running_cost, the samples depend")
@pytest.mark.parametrize(
    ("cost", "reason"),
    [
        (lambda x, u: x[:, 0].lgamma(), "aten.lgamma"),
        (lambda x, u: x.median(1).values, "aten.median"),
        (lambda x, u: x[:, 0] - x.mean(), "mixes the samples"),
        (lambda x, u: x[:, 0] / x.norm(), "mixes the samples"),
        (lambda x, u: x[:, 0].flip(0), "mixes the samples"),
        (lambda x, u: x[0, 0].expand(len(x)), "disagree"),
        (lambda x, u: x[:, 0] / len(x), "disagree"),
        (lambda x, u: x[:, 0] if x[0, 0] > 0 else x[:, 1], "Python value"),
        (lambda x, u: torch.from_numpy(np.sin(x.numpy()[:, 0])), "Python value"),
        (lambda x, u: x[:, 0] + torch.poisson(x[:, 0].abs()), "random operation"),
        (lambda x, u: x[:, 0] + OUTSIDE.mul_(1), "writes to a tensor from outside"),
        (lambda x, u: x[:, 0].half().float(), "float16"),
        (lambda x, u: (x @ WIDE).sum(1), "20,000"),
        (long_chain, "20,000"),
        (lambda x, u: x[torch.where(x[:, 0] > -1e9)[0], 0], "other than to assign"),
        (lambda x, u: (x[:, 0] > -1e9).nonzero()[:, 0].float(), "places that nonzero gave"),
        (lambda x, u: x[:, 0] + 100 * (len((x[:, 0] > 2).nonzero()) > 0), "disagree"),
        (lambda x, u: x[:, 0] * (1 / (len(x) - len((x[:, 0] > 1e9).nonzero()))), "ZeroDivisionError"),
        (lambda x, u: x[:, 0] + x[:, (x[0, 0] > 0).long()], "disagree"),
        (lambda x, u: x[:, 0] + torch.nn.functional.mse_loss(x, 2 * x), "mixes the samples"),
        (lambda x, u: torch.nn.functional.one_hot((x[:, 0] > 0).long())[:, 0].float(), "pass num_classes"),
        (lambda x, u: x[x[:, 0] > -1e9, 0], "other than to assign"),
        (lambda x, u: x.scatter(1, x[:, :1].long() % 2, 0.0).sum(1), "index that varies; use torch.where"),
        (lambda x, u: x[:, 0] + (100 if (x[:, 0] > 2).any() else 0), "disagree.*A batch test may only"),
        (lambda x, u: TRAINING(x)[:, 0], "BatchNorm.*eval"),
    ],
)
def test_a_refusal_gives_the_reason_and_the_uncompiled_system_works(cost, reason):
    system = with_cost(cost)
    with pytest.raises(CompileError, match=f"running_cost.*{reason}.*uncompiled system still works") as caught:
        system.compile()
    assert re.search(r"; .*, at .*test_compile.py:\d+: `", str(caught.value))  # some advice, and the line
    assert system.rollout_costs([1.0, 2.0], torch.ones(3, 1, 1)).isfinite().all() and not system.compiled


def test_a_refusal_quotes_the_users_own_line():
    def helper(x):
        return torch.nn.functional.normalize(x).lgamma()

    def mixing(x, u):
        scale = x.abs().sum()
        return x[:, 0] / scale

    with warnings.catch_warnings(action="ignore"):
        scripted = torch.jit.script(helper)
    for cost, line in (
        (lambda x, u: helper(x)[:, 0], "return torch.nn.functional.normalize(x).lgamma()"),
        (lambda x, u: scripted(x)[:, 0], "(lambda x, u: scripted(x)[:, 0]"),
        (mixing, "scale = x.abs().sum()"),
    ):
        with pytest.raises(CompileError, match=rf"test_compile.py:\d+: `{re.escape(line)}"):
            with_cost(cost).compile()


def test_a_branch_on_the_time_is_not_taken_for_a_batch_test():
    system = TorchSystem(lambda x, u, t: x + u, lambda x, u, t: x[:, 0] * bool((t < 10).any()), 1, 1, time_varying=True)
    with pytest.raises(CompileError, match="such as the time; use torch.where"):
        system.compile()


def test_a_table_may_be_indexed_with_the_time_as_one_number():
    table, controls = torch.arange(120.0).view(4, 10, 3).sin(), torch.linspace(-1, 1, 45).view(5, 9, 1)

    def cost(x, u, t):
        now, chosen = t[0], torch.tensor([True, False, True, True])
        parts = (
            table[:, now],
            table[..., -1 - now, :2],
            table[None, chosen, now],
            table[now % 4, now],
            table.mT[..., now],
        )
        return sum((k + 1) * (x[:, 0] - part.flatten().cumsum(0).mean()).abs() for k, part in enumerate(parts))

    eager = TorchSystem(lambda x, u, t: x + u, cost, 1, 1, time_varying=True)
    fused = eager.compile()
    for _ in range(2):
        torch.testing.assert_close(*(each.rollout_costs([0.0], controls) for each in (fused, eager)))
        table = -table.flip(1)


@pytest.mark.parametrize("count", [37, 41, 43, 47])
def test_a_function_may_assert_the_size_of_its_batch(count):
    def cost(x, u):
        if x.shape != [(own.count, 2), (own.options["count"], 2), own.rows.shape, (47, 2)][own.way]:
            raise ValueError("the wrong size")
        return x[:, 0]

    own = SimpleNamespace(count=37, options={"count": 41}, rows=torch.zeros(43, 2))
    own.way, controls = [37, 41, 43, 47].index(count), torch.linspace(0, 1, 2 * count).view(-1, 2, 1)
    torch.testing.assert_close(with_cost(cost).compile().rollout_costs([0.0, 0.0], controls), controls[:, 0, 0])


def test_a_functions_own_error_stays_its_own():
    with pytest.raises(KeyError, match="missing") as caught:
        with_cost(lambda x, u: {}["missing"]).compile()
    assert "called running_cost on 2 copies" in caught.value.__notes__[0]


def test_a_check_of_the_users_fails_only_the_rollouts_that_trip_it():
    def cost(x, u):
        assert (u < 2).all()
        if (u < -2).any():
            raise ValueError("too low")
        return u[:, 0]

    costs = with_cost(cost).compile().rollout_costs([0.0, 0.0], torch.tensor([1.0, 3, -3]).view(-1, 1, 1))
    torch.testing.assert_close(costs, torch.tensor([1, math.nan, math.nan]), equal_nan=True)


@pytest.mark.parametrize("task", [PlanarNavigation, Quadcopter])
@pytest.mark.parametrize("count", [1, 17, 1040])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_two_tasks_agree_with_their_eager_form(task, count, dtype):
    eager, generator = task(dtype=dtype), torch.Generator().manual_seed(0)
    controls, noise = torch.randn(2, count, 20, eager.control_dim, generator=generator, dtype=dtype) * 3
    starts = eager.initial_state + torch.randn(count, eager.state_dim, generator=generator, dtype=dtype) * 0.01
    fused = eager.compile()
    for arguments in ((starts, controls, noise, 0), (starts[:1], controls, noise[:1], 0), (starts, controls, None, 0)):
        found, expected = ((*s.simulate(*arguments), s.total_costs(*arguments)) for s in (fused, eager))
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


def test_outside_tensors_and_arrays_are_live():
    whole, array, flag = torch.zeros(3, 4), np.zeros(2, np.float32), torch.tensor(False)
    goal = whole.T[1, 1:]
    fused = with_cost(lambda x, u: torch.where(flag, 9, (x * goal + torch.from_numpy(array)).sum(1))).compile()
    costs = []
    for change in (lambda: whole.add_(2), lambda: array.fill(10), lambda: goal.set_(torch.ones(2)), flag.logical_not_):
        change()
        costs.append(fused.rollout_costs([1.0, 2.0], torch.zeros(1, 1, 1)).item())
    assert costs == [6, 26, 23, 9]


def test_an_index_out_of_range_fails_only_its_rollout():
    table = torch.arange(100.0)
    fused = with_cost(lambda x, u: table[u[:, 0].long()]).compile()
    costs = fused.rollout_costs([0.0, 0.0], torch.tensor([5.0, -1, 100, -101, 1e30]).view(-1, 1, 1))
    torch.testing.assert_close(costs, torch.tensor([5, 99, math.nan, math.nan, math.nan]), equal_nan=True)


@pytest.mark.parametrize("policy", [Gaussian, GaussianMixture, Stein])
@pytest.mark.parametrize("native", [True, False])
def test_two_threads_give_the_same_commands(threads, monkeypatch, policy, native):
    system, runs, teams = Quadcopter().compile(), [], []
    monkeypatch.setattr(ThreadingHeuristic, "ready", lambda self: True)
    monkeypatch.setattr(ThreadingHeuristic, "note", lambda self, pace: teams.append(torch.get_num_threads()))
    for count in (1, 2):
        threads(count)
        mpc = VIMPC(system, policy=policy(1.0), samples=1000, horizon=150)
        mpc._native = mpc._native if native else None
        runs.append(run_episode(mpc, 3).controls)
    assert torch.equal(*runs) and set(teams) == {2}


def test_controllers_in_several_python_threads_can_share_a_system():
    system = PlanarNavigation().compile()

    def run(seed):
        return run_episode(VIMPC(system, policy=Gaussian(9.0), horizon=96, seed=seed), 40).cost

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, range(6))) == list(map(run, range(6)))
