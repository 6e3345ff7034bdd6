"""The live viewer, on its own loopback port: through its handles, and in a real browser where Chromium is installed."""

import io
import shutil
import socket
import time

import mujoco
import numpy as np
import psutil
import pytest
import torch
from PIL import Image

from tsallis_vimpc import CEM, MPPI, VIMPC, Gaussian, MuJoCoSystem, TorchSystem, Tsallis, Viewer, run_episode
from tsallis_vimpc.experiments.cli import main
from tsallis_vimpc.systems import PlanarNavigation
from tsallis_vimpc.viewing.scene import GOAL, PLAN

pytestmark = pytest.mark.xdist_group("viewer")
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
QUIET = "--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def puck(goal):
    return TorchSystem(
        lambda x, u: x + 0.2 * u, lambda x, u: (x - goal).norm(dim=1), 2, 2, control_min=-2, control_max=2
    )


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
        panel = viewer._panel
        viewer._stage.handle.position, panel.elite.value = (-2.0, 1.0, 0.0), 0.25
        for _ in range(30):
            viewer.step()
        assert (viewer.state - torch.tensor([-2.0, 1.0])).norm() < 0.3
        assert (mpc.weighting.r, mpc.weighting.elite_fraction) == (30.0, 0.25)
        panel.choice.value, panel.paused.value = "CEM", True
        viewer.step()
        assert type(mpc.weighting) is CEM and panel.r.disabled and viewer.steps == 30
        panel.restart.set()
        viewer.step()
        assert viewer.steps == 1


def test_a_mocap_body_is_a_goal_and_bad_arguments_are_named(port):
    model = mujoco.MjModel.from_xml_string(
        """<mujoco><worldbody><body name="target" mocap="true" pos="1 0 0"/>
        <body><joint name="x" type="slide"/><geom size=".1"/></body></worldbody>
        <actuator><motor joint="x"/></actuator></mujoco>"""
    )
    mpc = VIMPC(MuJoCoSystem(model, lambda x, u: x[:, 0] ** 2, sensors=["target"]), samples=8, horizon=3)
    with Viewer(mpc, goal="target", port=port) as viewer:
        viewer._stage.handle.position = (0.5, 0.25, 2.0)
        viewer.step()
    assert mpc.system.observe(viewer.state)[mpc.system.index("target")].tolist() == [0.5, 0.25, 2.0]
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


def test_the_command_prints_its_address(port, capsys):
    assert main(f"view planar --steps 2 --samples 16 --param r=3 --port {port}".split()) == 0
    assert f"http://127.0.0.1:{port}" in capsys.readouterr().out
    assert main(["view", "planar", "--weighting", "cem", "--param", "r=3"]) == 2


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_a_browser_shows_the_plan_drags_the_goal_and_turns_the_knobs(port):
    from playwright.sync_api import sync_playwright

    mpc = VIMPC(PlanarNavigation(), policy=Gaussian(18.0), samples=64, horizon=96, warmup=8)
    with Viewer(mpc, port=port) as viewer, sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=CHROMIUM, args=[*QUIET.split(), "--enable-unsafe-swiftshader"]
        )
        page, errors = browser.new_page(viewport={"width": 800, "height": 440}), []
        page.on("pageerror", lambda error: errors.append(error))
        page.set_default_timeout(60_000)

        def where(colour):
            picture = np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB")) / 255
            picture[:, :40] = 1  # the page's notice of software rendering has an orange bar there
            unit = picture / np.linalg.norm(picture, axis=-1, keepdims=True).clip(1e-6)
            return np.argwhere(unit @ colour / np.linalg.norm(colour) > 0.99)[:, ::-1]

        def until(condition):
            deadline = time.monotonic() + 60
            while viewer._listen() or not condition():
                assert time.monotonic() < deadline
                page.wait_for_timeout(100)

        viewer.step()
        page.goto(viewer.url)
        page.get_by_text("Effective samples").wait_for()
        until(lambda: len(where(PLAN)) > 30 and len(where(GOAL)) > 10)
        x, y = np.median(where(GOAL), axis=0)
        page.mouse.move(x + 2, y)
        page.mouse.down()
        page.mouse.move(x - 60, y, steps=2)
        page.mouse.up()
        until(lambda: mpc.system.goal[0] < 7)
        for number, value in enumerate(("3.5", "0.3")):
            page.locator("input[inputmode=decimal]:visible").nth(number).fill(value)
        until(lambda: (mpc.weighting.r, mpc.weighting.elite_fraction) == (3.5, 0.3))
        page.get_by_label("Weighting").first.click()
        page.get_by_role("option", name="MPPI").click()
        until(lambda: type(mpc.weighting) is MPPI)
        browser.close()
    assert not errors
