"""What a task is asked to do in the benchmark, and one closed loop of it."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from tsallis_vimpc import CosineNoise, Gaussian
from tsallis_vimpc.tasks import Task

Controller = Callable[[Tensor], Tensor]


class Scenario(ABC):
    """One row of the table. Each episode gets a new task, whose controller is built before `start` is called."""

    name: str
    scene: str  # such as "menagerie/go2", in the folder of scenes
    seconds: float  # of an episode that is judged
    tuning_seconds: float  # of an episode in the search, which should meet the task's hard parts early
    spread: float | list[float]  # the search tries multiples of this
    knots: tuple[int, int] = (3, 6)  # and these numbers of random values for each control along the horizon
    tuned_as: str | None = None  # the name of another scenario, whose search and timing serve this one too
    measure: str  # what the second result of `judge` is, with its unit

    @abstractmethod
    def task(self, path: Path) -> Task:
        """The task on the scene at `path`."""

    def policy(self, std: Tensor, knots: int) -> Gaussian:
        """Our policy for one point of the search."""
        return Gaussian.steady(std, smooth=CosineNoise(knots))

    def start(self, task: Task, seed: int, seconds: float) -> Tensor:
        """The first state of an episode of `seconds`. This may also set commands, and edit the plant's model."""
        return task.initial_state

    def before_step(self, task: Task, state: Tensor, step: int) -> Tensor:
        """The `state`, after any push. This may also change commands."""
        return state

    def lost(self, task: Task, state: Tensor) -> bool:
        """Whether the episode has failed for good, as after a fall. It then ends."""
        return False

    @abstractmethod
    def judge(self, task: Task, states: Tensor) -> tuple[bool, float]:
        """Whether an episode that was not lost succeeded, and its `measure`."""


class Run(NamedTuple):
    """The `states` of a closed loop, its mean running `cost`, and the `times` that its commands took."""

    states: Tensor
    cost: float
    times: list[float]
    lost: bool


def closed_loop(scenario: Scenario, task: Task, controller: Controller, seed: int, seconds: float) -> Run:
    states, costs, times, lost = [scenario.start(task, seed, seconds)], [], [], False
    for step in range(round(seconds / task.dt)):
        state = scenario.before_step(task, states[-1], step)
        began = time.perf_counter()
        control = controller(state)
        times.append(time.perf_counter() - began)
        path, cost = task.simulate(state[None], control[None, None], None, step)
        if lost := not path.isfinite().all() or bool(scenario.lost(task, path[0, 1])):
            break
        states.append(path[0, 1])
        costs.append(float(cost))
    return Run(torch.stack(states), sum(costs) / max(len(costs), 1), times, lost)
