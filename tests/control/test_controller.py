"""The update laws against independent computations, and what real tasks need of the controller."""

import gc
import math
import sys

import numpy as np
import psutil
import pytest
import torch
from scipy.fft import dct
from scipy.interpolate import BSpline
from scipy.linalg import solve_discrete_are
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import tsallis_vimpc as tv
from tsallis_vimpc import CEM, MPPI, VIMPC, Gaussian, GaussianMixture, Stein, TorchSystem, Tsallis, run_episode
from tsallis_vimpc.control.episode import plant_noise
from tsallis_vimpc.systems.classic import CartPole, Pendulum

policies = pytest.mark.parametrize("policy", [Gaussian, GaussianMixture, Stein])
paths = pytest.mark.parametrize("path", [lambda system: system, TorchSystem.compile], ids=["eager", "fused"])
STD = np.array([0.5, 3.0])


def point(**options):
    return TorchSystem(lambda x, u: x + 0.1 * u, lambda x, u: (x - 1).square().sum(1), 2, 2, **options)


def batch(policy, weighting=None, horizon=3, count=200):
    """A bound policy, a belief with unequal shares, and weighted samples from it, in double precision."""
    system = point(dtype=torch.float64)
    policy = policy.bind(system, horizon)
    belief = policy.start(0)
    belief = belief._replace(shares=torch.arange(1.0, policy.size + 1).double().softmax(0))
    samples = policy.sample(belief, 1, count)
    return policy, belief, samples, (weighting or MPPI(4.0))(system.rollout_costs([0.0, 0.0], samples))


def test_weights_by_hand():
    costs = torch.tensor([30.0, 10.0, 110.0, 20.0, 50.0])  # scaled: 0.2, 0, 1, 0.1, 0.4
    for weighting, expected in [
        (Tsallis(2.0, 0.6), [0.5, 1, 0, 0.75, 0]),
        (Tsallis(1.5, 0.6), [0.25, 1, 0, 0.5625, 0]),
        (Tsallis(2.0, 1.0), [1.0, 1.2, 0.2, 1.1, 0.8]),
        (Tsallis(3.0, gamma=0.25), [0.2**0.5, 1, 0, 0.6**0.5, 0]),
        (tv.UnscaledTsallis(2.0, 2.0), [0.6, 1, 0, 0.8, 0.2]),
        (CEM(0.5), [1, 1, 0, 1, 0]),
        (MPPI(10 * math.log(2)), [1 / 4, 1, 1 / 1024, 1 / 2, 1 / 16]),
    ]:
        np.testing.assert_allclose(weighting(costs), np.divide(expected, sum(expected)), rtol=1e-6)


@pytest.mark.parametrize("weighting", [Tsallis(2.0, 0.3), CEM(0.3), MPPI(), tv.AdaptiveMPPI(0.4)], ids=repr)
def test_rows_of_costs_are_weighted_apart_and_order_does_not_matter(weighting):
    costs = torch.randint(0, 9, (30, 12), generator=torch.Generator().manual_seed(0)).double()
    for rows in (costs, torch.where(costs == 8, math.nan, costs)):
        torch.testing.assert_close(weighting(rows), torch.stack([weighting(row.flip(0)).flip(0) for row in rows]))


def test_the_adaptive_temperature_meets_its_target_whatever_the_worst_cost():
    for worst in (2.0, 1e12):
        weights = tv.AdaptiveMPPI(0.1)(torch.cat([torch.linspace(0, 1, 199), torch.tensor([worst])]))
        assert 1 / weights.square().sum() == pytest.approx(20, rel=0.01)


def test_the_gaussian_takes_the_weighted_moments():
    policy, belief, samples, weights = batch(Gaussian(STD, adapt_covariance=True))
    fitted = policy.fit(belief, samples, weights)
    for t in range(3):
        np.testing.assert_allclose(fitted.means[0, t], np.average(samples[:, t], 0, weights))
        covariance = np.cov(samples[:, t].T, aweights=weights, ddof=0)
        np.testing.assert_allclose(fitted.spreads[0, t].numpy() * np.outer(STD, STD), covariance)


