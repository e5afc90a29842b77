"""Many series, each forecast from its own history."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

import quantile_ensemble as qe
from quantile_ensemble._estimator.rows import check_rows
from quantile_ensemble._tables.reading import read_data
from quantile_ensemble.forecasting._history import History
from quantile_ensemble.forecasting._series import Grid, series_columns
from quantile_ensemble.forecasting._time_columns import roles_of
from quantile_ensemble.inspection import BacktestDisplay, leaderboard
from tests.helpers import DECILES

pytestmark = pytest.mark.slow

WIDTH = 2 * norm.ppf(0.9)


def forecaster(**params):
    members = [
        ("trees", qe.ExtraTreesQuantileRegressor(n_estimators=15, min_samples_leaf=5)),
        ("lasso", qe.LassoQuantileRegressor()),
    ]
    defaults = {"estimators": members, "time": "date", "quantiles": DECILES, "cv": 3}
    return qe.StackingQuantileRegressor(random_state=0, **defaults | params)


def table(n_series, n_steps, frequency="W"):
    step, shop = np.divmod(np.arange(n_series * n_steps), n_series)
    dates = pd.date_range("2015", periods=n_steps, freq=frequency)
    return (
        pd.DataFrame({"date": dates[step], "shop": [f"s{i}" for i in shop]}),
        step,
        shop,
    )


def walks(n_series=60, n_steps=44, seed=1):
    """Quarterly series of very different sizes, each with its own walk and season."""
    rng = np.random.default_rng(seed)
    X, step, shop = table(n_series, n_steps, "QS")
    logs = rng.normal(0.01, 0.04, (n_steps, n_series)).cumsum(axis=0).ravel()
    logs += (
        rng.normal(6, 2, n_series)[shop]
        + rng.normal(0, 0.15, (4, n_series))[step % 4, shop]
    )
    return X, np.exp(rng.normal(logs, 0.03)), step


X, Y, STEP = walks()


@pytest.fixture(scope="module")
def fitted():
    return forecaster(horizon=4).fit(X[STEP < 32], Y[STEP < 32])


@pytest.fixture
def stack(fitted):
    return pickle.loads(pickle.dumps(fitted))


def relative_loss(model, rows):
    q = model.predict_quantiles(X[rows]) / Y[rows, None]
    return qe.metrics.pinball_loss(np.ones(len(q)), q, DECILES)


def test_a_panel_beats_the_seasonal_naive_and_covers_series_of_any_size(stack):
    rows = (STEP >= 32) & (STEP < 36)
    errors = np.abs(stack.predict(X[rows]) / Y[rows] - 1)
    assert errors.mean() < 0.9 * np.abs(Y[np.roll(rows, -240)] / Y[rows] - 1).mean()
    low, high = stack.predict_interval(X[rows]).T
    is_covered = ((low <= Y[rows]) & (Y[rows] <= high))[np.argsort(Y[rows])]
    assert_allclose(is_covered.reshape(3, -1).mean(axis=1), 0.8, atol=0.12)
    assert (stack.series_, stack.horizon_) == (["shop"], 4)
    assert list(stack.oof_scores_) == [
        "trees",
        "lasso",
        "trees_relative",
        "lasso_relative",
    ]
    board = leaderboard(stack)["pinball"]
    assert board["stack"] < board["seasonal_naive"]


def test_a_view_that_clearly_loses_is_scored_but_not_combined(stack):
    assert {name.split("_q")[0] for name in stack.get_feature_names_out()[:18]} == {
        "trees_relative",
        "lasso_relative",
    }


def test_an_update_is_nearly_as_good_as_a_refit(stack):
    new, rows = (STEP >= 32) & (STEP < 40), STEP >= 40
    stale = relative_loss(stack, rows)
    updated = relative_loss(stack.update(X[new], Y[new]), rows)
    refitted = relative_loss(forecaster(horizon=4).fit(X[~rows], Y[~rows]), rows)
    assert updated < min(0.7 * stale, 1.07 * refitted)


def test_updates_may_come_in_any_batches_and_containers(fitted, stack):
    at_once = pickle.loads(pickle.dumps(fitted))
    new = (STEP >= 32) & (STEP < 36)
    at_once.update(pl.from_pandas(X[new][::-1]), Y[new][::-1])
    for step in range(32, 36):
        stack.update(X[step == STEP], Y[step == STEP])
    assert_allclose(stack.predict(X[STEP == 37]), at_once.predict(X[STEP == 37]))


def test_an_update_moves_the_level_of_the_first_view_too():
    dates, y = table(1, 330, "D")[0], np.random.default_rng(1).normal(size=330).cumsum()
    y[300:] += 30
    members = [("lasso", qe.LassoQuantileRegressor()), ("lasso_relative", "drop")]
    model = forecaster(estimators=members).fit(dates[:300], y[:300])
    assert model.update(dates[300:329], y[300:329]).predict(
        dates[329:]
    ) == pytest.approx(y[328], abs=3)


@pytest.mark.parametrize(
    ("rows", "change", "message"),
    [
        (
            (STEP == 31) | (STEP == 32),
            1,
            "60 rows, such as that at position 0, are no later",
        ),
        (np.tile(np.flatnonzero(STEP == 32), 2), 1, "60 rows repeat the series"),
        (STEP == 32, np.nan, "NaN"),
    ],
)
def test_a_bad_update_leaves_the_model_as_it_was(fitted, stack, rows, change, message):
    with pytest.raises(ValueError, match=message):
        stack.update(X.iloc[rows], change * Y[rows])
    assert_array_equal(stack.predict(X[STEP == 33]), fitted.predict(X[STEP == 33]))


@pytest.mark.parametrize(
    ("column", "slip", "message"),
    [
        ("date", pd.Timestamp("2203-01-01"), "beyond a gap that is longer"),
        ("date", pd.Timestamp("2023-03-31"), "would count for another month"),
        ("shop", None, "name no series"),
    ],
)
def test_a_misplaced_row_does_not_block_later_updates(stack, column, slip, message):
    rows = X[STEP == 32].copy()
    rows.loc[rows.index[7], column] = slip
    with pytest.raises(ValueError, match=f"1 rows.*position 7, .*{message}"):
        stack.update(rows, Y[STEP == 32])
    stack.update(X[STEP == 32], Y[STEP == 32])
    assert relative_loss(stack, STEP == 33) < 0.02


def test_a_quarters_end_is_not_silently_taken_for_the_next_quarter(fitted):
    rows = X[STEP == 32]
    with pytest.warns(qe.ShiftWarning, match="60 rows would count for another month"):
        fitted.predict(rows.assign(date=rows["date"] + pd.offsets.QuarterEnd()))
    fitted.predict(rows.assign(date=rows["date"] + pd.Timedelta(days=2)))


def test_a_leap_in_the_last_outcome_is_reported_until_the_next(stack):
    y = np.where(X["shop"] == "s3", 10 * Y, Y)
    stack.update(X[STEP == 32], y[STEP == 32])
    with pytest.warns(qe.ShiftWarning, match="1 rows follow a last outcome.*'s3'"):
        stack.predict(X[STEP == 33])
    stack.update(X[STEP == 33], y[STEP == 33]).predict(X[STEP == 34])


@pytest.mark.parametrize(
    ("frequency", "season"),
    [("28D", 13), ("30D", 12), ("MS", 12), ("ME", 12), ("BME", 12), ("13W", 4)],
)
def test_each_period_is_one_step(frequency, season):
    rows, step, shop = table(2, 200, frequency)
    times = rows["date"].to_numpy("M8[s]").astype(float)
    grid = Grid.of(times, shop, is_dated=True)
    assert_array_equal(grid.steps(times), step - 199)
    assert grid.season == season
    assert not grid.are_misdated(times).any()


def test_a_new_series_is_as_wide_as_the_panel_until_it_has_outcomes(stack):
    new = X[X["shop"] == "s0"].assign(shop="new")[32:]
    with pytest.warns(qe.ShiftWarning, match="never seen.*update"):
        interval = stack.predict_interval(new[:1])[0]
    assert_allclose(
        np.log(interval), np.quantile(np.log(Y[STEP == 31]), [0.1, 0.9]), atol=0.4
    )
    stack.update(new[:6], [50, 52, 49, 51, 50, 53])
    assert stack.predict(new[6:7]) == pytest.approx(52, abs=5)


@pytest.mark.parametrize("frequency", ["QS", "D"])
def test_no_feature_depends_on_an_outcome_after_its_origin(frequency):
    rng = np.random.default_rng(1)
    rows, step, _ = table(4, 800 if frequency == "D" else 60, frequency)
    rows["price"], is_kept = rng.random(len(rows)), rng.random(len(rows)) < 0.9
    rows, step = rows[is_kept], step[is_kept]
    y = rng.gamma(3, 10, len(rows))

    def baseline(target, origin):
        data = read_data(rows, target, None, None, roles=roles_of("date"))
        history, later = History.of(data, [1]), check_rows(model, rows[step > origin])
        steps = history.grid.steps(later.times)
        ends = history.latest(history.codes_of(later), 0 * steps + origin - step.max())
        return history.baseline(ends, steps, later.values[:, [2]], 8)

    model = forecaster(estimators=[("a", qe.LassoQuantileRegressor())]).fit(rows, y)
    for origin in rng.integers(5, step.max() - 4, 5):
        other = np.where(step > origin, rng.normal(0, 1e9, len(y)), y)
        for first, second in zip(
            baseline(y, origin), baseline(other, origin), strict=True
        ):
            assert_array_equal(first, second)
        assert not np.array_equal(
            baseline(y, origin + 3).centre, baseline(other, origin + 3).centre
        )


def found_series(rows):
    data = read_data(rows, np.arange(len(rows)), None, None, roles=roles_of("date"))
    return [rows.columns[column] for column in series_columns("auto", data.X)]


def test_the_columns_that_name_a_series_are_found_and_no_others():
    rng = np.random.default_rng(1)
    rows, _, shop = table(60, 30)
    noise = {"cents": rng.integers(500, size=1800), "flag": rng.integers(2, size=1800)}
    rows = rows.assign(**noise, region=shop // 20, area=rng.random(60)[shop])
    assert found_series(rows) == ["shop"]
    assert found_series(rows.sample(frac=0.6, random_state=0)) == ["shop"]
    pairs = rows.drop(columns=["shop", "area"]).assign(store=shop // 6, brand=shop % 6)
    assert found_series(pairs) == ["store", "brand"]
    assert found_series(pd.concat([rows, rows[-200:]])) == ["shop"]
    assert found_series(pd.concat([pairs, pairs])) == ["store", "brand"]
    assert found_series(rows[shop == 0]) == []
    assert found_series(rows[["date", "cents", "flag", "region"]]) == []


def test_series_may_be_short_constant_negative_mostly_zero_or_over():
    rng = np.random.default_rng(1)
    rows, step, shop = table(30, 64)
    y = rng.poisson(40, len(rows)).astype(float)
    y[shop == 0], y[shop == 1] = 7, -y[shop == 1]
    y[shop == 2], y[(shop == 3) & (step >= 44)] = 5 * (rng.random(64) < 0.15), 0
    is_past = (step < 60) & ~((shop == 4) & (step < 58)) & ~((shop == 5) & (step > 30))
    is_past &= (shop != 6) | (step % 3 == 0)
    model = forecaster().fit(rows[is_past], y[is_past])
    medians = model.predict(rows[step == 61])[:8]
    assert_allclose(medians, [7, -40, 0, 0, 40, 40, 40, 40], atol=8)
    assert_allclose(model.predict_interval(rows[step == 61])[0], 7, atol=0.2)


def test_a_users_column_counts_as_known_and_integer_times_get_their_season():
    rng = np.random.default_rng(1)
    rows, step, shop = table(25, 66)
    rows = rows.assign(date=step, deal=rng.random(len(rows)) < 0.2)
    mean = (
        10.0 ** (shop % 4)
        * (1 + rows["deal"])
        * rng.uniform(1, 3, (12, 25))[step % 12, shop]
    )
    y = mean * rng.normal(1, 0.03, len(rows))
    model = forecaster().fit(rows[step < 60], y[step < 60])
    assert np.abs(model.predict(rows[step >= 60]) / mean[step >= 60] - 1).mean() < 0.15


def test_another_librarys_member_gets_a_twin_if_it_can_learn_one():
    members = [
        ("ridge", Ridge()),
        ("poisson", HistGradientBoostingRegressor(loss="poisson", max_iter=5)),
    ]
    model = forecaster(estimators=members).fit(X[STEP < 32], Y[STEP < 32])
    assert list(model.named_estimators_) == ["ridge", "poisson", "ridge_relative"]
    assert relative_loss(model, STEP == 32) < 0.03


def test_the_self_check_falls_back_on_the_seasonal_naive():
    members = [("mean", DummyRegressor()), ("mean_relative", "drop")]
    model = forecaster(estimators=members).fit(X[STEP < 32], Y[STEP < 32])
    assert model.selected_ == "seasonal_naive"
    assert relative_loss(model, STEP == 32) < 0.04


@pytest.mark.parametrize("wrapper", [qe.SplitCQR, qe.QuantileTracker])
def test_a_wrapper_moves_its_stacks_origin(fitted, wrapper):
    model = wrapper(forecaster(horizon=4))
    if wrapper is qe.SplitCQR:
        model.fit(X[STEP < 40], Y[STEP < 40])
    else:
        model.fit(X[STEP < 32], Y[STEP < 32])
        for step in range(32, 40):
            model.partial_fit(X[step == STEP], Y[step == STEP])
    assert relative_loss(model, STEP == 40) < 0.6 * relative_loss(fitted, STEP == 40)


def test_a_time_limit_leaves_the_second_view_its_time():
    model = forecaster(time_limit=20).fit(X[STEP < 32], Y[STEP < 32])
    assert relative_loss(model, STEP == 32) < 0.03


def test_a_spike_on_the_first_of_each_month_is_forecast():
    rows = table(1, 760, "D")[0]
    is_first = rows["date"].dt.day == 1
    y = np.random.default_rng(1).normal(100 + 80 * is_first, 5)
    model = forecaster().fit(rows[:690], y[:690])
    assert_allclose(model.predict(rows[690:][is_first[690:]]), 180, atol=25)


@pytest.mark.parametrize("fault", ["one zero", "refund", "unfinished month", "closure"])
def test_one_odd_stretch_spoils_neither_the_trend_nor_the_widths(fault):
    rows, mean = table(1, 90, "MS")[0], 100 * 1.02 ** np.arange(90)
    y = mean * np.random.default_rng(1).normal(1, 0.03, 90)
    at, factor = {
        "one zero": (0, 0),
        "refund": (20, -0.1),
        "unfinished month": (83, 0.1),
        "closure": (slice(39, 42), 0.1),
    }[fault]
    y[at] *= factor
    q = (
        forecaster().fit(rows[:84], y[:84]).predict_quantiles(rows[84:])
        / mean[84:, None]
    )
    assert_allclose(q[:, 4], 1, atol=0.1)
    assert np.ptp(q, axis=1).mean() < 4 * WIDTH * 0.03


def test_shops_that_opened_later_do_not_widen_the_old_shops():
    rng = np.random.default_rng(1)
    rows, step, shop = table(24, 72)
    size = np.exp(rng.uniform(3, 5, 24))[shop]
    is_past, later = (step >= 2 * shop) & (step < 64), (step >= 64) & (shop < 8)
    model = forecaster().fit(
        rows[is_past], (size * rng.normal(1, 0.05, len(rows)))[is_past]
    )
    assert (
        np.mean(np.diff(model.predict_interval(rows[later]))[:, 0] / size[later])
        < 1.5 * WIDTH * 0.05
    )


def test_a_weekday_that_was_never_seen_is_a_shift():
    rows = table(1, 260, "B")[0]
    model = forecaster().fit(rows, np.random.default_rng(1).normal(size=260))
    model.predict(rows[-10:].assign(date=rows["date"][-10:] + pd.Timedelta(weeks=2)))
    with pytest.warns(qe.ShiftWarning, match="a weekday that none had"):
        model.predict(
            rows[-10:].assign(date=rows["date"][-10:] + pd.Timedelta(days=15))
        )


def test_recency_weights_keep_forecasts_calibrated():
    rows, mean, covered = table(1, 430, "D")[0], 50 + 0.1 * np.arange(430), []
    for seed in range(4):
        y = np.random.default_rng(seed).normal(mean, 3)
        model = forecaster(aggregator=qe.AverageAggregator(), quantiles=None)
        model.fit(rows[:400], y[:400], 0.5 ** (np.arange(400)[::-1] / 10))
        covered.append(
            np.diff(
                norm.cdf(model.predict_interval(rows[400:], 0.98).T, mean[400:], 3),
                axis=0,
            )
        )
    assert np.mean(covered) > 0.94


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"time": None, "horizon": 3}, "series and horizon need time"),
        ({"series": "store"}, "series names the column 'store'"),
        ({"series": "date"}, "names a column of the time"),
    ],
)
def test_bad_settings_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        forecaster(**params).fit(X, Y)


def test_a_backtest_draws_a_few_series_each_on_its_own_axes():
    model = forecaster(estimators=[("lasso", qe.LassoQuantileRegressor())])
    display = BacktestDisplay.from_estimator(model, X, Y, cv=3)
    assert len(display.axes_) == 4 + 2
    assert len({ax.get_title() for ax in display.axes_[:4]}) == 4
    assert_allclose(display.observed, 0.8, atol=0.2)
