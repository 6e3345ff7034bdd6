"""Every operation that the compiler knows, against eager PyTorch, on ordinary and on special values."""

import copy
import functools
import itertools
import math
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn

from tsallis_vimpc import TorchSystem
from tsallis_vimpc.compiler.tracing import operations

pytestmark = pytest.mark.filterwarnings("error::tsallis_vimpc.compiler.guards.live.CompileWarning")
WIDTH = 6
SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.5, -3.0, math.inf, -math.inf, math.nan]


def seeded(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def compiled(functions, width, dtype=torch.float32):
    """A function from `x[B, width]` to the results of `functions`, all from one kernel."""
    sizes = [function(torch.ones(2, width, dtype=dtype)).numel() // 2 for function in functions]

    def dynamics(x, u):
        results = [function(x[:, :width].clone()).reshape(len(x), -1).to(dtype) for function in functions]
        return torch.cat([x[:, :width], *results], 1)

    system = TorchSystem(dynamics, lambda x, u: u[:, 0], width + sum(sizes), 1, dtype=dtype).compile()

    def run(x):
        states = system.simulate(F.pad(x, (0, sum(sizes))), x.new_zeros(len(x), 1, 1), None, 0)[0]
        return states[:, 1, width:].split(sizes, 1)

    return run


def assigned(x):
    y = torch.zeros_like(x)
    y[..., 1:3] = x[..., 4:]
    y[:, 0] = 2.0
    y[:, -1] += x[:, 0]
    y[:, [3, 4]] = x[:, :2] * 2
    return y


def through_a_view(x):
    view = x.view(-1, 2, 3)
    view[:, 1].mul_(view[:, 0])
    x[:, :3] = x[:, 3:].clone().neg_()
    return view.transpose(1, 2)


def masked(x):
    x[x > 1] = 7.0
    cost = x.new_zeros(len(x))
    cost[x[:, 0] < 0] = 3.0
    return torch.cat([x, cost[:, None]], 1)


def added_where_hit(x):
    cost, hit = x[:, 3].clone(), x[:, 0] > 1
    cost[hit] += 100
    cost[~hit] *= x[~hit, 4].cos()
    return cost


def copied_where_hit(x):
    y, near = torch.zeros_like(x), x[:, 0] < 0.5
    y[near] = x[near]
    y[x[:, 1] > 0, 2:4] = x[x[:, 1] > 0, :2] * 2
    y[x > 1] = x[x > 1].log()
    y[x[:, 2] > 0] = x.new_tensor([1, 2, 3, 4, 5, 6])
    y.T[:, near] -= 1
    return y


def guarded(x):
    cost, hit, far = x[:, 3].clone(), x[:, 0] > 1, x[:, 1] > 1e9
    if hit.any():
        cost[hit] += 100 * x[hit, 4]
    if far.sum() > 0:
        cost[far] = torch.ones(int(far.sum())).to(x)
    if not hit.all():
        cost[~hit] -= 1
    return cost


def listed(x):
    y, hit = x.clone(), x[:, 0] > 1
    y[x[:, 1].nonzero(), 0] = 9.0
    if len(rows := torch.where(hit)[0]):
        y[rows, 1:3] += x.index_select(0, rows)[:, 2:4]
    y[torch.where(x < -1)] *= 3
    y.T[3:5, hit.nonzero().squeeze()] = x[hit, 1]
    square(y)[rows, :, 2] -= 1
    rows, columns = (x[:, :3] > 0.5).nonzero(as_tuple=True)
    y[rows, columns] = KNOTS.to(x)[columns]
    inside = ((x[:, 0] >= 0) & (x[:, 0] < 4)).nonzero()[:, 0]
    y[inside, 4] = TABLE.to(x)[(x[inside, 0] * 10).long(), 3]
    return y


def looked_up_where_inside(x):
    cost, inside = x.new_zeros(len(x)), (x[:, 0] >= 0) & (x[:, 0] < 4)
    cost[inside] = TABLE.to(x)[(x[inside, 0] * 10).long(), 3]
    return cost


def scratch_space(x):
    space = SCRATCH[x.dtype][: len(x)]
    space[:, :2] = x[:, :2] * 2
    torch.mul(x[:, 2], x[:, 3], out=space[:, 2])
    space[:, 0] += space[:, 3]
    return space.sum(1)


def scripted(x):
    parts = torch.cat([x[:, :2].sin(), x[:, 2:] * 2], 1)
    for _ in range(3):
        parts = parts * 0.5 + x
    return torch.where(parts > 0, parts, -parts)


def sampled(x, **options):
    """Four channels of a map, at one point for each sample."""
    image = TABLE.view(1, 4, 25, 20).to(x)
    return F.grid_sample(image, x[None, :, None, :2].nan_to_num(math.nan, 9, -9) * 0.57, **options)[0, :, :, 0].T


def definite(x):
    rows = x.nan_to_num(0, 0, 0).tanh().view(-1, 3, 2)
    return rows @ rows.mT + torch.eye(3).to(x)


def distances(x):
    return (x[:, None, :2] - PATH.to(x)).norm(dim=2)


def network(*layers):
    """`layers` in a row, in `eval()` mode, with no weight or statistic left at a neutral value."""
    module = nn.Sequential(*layers).eval().requires_grad_(False)
    for number, (name, values) in enumerate(module.state_dict().items()):
        if values.is_floating_point():
            drawn = seeded(*values.shape, seed=number) / values.shape[-1] ** (0.5 * (values.ndim > 1))
            values.copy_(drawn.abs() + 0.5 if "var" in name else drawn)
    copies = {dtype: copy.deepcopy(module).to(dtype) for dtype in (torch.float32, torch.float64)}
    return lambda x: copies[x.dtype](x.clamp(-3, 3))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.start, self.gru, self.lstm = nn.Linear(6, 48), nn.GRUCell(6, 48), nn.LSTMCell(48, 8)

    def forward(self, x):
        return torch.cat([hidden := self.gru(x, self.start(x)), *self.lstm(hidden)], 1)


class Ensemble(nn.Module):
    def __init__(self):
        super().__init__()
        self.members = nn.ModuleList(nn.Sequential(nn.Linear(6, 50), nn.SiLU(), nn.Linear(50, 3)) for _ in range(3))
        self.first, self.bias, self.last = (nn.Parameter(torch.ones(5, *s)) for s in ((6, 64), (1, 64), (64, 3)))

    def forward(self, x):
        stacked = torch.baddbmm(self.bias, x.expand(5, -1, -1), self.first).relu() @ self.last
        return torch.stack([member(x) for member in self.members]).mean(0) + stacked.mean(0) + stacked.std(0)


def written_out(x):
    out = x.new_empty(len(x), 3)
    torch.add(x[:, :3], x[:, 3:], out=out)
    return out


def square(x):
    return x.view(-1, 2, 3)


def pivoting(x):
    """Matrices that are well conditioned, but have no usable pivot on their diagonal."""
    return torch.eye(3).roll(1, 0).to(x) * 4 + x[:, 3:].tanh().diag_embed().flip(1) * (x[:, 3:4, None] > 0)


def place(x, count):
    """An index in `range(count)` that depends on the state."""
    return (x.nan_to_num(0, 0, 0).abs() * 3).long() % count


MATRIX, TABLE = seeded(3, 6, seed=1), seeded(50, 40, seed=2)
PATH, KNOTS = seeded(1000, 2, seed=3) * 2, torch.tensor([-3.0, -1, -1, 0, 0.5, 1, 2.5])
SCRATCH = {dtype: torch.ones(5000, 4, dtype=dtype) for dtype in (torch.float32, torch.float64)}
GOAL, CHOSEN = torch.tensor([1.0, 2.0, 0.5]), torch.tensor([True, False, True, False, False, True])
with warnings.catch_warnings(action="ignore"):  # TorchScript is deprecated, and still in wide use
    SCRIPTED = torch.jit.script(scripted)
UNARY = (  # noqa: SIM905
    "neg abs reciprocal floor ceil trunc round frac sign sgn square sqrt rsqrt exp expm1 exp2 log log1p log2 log10 sin "
    "cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf deg2rad rad2deg nan_to_num sigmoid relu isnan isinf "
    "isfinite logical_not clone zeros_like ones_like sinc"
).split()
BINARY = (  # noqa: SIM905
    "add sub mul div floor_divide remainder fmod pow atan2 hypot copysign lt le gt ge eq ne maximum minimum max min "
    "logical_and logical_or logical_xor fmax fmin logaddexp heaviside"
).split()
FAMILIES = {
    "unary": {name: lambda x, name=name: getattr(torch, name)(x[:, 0]) for name in UNARY},
    "binary": {name: lambda x, name=name: getattr(torch, name)(x[:, 0], x[:, 1]) for name in BINARY},
    "scalars": {
        "reflected": lambda x: (2 - x[:, 0]) * (3 / x[:, 1]) + 2 ** x[:, 2],
        "alpha": lambda x: torch.add(x[:, 0], x[:, 1], alpha=3) - torch.sub(x[:, 0], 2, alpha=0.5),
        "powers": lambda x: torch.stack([x[:, 0] ** p for p in (0, 1, 2, 3, 7, -1, -2, 0.5, -0.5, 1.5, 20)], 1),
        "wrap": lambda x: (x[:, 0] + math.pi) % (2 * math.pi) - math.pi,
        "negative modulus": lambda x: x[:, 0] % -2,
        "rounding modes": lambda x: torch.stack([x[:, 0].div(0.75, rounding_mode=m) for m in ("trunc", "floor")], 1),
        "decimals": lambda x: x[:, 0].round(decimals=1),
        "clamp": lambda x: torch.stack([x[:, 0].clamp(-1, 2), x[:, 0].clamp(min=0), x[:, 0].clip(max=0.5)], 1),
        "clamp to tensors": lambda x: x[:, 0].clamp(x[:, 1], x[:, 2]) + x[:, 0].clamp_min(0) + x[:, 0].clamp_max(1),
        "where": lambda x: torch.where(x[:, 0] > 0, x[:, 1], 2.0) + torch.where(x[:, 1] < 0, 1, -1),
        "logic": lambda x: (x[:, 0] > 0) & ~(x[:, 1] < 1) | (x[:, 2] == 0) ^ (x[:, 0] != 1),
        "arithmetic on truth": lambda x: (
            (x[:, 0] > 0) * 3 + (x[:, 1] > 0).float() - ((x[:, 0] > 0) + (x[:, 1] > 0)) * 1.5
        ),
        "whole numbers": lambda x: (place(x[:, 0], 9) - 4) // 3 + (place(x[:, 1], 9) - 4) % 3 + place(x[:, 2], 4) ** 2,
        "addcmul": lambda x: x[:, 0].addcmul(x[:, 1], x[:, 2], value=2) + x[:, 0].addcdiv(x[:, 1], x[:, 2]),
        "lerp": lambda x: torch.lerp(*x[:, :2].nan_to_num(0, 0, 0).unbind(1), 0.3),
        "fill": lambda x: x.masked_fill(x < 0, 5.0) + x.clone().fill_(2) + x.clone().zero_() + torch.full_like(x, 3),
        "activations": lambda x: torch.stack([f(x[:, 0]) for f in (F.silu, F.leaky_relu, F.hardtanh, F.softplus)], 1),
        "more activations": lambda x: torch.stack([F.elu(x[:, 0]), F.selu(x[:, 0]), F.gelu(x[:, 3])], 1),
        "hard activations": lambda x: torch.stack([F.hardsigmoid(x[:, 0]), F.hardswish(x[:, 0])], 1),
        "rare activations": lambda x: torch.stack([F.celu(x, 0.5), F.threshold(x, 1, -2), F.logsigmoid(x)], 1),
        "mish and prelu": lambda x: F.mish(x[:, 3]) + F.prelu(x[:, 0], x.new_tensor([0.2])),
        "tanh gelu": lambda x: F.gelu(x[:, 3], approximate="tanh"),
        "double": lambda x: (x[:, 0].double() * 1e-50).sin() * 1e50,
    },
    "moves": {
        "ellipsis": lambda x: x[..., 1::2] - x[..., -1, None],
        "unbind": lambda x: torch.stack(x.unbind(-1)[::-1], -1),
        "split": lambda x: torch.cat([*x.split([1, 2, 3], 1)[::-1], x.chunk(3, 1)[1]], 1),
        "stack first": lambda x: torch.stack([x[:, 0], x[:, 3]]).T,
        "reshape": lambda x: square(x).permute(0, 2, 1).reshape(-1, 6).unsqueeze(1).expand(-1, 2, -1).flatten(1),
        "list": lambda x: x[:, [4, 0, 0]] + x.index_select(1, torch.tensor([1, 2, 5])),
        "roll": lambda x: x.roll(2, 1) + x.flip(1) + x[:, :2].repeat(1, 3) + x[:, :2].repeat_interleave(3, 1),
        "pad": lambda x: F.pad(x, (1, 2), value=4.0),
        "triangles": lambda x: torch.cat([square(x).tril(), square(x).triu(), x[:, :3].diag_embed()], 1),
        "scatter": lambda x: x.scatter(1, torch.tensor([[3, 0]]).expand(len(x), -1), x[:, 4:]),
        "constants": lambda x: x + torch.linspace(0, 1, 6) + torch.eye(6)[2] + x.new_tensor([1, 2, 3, 4, 5, 6]),
        "assigned": assigned,
        "through a view": through_a_view,
        "masked": masked,
        "written out": written_out,
        "table": lambda x: TABLE[place(x[:, 0], 50), place(x[:, 1], 40) - 40],
        "rows of a table": lambda x: (
            TABLE[place(x[:, 0], 50)][:, :3] + TABLE.index_select(0, place(x[:, 1], 9))[:, 3:6]
        ),
        "embedding": lambda x: F.embedding(place(x[:, :2], 50), TABLE[:, :3]),
        "one hot": lambda x: F.one_hot(place(x[:, 0], 4), 4) + F.one_hot(place(x[:, 1], 3), num_classes=4),
        "gather": lambda x: x.gather(1, place(x[:, :2], 6)),
        "row by row": lambda x: x[torch.arange(len(x)), place(x[:, 0], 6)],
    },
    "reductions": {
        **{
            name: lambda x, name=name: torch.cat([getattr(square(x), name)(dim).flatten(1) for dim in (1, -1)], 1)
            for name in ("sum", "mean", "prod", "amax", "amin", "argmax", "argmin", "logsumexp", "cumsum", "cumprod")
        },
        "two axes": lambda x: square(x).sum((1, 2), keepdim=True),
        "extremes": lambda x: torch.stack([*x.max(1), *x.min(-1)], 1),
        "one bound": lambda x: torch.stack(
            [(x < 0.1).any(1), (x <= -1).any(1), (x <= math.inf).any(1), (x.abs() < 2).all(1), (x < x[:, :1]).any(1)], 1
        ),
        "boxes": lambda x: ((x[:, None, :2] - torch.arange(10.0).view(5, 2) / 9).abs() <= 0.5).all(2).any(1),
        "any and all": lambda x: torch.stack([(x > 1).any(1), (x > -1).all(1), x.any(1), (x > 0).sum(1) > 2], 1),
        "norms": lambda x: torch.stack([torch.linalg.norm(x, p, 1) for p in (None, 0, 1, 3)] + [x.norm(dim=-1)], 1),
        "largest entry": lambda x: torch.linalg.vector_norm(x.nan_to_num(0), math.inf, 1),
        "normalize": lambda x: F.normalize(x, dim=1),
        "variance": lambda x: torch.stack([x.var(1), x.std(1, correction=0)], 1),
        "two at once": lambda x: torch.stack(
            [*torch.var_mean(x[:, 3:], 1), *torch.std_mean(x[:, 3:], 1), *x.aminmax(dim=1)], 1
        ),
        "over nothing": lambda x: torch.stack(
            [x[:, :0].sum(1), x[:, :0].prod(1), x[:, :0].mean(1), x[:, :0].norm(dim=1), x[:, :0] @ x.new_ones(0)]
            + [(x[:, :0] > 0).any(1), (x[:, :0] > 0).all(1), torch.cat([x[:, :0], x], 1).sum(1)],
            1,
        ),
        "without NaN": lambda x: torch.stack([x.nansum(1), x.nanmean(1)], 1),
        "losses": lambda x: torch.cat(
            [
                loss(x[:, :3], x[:, 3:], reduction="none", **options)
                for loss, options in [(F.mse_loss, {}), (F.huber_loss, {}), (F.huber_loss, {"delta": 0.3})]
                + [(F.smooth_l1_loss, {"beta": beta}) for beta in (0.0, 1.0, 2.0)]
            ],
            1,
        ),
        "softmax": lambda x: x.softmax(1) + x.nan_to_num(0, 0, 0).log_softmax(1),
    },
    "products": {
        "cross": lambda x: torch.cross(x[:, :3], x[:, 3:], dim=1) + torch.linalg.cross(x[:, :3], MATRIX[:1, :3].to(x)),
        "matmul": lambda x: x @ MATRIX.T.to(x) + (MATRIX.to(x) @ x.T).T + (x @ MATRIX[0].to(x))[:, None],
        "batched": lambda x: (square(x) @ square(x).mT).baddbmm(square(x), square(x).mT, beta=2, alpha=0.5),
        "einsum": lambda x: torch.einsum("bi,ij,bj->b", x[:, :3], MATRIX.to(x), x),
        "outer": lambda x: torch.einsum("...i,...j->...ij", x[:, :2], x[:, 2:]),
        "linear": lambda x: F.linear(x, MATRIX.to(x), MATRIX[:, 0].to(x)),
        "solve": lambda x: torch.linalg.solve(pivoting(x), x[:, :3].nan_to_num(0, 0, 0)),
        "inverse": lambda x: pivoting(x).inverse(),
        "cdist": lambda x: torch.cdist(
            x.nan_to_num(0, 0, 0), MATRIX.to(x), compute_mode="donot_use_mm_for_euclid_dist"
        ),
        "cholesky": lambda x: torch.cholesky_solve(x[:, 3:, None], torch.linalg.cholesky(definite(x))),
        "cholesky of NaN": lambda x: torch.cholesky_solve(
            x[:, :3, None].tanh(), definite(x).tril() + x[:, 1, None, None].tanh() * torch.eye(3) / 2
        ),
        "determinant": lambda x: torch.stack([definite(x).det(), x[:, :4].tanh().view(-1, 2, 2).det()], 1),
        "upper cholesky": lambda x: torch.cholesky_solve(x[:, 3:, None], definite(x).triu(), upper=True),
        "triangular": lambda x: torch.linalg.solve_triangular(definite(x), x[:, None, 3:], upper=True, left=False),
    },
    "habits": {
        "added where hit": added_where_hit,
        "copied where hit": copied_where_hit,
        "guarded": guarded,
        "listed": listed,
        "looked up where inside": looked_up_where_inside,
        "a captured mask": lambda x: x[:, CHOSEN],
        "numbers of a tensor": lambda x: x[:, 0] * GOAL[0].item() + math.cos(GOAL[2]) * x[:, 1] - GOAL.tolist()[1],
        "a tensor of numbers": lambda x: x[:, :2] - torch.tensor([GOAL[1], np.hypot(*GOAL.numpy()[:2])]),
        "anything on captured tensors": lambda x: x[:, 3:] @ torch.linalg.matrix_exp(MATRIX[:, :3]).to(x),
        "scratch space": scratch_space,
        "scripted": SCRIPTED,
    },
    "tables": {
        **{
            f"{mode} {padding} {aligned}": functools.partial(
                sampled, mode=mode, padding_mode=padding, align_corners=aligned
            )
            for mode, padding in [("nearest", "zeros"), *(("bilinear", p) for p in ("zeros", "border", "reflection"))]
            for aligned in (False, True)
        },
        "searchsorted": lambda x: torch.searchsorted(KNOTS.to(x), x[:, :2].contiguous()),
        "from the right": lambda x: torch.bucketize(x[:, 0].contiguous(), KNOTS.to(x), right=True),
        "own knots": lambda x: torch.searchsorted(x[:, 3:].abs().cumsum(1), x[:, :2].contiguous(), side="right"),
        "topk": lambda x: torch.cat([x.topk(2).values, x.topk(5, largest=False).values, x[:, 3:].topk(2).indices], 1),
        "sort": lambda x: torch.cat([*x.sort(stable=True), *x.sort(descending=True, stable=True)], 1),
    },
    "loops": {
        "nearest": lambda x: distances(x).amin(1),
        "nearest point": lambda x: PATH.to(x)[distances(x).argmin(1)],
        "gathered": lambda x: distances(x).gather(1, place(x[:, 3:4] * 99, 1000)),
        "obstacles": lambda x: (1 - distances(x)[:, :500]).clamp(min=0).square().mean(1),
        "any obstacle": lambda x: (distances(x)[:, :500] < 0.1).any(1),
        "count": lambda x: (distances(x)[:, 7::3] < 1).sum(1),
        "soft minimum": lambda x: (-distances(x)).logsumexp(1),
        "three nearest": lambda x: distances(x).topk(3, largest=False).values,
        "weighted": lambda x: (-distances(x)[:, :100]).exp() @ torch.linspace(0, 1, 100).to(x).square(),
        "several points": lambda x: (x.view(-1, 3, 1, 2) - PATH[:200].to(x)).abs().sum(3).amin(2),
        "two axes": lambda x: (x[:, None, :2] * torch.linspace(1, 2, 120).view(60, 2).to(x)).sin().mean((1, 2)),
        "cdist": lambda x: torch.cdist(x[:, 3:5], PATH.to(x), p=1).amin(1),
    },
    "networks": {
        "tanh": network(nn.Linear(6, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 4)),
        "wide": network(nn.Linear(6, 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU(), nn.Linear(256, 17)),
        "odd widths": network(nn.Linear(6, 257), nn.GELU(), nn.Linear(257, 31, bias=False), nn.ELU(), nn.Linear(31, 1)),
        "layer norm": network(nn.Linear(6, 128), nn.LayerNorm(128), nn.ReLU(), nn.Linear(128, 5), nn.LayerNorm(5)),
        "batch norm": network(nn.BatchNorm1d(6), nn.Linear(6, 50), nn.BatchNorm1d(50), nn.Dropout(), nn.Linear(50, 7)),
        "recurrent": network(Recurrent()),
        "ensemble": network(Ensemble()),
        "from the left": lambda x: (TABLE.to(x) @ (TABLE[:40, :6].to(x) @ x.T).tanh()).T[:, :9] / 40,
    },
}


def inputs(dtype):
    triples = torch.tensor(list(itertools.product(SPECIAL, repeat=3)))
    return torch.cat([seeded(500, WIDTH) * 2, torch.cat([triples, seeded(len(triples), 3)], 1)]).to(dtype)


@functools.cache
def results(family, dtype):
    return dict(zip(FAMILIES[family], compiled(FAMILIES[family].values(), WIDTH, dtype)(inputs(dtype)), strict=True))


@pytest.mark.xdist_group("operations")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
@pytest.mark.parametrize(("family", "name"), [(family, name) for family in FAMILIES for name in FAMILIES[family]])
def test_operation(family, name, dtype):
    found = results(family, dtype)[name]
    expected = FAMILIES[family][name](inputs(dtype)).reshape(found.shape).to(dtype)
    tolerance = 1e-5 if dtype is torch.float32 else 1e-12
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def test_every_elementwise_entry_is_tried(monkeypatch):
    tried = set()
    for name, entry in operations.ELEMENTWISE.items():
        monkeypatch.setitem(
            operations.ELEMENTWISE, name, lambda *a, n=name, e=entry, **k: (tried.add(n), e(*a, **k))[1]
        )
    for family in ("unary", "binary", "scalars"):
        compiled(FAMILIES[family].values(), WIDTH)
    assert tried == set(operations.ELEMENTWISE)


# Each of these is correctly rounded, or does not round, and none follows a product: the results must be equal.
EXACT = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a / b,
    lambda a, b: (a * b).abs(),
    lambda a, b: a % b.clamp(0.1, 100),
    lambda a, b: torch.where(a > b, a, -b),
    lambda a, b: torch.maximum(a, b.roll(1, 1)),
    lambda a, b: a.clamp(-1, 2).floor() - b,
    lambda a, b: ((a <= b) | b.isnan()).to(a) + a,
    lambda a, b: torch.cat([a[..., 1:], b[..., :1]], -1),
    lambda a, b: a.amin(1, keepdim=True) + b,
    lambda a, b: torch.stack([a, b], 1).flip(2)[:, 1].nan_to_num(1, 2, -2),
]
TREES = st.recursive(
    st.integers(0, 1), lambda tree: st.tuples(st.integers(0, len(EXACT) - 1), tree, tree), max_leaves=12
)


def evaluate(tree, x):
    if isinstance(tree, int):
        return x[:, 3 * tree : 3 * tree + 3]
    return EXACT[tree[0]](evaluate(tree[1], x), evaluate(tree[2], x))


@settings(max_examples=10, phases=[Phase.generate])
@given(st.lists(TREES, min_size=12, max_size=12))
def test_composed_expressions(trees):
    x = inputs(torch.float32)
    found = compiled([functools.partial(evaluate, tree) for tree in trees], WIDTH)(x)
    for tree, values in zip(trees, found, strict=True):
        torch.testing.assert_close(values, evaluate(tree, x), rtol=0, atol=0, equal_nan=True, msg=str(tree))


SMOOTH = [
    lambda a, b: a.sin() * b.cos(),
    lambda a, b: (a + b).tanh(),
    lambda a, b: (-a * a).exp() - b.atan(),
    lambda a, b: (1 + a * a + b * b).log().sqrt().sigmoid(),
    lambda a, b: torch.atan2(a, 1 + b.abs()),
    lambda a, b: torch.linalg.cross(a.tanh(), b.tanh()),
]


@settings(max_examples=6, phases=[Phase.generate])
@given(st.lists(st.lists(st.sampled_from(SMOOTH), min_size=2, max_size=5), min_size=6, max_size=6))
def test_composed_functions(chains):
    def chained(chain, x):
        return functools.reduce(lambda a, function: function(a, x[:, 3:]), chain, x[:, :3])

    x = inputs(torch.float32)
    found = compiled([functools.partial(chained, chain) for chain in chains], WIDTH)(x)
    for chain, values in zip(chains, found, strict=True):
        torch.testing.assert_close(values, chained(chain, x.double()).float(), rtol=1e-4, atol=1e-4, equal_nan=True)


APPROXIMATED = (  # noqa: SIM905
    "exp expm1 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh sigmoid erf"
).split()


def worst_error(found, exact):
    """The largest relative error among the normal results. The special ones must be the same."""
    normal = (exact.abs() > 1.2e-38) & (exact.abs() < 3.4e38)
    torch.testing.assert_close(found[~normal], exact[~normal].float(), rtol=1e-6, atol=1.2e-38, equal_nan=True)
    return (found / exact - 1)[normal].abs().max()


def any_floats(count, seed):
    """Random bit patterns, which cover every magnitude, then the ranges in everyday use."""
    generator = torch.Generator().manual_seed(seed)
    patterns = torch.randint(-(2**31), 2**31, (count,), generator=generator, dtype=torch.int32).view(torch.float32)
    return torch.cat([patterns, *(seeded(count // 4, seed=seed + 9) * scale for scale in (0.5, 3, 40, 5e4))])


def test_stated_accuracy_of_one_argument():
    zeros = torch.arange(1, 70_000.0, dtype=torch.float64).mul(math.pi / 2).float()
    x = torch.cat([any_floats(200_000, 0), zeros, 1 + seeded(1000) * 1e-4, torch.tensor(SPECIAL)])[:, None]
    functions = [getattr(torch, name) for name in APPROXIMATED]
    errors = [worst_error(y, f(x.double())) for f, y in zip(functions, compiled(functions, 1)(x), strict=True)]
    assert {name: error for name, error in zip(APPROXIMATED, errors, strict=True) if error > 5e-7} == {}


def test_stated_accuracy_in_float64():
    x = torch.cat([any_floats(20_000, 3).double() * (1 + 1e-9), torch.linspace(-750, 712, 9000).double()])[:, None]
    functions = [torch.exp, torch.expm1, torch.tanh]
    for function, found in zip(functions, compiled(functions, 1, torch.float64)(x), strict=True):
        torch.testing.assert_close(found, function(x), rtol=1e-15, atol=1e-307, equal_nan=True)


def test_forward_kinematics_of_an_arm():
    kinematics = pytest.importorskip("pytorch_kinematics")
    joints = "".join(
        f"<link name='{k + 1}'/><joint name='j{k}' type='revolute'><parent link='{k}'/><child link='{k + 1}'/>"
        f"<origin xyz='0.05 0 0.2' rpy='{(-1) ** k * 1.5} 0 0'/><axis xyz='0 0 1'/>"
        "<limit lower='-3' upper='3' effort='1' velocity='1'/></joint>"
        for k in range(7)
    )
    arm = kinematics.build_serial_chain_from_urdf(f"<robot name='arm'><link name='0'/>{joints}</robot>", "7")

    def pose(x):
        return arm.forward_kinematics(x).get_matrix()[:, :3]

    x = seeded(100, 7)
    x[0, 3] = math.nan
    with warnings.catch_warnings(action="error", category=UserWarning):
        torch.testing.assert_close(compiled([pose], 7)(x)[0], pose(x).flatten(1), equal_nan=True)


def test_stated_accuracy_of_two_arguments():
    x = torch.stack([any_floats(200_000, 1), any_floats(200_000, 2)], 1)
    x = torch.cat([x, torch.stack([x[:, 0], x[:, 1].flip(0)], 1)])
    limits = {torch.atan2: 5e-7, torch.pow: 4e-6, torch.fmod: 0}
    found = compiled([lambda x, f=f: f(x[:, 0], x[:, 1]) for f in limits], 2)(x)
    for (function, limit), values in zip(limits.items(), found, strict=True):
        assert worst_error(values[:, 0], function(*x.double().unbind(1))) <= limit, function


ON_INTEGERS = {
    "twice": lambda a, b: a * 2,
    "sum": lambda a, b: a + b,
    "difference": lambda a, b: a - b,
    "product, halved": lambda a, b: a * b // 2,
    "negative": lambda a, b: -a,
    "size": lambda a, b: a.abs(),
    "complement": lambda a, b: ~a,
    "cube": lambda a, b: a**3,
    "power": lambda a, b: a**b,
    "in place": lambda a, b: a.clone().add_(b.long()),
    "narrowed": lambda a, b: (a.long() * 1000 + 7).to(a.dtype),
    "compared after overflow": lambda a, b: a + b > a,
    "compared with a wide number": lambda a, b: a < 300,
    "compared with a wide tensor": lambda a, b: a == torch.tensor(-2),
    "divided by a wide number": lambda a, b: a // 300,
    "total": lambda a, b: torch.stack([a, b], 1).sum(1, dtype=a.dtype),
    "dot": lambda a, b: torch.stack([a, b], 1)[:, None] @ torch.stack([b, b], 1)[:, :, None],
    "any": lambda a, b: torch.stack([a, b], 1).any(1),
    "all": lambda a, b: torch.stack([a, b], 1).all(1),
}


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.int16, torch.int32])
def test_narrow_integers_overflow_as_in_pytorch(dtype):
    limits = torch.iinfo(dtype)
    grid = torch.tensor([limits.min, limits.max, limits.max - 1, 0, 1, 2, 3, 100, -1, -2]).to(dtype)
    functions = [lambda x, f=f: f(grid[x[:, 0].long()], grid[x[:, 1].long()]) for f in ON_INTEGERS.values()]
    points = torch.cartesian_prod(*[torch.arange(10.0, dtype=torch.float64)] * 2)
    found = compiled(functions, 2, torch.float64)(points)
    wrong = [
        name
        for name, function, values in zip(ON_INTEGERS, functions, found, strict=True)
        if not torch.equal(values.flatten(), function(points).flatten().double())
    ]
    assert wrong == []


@pytest.mark.filterwarnings("ignore:indexing with dtype torch.uint8")
def test_unsigned_integers_as_masks_and_beyond_the_signed_range():
    large = torch.tensor([1, 2**63 + 2**40], dtype=torch.uint64)

    def doubled(x):
        mask = (x[:, 0] > 0).byte()
        x[mask] = 2 * x[mask]
        return x

    functions, points = [doubled, lambda x: large[(x[:, 0] > 0).long()].float()], seeded(20, 2)
    for function, values in zip(functions, compiled(functions, 2)(points), strict=True):
        assert torch.equal(values.flatten(), function(points.clone()).flatten())
