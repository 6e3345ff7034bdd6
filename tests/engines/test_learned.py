"""Learned models: random draws, ensembles, wide layers, a parameter for each sample, and what stays in PyTorch."""

import copy
import pickle
import re
import warnings
from pathlib import Path

import cloudpickle
import pytest
import torch
from scipy.stats import chisquare, ks_2samp
from torch import nn
from torch.distributions import Categorical, Normal

from tsallis_vimpc import VIMPC, CompileError, CVaR, Gaussian, MuJoCoSystem, TorchSystem, run_episode
from tsallis_vimpc.compiler.guards.live import CompileWarning
from tsallis_vimpc.engines import checked

pytestmark = pytest.mark.filterwarnings("error")
CHANCES = torch.tensor([0.1, 0.0, 0.6, 0.3])
DRAWS = {
    "randn_like": torch.randn_like,
    "randn": lambda x: torch.randn(len(x), dtype=x.dtype),
    "rand_like": torch.rand_like,
    "randint": lambda x: torch.randint(-2, 5, x.shape).to(x),
    "randint_like": lambda x: torch.randint_like(x, 3),
    "sample": lambda x: Normal(x + 1, 2.0).sample(),
    "rsample": lambda x: Normal(x - 1, x + 0.5).rsample(),
    "normal": lambda x: torch.normal(3.0, x + 0.1),
    "uniform_": lambda x: torch.empty_like(x).uniform_(-1, 3),
    "exponential_": lambda x: torch.empty_like(x).exponential_(2.0),
    "bernoulli": lambda x: torch.bernoulli(x + 0.3),
    "dropout": lambda x: nn.functional.dropout(x + 1, 0.2),
    "categorical": lambda x: Categorical(CHANCES.expand(len(x), -1)).sample().to(x),
}


def squares(x, u):
    return x.square().sum(1)


def one_step(system, count=8000, state=None, steps=1):
    state = system.initial_state if state is None else state
    return system.rollout_states(state, torch.zeros(count, steps, system.control_dim))[:, 1:].squeeze(1)


