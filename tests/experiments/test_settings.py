"""Settings files, notebook parameters and reports."""

import pandas as pd
import papermill
import pytest

from tsallis_vimpc.experiments.cli import main
from tsallis_vimpc.experiments.cli.reproduce import execute, result_notebooks
from tsallis_vimpc.experiments.published import project_root
from tsallis_vimpc.experiments.reports.report import Report, as_text, latex, markdown
from tsallis_vimpc.experiments.settings import load_settings

MINE = "# Réglages\n[mine]\ntrials = 7\nengine = warp\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (file := tmp_path / "mine.ini").write_bytes(MINE.replace("\n", newline).encode(encoding))
    settings = load_settings("mine", file)
    assert (settings.trials, settings.engine, settings.steps) == (7, "warp", None)


def test_case_indentation_quotes_and_comments_do_not_matter(tmp_path):
    (file := tmp_path / "mine.ini").write_text('[ Mine ]\nTrials: 7 ; few\n   Engine = "Warp"\t\n')
    settings = load_settings("mine", file)
    assert (settings.trials, settings.engine) == (7, "warp")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[unused]\ntrails = 3", r"mine.ini, section \[unused\].*'trails'. Did you mean 'trials'"),
        ("[quick]\ntrials = ten", "trials must be a whole number or 'paper', got 'ten'"),
        ("[quick]\ntrials = 1.000", "trials must be a whole number"),
        ("[quick]\ntrials = 1,000", "trials must be a whole number"),
        ("[quick]\ntrials =", "trials must be a whole number"),
        ("[quick]\ntrials = 0", "trials must be from 1"),
        ("[quick]\nfresh = maybe", "value of fresh 'maybe'"),
        ("[quick]\nengine = mujocco", "Did you mean 'mujoco'"),
        ("[quick]\nsimulate = planar, frank", "Did you mean 'franka'"),
        ("[quick]\ntuning_trials = ant: 2", "needs a number for the systems"),
        ("[quick]\ntuning_trials = 1,000", "two numbers"),
        ("[quick]\ntrials = 1\ntrials = 2", "line +3.*'trials'.*already exists"),
        ("[quick]\n[Quick]", "appears twice"),
        ("[quick]\ntrials = 1.5e0", "trials must be a whole number"),
        ("[quick]\ntrials = 1e99", "trials must be from 1"),
        ("[settings]\ntrials = 1", r"keys under \[settings\] are not used"),
        ("[DEFAULTS]\ntrials = 1", r"Did you mean \[DEFAULT\]"),
        ("[papre]\ntrials = 1", r"Did you mean \[paper\]"),
        ("\n[quick] trials = 1", "line 2: 'trials = 1' follows"),
        ("[quick]\nchoice = mass=heavy", "quadcopter.mass must be a finite number"),
        ("trials = 1", "no section headers"),
        ("[quick]\nformat_version = 2", "format_version is 2"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    (file := tmp_path / "mine.ini").write_text(text)
    with pytest.raises(ValueError, match=message):
        load_settings("quick", file)


def test_a_section_that_is_not_read_is_named(tmp_path, caplog):
    (file := tmp_path / "mine.ini").write_text("[DEFAULT] # all\nsteps = 2\n[quik]\ntrials = 1\n[smoke]\ntrials = 3")
    assert load_settings("quick", file).steps == 2
    assert "Did you mean [quick]" in caplog.text and "[smoke]" not in caplog.text
    file.write_text("[smoke]\ntrials = 3")
    assert load_settings("quick", file).trials is None and "[smoke] are not used" in caplog.text


@pytest.mark.parametrize(("typed", "count"), [("1e3", 1000), ("2.5E+2", 250), (1e3, 1000), ("1_000", 1000)])
def test_a_count_may_have_an_exponent(typed, count):
    settings = load_settings(samples=typed, tuning_trials=typed)
    assert settings.samples == settings.tuning_trials["ant"] == count


def test_choices_add_up_and_mark_what_a_report_writes(tmp_path):
    (file := tmp_path / "mine.ini").write_text('[quick]\nchoice = mass=3, obstacle_grid = [-1, 1], draw="trajectory"')
    namespace = {"settings_file": str(file), "out": str(tmp_path), "choice": ["planar.noise_std=.5", "mass=2"]}
    report = Report.from_notebook(namespace)
    assert report.settings.choice == {"quadcopter.mass": 2, "planar.obstacle_grid": [-1, 1], "planar.noise_std": 0.5}
    report.table(pd.DataFrame({"a": [1]}), "t", "")
    assert [("mass = 2.0" in path.read_text()) for path in tmp_path.glob("data/results/t.*")] == [True] * 3


def test_a_tilde_is_the_home_folder_and_braces_are_taken_as_typed(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    home.mkdir(), (home / "m.ini").write_text("[smoke]\ntrials = 1")
    flags = ["--profile=smoke", "--settings=~/m.ini", "--out=~/out{1}{profile}"]
    assert main(["run", "franka", *flags]) == main(["reproduce", "--only=table1", *flags]) == 0
    assert list(tmp_path.iterdir()) == [home] and len(list(home.glob("out*"))) == 1
    for pattern in ("data/trials/*/*/*.gz", "data/results/table1.csv", "executed/*"):
        assert len(list((home / "out{1}{profile}").glob(pattern))) == 1


def test_overrides_beat_a_file_which_beats_the_profile(tmp_path):
    (file := tmp_path / "mine.ini").write_text("[DEFAULT]\nsteps = 11\ntrials = 5")
    settings = load_settings("smoke", file, trials="9", samples=None, horizon="paper")
    assert (settings.trials, settings.steps, settings.horizon) == (9, 11, None)
    assert settings.samples == load_settings("smoke").samples
    with pytest.raises(ValueError, match="Did you mean 'smoke'"):
        load_settings("smok")


def test_a_notebook_takes_any_setting_and_no_other_name():
    cells = ["", 'profile = "quick"\ntrials = None', '# Parameters\nfresh = "true"\n', "cells = [1]", "%time 1"]
    namespace = {"In": cells, "profile": "quick", "trials": None, "fresh": "true", "cells": [1], "trails": 3}
    assert Report.from_notebook(namespace).settings.fresh is True
    with pytest.raises(ValueError, match="Did you mean 'trials'"):
        Report.from_notebook(namespace | {"In": [*cells, 'profile = "quick"\ntrails = 3']})


def test_papermill_fails_on_a_mistyped_parameter(tmp_path):
    (notebook,) = result_notebooks(["12_table4.ipynb"])
    assert notebook.is_relative_to(project_root())
    with pytest.raises(papermill.PapermillExecutionError, match="'trails'. Did you mean 'trials'"):
        execute(notebook, tmp_path / "out.ipynb", {"out": str(tmp_path), "trails": 10}, "typo")


def test_text_is_escaped_and_mathematics_is_not():
    cells = as_text(pd.DataFrame({"a_b": ["5% & $x_t$", "p|q $|x|$"], "Δ": [float("nan"), 12345.6]}))
    assert r"a\_b & $\Delta$ \\" in latex(cells, "") and r"5\% \& $x_t$ &  \\" in latex(cells, "")
    assert r"p\|q $\vert{}x\vert{}$" in markdown(cells) and "12,346" in markdown(cells)
