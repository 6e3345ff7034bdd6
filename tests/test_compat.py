"""`compat.MPPI` against the installed pytorch_mppi, and both on Gymnasium."""

import inspect
import math

import gymnasium
import numpy as np
import pytest
import pytorch_mppi
import torch

from tsallis_vimpc import CEM, VIMPC, Gaussian, RolloutsFailed, Tsallis, compat, run_env, system_from_env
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


def pair(**options):
    """Ours, and the peer drawing the samples that ours last drew."""
    ours = compat.MPPI(**arguments(**options))
    theirs = pytorch_mppi.MPPI(**arguments(**options), U_init=ours.U.clone())
    theirs._sample_noise = lambda shape: ours.noise.clone()
    return ours, theirs


def same_command(ours, theirs, *args, **kwargs):
    torch.testing.assert_close(ours.command(*args, **kwargs), theirs.command(*args, **kwargs))
    for name in ("U", "cost_total", "cost_total_non_zero", "omega", "noise", "perturbed_action", "states", "actions"):
        torch.testing.assert_close(getattr(ours, name), getattr(theirs, name), msg=name)


def test_the_signatures_and_public_names_are_the_peers():
    def parameters(function):
        return [(p.name, p.default) for p in inspect.signature(function).parameters.values()]

    assert parameters(compat.MPPI) == [*parameters(pytorch_mppi.MPPI), ("weighting", None)]
    ours, theirs = pair()
    for name in (name for name in dir(theirs) if not name.startswith("_")):
        found, expected = getattr(ours, name), getattr(theirs, name)
        if callable(expected):
            assert parameters(found) == parameters(expected), name
        elif isinstance(expected, torch.Tensor):
            assert torch.allclose(found, expected.to(found)), name
        else:
            assert found == expected, name
    assert ours.get_params() == theirs.get_params()


@pytest.mark.parametrize("name", OPTIONS)
def test_the_same_samples_give_the_same_update(name):
    ours, theirs = pair(**OPTIONS[name])
    same_command(ours, theirs, STATE, info={"force": 1.0})
    same_command(ours, theirs, STATE.numpy() + 0.1, shift_nominal_trajectory=False, info={"force": 2.0})
    same_command(ours, theirs, STATE + torch.linspace(0, 1, 40)[:, None], info={"force": 0.0})
    torch.testing.assert_close(ours.get_rollouts(STATE, 3), theirs.get_rollouts(STATE, 3))


@pytest.mark.parametrize("name", ["defaults", "bounds", "scaled", "null action"])
def test_compiled_it_gives_the_same_update_from_the_kernel(name, recwarn):
    ours, theirs = pair(**OPTIONS[name])
    ours.compile(mode="reduce-overhead")
    same_command(ours, theirs, STATE)
    same_command(ours, theirs, STATE + torch.linspace(0, 1, 40)[:, None])
    assert ours._problem.fused.compiled and not recwarn


@pytest.mark.parametrize("options", [OPTIONS["steps"], {"dynamics": uneven}, OPTIONS["repeats"]])
def test_what_cannot_be_compiled_still_runs(options):
    ours, theirs = pair(**options)
    with pytest.warns(UserWarning, match="goes on uncompiled"):
        ours.compile()
    same_command(ours, theirs, STATE)


def test_a_goal_bound_anew_after_compiling_is_noticed():
    goal = 1.0
    ours, theirs = pair(running_cost=lambda x, u: (x[:, 0] - goal) ** 2)
    ours.compile()
    goal = 2.0
    with pytest.warns(UserWarning, match="changed since compile"):
        same_command(ours, theirs, STATE)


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


def test_the_global_seed_governs_it_and_is_not_advanced():
    def run(seed):
        before = torch.manual_seed(seed).get_state()
        mppi = compat.MPPI(**arguments())
        first = mppi.U
        mppi.reset()
        control = mppi.command(STATE)
        assert torch.equal(torch.get_rng_state(), before) and not torch.equal(first, mppi.U)
        return control.tolist()

    assert run(0) == run(0) != run(1)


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


def test_on_pendulum_v1_we_cost_at_most_a_tenth_more_than_the_peer():
    env, system, size = gymnasium.make("Pendulum-v1"), Pendulum(), {"num_samples": 100, "horizon": 15}

    def cost(kind, seed):
        torch.manual_seed(seed)
        mppi = kind(system.dynamics, system.running_cost, 2, torch.tensor(10.0), **size, u_max=2.0)
        if kind is compat.MPPI:
            mppi.compile()
        env.reset(seed=seed)
        return -sum(env.step(mppi.command(env.unwrapped.state).numpy())[1] for _ in range(200))

    peer, stand_in = (np.mean([cost(kind, seed) for seed in range(20)]) for kind in (pytorch_mppi.MPPI, compat.MPPI))
    fused = system.compile()
    controllers = [VIMPC(fused, Tsallis(), Gaussian(10**0.5), samples=100, horizon=15, seed=s) for s in range(20)]
    ours = np.mean([run_env(mpc, env, seed=mpc.seed).cost for mpc in controllers])
    print(f"pytorch_mppi {peer:.1f}, the stand-in {stand_in:.1f}, VIMPC {ours:.1f}")
    assert max(stand_in, ours) <= 1.1 * peer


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
