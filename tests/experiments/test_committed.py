"""What is committed agrees with itself: the tables with the trials, and the trials with the code."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tsallis_vimpc.experiments.cli.reproduce import reproduce
from tsallis_vimpc.experiments.settings import load_settings
from tsallis_vimpc.experiments.study import EXPERIMENTS, Study

ROOT = Path(__file__).resolve().parents[2]
refresh = SimpleNamespace(**runpy.run_path(ROOT / "scripts/refresh.py"))
recorder = SimpleNamespace(**runpy.run_path(ROOT / "scripts/record_behaviour.py"))
STALE = "does not follow from the trials in data/. Run: python scripts/refresh.py"


def test_committed_tables_follow_from_committed_trials(tmp_path):
    notebooks = [name for name in refresh.FROM_THE_STORE if name != "cumulative"]  # That one makes no table.
    reproduce("quick", tmp_path, overrides={"simulate": "none"}, only=notebooks)
    assert not (tmp_path / "data/trials").exists()
    tables = sorted(path.stem for path in tmp_path.glob("data/results/*.csv"))
    assert {"table4", "tuning", "sensitivity", "ess", "verdict", "verdict_summary", "readings_stein"} <= set(tables)
    for name in tables:
        new, old = (folder / "data/results" / f"{name}.csv" for folder in (tmp_path, ROOT))
        pd.testing.assert_frame_equal(pd.read_csv(new), pd.read_csv(old), rtol=1e-6, obj=f"{name}.csv {STALE}\n")
        for suffix in (".md", ".tex"):
            assert new.with_suffix(suffix).read_bytes() == old.with_suffix(suffix).read_bytes(), f"{name} {STALE}"


@pytest.mark.parametrize("page", refresh.WITH_A_VERDICT)
def test_pages_carry_the_current_verdict(page):
    blocks = refresh.VERDICT_BLOCK.findall((ROOT / page).read_text(encoding="utf-8"))
    assert blocks == [refresh.verdict_summary(page)], f"The verdict in {page} {STALE}"


def test_every_committed_trial_is_sound_and_in_use(tmp_path):
    assert refresh.unused() == []
    cells = Study(load_settings("quick", simulate="none"), tmp_path).results(*EXPERIMENTS)
    trials = {(trial.spec, trial.seed): trial for cell in cells for trial in cell.trials}
    assert len(trials) == len(list(ROOT.glob("data/trials/*/*/*.json.gz"))) > 0
    for trial in (trial for trial in trials.values() if not trial.error):
        assert abs(sum(trial.costs) + trial.terminal_cost - trial.cost) <= 1e-6 * np.abs(trial.costs).sum()
    assert sum(path.stat().st_size for path in (ROOT / "data").rglob("*") if path.is_file()) < 30e6


@pytest.mark.parametrize("subject", recorder.SUBJECTS)
def test_behaviour_changes_only_with_its_version(subject):
    recorded = json.loads(recorder.RECORD.read_text())[subject]
    assert recorded["version"] == recorder.version(subject), "A new version. Run: python scripts/record_behaviour.py"
    advice = f"The {subject} behaves differently, so its stored trials no longer describe it. Raise its version."
    np.testing.assert_allclose(recorder.behaviour(subject), recorded["values"], rtol=2e-4, atol=2e-4, err_msg=advice)
