"""The live viewer on its own loopback port, through the handles that a page would change."""

import math
import threading
import time

import mujoco
import numpy as np
import psutil
import pytest
import torch
from small_scenes import HAND, SLED, WALKER, Sled, idle, puck

from tsallis_vimpc import CEM, MPPI, VIMPC, AdaptiveMPPI, Cost, MuJoCoSystem, TorchSystem, Tsallis, Viewer, run_episode
from tsallis_vimpc.experiments import cli
from tsallis_vimpc.experiments.cli import commands, main
from tsallis_vimpc.systems import PlanarNavigation
from tsallis_vimpc.tasks import TASKS
from tsallis_vimpc.viewing import sliders
from tsallis_vimpc.viewing.scene import scene_of
from tsallis_vimpc.viewing.stage import Framing

pytestmark = pytest.mark.xdist_group("viewer")


def shown(panel):
    return {name: slider.handle.value for name, slider in panel.sliders.items()}


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def listening(port):
    found = psutil.Process().net_connections()
    return {each.laddr.ip for each in found if each.status == "LISTEN" and each.laddr.port == port}


def test_it_listens_on_loopback_and_untouched_it_runs_the_same_episode(port):
    mpc = VIMPC(puck(torch.ones(2)), MPPI(temperature=0.3), samples=32, horizon=5, delay=1)
    expected, given = run_episode(mpc, 4).states[-1], mpc.weighting
    with Viewer(mpc, port=port) as viewer:
        assert listening(port) == {"127.0.0.1"} and viewer.url == f"http://127.0.0.1:{port}"
        viewer.restart()
        viewer.run(4)
    assert viewer.state.equal(expected) and mpc.weighting is given and not listening(port)


def test_the_panel_and_the_handle_reach_the_controller(port):
    goal = torch.tensor([1.0, 1.0])
    mpc = VIMPC(puck(goal), Tsallis(30.0, 0.2), samples=64, horizon=4)
    with Viewer(mpc, goal=goal, port=port) as viewer:
        panel, weighting = viewer._panel, viewer._panel.weighting
        viewer._goal.gizmo.position, weighting.sliders["elite_fraction"].handle.value = (-2.0, 1.0, 0.0), 0.25
        for _ in range(30):
            viewer.step()
        assert (viewer.state - torch.tensor([-2.0, 1.0])).norm() < 0.3
        assert (mpc.weighting.r, mpc.weighting.elite_fraction) == (30.0, 0.25)
        weighting.choice.value, panel.paused.value = "CEM", True
        viewer.step()
        assert type(mpc.weighting) is CEM and list(shown(weighting)) == ["elite_fraction", "smoothing"]
        assert viewer.steps == 30
        weighting.choice.value = "Tsallis"
        panel.restart.set()
        viewer.step()
        assert viewer.steps == 1 and shown(weighting) == {"r": 30.0, "elite_fraction": 0.25}


def test_the_panel_shows_what_the_program_sets_and_corrects_what_cannot_run(port, monkeypatch):
    mpc = VIMPC(puck(0), Tsallis(2.0, gamma=0.3), samples=8, horizon=2)
    with Viewer(mpc, port=port) as viewer:
        panel = viewer._panel.weighting

        def after_a_draw():
            viewer.draw(torch.zeros(2))
            return panel.choice.value, shown(panel)

        assert after_a_draw() == ("Tsallis", {"r": 2.0, "gamma": 0.3})
        mpc.weighting.r, mpc.weighting.elite_fraction = 40.0, 0.2
        assert after_a_draw() == ("Tsallis", {"r": 40.0, "elite_fraction": 0.2})
        panel.sliders["elite_fraction"].handle.value = 0.0  # on the way to 0.3, so the box is left alone
        assert after_a_draw()[1]["elite_fraction"] == 0 and mpc.weighting.elite_fraction == 0.005
        monkeypatch.setattr(sliders, "TYPING_SECONDS", 0.0)
        panel.sliders["elite_fraction"].handle.value = 7.0
        assert after_a_draw()[1]["elite_fraction"] == mpc.weighting.elite_fraction == 1
        mpc.weighting = AdaptiveMPPI(0.07)
        assert after_a_draw() == ("AdaptiveMPPI", {"ess_fraction": 0.07})
        mpc.weighting = lambda costs: (-costs).softmax(0)
        assert after_a_draw() == ("FunctionWeighting", {})


