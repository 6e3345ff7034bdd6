"""Film the five tasks for docs/gallery.md, and join them into the README's animation.

Each film is the first trial of a cell of Table IV: Tsallis with the Gaussian policy, at the published hyperparameters
and sizes. The robots need OpenGL, which on a machine without a screen is `apt install libosmesa6`.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from tsallis_vimpc import animate, run_episode
from tsallis_vimpc.experiments.settings import load_settings
from tsallis_vimpc.experiments.specs import make_spec
from tsallis_vimpc.experiments.trial import one_thread
from tsallis_vimpc.viewing.film import Film

SEED, SIDE, PANEL, SECONDS, FPS = 0, 300, 160, 6, 12.5
FILMS: dict[str, dict[str, Any]] = {
    "planar": {"fps": 17},
    "quadcopter": {"fps": 12},
    "franka": {"speed": 0.1, "fps": 10, "renderer": "mujoco"},
    "ant": {"renderer": "mujoco"},
    "humanoid": {"speed": 0.5, "fps": 16, "renderer": "mujoco"},
}


def film(name: str, profile: str, out: Path) -> None:
    """Simulate one task's trial, and write its GIF."""
    spec = make_spec(name, "gaussian", "tsallis", load_settings(profile))
    with one_thread(), spec.controller(SEED) as mpc:
        episode = run_episode(mpc, spec.steps, seed=SEED)
        made = animate(mpc.system, episode, out / f"{name}.gif", size=(SIDE, SIDE), **FILMS[name])
    print(f"{name}: cost {episode.cost:,.1f}{', crashed' * episode.crashed}; {made}", flush=True)


def panel(name: str, out: Path) -> np.ndarray:
    """A task's GIF, made smaller, stretched or squeezed to the common length, and named."""
    font, frames = ImageFont.truetype(font_manager.findfont("DejaVu Sans"), 13), []
    with Image.open(out / f"{name}.gif") as gif:
        for number in np.linspace(0, gif.n_frames - 1, round(SECONDS * FPS)).round():
            gif.seek(int(number))
            frame = Image.new("RGB", (PANEL + 4, PANEL + 22), "white")
            frame.paste(gif.convert("RGB").resize((PANEL, PANEL), Image.Resampling.BOX), (2, 0))
            ImageDraw.Draw(frame).text((PANEL / 2 + 2, PANEL + 11), name.capitalize(), "black", font, "mm")
            frames.append(np.array(frame))
    return np.stack(frames)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=FILMS, help="film this task anew, and keep the others")
    parser.add_argument("--profile", default="paper", help="a profile of settings.ini (default: paper)")
    parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[1] / "docs" / "images")
    args = parser.parse_args()
    for name in args.only or FILMS:
        film(name, args.profile, args.out)
    Film(np.concatenate([panel(name, args.out) for name in FILMS], axis=2), FPS).save(args.out / "tasks.gif")


if __name__ == "__main__":
    main()
