"""The Isaac Gym worker's process, protocol and translation, and the double that they are tested on."""

import gc
import os
import shutil
import socket
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import pytest
import torch

from tsallis_vimpc import MuJoCoSystem
from tsallis_vimpc.engines.isaac import worker
from tsallis_vimpc.engines.isaac.client import PYTHON_VARIABLE, IsaacGymError
from tsallis_vimpc.engines.isaac.scene import describe
from tsallis_vimpc.systems import Ant, Franka, Humanoid

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Isaac Gym runs on Linux only")
DOUBLE = str(Path(__file__).parents[1] / "isaacgym_double")
ARM = """<mujoco><worldbody><body pos="0 0 1">
  <joint name="a" axis="0 1 0" stiffness="2" springref="20"/><geom size=".05" pos=".3 0 0"/><site name="tip"/>
  <body pos=".4 0 0"><joint name="b" axis="0 1 0" damping=".01"/><geom size=".05" pos=".3 0 0"/>
  <body pos=".4 0 0"><joint name="c" axis="0 0 1"/><geom size=".05" pos=".3 0 0"/></body></body>
</body></worldbody>
<actuator><motor joint="c" gear="2"/><motor joint="a" gear="3" forcerange="-.5 .5"/></actuator>
<sensor><accelerometer name="shake" site="tip"/></sensor></mujoco>"""


def speed(x, u):
    return x[:, -1]


def zeros(system, count=2):
    return torch.zeros(count, 2, system.control_dim)


def run_ant(python):
    ant = Ant(engine="isaacgym", isaacgym_python=python)
    ant.physics.timeout = 30
    return ant.rollout_costs(ant.initial_state, zeros(ant))


