"""The checkpoints that the second release saved open whole, and go on as they did there."""

import json
from pathlib import Path

import pytest
import torch

from tsallis_vimpc import MPPI, VIMPC, Gaussian, GaussianMixture, Stein, TorchSystem

HERE = Path(__file__).parent
CASES = {
    "gaussian": (Gaussian(1.0, adapt_covariance=True), {"max_change": 0.5, "delay": 2}),
    "mixture": (GaussianMixture(1.0), {}),
    "stein": (Stein(1.0), {}),
    "environments": (Gaussian(1.0), {"environments": 2}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_of_format_2_opens_whole(name):
    path, then = HERE / f"checkpoint_2_{name}.pt", json.loads((HERE / "checkpoint_2.json").read_text())[name]
    policy, options = CASES[name]
    system = TorchSystem(lambda x, u: x + 0.1 * u, lambda x, u: (x - 1).square().sum(1), 2, 2, None, -3, 3)
    mpc = VIMPC(system, MPPI(5.0), policy, samples=32, **options)
    mpc.load(path)
    stored = torch.load(path)
    assert stored["format_version"] == 2 and mpc.plans.tolist() == then["plans"] and mpc.horizon == 4
    # The next command depends on all the rest: the seed, the count of updates, the time and the commands in flight.
    expected = torch.tensor(then["next"])
    found = mpc.command(torch.tensor([0.3, 0.0]).expand_as(expected))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
