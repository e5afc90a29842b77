"""What the command takes from a hub's configuration, and what hubValidations asks."""

import io
import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from quantile_ensemble import hub
from quantile_ensemble.hub.__main__ import main
from tests.hub.simulation import (
    LEVELS,
    PLACES,
    WEEK,
    WEEKS,
    job,
    last,
    model_task,
    simulate,
    write_hub,
    written,
)

FORECASTS, OBSERVED = simulate({"a": 0, "b": 0, "c": 1, "d": 2}, 3)
FORECASTS = FORECASTS.assign(target="cases")
EXPECTED = last(hub.ensemble(FORECASTS, OBSERVED))
DAY, END, VALUE = WEEK / 7, "target_end_date", {"type": "double"}
ENDS = pd.date_range(WEEKS[0] - 4 * WEEK, periods=20, freq=WEEK)


def optional(values):
    if isinstance(values, pd.DatetimeIndex):
        values = values.strftime("%Y-%m-%d")
    return {"required": None, "optional": list(values)}


def group(**task_ids):
    """Return a group of tasks with some other task ids. None leaves one out."""
    task = model_task("cases", **VALUE)
    ids = task["task_ids"] | {END: optional(ENDS), "horizon": optional([0, 1])}
    task["task_ids"] = {name: spec for name, spec in (ids | task_ids).items() if spec}
    return task


def make(root, forecasts=FORECASTS, groups=None, observed=OBSERVED, **options):
    write_hub(root, forecasts, groups or [group()], **options)
    observed.to_csv(root / "target-data/time-series.csv", index=False)


def moved(table, by, where=None, column=END):
    is_moved = table.eval(where) if where else 1
    return table.assign(**{column: table[column] + is_moved * by})


def assert_as_usual(root, capsys, *options):
    assert main(job(root, *options)) == 0
    assert capsys.readouterr().err == ""
    assert_allclose(written(root)["value"], EXPECTED["value"])


def leads(table):
    """Return the days between the end dates and round + horizon."""
    days = (pd.to_datetime(table[END]) - WEEKS[2]).dt.days
    return set(days - 7 * table["horizon"])


@pytest.mark.parametrize(
    "kept",
    [
        "model_id == 'a' or location == 'US'",
        "model_id == 'a' or horizon == 0",
        "model_id == 'a' or (model_id == 'b' and reference_date >= '2025-01-18')",
        "model_id < 'c' and reference_date >= '2025-01-18'",
    ],
)
def test_a_wrong_end_date_loses_however_many_rows_have_it(tmp_path, capsys, kept):
    make(tmp_path, moved(FORECASTS.query(kept), -WEEK, "model_id == 'a'"))
    assert main(job(tmp_path)) == 0
    assert leads(written(tmp_path)) == {0}
    (line,) = capsys.readouterr().err.splitlines()
    assert "'a' on 2025-01-18" in line


def test_a_round_in_which_every_team_slips_is_not_published(tmp_path, capsys):
    make(tmp_path, moved(FORECASTS, WEEK, "reference_date >= '2025-01-18'"))
    assert main(job(tmp_path)) == 1
    assert "does not follow from" in capsys.readouterr().err


@pytest.mark.parametrize("days", [-10, -7])
def test_a_hubs_own_shift_of_the_end_dates_is_kept(tmp_path, capsys, days):
    shift = days * DAY
    groups, forecasts = (
        [group(**{END: optional(ENDS + shift)})],
        moved(FORECASTS, shift),
    )
    make(tmp_path, forecasts, groups, moved(OBSERVED, shift))
    assert main(job(tmp_path)) == 0
    assert capsys.readouterr().err == ""
    assert leads(written(tmp_path)) == {days}
    slip = moved(last(forecasts), WEEK, "model_id != 'a'")
    write_hub(tmp_path, slip, groups)
    assert main(job(tmp_path)) == 0
    assert leads(written(tmp_path)) == {days}
    assert "'b' on 2025-01-18; 'c' on" in capsys.readouterr().err


def test_a_shift_in_a_first_round_needs_all_the_files(tmp_path, capsys):
    make(tmp_path, moved(last(FORECASTS), -WEEK, "model_id != 'a'"))
    assert main(job(tmp_path)) == 0
    assert leads(written(tmp_path)) == {0}
    make(tmp_path, moved(last(FORECASTS), -WEEK))
    assert main(job(tmp_path)) == 0
    assert "taken as the rule" in capsys.readouterr().err


