"""Films: what is in their frames, their files, and what they refuse."""

import ctypes.util
import dataclasses
import pickle
import shutil
import subprocess

import mujoco
import numpy as np
import pytest
import torch
from PIL import Image
from small_scenes import Sled

from tsallis_vimpc import VIMPC, Gaussian, MuJoCoSystem, TorchSystem, animate, run_episode
from tsallis_vimpc.systems import PlanarNavigation
from tsallis_vimpc.systems.classic import Pendulum
from tsallis_vimpc.viewing.opengl import NoOpenGL
from tsallis_vimpc.viewing.scene import PLAN, sampled, scene_of

SMALL = {"size": (160, 120)}
SHAPES = """<mujoco>
<asset><mesh name="wedge" vertex="0 0 0  .3 0 0  0 .2 0  0 0 .1"/>
<hfield name="hill" nrow="2" ncol="3" size=".3 .2 .1 .01" elevation="0 1 0 0 0 0"/></asset>
<worldbody><geom type="plane" size="0 0 1"/><geom type="hfield" hfield="hill" pos="0 1 0"/>
<camera name="side" pos="0 -3 1" xyaxes="1 0 0 0 0 1"/>
<body pos="0 0 1"><joint name="x" type="slide" axis="1 0 0"/><geom size=".2" rgba="1 0 0 1"/></body>
<body pos=".4 0 .4" euler="20 30 40"><geom type="box" size=".1 .2 .05"/><geom type="capsule" size=".05 .3"/>
<geom type="cylinder" size=".1 .15"/><geom type="ellipsoid" size=".1 .2 .3"/><geom type="mesh" mesh="wedge"/></body>
</worldbody><actuator><motor joint="x"/></actuator></mujoco>"""


def shapes():
    return MuJoCoSystem(mujoco.MjModel.from_xml_string(SHAPES), lambda x, u: x[:, 0] ** 2)


def pixels_like(frame, colour):
    return np.argwhere(np.abs(frame / 255 - colour).max(-1) < 0.08)


@pytest.fixture(scope="module")
def planar():
    mpc = VIMPC(PlanarNavigation(), policy=Gaussian(18.0), samples=48, horizon=60, warmup=3)
    return mpc, run_episode(mpc, 10)


def test_a_gif_has_the_frames_the_plan_and_the_episodes_length(planar, tmp_path):
    mpc, episode = planar
    plan, path = mpc.plan, tmp_path / "new folder" / "run.GIF"
    film = animate(mpc.system, episode, path, speed=0.1, **SMALL)
    bare = animate(mpc.system, episode, rollouts=0, speed=0.1, **SMALL)
    assert len(pixels_like(film.frames[-1], PLAN)) > 10 and not len(pixels_like(bare.frames[-1], PLAN))
    assert mpc.plan.equal(plan) and "data:image/gif" in film._repr_mimebundle_()["text/html"]
    with Image.open(path) as gif:
        total = sum(gif.seek(i) or gif.info["duration"] for i in range(gif.n_frames))
        assert gif.size == (160, 120) and total == 11 * 100 + 500
        assert np.abs(np.array(gif.convert("RGB")) - film.frames[-1].astype(int)).mean() < 2
    assert [each.name for each in path.parent.iterdir()] == ["run.GIF"]


def test_the_replayed_samples_are_the_ones_that_the_controller_had(planar):
    mpc, episode = planar
    twin = episode.controller()
    for state in episode.states[:-1]:
        twin.command(state)
    paths, weights = sampled(twin, 4, 6)
    assert twin.last.controls.equal(mpc.last.controls) and paths[:4].equal(mpc.best_rollouts(4))
    assert len(paths) == 10 and weights[0] == mpc.last.weights.max() and weights[-1] == 0
    assert pickle.loads(pickle.dumps(episode)).controller() is None and len(dataclasses.astuple(episode)) == 6


def test_samples_that_cannot_be_replayed_are_left_out_with_a_warning():
    goal = torch.tensor([1.0, 1.0])
    system = TorchSystem(lambda x, u: x + 0.1 * u, lambda x, u: (x - goal).norm(dim=1), 2, 2)
    episode = run_episode(VIMPC(system, samples=16, horizon=5), 3)
    goal.neg_()
    with pytest.warns(UserWarning, match="left out from step 0"):
        film = animate(system, episode, position=lambda x: x, **SMALL)
    assert not len(pixels_like(film.frames[0], PLAN))


def test_a_list_of_states_of_any_system_gives_curves():
    film = animate(Pendulum(), [torch.tensor([0.1 * t, 1.0]) for t in range(3)], **SMALL)
    assert film.frames.shape == (3, 120, 160, 3) and (film.frames[0] != film.frames[2]).any()


def test_each_solid_fills_mujocos_own_bounding_box():
    scene = scene_of(shapes())
    assert len(scene.solids()) == 7
    for number, solid in zip(scene.shown, scene.solids(), strict=True):
        centre, half = scene.model.geom_aabb[number].reshape(2, 3)
        np.testing.assert_allclose(solid.vertices.max(0), centre + half, atol=0.012)
        np.testing.assert_allclose(solid.vertices.min(0), centre - half, atol=0.012)


