"""time= on the stack and SplitCQR: which rows each part sees, and what users get."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

import quantile_ensemble as qe
from quantile_ensemble.forecasting._clock import Clock
from quantile_ensemble.inspection import leaderboard
from tests.helpers import LEVELS, NormalModel, Spy, small_stack

rng = np.random.default_rng(0)
DAY = np.repeat(np.delete(np.arange(130), np.s_[40:50]), 2)
X = pd.DataFrame(
    {
        "date": pd.Timestamp("2024") + pd.to_timedelta(DAY, "D"),
        "shop": ["a", "b"] * 120,
        "x": rng.uniform(-1, 1, 240),
    }
)
y = (0.2 * DAY + 3 * X["x"] + 5 * (X["shop"] == "a") + rng.normal(size=240)).to_numpy()
PAST, LATER = slice(200), slice(200, None)
SPY = [("spy", Spy()), ("spy_relative", "drop")]


def timed_stack(**params):
    defaults = {"time": "date", "quantiles": LEVELS, "random_state": 0}
    return small_stack(**defaults | params)


@pytest.fixture(scope="module")
def stack():
    return timed_stack().fit(X[PAST], y[PAST])


@pytest.mark.parametrize("n_folds", [2, 5])
def test_members_forecast_only_later_times_and_the_last_sees_all_rows(n_folds):
    order = np.random.default_rng(1).permutation(len(y))
    Spy.fits.clear()
    qe.StackingQuantileRegressor(SPY, qe.AverageAggregator(), time=0, cv=n_folds).fit(
        np.c_[DAY, np.arange(len(y))][order], y[order]
    )
    final, *folds = sorted(Spy.fits, key=lambda spy: -len(spy.seen_))
    assert (len(final.seen_), len(folds)) == (len(y), n_folds)
    for spy in folds:
        assert DAY[list(spy.seen_)].max() < DAY[list(spy.predicted_)].min()


def test_no_forward_fit_depends_on_later_outcomes():
    def earliest_line(target):
        Spy.fits.clear()
        qe.StackingQuantileRegressor(SPY, qe.AverageAggregator(), time=0).fit(
            np.c_[DAY, X["x"], np.arange(len(y))], target
        )
        return min(Spy.fits, key=lambda spy: len(spy.seen_)).line_.coef_

    assert_array_equal(earliest_line(y), earliest_line(np.where(DAY > 75, -y, y)))


def test_the_order_of_the_rows_and_the_container_make_no_difference(stack):
    order = np.random.default_rng(1).permutation(200)
    twin = timed_stack().fit(pl.from_pandas(X.iloc[order]), y[order])
    q = stack.predict_quantiles(X[LATER])
    assert_allclose(twin.predict_quantiles(pl.from_pandas(X[LATER])), q, rtol=1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(stack)).predict_quantiles(X[LATER]), q)
    assert_allclose(stack.predict_quantiles(X[-1:]), q[-1:])


def test_it_is_tuned_in_a_pipeline_with_time_series_split():
    search = GridSearchCV(
        make_pipeline(timed_stack()),
        {"stackingquantileregressor__time": [None, "date"]},
        cv=TimeSeriesSplit(2, test_size=40),
    )
    with pytest.warns(qe.ShiftWarning, match=r"time=\.\.\."):
        search.fit(X, y)
    assert search.best_estimator_[-1].time == "date"
    assert search.best_score_ > 0.5


def test_the_leaderboard_scores_each_member_in_its_view(stack):
    board = leaderboard(stack, X[LATER], y[LATER])["pinball"]
    assert set(board.index) == set(leaderboard(stack).index)
    assert board["line"] < 0.4
    assert board["line_relative"] < 0.8
    assert board["seasonal_naive"] > 2 * board["stack"]


def test_a_member_that_takes_logarithms_gets_a_positive_target():
    falling = 1 + np.abs(26 - 0.2 * DAY + 12 * X["x"] * (DAY < 60))
    member = TransformedTargetRegressor(Ridge(), func=np.log, inverse_func=np.exp)
    stack = timed_stack(estimators=[("log", member)]).fit(X, falling)
    assert np.isfinite(stack.predict(X[-1:]))


def test_a_frozen_member_gets_no_second_trend():
    table = np.c_[DAY, X["x"]]
    frozen = NormalModel().fit(table[:60], y[:60])
    stack = timed_stack(estimators=[("old", FrozenEstimator(frozen))], time=0)
    stack.fit(table[PAST], y[PAST])
    expected = frozen.predict_quantiles(table[LATER])
    assert_allclose(stack.transform(table[LATER])[:, :3], expected)


@pytest.mark.parametrize(
    ("days", "finding"),
    [(60, "beyond the distances"), (-200, "earlier than the first")],
)
def test_far_times_raise_one_warning(stack, days, finding):
    rows = X[LATER].assign(date=X["date"][LATER] + pd.Timedelta(days=days))
    with pytest.warns(qe.ShiftWarning, match=finding) as caught:
        stack.predict(rows)
    assert len(caught) == 1


def test_another_column_that_follows_the_time_gets_advice_of_its_own():
    table = X.assign(shipped=X["date"] + pd.Timedelta(days=2), n=np.arange(len(X)))
    stack = timed_stack().fit(table[PAST], y[PAST])
    with pytest.warns(qe.ShiftWarning, match=r"'shipped'.* a difference") as caught:
        stack.predict(table[LATER].assign(n=1e6))
    assert "time=" not in str(caught[0].message)


def test_a_prediction_reads_the_clock_once(stack, monkeypatch):
    calls, read = [], Clock.read
    monkeypatch.setattr(Clock, "read", lambda *given: calls.append(1) or read(*given))
    stack.predict(X[LATER])
    assert len(calls) == 1


def test_a_missing_time_is_refused_in_a_prediction_too(stack):
    with pytest.raises(ValueError, match="'date' is the time, but it is missing"):
        stack.predict(X[LATER].assign(date=pd.NaT))


@pytest.mark.parametrize(
    ("model", "arguments", "cause"),
    [
        (timed_stack(cv=KFold(3)), {}, "conflicts with cv=KFold"),
        (timed_stack(), {"groups": X["shop"]}, "time and groups conflict"),
        (qe.SplitCQR(time="date"), {"groups": X["shop"]}, "time and groups conflict"),
        (qe.CQRCVPlus(timed_stack()), {}, "CV\\+ cannot take a model with time="),
        (qe.CQRCVPlus(make_pipeline(qe.SplitCQR(timed_stack()))), {}, "with time="),
        (qe.SplitCQR(timed_stack(), time="x"), {}, "differs from the model's"),
        (small_stack(estimators=[("a", timed_stack())]), {}, "set time on the stack"),
    ],
)
def test_a_conflict_is_refused(model, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(X, y, **arguments)


def test_split_cqr_calibrates_on_the_latest_rows():
    order = np.random.default_rng(1).permutation(len(y))
    model = qe.SplitCQR(Spy(), time=0, calibration_size=61)
    model.fit(np.c_[DAY, np.arange(len(y))][order], y[order])
    assert model.estimator_.seen_ in (set(range(178)), set(range(180)))
    assert model.n_calibration_ == len(y) - len(model.estimator_.seen_)


def test_split_cqr_reports_a_trend_that_its_model_does_not_continue():
    model = qe.SplitCQR(qe.LassoQuantileRegressor(quantiles=LEVELS), time="date")
    model.fit(X, y - 0.2 * DAY)
    with pytest.warns(UserWarning, match="errors drift with the time"):
        model.fit(X, y)


@pytest.mark.parametrize(
    "model",
    [
        qe.SplitCQR(timed_stack(time=None), time="date"),
        qe.SplitCQR(timed_stack()),
        qe.SplitCQR(make_pipeline(timed_stack())),
        qe.QuantileTracker(timed_stack()),
    ],
)
def test_a_wrapper_and_its_stack_share_the_time(model):
    model.fit(X[PAST][::-1], y[PAST][::-1])
    assert abs(np.mean(model.predict(X[LATER]) - y[LATER])) < 1