def test_end_dates_listed_without_a_shift_overrule_any_majority(tmp_path, capsys):
    task = group(**{END: optional(WEEKS.union(WEEKS + WEEK))})
    make(tmp_path, moved(FORECASTS, WEEK, "model_id != 'a'"), [task])
    assert main(job(tmp_path)) == 0
    assert leads(written(tmp_path)) == {0}
    assert "'b' on 2025-01-18" in capsys.readouterr().err
    forecasts = moved(FORECASTS, -DAY, "model_id < 'c'", "reference_date")
    make(tmp_path / "early", forecasts, [task])
    assert_as_usual(tmp_path / "early", capsys)


def test_the_hubs_horizon_check_overrules_any_majority(tmp_path, capsys):
    make(tmp_path, moved(FORECASTS, -WEEK, "model_id != 'a'"))
    assert main(job(tmp_path)) == 0
    assert "add opt_check_tbl_horizon_timediff" in capsys.readouterr().err
    (tmp_path / "hub-config/validations.yml").write_text(
        "default:\n  validate_model_data:\n    ends:\n"
        "      fn: opt_check_tbl_horizon_timediff\n"
        "      args: {t0_colname: reference_date, timediff: !expr lubridate::weeks()}"
    )
    assert main(job(tmp_path)) == 0
    assert leads(written(tmp_path)) == {0}
    assert "not run here: opt_check_tbl_horizon_timediff" in capsys.readouterr().out


@pytest.mark.parametrize("lacking", [None, END, "time_unit"])
@pytest.mark.parametrize("frequency", ["ME", "MS", "D"])
def test_other_time_units(tmp_path, capsys, lacking, frequency):
    has_ends = lacking != END
    dates = pd.date_range("2024-09-01", periods=len(ENDS), freq=frequency)

    def redated(table):
        names = table.select_dtypes("datetime").columns
        return table.assign(**{n: dates[ENDS.get_indexer(table[n])] for n in names})

    ends = {END: has_ends and optional(dates)}
    task = group(reference_date=optional(dates), **ends)
    task["target_metadata"] = [{"time_unit": "day" if frequency == "D" else "month"}]
    task["target_metadata"][0].pop(lacking, None)
    forecasts = redated(FORECASTS).drop(columns=[] if has_ends else END)
    make(tmp_path, forecasts, [task], redated(OBSERVED))
    assert_as_usual(tmp_path, capsys, "--round", str(dates[6].date()))


@pytest.mark.parametrize("is_listed", [True, False])
def test_teams_that_file_on_different_days_make_one_file(tmp_path, capsys, is_listed):
    dates = WEEKS.union(WEEKS - DAY) if is_listed else WEEKS
    forecasts = moved(FORECASTS, -DAY, "model_id < 'c'", "reference_date")
    make(tmp_path, forecasts, [group(reference_date=optional(dates))])
    day = "2025-01-17" if is_listed else "2025-01-18"
    assert_as_usual(tmp_path, capsys, "--round", day)
    assert set(written(tmp_path)["reference_date"]) == {day}


def test_without_end_dates_the_days_of_a_week_make_one_file_too(tmp_path, capsys):
    forecasts = moved(FORECASTS, -DAY, "model_id < 'c'", "reference_date")
    task = group(reference_date=optional(WEEKS.union(WEEKS - DAY)), **{END: None})
    make(tmp_path, forecasts.drop(columns=END), [task])
    assert_as_usual(tmp_path, capsys)
    # Now the first Saturday is within a week of the first Friday.
    for path in tmp_path.glob("model-output/*/2025-01-03*"):
        path.unlink()
    assert main(job(tmp_path)) == 0
    members = FORECASTS.query("model_id >= 'c' or reference_date > '2025-01-04'")
    expected = last(hub.ensemble(members, OBSERVED))
    assert_allclose(written(tmp_path)["value"], expected["value"])


def test_a_weeks_teams_whose_days_ahead_differ_are_named(tmp_path, capsys):
    forecasts = moved(FORECASTS, -DAY, "model_id < 'c'", "reference_date")
    task = group(reference_date=optional(WEEKS.union(WEEKS - DAY)), **{END: None})
    task["target_metadata"] = [{"time_unit": "day"}]
    make(tmp_path, forecasts.drop(columns=END), [task])
    assert main(job(tmp_path, "--median")) == 0
    assert "not combined or compared: 'a' on 2025-01-17" in capsys.readouterr().err


def test_a_team_on_its_own_day_and_a_week_behind_is_in_the_report(tmp_path, capsys):
    forecasts = moved(FORECASTS, -DAY, "model_id == 'a'", "reference_date")
    make(tmp_path, moved(forecasts, -WEEK, "model_id == 'a'"))
    assert main(job(tmp_path)) == 0
    assert "earlier round: 'a' on 2025-01-17" in capsys.readouterr().out