@pytest.mark.parametrize("renderer", ["drawing", "mujoco"])
def test_a_ball_that_moves_along_x_crosses_the_picture_to_the_right(renderer):
    try:
        film = animate(shapes(), [[0, 0], [0.3, 0]], speed=0.01, camera=(-90, 10), renderer=renderer, **SMALL)
    except NoOpenGL as error:
        if ctypes.util.find_library("OSMesa"):
            raise
        pytest.skip(str(error))
    red = [np.argwhere(frame[..., 0] > 2.0 * frame[..., 1] + 50).mean(0) for frame in film.frames]
    assert red[1][1] > red[0][1] + 10 and abs(red[1][0] - red[0][0]) < 3
    floor = film.frames[0, -12:, :, 0].astype(int)  # without lines on it, a runner would seem to stand still
    assert (floor < np.median(floor) - 15).mean() > 0.01


def test_the_cameras_angles_may_be_mujocos_and_a_view_from_below_gets_a_warning():
    def frames(**options):
        return animate(shapes(), [[0, 0], [0.3, 0]], renderer="drawing", **SMALL, **options).frames

    with pytest.warns(UserWarning, match="convention='mujoco'"):
        below = frames(camera=(90, -10))
    above = frames(camera=(90, -10), convention="mujoco")
    assert (above == frames(camera=(-90, 10))).all() and (above != below).any()
    assert (below == frames(camera=(90, -10), convention="matplotlib")).all()


@pytest.mark.parametrize("renderer", ["drawing", "auto"])
def test_a_tasks_goal_is_a_red_copy_of_its_body_in_the_goals_pose(renderer):
    task = Sled()
    task.goal, task.goal_heading = (0.7, 0.0), np.pi / 2
    (frame,) = animate(task, task.initial_state[None], camera=(-90, 90), renderer=renderer, **SMALL).frames.astype(int)
    goal, body = (np.argwhere(frame[..., own] > frame[..., other] + 40) for own, other in ((0, 1), (1, 0)))
    assert goal[:, 1].min() > body[:, 1].max()
    assert np.ptp(goal, axis=0).argmax() == 0 and np.ptp(body, axis=0).argmax() == 1


@pytest.mark.parametrize("renderer", ["drawing", "auto"])
def test_a_goal_moves_with_the_commands_that_are_given_and_zoom_enlarges_it(renderer):
    task, options = Sled(), {"camera": (-90, 90), "renderer": renderer, "speed": 0.1, **SMALL}
    states, commands = task.initial_state.expand(2, -1), {"goal": [torch.tensor([0.5, 0]), torch.tensor([-0.5, 0])]}
    films = (animate(task, states, commands=commands, zoom=zoom, **options).frames.astype(int) for zoom in (0.5, 1))
    (right, left), (larger, _) = ([np.argwhere(each[..., 0] > each[..., 1] + 40) for each in film] for film in films)
    assert left[:, 1].max() < 80 < right[:, 1].min() and len(larger) > 3 * len(right)
    assert task.goal.tolist() == [1.0, 0.5]
    for bad, message in [({"gaol": 0}, "Did you mean 'goal'"), ({"goal": [[0, 0]]}, "a row for each state")]:
        with pytest.raises(ValueError, match=message):
            animate(task, states, commands=bad, **options)


def test_a_webp_has_the_frames_and_the_episodes_length(planar, tmp_path):
    film = animate(planar[0].system, planar[1].states, tmp_path / "run.webp", speed=0.1, **SMALL)
    with Image.open(tmp_path / "run.webp") as webp:
        total = sum(webp.seek(i) or webp.load() and webp.info["duration"] for i in range(webp.n_frames))
        assert total == 11 * 100 + 500 and webp.info["loop"] == 0
        assert np.abs(np.array(webp.convert("RGB")) - film.frames[-1].astype(int)).mean() < 3


def test_without_opengl_it_draws_or_says_what_to_install(monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "disable")
    system, states = shapes(), [[0, 0]]
    assert (
        animate(system, states, **SMALL).frames == animate(system, states, renderer="drawing", **SMALL).frames
    ).all()
    with pytest.raises(NoOpenGL, match="libosmesa6"):
        animate(system, states, camera="side", **SMALL)


@pytest.mark.skipif(not shutil.which("ffprobe"), reason="ffmpeg is not installed")
def test_an_mp4_of_odd_size_holds_every_frame(planar, tmp_path):
    film = animate(planar[0].system, planar[1].states, tmp_path / "a run.mp4", size=(161, 121), speed=0.1)
    probe = ["ffprobe", "-count_frames", "-show_entries", "stream=width,height,nb_read_frames", "-of", "csv=p=0"]
    assert subprocess.check_output([*probe, tmp_path / "a run.mp4"], text=True).strip() == f"162,122,{len(film.frames)}"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "run.avi"}, r"\.gif or \.mp4"),
        ({"path": "run.mp4"}, "needs ffmpeg"),
        ({"size": 300}, "width, height"),
        ({"fps": 0}, "fps"),
        ({"renderer": "mujco"}, "Did you mean 'mujoco'"),
        ({"camera": (0, 0)}, "MuJoCoSystem"),
        ({"convention": "mujoco"}, "for the angles"),
        ({"position": lambda x: x}, "position must map"),
        ({"episode": torch.zeros(5, 3)}, "states must have shape"),
        ({"episode": torch.zeros(5, 4), "rollouts": 8}, "run_episode"),
    ],
)
def test_bad_arguments_are_named(planar, monkeypatch, tmp_path, options, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "")
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        animate(planar[0].system, **{"episode": planar[1]} | options)
    assert not list(tmp_path.iterdir())
