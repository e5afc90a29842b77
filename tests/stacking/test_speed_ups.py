"""What a stack skips or puts off does not change its forecasts."""

import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.frozen import FrozenEstimator

import quantile_ensemble as qe
from quantile_ensemble._estimator.backlog import Backlog
from quantile_ensemble.metrics import pinball_loss
from tests.helpers import DECILES, linear_data

ASKED = []


class Biased(RegressorMixin, BaseEstimator):
    """Normal quantiles that are off by one amount in usual rows, and one in rare."""

    def __init__(self, usual=0.0, rare=0.0):
        self.usual, self.rare = usual, rare

    def fit(self, X, y):
        self.quantiles_ = DECILES
        return self

    def predict_quantiles(self, X, quantiles=DECILES):
        ASKED.append(self.usual)
        return (X[:, 0] + np.where(X[:, 1], self.rare, self.usual))[:, None] + norm.ppf(
            quantiles
        )


def table(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(size=n_rows), rng.random(n_rows) < 0.1]
    return X, X[:, 0] + rng.normal(size=n_rows)


def stack_of(biases, n_rows=3000, **params):
    X, y = table(n_rows)
    members = [
        (f"m{i}", FrozenEstimator(Biased(*bias).fit(X, y)))
        for i, bias in enumerate(biases)
    ]
    stack = qe.StackingQuantileRegressor(members, quantiles=DECILES, random_state=0)
    return stack.set_params(**params).fit(X, y)


def asked_by(method, X):
    ASKED.clear()
    method(X)
    return set(ASKED)


WITH_A_USELESS_ONE = [(0.3, 0.3), (-0.3, -0.3), (0.4, 0.4), (9, 9)]


def test_a_prediction_skips_a_member_without_weight():
    stack, (X, _) = stack_of(WITH_A_USELESS_ONE), table(1000, seed=1)
    assert stack.selected_ == "aggregator"
    assert asked_by(stack.predict_quantiles, X) == {0.3, -0.3, 0.4}
    assert asked_by(stack.transform, X) == {0.3, -0.3, 0.4, 9}
    with_all = stack.aggregator_.predict_quantiles(stack.transform(X))
    assert_allclose(stack.predict_quantiles(X), with_all, atol=0.03)


@pytest.mark.parametrize("params", [{"self_check": False}, {"n_rows": 400}])
def test_nothing_is_skipped_unchecked(params):
    stack = stack_of(WITH_A_USELESS_ONE, **params)
    assert 9 in asked_by(stack.predict_quantiles, table(5)[0])


def test_a_poor_member_that_alone_knows_some_rows_is_kept():
    stack = stack_of([(0.1, 5), (-0.1, 5), (0, 5), (1.5, 0)])
    assert max(stack.oof_scores_, key=stack.oof_scores_.get) == "m3"
    X, y = table(4000, seed=1)
    X, y = X[X[:, 1] == 1], y[X[:, 1] == 1]
    assert 1.5 in asked_by(stack.predict_quantiles, X)
    best = pinball_loss(y, X[:, :1] + norm.ppf(DECILES), DECILES)
    assert pinball_loss(y, stack.predict_quantiles(X), DECILES) < 1.1 * best


def test_forests_that_grow_beside_the_aggregator_are_the_same():
    X, y = linear_data()
    members = [
        ("trees", qe.ExtraTreesQuantileRegressor(n_estimators=5)),
        ("forest", qe.RandomForestQuantileRegressor(n_estimators=5)),
    ]
    one, two = (
        qe.StackingQuantileRegressor(
            members, qe.AverageAggregator(), n_jobs=n_jobs, random_state=0
        ).fit(X, y)
        for n_jobs in (1, 2)
    )
    assert_array_equal(one.transform(X), two.transform(X))


def test_a_backlog_is_worked_off_beside_its_caller():
    backlog, meeting = Backlog(1), threading.Barrier(2, timeout=60)
    backlog.add(meeting.wait)
    with backlog.worked_off():
        meeting.wait()
    assert not meeting.broken


def test_an_error_in_a_backlog_reaches_its_caller():
    backlog = Backlog(1)
    backlog.add(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError), backlog.worked_off():
        pass


def test_a_backlog_in_another_process_puts_nothing_off():
    done = []
    pickle.loads(pickle.dumps(Backlog(1))).add(lambda: done.append(True))
    assert done
