"""The columns that time= names, against pandas' own dates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._splits import holdouts, inner_folds
from quantile_ensemble._tables.reading import read_data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble.forecasting._calendar import learnable_cycles
from quantile_ensemble.forecasting._folds import forward_folds, latest_rows
from quantile_ensemble.forecasting._time_columns import roles_of

MONTHS = pd.date_range("2019-03-01", periods=40, freq="MS")
HOURS = pd.date_range("2020-01-27", periods=500, freq="5h")
QUARTERS = pd.date_range("2001", periods=20, freq="QS")
WEEKS = pd.date_range("2018-01-01", periods=200, freq="7D")
DAYS = pd.date_range("1999-12-01", periods=700)
SPELLINGS = {
    "dates": (MONTHS, lambda t: {"t": t}),
    "text": (MONTHS, lambda t: {"t": t.strftime("%d.%m.%Y")}),
    "periods": (MONTHS, lambda t: {"t": t.to_period("M")}),
    "categorical": (MONTHS, lambda t: {"t": pd.Categorical(t.strftime("%b %Y"))}),
    "yyyymm": (MONTHS, lambda t: {"t": 100 * t.year + t.month}),
    "yyyymmdd": (MONTHS, lambda t: {"t": t.strftime("%Y%m%d").astype(int)}),
    "fractions": (MONTHS, lambda t: {"t": t.year + (t.month - 1) / 12}),
    "rounded": (MONTHS, lambda t: {"t": np.round(t.year + (t.month - 1) / 12, 2)}),
    "decimal days": (
        DAYS,
        lambda t: {"t": t.year + (t.dayofyear - 1) / (365 + t.is_leap_year)},
    ),
    "yyyyq": (QUARTERS, lambda t: {"t": 10 * t.year + t.quarter}),
    "yyyyww": (WEEKS, lambda t: {"t": t.strftime("%G%V").astype(int)}),
    "yymmdd": (DAYS, lambda t: {"t": t.strftime("%y%m%d").astype(int)}),
    "yyyymmddhh": (HOURS, lambda t: {"t": t.strftime("%Y%m%d%H").astype(int)}),
    "unix": (HOURS, lambda t: {"t": t.as_unit("s").asi8}),
    "unix ns": (HOURS, lambda t: {"t": t.as_unit("ns").asi8}),
    "year, week, day": (DAYS, lambda t: t.isocalendar().reset_index(drop=True)),
    "with quarter": (MONTHS, lambda t: {"y": t.year, "q": t.quarter, "m": t.month}),
    "year, month": (MONTHS, lambda t: {"y": t.year, "m": t.month}),
    "month names": (MONTHS, lambda t: {"y": t.year, "m": t.strftime("%B")}),
    "quarters": (QUARTERS, lambda t: {"y": t.year, "q": "Q" + t.quarter.astype(str)}),
    "date, hour": (HOURS, lambda t: {"d": t.date, "h": t.hour}),
    "date, clock": (HOURS, lambda t: {"d": t.date, "c": t.strftime("%H:%M")}),
    "year, date": (HOURS, lambda t: {"y": t.year, "t": t}),
    "day of year": (HOURS, lambda t: {"y": t.year, "d": t.dayofyear, "h": t.hour}),
    "four parts": (
        HOURS,
        lambda t: {"y": t.year, "m": t.month, "d": t.day, "h": t.hour},
    ),
}


def seconds(dates):
    return (dates - pd.Timestamp(0)).total_seconds().to_numpy()


def read(X, time, **options):
    return read_data(
        X, np.arange(X.shape[0]), None, None, roles=roles_of(time), **options
    )


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_true_dates_in_fit_and_later(name):
    dates, spell = SPELLINGS[name]
    X, n_past = pd.DataFrame(spell(dates)), len(dates) * 2 // 3
    data = read(X[:n_past].sample(frac=1, random_state=0), list(X))
    assert_allclose(data.times, seconds(dates[:n_past]), rtol=0, atol=1)
    later = TypedTable(data.X.schema, X[n_past:]).times
    assert_allclose(later, seconds(dates[n_past:]), rtol=0, atol=1)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: pd.DataFrame({"t": t}),
        lambda t: pl.from_pandas(pd.DataFrame({"t": t})),
        lambda t: pl.from_pandas(pd.DataFrame({"t": t})).to_arrow(),
        lambda t: pd.DataFrame({"t": t.astype(str)}),
    ],
    ids=["pandas", "polars", "pyarrow", "text"],
)
def test_zoned_dates_follow_the_local_clock_through_daylight_saving(spell):
    dates = HOURS.tz_localize("UTC").tz_convert("America/New_York")
    local = dates.tz_localize(None)
    schema = read(spell(dates[:100]), "t").X.schema
    assert_array_equal(TypedTable(schema, spell(dates)).times, seconds(local))
    for same in (dates[:100].tz_convert("UTC"), local[:100]):
        assert_array_equal(TypedTable(schema, spell(same)).times, seconds(local[:100]))


@pytest.mark.parametrize("start", [0, 101, 5000, 100_001])
def test_a_counter_is_no_date(start):
    assert not read(start + np.arange(25.0)[:, None], 0).X.schema.clock.is_dated


@pytest.mark.parametrize("stray", ["1900", "2099"])
def test_a_stray_date_is_named_and_adds_no_history(stray):
    dates = DAYS[:100].insert(7, pd.Timestamp(stray))
    with pytest.warns(UserWarning, match="far from all the others.* position 7"):
        times = read(pd.DataFrame({"t": dates}), "t").times
    assert [cycle.name for cycle in learnable_cycles(times)] == ["weekday"]


def test_plain_numbers_keep_their_order_and_get_no_calendar():
    X = pl.DataFrame({"season": np.repeat([3, 4, 6], 38), "round": [*range(1, 39)] * 3})
    data = read(X.reverse(), ["season", "round"])
    assert_array_equal(data.y, np.arange(len(X))[::-1])
    assert len(np.unique(data.times)) == len(X)
    assert not data.X.schema.clock.is_dated


@pytest.mark.parametrize(
    ("X", "time", "cause"),
    [
        ({"t": MONTHS}, "date", "names the column 'date'"),
        ({"t": MONTHS}, ["t", 0], "twice"),
        ({"t": MONTHS.insert(3, pd.NaT)}, "t", "missing or unreadable in 1 of"),
        ({"t": [*MONTHS.astype(str), "soon"]}, "t", "missing or unreadable in 1 of"),
        ({"t": MONTHS.strftime("%B")}, "t", "could not be read as dates"),
        ({"t": [None] * 9, "x": range(9)}, "t", "missing"),
        ({"t": MONTHS.year}, "t", "4 distinct times"),
        ({"m": MONTHS.month, "y": MONTHS.year}, ["m", "y"], "coarsest to the finest"),
        ({"Day": DAYS.day, "Month": DAYS.month}, ["Day", "Month"], "coarsest to the"),
        ({"y": np.arange(80, 110) % 100}, "y", "two centuries"),
    ],
)
def test_a_bad_time_is_refused_with_its_cause(X, time, cause):
    with pytest.raises(ValueError, match=cause):
        read(pd.DataFrame(X), time)


@pytest.mark.parametrize(
    ("step", "n_times", "cycles"),
    [
        ("h", 20, []),
        ("h", 100, ["hour"]),
        ("30min", 1000, ["weekday", "hour"]),
        ("D", 100, ["weekday"]),
        ("D", 300, ["weekday", "day"]),
        ("B", 300, ["season", "weekday", "day"]),
        ("W", 40, []),
        ("W", 60, ["season"]),
        ("MS", 12, ["season"]),
        ("QS", 9, ["season"]),
        ("YS", 30, []),
    ],
)
def test_a_cycle_is_used_once_the_history_covers_it(step, n_times, cycles):
    times = seconds(pd.date_range("2020-01-06", periods=n_times, freq=step))
    assert [cycle.name for cycle in learnable_cycles(times)] == cycles


@pytest.mark.parametrize(
    ("step", "effect", "is_used"),
    [
        ("4h", lambda t: 0, False),
        ("4h", lambda t: 5 * (t.dayofweek == 6) + t.dayofyear / 20, False),
        ("4h", lambda t: 3 * (t.day == 1), True),
        ("4h", lambda t: 3 * t.is_month_end + 9 * (t.dayofweek == 6), True),
        ("4h", lambda t: np.cos(2 * np.pi * t.day / 31), True),
        ("D", lambda t: 0, True),
    ],
)
def test_days_of_many_rows_need_an_effect_of_the_day_of_the_month(
    step, effect, is_used
):
    times = pd.date_range("2021-01-01", "2021-12-31", freq=step)
    data = read(pd.DataFrame({"t": times}), "t")
    for rng in map(np.random.default_rng, range(10)):
        weather = lfilter([1], [1, -0.3], rng.normal(size=366))[times.dayofyear]
        y = np.asarray(effect(times) + weather + rng.normal(size=len(times)))
        encoder = TableEncoder()
        encoder.fit_transform(replace(data, y=y), rng)
        assert ("t_day" in encoder.feature_names(["t"])) == is_used


def test_slots_are_those_of_the_calendar():
    dates = pd.date_range("1968-12-25", "1972-03-05", freq="7h")
    season, weekday, hour, day = (
        cycle.slots(seconds(dates)) for cycle in learnable_cycles(seconds(dates))
    )
    assert_array_equal(season, 31 * (dates.month - 1) + dates.day - 1)
    assert_array_equal(weekday, dates.dayofweek)
    assert_array_equal(hour, dates.hour)
    assert_array_equal(day, np.where(dates.is_month_end, 30, dates.day - 1))


def test_no_split_parts_a_time_and_inner_ones_hold_out_stretches():
    rng = np.random.default_rng(0)
    data = read(rng.integers(300, size=(2000, 1)), 0)
    forward = [*forward_folds(5, data.times), latest_rows(0.25, data.times)]
    for train, test in forward:
        assert data.times[train].max() < data.times[test].min()
    assert forward[4][1][-1] == len(data) - 1
    assert abs(len(forward[5][1]) - 500) < 10
    for train, test in [*inner_folds(5, data, rng), *holdouts(0.2, 4, data, rng)]:
        held_out = np.unique(data.times[test])
        assert not np.isin(data.times[train], held_out).any()
        assert np.mean(np.diff(held_out) == 1) > 0.85
    assert all(train[-1] == len(data) - 1 for train, _ in holdouts(0.2, 4, data, rng))
