"""Ways to run an exported controller: in this process through ctypes, or as a C program."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from tsallis_vimpc.physics.collision.mujoco_calls import library_file


def needs(*programs):
    missing = [each for each in programs if not shutil.which(each)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


def libraries(exported):
    return ["-lm", *([library_file(), f"-Wl,-rpath,{library_file().parent}"] if exported.needs_mujoco else [])]


class Library:
    """`mpc`, exported and linked into a shared library. `numbers` has the header's constants."""

    def __init__(self, mpc, folder, **options):
        self.exported, self.dtype = mpc.export(folder, **options), mpc.system.dtype
        whole = ["-Wl,--whole-archive", self.exported.library, "-Wl,--no-whole-archive,--no-undefined,--fatal-warnings"]
        subprocess.run(["gcc", "-shared", "-o", folder / "robot.so", *whole, *libraries(self.exported)], check=True)
        self.shared = ctypes.CDLL(str(folder / "robot.so"))
        self.shared.robot_create.restype = ctypes.c_void_p
        found = re.findall(r"ROBOT_(\w+) (?:= )?(\d+)\b", self.exported.header.read_text())
        self.numbers = {name: int(value) for name, value in found}


class Controller:
    def __init__(self, library, seed):
        self.library, self.numbers = library, library.numbers
        self.handle = ctypes.c_void_p(library.shared.robot_create(ctypes.c_uint64(seed)))
        assert self.handle

    def __del__(self):
        self.library.shared.robot_destroy(self.handle)

    def call(self, name, *arguments):
        """The name of the status that the C function returns."""
        given = [ctypes.c_void_p(each.data_ptr()) if torch.is_tensor(each) else each for each in arguments]
        status = getattr(self.library.shared, f"robot_{name}")(self.handle, *given)
        return re.search(rf"ROBOT_(\w+) = {status},", self.library.exported.header.read_text())[1]

    def result(self, name, size, *arguments):
        out = torch.full((size,), torch.nan, dtype=self.library.dtype)
        assert self.call(name, *arguments, out) == "OK"
        return out

    def command(self, state, time=None):
        name, times = ("command", []) if time is None else ("command_at", [ctypes.c_double(time)])
        return self.result(name, self.numbers["CONTROL_SIZE"], *times, state.contiguous())


def replay_program(exported, compiler="gcc", *flags):
    """replay.c, linked with the library."""
    folder, strict = exported.header.parent, ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    sources = [Path(__file__).with_name("replay.c"), exported.library, *libraries(exported)]
    subprocess.run([compiler, *strict, *flags, f"-I{folder}", "-o", folder / "replay", *sources], check=True)
    return folder / "replay"


def replay(command, seed, states):
    """The finished process, and the controls that it gave for `states`."""
    arguments = [*command, str(seed), str(len(states))]
    done = subprocess.run(arguments, input=states.numpy().tobytes(), capture_output=True, timeout=300)
    controls = torch.frombuffer(bytearray(done.stdout), dtype=states.dtype) if done.stdout else None
    return done, controls
