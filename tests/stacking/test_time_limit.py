"""time_limit=, on a clock that only the tests move."""

import pickle
from itertools import count

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import quantile_ensemble as qe
from quantile_ensemble._estimator import deadline
from quantile_ensemble.stacking import _budget
from tests.helpers import (
    BASE_MODELS,
    LEVELS,
    NormalModel,
    Spy,
    SpyAggregator,
    data_with_ids,
    fresh,
    is_finite_and_ordered,
    linear_data,
)

X, y = linear_data(20_000)
OWN_MEMBERS = [m for m in BASE_MODELS if not isinstance(m, qe.QuantileAdapter)]


class Slow(Spy):
    """A fit on 1,000 rows takes ``seconds``, which grow like a power of the rows."""

    clock = 0.0

    def __init__(self, seconds=1.0, power=1, spread=0.5, quantiles=None):
        super().__init__(spread, quantiles)
        self.seconds, self.power = seconds, power

    def fit(self, X, y, sample_weight=None, groups=None):
        Slow.clock += self.seconds * (len(y) / 1000) ** self.power
        return super().fit(X, y, sample_weight, groups)


@pytest.fixture
def clock(monkeypatch, spied):
    """Only the fits of a Slow take any time."""
    Slow.clock = 1.0
    monkeypatch.setattr(deadline, "now", lambda: Slow.clock)
    return lambda: Slow.clock - 1


@pytest.fixture
def ticking(monkeypatch):
    """Each look at the clock takes a hundredth of a second."""
    ticks = count(1)
    monkeypatch.setattr(deadline, "now", lambda: next(ticks) / 100)


def stack_of(*members, **params):
    named = [(f"m{i}", member) for i, member in enumerate(members)]
    defaults = {"aggregator": qe.AverageAggregator(), "cv": 2, "random_state": 0}
    return qe.StackingQuantileRegressor(named, quantiles=LEVELS, **defaults | params)


@pytest.mark.parametrize("power", [0.5, 1, 2, 3])
@pytest.mark.parametrize("limit", [30, 200])
def test_the_limit_is_kept_and_the_time_is_used(clock, limit, power):
    members = [Slow(0.3, power, spread=2), Slow(1, power), Slow(2, power, spread=1)]
    stack = stack_of(*members, time_limit=limit).fit(X, y)
    assert clock() <= 1.2 * limit
    assert clock() > 0.4 * limit or not stack.shortened_
    assert is_finite_and_ordered(stack.predict_quantiles(X[:5]))


def test_the_record_says_what_was_done(clock):
    X, y = data_with_ids(20_000)
    members = (
        Slow(0.001, spread=1),
        Slow(0.5),
        Slow(13, spread=2),
        Slow(0.001, spread=1),
    )
    stack = stack_of(*members, time_limit=50).fit(X, y)
    n_rows = len(stack.named_estimators_["m1"].seen_)
    assert 1000 < n_rows < 20_000 == len(stack.named_estimators_["m0"].seen_)
    drawn, rest = stack.shortened_["m1"].split(maxsplit=1)
    assert rest == "of 20,000 rows"
    assert 0 <= n_rows - int(drawn.replace(",", "")) <= 10  # Five for each fold.
    assert "m0" not in stack.shortened_
    assert stack.shortened_["aggregator"] == stack.shortened_["m1"]
    left_out = {name for name, note in stack.shortened_.items() if note == "left out"}
    assert "m2" in left_out
    assert set(stack.named_estimators_) == {"m0", "m1", "m2", "m3"} - left_out


def test_many_quick_members_all_get_their_turn(clock):
    stack = stack_of(*[Slow(0.01)] * 12, time_limit=5).fit(X[:2500], y[:2500])
    assert stack.shortened_ == {}


def test_a_limit_that_is_not_reached_changes_nothing(monkeypatch):
    monkeypatch.setattr(_budget, "FIRST_ROWS", 50)
    aggregator = qe.GlobalAggregator(max_steps=20, n_copies=1)
    members = [
        fresh(m, n_copies="auto") if "n_copies" in vars(m) else m for m in OWN_MEMBERS
    ]
    free, limited = (
        stack_of(*members, aggregator=aggregator, time_limit=limit).fit(
            X[:200], y[:200]
        )
        for limit in (None, 1e6)
    )
    assert free.shortened_ == limited.shortened_ == {}
    assert_array_equal(
        free.predict_quantiles(X[-9:]), limited.predict_quantiles(X[-9:])
    )


