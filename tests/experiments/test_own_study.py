"""`compare` and `tune` on a user's own functions: their identity, workers, kills and shared folders."""

import json
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from scipy import stats
from test_runner import until

from tsallis_vimpc import CEM, MPPI, VIMPC, MuJoCoSystem, TorchSystem, compare, run_episode, tune
from tsallis_vimpc.experiments import claims, runner
from tsallis_vimpc.experiments.fingerprint import Fingerprint
from tsallis_vimpc.experiments.own import Parcel
from tsallis_vimpc.experiments.trial import Trial

CELL = """
import dataclasses, enum, functools, typing, numpy as np, torch
from tsallis_vimpc import *
GAIN, goal, table, tags = 1.5, torch.tensor([2.5]), np.array([3.5]), {"ab", "cd", "ef", "gh"}
torch.manual_seed(7)
net = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanh())
class Side(enum.Enum):
    LEFT = 4.5
class Pair(typing.NamedTuple):
    a: float
@dataclasses.dataclass
class Base:
    mass: float = 5.5
    @property
    def weight(self): return 6.5 * self.mass
class Body(Base):
    drag = 7.5
    @staticmethod
    def pull(x): return 8.5 * x
    @functools.cached_property
    def size(self): return 9.5
    def step(self, x, u): return x + u / super().weight - self.drag * self.pull(x) + net(x)
@functools.cache
def scale(n=2): return 0.25 if n == 0 else scale(n - 1)
def closed(k): return lambda x: k * x
bend, pair = closed(0.75), Pair(0.125)
@torch.no_grad()
def cost(x, u, *, effort=0.375):
    total = sum(GAIN * bend(x - goal)[:, 0] for tag in tags if tag in {"ab", "cd", "xy"})
    return total + scale() * effort * table[0] * Side.LEFT.value * pair.a
system = TorchSystem(Body().step, functools.partial(cost, effort=0.625), 1, 1, noise_std=0.875)
XML = '''<mujoco><worldbody><body><joint name="j" type="slide"/><geom size=".1" mass="1.25"/></body></worldbody>
<actuator><motor joint="j"/></actuator></mujoco>'''
slider = MuJoCoSystem(XML, lambda x, u: x[:, 0] ** 2)
fused = TorchSystem(lambda x, u: x + 1.75 * u, lambda x, u: x[:, 0] ** 2, 1, 1).compile()
def make(r=2.25, which=0): return VIMPC([system, slider, fused][which], Tsallis(r), samples=8, horizon=2)
"""
EDITS = [(f"{x}", f"{x}1") for x in (1.5, 2.5, 3.5, 4.5, 5.5, 6.5, 7.5, 8.5, 9.5, 0.25, 0.75, 1.25, 1.75, 2.25)]
EDITS += [(f"{x}", f"{x}1") for x in (0.125, 0.375, 0.625, 0.875)]
EDITS += [("seed(7)", "seed(8)"), ("Tanh", "ReLU"), ('"gh"', '"xy"'), ("x - goal", "x + goal"), ("Tsallis", "MPPI")]
SLIDER = CELL.split("'''")[1]


def prints(source):
    exec(source, namespace := {"__name__": "__main__"})
    return str(Fingerprint(namespace["make"])), str(Fingerprint(namespace["make"](), strict=False))


def test_every_edit_changes_the_fingerprint():
    found = [prints(CELL.replace(*edit))[0] for edit in [("", ""), *EDITS]]
    assert [edit for edit, each in zip(EDITS, found[1:], strict=True) if found.count(each) > 1] == []


def test_a_fingerprint_outlives_the_process_moved_lines_and_use():
    moved = "\n\nunused = 1" + CELL.replace("\n@torch", "\n\n# The cost\n@torch").replace(
        "    return total", "\n    return total"
    )
    moved += "for which in range(3): run_episode(make(which=which), 2)\n"
    moved += "from tsallis_vimpc.experiments.fingerprint import Fingerprint\n"
    moved += "print(Fingerprint(make), Fingerprint(make(), strict=False))"
    other = subprocess.check_output([sys.executable, "-c", moved], env=os.environ | {"PYTHONHASHSEED": "5"}, text=True)
    assert tuple(other.split()) == prints(CELL)


