"""The scenarios of Trot, Balance and Hover. `python benchmarks/scenarios_legged.py SCENES` runs Balance's baseline."""

import argparse
import math
from pathlib import Path

import mujoco
import numpy as np
import torch
from scenario import Scenario, closed_loop

from tsallis_vimpc import Gaussian, SplineNoise
from tsallis_vimpc.tasks import from_rotation_vector, heading, tilt, wrapped
from tsallis_vimpc.tasks.balance import Balance
from tsallis_vimpc.tasks.hover import Hover
from tsallis_vimpc.tasks.legs import in_heading_frame
from tsallis_vimpc.tasks.trot import PeriodicGaussian, Trot


def varied_stand(task, generator, angle_error):
    """The standing pose, 1 cm up, facing any way, and with each joint off by up to `angle_error`."""
    state = task.initial_state.clone()
    state[2] += 0.01
    state[3:7] = from_rotation_vector(torch.tensor([0, 0, generator.uniform(-math.pi, math.pi)]))
    state[task.joints] += torch.tensor(generator.uniform(-angle_error, angle_error, len(task.joints))).float()
    return state


def has_fallen(task, state):
    return state[2] < 0.6 * task.height or tilt(state[3:7]) > 1.0


class Trotting(Scenario):
    """From a stand, trot at 1 m/s. For the middle third of the time, also turn at 0.5 rad/s, to a random side.

    The first second is for getting up to speed. In each 5 s after it, the mean velocity must be within 0.1 m/s of the
    command. In each third, the mean rate of turn must be within 0.125 rad/s. The planner is not told of the `load`.
    """

    seconds, tuning_seconds = 61.0, 4.0
    spread, knots = 0.05, (4, 7)
    measure = "worst error of the velocity over 5 s, m/s"

    def __init__(self, robot, load=0.0):
        self.name, self.scene, self.load = f"Trot, {robot}", f"menagerie/{robot.lower()}", load
        if load:
            self.name += f", {load:g} kg"
        self.tuned_as = None if self.name == "Trot, Go2, 3 kg" else "Trot, Go2, 3 kg"

    def task(self, path):
        return Trot(path, velocity=(1.0, 0.0))

    def policy(self, std, knots):
        return PeriodicGaussian(std, period=20, smooth=SplineNoise(knots), mirrored=True)

    def start(self, task, seed, seconds):
        generator = np.random.default_rng(seed)
        self.first, self.third = round(1 / task.dt), round((seconds - 1) / 3 / task.dt)
        self.turn_rates = [0.0, generator.choice([-0.5, 0.5]), 0.0]
        if self.load:
            task.model.body(task.body).mass += self.load
            mujoco.mj_setConst(task.model, mujoco.MjData(task.model))
        return varied_stand(task, generator, 0.1)

    def before_step(self, task, state, step):
        part, steps_into_it = divmod(step - self.first, self.third)
        if 0 <= part < 3 and not steps_into_it:
            task.turn_rate = self.turn_rates[part]
        return state

    def lost(self, task, state):
        return has_fallen(task, state)

    def judge(self, task, states):
        states = states[self.first :]
        velocities = in_heading_frame(states[:-1, 3:7], states[:, :3].diff(dim=0) / task.dt)
        worst = max((window.mean(0) - task.velocity).norm() for window in velocities.split(round(5 / task.dt)))
        turn_rates = wrapped(heading(states[:, 3:7]).diff())[: 3 * self.third].reshape(3, -1).mean(1) / task.dt
        return worst < 0.1 and (turn_rates - torch.tensor(self.turn_rates)).abs().max() < 0.125, worst


class Pushed(Scenario):
    """Stand, and take a push on the trunk every 4 s, from a random side. Each would give the whole robot 0.7 m/s."""

    name, scene = "Balance, G1", "hydrax/g1"
    seconds, tuning_seconds = 60.0, 7.0
    spread, knots = [0.2] * 12 + [0.05] * 17, (3, 5)
    measure = "greatest tilt, degrees"
    speed, interval = 0.7, 4.0

    def task(self, path):
        return Balance(path)

    def policy(self, std, knots):
        return Gaussian.steady(std, smooth=SplineNoise(knots), adapt_scale=False)

    def start(self, task, seed, seconds):
        self.generator = np.random.default_rng(seed)
        return varied_stand(task, self.generator, 0.02)

    def before_step(self, task, state, step):
        if step % round(self.interval / task.dt) != round(1 / task.dt):
            return state
        angle, impulse = self.generator.uniform(-math.pi, math.pi), self.speed * task.model.body_mass.sum()
        return task.push(state, [impulse * math.cos(angle), impulse * math.sin(angle), 0])

    def lost(self, task, state):
        return has_fallen(task, state)

    def judge(self, task, states):
        """It must end upright, and at its standing height."""
        upright = tilt(states[-1, 3:7]) < 0.25 and states[-1, 2] > 0.9 * task.height
        return upright, tilt(states[:, 3:7]).max().rad2deg()


class Hovering(Scenario):
    """Start tilted, moving and facing any way, up to 2.4 m from the goal. From 5 s on, stay within 2 cm of it."""

    name, scene = "Hover, Skydio X2", "menagerie/skydio"
    seconds, tuning_seconds = 20.0, 5.0
    spread, knots = 0.325, (5, 10)
    measure = "greatest distance after 5 s, mm"

    def task(self, path):
        return Hover(path, goal=(0.0, 0.0, 2.0))

    def start(self, task, seed, seconds):
        generator, state = np.random.default_rng(seed), task.initial_state.clone()

        def within(*limits):
            return torch.tensor(generator.uniform(-1, 1, len(limits)) * limits).float()

        state[:3] = task.goal + within(1.5, 1.5, 1.0)
        state[3:7] = from_rotation_vector(within(0.3, 0.3, math.pi))
        state[7:13] = within(*[0.5] * 6)
        return state

    def lost(self, task, state):
        return state[2] < 0.15 or (state[:3] - task.goal).norm() > 10

    def judge(self, task, states):
        worst = (states[round(5 / task.dt) :, :3] - task.goal).norm(dim=1).max()
        return worst < 0.02, 1000 * worst


SCENARIOS = [*(Trotting(robot, load) for load in (0.0, 3.0) for robot in ("Go2", "Go1")), Pushed(), Hovering()]


def main():
    parser = argparse.ArgumentParser(description="How long the G1 stands under the pushes if it merely holds its pose.")
    parser.add_argument("folder", type=Path, help="holds the scenes, such as hydrax/g1.xml")
    scenario = Pushed()
    task = scenario.task(parser.parse_args().folder / f"{scenario.scene}.xml")
    for seed in range(100, 110):
        run = closed_loop(scenario, task, lambda state: task.resting_control, seed, scenario.seconds)
        print(f"seed {seed}: {'falls' if run.lost else 'stands'} after {(len(run.states) - 1) * task.dt:.1f} s")


if __name__ == "__main__":
    main()