def test_a_prior_reweights_the_samples():
    policy, belief, samples, weights = batch(Gaussian(STD, mean=0.4, prior=torch.distributions.Normal(0.0, 2.0)))
    ratio = (norm.pdf(samples, 0, 2) / norm.pdf(samples, 0.4, STD)).prod((1, 2))
    np.testing.assert_allclose(
        policy.fit(belief, samples, weights).plan, np.average(samples, 0, weights.numpy() * ratio), 1e-5
    )


def test_smoothing_and_the_search_step():
    policy, belief, samples, weights = batch(Gaussian(STD, mean=0.4))
    weighted, plain = np.average(samples, 0, weights), samples.mean(0).numpy()
    steps = {CEM(0.1, 0.25): 0.1 + 0.75 * weighted, tv.StochasticSearch(CEM(), 0.6): 0.4 + 0.6 * (weighted - plain)}
    for weighting, expected in steps.items():
        np.testing.assert_allclose(
            weighting.step(belief, lambda w: policy.fit(belief, samples, w), weights).plan, expected
        )


def test_smoothing_blends_every_parameter():
    policy, old, samples, weights = batch(GaussianMixture(STD, adapt_covariance=True))
    fitted = policy.fit(old, samples, weights)
    for found, before, after in zip(CEM(0.1, 0.25).step(old, lambda w: fitted, weights), old, fitted, strict=True):
        torch.testing.assert_close(found, 0.25 * before + 0.75 * after)


def joint_logs(belief, samples, draw):
    """log(share * density) as `[L, T or 1, N]`, by SciPy."""
    spreads = np.broadcast_to(np.eye(2), (3, 3, 2, 2)) if belief.spreads is None else belief.spreads.numpy()
    logs = np.zeros((3, 3, len(samples)))
    for k, t in np.ndindex(3, 3):
        logs[k, t] = multivariate_normal(belief.means[k, t], spreads[k, t] * np.outer(STD, STD)).logpdf(samples[:, t])
    return (logs if draw == "step" else logs.sum(1, keepdims=True)) + np.log(belief.shares.numpy())[:, None, None]


@pytest.mark.parametrize("draw", ["step", "trajectory"])
@pytest.mark.parametrize("adapt", [False, True])
@pytest.mark.parametrize("weighting", [MPPI(4.0), Tsallis(2.0, 0.3)], ids=repr)
def test_the_mixture_takes_an_em_step_and_never_lowers_the_likelihood(draw, adapt, weighting):
    policy, belief, samples, weights = batch(
        GaussianMixture(STD, 3, draw=draw, adapt_covariance=adapt), weighting, 3, 900
    )
    likelihoods = []
    for _ in range(6):
        logs = joint_logs(belief, samples, draw)
        likelihoods.append(logsumexp(logs, 0).sum(0) @ weights.numpy())
        joint = np.broadcast_to(np.exp(logs - logsumexp(logs, 0)) * weights.numpy(), (3, 3, 900))
        belief = policy.fit(belief, samples, weights)
        np.testing.assert_allclose(belief.means, np.einsum("ltn,ntm->ltm", joint, samples) / joint.sum(2)[..., None])
        np.testing.assert_allclose(belief.shares, joint.sum(2).mean(1))
    assert np.diff(likelihoods).min() > 0