def test_an_impossible_limit_gives_the_cheapest_model_and_a_warning(ticking):
    stack = qe.StackingQuantileRegressor(time_limit=0.001, random_state=0)
    with pytest.warns(UserWarning, match=r"time_limit=0.001 is too short.*'lasso'"):
        stack.fit(X[:15_000], y[:15_000])
    assert list(stack.named_estimators_) == ["lasso"]
    assert stack.shortened_["lasso"] == "1,000 of 15,000 rows"
    assert stack.shortened_["dqr"] == "left out"
    q = stack.predict_quantiles(X[15_000:])
    assert qe.metrics.coverage(y[15_000:], q) == pytest.approx(0.8, abs=0.04)


def test_a_member_that_cannot_be_stopped_is_warned_of(clock):
    with pytest.warns(UserWarning, match=r"The fit took 30\.0 seconds"):
        stack_of(Slow(10, power=0), time_limit=20).fit(X, y)


def test_a_net_runs_its_whole_schedule_in_fewer_steps(ticking):
    net = qe.DeepQuantileRegressor(max_steps=5000, n_bins=1)
    stack = stack_of(net, time_limit=3).fit(X[:500], y[:500])
    history = stack.estimators_[0].history_
    assert 50 < sum(history[:, "train_batch_count"]) < 300
    assert history[-1, "event_lr"] < 0.05 * net.learning_rate
    assert stack.shortened_ == {"m0": "fewer steps or trees"}
    assert stack.score(X[-1000:], y[-1000:]) > 0.7


@pytest.mark.parametrize(
    ("member", "length"),
    [
        (
            qe.LGBMQuantileRegressor(learning_rate=0.01),
            lambda m: m._mean_boosters_[0].num_trees(),
        ),
        (qe.ExtraTreesQuantileRegressor(min_samples_leaf=5), lambda m: len(m.forest_)),
    ],
)
def test_trees_are_fewer(ticking, member, length):
    stack = stack_of(member, time_limit=0.6).fit(X[:300], y[:300])
    assert 4 < length(stack.estimators_[0]) < 70
    assert stack.shortened_ == {"m0": "fewer steps or trees"}


