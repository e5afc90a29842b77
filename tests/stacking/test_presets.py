"""Presets, and the members that forecast all their folds in one fit."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit

import quantile_ensemble as qe
from quantile_ensemble import LassoQuantileRegressor
from tests.helpers import (
    BASE_MODELS,
    LEVELS,
    NormalModel,
    SpyAggregator,
    fresh,
    linear_data,
)

X, y = linear_data()
OLD_NAMES = {"cgn", "sqr", "dqr", "random_forest", "extra_trees", "lightgbm"}


def members(stack):
    return dict(stack._param_or_default("estimators"))


def test_a_preset_fills_in_only_what_is_unset():
    for preset in ("default", "thorough"):
        assert members(
            qe.StackingQuantileRegressor(preset=preset)
        ).keys() > OLD_NAMES | {"gp"}
    own = qe.StackingQuantileRegressor(
        [("line", NormalModel())], qe.AverageAggregator()
    )
    assert_array_equal(
        *(fresh(own, preset=p).fit(X, y).predict(X) for p in ("fast", "thorough"))
    )


def test_changes_to_members_survive_a_change_of_preset():
    edited = qe.StackingQuantileRegressor().set_params(sqr="drop", dqr__width=7)
    for stack in (clone(edited), pickle.loads(pickle.dumps(edited))):
        fast = members(stack.set_params(preset="fast"))
        assert (set(fast), fast["dqr"].width) == ({"dqr", "extra_trees", "lightgbm"}, 7)
    thorough = members(clone(edited).set_params(preset="thorough", dqr__n_layers=1))
    assert (thorough["sqr"], thorough["dqr"].width, thorough["dqr"].n_layers) == (
        "drop",
        7,
        1,
    )
    assert "plain_gp" in thorough


def test_a_preset_through_cv_plus_and_a_search():
    grid = {"estimator__preset": ["fast"], "estimator__dqr__max_steps": [5]}
    search = GridSearchCV(qe.CQRCVPlus(quantiles=LEVELS, cv=3), grid, cv=2).fit(X, y)
    stack = search.best_estimator_.estimators_[0]
    assert list(stack.named_estimators_) == ["dqr", "extra_trees", "lightgbm"]
    assert stack.named_estimators_.dqr.max_steps == 5


SHARING = [m for m in BASE_MODELS if not isinstance(m, qe.QuantileAdapter)]


def out_of_fold(member, X, y, cv):
    if hasattr(member, "n_copies"):
        member = fresh(member, n_copies="auto", max_steps=300)
    stack = qe.StackingQuantileRegressor(
        [("own", member)], SpyAggregator(), quantiles=LEVELS, cv=cv, random_state=0
    )
    return stack.fit(X, y).aggregator_.X_[:, :3], stack.aggregator_.y_


@pytest.mark.slow
@pytest.mark.parametrize("cv", [KFold(3), TimeSeriesSplit(3)])
@pytest.mark.parametrize("member", SHARING)
def test_out_of_fold_forecasts_have_not_seen_their_fold(member, cv):
    """Near twins share their noise, and their fold. A leak would predict that noise."""
    rng = np.random.default_rng(0)
    twins = rng.normal(size=(300, 4)).repeat(2, axis=0) + 1e-3 * rng.normal(
        size=(600, 4)
    )
    q, seen = out_of_fold(member, twins, rng.normal(size=300).repeat(2), cv)
    # Not the correlation: a model that finds nothing forecasts nearly a constant,
    # whose correlation is noise or NaN. One that saw the twins has a covariance near 1.
    assert np.cov(q[:, 1], seen)[0, 1] < 0.15
    q, seen = out_of_fold(member, X, y, cv)
    assert np.corrcoef(q[:, 1], seen)[0, 1] > 0.85


def test_the_lasso_finds_a_sparse_signal_as_scikit_learns_does():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(700, 400))
    target = rows[:, :5].sum(axis=1) + rng.normal(size=700)
    ours, theirs = (
        model.fit(rows[:200], target[:200]).score(rows[200:], target[200:])
        for model in (
            LassoQuantileRegressor(random_state=0),
            qe.QuantileAdapter(LassoCV(cv=3)),
        )
    )
    assert ours > theirs - 0.01