def make(beta=1.0, samples=8, seed=0):
    system = TorchSystem(lambda x, u: x + 0.3 * u, lambda x, u: (x[:, 0] - 1) ** 2, 1, 1, noise_std=0.3)
    return VIMPC(system, MPPI(beta), samples=samples, horizon=3, seed=seed)


def plain_loop(make, trials, steps=5):
    return [run_episode(make(seed=seed), steps, seed).cost for seed in trials]


def stored(folder):
    return list(folder.glob("**/trials/own/*/*.gz"))


@pytest.fixture
def simulated(monkeypatch):
    """The trials that this process simulates."""
    jobs, real = [], runner.run_trial
    monkeypatch.setattr(runner, "run_trial", lambda spec, seed: jobs.append((spec.name, seed)) or real(spec, seed))
    return jobs


def test_compare_agrees_with_a_plain_loop_and_with_students_interval(tmp_path, simulated):
    both = {"a": make, "b": partial(make, 30.0)}
    compare(both, steps=5, trials=10, seed=3, out=tmp_path)
    table = compare(both, steps=5, trials=40, seed=3, out=tmp_path).set_index("controller")
    a, b = (np.array(plain_loop(each, range(3, 43))) for each in both.values())
    assert table.attrs["costs"] == {"a": list(a), "b": list(b)} and len(simulated) == 80
    assert table.loc["b", ["trials", "mean", "std"]].tolist() == pytest.approx([40, b.mean(), b.std(ddof=1)])
    low, high = stats.ttest_rel(b, a).confidence_interval()
    found = table.loc["b", ["mean_diff_low", "mean_diff", "mean_diff_high"]].tolist()
    assert found == pytest.approx([low, (b - a).mean(), high], abs=0.1 * (high - low))


def test_an_edited_model_file_or_module_never_gets_the_old_trials(tmp_path, monkeypatch):
    (tmp_path / "my_costs.py").write_text("WEIGHT = 1.0\ndef cost(x, u): return WEIGHT * x[:, 0] ** 2")
    monkeypatch.syspath_prepend(tmp_path)
    model, module = tmp_path / "slider.xml", __import__("my_costs")

    def mean(**options):
        from_files = {"it": lambda: VIMPC(MuJoCoSystem(model, module.cost), CEM(), samples=16, horizon=2)}
        return compare(from_files, steps=3, trials=1, out=tmp_path, **options)["mean"][0]

    model.write_text(SLIDER)
    first = mean()
    module.WEIGHT = 2.0  # A worker that read the file would not know.
    assert mean(workers=2) == pytest.approx(2 * first)
    model.write_text(SLIDER.replace('"slide"', '"slide" axis="1 0 0"'))
    assert mean() != pytest.approx(2 * first) and len(stored(tmp_path)) == 3


def test_a_system_that_has_run_can_go_to_a_worker():
    slider = MuJoCoSystem(SLIDER, lambda x, u: x[:, 0] ** 2)
    parcel = Parcel(lambda: VIMPC(slider, samples=8, horizon=2))
    cost = run_episode(parcel.open()(), 2).cost
    parcel.pack()
    assert run_episode(pickle.loads(pickle.dumps(parcel)).open()(), 2).cost == cost


def test_global_generators_follow_the_trials_seed_and_are_put_back():
    def noisy():
        return VIMPC(TorchSystem(lambda x, u: x + u + torch.randn_like(x), lambda x, u: x[:, 0] ** 2, 1, 1), horizon=2)

    before = torch.get_rng_state()
    costs = compare({"a": noisy, "b": lambda: noisy()}, steps=3, trials=2).attrs["costs"]
    assert costs["a"] == costs["b"] and torch.equal(torch.get_rng_state(), before)


def test_what_cannot_be_identified_is_said(tmp_path, caplog):
    calls, opaque = [], (i for i in range(3))
    compare({"counts": lambda: calls.append(1) or make()}, steps=1, trials=1, out=tmp_path)
    assert "'counts' is not the same from call to call" in caplog.text
    with pytest.raises(TypeError, match="whether opaque, a generator, has changed"):
        compare({"a": lambda: opaque and make()}, steps=1, out=tmp_path)
    with pytest.raises(TypeError, match="cannot go to a worker"):
        compare({"a": lambda: opaque and make()}, steps=1, workers=2)
    assert compare({"a": lambda: opaque and make()}, steps=1, trials=1)["trials"][0] == 1


