"""Statistics, tables and verdicts, on made-up costs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tsallis_vimpc.experiments.reports.statistics import lead, measured
from tsallis_vimpc.experiments.reports.tables import comparison, readable, size_note
from tsallis_vimpc.experiments.reports.verdict import bounded, cost_verdicts, sensitivity_verdicts
from tsallis_vimpc.experiments.settings import load_settings
from tsallis_vimpc.experiments.specs import make_spec
from tsallis_vimpc.experiments.study import Cell, Plan
from tsallis_vimpc.experiments.trial import Trial

PAPER_SIZE = load_settings("paper")
NOISE = np.random.default_rng(0).normal(size=(2, 100))


def with_costs(cell, costs):
    trials = [
        Trial(cell.spec, seed, {}, 0.0, cost, error="failed" if cost is None else None)
        for seed, cost in enumerate(costs)
    ]
    return replace(cell, trials=tuple(trials))


def cell(weighting, costs, system="planar", **changes):
    spec = replace(make_spec(system, "gaussian", weighting, PAPER_SIZE), **changes)
    return with_costs(Cell(spec, "published", range(len(costs))), costs)


@pytest.mark.parametrize("n", [8, 100])
def test_the_interval_of_a_mean_is_close_to_students(n):
    costs = NOISE[0, :n]
    low, high = stats.t.interval(0.95, n - 1, costs.mean(), stats.sem(costs))
    found = measured(cell("mppi", costs), "mean", 10_000)
    assert (found.low, found.high) == pytest.approx((low, high), abs=0.06 * (high - low))


def test_a_lead_is_paired_by_seed_and_keeps_its_sign_for_negative_costs():
    rival = -500 + 100 * NOISE[0]
    found = lead(cell("tsallis", rival - 5 + 0.1 * NOISE[1]), cell("mppi", rival), "mean", 1000)
    assert 0.9 < found.low < found.value < found.high < 1.1


@pytest.mark.parametrize(
    ("system", "tsallis", "changes", "expected"),
    [
        ("planar", 90 + NOISE[1], {}, ["reproduced", "reproduced"]),
        ("planar", 130 + 30 * NOISE[1], {}, ["contradicted", "contradicted"]),
        ("planar", 100 + 5 * NOISE[0, ::-1], {}, ["equivalent", "undecided"]),
        ("quadcopter", 90 + NOISE[1], {}, ["reproduced", "contradicted"]),  # The paper has MPPI's spread lower here.
        ("planar", 90 + NOISE[1, :99], {}, ["undecided", "undecided"]),
        ("planar", 90 + NOISE[1], {"samples": 255}, ["undecided", "undecided"]),
        ("planar", [None, *(90 + NOISE[1, 1:])], {}, ["undecided", "undecided"]),
    ],
)
def test_only_a_clear_difference_between_full_cells_is_decided(system, tsallis, changes, expected):
    cells = [cell("mppi", 100 + 5 * NOISE[0], system), cell("tsallis", tsallis, system, **changes)]
    assert cost_verdicts(cells, 1000)["verdict"].tolist() == expected


@pytest.mark.parametrize(("steep", "expected"), [({"mppi", "cem"}, "reproduced"), ({"tsallis"}, "contradicted")])
def test_a_steep_linear_dependence_counts_as_sensitive(tmp_path, steep, expected):
    plan, cells = Plan(PAPER_SIZE, tmp_path), []
    for each in plan.cells("published", ["planar"]) + plan.cells("sensitivity"):
        slope = ("higher" in each.settings) - ("lower" in each.settings)
        cells.append(with_costs(each, 100 + NOISE[0] + slope * (10 if each.spec.weighting in steep else 1)))
    verdicts = sensitivity_verdicts(cells, 200)
    assert verdicts["verdict"].tolist() == [expected] * 4 and verdicts["lead"].abs().tolist() == pytest.approx(
        [9] * 4, 0.01
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n", [0, 1, 2, 5])
def test_a_partial_cell_states_its_count_everywhere(n):
    cells = [cell("mppi", NOISE[0, :n], "humanoid"), cell("tsallis", NOISE[1, :16], "humanoid")]
    frame = comparison(cells, 200)
    assert frame["trials"].tolist() == [n, 16] and frame["full"].tolist() == [False, True]
    assert frame.loc[0, ["mean", "std", "mean_low"]].notna().tolist() == [n >= 1, n >= 2, n >= 5]
    assert readable(frame)["Trials"].tolist() == [f"PARTIAL: {n} of 16 trials", "16"]
    assert f"PARTIAL, {n} to 16 of 16 trials" in size_note(cells)
    assert set(cost_verdicts(cells, 200)["shortfall"]) == {f"{n} of 16 trials"}


def crashing(healthy, count):
    trials = [replace(t, cost=1e9, crashed=True) if t.seed < count else t for t in healthy.trials]
    return replace(healthy, trials=tuple(trials))


@pytest.mark.parametrize(("who", "label"), [(0, "MPPI"), (1, "Tsallis")])
def test_a_method_that_crashes_is_reported_as_that_and_confirms_nothing(who, label):
    cells = [cell("mppi", 15_000 + 5 * NOISE[0], "quadcopter"), cell("tsallis", 14_000 + 15 * NOISE[1], "quadcopter")]
    assert set(cost_verdicts(cells, 200)["verdict"]) == {"reproduced"}
    cells[who] = crashing(cells[who], 13)
    found, table = cost_verdicts(cells, 200), readable(comparison(cells, 200))
    assert set(found["verdict"]) == {"failed"} and set(found["trouble"]) == {f"{label} crashes 13%"}
    assert (found[["effect", "effect_low", "effect_high"]].abs() <= 100).all(axis=None)
    assert table.loc[who, "Crashes"] == "13% FAILS" and "," not in table.loc[0, "ΔStd %"].partition(" [")[0]


@pytest.mark.parametrize(
    ("system", "mean", "expected"),
    [("planar", 44_000, False), ("planar", 46_000, True), ("ant", -360, False), ("ant", -345, True), ("ant", 5, True)],
)
def test_a_cell_far_worse_than_the_papers_is_not_reproduced(system, mean, expected):
    cells = [cell("mppi", mean + NOISE[0], system), cell("tsallis", -700 + NOISE[1], system)]  # 30,024 and -529
    assert cost_verdicts(cells, 200).loc[0, "verdict"] == ("off level" if expected else "reproduced")
    assert ("NOT REPRODUCED" in readable(comparison(cells, 200)).loc[0, "Level"]) == expected


def test_the_effect_is_bounded_antisymmetric_and_of_the_leads_sign():
    a, b = NOISE * 10.0 ** np.random.default_rng(1).integers(-3, 9, NOISE.shape)
    assert (abs(bounded(a, b)) <= 100).all() and (bounded(a, b) == -bounded(b, a)).all()
    assert (np.sign(bounded(a, b)) == np.sign(a - b)).all() and (bounded(200, 150), bounded(0, 0)) == (25, 0)
