"""The scenarios of PushT, CubeTurn and PickUp. The seed draws the start and the goal.

An episode succeeds if the object is within its tolerance throughout the last half second, so reaching the goal and
leaving it again does not count.
"""

import math
from pathlib import Path

import numpy as np
import torch
from scenario import Scenario
from torch import Tensor

from tsallis_vimpc import Gaussian, SplineNoise
from tsallis_vimpc.tasks import angle_between, compose, from_rotation_vector, heading, wrapped
from tsallis_vimpc.tasks.cube_turn import CubeTurn
from tsallis_vimpc.tasks.manipulation import Manipulation
from tsallis_vimpc.tasks.pick_up import PickUp
from tsallis_vimpc.tasks.push_t import PushT

HOLD_SECONDS = 0.5


def final_poses(task: Manipulation, states: Tensor) -> tuple[Tensor, Tensor]:
    """The object's positions and orientations over the last `HOLD_SECONDS`."""
    seen = task.observe(states[-math.ceil(HOLD_SECONDS / task.dt) - 1 :])
    return task.read(seen, "object position"), task.read(seen, "object orientation")


def with_object_at(task: Manipulation, coordinates: list[float]) -> Tensor:
    """The task's first state, with these `coordinates` for the object's joints."""
    state, first = task.initial_state.clone(), task.model.jnt_qposadr[task.model.body(task.body).jntadr[0]]
    state[first : first + len(coordinates)] = torch.tensor(coordinates)
    return state


class Push(Scenario):
    """The block starts at any angle, clear of the pusher. Its goal has any angle, and is at least 8 cm away."""

    name, scene, measure = "PushT", "hydrax/pusht", "distance, cm"
    seconds, tuning_seconds, spread, knots = 12.0, 5.0, 0.5, (4, 8)

    def task(self, path: Path) -> PushT:
        return PushT(path)

    def policy(self, std: Tensor, knots: int) -> Gaussian:
        return Gaussian.steady(std, smooth=SplineNoise(knots), adapt_scale=False)

    def start(self, task: PushT, seed: int, seconds: float) -> Tensor:
        random, pusher = np.random.default_rng(seed), task.at_start("pusher position")[:2].numpy()
        block = goal = pusher
        while min(math.dist(block, pusher), math.dist(block, goal)) < 0.08:
            block, goal = random.uniform(-0.15, 0.15, 2), random.uniform(-0.1, 0.1, 2)
        angle, task.goal_heading = random.uniform(-math.pi, math.pi, 2)
        task.goal = goal
        return with_object_at(task, [*block, angle])

    def judge(self, task: PushT, states: Tensor) -> tuple[bool, float]:
        positions, orientations = final_poses(task, states)
        distance = float((positions[:, :2] - task.goal).norm(dim=1).max())
        angle = float(wrapped(heading(orientations) - task.goal_heading).abs().max())
        return distance < 0.01 and angle < math.radians(5), 100 * distance


class Turn(Scenario):
    """The cube falls into the hand from within 5 mm of the scene's start. The seeds cycle through all six turns."""

    name, scene, measure = "CubeTurn", "hydrax/cube", "angle, degrees"
    seconds, tuning_seconds, spread, knots = 8.0, 3.0, 0.3, (4, 6)

    def task(self, path: Path) -> CubeTurn:
        return CubeTurn(path)

    def policy(self, std: Tensor, knots: int) -> Gaussian:
        return Gaussian(std, smooth=SplineNoise(knots))

    def start(self, task: CubeTurn, seed: int, seconds: float) -> Tensor:
        turn = from_rotation_vector(torch.eye(3)[seed % 3] * (-1) ** seed * math.pi / 2)
        task.goal_orientation = compose(task.at_start("object orientation"), turn)
        offset = np.random.default_rng(seed).uniform(-0.005, 0.005, 2)
        return with_object_at(task, (task.centre.numpy() + offset).tolist())

    def lost(self, task: CubeTurn, state: Tensor) -> bool:
        """The cube has dropped if its centre is below the palm's lowest point."""
        return bool(task.read(task.observe(state), "object position")[2] < -0.08)

    def judge(self, task: CubeTurn, states: Tensor) -> tuple[bool, float]:
        _, orientations = final_poses(task, states)
        angle = float(angle_between(orientations, task.goal_orientation.expand_as(orientations)).max().rad2deg())
        return angle < 10, angle


class Pick(Scenario):
    """The cube stands at any angle in a patch of 30 by 40 cm. Its goal is 20 to 40 cm above the floor."""

    name, scene, measure = "PickUp", "playground/panda_pick", "distance, cm"
    seconds, tuning_seconds, spread, knots = 6.0, 3.0, [0.03] * 7 + [0.016], (4, 6)

    def task(self, path: Path) -> PickUp:
        return PickUp(path)

    def policy(self, std: Tensor, knots: int) -> Gaussian:
        return Gaussian.steady(std, smooth=SplineNoise(knots), adapt_scale=False)

    def start(self, task: PickUp, seed: int, seconds: float) -> Tensor:
        random = np.random.default_rng(seed)
        place, angle = random.uniform([0.4, -0.2], [0.7, 0.2]), random.uniform(-math.pi, math.pi)
        task.goal = random.uniform([0.35, -0.2, 0.2], [0.65, 0.2, 0.4])
        height = float(task.at_start("object position")[2])
        return with_object_at(task, [*place, height, math.cos(angle / 2), 0, 0, math.sin(angle / 2)])

    def judge(self, task: PickUp, states: Tensor) -> tuple[bool, float]:
        distance = float((final_poses(task, states)[0] - task.goal).norm(dim=1).max())
        return distance < 0.03, 100 * distance


SCENARIOS = [Push(), Turn(), Pick()]