@pytest.mark.parametrize("covariance", [np.diag(STD**2), np.array([[0.25, 0.9], [0.9, 9.0]])])
def test_the_stein_step_against_autograd(covariance):
    policy, belief, samples, weights = batch(Stein(None, 5, 2.0, step_size=0.7, repulsion=1, covariance=covariance))
    means, unit, covariance = belief.means, torch.tensor(STD), torch.tensor(covariance)
    widths = torch.stack([torch.pdist(means[:, t] / unit).square().median() for t in range(3)]) * 2 / math.log(5)

    def kernel(a, b):
        return (-((a - b) / unit).square().sum(1) / widths).exp().mean()

    def quality(mean, j):
        logs = torch.distributions.MultivariateNormal(mean, covariance).log_prob(samples[j::5]).sum(1)
        return weights[j::5] @ logs / weights[j::5].sum()

    fitted, grad = policy.fit(belief, samples, weights), torch.func.grad
    for own, found in zip(means, fitted.means, strict=True):
        field = sum(
            kernel(other, own) * grad(quality)(other, j) + grad(kernel)(other, own) for j, other in enumerate(means)
        )
        torch.testing.assert_close(found, own + 0.7 * field @ covariance / sum(kernel(other, own) for other in means))
    assert fitted.best == weights.view(-1, 5).sum(0).argmax()


@pytest.mark.parametrize("weighting", [Tsallis(2.0, 0.1), MPPI(30.0), CEM(0.1)], ids=repr)
@policies
def test_within_five_per_cent_of_the_riccati_optimum_with_no_help_from_a_terminal_cost(weighting, policy):
    a, b = torch.tensor([[1.05, 0.3], [0.0, 0.9]]), torch.tensor([[0.0], [0.4]])
    optimum = 4 * solve_discrete_are(a, b, np.eye(2), 0.5 * np.eye(1))[0, 0]
    system = TorchSystem(lambda x, u: x @ a.T + u @ b.T, lambda x, u: (x * x).sum(1) + 0.5 * u[:, 0] ** 2, 2, 1)
    mpc = VIMPC(system.compile(), weighting, policy(0.25), samples=512, horizon=12, iterations=4, warmup=40)
    assert 0.999 < run_episode(mpc, 40, initial_state=[2.0, 0.0]).cost / optimum < 1.05


@pytest.mark.parametrize(("task", "angle"), [(Pendulum, 0), (CartPole, 1)])
def test_the_defaults_swing_up_and_balance(task, angle):
    system = task().compile()
    upright = [run_episode(VIMPC(system, horizon=30, seed=s), 200).states[-40:, angle].cos().min() for s in range(10)]
    assert sum(height > 0.98 for height in upright) >= 9


@paths
def test_the_cost_is_on_the_state_before_and_the_commanded_control_and_knows_the_time(path):
    functions = (lambda x, u, t: x + u + t[:, None], lambda x, u, t: x[:, 0] + 10 * u[:, 0] + 100 * t)
    system = path(TorchSystem(*functions, 1, 1, lambda x, t: 1000 * x[:, 0] + t, -5, 2, time_varying=True))
    # From 1 at step 3: 1 + (1 + 0.5) + 3 = 5.5, then 5.5 + 2 (saturated) + 4 = 11.5.
    cost = system.rollout_costs([1.0], [[[1.0], [2.0]]], noise=[[[0.5], [7.0]]], time=3)
    assert cost.item() == (1 + 10 + 300) + (5.5 + 20 + 400) + (11_500 + 5)


@paths
def test_tracking_a_path_looks_ahead(path):
    target = torch.sin(torch.arange(60) / 4)

    def miss(x, t):
        return (x[:, 0] - target[t]) ** 2

    system = TorchSystem(lambda x, u, t: x + u, lambda x, u, t: miss(x, t), 1, 1, miss, time_varying=True)
    states = run_episode(VIMPC(path(system), CEM(0.05), Gaussian(0.1), horizon=4, iterations=4), 50).states
    assert (states[:, 0] - target[:51]).abs().max() < 0.08  # one step of lag would be 0.25


@policies
def test_the_plan_recedes_and_the_horizon_can_change(policy):
    mpc = VIMPC(point(), CEM(), policy(0.0, mean=torch.arange(8.0).view(4, 2)), horizon=4)
    assert [mpc.command([0, 0])[0] for _ in range(2)] == [0, 2] and mpc.plan[:, 0].tolist() == [2, 4, 6, 6]
    mpc.horizon = 2
    assert mpc.plan[:, 0].tolist() == [2, 4]
    mpc.horizon = 5
    mpc.plan = torch.arange(10.0).view(5, 2) + 10
    mpc.command([0, 0], time=4)
    assert [16, 18, 18, 18, 18] in mpc.plans[..., 0].tolist() and mpc.last.controls.shape == (256, 5, 2)