def test_a_controller_that_gives_up_is_counted():
    def failing(beta=1.0):
        return VIMPC(TorchSystem(lambda x, u: x, lambda x, u: x[:, 0] * torch.nan, 1, 1), horizon=2)

    row = compare({"a": make, "b": failing}, steps=2, trials=5).iloc[1]
    assert row["gave_up"] == 5 and np.isnan([row["mean"], row["mean_diff"]]).all()
    with pytest.raises(RuntimeError, match="every candidate"):
        tune(failing, {"beta": (1, 2)}, steps=2, candidates=2)


class Stalled(Exception):
    """Its constructor does not take its own `args`, so it cannot be unpickled."""

    def __init__(self, joint, *, hot):
        super().__init__(f"joint {joint} stalled")


class Fragile(VIMPC):
    def command(self, state, **options):
        if self.seed == 2:
            raise Stalled(3, hot=True)
        return super().command(state, **options)


@pytest.mark.parametrize(("workers", "kind"), [(1, Stalled), (2, RuntimeError)])
def test_an_error_in_compare_names_the_controller_and_the_seed(tmp_path, workers, kind):
    both = {"sound": make, "fragile": lambda: Fragile(make().system, samples=8, horizon=3)}
    with pytest.raises(kind) as caught:
        compare(both, steps=2, trials=5, out=tmp_path, workers=workers)
    assert "joint 3 stalled" in str(caught.value) and "'fragile' with seed 2" in str(caught.value)
    assert len(stored(tmp_path)) >= 6 - workers  # Five trials come before it, and a second worker may hold one.
    with pytest.raises(KeyError, match="while building 'broken'"):
        compare({"sound": make, "broken": lambda: {}["gain"]}, steps=2)


def test_an_error_in_tune_names_the_candidate(tmp_path):
    def picky(beta=1.0):
        return make(beta if beta < 2 else -beta)

    with pytest.raises(ValueError, match=r"picky\(beta=[\d.]+\) with seed 1000000000"):
        tune(picky, {"beta": (1, 100)}, steps=2, trials=2, out=tmp_path)
    (file,) = tmp_path.glob("tuning/own/*.json")
    assert json.loads(file.read_text())["candidates"][0]["values"] == {"beta": 1.0}


