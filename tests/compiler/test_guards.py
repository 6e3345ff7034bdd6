"""A compiled system returns what the uncompiled one would, whatever has changed."""

import builtins
import copy
import cProfile
import dataclasses
import functools
import importlib.util
import io
import math
import os
import pdb
import pickle
import sys
import time
import warnings
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn

from tsallis_vimpc import MPPI, VIMPC, CompileError, Gaussian, TorchSystem, run_episode
from tsallis_vimpc.compiler.guards import live
from tsallis_vimpc.compiler.guards.live import CompileWarning
from tsallis_vimpc.compiler.guards.mixing import MixingWarning
from tsallis_vimpc.systems import PlanarNavigation

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CONTROLS = torch.randn(20, 3, 2, generator=torch.Generator().manual_seed(0))
WEIGHT = 5.0


def pair(cost, dynamics=lambda x, u: x + u, **options):
    eager = TorchSystem(dynamics, cost, 2, 2, **options)
    return eager, eager.compile()


def agreed(systems):
    """The costs, on which the two systems must agree."""
    found, expected = (system.rollout_costs([0.5, -1.0], CONTROLS) for system in systems[::-1])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4, equal_nan=True)
    return found


def follows(systems, *changes):
    """Make each change, which must show in both systems. Returns how often that compiled."""
    watch = systems[1]._engine.live
    costs, before = agreed(systems), watch.builds
    for change in changes:
        change()
        costs, last = agreed(systems), costs
        assert not torch.equal(costs, last)
    return watch.builds - before


def setting(holder, name, *values):
    return [functools.partial(setattr, holder, name, value) for value in values]


def test_the_controller_goes_to_the_new_goal():
    task = SimpleNamespace(goal=torch.tensor([1.0]))
    system = TorchSystem(lambda x, u: x + 0.1 * u, lambda x, u: (x - task.goal).square().sum(1), 1, 1).compile()
    mpc = VIMPC(system, horizon=10)
    assert run_episode(mpc, 60).states[-10:].mean() == pytest.approx(1, abs=0.1)
    task.goal = torch.tensor([-1.0])
    assert run_episode(mpc, 60).states[-10:].mean() == pytest.approx(-1, abs=0.1)


def test_globals_closures_and_lists(monkeypatch):
    obstacles, scale = [torch.zeros(2)], 1.0

    def cost(x, u):
        return WEIGHT * x[:, 0] + scale * sum(1 / (1 + (x - each).norm(dim=1)) for each in obstacles)

    def rescale():
        nonlocal scale
        scale = 3.0

    changes = [lambda: monkeypatch.setitem(globals(), "WEIGHT", 0.0), lambda: obstacles.append(torch.ones(2)), rescale]
    follows(pair(cost), *changes, lambda: obstacles.__setitem__(0, -torch.ones(2)))


def test_a_subclass_shares_its_attributes_with_its_compiled_form():
    task = PlanarNavigation()
    fused = task.compile()
    twin = pickle.loads(pickle.dumps(fused))
    controls, goal = torch.zeros(1, 1, 2), torch.tensor([-9.0, -9.0, 0.0, 0.0])
    fused.goal, twin.goal = goal, goal
    assert [each.rollout_costs(goal, controls).item() for each in (task, fused, twin)] == [0, 0, 0]
    task.goal, fused.noise_std = goal + 1, 0.0
    assert fused.goal is task.goal and twin.goal is goal and task.noisy and not fused.noisy
    assert fused.rollout_costs(goal, controls) == task.rollout_costs(goal, controls) > 0


@dataclasses.dataclass(slots=True)
class Slotted:
    gain: float = 1.0


class Base:
    offset = 1.0

    def shape(self, x):
        return x.abs()


class Task(Base):
    def __init__(self):
        self.options, self.slotted, self._bias, self.q0 = {"weights": [1.0, 2.0]}, Slotted(), 1.0, 1.0

    @property
    def bias(self):
        return self._bias

    def __call__(self, x, u, power=2.0):
        import made_up_settings

        numbers = self.offset, self.options["weights"][1], self.slotted.gain, self.bias, made_up_settings.gain
        return self.shape(x[:, 0]) * math.prod(numbers) * getattr(self, f"q{0}") * getattr(self, "extra", 1.0) * power