@paths
@pytest.mark.parametrize(("risk", "best"), [("mean", -1.0), ("worst", -2.0), (tv.CVaR(0.5), -2.0), ("likelihood", 0.0)])
def test_risk_over_state_particles(path, risk, best):
    system = path(TorchSystem(lambda x, u: x + u, lambda x, u: 0 * u[:, 0], 1, 1, lambda x: x[:, 0] ** 2))
    mpc = VIMPC(system, MPPI(300.0), Gaussian(0.3), horizon=1, warmup=25, risk=risk)
    assert mpc.command([[0.0], [0.0], [0.0], [4.0]]).item() == pytest.approx(best, abs=0.1)


@paths
@pytest.mark.parametrize(
    ("kind", "across_samples", "across_repeats"), [("independent", 8, 8), ("shared", 0, 8), ("none", 0, 0)]
)
def test_the_noise_that_the_planner_imagines(path, kind, across_samples, across_repeats):
    system = TorchSystem(
        lambda x, u: x + u, lambda x, u: 0 * u[:, 0], 1, 1, lambda x: x[:, 0], noise_std=4, rollout_noise=kind
    )
    mpc = VIMPC(path(system), CEM(), Gaussian(0.0), samples=50, horizon=4, state_samples=400)
    mpc.command([0.0])
    costs = mpc.diagnostics.rollout_costs
    assert (costs.std(1).mean(), costs.std(0).mean()) == pytest.approx((across_samples, across_repeats), abs=1)


def test_every_method_meets_the_same_plant_noise():
    system = point(noise_std=[1.0, 2.0])
    for mpc in (VIMPC(system, samples=8, horizon=2), VIMPC(system, MPPI(), Stein(), samples=20, horizon=3, seed=4)):
        episode = run_episode(mpc, 6, seed=4)
        noise = episode.states.diff(dim=0) / 0.1 - episode.controls
        torch.testing.assert_close(noise, plant_noise(system, 9, 4)[:6], atol=1e-4, rtol=0)
        assert episode.cost == pytest.approx((episode.states[:-1] - 1).square().sum())
    assert not torch.equal(plant_noise(system, 6, 4), plant_noise(system, 6, 5))


@policies
@pytest.mark.parametrize("smooth", [None, tv.ColouredNoise(2.0), tv.SplineNoise(4)])
def test_samples_have_the_stated_covariance_and_smoothness(policy, smooth):
    covariance = np.array([[1.0, -1.2], [-1.2, 4.0]])
    policy = policy(covariance=covariance, smooth=smooth).bind(point(), 30)
    belief = policy.start(0)
    samples = policy.sample(belief._replace(means=belief.means * 0), 1, 20_000)
    for t in (0, 13, 29):
        np.testing.assert_allclose(np.cov(samples[:, t].T), covariance, rtol=0.06)
    neighbours = np.corrcoef(samples[:, 10, 0], samples[:, 11, 0])[0, 1]
    assert abs(neighbours) < 0.03 if smooth is None else neighbours > 0.9


def test_the_spline_is_scipys_and_the_colour_has_its_spectrum():
    bump = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    expected = np.nan_to_num(bump(np.linspace(0, 4, 30)[:, None] - np.arange(5)))
    np.testing.assert_allclose(tv.SplineNoise(5).functions(30) / 6, expected, atol=1e-12)
    basis = tv.ColouredNoise(1.5).basis(32)
    power = dct((basis @ basis[0]).numpy(), type=3)  # of the autocovariance, at the frequencies k + 1/2
    np.testing.assert_allclose(power / power[0], (2 * np.arange(32) + 1.0) ** -1.5, atol=1e-12)


