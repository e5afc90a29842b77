"""Each usual spelling of a column is read to the right values, in fit and after it."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import quantile_ensemble as qe
from quantile_ensemble._tables.reading import read_data
from tests.helpers import LEVELS, TABLE_MODELS, fresh

rng = np.random.default_rng(0)
N = 200
AMOUNTS = pd.Series(rng.normal(size=N) * 10.0 ** rng.integers(7, size=N)).round(2)
MINUTES = pd.to_timedelta(rng.integers(45 * 365 * 1440, size=N), "min")
TIMES = pd.Series(pd.Timestamp("1980") + MINUTES)
DAYS = TIMES.dt.normalize()
TREES = qe.ExtraTreesQuantileRegressor(
    n_estimators=5, min_samples_leaf=2, quantiles=LEVELS, random_state=0
)


def read(column):
    frame = pd.DataFrame({"c": column, "other": 0.5})
    return read_data(
        frame, np.random.default_rng(0).normal(size=len(frame)), None, None
    ).X


def assert_reads(column, expected, kind):
    table = read(column)
    assert table.schema.kinds["c"] == kind
    assert_allclose(table.values[:, 0], expected, rtol=1e-12)
    for row in range(0, len(expected), 17):
        alone = table.schema.read(table.raw[row : row + 1], warnings := [])
        assert_allclose(alone[0, 0], np.asarray(expected)[row], rtol=1e-12)
        assert not warnings


def seconds(times):
    return (times - pd.Timestamp(0)).dt.total_seconds()


def continental(text):
    return text.translate(str.maketrans(",.", ".,"))


@pytest.mark.parametrize(
    "write",
    [
        "{:,.2f}".format,
        " {:+} ".format,
        "{:.10e}".format,
        "${:,.2f}".format,
        "USD {:.2f}".format,
        "{:.2f}%".format,
        "{:.2f} m²".format,
        "{:.2f}km/h".format,
        "{:.2f} °C".format,
        lambda v: continental(f"{v:.2f}"),
        lambda v: continental(f"{v:,.2f} €"),
        lambda v: continental(f"R$ {v:,.2f}"),
        lambda v: continental(f"{v:,.2f}").replace(".", "\u202f").replace("-", "−"),
        lambda v: f"CHF {v:,.2f}".replace(",", "’"),
        lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}",
        lambda v: f"-£{-v:.2f}" if v < 0 else f"£{v:.2f}",
        lambda v: f"{-v:.2f}-" if v < 0 else v,
        lambda v: f"{v:.2f}".translate(str.maketrans("0123456789", "٠١٢٣٤٥٦٧٨٩")),
        lambda v: f"{v} kg" if abs(v) > 1 else f"{1000 * v:.0f} g",
        lambda v: f"{v / 1e3:.5f}k" if abs(v) > 1e3 else str(v),
    ],
)
def test_written_numbers(write):
    assert_reads(AMOUNTS.map(write), AMOUNTS, "number")


@pytest.mark.parametrize("marker", ["?", "N/A", "-", "#DIV/0!", " ", "null", "None"])
def test_markers_are_missing_however_many_there_are(marker):
    counts = pd.Series(np.arange(N) % 7).where(np.arange(N) % 4 == 0)
    text = counts.map("{:.0f}".format).replace("nan", marker)
    if marker != "None":  # That is how astype(str) writes a gap among codes.
        assert_reads(text, counts, "number")
    days = DAYS.where(counts.notna())
    assert_reads(days.dt.strftime("%d.%m.%Y").fillna(marker), seconds(days), "date")


def test_thousands_that_only_the_whole_column_shows():
    whole = pd.Series(np.arange(N) * 37 + 500)
    assert_reads(whole.map("{:,}".format), whole, "number")
    assert_reads(whole.map("{:,}".format).map(continental), whole, "number")
    assert_reads(
        (whole / 1000).map("{:.3f}".format).map(continental), whole / 1000, "number"
    )
    assert_reads(["12,34,567.5", "1,000"] * 9, [1234567.5, 1000] * 9, "number")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%m-%y",
        "%m/%d/%y",
        "%y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d %b %Y",
        "%d-%b-%y",
        "%A, %B %d, %Y",
        "%Y年%m月%d日",
    ],
)
def test_written_dates(form):
    assert_reads(DAYS.dt.strftime(form), seconds(DAYS), "date")


def test_months_in_other_languages():
    days = pd.Series(pd.to_datetime(["2024-03-01", "2023-08-15", "2022-12-02"] * 9))
    written = ["1. März 2024", "15 août 2023", "2 de diciembre de 2022"] * 9
    assert_reads(written, seconds(days), "date")


@pytest.mark.parametrize(
    "form", ["%Y-%m-%dT%H:%M:%S.%fZ", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%c"]
)
def test_written_times(form):
    assert_reads(TIMES.dt.strftime(form), seconds(TIMES), "date")


def test_zones_clocks_and_durations():
    zoned = TIMES.dt.tz_localize("UTC").dt.tz_convert("America/St_Johns")
    for column in (zoned, zoned.astype(str), zoned.astype(object)):
        assert_reads(column, seconds(zoned.dt.tz_localize(None)), "date")
    clock = (TIMES - DAYS).dt.total_seconds()
    for column in (TIMES.dt.time, TIMES.dt.strftime("%I:%M %p")):
        assert_reads(column, clock, "time")
    assert_reads((-MINUTES).astype(str), -MINUTES.total_seconds(), "time")
    durations = [datetime.timedelta(minutes=i) for i in range(N)]
    assert_reads(pd.Series(durations, dtype=object), 60 * np.arange(N), "number")


@pytest.mark.parametrize(
    ("frequency", "form"),
    [("M", "%b %Y"), ("M", "%m/%Y"), ("M", "%b-%y"), ("Q", "Q%q %Y"), ("W", None)],
)
def test_periods(frequency, form):
    periods = DAYS.dt.to_period(frequency)
    written = (
        periods.dt.strftime(form)
        if form
        else periods.dt.start_time.dt.strftime("%G-W%V")
    )
    for column in (periods, periods.astype(str), written):
        assert_reads(column, seconds(periods.dt.start_time), "date")


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (["03/04/2024", "05/01/2023", "12/11/2022"], "ambiguous.*to_datetime"),
        (
            [f"{d}/01/2024" for d in range(13, 19)]
            + [f"1/{d}/2024" for d in range(13, 18)],
            "ambiguous",
        ),
        (["1,234", "56,789"], "ambiguous.*thousands"),
        ([f"{sign}{i}" for i in range(20) for sign in "$€"], "mixes the units"),
        ([*range(30), "about 7"], "'about 7'.*missing"),
    ],
)
def test_what_stays_ambiguous_is_said_once(column, cause):
    frame = pd.DataFrame({"c": column * 20, "x": np.linspace(0, 1, 20 * len(column))})
    stack = qe.StackingQuantileRegressor([("t", TREES)], qe.AverageAggregator())
    with pytest.warns(UserWarning, match=f"'c'.*{cause}") as caught:
        qe.CQRCVPlus(stack, cv=3, quantiles=LEVELS).fit(frame, frame["x"])
    assert len(caught) == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("fitted", "new", "cause"),
    [
        (DAYS.dt.strftime("%m/%d/%Y"), ["31/12/2024"], "month first in fit, but .31/"),
        (DAYS, ["03/04/2024"], "order of day and month"),
        (DAYS, [45000], "must hold dates"),
        (AMOUNTS, ["1,234"], "ambiguous"),
        (AMOUNTS, ["12%"], "must hold numbers"),
        (AMOUNTS.map("{:,.2f}".format), ["1,5", "1,234"], "ambiguous"),
    ],
)
def test_another_format_at_prediction_is_never_misread(fitted, new, cause):
    model = fresh(TREES).fit(pd.DataFrame({"c": fitted}), AMOUNTS)
    with pytest.raises(ValueError, match=f"'c'.*{cause}"):
        model.predict(pd.DataFrame({"c": new}))


def test_spellings_of_a_category_are_one_unless_the_dtype_says_otherwise():
    towns = [
        "São Paulo",
        " SÃO  PAULO",
        "Sa\u0303o Paulo",
        "Lima",
        "lima\xa0",
        "nan",
    ] * 9
    assert_reads(towns, [1, 1, 1, 0, 0, np.nan] * 9, "label")
    assert_reads(pd.Categorical(["a", "A", "NA"] * 9), [0, 1, 2] * 9, "label")


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        (["01234", "99501", "10001"], "label"),
        (["1", "2", "3"], "label"),
        (["1st", "2nd", "3rd"], "label"),
        (["12A", "12B", "14C"], "label"),
        (["1Fam"] * 30 + ["Duplex", "Town"], "label"),
        (["1", "2", "3"] * 9 + ["4+"], "label"),
        (["0-9", "10-19", "20+"], "label"),
        (["1.2.3", "1.10.0", "2.0.1"], "label"),
        (pd.Categorical([1.5, 2.5, 3.5]), "label"),
        (["TRUE", "false", "True"], "number"),
        (["1 year", "2 years", "6 months"], "number"),
        ([None, "", "N/A"], "empty"),
    ],
)
def test_kinds(column, kind):
    assert (
        read(
            pd.Series(column).repeat(9).to_numpy()
            if isinstance(column, list)
            else column.repeat(9)
        ).schema.kinds["c"]
        == kind
    )


def test_large_integers_stay_distinct():
    codes = np.arange(N) % 10
    gappy = pd.Series(10**18 + codes, dtype="Int64").mask(codes == 9)
    for column in (gappy, gappy.astype("category"), gappy.astype(object)):
        assert_array_equal(
            read(column).values[:, 0], np.where(codes == 9, np.nan, codes)
        )
    far_apart = 10**18 * (1 + 8 * (codes // 5)) + codes
    assert_reads(far_apart, codes, "label")
    assert_reads(10**18 + np.arange(N), np.arange(N), "number")


def sheet():
    town = rng.choice(["North", "South", None], N)
    frame = pd.DataFrame(
        {"day": DAYS, "town": town, "size": AMOUNTS, "rooms": DAYS.dt.day % 7}
    )
    frame.loc[::9, "size"] = np.nan
    return frame, (1000 * (town == "North") + 500 * rng.normal(size=N)).round(2)


@pytest.mark.parametrize("model", TABLE_MODELS)
def test_a_respelt_sheet_gives_the_same_forecasts(model):
    plain, y = sheet()
    respelt = pd.DataFrame(
        {
            "day": plain["day"].dt.strftime("%d/%m/%Y"),
            "town": plain["town"]
            .where(y > 0, plain["town"].str.upper() + " ")
            .fillna("-"),
            "size": plain["size"].map("{:,.2f} kg".format).replace("nan kg", "?"),
            "rooms": plain["rooms"],
            "y": pd.Series(y).map("{:,.2f} €".format).map(continental),
        }
    )
    text = respelt.to_csv(index=False) + ",,,,\n"
    expected = fresh(model).fit(plain, y)
    for table in (pd.read_csv(io.StringIO(text)), pl.read_csv(io.StringIO(text))):
        X, target = table[list(plain)], table["y"]
        fitted = fresh(model).fit(X, target)
        assert_allclose(
            fitted.predict_quantiles(X[:N]), expected.predict_quantiles(plain)
        )
        assert fitted.score(X[:N], target[:N]) == pytest.approx(
            expected.score(plain, y)
        )


def test_a_stack_reads_its_table_once(monkeypatch):
    from quantile_ensemble._tables import schema

    calls = []
    columns_of = schema.columns_of
    monkeypatch.setattr(
        schema, "columns_of", lambda X: calls.append(1) or columns_of(X)
    )
    members = [("trees", TREES), ("ridge", Ridge())]
    stack = qe.StackingQuantileRegressor(members, qe.LocalAggregator(max_steps=2))
    frame, y = sheet()
    model = qe.CQRCVPlus(stack, cv=3, quantiles=LEVELS).fit(frame, y)
    assert len(calls) == 1
    model.predict(frame)
    assert len(calls) == 2
    assert model.estimators_[0].estimators_[0].schema_ == model.schema_


def test_a_pipeline_may_take_what_we_would_refuse():
    frame = pd.DataFrame({"a": AMOUNTS, "b": np.inf, "c": "03/04/2024"})
    model = make_pipeline(make_column_transformer(("passthrough", ["a"])), Ridge())
    fitted = qe.SplitCQR(model, quantiles=LEVELS).fit(frame, AMOUNTS)
    assert_allclose(fitted.predict(frame), AMOUNTS, atol=1e-3)


@pytest.mark.parametrize("name", ["y", "sample_weight", "groups"])
def test_an_index_in_another_order_is_reported(name):
    frame, ones = AMOUNTS.to_frame(), pd.Series(np.ones(N))
    arguments = {"y": AMOUNTS, "sample_weight": ones, "groups": AMOUNTS}
    with pytest.warns(UserWarning, match=f"^{name} has the labels of X's index"):
        model = fresh(TREES).fit(frame, **arguments | {name: arguments[name][::-1]})
    with pytest.warns(UserWarning, match="index"):
        model.score(frame, AMOUNTS[::-1])
    by_position = fresh(TREES).fit(frame, AMOUNTS.set_axis(range(1, N + 1)))
    assert_array_equal(
        by_position.predict(frame), fresh(TREES).fit(frame, AMOUNTS).predict(frame)
    )


@pytest.mark.parametrize("written", [("mW", "MW"), ("Mb", "MB"), ("mWh", "kWh")])
def test_units_that_differ_in_case_are_not_one(written):
    table = pd.DataFrame({"c": [f"{i % 7} {written[i % 2]}" for i in range(42)]})
    with pytest.warns(UserWarning, match="differ in case"):
        model = qe.LassoQuantileRegressor().fit(table, np.arange(42.0))
    assert model.schema_.kinds == {"c": "label"}
    assert len(set(model.schema_.read(table, [])[:, 0])) == 14
