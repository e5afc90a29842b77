"""The tables and the targets that people really have."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context

import quantile_ensemble as qe
from tests.helpers import (
    ALL_MODELS,
    BASE_MODELS,
    LEVELS,
    TABLE_MODELS,
    fresh,
    is_finite_and_ordered,
    linear_data,
)

X, y = linear_data()
TREES = qe.ExtraTreesQuantileRegressor(
    min_samples_leaf=1, n_estimators=10, quantiles=LEVELS, random_state=0
)


def as_arrow(array):
    return pa.table(list(array.T), names=list("abc"))


def messy_table(n_rows=150, seed=0):
    rng = np.random.default_rng(seed)
    colour = rng.choice(["red", "green", "blue"], n_rows)
    days = pd.to_timedelta(rng.integers(900, size=n_rows), "D")
    frame = pd.DataFrame(
        {
            'size [m²], "net"': rng.normal(size=n_rows),
            "colour": colour,
            "shop": pd.Categorical(rng.integers(15, size=n_rows)),
            "note": pd.array(rng.choice(["a", "b"], n_rows), dtype="string"),
            "open": pd.array(rng.random(n_rows) < 0.5, dtype="boolean"),
            "count": pd.array(rng.integers(5, size=n_rows), dtype="Int64"),
            "day": pd.Timestamp("2020-01-01", tz="Europe/Paris") + days,
            "age": days,
            "id": [f"row {seed}-{i}" for i in range(n_rows)],
            "constant": 1.0,
            "empty": np.nan,
        }
    )
    frame = frame.mask(rng.random(frame.shape) < 0.04)
    frame.index = rng.integers(20, size=n_rows)
    return frame, 5.0 * (colour == "red") + 0.3 * rng.normal(size=n_rows)


@pytest.mark.parametrize("model", TABLE_MODELS)
@pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")
def test_messy_frame(model):
    (train, target), (test, truth) = messy_table(), messy_table(seed=1)
    before = train.copy()
    model = fresh(model).fit(train, pd.Series(target, index=train.index + 100))
    pd.testing.assert_frame_equal(train, before)
    assert model.score(test, truth) > 0.3
    assert is_finite_and_ordered(
        model.predict_quantiles(test.assign(colour="new", empty=3.0))
    )
    assert is_finite_and_ordered(
        model.predict_quantiles(test.mask(np.ones(test.shape, bool)))
    )


@pytest.mark.parametrize("model", TABLE_MODELS)
def test_containers_agree(model):
    expected = fresh(model).fit(X, y).predict_quantiles(X)
    for convert in (
        pd.DataFrame,
        pl.DataFrame,
        as_arrow,
        np.ndarray.tolist,
        sparse.coo_array,
    ):
        assert_allclose(
            fresh(model).fit(convert(X), y).predict_quantiles(convert(X)), expected
        )


def test_mixed_types_agree_across_containers():
    frame, target = messy_table()
    text = (
        frame[["colour", "count", "open"]]
        .assign(day=frame["day"].dt.date)
        .to_csv(index=False)
    )
    plain = pd.read_csv(io.StringIO(text))
    expected = fresh(TREES).fit(plain, target).predict_quantiles(plain)
    for table in (
        pd.read_csv(io.StringIO(text), dtype_backend="numpy_nullable"),
        pl.read_csv(io.StringIO(text), try_parse_dates=True),
        pl.read_csv(io.StringIO(text), schema_overrides={"colour": pl.Categorical}),
        pa.Table.from_pandas(plain),
        plain.to_numpy(),
        plain.to_numpy().tolist(),
    ):
        assert_allclose(
            fresh(TREES).fit(table, target).predict_quantiles(table), expected
        )


def test_a_category_is_read_by_value_whatever_its_type():
    codes = np.arange(90) % 3
    model = fresh(TREES).fit(pd.DataFrame({"c": pd.Categorical(codes)}), codes)
    for column in (pd.Categorical([2, 0], categories=[2, 0]), [2.0, 0.0], ["2", "0"]):
        assert_array_equal(model.predict(pd.DataFrame({"c": column})), [2, 0])


@pytest.mark.parametrize("cells", [X[:, 0], pd.date_range("2020", periods=len(y)).date])
@pytest.mark.parametrize("marked_row", [0, -1], ids=["in fit", "first at prediction"])
@pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")
def test_markers_in_text_count_as_missing(cells, marked_row):
    text, clean = pd.Series(cells).astype(str), pd.Series(cells, copy=True)
    text.iloc[marked_row], clean.iloc[marked_row] = "?", None
    tables = text.to_frame(), clean.to_frame()
    assert_allclose(*(fresh(TREES).fit(t[:99], y[:99]).predict(t) for t in tables))


@pytest.mark.filterwarnings("ignore::quantile_ensemble.ShiftWarning")
def test_weekdays_and_missingness_are_learned():
    days = [[datetime.date(2024, 1, 1) + datetime.timedelta(i)] for i in range(140)]
    is_sunday = np.array([day.weekday() == 6 for [day] in days], dtype=float)
    assert_array_equal(
        fresh(TREES).fit(days[:98], is_sunday[:98]).predict(days[98:]), is_sunday[98:]
    )
    column = np.where(np.arange(90) % 3, 1.0, np.nan)[:, None]
    assert_array_equal(
        fresh(TREES).fit(column, np.isnan(column[:, 0])).predict([[np.nan], [1]]),
        [1, 0],
    )


def test_many_categories_are_learned_without_a_leak():
    rng = np.random.default_rng(0)
    labels, effects = rng.integers(150, size=2000), rng.normal(size=150)
    frame, noise = pd.DataFrame({"label": labels.astype(str)}), rng.normal(size=2000)
    model = qe.LGBMQuantileRegressor(quantiles=LEVELS, random_state=0)
    signal = effects[labels] + 0.2 * noise
    assert (
        model.fit(frame[:1500], signal[:1500]).score(frame[1500:], signal[1500:]) > 0.5
    )
    assert model.fit(frame[:500], noise[:500]).score(frame[500:], noise[500:]) > -0.05


@pytest.mark.parametrize("model", ALL_MODELS)
@pytest.mark.parametrize("names", [["a", "b", "c"], [0, 1, 2]])
def test_columns_are_never_misread(model, names):
    frame = pd.DataFrame(X, columns=names)
    model = fresh(model).fit(frame, y)
    renamed = frame.set_axis([name * 2 for name in names], axis=1)
    for table in (frame[names[::-1]], frame[names[:2]], renamed):
        with pytest.raises(ValueError, match=r"feature|columns"):
            model.predict(table)


def test_scikit_learns_output_setting_changes_nothing():
    frame, target = messy_table()
    expected = fresh(TREES).fit(frame, target).predict_quantiles(frame)
    with config_context(transform_output="pandas"):
        assert_array_equal(
            fresh(TREES).fit(frame, target).predict_quantiles(frame), expected
        )


@pytest.mark.parametrize("model", ALL_MODELS)
def test_results_follow_the_units(model):
    expected = fresh(model).fit(X, y).predict_quantiles(X)
    for shift, scale in [(1e9, 1e3), (0, 1e-30), (-5e30, 1e30)]:
        moved = shift + scale * X
        q = fresh(model).fit(moved, shift + scale * y).predict_quantiles(moved)
        assert np.abs((q - shift) / scale - expected).mean() < 0.02


rng = np.random.default_rng(0)
AWKWARD = {
    "heavy tails": (X, y + rng.standard_cauchy(len(y))),
    "counts": (X, rng.poisson(np.exp(X[:, 0]))),
    "mostly zero": (X, np.where(X[:, 0] > 1.3, 100 * y, 0)),
    "one feature": (X[:, :1], y),
    "constant features": (np.ones_like(X), y),
    "wide": (rng.normal(size=(40, 60)), y[:40]),
    "20 rows": (X[:20], y[:20]),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", ALL_MODELS)
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.filterwarnings("ignore:On held-out rows")  # The forecasts are noise.
def test_awkward_data(model, case):
    table, target = AWKWARD[case]
    q = fresh(model).fit(table, target).predict_quantiles(table)
    assert is_finite_and_ordered(q)
    assert np.abs(q).max() < 10 * max(np.abs(target).max(), np.abs(table).max())


@pytest.mark.parametrize("model", TABLE_MODELS)
def test_constant_target(model):
    assert_allclose(
        fresh(model).fit(X, np.full(len(y), 7e-9)).predict_quantiles(X), 7e-9
    )


@pytest.mark.parametrize("model", TABLE_MODELS)
@pytest.mark.parametrize("where", ["target", "feature"])
def test_one_outlier_spoils_little(model, where):
    table, target = X.copy(), y.copy()
    (target if where == "target" else table[:, 0])[0] = 1e12
    if isinstance(model, qe.StackingQuantileRegressor):
        model = fresh(model, line=BASE_MODELS[2])  # Least squares would be spoiled.
    new, truth = linear_data(300, seed=1)
    fits = fresh(model).fit(X, y), fresh(model).fit(table, target)
    errors = [np.abs(fit.predict_quantiles(new) - truth[:, None]) for fit in fits]
    # A forest rightly repeats the outlier near its row, so compare typical errors.
    assert np.median(errors[1]) < 2 * np.median(errors[0])
    if isinstance(model, qe.StackingQuantileRegressor):
        assert errors[1].max() < 100