def in_python(mpc):
    mpc._native = None
    return mpc


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    """No test depends on how fast this machine's BLAS is."""
    torch.manual_seed(0)
    monkeypatch.setattr(checked, "times_as_long", lambda fused, eager: 0.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_draws_have_the_distributions_of_pytorch_and_are_independent(dtype):
    def dynamics(x, u):
        return torch.stack([draw(u[:, 0].clone()) for draw in DRAWS.values()], 1)

    plain = TorchSystem(dynamics, squares, len(DRAWS), 1, dtype=dtype)
    ours, theirs = one_step(plain.compile(), steps=2), one_step(plain)
    for column, name in enumerate(DRAWS):
        assert ks_2samp(ours[:, 0, column], theirs[:, column], method="asymp").pvalue > 1e-4, name
    across_draws_steps_and_samples = ours.reshape(4000, -1).T
    assert (torch.corrcoef(across_draws_steps_and_samples) - torch.eye(4 * len(DRAWS))).abs().max() < 0.075


def test_a_draw_that_is_not_used_changes_nothing():
    plain = TorchSystem(lambda x, u: (torch.randn_like(x), x + u)[1], squares, 2, 1)
    controls = torch.randn(20, 5, 1)
    torch.testing.assert_close(*(each.rollout_costs([1.0, 2.0], controls) for each in (plain.compile(), plain)))


def noisy_point(terminal_cost=None):
    def dynamics(x, u):
        return x + 0.1 * u + 0.02 * torch.randn_like(x)

    return TorchSystem(dynamics, squares, 2, 2, terminal_cost, -1, 1, initial_state=[1.0, -1.0])


def test_a_run_repeats_from_its_seeds_on_any_number_of_threads(threads):
    system, runs = noisy_point().compile(), []
    for count, seed, plant_seed in ((1, 0, 0), (2, 0, 0), (1, 1, 0), (1, 0, 1)):
        threads(count)
        before = torch.get_rng_state()
        mpc = VIMPC(system, samples=2048, state_samples=3, risk=CVaR(0.5), seed=seed, warmup=0)
        runs.append(run_episode(mpc, 40, seed=plant_seed).states)
        assert torch.equal(before, torch.get_rng_state())
        torch.rand(1)
    assert [torch.equal(runs[0], other) for other in runs[1:]] == [True, False, False]
    assert runs[0][-10:].abs().max() < 0.15


@pytest.mark.parametrize(
    "options", [{"state_samples": 3, "samples": 70}, {"environments": 2, "state_samples": 2}, {"delay": 2}], ids=str
)
def test_the_native_command_meets_the_draws_of_the_python_loop(options):
    system = noisy_point().compile()
    native, loop = (VIMPC(system, horizon=8, warmup=0, **options) for _ in range(2))
    state = system.initial_state.repeat(2, 1) if "environments" in options else system.initial_state
    torch.testing.assert_close(native.command(state), in_python(loop).command(state), atol=1e-3, rtol=0)
    assert native._native.workspace is not None
    torch.testing.assert_close(native.diagnostics.rollout_costs, loop.diagnostics.rollout_costs)


def test_mirrored_samples_share_their_draws_and_repetitions_do_not():
    system = TorchSystem(lambda x, u: x + torch.randn_like(x), squares, 1, 1).compile()
    (mpc := VIMPC(system, state_samples=2, warmup=0)).command([0.0])
    costs = mpc.diagnostics.rollout_costs
    assert torch.equal(costs[:, ::2], costs[:, 1::2]) and costs.unique().numel() == costs.numel() // 2


def test_risk_over_the_models_own_draws_keeps_away_from_a_cliff():
    def cost(x, u):
        return -x[:, 0] + 50 * (x[:, 0] > 1)

    system = TorchSystem(lambda x, u: u + 0.2 * torch.randn_like(u), cost, 1, 1, control_min=0, control_max=2).compile()
    mean, worst = (VIMPC(system, horizon=2, state_samples=400, risk=risk).command([0.0]) for risk in ("mean", "worst"))
    assert 0.25 < mean < 0.6 and 0.2 < worst < 0.65  # The expected cost is least at 0.39.


class Members(nn.Module):
    """Five networks as stacked weights, whose first output tells them apart."""

    def __init__(self):
        super().__init__()
        self.hidden, self.last = nn.Parameter(torch.randn(5, 3, 48)), nn.Parameter(torch.randn(5, 48, 2) / 50)
        self.bias = nn.Parameter(10 * torch.arange(5.0)[:, None, None].repeat(1, 1, 2))

    def forward(self, inputs):
        return (inputs @ self.hidden).tanh() @ self.last + self.bias

    def gathered(self, x, u):
        return self(torch.cat([x, u], 1))[torch.randint(5, (len(x),)), torch.arange(len(x))]

    def shuffled(self, x, u):
        order, result = torch.randperm(len(x)), torch.empty_like(x)
        result[order] = self(torch.cat([x, u], 1)[order].view(5, -1, 3)).flatten(0, 1)
        return result

    def unshuffled(self, x, u):
        order = torch.randperm(len(x))
        return self(torch.cat([x, u], 1)[order].view(5, -1, 3)).flatten(0, 1)[order.argsort()]

    def dealt(self, x, u):
        return self(torch.cat([x, u], 1))[torch.randperm(len(x)) % 5, torch.arange(len(x))]

    def one_for_all(self, x, u):
        return self(torch.cat([x, u], 1))[torch.randperm(5)[:2]][1]


@pytest.mark.parametrize("style", ["gathered", "shuffled", "unshuffled", "dealt", "one_for_all"])
def test_each_sample_draws_a_member_of_an_ensemble_and_training_is_followed(style):
    model, state = Members(), torch.tensor([0.3, -0.2])
    system = TorchSystem(getattr(model, style), squares, 2, 1).compile()
    for _ in range(2):
        expected = model(torch.tensor([[0.3, -0.2, 0.0]]))[:, 0].detach()
        distances, members = (one_step(system, 16_000, state)[:, None] - expected).norm(dim=2).min(1)
        assert distances.max() < 1e-4 and chisquare(members[::16].bincount(minlength=5)).pvalue > 1e-4
        model.last.data.mul_(-1)


def test_stacked_weights_of_a_shuffled_ensemble_are_not_taken_for_a_parameter_of_each_sample():
    weights = torch.arange(5.0)[:, None, None].repeat(1, 3, 2)

    def dynamics(x, u):
        order = torch.randperm(len(x))
        return (torch.cat([x, u], 1)[order].view(5, -1, 3) @ weights).flatten(0, 1)[order.argsort()]

    found = one_step(TorchSystem(dynamics, squares, 2, 1).compile(), 1600, torch.tensor([1.0, 0.0]))
    assert found.unique().tolist() == [0, 1, 2, 3, 4]


def test_what_a_kernel_cannot_draw_as_pytorch_does_is_refused():
    def seeded(x, u):
        torch.manual_seed(0)
        return torch.randn_like(x)

    model = Members()
    for dynamics, reason in [
        (lambda x, u: torch.poisson(x.abs()), "poisson.*randn_like"),
        (lambda x, u: x + float(torch.randn(())), "Python value"),
        (lambda x, u: x + (torch.randperm(len(x)) % 7)[:, None], "disagree"),
        (lambda x, u: x + torch.randn_like(x).sum(0), "disagree"),
        (lambda x, u: model(torch.cat([x, u], 1).view(5, -1, 3)).flatten(0, 1), "disagree"),
        (seeded, "seeds a generator"),
    ]:
        with pytest.raises(CompileError, match=reason):
            TorchSystem(dynamics, squares, 2, 1).compile()


def test_a_generator_of_ones_own_is_not_dropped_in_silence():
    generator = torch.Generator()
    with pytest.warns(CompileWarning) as caught:
        TorchSystem(lambda x, u: x + torch.randn(x.shape, generator=generator), squares, 2, 1).compile()
    assert any("generator=" in str(each.message) for each in caught)


def test_a_random_cost_on_mujoco_stays_in_pytorch():
    text = '<mujoco><worldbody><body><joint name="j"/><geom size="1"/></body></worldbody>'
    plain = MuJoCoSystem(text + '<actuator><motor joint="j"/></actuator></mujoco>', lambda x, u: torch.rand(len(x)))
    with pytest.warns(CompileWarning, match="draws random numbers"):
        assert plain.compile().rollout_costs([0.0, 0.0], torch.zeros(40, 1, 1)).unique().numel() == 40


def test_a_recurrent_latent_state_is_sampled():
    cell, head = nn.GRUCell(31, 64), nn.Linear(64, 60)

    def dynamics(x, u):
        memory = cell(torch.cat([x[:, :30], u], 1), x[:, 30:])
        mean, spread = head(memory).chunk(2, 1)
        return torch.cat([Normal(mean, nn.functional.softplus(spread) + 0.1).rsample(), memory], 1)

    plain = TorchSystem(dynamics, squares, 94, 1)
    ours, theirs = (one_step(system, 4000, steps=3)[:, -1] for system in (plain.compile(), plain))
    torch.testing.assert_close(ours.mean(0), theirs.mean(0), atol=0.08, rtol=0)
    torch.testing.assert_close(ours.std(0), theirs.std(0), atol=0, rtol=0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("layout", ["by input", "by output", "a slice"])
def test_wide_layers_in_any_layout_follow_their_weights(layout, dtype):
    weights = torch.randn(203, 131, dtype=dtype) / 10
    weights = {"by input": weights, "by output": weights.T.contiguous().T, "a slice": weights.repeat(2, 3)[::2, 5::3]}
    matrix = weights[layout]
    plain = TorchSystem(lambda x, u: x, lambda x, u: (x @ matrix).sin().square().sum(1), 203, 1, dtype=dtype)
    fast, states = plain.compile(), torch.randn(35, 203, dtype=dtype)
    for _ in range(2):
        torch.testing.assert_close(*(each.rollout_costs(states, torch.zeros(35, 1, 1)) for each in (fast, plain)))
        matrix.data.mul_(0.7)


def test_layers_that_are_faster_in_pytorch_stay_there_and_say_so(monkeypatch):
    network = nn.Sequential(nn.Linear(3, 330), nn.Tanh(), nn.Linear(330, 330), nn.Tanh(), nn.Linear(330, 2))
    plain = TorchSystem(lambda x, u: network(torch.cat([x, u], 1)) + torch.randn_like(x), squares, 2, 1)
    monkeypatch.undo()
    monkeypatch.setattr(checked, "MARGIN", 0.0)
    with pytest.warns(CompileWarning, match="stay in PyTorch"):
        slow = plain.compile()
    assert slow.current_kernel() is None and plain.compile(fallback=False).current_kernel() is not None
    first, second = (VIMPC(slow, samples=32, horizon=3, warmup=0).command([0.0, 0.0]) for _ in range(2))
    assert first == second != 0


def test_a_terminal_value_that_cannot_compile_stays_in_pytorch():
    value = nn.Sequential(nn.Unflatten(1, (1, 2)), nn.Conv1d(1, 1, 2), nn.Flatten(0))
    plain = TorchSystem(lambda x, u: x + u, squares, 2, 2, value, constraints=lambda x, u: x - 5)
    with pytest.raises(CompileError, match="terminal_cost.*convolution"):
        plain.compile(fallback=False)
    with pytest.warns(CompileWarning, match="terminal cost stays in PyTorch.*convolution"):
        fast = plain.compile()
    controls = torch.randn(37, 6, 2)
    for system in (fast, copy.deepcopy(fast), pickle.loads(cloudpickle.dumps(fast))):
        torch.testing.assert_close(*(each.total_costs(controls[:, 0], controls, None, 0) for each in (system, plain)))
    value[1].bias.data += 1
    torch.testing.assert_close(*(each.rollout_costs([1.0, 0.0], controls) for each in (fast, plain)))
    torch.testing.assert_close(
        *(VIMPC(each, warmup=0).command([1.0, 0.0]) for each in (fast, plain)), atol=1e-3, rtol=0
    )


def test_a_random_terminal_value_in_pytorch_repeats_too():
    with pytest.warns(CompileWarning, match="terminal cost stays in PyTorch"):
        system = noisy_point(lambda x: torch.poisson(x.abs().sum(1))).compile()
    first, second = (run_episode(VIMPC(system, horizon=5, state_samples=2, warmup=0), 5) for _ in range(2))
    assert torch.equal(first.states, second.states) and first.cost == second.cost


def test_a_terminal_value_of_six_large_networks_does_not_stop_the_rest():
    def network(inputs, outputs):
        hidden = [nn.Linear(inputs, 512), nn.LayerNorm(512), nn.Mish(), nn.Linear(512, 512), nn.LayerNorm(512)]
        return nn.Sequential(*hidden, nn.Mish(), nn.Linear(512, outputs))

    policy, critics = network(4, 1), [network(5, 1) for _ in range(5)]

    def value(x):
        return torch.stack([critic(torch.cat([x, policy(x).tanh()], 1))[:, 0] for critic in critics]).amin(0)

    plain, controls = TorchSystem(lambda x, u: x + u, squares, 4, 1, value), torch.randn(20, 3, 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The terminal cost stays in PyTorch")
        fast = plain.compile()
    torch.testing.assert_close(*(each.rollout_costs(torch.ones(4), controls) for each in (fast, plain)))


@pytest.mark.parametrize("style", ["whole", "inverted", "sliced"])
@pytest.mark.parametrize("count", [40, 300])
def test_a_parameter_may_differ_for_each_sample(style, count):
    table = 1 + torch.rand(count, 2)

    def dynamics(x, u):
        if style == "inverted":
            return x + u * (1 / table)
        return x + u / table[: len(x) if style == "sliced" else None, 1, None]

    plain = TorchSystem(dynamics, squares, 2, 1)
    fast, controls = plain.compile(), torch.randn(count, 4, 1)
    for _ in range(2):
        torch.testing.assert_close(*(each.rollout_costs([1.0, 0.0], controls) for each in (fast, plain)))
        table.uniform_(1, 3)


def test_each_robot_and_repetition_keeps_to_its_own_rows():
    gain = torch.tensor([1.0, 2.0, -1.0, -2.0]).repeat_interleave(50)[:, None]  # robots, repetitions, samples
    plain = TorchSystem(lambda x, u: x + 0.1 * gain * u, squares, 1, 1, control_min=-1, control_max=1)
    options = {"samples": 50, "state_samples": 2, "environments": 2, "horizon": 6, "warmup": 2}
    fast = plain.compile()
    controllers = VIMPC(plain, **options), VIMPC(fast, **options), in_python(VIMPC(fast, **options))
    eager, *others = (mpc.command([[0.3], [0.3]]) for mpc in controllers)
    assert eager[0] < -0.5 and eager[1] > 0.5
    for other in others:
        torch.testing.assert_close(other, eager, atol=1e-3, rtol=0)


@pytest.mark.parametrize("policy", [None, Gaussian()])
def test_a_function_with_a_buffer_for_one_size_works_with_the_check_of_plans(policy):
    buffer = torch.empty(256, 1)

    def dynamics(x, u):
        buffer[:] = x + 0.1 * u
        return buffer

    mpc = VIMPC(TorchSystem(dynamics, squares, 1, 1, control_min=-1, control_max=1, initial_state=[1]), policy=policy)
    assert run_episode(mpc, 30).states[-1].abs() < 0.1 and mpc.predict().shape == (31, 1)


def test_the_documented_mean_of_a_gaussian_process_compiles():
    warnings.simplefilter("ignore", DeprecationWarning)  # GPyTorch's own
    import gpytorch

    class Process(gpytorch.models.ExactGP):
        def __init__(self, inputs, targets):
            super().__init__(inputs, targets, gpytorch.likelihoods.GaussianLikelihood())
            self.mean_module = gpytorch.means.ConstantMean()
            self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=2))

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    inputs = torch.randn(200, 2)
    gp = Process(inputs, inputs.prod(1).sin()).eval()
    gp.covar_module.base_kernel.lengthscale, gp.mean_module.constant = torch.tensor([0.7, 1.3]), 0.2
    page, names = (Path(__file__).parents[2] / "docs/learned.md").read_text(), {"torch": torch}
    exec(re.search(r"```python\n(def posterior_mean.*?)```", page, re.DOTALL)[1], names)
    mean = names["posterior_mean"](gp)
    plain = TorchSystem(lambda x, u: gp(torch.cat([x, u], 1)).mean[:, None], squares, 1, 1)
    with pytest.raises(CompileError, match="docs/learned.md"):
        plain.compile()
    fast = TorchSystem(lambda x, u: mean(torch.cat([x, u], 1))[:, None], squares, 1, 1).compile()
    controls = torch.randn(50, 3, 1)
    torch.testing.assert_close(*(each.rollout_costs([0.5], controls) for each in (fast, plain)), atol=1e-3, rtol=0)
