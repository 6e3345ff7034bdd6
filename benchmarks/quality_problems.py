"""The problems of the quality benchmark, each with its exact optimum where one can be computed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.optimize import linprog, lsq_linear
from torch import Tensor

from tsallis_vimpc import TorchSystem
from tsallis_vimpc.systems import PlanarNavigation
from tsallis_vimpc.systems.classic import CartPole, Pendulum

DT = 0.05


@dataclass
class Problem:
    """A `system` to control for `steps` steps. `error(states[B, n]) -> [B]` is 0 once the task is done.

    `optimum` is the cost of the closed loop when every plan is solved exactly. The `plant` is the system, unless the
    model is wrong. `before_step(step)` changes the task as it runs.
    """

    system: TorchSystem
    error: Callable[[Tensor], Tensor]
    steps: int = 200
    horizon: int = 30
    optimum: float | None = None
    plant: TorchSystem | None = None
    constraints: Callable[[Tensor, Tensor], Tensor] | None = None
    max_change: float | None = None
    before_step: Callable[[int], object] = field(default=lambda step: None)


def exact_linear_cost(a, b, q, r, limit, start, goals, horizon) -> float:
    """The closed-loop cost of exact MPC on x' = a x + b u, which solves bounded least squares at each step."""
    n, m = b.shape
    powers = [np.linalg.matrix_power(a, t) for t in range(horizon)]
    response = np.block([[powers[t - 1 - k] @ b if k < t else 0 * b for k in range(horizon)] for t in range(horizon)])
    state_weights = np.sqrt(np.tile(q, horizon))
    matrix = np.vstack([state_weights[:, None] * response, math.sqrt(r) * np.eye(horizon * m)])
    inverse, state, total = np.linalg.pinv(matrix), start, 0.0
    for goal in goals:
        target = np.r_[state_weights * (np.tile(goal, horizon) - np.vstack(powers) @ state), np.zeros(horizon * m)]
        plan = inverse @ target
        if np.abs(plan).max() > limit:
            plan = lsq_linear(matrix, target, (-limit, limit), method="bvls").x
        total += (state - goal) ** 2 @ q + r * plan[:m] @ plan[:m]
        state = a @ state + b @ plan[:m]
    return float(total)


def linear(a, b, q, r, limit, start, goals=None) -> Problem:
    """A linear system with the cost `q` on each squared error and `r` on each squared control."""
    q, start = np.array(q, float), np.array(start, float)
    goals = np.zeros((200, len(a))) if goals is None else goals
    on_state, on_control, weights, goal = (torch.tensor(v, dtype=torch.float32) for v in (a, b, q, goals[0]))
    system = TorchSystem(
        lambda x, u: x @ on_state.T + u @ on_control.T,
        lambda x, u: (x - goal).square() @ weights + r * u.square().sum(1),
        *b.shape, control_min=-limit, control_max=limit, initial_state=start,
    )  # fmt: skip
    return Problem(
        system,
        lambda x: (x - goal).norm(dim=1),
        len(goals),
        optimum=exact_linear_cost(a, b, q, r, limit, start, goals, Problem.horizon),
        before_step=lambda step: goal.copy_(torch.from_numpy(goals[step])),
    )


def masses(start: list[float], stiffness: float = 0.0, goals: np.ndarray | None = None) -> Problem:
    """A row of masses with a force on each, joined by springs."""
    count = len(start)
    one = np.eye(count)
    springs = stiffness * (2 * one - np.eye(count, k=1) - np.eye(count, k=-1))
    a, b = np.block([[one, DT * one], [-DT * springs, one]]), np.vstack([0 * one, DT * one])
    return linear(a, b, [1] * count + [0.1] * count, 0.01, 4, start + [0] * count, goals)


def dense() -> Problem:
    """Eight states and four controls, coupled by random matrices. Its plans are badly conditioned."""
    random = np.random.default_rng(0)
    a, b = np.eye(8) + DT * random.normal(size=(8, 8)) / math.sqrt(8), 0.1 * random.normal(size=(8, 4))
    return linear(a, b, [1] * 8, 0.1, 3, random.normal(size=8))


def jumping_goal() -> Problem:
    """Two masses have settled when their goal moves."""
    goals = np.zeros((250, 4))
    goals[80:, :2] = 2, -1
    return masses([0.0, 0.0], goals=goals)


def upright(angle: Tensor) -> Tensor:
    return ((angle + math.pi) % (2 * math.pi) - math.pi).abs()


def pendulum() -> Problem:
    return Problem(Pendulum(), lambda x: upright(x[:, 0]), 300)


def cart_pole() -> Problem:
    return Problem(CartPole(), lambda x: upright(x[:, 1]), 300)


def rover() -> Problem:
    """The goal is far off on open ground, so the best speed is the bound on the control."""

    def move(x, u):
        return x + DT * torch.stack([u[:, 0] * x[:, 2].cos(), u[:, 0] * x[:, 2].sin(), u[:, 1]], 1)

    def distance(x, u=None):
        return (x[:, :2] - torch.tensor([8.0, 0.0])).norm(dim=1)

    system = TorchSystem(move, distance, 3, 2, control_min=[-0.35, -1.9], control_max=[1, 1.9])
    return Problem(system, distance, 280, 56, optimum=straight_run(8.0, 280))


