"""The single-stage experiment against SciPy and a plain NumPy version of it, and the reuse of its stored sweep."""

import math
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import exponnorm, kstest

from tsallis_vimpc.experiments import single_stage
from tsallis_vimpc.experiments.reports.shapes import plot_shapes
from tsallis_vimpc.experiments.reports.single_stage_results import (
    PAPER_TABLE3,
    SWEEP_FILE,
    describe,
    load_sweep,
    plot_realisation,
    plot_sweep,
    save_sweep,
    stored_or_new_sweep,
)
from tsallis_vimpc.experiments.single_stage import (
    Design,
    best_control,
    best_settings,
    draw,
    grid,
    summarise,
    sweep,
    true_cost,
)

ROOT = Path(__file__).parents[2]
SMALL = Design(samples=16, seeds=12, settings=16)
DENSITY = exponnorm(2, scale=2.5).pdf
POINTS = np.linspace(-5, 5, 100_001)
PEAK, MODE = DENSITY(POINTS).max(), POINTS[DENSITY(POINTS).argmax()]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def reference_cost(controls):
    return (PEAK - DENSITY(controls)) / (PEAK - DENSITY(-5))


def reference_update(setting, controls, costs):
    scaled = (costs - costs.min()) / np.ptp(costs)
    if setting.weighting == "mppi":
        return np.average(controls, weights=np.exp(-setting.inverse_temperature * scaled))
    gamma = np.append(np.sort(scaled), 1 + 1 / len(costs))[math.ceil(setting.elite_fraction * len(costs))]
    power = 0 if setting.weighting == "cem" else 1 / (setting.r - 1)
    return np.average(controls[scaled < gamma], weights=(1 - scaled[scaled < gamma] / gamma) ** power)


def reference_updates(setting, design):
    return np.array(
        [reference_update(setting, u.numpy(), costs.numpy()) for u, costs in zip(*draw(design), strict=True)]
    )


def test_the_cost_is_an_upturned_density():
    np.testing.assert_allclose(true_cost(POINTS), reference_cost(POINTS), atol=1e-8)
    assert best_control() == pytest.approx(MODE, abs=1e-4)


@pytest.mark.parametrize("sample_set", ["even", "shared", "fresh"])
def test_samples_and_noise(sample_set):
    design = Design(seeds=40, sample_set=sample_set, first_seed=7)
    controls, costs = (values.numpy() for values in draw(design))
    noise = [np.random.default_rng(seed).normal(0, 0.1, 64) for seed in range(7, 47)]
    np.testing.assert_allclose(costs - reference_cost(controls), noise, atol=1e-8)
    assert len(np.unique(controls, axis=0)) == (40 if sample_set == "fresh" else 1)
    assert kstest(np.unique(controls), "uniform", args=(-5, 10)).pvalue > 0.001
    assert np.allclose(controls, np.linspace(-5, 5, 64)) == (sample_set == "even")


def test_the_full_grid_gives_each_weighting_its_budget():
    tsallis, cem, mppi = (rows for _, rows in grid(Design()).groupby("weighting", sort=False))
    assert len(tsallis.drop_duplicates()) == len(mppi.drop_duplicates()) == 4096
    assert (cem.elite_fraction * 64).tolist() == sorted(set(tsallis.elite_fraction * 64)) == list(range(1, 65))
    assert [tsallis.r.min(), tsallis.r.max()] == pytest.approx([1.01, 101])


@pytest.mark.parametrize("sample_set", ["even", "fresh"])
def test_the_sweep_and_the_table_match_a_plain_loop(sample_set):
    design = replace(SMALL, sample_set=sample_set, first_seed=3)
    swept = sweep(design)
    for row in swept.itertuples():
        costs = reference_cost(reference_updates(row, design))
        assert (row.mean, row.std) == pytest.approx((costs.mean(), costs.std(ddof=1)), rel=1e-3)
    for row in summarise(design, swept).itertuples():
        errors, later = reference_updates(row, design) - MODE, reference_updates(row, replace(design, first_seed=15))
        assert row.mean == swept["mean"][swept.weighting == row.weighting].min()
        assert (row.control_error, row.absolute_error) == pytest.approx(
            (abs(errors.mean()), abs(errors).mean()), abs=1e-4
        )
        assert row.standard_error == pytest.approx(row.std / math.sqrt(12))
        assert row.held_out_mean == pytest.approx(reference_cost(later).mean(), rel=1e-3)


