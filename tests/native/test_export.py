"""The exported C library, against the controller that it came from."""

import ctypes
import math
import platform
import subprocess
import sys
import threading
import types

import pytest
import torch
from c_library import Controller, Library, needs, replay, replay_program

from tsallis_vimpc import (
    CEM,
    MPPI,
    VIMPC,
    CVaR,
    Ensemble,
    Gaussian,
    GaussianMixture,
    MuJoCoSystem,
    RolloutsFailed,
    SplineNoise,
    Stein,
    TorchSystem,
    Tsallis,
)
from tsallis_vimpc.compiler.guards.live import CompileWarning
from tsallis_vimpc.control.cost import Cost
from tsallis_vimpc.control.export import ExportError
from tsallis_vimpc.systems.classic import Pendulum

pytestmark = [needs("gcc"), pytest.mark.skipif(sys.platform != "linux", reason="a library is for Linux")]
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 machine")
PORTABLE = "x86-64-v3" if platform.machine() == "x86_64" else "aarch64"  # Valgrind has no AVX-512
START, GOAL = torch.tensor([1.0, -0.5]), torch.tensor([0.2, 0.1])
SMALL = {"samples": 40, "horizon": 5}


def move(x, u, *t):
    return x + 0.2 * u


def distance(x, u, *t):
    return (x - GOAL).square().sum(1)


def point(dynamics=move, cost=distance, **options):
    return TorchSystem(dynamics, cost, 2, 2, **{"control_min": -1, "control_max": 1} | options).compile()


def plain(system, *arguments, **options):
    """A controller whose program is quick to compile, and is shared by many tests."""
    return VIMPC(system, *arguments, **{"policy": Gaussian(0.5), "check_plan": False} | SMALL | options)


def same_commands(mpc, controller, state, times=(None,) * 5):
    """Run both in a closed loop. They must agree in every bit."""
    for time in times:
        control = mpc.command(state, time=time)
        assert torch.equal(controller.command(state, time), control.flatten())
        if state.ndim == 1:
            state = mpc.system.step(state, control)
    assert torch.equal(controller.result("get_plan", mpc.plan.numel()), mpc.plan.flatten())
    found = controller.result("get_diagnostics", 4 * (mpc.environments or 1)).view(-1, 4).T.double()
    found[2] = found[2].mean()  # Python has one share for all environments
    for ours, name in zip(found, ("best_cost", "effective_samples", "failed_share", "feasible"), strict=True):
        expected = torch.as_tensor(getattr(mpc.diagnostics, name)).double().expand_as(ours)
        torch.testing.assert_close(ours, expected, rtol=1e-5, atol=1e-6)
    return state


@pytest.fixture(scope="module")
def pendulum(tmp_path_factory):
    mpc = VIMPC(Pendulum().compile())
    return mpc, Library(mpc, tmp_path_factory.mktemp("pendulum"))


@pytest.mark.parametrize("seed", [0, 2**64 - 1])
def test_the_pendulum_swings_up_with_the_commands_of_python(pendulum, seed):
    mpc, library = pendulum
    mpc.reset(seed)
    state = same_commands(mpc, Controller(library, seed), mpc.system.initial_state, [None] * 300)
    assert state[0].cos() > 0.999 and not library.exported.needs_mujoco
    assert library.exported.library.stat().st_size < 1e6 and library.exported.memory < 1e6


def test_two_controllers_share_nothing_and_reset_starts_again(pendulum):
    mpc, library = pendulum
    first, second = Controller(library, 1), Controller(library, 2)
    found = {}

    def run(name, controller):
        found[name] = torch.cat([controller.command(START * step / 50) for step in range(200)])

    threads = [threading.Thread(target=run, args=each) for each in (("first", first), ("second", second))]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert first.call("reset", ctypes.c_uint64(2)) == "OK"
    run("again", first)
    assert torch.equal(found["again"], found["second"]) and not torch.equal(found["first"], found["second"])


