"""The tracker's quantiles, scored as they were issued, before their outcomes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import gamma, norm
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import BayesianRidge, Ridge

import quantile_ensemble as qe
from quantile_ensemble.metrics import pinball_loss
from tests.helpers import is_finite_and_ordered, linear_data

pytestmark = pytest.mark.slow

LEVELS = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
PERCENTS = np.arange(1, 100) / 100


def stream(change, seed=0, delay=0, unit=1.0):
    """Return the outcomes, the tracked quantiles and the model's own."""
    X, y = linear_data(2500, seed)
    y = unit * (y + 5)
    tracker = qe.QuantileTracker(BayesianRidge(), quantiles=LEVELS).fit(
        X[:500], y[:500]
    )
    X, y, issued = X[500:], change(y[500:], np.arange(2000)), np.empty((2000, 9))
    for start in range(0, 2000, 10):
        issued[start : start + 10] = tracker.predict_quantiles(X[start : start + 10])
        if start >= delay:
            known = slice(start - delay, start - delay + 10)
            tracker.partial_fit(
                X[known], y[known], issued=issued[known] if delay else None
            )
    return y, issued, tracker.estimator_.predict_quantiles(X)


@pytest.mark.parametrize("delay", [0, 50])
@pytest.mark.parametrize("slope", [0.003, -0.03])
def test_a_break_and_a_trend_are_caught_up_with(slope, delay):
    y, q, plain = stream(
        lambda y, t: np.where(t < 300, y, 3 * y + slope * (t - 300)), delay=delay
    )
    assert is_finite_and_ordered(q)
    errors = [
        np.abs((y[800:, None] <= own[800:]).mean(axis=0) - LEVELS) for own in (q, plain)
    ]
    assert errors[0].max() < 0.04
    assert errors[1].max() > 0.5


@pytest.mark.parametrize("seed", [0, 1])
def test_steady_data_costs_little(seed):
    y, q, plain = stream(lambda y, t: y, seed)
    assert pinball_loss(y, q, LEVELS) < 1.01 * pinball_loss(y, plain, LEVELS)


def test_units_do_not_matter_and_an_outlier_hardly_does():
    _, q, _ = stream(lambda y, t: 2 * y)
    assert_allclose(stream(lambda y, t: 2 * y, unit=1e4)[1] / 1e4, q, atol=0.05)
    spoiled = stream(lambda y, t: np.where(t == 900, 1e12, 2 * y))[1]
    assert np.abs(spoiled - q).mean() < 0.2


def test_a_stream_goes_on_identically_from_a_pickle_that_does_not_grow():
    X, y = linear_data(600)
    whole, model = (
        qe.QuantileTracker(BayesianRidge(), random_state=0).fit(X[:100], y[:100])
        for _ in range(2)
    )
    sizes = []
    for rows in np.split(np.arange(100, 600), 10):
        model = pickle.loads(pickle.dumps(model.partial_fit(X[rows], 3 * y[rows])))
        sizes.append(len(pickle.dumps(model)))
    assert_allclose(model.offsets_, whole.partial_fit(X[100:], 3 * y[100:]).offsets_)
    assert_array_equal(model.estimator_.predict(X), whole.estimator_.predict(X))
    assert sizes[-1] < 1.01 * sizes[0]


class Given(RegressorMixin, BaseEstimator):
    """Forecasts the quantiles that each row holds."""

    def __init__(self, levels=LEVELS):
        self.levels = levels

    def fit(self, X, y, sample_weight=None):
        self.quantiles_ = np.asarray(self.levels)
        return self

    def predict_quantiles(self, X, quantiles=None):
        return X


def track(q, y, levels=LEVELS):
    """Fit on 400 rows, and return what was issued for the others."""
    tracker = qe.QuantileTracker(
        Given(levels), quantiles=levels, merge_duplicates=False
    )
    tracker.fit(q[:400], y[:400])
    issued = []
    for rows in np.arange(400, len(y)).reshape(-1, 20):
        issued.append(tracker.predict_quantiles(q[rows]))
        tracker.partial_fit(q[rows], y[rows])
    return np.vstack(issued)


def miscoverage(y, q, levels=LEVELS):
    """How far any level is from the shares below and at its quantile."""
    below, through = (
        (side(y[:, None], q)).mean(0) for side in (np.less, np.less_equal)
    )
    return max((below - levels).max(), (levels - through).max())


def sales(levels, no_sale):
    return gamma.ppf(np.maximum(levels - no_sale, 0) / (1 - no_sale), 4)


@pytest.mark.parametrize("levels", [[0.5, 0.9, 0.99], [0.99], PERCENTS])
def test_rare_sales_that_grow_are_followed_within_their_range(levels):
    levels, y = np.array(levels), sales(np.random.default_rng(0).random(2400), 0.95)
    y[400:] *= 5
    q = track(np.tile(sales(levels, 0.95), (2400, 1)), y, levels)
    assert q.min() >= 0
    assert q.max() < 2 * y.max()
    assert miscoverage(y[1400:], q[1000:], levels) < 0.015


@pytest.mark.parametrize(
    ("before", "after", "sign"),
    [(0.6, 0.6, 1), (0.6, 0.3, -1), (0.6, 0.9, 1), (0, 0.5, 1)],
)
def test_the_probability_of_a_zero_is_kept_and_followed(before, after, sign):
    no_sale = np.where(np.arange(1600) < 400, before, after)
    y = sign * sales(np.random.default_rng(0).random(1600), no_sale)
    model = np.sort(sign * sales(PERCENTS, before))
    q = track(np.tile(model, (1600, 1)), y, PERCENTS)
    assert abs(np.mean(q[600:] == 0) - after) < 0.06


