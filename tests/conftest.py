"""The tests share one kernel cache of their own, and Hypothesis draws the same examples on every run."""

import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

os.environ["TSALLIS_VIMPC_CACHE"] = str(Path(__file__).resolve().parents[1] / "build" / "kernels")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def threads():
    """Sets PyTorch's number of threads until the test ends."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