def test_bad_input_changes_nothing(pendulum):
    mpc, library = pendulum
    mpc.reset(3)
    controller, out = Controller(library, 3), torch.full((4,), 7.0)
    assert controller.call("get_diagnostics", out) == "NO_COMMAND_YET"
    assert not controller.result("get_plan", 30).any()
    for _ in range(3):  # before the first command too
        for bad in (math.nan, math.inf, -math.inf):
            assert controller.call("command", torch.tensor([0.0, bad]), out) == "BAD_STATE"
        for time in (math.nan, -1.0, 2.0**31):
            assert controller.call("command_at", ctypes.c_double(time), START, out) == "BAD_TIME"
        assert controller.call("command", huge := torch.tensor([0.0, 3e38]), out) == "ROLLOUTS_FAILED"
        with pytest.raises(RolloutsFailed):
            mpc.command(huge)
        assert controller.call("command", None, out) == controller.call("command", START, None) == "NULL_POINTER"
        assert library.shared.robot_command(None, None, None) == library.numbers["NULL_POINTER"]
        assert controller.call("assist") == "BUSY" and (out == 7).all()
        same_commands(mpc, controller, START, [None])
    library.shared.robot_destroy(None)


def wall(x, u, *t):
    return x[:, :1] - 1.05


def tracking(x, u, t):
    return torch.where(u[:, 0] > 0.9, math.nan, (x - 0.05 * t[:, None]).square().sum(1))


def learned():
    generator = torch.Generator().manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(4, 48), torch.nn.Tanh(), torch.nn.Linear(48, 2))
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.2, generator=generator)
    return lambda x, u: x + 0.2 * network(torch.cat([x, u], 1)) + 0.01 * torch.randn_like(x)


