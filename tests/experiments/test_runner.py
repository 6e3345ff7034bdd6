"""The store, the runner, tuning and the command line, on very small trials."""

import gzip
import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
import time
from dataclasses import fields, replace
from pathlib import Path

import psutil
import pytest
import torch

from tsallis_vimpc.experiments import specs, study
from tsallis_vimpc.experiments.cli import main, make_parser
from tsallis_vimpc.experiments.cli.commands import warn_of_idle_settings
from tsallis_vimpc.experiments.published import PAPER
from tsallis_vimpc.experiments.runner import Workers, run_trials
from tsallis_vimpc.experiments.settings import load_settings
from tsallis_vimpc.experiments.specs import Spec, make_spec
from tsallis_vimpc.experiments.store import Store
from tsallis_vimpc.experiments.study import Study, stored_trials
from tsallis_vimpc.experiments.trial import run_trial
from tsallis_vimpc.experiments.tuning import Search, score, search_space, tune

TINY = load_settings("smoke", fresh=False)
SPEC = make_spec("franka", "gaussian", "tsallis", TINY)
RUN = ["run", "franka", "--profile", "smoke", "--set", "fresh=no", "--json"]
LONGER = ["--steps", "12", "--trials", "60"]


def fill(store, cells):
    return run_trials(cells, store, Workers(1))


def run(capsys, *arguments):
    assert main([*RUN, *map(str, arguments)]) == 0
    return json.loads(capsys.readouterr().out)


