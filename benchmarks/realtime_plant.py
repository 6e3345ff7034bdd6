"""A MuJoCo model that runs in real time in a process of its own, and the parent's end of it. Linux only.

The plant writes a report after each step of the model: its time, the monotonic clock, and its state. It starts when
the first control comes. From then on it never waits for one, and the latest stays in force. All numbers are float64.
"""

import os
import select
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import mujoco
import numpy as np


class Plant:
    """`states` holds every state that the plant has reported, and `lags` how far behind real time each one came."""

    def __init__(self, process: subprocess.Popen, state_dim: int) -> None:
        self.process, self.size, self.unread = process, 8 * (2 + state_dim), b""
        self.reports: list[np.ndarray] = []

    def receive(self) -> tuple[float, float, np.ndarray] | None:
        """The time, the clock and the state of the newest report. It waits for one, and gives None at the end."""
        while len(self.unread) < self.size:
            if not (chunk := os.read(self.process.stdout.fileno(), 1 << 16)):
                return None
            self.unread += chunk
        whole = len(self.unread) - len(self.unread) % self.size
        self.reports.append(np.frombuffer(self.unread[:whole]).reshape(-1, self.size // 8))
        self.unread, newest = self.unread[whole:], self.reports[-1][-1]
        return float(newest[0]), float(newest[1]), newest[2:]

    def send(self, control: np.ndarray) -> None:
        os.write(self.process.stdin.fileno(), control.astype(float).tobytes())

    @property
    def states(self) -> np.ndarray:
        return np.concatenate(self.reports)[:, 2:]

    @property
    def lags(self) -> np.ndarray:
        times, clocks = np.concatenate(self.reports)[1:, :2].T
        return clocks - times - (clocks - times).min()


@contextmanager
def running(model: mujoco.MjModel, state: np.ndarray, seconds: float):
    """A `Plant` that runs `model` from `state` for so many `seconds`."""
    with tempfile.TemporaryDirectory() as folder:
        mujoco.mj_saveModel(model, file := str(Path(folder, "model.mjb")))
        command = [sys.executable, __file__, file, str(seconds), *map(str, state.tolist())]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
            yield Plant(process, len(state))


def main() -> None:
    model, seconds, first = mujoco.MjModel.from_binary_path(sys.argv[1]), float(sys.argv[2]), sys.argv[3:]
    data, size = mujoco.MjData(model), 8 * model.nu
    data.qpos, data.qvel, data.act = np.split(np.array(first, float), [model.nq, model.nq + model.nv])

    def report() -> None:
        os.write(1, np.concatenate([[data.time, time.monotonic()], data.qpos, data.qvel, data.act]).tobytes())

    report()
    select.select([0], [], [])
    start = time.monotonic()
    for step in range(1, round(seconds / model.opt.timestep) + 1):
        time.sleep(max(0.0, start + step * model.opt.timestep - time.monotonic()))
        if select.select([0], [], [], 0)[0]:
            data.ctrl = np.frombuffer(os.read(0, 512 * size)[-size:])
        mujoco.mj_step(model, data)
        report()
    os.close(1)
    sys.stdin.buffer.read()  # so that the parent's last control finds an open pipe


if __name__ == "__main__":
    main()
