"""The theory functions against high-precision arithmetic, SciPy and their own optimality conditions."""

import math

import mpmath
import numpy as np
import pytest
import torch
from scipy.special import softmax
from scipy.stats import entropy

from tsallis_vimpc.theory.deformed import exp_r, log_r
from tsallis_vimpc.theory.divergence import tsallis_divergence, tsallis_entropy
from tsallis_vimpc.theory.optimal import objective, optimal_distribution
from tsallis_vimpc.theory.risk import cem_risk_aversion, mppi_risk_aversion, risk_premium, tsallis_risk_aversion
from tsallis_vimpc.theory.threshold import threshold_shape

DTYPES = [torch.float32, torch.float64]
FAIR = [0.5, 0.5]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("r", [0.2, 1 - 1e-9, 1 + 1e-12, 1.0001, 1.5, 2, 3.5])
def test_deformed_functions_match_high_precision(r, dtype):
    points = [0.125, 0.75, 1.0, 1.125]
    with mpmath.workdps(60):
        bend = mpmath.mpf(r) - 1
        logs = [float((mpmath.mpf(x) ** bend - 1) / bend) for x in points]
        exps = [float((1 + bend * (x - 0.5)) ** (1 / bend)) for x in points]
    x, tolerance = torch.tensor(points, dtype=dtype), 16 * torch.finfo(dtype).eps
    torch.testing.assert_close(log_r(x, r), x.new_tensor(logs), rtol=tolerance, atol=0)
    torch.testing.assert_close(exp_r(x - 0.5, r), x.new_tensor(exps), rtol=tolerance, atol=0)


def test_r_of_one_is_exactly_log_and_exp():
    x = torch.linspace(0.1, 5, 20)
    assert torch.equal(log_r(x, 1), x.log()) and torch.equal(exp_r(x, 1), x.exp())


def test_the_ends_of_the_domain():
    assert exp_r([-math.inf, -3.0, -0.5], 3).tolist() == [0, 0, 0]
    assert exp_r([2.0, 5.0], 0.5).tolist() == [math.inf, math.inf]
    assert exp_r([-1.0, 0.0, -5e-7], 1e6).tolist() == pytest.approx([0, 1, 1], abs=1e-6)
    assert log_r(0, 3) == -0.5 and log_r(0, 0.5) == -math.inf
    assert exp_r(math.nan, 2).isnan() and log_r(-1.0, 2).isnan()


@pytest.mark.parametrize("r", [0.5, 1, 1.5, 4])
def test_gradients_are_right_on_both_sides_of_the_cut_off(r):
    x = torch.tensor([-5.0, -0.2, 0.0, 0.7], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: exp_r(x, r), x)
    assert torch.autograd.gradcheck(lambda x: log_r(x + 6, r), x)


@pytest.mark.parametrize("function", [exp_r, log_r, lambda x, r: threshold_shape(x, 3.0, r)])
def test_any_input_type_gives_the_same_and_is_left_alone(function):
    x = torch.tensor([1.0, 2.0], dtype=torch.float64)
    expected = function(x, 1.5)
    assert x.tolist() == [1, 2]
    for same in ([1, 2], np.array([2.0, 1.0])[::-1], torch.tensor([1, 2])):
        assert torch.equal(function(same, np.float32(1.5)), expected)
    assert function(2, 1.5).item() == pytest.approx(expected[1].item())
    elsewhere = function(torch.empty(2, device="meta"), 1.5)
    assert (elsewhere.device.type, elsewhere.dtype) == ("meta", torch.float32)


@pytest.mark.parametrize("r", [0.5, 1, 2.5])
def test_entropy_and_divergence_match_their_sums(r):
    q, p = np.random.default_rng(0).dirichlet(np.ones(6), size=(2, 4))
    sums = (entropy(q, axis=1), entropy(q, p, axis=1))
    if r != 1:
        sums = (1 - (q**r).sum(1)) / (r - 1), ((q**r * p ** (1 - r)).sum(1) - 1) / (r - 1)
    np.testing.assert_allclose(tsallis_entropy(q, r), sums[0])
    np.testing.assert_allclose(tsallis_divergence(q, p, r), sums[1])


@pytest.mark.parametrize("r", [0.5, 1, 2.5])
def test_impossible_outcomes(r):
    assert tsallis_entropy([1, 0], r) == 0
    assert tsallis_divergence([0.2, 0.8, 0], [0.5, 0.5, 0], r) == tsallis_divergence([0.2, 0.8], FAIR, r)
    assert tsallis_divergence(FAIR, [1, 0], r) == pytest.approx(math.inf if r >= 1 else 2 - math.sqrt(2))