@paths
def test_predictions_are_those_of_the_plan_and_of_the_cheapest_samples(path):
    mpc = VIMPC(path(point()), horizon=5)
    mpc.command([2.0, 3.0])
    torch.testing.assert_close(mpc.predict()[1:], torch.tensor([2.0, 3.0]) + 0.1 * mpc.plan.cumsum(0))
    costs = (mpc.best_rollouts(7)[:, :-1] - 1).square().sum((1, 2))
    torch.testing.assert_close(costs, mpc.last.costs.sort().values[:7])


@pytest.mark.parametrize("policy", [Gaussian(1.0, adapt_covariance=True), GaussianMixture(1.0), Stein(1.0)])
def test_a_restored_controller_gives_the_same_commands(policy, tmp_path):
    mpc, other = (VIMPC(point(), CEM(), policy, horizon=h, warmup=3, seed=s) for h, s in ((4, 2**64 - 1), (9, 0)))
    mpc.command([0, 0])
    mpc.save(tmp_path / "saved é.pt")
    other.load(tmp_path / "saved é.pt")
    assert all(torch.equal(mpc.command([1, k]), other.command([1, k])) for k in range(3))


def test_a_file_that_does_not_fit_is_refused_and_changes_nothing(tmp_path):
    mpc = VIMPC(point(), horizon=3)
    mpc.command([0, 0])
    mpc.save(good := tmp_path / "good")
    plan, record = mpc.plan, torch.load(good)
    VIMPC(point(), policy=Stein()).save(tmp_path / "holds a Stein")
    (tmp_path / "damaged").write_bytes(good.read_bytes()[:500])
    (tmp_path / "not a saved").write_text("plan = 3")
    torch.save(record | {"format_version": 99}, tmp_path / "format version 99")
    torch.save(record | {"belief": record["belief"] | {"shares": torch.ones(5)}}, tmp_path / "is damaged")
    for name in ("holds a Stein", "damaged", "not a saved", "format version 99", "is damaged"):
        with pytest.raises(ValueError) as error:
            mpc.load(tmp_path / name)
        assert name in str(error.value).replace(str(tmp_path / name), "") and torch.equal(mpc.plan, plan)
    with pytest.raises(FileNotFoundError, match="no folder"):
        mpc.save(tmp_path / "missing" / "file")


@paths
def test_a_network_keeps_no_graph_and_its_training_is_seen(path):
    network = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    system = path(TorchSystem(lambda x, u: network(torch.cat([x, u], 1)), lambda x, u: x.square().sum(1), 2, 2))
    mpc, state = VIMPC(system, horizon=3), torch.ones(2, requires_grad=True)
    assert not any(t.requires_grad for t in (mpc.command(state), mpc.predict(), *mpc.last))
    network(torch.ones(4)).sum().backward()
    torch.optim.SGD(network.parameters(), 0.5).step()
    network[2].bias.data = torch.tensor([3.0, 4.0])
    torch.testing.assert_close(system.step(state, [1.0, 1.0]), network(torch.ones(4)).detach())


def test_inference_mode_and_another_default_dtype_change_nothing():
    def run():
        return run_episode(VIMPC(Pendulum().compile(), CEM(), Stein(), samples=24, horizon=7), 3).controls

    with torch.inference_mode():
        first = run()
    torch.set_default_dtype(torch.float64)
    try:
        assert torch.equal(run(), first)
    finally:
        torch.set_default_dtype(torch.float32)


def test_memory_does_not_grow_over_100_000_commands():
    mpc, state, sizes = VIMPC(Pendulum().compile(), samples=16, horizon=4), torch.zeros(2), []
    for calls in (2000, *[20_000] * 5):
        for _ in range(calls):
            mpc.command(state)
        gc.collect()
        sizes.append((psutil.Process().memory_info().rss, sys.getallocatedblocks()))
    resident, blocks = torch.tensor(sizes).diff(dim=0).T
    assert resident.median() < 2e5 and blocks.sum() < 1000  # A leak shows in every span, a huge page in one.