def test_a_target_key_may_be_a_list(tmp_path, capsys):
    task = group(**{END: None})
    task["target_metadata"][0]["target_keys"] = {"target": ["cases"]}
    make(tmp_path, FORECASTS.drop(columns=END), [task])
    assert_as_usual(tmp_path, capsys)


def test_a_hub_whose_end_dates_are_unknown_is_no_silent_median(tmp_path, capsys):
    task = group(**{END: None}) | {"target_metadata": []}
    make(tmp_path, FORECASTS.drop(columns=END), [task])
    assert main(job(tmp_path)) == 1
    assert "time_unit" in capsys.readouterr().err
    assert main(job(tmp_path, "--median")) == 0


def test_a_peak_is_told_of_in_the_report_and_warned_of_in_the_scores(tmp_path, capsys):
    peak = group(target=optional(["peak"]), horizon=None, **{END: None})
    rows = FORECASTS.query("horizon == 0").drop(columns=["horizon", END])
    make(
        tmp_path,
        pd.concat([FORECASTS, rows.assign(target="peak")]),
        [group(), peak],
        OBSERVED.assign(target="cases"),
    )
    assert main(job(tmp_path)) == 0
    report, warnings = capsys.readouterr()
    assert "peak: 3 tasks, no end dates" in report
    assert warnings == ""
    assert main(["score", str(tmp_path)]) == 0
    assert "No outcome matches the target 'peak'" in capsys.readouterr().err


def test_the_settings_name_the_columns(tmp_path, capsys):
    names = {"reference_date": "made_on", END: "week", "horizon": "target_horizon"}
    task = group(season_start=optional(WEEKS[:1]))
    task["task_ids"] = {names.get(n, n): spec for n, spec in task["task_ids"].items()}
    forecasts = FORECASTS.rename(columns=names).assign(season_start=WEEKS[0])
    observed = OBSERVED.rename(columns=names).assign(date=WEEKS[0])
    make(tmp_path, forecasts, [task], observed, by="made_on")
    (tmp_path / "hub-config/target-data.json").write_text('{"date_col": "week"}')
    assert_as_usual(tmp_path, capsys)


def test_rounds_that_no_column_names_go_by_their_files(tmp_path, capsys):
    make(tmp_path)
    for path in tmp_path.glob("model-output/*/*"):
        if path.suffix == ".csv":
            table = pd.read_csv(path, dtype=str).drop(columns="reference_date")
            table.to_csv(path, index=False)
        else:
            pd.read_parquet(path).drop(columns="reference_date").to_parquet(path)
    kind = {
        "round_id_from_variable": False,
        "model_tasks": [group(reference_date=None)],
    }
    rounds = [kind | {"round_id": str(day.date())} for day in WEEKS]
    (tmp_path / "hub-config/tasks.json").write_text(json.dumps({"rounds": rounds}))
    assert_as_usual(tmp_path, capsys)


def test_oracle_output_may_be_dated_by_round_and_horizon(tmp_path, capsys):
    oracle = FORECASTS.merge(OBSERVED).query(
        "model_id == 'a' and output_type_id == 0.5"
    )
    oracle = oracle[["reference_date", "horizon", "location", "observation"]]
    make(tmp_path, FORECASTS.drop(columns=END), [group(**{END: None})], oracle)
    settings = '{"date_col": "reference_date"}'
    (tmp_path / "hub-config/target-data.json").write_text(settings)
    assert_as_usual(tmp_path, capsys)


def test_outcomes_need_only_the_columns_of_the_observable_unit(tmp_path, capsys):
    both = pd.concat([FORECASTS.assign(scenario=name) for name in "xy"])
    make(tmp_path, both, [group(scenario=optional("xy"))])
    assert main(job(tmp_path)) == 0
    assert "several values of 'scenario'" in capsys.readouterr().err
    settings = {"observable_unit": [END, "location"]}
    (tmp_path / "hub-config/target-data.json").write_text(json.dumps(settings))
    assert main(job(tmp_path)) == 0
    assert capsys.readouterr().err == ""


