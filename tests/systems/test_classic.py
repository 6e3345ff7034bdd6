"""The cart-pole and the bicycle against mechanics. test_compat.py holds the pendulum against Gymnasium's."""

import math

import numpy as np
import pytest
import torch

from tsallis_vimpc.systems.classic import Bicycle, CartPole


def test_the_cart_pole_gains_the_energy_and_momentum_that_its_force_gives():
    system = CartPole(dtype=torch.float64)
    system.dt = 1e-4
    position, angle, speed, rate = system.rollout_states([0, 1, 0.5, -1], torch.full((1, 4000, 1), 2.0))[0].numpy().T
    across, up = speed + 0.5 * rate * np.cos(angle), -0.5 * rate * np.sin(angle)
    energy = speed**2 / 2 + 0.1 * ((across**2 + up**2) / 2 + 9.81 * 0.5 * np.cos(angle))
    momentum = speed + 0.1 * across
    assert energy[-1] - energy[0] == pytest.approx(2 * position[-1], abs=1e-3)
    assert momentum[-1] - momentum[0] == pytest.approx(2 * 0.4, abs=1e-3)
    assert system.running_cost(torch.tensor([[2, math.pi, 10, 10]]), None).item() == pytest.approx(20 + 4 + 10 + 2)


def test_the_bicycle_turns_about_a_point_on_its_rear_axle():
    system = Bicycle(dtype=torch.float64)
    system.dt = 1e-3
    path = system.rollout_states([0, 0, 0, 3], torch.tensor([1.0, 0.4]).expand(1, 2000, 2))[0]
    centre = torch.tensor([-1, 2 / math.tan(0.4)])
    assert ((path[:, :2] - centre).norm(dim=1) - centre.norm()).abs().max() < 0.01 and path[-1, 3] == pytest.approx(5)
    assert system.running_cost(torch.tensor([[3.0, 4, 0, 2]]), None).item() == 25 + 9