@pytest.mark.parametrize(("samples", "settings"), [(64, 4096), (2, 9), (30, 100), (25, 49)])
def test_the_search_uses_the_controllers_weights(samples, settings):
    design = Design(samples, 3, settings, "fresh")
    rows, drawn = grid(design).iloc[:: 1 + settings // 100], draw(design)
    expected = [single_stage.updated(row, *drawn) for _, row in rows.iterrows()]
    np.testing.assert_allclose(list(single_stage.updated_by_each(rows, *drawn)), expected, atol=1e-9)


def test_the_committed_table_follows_from_the_code_and_is_near_the_paper():
    swept = load_sweep(Design(), ROOT / SWEEP_FILE)
    table, committed = summarise(Design(), swept), pd.read_csv(ROOT / "data/results/table3.csv")
    pd.testing.assert_frame_equal(committed[table.columns], table, rtol=1e-3)
    assert table.sort_values("mean").weighting.tolist() == ["tsallis", "cem", "mppi"]
    assert (table["mean"] / PAPER_TABLE3.paper_mean).between(0.5, 2).all()
    for _, row in table.iterrows():  # no optimum lies on the edge of its grid
        tried = swept[swept.weighting == row.weighting]
        assert all(
            tried[knob].min() < value < tried[knob].max() for knob, value in row[single_stage.KNOBS].dropna().items()
        )


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda text: text, "Using the sweep"),
        (lambda text: text.replace("\n", "\r\n"), "Using the sweep"),
        (lambda text: "", "another design or format"),
        (lambda text: text.replace("seeds=12", "seeds=13"), "another design or format"),
        (lambda text: text.replace("format_version=1", "format_version=2"), "another design or format"),
        (lambda text: text[: len(text) // 2], "another grid"),
        (lambda text: text[: text.rindex(",")], "lacks some results"),
        (lambda text: text.replace("mean", "average"), "Running the sweep"),
    ],
)
def test_a_stored_sweep_is_reused_only_if_it_fits(tmp_path, capsys, damage, reason):
    path, swept = tmp_path / "sweep.csv", sweep(SMALL)
    save_sweep(SMALL, swept, path)
    path.write_text(damage(path.read_text()), newline="")
    pd.testing.assert_frame_equal(stored_or_new_sweep(SMALL, path), swept, rtol=1e-5)
    assert reason in capsys.readouterr().out


def test_a_sweep_from_other_code_or_no_file_is_run_again(tmp_path, capsys, monkeypatch):
    save_sweep(SMALL, sweep(SMALL), tmp_path / "sweep.csv")
    monkeypatch.setattr(single_stage, "NOISE_STD", 0.11)
    for name, reason in (("sweep.csv", "other numbers"), ("missing.csv", "does not exist")):
        pd.testing.assert_frame_equal(stored_or_new_sweep(SMALL, tmp_path / name), sweep(SMALL))
        assert reason in capsys.readouterr().out


def test_a_setting_that_ignores_the_costs_does_not_win_on_spread():
    swept = pd.DataFrame({"weighting": "cem", "mean": [1.0, 1.5, 300.0], "std": [2.0, 1.0, 0.0]})
    assert (best_settings(swept).index.item(), best_settings(swept, "std").index.item()) == (0, 1)


def test_the_sweep_keeps_to_one_thread_and_gives_the_others_back(monkeypatch):
    before, seen, cost = torch.get_num_threads(), set(), single_stage.true_cost
    monkeypatch.setattr(single_stage, "true_cost", lambda controls: seen.add(torch.get_num_threads()) or cost(controls))
    torch.set_num_threads(2)
    try:
        sweep(Design(seeds=2, settings=4))
        assert (seen, torch.get_num_threads()) == ({1}, 2)
    finally:
        torch.set_num_threads(before)


def test_a_reduced_run_says_so():
    assert "reduced" not in describe(Design())
    assert all("reduced" in describe(Design(**{name: 16})) for name in ("samples", "seeds", "settings"))


def test_figure_1_tends_to_its_dashed_limits():
    left, right = plot_shapes(towards_cem=[1e5], towards_mppi=[1.0001]).axes
    for ax, limit in ((left, lambda costs: costs < 1), (right, lambda costs: np.exp(-costs))):
        for costs, weights in (line.get_xydata().T for line in ax.lines):
            np.testing.assert_allclose(weights, limit(costs), atol=1e-3)


def test_figure_2_puts_its_stars_on_the_minima():
    swept = sweep(SMALL)
    axes = plot_sweep(swept).axes
    for by in ("mean", "std"):
        tsallis, cem, mppi = (row for _, row in best_settings(swept, by).iterrows())
        stars = [line.get_xydata()[0] for ax in axes[:3] for line in ax.lines if line.get_label() == f"lowest {by}"]
        expected = [
            (cem.elite_fraction, cem[by]),
            (mppi.inverse_temperature, mppi[by]),
            (tsallis.elite_fraction, tsallis.r - 1),
        ]
        np.testing.assert_allclose(stars, expected)
    assert axes[2].get_ylim() == pytest.approx((0.01, 100))
    assert axes[0].get_ylim()[0] < swept["mean"].min() < swept["mean"].max() < axes[0].get_ylim()[1]


def test_figure_3_shows_the_first_seeds_updates():
    swept = sweep(SMALL)
    moves = np.array([reference_updates(row, SMALL)[0] for row in best_settings(swept).itertuples()])
    reach = 1.6 * abs(moves - MODE).max()
    for ax, ends in zip(plot_realisation(SMALL, swept).axes, ([-5, 5], [MODE - reach, MODE + reach]), strict=True):
        lines = {line.get_label(): line.get_xydata() for line in ax.lines}
        np.testing.assert_allclose([lines[name][0, 0] for name in ("Tsallis", "CEM", "MPPI")], moves)
        np.testing.assert_allclose(lines["true cost"][[0, -1], 0], ends, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"settings": 1000}, "a square, such as 961"),
        ({"seeds": 1}, "seeds must be at least 2"),
        ({"seeds": 10**9}, "samples times seeds"),
        ({"sample_set": "frsh"}, "Did you mean 'fresh'"),
    ],
)
def test_a_bad_design_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Design(**arguments)