def test_the_marker_follows_a_goal_that_the_program_edits_or_replaces(port):
    mpc = VIMPC(PlanarNavigation(), samples=8, horizon=2)
    with Viewer(mpc, port=port) as viewer:
        for change, place in [
            (lambda: mpc.system.goal[:2].fill_(3), [3, 3, 0]),
            (lambda: setattr(mpc.system, "goal", torch.tensor([1.0, 2, 0, 0])), [1, 2, 0]),
            (lambda: mpc.system.goal.fill_(math.nan), [1, 2, 0]),
        ]:
            change()
            viewer.draw(viewer.state)
            assert viewer._goal.frame.position.tolist() == place


def test_a_run_without_an_end_shows_its_first_plan_and_waits_but_the_panel_works(port):
    with Viewer(mpc := VIMPC(puck(0), samples=8, horizon=2), port=port) as viewer:
        (loop := threading.Thread(target=viewer.run)).start()
        wait_until(lambda: viewer._panel.start.visible)
        viewer._panel.weighting.choice.value = "MPPI"
        wait_until(lambda: list(viewer._panel.weighting.sliders) == ["inverse_temperature"])
        assert viewer.steps == 1 and type(mpc.weighting) is MPPI
    loop.join(60)
    assert not loop.is_alive()


def test_a_mocap_body_is_a_goal_and_bad_arguments_are_named(port):
    model = mujoco.MjModel.from_xml_string(
        """<mujoco><worldbody><body name="target" mocap="true" pos="1 0 0"/>
        <body><joint name="x" type="slide"/><geom size=".1"/></body></worldbody>
        <actuator><motor joint="x"/></actuator></mujoco>"""
    )
    mpc = VIMPC(MuJoCoSystem(model, lambda x, u: x[:, 0] ** 2, sensors=["target"]), samples=8, horizon=3)
    with Viewer(mpc, goal="target", port=port) as viewer:
        viewer._goal.gizmo.position = (0.5, 0.25, 2.0)
        viewer.step()
        assert mpc.system.observe(viewer.state)[mpc.system.index("target")].tolist() == [0.5, 0.25, 2.0]
        mpc.system.set_mocap("target", (1, 2, 3), (0, 1, 0, 0))
        viewer.step()
        assert [*viewer._goal.gizmo.position, *viewer._goal.gizmo.wxyz] == [1, 2, 3, 0, 1, 0, 0]
    bad = [
        ({"goal": "targte"}, "'target'"),
        ({"goal": [1, 2]}, "tensor"),
        ({"port": -1}, "port"),
        ({"host": 1}, "host"),
    ]
    for options, message in [*bad, ({"plant": puck(0)}, "control_dim"), ({"rollouts": 0}, "rollouts")]:
        with pytest.raises((ValueError, TypeError), match=message):
            Viewer(mpc, **{"port": port} | options)
    with pytest.raises(ValueError, match="one environment"):
        Viewer(VIMPC(puck(0), environments=2), port=port)


def test_a_scene_finds_its_floor_its_robot_and_whether_that_travels():
    hand, walker = (scene_of(idle(xml).system) for xml in (HAND, WALKER))
    assert hand.ground == pytest.approx(-0.25) and hand.shown.tolist() == [0, 1, 2, 3]
    assert hand.framed.tolist() == [1, 2, 3]
    assert walker.travels and walker.points(torch.tensor([0.5, 7, 1, 0, 0, 0])).tolist() == [7, 0, 1.5]
    assert not scene_of(idle(WALKER.replace('name="x"', 'name="x" range="-1 1"')).system).travels
    dressed = HAND.replace('<body pos=".08 0 0">', '<geom size=".01" group="2"/><body pos=".08 0 0">')
    assert scene_of(idle(dressed).system).shown.tolist() == [0, 2, 3, 4]  # the palm now hides its collision shape


