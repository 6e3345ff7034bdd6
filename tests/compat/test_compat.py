"""`compat` against the installed pytorch_mppi, and both on Gymnasium."""

import inspect
import math

import gymnasium
import numpy as np
import pytest
import pytorch_mppi
import torch
from pytorch_mppi import autotune as peers_autotune

from tsallis_vimpc import CEM, VIMPC, Gaussian, RolloutsFailed, Tsallis, compat, run_env, system_from_env
from tsallis_vimpc.compat import autotune
from tsallis_vimpc.compiler.ir.kernel import Kernel
from tsallis_vimpc.systems.classic import Bicycle, Pendulum

CAR, SIGMA = Bicycle(), torch.tensor([[1.0, 0.1], [0.1, 0.05]], dtype=torch.float64)
STATE = CAR.initial_state.double()


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


class Brake(compat.SpecificActionSampler):
    def sample_trajectories(self, state, info):
        return double(-info["force"], 0.0).expand(2, 6, 2)

    def specific_dynamics(self, next_state, state, action, t):
        next_state[:, self.slice, 3] *= 0.5
        return next_state


def uneven(x, u):
    """Differs from row to row, as a stochastic model does, and appends a number to the state."""
    moved = CAR.dynamics(x[:, :4], u) + 0.05 * torch.arange(len(x)).sin()[:, None]
    return torch.cat([moved, u[:, :1]], 1)


OPTIONS = {
    "defaults": {},
    "diagonal": {"noise_sigma": SIGMA.diag().diag(), "lambda_": 7.0, "noise_mu": double(0.3, 0.0)},
    "bounds": {"u_min": double(-1, -0.1), "u_max": double(0.5, 0.3), "u_init": double(0.2, 0.1)},
    "upper bound": {"u_max": 0.4},
    "lower bound": {"u_min": double(-1, -0.2)},
    "scaled": {"u_scale": 0.5, "u_per_command": 3, "terminal_state_cost": lambda x, u: x[..., -1, 0] + u.sum((-1, -2))},
    "null action": {"sample_null_action": True, "noise_abs_cost": True},
    "steps": {
        "dynamics": lambda x, u, t: CAR.dynamics(x, u * [1, 2][t % 2]),
        "running_cost": lambda x, u, t: CAR.running_cost(x, u)[:, None] * t,
        "step_dependent_dynamics": True,
    },
    "repeats": {"dynamics": uneven, "rollout_samples": 3, "rollout_var_cost": 0.7, "rollout_var_discount": 0.8},
    "repeats to the end": {"dynamics": uneven, "rollout_samples": 2, "terminal_state_cost": lambda x, u: x[..., -1, 1]},
    "sampler": {"specific_action_sampler": Brake(), "sample_null_action": True},
}


def arguments(**options):
    given = {"dynamics": CAR.dynamics, "running_cost": CAR.running_cost, "nx": 4, "noise_sigma": SIGMA}
    return given | {"num_samples": 40, "horizon": 6} | options


VARIANTS = {"MPPI": {}, "SMPPI": {"delta_t": 0.5, "w_action_seq_cost": 3.0, "action_max": 0.9}, "KMPPI": {}}
BATCHED = ["defaults", "diagonal", "bounds", "upper bound", "steps"]
kinds = pytest.mark.parametrize("kind", [*VARIANTS, "MPPI_Batched"])


def pair(kind="MPPI", **options):
    """Ours and the peer's, built from the same seed."""
    options, both = arguments(**VARIANTS.get(kind, {"num_envs": 3}) | options), []
    for package in (compat, pytorch_mppi):
        torch.manual_seed(0)
        both.append(getattr(package, kind)(**options))
    return both


def start(kind):
    return STATE if kind in VARIANTS else STATE + double(0, 1, 2)[:, None]


def same_command(ours, theirs, *args, **kwargs):
    with torch.random.fork_rng():
        found = ours.command(*args, **kwargs)
    torch.testing.assert_close(found, theirs.command(*args, **kwargs))
    for name, value in vars(theirs).items():
        if isinstance(value, torch.Tensor) and not name.startswith("_") and name not in ("Tk", "Hs"):
            assert torch.allclose(getattr(ours, name), value.double()), name
    assert all(getattr(ours, name) is None for name in ("states", "actions") if getattr(theirs, name, 0) is None)


