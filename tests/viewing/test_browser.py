"""The live viewer as a user meets it, in Chromium. Each test opens one small page, because a page takes seconds."""

import threading

import numpy as np
import pytest
import torch
from browser import CHROMIUM, Window, chromium
from small_scenes import GREEN, HAND, MAGENTA, WALKER, YELLOW, Sled, idle

from tsallis_vimpc import MPPI, VIMPC, Gaussian, Viewer
from tsallis_vimpc.systems import PlanarNavigation
from tsallis_vimpc.viewing.scene import PLAN

pytestmark = [pytest.mark.xdist_group("viewer"), pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")]
BLACK = None  # the robot of the planar task
BALL = (1, 0, 0)  # the page's lighting makes the goal a pure red
RING = (0.13, 0.5, 1)  # the ring that turns a goal about z


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def planar():
    return VIMPC(PlanarNavigation(), policy=Gaussian(18.0), samples=32, horizon=60, warmup=3)


def middle(pixels):
    return np.median(pixels, axis=0)


def resize(window, width, height):
    """Give the window another shape, and wait until the panel is beside or below the picture."""
    window.page.set_viewport_size({"width": width, "height": height})

    def laid_out():
        box = window.canvas()
        if width < 576:
            return box["width"] == width and 0.5 * height < box["height"] < 0.9 * height
        return box["height"] == height and 0.4 * width < box["width"] < width - 250

    window.until(laid_out)


def test_a_first_visit_shows_the_robot_and_the_goal_in_any_window_and_waits_for_start(browser, port):
    with Viewer(planar(), port=port) as viewer:
        (loop := threading.Thread(target=viewer.run)).start()
        with Window(browser, viewer, 390, 720) as window:
            for width, height in [(390, 720), (768, 900), (1100, 320)]:
                resize(window, width, height)
                window.until(lambda: window.shows(BLACK, BALL, PLAN))
            assert window.page.get_by_text("Drag the goal").is_visible()
            assert window.page.get_by_text("sample with much weight").is_visible() and viewer.steps == 1
            window.click("Start")
            window.until(lambda: viewer.steps > 2 and not window.page.get_by_text("Start", exact=True).count())
    loop.join()


def test_the_ball_drags_and_follows_the_program_and_the_panel_shows_what_runs(browser, port):
    mpc = planar()
    with Viewer(mpc, port=port) as viewer:
        viewer.step()
        viewer._panel.pause()
        with Window(browser, viewer, tick=viewer.step) as window:
            window.until(lambda: window.shows(BLACK, BALL))
            robot, ball = map(middle, window.find(BLACK, BALL))
            window.drag(ball, target := ball + (-90, 12))
            window.until(lambda: mpc.system.goal[0] < 5 and np.abs(middle(window.find(BALL)[0]) - target).max() < 6)
            assert np.abs(middle(window.find(BLACK)[0]) - robot).max() < 2  # so the camera has not turned

            mpc.system.goal[:2] = torch.tensor([25.0, 0.0])
            window.until(lambda: not len(window.find(BALL)[0]))
            window.click("Frame the scene")
            window.until(lambda: window.shows(BLACK, BALL))

            box = window.box("Elite fraction")
            for typed, runs in [("0.3", 0.3), ("abc", 0.3), ("7", 1.0)]:
                box.select_text()
                window.page.keyboard.press("Backspace")
                window.page.keyboard.type(typed)
                window.until(lambda runs=runs: (box.input_value(), mpc.weighting.elite_fraction) == (f"{runs:g}", runs))

            window.page.get_by_label("Weighting").first.dispatch_event("click")
            window.until(window.page.get_by_role("option", name="MPPI").count)
            window.page.get_by_role("option", name="MPPI").dispatch_event("click")
            window.until(lambda: window.box("Inverse temperature").count() and not box.count())
            window.box("Inverse temperature").fill("20")
            window.until(lambda: type(mpc.weighting) is MPPI and mpc.weighting.inverse_temperature == 20)
        assert viewer.steps == 1


def test_a_hand_over_a_box_floor_is_in_the_middle_with_its_texture_and_its_goal_turns(browser, port):
    mpc = idle(HAND)
    with Viewer(mpc, goal="target", port=port) as viewer:
        viewer.step()
        assert viewer._stage.grid.position[2] == pytest.approx(-0.25, abs=0.002)
        with Window(browser, viewer, 768, 600, tick=lambda: viewer.draw(mpc.system.initial_state)) as window:
            window.until(lambda: window.shows(GREEN, MAGENTA, BALL, RING))
            hand, cube, ball, blue = window.find(GREEN, MAGENTA, BALL, RING)
            size = np.array([window.canvas()["width"], window.canvas()["height"]])
            assert len(cube) > 500 and np.abs(middle(np.vstack([hand, cube])) / size - 0.5).max() < 0.25
            ring = blue[blue[:, 0] > middle(ball)[0] + 12]  # the arrow along z is blue too
            grip = ring[np.linalg.norm(ring - middle(ring), axis=1).argmin()]
            window.drag(grip, grip + (20, 15))
            window.until(lambda: abs(mpc.system.physics.mocap[0, 6]) > 0.1)
            np.testing.assert_allclose(
                mpc.system.physics.mocap[0, :6][[0, 1, 2, 4, 5]], [2.05, 1.2, 0, 0, 0], atol=1e-5
            )


def test_the_camera_follows_a_walker_on_slide_joints_over_its_textured_floor(browser, port):
    mpc = idle(WALKER)
    with Viewer(mpc, port=port) as viewer:
        viewer.step()
        with Window(browser, viewer, 640, 300) as window:
            window.until(lambda: window.shows(GREEN))
            viewer.draw(torch.tensor([0, 500.0, 1.5, 0, 0, 0]))  # far away, and lying down to tell the pictures apart

            def lies_in_view():
                return window.shows(GREEN) and np.ptp(window.find(GREEN)[0], axis=0).argmax() == 0

            window.until(lies_in_view)
            assert len(window.find(YELLOW)[0]) > 2000


def test_a_task_is_steered_by_its_sliders_plots_its_terms_and_is_pushed_by_the_mouse(browser, port):
    task = Sled()
    with Viewer(task.controller(), port=port) as viewer:
        viewer.step()
        with Window(browser, viewer, 390, 720, tick=viewer._listen) as window:
            window.until(lambda: window.shows(GREEN, BALL))
            assert window.page.locator(".u-legend .u-label").all_inner_texts()[-2:] == ["distance", "effort"]
            window.box("distance").fill("0")
            window.box("Goal: y").fill("-1.5")
            window.until(lambda: task.cost.weights["distance"] == 0 and task.goal[1] == -1.5)
            grip = middle(window.find(GREEN)[0])
            window.drag(grip, grip + (120, 0), release=False)
            window.until(lambda: viewer._panel.pusher.pull)
            before = viewer.state[3]
            viewer.step()
            assert viewer.state[3] - before > 5 / 2 * task.dt  # more than the sled's motor could do
            window.page.mouse.up()
            window.until(lambda: not viewer._panel.pusher.pull)
