"""The combiner reads models and levels from the names of the columns."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import quantile_ensemble as qe
from tests.combining.tables import averaging, normal, two_models
from tests.helpers import DECILES, LEVELS

X, Y = two_models()
MEAN = (X.to_numpy()[:, :3] + X.to_numpy()[:, 3:]) / 2


def spelled(*patterns):
    names = [pattern.format(model) for model in "ab" for pattern in patterns]
    return X.set_axis(names, axis=1)


PAIRS = X.set_axis(pd.MultiIndex.from_product([["a", "b"], LEVELS]), axis=1)
NIXTLA = ["combined", "combined-lo-80", "combined-hi-80"]


@pytest.mark.parametrize(
    ("table", "written"),
    [
        (X, ["combined_q0.1", "combined_q0.5", "combined_q0.9"]),
        (spelled("{}-lo-80", "{}", "{}-hi-80"), NIXTLA),
        (spelled("{}-lo-80.0", "{}-median", "{}-hi-80.0"), NIXTLA),
        (
            spelled("{}_ql0.1", "{}_ql0.5", "{}_ql0.9"),
            ["combined", "combined_ql0.1", "combined_ql0.5", "combined_ql0.9"],
        ),
        (
            spelled("{}-ql0.1", "{}-ql0.5", "{}-ql0.9"),
            ["combined", "combined-ql0.1", "combined-ql0.5", "combined-ql0.9"],
        ),
        (
            spelled("{}-q-10", "{}-q-50", "{}-q-90"),
            ["combined", "combined-q-10", "combined-q-50", "combined-q-90"],
        ),
        (PAIRS, [("combined", level) for level in LEVELS]),
        (PAIRS.swaplevel(axis=1), [(level, "combined") for level in LEVELS]),
    ],
)
def test_each_layout_is_read_in_any_order_and_written_back(table, written):
    model = averaging().fit(table.iloc[:, [5, 0, 3, 1, 4, 2]], Y)
    assert set(model.oof_scores_) == {"a", "b"}
    assert_array_equal(model.quantiles_, LEVELS)
    assert_allclose(model.predict_quantiles(table.iloc[:, ::-1]), MEAN)
    frame = model.predict_frame(table.set_axis(table.index + 7))
    assert frame.columns.tolist() == written
    assert frame.columns.nlevels == table.columns.nlevels
    assert frame.index[0] == 7
    assert_allclose(frame.iloc[:, -1], MEAN[:, -1])


def test_polars_gets_polars_back():
    table = pl.from_pandas(X)
    frame = averaging().fit(table, Y).predict_frame(table[:, ::-1])
    assert isinstance(frame, pl.DataFrame)
    assert_allclose(frame.to_numpy(), MEAN)


@pytest.mark.parametrize("by_level", [False, True])
@pytest.mark.parametrize("n_models", [None, 2])
def test_a_plain_matrix_is_read_as_by_an_aggregator(by_level, n_models):
    matrix = X.to_numpy()[:, [0, 3, 1, 4, 2, 5] if by_level else slice(None)]
    params = {"quantiles": LEVELS, "n_models": n_models}
    expected = qe.AverageAggregator(**params).fit(matrix).predict_quantiles(matrix)
    frame = averaging(**params).fit(matrix, Y).predict_frame(matrix)
    assert_allclose(frame, expected)


def test_models_with_other_levels_gaps_or_a_point_are_completed():
    """All are the same normal, so whatever is filled in must be that normal's."""
    centre = MEAN[:, 1]
    table = qe.stack_forecasts(
        {
            "deciles": pd.DataFrame(normal(centre, 1, DECILES), columns=DECILES),
            "wide": pd.DataFrame(normal(centre, 1, [0.05, 0.95]), columns=[0.05, 0.95]),
            "upper": pd.DataFrame(normal(centre, 1, [0.9]), columns=[0.9]),
            "point": centre,
        }
    )
    table.iloc[:20, :9] = table.iloc[20:40, 2:5] = table.iloc[40:60, 9] = np.nan
    model = averaging().fit(table, Y)
    assert_allclose(model.quantiles_, [0.05, *DECILES, 0.95])
    assert_allclose(model.predict_quantiles(table), normal(centre, 1, model.quantiles_))
    assert np.isfinite(qe.inspection.leaderboard(model)).all(axis=None)


def test_point_forecasts_alone_get_intervals_that_follow_the_noise():
    rng = np.random.default_rng(0)
    signal, is_noisy = 5 * rng.normal(size=10_000), rng.random(10_000) < 0.5
    y = signal + np.where(is_noisy, 3, 1) * rng.normal(size=10_000)
    points = {name: signal + 1 + 0.3 * rng.normal(size=10_000) for name in "ab"}
    table = qe.stack_forecasts(points, pd.DataFrame({"is_noisy": is_noisy}))
    low, high = averaging().fit(table[:5000], y[:5000]).predict_interval(table).T
    is_covered = (low <= y) & (y <= high)
    for rows in (is_noisy, ~is_noisy):
        assert is_covered[5000:][rows[5000:]].mean() == pytest.approx(0.8, abs=0.04)