def test_target_keys_tell_the_targets_apart(tmp_path, capsys):
    kinds = {"a": ("flu", "cases"), "b": ("flu", "deaths"), "c": ("rsv", "cases")}
    keys = {i: {"virus": v, "outcome": o} for i, (v, o) in kinds.items()}
    task = group(
        target=None,
        virus=optional(["flu", "rsv"]),
        outcome=optional(["cases", "deaths"]),
    )
    task["target_metadata"] = [
        {"target_id": name, "target_keys": each, "time_unit": "week"}
        for name, each in keys.items()
    ]
    forecasts = [FORECASTS.drop(columns="target").assign(**k) for k in keys.values()]
    forecasts[1]["value"] += 50
    observed = pd.concat(OBSERVED.assign(**each) for each in keys.values())
    make(tmp_path, pd.concat(forecasts), [task], observed)
    assert main(job(tmp_path)) == 0
    assert "rsv cases: 6 tasks" in capsys.readouterr().out
    table = written(tmp_path).query("virus == 'flu' and outcome == 'cases'")
    assert_allclose(table["value"], EXPECTED["value"])
    OBSERVED.to_csv(tmp_path / "c.csv")
    assert main(["score", str(tmp_path), "--csv", "--observed", "c=c.csv"]) == 0
    scores = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert scores[["virus", "outcome"]].to_numpy().tolist() == [["rsv", "cases"]] * 5


@pytest.mark.parametrize("levels", [[0.5], [1 / 3, 0.5, 0.99]])
def test_a_small_group_of_one_member_keeps_its_own_levels(tmp_path, capsys, levels):
    nation, states = (
        group(location=optional(["US"])),
        group(location=optional(PLACES[:2])),
    )
    nation["output_type"]["quantile"]["output_type_id"] = {"required": levels}
    rows = FORECASTS.query("model_id == 'a' and location == 'US'")
    rows = rows[rows["output_type_id"] == 0.5]
    own = [rows.assign(output_type_id=x, value=400 * x) for x in levels]
    make(
        tmp_path,
        pd.concat([FORECASTS.query("location != 'US'"), *own]),
        [nation, states],
    )
    assert main(job(tmp_path)) == 0
    assert capsys.readouterr().err == ""
    table = written(tmp_path).set_index("location")
    assert table["output_type_id"]["US"].tolist() == levels * 2
    assert_allclose(table["value"]["US"], 400 * table["output_type_id"]["US"])
    assert table["output_type_id"]["06"].tolist() == LEVELS * 2


@pytest.mark.parametrize(
    ("output", "is_required"),
    [
        ({"output_type_id": {"required": ["NA"], "optional": None}}, True),
        ({"output_type_id": {"required": None, "optional": ["NA"]}}, False),
        ({"output_type_id_params": {"is_required": True, "type": "integer"}}, True),
        ({"output_type_id_params": {"is_required": False, "type": "integer"}}, False),
        ({"output_type_id": {"required": None}, "is_required": True}, True),
        ({"output_type_id": {"required": ["up"]}, "is_required": False}, False),
    ],
)
def test_a_required_output_type_is_named(tmp_path, capsys, output, is_required):
    task = group()
    task["output_type"]["other"] = output | {"value": VALUE}
    make(tmp_path, groups=[task])
    assert main(job(tmp_path)) == 0
    assert ("requires other for cases" in capsys.readouterr().err) == is_required


@pytest.mark.parametrize("location", ["required", "optional"])
def test_a_compulsory_group_that_nobody_forecast_is_named(tmp_path, capsys, location):
    ids = {"target": {"required": ["deaths"]}, "horizon": {"required": [0]}}
    make(tmp_path, groups=[group(), group(location={location: ["US"]}, **ids)])
    assert main(job(tmp_path)) == 0
    is_named = "requires quantile for deaths" in capsys.readouterr().err
    assert is_named == (location == "required")


def test_a_file_needs_only_its_own_of_the_required_rounds(tmp_path, capsys):
    make(
        tmp_path,
        groups=[group(reference_date={"required": optional(WEEKS)["optional"]})],
    )
    assert_as_usual(tmp_path, capsys)


@pytest.mark.parametrize("model_id", ["mix", "my-own-mix", "my-mix+", "my-mix.2"])
def test_a_model_id_that_is_no_team_and_model_is_named(tmp_path, capsys, model_id):
    make(tmp_path)
    assert main(job(tmp_path, "--model-id", model_id)) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert f"hubValidations would refuse 2025-01-18-{model_id}.csv" in line


def test_missing_metadata_and_a_second_file_are_named(tmp_path, capsys):
    make(tmp_path)
    assert main(job(tmp_path)) == 0
    assert "needs model-metadata/my-mix.yml" in capsys.readouterr().out
    (tmp_path / "model-metadata/my-mix.yml").write_text("ensemble_of_hub_models: true")
    (tmp_path / "model-output/my-mix/2025-01-18-my-mix.gz.parquet").touch()
    assert main(job(tmp_path)) == 0
    report, warnings = capsys.readouterr()
    assert "model-metadata" not in report
    assert "remove 2025-01-18-my-mix.gz.parquet" in warnings
