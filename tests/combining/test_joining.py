"""stack_forecasts on the tables of other libraries, and cross_val_quantiles."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_predict

import quantile_ensemble as qe
from tests.combining.tables import KEYS, averaging, backtests
from tests.helpers import (
    LEVELS,
    NormalModel,
    Spy,
    data_with_ids,
    linear_data,
    small_stack,
)

VALUES = np.arange(12.0).reshape(4, 3)
DATES = pd.to_datetime(["2024-01", "2024-02"] * 2)
CHRONOS = pd.DataFrame(VALUES, columns=["0.1", "0.5", "0.9"]).assign(
    item_id=list("aabb"), timestamp=DATES, target_name="y", predictions=-1.0
)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_tables_are_matched_on_their_keys(convert):
    autogluon = CHRONOS.drop(columns="target_name").rename(
        columns={"predictions": "mean"}
    )
    autogluon = autogluon.astype({"timestamp": "M8[s]"})
    autogluon = autogluon.set_index(["item_id", "timestamp"]).iloc[[3, 0, 1]]
    prices = CHRONOS[["item_id", "timestamp"]].assign(price=[1.0, 2, 3, 4])[::-1]
    table = qe.stack_forecasts({"c": convert(CHRONOS), "g": autogluon}, prices)
    assert type(table) is type(convert(CHRONOS))
    assert list(table.columns)[6:] == ["item_id", "timestamp", "price"]
    assert_array_equal(table["c_q0.5"], VALUES[:, 1])
    assert_array_equal(table["g_q0.9"], [2, 5, np.nan, 11])
    assert_array_equal(table["price"], [1, 2, 3, 4])


def test_tables_with_no_keys_are_matched_on_their_index():
    index = pd.period_range("2024", periods=4, freq="M")
    sktime = pd.DataFrame(VALUES, index, pd.MultiIndex.from_product([["y"], LEVELS]))
    point = pd.Series(VALUES[:, 0], index)[::-1]
    table = qe.stack_forecasts({"s": sktime, "p": point, "array": VALUES[:, 0]})
    assert table.index.equals(index)
    assert_array_equal(table, VALUES[:, [0, 1, 2, 0, 0]])


def test_a_table_that_names_its_models_keeps_their_names():
    keys = CHRONOS[["item_id", "timestamp"]]
    own = keys.assign(**{"ETS": VALUES[:, 0], "ETS-lo-80": VALUES[:, 1]})[::-1]
    table = qe.stack_forecasts({"c": CHRONOS, "classical": own})
    assert_array_equal(table[["ETS", "ETS-lo-80"]], VALUES[:, :2])


@pytest.mark.parametrize(
    ("forecasts", "message"),
    [
        ([CHRONOS, CHRONOS], "list of tables. Pass a dict"),
        ({}, "is empty"),
        ({"a": VALUES}, "'a' have shape .4, 3., and no names"),
        ({"a": pd.DataFrame(VALUES)}, "No column of the table of 'a' is a level"),
        ({"a": CHRONOS, "b": VALUES[:3, 0]}, "3 rows of 'b' cannot be matched"),
        ({"a": CHRONOS[:3], "b": CHRONOS[1:]}, "'b' has 1 rows that 'a' lacks"),
        (
            {"a": CHRONOS, "b": CHRONOS.rename(columns={"item_id": "id"})},
            "Give the keys the same names",
        ),
        (
            {"a": CHRONOS.assign(x=1.0), "b": CHRONOS.assign(x=2.0)},
            "a column 'x', with",
        ),
    ],
)
def test_tables_that_cannot_be_joined_are_refused(forecasts, message):
    with pytest.raises(ValueError, match=message):
        qe.stack_forecasts(forecasts)


def test_out_of_fold_quantiles_are_those_of_scikit_learn():
    X, y = linear_data()
    model, cv = GradientBoostingRegressor(loss="quantile", random_state=0), KFold(3)
    expected = cross_val_predict(model.set_params(alpha=0.7), X, y, cv=cv)
    q = qe.cross_val_quantiles(model, X, y, quantiles=[0.7], cv=cv)
    assert_allclose(q[:, 0], expected, atol=0.05)
    q = qe.cross_val_quantiles(BayesianRidge(), X, y, cv=cv, n_jobs=2)
    assert_allclose(q[:, 49], cross_val_predict(BayesianRidge(), X, y, cv=cv))


def test_folds_keep_groups_and_copies_whole():
    X, y = data_with_ids()
    for rows, groups in [
        (np.arange(60), np.arange(60) // 5),
        (np.arange(120) // 2, None),
    ]:
        Spy.fits.clear()
        qe.cross_val_quantiles(Spy(), X[rows], y[rows], groups=groups)
        size = 1 if groups is None else 5
        assert len(Spy.fits) == 5
        for fit in Spy.fits:
            assert not {i // size for i in fit.seen_} & {
                i // size for i in fit.predicted_
            }


def test_rows_that_no_fold_tests_are_nan():
    X, y = linear_data()
    q = qe.cross_val_quantiles(NormalModel(), X, y, cv=TimeSeriesSplit(3))
    assert_array_equal(np.isnan(q).any(axis=1), np.arange(120) < 30)
    X[:, 2] = np.random.default_rng(0).permutation(120)
    stack = small_stack(time=2, quantiles=LEVELS, aggregator=qe.AverageAggregator())
    q = qe.cross_val_quantiles(stack, X, y, cv=2)
    assert_array_equal(np.isnan(q).any(axis=1), X[:, 2] < 60)


def test_a_frozen_model_has_no_out_of_fold_forecasts():
    X, y = linear_data()
    with pytest.raises(ValueError, match="frozen model cannot"):
        qe.cross_val_quantiles(FrozenEstimator(BayesianRidge().fit(X, y)), X, y)


def test_points_of_mlforecast_join_a_table_of_levels_and_suit_utilsforecast():
    past = backtests()
    keys = past[["unique_id", "ds", "cutoff", "y"]]
    levels = past[["near-lo-80", "near", "near-hi-80"]].set_axis(LEVELS, axis=1)
    points = keys.assign(Ridge=past["far"], y=past["y"].astype(np.float32))
    table = qe.stack_forecasts({"near": keys.join(levels), "ml": points})
    model = averaging(**KEYS).fit(table.drop(columns="y"), table["y"])
    assert list(model.oof_scores_) == ["near", "Ridge"]
    assert model.predict_frame(table).columns[-1] == "combined-hi-80"
