"""The protocol: its cells, its tests and their correction, and the weightings from other divergences."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tsallis_vimpc import ChiSquared, Hellinger, RolloutsFailed
from tsallis_vimpc.experiments.published import POLICIES, SYSTEMS
from tsallis_vimpc.experiments.reports.evidence import holm, improvement, paired_tests, wins
from tsallis_vimpc.experiments.reports.report import Report
from tsallis_vimpc.experiments.reports.verdict import corrected, tuning_curves
from tsallis_vimpc.experiments.settings import load_settings
from tsallis_vimpc.experiments.specs import make_spec
from tsallis_vimpc.experiments.study import Plan, Study
from tsallis_vimpc.experiments.tuning import at_the_edge, further_out

NOISE = np.random.default_rng(0).normal(size=(2, 100))


def test_holm_by_hand():
    np.testing.assert_allclose(holm([0.04, 0.01, 0.03, 0.005]), [0.06, 0.03, 0.06, 0.02])
    np.testing.assert_allclose(holm([0.2, 0.001], count=10), [1.0, 0.01])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_tests_of_a_mean_are_scipys_for_costs_and_rewards(sign):
    rival, ours = sign * (100 + 9 * NOISE + [[0], [2]])
    low, high = rival - 0.05 * abs(rival), rival + 0.05 * abs(rival)
    alike = max(stats.ttest_rel(a, b, alternative="greater").pvalue for a, b in ((ours, low), (high, ours)))
    assert paired_tests(np.array([rival, ours]), "mean") == pytest.approx((stats.ttest_rel(rival, ours).pvalue, alike))


@pytest.mark.parametrize(("factor", "alike"), [(1.04, True), (0.96, True), (1.06, False), (0.94, False)])
def test_the_margin_of_a_spread_is_on_the_standard_deviation(factor, alike):
    assert (paired_tests(np.array([NOISE[0], 7 + factor * NOISE[0]]), "std")[1] < 0.05) == alike


@pytest.mark.filterwarnings("error")
def test_equal_or_too_few_trials_show_no_difference():
    assert paired_tests(np.full((2, 9), 3.0), "mean") == (1, 0) and paired_tests(NOISE[:, :4], "std") == (1, 1)


def test_the_correction_counts_the_comparisons_that_were_not_made():
    row = {"shortfall": "", "trouble": "", "verdict": "undecided", "lead": 1.0, "paper_lead": 1.0, "p_equivalent": 1.0}
    rows = [row | {"p": 0.001}, row | {"p": 0.0004}, row | {"p": 0.0, "shortfall": "3 of 16 trials"}]
    assert corrected(pd.DataFrame(rows))["verdict"].tolist() == ["undecided", "reproduced", "undecided"]


def test_each_system_counts_alike_whatever_its_trials_and_units():
    found = improvement([wins(1e6 * (NOISE + [[50], [0]])), wins(np.ones((2, 16)))], 100)
    assert found == pytest.approx((0.75, 0.75, 0.75))


def test_every_cell_is_searched_with_its_spread_on_one_budget_and_other_seeds(tmp_path):
    plan = Plan(load_settings("paper", stored=False), tmp_path)
    for system in SYSTEMS:
        searches = plan.searches("tuned", [system])
        assert len(searches) == 9 and len({(s.budget, *s.seeds, *s.space["std"]) for s in searches}) == 1
        assert not set(searches[0].seeds) & set(plan.cells("published", [system])[0].seeds)
        assert all(
            low <= s.spec.hyperparameters[name] <= high for s in searches for name, (low, high) in s.space.items()
        )


def test_the_edge_is_on_the_logarithmic_scale():
    values = {"a": 1.1, "b": 3.0, "c": 900.0}
    assert at_the_edge(values, dict.fromkeys(values, [1.0, 1000.0])) == ["a low", "c high"]


@pytest.mark.parametrize(
    ("edge", "value", "expected"),
    [("bandwidth low", 0.1, 0.025), ("std high", 4, 8), ("r low", 1.2, 1.05), ("elite_fraction high", 0.8, 1)],
)
def test_a_value_taken_further_out_stays_valid(edge, value, expected):
    name = edge.split()[0]
    assert further_out({name: value, "other": 3}, edge) == {name: pytest.approx(expected)}


def test_only_a_finished_search_that_ends_at_an_edge_is_tried_beyond_it(tmp_path):
    plan = Plan(load_settings("paper", stored=False, tuning_candidates=2, tuning_trials=1), tmp_path)
    inside, at_edge, unfinished = plan.searches("edges", ["franka"])[:3]
    for search, published in ((inside, 1.0), (at_edge, 3.0), (unfinished, None)):
        search.tell(search.spec.with_hyperparameters({"std": search.space["std"][0]}), [2.0])
        if published:
            search.tell(search.spec, [published])
    (cell,) = plan.cells("edges")
    assert (cell.spec.weighting, cell.settings, cell.seeds) == (at_edge.spec.weighting, "std low", range(32))
    assert cell.spec.hyperparameters == at_edge.spec.hyperparameters | {"std": at_edge.space["std"][0] / 2}


@pytest.mark.parametrize(("trials", "expected"), [(None, 32), ("protocol", 32), ("paper", 8), (3, 3)])
def test_the_number_of_trials(tmp_path, trials, expected):
    assert len(Plan(load_settings("paper", trials=trials), tmp_path).cells("published", ["ant"])[0].seeds) == expected


def test_the_sweeps_change_one_thing(tmp_path):
    study = Study(load_settings("smoke", fresh=False, trials=1), tmp_path)
    assert not any(cell.seeds for cell in study.cells("samples"))
    cells = study.results("samples", systems=["planar"])[:7]
    assert [cell.spec.samples for cell in cells] == [2, 4, 8, 16, 32, 64, 128] and all(cell.trials for cell in cells)
    assert {replace(cell.spec, samples=32) for cell in cells} == {study.cells("tuned", ["planar"])[0].spec}
    specs = [cell.spec for cell in study.cells("map", ["ant"])]
    assert len(set(specs)) == 35 and len({spec.hyperparameters["std"] for spec in specs}) == 1


def test_only_a_reduced_or_custom_profile_is_named(tmp_path):
    found = [Report(load_settings(name), tmp_path).stamped("A.") for name in ("quick", "paper", "smoke")]
    assert found == ["A.", "A.", "A. Profile: smoke."]


def test_chi_squared_is_the_projection_onto_the_simplex():
    point = -NOISE / (100 * 0.3)
    ranked = -np.sort(-point)
    level = ((ranked.cumsum(1) - 1) / np.arange(1, 101)).max(1, keepdims=True)
    np.testing.assert_allclose(ChiSquared(0.3)(NOISE), np.maximum(point - level, 0), atol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [ChiSquared, Hellinger])
def test_other_divergences_with_failures_ties_and_extremes(kind):
    np.testing.assert_allclose(kind(2.0)([1.0, math.nan, 2.0, math.inf])[::2], kind(2.0)([1.0, 2.0]))
    assert kind(1e-300)([-1e308, 1e308, -1e308]).tolist() == [0.5, 0, 0.5] and kind()([5.0]).tolist() == [1]
    with pytest.raises(RolloutsFailed):
        kind()([math.nan])
    with pytest.raises(ValueError, match="temperature"):
        kind(0)
    with pytest.raises(ValueError, match="inverse_temperature"):
        make_spec("ant", "gaussian", "hellinger", load_settings()).with_hyperparameters({"inverse_temperature": 1})


def test_the_tuning_curve_by_hand():
    def search(weighting, *costs):
        spec, history = SimpleNamespace(policy="stein", weighting=weighting), [{"costs": [cost]} for cost in costs]
        return SimpleNamespace(spec=spec, history=history, seeds=[0], best=lambda: spec)

    searches = [search("cem", 10.0, 20.0, None), search("mppi", 99.0, 40.0, 10.0)]
    others = [SimpleNamespace(spec=SimpleNamespace(policy=policy), best=lambda: None) for policy in POLICIES]
    plan = SimpleNamespace(searches=lambda _, systems: searches + others[:2] if systems == ["ant"] else others)
    curves = tuning_curves(plan)
    assert set(curves["system"]) == {"ant"} and list(curves["candidates"]) == [1, 2, 1, 2]
    np.testing.assert_allclose(curves["excess"], [(50 + 100) / 2, 50, (75 + 0) / 2, 0])
