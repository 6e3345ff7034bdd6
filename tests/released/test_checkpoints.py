"""The checkpoints that the second release saved open whole, and go on as they did there."""

import json
from pathlib import Path

import pytest
import torch

from tsallis_vimpc import MPPI, VIMPC, Gaussian, GaussianMixture, Stein, TorchSystem

HERE = Path(__file__).parent
PAPER = {"last_step": "repeat"}  # as that release had it
CASES = {
    "gaussian": (Gaussian(1.0, adapt_covariance=True, **PAPER), {"max_change": 0.5, "delay": 2}),
    "mixture": (GaussianMixture(1.0, draw="step", min_distance=0, **PAPER), {}),
    "stein": (Stein(1.0, **PAPER), {}),
    "environments": (Gaussian(1.0, **PAPER), {"environments": 2}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_of_format_2_opens_whole(name):
    path, then = HERE / f"checkpoint_2_{name}.pt", json.loads((HERE / "checkpoint_2.json").read_text())[name]
    policy, options = CASES[name]
    system = TorchSystem(lambda x, u: x + 0.1 * u, lambda x, u: (x - 1).square().sum(1), 2, 2, None, -3, 3)
    mpc = VIMPC(system, MPPI(5.0), policy, samples=32, check_plan=False, **options)
    mpc.load(path)
    stored = torch.load(path)
    assert stored["format_version"] == 2 and mpc.plans.tolist() == then["plans"] and mpc.horizon == 4
    # The next command depends on all the rest: the seed, the count of updates, the time and the commands in flight.
    expected = torch.tensor(then["next"])
    found = mpc.command(torch.tensor([0.3, 0.0]).expand_as(expected))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("file", ["checkpoint_1_gaussian.pt", "checkpoint_2_environments.pt"])
def test_a_checkpoint_of_either_release_loads_into_the_default_controller(file, tmp_path):
    stored = torch.load(HERE / file)
    stored["belief"]["spreads"] = None  # as those releases' default policy had
    torch.save(stored, tmp_path / file)
    means, robots = stored["belief"]["means"], len(stored.get("others", ())) + 1
    system = TorchSystem(lambda x, u: x + 0.1 * u, lambda x, u: (x - 1).square().sum(1), 2, 2).compile()
    mpc = VIMPC(system, environments=robots)
    mpc.load(tmp_path / file)
    assert torch.equal(mpc.plans[0], means)
    states = torch.zeros(robots, 2)
    for _ in range(60):
        states = states + 0.1 * mpc.command(states)
    assert (states - 1).abs().max() < 1e-3
