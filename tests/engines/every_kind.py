"""Every kind of system, policy, weighting and option, for the tests of copies, threads and settings."""

import functools

import pytest
import torch

import tsallis_vimpc as tv
from tsallis_vimpc.systems import Ant, Franka, Humanoid, PlanarNavigation, Quadcopter
from tsallis_vimpc.systems.classic import Bicycle, CartPole, Pendulum

PUCK = """
<mujoco>
  <option timestep="0.02"/>
  <worldbody>
    <body name="target" mocap="true" pos="1 0 0"/>
    <body name="puck">
      <joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
      <geom size="0.1" mass="{mass}"/>
    </body>
  </worldbody>
  <actuator><motor joint="x" ctrlrange="-2 2"/><motor joint="y" ctrlrange="-2 2"/></actuator>
  <sensor><framepos name="gap" objtype="body" objname="puck" reftype="xbody" refname="target"/></sensor>
  <keyframe><key name="away" qpos="1 2" ctrl="0.5 0.5"/></keyframe>
</mujoco>"""


def move(x, u):
    return x + 0.1 * u


def distance(x, u):
    return (x - 1).square().sum(1)


def gap(x, u):
    return x[:, 4:].square().sum(1)


def effort(x, u):
    return (u - 0.3).square().sum(1)


def soft(costs):
    return costs.neg().softmax(0)


def point(**options):
    return tv.TorchSystem(move, distance, 2, 2, **{"control_min": -2, "control_max": 2, "noise_std": 0.1} | options)


def puck(*masses, **options):
    models = [PUCK.format(mass=mass) for mass in masses or [1]]
    return tv.MuJoCoSystem(models, gap, sensors=["gap"], noise_std=0.1, **options)


class Drift(tv.System):
    def simulate(self, starts, controls, noise, time):
        states = starts[:, None] + torch.nn.functional.pad(self.applied(controls, noise), (0, 0, 1, 0)).cumsum(1)
        return states, (states[:, 1:] - 1).square().sum(2)


def from_gymnasium():
    return tv.system_from_env(pytest.importorskip("gymnasium").make("InvertedPendulum-v5"), distance)


def on_warp():
    pytest.importorskip("mujoco_warp")
    return puck(engine="warp")


def compiled(make):
    return lambda: make().compile()


COMPILABLE = {"torch": point, "planar": PlanarNavigation, "mujoco": puck, "models": functools.partial(puck, 1, 3)}
COMPILABLE |= {"franka": Franka}
SYSTEMS = {
    **COMPILABLE,
    **{f"compiled {name}": compiled(make) for name, make in COMPILABLE.items()},
    **{kind.__name__.lower(): kind for kind in (Quadcopter, Ant, Humanoid, Pendulum, CartPole, Bicycle)},
    "constrained": compiled(functools.partial(point, constraints=effort)),
    "float64": functools.partial(point, dtype=torch.float64),
    "own": functools.partial(Drift, 2, 2, control_min=-2, control_max=2),
    "threads": functools.partial(puck, threads=2),
    "ensemble": lambda: tv.Ensemble([point(), point().compile()]),
    "gymnasium": from_gymnasium,
    "warp": on_warp,
}
POLICIES = {
    "steady": tv.Gaussian.steady,
    "annealed": lambda: tv.Gaussian(torch.ones(4, 2), anneal=0.5, mirrored=True),
    "gaussian": lambda: tv.Gaussian([0.5, 1.0], mean=torch.full((2,), 0.1)),
    "correlated": lambda: tv.Gaussian(covariance=[[1, 0.5], [0.5, 1]], adapt_covariance=True),
    "prior": lambda: tv.Gaussian(0.5, prior=torch.distributions.Normal(0.0, 1.0)),
    "coloured": lambda: tv.Gaussian(smooth=tv.ColouredNoise()),
    "mixture": lambda: tv.GaussianMixture(0.5, 3, smooth=tv.SplineNoise(3)),
    "stein": lambda: tv.Stein(0.5, 3),
}
WEIGHTINGS = {
    "tsallis": tv.Tsallis,
    "gamma": lambda: tv.Tsallis(gamma=0.5),
    "mppi": tv.MPPI,
    "cem": lambda: tv.CEM(0.2, 0.1),
    "adaptive": tv.AdaptiveMPPI,
    "unscaled": lambda: tv.UnscaledTsallis(2.0, 3.0),
    "search": lambda: tv.StochasticSearch(tv.MPPI(), 0.5),
    "chi-squared": tv.ChiSquared,
    "hellinger": tv.Hellinger,
    "function": lambda: soft,
}
OPTIONS = {
    "iterations": lambda: {"iterations": 2, "warmup": 3},
    "cvar": lambda: {"state_samples": 3, "risk": tv.CVaR(0.5)},
    "actuator": lambda: {"max_change": [0.5, 0.2], "delay": 2},
    "disturbance": lambda: {"disturbance_gain": 0.2},
    "environments": lambda: {"environments": 2},
}


def controller(system, weighting=None, policy=None, **options):
    return tv.VIMPC(system, weighting, policy, **{"samples": 16, "horizon": 4} | options)


def commands(mpc, count=2):
    start = mpc.system.initial_state
    start = start if mpc.environments is None else start.expand(mpc.environments, -1)
    return torch.stack([mpc.command(start) for _ in range(count)])