@pytest.mark.parametrize("split", ["rows", "groups", "a small test set"])
def test_forecasts_of_a_sample_are_still_out_of_fold(clock, spied, split):
    X, y = data_with_ids(8000)
    groups = np.arange(8000) // 40 if split == "groups" else None
    cv = (
        PredefinedSplit(np.where(np.arange(8000) < 7990, -1, 0))
        if "small" in split
        else 2
    )
    stack = stack_of(
        Slow(0.4), Slow(0.7), aggregator=SpyAggregator(), cv=cv, time_limit=9
    )
    stack.fit(X, y, groups=groups)
    assert "of 8,000 rows" in stack.shortened_["m0"] or split == "a small test set"
    size = 1 if groups is None else 40
    assert any(fit.predicted_ for fit in spied)
    for fit in spied:
        assert not {i // size for i in fit.seen_} & {i // size for i in fit.predicted_}
    # Each member's median lies beside its own row's target.
    seen = stack.aggregator_
    for median in seen.X_[:, 1 : 3 * len(stack.estimators_) : 3].T:
        assert np.abs(median - seen.y_).mean() < 0.7


def test_a_forecaster_keeps_its_trend_on_a_sample(clock):
    table = pd.DataFrame({"x": X[:6000, 0], "step": np.arange(6000) / 7})
    target = y[:6000] + table["step"] / 10
    stack = stack_of(Slow(), time="step", time_limit=15)
    stack.estimators.append(("m0_relative", "drop"))
    stack.fit(table[:5500], target[:5500])
    assert "of 5,500 rows" in stack.shortened_["m0"]
    assert np.abs(stack.predict(table[5500:]) - target[5500:]).mean() < 0.5


def test_it_works_in_a_search_in_cv_plus_and_from_a_cache(clock, tmp_path):
    X, y = linear_data(4000)
    stack = stack_of(Slow(), time_limit=6, memory=tmp_path)
    first = stack.fit(X, y).predict(X[:3]), stack.shortened_, clock()
    again = pickle.loads(pickle.dumps(stack.fit(X, y)))
    assert_array_equal(again.predict(X[:3]), first[0])
    assert (again.shortened_, clock()) == first[1:]

    pipeline = make_pipeline(StandardScaler(), stack.set_params(memory=None))
    grid = {"stackingquantileregressor__time_limit": [6, None]}
    assert GridSearchCV(pipeline, grid, cv=2).fit(X, y).best_score_ > 0.7
    conformal = qe.CQRCVPlus(stack, cv=3).fit(X, y)
    assert all(each.shortened_ for each in conformal.estimators_)


@pytest.mark.parametrize("limit", [0, -1, np.nan, np.inf, "10", True])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(ValueError, match=r"time_limit .* must be a positive number"):
        stack_of(NormalModel(), time_limit=limit).fit(X, y)


@pytest.mark.parametrize("member", OWN_MEMBERS[3:])
def test_a_sample_of_forecasts_is_that_of_all_rows(member):
    def forecasts(max_oof_rows):
        stack = stack_of(member, aggregator=SpyAggregator(), max_oof_rows=max_oof_rows)
        seen = stack.fit(X[:300], y[:300]).aggregator_
        return pd.DataFrame(seen.X_[:, :3], seen.y_)

    few = forecasts(40)
    assert_allclose(few, forecasts(None).loc[few.index])


@pytest.mark.parametrize("settings", [{"time_limit": 2}, {"max_oof_rows": 300}])
def test_a_sample_keeps_the_few_rows_that_hold_most_of_the_weight(clock, settings):
    weight = np.where(np.arange(len(y)) % 2000 == 1999, 8000, 1)  # Four fifths of it.
    target = np.where(weight > 1, 0, 10 + y)
    stack = stack_of(Slow(0.5), aggregator=SpyAggregator(), **settings)
    seen = stack.fit(X, target, sample_weight=weight).aggregator_
    assert len(seen.y_) <= 1000
    assert np.average(seen.y_ == 0, weights=seen.weight_) == pytest.approx(
        0.8, abs=0.03
    )
    given = np.sort(stack.estimators_[0].weight_)
    assert given[-10:].sum() / given.sum() == pytest.approx(0.8, abs=0.03)


def test_a_sample_keeps_the_rows_of_rare_categories_and_flags(clock):
    rows = np.arange(len(y))
    table = pd.DataFrame({"flag": rows % 500 == 7, "code": rows % 400 == 9, "id": rows})
    stack = stack_of(Slow(), time_limit=4).fit(table * 1.0, y)
    seen = stack.estimators_[0].seen_
    assert len(seen) <= 1500
    assert set(rows[table["flag"] | table["code"]]) <= seen


def test_a_member_that_fails_on_a_sample_gets_more_rows(clock):
    stack = stack_of(KNeighborsRegressor(500), time_limit=10).fit(X[:1500], y[:1500])
    assert stack.shortened_ == {}
    with pytest.raises(ValueError, match="n_neighbors"):
        stack_of(KNeighborsRegressor(3000), time_limit=10).fit(X[:1500], y[:1500])


def test_an_aggregator_that_needs_more_members_is_replaced(clock):
    aggregator = qe.FQRAAggregator(n_factors=2)
    stack = stack_of(Slow(), Slow(), aggregator=aggregator, time_limit=2)
    with pytest.warns(UserWarning, match="too short"):
        stack.fit(X, y)
    assert stack.shortened_["aggregator"] == "replaced by the average"
    assert stack.score(X[:500], y[:500]) > 0.7


@pytest.mark.parametrize("limit", [12, None])
def test_a_shortened_fit_is_not_served_to_one_with_more_time(clock, tmp_path, limit):
    def rows_seen(**params):
        stack = stack_of(Slow(), **params).fit(*data_with_ids(8000))
        return len(stack.estimators_[0].seen_)

    few = rows_seen(time_limit=4, memory=tmp_path)
    assert few < rows_seen(time_limit=limit, memory=tmp_path)
