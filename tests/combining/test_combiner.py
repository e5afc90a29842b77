"""The combiner checks and calibrates as the stack does, and composes as it does."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import quantile_ensemble as qe
from tests.combining.tables import averaging, two_models
from tests.helpers import LEVELS, NormalModel, fresh

X_TEST, Y_TEST = two_models(5000, seed=1)


def coverage(model, X=X_TEST, y=Y_TEST):
    return qe.metrics.coverage(y, qe.predict_quantiles(model, X, [0.1, 0.9]))


@pytest.mark.parametrize("spread", [0.05, 0.3, 3])
def test_forecasts_of_the_wrong_width_are_corrected(spread):
    model = qe.ForecastCombiner(random_state=0).fit(*two_models(2000, spread=spread))
    narrow = two_models(5000, seed=1, spread=spread)
    assert coverage(model, *narrow) == pytest.approx(0.8, abs=0.04)


def test_a_clearly_better_model_is_selected_and_its_gaps_are_filled():
    X, y = two_models(500)
    X.iloc[:, 3:] += 20
    model = averaging(self_check=True).fit(X, y)
    assert model.selected_ == "a"
    X.iloc[0, :3] = np.nan
    assert_allclose(model.predict(X[:2]), [X.iloc[0, 4], X.iloc[1, 1]], atol=0.3)


def test_weights_follow_a_feature_and_are_shown_under_the_models_names():
    X, y = two_models(1500)
    X["shop"] = np.resize(["north", "south"], 1500)
    errors = 4 * np.random.default_rng(1).normal(size=(750, 1))
    X.iloc[::2, :3] += errors
    X.iloc[1::2, 3:6] += errors
    aggregator = qe.LocalAggregator(granularity="coarse")
    model = qe.ForecastCombiner(aggregator, random_state=0).fit(X, y)
    weights = model.aggregator_.predict_weights(model.transform(X))
    assert weights[::2, 1].mean() > 0.7
    assert weights[1::2, 0].mean() > 0.7
    assert model.get_feature_names_out()[:6].tolist() == X.columns[:6].tolist()
    for board in (
        qe.inspection.leaderboard(model),
        qe.inspection.leaderboard(model, X, y),
    ):
        assert board.index[0] == "stack"
        assert set(board.index[1:]) == {"a", "b"}
    assert list(qe.inspection.WeightsDisplay.from_estimator(model, X).names) == [
        "a",
        "b",
    ]


@pytest.mark.parametrize("wrapper", [qe.SplitCQR, qe.CQRCVPlus])
def test_conformal_wrappers_take_the_levels_and_the_names_of_the_table(wrapper):
    model = wrapper(averaging()).fit(*two_models(2000, spread=0.3))
    assert_array_equal(model.quantiles_, LEVELS)
    X, y = two_models(5000, seed=1, spread=0.3)
    assert coverage(model, X.iloc[:, ::-1], y) == pytest.approx(0.8, abs=0.04)


def test_a_search_over_a_pipeline_reaches_the_default_aggregator():
    pipeline = make_pipeline(FunctionTransformer(), qe.ForecastCombiner(random_state=0))
    grid = {"forecastcombiner__aggregator__max_steps": [3, 6]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(*two_models(600))
    assert search.best_estimator_[-1].aggregator_.max_steps in (3, 6)
    assert coverage(pickle.loads(pickle.dumps(search))) == pytest.approx(0.8, abs=0.05)


def test_a_combiner_can_be_a_member_of_a_stack():
    X, y = two_models()
    members = [("combiner", averaging()), ("line", NormalModel())]
    stack = qe.StackingQuantileRegressor(
        members, qe.AverageAggregator(), quantiles=LEVELS
    )
    expected = fresh(averaging()).fit(X, y).predict_quantiles(X)
    assert_allclose(stack.fit(X, y).transform(X)[:, :3], expected)


def test_forecasts_in_other_units_are_warned_of():
    X, y = two_models()
    with pytest.warns(UserWarning, match="covers only .*in the units of y"):
        qe.ForecastCombiner(random_state=0).fit((X + 50) / 1000, y + 50)


def test_a_few_rows_do_not_spoil_calibrated_forecasts():
    fits = [
        qe.ForecastCombiner(random_state=0).fit(*two_models(6, s)) for s in range(8)
    ]
    assert min(map(coverage, fits)) > 0.68