def straight_run(distance: float, steps: int) -> float:
    """The sum of the distances to a goal on the way there at 1 m/s."""
    return float(np.maximum(distance - DT * np.arange(steps), 0).sum())


def braking() -> Problem:
    """A cart takes speed commands that may change by 0.5 m/s in a second, and must stop at 4 m."""
    horizon, steps, change = 56, 250, 0.5 * DT
    one, zero = np.eye(horizon), np.zeros((horizon, horizon))
    travel, changes = DT * np.tri(horizon, k=-1), one - np.eye(horizon, k=-1)
    rows = np.block([[travel, -one], [-travel, -one], [changes, zero], [-changes, zero]])
    prices, bounds = np.repeat([0, 1], horizon), [(-0.5, 1)] * horizon + [(0, None)] * horizon
    place = speed = optimum = 0.0
    for _ in range(steps):  # a linear program in the speeds and the distances to the goal
        limits = np.r_[np.repeat([4 - place, place - 4], horizon), change + speed * one[0], change - speed * one[0]]
        speed = linprog(prices, rows, limits, bounds=bounds).x[0]
        optimum, place = optimum + abs(place - 4), place + DT * speed

    def distance(x, u=None):
        return (x[:, 0] - 4).abs()

    system = TorchSystem(lambda x, u: x + DT * u, distance, 1, 1, control_min=-0.5, control_max=1)
    return Problem(system, distance, steps, horizon, optimum, max_change=change)


def lane() -> Problem:
    """A car, steered by its jerk and its steering rate, holds a lane at 10 m/s and looks 10 s ahead."""
    target, weights = torch.tensor([0, 0, 10.0, 0, 0, 0]), torch.tensor([0, 1, 1, 1, 0.1, 1])

    def move(x, u):
        _, _, speed, heading, push, wheel = x.unbind(1)
        turn = speed * wheel.tan() / 2.8
        return x + 0.1 * torch.stack([speed * heading.cos(), speed * heading.sin(), push, turn, *u.unbind(1)], 1)

    def cost(x, u):
        return (x - target).square() @ weights + 0.1 * u[:, 0] ** 2 + u[:, 1] ** 2

    system = TorchSystem(
        move, cost, 6, 2, control_min=[-2, -0.2], control_max=[2, 0.2], initial_state=[0, 1, 8, 0, 0, 0]
    )
    return Problem(system, lambda x: x[:, 1].abs(), 200, 100)


def point(start: list[float], goal: list[float], constraints: Callable, optimum: float | None = None) -> Problem:
    """A point in the plane that takes speed commands, and pays for its distance from `goal`."""
    target = torch.tensor(goal)

    def distance(x, u=None):
        return (x - target).norm(dim=1)

    system = TorchSystem(lambda x, u: x + DT * u, distance, 2, 2, control_min=-1, control_max=1, initial_state=start)
    return Problem(system, distance, optimum=optimum, constraints=constraints)


def speed_limit() -> Problem:
    return point([0, 0], [4.0, 4.0], lambda x, u: u.norm(dim=1, keepdim=True) - 1, straight_run(math.hypot(4, 4), 200))


def obstacle() -> Problem:
    return point([-2, 0], [2.0, 0.0], lambda x, u: 0.5 - x.norm(dim=1, keepdim=True))


def loaded_drone() -> Problem:
    """A drone holds a height of 1 m, and is 20% heavier than its model."""

    def drone(mass: float) -> TorchSystem:
        return TorchSystem(
            lambda x, u: x + DT * torch.cat([x[:, 1:], u / mass - 9.81], 1),
            lambda x, u: (x[:, 0] - 1) ** 2 + 0.1 * x[:, 1] ** 2 + 0.01 * (u[:, 0] / mass - 9.81) ** 2,
            2, 1, control_min=0, control_max=20, resting_control=9.81, initial_state=[1, 0],
        )  # fmt: skip

    return Problem(drone(1.0), lambda x: (x[:, 0] - 1).abs(), plant=drone(1.2))


def planar() -> Problem:
    """The paper's planar task, with noise, at its horizon and with the default spread."""
    system = PlanarNavigation()
    return Problem(system, lambda x: (x[:, :2] - system.goal[:2]).norm(dim=1), 300, 96)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "One mass": lambda: masses([1.0]),
    "Two masses, goal jumps": jumping_goal,
    "Six masses on springs": lambda: masses([1, -1, 0.5, 0, -0.5, 1], stiffness=1.0),
    "Dense linear system": dense,
    "Rover at top speed": rover,
    "Braking": braking,
    "Speed limit": speed_limit,
    "Obstacle": obstacle,
    "Lane, 100 steps ahead": lane,
    "Loaded drone": loaded_drone,
    "Pendulum": pendulum,
    "Cart-pole": cart_pole,
    "Planar, with noise": planar,
}
