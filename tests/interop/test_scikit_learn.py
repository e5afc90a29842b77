"""Life inside and around scikit-learn's meta-estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    RandomizedSearchCV,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, PowerTransformer
from sklearn.utils import estimator_html_repr

import quantile_ensemble as qe
from quantile_ensemble import metrics
from tests.helpers import (
    ALL_MODELS,
    LEVELS,
    NormalModel,
    Spy,
    data_with_ids,
    fresh,
    is_finite_and_ordered,
    linear_data,
    small_stack,
)

X, y = linear_data()
TREES = qe.ExtraTreesQuantileRegressor(
    min_samples_leaf=1, n_estimators=10, quantiles=LEVELS, random_state=0
)


def test_quantiles_pass_through_a_pipeline(routing):
    pipeline = make_pipeline(MinMaxScaler(), "passthrough", fresh(TREES)).fit(X, y)
    expected = pipeline[-1].predict_quantiles(pipeline[0].transform(X), [0.2, 0.7])
    assert_array_equal(pipeline.predict(X, quantiles=[0.2, 0.7]), expected)
    assert_array_equal(qe.predict_quantiles(pipeline, X, [0.2, 0.7]), expected)


def test_any_nesting_is_reached(routing):
    target = TransformedTargetRegressor(
        fresh(TREES), func=np.arcsinh, inverse_func=np.sinh
    )
    grid = {"transformedtargetregressor__regressor__min_samples_leaf": [3]}
    search = GridSearchCV(
        make_pipeline(MinMaxScaler(), target),
        grid,
        cv=2,
        scoring=metrics.make_quantile_scorer(),
    ).fit(X, y)
    scaled = MinMaxScaler().fit_transform(X)
    plain = fresh(TREES, min_samples_leaf=3).fit(scaled, np.arcsinh(y))
    assert_allclose(
        qe.predict_quantiles(FrozenEstimator(search), X),
        np.sinh(plain.predict_quantiles(scaled)),
    )
    assert_allclose(
        qe.predict_interval(search, X, 0.9),
        np.sinh(plain.predict_interval(scaled, 0.9)),
    )
    with pytest.raises(ValueError, match="coverage must be"):
        qe.predict_interval(search, X, 90)


def test_a_decreasing_transformer_swaps_the_tails():
    model = TransformedTargetRegressor(
        NormalModel(), func=np.negative, inverse_func=np.negative
    )
    expected = NormalModel().fit(X, y).predict_quantiles(X, [0.8, 0.05])
    assert_allclose(qe.predict_quantiles(model.fit(X, y), X, [0.8, 0.05]), expected)


@pytest.mark.parametrize(
    "transformer",
    [
        PowerTransformer("box-cox"),
        FunctionTransformer(np.sqrt, np.square),
        FunctionTransformer(np.reciprocal, np.reciprocal),
    ],
)
def test_tails_that_leave_the_transformers_domain(transformer):
    model = TransformedTargetRegressor(NormalModel(spread=3), transformer=transformer)
    q = qe.predict_quantiles(
        model.fit(X, np.abs(y) + 1), X, [1e-6, 0.1, 0.5, 0.9, 1 - 1e-6]
    )
    assert is_finite_and_ordered(q)


@pytest.mark.parametrize("search", [GridSearchCV, RandomizedSearchCV])
def test_search_over_nested_parameters(search, routing):
    model = qe.SplitCQR(small_stack(quantiles=LEVELS), random_state=0)
    grid = {
        "estimator__aggregator__crossing_penalty": [0.5],
        "estimator__trees__max_depth": [1, 8],
    }
    options = {"n_iter": 2} if search is RandomizedSearchCV else {}
    best = search(model, grid, cv=2, error_score="raise", **options).fit(X, y)
    assert len(set(best.cv_results_["mean_test_score"])) == 2
    assert best.best_estimator_.estimator_.aggregator_.crossing_penalty == 0.5


def test_default_parts_can_be_reached_and_dropped():
    model = qe.CQRCVPlus().set_params(
        estimator__aggregator__crossing_penalty=3.0,
        estimator__sqr="drop",
        estimator__cgn__width=7,
    )
    params = clone(model).get_params()
    assert params["estimator__aggregator__crossing_penalty"] == 3.0
    assert (params["estimator__sqr"], params["estimator__cgn__width"]) == ("drop", 7)
    with pytest.raises(ValueError, match="Invalid parameter"):
        model.set_params(estimator__nobody__width=7)


SCORERS = {
    "pinball": metrics.make_quantile_scorer(metrics.pinball_loss),
    "coverage": metrics.make_quantile_scorer("coverage", coverage=0.5),
}


def test_cross_validate_with_several_scorers(routing):
    train, test, weight = np.arange(80), np.arange(80, 120), np.arange(1.0, 121)
    scores = cross_validate(
        TREES,
        X,
        y,
        cv=[(train, test)],
        scoring=SCORERS,
        params={"sample_weight": weight},
    )
    model = fresh(TREES).fit(X[train], y[train], weight[train])
    # Without routing, scikit-learn gives the weights to fit alone.
    options = {"sample_weight": weight[test] if routing else None}
    loss = metrics.pinball_loss(
        y[test], model.predict_quantiles(X[test]), LEVELS, **options
    )
    covered = metrics.coverage(y[test], model.predict_interval(X[test], 0.5), **options)
    assert_allclose(
        [scores["test_pinball"], scores["test_coverage"]], [[-loss], [covered]]
    )


def test_weighted_search_with_several_scorers(routing):
    search = GridSearchCV(
        TREES, {"max_depth": [1, 8]}, scoring=SCORERS, refit="pinball", cv=2
    )
    assert search.fit(X, y, sample_weight=np.arange(1.0, 121)).best_params_ == {
        "max_depth": 8
    }


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: model,
        make_pipeline,
        lambda model: TransformedTargetRegressor(model),
        lambda model: GridSearchCV(
            make_pipeline(model), {}, cv=GroupKFold(2), scoring=SCORERS["pinball"]
        ),
    ],
    ids=["bare", "pipeline", "target", "search"],
)
def test_weights_and_groups_reach_wrapped_members(wrap, routing, spied):
    X, y = data_with_ids()
    spy = Spy()
    if routing:
        spy.set_fit_request(sample_weight=True, groups=True).set_score_request(
            sample_weight=True
        )
    model = qe.CQRCVPlus(
        small_stack(estimators=[("spy", wrap(spy))], quantiles=LEVELS),
        cv=3,
        conformity="additive",
    )
    model.fit(X, y, sample_weight=X[:, -1] + 1, groups=X[:, -1] // 5)
    assert len(spied) >= 6
    for fit in spied:
        assert set(fit.weight_ - 1) == fit.seen_
        assert set(fit.groups_) == {row // 5 for row in fit.seen_}
        assert not set(fit.groups_) & {row // 5 for row in fit.predicted_}


@pytest.mark.parametrize("model", ALL_MODELS)
def test_rows_of_weight_zero_have_no_influence(model):
    weight = np.arange(len(y)) % 4.0
    spoiled = np.where(weight[:, None], X, 1e6), np.where(weight, y, -1e6)
    kept = weight > 0
    assert_array_equal(
        fresh(model).fit(*spoiled, weight).predict_quantiles(X),
        fresh(model).fit(X[kept], y[kept], weight[kept]).predict_quantiles(X),
    )


def test_a_pipeline_member_gets_the_original_frame():
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(text="x")
    by_name = make_pipeline(make_column_transformer(("passthrough", ["a"])), Ridge())
    stack = small_stack(estimators=[("by_name", by_name)], quantiles=LEVELS)
    assert stack.fit(frame, y).score(frame, y) > 0.7


def test_set_output():
    frame = pd.DataFrame({"a": X[:, 0], "b": np.where(X[:, 1] > 0, "u", "v")}, index=y)
    stack = small_stack(quantiles=[0.5]).set_output(transform="pandas")
    matrix = stack.fit_transform(frame, y)
    assert list(matrix) == ["trees_q0.5", "line_q0.5", "a", "b_u", "b_v"]
    assert matrix.index.equals(frame.index)
    assert_allclose(stack.aggregator_.predict(matrix.to_numpy()), stack.predict(frame))


@pytest.mark.parametrize("model", ALL_MODELS)
def test_html_repr(model):
    for state in (type(model)(), fresh(model).fit(X, y)):
        assert type(model).__name__ in estimator_html_repr(state)
