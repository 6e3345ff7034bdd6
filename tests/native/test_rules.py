"""Every rule of the native command's tracer, run as machine code against PyTorch."""

import math

import numpy as np
import pytest
import torch

from tsallis_vimpc import CompileError
from tsallis_vimpc.compiler.ir.expressions import F32, LANES
from tsallis_vimpc.compiler.ir.machine_code import load
from tsallis_vimpc.compiler.ir.program import Program
from tsallis_vimpc.control.primitives import from_numpy, kth_smallest, scan
from tsallis_vimpc.native.calls import ScheduleWriter
from tsallis_vimpc.native.loops import CallFrame
from tsallis_vimpc.native.program import Region, constants_of
from tsallis_vimpc.native.schedule import MemoryPlan, Schedule
from tsallis_vimpc.native.trace import TracedCommand


def natively(function, example, given):
    """`function(given)`, traced on `example`. None if an assumption fails. All spare memory holds NaN."""

    def traced_function(tracer, regions):
        return {"log": dict(enumerate(function(regions["old"]["x"])))}

    traced, memory = TracedCommand({}, 1), MemoryPlan()
    traced.examples["old"] = {"x": example}
    traced.add("run", traced_function, "old")
    graph, regions = traced.graphs["run"], {name: Region(name, traced.examples[name]) for name in ("old", "log")}
    for array, (region, key) in (graph.inputs | graph.results).items():
        memory.placements[array] = regions[region].placements[key]
    program = Program(F32, ["arguments", "thread"], lanes=LANES)
    ScheduleWriter(1).write(program, Schedule(graph.arrays, graph.results, memory, 4))
    sizes = {"shared": memory.sizes["shared"]} | {name: region.size for name, region in regions.items()}
    buffers = {name: np.full(size, 255, np.uint8) for name, size in sizes.items()} | {"constants": constants_of(memory)}
    regions["old"].write(buffers["old"], {"x": given})
    frame = CallFrame(**{name: buffer.ctypes.data for name, buffer in buffers.items()})
    return None if load(program.text())(frame.address) else list(regions["log"].read(buffers["log"]).values())


def written_into(x):
    y, z = x.clone(), torch.zeros(3, 40, 2, dtype=x.dtype)
    y[:, -1] = x.mean(1)
    y[1, 2:9:3] += 5
    y[x > 0.5] = 7
    z[:, 2:39, 1] = x[..., 0]
    z[torch.tensor([2, 0])] = z[1].clone()
    return y.clamp_(max=6), z


def positive_definite(x):
    return x[:, :5].mT @ x[:, :5] + torch.eye(3)


def in_numpy(x):
    a = x.numpy()
    least = a.min(1, keepdims=True, where=a > 0, initial=9.0)
    return [from_numpy(each) for each in (np.where(a > least, np.exp(-a), 0.0).sum(-1), np.clip(a, 0, None) ** 1.5 / 2)]


TABLE = torch.linspace(-1, 1, 37 * 37).view(37, 37).tril()
FAMILIES = {
    "elementwise": lambda x: (x.sin() * x.exp() + 2, (x > 0) & (x < 1), x.abs() ** x, x.log(), x.nan_to_num() // 0.3),
    "views": lambda x: (
        x.mT + 1,
        x[1:, ::5, None, -1] * 2,
        x.flatten(1)[:, 4:90].sum(0),
        x[:, :3].diagonal(0, 1, 2) * 3,
    ),
    "reductions": lambda x: (x.sum(1), x.amax((0, 2)), x.min(), x.prod(1), x.mean(), (x > 1).any(1), x.nansum((0, 1))),
    "statistics": lambda x: (x.std(1), x.var(), x.logsumexp(1), x.softmax(1), x.log_softmax(0), x.norm(dim=1)),
    "places": lambda x: (x.argmax(1), x.argmin(), *x.max(0), *x.sort(dim=1, stable=True), x.topk(4, 1).values),
    "descending": lambda x: x.sort(dim=1, descending=True, stable=True),
    "selection": lambda x: (
        x.median(),
        x.nanmedian(),
        x.median(1).values,
        x.nanmedian(1).values,
        x.kthvalue(2, 0).values,
    ),
    "kth": lambda x: (kth_smallest(x.flatten(), 100), kth_smallest(x.mT, (x[:, :3, :1] > 0).long() * 7)),
    "running": lambda x: (x.cumsum(1), x.cumprod(0), scan(lambda a, b: 0.5 * a + b, torch.ones(3), x), x.diff(dim=1)),
    "joining": lambda x: (
        torch.cat([x, x[:, :5] * 2], 1),
        torch.stack([x, -x], 2),
        x.flip(1),
        x.roll(2, 1),
        x.repeat(1, 2, 1),
    ),
    "indexing": lambda x: (
        x[x[:, 0, 0].argmax()],
        x[:, x[0, :, 0].argmin(), 1],
        x[[2, 0], [5, -1]],
        x.gather(1, (x > 0).long()),
    ),
    "writing": written_into,
    "buckets": lambda x: (torch.bucketize(x.nan_to_num(), torch.tensor([-1, 0.0, 0.5], dtype=x.dtype), right=True),),
}
FINITE = {
    "products": lambda x: (x.mT @ x, x[0] @ x[1, 0], x[0, :, 0] @ x, torch.einsum("tk,nkm->ntm", TABLE.to(x), x)),
    "matrices": lambda x: (
        torch.linalg.cholesky(a := positive_definite(x)),
        torch.linalg.inv(a),
        torch.linalg.eigh(a)[0],
    ),
    "numpy": in_numpy,
    "quantile": lambda x: (x[0, :, 0].quantile(0.3),),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("family", FAMILIES | FINITE)
def test_against_pytorch(family, dtype):
    function, generator = (FAMILIES | FINITE)[family], torch.Generator().manual_seed(0)
    example, ordinary = torch.randn(2, 3, 37, 3, generator=generator, dtype=dtype)
    special = ordinary.round(decimals=1) + 0.0
    special[0, 3, 0], special[1, 36, 2], special[2, 0, 1] = math.nan, math.inf, -math.inf
    for given in (ordinary, special)[: 1 + (family in FAMILIES)]:
        tolerance = 2e-5 if dtype is torch.float32 else 1e-12
        found, expected = natively(function, example, given), list(function(given))
        torch.testing.assert_close(found, expected, equal_nan=True, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: [x + 1 if x.sum() > 0 else x],
        lambda x: [x[(x[0] * 2).long()]],
        lambda x: [torch.linalg.cholesky(x[:4].view(2, 2) + torch.eye(2))],
    ],
)
def test_a_branch_an_index_or_a_matrix_that_goes_wrong_stops_the_program(function):
    assert natively(function, torch.ones(5), torch.full((5,), 0.5)) is not None
    assert natively(function, torch.ones(5), torch.full((5,), -9.0)) is None


OUTSIDE = torch.zeros(5)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: [OUTSIDE.add_(x)], "did not make"),
        (lambda x: [x.mul_(2)], "did not make"),
        (lambda x: [x[x > 0]], "mask"),
        (lambda x: [x * x.tolist()[0]], "keep it a tensor"),
        (lambda x: [x.to(torch.int8)], "dtype"),
        (lambda x: [x.repeat(300).sort()[0]], "kthvalue"),
    ],
)
def test_refusals(function, reason):
    with pytest.raises(CompileError, match=reason):
        natively(function, torch.ones(5), torch.ones(5))
    assert not OUTSIDE.any()