def test_tune_resumes_and_returns_the_best_on_its_own_seeds(tmp_path, simulated):
    search = partial(tune, make, {"beta": (1, 100), "samples": (2, 64)}, steps=5, trials=2)
    search(candidates=4, out=tmp_path)
    best = search(candidates=10, out=tmp_path)
    assert len(simulated) == 20 and best == search(candidates=10)
    assert [type(value) for value in best.values()] == [float, int]
    (file,) = tmp_path.glob("tuning/own/*.json")
    tried = [each["values"] for each in json.loads(file.read_text())["candidates"]]
    assert tried[0] == {"beta": 1.0, "samples": 8}
    assert best == min(tried, key=lambda values: sum(plain_loop(partial(make, **values), [10**9, 10**9 + 1])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare({"a": make()}, steps=1), "'a' must be a function"),
        (lambda: compare({"a": lambda: None}, steps=1), "must return a controller"),
        (lambda: compare([make], steps=1), "controllers must be like"),
        (lambda: compare({"a": make}, steps=1, workers=0), "workers must be at least 1"),
        (lambda: compare({"a": make}, steps=1, workers=2, scheduler="x"), "replaces workers"),
        (lambda: tune(make, {"betta": (1, 2)}, steps=1), "Did you mean 'beta'"),
        (lambda: tune(make, {"beta": (2, 1)}, steps=1), "must rise"),
        (lambda: tune(make, {"beta": 2}, steps=1), "lowest, highest"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "study",
    [
        lambda out: compare({"a": make}, steps=5, trials=30, out=out).attrs["costs"],
        lambda out: tune(make, {"beta": (1, 100)}, steps=5, candidates=10, trials=3, out=out),
    ],
)
def test_two_runs_in_one_folder_neither_lose_nor_repeat_a_trial(tmp_path, monkeypatch, simulated, study):
    """The first run stands still inside its first trial until the second has been refused that work."""
    refused, found, take, run = threading.Event(), [], claims.Claims.take, runner.run_trial
    other = threading.Thread(target=lambda: found.append(study(tmp_path)))

    def held_up(spec, seed):
        if other.ident is None:
            other.start()
            assert refused.wait(300)
        return run(spec, seed)

    monkeypatch.setattr(claims.Claims, "take", lambda self, name: take(self, name) or refused.set())
    monkeypatch.setattr(runner, "run_trial", held_up)
    ours = study(tmp_path)
    other.join()
    assert found == [ours] and len(simulated) == len(set(simulated)) == 30


def test_a_disk_without_locks_still_stores(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(claims, "_lock", lambda path: (_ for _ in ()).throw(OSError(37, "No locks available")))
    compare({"a": make}, steps=1, trials=2, out=tmp_path)
    assert len(stored(tmp_path)) == 2 and caplog.text.count("No locks available") == 1


def test_the_guide_runs_as_a_script_is_killed_and_resumes(tmp_path):
    cells = json.loads((Path(__file__).parents[2] / "nbs/7_guides/06_own_study.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    assert len([line for line in code.splitlines() if line.strip()]) < 30
    unbroken = "compare({'CEM': tuned['CEM']}, steps=100, trials=6).attrs['costs']['CEM']"
    (tmp_path / "guide.py").write_text(f"{code}\nassert table.attrs['costs']['CEM'][:6] == {unbroken}")
    start = partial(
        subprocess.Popen, [sys.executable, "guide.py"], cwd=tmp_path, env=os.environ | {"MPLBACKEND": "agg"}
    )
    with start() as killed:
        until(lambda: len(stored(tmp_path)) >= 2 or killed.poll() is not None)
        workers = psutil.Process(killed.pid).children()
        killed.kill()
    until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in workers))
    before = {path: path.stat().st_mtime_ns for path in [*stored(tmp_path), *tmp_path.glob("**/tuning/own/*")]}
    assert len(stored(tmp_path)) < 60 and list(tmp_path.glob("**/.claims/*.run"))
    with start() as resumed:
        assert resumed.wait(300) == 0
    assert len(stored(tmp_path)) == 60 and all(path.stat().st_mtime_ns == time for path, time in before.items())


def test_a_lost_dask_worker_costs_nothing_until_dasks_limit_is_passed(tmp_path):
    """Each file in `fuses` ends the worker that finds it, in the middle of a trial."""
    import dask
    from distributed import LocalCluster

    (fuses := tmp_path / "fuses").mkdir()
    home, built = os.getpid(), make

    def fatal():
        for fuse in fuses.iterdir() if os.getpid() != home else ():
            fuse.unlink()
            os._exit(1)
        return built()

    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})  # or a slow restart is given up
    with patient, LocalCluster(**options, local_directory=str(tmp_path / "dask")) as cluster:
        study = partial(compare, {"a": fatal}, steps=5, out=tmp_path, scheduler=cluster.scheduler_address)
        (fuses / "first").touch()
        assert study(trials=4).attrs["costs"]["a"] == plain_loop(make, range(4)) and not list(fuses.iterdir())
        (fuses / "second").touch()
        cluster.scheduler.allowed_failures = 0
        with pytest.raises(BrokenExecutor, match="Trial 4 .*allowed-failures"):
            study(trials=5)
        assert len(stored(tmp_path)) == 4
    assert study(trials=5, scheduler=None).attrs["costs"]["a"] == plain_loop(make, range(5))


def test_a_trial_that_the_cluster_cancels_stops_the_run_after_the_finished_ones():
    """Dask's executor cancels its futures like this when it loses the scheduler."""
    spec, dropped, done = SimpleNamespace(name="it"), Future(), Future()
    dropped.cancel(), dropped.set_running_or_notify_cancel(), done.set_result(Trial(spec, 1, {}, 0.0))
    results = runner._finished({dropped: (spec, 0), done: (spec, 1)})
    assert next(results).seed == 1
    with pytest.raises(ConnectionError, match="dropped trial 0"):
        next(results)
