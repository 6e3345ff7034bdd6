"""A user's study. The second release ran this script, which wrote the folders beside it. Do not edit its functions."""

from functools import partial
from pathlib import Path

import torch

from tsallis_vimpc import (
    CEM,
    MPPI,
    VIMPC,
    ColouredNoise,
    CVaR,
    Gaussian,
    GaussianMixture,
    MuJoCoSystem,
    SplineNoise,
    Stein,
    TorchSystem,
    Tsallis,
    compare,
    tune,
)
from tsallis_vimpc.systems import PlanarNavigation, Quadcopter
from tsallis_vimpc.systems.classic import Pendulum

SLIDER = """<mujoco><worldbody><body name="cart"><joint name="j" type="slide"/><geom size=".1" mass="1.25"/></body>
</worldbody><actuator><motor joint="j"/></actuator></mujoco>"""
SIZE = {"samples": 16, "horizon": 4}
goal = torch.tensor([1.0])


def move(x, u):
    return x + 0.3 * u


def miss(x, u):
    return (x[:, 0] - goal[0]) ** 2


class Pushed(TorchSystem):
    def __init__(self, push):
        super().__init__(self.advance, miss, 1, 1)
        self._push = push

    def advance(self, x, u):
        return x + u + self._push


point = TorchSystem(move, miss, 1, 1, None, -2, 2, noise_std=0.5)
fused = TorchSystem(move, miss, 1, 1, None, -2, 2, noise_std=0.5).compile()
slider = MuJoCoSystem(SLIDER, miss)
shared = Gaussian(0.5, smooth=ColouredNoise(1.0))


def tunable(r=2.0):
    return VIMPC(fused, Tsallis(r), **SIZE)


CONTROLLERS = {
    "uncompiled": lambda: VIMPC(point, MPPI(5.0), **SIZE),
    "compiled": partial(tunable, r=3.0),
    "built inside": lambda: VIMPC(TorchSystem(move, miss, 1, 1).compile(), CEM(0.25), shared, **SIZE),
    "mixture": lambda: VIMPC(point, policy=GaussianMixture([0.5]), state_samples=2, risk=CVaR(0.5), **SIZE),
    "stein": lambda: VIMPC(fused, policy=Stein(0.5, smooth=SplineNoise(3)), max_change=0.5, delay=1, **SIZE),
    "own weighting": lambda: VIMPC(point, lambda costs: (-costs).softmax(0), **SIZE),
    "own class": lambda: VIMPC(Pushed(0.25), **SIZE),
    "planar": lambda: VIMPC(PlanarNavigation().compile(), **SIZE),
    "quadcopter": lambda: VIMPC(Quadcopter(), **SIZE),
    "pendulum": lambda: VIMPC(Pendulum(), **SIZE),
    "mujoco": lambda: VIMPC(slider, **SIZE),
    "mujoco, compiled": lambda: VIMPC(MuJoCoSystem(SLIDER, miss, sensors=["cart"], substeps=2).compile(), **SIZE),
}


def compared(out, controllers=CONTROLLERS):
    return compare(controllers, steps=2, trials=1, out=out, progress=False).attrs["costs"]


def tuned(out, candidates=3):
    return tune(tunable, {"r": (1.1, 10.0)}, steps=2, candidates=candidates, trials=1, out=out, progress=False)


if __name__ == "__main__":
    compared(Path(__file__).parent)
    tuned(Path(__file__).parent)
