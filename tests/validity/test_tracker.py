"""The tracker's quantiles, scored as they were issued, before their outcomes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import BayesianRidge

import quantile_ensemble as qe
from quantile_ensemble.metrics import pinball_loss
from tests.helpers import is_finite_and_ordered, linear_data

LEVELS = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])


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
    assert pinball_loss(y, q, LEVELS) < 1.02 * pinball_loss(y, plain, LEVELS)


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
    size = len(pickle.dumps(model))
    for rows in np.split(np.arange(100, 600), 10):
        model = pickle.loads(pickle.dumps(model.partial_fit(X[rows], 3 * y[rows])))
    assert_allclose(model.offsets_, whole.partial_fit(X[100:], 3 * y[100:]).offsets_)
    assert_array_equal(model.estimator_.predict(X), whole.estimator_.predict(X))
    assert len(pickle.dumps(model)) < 1.05 * size