@kinds
def test_the_signatures_and_public_names_are_the_peers(kind):
    def parameters(function):
        found = inspect.signature(function).parameters.values()
        return [(p.name, p.kind, None if p.name == "kernel" else p.default) for p in found if p.name != "weighting"]

    ours, theirs = pair(kind)
    assert parameters(type(ours)) == parameters(type(theirs))
    for name in (name for name in dir(theirs) if not name.startswith("_") and name != "intp_krnl"):
        found, expected = getattr(ours, name), getattr(theirs, name)
        if callable(expected):
            assert parameters(found) == parameters(expected), name
        elif isinstance(expected, torch.Tensor):
            assert torch.allclose(found, expected.to(found)), name
        else:
            assert found == expected, name
    assert kind not in VARIANTS or ours.get_params() == theirs.get_params()


def test_every_class_and_function_of_the_peer_is_there():
    for ours, theirs in ((compat.mppi, pytorch_mppi.mppi), (compat, pytorch_mppi.mppi), (autotune, peers_autotune)):
        own = [name for name, thing in vars(theirs).items() if getattr(thing, "__module__", "") == theirs.__name__]
        assert len(own) > 7 and [name for name in own if name[0] != "_" and not hasattr(ours, name)] == []


@pytest.mark.filterwarnings("ignore:As in pytorch_mppi")
@pytest.mark.parametrize("kind", VARIANTS)
@pytest.mark.parametrize("name", OPTIONS)
def test_the_same_seed_gives_the_same_update(kind, name):
    ours, theirs = pair(kind, **OPTIONS[name])
    same_command(ours, theirs, STATE, info={"force": 1.0})
    same_command(ours, theirs, STATE.numpy() + 0.1, shift_nominal_trajectory=False, info={"force": 2.0})
    same_command(ours, theirs, STATE + torch.linspace(0, 1, 40)[:, None], info={"force": 0.0})
    torch.testing.assert_close(ours.get_rollouts(STATE, 3), theirs.get_rollouts(STATE, 3))


@pytest.mark.parametrize(
    "options", [*map(OPTIONS.get, BATCHED), {"u_per_command": 2, "u_scale": 0.5, "noise_abs_cost": True}]
)
def test_many_environments_give_the_same_update(options):
    ours, theirs = pair("MPPI_Batched", **options)
    for shift in (True, False, True):
        same_command(ours, theirs, start("MPPI_Batched"), shift)
    with pytest.raises(ValueError, match=r"states must have shape \(3, 4\)"):
        ours.command(STATE)


def test_a_kernel_of_ones_own_and_a_first_plan():
    class Tent(compat.TimeKernel):
        def __call__(self, t, tk):
            return (2.5 - (t - tk.T).abs()).clamp(min=0)

    same_command(*pair("KMPPI", kernel=Tent(), num_support_pts=3), STATE)
    same_command(*pair("SMPPI", U_init=torch.full((6, 2), 0.3).double()), STATE)
    for kind, options in (("KMPPI", {"U_init": torch.ones(6, 2)}), ("SMPPI", {"u_max": 1.0})):
        with pytest.warns(UserWarning, match="As in pytorch_mppi"):
            getattr(compat, kind)(**arguments(**options))


@pytest.fixture
def kernel_wins(monkeypatch):
    """Takes the clock out of the race between the kernel and PyTorch."""
    monkeypatch.setattr(compat.rollouts, "_seconds", lambda function, arguments: 0.0)


@pytest.mark.parametrize(
    ("kind", "name"),
    [*(("MPPI", name) for name in ("defaults", "bounds", "scaled", "null action")), ("SMPPI", "scaled"),
     ("KMPPI", "bounds"), ("MPPI_Batched", "bounds")],
)  # fmt: skip
def test_compiled_it_gives_the_same_update_from_the_kernel(kind, name, recwarn, kernel_wins):
    ours, theirs = pair(kind, **OPTIONS[name])
    ours.compile(mode="reduce-overhead")
    same_command(ours, theirs, start(kind))
    same_command(ours, theirs, STATE + torch.linspace(0, 1, 40 if kind in VARIANTS else 3)[:, None])
    assert ours._rollouts.fused.compiled and not recwarn


