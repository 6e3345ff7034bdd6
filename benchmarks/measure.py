"""One contender on one case, in a process of its own. `run.py` drives it. Linux only.

It prints a line when it is ready, and one after each slice of time that it is given on standard input. When that ends,
it prints its figures as JSON.
"""

import ctypes
import json
import os
import sys
import time
from pathlib import Path

name, contender, threads = sys.argv[1], sys.argv[2], int(sys.argv[3])
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-threads:])  # before any library counts the cores
os.environ["OMP_NUM_THREADS"] = "1" if contender == "MuJoCo" else str(threads)  # MuJoCo has threads of its own

import numpy as np  # noqa: E402
from contenders import CASES, bare_mujoco, build  # noqa: E402


def timed(function) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def megabytes(field: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1000


def working_memory(system) -> float:
    """By how much a second controller raises the peak of resident memory, once everything is compiled."""
    command = build(name, contender, system)
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    for _ in range(5):
        command()
    return megabytes("VmHWM") - before


def outside(command) -> float:
    """The median seconds that our `command` spends outside its one native call."""
    compiled, inner = command.func.__self__._native.workspace.compiled, []
    native = compiled.code.function

    def timed_call(*arguments, function=native) -> int:
        start = time.perf_counter()
        status = function(*arguments)
        inner.append(time.perf_counter() - start)
        return status

    compiled.code.function = timed_call
    differences = [timed(command) - inner[-1] for _ in range(200)]
    compiled.code.function = native
    clock = [timed(lambda: timed_call(function=int)) - inner[-1] for _ in range(200)]
    return np.median(differences) - np.median(clock)


if contender == "JAX":
    import jax_mppi
elif contender.startswith("pytorch_mppi"):
    import pytorch_mppi  # noqa: F401

system = CASES[name].system(**({"threads": threads} if contender == "MuJoCo" else {}))
bare = bare_mujoco(system) if contender == "MuJoCo" else None
began = time.perf_counter()
command = build(name, contender, system)
command()
result = {"start_up": time.perf_counter() - began}
result["digest"] = np.asarray(command()).tobytes().hex()

times, bare_times = [], []
print(flush=True)
for seconds in map(float, sys.stdin):
    began, before = time.perf_counter(), len(times)
    if not bare:
        command()  # brings its code and data back into the caches
    while time.perf_counter() - began < seconds or len(times) == before:
        times.append(timed(command))
        if bare:
            bare_times.append(timed(bare()))
    print(flush=True)
result |= {"calls": len(times), "median": np.median(times), "p99": np.quantile(times, 0.99)}
result["peak_memory"] = megabytes("VmHWM")
if bare:
    result["over_bare"] = np.median(np.divide(times, bare_times))
if contender == "fused":
    result["outside"] = outside(command)
    result["working_memory"] = working_memory(system)
if contender == "JAX":
    jax_mppi.check(name, system)
print(json.dumps(result))
