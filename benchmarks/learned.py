"""Time a whole `command` on learned models, compiled and uncompiled, on one core.

Run it on an idle machine. docs/learned.md describes the method.
"""

import argparse
import itertools
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import pandas as pd
import torch
from pages import publish_blocks
from run import machine
from torch import Tensor
from torch.nn.functional import silu, softplus

from tsallis_vimpc import VIMPC, TorchSystem

STATES, CONTROLS, SAMPLES, HORIZON = 4, 1, 400, 10
Dynamics = Callable[[Tensor, Tensor], Tensor]


def networks(members: int, width: int, outputs: int, linear: bool = False) -> Callable[[Tensor], Tensor]:
    """So many networks with three hidden layers, as one function. `linear` stores the weights as `nn.Linear` does."""
    sizes = itertools.pairwise((STATES + CONTROLS, width, width, width, outputs))
    weights = [torch.randn(members, before, after).squeeze(0) / before**0.5 for before, after in sizes]
    if linear:
        weights = [each.mT.contiguous().mT for each in weights]

    def forward(values: Tensor) -> Tensor:
        for each in weights[:-1]:
            values = silu(values @ each)
        return values @ weights[-1]

    return forward


def averaged(members: int, width: int, linear: bool = False) -> Dynamics:
    forward = networks(members, width, STATES, linear)
    return lambda x, u: x + 0.1 * forward(torch.cat([x, u], 1)).view(members, -1, STATES).mean(0)


def drawn(prediction: Tensor) -> Tensor:
    mean, spread = prediction.chunk(2, -1)
    return mean + softplus(spread) * torch.randn_like(mean)


def probabilistic(width: int) -> Dynamics:
    """All five members predict, and each sample draws one of them and then its next state."""
    forward = networks(5, width, 2 * STATES)

    def dynamics(x: Tensor, u: Tensor) -> Tensor:
        members = torch.randint(5, (len(x),))
        return x + 0.1 * drawn(forward(torch.cat([x, u], 1))[members, torch.arange(len(x))])

    return dynamics


def shuffled(width: int) -> Dynamics:
    """The batch is shuffled, and each of five members predicts for a fifth of it."""
    forward = networks(5, width, 2 * STATES)

    def dynamics(x: Tensor, u: Tensor) -> Tensor:
        order = torch.randperm(len(x))
        prediction = forward(torch.cat([x, u], 1)[order].view(5, -1, STATES + CONTROLS)).flatten(0, 1)
        return x + 0.1 * drawn(prediction[order.argsort()])

    return dynamics


def masked(width: int) -> Dynamics:
    """Each of five members predicts for the samples that a mask selects. A kernel computes all five for each."""
    members = [networks(1, width, STATES) for _ in range(5)]

    def dynamics(x: Tensor, u: Tensor) -> Tensor:
        inputs, chosen, change = torch.cat([x, u], 1), torch.randint(5, (len(x),)), torch.zeros_like(x)
        for number, forward in enumerate(members):
            change[chosen == number] = forward(inputs[chosen == number])
        return x + 0.1 * change

    return dynamics


MODELS: dict[str, tuple[Callable[[], Dynamics], float]] = {  # with the target
    "Five networks, 500 wide, written `h @ W`": (partial(averaged, 5, 500), 1.2),
    "One network, 1,024 wide, written `h @ W`": (partial(averaged, 1, 1024), 1.4),
    "One network, 1,024 wide, as `nn.Linear`": (partial(averaged, 1, 1024, linear=True), 1.4),
    "A probabilistic ensemble of five, 200 wide": (partial(probabilistic, 200), 1.5),
    "The same, with a shuffled batch": (partial(shuffled, 200), 1.5),
    "One network, 64 wide": (partial(averaged, 1, 64), 1),
    "One network, 3,000 wide: 72 MB of weights": (partial(averaged, 1, 3000), 1),
    "Five networks, 500 wide, chosen by masks": (partial(masked, 500), 1),
}


def measure(dynamics: Dynamics, target: float) -> dict[str, str]:
    plain = TorchSystem(dynamics, lambda x, u: x.square().sum(1), STATES, CONTROLS, control_min=-1, control_max=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        systems = plain, plain.compile()
        compiling = time.perf_counter() - began
    controllers = [VIMPC(system, samples=SAMPLES, horizon=HORIZON, warmup=0) for system in systems]
    turns: list[list[float]] = []
    while len(turns) < 6 or sum(map(sum, turns[1:])) < 3:
        turns.append([])
        for mpc in controllers:
            began = time.perf_counter()
            mpc.command(torch.ones(STATES))
            turns[-1].append(time.perf_counter() - began)
    slow, fast = map(statistics.median, zip(*turns[1:], strict=True))
    return {
        "Uncompiled, ms": f"{1000 * slow:,.0f}",
        "Compiled, ms": f"{1000 * fast:,.1f}",
        "Times as fast": f"{statistics.median(a / b for a, b in turns[1:]):.2f}",
        "Target": f"{target:g}",
        "Runs in": "PyTorch" if any("stay in PyTorch" in str(each.message) for each in caught) else "the kernel",
        "Compiling, s": f"{compiling:.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the figures into docs/learned.md")
    args, rows = parser.parse_args(), {}
    torch.set_num_threads(1)
    for name, (build, target) in MODELS.items():
        print(f"Measuring {name} ...", file=sys.stderr, flush=True)
        torch.manual_seed(0)
        rows[name] = measure(build(), target)
    table = pd.DataFrame(rows).T.rename_axis("Model").to_markdown(disable_numparse=True)
    print(block := f"{table}\n\n{machine(('torch', 'llvmlite'))}.")
    if args.publish:
        publish_blocks("docs/learned.md", {"speed": block})


if __name__ == "__main__":
    main()