def test_the_layout_shows_what_each_column_was_taken_for():
    table = spelled("{}-lo-80", "{}-median", "{}-hi-80").assign(
        a=MEAN[:, 1],
        Naive=MEAN[:, 1] + 1,
        price=np.arange(200.0),
        sales_q1=np.arange(200) % 7,
        shop=np.resize(["x", "y"], 200),
    )
    assert repr(averaging().fit(table, Y).layout_).splitlines() == [
        "a           levels 0.1, 0.5, 0.9",
        "b           levels 0.1, 0.5, 0.9",
        "Naive       a point forecast",
        "(features)  price, sales_q1, shop",
        "(unused)    a",
    ]


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("c_q10", MEAN[:, 0], "'c_q10' of X looks like a forecast"),
        ("c-lo-120", MEAN[:, 0], "'c-lo-120' of X looks like a forecast"),
        ("0.9", MEAN[:, 2], "'0.9' of X looks like a forecast"),
        ("c_p90", MEAN[:, 2], "'c_p90' of X looks like a forecast"),
        ("c_upper", MEAN[:, 2], "'c_upper' of X looks like a forecast"),
        ("sales", Y, "'sales' of X is the target itself"),
        ("sales", np.r_[np.nan, 0, Y[2:]], "'sales' of X is the target itself"),
        ("c-lo-0.8", MEAN[:, 0], "'c-lo-0.8' of X looks like a forecast"),
        ("c_tau0.1", MEAN[:, 0], "'c_tau0.1' of X looks like a forecast"),
        ("a-lo-80", MEAN[:, 0], "'a_q0.1' and 'a-lo-80' of X are the same"),
        ("c_q0.5", np.nan, "'c' has no forecast in any row"),
        ("c_q0.5", np.resize(["x", "y"], 200), "'c_q0.5' of X is a forecast, but"),
    ],
)
def test_a_column_that_cannot_be_placed_is_named(column, values, message):
    with pytest.raises(ValueError, match=message):
        averaging().fit(X.assign(**{column: values}), Y)


def test_a_feature_that_is_only_named_like_a_forecast_stays_a_feature():
    table = X.assign(latency_p90=np.linspace(100, 900, 200))
    assert "(features)  latency_p90" in repr(averaging().fit(table, Y).layout_)


def test_a_later_table_must_have_the_columns_of_fit_and_no_others_but_the_target():
    model = averaging().fit(X, pd.Series(Y, name="sales"))
    assert model.predict_frame(X.assign(sales=Y)).columns[0] == "sales"
    with pytest.raises(ValueError, match=r"lacks 1 of .*b_q0\.9"):
        model.predict(X.iloc[:, :-1])
    with pytest.raises(ValueError, match=r"not seen in fit, such as \['c_q0\.5"):
        model.predict(X.assign(**{"c_q0.5": 1.0}))
    with pytest.raises(
        ValueError, match="no forecast at all, such as that at position 3"
    ):
        model.predict(X.drop(3).reindex(X.index))


def test_a_table_with_no_forecasts_or_another_number_of_models_is_refused():
    table = pd.DataFrame({"shop": np.resize(["x", "y"], 200), "size": np.arange(200)})
    with pytest.raises(ValueError, match="No column of X holds forecasts"):
        averaging().fit(table, Y)
    with pytest.raises(ValueError, match="n_models=3, but the columns of X name 2"):
        averaging(n_models=3).fit(X, Y)


def test_the_target_is_known_by_its_name_and_quantiles_by_their_rise():
    with pytest.raises(ValueError, match="'sales' of X is the target itself"):
        averaging().fit(X.assign(sales=np.exp(Y)), pd.Series(Y, name="sales"))
    with pytest.raises(ValueError, match="'c_10' of X looks like a forecast"):
        averaging().fit(X.assign(c_10=MEAN[:, 0], c_90=MEAN[:, 2]), Y)
    model = averaging().fit(
        X.assign(y=MEAN[:, 0], lag_1=MEAN[:, 0], lag_7=MEAN[:, 2]), Y
    )
    assert "(features)  y, lag_1, lag_7" in repr(model.layout_)


def test_a_poor_point_forecaster_is_still_a_model():
    points = {
        "Good": 50 + MEAN[:, 1],
        "HistoricAverage": 40 + Y[::-1] / 9,
        "price": 3.5,
    }
    table = pd.DataFrame(points).assign(unique_id="a", ds=np.arange(200))
    model = averaging(time="ds", series="unique_id").fit(table, 50 + Y)
    assert list(model.oof_scores_) == ["Good", "HistoricAverage"]