def test_a_kernel_that_loses_the_race_is_dropped(monkeypatch):
    ours, theirs = pair()
    ours.compile()
    monkeypatch.setattr(compat.rollouts, "_seconds", lambda function, _: function.__name__ == "_in_kernel")
    with pytest.warns(UserWarning, match="kernel is slower"):
        same_command(ours, theirs, STATE)
    assert ours._rollouts.fused is None


@pytest.mark.parametrize("options", [OPTIONS["steps"], {"dynamics": uneven}, OPTIONS["repeats"]])
def test_what_cannot_be_compiled_still_runs(options):
    ours, theirs = pair(**options)
    with pytest.warns(UserWarning, match="goes on uncompiled"):
        ours.compile()
    same_command(ours, theirs, STATE)


def test_a_goal_bound_anew_after_compiling_is_used(kernel_wins):
    goal = 1.0
    ours, theirs = pair(running_cost=lambda x, u: (x[:, 0] - goal) ** 2)
    ours.compile()
    goal = 2.0
    same_command(ours, theirs, STATE)
    ours.running_cost = CAR.running_cost
    theirs._running_cost_fn = lambda x, u, t: CAR.running_cost(x, u)
    same_command(ours, theirs, STATE)
    assert ours._rollouts.fused.compiled


def test_a_network_trained_after_compiling_needs_no_new_kernel(kernel_wins, monkeypatch, recwarn):
    network = torch.nn.Sequential(torch.nn.Linear(6, 16), torch.nn.Tanh(), torch.nn.Linear(16, 4)).double()
    ours, theirs = pair(dynamics=lambda x, u: x + network(torch.cat([x, u], 1)))
    ours.compile()
    same_command(ours, theirs, STATE)
    monkeypatch.setattr(Kernel, "__init__", lambda *args, **kwargs: pytest.fail("compiled again"))
    optimizer = torch.optim.Adam(network.parameters(), 0.1)
    for _ in range(2):
        network(torch.ones(6).double()).sum().backward()
        optimizer.step()
        same_command(ours, theirs, STATE)
    assert ours._rollouts.fused.compiled and not recwarn


@kinds
def test_the_horizon_can_change_and_the_plan_be_reset(kind):
    mppi = pair(kind)[0]
    for horizon, change in ((9, mppi.change_horizon), (2, mppi.change_horizon), (7, lambda h: setattr(mppi, "T", h))):
        change(horizon)
        assert mppi.command(start(kind)).isfinite().all() and mppi.get_rollouts(start(kind)).shape[1] == horizon
    mppi.U = mppi.U[..., :4, :]
    mppi.command(start(kind))
    plan = mppi.get_action_sequence()
    mppi.reset()
    assert mppi.T == 4 and mppi.U.shape == plan.shape and not torch.equal(mppi.get_action_sequence(), plan)


def test_changes_between_commands_take_effect():
    ours, theirs = pair()
    for horizon in (9, 3):
        for mppi in (ours, theirs):
            mppi.change_horizon(horizon)
            mppi.shift_nominal_trajectory()
            mppi.U[1], mppi.lambda_, mppi.K = 0.25, 3.0, 10 * horizon
        same_command(ours, theirs, STATE.tolist())
    ours.noise_sigma, ours.noise_mu, ours.K = SIGMA * 4, double(1.0, -1.0), 20_000
    ours.command(STATE)
    np.testing.assert_allclose(ours.noise.mean((0, 1)), [1, -1], atol=0.03)
    np.testing.assert_allclose(ours.noise.flatten(0, 1).T.cov(), SIGMA * 4, rtol=0.05)