def test_wherever_a_number_is_kept(monkeypatch):
    monkeypatch.setitem(sys.modules, "made_up_settings", module := ModuleType("made_up_settings"))
    module.gain, task = 1.0, Task()
    builds = follows(
        pair(task),
        lambda: monkeypatch.setattr(Base, "offset", 2.0),
        lambda: monkeypatch.setattr(Task, "offset", 3.0),
        *setting(task, "offset", 4.0),
        lambda: task.options["weights"].reverse(),
        lambda: task.options.update(weights=(0, 7.0)),
        *setting(task.slotted, "gain", 2.0),
        *setting(task, "_bias", 2.0),
        *setting(module, "gain", 2.0),
    )
    assert builds == 1
    follows(
        pair(task),
        *setting(task, "q0", 2.0),
        *setting(task, "extra", 2.0),
        lambda: monkeypatch.setattr(Task.__call__, "__defaults__", (3.0,)),
        lambda: monkeypatch.setattr(Base, "shape", lambda self, x: x.square()),
    )


def test_a_view_of_a_dict_and_the_same_code_in_two_modules():
    weights, modules = {"a": 1.0}, [ModuleType("first"), ModuleType("second")]
    for module in modules:
        exec("GAIN = 1.0\ndef gain(): return GAIN", vars(module))
    values, gains = weights.values(), [module.gain for module in modules]
    systems = pair(lambda x, u: x[:, 0] * (sum(values) + gains[0]() + gains[1]()))
    follows(systems, lambda: weights.update(a=2.0), *setting(modules[1], "GAIN", 3.0))


def test_what_changes_at_every_command_compiles_once():
    path, task = torch.randn(50, 2, generator=torch.Generator().manual_seed(1)), SimpleNamespace(array=np.zeros(2))

    def move(k):
        task.row, task.pose, task.gain, task.point, task.array[0] = k, torch.ones(3) * k, k / 3, [k, 2.0], k

    def cost(x, u):
        near = (x - path[task.row]).norm(dim=1) + (x - torch.tensor(task.point)).abs().sum(1)
        turned = x[:, 0] * math.cos(task.pose[2]) + x[:, 1] * task.pose.tolist()[0] + task.pose[1].item()
        return torch.add(near, turned, alpha=task.gain) + x @ torch.from_numpy(np.sin(task.array)).float()

    move(0)
    systems = pair(cost)
    assert follows(systems, *(functools.partial(move, k) for k in range(1, 12))) == 1
    assert (
        follows(systems, lambda: task.pose.mul_(2), lambda: task.pose.numpy().fill(1), lambda: task.array.fill(4)) == 0
    )


def test_nothing_is_run_while_nothing_that_matters_changes(monkeypatch):
    task = SimpleNamespace(goal=torch.zeros(2), network=nn.Linear(2, 64), steps=0)
    systems = pair(lambda x, u: task.network(x - task.goal.cos()).square().mean(1))
    agreed(systems)
    monkeypatch.setattr(live, "record_tape", None)
    task.steps += 1
    assert follows(systems, lambda: task.goal.add_(1), lambda: task.network.weight.data.mul_(2)) == 0
    path = torch.arange(6.0).view(3, 2)
    assert (
        follows(systems, *setting(task, "goal", *path), *setting(task.network, "bias", nn.Parameter(torch.ones(64))))
        == 0
    )


def test_a_flag_switches_between_two_kernels_and_a_map_may_change_its_shape():
    task = SimpleNamespace(on=False, map=torch.arange(12.0).view(3, 4))

    def cost(x, u):
        i, j = ((x[:, k].abs() * 2).long() % task.map.shape[k] for k in (0, 1))
        return task.map[i, j] if task.on else x[:, 0]

    systems = pair(cost)
    assert follows(systems, *setting(task, "on", True, False, True, False, True)) == 1
    assert follows(systems, *setting(task, "map", -task.map, task.map.view(2, 6)), lambda: task.map.t_()) == 2


def test_a_network_may_be_trained_or_replaced():
    def make(activation=nn.Tanh):
        return nn.Sequential(nn.Linear(4, 64), nn.BatchNorm1d(64), activation(), nn.Linear(64, 2)).eval()

    def train():
        optimiser = torch.optim.SGD(task.net.train().parameters(), lr=0.1)
        task.net(torch.randn(9, 4)).square().mean().backward()
        optimiser.step()
        task.net.eval()

    torch.manual_seed(0)
    task = SimpleNamespace(net=make())
    systems = pair(lambda x, u: x.square().sum(1), lambda x, u: x + task.net(torch.cat([x, u], 1)))
    same_shape = [
        train,
        *setting(task, "net", make()),
        lambda: task.net.load_state_dict(make().state_dict(), assign=True),
    ]
    assert follows(systems, *same_shape, lambda: setattr(task.net[0].weight, "data", torch.randn(64, 4))) == 0
    hook = lambda: task.net[3].register_forward_hook(lambda module, x, y: 2 * y)  # noqa: E731
    assert follows(systems, lambda: task.net.__setitem__(2, nn.ReLU()), hook) == 2