def start(*arguments):
    program = Path(sys.executable).with_name("tsallis-vimpc")
    return subprocess.Popen([program, *RUN, *LONGER, *arguments], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def until(condition):
    deadline = time.monotonic() + 300  # Only so that a broken run cannot hang the suite.
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def stored(folder):
    return list(folder.glob("data/trials/*/*/*.gz"))


@pytest.fixture(scope="module")
def unbroken():
    return [run_trial(replace(SPEC, steps=12), seed).cost for seed in range(60)]


def test_every_field_of_a_spec_is_part_of_its_identity():
    for field in fields(Spec):
        value = getattr(SPEC, field.name)
        other = value | {"more": 1} if isinstance(value, dict) else value + type(value)(1)
        assert replace(SPEC, **{field.name: other}).name != SPEC.name
    assert SPEC.with_hyperparameters({"r": 2}).name == SPEC.with_hyperparameters({"r": 2.0}).name


def test_a_changed_model_choice_or_engine_never_reuses_a_trial(tmp_path, monkeypatch):
    def simulated(system="franka", **changes):
        spec = make_spec(system, "gaussian", "tsallis", replace(TINY, **changes))
        return Store(tmp_path).load(spec, 0) is None

    fill(Store(tmp_path), {SPEC: [0], make_spec("planar", "gaussian", "tsallis", TINY): [0]})
    assert not simulated(workers=7, trials=9) and simulated(engine="warp") and not simulated("planar", engine="warp")
    with monkeypatch.context() as patch:
        patch.setattr(specs.system_class("franka"), "model_version", 999)
        assert simulated()
    real = specs.choices
    for section in ("franka", "gaussian"):
        monkeypatch.setattr(specs, "choices", lambda name, s=section: real(name) | ({"x": 1} if name == s else {}))
        assert simulated()


def test_a_choice_reaches_the_workers_and_never_passes_for_the_papers(tmp_path, capsys):
    from tsallis_vimpc import VIMPC, Gaussian, Tsallis, run_episode
    from tsallis_vimpc.systems import Franka
    from tsallis_vimpc.systems.choices import changed_choices

    usual = run(capsys, "--out", tmp_path)
    assert run(capsys, "--out", tmp_path, "--choice", "post_radius=0.03") == usual and len(stored(tmp_path)) == 2
    flags = ["--choice", "goal=[0.4, 0, 0.3]", "--choice", "noise_std=2", "--seed", 7, "--workers", 2]
    with changed_choices({"franka.goal": [0.4, 0, 0.3]}):
        system = Franka(noise_std=2.0).compile()
    parts = Tsallis(1.9894554, 0.167412), Gaussian(0.79025, last_step="repeat")
    sizes = {"samples": 32, "horizon": 4, "warmup": 1, "check_plan": False}
    costs = [run_episode(VIMPC(system, *parts, **sizes, seed=seed), 3, seed=seed).cost for seed in (7, 8)]
    assert run(capsys, "--out", tmp_path, *flags)["costs"] == costs


@pytest.mark.parametrize("change", [{"seed": 1}, {"choice": "planar.noise_std=2"}, {"choice": {"obstacle_side": 1}}])
def test_a_changed_cell_is_never_full(tmp_path, change):
    from tsallis_vimpc.experiments.reports.statistics import shortfall

    usual = Study(load_settings("paper", simulate="none"), tmp_path).results("published", systems=["planar"])[0]
    changed = Study(load_settings("paper", **change), tmp_path).cells("published")[0]
    assert shortfall(usual) == "" and shortfall(replace(changed, trials=usual.trials)).startswith("changed")


def test_a_worker_with_another_model_refuses():
    with pytest.raises(RuntimeError, match="same release"):
        run_trial(replace(SPEC, model_version=999), 0)


def test_a_trial_leaves_the_thread_count_alone_and_ignores_it():
    before = torch.get_num_threads()
    try:
        costs = []
        for threads in (2, 1):
            torch.set_num_threads(threads)
            costs.append(run_trial(SPEC, 0).costs)
            assert torch.get_num_threads() == threads
        assert costs[0] == costs[1]
    finally:
        torch.set_num_threads(before)


def test_the_cells_take_turns(tmp_path, monkeypatch):
    order, other = [], replace(SPEC, steps=2)
    monkeypatch.setattr("tsallis_vimpc.experiments.runner.TURN", 2)
    monkeypatch.setattr(Store, "save", lambda self, trial: order.append((trial.spec, trial.seed)))
    fill(Store(tmp_path), {SPEC: range(5), other: range(3)})
    assert order == [(SPEC, 0), (SPEC, 1), (other, 0), (other, 1), (SPEC, 2), (SPEC, 3), (other, 2), (SPEC, 4)]


def edited(**changes):
    return lambda data: gzip.compress(json.dumps(json.loads(gzip.decompress(data)) | changes).encode())


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:200] + bytes([data[200] ^ 1]) + data[201:],
        lambda data: b"version https://git-lfs.github.com/spec/v1",
        lambda data: gzip.compress(b"[1, 2]"),
        edited(seed=5),
        edited(costs=[1.0]),
        edited(cost=None),
    ],
)
def test_a_damaged_file_is_named_once_and_redone(tmp_path, caplog, damage):
    store = Store(tmp_path)
    fill(store, {SPEC: range(2)})
    cost, path = store.load(SPEC, 1).cost, tmp_path / store.name(SPEC, 1)
    path.write_bytes(damage(path.read_bytes()))
    assert fill(store, {SPEC: range(2)}) == 1
    assert caplog.text.count(str(path)) == 1 and store.load(SPEC, 1).cost == cost


def test_a_file_from_a_later_release_is_left_alone(tmp_path):
    fill(Store(tmp_path), {SPEC: [0]})
    path = tmp_path / Store.name(SPEC, 0)
    assert str(tmp_path).encode() not in gzip.decompress(path.read_bytes())
    path.write_bytes(later := edited(format_version=2)(path.read_bytes()))
    with pytest.raises(ValueError, match="format version 2"):
        fill(Store(tmp_path), {SPEC: [0]})
    assert path.read_bytes() == later


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    store, trial = Store(tmp_path), run_trial(SPEC, 0)
    store.save(trial)
    monkeypatch.setattr(os, "fsync", lambda file: (_ for _ in ()).throw(OSError("No space left")))
    with pytest.raises(OSError, match="No space"):
        store.save(replace(trial, cost=0.0))
    assert store.load(SPEC, 0) == trial and len([path for path in tmp_path.rglob("*") if path.is_file()]) == 1