def test_two_controllers_draw_different_samples_and_the_global_seed_repeats_a_run():
    def run(seed):
        torch.manual_seed(seed)
        both = [compat.MPPI(**arguments(U_init=torch.zeros(6, 2))) for _ in range(2)]
        return [mppi.command(STATE).tolist() for mppi in both]

    assert run(0) == run(0) != run(1) and run(0)[0] != run(0)[1]


def test_run_mppi_collects_and_trains_as_the_peer_does():
    def run(package):
        env, system, tables = gymnasium.make("Pendulum-v1"), Pendulum(), []
        env.reset(seed=0), torch.manual_seed(0)
        mppi = package.MPPI(system.dynamics, system.running_cost, 2, torch.tensor(4.0).double(), 30, 5, u_max=2.0)
        return *package.run_mppi(mppi, env, lambda table: tables.append(table.clone()), 4, 11, False), tables

    torch.testing.assert_close(run(compat), run(pytorch_mppi.mppi))


@pytest.mark.parametrize(("n", "shape"), [(2, (3,)), (2, (5, 3)), (2, (4, 5, 3)), (2, (1, 2, 5, 3)), (3, (2, 4, 5, 3))])
def test_handle_batch_input(n, shape):
    def function(a, scale, b):
        assert a.ndim == b.ndim == n
        return scale * a + b, a.flatten(1).sum(1)

    a, b = torch.rand(2, *shape)
    ours, theirs = (package.handle_batch_input(n=n)(function)(a, 2, b) for package in (compat, pytorch_mppi.mppi))
    torch.testing.assert_close(list(ours), list(theirs))


@pytest.mark.parametrize("tuning", [autotune, peers_autotune], ids=["ours", "the peer's"])
def test_either_tuner_finds_known_settings_of_our_controller(tuning):
    mppi = compat.MPPI(**arguments(noise_sigma=3 * torch.eye(2).double(), lambda_=2.0))

    def evaluate():
        misses = [*(mppi.noise_sigma.diag() - double(2, 4)), mppi.lambda_ - 3, (mppi.T - 9) / 2]
        return tuning.EvaluationResult(double(*misses).square(), mppi.command(STATE))

    np.random.seed(0)
    parameters = [kind(mppi) for kind in (tuning.SigmaParameter, tuning.LambdaParameter, tuning.HorizonParameter)]
    tuner = tuning.Autotune(parameters, evaluate, optimizer=tuning.CMAESOpt(8, 1.0))
    assert [tuner.optimize_step().iteration for _ in range(25)] == list(range(25))
    tuner.apply_parameters(tuner.get_best_result().params)
    np.testing.assert_allclose(tuner.flatten_params(), [2, 4, 3, 9], atol=0.15)
    values = tuner.config_to_params({"sigma0": -1.0, "sigma1": 2.0, "lambda": 0.0, "horizon": 3.4})
    tuner.apply_parameters(values)
    np.testing.assert_allclose(tuner.flatten_params(), [1e-4, 2, 1e-4, 3])


def test_the_mean_of_the_noise_can_be_tuned():
    parameter = autotune.MuParameter(mppi := compat.MPPI(**arguments()))
    parameter.apply_parameter_value(np.array([0.5, -1]))
    assert parameter.get_config_from_parameter_value(mppi.noise_mu) == {"mu0": 0.5, "mu1": -1}


@pytest.mark.parametrize("weighting", [Tsallis(2.0, 0.25), CEM(0.25)], ids=repr)
def test_another_weighting(weighting):
    mppi = compat.MPPI(**arguments(weighting=weighting))
    mppi.command(STATE)
    assert (mppi.omega > 0).sum() == 10 and torch.equal(mppi.omega, weighting(mppi.cost_total))
    torch.testing.assert_close(mppi.U, torch.einsum("k,ktm->tm", mppi.omega, mppi.perturbed_action))


