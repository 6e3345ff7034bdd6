"""Predictive sampling (Howell et al., 2022) on MuJoCo's own batch stepping, the method of MuJoCo MPC and judo."""

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from tsallis_vimpc import MuJoCoSystem


class PredictiveSampler:
    """The plan is a spline through some knots. A command perturbs the knots, and keeps the cheapest of the samples.

    One of the `samples` is the old plan. The first command makes `warmup` updates, as our controller does.
    """

    def __init__(
        self, system: MuJoCoSystem, samples: int, horizon: int, std: Tensor, knots: int, warmup: int, seed: int
    ) -> None:
        self.system, self.samples, self.std, self.warmup = system, samples, std, warmup
        self.generator, self.step = torch.Generator().manual_seed(seed), 0
        places = np.linspace(0, horizon - 1, knots)
        spline = make_interp_spline(places, np.eye(knots), k=min(3, knots - 1))
        self.to_controls = torch.tensor(spline(np.arange(horizon)), dtype=system.dtype)
        self.one_step_later = torch.tensor(spline(np.minimum(places + 1, horizon - 1)), dtype=system.dtype)
        self.knots = system.resting_control.repeat(knots, 1)

    def command(self, state: Tensor) -> Tensor:
        for _ in range(1 if self.step else max(self.warmup, 1)):
            noise = self.std * torch.randn(self.samples, *self.knots.shape, generator=self.generator)
            noise[0] = 0
            candidates = self.system.clamp(self.knots + noise)
            controls = self.system.clamp(self.to_controls @ candidates)
            costs = self.system.rollout_costs(state, controls, time=self.step)
            self.knots = candidates[costs.nan_to_num(torch.inf).argmin()]
        control = self.knots[0]
        self.knots, self.step = self.system.clamp(self.one_step_later @ self.knots), self.step + 1
        return control
