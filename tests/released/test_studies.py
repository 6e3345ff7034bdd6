"""The folder that the second release's `compare` and `tune` wrote, and fingerprints that outlive our refactoring."""

import gzip
import json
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
from tsallis_vimpc.systems import PlanarNavigation
from tsallis_vimpc.systems.classic import Pendulum

STUDY = Path(__file__).parent / "study_2"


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


def test_old_trials_are_kept_and_not_mistaken_for_those_of_todays_defaults(out, simulated):
    old, study = {trial.cost for trial in stored_trials(out)}, script(out)
    controllers = {name: study.CONTROLLERS[name] for name in ("uncompiled", "compiled", "own class")}
    for _ in range(2):
        study.compared(out, controllers)
        assert len(simulated) == 3
    assert old < {trial.cost for trial in stored_trials(out)} and len(stored_trials(out)) == 15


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
        pendulum(check_plan=False),
        *(pendulum(policy=Gaussian(**each)) for each in ({}, {"last_step": "repeat"}, {"mirrored": True})),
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
    pinned = {"60f9e7d8ae9696312fe84c027625e0a4": pendulum(), "643367a8bd910721c12e9fe3ac7f417e": mpc}
    mpc.command(mpc.system.initial_state)
    monkeypatch.setattr(Tsallis, "__module__", "tsallis_vimpc.control.elsewhere")
    assert [str(Fingerprint(each, strict=False)) for each in pinned.values()] == list(pinned)
