"""The folder that the second release's `compare` and `tune` wrote, and fingerprints that outlive our refactoring."""

import gzip
import json
import platform
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tsallis_vimpc import CEM, VIMPC, Ensemble, Gaussian, GaussianMixture, MuJoCoSystem, SplineNoise, Stein, Tsallis
from tsallis_vimpc.experiments import runner
from tsallis_vimpc.experiments.fingerprint import Fingerprint
from tsallis_vimpc.experiments.study import stored_trials
from tsallis_vimpc.experiments.trial import libraries
from tsallis_vimpc.systems import PlanarNavigation
from tsallis_vimpc.systems.classic import Pendulum

STUDY = Path(__file__).parent / "study_2"
THEN = json.loads(gzip.decompress(next(STUDY.glob("trials/own/*/*.gz")).read_bytes()))["libraries"]
same_libraries = pytest.mark.skipif(
    any(THEN[name] != libraries().get(name) for name in ("torch", "numpy", "mujoco-core"))
    or THEN["python"].split(".")[:2] != list(platform.python_version_tuple()[:2]),
    reason="A fingerprint changes with Python's bytecode and with the libraries",
)


@pytest.fixture
def out(tmp_path):
    return shutil.copytree(STUDY, tmp_path / "out")


@pytest.fixture
def simulated(monkeypatch):
    jobs, real = [], runner.run_trial
    monkeypatch.setattr(runner, "run_trial", lambda spec, seed: jobs.append(spec.label) or real(spec, seed))
    return jobs


def script(folder):
    return SimpleNamespace(**runpy.run_path(folder / "study.py"))


def test_every_old_trial_opens():
    files = [json.loads(gzip.decompress(path.read_bytes())) for path in sorted(STUDY.glob("trials/own/*/*.gz"))]
    assert [trial.cost for trial in stored_trials(STUDY)] == [file["cost"] for file in files] and len(files) == 12


@same_libraries
def test_old_trials_and_searches_are_reused(out, simulated, caplog):
    study = script(out)
    costs = study.compared(out)
    assert simulated == [] and not caplog.records
    assert sorted(cost for (cost,) in costs.values()) == sorted(trial.cost for trial in stored_trials(STUDY))
    study.tuned(out, candidates=4)
    assert len(simulated) == 1 and len(list(out.glob("tuning/own/*.json"))) == 1


@same_libraries
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("uncompiled", lambda study: study.goal.add_(1)),
        ("uncompiled", lambda study: study.point.control_max.fill_(1)),
        ("uncompiled", lambda study: setattr(study.point, "running_cost", lambda x, u: x[:, 0])),
        ("uncompiled", lambda study: setattr(study.point, "noise", 1.0)),
        ("compiled", lambda study: setattr(study.fused, "noise_std", 0.25)),
        ("built inside", lambda study: setattr(study.shared.smooth, "exponent", 2.0)),
        ("own class", lambda study: study.SIZE.update(horizon=5)),
        ("mujoco", lambda study: study.slider.model.body_mass.fill(2)),
        ("mujoco", lambda study: setattr(study.slider, "max_speed", 100.0)),
    ],
)
def test_a_changed_controller_gets_no_old_trial(out, simulated, name, change):
    study = script(out)
    change(study)
    study.compared(out, {name: study.CONTROLLERS[name]})
    assert len(simulated) == 1 and len(stored_trials(out)) == 13


def pendulum(**options):
    return VIMPC(Pendulum(), **options)


def changed(value, name, new):
    setattr(value, name, new)
    return value


def test_every_setting_and_all_data_change_the_fingerprint():
    study = script(STUDY)
    models = [study.SLIDER, study.SLIDER.replace("1.25", "2")]
    different = [
        pendulum(),
        *(pendulum(**{name: 2}) for name in ("samples", "horizon", "iterations", "warmup", "state_samples")),
        *(pendulum(**{name: 2}) for name in ("max_change", "delay", "environments")),
        *(pendulum(weighting=each) for each in (Tsallis(3.0), Tsallis(gamma=0.5), CEM(), CEM(smoothing=0.5))),
        *(
            pendulum(policy=each)
            for each in (Gaussian(2.0), Gaussian(smooth=SplineNoise(3)), Stein(), Stein(leader="best"))
        ),
        *(pendulum(policy=GaussianMixture(components=count)) for count in (2, 3)),
        *(VIMPC(system) for system in (Pendulum().compile(), Pendulum(noise_std=1.0), Pendulum(dtype=torch.float64))),
        *(VIMPC(changed(Pendulum(), name, 2.0)) for name in ("time", "noise", "_gain")),
        *(VIMPC(Ensemble([Pendulum()] * count)) for count in (1, 2)),
        *(VIMPC(changed(PlanarNavigation(), "reach", reach)) for reach in (1.0, 2.0)),
        *(VIMPC(study.Pushed(push)) for push in (0.0, 1.0)),
        *(VIMPC(MuJoCoSystem(each, study.miss)) for each in (*models, models)),
        *(VIMPC(MuJoCoSystem(study.SLIDER, study.miss, **each)) for each in ({"sensors": ["cart"]}, {"substeps": 2})),
        *(VIMPC(study.slider.compile(passes=passes)) for passes in (10, 20)),
    ]
    found = [str(Fingerprint(mpc, strict=False)) for mpc in different]
    assert [number for number, each in enumerate(found) if found.count(each) > 1] == []


def test_a_fingerprint_does_not_depend_on_our_modules_or_private_attributes(monkeypatch):
    """If these hashes change, every user's stored study is outdated. They depend on no library's version."""
    mpc = VIMPC(PlanarNavigation().compile(), Tsallis(3.0), Stein(2.0, smooth=SplineNoise(3)), max_change=1.0)
    pinned = {"4f14512c39ebbf77a7b325c9dc7c49c3": pendulum(), "92f50cfb8578984b2a9b08a10b254ba7": mpc}
    mpc.command(mpc.system.initial_state)
    monkeypatch.setattr(Tsallis, "__module__", "tsallis_vimpc.control.elsewhere")
    assert [str(Fingerprint(each, strict=False)) for each in pinned.values()] == list(pinned)