def test_a_robot_whose_links_have_no_shapes_is_drawn_as_a_skeleton():
    link = '<body pos="1 0 0"><joint name="{}"/><inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>'
    xml = f"""<mujoco><worldbody>{link.format("a")}{link.format("b")}<geom size=".1"/></body></body></worldbody>
    <actuator><motor joint="a"/></actuator></mujoco>"""
    bent = torch.tensor([math.pi / 2, 0, 0, 0])
    np.testing.assert_allclose(scene_of(idle(xml).system).bones(bent), [[[1, 0, 0], [1, 1, 0]]], atol=1e-6)
    assert not len(scene_of(walker := idle(WALKER).system).bones(walker.initial_state))


def test_a_task_has_a_slider_for_each_command_and_weight_and_a_plot_of_its_terms(port):
    mpc = (task := Sled()).controller()
    with Viewer(mpc, port=port) as viewer:
        panel = viewer._panel
        first = {"Margin": 0, "Goal: x": 1, "Goal: y": 0.5, "Goal heading": 0, "distance": 2, "effort": 0.01}
        assert shown(panel) == first
        panel.sliders["Goal: x"].handle.value, panel.sliders["distance"].handle.value = -1.5, 3.0
        task.margin, task.cost.weights["effort"] = 0.25, 0.0
        viewer._goal.gizmo.wxyz = (math.cos(0.5), 0, 0, math.sin(0.5))
        viewer.step()
        viewer.step()
        assert task.goal.tolist() == [-1.5, 0.5] and float(task.goal_heading) == pytest.approx(1)
        assert shown(panel) == first | {"Margin": 0.25, "Goal: x": -1.5, "Goal heading": 1, "distance": 3, "effort": 0}
        assert viewer._goal.frame.position.tolist() == [-1.5, 0.5, 0.1]
        assert viewer._stage.scene.shown.tolist() == [2]  # the scene's own marker would stay behind
        viewer.draw(viewer.state)
        _, distance, effort = (column[-1] for column in panel.plot.handle.data)
        gaps = (mpc.predict()[:-1, :2] - task.goal).norm(dim=1)
        assert distance == pytest.approx(3 * float((gaps + 0.25).sum()), rel=1e-4) and effort == 0


@pytest.mark.parametrize("name", TASKS)
def test_each_task_opens_with_its_sliders_and_with_its_robot_and_goal_in_view(name, port):
    task = TASKS[name](None)
    with Viewer(VIMPC(task, samples=4, horizon=2, warmup=0), port=port) as viewer:
        viewer.step()
        numbers = sum(3 if key == "goal_orientation" else each.value.numel() for key, each in task.commands.items())
        assert len(viewer._panel.sliders) == numbers + len(task.cost.weights)
        assert viewer._panel.plot.names == list(task.cost.weights)
        camera, goal = viewer._stage.camera, [viewer._goal.frame.position] if viewer._goal else []
    data = mujoco.MjData(task.model)
    data.qpos = task.initial_state[: task.model.nq]
    mujoco.mj_kinematics(task.model, data)
    framing = Framing.of(camera.points, camera.view, camera.size)
    ahead = (framing.centre - framing.position) / np.linalg.norm(framing.centre - framing.position)
    right = np.cross(ahead, (0, 0, 1)) / np.linalg.norm(ahead[:2])
    rays = np.vstack([data.xpos[task.model.body_dofnum > 0], *goal]) - framing.position
    slopes = np.abs(rays @ np.stack([right, np.cross(right, ahead)], 1)) / (rays @ ahead)[:, None]
    for aspect in (0.4, 1.0, 2.5):
        assert (slopes < np.tan(framing.field_of_view(aspect) / 2) * np.array([aspect, 1])).all()


def test_an_orientation_is_turned_by_sliders_in_degrees(port):
    task = Sled(tumbles=True)
    with Viewer(task.controller(), port=port) as viewer:
        viewer._panel.sliders["Turn about y (°)"].handle.value = 90.0
        viewer.step()
        np.testing.assert_allclose(task.goal_orientation, [0.5**0.5, 0, 0.5**0.5, 0], atol=1e-6)
        np.testing.assert_allclose(viewer._goal.frame.wxyz, task.goal_orientation, atol=1e-6)
        task.goal_orientation = (0, 0, 0, 1)
        viewer.step()
        assert [shown(viewer._panel)[f"Turn about {axis} (°)"] for axis in "xyz"] == [0, 0, 180]


