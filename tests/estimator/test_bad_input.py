"""Bad input is refused, with its cause, before anything trains."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.model_selection import KFold
from sklearn.neighbors import KNeighborsRegressor

import quantile_ensemble as qe
from tests.helpers import ALL_MODELS, LEVELS, Spy, data_with_ids, fresh, small_stack

X, y = data_with_ids()


def with_value(values, value):
    return [value, *values[1:]]


@pytest.mark.parametrize("model", ALL_MODELS)
def test_bad_levels_targets_and_weights(model):
    for levels in (
        [],
        [0, 0.5],
        [0.5, 1],
        [0.9, 0.1],
        [0.5, 0.5],
        [np.nan],
        "a",
        [[0.5]],
        99,
    ):
        with pytest.raises(ValueError, match="quantiles must be"):
            fresh(model, quantiles=levels).fit(X, y)
    with pytest.raises(ValueError, match="limit is 10000"):
        fresh(model, quantiles=np.linspace(0.1, 0.9, 10_001)).fit(X, y)
    for arguments, cause in [
        ({"y": with_value(y, np.nan)}, "y contains NaN"),
        ({"y": with_value(y, np.inf)}, "y contains NaN or infinity"),
        ({"y": with_value(y, "high")}, "y must hold numbers"),
        ({"y": y[1:]}, "one value for each"),
        ({"y": np.c_[y, y]}, "1d array"),
        ({"sample_weight": y}, "negative"),
        ({"sample_weight": 0 * y}, "zero in all rows"),
        ({"sample_weight": np.nan * y}, "sample_weight contains NaN"),
        ({"groups": [1, 2]}, "groups should be"),
        ({"groups": with_value(y, np.nan)}, "groups has missing"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fresh(model).fit(X, **{"y": y} | arguments)


@pytest.mark.parametrize("model", ALL_MODELS)
def test_every_parameter_is_checked_and_named(model):
    for name in model.get_params(deep=False):
        with pytest.raises(ValueError, match=name):
            fresh(model, **{name: -1.5}).fit(X, y)


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"bad__n_layers": 0}, "'bad'.*n_layers"),
        ({"bad__device": "abacus"}, "'bad'.*device"),
        ({"aggregator__isotonic": "shuffle"}, "isotonic"),
        (
            {"aggregator__head": "dense", "quantiles": np.arange(1, 2000) / 2000},
            "limit",
        ),
        ({"aggregator": qe.FQRAAggregator(n_factors=3)}, "n_factors"),
        ({"bounds": (1, 0)}, "bounds must be"),
        ({"bounds": (0, None)}, "outside the bounds"),
        ({"cv": [(np.arange(9), np.arange(5))]}, "not among"),
        ({"cv": [([0], [999])]}, "positions"),
        ({"cv": iter([])}, "no test rows"),
    ],
)
def test_a_stack_checks_its_parts_first(params, cause, spied):
    members = [("spy", Spy()), ("bad", qe.DeepQuantileRegressor())]
    with pytest.raises(ValueError, match=cause):
        small_stack(estimators=members).set_params(**params).fit(X, y)
    assert not spied


@pytest.mark.parametrize("names", [("a", "a"), ("a__b", "c"), ("cv", "c")])
def test_member_names(names):
    with pytest.raises(ValueError, match="Rename"):
        small_stack(estimators=[(name, Spy()) for name in names]).fit(X, y)


def test_weights_that_a_member_cannot_take(spied):
    stack = small_stack(estimators=[("spy", Spy()), ("knn", KNeighborsRegressor())])
    with pytest.raises(ValueError, match=r"'knn'.*sample_weight"):
        stack.fit(X, y, sample_weight=np.ones(len(y)))
    assert not spied


def test_bad_tables(spied):
    model = qe.ExtraTreesQuantileRegressor(n_estimators=2, min_samples_leaf=2)
    frame = pd.DataFrame({"size": X[:, 0]})
    with pytest.raises(ValueError, match=r"'size'.*infinity"):
        small_stack(estimators=[("spy", Spy())]).fit(
            frame.assign(size=with_value(y, np.inf)), y
        )
    assert not spied
    with pytest.raises(ValueError, match=r"'size'.*numbers"):
        model.fit(frame, y).predict(frame.assign(size="large"))
    with pytest.raises(ValueError, match="TruncatedSVD"):
        model.fit(sparse.csr_array((len(y), 2**23)), y)


@pytest.mark.parametrize("coverage", [0, 1, 80, -0.1, np.nan, "0.8"])
def test_bad_coverage(coverage):
    with pytest.raises(ValueError, match="coverage must be"):
        qe.AverageAggregator().fit(X, y).predict_interval(X, coverage)


def test_a_splitter_that_ignores_groups_says_so():
    stack = small_stack(cv=KFold(2), quantiles=LEVELS)
    with pytest.warns(UserWarning, match="groups parameter is ignored"):
        stack.fit(X, y, groups=np.arange(len(y)) // 5)


def test_a_name_in_the_place_of_groups_is_told_to_be_the_column():
    with pytest.raises(ValueError, match=r"the column itself, as X\['shop'\]"):
        qe.LassoQuantileRegressor().fit(np.eye(9), np.arange(9), groups="shop")
