"""The combiner on backtests of many series."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import quantile_ensemble as qe
from tests.combining.tables import KEYS, averaging, backtests, split_last
from tests.helpers import LEVELS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fitted():
    X, y, later, y_later = split_last(backtests(n_series=240, n_windows=4))
    aggregator = qe.LocalAggregator(granularity="coarse")
    return (
        qe.ForecastCombiner(aggregator, random_state=0, **KEYS).fit(X, y),
        later,
        y_later,
    )


def test_weights_follow_the_step_ahead_in_series_of_any_size(fitted):
    model, later, _ = fitted
    near = model.aggregator_.predict_weights(model.transform(later))[:, 0]
    by_size_and_step = near.reshape(-1, 6, 4).mean(axis=0)
    assert (by_size_and_step[:, :2] > 0.75).all()
    assert (by_size_and_step[:, 2:] < 0.25).all()
    assert model.get_feature_names_out()[-1] == "step"


def test_a_table_with_no_origin_gets_the_right_steps(fitted):
    model, later, _ = fitted
    q = model.predict_quantiles(later.assign(cutoff=pd.Timestamp("2021-01-01")))
    assert_allclose(model.predict_quantiles(later), q)
    # Some of its rows alone, and the forecasts of a year later or of new series.
    assert_allclose(model.predict_quantiles(later[3::4]), q[3::4])
    next_year = later.assign(ds=later["ds"] + pd.DateOffset(years=1))
    assert_allclose(model.predict_quantiles(next_year), q, rtol=0.01)
    renamed = later.assign(unique_id="new " + later["unique_id"])
    assert_allclose(model.predict_quantiles(renamed), q, rtol=0.01)


def test_the_size_of_a_series_changes_only_its_own_forecasts():
    table = backtests(n_windows=4)
    factor = np.where(table["unique_id"] == "s0", 2.0**30, 1)
    larger = table.copy()
    larger.iloc[:, 3:] *= factor[:, None]

    def forecast(table):
        X, y, later, _ = split_last(table)
        model = qe.ForecastCombiner(qe.QRAAggregator(), random_state=0, **KEYS)
        return model.fit(X, y).predict_quantiles(later)

    assert_allclose(forecast(larger)[4:], forecast(table)[4:], rtol=0.005)


def test_validation_never_sees_the_future_of_what_it_scores():
    """Windows overlap. Whatever is known after an origin changes none of its scores."""
    table = backtests(n_series=25, n_windows=3)
    early = table[table["cutoff"] > "2020"].assign(
        cutoff=lambda rows: rows["cutoff"] - pd.DateOffset(months=2)
    )
    table = pd.concat([table, early], ignore_index=True)
    last_origin = table["cutoff"].max()

    def mean_quantiles(y):
        model = qe.ForecastCombiner(
            qe.QRAAggregator(), time="ds", origin="cutoff", random_state=0
        )
        return qe.inspection.leaderboard(model.fit(table.drop(columns="y"), y))[
            "length"
        ]

    changed = table["y"] * np.where(table["ds"] > last_origin, 3, 1)
    assert mean_quantiles(changed)["stack"] == pytest.approx(
        mean_quantiles(table["y"])["stack"]
    )
    changed = table["y"] * np.where(table["ds"] == last_origin, 3, 1)
    assert mean_quantiles(changed)["stack"] != pytest.approx(
        mean_quantiles(table["y"])["stack"]
    )


@pytest.mark.parametrize("n_windows", [2, 4])
@pytest.mark.parametrize("kind", ["narrow", "points"])
def test_narrow_or_point_forecasts_cover_in_series_of_any_size(kind, n_windows):
    table = backtests(n_series=300, n_windows=n_windows, spread=0.3)
    if kind == "points":
        table = table.drop(columns=table.filter(like="-80").columns)
    X, y, later, y_later = split_last(table)
    model = qe.ForecastCombiner(random_state=0, quantiles=LEVELS, **KEYS).fit(X, y)
    low, high = model.predict_interval(later).T
    by_size = np.reshape((low <= y_later) & (y_later <= high), (-1, 6, 4)).mean((0, 2))
    # One window is too little evidence to narrow on.
    assert 0.76 < by_size.mean() < (0.87 if n_windows == 2 else 0.84)
    assert_allclose(by_size, 0.8, atol=0.1)


def test_the_median_is_no_hedge_where_it_is_far_worse():
    table = backtests(n_series=100, n_windows=4)
    table.iloc[:, -3:] *= 2
    X, y, later, y_later = split_last(table)
    model = qe.ForecastCombiner(random_state=0, **KEYS).fit(X, y)
    board = qe.inspection.leaderboard(model, later, y_later)["pinball"]
    assert board["stack"] < 1.05 * board["near"]


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X.sample(frac=1, random_state=0),
        lambda X: X.astype({"ds": str, "cutoff": str, "unique_id": "category"}),
        lambda X: X.assign(
            **{c: X[c].dt.year * 100 + X[c].dt.month for c in ("ds", "cutoff")}
        ),
        pl.from_pandas,
    ],
)
def test_the_form_of_the_keys_and_the_order_of_the_rows_do_not_matter(change):
    table = backtests()

    def forecast(rows):
        X = rows[[name for name in rows.columns if name != "y"]]
        model = qe.ForecastCombiner(qe.QRAAggregator(), random_state=0, **KEYS)
        return np.sort(model.fit(X, rows["y"]).predict(rows))

    assert_allclose(forecast(change(table)), forecast(table))


def test_split_cqr_calibrates_on_the_latest_rows_and_needs_no_origin_later():
    X, y, later, y_later = split_last(backtests(n_series=300, n_windows=4, spread=0.3))
    model = qe.SplitCQR(averaging(**KEYS), calibration_size=1 / 3).fit(X, y)
    covered = qe.metrics.coverage(y_later, model.predict_interval(later))
    assert covered == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"origin": "cutoff"}, "origin needs time"),
        (KEYS | {"series": "id"}, "series names the column 'id'"),
        (KEYS | {"series": "ds"}, "must name different columns"),
        (KEYS | {"time": "cutoff", "origin": "ds"}, "later than the time"),
        (
            KEYS | {"aggregator": qe.QRAAggregator(bounds=(0, None))},
            "bounds on the comb",
        ),
    ],
)
def test_bad_keys_are_refused(params, message):
    X, y, _, _ = split_last(backtests())
    with pytest.raises(ValueError, match=message):
        qe.ForecastCombiner(**params).fit(X, y)


def test_statsforecast_goes_in_and_utilsforecast_takes_the_result():
    from statsforecast import StatsForecast
    from statsforecast.models import HistoricAverage, Naive, SeasonalNaive
    from utilsforecast.data import generate_series
    from utilsforecast.evaluation import evaluate
    from utilsforecast.losses import coverage, mae
    from utilsforecast.plotting import plot_series

    table = generate_series(25, min_length=60, max_length=90, seed=0)
    test = table.groupby("unique_id", observed=True).tail(7)
    train = table.drop(test.index)
    models = StatsForecast([SeasonalNaive(7), Naive(), HistoricAverage()], freq="D")
    past = models.cross_validation(7, train, n_windows=3, step_size=7, level=[80])
    future = models.fit(train).predict(7, level=[80])

    combiner = qe.ForecastCombiner(random_state=0, **KEYS)
    frame = combiner.fit(past.drop(columns="y"), past["y"]).predict_frame(future)

    assert list(combiner.oof_scores_) == ["SeasonalNaive", "Naive", "HistoricAverage"]
    assert_array_equal(frame[["unique_id", "ds"]], future[["unique_id", "ds"]])
    both = frame.merge(future).merge(test)
    scores = evaluate(both, [mae, coverage], level=[80], agg_fn="mean").set_index(
        "metric"
    )
    assert scores.loc["mae", "combined"] < 1.1 * scores.loc["mae", "SeasonalNaive"]
    assert scores.loc["coverage_level80", "combined"] == pytest.approx(0.8, abs=0.1)
    assert plot_series(train, frame, level=[80], max_ids=2).axes[0].collections
