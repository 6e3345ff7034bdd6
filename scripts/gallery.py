"""Film the robot tasks and the paper's systems for docs/gallery.md, and join four films into the README's animation.

A task runs on our own model, with its own controller. A system of the paper runs the first trial of a cell of Table IV:
Tsallis with the Gaussian policy, at the published hyperparameters and sizes. The seed is always 0. The robots need
OpenGL, which on a machine without a screen is `apt install libosmesa6`.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from tsallis_vimpc import animate, run_episode
from tsallis_vimpc.experiments.settings import load_settings
from tsallis_vimpc.experiments.specs import make_spec
from tsallis_vimpc.experiments.trial import one_thread
from tsallis_vimpc.tasks import Balance, CubeTurn, Hover, PickUp, PushT, Task, Trot, compose, from_rotation_vector
from tsallis_vimpc.viewing.film import Film

SEED, SIDE, FPS = 0, 300, 12.5
README_FILMS, README_SIDE, README_SECONDS = ("trot", "cube_turn", "balance", "push_t"), 200, 4.8


class Script(NamedTuple):
    """A task, how long it runs, and the film's zoom. At some times in seconds it gets new commands, or is pushed."""

    task: Callable[[], Task]
    seconds: float
    zoom: float
    commands: dict[float, Callable[[Task], dict[str, Any]]] = {}
    pushes: dict[float, tuple[float, float, float]] = {}  # the speed in m/s that each would give the whole robot
    fps: float = FPS


def to(**commands: Any) -> Callable[[Task], dict[str, Any]]:
    return lambda task: commands


def quarter_turn(task: Task) -> dict[str, Any]:
    """A further quarter turn about the cube's own z axis."""
    turn = from_rotation_vector(torch.tensor([0, 0, math.pi / 2]))
    return {"goal_orientation": compose(task.commands["goal_orientation"].value, turn)}


TASK_FILMS = {
    "trot": Script(Trot, 6, 1.0, {3: to(turn_rate=0.8)}, fps=2 * FPS),
    "balance": Script(Balance, 6, 1.05, pushes={0.5: (0.5, 0, 0), 2.5: (0, 0.5, 0), 4.5: (-0.35, -0.35, 0)}),
    "push_t": Script(PushT, 6, 1.25, {2.5: to(goal=(0.08, -0.05), goal_heading=1.0)}),
    "cube_turn": Script(CubeTurn, 6, 1.1, {1.5: quarter_turn, 3: quarter_turn, 4.5: quarter_turn}, fps=2 * FPS),
    "pick_up": Script(
        lambda: PickUp(goal=(0.35, 0.18, 0.25)), 5, 1.05, {2: to(goal=(0.4, -0.2, 0.15)), 3.5: to(goal=(0.35, 0, 0.35))}
    ),
    "hover": Script(lambda: Hover(goal=(0, 0, 0.6)), 6, 1.1, {2: to(goal=(0.5, 0.4, 0.4)), 4: to(goal=(0, 0, 0.6))}),
}
PAPER_FILMS: dict[str, tuple[str, dict[str, Any]]] = {
    "planar": (".gif", {"fps": 17}),
    "quadcopter": (".gif", {"fps": 12}),
    "franka": (".gif", {"speed": 0.1, "fps": 10, "renderer": "mujoco"}),
    "ant": (".webp", {"renderer": "mujoco"}),
    "humanoid": (".webp", {"speed": 0.5, "fps": 16, "renderer": "mujoco"}),
}


def film_task(name: str, out: Path) -> Film:
    """Run one task by its script, and write its film."""
    script = TASK_FILMS[name]
    task = script.task()
    mpc, states = task.controller(seed=SEED), [task.initial_state]
    changes = {round(time / task.dt): change for time, change in script.commands.items()}
    mass = task.model.body_mass.sum()
    pushes = {round(time / task.dt): mass * np.array(speed) for time, speed in script.pushes.items()}
    history = {name: [command.value.clone()] for name, command in task.commands.items() if name.startswith("goal")}
    for step in range(round(script.seconds / task.dt)):
        for command, value in changes.get(step, to())(task).items():
            setattr(task, command, value)
        state = task.push(states[-1], pushes[step]) if step in pushes else states[-1]
        states.append(task.step(state, mpc.command(state), time=step))
        for command, values in history.items():
            values.append(task.commands[command].value.clone())
    options: dict[str, Any] = {"size": (SIDE, SIDE), "fps": script.fps, "zoom": script.zoom, "renderer": "mujoco"}
    film = animate(task, states, out / f"{name}.webp", commands=history or None, **options)
    print(f"{name}: {film}{', crashed' * task.crashed(states[-1])}", flush=True)
    return film


def film_paper(name: str, profile: str, out: Path) -> Film:
    """Simulate the trial of one of the paper's systems, and write its film."""
    spec, (suffix, options) = make_spec(name, "gaussian", "tsallis", load_settings(profile)), PAPER_FILMS[name]
    with one_thread(), spec.controller(SEED) as mpc:
        episode = run_episode(mpc, spec.steps, seed=SEED)
        film = animate(mpc.system, episode, out / f"{name}{suffix}", size=(SIDE, SIDE), **options)
    print(f"{name}: cost {episode.cost:,.1f}{', crashed' * episode.crashed}; {film}", flush=True)
    return film


def panel(name: str, film: Film) -> np.ndarray:
    """The first seconds of a film at its own speed, made smaller and named."""
    font, side, frames = ImageFont.truetype(font_manager.findfont("DejaVu Sans"), 13), README_SIDE, []
    for time in np.arange(0, README_SECONDS, 1 / FPS):
        picture = Image.fromarray(film.frames[round(time * film.fps)]).resize((side, side), Image.Resampling.BOX)
        frame = Image.new("RGB", (side + 4, side + 22), "white")
        frame.paste(picture, (2, 0))
        ImageDraw.Draw(frame).text((side / 2 + 2, side + 11), name.title().replace("_", ""), "black", font, "mm")
        frames.append(np.array(frame))
    return np.stack(frames)


def main() -> None:
    names = [*TASK_FILMS, *PAPER_FILMS]
    parser = argparse.ArgumentParser(description=__doc__)
    only = f"film these alone; the README's animation takes all of {', '.join(README_FILMS)}"
    parser.add_argument("--only", action="extend", nargs="+", choices=names, help=only)
    parser.add_argument("--profile", default="paper", help="the profile for the paper's systems (default: paper)")
    parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[1] / "docs" / "images")
    args = parser.parse_args()
    films = {
        name: film_task(name, args.out) if name in TASK_FILMS else film_paper(name, args.profile, args.out)
        for name in args.only or names
    }
    if films.keys() >= set(README_FILMS):
        joined = Film(np.concatenate([panel(name, films[name]) for name in README_FILMS], axis=2), FPS)
        (args.out / "tasks.gif").write_bytes(joined.gif(colours=200))


if __name__ == "__main__":
    main()
