"""The benchmark's tables and plot."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import seaborn as sns
from pages import ROOT, publish_blocks

from tsallis_vimpc.experiments.reports.style import use_theme

RECORD = ROOT / "benchmarks/results.json"
PEERS = ("pytorch_mppi", "pytorch_mppi compiled")
LOOPED = ("small network", "large network", "long path")
OPTIONS = {"fused, default controller": 1.2}  # the most that each may take, over the plain Gaussian
OPTIONS |= {"fused, mixture": 1.7, "fused, Stein": 1.7}
OPTIONS |= {f"fused, {name}": 1.5 for name in ("coloured noise", "splines", "adapted covariance")}
OPTIONS |= {f"fused, {name}": 1.3 for name in ("MPPI", "own weighting", "max_change and delay")}


def targets(rows: list[dict], wide: bool) -> pd.DataFrame:
    """Each target whose case was measured, on a processor with AVX-512 if `wide`."""
    found, lines = {(row["case"], row["contender"], row["threads"]): row for row in rows}, []
    cases = {row["case"] for row in rows}

    def get(case, contender="fused", threads=1, field="median"):
        return found[case, contender, threads][field]

    def add(what, value, sense, limit, unit="×", also=True):
        met = also and (value >= limit if sense == "≥" else value <= limit)
        shown = f"{value:#.3g}".rstrip(".") + unit if met or f"{value:.3g}" != str(limit) else f"{value:.2f}{unit}"
        lines.append(
            {"Case": what, "Target": f"{sense} {limit}{unit}", "Measured": shown, "Met": "yes" if met else "NO"}
        )

    small = dict.fromkeys(("pendulum", "cart-pole", "bicycle"), 50)
    for case, limit in {"planar": 130 if wide else 100, "quadcopter": 40, **small, "256 pendulums": 10}.items():
        if case in cases:
            add(f"{case}: speed over pytorch_mppi", min(get(case, peer) for peer in PEERS) / get(case), "≥", limit)
    for case, limit in {"planar": 7, "quadcopter": 9}.items():
        if case in cases:
            add(f"{case}: speed over JAX", get(case, "JAX") / get(case), "≥", limit)
    for case in (case for case in ("planar", "quadcopter", *small) if case in cases):
        add(f"{case}: 99th percentile over the median", get(case, field="p99") / get(case), "≤", 1.5)
    for case in (case for case in ("planar", *small) if case in cases):
        add(f"{case}: time outside the kernel", 1e6 * get(case, field="outside"), "≤", 15, " µs")
    for case, limit in {"small network": 3.5, "large network": 1.5}.items():
        if case in cases:
            add(f"{case}: speed over eager pytorch_mppi", get(case, PEERS[0]) / get(case), "≥", limit)
    for case in (case for case in LOOPED if case in cases):
        add(f"{case}: start-up", get(case, field="start_up"), "≤", 5, " s")
    if both := sorted(case for case in cases if (case, "eager", 1) in found and (case, "fused", 1) in found):
        for what, slow, fast in (
            ("compiled: speed over uncompiled", "eager", "fused"),
            ("uncompiled: speed over eager pytorch_mppi", PEERS[0], "eager"),
        ):
            ratio, case = min((get(case, slow) / get(case, fast), case) for case in both)
            add(f"the worst of {len(both)} cases ({case}), {what}", ratio, "≥", 1)
    if "planar" in cases:
        for option, limit in OPTIONS.items():
            add(
                f"planar, {option[7:]}: time over the plain Gaussian's",
                get("planar", option) / get("planar"),
                "≤",
                limit,
            )
        add("planar: start-up", get("planar", field="start_up"), "≤", 2, " s")
        add("planar: start-up from the disk cache", get("planar", "fused, cached", field="start_up"), "≤", 2, " s")
    for case in sorted(cases & {"ant", "humanoid"}):
        add(f"{case}: time over bare MuJoCo", get(case, "MuJoCo", field="over_bare"), "≤", 1.1)
    for case, contender, _ in (key for key in found if key[2] == 2):
        same = get(case, contender, 1, "digest") == get(case, contender, 2, "digest")
        what = f"{case}: speed of two threads, with {'the same' if same else 'ANOTHER'} result"
        add(what, get(case, contender) / get(case, contender, 2), "≥", 1.7, also=same)
    for case in sorted(case for case in cases if "10x" in case):
        for name, field in {"time": "median", "memory": "working_memory"}.items():
            add(f"{case}: {name}", get(case, field=field) / get("quadcopter", field=field), "≤", 11)
    return pd.DataFrame(lines)


def timings(frame: pd.DataFrame) -> pd.DataFrame:
    columns = {"Case": frame["case"], "Contender": frame["contender"], "Threads": frame["threads"]}
    frame = frame.assign(**{name: frame[name].map(lambda x: float(f"{x:.3g}")) for name in ("median", "p99")})
    columns |= {"Calls": frame["calls"], "Median, ms": 1e3 * frame["median"], "99th percentile, ms": 1e3 * frame["p99"]}
    return pd.DataFrame(columns | {"Start-up, s": frame["start_up"].round(1), "Peak memory, MB": frame["peak_memory"]})


def plot(frame: pd.DataFrame, path: Path) -> None:
    use_theme()
    order = ["fused", "JAX", "eager", *PEERS]
    frame = frame[frame["contender"].isin(order) & (frame["threads"] == 1) & ~frame["case"].str.contains("10x")]
    if frame.empty:
        return
    figure, ax = plt.subplots(figsize=(8, 7.5))
    palette = [sns.color_palette()[index] for index in (0, 4, 9, 7, 5)]
    shown = frame.assign(ms=1e3 * frame["median"])
    sns.barplot(shown, x="ms", y="case", hue="contender", hue_order=order, palette=palette, ax=ax)
    for bars in ax.containers:
        ax.bar_label(bars, fmt="%.3g", padding=2, fontsize=7)
    ax.set(xscale="log", ylabel="", xlabel="median time of one command on one core, ms")
    names, place = ["ours, compiled", "JAX", "ours, uncompiled", *PEERS], {"bbox_to_anchor": (0.5, 1), "ncols": 5}
    ax.legend(ax.get_legend_handles_labels()[0], names, fontsize=8, loc="lower center", frameon=False, **place)
    figure.savefig(path, dpi=120)


def ratios(frame: pd.DataFrame) -> pd.DataFrame:
    """For each case with a peer: our time, and how many times as long the others take."""
    times = frame[frame["threads"] == 1].pivot_table("median", "case", "contender", sort=False)
    times = times.reindex(columns=["fused", "eager", *PEERS, "JAX"]).dropna(subset=PEERS[0])
    return times.div(times["fused"], axis=0).assign(fused=1e3 * times["fused"])


def figures(frame: pd.DataFrame) -> str:
    table = ratios(frame).map(lambda x: "" if pd.isna(x) else f"{x:.3g}")
    table.iloc[:, 1:] = table.iloc[:, 1:].map(lambda text: text and text + "×")
    table.columns = ["Ours, compiled, ms", "Ours, uncompiled", "pytorch_mppi", "The same, `compile()`", "MPPI in JAX"]
    return table.rename_axis("Case").to_markdown(disable_numparse=True)


def changes(frame: pd.DataFrame) -> str:
    """What each option and size does to the time of a compiled command."""
    times, rows = frame.set_index(["case", "contender", "threads"])["median"], []
    for (case, contender, threads), time in times.items():
        base, _, size = case.partition(", ")
        what = "two threads" if threads == 2 else size.replace("10x", "ten times the") or contender.partition(", ")[2]
        if contender.startswith("fused") and what not in ("", "cached"):
            rows.append({"Case": base, "With": what, "Time": f"{time / times[base, 'fused', 1]:.2f}×"})
    return pd.DataFrame(rows).to_markdown(index=False)


def steadiness(frame: pd.DataFrame) -> str:
    own = frame[(frame["contender"] == "fused") & (frame["threads"] == 1) & ~frame["case"].str.contains("10x")]
    columns = {
        "Case": own["case"],
        "Commands timed": own["calls"],
        "99th percentile over the median": (own["p99"] / own["median"]).map("{:.2f}×".format),
        "In Python, µs": (1e6 * own["outside"]).round(),
        "First start, s": own["start_up"].round(1),
    }
    return pd.DataFrame(columns).to_markdown(index=False)


def headline(frame: pd.DataFrame) -> str:
    table = ratios(frame).assign(peer=lambda found: found[list(PEERS)].min(axis=1))
    planar, quadcopter = (
        "about {:.0f}× as fast as pytorch_mppi and {:.0f}× as fast as MPPI in JAX".format(
            *table.loc[case, ["peer", "JAX"]]
        )
        for case in ("planar", "quadcopter")
    )
    return f"On one core, a compiled `command` is {planar} on the planar task. On the quadcopter it is {quadcopter}."


def write(results: dict, publish: bool) -> None:
    """Print the timings and the targets. Keep the figures in output/bench, or in the docs if `publish`."""
    (folder := ROOT / ("docs/images" if publish else "output/bench")).mkdir(parents=True, exist_ok=True)
    record = RECORD if publish else folder / "results.json"
    record.write_text(json.dumps(results, indent=1) + "\n")
    frame, machine = pd.DataFrame(results["rows"]), results["machine"]
    print(timings(frame).to_markdown(index=False, floatfmt=("", "", "", "", "g", "g", ".1f", ".0f")))
    print(f"\n{machine}.\n\n{targets(results['rows'], 'AVX-512' in machine).to_markdown(index=False)}")
    plot(frame, folder / "speed.png")
    if publish:
        blocks = {"figures": f"{figures(frame)}\n\n{machine}.", "changes": changes(frame), "steady": steadiness(frame)}
        publish_blocks("docs/speed.md", blocks)
        publish_blocks("README.md", {"speed": headline(frame)})