def test_the_sliders_follow_a_cost_that_the_program_replaces(port):
    system = TorchSystem(lambda x, u: x + u, lambda x, u: x[:, 0] ** 2, 2, 2)
    with Viewer(VIMPC(system, samples=8, horizon=2), port=port) as viewer:
        assert not viewer._panel.has_terms
        system.running_cost = Cost(near=(4.0, lambda x, u: x[:, 0] ** 2))
        system.terminal_cost = Cost(near=(-1.0, lambda x: x[:, 1]))
        viewer.step()
        assert shown(viewer._panel) == {"near": 4, "terminal near": -1}
        assert viewer._panel.plot.names == ["near", "terminal near"]


def test_the_push_button_gives_the_plant_its_impulse_once(port):
    states = []
    for impulse in (0.0, 1.0):
        with Viewer(Sled().controller(), port=port) as viewer:
            viewer.step()
            viewer._panel.pusher.slider.handle.value = impulse
            viewer._panel.pusher.clicked.set()
            viewer.step()
            states.append(viewer.state)
            assert not viewer._panel.pusher.clicked.is_set()
    assert float((states[1] - states[0])[3:5].norm()) == pytest.approx(1.0 / 2, rel=1e-3)  # the sled has 2 kg


def test_the_command_prints_its_address(port, capsys):
    assert main(f"view planar --steps 2 --samples 16 --param r=3 --port {port}".split()) == 0
    assert f"http://127.0.0.1:{port}" in capsys.readouterr().out


def test_the_command_shows_the_running_weighting_with_its_own_settings(port, monkeypatch):
    def view(mpc, **_):
        with Viewer(mpc, port=port) as viewer:
            panel, ((name, value),) = viewer._panel.weighting, shown(viewer._panel.weighting).items()
            assert panel.choice.value == "MPPI" and value == pytest.approx(getattr(mpc.weighting, name))
            panel.sliders[name].handle.value = value / 2
            viewer.draw(viewer.state)
            halved.append(getattr(mpc.weighting, name) == value / 2)

    halved = []
    monkeypatch.setattr(commands, "view", view)
    assert main(["view", "planar", "--weighting", "mppi", "--samples", "16"]) == 0 and halved == [True]


def offer_the_sled(monkeypatch):
    monkeypatch.setitem(TASKS, "sled", Sled)
    for module in (cli, commands):
        monkeypatch.setattr(module, "TASK_NAMES", tuple(TASKS))


def test_the_command_takes_a_task_its_model_and_its_settings(monkeypatch, tmp_path):
    (path := tmp_path / "heavy.xml").write_text(SLED.replace('mass="2"', 'mass="7"'))
    viewed = []
    offer_the_sled(monkeypatch)
    monkeypatch.setattr(commands, "view", lambda mpc, **_: viewed.append(mpc))
    options = ["--samples", "12", "--seed", "4", "--weighting", "cem", "--param", "smoothing=0.5", "--param", "std=2"]
    assert main(["view", "sled"]) == main(["view", "sled", "--model", str(path), *options]) == 0
    assert [(mpc.system.model.body("sled").mass[0], mpc.samples, mpc.seed) for mpc in viewed] == [
        (2, 16, 0),
        (7, 12, 4),
    ]
    assert viewed[1].weighting.smoothing == 0.5 and viewed[1].policy.std == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("planar --weighting cem --param r=3", "'r'"),
        ("planar --model go2.xml", "--model is for the tasks"),
        ("sled --model missing.xml", "missing.xml"),
        ("sled --policy stein", "its own policy"),
        ("sled --param elite=0.1", "elite_fraction"),
    ],
)
def test_the_command_names_what_it_cannot_do(arguments, message, monkeypatch, capsys):
    offer_the_sled(monkeypatch)
    assert main(["view", *arguments.split()]) == 2 and message in capsys.readouterr().err
