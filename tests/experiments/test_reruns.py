"""A rerun says what it read and what it simulated, and a parameter is never without effect in silence."""

import runpy
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import nbformat
import papermill
import pytest

from tsallis_vimpc.experiments import store
from tsallis_vimpc.experiments.cli.reproduce import execute, result_notebooks
from tsallis_vimpc.experiments.reports.report import RUN_PARAMETERS
from tsallis_vimpc.experiments.settings import KEYS, load_settings
from tsallis_vimpc.experiments.study import Study

script = SimpleNamespace(**runpy.run_path(Path(__file__).resolve().parents[2] / "scripts/declare_parameters.py"))
TINY = {"steps": 2, "samples": 16, "horizon": 3, "iterations": 1, "warmup": 1, "trials": 1, "workers": 1}


def test_papermill_knows_and_describes_every_parameter():
    declared = set()
    for path in result_notebooks():
        notebook = nbformat.read(path, 4)
        assert script.parameter_cell(notebook).source == script.declarations(notebook), f"Run {script.__file__}"
        found = papermill.inspect_notebook(path)
        assert all(parameter["help"] for parameter in found.values())
        declared |= set(found)
    assert declared == {*RUN_PARAMETERS, *KEYS}


def test_a_trial_is_known_as_stored_new_or_earlier(tmp_path):
    def origins(**overrides):
        study = Study(load_settings("quick", **overrides), tmp_path)
        cells = study.results("sensitivity")
        return Counter(study.store.origin(trial) for cell in cells for trial in cell.trials), len(cells)

    stored, cells = origins(trials=2)
    assert stored == {"stored": 2 * cells}
    assert origins(**TINY)[0] == {"new": cells}
    assert origins(**TINY | {"trials": 2})[0] == {"earlier": cells, "new": cells}


def test_a_choice_for_a_system_that_is_not_simulated_stops_and_says_how_to_go_on(tmp_path):
    def results(**overrides):
        settings = load_settings("quick", choice="quadcopter.noise_std=6.67", **TINY, **overrides)
        return Study(settings, tmp_path).results("ess", systems=["quadcopter"])

    with pytest.raises(ValueError, match="-p simulate planar,quadcopter"):
        results()
    budget = {"tuning_candidates": 1, "tuning_trials": 1}
    assert [len(cell.trials) for cell in results(simulate="planar,quadcopter", **budget)] == [1]
    assert [len(cell.trials) for cell in results(**budget)] == [1]  # they are there now


def test_a_choice_that_only_some_simulated_systems_have_warns(tmp_path, caplog):
    store.warn_once.cache_clear()
    settings = load_settings("quick", choice="stein.step_size=2", **TINY)
    Study(settings, tmp_path)._check_choices_have_trials(["published"], ["planar", "ant"])
    assert "needs new trials of ant" in caplog.text


def test_a_misspelt_parameter_gives_its_message_without_a_traceback(tmp_path):
    with pytest.raises(papermill.PapermillExecutionError) as raised:
        execute(result_notebooks(["table1"])[0], tmp_path / "run.ipynb", {"trails": 10, "out": str(tmp_path)}, "")
    (line,) = raised.value.traceback
    assert "Did you mean 'trials'" in line