def test_shipped_trials_are_read_unless_fresh_and_never_written(tmp_path):
    Store(tmp_path / "shipped").save(marked := replace(run_trial(SPEC, 0), cost=-1.0))
    store = Store(tmp_path / "own", tmp_path / "shipped")
    assert fill(store, {SPEC: range(2)}) == 1
    assert [store.source(store.load(SPEC, seed)) for seed in range(2)] == ["stored", "simulated"]
    fresh = Store(tmp_path / "own", tmp_path / "shipped", fresh=["franka"])
    assert [fill(fresh, {SPEC: range(2)}) for _ in range(2)] == [2, 0]
    assert store.load(SPEC, 0).cost > 0 and Store(tmp_path / "shipped").load(SPEC, 0) == marked


def test_a_shipped_trial_that_stands_in_for_a_damaged_one_counts_as_stored(tmp_path):
    store, trial = Store(tmp_path / "own", tmp_path / "shipped"), run_trial(SPEC, 0)
    Store(tmp_path / "shipped").save(trial), store.save(trial)
    assert store.source(trial) == "simulated"
    (store.folder / store.name(SPEC, 0)).write_bytes(b"")
    assert store.source(store.load(SPEC, 0)) == "stored"


def test_a_rerun_with_other_digits_leaves_the_projects_trials_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "project_root", lambda: tmp_path)
    settings = replace(TINY, stored=True, trials=1, rerun=("franka",), simulate=())
    Store(tmp_path / "data").save(elsewhere := replace(run_trial(SPEC, 0), cost=-1.0))
    for out, source in ((tmp_path, "stored"), (tmp_path / "out", "simulated")):
        new, old = next(pair for pair in Study(settings, out).rerun() if pair[0].spec == SPEC)
        assert new.trials[0].cost > 0 and old.trials == (elsewhere,)
        cell = next(cell for cell in Study(settings, out).results("published") if cell.spec == SPEC)
        assert cell.source == source and (cell.trials == old.trials) == (source == "stored")


def test_a_controller_that_gives_up_is_recorded_and_reported(tmp_path, capsys, caplog, monkeypatch):
    system = specs.make_system(SPEC)
    monkeypatch.setattr(system, "total_costs", lambda starts, controls, *_: torch.full([len(controls)], torch.nan))
    assert main([*RUN, "--out", str(tmp_path)]) == 1
    printed = json.loads(capsys.readouterr().out)
    assert printed["costs"] == [None, None] and printed["mean"] is None and "NaN" in printed["errors"][1]["message"]
    assert "gave up in trial 1" in caplog.text and len(stored(tmp_path)) == 2


def test_a_killed_run_resumes_and_two_runs_share_a_folder(tmp_path, capsys, unbroken):
    with start("--out", tmp_path, "--workers", "2") as killed:
        until(lambda: len(stored(tmp_path)) >= 2)
        workers = psutil.Process(killed.pid).children()
        killed.kill()
    until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in workers))
    before = {path: path.stat().st_mtime_ns for path in stored(tmp_path)}
    assert len(workers) >= 2 and len(before) < 60
    with start("--out", tmp_path) as other:
        until(lambda: len(stored(tmp_path)) > len(before))
        assert run(capsys, *LONGER, "--out", tmp_path)["costs"] == unbroken
        assert json.loads(other.communicate()[0])["costs"] == unbroken
    assert all(path.stat().st_mtime_ns == changed for path, changed in before.items())


def test_a_dask_cluster_survives_a_killed_worker(tmp_path, unbroken):
    from distributed import Client, LocalCluster

    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
        ]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--local-directory", tmp_path / "dask"]
        processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=300)
            processes.append(start("--out", tmp_path, "--scheduler", cluster.scheduler_address))
            until(lambda: len(stored(tmp_path)) >= 2 and all(client.processing().values()))
            processes[0].send_signal(signal.SIGKILL)
            assert len(stored(tmp_path)) < 60
            assert json.loads(processes[2].communicate(timeout=300)[0])["costs"] == unbroken
            assert len(client.nthreads()) == 1
        finally:
            for process in processes:
                process.kill()
                process.communicate()