@pytest.mark.parametrize("temperature", [1e-3, 0.3, 50])
@pytest.mark.parametrize("r", [0.1, 0.7, 1, 1.0001, 2, 6, 40])
def test_no_step_towards_any_outcome_improves_on_the_optimum(r, temperature):
    rng = np.random.default_rng(1)
    costs, prior = rng.normal(size=12), rng.dirichlet(np.full(12, 5.0))
    best = optimal_distribution(costs, prior, temperature, r).distribution
    assert best.sum() == pytest.approx(1, abs=1e-12)
    lowest = objective(best, costs, prior, temperature, r)
    for step in (1e-5, 1e-2):
        nearby = torch.lerp(best, torch.eye(12, dtype=torch.float64), step)
        assert (objective(nearby, costs, prior, temperature, r) >= lowest - 1e-10).all()


@pytest.mark.parametrize("r", [0.5, 1, 3])
def test_the_effective_temperature_gives_the_closed_form(r):
    costs, prior = np.array([7.0, 5.0, 5.5, 12.0]), np.array([0.4, 0.1, 0.2, 0.3])
    best, effective = optimal_distribution(costs, prior, 0.8, r)
    closed_form = exp_r((5 - costs) / effective, r).numpy() * prior
    np.testing.assert_allclose(best, closed_form / closed_form.sum())


def test_optima_known_by_hand():
    costs, prior = np.array([3.0, 1.0, 9.0]), np.full(3, 1 / 3)
    np.testing.assert_allclose(optimal_distribution(costs, prior, 2, 1).distribution, softmax(-costs / 2))
    np.testing.assert_allclose(optimal_distribution(costs, prior, 1, 2).distribution, [1 / 3, 2 / 3, 0])
    np.testing.assert_allclose(optimal_distribution([4, 4], [0.3, 0.7], 1, 2).distribution, [0.3, 0.7])
    assert objective([1, 0], [3, 5], FAIR, 2, 2) == pytest.approx(3 / 2 + 1)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("r", [1.3, 2, 1e3, 1e6])
def test_the_shape_is_a_power_below_the_threshold_and_zero_on_it(r, dtype):
    for gamma in np.linspace(0.01, 3, 40):
        shape = threshold_shape(torch.tensor([0, gamma / 4, gamma, 2 * gamma], dtype=dtype), gamma, r)
        assert shape.tolist() == pytest.approx([1, 0.75 ** (1 / (r - 1)), 0, 0], rel=1e-5)


@pytest.mark.parametrize(
    ("shape", "coefficient"),
    [
        (lambda cost: mpmath.exp(-cost / 0.4), lambda cost: mppi_risk_aversion(cost, 0.4)),
        (lambda cost: (1 - cost / 2) ** 4, lambda cost: tsallis_risk_aversion(cost, 2, 1.25)),
        (lambda cost: (1 - cost / 2) ** 0.25, lambda cost: tsallis_risk_aversion(cost, 2, 5)),
        (lambda cost: mpmath.sigmoid(3 * (1 - cost)), lambda cost: cem_risk_aversion(cost, 1, 3)),
    ],
)
@pytest.mark.parametrize("cost", [0.3, 1.4])
def test_risk_aversion_predicts_the_premium_of_a_coin_toss(shape, coefficient, cost):
    with mpmath.workdps(40):
        stake = mpmath.mpf("1e-6")
        score = (shape(cost - stake) + shape(cost + stake)) / 2
        premium = float(cost - mpmath.findroot(lambda sure: shape(sure) - score, (cost - stake, cost + stake)))
    assert risk_premium(coefficient(cost), 1e-12).item() == pytest.approx(premium, rel=1e-6, abs=0)


def test_a_flat_shape_has_no_risk_aversion():
    assert tsallis_risk_aversion([0.5, 1.0, 2.0], 1, 3).isnan().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: exp_r(1, 0), ValueError, "r must be finite and above 0"),
        (lambda: log_r(1, math.nan), ValueError, "r must be finite"),
        (lambda: exp_r(1, math.inf), ValueError, "r must be finite"),
        (lambda: exp_r(1, "2"), TypeError, "r must be a number"),
        (lambda: exp_r(1j, 2), TypeError, "real numbers"),
        (lambda: tsallis_entropy([0.5, 0.6], 2), ValueError, "q must sum to 1"),
        (lambda: tsallis_entropy([1.5, -0.5], 2), ValueError, "negative"),
        (lambda: tsallis_divergence(FAIR, [1.0], 2), ValueError, "2 outcomes"),
        (lambda: objective(FAIR, [1.0], FAIR, 1, 2), ValueError, "each of 2 outcomes"),
        (lambda: optimal_distribution([1, 2, 3], FAIR, 1, 2), ValueError, "one length"),
        (lambda: optimal_distribution([1, math.inf], FAIR, 1, 2), ValueError, "finite"),
        (lambda: optimal_distribution([1, 2], [1, 0], 1, 2), ValueError, "above 0"),
        (lambda: optimal_distribution([1, 2], FAIR, -1, 2), ValueError, "temperature"),
        (lambda: threshold_shape(0.1, 1, 1), ValueError, "r must be above 1"),
        (lambda: threshold_shape(0.1, 0, 2), ValueError, "gamma"),
        (lambda: cem_risk_aversion(0.1, 1, -2), ValueError, "steepness"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