@pytest.mark.parametrize("no_sale", [0.6, 0.95])
def test_without_drift_the_mean_and_the_probability_of_a_zero_stay_put(no_sale):
    y = sales(np.random.default_rng(1).random(1600), no_sale)
    q = track(np.tile(sales(PERCENTS, no_sale), (1600, 1)), y, PERCENTS)
    means = q.mean(axis=1) / sales(PERCENTS, no_sale).mean()
    assert 0.75 < means.min() <= means.max() < 1.33
    assert np.abs((q == 0).mean(axis=1) - no_sale).max() < 0.05


@pytest.mark.parametrize(("factor", "step"), [(1, 0), (1.5, 0), (1, 5)])
def test_each_series_of_a_panel_moves_on_its_own_scale(factor, step):
    size, noise = np.tile([1, 10, 100, 1e4], 400), norm.rvs(size=1600, random_state=0)
    y, model = size * np.exp(noise / 5), np.outer(size, np.exp(norm.ppf(LEVELS) / 5))
    y[400:] = factor * y[400:] + step
    q, truth, y = track(model, y)[600:], factor * model[1000:] + step, y[1000:]
    for series in range(4):
        tracked, best = (
            pinball_loss(y[series::4], each[series::4], LEVELS) for each in (q, truth)
        )
        assert tracked < 1.15 * best


@pytest.mark.parametrize("step", [10, 1000])
def test_a_step_of_all_rows_alike_is_not_scaled_by_their_widths(step):
    spread, noise = np.random.default_rng(0).normal(size=(2, 1600))
    y, model = (
        np.exp(spread / 2) * noise,
        np.outer(np.exp(spread / 2), norm.ppf(LEVELS)),
    )
    y[400:] += step
    tracked = pinball_loss(y[1200:], track(model, y)[800:], LEVELS)
    assert tracked < 1.1 * pinball_loss(y[1200:], model[1200:] + step, LEVELS)


def test_outcomes_chosen_against_the_tracker_are_covered_in_the_long_run():
    model, rng = norm.ppf(LEVELS)[None], np.random.default_rng(0)
    tracker = qe.QuantileTracker(Given(), quantiles=LEVELS, merge_duplicates=False)
    tracker.fit(model.repeat(50, axis=0), rng.normal(size=50))
    y, q = np.empty(900), np.empty((900, 9))
    for t in range(900):
        q[t] = tracker.predict_quantiles(model)
        # Escape upward for as long as the range allows, and then downward.
        y[t] = np.clip(q[t, -1] + 1 if t // 150 % 2 else q[t, 0] - 1, -9, 9)
        tracker.partial_fit(model, y[[t]])
    assert np.abs(q).max() < 50
    assert miscoverage(y, q) < 0.05


@pytest.mark.parametrize("unit", [1, 1e6])
def test_weights_mean_the_same_in_every_call(unit):
    X, y = linear_data(400)
    is_faulty = (np.arange(400) > 100) & (np.arange(400) % 100 < 70)
    y, weight = y + 20 * is_faulty + 1, unit * np.where(is_faulty, 1e-9, 1 + (y > 0))
    stepwise, clean = (
        qe.QuantileTracker(Ridge(alpha=0), quantiles=LEVELS, random_state=0).fit(
            X[:100], y[:100] - 1, weight[:100] / divisor
        )
        for divisor in (1, unit)
    )
    for i in range(100, 400):
        stepwise.partial_fit(X[[i]], y[[i]], weight[[i]])
    rows = np.flatnonzero(~is_faulty)[100:]
    for part in (rows[:-1], rows[-1:]):
        clean.partial_fit(X[part], y[part], weight[part] / unit)
    assert_allclose(stepwise.offsets_, clean.offsets_, atol=1e-4)
    assert clean.offsets_[4] > 0.5


def test_the_median_is_that_of_the_weighted_outcomes():
    y, X = np.random.default_rng(0).random(1500), np.full((1500, 1), 0.5)
    tracker = qe.QuantileTracker(Given([0.5]), quantiles=[0.5], learning_rate=0.02)
    tracker.fit(X[:100], y[:100], y[:100])
    medians = [
        tracker.partial_fit(X[rows], y[rows], y[rows]).offsets_[0] + 0.5
        for rows in 100 + np.arange(1400).reshape(-1, 2)
    ]
    assert abs(np.mean(medians[200:]) - np.sqrt(0.5)) < 0.03  # The density is 2y.


def test_a_batch_without_weight_is_checked_and_skipped():
    X, y = linear_data(100)
    tracker = qe.QuantileTracker(BayesianRidge()).fit(X, y).partial_fit(X, y + 3)
    before = tracker.predict_quantiles(X)
    tracker.partial_fit(X[:2], [50, 60], sample_weight=[0, 0])
    assert_array_equal(tracker.predict_quantiles(X), before)
    with pytest.raises(ValueError, match="NaN"):
        tracker.partial_fit(X[:1], [np.nan], sample_weight=[0])
    with pytest.raises(ValueError, match="one value for each"):
        tracker.partial_fit(X[:1], [1], sample_weight=[0, 0])


def test_the_allowance_for_a_delay_ends_with_the_delay():
    X, y = linear_data(1300)
    tracker = qe.QuantileTracker(BayesianRidge(), quantiles=LEVELS).fit(
        X[:300], y[:300]
    )
    issued = tracker.predict_quantiles(X[300:500])
    tracker.partial_fit(X[300:500], y[300:500] + 5, issued=issued)
    assert abs(tracker.partial_fit(X[500:], y[500:] + 5).offsets_[4] - 5) < 0.5
