"""The cases, and how each library is set up to plan on them."""

import itertools
from functools import partial
from typing import NamedTuple

import torch

from tsallis_vimpc import (
    MPPI,
    VIMPC,
    ColouredNoise,
    Gaussian,
    GaussianMixture,
    SplineNoise,
    Stein,
    TorchSystem,
    Tsallis,
)
from tsallis_vimpc.systems import Ant, Humanoid, PlanarNavigation, Quadcopter
from tsallis_vimpc.systems.classic import Bicycle, CartPole, Pendulum


def network(sizes: tuple[int, ...], activation) -> TorchSystem:
    """A quadratic cost on a network with random weights, which takes the state and the control and gives the rates."""
    torch.manual_seed(0)
    layers = [layer for shape in itertools.pairwise(sizes) for layer in (torch.nn.Linear(*shape), activation())]
    rates = torch.nn.Sequential(*layers[:-1]).requires_grad_(False)
    return TorchSystem(
        lambda x, u: x + 0.05 * rates(torch.cat([x, u], 1)),
        lambda x, u: x.square().sum(1) + 0.01 * u.square().sum(1),
        sizes[-1], sizes[0] - sizes[-1], control_min=-1, control_max=1,
    )  # fmt: skip


def long_path() -> TorchSystem:
    """The bicycle, paying for its distance from the nearest of 1,000 points on a circle."""
    task, angles = Bicycle(), torch.linspace(0, 2 * torch.pi, 1000)
    path = 10 * torch.stack([angles.cos(), angles.sin()], 1)
    return TorchSystem(
        task.dynamics,
        lambda x, u: (x[:, None, :2] - path).square().sum(2).amin(1) + (x[:, 3] - 5) ** 2,
        4, 2, control_min=task.control_min, control_max=task.control_max, initial_state=task.initial_state,
    )  # fmt: skip


class Case(NamedTuple):
    system: object
    samples: int
    horizon: int
    std: float
    environments: int | None = None


CASES = {
    "planar": Case(PlanarNavigation, 256, 96, 18.667),
    "quadcopter": Case(Quadcopter, 1024, 150, 1.45),
    "pendulum": Case(Pendulum, 512, 50, 1.0),
    "cart-pole": Case(CartPole, 512, 50, 5.0),
    "bicycle": Case(Bicycle, 512, 50, 0.25),
    "256 pendulums": Case(Pendulum, 128, 20, 1.0, 256),
    "small network": Case(lambda: network((6, 64, 64, 4), torch.nn.Tanh), 512, 30, 0.5),
    "large network": Case(lambda: network((23, 256, 256, 17), torch.nn.SiLU), 512, 30, 0.5),
    "long path": Case(long_path, 512, 30, 0.25),
    "ant": Case(Ant, 256, 20, 0.5362),
    "humanoid": Case(Humanoid, 1024, 20, 0.54),
}
CASES["quadcopter, 10x samples"] = CASES["quadcopter"]._replace(samples=10_240)
CASES["quadcopter, 10x horizon"] = CASES["quadcopter"]._replace(horizon=1500)


def own_weighting(costs: torch.Tensor) -> torch.Tensor:
    """A weighting that the library does not have: a softmax of the standardised costs."""
    return torch.softmax(-10 * (costs - costs.min()) / costs.std(), 0)


# How each variant differs from the plain controller, which is the algorithm that the peers run too.
VARIANTS = {
    "default controller": {"policy": Gaussian.steady, "check_plan": True},
    "mixture": {"policy": GaussianMixture},
    "Stein": {"policy": Stein},
    "coloured noise": {"policy": partial(Gaussian, smooth=ColouredNoise())},
    "splines": {"policy": partial(Gaussian, smooth=SplineNoise())},
    "adapted covariance": {"policy": partial(Gaussian, adapt_covariance=True)},
    "MPPI": {"weighting": MPPI()},
    "own weighting": {"weighting": own_weighting},
    "max_change and delay": {"max_change": 3.0, "delay": 2},
    "cached": {},
    "": {},
}


def noisy(system) -> bool:
    """Whether the task has the planner imagine noise. If so, every contender draws it."""
    return system.noisy and system.rollout_noise == "independent"


def ours(case: Case, system, policy=Gaussian, **options):
    options = {"weighting": Tsallis(2.0, 0.1), "check_plan": False} | options
    sizes = {"samples": case.samples, "horizon": case.horizon, "environments": case.environments}
    state = system.initial_state.repeat(case.environments, 1) if case.environments else system.initial_state
    return partial(VIMPC(system, policy=policy(case.std), **sizes, **options).command, state)


def peer(case: Case, system, compiled: bool = False):
    import pytorch_mppi

    (dynamics, running_cost, terminal_cost, _), noise = system.functions, system.noise_std
    final = {"terminal_state_cost": lambda states, controls: terminal_cost(states[0, :, -1])} if terminal_cost else {}
    batched = partial(pytorch_mppi.MPPI_Batched, num_envs=case.environments)
    mppi = (batched if case.environments else pytorch_mppi.MPPI)(
        (lambda x, u: dynamics(x, u + noise * torch.randn_like(u))) if noisy(system) else dynamics,
        running_cost,
        system.state_dim,
        case.std**2 * torch.eye(system.control_dim),
        num_samples=case.samples,
        horizon=case.horizon,
        u_min=system.control_min,
        u_max=system.control_max,
        u_init=system.resting_control,
        **final,
    )
    if compiled:
        mppi.compile()
    state = system.initial_state.repeat(case.environments, 1) if case.environments else system.initial_state
    return partial(mppi.command, state)


def bare_mujoco(system):
    """MuJoCo stepping the very controls of the system's last rollout, recording nothing, with its profiler off."""
    from mujoco.batch import Batch

    from tsallis_vimpc.engines.mujoco.engine import _silenced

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
    variant = VARIANTS[contender.partition(", ")[2]]
    return ours(case, system.compile() if contender.startswith("fused") else system, **variant)
