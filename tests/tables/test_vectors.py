"""A column of vectors gives what a column for each element would."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import quantile_ensemble as qe
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._tables.reading import read_data
from quantile_ensemble.inspection import ImportanceDisplay
from tests.helpers import LEVELS, fresh

LASSO = qe.LassoQuantileRegressor(quantiles=LEVELS, random_state=0)
rng = np.random.default_rng(0)
V = rng.normal(size=(200, 3))
y = V[:, 0] - 2 * V[:, 2] + rng.normal(size=200) / 2
GAPPED = [None, [1.0, None, 3.0], [np.nan, 2.0, 3.0], *V[3:].tolist()]


def frame(cells):
    return pd.DataFrame({"v": pd.Series(list(cells), dtype=object)})


@pytest.fixture(scope="module")
def model():
    return fresh(LASSO).fit(frame(V), y)


def test_vectors_predict_as_their_elements_do(model):
    assert model.schema_.kinds == {"v": "vector"}
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(loaded.predict(frame(V)), fresh(LASSO).fit(V, y).predict(V))


@pytest.mark.parametrize(
    "table",
    [
        frame(GAPPED),
        frame([np.nan, (1, pd.NA, 3), (None, 2, 3), *map(tuple, V[3:])]),
        frame([[], *(np.array(cell, float) for cell in GAPPED[1:])]),
        pl.DataFrame({"v": GAPPED}),
        pl.DataFrame({"v": GAPPED}, {"v": pl.Array(pl.Float64, 3)}),
        pa.table({"v": GAPPED}),
        pa.table({"v": pa.array(GAPPED, pa.list_(pa.float64(), 3))}),
    ],
)
def test_every_container_gives_the_elements_and_their_gaps(table):
    expected = np.array([[np.nan] * 3, *GAPPED[1:]], float)
    X, rows = read_data(table, y, None, None).X, np.array([5, 0, 1])
    assert_array_equal(X.blocks[0], expected)
    assert_array_equal(X.take(rows).blocks[0], expected[rows])
    assert_array_equal(X.take(rows).values, X.schema.read(X.take(rows).raw, []))


def test_missing_rows_get_one_indicator_and_an_empty_element_nothing():
    cells = [None, None, *np.c_[V[2:], np.full(198, np.nan)]]
    encoder = TableEncoder()
    encoded = encoder.fit_transform(read_data(frame(cells), y, None, None), rng)
    assert encoder.feature_names(["v"]) == ["v_0", "v_1", "v_2", "missingindicator_v_0"]
    assert np.isfinite(encoded).all()


def test_unequal_lengths_are_named(model):
    with pytest.warns(UserWarning, match="'v' of X holds vectors of unequal") as caught:
        fresh(LASSO).fit(frame([[1.0], *V[1:]]), y)
    assert len(caught) == 1
    with pytest.raises(
        ValueError, match=r"'v' of X must hold vectors of 3 .* one of 2"
    ):
        model.predict(frame(V[:, :2]))
    with pytest.raises(ValueError, match="but holds 'word'"):
        model.predict(frame(["word"]))
    with pytest.raises(ValueError, match="'v' of X contains infinity"):
        model.predict(frame([[np.inf, -np.inf, 0]]))


def test_lists_of_words_stay_categories():
    table = frame([["red", "new"], ["red", "old"]] * 100)
    assert read_data(table, y, None, None).X.schema.kinds == {"v": "label"}


def test_only_equal_vectors_are_copies():
    assert len(read_data(frame(np.eye(200)), y.round(), None, None)) == 200
    with pytest.warns(UserWarning, match="200 repeated rows were merged"):
        read_data(frame([*GAPPED, *GAPPED]), np.r_[y, y], None, None)


def test_a_shift_of_one_element_names_the_column(model):
    unpack = FunctionTransformer(lambda X: np.nan_to_num(np.vstack(X["v"])))
    foreign = qe.SplitCQR(make_pipeline(unpack, Ridge()), quantiles=[0.1, 0.9])
    for fitted in (model, foreign.fit(frame(V), y)):
        fitted.predict_quantiles(frame(V[::-1]))
        with pytest.warns(qe.ShiftWarning, match="'v' is well above .* same encoder"):
            fitted.predict_quantiles(frame(V + np.array([0, 9, 0])))
        with pytest.warns(qe.ShiftWarning, match="'v' is missing"):
            fitted.predict_quantiles(frame(V * [1, 1, np.nan]))


@pytest.mark.parametrize("convert", [pl.DataFrame, pa.table])
def test_importance_is_that_of_the_whole_vector(convert):
    X = convert({"noise": V[::-1, 1], "v": V.tolist()})
    display = ImportanceDisplay.from_estimator(fresh(LASSO).fit(X, y), X, y)
    assert display.feature_names == ["noise", "v"]
    assert display.centre[1] > 1 > 10 * display.centre[0]


def test_an_aggregator_takes_vectors_beside_its_forecasts():
    table = pd.DataFrame({"a": y + V[:, 1], "b": y - V[:, 1], "v": list(V)})
    X = read_data(table, y, None, None).X
    assert_array_equal(X.take_columns(slice(2, None)).blocks[0], V)


def test_keys_of_whole_numbers_stay_categories():
    rows = np.arange(100)
    table = pd.DataFrame(
        {
            "keys": [(i % 3, 1000 + i % 4) for i in rows],
            "points": [(i, i % 4) for i in rows],
            "places": [(i % 3 + 0.5, i % 4) for i in rows],
        }
    )
    kinds = read_data(table, np.sin(rows), None, None).X.schema.kinds
    assert [*kinds.values()] == ["label", "vector", "vector"]
