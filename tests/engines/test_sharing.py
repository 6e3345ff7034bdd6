"""Threads and forked processes that share a system get the serial results."""

import copy
import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mujoco
import pytest
import torch
from every_kind import POLICIES, SYSTEMS, commands, controller, puck

import tsallis_vimpc as tv
from tsallis_vimpc import compat
from tsallis_vimpc.engines.isaac.client import PYTHON_VARIABLE
from tsallis_vimpc.systems import Franka

SHARED = [
    "torch",
    "compiled torch",
    "mujoco",
    "threads",
    "compiled mujoco",
    "compiled models",
    "ensemble",
    "ant",
    "warp",
]
forks = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def assert_serial(work):
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(work, range(3)))
    for number, result in enumerate(found):
        assert torch.equal(result, work(number))


def closed_loop(system, number, steps=10, **options):
    mpc, states = controller(system, seed=number, **options), [system.initial_state + 0.01 * number]
    for _ in range(steps):
        states.append(system.step(states[-1], mpc.command(states[-1])))
    return torch.stack(states)


@pytest.mark.parametrize("name", SHARED)
def test_threads_share_a_system_a_weighting_and_a_policy(name):
    system, parts = SYSTEMS[name](), {"weighting": tv.MPPI(), "policy": POLICIES["mixture"]()}
    assert_serial(lambda number: closed_loop(system, number, **parts))


@pytest.mark.parametrize("name", ["mujoco", "compiled mujoco"])
def test_each_thread_plans_for_the_mocap_poses_of_its_own_data(name):
    system = SYSTEMS[name]()

    def work(number):
        data, mpc = mujoco.MjData(system.model), controller(system)
        data.mocap_pos[0] = [number - 1, 1, 0]
        return torch.stack([mpc.command(data) for _ in range(20)])

    assert_serial(work)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(system.set_mocap, "target", [7, 0, 0]).result()
    assert system.observe(system.initial_state)[4] == -7


def test_a_stand_in_for_pytorch_mppi_refuses_a_second_thread():
    def cost(x, u):
        with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="middle of another command"):
            pool.submit(mppi.command, [0.0]).result()
        return x[:, 0]

    mppi = compat.MPPI(torch.add, cost, 1, torch.eye(1), horizon=1)
    assert mppi.command([0.0]).isfinite().all()


def in_a_fork(work):
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(work().tolist()))
    child.start()
    try:
        assert receiver.poll(60), "the child hangs or has failed"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


@forks
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("path", [lambda system: system, tv.MuJoCoSystem.compile], ids=["mujoco", "compiled"])
def test_a_forked_process_goes_on_after_a_command_on_several_threads(path):
    mpc = controller(path(puck(threads=2)), samples=64)
    commands(mpc)

    def work():
        found = commands(mpc)
        mpc.system.close()
        return found

    assert in_a_fork(work) == commands(mpc).tolist()


@forks
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_take_turns_on_an_isaac_gym_worker_and_copies_and_forks_start_their_own(monkeypatch):
    monkeypatch.setenv(PYTHON_VARIABLE, sys.executable)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1] / "isaacgym_double"))
    system = Franka(engine="isaacgym")

    def work(number, system=system):
        return system.rollout_costs(system.initial_state, torch.full((2, 3, 7), 0.5 * number))

    def and_close(own):
        try:
            return work(1, own)
        finally:
            own.close()

    try:
        assert_serial(work)
        assert in_a_fork(lambda: and_close(system)) == and_close(copy.deepcopy(system)).tolist() == work(1).tolist()
    finally:
        system.close()