def test_tuning_resumes_gives_equal_budgets_and_keeps_to_its_own_seeds(tmp_path):
    def searched(folder, *budgets):
        for budget in budgets:
            settings = load_settings("smoke", fresh=False, tuning_candidates=budget, tuning_trials=2)
            searches = Study(settings, folder).searches("tuned", ["franka"])
            tune(searches, Workers(1))
        return searches

    whole, resumed = searched(tmp_path / "a", 10), searched(tmp_path / "b", 4, 10)
    assert [search.history for search in whole] == [search.history for search in resumed]
    assert {(len(search.history), *search.seeds) for search in whole} == {(10, 10**9, 10**9 + 1)}
    for search in whole:
        again = statistics.fmean(run_trial(search.best(), seed).cost for seed in search.seeds)
        assert again == pytest.approx(min(map(score, search.history)))
    assert any(search.best() != search.spec for search in whole)
    with pytest.raises(ValueError, match="trials must be from"):
        load_settings("paper", trials=10**9)
    assert Search(SPEC, load_settings("smoke", tuning_candidates=11, tuning_trials=2), whole[0].store).best() is None


def search_of(budget, store):
    return Search(SPEC, load_settings("smoke", tuning_candidates=budget, tuning_trials=1), store)


def spend(search, cost):
    while len(search.history) < search.budget:
        search.tell(search.ask(), [cost])
    return search


def test_a_search_that_lags_behind_another_in_its_folder_loses_none_of_its_candidates(tmp_path):
    behind, ahead = search_of(3, Store(tmp_path)), spend(search_of(5, Store(tmp_path)), 1.0)
    behind.tell(behind.ask(), [1.0])
    assert search_of(5, Store(tmp_path)).history == ahead.history
    assert behind.history == ahead.history[:3]


def test_a_short_search_of_ones_own_does_not_hide_the_shipped_one(tmp_path):
    own, shipped = tmp_path / "own", tmp_path / "shipped"
    spend(search_of(5, Store(shipped)), 1.0), spend(search_of(2, Store(own)), 2.0)
    assert [score(each) for each in search_of(5, Store(own, shipped)).history] == [1.0] * 5
    assert [score(each) for each in search_of(2, Store(own, shipped)).history] == [2.0] * 2
    fresh = spend(search_of(5, Store(own, shipped, fresh=["franka"])), 3.0)
    assert search_of(5, Store(own, shipped)).history == fresh.history
    assert [score(each) for each in fresh.history] == [3.0] * 5


@pytest.mark.parametrize("flags", [[], ["--fresh"], ["--set", "fresh=yes"]])
def test_the_advice_after_ctrl_c_does_not_turn_a_fresh_run_into_a_stored_one(tmp_path, capsys, monkeypatch, flags):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(Study, "fill", interrupted)
    assert main(["simulate", "--out", str(tmp_path), *flags]) == 130
    assert ("--set fresh=no --set stored=no" in capsys.readouterr().err) == bool(flags)


def test_every_published_setting_lies_in_the_search_space_and_borrows_the_gaussian_spread():
    for system, policy, weighting in study.PUBLISHED:
        spec = make_spec(system, policy, weighting, TINY)
        assert all(low <= spec.hyperparameters[name] <= high for name, (low, high) in search_space(spec).items())
        spreads = {name: row["std"] for name, row in PAPER["hyperparameters"]["gaussian"][system].items()}
        assert spec.hyperparameters["std"] == (
            spreads[weighting] if policy == "gaussian" else sorted(spreads.values())[1]
        )


def test_run_prints_what_a_script_with_the_public_interface_gets(tmp_path, capsys):
    from tsallis_vimpc import CEM, VIMPC, Stein, run_episode
    from tsallis_vimpc.systems import Franka

    printed = run(capsys, "--weighting", "cem", "--policy", "stein", "--trials", 3, "--out", tmp_path)
    sizes = {"samples": 32, "horizon": 4, "iterations": 1, "warmup": 1, "check_plan": False}
    policy = Stein(0.71997, particles=8, bandwidth=11.1881, **specs.choices("stein"))
    system = Franka().compile()
    costs = [run_episode(VIMPC(system, CEM(0.228733), policy, **sizes, seed=i), 3, seed=i).cost for i in range(3)]
    assert printed["costs"] == costs and printed["crashes"] == 0
    assert (printed["mean"], printed["std"]) == pytest.approx((statistics.mean(costs), statistics.stdev(costs)))


