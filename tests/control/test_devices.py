"""Nothing is created on the wrong device, as far as a machine without a GPU can tell."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import tsallis_vimpc as tv
from tsallis_vimpc.control.sampler import Sampler


class Remote(torch.Tensor):
    """Real numbers that claim to be on another device, and refuse what a GPU's tensors refuse."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        tensor = cls._make_wrapper_subclass(cls, host.shape, host.stride(), dtype=host.dtype, device="meta")
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("used outside RemoteDevice")

    def numpy(self, *, force=False):
        assert force, "a GPU's tensor cannot become an array"
        return self.host.numpy()

    def tolist(self):
        return self.host.tolist()


class RemoteDevice(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        places = {isinstance(t, Remote) for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.ndim}
        assert len(places) < 2, f"{func} mixes devices"
        remote = any(isinstance(leaf, Remote) for leaf in tree_leaves((args, kwargs)))
        if kwargs.get("device") is not None:
            remote, kwargs["device"] = kwargs["device"].type == "meta", torch.device("cpu")
        result = func(*tree_map_only(Remote, lambda t: t.host, args), **tree_map_only(Remote, lambda t: t.host, kwargs))
        if func._schema.is_mutable:
            return args[0]
        return tree_map_only(torch.Tensor, Remote, result) if remote else result


CHOICES = {
    "gaussian": lambda: (tv.Tsallis(), tv.Gaussian([1.0, 0.0])),
    "adapted": lambda: (tv.CEM(0.3, 0.5), tv.Gaussian(1.0, adapt_covariance=True, smooth=tv.ColouredNoise())),
    "mixture": lambda: (tv.MPPI(), tv.GaussianMixture()),
    "routes": lambda: (tv.Tsallis(), tv.GaussianMixture(adapt_covariance=True, smooth=tv.SplineNoise())),
    "stein": lambda: (tv.UnscaledTsallis(0.9, 9.0), tv.Stein()),
    "correlated": lambda: (tv.StochasticSearch(tv.AdaptiveMPPI()), tv.Stein(covariance=[[1, 0.5], [0.5, 1]])),
}


def use(name, device, compiled=False):
    functions = (lambda x, u, t: x + u, lambda x, u, t: x.square().sum(1) + t)
    system = tv.TorchSystem(*functions, 2, 2, None, -2, 2, 0.1, time_varying=True, device=device)
    mpc = tv.VIMPC(system.compile() if compiled else system, *CHOICES[name](), samples=24, horizon=3, risk=tv.CVaR(0.5))
    episode = tv.run_episode(mpc, 2)
    mpc.horizon = 4
    results = [episode.states, mpc.command([[0.0, 1.0], [1.0, 0.0]]), mpc.predict(), mpc.best_rollouts(2), *mpc.last]
    mpc.max_change, mpc.delay = 0.5, 2
    results += [mpc.command([0.0, 1.0], time=time, proposals=[[1.0, 0.0]] * 4) for time in (3.5, 4.2)]
    assert all(result.device.type == device and result.isfinite().all() for result in results)
    assert mpc.diagnostics.effective_samples >= 1 and episode.cost > 0


@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.parametrize("compiled", [False, True])
def test_a_cpu_system_ignores_the_default_device(name, compiled):
    with torch.device("meta"):
        use(name, "cpu", compiled)


@pytest.mark.parametrize("name", CHOICES)
def test_everything_stays_on_a_simulated_device(name, monkeypatch):
    monkeypatch.setattr(Sampler, "_generator", lambda self, key: torch.Generator().manual_seed(key))
    with RemoteDevice():
        use(name, "meta")
        with pytest.raises(AssertionError, match="mixes devices"):
            torch.ones(2, device="meta") + torch.ones(2)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", CHOICES)
def test_on_a_gpu(name):
    use(name, "cuda")
