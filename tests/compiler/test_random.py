"""The kernel's random numbers: the published generator, and normal, independent draws."""

import numpy as np
import pytest
import torch
from scipy import stats

from tsallis_vimpc.compiler.ir.arguments import Buffer
from tsallis_vimpc.compiler.ir.expressions import I32, I64, LANES, lanes, lift
from tsallis_vimpc.compiler.ir.kernel import Kernel, KernelArguments
from tsallis_vimpc.compiler.ir.statements import Store
from tsallis_vimpc.compiler.random import KernelSampler, threefry, xoshiro
from tsallis_vimpc.control.sampler import Sampler, fold

CPU = torch.device("cpu")
SAMPLER = KernelSampler(torch.float32, CPU)
# Known answers of Threefry-4x32-13, from the Random123 distribution of D. E. Shaw Research: counter and key, result.
KNOWN = {
    "00000000 " * 8: "531c7e4f 39491ee5 2c855a92 3d6abf9a",
    "ffffffff " * 8: "c4189358 1c9cc83a d5881c67 6a0a89e0",
    "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 082efa98 ec4e6c89": "4aa71d8f 734738c2 431fc6a8 ae6debf1",
}


class Words(KernelArguments):
    values = Buffer()


def overwrite(values, results):
    stores = [Store(Words.values, lift(i * LANES, I64), word) for i, word in enumerate(results)]
    Kernel(stores, needs={Words.values: values.nbytes}).run(Words(rows=1, vectors=1, values=values))


@pytest.mark.parametrize("given", KNOWN)
def test_threefry_gives_the_published_answers(given):
    words = [lanes(Words.values, i * LANES, I32) for i in range(8)]
    values = np.repeat(np.array([int(word, 16) for word in given.split()], np.uint32), LANES)
    overwrite(values, threefry(words[:4], words[4:]))
    assert " ".join(f"{word:08x}" for word in values[: 4 * LANES : LANES]) == KNOWN[given]


def test_xoshiro_gives_the_published_answers():
    array, words = Words.values, []
    state = [lanes(array, i * LANES, I32) for i in range(4)]
    for _ in range(7):
        word, state = xoshiro(state)
        words.append(word)
    values = np.repeat(np.arange(1, 8, dtype=np.uint32), LANES)
    overwrite(values, words)
    # Those of its authors' program from the state (1, 2, 3, 4), as Rust's rand_xoshiro lists them.
    assert values[::LANES].tolist() == [5, 12295, 25178119, 27286542, 39879690, 1140358681, 3276312097]


def draw(key, count=4096, horizon=512):
    return SAMPLER.normal(key, count, horizon, torch.ones(2)).double().numpy()


def test_moments_and_tails():
    z = np.concatenate([draw(key).ravel() for key in range(4)])
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10_170)]:
        assert abs(np.prod([z] * power, 0).mean() - mean) < 4.5 * (variance / z.size) ** 0.5
    for edge in (2, 3, 4, 4.5):
        for count in ((z > edge).sum(), (z < -edge).sum()):
            assert stats.binomtest(int(count), z.size, stats.norm.sf(edge)).pvalue > 1e-4
    assert np.isfinite(z).all()


def unrelated(a, b):
    """Neither the values nor their sizes are correlated."""
    pairs = ((a, b), (a * a, b * b), (a, b * b))
    return all(abs(np.corrcoef(x.ravel(), y.ravel())[0, 1]) < 4.5 / a.size**0.5 for x, y in pairs)


@pytest.mark.parametrize(("axis", "lag"), [(0, 1), (0, 2), (0, 16), (0, 1024), (1, 1), (1, 2), (1, 4), (2, 1)])
def test_independent_across_samples_steps_and_controls(axis, lag):
    z = np.moveaxis(draw(5, horizon=128), axis, 0)
    assert unrelated(z[lag:], z[:-lag]) and not unrelated(z[lag:], z[lag:] + z[:-lag])


@pytest.mark.parametrize("keys", [(0, 1), (0, 2**32), (0, 2**63), (2**64 - 1, 2**64 - 2), (fold(0, 1), fold(1, 1))])
def test_independent_across_keys(keys):
    assert unrelated(*(draw(key, horizon=64) for key in keys))


def test_a_draw_depends_neither_on_the_batch_nor_on_the_threads(threads):
    threads(1)
    whole = draw(3)
    threads(2)
    assert np.array_equal(draw(3), whole) and np.array_equal(draw(3, 21, 7), whole[:21, :7])


@pytest.mark.parametrize("kind", [Sampler, KernelSampler])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_choices_centres_and_averages(kind, dtype):
    sampler, shares = kind(dtype, CPU), torch.tensor([0.6, 0.0, 0.3, 0.1], dtype=dtype)
    which = sampler.choose(0, shares, 5001, 7)
    counts = which.flatten().bincount(minlength=4).numpy()
    assert counts[1] == 0 and stats.chisquare(counts[[0, 2, 3]], np.array([0.6, 0.3, 0.1]) * 35_007).pvalue > 1e-4

    means, std = torch.arange(56, dtype=dtype).view(4, 7, 2), torch.tensor([0.5, 2.0], dtype=dtype)
    bounds = torch.tensor([[3, -np.inf], [40, np.inf]], dtype=dtype)
    samples = sampler.around(1, 5001, means, which, std, bounds)
    expected = (means[which.long(), torch.arange(7)] + sampler.normal(1, 5001, 7, std)).clamp(*bounds)
    torch.testing.assert_close(samples, expected)
    weights = torch.rand(3, 5001, dtype=dtype, generator=torch.Generator().manual_seed(0)) / 2500
    np.testing.assert_allclose(
        sampler.average(weights, samples), np.einsum("ln,ntm->ltm", weights.double(), expected), 1e-4
    )
