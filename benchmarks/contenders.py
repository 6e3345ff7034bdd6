"""The cases, and how each library is set up to plan on them."""

from typing import NamedTuple

import torch

from tsallis_vimpc import VIMPC, Gaussian, GaussianMixture, Stein, TorchSystem, Tsallis
from tsallis_vimpc.systems import Ant, Humanoid, PlanarNavigation, Quadcopter
from tsallis_vimpc.systems.classic import Bicycle, CartPole, Pendulum


def neural() -> TorchSystem:
    """The cart-pole's cost on a network with two hidden layers of 64 units and random weights."""
    torch.manual_seed(0)
    linear, tanh = torch.nn.Linear, torch.nn.Tanh
    network = torch.nn.Sequential(linear(5, 64), tanh(), linear(64, 64), tanh(), linear(64, 4)).requires_grad_(False)
    task = CartPole()
    return TorchSystem(lambda x, u: x + task.dt * network(torch.cat([x, u], 1)), task.running_cost, 4, 1, None, -10, 10)


class Case(NamedTuple):
    system: object
    samples: int
    horizon: int
    std: float


CASES = {
    "planar": Case(PlanarNavigation, 256, 96, 18.667),
    "quadcopter": Case(Quadcopter, 1024, 150, 1.45),
    "pendulum": Case(Pendulum, 512, 50, 1.0),
    "cart-pole": Case(CartPole, 512, 50, 5.0),
    "bicycle": Case(Bicycle, 512, 50, 0.25),
    "neural": Case(neural, 512, 50, 5.0),
    "ant": Case(Ant, 256, 20, 0.5362),
    "humanoid": Case(Humanoid, 1024, 20, 0.54),
}
CASES["quadcopter, 10x samples"] = CASES["quadcopter"]._replace(samples=10_240)
CASES["quadcopter, 10x horizon"] = CASES["quadcopter"]._replace(horizon=1500)


def noisy(system) -> bool:
    """Whether the task has the planner imagine noise. If so, every contender draws it."""
    return system.noisy and system.rollout_noise == "independent"


def ours(case: Case, system, policy=Gaussian):
    mpc = VIMPC(system, Tsallis(2.0, 0.1), policy(case.std), samples=case.samples, horizon=case.horizon)
    return lambda: mpc.command(system.initial_state)


def peer(case: Case, system, compiled: bool = False):
    from pytorch_mppi import MPPI

    (dynamics, running_cost, terminal_cost, _), noise = system.functions, system.noise_std
    mppi = MPPI(
        (lambda x, u: dynamics(x, u + noise * torch.randn_like(u))) if noisy(system) else dynamics,
        running_cost,
        system.state_dim,
        case.std**2 * torch.eye(system.control_dim),
        num_samples=case.samples,
        horizon=case.horizon,
        terminal_state_cost=terminal_cost and (lambda states, controls: terminal_cost(states[0, :, -1])),
        u_min=system.control_min,
        u_max=system.control_max,
        u_init=system.resting_control,
    )
    if compiled:
        mppi.compile()
    return lambda: mppi.command(system.initial_state)


def bare_mujoco(system):
    """MuJoCo stepping the very controls of the system's last rollout, recording nothing, with its profiler off."""
    from mujoco.batch import Batch

    from tsallis_vimpc.engines.physics import _silenced

    run, last, batches = system.physics.run, {}, {}

    def remember(starts, controls, time):
        last.update(starts=starts, controls=controls)
        return run(starts, controls, time)

    def prepare():
        held = last["controls"].double().numpy().repeat(system.substeps, axis=1)
        if not batches:
            batches["batch"] = Batch(system.model, len(held), system.threads)
            batches["blank"] = batches["batch"].state[0].copy()
        batch = batches["batch"]
        batch.state[:] = batches["blank"]
        batch.state[:, 1 : 1 + system.state_dim] = last["starts"].numpy()
        return _silenced()(lambda: batch.rollout(held.shape[1], held, record=()))

    system.physics.run = remember
    return prepare


def build(name: str, contender: str, system):
    """A function that makes one whole command."""
    case = CASES[name]
    if contender == "JAX":
        import jax_mppi

        return jax_mppi.controller(name, system, case.samples, case.horizon, case.std, noisy(system))
    if contender.startswith("pytorch_mppi"):
        return peer(case, system, compiled=contender.endswith("compiled"))
    policy = {"mixture": GaussianMixture, "Stein": Stein}.get(contender.removeprefix("fused, "), Gaussian)
    return ours(case, system.compile() if contender.startswith("fused") else system, policy)