COMBINATIONS = {
    "a drive, an observer and constraints": lambda: VIMPC(
        point(cost=tracking, constraints=wall, time_varying=True), max_change=0.3, delay=2, disturbance_gain=0.2,
        environments=2, iterations=2, warmup=3, seed=4, **SMALL,
    ),
    "an ensemble, noise and a mixture": lambda: plain(
        Ensemble([point(noise_std=0.1), point(lambda x, u: x + 0.3 * u, noise_std=0.1)]), MPPI(5.0),
        policy=GaussianMixture(0.3, 2, smooth=SplineNoise(3)), state_samples=2, risk=CVaR(0.5), environments=2, seed=4,
    ),
    "a random network and particles of Stein": lambda: plain(point(learned()), policy=Stein(0.5, 4), seed=4),
    "float64 and a covariance": lambda: plain(
        point(dtype=torch.float64), CEM(0.3), policy=GaussianMixture(0.5, 2, adapt_covariance=True), seed=4
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", COMBINATIONS)
def test_options_in_combination(name, tmp_path):
    mpc, particles = COMBINATIONS[name](), 2 if "ensemble" in name else 1
    library, state = Library(mpc, tmp_path, particles=particles), START.to(mpc.system.dtype)
    state = torch.stack([state, 0.9 * state]) if particles > 1 else state
    state = torch.stack([state, -state]) if mpc.environments else state
    same_commands(mpc, Controller(library, 4), state, (None, None, None, 2, 3.5, 9, 40, None, 7))

    mpc.reset(seed := 2**64 - 1)  # for any other seed, the library draws the first plans itself
    controller = Controller(library, seed)
    torch.testing.assert_close(controller.command(state), mpc.command(state).flatten(), atol=1e-4, rtol=0)
    torch.testing.assert_close(controller.result("get_plan", mpc.plan.numel()), mpc.plan.flatten(), atol=1e-4, rtol=0)


def test_commands_between_steps_need_room_under_a_delay(tmp_path):
    mpc, times = plain(point(), delay=1), [step / 8 for step in range(20)]
    cramped = Controller(Library(mpc, tmp_path / "cramped"), 0)
    found = [cramped.call("command_at", ctypes.c_double(time), START, torch.zeros(2)) for time in times]
    assert set(found) == {"OK", "TOO_FREQUENT"}
    roomy = Controller(Library(mpc, tmp_path / "roomy", commands_per_step=8), 0)
    for time in times:
        torch.testing.assert_close(roomy.command(START, time), mpc.command(START, time=time), atol=1e-3, rtol=0)


def test_parameters_are_set_while_it_runs(tmp_path):
    goals, chosen, limit = torch.zeros(3, 2), torch.tensor([1]), torch.tensor(math.inf)
    cost = Cost(
        way=(1.0, lambda x, u: (x - goals[1:].sum(0) * chosen).square().sum(1).clamp(max=limit)),
        effort=(0.1, lambda x, u: u.square().sum(1)),
    )
    mpc = plain(point(cost=cost))
    given = {"goal": goals[2], "chosen": chosen, "limit": limit, "weights": cost.weights}
    library = Library(mpc, tmp_path, parameters=given)
    controller, untouched = Controller(library, 0), Controller(library, 0)
    first = mpc.command(START)
    assert torch.equal(controller.command(START), first)
    assert (library.numbers["WEIGHTS_EFFORT"], library.numbers["WEIGHTS_SIZE"]) == (1, 2)

    changes = {"chosen": torch.tensor([2]), "goal": torch.tensor([3.0, -2.0]), "limit": torch.tensor(5.0)}
    for name, value in (changes | {"weights": torch.tensor([0.5, 2.0])}).items():
        assert controller.call(f"set_{name}", value) == "OK"
        cost.weights.update(way=0.5, effort=2.0) if name == "weights" else given[name].copy_(value)
        same_commands(mpc, controller, START, [None] * 2)
    for name, bad in (("goal", [0.0, math.nan]), ("goal", [0.0, math.inf]), ("limit", math.nan)):
        assert controller.call(f"set_{name}", torch.tensor(bad)) == "BAD_VALUE"
    assert controller.call("reset", ctypes.c_uint64(0)) == controller.call("set_limit", torch.tensor(math.inf)) == "OK"
    assert controller.result("get_goal", 2).tolist() == [3, -2] and controller.result("get_weights", 2)[1] == 2
    assert torch.equal(untouched.command(START), first) and not torch.equal(controller.command(START), first)


def test_a_network_a_path_a_map_and_each_sample_s_mass_are_parameters(tmp_path):
    torch.manual_seed(0)
    hidden, output = torch.nn.Linear(4, 40), torch.nn.Linear(40, 2)
    path, grid, mass = torch.randn(500, 2), torch.zeros(30, 30, dtype=torch.uint8), torch.rand(40, 1) + 1

    def dynamics(x, u, t):
        return x + 0.2 * u / mass[: len(x)] + 0.1 * output(hidden(torch.cat([x, u], 1)).tanh())

    def cost(x, u, t):
        cell = (5 * x + 10).long().clamp(0, 29)
        return (x - path[t]).square().sum(1) + grid[cell[:, 0], cell[:, 1]]

    given = {"layer": hidden.weight, "path": path, "grid": grid, "mass": mass}
    mpc = plain(point(dynamics, cost, time_varying=True))
    controller = Controller(Library(mpc, tmp_path, parameters=given), 0)
    for name, tensor in given.items():
        tensor.data.copy_(torch.randint_like(grid, 255) if name == "grid" else 1.5 * tensor.data)
        assert controller.call(f"set_{name}", tensor) == "OK"
        same_commands(mpc, controller, START, [None] * 2)


def test_what_python_has_changed_before_is_exported_as_it_is_now(tmp_path):
    """A number that has changed, and a view that has moved, are inputs of the kernel and no longer constants."""
    scene = types.SimpleNamespace(goal=torch.zeros(2), scale=1.0)
    mpc = plain(point(cost=lambda x, u: scene.scale * (x - scene.goal).square().sum(1) + u[:, 0]))
    for scale in (2, 3):
        scene.scale, scene.goal = float(scale), torch.arange(5.0)[scale : scale + 2]
        mpc.command(START)
    controller = Controller(Library(mpc, tmp_path, parameters={"goal": scene.goal}), 0)
    mpc.reset()
    same_commands(mpc, controller, START)
    assert controller.call("set_goal", scene.goal.fill_(-1)) == "OK"
    same_commands(mpc, controller, START)


PUSHER = """
<mujoco>
  <option timestep="0.01"/>
  <worldbody>
    <geom type="plane" size="1 1 1"/>
    <body name="the post" mocap="true" pos="0.14 0 0.1"><geom type="{}" size=".05 .1 .05"/></body>
    <body pos="0 0 0.1">
      <joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
      <geom type="{}" size=".1 .07 .05" mass="1"/>
    </body>
  </worldbody>
  <actuator><motor joint="x" ctrlrange="-9 9"/><motor joint="y" ctrlrange="-9 9"/></actuator>
</mujoco>
"""


def pusher(*shapes, **options):
    """A body that is pressed against a mocap body, on its way to the goal."""
    system = MuJoCoSystem(PUSHER.format(*shapes), lambda x, u: distance(x[:, :2], u), substeps=2, **options)
    return plain(system.compile(), policy=Gaussian(3.0))


@pytest.mark.parametrize("shapes", [("capsule", "sphere"), ("cylinder", "ellipsoid")], ids=["ours", "MuJoCo's"])
def test_contacts_and_mocap_bodies(shapes, tmp_path):
    mpc = pusher(*shapes)
    library, calls_mujoco = Library(mpc, tmp_path, parameters={"goal": GOAL}), "cylinder" in shapes
    assert library.exported.needs_mujoco == calls_mujoco == ("libmujoco" in library.exported.header.read_text())
    controller, unmoved = Controller(library, 0), Controller(library, 0)
    state = same_commands(mpc, controller, mpc.system.initial_state)
    position, turn = torch.tensor([[0.1, 0.1, 0.1, 0], [2, 2, 0, 1]], dtype=torch.float64)
    assert controller.call("set_mocap", library.numbers["MOCAP_THE_POST"], position, turn) == "OK"
    for body, *bad in ((1, turn, None), (-1, turn, None), (0, turn / 0, None), (0, turn, 0 * turn)):
        assert controller.call("set_mocap", body, *bad) == "BAD_VALUE"
    mpc.system.set_mocap("the post", position[:3], turn)
    for each in (controller, unmoved):
        assert each.call("reset", ctypes.c_uint64(0)) == "OK"
    mpc.reset()
    same_commands(mpc, controller, state, [None])
    assert not torch.equal(unmoved.command(state), mpc.plan[0])
    same_commands(mpc, controller, state)


def test_stiff_models_with_a_mesh_a_sensor_constraints_and_a_drive(tmp_path):
    corners = "v -.05 -.05 -.05\nv .05 -.05 -.05\nv 0 .05 -.05\nv 0 0 .08\n"
    (tmp_path / "post.obj").write_text(corners + "f 1 3 2\nf 1 2 4\nf 2 3 4\nf 3 1 4\n")
    more = (
        '<option impratio="1e6"/><asset><mesh file="post.obj"/></asset>'  # so stiff that the step is in float64
        '<sensor><distance name="gap" geom1="post" geom2="pusher" cutoff="1"/></sensor></mujoco>'
    )
    for mass in (1, 2):
        model = PUSHER.format('mesh" mesh="post" name="post', 'ellipsoid" name="pusher').replace("</mujoco>", more)
        (tmp_path / f"{mass}.xml").write_text(model.replace('mass="1"', f'mass="{mass}"'))
    system = MuJoCoSystem(
        [tmp_path / "1.xml", tmp_path / "2.xml"], lambda x, u: distance(x[:, :2], u) + x[:, -1] ** 2,
        sensors=["gap"], constraints=lambda x, u: x[:, 2:3] - 0.3,
    ).compile()  # fmt: skip
    mpc = plain(system, policy=Gaussian(3.0), delay=2, max_change=1.0, disturbance_gain=0.1)
    library = Library(mpc, tmp_path)
    (tmp_path / "post.obj").unlink()
    state = same_commands(mpc, controller := Controller(library, 0), system.initial_state, [None] * 20)
    system.set_mocap("the post", position := torch.tensor([0.1, 0.05, 0.1], dtype=torch.float64))
    assert controller.call("set_mocap", 0, position, None) == "OK"
    same_commands(mpc, controller, state, [None] * 20)


@pytest.mark.parametrize("environments", [None, 3])
def test_assistants_change_no_command(environments, tmp_path):
    mpc = pusher("cylinder", "ellipsoid", threads=2)
    mpc = plain(mpc.system, policy=mpc.policy, environments=environments)
    controller, stop, found = Controller(Library(mpc, tmp_path), 0), threading.Event(), set()

    def assist():
        while not stop.is_set():
            found.add(controller.call("assist"))

    state = mpc.system.initial_state
    state = state.expand(environments, -1) if environments else state
    same_commands(mpc, controller, state)  # with nobody to help
    (assistant := threading.Thread(target=assist)).start()
    try:
        same_commands(mpc, controller, state, [None] * 30)
    finally:
        stop.set()
        assistant.join()
    assert found == {"OK"} and controller.numbers["THREADS"] == 2


def test_a_second_thread_is_turned_away(tmp_path):
    controller, found = Controller(Library(plain(point(), warmup=3000), tmp_path), 0), set()

    def plan():
        while "BUSY" not in found:
            controller.call("reset", ctypes.c_uint64(0))
            found.add(controller.call("command", START, torch.zeros(2)))

    (planner := threading.Thread(target=plan, daemon=True)).start()
    for _ in range(100_000):
        found.add(status := controller.call("get_plan", torch.zeros(10)))
        if status == "BUSY":
            break
    planner.join(10)
    assert found == {"OK", "BUSY"}


def recorded(mpc, steps):
    """The states of a closed loop from seed 5, and its controls."""
    mpc.reset(5)
    states, controls = [mpc.system.initial_state], []
    for _ in range(steps):
        controls.append(mpc.command(states[-1]))
        states.append(mpc.system.step(states[-1], controls[-1]))
    return torch.stack(states[:-1]), torch.cat(controls)


@needs("valgrind")
@pytest.mark.parametrize("robot", ["pendulum", "contacts"])
def test_valgrind_sees_no_error_no_allocation_and_no_system_call(robot, pendulum, tmp_path):
    mpc = pendulum[0] if robot == "pendulum" else pusher("cylinder", "ellipsoid")
    states, controls = recorded(mpc, 4)
    options = ["--error-exitcode=9", "--leak-check=full", "--trace-malloc=yes", "--trace-syscalls=yes"]
    done, found = replay(["valgrind", *options, replay_program(mpc.export(tmp_path, target=PORTABLE))], 5, states)
    before, during = done.stderr.decode().partition("last command")[0].split("first command")
    assert done.returncode == 0 and "ERROR SUMMARY: 0 errors" in done.stderr.decode(), done.stderr.decode()[-3000:]
    assert "malloc(" in before and "sys_read" in before
    assert "alloc" not in during and "memalign" not in during and during.count(" sys_") == 1  # which writes the marker
    torch.testing.assert_close(found, controls, atol=1e-2, rtol=0)


@needs("aarch64-linux-gnu-gcc", "qemu-aarch64")
@pytest.mark.parametrize("robot", ["pendulum", "contacts"])
def test_an_arm_build_gives_the_same_commands_to_rounding(robot, pendulum, tmp_path):
    mpc = pendulum[0] if robot == "pendulum" else pusher("capsule", "sphere")
    states, controls = recorded(mpc, 4)
    program = replay_program(mpc.export(tmp_path, target="aarch64"), "aarch64-linux-gnu-gcc", "-static")
    done, found = replay(["qemu-aarch64", "-cpu", "cortex-a53", program], 5, states)
    assert done.returncode == 0 and controls.abs().min() > 0.05
    torch.testing.assert_close(found, controls, atol=1e-2, rtol=0)


@on_x86
@needs("qemu-x86_64")
@pytest.mark.parametrize(
    ("target", "too_old", "enough"),
    [("x86-64-v2", "core2duo", "Nehalem"), ("x86-64-v3", "SandyBridge", "Haswell"), ("x86-64-v4", "Haswell", None)],
)
def test_create_fails_cleanly_on_an_older_processor(target, too_old, enough, tmp_path):
    states, controls = recorded(mpc := plain(point(initial_state=START)), 3)
    program = replay_program(mpc.export(tmp_path, target=target))
    done, _ = replay(["qemu-x86_64", "-cpu", too_old, program], 5, states)
    assert done.returncode == 3 and done.stderr.endswith(b"This processor lacks instructions that the library uses.")
    if enough:  # QEMU has no AVX-512
        torch.testing.assert_close(replay(["qemu-x86_64", "-cpu", enough, program], 5, states)[1], controls)


def test_create_fails_cleanly_with_another_mujoco(tmp_path):
    mpc = pusher("cylinder", "ellipsoid")
    (tmp_path / "other.c").write_text("int mj_version(void) { return 3001000; }\n")
    done, _ = replay([replay_program(mpc.export(tmp_path), "gcc", tmp_path / "other.c")], 0, torch.zeros(1, 4))
    assert done.returncode == 3 and b"not the version" in done.stderr


@needs("cmake", "g++")
def test_cmake_links_two_libraries_from_a_moved_folder(tmp_path):
    plain(point()).export(tmp_path / "first", "Arm", {"goal": GOAL})
    pusher("cylinder", "ellipsoid").export(tmp_path / "first", "robot")
    (tmp_path / "first").rename(tmp_path / "new place")
    (tmp_path / "main.cpp").write_text(
        '#include "Arm.h"\n#include "robot.h"\n'
        "int main() { float x[4] = {}, u[2];\n"
        "  return Arm_command(Arm_create(0), x, u) != ARM_OK || robot_command(robot_create(0), x, u) != ROBOT_OK; }\n"
    )
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.16)\nproject(two CXX)\nadd_executable(two main.cpp)\n"
        'foreach(name Arm robot robot)\n  find_package(${name} REQUIRED PATHS "new place")\nendforeach()\n'
        "target_link_libraries(two PRIVATE Arm::Arm robot::robot)\n"
    )
    for command in (["cmake", "-B", "out"], ["cmake", "--build", "out"], ["out/two"]):
        subprocess.run(command, cwd=tmp_path, check=True)


