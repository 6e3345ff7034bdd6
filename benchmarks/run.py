"""Time whole `command` calls beside pytorch_mppi and JAX, and hold the figures against our targets.

Run it on an idle Linux machine with at least two cores. docs/speed.md describes the method.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import report

HERE = Path(__file__).resolve().parent
EVERYONE = ("fused", "eager", "pytorch_mppi", "pytorch_mppi compiled")
ROUNDS, SLICE = 16, 0.15
# The members of a group take turns, so that a slow spell of the machine falls on all: (case, contender, threads).
GROUPS = {
    "planar": [("planar", c, 1) for c in (*EVERYONE, "JAX", *report.OPTIONS, "fused, cached")],
    "quadcopter": [
        *(("quadcopter", c, 1) for c in (*EVERYONE, "JAX")),
        ("quadcopter", "fused", 2),
        *((f"quadcopter, 10x {size}", "fused", 1) for size in ("samples", "horizon")),
    ],
    **{name: [(name, c, 1) for c in EVERYONE] for name in ("pendulum", "cart-pole", "bicycle")},
    "pendulums": [("256 pendulums", c, 1) for c in ("fused", *report.PEERS)],
    **{name.replace(" ", "-"): [(name, c, 1) for c in EVERYONE] for name in report.LOOPED},
    **{name: [(name, "MuJoCo", threads) for threads in (1, 2)] for name in ("ant", "humanoid")},
}


def answer(worker: subprocess.Popen) -> str:
    if not (line := worker.stdout.readline()):
        sys.exit(f"The measurement of {worker.args[2:]} failed; its message is above.")
    return line


def measure(group: list[tuple[str, str, int]]) -> list[dict]:
    with tempfile.TemporaryDirectory() as caches:
        workers = []
        for number, (case, contender, threads) in enumerate(group):
            cache = f"{caches}/{0 if contender == 'fused, cached' else number}"  # empty, but for that one
            command = [sys.executable, HERE / "measure.py", case, contender, str(threads)]
            environment = os.environ | {"TSALLIS_VIMPC_CACHE": cache, "TORCHINDUCTOR_CACHE_DIR": cache}
            workers.append(subprocess.Popen(command, stdin=-1, stdout=-1, text=True, env=environment))
            answer(workers[-1])
        for worker in workers * ROUNDS:
            print(SLICE, file=worker.stdin, flush=True)
            answer(worker)
        rows = []
        for worker, member in zip(workers, group, strict=True):
            worker.stdin.close()
            rows.append(dict(zip(("case", "contender", "threads"), member, strict=True)) | json.loads(answer(worker)))
            worker.wait()
        return rows


def machine(packages: tuple[str, ...] = ("torch", "llvmlite", "pytorch_mppi", "jax", "mujoco-core")) -> str:
    details = Path("/proc/cpuinfo").read_text()
    name = details.partition("model name")[2].partition("\n")[0].strip(" \t:") or platform.machine()
    traits = [f"{len(os.sched_getaffinity(0))} {'virtual ' * ('hypervisor' in details)}cores"]
    traits += ["AVX-512"] if "avx512f" in details else ["AVX2"] * ("avx2" in details)
    libraries = ", ".join(f"{each} {version(each)}" for each in packages)
    return f"{name} ({', '.join(traits)}); Python {platform.python_version()}, {libraries}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)} (default: all)")
    parser.add_argument("--publish", action="store_true", help="write the figures into docs/speed.md and README.md")
    args = parser.parse_args()
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()!r}; choose from {', '.join(GROUPS)}")
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        parser.error("the benchmark needs Linux and two cores")
    results = {"format_version": 1, "machine": machine(), "rows": []}
    for name in args.groups or GROUPS:
        print(f"Measuring {name} ...", file=sys.stderr, flush=True)
        results["rows"] += measure(GROUPS[name])
    if args.publish and args.groups:  # no ratio reaches across groups, so the others can stay as they were
        before, anew = json.loads(report.RECORD.read_text()), {row["case"] for row in results["rows"]}
        if before["machine"] != results["machine"]:
            sys.exit("The published figures are from another machine or other versions: publish all groups.")
        order = [member[0] for group in GROUPS.values() for member in group]
        kept = [row for row in before["rows"] if row["case"] in set(order) - anew]
        results["rows"] = sorted(kept + results["rows"], key=lambda row: order.index(row["case"]))
    report.write(results, args.publish)


if __name__ == "__main__":
    main()
