"""A replay that no submission ruins, and that knows only what was known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import quantile_ensemble as qe
from quantile_ensemble import hub
from tests.hub.simulation import LEVELS, TASK, WEEK, WEEKS, last, simulate

FORECASTS, OBSERVED = simulate({"a": 0, "b": 0, "c": 1, "d": 2, "e": -3, "f": 3})
KEYS, DAY = [*TASK, "output_type_id"], WEEK / 7
EXPECTED = hub.ensemble(FORECASTS, OBSERVED)


def assert_same(left, right):
    assert_frame_equal(left.reset_index(drop=True), right.reset_index(drop=True))


@pytest.mark.parametrize("members", ["ab", "abc", "abcdef"])
@pytest.mark.parametrize("factor", [1e3, -1e300])
def test_an_absurd_member_is_clipped_and_named(members, factor):
    forecasts = FORECASTS[FORECASTS["model_id"].isin([*members])].copy()
    is_absurd = (forecasts["model_id"] == "a") & forecasts["reference_date"].isin(
        WEEKS[::5]
    )
    forecasts.loc[is_absurd, "value"] *= factor
    with pytest.warns(UserWarning, match="clipped: 'a' on 2025-02-08, 2025-01-04.$"):
        table, weights = hub.ensemble(forecasts, OBSERVED, return_weights=True)
    sane = forecasts[~is_absurd].groupby(KEYS)["value"].agg(["min", "max"])
    values = table.set_index(KEYS)["value"][sane.index]
    assert values.between(sane["min"] - 0.5, sane["max"] + 0.5).all()
    assert last(weights).set_index("model_id")["clipped"]["a"] == 1


def test_an_outlier_does_not_pull_the_ensemble_its_way():
    three = FORECASTS[FORECASTS["model_id"].isin([*"abc"])]
    absurd = three.assign(value=three["value"].mask(three["model_id"] == "a", 1e88))
    with pytest.warns(UserWarning, match="clipped: 'a'"):
        table = hub.ensemble(absurd, OBSERVED).set_index(KEYS)["value"]
    others = three.query("model_id != 'a'").groupby(KEYS)["value"].mean()
    assert_allclose(table, others[table.index], atol=0.5)


def test_of_two_members_the_one_that_matches_an_old_peak_is_not_trusted():
    now = last(FORECASTS).query("model_id in ['a', 'b']")
    wrong = now.assign(value=now["value"].mask(now["model_id"] == "a", 20_000))
    peak = OBSERVED.drop_duplicates("location").assign(observation=20_000)
    quiet = [peak.assign(observation=200 + i) for i in range(12)]
    past = [
        rows.assign(target_end_date=WEEKS[0] - (20 - i) * WEEK)
        for i, rows in enumerate([peak, *quiet])
    ]
    with pytest.warns(UserWarning, match="clipped: 'a' on 2025-02-08.$"):
        table = hub.ensemble(wrong, pd.concat([*past, OBSERVED]))
    sane = now.query("model_id == 'b'").set_index(KEYS)["value"]
    assert_allclose(table.set_index(KEYS)["value"][sane.index], sane, atol=0.5)


@pytest.mark.parametrize("outcomes", ["usual", "zeros", "none"])
def test_a_lone_absurd_member_gives_way_to_the_usual_range(outcomes):
    alone, observed = FORECASTS.query("model_id == 'a'"), OBSERVED
    if outcomes == "zeros":
        observed = OBSERVED.assign(observation=0)
    if outcomes == "none":  # Like a season's peak.
        alone, observed = alone.assign(target_end_date=pd.NaT), OBSERVED[:0]
    assert_allclose(hub.ensemble(alone, observed)["value"].sum(), alone["value"].sum())
    factor = np.where(alone["reference_date"] == WEEKS[5], 1e88, 1)
    with pytest.warns(UserWarning, match="clipped: 'a' on 2025-02-08.$"):
        table = hub.ensemble(alone.assign(value=alone["value"] * factor), observed)
    q = last(table)["value"].to_numpy().reshape(-1, 5)
    assert 100 < q.min() < q.max() < 300
    assert np.ptp(q, axis=1).min() > 30


def test_earlier_output_is_no_member():
    with pytest.warns(UserWarning, match="'qe-ensemble' are left out"):
        assert_same(hub.ensemble(pd.concat([FORECASTS, EXPECTED]), OBSERVED), EXPECTED)


def test_a_later_spelling_does_not_reach_back():
    def early_without_zeros(table):
        is_late, codes = table["reference_date"] > WEEKS[2], table["location"]
        return table.assign(location=codes.where(is_late, codes.str.lstrip("0")))

    table = hub.ensemble(early_without_zeros(FORECASTS), OBSERVED)
    assert_same(table, early_without_zeros(EXPECTED))


def test_what_cannot_be_clipped_is_named():
    absurd = FORECASTS.assign(value=FORECASTS["value"].mask(FORECASTS.index == 4, 1e9))
    with pytest.warns(UserWarning, match="does not clip them: 'a'"):
        hub.ensemble(absurd, OBSERVED, qe.AverageAggregator())
    with pytest.warns(UserWarning, match=r"\['a'\] are infinite"):
        table = hub.ensemble(absurd.replace(1e9, np.inf), OBSERVED)
    assert_allclose(table["value"], EXPECTED["value"])


def test_the_replay_is_the_estimator_fed_week_by_week():
    model = qe.OnlineAggregator(quantiles=LEVELS, n_models=6, pooling=0.2)
    wide = FORECASTS.merge(OBSERVED).pivot(
        index=["target_end_date", "location", "reference_date", "observation"],
        columns=["model_id", "output_type_id"],
        values="value",
    )
    X, rows = wide.sort_index(axis=1).to_numpy(), wide.index.to_frame(index=False)
    past, now = rows["target_end_date"] < WEEKS[5], rows["reference_date"] == WEEKS[5]
    weeks = (rows["target_end_date"] - WEEKS[0]) // WEEK
    model.fit(X[past], rows["observation"][past], groups=weeks[past])
    table = hub.ensemble(FORECASTS, OBSERVED, model, round="2025-02-08")
    assert_allclose(table["value"], model.predict_quantiles(X[now]).ravel())


@pytest.mark.parametrize("aggregator", [None, qe.QRAAggregator()])
def test_each_round_learns_from_the_versions_of_its_day(aggregator):
    rng = np.random.default_rng(0)
    versions = pd.concat(
        OBSERVED.assign(
            as_of=OBSERVED["target_end_date"] + lag * DAY,
            observation=OBSERVED["observation"] + rng.normal(0, 20, len(OBSERVED)),
        )
        for lag in (1, 7, 8, 23)
    )
    # The levels change too, which must not reach back either.
    is_new = FORECASTS["reference_date"] > WEEKS[3]
    forecasts = FORECASTS[is_new | FORECASTS["output_type_id"].between(0.2, 0.8)]
    whole = hub.ensemble(forecasts, versions, aggregator)
    for date, n_levels in [(WEEKS[3], 3), (WEEKS[5], 5)]:
        then = versions[versions["as_of"] <= date].sort_values("as_of")
        then = then.drop_duplicates(["location", "target_end_date"], keep="last")
        alone = hub.ensemble(
            forecasts, then.drop(columns="as_of"), aggregator, round=date
        )
        assert_same(alone, whole[whole["reference_date"] == date])
        assert alone["output_type_id"].nunique() == n_levels


def test_a_week_that_is_still_forecast_is_not_learned_from():
    forecasts, observed = simulate({"a": 0, "b": 1, "c": -1, "d": 2}, 4, (-1, 0))
    is_pending = observed["target_end_date"] >= WEEKS[2]
    other = observed.assign(observation=observed["observation"] + 25 * is_pending)
    assert_same(hub.ensemble(forecasts, observed), hub.ensemble(forecasts, other))


@pytest.mark.parametrize("until", ["2000", WEEKS[0]])
def test_the_first_round_is_the_median(until):
    known = OBSERVED[OBSERVED["target_end_date"] < until]
    table = hub.ensemble(FORECASTS, known, round=WEEKS[0].date()).set_index(KEYS)
    median = FORECASTS.groupby(KEYS)["value"].median()
    assert_allclose(table["value"], median[table.index])
    with pytest.warns(UserWarning, match="ends before the first forecasts"):
        hub.ensemble(FORECASTS, known)
    with pytest.raises(ValueError, match=r"round 2025-01-05.* rounds are 2025-02-08"):
        hub.ensemble(FORECASTS, known, round="2025-01-05")


@pytest.mark.parametrize(
    ("history", "is_signed"), [(0.5, True), (-1.0, True), (1.0, False)]
)
def test_only_counts_are_cut_off_at_zero(history, is_signed):
    forecasts, observed = simulate(dict.fromkeys("abc", 0), 2, mean=0.6, sd=0.01)
    forecasts["value"] += 4 * (forecasts["output_type_id"] - 0.5)
    lowest = hub.ensemble(forecasts, observed.assign(observation=history))["value"][::5]
    assert (lowest < -1).all() if is_signed else (lowest == 0).all()


def test_times_of_day():
    def hourly(table):
        dates = table.select_dtypes("datetime").columns
        return table.assign(
            **{n: WEEKS[0] + (table[n] - WEEKS[0]) / 168 for n in dates}
        )

    table = hub.ensemble(hourly(FORECASTS), hourly(OBSERVED))
    assert_same(table, hourly(EXPECTED))
    at_noon = OBSERVED.assign(target_end_date=OBSERVED["target_end_date"] + DAY / 2)
    assert_same(hub.ensemble(FORECASTS, at_noon), EXPECTED)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (OBSERVED.replace({"location": {"06": "CA"}}), "matches the location '06'. "),
        (OBSERVED.assign(as_of=WEEKS[-1]), "single as_of 2025-03-22"),
        (OBSERVED.assign(as_of=OBSERVED["target_end_date"] + 9 * WEEK), "in time"),
    ],
)
def test_outcomes_that_do_not_serve_are_named(observed, message):
    with pytest.warns(UserWarning, match=message):
        hub.ensemble(FORECASTS, observed)


def test_outcomes_find_their_target():
    shares = FORECASTS.assign(target="share", value=FORECASTS["value"] / 1e4)
    forecasts = pd.concat([FORECASTS.assign(target="count"), shares])
    with (
        pytest.warns(UserWarning, match="No outcome matches the target 'share'"),
        pytest.warns(UserWarning, match="taken to be of 'count'"),
    ):
        table = hub.ensemble(forecasts, OBSERVED)
    assert_allclose(table.query("target == 'count'")["value"], EXPECTED["value"])


def test_oracle_output():
    oracle = OBSERVED.rename(columns={"observation": "oracle_value"})
    oracle = pd.concat(
        [
            oracle.assign(output_type="mean", output_type_id=None),
            oracle.assign(output_type="pmf", output_type_id="up", oracle_value=1),
        ]
    )
    assert_same(hub.ensemble(FORECASTS, oracle), EXPECTED)


def test_a_column_that_differs_between_models():
    is_a = FORECASTS["model_id"] == "a"
    noted = FORECASTS.assign(name=("in " + FORECASTS["location"]).where(is_a))
    with pytest.warns(UserWarning, match="Only some models fill the column 'name'"):
        assert_same(hub.ensemble(noted, OBSERVED).drop(columns="name"), EXPECTED)
    aged = FORECASTS.assign(age=np.where(is_a, "65+", None))
    with pytest.warns(UserWarning, match="'age'"):
        assert len(hub.ensemble(aged, OBSERVED)) == 2 * len(EXPECTED)


@pytest.mark.parametrize("log_scale", [False, True])
def test_scores_by_column_on_what_was_submitted(log_scale):
    is_sparse = (FORECASTS["model_id"] == "c") & (FORECASTS["output_type_id"] != 0.5)
    rows = FORECASTS[~is_sparse].merge(OBSERVED)
    scale = np.log1p if log_scale else np.asarray
    error, level = (
        scale(rows["observation"]) - scale(rows["value"]),
        rows["output_type_id"],
    )
    rows["wis"] = 2 * np.maximum(level * error, (level - 1) * error)
    by = ["horizon", "location"]
    scores = hub.score(FORECASTS[~is_sparse], OBSERVED, by=by, log_scale=log_scale)
    scores = scores.set_index(["model_id", *by]).sort_index()
    assert_allclose(scores["wis"], rows.groupby(["model_id", *by])["wis"].mean())
    assert scores["coverage_50"]["c"].isna().all()
    with pytest.raises(ValueError, match="by must be among"):
        hub.score(FORECASTS, OBSERVED, by="state")


def test_fewer_levels_or_a_perfect_forecast_leave_the_ranking():
    a = FORECASTS.query("model_id == 'a'")
    fewer = a[a["output_type_id"] > 0.5].assign(model_id="fewer")
    exact = (
        a[:5].merge(OBSERVED).eval("value = observation").drop(columns="observation")
    )
    forecasts = pd.concat([a, fewer, exact.assign(model_id="exact")])
    scores = hub.score(forecasts, OBSERVED, baseline="a")
    assert_allclose(scores["relative_wis"], [0, 1, 1])


def filed_early(forecasts, models, days=1):
    is_early = forecasts["model_id"].isin([*models])
    return forecasts.assign(
        reference_date=forecasts["reference_date"] - is_early * days * DAY
    )


@pytest.mark.parametrize("dropped", [[], ["horizon"]])
def test_teams_that_file_on_different_days_make_one_round(dropped):
    whole = FORECASTS.drop(columns=dropped)
    forecasts = filed_early(filed_early(whole, "ab"), "c", 5)
    expected = EXPECTED.drop(columns=dropped)
    assert_same(hub.ensemble(forecasts, OBSERVED), expected)
    for date in (WEEKS[5], WEEKS[5] - DAY):
        assert_same(hub.ensemble(forecasts, OBSERVED, round=date), last(expected))
    assert_same(hub.score(forecasts, OBSERVED, "a"), hub.score(whole, OBSERVED, "a"))


def test_the_day_of_filing_beside_the_round_does_not_split_it():
    days = filed_early(FORECASTS, "ab")["reference_date"]
    table = hub.ensemble(FORECASTS.assign(forecast_date=days), OBSERVED)
    assert_same(table, EXPECTED.assign(forecast_date=EXPECTED["reference_date"]))


def test_a_forecast_that_is_filed_again_replaces_the_first():
    draft = filed_early(last(FORECASTS).query("model_id == 'a'"), "a").assign(value=0)
    with pytest.warns(UserWarning, match="filed again.*'a' on 2025-02-07"):
        assert_same(hub.ensemble(pd.concat([FORECASTS, draft]), OBSERVED), EXPECTED)


def test_the_rounds_of_a_hub_that_meets_twice_a_week_stay_apart():
    twice = pd.concat([FORECASTS, filed_early(FORECASTS, "abcde", 3)])
    assert hub.ensemble(twice, OBSERVED)["reference_date"].nunique() == 12


@pytest.mark.parametrize("dropped", [[], ["horizon"]])
def test_teams_that_take_turns_in_a_daily_hub_stay_apart(dropped):
    def daily(table):
        dates = table.select_dtypes("datetime").columns
        return table.assign(**{n: WEEKS[0] + (table[n] - WEEKS[0]) / 7 for n in dates})

    is_even = FORECASTS["reference_date"].isin(WEEKS[::2])
    turns = FORECASTS[is_even == (FORECASTS["model_id"] < "d")].drop(columns=dropped)
    expected = daily(hub.ensemble(turns, OBSERVED))
    assert_same(hub.ensemble(daily(turns), daily(OBSERVED)), expected)


def test_horizons_in_days_that_keep_a_weeks_teams_apart_are_named():
    forecasts = filed_early(FORECASTS, "ab")
    forecasts["horizon"] = forecasts.eval("target_end_date - reference_date") // DAY
    with pytest.warns(UserWarning, match="not combined.*'a' on 2025-02-07"):
        hub.ensemble(forecasts, OBSERVED)


def test_a_few_tasks_keep_the_levels_that_all_their_members_gave():
    is_nation = FORECASTS["location"] == "US"
    top = FORECASTS[is_nation & (FORECASTS["output_type_id"] == 0.975)]
    top = top.assign(output_type_id=0.99, value=400.0)
    table, weights = hub.ensemble(
        pd.concat([FORECASTS, top]), OBSERVED, return_weights=True
    )
    tops = table.query("output_type_id == 0.99")
    assert tops["location"].tolist() == ["US"] * 12
    assert_allclose(tops["value"], 400)
    assert len(weights) == 36
    assert_allclose(weights.groupby("reference_date")["weight"].sum(), 1)
    alone = pd.concat([FORECASTS, top.query("model_id == 'a'")])
    assert_same(hub.ensemble(alone, OBSERVED), EXPECTED)


@pytest.mark.parametrize("baseline", ["a", None])
def test_a_model_that_shares_no_task_has_no_relative_score(baseline):
    apart = FORECASTS.query(
        "model_id < 'd' and (model_id == 'c') == (location == 'US')"
    )
    with pytest.warns(UserWarning, match=r"NaN for \['c'\]"):
        scores = hub.score(apart, OBSERVED, baseline)
    assert_same(
        scores[:2], hub.score(apart.query("model_id < 'c'"), OBSERVED, baseline)
    )
    assert np.isnan(scores["relative_wis"][2])


def test_a_rival_in_common_gives_no_score_against_the_baseline():
    rows = FORECASTS.query("model_id == 'b' or (model_id == 'a') == (location == 'US')")
    with pytest.warns(UserWarning, match="share no scored forecast with the baseline"):
        scores = hub.score(rows, OBSERVED, "a").dropna(subset="relative_wis")
    assert set(scores["model_id"]) == {"a", "b"}