def test_tune_then_run_tuned(tmp_path, capsys):
    shared = ["--out", str(tmp_path), "--set", "tuning_candidates=4", "--weighting", "cem"]
    assert main([*RUN, *shared, "--tuned"]) == 2 and "tsallis-vimpc tune franka" in capsys.readouterr().err
    assert main(["tune", "franka", "--profile", "smoke", *shared]) == 0
    table, tuned = capsys.readouterr().out, run(capsys, *shared, "--tuned")
    assert tuned["settings"] == "tuned" and f"std {tuned['hyperparameters']['std']:g}," in table


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run planer", "Did you mean 'planar'"),
        ("run franka --trials 0", "trials must be from 1"),
        ("run franka --trials many", "whole number"),
        ("run franka --set trails=3", "Did you mean 'trials'"),
        ("run franka --engine wrap", "Did you mean 'warp'"),
        ("run franka --param elite=0.1", "hyperparameter of tsallis"),
        ("run franka --param r=nan", "NAME=NUMBER"),
        ("run franka --param r=0.5", "r must lie in"),
        ("run franka --policy stein --param particles=2.5", "whole number"),
        ("run franka --choice quadcopter.mass=2", "would change nothing"),
        ("run franka --choice substeps=1.5", "must be a whole number"),
        ("run franka --choice goal=3", "must be a list"),
        ("run franka --choice frictoin=1", "Did you mean 'franka.friction'"),
        ("run franka --choice friction", "NAME=VALUE"),
        ("run franka --choice integrator=leapfrog", "cannot be built with"),
        ("simulate --choice noise_std=1", "full name"),
        ("run franka --settings missing.ini", "missing.ini"),
        ("run franka --out a_file", "a_file"),
        ("reproduce --only tabel4", "Did you mean 'table4'"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(tmp_path, capsys, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    Path("a_file").touch()
    try:
        status = main([*arguments.split(), "--profile", "smoke"])
    except SystemExit as stop:
        status = stop.code
    assert status == 2 and message in capsys.readouterr().err and not stored(tmp_path / "output")


@pytest.mark.parametrize(
    ("arguments", "idle"),
    [
        ("run planar --engine warp", "engine has no effect"),
        ("run franka --set bootstrap=500", "bootstrap has no effect"),
        ("tune franka --set seed=3", "seed has no effect"),
        ("simulate --workers 2 --scheduler tcp://127.0.0.1:1", "workers has no effect"),
        ("run franka --set steps=2 --steps 3", "steps is given twice"),
        ("run franka --engine warp --set stored=no --seed 3", None),
    ],
)
def test_a_flag_that_does_nothing_is_named(caplog, arguments, idle):
    warn_of_idle_settings(make_parser().parse_args(arguments.split()))
    assert [idle in message for message in caplog.messages] == ([True] if idle else [])


def test_what_the_first_release_stored_is_read_and_left_alone(tmp_path):
    """Its `run` and `tune` wrote the folder, with the settings file that lies in it."""
    folder = shutil.copytree(Path(__file__).parents[1] / "released/study_1", tmp_path / "out")
    (trial_file,), (search_file,) = stored(folder), folder.glob("data/tuning/*/*.json")
    old_trial, old_search = json.loads(gzip.decompress(trial_file.read_bytes())), json.loads(search_file.read_text())
    settings = load_settings("mine", folder / "settings.ini")
    assert (settings.trials, settings.steps, settings.tuning_candidates["planar"], settings.seed) == (1, 5, 3, 0)
    store, spec = Store(folder / "data"), make_spec("planar", "gaussian", "cem", settings)
    (trial,) = stored_trials(folder)
    assert list(trial.costs) == old_trial["costs"] and trial.spec == replace(spec, controller_version=1)
    assert (
        store.load(trial.spec, 0) == trial and Search(trial.spec, settings, store).history == old_search["candidates"]
    )
    assert fill(store, {spec: [0]}) == 1  # Today's controller draws other random numbers.
    tune([Search(spec, settings, store)], Workers(1))
    assert trial in stored_trials(folder) and json.loads(search_file.read_text()) == old_search
    with pytest.raises(FileNotFoundError, match="no trials"):
        stored_trials(tmp_path)