def test_a_mujoco_model_that_the_cost_reads():
    mujoco = pytest.importorskip("mujoco")
    model = mujoco.MjModel.from_xml_string("<mujoco><worldbody><body><geom size='1'/></body></worldbody></mujoco>")
    systems = pair(lambda x, u: x[:, 0] * model.opt.timestep * float(model.body_mass[1]))
    follows(systems, *setting(model.opt, "timestep", 0.5), lambda: model.body_mass.fill(3))


NUMBERS = st.floats(-3, 3, width=32) | st.sampled_from([math.nan, -0.0])
POINTS = st.lists(st.floats(-3, 3, width=32), min_size=2, max_size=2)
CHANGES = st.one_of(
    st.tuples(st.sampled_from(["weight", "entry", "element"]), NUMBERS),
    st.tuples(st.sampled_from(["goal", "in place", "obstacle", "array", "alias"]), POINTS),
    st.tuples(st.just("flag"), st.booleans()),
)


def test_random_changes_between_commands(monkeypatch):
    monkeypatch.setattr(live, "STREAK", 100)
    task = SimpleNamespace(goal=torch.zeros(2), obstacles=[torch.ones(2)], weight=1.0, flag=False, array=np.ones(2))
    options = {"gain": 1.0}
    changes = {
        "weight": lambda value: setattr(task, "weight", value),
        "entry": lambda value: options.update(gain=value),
        "element": lambda value: task.goal.__setitem__(1, value),
        "goal": lambda point: setattr(task, "goal", torch.tensor(point)),
        "in place": lambda point: task.goal.data.copy_(torch.tensor(point)),
        "obstacle": lambda point: setattr(task, "obstacles", [task.obstacles[-1], torch.tensor(point)]),
        "array": lambda point: np.copyto(task.array, point),
        "alias": lambda point: setattr(task, "goal", task.obstacles[0]),
        "flag": lambda value: setattr(task, "flag", value),
    }

    def cost(x, u):
        near = sum(1 / (1 + (x - each).norm(dim=1)) for each in task.obstacles)
        return task.weight * (x - task.goal).square().sum(1) + near * math.tanh(task.goal[0]) + task.array.sum()

    systems = pair(cost, lambda x, u: x + options["gain"] * (u.tanh() if task.flag else u))

    @settings(max_examples=25, phases=[Phase.generate])
    @given(st.lists(st.lists(CHANGES, max_size=3), min_size=8, max_size=8))
    def commands(rounds):
        for each in rounds:
            for name, value in each:
                changes[name](value)
            agreed(systems)

    commands()
    assert 2 < systems[1]._engine.live.builds < 25


def test_random_changes_reach_the_commands(monkeypatch):
    """A command takes a shorter way to the kernel than `rollout_costs` does."""
    monkeypatch.setattr(live, "STREAK", 100)
    monkeypatch.setitem(globals(), "WEIGHT", 1.0)
    torch.manual_seed(0)
    task = SimpleNamespace(goal=torch.zeros(2), map=torch.rand(4, 4), net=nn.Linear(2, 2), obstacles=torch.ones(2, 2))
    gain, walls = 1.0, [0.5]

    def rebind(value):
        nonlocal gain
        gain = value

    def train(value):
        task.net.zero_grad()
        (task.net(torch.ones(2)) - value).square().sum().backward()
        torch.optim.SGD(task.net.parameters(), lr=0.1).step()

    def grow(value):
        walls.append(value) if len(walls) == 1 else walls.pop(0)

    changes = {
        "global": lambda value: globals().update(WEIGHT=value),
        "closure": rebind,
        "goal": lambda value: setattr(task, "goal", torch.tensor([value, -value])),
        "in place": lambda value: task.goal.fill_(value),
        "list": grow,
        "map": lambda value: setattr(task, "map", torch.rand(4 if value > 0 else 6, 4)),
        "obstacles": lambda value: setattr(task, "obstacles", torch.randn(2 if value > 0 else 0, 2)),
        "trained": train,
        "replaced": lambda value: setattr(task, "net", nn.Linear(2, 2)),
    }

    def cost(x, u):
        height = nn.functional.grid_sample(task.map[None, None], x[None, None].tanh(), align_corners=True).flatten()
        near = (-(x[:, None] - task.obstacles).square().sum(2)).exp().sum(1)
        return WEIGHT * (x - task.goal).norm(dim=1) + height + near + sum((x[:, 0] - wall).abs() for wall in walls)

    systems = pair(cost, lambda x, u: x + 0.3 * gain * u + 0.1 * task.net(x))
    controllers = [VIMPC(system, MPPI(1.0), Gaussian(), samples=32, horizon=4) for system in systems]

    @settings(max_examples=15, phases=[Phase.generate])
    @given(st.permutations(list(changes)), st.lists(st.floats(-2, 2), min_size=9, max_size=9))
    def commands(names, values):
        for name, value in zip(names, values, strict=True):
            changes[name](value)
            for controller in controllers:
                controller.reset()
            expected, found = (controller.command(torch.tensor([0.5, -1.0])) for controller in controllers)
            torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)

    commands()
    assert systems[1]._engine.live.builds < 30