def program(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return path


def test_a_missing_interpreter_is_named_at_once(monkeypatch, tmp_path):
    monkeypatch.delenv(PYTHON_VARIABLE, raising=False)
    with pytest.raises(IsaacGymError, match=PYTHON_VARIABLE):
        Ant(engine="isaacgym")
    for wrong in (tmp_path / "absent", tmp_path):
        with pytest.raises(IsaacGymError, match="is not a program"):
            Ant(engine="isaacgym", isaacgym_python=wrong)
    with pytest.raises(IsaacGymError, match="could not start"):
        run_ant(program(tmp_path / "text", "not a program"))


def python38():
    found = [shutil.which("python3.8"), *Path.home().glob(".pyenv/versions/3.8*/bin/python")]
    bare = "import importlib.util as u; assert not u.find_spec('isaacgym')"
    return next((p for p in found if p and not subprocess.run([p, "-c", bare], capture_output=True).returncode), None)


@pytest.mark.parametrize("find", [lambda: sys.executable, python38], ids=["this", "3.8"])
def test_an_interpreter_without_isaac_gym_says_so_through_the_protocol(find, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    with pytest.raises(IsaacGymError, match=r"(?s)failed:.*No module named 'isaacgym'"):
        run_ant(find() or pytest.skip("there is no Python 3.8"))


def test_a_worker_that_dies_at_the_start_has_its_last_words_reported(tmp_path):
    with pytest.raises(IsaacGymError, match=r"(?s)exit status 3.*no libpython"):
        run_ant(program(tmp_path / "python", "#!/bin/sh\necho no libpython >&2\nexit 3\n"))


def test_a_silent_worker_is_stopped(tmp_path):
    python = program(tmp_path / "python", "#!/bin/sh\nexec sleep 600\n")
    ant = Ant(engine="isaacgym", isaacgym_python=python)
    ant.physics.timeout = 0.2
    with pytest.raises(IsaacGymError, match="no answer in 0.2 s"):
        ant.rollout_costs(ant.initial_state, zeros(ant))
    assert ant.physics._worker is None


def test_the_life_of_a_worker(monkeypatch):
    """It grows for a larger batch, is replaced after a death or an interruption, and ends with its system."""
    monkeypatch.setenv("PYTHONPATH", DOUBLE)
    ant = Ant(engine="isaacgym", isaacgym_python=sys.executable)
    expected = ant.rollout_costs(ant.initial_state, zeros(ant, 1))
    small = ant.physics._worker.process
    assert torch.equal(ant.rollout_costs(ant.initial_state, zeros(ant, 3)), expected.expand(3))
    assert small.poll() is not None

    ant.physics._worker.process.kill()
    with pytest.raises(IsaacGymError, match="died"):
        ant.step(ant.initial_state, zeros(ant)[0, 0])
    assert torch.equal(ant.rollout_costs(ant.initial_state, zeros(ant, 1)), expected)

    def interrupt(link):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(worker, "receive", interrupt)
        ant.rollout_costs(ant.initial_state, zeros(ant, 1) + 1)
    assert torch.equal(ant.rollout_costs(ant.initial_state, zeros(ant, 1)), expected)

    process, folder, link = (getattr(ant.physics._worker, name) for name in ("process", "folder", "link"))
    link.close()  # as when the parent is killed
    assert process.wait(60) == 0
    del ant
    gc.collect()
    assert not folder.exists()


def test_effort_drives_springs_and_idle_joints_agree_with_mujoco(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", DOUBLE)
    controls = torch.randn(3, 5, 2, generator=torch.Generator().manual_seed(0))
    model = ARM.replace(' forcerange="-.5 .5"', "").replace('gear="2"', 'gear="2" forcerange="-.5 .5"')
    exact, isaac = (
        MuJoCoSystem(model, speed, substeps=4, engine=engine, isaacgym_python=sys.executable)
        for engine in ("mujoco", "isaacgym")
    )
    start = [0.3, -0.2, 0.5, 1.0, 0.0, -1.0]
    torch.testing.assert_close(
        isaac.rollout_states(start, controls), exact.rollout_states(start, controls), atol=1e-4, rtol=0
    )
    isaac.close()


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('name="c"', 'name="c" type="slide"', "other than hinges"),
        ('name="c"', 'name="c" ref="10"', "reference angle"),
        ('<geom size=".05"', '<geom type="box" size=".1 .1 .1"', "other than spheres"),
        ("<worldbody>", '<worldbody><geom type="plane" size="1 1 1" pos="0 0 -1"/>', "floor other than"),
        ("<worldbody>", '<worldbody><body><freejoint/><geom size="1"/></body>', "loose bodies"),
        ('<motor joint="c"', '<position joint="c"', "actuators other than"),
        ('<motor joint="c"', '<motor joint="a"', "actuators other than"),
        ("<actuator>", '<equality><joint joint1="a" joint2="b"/></equality><actuator>', "equalities"),
        ("<mujoco>", "<mujoco>", "force limit"),
        ('name="c"', 'name="c" actuatorfrcrange="-1 1"', "jnt_actfrclimited"),
        ('gear="2"', 'gear="2" damping="3"', "actuator_damping"),
        ('gear="2"', 'gear="2" armature="3"', "actuator_armature"),
        ('damping=".01"', 'damping="0 5"', "dof_dampingpoly"),
        ('stiffness="2"', 'stiffness="0 50"', "jnt_stiffnesspoly"),
        ("<mujoco>", '<mujoco><option><flag actuation="disable"/></option>', "flag actuation"),
        ("<mujoco>", '<mujoco><option><flag limit="disable"/></option>', "flag limit"),
        ("<mujoco>", '<mujoco><option actuatorgroupdisable="0"/>', "option disableactuator"),
        ("<worldbody>", '<worldbody><body mocap="true"/>', "mocap bodies"),
        (
            '<joint name="a" axis',
            '<joint type="free" damping="1"/><geom size=".1"/></body><body><joint name="a" axis',
            "floating base with",
        ),
    ],
)
def test_what_cannot_be_translated_is_refused(old, new, complaint):
    with pytest.raises(ValueError, match=complaint):
        MuJoCoSystem(ARM.replace(old, new, 1), speed, engine="isaacgym", isaacgym_python=sys.executable)


def test_rotated_inertias_several_hinges_on_a_body_sites_and_edits_agree_with_mujoco(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", DOUBLE)
    hinges = '<joint name="b" axis="0 1 0"/><joint axis="1 0 0" pos="0 .1 0"/><joint axis="0 0 1"/>'
    link = '<inertial pos=".1 0 0" euler="30 40 50" mass="1" diaginertia=".01 .1 .1"/>'
    link += '<geom size=".2"/><site name="elbow"/>'
    model = ARM.replace(' forcerange="-.5 .5"', ' ctrlrange="-1 1"').replace(
        '<joint name="b" axis="0 1 0" damping=".01"/>', hinges + link
    )
    options = {"substeps": 4, "sensors": ["elbow"], "control_max": 9.0, "isaacgym_python": sys.executable}
    exact, isaac = (MuJoCoSystem(model, lambda x, u: x.sum(1), engine=e, **options) for e in ("mujoco", "isaacgym"))
    start, controls = torch.linspace(-1, 1, 10), torch.full((1, 5, 2), 2.0)
    for _ in range(2):
        torch.testing.assert_close(
            *(s.simulate(start[None], controls, None, 0) for s in (isaac, exact)), atol=3e-3, rtol=1e-2
        )
        exact.model.opt.gravity[0] = isaac.model.opt.gravity[0] = 30
    isaac.close()
    monkeypatch.setenv("ISAACGYM_DOUBLE_FORGETS_INERTIAS", "1")
    with pytest.raises(IsaacGymError, match="did not keep the inertia of"):
        isaac.rollout_costs(start, controls)
    isaac.model.jnt_stiffnesspoly[0] = 1
    with pytest.raises(ValueError, match="jnt_stiffnesspoly"):
        isaac.rollout_costs(start, controls)


def test_a_sensor_of_acceleration_is_refused():
    with pytest.raises(ValueError, match="shake"):
        MuJoCoSystem(ARM, speed, sensors=["shake"], engine="isaacgym", isaacgym_python=sys.executable)


def test_the_scenes_of_the_tasks():
    franka, ant, humanoid = (describe(task().model) for task in (Franka, Ant, Humanoid))
    assert franka["obstacles"].count("<geom") == 2 and ant["obstacles"] is None
    assert [scene["floating"] for scene in (franka, ant, humanoid)] == [False, True, True]
    assert [scene["self_collision"] for scene in (franka, ant, humanoid)] == [False, False, True]
    assert franka["drives"]["effort"] == [87] * 4 + [12] * 3 and franka["gravity"] == [0, 0, 0]


def test_messages_larger_than_the_sockets_buffer_and_messages_cut_short():
    here, there = socket.socketpair()
    payload = bytes(range(256)) * 20_000
    with here, there:
        there.settimeout(60)
        sender = threading.Thread(target=worker.send, args=(here, {"a": "é"}, payload))
        sender.start()
        assert worker.receive(there) == ({"a": "é"}, payload)
        sender.join()
        here.sendall(b"\x10\x00")
        here.close()
        with pytest.raises(EOFError):
            worker.receive(there)


def test_another_format_version_is_refused():
    here, there = socket.socketpair()
    with here:
        worker.send(here, {"format_version": 0})
        worker.main(there.detach())
        assert "format 1, not 0" in worker.receive(here)[0]["error"]


def test_the_double_enforces_its_rules(tmp_path):
    script = f"""
        import importlib, runpy, sys
        worker = runpy.run_path({worker.__file__!r})
        s = worker["Simulation"]({describe(Ant().model)!r}, 2)
        from isaacgym import gymapi
        gym, sim, unwrap = s.gym, s.sim, s.bridge.unwrap_tensor
        def attempt(call):
            try:
                call()
            except (gymapi.BrokenRule, ImportError) as error:
                print("refused:", error)
        attempt(lambda: gym.refresh_dof_state_tensor(sim))
        gym.set_dof_state_tensor(sim, unwrap(s.dofs))
        attempt(lambda: gym.set_dof_state_tensor(sim, unwrap(s.dofs)))
        attempt(lambda: gym.refresh_actor_root_state_tensor(sim))
        attempt(lambda: gym.set_dof_velocity_target_tensor(sim, s.targets))
        attempt(lambda: unwrap(s.dofs[:, 0]))
        attempt(lambda: gym.set_actor_root_state_tensor(sim, unwrap(2 * s.roots)))
        attempt(lambda: gym.create_env(sim, None, None, 1))
        attempt(lambda: importlib.reload(sys.modules["isaacgym"]))
    """
    environment = os.environ | {"PYTHONPATH": DOUBLE}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    output = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True).stdout
    assert [line.removeprefix("refused: ") for line in output.splitlines() if line.startswith("refused")] == [
        "refresh each tensor once per step",
        "call each setter once per step",
        "a refresh after a setter gives stale data",
        "a setter takes a tensor descriptor",
        "a tensor must be contiguous",
        "quaternions have length 1",
        "environments come before prepare_sim",
        "PyTorch was imported before isaacgym modules.",
    ]