def test_exporting_changes_nothing_and_gives_the_same_files_again(tmp_path):
    mpc, twin = plain(point()), plain(point())
    before = mpc.export(tmp_path).library.read_bytes()
    assert torch.equal(mpc.command(START), twin.command(START))
    assert mpc.export(str(tmp_path)).library.read_bytes() == before
    assert torch.equal(mpc.command(START), twin.command(START))
    assert sorted(each.name for each in tmp_path.iterdir()) == ["librobot.a", "robot.h", "robotConfig.cmake"]


class Logged(VIMPC):
    def command(self, state):
        return super().command(state).abs()


class Random(Gaussian):
    def start(self, key):
        return super().start(key)._replace(means=torch.rand_like(self.first_plan))


def rounded(x, u):
    return distance(x, u) * float(GOAL[0])


def with_own_bounds():
    mpc = plain(system := point())
    system.running_cost = lambda x, u: (x - system.control_max).square().sum(1)
    return mpc, {"limit": system.control_max}


REFUSED = {
    "TorchSystem runs in Python": lambda: (plain(TorchSystem(move, distance, 2, 2)), {}),
    "Logged.command": lambda: (Logged(point()), {}),
    "rollouts of this TorchSystem runs in PyTorch": lambda: (plain(point(terminal_cost=lambda x: x.median(1)[0])), {}),
    "delay is more than 200": lambda: (plain(point(), delay=201), {}),
    "turns a tensor into a Python number": lambda: (plain(point(), lambda c: (c * -float(c[0])).softmax(0)), {}),
    "one sample breaks the constraints": lambda: (plain(point(constraints=wall), lambda c: (-c).softmax(0)), {}),
    "'goal' is not read": lambda: (plain(point()), {"goal": GOAL.clone()}),
    "'goal' could not be changed in C, because the functions": lambda: (plain(point(cost=rounded)), {"goal": GOAL}),
    "'limit' could not be changed in C, because it is a setting": with_own_bounds,
    "'goal' must be contiguous": lambda: (plain(point()), {"goal": GOAL.expand(2, 2)}),
    "define robot_get_plan twice|define ROBOT_PLAN_SIZE twice": lambda: (plain(point()), {"plan": GOAL}),
    "how Random starts.*PyTorch's generator": lambda: (plain(point(), policy=Random()), {}),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_exported_is_refused_by_name(message, tmp_path):
    mpc, parameters = REFUSED[message]()
    with pytest.raises(ExportError, match=message):
        mpc.export(tmp_path / "library", parameters=parameters)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "../robot"}, "name must be a letter"),
        ({"parameters": {"my goal": GOAL}}, "name of a parameter"),
        ({"parameters": {"goal": 1.0}}, "'goal' must be a tensor"),
        ({"parameters": [GOAL]}, "must be a dictionary"),
        ({"target": "arm64"}, "Unknown target 'arm64'.*aarch64"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_arguments(options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        plain(point()).export(tmp_path, **options)


class Cautious(Gaussian):
    def fit(self, belief, samples, weights):
        return belief if (belief.means.abs() > 0.05).any() else super().fit(belief, samples, weights)


def test_what_a_library_does_differently_is_announced(tmp_path):
    with pytest.warns(CompileWarning, match=r"NEEDS_PYTHON if the branch or check at .*test_export.py") as caught:
        controller = Controller(Library(plain(point(), Tsallis(), policy=Cautious(0.5)), tmp_path), 0)
    assert caught[0].filename.endswith("c_library.py")
    assert [controller.call("command", START, torch.zeros(2)) for _ in range(2)] == ["OK", "NEEDS_PYTHON"]
    with pytest.warns(CompileWarning, match="With a function .* NaN"):
        plain(point(), lambda costs: (-costs).softmax(0)).export(tmp_path)
    mpc = plain(point())
    mpc.plan = torch.ones(5, 2)
    with pytest.warns(UserWarning, match="without the plan that you set"):
        mpc.export(tmp_path)