def test_a_failed_command_leaves_the_plan_and_the_callers_tensors_alone():
    extra, first = double(math.nan), torch.arange(12.0).double().view(6, 2)
    mppi = compat.MPPI(**arguments(running_cost=lambda x, u: x[:, 0] + extra, U_init=first))
    for state, error in ((STATE, RolloutsFailed), (STATE[:3], ValueError), (STATE.expand(3, 4), ValueError)):
        with pytest.raises(error):
            mppi.command(state)
    assert torch.equal(mppi.U, first)
    extra.zero_()
    assert mppi.command(STATE).isfinite().all() and first.flatten().tolist() == list(range(12))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise_sigma": double(1.0, 2.0)}, "noise_sigma must"),
        ({"noise_sigma": -SIGMA}, "noise_sigma must be a symmetric"),
        ({"lambda_": 0}, "lambda_ must lie"),
        ({"num_samples": 10**10}, "the limit is"),
        ({"u_min": 1, "u_max": 0}, "No control lies"),
        ({"running_cost": lambda x, u: x}, r"running_cost must return shape \(40,\), got \(40, 4\)"),
        ({"dynamics": lambda x, u: x[:, :2]}, r"dynamics must return shape \(40, 4\)"),
        ({"terminal_state_cost": lambda x, u: x}, "terminal_state_cost must return shape"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        compat.MPPI(**arguments(**options)).command(STATE)


def test_on_pendulum_v1_we_swing_up_as_often_as_the_peer():
    env, system, size = gymnasium.make("Pendulum-v1"), Pendulum(), {"num_samples": 100, "horizon": 15}

    fused = system.compile()

    def run(kind, seed):
        torch.manual_seed(seed)
        if kind is VIMPC:
            mppi = VIMPC(fused, Tsallis(), Gaussian(10**0.5), samples=100, horizon=15, seed=seed)
        else:
            mppi = kind(system.dynamics, system.running_cost, 2, torch.tensor(10.0).double(), **size, u_max=2.0)
        if kind is compat.MPPI:
            mppi.compile()
        env.reset(seed=seed)
        env.unwrapped.state = np.array([np.pi, 1.0])
        steps = [env.step(mppi.command(env.unwrapped.state).numpy()) for _ in range(100)]
        return -sum(step[1] for step in steps), steps[-1][0][0] > 0.9

    kinds = (pytorch_mppi.MPPI, compat.MPPI, VIMPC)
    peer, stand_in, ours = (np.sum([run(kind, seed) for seed in range(20)], 0) for kind in kinds)
    print(f"cost and swing-ups: pytorch_mppi {peer}, the stand-in {stand_in}, VIMPC {ours}")
    assert stand_in[1] >= peer[1] > 0 and max(stand_in[0], ours[0]) <= 1.1 * peer[0]


def test_the_pendulum_is_gymnasiums():
    system, env = Pendulum(), gymnasium.make("Pendulum-v1")
    episode = run_env(VIMPC(system, samples=8, horizon=3), env, steps=20, seed=1)
    torch.testing.assert_close(system.dynamics(episode.states[:-1], episode.controls), episode.states[1:])
    np.testing.assert_allclose(system.running_cost(episode.states[:-1], episode.controls), -episode.rewards, rtol=1e-4)
    observed = run_env(VIMPC(system, samples=8, horizon=3), env, 2, 1, state=lambda o: [math.atan2(o[1], o[0]), o[2]])
    torch.testing.assert_close(observed.states, episode.states[:3])


def test_an_environment_that_does_not_fit_is_named():
    pendulum = VIMPC(Pendulum())
    with pytest.raises(ValueError, match="must be a Box of 1"):
        run_env(pendulum, gymnasium.make("CartPole-v1"))
    with pytest.raises(ValueError, match="has 2 states.*Pass a function as state="):
        run_env(pendulum, gymnasium.make("InvertedPendulum-v5"))
    with pytest.raises(ValueError, match="give steps="):
        run_env(pendulum, gymnasium.make("Pendulum-v1").unwrapped)
    with pytest.raises(TypeError, match="not a MuJoCo environment"):
        system_from_env(gymnasium.make("Pendulum-v1"), lambda x, u: x[:, 0])


def test_an_episode_ends_when_the_environment_does():
    env = gymnasium.make("InvertedPendulum-v5")
    episode = run_env(VIMPC(system_from_env(env, lambda x, u: -x[:, 1]), samples=8, horizon=3), env)
    assert episode.terminated and len(episode.states) == len(episode.rewards) + 1 < 50
