import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    PredefinedSplit,
    RepeatedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_predict,
)

import quantile_ensemble as qe
from quantile_ensemble.metrics import pinball_loss
from tests.helpers import (
    LEVELS,
    NormalModel,
    Spy,
    SpyAggregator,
    data_with_ids,
    is_finite_and_ordered,
    small_stack,
)

X, y = data_with_ids()


def spy_stack(**params):
    return qe.StackingQuantileRegressor(
        [("spy", Spy())], SpyAggregator(), quantiles=LEVELS, **params
    )


def test_the_default_stack_matches_its_best_member():
    X, y = load_diabetes(return_X_y=True)
    stack = qe.StackingQuantileRegressor(random_state=0).fit(X[:342], y[:342])
    assert is_finite_and_ordered(stack.predict_quantiles(X[342:]))
    scores = [member.score(X[342:], y[342:]) for member in stack.estimators_]
    assert len(scores) == 8
    assert stack.score(X[342:], y[342:]) > max(scores) - 0.03


def test_the_aggregator_learns_from_out_of_fold_forecasts():
    stack = spy_stack(cv=KFold(3)).fit(X, y)
    medians = cross_val_predict(LinearRegression(), X, y, cv=KFold(3))
    assert_allclose(stack.aggregator_.X_[:, 1], medians)
    assert_allclose(
        stack.oof_scores_["spy"], pinball_loss(y, stack.aggregator_.X_[:, :3], LEVELS)
    )
    refit = NormalModel().fit(X, y).predict_quantiles(X)
    assert_allclose(stack.named_estimators_.spy.predict_quantiles(X), refit)
    assert_allclose(stack.transform(X)[:, :3], refit)
    assert_allclose(stack.transform(X)[:, 3:], stack.aggregator_.X_[:, 3:])


@pytest.mark.parametrize(
    "cv",
    [
        4,
        TimeSeriesSplit(3),
        ShuffleSplit(3),
        RepeatedKFold(n_splits=2, n_repeats=2),
        PredefinedSplit(np.arange(60) % 3 - 1),
    ],
)
def test_any_splitter(cv, spied):
    stack = spy_stack(cv=cv).fit(X, y, sample_weight=np.arange(60))
    predicted = sorted(set().union(*(fit.predicted_ for fit in spied)))
    assert_array_equal(stack.aggregator_.y_, y[predicted])
    assert_array_equal(stack.aggregator_.weight_, predicted)
    assert np.abs(stack.aggregator_.X_[:, 1] - y[predicted]).mean() < 1
    for fit in spied:
        assert not fit.seen_ & fit.predicted_
        assert 0 not in fit.seen_ | fit.predicted_
        if isinstance(cv, TimeSeriesSplit) and fit.predicted_:
            assert max(fit.seen_) < min(fit.predicted_)


def test_the_aggregator_gets_a_bounded_sample_and_the_members_all_rows():
    stack = spy_stack(max_oof_rows=25).fit(X, y, groups=np.arange(60))
    assert len(stack.aggregator_.y_) == 25
    assert_array_equal(stack.aggregator_.y_, y[stack.aggregator_.groups_])
    assert len(stack.estimators_[0].seen_) == 60


@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")
def test_a_search_over_the_aggregator_fits_the_members_once(seed, tmp_path, spied):
    stack = small_stack(
        estimators=[("spy", Spy())],
        quantiles=LEVELS,
        memory=tmp_path,
        random_state=seed,
    )
    GridSearchCV(
        stack, {"aggregator__crossing_penalty": [0, 1, 2]}, cv=2, refit=False
    ).fit(X, y)
    assert len(spied) == 2 * (2 + 1)
    stack.set_params(spy__spread=2).fit(X[:30], y[:30])
    assert len(spied) == 3 * (2 + 1)


def test_frozen_members_survive_cloning(spied):
    member = Spy().fit(X[:20], y[:20])
    members = [("frozen", FrozenEstimator(member)), ("gone", "drop")]
    stack = clone(qe.StackingQuantileRegressor(members, qe.AverageAggregator())).fit(
        X[20:], y[20:]
    )
    assert spied == [member]
    assert_allclose(
        stack.predict_quantiles(X), member.predict_quantiles(X, stack.quantiles_)
    )


def test_levels_and_seeds_are_set_on_copies():
    seeded, unseeded = (
        qe.QuantileAdapter(LinearRegression(), quantiles=[0.3], random_state=7),
        qe.QuantileAdapter(LinearRegression()),
    )
    stack = small_stack(
        estimators=[("a", seeded), ("b", unseeded)], quantiles=LEVELS
    ).fit(X, y)
    assert_array_equal(stack.estimators_[0].quantiles_, LEVELS)
    assert stack.estimators_[0].random_state == 7
    assert stack.estimators_[1].random_state is not None
    assert (seeded.quantiles, unseeded.random_state) == ([0.3], None)


class Failing(NormalModel):
    def fit(self, X, y):
        raise ZeroDivisionError("no luck")


@pytest.mark.parametrize(
    ("member", "error", "cause"),
    [
        (Failing(), RuntimeError, "no luck"),
        (NormalModel(spread=np.nan), ValueError, "NaN"),
    ],
)
def test_a_bad_member_is_named(member, error, cause):
    with pytest.raises(error, match=f"'culprit'.*{cause}"):
        small_stack(estimators=[("fine", NormalModel()), ("culprit", member)]).fit(X, y)


def test_verbose_shows_progress(capsys):
    spy_stack().fit(X, y)
    assert capsys.readouterr() == ("", "")
    spy_stack(verbose=1).fit(X, y)
    assert "6/6" in capsys.readouterr().err
