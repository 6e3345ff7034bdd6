"""The readings of the paper: each is a real change, holds for all weightings, and leaves the printed one at hand."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tsallis_vimpc.experiments.published import PAPER, READINGS
from tsallis_vimpc.experiments.settings import load_settings
from tsallis_vimpc.experiments.specs import make_controller, make_spec
from tsallis_vimpc.experiments.study import Plan, Study, list_screens, perturbed
from tsallis_vimpc.systems import Quadcopter
from tsallis_vimpc.systems.choices import changed_choices

SETTINGS = load_settings("paper")


def test_every_reading_is_a_valid_choice_and_changes_each_cell_that_it_names(tmp_path):
    plan = Plan(SETTINGS, tmp_path)
    for reading in READINGS["readings"]:
        assert load_settings("paper", choice=reading["choice"]).choice == reading["choice"], reading["name"]
        for cell in reading["cells"]:
            found, ours = (plan.screen(each, *cell) for each in (reading, reading | {"choice": {}}))
            assert [c.seeds for c in found] == [ours[0].seeds] * 3
            assert [replace(c.spec, changes={}) for c in found] != [c.spec for c in ours], reading["name"]


def test_a_screen_does_not_shorten_the_cell_that_it_shares(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr("tsallis_vimpc.experiments.study.run_trials", lambda cells, *_: asked.append(cells))
    Study(replace(SETTINGS, workers=1), tmp_path).fill(["published", "readings"], ["planar"])
    assert len(asked[0][make_spec("planar", "stein", "cem", SETTINGS)]) == 100
    assert ({"topic": "stein", "name": "Ours", "choice": {}}, "planar", "stein") in list_screens()


@pytest.mark.parametrize(
    ("choice", "expected"),
    [({}, (40 * 25 + 10 * 4 + 2 * 9) / 400), ({"norms": "plain", "averaged_over": 1}, 40 * 5 + 10 * 2 + 2 * 3)],
)
def test_the_quadcopters_cost_by_hand(choice, expected):
    with changed_choices(choice):
        system = Quadcopter()
    state = [28.0, 29.0, 5.0, 1, 0, 0, 0, 0, 2.0, 0, 0, 0, -3.0]
    assert system.rollout_costs(state, torch.zeros(1, 1, 4)).item() == pytest.approx(expected)


def test_the_printed_noise_can_be_chosen():
    printed = PAPER["systems"]["quadcopter"]["noise_std"]
    spec = make_spec("quadcopter", "gaussian", "cem", load_settings("smoke", choice={"quadcopter.noise_std": printed}))
    np.testing.assert_allclose(make_controller(spec, 0).system.noise_std, printed)
    np.testing.assert_allclose(Quadcopter().noise_std, make_spec("quadcopter", "gaussian", "cem", SETTINGS).noise_std)


def test_an_inverse_temperature_still_acts_on_scaled_costs():
    spec = make_spec("planar", "gaussian", "mppi", SETTINGS)
    assert spec.hyperparameters == {"std": 18.0, "temperature": 1 / 0.015}
    assert perturbed(spec, "temperature", 1.1).hyperparameters["temperature"] == pytest.approx(1.1 / 0.015)
    scaled = spec.with_hyperparameters({"inverse_temperature": 3})
    assert repr(make_controller(scaled, 0).weighting) == "MPPI(inverse_temperature=3.0)"
    with pytest.raises(ValueError, match="temperature"):
        spec.with_hyperparameters({"inverse_temperature": 3, "temperature": 1})


def test_the_printed_stein_step_adds_the_score_itself():
    spec = make_spec("planar", "stein", "cem", load_settings("paper", choice={"printed_step": ["planar"]}))
    mpc = make_controller(spec.with_hyperparameters({"particles": 1}), 0)
    policy = mpc.policy.bind(mpc.system, horizon=3)
    belief = policy.start(key=0)
    samples = policy.sample(belief, 1, count=1)
    particle = belief.means.clone().requires_grad_()
    torch.distributions.Normal(particle, spec.hyperparameters["std"]).log_prob(samples).sum().backward()
    moved = policy.fit(belief, samples, torch.ones(1)).means - belief.means
    torch.testing.assert_close(moved, particle.grad, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("choice", [{"raw_costs": ["plannar"]}, {"spread": "median"}, {"printed_step": ["aunt"]}])
def test_a_misspelt_reading_is_refused(choice):
    with pytest.raises(ValueError, match=next(iter(choice))):
        make_spec("planar", "stein", "mppi", load_settings("paper", choice=choice))