def test_what_cannot_be_watched_is_named_and_still_followed(monkeypatch):
    monkeypatch.setenv("MADE_UP_GAIN", "1")
    with pytest.warns(CompileWarning, match="cannot watch .*`os.getenv`") as caught:
        systems = pair(lambda x, u: x[:, 0] * float(os.getenv("MADE_UP_GAIN")))
    assert len(caught) == 1
    follows(systems, lambda: monkeypatch.setenv("MADE_UP_GAIN", "2"))


ROBOT = """
goal = 1.0
class Task:
    gain = 1.0
    def cost(self, x, u):
        return self.gain * (x[:, 0] - goal) ** 2
"""


@pytest.mark.parametrize(("name", "imported"), [("turtle", True), ("statistics", False)])
def test_a_module_of_the_users_may_have_the_name_of_a_standard_one(tmp_path, monkeypatch, name, imported):
    (path := tmp_path / f"{name}.py").write_text(ROBOT)
    spec = importlib.util.spec_from_file_location(name, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    if imported:
        monkeypatch.setitem(sys.modules, name, module)
    follows(pair(module.Task().cost), *setting(module, "goal", 3.0), *setting(module.Task, "gain", 2.0))


def at_the_prompt(line, **names):
    """Type `line` at pdb's prompt, where Python suspends the profiling hook."""
    debugger = pdb.Pdb(stdin=io.StringIO(f"{line}\ncontinue\n"), stdout=io.StringIO(), nosigint=True, readrc=False)
    debugger.run("pass", names)


@pytest.mark.parametrize("line", ["systems.extend(pair(cost))", "task.on = True; agreed(systems)"])
def test_a_change_is_followed_after_a_visit_to_the_debugger(line, monkeypatch):
    task = SimpleNamespace(goal=1.0, on="pair" in line)

    def towards_the_goal(x):
        return (x[:, 0] - task.goal) ** 2

    def cost(x, u):
        return towards_the_goal(x) if task.on else x[:, 0]

    systems = [] if task.on else list(pair(cost))
    with pytest.warns(CompileWarning, match="cannot watch .*debugger"):
        at_the_prompt(line, systems=systems, pair=pair, cost=cost, task=task, agreed=agreed)
    follows(systems, *setting(task, "goal", 3.0))
    monkeypatch.setattr(live, "record_tape", None)  # Away from the prompt, the guards see everything again.
    agreed(systems)


def test_the_same_memory_may_get_another_type_or_shape():
    gains = torch.tensor([1e-44, 2e-44])
    follows(pair(lambda x, u: (x * gains).sum(1)), lambda: setattr(gains, "data", gains.view(torch.int32)))
    table = np.array([[1, 2], [3, 4]], np.int32)
    systems = pair(lambda x, u: x[:, 0] * float(table[-1, 0]))
    follows(systems, lambda: table.resize((4, 1), refcheck=False))


class Doubled(Base):
    offset = 2.0


@dataclasses.dataclass(slots=True)
class Unset:
    gain: float = dataclasses.field(init=False)


def test_unusual_places_for_a_number(monkeypatch):
    monkeypatch.setattr(builtins, "made_up_gain", 1.0, raising=False)
    monkeypatch.setattr(sys, "argv", ["robot.py", "1"])
    task, unset, made = Base(), Unset(), dataclasses.make_dataclass("Made", [], namespace={"gain": 1.0})

    @functools.wraps(torch.nn.functional.relu)
    def borrowed_name(gain=1.0):
        return gain

    def cost(x, u):
        numbers = made_up_gain, float(sys.argv[1]), task.offset, getattr(unset, "gain", 1.0), made.gain  # noqa: F821
        return x[:, 0] * round(math.prod(numbers)) * borrowed_name() * getattr(cost, "extra", 1.0)

    follows(
        pair(cost),
        *setting(builtins, "made_up_gain", 2.0),
        lambda: sys.argv.__setitem__(1, "2"),
        *setting(task, "__class__", Doubled),
        *setting(task, "__dict__", {"offset": 3.0}),
        *setting(unset, "gain", 2.0),
        *setting(made, "gain", 2.0),
        *setting(borrowed_name, "__defaults__", (2.0,)),
        *setting(cost, "extra", 2.0),
        lambda: monkeypatch.setitem(globals(), "round", math.sqrt),
    )


@pytest.mark.parametrize(
    "reader",
    [
        lambda path: lambda: float(np.loadtxt(path)),
        lambda path: lambda: np.fromfile(path, sep=" ").item(),
        lambda path: functools.partial(os.readlink, path + ".link"),
    ],
)
def test_a_file_that_a_library_reads_is_named_and_followed(tmp_path, reader):
    path, link = tmp_path / "gain", tmp_path / "gain.link"

    def write(text):
        path.write_text(text)
        link.unlink(missing_ok=True)
        link.symlink_to(text)

    write("1")
    read = reader(str(path))
    with pytest.warns(CompileWarning, match="cannot watch .*(open|fromfile|readlink)"):
        systems = pair(lambda x, u: x[:, 0] * float(read()))
    follows(systems, lambda: write("2"))


@pytest.mark.parametrize("size", [None, 4])
def test_a_tensor_in_a_cache_is_followed(size):
    task = SimpleNamespace(gain=1.0)
    table = functools.lru_cache(size)(lambda: torch.ones(2) * task.gain)
    table()
    systems, task.gain = pair(lambda x, u: x @ table()), 2.0
    assert follows(systems, table.cache_clear, lambda: table().add_(1)) == 0


def test_a_tensor_that_has_no_name_is_followed():
    weights = torch.ones(2)
    weights.grad = torch.ones(2)
    with pytest.warns(CompileWarning, match="by no name"):
        systems = pair(lambda x, u: x @ weights.grad)
    assert follows(systems, *setting(weights, "grad", torch.zeros(2))) == 0


def test_a_function_with_a_state_of_its_own_is_refused_by_name():
    own = SimpleNamespace(steps=0, last=torch.zeros(1))

    def counting(x, u):
        own.steps += 1
        return x[:, 0] * own.steps

    def remembering(x, u):
        before, own.last = own.last, x[:, 0].clone()
        return x[:, 0] - (before if len(before) == len(x) else 0)

    for cost, name in (
        (counting, "own.steps"),
        (remembering, "own.last"),
        (lambda x, u: x[:, 0] * time.time(), "time.time"),
    ):
        with pytest.raises(CompileError, match=f"something else each time, because of `{name}`"):
            pair(cost)
    with pytest.warns(CompileWarning, match="themselves change `own.steps`"):
        pair(lambda x, u: setattr(own, "steps", own.steps + 1) or x[:, 0])


def test_a_change_to_what_cannot_compile_runs_uncompiled_until_it_is_undone():
    task = SimpleNamespace(shape=torch.abs)
    systems = pair(lambda x, u: task.shape(x[:, 0]))
    for shape, reason in ((torch.lgamma, "aten.lgamma"), (lambda x: x / len(x), "disagree")):
        with pytest.warns(CompileWarning, match=f"run uncompiled.*{reason}"):
            follows(systems, *setting(task, "shape", shape))
        task.shape = torch.abs
        agreed(systems)


def test_a_size_that_keeps_changing_runs_uncompiled_until_it_settles(monkeypatch):
    monkeypatch.setattr(live, "STREAK", 2)
    points = [1.0]
    systems = pair(lambda x, u: (x[:, :1] - torch.tensor(points)).abs().sum(1))
    with pytest.warns(CompileWarning, match="run uncompiled.*too often, for `points`"):
        assert follows(systems, *[lambda: points.append(2.0)] * 30) == 1
        for _ in range(live.LASTING):
            agreed(systems)
    assert follows(systems) == 0 and systems[1]._engine.live.builds == 3


def test_a_python_loop_over_many_obstacles_that_move():
    task = SimpleNamespace(points=np.random.default_rng(0).normal(size=(100, 2)).tolist())

    def cost(x, u):
        total, nearest = torch.zeros(len(x)), torch.full([len(x)], math.inf)
        for a, b in task.points:
            distance = torch.sqrt((x[:, 0] - a) ** 2 + (x[:, 1] - b) ** 2)
            total, nearest = total + (-distance).exp(), torch.minimum(nearest, distance)
        return total + nearest

    systems = pair(cost)
    assert follows(systems, *setting(task, "points", *np.random.default_rng(1).normal(size=(3, 100, 2)).tolist())) == 1
    assert systems[1]._engine.kernel.module.count("llvm.sqrt") < 50


def test_a_cache_of_the_users_that_is_keyed_by_identity():
    task, cache = SimpleNamespace(goal=torch.ones(2)), {}

    def cost(x, u):
        if (key := (id(task.goal), task.goal._version)) not in cache:
            cache[key] = task.goal * 2
        return x @ cache[key]

    follows(pair(cost), *setting(task, "goal", torch.zeros(2)), lambda: task.goal.add_(3))


def test_a_copy_watches_its_own_objects_and_a_profiler_keeps_running():
    task = PlanarNavigation().compile()
    twin, controls = copy.deepcopy(task), torch.zeros(1, 1, 2)
    twin.goal = twin.initial_state
    with cProfile.Profile() as profiler, torch.inference_mode():
        costs = [each.rollout_costs(each.initial_state, controls).item() for each in (twin, task)]
        assert sys.getprofile() is profiler
    assert costs[0] == 0 < costs[1]


def test_numpy_works_uncompiled():
    def dynamics(x, u):
        return (x.numpy() + np.sin(u.numpy().astype(float)))[:, ::-1]

    plain = TorchSystem(lambda x, u: (x + u.sin()).flip(1), lambda x, u: x.norm(dim=1), 2, 2, lambda x: x[:, 0] > 0)
    agreed([plain, TorchSystem(dynamics, lambda x, u: np.linalg.norm(x, axis=1), 2, 2, lambda x: x.numpy()[:, 0] > 0)])


def test_buffers_for_one_size_of_batch():
    states, costs, ones = torch.zeros(20, 2), torch.zeros(20), torch.ones(20)

    def dynamics(x, u):
        states[:, 0], states[:, 1] = x[:, 1] + u[:, 0], x[:, 0] * ones
        return states

    def cost(x, u):
        return torch.add(x[:, 0], x[:, 1] ** 2, out=costs)

    plain = TorchSystem(
        lambda x, u: torch.stack([x[:, 1] + u[:, 0], x[:, 0]], 1), lambda x, u: x[:, 0] + x[:, 1] ** 2, 2, 2
    )
    systems = pair(cost, dynamics)
    agreed([plain, systems[0]])
    follows(systems, lambda: ones.fill_(2))
    follows(systems, lambda: ones[3:].fill_(5))


def test_a_function_that_wants_a_multiple_of_some_size():
    agreed(pair(lambda x, u: x.view(5, -1, 2).square().sum(2).flatten()))


@pytest.mark.parametrize("members", [5, 9])
def test_the_size_of_an_ensemble_is_not_taken_for_that_of_a_buffer(members):
    weights = torch.arange(2.0 * members).view(members, 2)

    def cost(x, u):
        if len(x) % members:
            raise ValueError("not a multiple")
        return (x[:, None] * weights).mean((1, 2))

    controls = torch.linspace(-1, 1, members * 12).view(members * 2, 3, 2)
    torch.testing.assert_close(*(system.rollout_costs([0.5, -1.0], controls) for system in pair(cost)))


def test_mixing_samples_is_warned_of_once():
    system = TorchSystem(lambda x, u: x + u, lambda x, u: (x - x.mean(0)).square().sum(1), 2, 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        run_episode(VIMPC(system, horizon=5), 5)
    assert [(each.category, "running_cost" in str(each.message)) for each in caught] == [(MixingWarning, True)]


def test_the_test_for_mixing_disturbs_no_function():
    calls, generator = [], np.random.default_rng(0)
    for extra in (lambda: calls.append(1) or 0, lambda: torch.randn(20), lambda: np.random.rand(), generator.normal):
        system = TorchSystem(lambda x, u: x + u, lambda x, u, extra=extra: x[:, 0] + extra(), 2, 2)
        system.rollout_costs([0.0, 0.0], CONTROLS)
    assert len(calls) == 3 and generator.normal() == np.random.default_rng(0).normal(size=4)[3]
