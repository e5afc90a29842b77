"""The stack is never clearly worse than its simple rivals, nor miscalibrated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import quantile_ensemble as qe
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.recalibration import recalibrated_levels
from quantile_ensemble._maths.sampling import standard_error
from quantile_ensemble.inspection import WeightsDisplay, leaderboard
from quantile_ensemble.metrics import coverage, pinball_loss
from tests.helpers import DECILES, NormalModel, linear_data

(X, y), (new, truth) = linear_data(600), linear_data(4000, seed=1)
UNTRAINED = {"max_steps": 1, "learning_rate": 1e-9, "initial_weights": "equal"}


def stack_of(spreads, aggregator, **params):
    members = [(f"m{i}", NormalModel(spread)) for i, spread in enumerate(spreads)]
    stack = qe.StackingQuantileRegressor(members, aggregator, quantiles=DECILES)
    return stack.set_params(random_state=0, **params).fit(X, y)


@pytest.mark.parametrize("aggregator", [None, qe.GlobalAggregator()])
def test_a_nearly_exact_member_is_not_drowned(aggregator):
    def exact(X, y):
        return X[:, 0] - X[:, 1] + 1e-4 * (y - 2 * X[:, 0])

    trees = qe.ExtraTreesQuantileRegressor(n_estimators=5, min_samples_leaf=3)
    members = [("trees", trees), ("more", trees), ("line", LinearRegression())]
    stack = qe.StackingQuantileRegressor(
        members, aggregator, quantiles=DECILES, self_check=False, random_state=0
    )
    q = stack.fit(X, exact(X, y)).predict_quantiles(new)
    best = stack.named_estimators_["line"].predict_quantiles(new)
    target = exact(new, truth)
    assert pinball_loss(target, q, DECILES) < 1.05 * pinball_loss(target, best, DECILES)
    assert coverage(target, q, DECILES) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(
    ("spreads", "selected"), [([0.5, 9], "m0"), ([0.1, 0.3, 0.7, 9], "median")]
)
def test_a_clearly_better_simple_forecast_is_used(spreads, selected):
    stack = stack_of(spreads, qe.GlobalAggregator(**UNTRAINED))
    assert (stack.selected_, stack.recalibrated_) == (selected, False)
    # The true spread is 0.5.
    assert_allclose(np.diff(stack.predict_interval(new)), stats.norm.ppf(0.9))
    with pytest.warns(UserWarning, match="does not use these weights"):
        WeightsDisplay.from_estimator(stack)


@pytest.mark.parametrize("spread", [0.2, 2.0])
def test_levels_that_clearly_miss_are_recalibrated(spread):
    stack = stack_of([spread], qe.AverageAggregator(), self_check=True)
    assert stack.recalibrated_
    below = (truth[:, None] < stack.predict_quantiles(new)).mean(axis=0)
    # One standard error of 0.02 is left on purpose, and two more are chance.
    assert_allclose(below, DECILES, atol=0.06)
    assert_allclose(stack.predict_cdf(new, truth).std(), 12**-0.5, atol=0.02)


def test_a_baseline_aggregator_is_used_as_it_is():
    stack = stack_of([0.5, 9], qe.AverageAggregator())
    assert (stack.selected_, stack.recalibrated_) == ("aggregator", False)
    assert_allclose(np.diff(stack.predict_interval(new)), 9.5 * stats.norm.ppf(0.9))


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth", [stats.norm(), stats.poisson(0.7), stats.bernoulli(0.05)]
)
@pytest.mark.parametrize("group_size", [1, 20])
def test_true_quantiles_are_seldom_moved(truth, group_size):
    rng, groups = np.random.default_rng(0), np.arange(1000) // group_size
    q, n_moved = np.tile(truth.ppf(DECILES), (1000, 1)), 0
    for _ in range(100):
        y = truth.rvs(1000, random_state=rng)[groups]
        levels = recalibrated_levels(Forecasts(y, q, DECILES, None), groups)
        n_moved += not np.array_equal(levels, DECILES)
    assert n_moved <= 10


def test_standard_errors_count_groups_and_not_their_rows():
    values, ones = np.random.default_rng(0).normal(size=50), np.ones(150)
    assert_allclose(standard_error(values, ones[:50]), stats.sem(values))
    tripled = values.repeat(3), ones, np.arange(150) // 3
    assert_allclose(standard_error(*tripled), stats.sem(values))


def test_the_leaderboard_without_rows_estimates_that_of_new_rows():
    stack = stack_of([0.25, 0.5, 1.0], qe.GlobalAggregator(max_steps=20))
    estimate, tested = leaderboard(stack), leaderboard(stack, new, truth)
    tested = tested.loc[estimate.index]
    assert (abs(estimate.coverage - tested.coverage) < 3 * estimate.coverage_se).all()
    assert_allclose(estimate.coverage_se, np.sqrt(0.8 * 0.2 / len(y)), rtol=0.01)
    assert_allclose(estimate[["pinball", "length"]], tested[["pinball", "length"]], 0.1)
    assert_array_equal(estimate.pinball_se > 0, estimate.index != "stack")
    with pytest.raises(ValueError, match="both X and y"):
        leaderboard(stack, new)


@pytest.mark.parametrize("levels", [[0.9], [0.9, 0.95], [0.02, 0.05]])
def test_a_grid_on_one_side_is_recalibrated_too(levels):
    stack = stack_of([0.2], qe.AverageAggregator(), self_check=True, quantiles=levels)
    below = (truth[:, None] < stack.predict_quantiles(new)).mean(axis=0)
    assert_allclose(below, levels, atol=0.025)


def test_out_of_fold_scores_in_other_units_are_refused():
    stack = stack_of([0.5], qe.AverageAggregator())
    scaled = TransformedTargetRegressor(stack, transformer=StandardScaler()).fit(X, y)
    with pytest.raises(TypeError, match="transformed target's units"):
        leaderboard(scaled)


@pytest.mark.parametrize(
    "wrap",
    [
        qe.SplitCQR,
        lambda m: qe.StackingQuantileRegressor([("m", m)], qe.AverageAggregator()),
    ],
)
def test_merge_duplicates_reaches_a_model_in_a_pipeline(wrap):
    piped = make_pipeline(StandardScaler(), qe.LassoQuantileRegressor())
    twice = np.tile(X, (2, 1)), np.tile(y, 2)
    model = wrap(piped).set_params(merge_duplicates=False).fit(*twice)
    [fitted] = getattr(model, "estimators_", None) or [model.estimator_]
    assert model.schema_.notes == fitted[-1].schema_.notes == ()
